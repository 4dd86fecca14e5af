//! Certain answers on data that is too large to list its repairs, against rewritings in plain SQL.

use pg_test::Database;

use crate::answers::*;

const SUBSETS: &str = ", semantics => 'subset_repairs', seed => 1";

/// The values of the column `o` of the answers that are certain, on which every way to ask agrees.
#[track_caller]
fn certain(db: &mut Database, query: &str) -> String {
    let mut list = |setting, arguments: &str| {
        route(db, setting);
        let call = call("repair_frequency", query, &format!("{SUBSETS}{arguments}"));
        let rows = db
            .rows(&format!("SELECT answer ->> 'o', certain FROM ({call}) r ORDER BY (answer ->> 'o')::int"));
        assert!(rows.iter().all(|row| row[1] != "NULL"), "{query}{arguments}: {rows:?}");
        rows.iter().filter(|row| row[1] == "t").map(|row| row[0].as_str()).collect::<Vec<_>>().join("\n")
    };
    let found = list(-1, ", epsilon => 0.5, method => 'monte_carlo'");
    for setting in ROUTES {
        assert_eq!(list(setting, ", min_frequency => 1"), found, "{query}");
    }
    found
}

#[test]
fn a_foreign_key_join_is_decided_from_either_end() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE item AS SELECT i AS id, abs(hashint4(i * 2 + v)) % 10 AS shelf, v FROM generate_series(1, 100) i, generate_series(0, 1) v;
         CREATE TABLE shelf AS SELECT s AS id, v FROM generate_series(0, 9) s, generate_series(0, 1) v;
         SELECT ocqa.declare_key('item', 'id'), ocqa.declare_key('shelf', 'id'); SET ocqa.exact_budget = 1",
    );
    for tables in ["item i, shelf s", "shelf s, item i"] {
        for method in ["auto", "exact"] {
            let found = only(
                &mut db,
                &format!("SELECT FROM {tables} WHERE s.id = i.shelf"),
                &format!("{SUBSETS}, method => '{method}'"),
            );
            assert_eq!((found.frequency, found.certain), (1.0, Some(true)), "{tables}");
        }
    }
}

#[test]
fn an_acyclic_attack_graph_needs_no_solver() {
    let mut db = pg_test::database();
    // A triangle, which has no join tree. In the odd groups, each key of r misses one value of y.
    db.run(
        "CREATE TABLE r AS SELECT g * 100 + k AS k, g, g * 100 + (k + v) % 40 AS x
             FROM generate_series(1, 6) g, generate_series(0, 39) k, generate_series(0, 9) v;
         CREATE TABLE s AS SELECT g * 100 + x AS x, x % 10 AS y, v
             FROM generate_series(1, 6) g, generate_series(0, 39) x, generate_series(0, 1) v;
         CREATE TABLE u AS SELECT k, y, v FROM (SELECT DISTINCT k FROM r) d, generate_series(0, 9) y, generate_series(0, 1) v
             WHERE k / 100 % 2 = 0 OR y <> k % 10;
         SELECT ocqa.declare_key('r', 'k'), ocqa.declare_key('s', 'x', 'y'), ocqa.declare_key('u', 'k', 'y'); SET ocqa.exact_budget = 1",
    );
    let expected = db.text(
        "SELECT DISTINCT min(g) FROM r GROUP BY k
         HAVING bool_and(EXISTS (SELECT FROM s JOIN u USING (y) WHERE s.x = r.x AND u.k = r.k)) ORDER BY 1",
    );
    assert_eq!(expected, "2\n4\n6");
    assert_eq!(
        certain(&mut db, "SELECT r.g AS o FROM u, s, r WHERE s.x = r.x AND u.k = r.k AND u.y = s.y"),
        expected
    );
}

#[test]
fn a_solver_decides_a_hard_query() {
    let mut db = pg_test::database();
    // Some edge has both ends in one of three colours. A wheel is 3-colourable just if its rim is even.
    db.run(
        "CREATE TABLE edge AS SELECT n AS o, n * 100 + i AS a, n * 100 + b AS b
             FROM generate_series(20, 25) n, generate_series(1, n) i, unnest(ARRAY[0, i % n + 1]) b;
         CREATE TABLE colour AS SELECT n * 100 + i AS node, c FROM generate_series(20, 25) n, generate_series(0, n) i, generate_series(1, 3) c;
         SELECT ocqa.declare_key('colour', 'node')",
    );
    let query = "SELECT o FROM edge, colour x, colour y WHERE x.node = a AND y.node = b AND x.c = y.c";
    assert_eq!(certain(&mut db, query), "21\n23\n25");
    // No short proof says that twelve nodes, all joined, need more than eleven colours.
    db.run(
        "TRUNCATE edge, colour; SET ocqa.exact_budget = 1000;
         INSERT INTO edge SELECT 1, a, b FROM generate_series(1, 12) a, generate_series(1, a - 1) b;
         INSERT INTO colour SELECT node, c FROM generate_series(1, 12) node, generate_series(1, 11) c",
    );
    assert_eq!(only(&mut db, query, SUBSETS).certain, None, "past the budget it is open");
}

#[test]
fn certain_answers_alone_read_no_blocks() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE sale AS SELECT i AS id, CASE WHEN i % 100 = 0 THEN 0 ELSE v END AS amount, v FROM generate_series(1, 2000) i, generate_series(0, 2) v;
         CREATE TABLE line AS SELECT i AS id, i % 2000 + 1 AS sale, v FROM generate_series(1, 8000) i, generate_series(0, 1) v;
         INSERT INTO line SELECT id, 1, 2 FROM line WHERE sale % 300 = 0; INSERT INTO line VALUES (NULL, 600, 0), (NULL, 1, 0);
         ANALYZE sale, line; SELECT ocqa.declare_key('sale', 'id'), ocqa.declare_key('line', 'id')",
    );
    let query = "SELECT s.id AS o, s.amount FROM sale s JOIN line l ON l.sale = s.id";
    let expected = db.text("SELECT i FROM generate_series(100, 2000, 100) i WHERE i % 300 > 0 OR i = 600");
    assert_eq!(certain(&mut db, query), expected);
    assert_eq!(certain(&mut db, &format!("{query} WHERE l.v < 1")), "600");
    let text = db.text(&call("explain", query, &format!("{SUBSETS}, min_frequency => 1")));
    assert!(text.contains("proved certain or not") && !text.contains("ctid"), "{text}");
}

#[test]
fn a_conflict_in_a_small_table_absorbs_the_witnesses_that_hold_it() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE country (id, name) AS VALUES (0, 'a'), (0, 'b'), (1, 'a'), (1, 'c'), (2, 'd'), (2, 'e');
         CREATE TABLE visit AS SELECT i AS id, i % 2 AS country, v FROM generate_series(1, 4000) i, generate_series(0, (i < 3000)::int) v;
         INSERT INTO visit VALUES (0, 2, 0), (0, 3, 0);
         ANALYZE country, visit; SELECT ocqa.declare_key('country', 'id'), ocqa.declare_key('visit', 'id')",
    );
    let query = "SELECT name, v >= 0 AS v FROM visit JOIN country c ON c.id = country";
    let named = |name: &str| format!(r#"{{"name": "{name}", "v": true}}"#);
    let expected = [("a", 5.0), ("b", 3.0), ("c", 3.0), ("d", 1.0), ("e", 1.0)]
        .map(|(name, ninths)| (named(name), ninths / 9.0));
    check(&mut db, query, &expected.each_ref().map(|(answer, frequency)| (answer.as_str(), *frequency)));
    route(&mut db, 0);
    let text = db.text(&call("explain", query, ""));
    assert!(text.contains("visit: 1 block, 2 facts"), "{text}");
}
