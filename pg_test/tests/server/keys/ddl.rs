//! Declarations follow renames, go away with their relation, and never change silently.

use pg_test::{Cluster, Run, database, wait_until};

use super::{declared, lookup, stored};

#[test]
fn declarations_follow_renames() {
    let mut db = database();
    db.run(
        "CREATE SCHEMA s; CREATE TABLE t (a int, b int, w real); CREATE VIEW v AS SELECT * FROM t;
         SELECT ocqa.declare_key('t', 'a'), ocqa.declare_trust('t', 'w'), ocqa.declare_key('v', 'b');
         ALTER TABLE t RENAME a TO swap; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME swap TO b;
         ALTER TABLE t RENAME w TO weight; ALTER TABLE t RENAME TO u; ALTER TABLE u SET SCHEMA s;
         ALTER SCHEMA s RENAME TO z; ALTER VIEW v RENAME COLUMN b TO c; ALTER VIEW v RENAME TO y;
         CREATE TABLE t (a int)",
    );
    assert_eq!(declared(&mut db), "y|{c}\nz.u|{b}");
    assert_eq!(db.text("TABLE ocqa.trust_columns"), "z.u|weight");
    assert_eq!(db.text(&lookup("z.u")), "{1}|3");
}

#[test]
fn renames_and_drops_reach_children_partitions_and_typed_tables() {
    let mut db = database();
    db.run(
        "CREATE TABLE parent (a int, b int); CREATE TABLE child (x int, b int, a int);
         ALTER TABLE child INHERIT parent;
         CREATE TABLE whole (p int, a int) PARTITION BY LIST (p); CREATE TABLE part PARTITION OF whole DEFAULT;
         CREATE TYPE shape AS (a int, b int); CREATE TABLE typed OF shape;
         SELECT ocqa.declare_key(r, 'a') FROM unnest('{child, part, typed}'::regclass[]) r;
         ALTER TABLE parent RENAME a TO k; ALTER TABLE whole RENAME a TO k;
         ALTER TYPE shape RENAME ATTRIBUTE a TO k CASCADE",
    );
    assert_eq!(declared(&mut db), "child|{k}\npart|{k}\ntyped|{k}");
    db.run("ALTER TABLE whole DROP k; ALTER TYPE shape DROP ATTRIBUTE k CASCADE");
    db.fails(&lookup("part"), "55000", "was dropped");
    db.fails(&lookup("typed"), "55000", "was dropped");
    db.run("DROP TABLE whole, parent CASCADE; DROP TYPE shape CASCADE");
    assert_eq!(stored(&mut db), 0);
}

#[test]
fn rewriting_a_table_keeps_its_key() {
    let mut db = database();
    db.run("CREATE TABLE t (x int, a int); SELECT ocqa.declare_key('t', 'a')");
    for change in [
        "TRUNCATE t",
        "VACUUM FULL",
        "ALTER TABLE t ALTER a TYPE text",
        "ALTER TABLE t SET UNLOGGED",
        "ALTER TABLE t DROP x",
    ] {
        db.run(change);
        assert_eq!(db.text(&lookup("t")), "{2}|NULL", "after {change}");
    }
    assert!(db.notices().is_empty());
}

#[test]
fn declarations_go_away_with_their_relation() {
    let mut db = database();
    let owner = db.create_role("owner");
    for drop in [
        "DROP TABLE s.t CASCADE",
        "DROP SCHEMA s CASCADE",
        &format!("DROP OWNED BY {owner} CASCADE"),
        "SET LOCAL session_replication_role = replica; DROP TABLE s.t CASCADE",
    ] {
        db.run(&format!(
            "CREATE SCHEMA IF NOT EXISTS s; CREATE TABLE s.t (a int); ALTER TABLE s.t OWNER TO {owner};
             CREATE VIEW v AS TABLE s.t"
        ));
        assert_eq!(declared(&mut db), "");
        db.run(
            "SELECT ocqa.declare_key('s.t', 'a'), ocqa.declare_trust('s.t', 'a'), ocqa.declare_key('v', 'a')",
        );
        db.run(drop);
        assert_eq!(stored(&mut db), 0, "after {drop}");
    }
}

#[test]
fn a_dropped_key_column_warns_and_then_fails_until_mended() {
    let mut db = database();
    db.run("CREATE TABLE t (a int, b int, w real); SELECT ocqa.declare_key('t', 'a', 'b')");
    db.run("SELECT ocqa.declare_trust('t', 'w'); ALTER TABLE t DROP b, ADD b int");
    let warning = db.notices().remove(0);
    assert_eq!(warning.severity(), "WARNING");
    assert_eq!(warning.message(), "dropped column public.t.b was a declared key column");
    assert_eq!(declared(&mut db), "t|{a,NULL}");
    db.fails(&lookup("t"), "55000", "ocqa.declare_key");
    db.fails("SELECT ocqa.declare_key_like('t', 't')", "55000", "was dropped");
    db.run("SELECT ocqa.declare_key('t', 'a', 'b')");
    assert_eq!(db.text(&lookup("t")), "{1,4}|3");

    db.run("ALTER TABLE t DROP w");
    db.fails(&lookup("t"), "55000", "ocqa.declare_trust");
    db.run("SELECT ocqa.declare_trust('t', NULL)");
    assert_eq!(db.text(&lookup("t")), "{1,4}|NULL");
}

#[test]
fn a_column_dropped_through_its_type_or_unseen_by_event_triggers_breaks_the_key() {
    let mut db = database();
    db.run("CREATE DOMAIN d AS int; CREATE TABLE t (a d); SELECT ocqa.declare_key('t', 'a')");
    db.run("ALTER EVENT TRIGGER ocqa_after_drop DISABLE; DROP DOMAIN d CASCADE");
    db.fails(&lookup("t"), "55000", "was dropped");
    db.run("SELECT ocqa.drop_key('t')");
    assert_eq!(db.text(&lookup("t")), "");
}

#[test]
fn declarations_roll_back() {
    let mut db = database();
    db.run("CREATE TABLE t (a int, b int); SELECT ocqa.declare_key('t', 'a')");
    for change in [
        "SELECT ocqa.declare_key('t', 'b')",
        "SELECT ocqa.drop_key('t')",
        "DROP TABLE t",
        "ALTER TABLE t DROP a",
    ] {
        db.run(&format!("BEGIN; {change}; ROLLBACK"));
        db.run(&format!("BEGIN; SAVEPOINT s; {change}; ROLLBACK TO s; COMMIT"));
        assert_eq!(db.text(&lookup("t")), "{1}|NULL", "after {change}");
    }
}

#[test]
fn a_temporary_key_is_private_and_ends_with_its_table() {
    let mut db = database();
    let mut other = db.connect();
    other.run("CREATE TEMP TABLE t (a int PRIMARY KEY, b int); SELECT ocqa.declare_key('t', 'b')");
    other.run("ALTER TABLE t RENAME TO u; ALTER TABLE u ADD c int; ALTER TABLE u ALTER b TYPE bigint");
    other.run("VACUUM (FULL, FREEZE) pg_depend");
    assert_eq!(other.text(&lookup("u")), "{2}|NULL");
    assert_eq!(db.text("TABLE ocqa.keys"), "");

    other.run("CREATE TEMP TABLE brief (a int) ON COMMIT DROP; SELECT ocqa.declare_key('brief', 'a')");
    other.run("CREATE TEMP TABLE brief (a int)");
    assert_eq!(declared(&mut other), "u|{b}");
    drop(other);
    wait_until("the table is gone", || db.value("SELECT count(*) = 0 FROM pg_class WHERE relname = 'u'"));
    db.run("CREATE TABLE t (a int); SELECT ocqa.declare_key('t', 'a')");
    assert_eq!(stored(&mut db), 1);
}

#[test]
fn a_reused_oid_inherits_no_key() {
    let cluster = Cluster::private(&[]);
    let mut db = cluster.database();
    for (round, persistence) in ["TEMP", ""].into_iter().enumerate() {
        let oid = (100_000 * (round + 1)).to_string();
        let mut create_with_oid = |persistence: &str| {
            cluster.stop();
            let mut reset = cluster.installation().server_command("pg_resetwal");
            reset.args(["--next-oid", &oid]).arg(cluster.data_directory()).run();
            cluster.start();
            db.reconnect();
            // Even a dead catalog row keeps its OID from being used again.
            db.run("VACUUM (INDEX_CLEANUP on) pg_class");
            db.run(&format!("CREATE {persistence} TABLE t (a int)"));
            db.text(&format!("SELECT 't'::regclass::oid; {}; SELECT ocqa.declare_key('t', 'a')", lookup("t")))
        };
        // The first temporary table spends OIDs on the temporary schemas.
        create_with_oid("TEMP");
        let first = create_with_oid("TEMP");
        assert_eq!(first.lines().count(), 1);
        assert_eq!(create_with_oid(persistence), first, "the same OID, and no key");
        assert_eq!(db.text(&lookup("t")), "{1}|NULL");
        db.run("DROP TABLE t");
    }
}

#[test]
fn dropping_the_extension_leaves_the_tables_free() {
    let mut db = database();
    db.run("CREATE TABLE t (a int); SELECT ocqa.declare_key('t', 'a'); DROP EXTENSION pg_ocqa");
    db.run("ALTER TABLE t ADD b int; CREATE EXTENSION pg_ocqa");
    assert_eq!(declared(&mut db), "");
    db.run("DROP SCHEMA ocqa CASCADE; DROP TABLE t");
}
