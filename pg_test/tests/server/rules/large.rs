//! Conflicts too large to list, and tables too large to scan.

use pg_test::database;

use super::{MAXIMAL, WEIGHTS, declare, shares};

#[test]
fn a_dependency_takes_groups_of_100_000_rows() {
    let mut db = database();
    db.run(
        "CREATE TABLE t AS SELECT i AS id, 1 AS zip, CASE WHEN i <= 50001 THEN 'A' WHEN i <= 100001 THEN 'B' ELSE 'C' END AS city,
             CASE i WHEN 1 THEN 2 ELSE 1 END AS w FROM generate_series(1, 100002) i;
         SELECT ocqa.declare_weight('t', 'w')",
    );
    declare(&mut db, "t", &["(zip) DETERMINES (city)"]);
    assert_eq!(shares(&mut db, "SELECT city FROM t", MAXIMAL), "A=0.3333 B=0.3333 C=0.3333");
    assert_eq!(shares(&mut db, "SELECT city FROM t", WEIGHTS), "A=0.5 B=0.25 C=0.25");
    assert_eq!(shares(&mut db, "SELECT city FROM t", ""), "A=0.6667 B=0.3333 C=0");
    assert_eq!(shares(&mut db, "SELECT id FROM t WHERE id IN (1, 60000)", ""), "1=0.3333 60000=0.1667");
    let rare = "SELECT round((log10_frequency + 50000 * log(2) + log(3))::numeric, 6) FROM ocqa.repair_frequency_log10('SELECT FROM t WHERE city = ''C''')";
    assert_eq!(db.text(rare), "0.000000");
    assert!(db.value::<bool>("SELECT ocqa.count_repairs('t') = 3 * 2::numeric ^ 50000"));
    assert_eq!(db.text("SELECT count(*), min(city) FROM ocqa.best_repair(NULL::t)"), "50001|A");
    assert_eq!(db.text("SELECT count(DISTINCT city), count(*) BETWEEN 24000 AND 26000 FROM ocqa.sample_repair(NULL::t, seed => 1)"), "1|t");
    db.fails("SELECT ocqa.repair_count('SELECT city FROM t')", "54000", "repair_count_log10");
    assert_eq!(db.text("SELECT count(*) FROM ocqa.repair_count_log10('SELECT city FROM t')"), "3");
    db.fails("SELECT ocqa.repair_frequency('TABLE t', semantics => 'operations')", "54000", "100002 facts");

    // Rows that agree under both dependencies stay or go together.
    db.run("INSERT INTO t VALUES (0, 2, 'A', 1)");
    declare(&mut db, "t", &["(city) DETERMINES (zip)"]);
    assert_eq!(
        shares(&mut db, "SELECT zip || city FROM t", MAXIMAL),
        "1A=0.3333 1B=0.3333 1C=0.3333 2A=0.6667"
    );
}

#[test]
fn a_component_past_the_limit_fails_only_the_queries_that_touch_it() {
    let mut db = database();
    db.run(
        "CREATE TABLE t AS SELECT i AS id, i / 2 AS a, (i + 1) / 2 AS b FROM generate_series(1, 300) i;
         INSERT INTO t SELECT i, i, i FROM generate_series(1000, 9000) i; INSERT INTO t VALUES (500, 1000, 1001)",
    );
    declare(&mut db, "t", &["UNIQUE (a)", "UNIQUE (b)"]);
    for indexes in ["", "CREATE INDEX ON t (a); CREATE INDEX ON t (b); ANALYZE t"] {
        db.run(indexes);
        assert_eq!(
            shares(&mut db, "SELECT id FROM t WHERE id IN (500, 1000, 2000)", ""),
            "1000=0.4 2000=1 500=0.2"
        );
        for semantics in ["repairs", "subset_repairs", "operations"] {
            let call = format!(
                "SELECT ocqa.repair_frequency('SELECT FROM t WHERE id = 7', semantics => '{semantics}')"
            );
            db.fails(&call, "54000", "It has 300 facts, among them {\"a\": ");
        }
    }
    let explained = db.text("SELECT ocqa.explain('SELECT FROM t WHERE id = 500')");
    assert!(explained.contains("t: 1 component, 3 facts") && !explained.contains("GROUP BY"), "{explained}");
    assert_eq!(db.text("SELECT components, largest FROM ocqa.profile('t')"), "150|2\n151|2");
}

#[test]
fn a_matching_index_spares_the_scans() {
    let mut db = database();
    db.run(
        "CREATE TABLE t AS SELECT i AS id, 'E' || i % 19000 AS email, nullif(i % 19000, 1) AS n, int4range(i % 19000 * 9, i % 19000 * 9 + 5) AS r
         FROM generate_series(1, 20000) i;
         CREATE INDEX ON t (id); CREATE INDEX ON t (lower(email)) WHERE id > 0; CREATE INDEX ON t (n); CREATE INDEX ON t USING gist (r); ANALYZE t",
    );
    let scans = "SELECT seq_scan FROM pg_stat_xact_user_tables WHERE relname = 't'";
    for rule in [
        "UNIQUE (lower(email)) WHERE id > 0",
        "UNIQUE NULLS NOT DISTINCT (n)",
        "EXCLUDE (r WITH &&)",
        "(n) DETERMINES (id)",
    ] {
        db.execute("SELECT ocqa.declare_rule('t', $1, 'r')", &[&rule]).unwrap();
        db.run("BEGIN");
        let before = db.text(scans);
        let first = if rule.contains("DETERMINES") { 1.0 } else { 0.5 };
        assert_eq!(
            shares(&mut db, "SELECT id FROM t WHERE id IN (1, 2, 5000)", MAXIMAL),
            format!("1={first} 2=0.5 5000=1")
        );
        assert_eq!(db.text(scans), before, "{rule}");
        db.run("COMMIT");
    }
}

#[test]
fn a_join_of_many_outcomes_does_not_multiply_them() {
    let mut db = database();
    db.run("CREATE TABLE t AS SELECT i AS id, i / 2 AS a, (i + 1) / 2 AS b FROM generate_series(1, 18) i; CREATE TABLE u AS TABLE t; CREATE TABLE v AS TABLE t");
    ["t", "u", "v"].into_iter().for_each(|table| declare(&mut db, table, &["UNIQUE (a)", "UNIQUE (b)"]));
    // The end of a path of 18 is in 2584 of its 6765 outcomes.
    assert_eq!(
        shares(&mut db, "SELECT id FROM t JOIN u USING (id) JOIN v USING (id) WHERE id = 1", ""),
        "1=0.0557"
    );
}

#[test]
fn many_chains_under_two_keys_are_found_without_an_index() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE t AS SELECT n, n - (n % 5 = 1)::int AS one, n - (n % 5 = 2)::int AS two FROM generate_series(0, 4999) n;
         SELECT ocqa.declare_rule('t', 'UNIQUE (one)'), ocqa.declare_rule('t', 'UNIQUE (two)'); ANALYZE t",
    );
    // Of the five independent sets of a chain of three, two have its first row, and one its second.
    assert_eq!(
        db.text(
            "SELECT (answer->>'n')::int % 5, round(frequency::numeric, 9)::float8, count(*)
             FROM ocqa.repair_frequency('SELECT n FROM t WHERE n % 5 <> 2') GROUP BY 1, 2 ORDER BY 1"
        ),
        "0|0.4|1000\n1|0.2|1000\n3|1|1000\n4|1|1000"
    );
}
