//! The polynomial bound holds for the whole call: reading, joining, explaining one answer, counting.
//!
//! Work is counted in rows read and bytes held. The time-out only keeps a failure short.

use pg_test::Database;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use crate::answers::*;

fn database() -> Database {
    let mut db = pg_test::database();
    db.run("SET statement_timeout = '60s'; SET ocqa.memory_limit = '64MB'");
    db
}

fn list(size: usize, separator: &str, item: impl Fn(usize) -> String) -> String {
    (0..size).map(item).collect::<Vec<_>>().join(separator)
}

/// Keyed tables `r0`, `r1` and so on, with the same rows `(a, b)`.
fn tables(db: &mut Database, size: usize, rows: impl Fn(usize) -> String) {
    db.run(&list(size, ";", |i| {
        format!(
            "DROP TABLE IF EXISTS r{i}; CREATE TABLE r{i} (a, b) AS {}; SELECT ocqa.declare_key('r{i}', 'a')",
            rows(i)
        )
    }));
}

/// The column `a` of one table in `every` is output; none, for 0.
fn query(family: &str, size: usize, every: usize) -> String {
    let outputs: Vec<_> =
        (0..size).filter(|i| every > 0 && i % every == 0).map(|i| format!("r{i}.a AS a{i}")).collect();
    let joins = match family {
        "ring" => list(size, " AND ", |i| format!("r{i}.b = r{}.a", (i + 1) % size)),
        "chain" => list(size - 1, " AND ", |i| format!("r{i}.b = r{}.a", i + 1)),
        _ => list(size - 1, " AND ", |i| format!("r0.b = r{}.b", i + 1)),
    };
    format!("SELECT {} FROM {} WHERE {joins}", outputs.join(", "), list(size, ", ", |i| format!("r{i}")))
}

fn explain(db: &mut Database, query: &str) -> String {
    db.text(&call("explain", query, "")).split_whitespace().collect::<Vec<_>>().join(" ")
}

const ROWS_READ: &str =
    "SELECT sum(seq_tup_read + coalesce(idx_tup_fetch, 0))::float8 FROM pg_stat_xact_user_tables";
const SQUARE: &str = "SELECT a, b FROM generate_series(0, 3) a, generate_series(0, 3) b";

/// Each query has one witness, and exponentially many partial ones. In nested loops, each is a row read.
#[test]
fn work_grows_gently_with_the_query() {
    let (mut db, mut random) = (database(), Random::seed_from_u64(9));
    db.run(
        "SET ocqa.whole_join_min_rows = 0; SET enable_hashjoin = off; SET enable_mergejoin = off;
         SET enable_material = off; SET enable_memoize = off; SET max_parallel_workers_per_gather = 0",
    );
    for (family, stale) in
        ["ring", "chain", "star"].into_iter().flat_map(|family| [(family, false), (family, true)])
    {
        for size in [6, 12, 24] {
            let odd = random.random_range(1..size);
            tables(&mut db, size, |_| "VALUES (9, 9), (9, 8)".to_owned());
            let analyze = list(size, ";", |i| format!("ANALYZE r{i}"));
            let decoys = list(size, ";", |i| match (i == odd, family) {
                (false, _) => format!("INSERT INTO r{i} {SQUARE} WHERE a / 2 = b / 2"),
                (true, "ring") => format!("INSERT INTO r{i} {SQUARE} WHERE a / 2 <> b / 2"),
                (true, _) => format!("DELETE FROM r{i} WHERE b = 8; INSERT INTO r{i} VALUES (9, 7)"),
            });
            db.run(&if stale { format!("{analyze}; {decoys}") } else { format!("{decoys}; {analyze}") });
            for every in [0, 1, 3] {
                let query = query(family, size, every);
                db.run("BEGIN");
                let before: f64 = db.value(ROWS_READ);
                let found = only(&mut db, &query, "");
                let read = db.value::<f64>(ROWS_READ) - before;
                db.run("COMMIT");
                // The end of a chain may keep either of its facts.
                let expected = 3f64.powi(-(size as i32)) * if family == "chain" { 2.0 } else { 1.0 };
                assert!((found.frequency / expected - 1.0).abs() < 1e-9, "{query}: {found:?}");
                assert!(read <= 40_000.0 * size as f64, "{query}, stale {stale}: {read} rows");
            }
        }
    }
}

#[test]
fn explain_states_both_widths() {
    let mut db = database();
    tables(&mut db, 8, |_| "VALUES (0, 0), (0, 1)".to_owned());
    let text = explain(&mut db, &query("ring", 8, 1));
    assert!(
        text.contains("width is 1 with the output columns as constants, and 2 with them as variables"),
        "{text}"
    );
    assert!(
        text.contains("At width 1, time and memory for one given answer")
            && text.contains("At width 2, listing")
    );
    let sum = format!(
        "SELECT {} FROM {}",
        list(8, " + ", |i| format!("r{i}.b")),
        list(8, ", ", |i| format!("r{i}"))
    );
    assert!(explain(&mut db, &sum).contains("no longer holds: an output column reads 8 tables"));
}

#[test]
fn a_join_that_explodes_inside_the_plan_is_given_up() {
    let mut db = database();
    db.run(&list(8, ";", |i| {
        let core = if (1..7).contains(&i) { 40 } else { 0 };
        format!(
            "CREATE TABLE hop{i} (id serial, src int, dst int);
             INSERT INTO hop{i} (src, dst) SELECT g, g FROM generate_series(1000, 9999) g;
             INSERT INTO hop{i} (src, dst) SELECT a, b FROM generate_series(1, {core}) a, generate_series(1, {core}) b;
             CREATE INDEX ON hop{i} (src); ANALYZE hop{i}; SELECT ocqa.declare_key('hop{i}', 'id')"
        )
    }));
    // A rival of the first row leads into the dense core, and another row at the far end leads past it.
    db.run("INSERT INTO hop0 VALUES (1, 1000, 1), (20000, 1000, 2000)");
    let joins = list(7, " ", |i| format!("JOIN hop{0} ON hop{0}.src = hop{i}.dst", i + 1));
    let path = format!("SELECT hop7.dst FROM hop0 {joins} WHERE hop0.src = 1000");
    let parallel =
        "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
                    SET enable_indexscan = off; SET enable_bitmapscan = off";
    for settings in [
        "",
        "SET enable_nestloop = off",
        "SET enable_nestloop = off; SET enable_hashjoin = off",
        parallel,
        &format!("{parallel}; SET parallel_leader_participation = off"),
    ] {
        db.run(&format!(
            "RESET ALL; SET statement_timeout = '60s'; SET temp_file_limit = '200MB'; {settings}"
        ));
        let found: Vec<_> =
            answers(&mut db, &path, "").iter().map(|a| (a.answer["dst"].as_i64(), a.frequency)).collect();
        assert_eq!(found, [(Some(2000), 1.0), (Some(1000), 1.0 / 3.0)], "{settings}");
        let harmless = "SELECT c.dst FROM hop0 a, hop1 b, hop7 c, hop7 d
                        WHERE a.src > 9000 AND b.src = a.dst AND c.src = b.dst AND d.src = c.dst";
        assert!(explain(&mut db, harmless).contains("ran it whole. SQL run"), "{settings}");
        assert_eq!(answers(&mut db, harmless, "").len(), 999, "{settings}");
    }
}

#[test]
fn why_builds_one_answer() {
    let mut db = database();
    for (of, family) in [("int", "chain"), ("numeric", "chain"), ("float8", "ring")] {
        tables(&mut db, 22, |_| {
            format!("SELECT a::{of}, b::{of} FROM generate_series(0, 1) a, generate_series(0, 1) b")
        });
        let query = query(family, 22, 1);
        let mut facts = |value: &str| {
            let answer = list(22, ", ", |i| format!("\"a{i}\": {value}"));
            db.rows(&call("why", &query, &format!(", '{{{answer}}}'"))).len()
        };
        assert_eq!(["0", "1.0", "2", "null", "\"x\"", "[0]"].map(&mut facts), [44, 44, 0, 0, 0, 0], "{of}");
    }
    db.fails(&call("why", "SELECT a, b FROM r0", r#", '{"A": 0, "b": 0}'"#), "42703", r#"are "a", "b""#);
    for other in ["[]", "0", "null", "{}"] {
        assert_eq!(db.text(&call("why", "SELECT a FROM r0", &format!(", '{other}'"))), "");
    }
}

#[test]
fn equal_values_in_other_spellings_do_not_multiply() {
    let mut db = database();
    tables(&mut db, 30, |_| "VALUES (1.0, 0), (1.00, 0), (1, 1)".to_owned());
    let query = query("star", 30, 1) + " AND r0.b = 0";
    assert!((only(&mut db, &query, "").frequency / 3f64.powi(-30) - 1.0).abs() < 1e-9);
}

#[test]
fn the_answers_of_a_union_are_counted_in_polynomial_time() {
    let mut db = database();
    // Chains that step by 0 to 2, and by 1 to 3, around 12 values.
    let step = |shift| {
        format!(
            "SELECT a, (a + d + {shift}) % 12 AS b FROM generate_series(0, 11) a, generate_series(0, 2) d"
        )
    };
    db.run(&list(20, ";", |i| format!("CREATE TABLE r{i} AS {}; CREATE TABLE s{i} AS {}", step(0), step(1))));
    let union = |query: String| format!("{query} UNION {}", query.replace('r', "s"));
    let count = |db: &mut Database, query: &str, arguments: &str, expected: f64, epsilon: f64| {
        let row = db.rows(&call("count_answers", query, arguments)).remove(0);
        assert!(
            (row[0].parse::<f64>().unwrap() / expected - 1.0).abs() <= epsilon,
            "{row:?}, not {expected}"
        );
        row[1].clone()
    };
    assert_eq!(count(&mut db, &union(query("chain", 3, 1)), "", 12.0 * (2.0 * 9.0 - 4.0), 0.0), "exact");
    let expected = 12.0 * (2.0 * 3f64.powi(19) - 2f64.powi(19));
    assert_eq!(count(&mut db, &union(query("chain", 20, 1)), ", seed => 1", expected, 0.05), "karp_luby");

    // Now eight answers have 7^19 witnesses each, far more than all others together.
    db.run(&list(20, ";", |i| {
        let clique = "SELECT a, b FROM generate_series(100, 107) a, generate_series(100, 107) b WHERE a <> b";
        format!("INSERT INTO r{i} {clique}; INSERT INTO s{i} {clique}")
    }));
    let merged = (0..19).fold(query("chain", 20, 1), |query, i| {
        query.replace(&format!("r{i}.a AS"), &format!("least(r{i}.a, 100) AS"))
    });
    assert_eq!(count(&mut db, &union(merged), ", 0.3, seed => 1", expected + 8.0, 0.3), "fpras");
}
