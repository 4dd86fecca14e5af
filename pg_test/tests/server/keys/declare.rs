//! Declaring, replacing and forgetting keys and trust columns.

use pg_test::{Cluster, database, quote_identifier, quote_literal};

use super::{declared, lookup};

#[test]
fn a_key_is_declared_replaced_and_dropped() {
    let mut db = database();
    db.run("CREATE TABLE t (a int, b int, c float8); SELECT ocqa.declare_key('t', 'b', 'a')");
    assert_eq!(db.text("TABLE ocqa.keys"), "t|{b,a}|declared");
    assert_eq!(db.text(&lookup("t")), "{2,1}|NULL");
    db.run("SELECT ocqa.declare_key('t', 'a'), ocqa.declare_trust('t', 'c')");
    assert_eq!(db.notices()[0].message(), "replacing the key of public.t, which was UNIQUE (b, a)");
    assert_eq!(db.text(&lookup("t")), "{1}|3");
    assert_eq!(db.text("TABLE ocqa.trust_columns"), "t|c");
    db.run("SELECT ocqa.drop_key('t')");
    assert_eq!(db.text(&lookup("t")), "NULL|3");
    db.run("SELECT ocqa.declare_trust('t', NULL)");
    assert_eq!(db.text(&lookup("t")), "");
    assert!(db.notices().is_empty());
    db.run("SELECT ocqa.drop_key('t')");
    assert_eq!(db.notices()[0].message(), "relation public.t has no declared key, skipping");
}

#[test]
fn a_declared_key_hides_the_primary_key() {
    let mut db = database();
    db.run("CREATE TABLE t (a int, b int, c int, PRIMARY KEY (b, a) INCLUDE (c))");
    assert_eq!(db.text("TABLE ocqa.keys"), "t|{b,a}|primary key");
    assert_eq!(db.text(&lookup("t")), "");
    db.run("SELECT ocqa.declare_key('t', 'c')");
    assert_eq!(db.text("TABLE ocqa.keys"), "t|{c}|declared");
    db.run("SELECT ocqa.drop_key('t')");
    assert_eq!(db.text("TABLE ocqa.keys"), "t|{b,a}|primary key");
}

#[test]
fn every_kind_of_relation_takes_a_key() {
    let mut db = database();
    db.run(
        "CREATE TABLE p (id int) PARTITION BY LIST (id);
         CREATE UNLOGGED TABLE u (id int);
         CREATE TEMP TABLE tmp (id int);
         CREATE VIEW v AS SELECT 1 / 0 AS id;
         CREATE MATERIALIZED VIEW m AS SELECT 1 AS id WITH NO DATA;
         CREATE FOREIGN DATA WRAPPER idle;
         CREATE SERVER nowhere FOREIGN DATA WRAPPER idle;
         CREATE FOREIGN TABLE f (id int) SERVER nowhere;
         SELECT ocqa.declare_key(r, 'id') FROM unnest('{p, u, tmp, v, m, f}'::regclass[]) r",
    );
    assert_eq!(declared(&mut db), "f|{id}\nm|{id}\np|{id}\ntmp|{id}\nu|{id}\nv|{id}");
    let all = "SELECT count(*) FROM ocqa.declarations('{p, u, tmp, v, m, f, p, NULL, 1}'::regclass[])";
    assert_eq!(db.text(all), "6");
    db.run("REFRESH MATERIALIZED VIEW m; CREATE OR REPLACE VIEW v AS SELECT 1 AS id, 2 AS more");
    assert_eq!(db.text(all), "6");
}

#[test]
fn a_key_is_borrowed_by_column_name() {
    let mut db = database();
    db.run(
        "CREATE TABLE target (a int, b int, c int, PRIMARY KEY (a, b)) PARTITION BY LIST (a);
         CREATE TABLE staging (c int, b int, a int);
         SELECT ocqa.declare_key_like('staging', 'target')",
    );
    assert_eq!(db.text(&lookup("staging")), "{3,2}|NULL");
    db.run("SELECT ocqa.declare_key('target', 'c'); SELECT ocqa.declare_key_like('staging', 'target')");
    assert_eq!(db.text(&lookup("staging")), "{1}|NULL");
    db.run(
        "CREATE TABLE whole (b int) PARTITION BY LIST (b);
         CREATE TABLE part PARTITION OF whole DEFAULT;
         SELECT ocqa.declare_key('whole', 'b');
         SELECT ocqa.declare_key_like('staging', 'part')",
    );
    assert_eq!(db.text(&lookup("staging")), "{2}|NULL");
    db.fails("SELECT ocqa.declare_key_like('whole', 'target')", "42703", "column \"c\"");
}

#[test]
fn bad_arguments_name_their_cause() {
    let mut db = database();
    db.run("CREATE TABLE t (a int, s text); CREATE INDEX i ON t (a); CREATE SEQUENCE q");
    for (call, sqlstate, text) in [
        ("declare_key(NULL, 'a')", "22023", "relation must not be NULL"),
        ("declare_key('t', NULL)", "22023", "must not contain NULL"),
        ("declare_key('t', VARIADIC NULL::text[])", "22023", "at least one column"),
        ("declare_key('t', VARIADIC '{}')", "22023", "at least one column"),
        ("declare_key('t', 'a', 'a')", "42701", "appears twice"),
        ("declare_key('t', 'A')", "42703", "exact letter case"),
        ("declare_key('t', 'a, s')", "42703", "its own argument"),
        ("declare_key('t', 'ctid')", "42703", "does not exist"),
        ("declare_key('missing', 'a')", "42P01", "does not exist"),
        ("declare_key(1::regclass, 'a')", "42P01", "OID 1"),
        ("declare_key('i', 'a')", "42809", "not a table"),
        ("declare_key('q', 'last_value')", "42809", "not a table"),
        ("declare_key_like('t', NULL)", "22023", "source must not be NULL"),
        ("declare_key_like('t', 't')", "22023", "has no key"),
        ("drop_key(NULL)", "22023", "relation must not be NULL"),
        ("declare_trust('t', 's')", "22023", "number type"),
        ("declare_trust('t', 'x')", "42703", "does not exist"),
    ] {
        db.fails(&format!("SELECT ocqa.{call}"), sqlstate, text);
    }
    db.fails("BEGIN READ ONLY; SELECT ocqa.declare_key('t', 'a')", "25006", "read-only");
    db.run("ROLLBACK");
    assert_eq!(db.text("TABLE ocqa._declaration"), "");
}

#[test]
fn a_trust_column_must_stay_a_number() {
    let mut db = database();
    db.run(
        "CREATE DOMAIN share AS numeric; CREATE DOMAIN belief AS share;
         CREATE TABLE t (w belief); SELECT ocqa.declare_trust('t', 'w')",
    );
    assert_eq!(db.text(&lookup("t")), "NULL|1");
    db.run("ALTER TABLE t ALTER w TYPE text");
    db.fails(&lookup("t"), "55000", "no longer has a number type");
}

#[test]
fn odd_names_stay_names_in_any_encoding() {
    let (table, column) = (quote_identifier("Tä\"b'le\\; --%s"), "Cö\"l'\\, %I");
    for encoding in ["UTF8", "LATIN1"] {
        let mut db = Cluster::shared().database_with_encoding(encoding);
        db.run(&format!("CREATE TABLE {table} (x int, {} int)", quote_identifier(column)));
        db.run(&format!("SELECT ocqa.declare_key({}, {})", quote_literal(&table), quote_literal(column)));
        assert_eq!(db.value::<Vec<String>>("SELECT columns FROM ocqa.keys"), [column]);
        assert_eq!(db.text(&lookup(&table)), "{2}|NULL");
    }
}
