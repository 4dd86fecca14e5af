//! The short cuts that reading takes on larger tables. Each test shows that one is taken, and changes no number.

use pg_test::Database;

use crate::answers::*;

const PARALLEL: &str = "SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0";

fn explained(db: &mut Database, query: &str, arguments: &str) -> String {
    let text = db.text(&call("explain", query, arguments));
    assert!(text.len() < 20_000, "constants are shortened");
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Compares the frequencies of a query's column `o` with a plain query for `o` and its frequency.
#[track_caller]
fn agrees(db: &mut Database, query: &str, arguments: &str, expected: &str) {
    let found = call("repair_frequency", query, arguments);
    let counts = db.text(&format!(
        "SELECT count(*) > 0, count(*) FILTER (WHERE (abs(frequency - f) < 1e-12 AND method = 'exact') IS NOT TRUE)
         FROM ({found}) found FULL JOIN ({expected}) expected (o, f) ON answer -> 'o' = to_jsonb(o)"
    ));
    assert_eq!(counts, "t|0", "{query}");
}

#[test]
fn the_rows_of_many_keys_are_sieved_out_of_a_scan() {
    let mut db = pg_test::database();
    db.run(&format!("CREATE DOMAIN code AS varchar(20); {PARALLEL}"));
    // A key has up to three spellings. Every 500th has 40 rows, and row 1 of each comes twice.
    for (columns, key, rule) in [
        ("k AS a, k AS b", "a, b", "UNIQUE (a, b)"),
        ("round(k::numeric, v % 3) AS a", "a", "UNIQUE (a)"),
        ("(k || repeat(' ', 5 * (v % 3)))::bpchar AS a", "a", "UNIQUE (a)"),
        ("k::text::code AS a, date '2020-01-01' - k AS b", "a, b", "UNIQUE (a, b)"),
        ("CASE WHEN k > 1 THEN k WHEN v = 1 THEN -0.0::float8 ELSE 0 END AS a", "a", "UNIQUE (a)"),
        ("make_interval(days => k * (v % 2), hours => 24 * k * (1 - v % 2)) AS a", "a", "UNIQUE (a)"),
        ("(ARRAY['x', 'X'])[1 + v % 2] || k AS a", "lower(a)", "UNIQUE (lower(a)), UNIQUE (o)"),
    ] {
        let rules = rule.replace("), U", ")\", \"U");
        // A plain B-tree takes equal values of bpchar to be identical, and these fail an assertion of PostgreSQL's.
        let included = if columns.contains("bpchar") { "INCLUDE (o)" } else { "" };
        db.run(&format!(
            "DROP TABLE IF EXISTS t;
             CREATE TABLE t AS SELECT k * 100 + v AS o, {columns} FROM generate_series(1, 12000) k,
                 generate_series(1, CASE WHEN k % 500 = 0 THEN 40 ELSE 1 + k % 4 END) v ORDER BY v, k;
             INSERT INTO t SELECT * FROM t WHERE o % 100 = 1; CREATE INDEX ON t ({key}) {included}; ANALYZE t"
        ));
        let (query, keys) = (
            "SELECT o FROM t WHERE o % 700 > 100",
            format!(r#", keys => '{{"t": {{"rules": ["{rules}"]}}}}'"#),
        );
        let expected = format!(
            "SELECT o, CASE n WHEN 1 THEN 1 ELSE 1.0 / (n + 1) END
             FROM (SELECT o, count(*) OVER (PARTITION BY {key}) AS n FROM (SELECT DISTINCT * FROM t) t) t WHERE o % 700 > 100"
        );
        agrees(&mut db, query, &keys, &expected);
        assert!(explained(&mut db, query, &keys).contains("get_bit("), "{columns}");
    }
}

#[test]
fn the_values_of_one_table_sieve_the_next() {
    let mut db = pg_test::database();
    db.run(&format!(
        "CREATE TABLE shop AS SELECT 's' || s AS id, CASE WHEN s % 8 = 0 THEN v ELSE s % 4 END AS tier
             FROM generate_series(1, 8000) s, generate_series(0, 1) v;
         CREATE TABLE sale AS SELECT i AS o, 's' || i % 8000 AS shop, v FROM generate_series(1, 24000) i, generate_series(0, i % 3 / 2) v;
         ANALYZE shop, sale; SELECT ocqa.declare_key('shop', 'id'), ocqa.declare_key('sale', 'o'); {PARALLEL}"
    ));
    route(&mut db, -1);
    let query = "SELECT o FROM sale JOIN shop s ON s.id = shop WHERE tier = 0";
    let expected =
        "SELECT i, CASE WHEN i % 8 = 0 THEN 1.0 / 3 ELSE 1 END * CASE WHEN i % 3 = 2 THEN 2.0 / 3 ELSE 1 END
                    FROM generate_series(1, 24000) i WHERE i % 4 = 0 AND i % 8000 > 0";
    agrees(&mut db, query, "", expected);
    assert!(explained(&mut db, query, "").contains("FROM sale sale WHERE get_bit("));

    // Half of those shops may be of another tier, and their sales are not asked for.
    let certain = ", semantics => 'subset_repairs', min_frequency => 1";
    agrees(&mut db, query, certain, "SELECT i, 1 FROM generate_series(4, 24000, 8) i");
    let text = explained(&mut db, query, certain);
    let sent = text.split("FROM sale sale WHERE get_bit(").nth(1).and_then(|rest| rest.split("-> ").nth(1));
    let rows: u32 = sent.and_then(|rest| rest.split(' ').next()?.parse().ok()).expect(&text);
    assert!((4000..6000).contains(&rows), "{text}");
}

#[test]
fn a_join_starts_anew_without_the_answers_that_are_certain() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE visit AS SELECT i AS id, (ARRAY['a', 'b', 'c'])[1 + i % 3]::char(5) AS o, nullif(i % 2, 0) AS kind
             FROM generate_series(1, 3000) i;
         INSERT INTO visit VALUES (0, 'early', 1), (0, 'late', NULL), (3001, 'late', NULL), (3001, NULL, 1), (3002, 'last', 1);
         CREATE TABLE page AS SELECT i AS id, i / 50 AS visit FROM generate_series(0, 150149) i;
         CREATE INDEX ON visit (id); CREATE INDEX ON page (id); CREATE INDEX ON page (visit); ANALYZE visit, page;
         SELECT ocqa.declare_key('visit', 'id'), ocqa.declare_key('page', 'id')",
    );
    let expected = "VALUES ('a    ', 1), ('b    ', 1), ('c    ', 1), ('last ', 1), ('early', 1 / 3.0), ('late ', 5 / 9.0), ('none ', 1 / 3.0)";
    let query = "SELECT v.o FROM visit v JOIN page ON visit = v.id";
    let found = |db: &mut Database, query: &str| {
        let shown = "SELECT DISTINCT coalesce(answer ->> 'o', 'none '), round(frequency::numeric, 9)";
        db.text(&format!("{shown} FROM ({}) r ORDER BY 1", call("repair_frequency", query, "")))
    };
    let expected = db.text(&format!("SELECT o, round(f, 9) FROM ({expected}) e (o, f) ORDER BY 1"));
    for (query, count) in [(query, 7), (&query.replace("v.o", "v.o, kind"), 10)] {
        assert_eq!((found(&mut db, query), answers(&mut db, query, "").len()), (expected.clone(), count));
        let text = explained(&mut db, query, "");
        assert!(text.contains("IS NOT TRUE"), "{text}");
    }
    // As a filter, an expression could fail on a row that joins nothing.
    db.run("INSERT INTO visit VALUES (-1, 'x', 0)");
    assert_eq!(answers(&mut db, "SELECT 1 / kind FROM visit v JOIN page ON visit = v.id", "").len(), 2);
    db.run("CREATE VIEW rated AS SELECT id, 1 / kind AS o FROM visit; CREATE TABLE tag AS SELECT DISTINCT id FROM visit");
    db.run("ANALYZE tag; SELECT ocqa.drop_key('visit')");
    for (query, keys) in [
        ("SELECT o FROM rated v JOIN page ON visit = v.id", r#", keys => '{"rated": ["id"]}'"#),
        ("SELECT o FROM tag LEFT JOIN rated v ON v.id = tag.id JOIN page ON visit = tag.id", ""),
    ] {
        assert_eq!(answers(&mut db, query, keys).len(), 2, "{query}");
    }
}

#[test]
fn no_block_is_read_for_a_witness_that_holds_another() {
    let mut db = pg_test::database();
    // Each customer may be in either of two towns. All but the last also have a sale without a conflict.
    db.run(
        "CREATE TABLE customer AS SELECT c AS id, 2 * c + v AS town FROM generate_series(1, 600) c, generate_series(0, 1) v;
         CREATE TABLE sale AS SELECT 20 * c + s AS id, c AS customer, v
             FROM generate_series(1, 600) c, generate_series(CASE c WHEN 600 THEN 9 ELSE 0 END, 9) s, generate_series(0, sign(s)::int) v;
         CREATE INDEX ON sale (id); ANALYZE customer, sale; SELECT ocqa.declare_key('customer', 'id'), ocqa.declare_key('sale', 'id')",
    );
    let query = "SELECT town AS o FROM customer c JOIN sale ON customer = c.id WHERE v >= 0";
    for setting in ROUTES {
        route(&mut db, setting);
        agrees(
            &mut db,
            query,
            "",
            "SELECT t, CASE WHEN t < 1200 THEN 3 ELSE 2 END / 9.0 FROM generate_series(2, 1201) t",
        );
    }
    route(&mut db, 0);
    assert!(explained(&mut db, query, "").contains("sale: 1 block, 2 facts"));
}

#[test]
fn no_block_is_read_under_a_state_that_is_true() {
    let mut db = pg_test::database();
    // Only the last of ten countries has no shop with a sale, both without a conflict.
    db.run(
        "CREATE TABLE country AS SELECT c AS id, 2 * c + v AS o FROM generate_series(0, 9) c, generate_series(0, 1) v;
         CREATE TABLE shop AS SELECT s AS id, s % 9 AS country, v FROM generate_series(1, 90) s, generate_series(0, (s > 9)::int) v;
         CREATE TABLE sale AS SELECT i AS id, i % 90 + 1 AS shop, v FROM generate_series(1, 900) i, generate_series(0, (i % 90 > 8)::int) v;
         INSERT INTO shop VALUES (0, 9, 0); INSERT INTO sale VALUES (0, 0, 0), (0, 0, 1); ANALYZE country, shop, sale;
         SELECT ocqa.declare_key('country', 'id'), ocqa.declare_key('shop', 'id'), ocqa.declare_key('sale', 'id')",
    );
    route(&mut db, -1);
    let query = "SELECT o FROM country c JOIN shop s ON country = c.id JOIN sale ON shop = s.id";
    agrees(
        &mut db,
        query,
        "",
        "SELECT o, CASE WHEN o < 18 THEN 3 ELSE 2 END / 9.0 FROM generate_series(0, 19) o",
    );
    let text = explained(&mut db, query, "");
    assert!(text.contains("sale: 1 block, 2 facts") && !text.contains("shop: 81 blocks"), "{text}");
}

#[test]
fn rows_that_only_a_computed_key_tells_apart_are_one_fact() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE n AS SELECT a, o FROM unnest('{1.0,1.00}'::numeric[]) a, generate_series(1, 20) o");
    let keys = r#", keys => '{"n": {"rules": ["UNIQUE (scale(a))"]}}'"#;
    agrees(&mut db, "SELECT o FROM n", keys, "SELECT o, 1 / 21.0 FROM generate_series(1, 20) o");
}

#[test]
fn a_dependency_is_not_evaluated_on_rows_that_a_sieve_would_let_through() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE f AS SELECT k, v, 1 AS d FROM generate_series(1, 6000) k, generate_series(1, 2) v;
         INSERT INTO f SELECT k, 1, 0 FROM generate_series(6001, 56000) k; CREATE INDEX ON f (k); ANALYZE f",
    );
    route(&mut db, -1);
    let keys = r#", keys => '{"f": {"rules": ["(k) DETERMINES ((v / d))"]}}'"#;
    agrees(
        &mut db,
        "SELECT k AS o FROM f WHERE k <= 6000",
        keys,
        "SELECT k, 2 / 3.0 FROM generate_series(1, 6000) k",
    );
}
