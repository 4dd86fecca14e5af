//! A call sees one committed state, whatever else the server is doing.

use std::{fs, thread};

use pg_test::{Cluster, Run, scratch_directory, wait_until};

use crate::answers::*;

#[test]
fn a_commit_in_the_middle_of_a_call_is_not_seen() {
    let mut db = staff();
    db.run("CREATE TABLE log (n int);
            CREATE FUNCTION pause() RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN true; END'");
    let mut writer = db.connect();
    for setting in ROUTES {
        route(&mut db, setting);
        writer.run("SELECT pg_advisory_lock(1)");
        db.run("BEGIN; INSERT INTO log VALUES (1)");
        let found = thread::scope(|scope| {
            scope.spawn(|| {
                let waiting = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'advisory' AND datname = current_database())";
                wait_until("the call pauses", || writer.value(waiting));
                writer.run("INSERT INTO employee VALUES (1, 'Rob', 'lab'); INSERT INTO department VALUES ('lab', 'Rome')");
                writer.run("SELECT pg_advisory_unlock(1)");
            });
            answers(&mut db, &format!("{CITIES} WHERE (e.id > 0) = pause()"), "")
        });
        db.run("COMMIT; DELETE FROM employee WHERE name = 'Rob'; DELETE FROM department WHERE city = 'Rome'");
        assert_eq!((found.len(), found[0].frequency), (4, 1.0), "{found:?}");
    }
}

#[test]
fn a_table_rewritten_while_the_call_waits_is_not_empty() {
    let mut db = staff();
    let (mut writer, mut watcher, pid) = (db.connect(), db.connect(), db.pid());
    for rewrite in [
        "ALTER TABLE employee ALTER id TYPE bigint",
        "CREATE TEMP TABLE kept AS TABLE employee; TRUNCATE employee; INSERT INTO employee TABLE kept",
    ] {
        writer.run(&format!("BEGIN; {rewrite}"));
        thread::scope(|scope| {
            scope.spawn(|| {
                wait_until("the call waits", || {
                    watcher.value(&format!("SELECT cardinality(pg_blocking_pids({pid})) > 0"))
                });
                writer.run("COMMIT");
            });
            check(&mut db, CITIES, &CITIES_FREQUENCIES);
        });
    }
}

#[test]
fn a_grant_or_an_option_does_not_give_a_cursor_another_snapshot() {
    let mut db = staff();
    let mut writer = db.connect();
    let changes = [
        "GRANT SELECT ON employee TO PUBLIC",
        "ALTER TABLE employee SET (fillfactor = 50)",
        "CREATE INDEX ON employee (id)",
    ];
    for (id, change) in (10..).zip(changes) {
        let before = db.text("SELECT count(DISTINCT id) FROM employee");
        db.run("BEGIN; DECLARE counts CURSOR FOR
                SELECT (SELECT count(*) FROM ocqa.repair_frequency('SELECT id FROM employee WHERE id > -' || g)) FROM generate_series(1, 2) g");
        writer.run(&format!("INSERT INTO employee VALUES ({id}, 'New', 'lab'); {change}"));
        assert_eq!(db.text("FETCH ALL counts; COMMIT"), format!("{before}\n{before}"), "{change}");
    }
}

#[test]
fn a_lock_is_waited_for_once() {
    // The DDL of other tests would wake the waiting backend, which then logs its wait again.
    let mut db = Cluster::private(&[("autovacuum", "off")]).database();
    db.run(STAFF);
    let mut holder = db.connect();
    holder.run("BEGIN; LOCK department");
    // The server logs each wait that outlasts `deadlock_timeout`, and sends such lines to a client that asks.
    db.run("SET lock_timeout = '300ms'; SET deadlock_timeout = '10ms'; SET log_lock_waits = on; SET client_min_messages = log");
    let mut lines_for = |sql: &str| {
        db.fails(sql, "55P03", "lock timeout");
        db.notices().iter().filter(|line| line.message().contains("still waiting")).count()
    };
    let of_one_wait = lines_for("TABLE department");
    assert!(of_one_wait > 0);
    for filter in ["", "WHERE id = 'lab'"] {
        let call = call("repair_rows", "SELECT id FROM department", "");
        assert_eq!(
            lines_for(&format!("{call} r(id text, frequency float8) {filter}")),
            of_one_wait,
            "{filter}"
        );
    }
}

#[test]
fn a_key_counts_in_the_statement_that_declares_it() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE t (id, v) AS VALUES (1, 1), (1, 2)");
    let all = "SELECT ocqa.declare_key('t', 'id'), ocqa.create_view('answers', 'TABLE t'),
                      ocqa.create_summary_view('totals', 'SELECT sum(v) FROM t'), ocqa.count_repairs('t')";
    assert_eq!(db.text(all), "|||3");
    db.run("SELECT ocqa.drop_key('t')");
    db.fails("TABLE answers", "55000", "has lost the key");
    db.fails("TABLE totals", "55000", "has lost the key");
}

#[test]
fn calls_work_read_only_and_on_a_hot_standby() {
    let primary = Cluster::private(&[]);
    let mut db = primary.database();
    db.run(&format!("{STAFF} SELECT ocqa.create_view('cities', '{CITIES}')"));
    let standby = primary.standby();
    standby.catch_up_with(&primary);
    for mut session in [db.connect(), standby.connect(db.name(), "postgres")] {
        session.run("BEGIN READ ONLY");
        check(&mut session, CITIES, &CITIES_FREQUENCIES);
        session.run(
            &[
                call("explain", CITIES, ""),
                call("repair_count", CITIES, ""),
                call("count_answers", CITIES, ""),
            ]
            .join(";"),
        );
        session.run("TABLE cities; SELECT ocqa.conflicts('employee'), ocqa.sample_repair(NULL::employee)");
        assert_eq!(session.text("SELECT pg_current_xact_id_if_assigned()"), "NULL");
    }
}

/// In each committed state, both tables have one block, of the same size n. The answer is n, and its
/// frequency is 1 / (n + 1)^2.
const LOAD: &str = "
    CREATE TABLE a (k int, v int, n int); CREATE TABLE b (LIKE a); CREATE INDEX ON a (k);
    SELECT ocqa.declare_key('a', 'k'), ocqa.declare_key('b', 'k');
    CREATE PROCEDURE fill(size int) LANGUAGE sql AS $$
        INSERT INTO a SELECT 1, v, size FROM generate_series(1, size) v; INSERT INTO b SELECT 1, v, size FROM generate_series(1, size) v $$;
    CALL fill(2);
    CREATE SEQUENCE checked; CREATE SEQUENCE canceled;";

#[test]
fn eight_clients_with_writers_cancels_and_ddl() {
    let seconds = std::env::var("OCQA_LOAD_SECONDS").unwrap_or("6".to_owned());
    let cluster = Cluster::private(&[]);
    let mut db = cluster.database();
    db.run(LOAD);
    db.run(r#"
        CREATE PROCEDURE ask(route int, method text, slow bool) LANGUAGE plpgsql AS $$
        DECLARE found record;
        BEGIN
            PERFORM set_config('ocqa.whole_join_min_rows', route::text, true);
            IF slow THEN
                PERFORM pg_advisory_xact_lock(7, pg_backend_pid());
                LOOP
                    PERFORM ocqa.repair_frequency('SELECT FROM a, b WHERE a.v = b.v', 0.0001, method => 'monte_carlo');
                END LOOP;
            END IF;
            SELECT * INTO STRICT found FROM ocqa.repair_rows('SELECT a.n FROM a JOIN b USING (k, v, n) WHERE v = 1', 0.2, 1e-9, method => method) r(n int, frequency float8);
            ASSERT abs(found.frequency * (found.n + 1) ^ 2 - 1) <= CASE method WHEN 'auto' THEN 1e-12 ELSE 0.2 END, found::text;
            PERFORM nextval('checked');
        EXCEPTION WHEN query_canceled THEN PERFORM nextval('canceled');
        END $$"#);
    let lock = "\\set n random(2, 30)\nBEGIN;\nSELECT pg_advisory_xact_lock(1);\n";
    let scripts = [
        ("\\set route random(-1, 0)\nCALL ask(:route, 'auto', false);".to_owned(), 600),
        ("CALL ask(0, 'fpras', false);".to_owned(), 200),
        ("CALL ask(0, 'auto', true);".to_owned(), 5),
        (format!("{lock}DELETE FROM a;\nDELETE FROM b;\nCALL fill(:n);\nCOMMIT;"), 150),
        (format!("{lock}TRUNCATE a, b;\nCALL fill(:n);\nCOMMIT;"), 15),
        (format!("{lock}ALTER TABLE a ALTER v TYPE int USING v + 0;\nCOMMIT;"), 15),
        (
            format!(
                "{lock}ALTER TABLE a RENAME k TO j;\nSELECT ocqa.declare_key('a', 'j');\nALTER TABLE a RENAME j TO k;\nCOMMIT;"
            ),
            15,
        ),
    ];
    let (mut pgbench, directory) = (db.command("pgbench"), scratch_directory());
    pgbench.args(["--no-vacuum", "--client=8", "--time", &seconds]);
    for (number, (script, weight)) in scripts.iter().enumerate() {
        let path = directory.join(number.to_string());
        fs::write(&path, script).unwrap();
        pgbench.arg(format!("--file={}@{weight}", path.display()));
    }
    thread::scope(|scope| {
        let clients = scope.spawn(|| pgbench.run());
        // A slow client calls until it is canceled, once, so no cancel reaches another script.
        let mut done = std::collections::HashSet::new();
        while !clients.is_finished() {
            for row in db.rows(
                "SELECT pid, virtualtransaction FROM pg_locks WHERE locktype = 'advisory' AND classid = 7",
            ) {
                if done.insert(row.clone()) {
                    db.run(&format!("SELECT pg_cancel_backend({})", row[0]));
                }
            }
            thread::sleep(std::time::Duration::from_millis(20));
        }
    });
    let (checked, canceled): (i64, i64) =
        (db.value("SELECT last_value FROM checked"), db.value("SELECT last_value FROM canceled"));
    println!("{checked} calls checked and {canceled} canceled in {seconds} s");
    assert!(checked > 1);
    assert_eq!(cluster.crashes(), Vec::<String>::new());
}
