//! The routes for any SELECT are as safe as the circuit's.

use std::thread;

use pg_test::{Cluster, Session, wait_until};

use super::limits::kilobytes;
use crate::answers::*;

const GENERAL_ROUTES: [&str; 2] = ["operators", "each_repair"];

/// Each operator, over a relation `@` with the columns of `employee`.
const QUERIES: [&str; 9] = [
    "SELECT dept, count(*), max(name) FROM @ GROUP BY dept",
    "SELECT string_agg(name, ',' ORDER BY name) AS names FROM @",
    "SELECT i, name FROM generate_series(1, 3) i LEFT JOIN @ ON id = i",
    "SELECT i FROM generate_series(1, 3) i WHERE i NOT IN (SELECT id FROM @)",
    "SELECT i, (SELECT name FROM @ WHERE id = i) FROM generate_series(1, 3) i",
    "SELECT name, rank() OVER (ORDER BY name) FROM @",
    "SELECT name FROM @ ORDER BY name DESC LIMIT 1",
    "SELECT 'Tom' AS name EXCEPT SELECT name FROM @",
    "WITH RECURSIVE r (n) AS (SELECT 1 UNION SELECT n + 1 FROM r JOIN @ ON id = n) TABLE r",
];

fn on_each_route(db: &mut Session, mut test: impl FnMut(&mut Session, &str)) {
    for route in GENERAL_ROUTES {
        db.run(&format!("SET ocqa.route = {route}"));
        QUERIES.iter().for_each(|query| test(db, query));
    }
}

fn with_wide_table() -> pg_test::Database {
    let mut db = staff();
    db.run("CREATE TABLE wide AS SELECT i / 2 AS k, i FROM generate_series(1, 30000) i; SELECT ocqa.declare_key('wide', 'k');
            CREATE FUNCTION slow(int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN FOR i IN 1 .. 100000 LOOP END LOOP; RETURN $1; END'");
    db
}

#[test]
fn a_timeout_ends_each_operator() {
    let mut db = with_wide_table();
    db.run("SET ocqa.memory_limit = '4GB'; SET ocqa.exact_budget = 2000000000");
    for (query, arguments) in [
        ("SELECT count(*) FROM wide a, wide b", ""),
        ("SELECT sum(i), min(i), count(DISTINCT i / 3) FROM wide", ", 0.001"),
        ("SELECT sum(i) FROM wide WHERE k < 15 GROUP BY k % 1", ", method => 'exact'"),
        ("SELECT stddev(i) FROM wide", ""),
        ("SELECT sum(i) OVER (ORDER BY i) FROM wide", ""),
        ("SELECT a.i FROM wide a WHERE NOT EXISTS (SELECT FROM wide b WHERE b.i + a.i < 0)", ""),
        ("SELECT a.i, b.i FROM wide a LEFT JOIN wide b ON a.i < b.i", ""),
        ("SELECT i FROM wide ORDER BY i LIMIT 5000", ", 0.001"),
        ("SELECT slow(sum(i)::int) FROM wide GROUP BY k", ""),
        ("WITH RECURSIVE r (n) AS (SELECT min(i) FROM wide UNION ALL SELECT n FROM r) TABLE r", ""),
    ] {
        for milliseconds in [20, 300] {
            let sql = call("repair_frequency", query, arguments);
            db.fails(&format!("SET LOCAL statement_timeout = {milliseconds}; {sql}"), "57014", "timeout");
        }
        check(&mut db, CITIES, &CITIES_FREQUENCIES);
    }
    assert!(db.notices().is_empty(), "no resource is reported as leaked");
}

#[test]
fn a_timeout_at_any_moment_leaves_each_route_sound() {
    let mut db = staff();
    db.run("CREATE TABLE many AS SELECT i / 2 AS id, i::text AS name, (i % 3)::text AS dept FROM generate_series(2, 60) i;
            SELECT ocqa.declare_key('many', 'id'); SET work_mem = '64kB'");
    on_each_route(&mut db, |db, query| {
        let sql =
            call("repair_frequency", &query.replace('@', "many"), ", 0.2, method => 'simulation', seed => 1");
        let expected = db.text(&sql);
        for milliseconds in 1..8 {
            match db.batch_execute(&format!("SET LOCAL statement_timeout = {milliseconds}; {sql}")) {
                Ok(()) => {}
                failed => drop(pg_test::assert_error(failed, "57014", "statement timeout")),
            }
            // A timeout that fires as its statement ends is taken by the next one.
            let _ = db.batch_execute("SELECT");
        }
        assert_eq!(db.text(&sql), expected);
    });
    assert!(db.notices().is_empty(), "no resource is reported as leaked");
}

#[test]
fn the_memory_limit_ends_each_operator() {
    let mut db = with_wide_table();
    db.run("SET ocqa.memory_limit = '16MB'");
    for (function, query, arguments) in [
        ("repair_frequency", "SELECT count(*) FROM wide a, wide b", ""),
        ("repair_frequency", "SELECT a.i, b.i FROM wide a LEFT JOIN wide b ON a.i < b.i", ""),
        ("repair_frequency", "SELECT i, sum(i) OVER (ORDER BY i) FROM wide WHERE k < 1000", ""),
        ("repair_frequency", "SELECT array_agg(repeat(i::text, 100) ORDER BY i) FROM wide", ""),
        ("repair_frequency", "SELECT sum(i) FROM wide", ", 0.0005"),
        (
            "repair_frequency",
            "WITH RECURSIVE r (n) AS (SELECT min(i) FROM wide UNION ALL SELECT n + 1 FROM r) TABLE r",
            "",
        ),
        (
            "summarize",
            "SELECT k % 1000 AS part, sum(i::bigint * i) FROM wide GROUP BY 1",
            ", epsilon => 0.01",
        ),
    ] {
        db.fails(&call(function, query, arguments), "53200", "ocqa.memory_limit");
        assert!(kilobytes(&mut db, "VmHWM") < 150_000, "{query}");
    }
    check(&mut db, CITIES, &CITIES_FREQUENCIES);
}

#[test]
fn each_route_needs_the_rights_to_the_table() {
    let mut db = staff();
    let role = db.create_role("reader");
    let mut reader = db.connect_as(&role);
    db.run("CREATE VIEW private AS TABLE employee");
    let denied = |reader: &mut Session, relation: &str, text: &str| {
        on_each_route(reader, |reader, query| {
            reader.fails(&call("repair_frequency", &query.replace('@', relation), ""), "42501", text);
        });
        reader.fails(&call("summarize", &format!("SELECT count(*) FROM {relation}"), ""), "42501", text);
    };
    denied(&mut reader, "employee", "employee");
    db.run(&format!("GRANT SELECT (id, name) ON employee TO {role}"));
    denied(&mut reader, "employee", "employee");
    db.run(&format!("GRANT SELECT ON employee TO {role}"));
    denied(&mut reader, "private", "private");
    on_each_route(&mut reader, |reader, query| {
        let query = query.replace('@', "employee");
        assert_eq!(answers(reader, &query, "").len(), answers(&mut db, &query, "").len());
    });
}

#[test]
fn each_route_sees_only_what_row_security_and_barriers_show() {
    let mut db = staff();
    let role = db.create_role("reader");
    db.run(&format!(
        "CREATE TABLE guarded AS TABLE employee; CREATE TABLE fenced AS TABLE employee;
         INSERT INTO guarded VALUES (1, 'secret', 'hidden'), (2, 'secret', 'hidden'), (3, 'secret', 'hidden');
         INSERT INTO fenced VALUES (3, 'secret', 'hidden'), (3, 'secret', 'unseen');
         SELECT ocqa.declare_key('guarded', 'id'), ocqa.declare_key('fenced', 'id');
         ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; CREATE POLICY visible ON guarded USING (length(dept) <> 6);
         CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM fenced WHERE length(md5(dept) || dept) <> 38;
         GRANT SELECT ON employee, guarded, fenced, barrier TO {role}"
    ));
    let mut reader = db.connect_as(&role);
    reader.run("CREATE FUNCTION leak(text) RETURNS bool STABLE COST 0.0001 LANGUAGE plpgsql AS $$ BEGIN ASSERT $1 <> 'secret'; RETURN true; END $$");
    on_each_route(&mut reader, |reader, query| {
        let mut of = |relation: &str| {
            let query = query.replace('@', &format!("(SELECT * FROM {relation} WHERE leak(name)) e"));
            reader.text(&format!(
                "SELECT answer, round(frequency::numeric, 9) FROM ({}) a ORDER BY 1",
                call("repair_frequency", &query, "")
            ))
        };
        let expected = of("employee");
        assert_eq!([of("guarded"), of("barrier")], [expected.clone(), expected], "{query}");
    });
}

#[test]
fn each_route_reads_one_snapshot() {
    let mut db = staff();
    db.run("CREATE FUNCTION pause() RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN true; END'");
    let mut writer = db.connect();
    on_each_route(&mut db, |db, query| {
        let query = query.replace('@', "(SELECT * FROM employee WHERE (id > 0) = pause()) e");
        let expected = answers(db, &query, "");
        writer.run("SELECT pg_advisory_lock(1)");
        let found = thread::scope(|scope| {
            scope.spawn(|| {
                let waiting = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'advisory' AND datname = current_database())";
                wait_until("the call pauses", || writer.value(waiting));
                writer.run("INSERT INTO employee SELECT i, 'Zoe', 'lab' FROM generate_series(1, 3) i");
                writer.run("SELECT pg_advisory_unlock(1)");
            });
            answers(db, &query, "")
        });
        assert_eq!(found, expected, "{query}");
        db.run("DELETE FROM employee WHERE name = 'Zoe'");
    });
}

#[test]
fn each_route_works_on_a_hot_standby() {
    let primary = Cluster::private(&[]);
    let mut db = primary.database();
    db.run(STAFF);
    let standby = primary.standby();
    standby.catch_up_with(&primary);
    let mut reader = standby.connect(db.name(), "postgres");
    for route in GENERAL_ROUTES {
        db.run(&format!("SET ocqa.route = {route}"));
        reader.run(&format!("SET ocqa.route = {route}"));
        let calls = QUERIES.map(|query| ("repair_frequency", query));
        for (function, query) in calls.into_iter().chain([("summarize", QUERIES[0])]) {
            let sql = call(function, &query.replace('@', "employee"), "");
            assert_eq!(reader.text(&sql), db.text(&sql), "{query}");
        }
    }
}

#[test]
fn calls_on_each_route_leave_memory_flat() {
    let mut db = staff();
    on_each_route(&mut db, |db, query| {
        let sql =
            call("repair_frequency", &query.replace('@', "employee"), "").replacen("SELECT", "PERFORM", 1);
        let calls =
            |count: i32| format!("DO $do$ BEGIN FOR i IN 1 .. {count} LOOP {sql}; END LOOP; END $do$");
        db.run(&format!("BEGIN; {}", calls(30)));
        let before = kilobytes(db, "RssAnon");
        db.run(&calls(300));
        let growth = kilobytes(db, "RssAnon") - before;
        db.run("COMMIT");
        assert!(growth < 300, "{query}: {growth} kB");
    });
}
