//! Declarations survive a crash, replication and pg_upgrade.

use std::env;
use std::process::Command;

use pg_test::{Cluster, Installation, Options, Run, wait_until};

use super::{AWKWARD_SCHEMA, assert_awkward_schema, declared, lookup, stored};

#[test]
fn a_crash_keeps_committed_declarations_only() {
    let cluster = Cluster::private(&[]);
    let mut db = cluster.database();
    db.run(AWKWARD_SCHEMA);
    let mut unfinished = db.connect();
    unfinished.run("BEGIN; SELECT ocqa.drop_key('v'), ocqa.declare_key('parent', 'a')");
    db.run("CREATE TABLE flushes_the_log ()");
    cluster.crash();
    assert!(cluster.log().contains("automatic recovery in progress"));
    db.reconnect();
    // The crashed session's temporary table is still there, until its schema is next used.
    db.run("CREATE TEMP TABLE scratch (id int)");
    assert_awkward_schema(&mut db);
}

#[test]
fn a_hot_standby_reads_declarations() {
    let primary = Cluster::private(&[]);
    let standby = primary.standby();
    let mut db = primary.database();
    db.run(AWKWARD_SCHEMA);
    let reader = db.create_role("reader");
    standby.catch_up_with(&primary);
    let mut session = standby.connect(db.name(), &reader);
    assert_awkward_schema(&mut session);
    assert_eq!(session.text(&lookup("child")), "{3}|NULL");
}

#[test]
fn a_logical_subscriber_keeps_its_own_declarations() {
    let cluster = Cluster::private(&[("wal_level", "logical"), ("wal_retrieve_retry_interval", "50ms")]);
    let (mut publisher, mut subscriber) = (cluster.database(), cluster.database());
    for db in [&mut publisher, &mut subscriber] {
        db.run("CREATE TABLE t (a int, b int); SELECT ocqa.declare_key('t', 'a')");
    }
    publisher.run("CREATE PUBLICATION everything FOR ALL TABLES");
    publisher.run("SELECT pg_create_logical_replication_slot('follow', 'pgoutput')");
    subscriber.run(&format!(
        "CREATE SUBSCRIPTION follow CONNECTION 'host={} dbname={} user=postgres'
         PUBLICATION everything WITH (create_slot = false)",
        cluster.socket_directory().display(),
        publisher.name()
    ));
    let synchronized = "SELECT bool_and(srsubstate IN ('s', 'r')) FROM pg_subscription_rel";
    wait_until("the tables are copied", || subscriber.value(synchronized));
    publisher.run(
        "SELECT ocqa.declare_key('t', 'b'), ocqa.declare_trust('t', 'a'); SELECT ocqa.drop_key('t');
         CREATE MATERIALIZED VIEW m AS SELECT; INSERT INTO t VALUES (1, 2)",
    );
    wait_until("the row arrives", || subscriber.value("SELECT count(*) = 1 FROM t"));
    assert_eq!(declared(&mut subscriber), "t|{a}");
    assert_eq!(stored(&mut subscriber), 1);
}

/// The end of each log that a failed pg_upgrade left.
fn upgrade_logs(new: &Cluster) -> String {
    let mut find = Command::new("find");
    find.arg(new.data_directory())
        .args(["-name", "pg_upgrade_*.log", "-exec", "tail", "-n60", "{}", "+"])
        .run()
}

/// The old cluster runs the PostgreSQL of `OCQA_OLD_PG_CONFIG`, or else the same one as the new.
#[test]
fn pg_upgrade_keeps_declarations() {
    let older = env::var_os("OCQA_OLD_PG_CONFIG").map(|pg_config| Installation::with_extension(&pg_config));
    let old = Cluster::with(&Options { installation: older.as_ref(), ..Options::default() });
    let mut session = old.connect("postgres", "postgres");
    session.run(&format!("CREATE EXTENSION pg_ocqa; {AWKWARD_SCHEMA}"));
    if older.is_some() {
        // PostgreSQL 15.20 puts the option pg_attver on columns, and pg_upgrade to 18.6, which does not
        // know it, fails on any such table.
        session.run("UPDATE pg_attribute SET attoptions = NULL WHERE attoptions::text ~ 'pg_attver'");
    }
    let new = Cluster::private(&[]);
    old.stop();
    new.stop();
    let mut upgrade = new.installation().server_command("pg_upgrade");
    upgrade.current_dir(new.socket_directory()).args(["-U", "postgres", "--no-sync"]);
    upgrade.arg("-b").arg(old.installation().bin()).arg("-B").arg(new.installation().bin());
    upgrade.arg("-d").arg(old.data_directory()).arg("-D").arg(new.data_directory());
    let output = upgrade.output().unwrap();
    assert!(output.status.success(), "{}{}", String::from_utf8_lossy(&output.stdout), upgrade_logs(&new));
    new.start();

    let mut session = new.connect("postgres", "postgres");
    assert_awkward_schema(&mut session);
    assert_eq!(session.text(&lookup(r#""it's"."T.1""#)), "{3,2}|4");
    assert_eq!(session.text(&lookup("child")), "{3}|NULL");

    let mut restored = new.empty_database("");
    restored.psql(&new.command("pg_dump").run());
    assert_awkward_schema(&mut restored);

    let before = stored(&mut session);
    session.run("DROP VIEW v");
    assert_eq!(stored(&mut session), before - 1);
}
