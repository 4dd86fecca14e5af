//! Installed from the .deb, from the tarball or from a clone, the extension runs the README's example.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use pg_test::{Cluster, Installation, Options, Page, Run, repository, scratch_directory, skip};

fn package(suffix: &str) -> Option<PathBuf> {
    static BUILT: LazyLock<String> =
        LazyLock::new(|| pg_test::script("package.sh").arg(scratch_directory()).run());
    BUILT.lines().find(|path| path.ends_with(suffix)).map(PathBuf::from)
}

fn start(installation: &Installation) -> Cluster {
    Cluster::with(&Options { installation: Some(installation), ..Options::default() })
}

#[track_caller]
fn assert_absent(cluster: &Cluster) {
    cluster.empty_database("").fails("CREATE EXTENSION pg_ocqa", "0A000", "is not available");
    cluster.empty_database("").fails("LOAD 'pg_ocqa'", "58P01", "could not access file");
}

#[track_caller]
fn assert_runs_the_example(cluster: &Cluster, checkout: &Path) {
    let page = Page::parse(&fs::read_to_string(checkout.join("README.md")).unwrap()).first_example_only();
    assert_eq!(page.examples(), 1);
    let mut db = if page.creates_the_extension() { cluster.empty_database("") } else { cluster.database() };
    let outcome = page.run(&db);
    assert!(outcome.faults.is_empty() && outcome.mismatches.is_empty(), "{outcome:#?}");
    db.run("LOAD 'pg_ocqa'");
}

#[test]
fn the_tarball_installs_and_uninstalls() {
    let installation = Installation::bare();
    let cluster = start(&installation);
    assert_absent(&cluster);
    let unpacked = scratch_directory();
    let tarball = package(".tar.gz").unwrap();
    Command::new("tar").arg("-xf").arg(tarball).arg("--strip-components=1").current_dir(&unpacked).run();
    let install = || {
        let mut command = Command::new(unpacked.join("install.sh"));
        command.env("PG_CONFIG", installation.bin().join("pg_config")).env_remove("DESTDIR");
        command
    };
    install().run();
    assert_runs_the_example(&cluster, repository());
    install().arg("--uninstall").run();
    assert_absent(&cluster);

    fs::write(unpacked.join("PG_MAJOR"), "14").unwrap();
    let refusal = install().output().unwrap();
    assert!(!refusal.status.success());
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("are for PostgreSQL 14"));
    assert_absent(&cluster);
}

#[test]
fn the_deb_unpacks_to_a_working_extension() {
    let installation = Installation::bare();
    let major = installation.major();
    let debian_layout =
        installation.bin() == installation.root().join(format!("usr/lib/postgresql/{major}/bin"));
    let Some(deb) = package(".deb").filter(|_| debian_layout) else {
        return skip("this server is not Debian's");
    };
    let depends = Command::new("dpkg-deb").arg("--field").arg(&deb).arg("Depends").run();
    assert!(depends.starts_with(&format!("postgresql-{major}, libc6 (>= 2.")), "{depends}");
    let cluster = start(&installation);
    assert_absent(&cluster);
    Command::new("dpkg-deb").arg("--extract").arg(deb).arg(installation.root()).run();
    assert_runs_the_example(&cluster, repository());
}

#[test]
#[ignore = "builds the last commit from scratch; run it with `make test-clone`"]
fn a_clone_builds_and_installs() {
    let clone = scratch_directory();
    Command::new("git")
        .args(["clone", "-q", &format!("file://{}", repository().display())])
        .arg(&clone)
        .run();
    let installation = Installation::bare();
    let make = |target: &str| {
        let mut make = Command::new("make");
        make.current_dir(&clone).arg(target).env("PG_CONFIG", Installation::pg_config());
        make.env("DESTDIR", installation.root()).env_remove("MAKEFLAGS");
        make.env_remove("CARGO_TARGET_DIR").env_remove("OCQA_LIBRARY").run();
    };
    make("install");
    let checkout_gone = scratch_directory().join("moved");
    fs::rename(&clone, &checkout_gone).unwrap();
    let cluster = start(&installation);
    assert_runs_the_example(&cluster, &checkout_gone);
    fs::rename(&checkout_gone, &clone).unwrap();
    make("uninstall");
    assert_absent(&cluster);
}
