//! Sampled frequencies lean to no side, reach below the range of `float8`, and say that they are sampled.

use crate::answers::*;

#[test]
fn a_nearly_certain_answer_reads_as_such() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE person AS SELECT id, (id + v) % 12 AS city FROM generate_series(1, 7) id, generate_series(0, 1) v;
         CREATE TABLE office AS
             SELECT id, (id + v * (1 + id / 12 % 8)) % 12 AS city FROM generate_series(1, 400) id, generate_series(0, 1) v;
         SELECT ocqa.declare_key('person', 'id'), ocqa.declare_key('office', 'id')",
    );
    for people in [5, 7] {
        let (mean, least, method): (f64, f64, String) = {
            let sql = format!(
                "SELECT avg(frequency), min(frequency), min(method) FROM generate_series(1, 100) s,
                 ocqa.repair_frequency('SELECT FROM person p JOIN office USING (city) WHERE p.id <= {people}', seed => s)"
            );
            let row = db.query_one(&sql, &[]).unwrap();
            (row.get(0), row.get(1), row.get(2))
        };
        assert!(
            method != "exact" && close(mean, 1.0 - 3f64.powi(-people), 1e-3) && least > 0.98,
            "{mean} {least} {method}"
        );
    }
}

#[test]
fn one_very_rare_answer_does_not_fail_the_call() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE addr AS SELECT z * 10000 + g AS id, z AS zip, CASE g WHEN 0 THEN 'typo' ELSE 'city ' || z END AS city
             FROM generate_series(1, 30) z, generate_series(0, 1100) g;
         CREATE TABLE delivers AS SELECT zip, shop, active
             FROM generate_series(1, 30) zip, generate_series(1, 30) shop, unnest('{t, f}'::bool[]) active
             WHERE hashint4(zip * 1000 + shop) % 3 = 0;
         CREATE TABLE shop AS SELECT shop, open FROM generate_series(1, 30) shop, unnest('{t, f}'::bool[]) open;
         SELECT ocqa.declare_rule('addr', '(zip) DETERMINES (city)'), ocqa.declare_key('delivers', 'zip', 'shop'),
                ocqa.declare_key('shop', 'shop')",
    );
    let query =
        "SELECT city FROM addr JOIN delivers USING (zip) JOIN shop USING (shop) WHERE active AND open";
    let found = db.query(&call("repair_frequency_log10", query, ", delta => 1e-6, seed => 1"), &[]).unwrap();
    // Each typo stays in one of 2^1100 repairs. Two at once are too rare to matter, so their chances add up.
    let truth: f64 = db.value(
        "SELECT log(sum(1 - (8 / 9::float8) ^ shops)) - 1100 * log(2::float8)
         FROM (SELECT count(DISTINCT shop) AS shops FROM delivers GROUP BY zip) q",
    );
    assert_eq!(found.len(), 31);
    assert!(
        (found[30].get::<_, f64>(1) - truth).abs() < 1.05f64.log10(),
        "{:?}, not {truth}",
        Answer::from(&found[30])
    );
    assert_eq!(answers(&mut db, query, "").len(), 31);
}

#[test]
fn why_says_when_it_has_sampled() {
    let mut db = staff();
    let notices = |db: &mut pg_test::Database, query: &str, arguments: &str| {
        db.notices();
        assert!(!db.rows(&call("why", query, &format!(r#", '{{"name": "Tom"}}'{arguments}"#))).is_empty());
        db.notices().iter().map(|notice| notice.message().to_owned()).collect::<Vec<_>>().join("\n")
    };
    let query = "SELECT name FROM employee e JOIN department d ON d.id = e.dept";
    assert_eq!(notices(&mut db, query, ""), "");
    assert!(
        notices(&mut db, query, ", 0.1, 0.01, method => 'karp_luby'")
            .contains("facts; each has a relative error above 0.1")
    );
    let negated = format!("{query} EXCEPT SELECT 'Bob'");
    assert!(notices(&mut db, &negated, ", method => 'simulation'").contains("an absolute error above 0.05"));
}

#[test]
fn a_fact_that_makes_the_answer_certain_gets_exactly_one() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE u AS SELECT k, v FROM generate_series(1, 20) k, generate_series(1, 30) v; SELECT ocqa.declare_key('u', 'k')");
    for method in ["auto", "monte_carlo", "karp_luby", "fpras"] {
        let why =
            call("why", "SELECT FROM u WHERE v = 1", &format!(", '{{}}', method => '{method}', seed => 1"));
        let sure = format!(
            "SELECT count(*), min(fact->>'v'), max(fact->>'v') FROM ({why}) w WHERE frequency_if_kept = 1"
        );
        assert_eq!(db.text(&sure), "20|1|1", "{method}");
    }
}
