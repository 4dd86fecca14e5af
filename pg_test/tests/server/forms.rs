//! Two ways to write one question get answers of the same quality.

use crate::answers::*;

#[test]
fn an_outer_join_under_a_strict_filter_is_as_exact_as_an_inner_one() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE item AS SELECT id, hub FROM generate_series(1, 24) id, generate_series(1, 2) hub;
         CREATE TABLE hub AS SELECT 1 AS hub, 'c' || n AS city FROM generate_series(1, 2000) n;
         CREATE TABLE known AS SELECT city FROM hub;
         SELECT ocqa.declare_key('item', 'id'), ocqa.declare_key('hub', 'hub')",
    );
    let frequency = (1.0 - (2.0f64 / 3.0).powi(24)) / 2001.0;
    for from in [
        "item JOIN hub USING (hub)",
        "item LEFT JOIN hub USING (hub) WHERE city IS NOT NULL",
        "hub RIGHT JOIN item USING (hub) WHERE upper(city) LIKE 'C%' OR city IN ('x', 'y')",
        "item FULL JOIN hub USING (hub) WHERE id > 0 AND city <> ''",
        "item LEFT JOIN hub USING (hub) JOIN known USING (city)",
        "item LEFT JOIN LATERAL (SELECT city FROM hub WHERE hub = item.hub) h ON true WHERE city <> ''",
    ] {
        let found = answers(&mut db, &format!("SELECT city FROM {from}"), "");
        assert_eq!(found.len(), 2000, "{from}");
        assert!(
            found.iter().all(|found| found.method == "exact" && close(found.frequency, frequency, 1e-9)),
            "{from}"
        );
    }
}

/// Running the query on each repair leaves its joins to PostgreSQL.
#[test]
fn an_outer_join_keeps_the_padded_rows_that_pass() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE a (k, x) AS VALUES (1, 1), (1, 2), (2, 3);
         CREATE TABLE b (k, x) AS VALUES (1, 1), (1, 4), (2, NULL);
         CREATE TABLE c (k, x) AS VALUES (1, 4), (1, 3), (2, 1);
         SELECT ocqa.declare_key(r, 'k') FROM unnest('{a, b, c}'::regclass[]) r",
    );
    let joins = ["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"];
    let shapes = [
        "a FIRST b ON a.x = b.x SECOND c ON b.x = c.x",
        "a FIRST (b SECOND c USING (x)) ON a.k = c.k",
        "a FIRST b USING (x) SECOND c ON coalesce(b.k, 1) = c.k",
    ];
    let filters =
        ["true", "b.k > 0", "a.k > 0 OR c.k > 0", "c.k = 1 AND b.k IS NULL", "(a.k < c.k) IS NOT TRUE"];
    for (first, second) in joins.iter().flat_map(|first| joins.map(|second| (first, second))) {
        for (shape, filter) in shapes.iter().flat_map(|shape| filters.map(|filter| (shape, filter))) {
            let from = shape.replace("FIRST", first).replace("SECOND", second);
            let query = format!("SELECT a.x, b.x, c.x FROM {from} WHERE {filter}");
            let rounded = format!(
                "SELECT answer, round(frequency::numeric, 9) FROM ({}) r ORDER BY 1",
                call("repair_frequency", &query, "")
            );
            let [expected, by_operators, by_default] = ["each_repair", "operators", "circuit"].map(|route| {
                db.run(&format!("SET ocqa.route = {route}"));
                db.text(&rounded)
            });
            assert!(by_operators == expected && by_default == expected, "{query}");
        }
    }
}

#[test]
fn a_query_with_too_many_branches_goes_on_to_the_operators() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE shop (id, city) AS VALUES (1, 'Oslo'), (1, 'Rome');
         CREATE TABLE tag (id, rank) AS VALUES (1, 1), (1, 2);
         SELECT ocqa.declare_key('shop', 'id'), ocqa.declare_key('tag', 'id')",
    );
    let either =
        |n: i32| format!("(id = {n} + 1 OR EXISTS (SELECT FROM tag WHERE id = shop.id AND rank <= {n}))");
    let query =
        format!("SELECT city FROM shop WHERE {}", (1..=9).map(either).collect::<Vec<_>>().join(" AND "));
    check(&mut db, &query, &[(r#"{"city": "Oslo"}"#, 1.0 / 9.0), (r#"{"city": "Rome"}"#, 1.0 / 9.0)]);
    db.fails(&call("decompose", &query, ""), "0A000", "more than 256 branches");
}
