//! Cancel and `statement_timeout` end a call in each phase. The benchmark measures how soon.

use std::thread;

use pg_test::wait_until;

use crate::answers::*;
use crate::hard::Chain;

#[test]
fn calls_that_would_run_for_very_long_are_ended() {
    let (mut db, chain) = (staff(), Chain::new(12, 40));
    chain.create(&mut db, "id");
    db.run("CREATE VIEW endless AS WITH RECURSIVE n AS (SELECT 1 AS k, 1 AS v UNION ALL SELECT k + 1, v FROM n) TABLE n;
            CREATE TABLE wide AS SELECT i / 2 AS k, i FROM generate_series(1, 30000) i;
            SELECT ocqa.declare_key('endless', 'k'), ocqa.declare_key('wide', 'k');
            SET ocqa.exact_budget = 2000000000; SET ocqa.threads = 2; SET ocqa.memory_limit = '4GB'");
    let chain = chain.query("");
    let (mut other, pid) = (db.connect(), db.pid());
    for sql in [
        call("repair_frequency", "SELECT k FROM endless", ""),
        call("repair_frequency", "SELECT a.i, b.i FROM wide a, wide b", ""),
        call("repair_frequency", &chain, ", method => 'exact'"),
        call("repair_frequency", &chain, ", 0.0002, method => 'monte_carlo'"),
        call("repair_frequency", &chain, ", 0.0005, method => 'karp_luby'"),
        call("explain", &chain, ", 0.001, method => 'fpras'"),
        call("why", &chain, ", '{}', 0.001"),
        "SELECT ocqa.count_repairs('endless')".to_owned(),
        "SELECT ocqa.conflicts('endless')".to_owned(),
        "SELECT ocqa.sample_repair(NULL::endless)".to_owned(),
    ] {
        db.fails(&format!("SET LOCAL statement_timeout = 150; {sql}"), "57014", "statement timeout");
        // This also waits until the backend is done with the last statement, which must not get the cancel.
        db.run("SET statement_timeout = '1min'");
        thread::scope(|scope| {
            scope.spawn(|| {
                let running = format!("SELECT count(pg_cancel_backend(pid)) > 0 FROM pg_stat_activity WHERE pid = {pid} AND state = 'active' AND now() - query_start > '50 ms'");
                wait_until("the call runs", || other.value(&running));
            });
            db.fails(&sql, "57014", "user request");
        });
        check(&mut db, CITIES, &CITIES_FREQUENCIES);
    }
    assert_eq!(
        std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().count(),
        1,
        "no thread outlives its call"
    );
}

#[test]
fn a_timeout_at_any_moment_leaves_the_session_sound() {
    let (mut db, chain) = (staff(), Chain::new(10, 8));
    chain.create(&mut db, "id");
    let sql = call("repair_frequency", &chain.query("e0.src"), ", 0.1, method => 'fpras', seed => 1");
    let expected = db.text(&sql);
    for milliseconds in 1..60 {
        match db.batch_execute(&format!("SET LOCAL statement_timeout = {milliseconds}; {sql}")) {
            Ok(()) => {}
            failed => drop(pg_test::assert_error(failed, "57014", "statement timeout")),
        }
        // A timeout that fires as its statement ends is taken by the next one.
        let _ = db.batch_execute("SELECT");
    }
    assert_eq!(db.text(&sql), expected);
    assert!(db.notices().is_empty(), "no resource is reported as leaked");
}
