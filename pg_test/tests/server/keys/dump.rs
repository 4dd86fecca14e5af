//! Declarations pass through pg_dump and every way of restoring it.

use std::path::{Path, PathBuf};

use pg_test::{Cluster, Database, Run, database, scratch_directory};

use super::{AWKWARD_SCHEMA, assert_awkward_schema, declared, lookup};

fn awkward_database() -> Database {
    let mut db = database();
    db.run(AWKWARD_SCHEMA);
    db
}

fn empty_database() -> Database {
    Cluster::shared().empty_database("")
}

fn dump(db: &Database, options: &[&str]) -> PathBuf {
    let path = scratch_directory().join("dump");
    db.command("pg_dump").args(options).arg("--no-sync").arg("-f").arg(&path).run();
    path
}

/// Returns the server's warnings, which pg_restore shows only when verbose.
fn restore(db: &Database, archive: &Path, options: &[&str]) -> String {
    let mut command = db.command("pg_restore");
    command
        .args(["--exit-on-error", "--verbose", "-d", db.name()])
        .args(options)
        .arg(archive)
        .run_with_stderr()
        .1
}

#[test]
fn plain_dumps_keep_declarations() {
    let source = awkward_database();
    for options in [&[][..], &["--column-inserts"], &["--rows-per-insert=10", "--on-conflict-do-nothing"]] {
        let mut target = empty_database();
        target.psql(&source.command("pg_dump").args(options).run());
        assert_awkward_schema(&mut target);
        // Both tables number their columns differently after a restore.
        assert_eq!(target.text(&lookup(r#""it's"."T.1""#)), "{2,1}|3");
        assert_eq!(target.text(&lookup("child")), "{2}|NULL");
    }
}

#[test]
fn archives_keep_declarations() {
    let source = awkward_database();
    let archive = dump(&source, &["--format=custom"]);
    let mut target = empty_database();
    for options in [&["--single-transaction"][..], &["--clean"], &["--clean", "--if-exists", "--jobs=3"]] {
        let warnings = restore(&target, &archive, options);
        assert!(warnings.contains("a declared key column of public.broken was dropped"), "{warnings}");
        assert_awkward_schema(&mut target);
    }
    let mut second_generation = empty_database();
    restore(&second_generation, &dump(&target, &["--format=directory", "--jobs=3"]), &["--jobs=3"]);
    assert_awkward_schema(&mut second_generation);
}

#[test]
fn schema_and_data_can_be_restored_apart() {
    let archive = dump(&awkward_database(), &["--format=custom"]);
    for steps in [
        &[&["--section=pre-data"][..], &["--section=data"], &["--section=post-data"]][..],
        &[&["--schema-only"], &["--data-only"]],
        &[&["--schema-only"], &["--data-only", "--disable-triggers"]],
    ] {
        let mut target = empty_database();
        for options in steps {
            restore(&target, &archive, options);
        }
        assert_awkward_schema(&mut target);
    }
}

#[test]
fn an_excluded_table_costs_only_its_own_key() {
    let source = awkward_database();
    let mut target = empty_database();
    let warnings = restore(&target, &dump(&source, &["--format=custom", "-T", "child", "-N", "it's"]), &[]);
    assert!(warnings.contains("skipping the key declaration of public.child"), "{warnings}");
    target.run("CREATE TABLE child (late int); ALTER TABLE child ADD more int");
    assert_eq!(declared(&mut target), "broken|{a,NULL}\nm|{name}\nv|{name}");
}

#[test]
fn a_dump_of_one_schema_keeps_keys_if_it_names_the_extension() {
    let source = awkward_database();
    let mut target = database();
    restore(&target, &dump(&source, &["--format=custom", "-n", "it's", "--extension=pg_ocqa"]), &[]);
    assert_eq!(target.text(&lookup(r#""it's"."T.1""#)), "{2,1}|3");
}

#[test]
fn an_ordinary_role_dumps_and_restores_its_keys() {
    let mut source = database();
    let role = source.create_role("owner");
    source.connect_as(&role).run("CREATE TABLE t (a int); SELECT ocqa.declare_key('t', 'a')");
    let archive = dump(&source, &["--format=custom", "-U", &role]);

    let mut target = database();
    target.run(&format!("CREATE TABLE t (b int, a int); ALTER TABLE t OWNER TO {role}"));
    restore(&target, &archive, &["--data-only", "-U", &role]);
    assert_eq!(target.text(&lookup("t")), "{2}|NULL");
}

#[test]
fn a_template_database_hands_on_its_keys() {
    let cluster = Cluster::private(&[]);
    let mut template = cluster.connect("template1", "postgres");
    template.run(&format!("CREATE EXTENSION pg_ocqa; {AWKWARD_SCHEMA}"));
    template.run("CREATE DATABASE copy");
    template.run("DROP TABLE scratch");
    let mut copy = cluster.connect("copy", "postgres");
    assert_eq!(copy.text(&lookup("child")), "{3}|NULL");
}

#[test]
fn frequencies_use_the_restored_key() {
    let mut source = database();
    source.run(
        "CREATE TABLE t (gone int, a int, b text); INSERT INTO t VALUES (0, 1, 'x'), (0, 1, 'y'), (0, 2, 'z');
         SELECT ocqa.declare_key('t', 'a'); ALTER TABLE t DROP gone; ALTER TABLE t RENAME a TO id",
    );
    let mut target = empty_database();
    restore(&target, &dump(&source, &["--format=custom"]), &[]);
    let frequencies = "SELECT answer->>'b', round(frequency::numeric, 3) FROM ocqa.repair_frequency('SELECT b FROM t') ORDER BY 1";
    for db in [&mut source, &mut target] {
        // A repair keeps either fact of the block, or neither.
        assert_eq!(db.text(frequencies), "x|0.333\ny|0.333\nz|1.000");
        db.run("ALTER TABLE t DROP id");
        db.fails(frequencies, "55000", "was dropped");
    }
}
