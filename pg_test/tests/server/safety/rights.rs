//! Everything runs with the caller's rights, and only reads.

use pg_test::{Database, Session};

use crate::answers::*;

/// A call of every function that reads `relation`.
fn every_function(relation: &str) -> Vec<String> {
    let query = format!("SELECT id FROM {relation}");
    let mut calls = [
        "repair_frequency",
        "repair_frequency_log10",
        "repair_count",
        "count_answers",
        "decompose",
        "explain",
    ]
    .map(|name| call(name, &query, ""))
    .to_vec();
    calls.extend([
        call("repair_rows", &query, "") + " r(id int, frequency float8)",
        call("why", &query, r#", '{"id": 2}'"#),
        format!("SELECT * FROM ocqa.conflicts('{relation}')"),
        format!("SELECT ocqa.count_repairs('{relation}')"),
        format!("SELECT * FROM ocqa.sample_repair(NULL::{relation}, 'subset_repairs', 1)"),
    ]);
    calls
}

fn with_reader() -> (Database, String, Session) {
    let mut db = staff();
    let role = db.create_role("reader");
    let session = db.connect_as(&role);
    (db, role, session)
}

#[test]
fn every_function_needs_the_table_and_nothing_more() {
    let (mut db, role, mut reader) = with_reader();
    for sql in every_function("employee") {
        reader.fails(&sql, "42501", "permission denied");
    }
    db.run(&format!("GRANT SELECT ON employee TO {role}"));
    every_function("employee").iter().for_each(|sql| reader.run(sql));
    reader.fails(
        &call("repair_frequency", "TABLE employee", ", semantics => 'sequences', scope => '{department}'"),
        "42501",
        "department",
    );
}

#[test]
fn telling_facts_apart_needs_every_column() {
    let (mut db, role, mut reader) = with_reader();
    db.run(&format!("GRANT SELECT (id, name) ON employee TO {role}; CREATE TABLE plain AS TABLE employee; GRANT SELECT (id) ON plain TO {role}"));
    let tells_facts_apart = |sql: &String| !sql.contains("decompose") && !sql.contains("count_answers");
    for sql in every_function("employee").into_iter().filter(tells_facts_apart) {
        assert!(reader.fails(&sql, "42501", "telling facts apart").message().contains("\"dept\""));
    }
    check_frequencies(&mut reader, "SELECT id FROM plain", &[1.0; 2]);
    reader.fails(&call("repair_frequency", "SELECT id FROM plain WHERE name = 'Tom'", ""), "42501", "plain");
    db.run(&format!("GRANT SELECT (dept) ON employee TO {role}"));
    check_frequencies(&mut reader, "SELECT id FROM employee", &[1.0, 2.0 / 3.0]);
}

#[test]
fn blocks_are_made_of_the_rows_that_row_security_shows() {
    let (mut db, role, mut reader) = with_reader();
    db.run(&format!(
        "INSERT INTO employee VALUES (1, 'secret', 'hidden'), (2, 'secret', 'hidden'), (3, 'secret', 'hidden');
         CREATE INDEX ON employee (id); ALTER TABLE employee ENABLE ROW LEVEL SECURITY;
         CREATE POLICY visible ON employee USING (length(dept) <> 6); GRANT SELECT ON employee TO {role}"
    ));
    check_frequencies(&mut reader, "SELECT id FROM employee", &[1.0, 2.0 / 3.0]);
    assert_eq!(
        reader.text("SELECT facts, ocqa.count_repairs('employee') FROM ocqa.conflicts('employee')"),
        "2|3"
    );
    assert!(every_function("employee").iter().all(|sql| !reader.text(sql).contains("secret")));
    reader.run("CREATE FUNCTION leak(text) RETURNS bool STABLE COST 0.0001 LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE '%', $1; RETURN true; END $$");
    check_frequencies(&mut reader, "SELECT FROM employee WHERE leak(name)", &[1.0]);
    let leaked = reader.notices();
    assert!(!leaked.is_empty() && leaked.iter().all(|notice| notice.message() != "secret"));
    reader.fails(
        "SET row_security = off; SELECT ocqa.repair_frequency('TABLE employee')",
        "42501",
        "row-level security",
    );
}

#[test]
fn a_view_lends_no_rights_to_the_rows_that_it_hides() {
    let (mut db, role, mut reader) = with_reader();
    db.run(&format!(
        "CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM employee WHERE dept = 'lab';
         CREATE VIEW invoker WITH (security_invoker) AS SELECT * FROM employee WHERE dept = 'lab';
         CREATE VIEW private AS TABLE employee; GRANT SELECT ON barrier, invoker TO {role}"
    ));
    reader.fails(&call("repair_frequency", "TABLE barrier", ""), "42501", "declare a key on barrier");
    reader.fails(&call("explain", "TABLE invoker", ""), "42501", "employee");
    reader.fails("SELECT ocqa.count_repairs('barrier')", "42501", "employee");
    check_with(
        &mut reader,
        "SELECT id FROM barrier",
        r#", keys => '{"barrier": ["id"]}'"#,
        &[(r#"{"id": 1}"#, 1.0), (r#"{"id": 2}"#, 1.0)],
    );

    db.run(&format!("GRANT SELECT ON employee TO {role}"));
    for view in ["barrier", "invoker"] {
        check_frequencies(&mut reader, &format!("SELECT id FROM {view}"), &[1.0, 1.0 / 3.0]);
    }
    reader.fails(&call("repair_frequency", "TABLE private", ""), "42501", "private");

    db.run(
        "ALTER TABLE employee ENABLE ROW LEVEL SECURITY; CREATE POLICY lab ON employee USING (dept = 'lab')",
    );
    check_frequencies(&mut reader, "SELECT id FROM invoker", &[1.0, 1.0]);
    refused(&mut reader, "TABLE barrier", "row security");
}

#[test]
fn a_barrier_view_keeps_a_leaky_filter_from_its_hidden_rows() {
    let (mut db, role, mut reader) = with_reader();
    db.run(&format!(
        "CREATE TABLE pay (id, amount) AS VALUES (1, 'open'), (2, 'secret');
         CREATE VIEW clean WITH (security_barrier) AS SELECT * FROM pay WHERE md5(id::text) = md5('1');
         CREATE VIEW mixed WITH (security_barrier) AS SELECT id, (SELECT amount FROM pay WHERE pay.id = e.id) FROM employee e WHERE md5(id::text) = md5('1');
         GRANT SELECT ON clean, mixed, employee TO {role}"
    ));
    reader.run("CREATE FUNCTION leak(text) RETURNS bool STABLE COST 0.0001 LANGUAGE plpgsql AS $$ BEGIN ASSERT $1 <> 'secret'; RETURN true; END $$");
    check_frequencies(
        &mut reader,
        "SELECT amount FROM clean JOIN employee USING (id) WHERE leak(amount)",
        &[1.0],
    );
    check_with(
        &mut reader,
        "SELECT FROM clean WHERE leak(amount)",
        r#", keys => '{"clean": ["id"]}'"#,
        &[("{}", 1.0)],
    );
    reader.fails(&call("repair_frequency", "SELECT FROM mixed WHERE leak(amount)", ""), "42501", "pay");
}

#[test]
fn the_query_cannot_write() {
    let mut db = staff();
    db.run("CREATE SEQUENCE s; CREATE FUNCTION sly() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN DELETE FROM employee; RETURN 1; END'");
    for (query, construct) in [
        ("SELECT 1; DELETE FROM employee", "several statements"),
        ("DELETE FROM employee RETURNING *", "DELETE"),
        ("DROP TABLE employee", "DROP TABLE"),
        ("WITH gone AS (DELETE FROM employee RETURNING *) TABLE gone", "data-modifying"),
        ("WITH unused AS (DELETE FROM employee) SELECT 1", "data-modifying"),
        ("SELECT * INTO copied FROM employee", "SELECT INTO"),
        ("SELECT FROM (SELECT FROM employee FOR UPDATE) e", "FOR UPDATE"),
        ("SELECT nextval('s')", "nextval()"),
        ("SELECT FROM employee ORDER BY ocqa.drop_key('employee')::text", "drop_key()"),
    ] {
        refused(&mut db, query, construct);
    }
    db.fails(&call("repair_frequency", "SELECT sly()", ""), "0A000", "non-volatile");
    db.run("CREATE DOMAIN counted AS int CHECK (nextval('s') > 0)");
    db.fails(&call("repair_frequency", "SELECT id::counted FROM employee", ""), "25006", "read-only");
    check(&mut db, CITIES, &CITIES_FREQUENCIES);
}

#[test]
fn quotes_backslashes_and_the_search_path_change_nothing() {
    let mut db = pg_test::database();
    db.run(r#"CREATE SCHEMA "s'\"; CREATE TABLE "s'\"."p""""q; --" ("k""\" text, "v'" text);
              INSERT INTO "s'\"."p""""q; --" VALUES ('x''''y', 'a\''b'), ('x''''y', 'other'), ('x''y', 'a\''b');
              SELECT ocqa.declare_key('"s''\"."p""""q; --"', 'k"\');
              CREATE SCHEMA trap; CREATE FUNCTION trap.no(text, text) RETURNS bool LANGUAGE sql IMMUTABLE RETURN false;
              CREATE OPERATOR trap.= (function = trap.no, leftarg = text, rightarg = text);
              CREATE FUNCTION trap.no(bigint, int) RETURNS bool LANGUAGE sql IMMUTABLE RETURN false;
              CREATE OPERATOR trap.> (function = trap.no, leftarg = bigint, rightarg = int);
              CREATE DOMAIN trap.oid AS text; CREATE TEMP TABLE keys (n int); CREATE TEMP TABLE pg_class (n int)"#);
    let query = r#"SELECT "k""\" AS k FROM "p""""q; --" AS keys WHERE "v'" LIKE E'a\\\\''b'"#;
    for settings in [
        r#"search_path = "s'\""#,
        r#"search_path = trap, "s'\", pg_catalog"#,
        "standard_conforming_strings = off",
    ] {
        db.run(&format!("SET {settings}"));
        check(&mut db, query, &[(r#"{"k": "x'y"}"#, 1.0), (r#"{"k": "x''y"}"#, 1.0 / 3.0)]);
    }
    check(&mut db, r#"SELECT FROM "p""""q; --" a JOIN "p""""q; --" b USING ("v'")"#, &[("{}", 0.0)]);
    db.run(&format!("SELECT ocqa.create_view($n$\"v'\\\"$n$, {})", pg_test::quote_literal(query)));
    assert_eq!(db.text(r#"SELECT k FROM "v'\""#), "x'y\nx''y");
}
