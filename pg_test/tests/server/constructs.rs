//! Corners of SQL and of the server in which the query must mean what it means to PostgreSQL.

use crate::answers::*;

const THIRD: f64 = 1.0 / 3.0;

fn pair() -> pg_test::Database {
    let mut db = pg_test::database();
    db.run("CREATE TABLE t (id, n) AS VALUES (1, 1), (1, 2); SELECT ocqa.declare_key('t', 'id')");
    db
}

#[test]
fn a_whole_row_has_the_columns_that_its_view_gained() {
    let mut db = pair();
    db.run(
        "CREATE VIEW low AS SELECT id FROM t; CREATE VIEW clean AS SELECT 1 AS a;
         CREATE VIEW high AS SELECT to_jsonb(low) AS l, c::text AS c FROM low, clean c;
         CREATE VIEW filtered AS SELECT id FROM low WHERE low IS NOT NULL;
         CREATE OR REPLACE VIEW low AS SELECT id, nullif(n, 2) AS n FROM t;
         CREATE OR REPLACE VIEW clean AS SELECT 1 AS a, 2 AS b",
    );
    let rows = [r#"{"l": {"id": 1, "n": 1}, "c": "(1,2)"}"#, r#"{"l": {"id": 1, "n": null}, "c": "(1,2)"}"#];
    check(&mut db, "TABLE high", &rows.map(|row| (row, THIRD)));
    check(&mut db, "TABLE filtered", &[(r#"{"id": 1}"#, THIRD)]);
}

#[test]
fn search_and_cycle_add_their_columns() {
    let mut db = pair();
    let ring = "WITH RECURSIVE w(k) AS (SELECT 0 UNION ALL SELECT (k + 1) % 3 FROM w)";
    let both = [(r#"{"n": 1}"#, THIRD), (r#"{"n": 2}"#, THIRD)];
    check(
        &mut db,
        &format!("{ring} CYCLE k SET seen USING path SELECT n FROM t JOIN w ON k = n WHERE NOT seen"),
        &both,
    );
    for search in ["", "SEARCH BREADTH FIRST BY k SET o", "SEARCH DEPTH FIRST BY k SET o"] {
        let query = format!(
            "{ring} {search} CYCLE k SET seen TO 'y' DEFAULT 'n' USING path, u AS MATERIALIZED (TABLE w)
             SELECT to_jsonb(w) AS w, u.* FROM t JOIN w ON k = n JOIN u USING (k)"
        );
        let plain = db.rows(&format!("SELECT to_jsonb(q) FROM ({query}) q"));
        let expected: Vec<_> = plain.iter().map(|row| (row[0].as_str(), THIRD)).collect();
        assert_eq!(expected.len(), 2);
        check(&mut db, &query, &expected);
        db.run(&call("explain", &query, ""));
    }
}

#[test]
fn a_with_query_that_nothing_reads_is_not_run() {
    let mut db = pair();
    for with in [
        "RECURSIVE w(k) AS (SELECT 0 UNION ALL SELECT k + 1 FROM w)",
        "RECURSIVE w(k) AS (SELECT n FROM t UNION ALL SELECT k + 1 FROM w), u AS (TABLE w)",
        "w AS MATERIALIZED (SELECT 1 / (g - 1) FROM generate_series(1, 2) g), u AS (TABLE w)",
    ] {
        check_frequencies(&mut db, &format!("WITH {with} SELECT n FROM t"), &[THIRD, THIRD]);
    }
}

#[test]
fn a_join_sees_only_the_rows_that_pass_a_fence() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE raw AS SELECT g / 2 AS id, CASE WHEN g % 10 = 0 THEN 'word' ELSE 'num' END AS kind,
             CASE WHEN g % 10 = 0 THEN 'abc' ELSE (g % 1000)::text END AS val FROM generate_series(1, 30000) g;
         CREATE TABLE dim AS SELECT generate_series(0, 999) AS n; CREATE TABLE kinds (kind) AS VALUES ('num');
         ANALYZE raw, dim, kinds; SELECT ocqa.declare_key('raw', 'id');
         CREATE VIEW good WITH (security_barrier) AS SELECT * FROM raw WHERE kind IN (SELECT kind FROM kinds);
         CREATE VIEW joined WITH (security_barrier) AS SELECT id, val FROM raw JOIN kinds USING (kind);
         CREATE VIEW cheap_first WITH (security_barrier) AS SELECT * FROM raw WHERE val::int > 0 AND kind = 'num'",
    );
    let numbers =
        "WITH m AS MATERIALIZED (SELECT id, val::int AS n FROM raw WHERE kind IN (SELECT kind FROM kinds))";
    let costly =
        "WITH m AS MATERIALIZED (SELECT * FROM raw WHERE upper(lower(upper(lower(upper(kind))))) = 'NUM')";
    for (query, count) in [
        ("SELECT id FROM good JOIN dim ON n = val::int WHERE n = 5".to_owned(), 30),
        ("SELECT id FROM joined JOIN dim ON n = val::int WHERE n = 5".to_owned(), 30),
        ("SELECT id FROM cheap_first JOIN dim ON n = val::int WHERE n = 5".to_owned(), 30),
        ("SELECT id FROM cheap_first WHERE val::int = 5".to_owned(), 30),
        // Of 60 rows, one needs both facts of block 2.
        ("SELECT a.id FROM good a JOIN good b ON a.val::int = b.val::int + 1 WHERE b.id = 2".to_owned(), 59),
        (format!("{numbers} SELECT id FROM m JOIN dim USING (n) WHERE dim.n < 5"), 90),
        (format!("{costly} SELECT id FROM m JOIN dim ON n = val::int AND n = id + 3"), 2),
    ] {
        for setting in ROUTES {
            route(&mut db, setting);
            assert_eq!(answers(&mut db, &query, "").len(), count, "{query}");
        }
    }
}

#[test]
fn a_default_argument_is_vetted_like_a_written_one() {
    let mut db = pair();
    db.run(
        "CREATE FUNCTION noisy(x int, r float8 DEFAULT random(), s int DEFAULT 0) RETURNS float8 STABLE RETURN x + r;
         CREATE FUNCTION nested(x float8 DEFAULT noisy(1)) RETURNS float8 STABLE RETURN x;
         CREATE VIEW hidden AS SELECT noisy(id) FROM t",
    );
    for query in [
        "SELECT noisy(id) FROM t",
        "SELECT noisy(s => 1, x => id) FROM t",
        "SELECT FROM t, nested()",
        "TABLE hidden",
    ] {
        refused(&mut db, query, "random()");
    }
    check(&mut db, "SELECT noisy(r => 1, x => id) FROM t", &[(r#"{"noisy": 2}"#, 2.0 * THIRD)]);
}

#[test]
fn an_aggregate_cannot_read_conflicts_in_a_parallel_worker() {
    let mut db = pair();
    db.run(
        "CREATE FUNCTION step(int, int) RETURNS int STABLE PARALLEL SAFE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT max(n) FROM t); END';
         CREATE AGGREGATE peek(int) (sfunc = step, stype = int, combinefunc = int4larger, parallel = safe);
         CREATE TABLE clean AS SELECT generate_series(1, 2000) AS x;
         SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
         SET parallel_leader_participation = off",
    );
    refused(&mut db, "SELECT p FROM (SELECT peek(x) AS p FROM clean) s", "a function that reads t");
}

#[test]
fn a_policy_may_read_conflicts_but_the_query_may_not() {
    let mut db = pair();
    let role = db.create_role("tenant");
    db.run(&format!(
        "CREATE FUNCTION tenant() RETURNS int STABLE SECURITY DEFINER RETURN (SELECT min(id) FROM t);
         CREATE FUNCTION listed(int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 IN (SELECT id FROM t); END';
         CREATE FUNCTION harmless(int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
         CREATE FUNCTION inlined() RETURNS int STABLE RETURN tenant();
         CREATE FUNCTION opaque() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN tenant(); END';
         CREATE TABLE doc (id) AS VALUES (1), (2); ALTER TABLE doc ENABLE ROW LEVEL SECURITY;
         CREATE POLICY mine ON doc USING (id = tenant() AND listed(id) AND id = (SELECT tenant()));
         GRANT SELECT ON doc, t TO {role}; SET ROLE {role}"
    ));
    for condition in ["id > 0", "harmless(id) > 0"] {
        check(&mut db, &format!("SELECT id FROM doc WHERE {condition}"), &[(r#"{"id": 1}"#, 1.0)]);
    }
    for condition in ["id = tenant()", "listed(id)", "id <= inlined()", "id = opaque()"] {
        refused(&mut db, &format!("SELECT id FROM doc WHERE {condition}"), "a function that reads t");
    }
}

#[test]
fn a_view_is_expanded_only_under_its_owners_user_mapping() {
    let mut db = pg_test::database();
    if !db.require_extension("postgres_fdw") {
        return;
    }
    let (owner, reader) = (db.create_role("owner"), db.create_role("reader"));
    let [socket, port] = ["unix_socket_directories", "port"].map(|name| db.text(&format!("SHOW {name}")));
    let name = db.name().to_owned();
    let mapping = |role: &str, user: &str| {
        format!(
            "CREATE USER MAPPING FOR {role} SERVER self OPTIONS (user '{user}', password_required 'false')"
        )
    };
    db.run(&format!(
        "CREATE SERVER self FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{socket}', port '{port}', dbname '{name}');
         CREATE TABLE remote (id, v, who) AS VALUES (1, 'a', '{owner}'), (1, 'b', '{owner}'), (2, 'c', '{reader}');
         ALTER TABLE remote ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON remote USING (who = current_user);
         CREATE TABLE parent (id int, v text) PARTITION BY LIST (id);
         CREATE FOREIGN TABLE part PARTITION OF parent DEFAULT SERVER self OPTIONS (table_name 'remote');
         CREATE FOREIGN TABLE far (id int, v text) SERVER self OPTIONS (table_name 'remote');
         CREATE FOREIGN TABLE clean (id int, v text) SERVER self OPTIONS (table_name 'remote');
         CREATE TABLE t (id, n) AS VALUES (1, 1), (1, 2);
         SELECT ocqa.declare_key(r, 'id') FROM unnest('{{far,parent,t}}'::regclass[]) r;
         GRANT SELECT ON ALL TABLES IN SCHEMA public TO PUBLIC; {}; SET ROLE {owner};
         CREATE VIEW direct AS SELECT v FROM far; CREATE VIEW partitioned AS SELECT v FROM parent;
         CREATE VIEW beside AS SELECT v FROM clean WHERE id IN (SELECT n FROM t);
         GRANT SELECT ON direct, partitioned, beside TO PUBLIC; RESET ROLE",
        mapping(&owner, &owner)
    ));
    let views = ["TABLE direct", "TABLE partitioned", "TABLE beside"];
    for change in [String::new(), mapping(&reader, &reader)] {
        db.run(&format!("RESET ROLE; {change}; SET ROLE {reader}"));
        views.iter().for_each(|view| refused(&mut db, view, "its owner's user mapping"));
    }
    let owners_rows = [(r#"{"v": "a"}"#, THIRD), (r#"{"v": "b"}"#, THIRD)];
    db.run(&format!("RESET ROLE; DROP USER MAPPING FOR {reader} SERVER self; {}", mapping("PUBLIC", &owner)));
    db.run(&format!("SET ROLE {reader}"));
    views.iter().for_each(|view| check(&mut db, view, &owners_rows));
    // The two ways out that the hint names.
    db.run(&format!(
        "RESET ROLE; {}; ALTER VIEW partitioned SET (security_invoker); SELECT ocqa.declare_key('direct', 'v');
         SET ROLE {reader}",
        mapping(&reader, &reader)
    ));
    check(&mut db, "TABLE partitioned", &[(r#"{"v": "c"}"#, 1.0)]);
    check(&mut db, "TABLE direct", &[(r#"{"v": "a"}"#, 1.0), (r#"{"v": "b"}"#, 1.0)]);
}

#[test]
fn auto_explain_logs_the_statements_that_it_can_print() {
    let mut db = pair();
    if db.batch_execute("LOAD 'auto_explain'").is_err() {
        return pg_test::skip("this server lacks auto_explain");
    }
    db.run(
        "SET auto_explain.log_min_duration = 0; SET auto_explain.log_nested_statements = on;
         SET auto_explain.log_verbose = on; SET auto_explain.log_level = notice",
    );
    let records = "SELECT ROW(g, g) AS x FROM generate_series(1, 2) g";
    for query in [
        format!("WITH w AS MATERIALIZED ({records}) SELECT id FROM t, w WHERE (x).f1 = id"),
        format!("SELECT id FROM t, ({records} OFFSET 0) w WHERE (x).f1 <= id"),
    ] {
        check(&mut db, &query, &[(r#"{"id": 1}"#, 2.0 * THIRD)]);
        assert!(db.notices().iter().any(|notice| notice.message().contains("statement of pg_ocqa")));
    }
}
