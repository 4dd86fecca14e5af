//! Equal values that are written differently, and equal expressions that are different keys.

use pg_test::Database;

use crate::answers::*;

fn prices() -> Database {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE ours (id, price) AS VALUES (1, 1.5), (2, 7.0), (2, 8.0);
         CREATE TABLE theirs (id, price) AS VALUES (1, 1.500), (2, 3.0), (2, 4.0);
         CREATE TABLE mixed (id, price) AS VALUES (1, 1.5), (2, 1.50), (3, 4.0), (3, 5), (4, 4.00), (4, 9);
         SELECT ocqa.declare_key('ours', 'id'), ocqa.declare_key('theirs', 'id'), ocqa.declare_key('mixed', 'id')",
    );
    db
}

#[test]
fn intersect_hands_on_the_left_spelling() {
    let mut db = prices();
    for (left, right, price) in [("ours", "theirs", "1.5"), ("theirs", "ours", "1.500")] {
        let both = format!("SELECT price FROM {left} INTERSECT SELECT price FROM {right}");
        let query = format!("SELECT price::text FROM ({both}) q");
        check_on_all_routes(&mut db, &query, &[(&format!(r#"{{"price": "{price}"}}"#), 1.0)]);
        assert_eq!(
            db.text(&format!("SELECT answer->>'price' FROM ({}) r", call("repair_frequency", &both, ""))),
            price
        );
        assert_eq!(
            db.text(&call("repair_count", &query, "")),
            format!(r#"{{"price": "{price}"}}|9|9|exact"#)
        );
        assert_eq!(db.text(&call("count_answers", &query, "")), "1|exact");
        assert_eq!(db.rows(&call("decompose", &query, "")).len(), 2);
    }
}

#[test]
fn a_repair_has_one_spelling_of_each_merged_value() {
    let mut db = prices();
    for merged in [
        "SELECT DISTINCT price FROM mixed",
        "SELECT price FROM mixed GROUP BY price",
        "SELECT price FROM mixed UNION SELECT price FROM theirs",
        "SELECT price FROM mixed INTERSECT SELECT price FROM ours",
    ] {
        for reading in [
            "price::text",
            "scale(price)",
            "(SELECT price::text)",
            "(price * 2)::text",
            "to_json(price)::text",
        ] {
            let query = format!("SELECT {reading} FROM ({merged}) q WHERE price = 1.5");
            assert_eq!(only(&mut db, &query, "").certain, Some(true), "{query}");
            assert_eq!(db.text(&call("count_answers", &query, "")), "1|exact", "{query}");
        }
    }
    // Whichever row stands for 4, there is one just where there is any.
    let query = "SELECT price::text FROM mixed WHERE price = 4 GROUP BY price";
    let total: f64 = answers(&mut db, query, "").iter().map(|answer| answer.frequency).sum();
    assert!(close(total, 5.0 / 9.0, 1e-12), "{total}");
    db.fails(&call("repair_count", query, ""), "0A000", "tells apart equal values");
}

#[test]
fn what_reads_only_the_value_keeps_its_circuit() {
    let mut db = prices();
    for query in [
        "SELECT round(price * 2 + 1)::int FROM (SELECT DISTINCT price FROM mixed) q WHERE coalesce(price, 0) IN (1.5, 4)",
        "SELECT shown FROM (SELECT DISTINCT price, price::text AS shown FROM mixed) q",
        "SELECT price::text FROM (SELECT price FROM mixed UNION ALL SELECT price FROM ours) q",
        "SELECT unnest(ids)::text FROM (SELECT DISTINCT ARRAY[id] AS ids FROM mixed) q",
        "SELECT price::text FROM ours WHERE price IN (SELECT DISTINCT price FROM mixed)",
    ] {
        assert!(db.text(&call("explain", query, "")).contains("Route: circuit"), "{query}");
    }
}

#[test]
fn grouping_sets_tell_two_keys_with_one_expression_apart() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE sale (id, region) AS VALUES (1, 'EU'), (2, 'EU'), (2, 'US'); SELECT ocqa.declare_key('sale', 'id')");
    for query in [
        "SELECT region AS a, region AS b, count(*) FROM sale WHERE id = 1 GROUP BY GROUPING SETS (a, b)",
        "SELECT region AS a, region::text AS b FROM sale WHERE id = 1 GROUP BY a, ROLLUP (b)",
        "SELECT id AS a, s.id AS b, count(*) FROM sale s JOIN (VALUES (1)) v(id) USING (id) GROUP BY CUBE (a, b)",
    ] {
        // No conflict is read, so the answers are the plain query's, whatever its version makes of it.
        let plain = db.text(&format!("SELECT DISTINCT to_jsonb(q), 1 FROM ({query}) q ORDER BY 1"));
        let found = db.text(&format!(
            "SELECT answer, frequency FROM ({}) r ORDER BY 1",
            call("repair_frequency", query, "")
        ));
        assert_eq!(found, plain, "{query}");
    }
}

#[test]
fn a_seed_draws_the_same_on_both_routes_for_a_type_without_a_hash() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE flag (id, bits) AS VALUES (1, B'0100'), (2, B'0010'), (2, B'0001'); SELECT ocqa.declare_key('flag', 'id')");
    let [operators, each_repair] = ["operators", "each_repair"].map(|route| {
        db.run(&format!("SET ocqa.route = {route}"));
        let found = answers(
            &mut db,
            "SELECT bits >> 1 AS half, bits FROM flag",
            ", method => 'simulation', seed => 7",
        );
        Vec::from_iter(found.into_iter().map(|found| (found.answer, found.frequency)))
    });
    assert_eq!(operators.len(), 3);
    assert_eq!(operators, each_repair);
}
