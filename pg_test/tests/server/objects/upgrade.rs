//! Upgrading from each earlier release gives the same objects as a fresh install, and keeps the keys.
//!
//! The install script of each earlier release lies in `sql/released`, and the scripts that lead from it
//! to the current version in `sql/upgrade`.

use std::fs;

use pg_test::{Cluster, Installation, Options, Session, repository};

use super::{difference, list_members};

/// A cluster whose extension directory this test may add scripts to.
pub fn own_cluster() -> Cluster {
    let installation = Installation::with_extension(&Installation::pg_config());
    Cluster::with(&Options { installation: Some(&installation), ..Options::default() })
}

pub fn add_script(cluster: &Cluster, versions: &str, script: &str) {
    let directory = cluster.installation().extension_directory();
    let path = directory.join(format!("pg_ocqa--{versions}.sql"));
    fs::write(&path, script).unwrap();
    fs::set_permissions(&path, fs::metadata(directory.join("pg_ocqa.control")).unwrap().permissions())
        .unwrap();
}

fn describe(session: &mut Session) -> String {
    list_members(session);
    session.text(
        "SELECT extversion, nspacl FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace
         WHERE extname = 'pg_ocqa';
         SELECT interface, comment, definition FROM pg_temp.members ORDER BY identity",
    )
}

/// Checks an upgrade from `version`; the error says how its result differs from a fresh install.
fn check_upgrade(cluster: &Cluster, version: &str) -> Result<(), String> {
    let mut db = cluster.empty_database("");
    db.run(&format!("CREATE EXTENSION pg_ocqa VERSION '{version}'"));
    db.run("CREATE TABLE t (a int, w real); SELECT ocqa.declare_key('t', 'a'), ocqa.declare_trust('t', 'w')");
    db.run(
        "ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO pg_monitor, PUBLIC;
         ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO pg_monitor, PUBLIC;
         ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
         ALTER EXTENSION pg_ocqa UPDATE",
    );
    if db.text("TABLE ocqa.keys; TABLE ocqa.trust_columns") != "t|{a}|declared\nt|w" {
        return Err("the declarations changed".into());
    }
    let (fresh, upgraded) = (describe(&mut cluster.database()), describe(&mut db));
    if fresh == upgraded { Ok(()) } else { Err(difference(&fresh, &upgraded)) }
}

#[test]
fn upgraded_equals_fresh() {
    let cluster = own_cluster();
    let mut versions = vec![env!("CARGO_PKG_VERSION").to_owned()];
    for entry in fs::read_dir(repository().join("sql/released")).into_iter().flatten() {
        let path = entry.unwrap().path();
        let version = path.file_stem().unwrap().to_str().unwrap().strip_prefix("pg_ocqa--").unwrap();
        add_script(&cluster, version, &fs::read_to_string(&path).unwrap());
        versions.push(version.to_owned());
    }
    for version in versions {
        if let Err(fault) = check_upgrade(&cluster, &version) {
            panic!("an upgrade from {version} differs from a fresh install:\n{fault}");
        }
    }
}

/// Makes up earlier releases, each of which differs from the current one in one way.
#[test]
fn the_check_tells_complete_upgrade_scripts_from_incomplete_ones() {
    let cluster = own_cluster();
    let current = env!("CARGO_PKG_VERSION");
    let install = cluster.installation().extension_directory().join(format!("pg_ocqa--{current}.sql"));
    let install = fs::read_to_string(install).unwrap();
    let cases = [
        ("CREATE FUNCTION ocqa.retired() RETURNS int RETURN 1", "DROP FUNCTION ocqa.retired"),
        ("ALTER FUNCTION ocqa.drop_key STRICT", "ALTER FUNCTION ocqa.drop_key CALLED ON NULL INPUT"),
        ("REVOKE SELECT ON ocqa.keys FROM PUBLIC", "GRANT SELECT ON ocqa.keys TO PUBLIC"),
        ("CREATE INDEX extra ON ocqa._declaration (kind)", "DROP INDEX ocqa.extra"),
        ("ALTER EVENT TRIGGER ocqa_after_drop ENABLE", "ALTER EVENT TRIGGER ocqa_after_drop ENABLE ALWAYS"),
    ];
    for (case, (earlier, upgrade)) in cases.into_iter().enumerate() {
        let version = format!("0.0.{case}");
        let step = format!("{version}--{current}");
        add_script(&cluster, &version, &format!("{install}\n{earlier};"));
        add_script(&cluster, &step, "");
        assert!(check_upgrade(&cluster, &version).is_err(), "missed: {earlier}");
        add_script(&cluster, &step, upgrade);
        assert_eq!(check_upgrade(&cluster, &version), Ok(()));
    }
    add_script(&cluster, "0.0.9", &install);
    add_script(&cluster, &format!("0.0.9--{current}"), "DELETE FROM ocqa._declaration");
    assert_eq!(check_upgrade(&cluster, "0.0.9"), Err("the declarations changed".into()));
}
