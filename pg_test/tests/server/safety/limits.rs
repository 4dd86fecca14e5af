//! Memory and size are bounded, and past a bound the refusal is an error.

use pg_test::{Cluster, Database, Options};

use crate::answers::*;
use crate::hard::Chain;

/// Calls that need gigabytes, each in another phase.
fn greedy_calls(db: &mut Database) -> [String; 6] {
    let chain = Chain::new(12, 40);
    chain.create(db, "id");
    db.run("CREATE TABLE wide AS SELECT i / 2 AS k, i, i % 2 AS odd FROM generate_series(1, 60000) i; SELECT ocqa.declare_key('wide', 'k');
            CREATE VIEW long AS SELECT i / 2 AS k, repeat(i::text, 20000) AS text FROM generate_series(1, 100000) i;
            SET ocqa.exact_budget = 2000000000");
    [
        call("repair_frequency", "SELECT a.i, b.i FROM wide a, wide b", ""),
        call("repair_frequency", "SELECT text FROM long", ""),
        call("repair_frequency", "SELECT FROM wide a, wide b WHERE a.i < b.i", ""),
        call(
            "repair_frequency",
            "SELECT FROM wide a, wide b, wide c, wide d WHERE (a.odd, b.i, c.odd, d.i) = (b.odd, c.i, d.odd, a.i) AND (a.k, b.k) = (c.k, d.k)",
            "",
        ),
        call("repair_frequency", &chain.query("e0.id, e2.id, e4.id, e6.id, e8.id, e10.id"), ""),
        call("count_answers", "SELECT a.i::bigint * 60000 + b.i FROM wide a, wide b", ""),
    ]
}

#[test]
fn memory_limit_ends_a_call_with_a_hint() {
    let mut db = staff();
    assert_eq!(db.text("LOAD 'pg_ocqa'; SHOW ocqa.memory_limit"), "1GB");
    db.run("SET ocqa.memory_limit = '16MB'");
    for sql in greedy_calls(&mut db) {
        db.fails(&sql, "53200", "ocqa.memory_limit");
    }
    assert!(kilobytes(&mut db, "VmHWM") < 120_000);
    check(&mut db, CITIES, &CITIES_FREQUENCIES);
}

#[test]
fn under_an_address_space_cap_the_server_lives() {
    let settings = [("shared_buffers", "16MB"), ("jit", "off")];
    let cluster =
        Cluster::with(&Options { settings: &settings, address_space: Some(320 << 20), ..Options::default() });
    let mut db = cluster.database();
    db.run(&format!("{STAFF} SET ocqa.memory_limit = '100GB'; SET ocqa.threads = 64"));
    for sql in greedy_calls(&mut db) {
        db.fails(&sql, "53200", "memory");
    }
    let before = kilobytes(&mut db, "VmSize");
    match try_answers(&mut db, &Chain::new(12, 40).query(""), ", method => 'fpras'") {
        Ok(found) => assert_eq!(found.len(), 1),
        failed => drop(pg_test::assert_error(failed, "53200", "memory")),
    }
    assert!(kilobytes(&mut db, "VmSize") < before + 40_000, "ended threads hold on to address space");
    check(&mut db, CITIES, &CITIES_FREQUENCIES);
    assert_eq!(cluster.crashes(), Vec::<String>::new());
}

#[test]
fn oversized_queries_are_refused() {
    let mut db = staff();
    let list = |count: usize, item: &dyn Fn(usize) -> String, between: &str| {
        (0..count).map(item).collect::<Vec<_>>().join(between)
    };
    let doubling = |step: &dyn Fn(usize) -> String| {
        format!(
            "WITH w0 AS (SELECT id FROM employee), {} TABLE w60",
            list(60, &|n| format!("w{} AS ({})", n + 1, step(n)), ", ")
        )
    };
    for (query, code, text) in [
        (format!("SELECT 1 -- {}", "x".repeat(1 << 20)), "54000", "1048576 bytes"),
        (format!("SELECT FROM {}", list(30000, &|n| format!("employee e{n}"), ", ")), "54000", "1000 tables"),
        (doubling(&|n| format!("SELECT a.id FROM w{n} a, w{n} b")), "54000", "1000 tables"),
        (doubling(&|n| format!("SELECT id + id AS id FROM w{n}")), "54000", "expression nodes"),
        (format!("SELECT {}1{}", "(".repeat(100_000), ")".repeat(100_000)), "42601", "memory exhausted"),
        (format!("SELECT id{} FROM employee", " + 1".repeat(100_000)), "54001", "stack depth"),
    ] {
        db.fails(&call("repair_frequency", &query, ""), code, text);
    }
    let tom = [("{}", 2.0 / 3.0)];
    check(
        &mut db,
        &format!("SELECT FROM employee WHERE {}", list(5000, &|n| format!("id = {}", n + 2), " OR ")),
        &tom,
    );
    check(
        &mut db,
        &format!("SELECT FROM {}employee{} WHERE id = 2", "(SELECT * FROM ".repeat(200), ") e".repeat(200)),
        &tom,
    );
    check(
        &mut db,
        &format!("SELECT FROM {} WHERE id = 2", list(1000, &|n| format!("employee e{n}"), " NATURAL JOIN ")),
        &tom,
    );
}

#[test]
fn deep_expressions_succeed_or_fail_cleanly_at_every_depth() {
    let mut db = staff();
    for depth in (1..40).map(|step| step * step * 10) {
        match try_answers(&mut db, &format!("SELECT FROM employee WHERE id{} = 2", " + 0".repeat(depth)), "")
        {
            Ok(found) => assert!(close(found[0].frequency, 2.0 / 3.0, 1e-12)),
            failed => {
                pg_test::assert_error(failed, "54001", "stack depth");
                assert!(depth > 500);
            }
        }
    }
}

pub fn kilobytes(db: &mut pg_test::Session, measure: &str) -> i64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", db.pid())).unwrap();
    status
        .lines()
        .find(|line| line.starts_with(measure))
        .unwrap()
        .split_whitespace()
        .nth(1)
        .unwrap()
        .parse()
        .unwrap()
}

#[test]
fn ten_thousand_calls_in_one_transaction_leave_memory_flat() {
    let mut db = staff();
    let queries = [
        CITIES,
        "SELECT e FROM employee e",
        "SELECT count(*) FROM employee",
        "SELECT 1 / (id - 2) FROM employee",
        "SELEC",
    ];
    let calls = |count: i32| {
        format!(
            "DO $do$ BEGIN FOR i IN 1 .. {count} LOOP
                 BEGIN PERFORM * FROM ocqa.repair_frequency((ARRAY['{}'])[1 + i % 5], 0.3, method => (ARRAY['auto', 'fpras'])[1 + i % 2]);
                 EXCEPTION WHEN feature_not_supported OR division_by_zero OR syntax_error THEN END;
             END LOOP; END $do$",
            queries.join("', '")
        )
    };
    db.run(&format!("BEGIN; {}", calls(1000)));
    let before = kilobytes(&mut db, "RssAnon");
    db.run(&calls(10_000));
    let growth = kilobytes(&mut db, "RssAnon") - before;
    println!("{growth} kB more after 10,000 calls");
    assert!(growth < 500, "{growth} kB");
}
