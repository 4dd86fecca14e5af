//! The catalog of declared keys and trust columns.

mod concurrency;
mod ddl;
mod declare;
mod dump;
mod durability;
mod rights;

use pg_test::Session;

/// Every declared key, as `relation|{columns}` lines.
fn declared(session: &mut Session) -> String {
    session.text("SELECT relation::text, columns FROM ocqa.keys WHERE origin = 'declared' ORDER BY 1")
}

/// The query with which the library reads a relation's declarations.
fn lookup(relation: &str) -> String {
    let relation = pg_test::quote_literal(relation);
    format!("SELECT key, trust FROM ocqa.declarations(ARRAY[{relation}::regclass])")
}

/// The number of stored declarations, stale ones included.
fn stored(session: &mut Session) -> i64 {
    session.value("SELECT count(*) FROM ocqa._declaration")
}

/// Relations whose declarations are hard to carry to another database or version.
const AWKWARD_SCHEMA: &str = r#"
    CREATE SCHEMA old;
    CREATE TABLE old.t (gone int, a int, b int, w float8);
    SELECT ocqa.declare_key('old.t', 'b', 'a'), ocqa.declare_trust('old.t', 'w');
    ALTER TABLE old.t DROP gone;
    ALTER TABLE old.t RENAME a TO "ä ""NULL"", \";
    ALTER TABLE old.t RENAME TO "T.1";
    ALTER SCHEMA old RENAME TO "it's";

    CREATE TABLE parent (a int);
    CREATE TABLE child (b int) INHERITS (parent);
    ALTER TABLE parent ADD late int;
    SELECT ocqa.declare_key('child', 'late');

    CREATE TABLE broken (a int, b int);
    SELECT ocqa.declare_key('broken', 'a', 'b');
    ALTER TABLE broken DROP b;
    ALTER TABLE broken ADD b int;

    -- Relying on a PRIMARY KEY moves these two definitions past the data in a dump.
    CREATE TABLE clean (id int PRIMARY KEY, name text);
    CREATE VIEW v AS SELECT id, name FROM clean GROUP BY id;
    CREATE MATERIALIZED VIEW m AS SELECT id, name FROM clean GROUP BY id;
    SELECT ocqa.declare_key('v', 'name'), ocqa.declare_key('m', 'name');

    CREATE TABLE ruled (gone int, email text, lsn int, w real);
    INSERT INTO ruled VALUES (0, 'a', 2, 1), (0, 'A', 2, 2), (0, 'a', 1, 3);
    SELECT ocqa.declare_rule('ruled', 'UNIQUE (lower(email)) WHERE email <> E''\t''', 'it''s');
    SELECT ocqa.declare_priority('ruled', 'lsn DESC'), ocqa.declare_weight('ruled', 'w');
    GRANT SELECT ON ruled TO PUBLIC;
    ALTER TABLE ruled DROP gone;
    ALTER TABLE ruled RENAME email TO "E-mail";

    CREATE TEMP TABLE scratch (id int);
    SELECT ocqa.declare_key('scratch', 'id');
"#;

/// Asserts that another session or database has the declarations of [`AWKWARD_SCHEMA`].
#[track_caller]
fn assert_awkward_schema(session: &mut Session) {
    let expected =
        [r#""it's"."T.1"|{b,"ä \"NULL\", \\"}"#, "broken|{a,NULL}", "child|{late}", "m|{name}", "v|{name}"];
    assert_eq!(declared(session), expected.join("\n"));
    assert_eq!(session.text("TABLE ocqa.trust_columns"), r#""it's"."T.1"|w"#);
    assert_eq!(session.text("TABLE ocqa._dump"), "");
    let rule = session.text("SELECT name, rule FROM ocqa.rules WHERE relation = 'ruled'::regclass");
    assert_eq!(rule, "it's|UNIQUE (lower(\"E-mail\")) WHERE (\"E-mail\" <> '\t'::text)");
    assert_eq!(session.text("TABLE ocqa.priorities; TABLE ocqa.weight_columns"), "ruled|lsn DESC\nruled|w");
    assert_eq!(session.text("SELECT w FROM ocqa.best_repair(NULL::ruled)"), "2");
    session.fails(&lookup("broken"), "55000", "was dropped");
}
