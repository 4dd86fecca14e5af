//! Forms that the fuzzer does not write give the same on the operators as on each repair.

use pg_test::Database;

use crate::answers::{call, check, only};

fn database() -> Database {
    let mut db = pg_test::database();
    db.run("
        CREATE TABLE r (id, v) AS VALUES (1, 1), (1, 2);
        CREATE TABLE t (id, v) AS VALUES (1, 1), (1, 2), (2, 2), (2, NULL), (3, 3), (4, 1), (4, 3), (5, 0);
        CREATE TABLE k (id, n, span, tag) AS VALUES
            (1, 1.0, interval '1 month', 'a'), (1, 1.00, '30 days', 'b'), (2, 2.0, '1 day', 'a'), (2, 2.00, '24 hours', 'b'), (2, 2, '1 day', 'c');
        CREATE TABLE big AS SELECT id, v FROM generate_series(1, 60) id, (VALUES (10), (20)) x (v);
        SELECT ocqa.declare_key(name, 'id') FROM unnest('{r, t, k, big}'::regclass[]) name;
        CREATE FUNCTION size(a int[]) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN cardinality(a); END'");
    db
}

fn agree(db: &mut Database, queries: &[&str]) {
    for query in queries {
        let [found, expected] = ["operators", "each_repair"].map(|route| {
            db.run(&format!("SET ocqa.route = {route}"));
            let answers = call("repair_frequency", query, ", 0.01");
            db.text(&format!(
                "SELECT answer, round(frequency::numeric, 9), method FROM ({answers}) a ORDER BY 1"
            ))
        });
        db.run("RESET ocqa.route");
        assert!(!expected.is_empty(), "{query}");
        assert_eq!(found, expected, "{query}");
    }
}

#[test]
fn no_function_changes_a_value_that_another_reads() {
    agree(
        &mut database(),
        &[
            "SELECT size(a), a[1] FROM (SELECT array_fill(count(*)::int, '{500000}') || 0 AS a FROM r OFFSET 0) s",
            "SELECT a || 1 AS x, a || 2 AS y FROM (SELECT array_agg(v) || 0 AS a FROM r UNION ALL SELECT '{}') s",
        ],
    );
}

#[test]
fn a_group_has_the_spelling_of_a_row_that_is_there() {
    let mut db = database();
    let third = 1.0 / 3.0;
    check(
        &mut db,
        "SELECT n::text FROM k WHERE id = 1 GROUP BY n HAVING count(*) > 0",
        &[(r#"{"n": "1.0"}"#, third), (r#"{"n": "1.00"}"#, third)],
    );
    agree(
        &mut db,
        &[
            "SELECT n::text, count(*) FROM k GROUP BY n",
            "SELECT n::text, string_agg(tag, '') FROM k GROUP BY n",
            "SELECT count(*) FROM k GROUP BY n HAVING scale(n) = 2",
            "SELECT n::text FROM (SELECT DISTINCT n FROM k) s",
            "SELECT n::text FROM (SELECT n FROM k EXCEPT SELECT 3) s",
            "SELECT n::text FROM (SELECT n FROM k INTERSECT ALL SELECT n FROM k) s",
            "SELECT sum(DISTINCT n)::text FROM k",
            "SELECT date '2026-02-01' + max(span), min(n)::text FROM k",
        ],
    );
}

#[test]
fn subqueries_and_aliases() {
    let mut db = database();
    db.run("SET timezone = 'America/New_York'");
    agree(&mut db, &[
        "SELECT coalesce((SELECT count(*) FROM r HAVING count(*) > 0 OFFSET 0), -1)",
        "SELECT k / 10, count(*) FROM (SELECT v AS k FROM r) a FULL JOIN (VALUES (5)) b (k) USING (k) GROUP BY coalesce(a.k, b.k) / 10",
        "SELECT r.v / 10, count(*) FROM r JOIN t USING (v) GROUP BY v / 10",
        "SELECT count(*) FROM t WHERE id = 3 AND timestamptz '2020-03-08 03:30' IN
             (SELECT max(x) FROM (VALUES (timestamp '2020-03-08 02:30'), ('2020-03-08 03:30')) v (x), r GROUP BY x)",
        "SELECT unnest(ARRAY[id]) FROM (SELECT id FROM t ORDER BY id DESC) s LIMIT 1",
        "SELECT array_agg(id) FROM ((SELECT id FROM t ORDER BY id DESC) UNION ALL SELECT 0) s",
        "SELECT row_number() OVER () IN (SELECT v FROM r) FROM r",
        "SELECT id, v, (v, nullif(id, 4)) NOT IN (SELECT v, id FROM t WHERE id < 3) FROM t",
        "SELECT id FROM t WHERE (id, v) NOT IN (SELECT v, nullif(v, 1) FROM r)",
        "SELECT t.id, count(*) FROM t LEFT JOIN r ON r.v = t.v LEFT JOIN k ON k.id = r.v WHERE k.n > 0 GROUP BY 1",
    ]);
}

#[test]
fn the_top_of_each_group_needs_only_its_leading_rows() {
    let mut db = database();
    for rank in ["row_number", "rank", "dense_rank"] {
        for test in ["n <= 2", "n = 1", "3 > n", "n > 1"] {
            let ties = if rank == "row_number" { ", id" } else { "" };
            let window = format!("{rank}() OVER (PARTITION BY id = 2 ORDER BY v DESC{ties})");
            agree(&mut db, &[&format!("SELECT * FROM (SELECT *, {window} AS n FROM t) s WHERE {test}")]);
        }
    }
    db.run("INSERT INTO big VALUES (61, 30), (62, 40), (62, 0)");
    let top = "SELECT FROM (SELECT id, rank() OVER (ORDER BY v DESC) FROM big) s WHERE rank = 1 AND id = 61";
    let found = only(&mut db, top, "");
    assert_eq!((found.method.as_str(), (found.frequency * 3e6).round()), ("exact", 2e6));
}

#[test]
fn an_expected_value_is_exact_just_where_a_group_has_one_answer() {
    let mut db = database();
    let mut expected = |query: &str, arguments: &str| {
        let summary = call("summarize", query, arguments);
        db.text(&format!(
            "SELECT DISTINCT round(expected) = 600, expected_error = 0, minimum, maximum FROM ({summary}) s WHERE measure = 'sum'"
        ))
    };
    assert_eq!(expected("SELECT sum(v), stddev(v) FROM big", ""), "t|t|10|1200");
    assert_eq!(
        expected("SELECT count(*) > 40 AS many, sum(v) FROM big", ", identify => '{many}'"),
        "f|f|10|1200"
    );
}
