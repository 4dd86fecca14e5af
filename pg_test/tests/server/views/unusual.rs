//! Filters and queries that a view has to take as a plain view does.

use super::filters::{rows_read, sales};
use super::{create_view, restored};
use crate::answers::*;

#[test]
fn a_filter_does_not_split_a_group() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE t (id, price) AS VALUES (1, 1.5), (2, 1.50), (3, 2), (3, 3);
         SELECT ocqa.declare_key('t', 'id');
         SELECT ocqa.create_summary_view('counts', 'SELECT price::text AS shown, count(*) FROM t GROUP BY price')",
    );
    let shown = db.text("SELECT shown FROM counts WHERE count_expected = 2");
    assert_eq!(db.text(&format!("SELECT count_expected FROM counts WHERE shown = '{shown}'")), "2");
    create_view(&mut db, "scales", "SELECT scale(price) FROM t WHERE id < 3 GROUP BY price", "");
    assert_eq!(db.text("SELECT (SELECT count(*) FROM scales WHERE scale = 1) + (SELECT count(*) FROM scales WHERE scale = 2)"), "1");
}

#[test]
fn a_filter_on_a_set_returning_key_stays_above_it() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE t (id, tags) AS VALUES (1, '{a,b}'::text[]), (2, '{a}'), (2, '{c}');
         SELECT ocqa.declare_key('t', 'id');
         SELECT ocqa.create_summary_view('counts', 'SELECT unnest(tags) AS tag, count(*) FROM t GROUP BY 1')",
    );
    assert_eq!(db.text("SELECT round(3 * count_expected) FROM counts WHERE tag = 'a'"), "4");
}

#[test]
fn what_a_plain_view_would_not_evaluate_raises_no_error() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE t (id, kind, words) AS VALUES (1, 1, 'a & b'), (1, 1, 'a & c'), (2, 2, 'no ! query &');
         CREATE TABLE wanted (kind) AS VALUES (1);
         SELECT ocqa.declare_key('t', 'id')",
    );
    create_view(&mut db, "answers", "SELECT id, words FROM t JOIN wanted USING (kind)", "");
    for filter in [
        "CASE WHEN id > 0 THEN true ELSE id = (SELECT id FROM t) END",
        "coalesce(id, (SELECT id FROM t)) = 1",
        "id > 0 OR id = (SELECT id FROM t)",
        // The input function of tsquery raises the SQLSTATE of a syntax error.
        "words::tsquery @> 'a'",
    ] {
        assert_eq!(db.text(&format!("SELECT id FROM answers WHERE {filter}")), "1\n1", "{filter}");
    }
    // Nor do two rows that stand together in no repair.
    let query = "SELECT count((a.words || CASE WHEN a.words = b.words THEN '' ELSE ' &' END)::tsquery) FROM t a JOIN t b USING (id) WHERE id = 1";
    check(&mut db, query, &[(r#"{"count": 1}"#, 2.0 / 3.0), (r#"{"count": 0}"#, 1.0 / 3.0)]);
}

#[test]
fn a_filter_may_have_any_number_of_parameters() {
    let mut db = sales(20_000);
    db.run("SET plan_cache_mode = force_generic_plan");
    for pairs in [60, 1000] {
        let list: Vec<String> =
            (0..pairs).map(|pair| format!("(${}, ${})", 2 * pair + 1, 2 * pair + 2)).collect();
        db.run(&format!(
            "PREPARE batch{pairs} AS SELECT DISTINCT id, tag FROM new WHERE (id, tag) IN ({})",
            list.join(", ")
        ));
        let execute = format!("EXECUTE batch{pairs} ({}20, 't5')", "1, NULL, ".repeat(pairs - 1));
        assert_eq!(db.text(&execute), "20|t5");
        assert!(pairs > 60 || rows_read(&mut db, &execute) < 200);
    }
}

#[test]
fn outputs_without_a_name_outlast_a_restore() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE t (id, n, text) AS VALUES (1, 10, 'x'), (2, 20, 'x'), (2, 30, 'x');
         SELECT ocqa.declare_key('t', 'id');
         SELECT ocqa.create_summary_view('totals', $$SELECT 'all', sum(n) FROM t UNION ALL SELECT 'large', sum(n) FROM t WHERE n > 15$$);
         SELECT ocqa.create_summary_view('clashing', $$SELECT 'all', max(text) AS text, -1, sum(n) + 1 FROM t$$)",
    );
    let read = r#"TABLE totals; TABLE clashing; SELECT * FROM totals WHERE "?column?" = 'large'"#;
    assert_eq!(db.rows(read).len(), 4);
    assert_eq!(restored(&db).text(read), db.text(read));
}

#[test]
fn rows_of_several_types_can_be_compared() {
    let mut db = pg_test::database();
    if !db.require_extension("citext") {
        return;
    }
    db.run(
        "CREATE TABLE t (id, email) AS VALUES (1, 'A'::citext), (1, 'b');
         CREATE TABLE known (id, email) AS VALUES (1, 'a'::citext);
         SELECT ocqa.declare_key('t', 'id')",
    );
    let filters = [
        "(email, id) IN (SELECT email, id FROM known)",
        "(id, email) IN (SELECT id, email FROM known)",
        "(email, id) BETWEEN ('a', 1) AND ('a', 1)",
    ];
    for (number, filter) in filters.iter().enumerate() {
        create_view(&mut db, &format!("v{number}"), &format!("SELECT id FROM t WHERE {filter}"), "");
    }
    for db in [&mut restored(&db), &mut db] {
        assert_eq!(
            db.text("SELECT round(3 * frequency) FROM (TABLE v0 UNION ALL TABLE v1 UNION ALL TABLE v2) v"),
            "1\n1\n1"
        );
    }
}

#[test]
fn a_session_that_may_read_no_view_reads_none_through_a_call() {
    let mut db = staff();
    db.run("CREATE VIEW staff AS TABLE employee; CREATE TABLE site (city) AS VALUES ('Oslo'); CREATE VIEW sites AS TABLE site");
    if db.batch_execute("SET restrict_nonsystem_relation_kind = 'view'").is_err() {
        return pg_test::skip("this server lacks restrict_nonsystem_relation_kind");
    }
    for query in
        ["TABLE staff", "SELECT count(*) FROM staff", "SELECT city FROM department JOIN sites USING (city)"]
    {
        for route in ["circuit", "operators", "each_repair"] {
            db.run(&format!("SET ocqa.route = {route}"));
            db.fails(&call("repair_frequency", query, ""), "55000", "is restricted");
        }
    }
    check(&mut db, CITIES, &CITIES_FREQUENCIES);
}

#[test]
fn a_view_sorts_by_its_column_though_another_output_has_that_name() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE t (id, b, c) AS VALUES (1, 1, 9), (2, 2, 8), (2, 3, 7), (3, 1, 6);
         SELECT ocqa.declare_key('t', 'id')",
    );
    for (number, (query, expected)) in [
        ("SELECT b AS c, c AS b FROM t ORDER BY 1, 2 LIMIT 1", "1|6|1"),
        ("SELECT id, -c AS c FROM t ORDER BY t.c LIMIT 1", "3|-6|1"),
        ("SELECT DISTINCT ON (t.b) id AS b, c FROM t WHERE id <> 2 ORDER BY t.b, c", "3|6|1"),
    ]
    .into_iter()
    .enumerate()
    {
        db.run(&format!("SELECT ocqa.create_view('v{number}', '{query}')"));
        assert_eq!(db.text(&format!("SELECT x, y, frequency FROM v{number} v (x, y)")), expected, "{query}");
    }
}
