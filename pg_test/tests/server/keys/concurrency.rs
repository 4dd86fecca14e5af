//! Declarations beside other sessions' DDL and snapshots.

use std::thread;

use pg_test::postgres::Error;
use pg_test::{Database, assert_error, database, wait_until};

use super::{declared, lookup, stored};

/// Runs `second` until it waits for a lock of `first`, then commits `first`.
fn race(db: &mut Database, first: &str, second: &str) -> Result<(), Error> {
    let (mut holder, mut waiter) = (db.connect(), db.connect());
    let blocked = format!("SELECT pg_blocking_pids({}) <> '{{}}'", waiter.pid());
    holder.run(&format!("BEGIN; {first}"));
    thread::scope(|scope| {
        let outcome = scope.spawn(|| waiter.batch_execute(second));
        wait_until("the second session waits", || db.value(&blocked));
        holder.run("COMMIT");
        outcome.join().unwrap()
    })
}

const DECLARE: &str = "SELECT ocqa.declare_key('t', 'a')";

#[test]
fn a_drop_waits_for_a_declaration_and_removes_it() {
    let mut db = database();
    for (kind, definition) in [("TABLE", "(a int)"), ("MATERIALIZED VIEW", "AS SELECT 1 AS a")] {
        db.run(&format!("CREATE {kind} t {definition}"));
        race(&mut db, DECLARE, &format!("DROP {kind} t")).unwrap();
        assert_eq!(stored(&mut db), 0);
    }
}

#[test]
fn a_declaration_waits_for_ddl_and_sees_its_result() {
    let mut db = database();
    db.run("CREATE TABLE t (a int, b int)");
    race(&mut db, "ALTER TABLE t DROP a, ADD a int", DECLARE).unwrap();
    assert_eq!(db.text(&lookup("t")), "{3}|NULL");
    assert_error(race(&mut db, "ALTER TABLE t DROP a", DECLARE), "42703", "does not exist");
    assert_error(race(&mut db, "DROP TABLE t; CREATE TABLE t (a int)", DECLARE), "42P01", "does not exist");
    assert_eq!(stored(&mut db), 0);
}

#[test]
fn of_two_declarations_the_later_wins() {
    let mut db = database();
    db.run("CREATE TABLE t (a int, b int)");
    race(&mut db, DECLARE, "SELECT ocqa.declare_key('t', 'b')").unwrap();
    assert_eq!(declared(&mut db), "t|{b}");
}

#[test]
fn open_transactions_hold_up_no_work_on_other_relations() {
    let mut db = database();
    let work = |n: u32| {
        format!(
            "BEGIN; SET LOCAL lock_timeout = '10s'; SELECT ocqa.declare_key('t{n}', 'a');
             CREATE MATERIALIZED VIEW m{n} AS SELECT 1; ALTER TABLE t{n} DROP a; DROP TABLE t{n}"
        )
    };
    db.run("CREATE TABLE t1 (a int); CREATE TABLE t2 (a int)");
    db.run("CREATE TEMP TABLE stale (a int) ON COMMIT DROP; SELECT ocqa.declare_key('stale', 'a')");
    let mut other = db.connect();
    other.run(&work(1));
    db.run(&work(2));
    other.run("COMMIT");
    db.run("COMMIT");
    assert_eq!(stored(&mut db), 0);
}

#[test]
fn serializable_drops_and_declarations_of_different_relations_all_commit() {
    let mut db = database();
    db.run("CREATE TABLE t1 (a int, b int); CREATE TABLE t2 (a int, b int); ANALYZE ocqa._declaration");
    let mut sessions = [db.connect(), db.connect()];
    for work in [
        "SELECT ocqa.declare_key('t#', 'a')",
        "SELECT ocqa.declare_key('t#', 'b')",
        "ALTER TABLE t# DROP b",
        "DROP TABLE t#",
    ] {
        for (number, session) in ["1", "2"].into_iter().zip(&mut sessions) {
            session.run(&format!("BEGIN ISOLATION LEVEL SERIALIZABLE; {}", work.replace('#', number)));
        }
        sessions.iter_mut().for_each(|session| session.run("COMMIT"));
    }
    assert_eq!(declared(&mut db), "");
    db.run(&format!("CREATE TABLE t (a int); {DECLARE}"));
    assert_eq!(stored(&mut db), 1);
}

#[test]
fn reading_a_partition_takes_no_lock_on_its_parent() {
    let mut db = database();
    db.run(
        "CREATE TABLE top (id int, v int) PARTITION BY LIST (id); CREATE TABLE leaf PARTITION OF top DEFAULT;
         INSERT INTO top VALUES (1, 1), (1, 2); SET lock_timeout = '5s'",
    );
    let mut holder = db.connect();
    for (rule, frequency) in [(None, "1"), (Some("UNIQUE (id) WHERE v > 0"), "0.5")] {
        if let Some(rule) = rule {
            db.run(&format!("SELECT ocqa.declare_rule('top', '{rule}')"));
        }
        holder.run("BEGIN; LOCK ONLY top");
        let read = "SELECT DISTINCT frequency FROM ocqa.repair_frequency('TABLE leaf', semantics => 'subset_repairs')";
        assert_eq!(db.text(read), frequency);
        db.run("SELECT ocqa.conflicts('leaf'); SELECT ocqa.sample_repair(NULL::leaf)");
        holder.run("ROLLBACK");
    }
}

#[test]
fn an_old_snapshot_never_sees_a_newer_relation_without_its_key() {
    let mut db = database();
    let create = "CREATE VIEW t AS SELECT 1 AS a; SELECT ocqa.declare_key('t', 'a')";
    db.run(create);
    let mut reader = db.connect();
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
    db.run(&format!("DROP VIEW t; {create}"));
    reader.fails(&lookup("t"), "40001", "after this query's snapshot");
}

#[test]
fn an_old_snapshot_keeps_its_key_but_not_a_dropped_column() {
    let mut db = database();
    db.run(&format!("CREATE TABLE t (a int, b int); {DECLARE}"));
    let mut reader = db.connect();
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
    db.run("SELECT ocqa.declare_key('t', 'b')");
    assert_eq!(reader.text(&lookup("t")), "{1}|NULL");
    db.run("ALTER TABLE t DROP a");
    reader.run("LOCK t IN ACCESS SHARE MODE");
    reader.fails(&lookup("t"), "55000", "was dropped");
}

#[test]
fn a_drop_under_an_old_snapshot_leaves_no_visible_key() {
    let mut db = database();
    db.run("CREATE TABLE t (a int)");
    let mut dropper = db.connect();
    dropper.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
    db.run(DECLARE);
    dropper.run("DROP TABLE t; CREATE TABLE t (a int); COMMIT");
    assert_eq!(declared(&mut db), "");
    assert_eq!(db.text("SELECT * FROM ocqa_private.dump_rows()"), "");
    db.run(DECLARE);
    assert_eq!(stored(&mut db), 1);
}

#[test]
fn a_restored_key_meets_its_materialized_view_in_either_order() {
    let mut db = database();
    let restore = "INSERT INTO ocqa._dump VALUES ('public', 'm', 'key', '{a}', true)";
    let create = "CREATE MATERIALIZED VIEW m AS SELECT 1 AS a";
    for (first, second) in [(restore, create), (create, restore)] {
        race(&mut db, first, second).unwrap();
        assert_eq!(declared(&mut db), "m|{a}");
        db.run("DROP MATERIALIZED VIEW m");
    }
}
