//! The other semantics, counts, and drawn repairs, on known values.

use crate::answers::*;
use crate::hard::{Chain, PAPER, PAPER_QUERY};

#[test]
fn the_papers_example_under_each_semantics() {
    let mut db = pg_test::database();
    db.run(PAPER);
    for (semantics, counts, query, fact) in [
        ("repairs", "32|432", 2.0 / 27.0, 1.0 / 4.0),
        ("subset_repairs", "18|72", 1.0 / 4.0, 1.0 / 3.0),
        ("sequences", "245160|3309660", 2.0 / 27.0, 158.0 / 681.0),
        ("operations", "", 2.0 / 27.0, 5.0 / 18.0),
        ("subsets", "768|8192", 3.0 / 32.0, 1.0 / 2.0),
    ] {
        let arguments = format!(", semantics => '{semantics}', scope => '{{p, s, t, u}}'");
        check_with(&mut db, PAPER_QUERY, &arguments, &[("{}", query)]);
        check_with(&mut db, "SELECT FROM u WHERE w = 'i'", &arguments, &[("{}", fact)]);
        for method in &METHODS[2..] {
            let estimate =
                only(&mut db, PAPER_QUERY, &format!("{arguments}, method => '{method}', seed => 1"));
            assert!(
                estimate.method == *method && close(estimate.frequency, query, 0.05),
                "{semantics}: {estimate:?}"
            );
        }
        let total = format!("SELECT ocqa.count_repairs(ARRAY['p', 's', 't', 'u'], '{semantics}')");
        if counts.is_empty() {
            db.fails(&total, "22023", "has no count");
            db.fails(&call("repair_count", PAPER_QUERY, &arguments), "22023", "has no count");
        } else {
            assert_eq!(
                db.text(&call("repair_count", PAPER_QUERY, &arguments)),
                format!("{{}}|{counts}|exact")
            );
            assert_eq!(db.text(&total), counts.split_once('|').unwrap().1);
        }
    }
    let repair = "SELECT FROM p, s, u, u u2 WHERE (p.x, p.y, s.z, u.w, u2.w) = ('a1', 'c', 'd', 'f', 'i')";
    let count = |db: &mut pg_test::Database, query: &str| -> i64 {
        db.value(&format!(
            "SELECT entailing::bigint FROM ({}) c",
            call("repair_count", query, ", semantics => 'sequences'")
        ))
    };
    let with_a2 = format!("{repair} AND EXISTS (SELECT FROM p WHERE x = 'a2')");
    assert_eq!(
        count(&mut db, repair) - count(&mut db, &with_a2),
        8640,
        "the sequences that reach one repair"
    );
}

#[test]
fn count_repairs_takes_relations_however_they_are_written() {
    let mut db = pg_test::database();
    db.run(&format!("{PAPER} CREATE VIEW both_tables AS SELECT * FROM p NATURAL JOIN s"));
    for arguments in [
        "'p', 's'",
        "'p', 's', 't'",
        "'s', 'p', 'p'",
        "'p'::regclass, 's'",
        "VARIADIC '{p, s}'",
        "'{p, s}', 'repairs'",
        "'both_tables'",
    ] {
        assert_eq!(
            db.text(&format!(
                "SELECT ocqa.count_repairs({arguments}), round(10 ^ ocqa.count_repairs_log10({arguments}))"
            )),
            "36|36"
        );
    }
}

#[test]
fn sequences_depend_on_the_blocks_in_scope() {
    let (mut db, query) = (pg_test::database(), "SELECT FROM three WHERE v = 1");
    db.run("CREATE TABLE three (k, v) AS VALUES (1, 1), (1, 2), (1, 3); CREATE TABLE two (k, v) AS VALUES (1, 1), (1, 2);
            SELECT ocqa.declare_key('three', 'k'), ocqa.declare_key('two', 'k')");
    check_with(&mut db, query, ", semantics => 'sequences'", &[("{}", 1.0 / 4.0)]);
    check_with(&mut db, query, ", semantics => 'sequences', scope => '{two}'", &[("{}", 8.0 / 33.0)]);
    db.run("INSERT INTO three VALUES (2, 8), (2, 9)");
    check_with(&mut db, query, ", semantics => 'sequences'", &[("{}", 8.0 / 33.0)]);
}

#[test]
fn trust_weighs_facts() {
    let (mut db, trust) = (pg_test::database(), ", semantics => 'trust'");
    db.run("CREATE TABLE t (k, v, weight) AS VALUES (1, 'a', 0.5), (1, 'b', 0.5), (2, 'alone', 0.1), (3, 'sure', 1), (3, 'never', 0);
            SELECT ocqa.declare_key('t', 'k')");
    db.fails(&call("repair_frequency", "SELECT v FROM t", trust), "22023", "declare_trust");
    db.run("SELECT ocqa.declare_trust('t', 'weight')");
    let expected = [
        (r#"{"v": "a"}"#, 0.375),
        (r#"{"v": "b"}"#, 0.375),
        (r#"{"v": "alone"}"#, 1.0),
        (r#"{"v": "sure"}"#, 1.0),
    ];
    check_with(&mut db, "SELECT v FROM t", trust, &expected);
    for bad in ["NULL", "1.5", "-1", "NaN"] {
        db.run(&format!("UPDATE t SET weight = nullif('{bad}', 'NULL')::numeric WHERE k = 2"));
        db.fails(
            &call("repair_frequency", "SELECT v FROM t", trust),
            "22023",
            &format!("\"weight\" of t holds {bad}"),
        );
    }
}

#[test]
fn an_answer_of_every_subset_repair_is_certain() {
    let expected = [(r#"{"name": "Bob"}"#, 1.0), (r#"{"name": "Tom"}"#, 1.0)];
    check_with(&mut staff(), "SELECT name FROM employee", ", semantics => 'subset_repairs'", &expected);
}

#[test]
fn counts_are_exact_up_to_the_range_of_numeric() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE t AS SELECT k, v FROM generate_series(1, 500) k, generate_series(1, 2) v; SELECT ocqa.declare_key('t', 'k')");
    let sql = "SELECT entailing = 3::numeric ^ 500 - 2::numeric ^ 500, total = 3::numeric ^ 500, method FROM ocqa.repair_count('SELECT FROM t WHERE v = 1')";
    assert_eq!(db.text(sql), "t|t|exact");
    db.run("INSERT INTO t SELECT k, v FROM generate_series(501, 275000) k, generate_series(1, 2) v");
    db.fails("SELECT ocqa.count_repairs('t')", "54000", "count_repairs_log10");
    db.fails("SELECT ocqa.repair_count('SELECT FROM t')", "54000", "repair_count_log10");
    let row =
        db.query_one(&call("repair_count_log10", "SELECT FROM t WHERE k = 1 AND v = 1", ""), &[]).unwrap();
    assert!(
        close(row.get(1), 274999.0 * 3f64.log10(), 1e-12)
            && close(row.get(2), 275000.0 * 3f64.log10(), 1e-12)
    );
}

#[test]
fn a_sampled_repair_accepts_its_primary_key_and_a_seed_repeats_it() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE t AS SELECT i % 700 AS k, 0 AS gone, (i % 1400)::text AS v, 0.5 AS trust FROM generate_series(1, 2000) i WHERE i % 700 < 600 OR i <= 700;
            INSERT INTO t SELECT * FROM t WHERE k = 650; ALTER TABLE t DROP gone;
            SELECT ocqa.declare_key('t', 'k'), ocqa.declare_trust('t', 'trust')");
    for semantics in ["repairs", "subset_repairs", "sequences", "operations", "trust"] {
        db.run(&format!("CREATE TABLE r AS SELECT * FROM ocqa.sample_repair(NULL::t, '{semantics}', 1); ALTER TABLE r ADD PRIMARY KEY (k)"));
        assert_eq!(
            db.text(
                "SELECT count(*) FILTER (WHERE k >= 600), bool_and(r::text IN (SELECT t::text FROM t)) FROM r"
            ),
            "100|t"
        );
        assert_eq!(db.value::<i64>("SELECT count(*) FROM r") == 700, semantics == "subset_repairs");
        db.run("WITH old AS (DELETE FROM t RETURNING *) INSERT INTO t SELECT * FROM old ORDER BY random()");
        let again = |seed: i32| {
            format!("SELECT * FROM ocqa.sample_repair(NULL::t, '{semantics}', {seed}) ORDER BY k")
        };
        assert_eq!(db.text("TABLE r ORDER BY k"), db.text(&again(1)));
        assert_ne!(db.text("TABLE r ORDER BY k"), db.text(&again(2)));
        db.run("DROP TABLE r");
    }
    db.fails("SELECT ocqa.sample_repair(1)", "22023", "NULL::");
    db.fails("SELECT ocqa.sample_repair(NULL::t, 'best')", "22023", "semantics");
}

#[test]
fn sampled_repairs_fit_their_distribution() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE t (k, v, trust) AS VALUES (1, 'a', 0.2), (1, 'b', 0.4), (1, 'c', 0.6), (2, 'x', 0.5), (2, 'y', 0.5);
            SELECT ocqa.declare_key('t', 'k'), ocqa.declare_trust('t', 'trust')");
    // The chance that the first block keeps a, b, c or nothing. Whatever it keeps, the second has three outcomes.
    let (sequences, trusted) = (8.0 / 33.0, (1.0 - 0.192) / 1.2);
    for (semantics, first, second) in [
        ("repairs", [0.25; 4], [1.0 / 3.0; 3]),
        ("sequences", [sequences, sequences, sequences, 9.0 / 33.0], [1.0 / 3.0; 3]),
        ("operations", [5.0 / 18.0, 5.0 / 18.0, 5.0 / 18.0, 1.0 / 6.0], [1.0 / 3.0; 3]),
        ("trust", [0.2 * trusted, 0.4 * trusted, 0.6 * trusted, 0.192], [0.375, 0.375, 0.25]),
    ] {
        let draws = 6000.0;
        let counts = db.rows(&format!(
            "SELECT (SELECT coalesce(min(v) FILTER (WHERE k = 1), 'd') || coalesce(min(v) FILTER (WHERE k = 2), 'z')
                     FROM ocqa.sample_repair(NULL::t, '{semantics}', seed)), count(*)
             FROM generate_series(1, {draws}) seed GROUP BY 1 ORDER BY 1"
        ));
        assert_eq!(counts.len(), 12);
        let expected = first.iter().flat_map(|first| second.map(|second| draws * first * second));
        let statistic: f64 = counts
            .iter()
            .zip(expected)
            .map(|(row, expected)| (row[1].parse::<f64>().unwrap() - expected).powi(2) / expected)
            .sum();
        assert!(
            statistic < 31.3,
            "{semantics}: chi-square {statistic} is past the 0.999 quantile for 11 degrees of freedom"
        );
    }
}

#[test]
fn rounding_a_sampled_count_stays_within_epsilon() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE t AS SELECT k, v FROM generate_series(1, 3) k, generate_series(0, 1) v; SELECT ocqa.declare_key('t', 'k')");
    let misses = "SELECT count(*) FILTER (WHERE entailing <> 19) FROM generate_series(1, 600) seed,
                  ocqa.repair_count('SELECT FROM t WHERE v = 1', delta => 0.001, method => 'monte_carlo', seed => seed)";
    assert!(db.value::<i64>(misses) <= 1);
}

#[test]
fn an_epsilon_too_small_to_sample_leaves_the_exact_method() {
    let (mut db, chain) = (pg_test::database(), Chain::new(10, 8));
    chain.create(&mut db, "id");
    assert_eq!(only(&mut db, &chain.query(""), ", 1e-15, semantics => 'sequences'").method, "exact");
}
