//! Filters on a view reach the data, and change no frequency.

use pg_test::{Database, Session};

use super::{create_text_view, create_view};
use crate::answers::*;

const JOIN: &str =
    "SELECT s.id, s.tag, s.day, s.price, k.label FROM public.sale s JOIN public.kind k USING (tag)";

pub fn sales(rows: usize) -> Database {
    let mut db = pg_test::database();
    db.run(&format!(
        "CREATE TABLE sale AS SELECT g / 2 AS id, 't' || g % 7 AS tag, date '2024-01-01' + g / 20 AS day, g % 5 * 1.5 AS price
         FROM generate_series(1, {rows}) g WHERE g % 10 <> 3;
         CREATE TABLE kind (tag, label) AS SELECT 't' || g % 7, 'l' || g FROM generate_series(1, 9) g;
         CREATE INDEX ON sale (id); CREATE INDEX ON sale (day); ANALYZE sale, kind;
         SELECT ocqa.declare_key('sale', 'id'), ocqa.declare_key('kind', 'tag')"
    ));
    create_view(&mut db, "new", JOIN, "");
    create_text_view(
        &mut db,
        "old",
        JOIN,
        "sale,kind",
        "id int, tag text, day date, price numeric, label text",
    );
    db
}

/// The rows of `sale` that a statement reads.
pub fn rows_read(db: &mut Session, sql: &str) -> i64 {
    let count = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'sale'";
    db.run("BEGIN");
    let before: i64 = db.value(count);
    db.run(sql);
    let after: i64 = db.value(count);
    db.run("COMMIT");
    after - before
}

/// Checks a filter against the same one on the view's whole result.
#[track_caller]
fn agrees(db: &mut Session, view: &str, filter: &str) {
    let mut read = |fence: &str| {
        let row = "to_jsonb(v) - '{frequency,low,high}'::text[], round(frequency::numeric, 10)";
        db.text(&format!("SELECT {row} FROM (SELECT * FROM {view} {fence}) v WHERE {filter} ORDER BY 1"))
    };
    assert_eq!(read(""), read("OFFSET 0"), "{view}: {filter}");
}

#[test]
fn a_selective_filter_reads_few_rows_in_a_new_session() {
    let db = sales(20_000);
    let function = format!(
        "({} r(id int, tag text, day date, price numeric, label text, frequency float8)) r",
        call("repair_rows", JOIN, "")
    );
    for view in ["new", "old", &function] {
        for statement in [
            "SELECT * FROM VIEW WHERE id = 20",
            "SELECT * FROM VIEW WHERE id IN (20, 21) OR id BETWEEN 30 AND 32",
            "SELECT * FROM VIEW WHERE day < timestamptz '2024-01-02' AND label LIKE 'l%' AND price > 1",
            "SELECT * FROM VIEW WHERE id = (SELECT count(*) FROM kind)",
            "SET LOCAL app.id = 20; SELECT * FROM VIEW WHERE id = current_setting('app.id')::int",
            "SELECT * FROM generate_series(1, 30) g JOIN VIEW ON g = id WHERE g = 20",
            "SELECT * FROM (SELECT id FROM VIEW UNION ALL SELECT id FROM new) u WHERE id = 20",
            "SET LOCAL plan_cache_mode = force_generic_plan; PREPARE p (int[]) AS SELECT * FROM VIEW WHERE id = ANY ($1); EXECUTE p('{20, 21}')",
        ] {
            let statement = statement.replace("VIEW", view);
            let read = rows_read(&mut db.connect(), &statement);
            assert!((1..200).contains(&read), "{read} rows for {statement}");
        }
    }
}

#[test]
fn a_filter_changes_no_row_that_passes() {
    let mut db = sales(200);
    create_view(&mut db, "sequences", JOIN, ", semantics => 'sequences'");
    create_view(&mut db, "grouped", &format!("{JOIN} GROUP BY 1, 2, 3, 4, 5 ORDER BY 2"), "");
    create_view(
        &mut db,
        "united",
        &format!("{JOIN} UNION SELECT 20::bigint, tag::varchar, NULL, 1, label FROM kind ORDER BY 5"),
        "",
    );
    for view in ["new", "old", "sequences", "grouped", "united"] {
        for filter in [
            "id = 20",
            "tag = 't1' AND label <> 'l1'",
            "id < 5 OR label = 'l2'",
            "id % 10 = 3 AND NOT price = ANY ('{0, 3}')",
            "day IS NULL OR extract(day FROM day) = 2",
            "CASE tag WHEN 't1' THEN id > 50 ELSE price IS NOT DISTINCT FROM 3 END",
            "(id, tag) > (90, 't3')",
            "v::text LIKE '(2,%'",
            "frequency >= 1 / 3::float8",
            "0.2 < frequency AND frequency <= 0.5 AND id < 30",
            "frequency = 1 OR id = 7",
            "frequency < 0.2",
            "certain",
            "NOT certain AND method = 'exact'",
            "low >= 'NaN' ",
        ] {
            agrees(&mut db, view, filter);
        }
    }
    let order = "SELECT string_agg(label, '') FROM (SELECT * FROM united FENCE) u WHERE id = 20";
    assert_eq!(db.text(&order.replace("FENCE", "")), db.text(&order.replace("FENCE", "OFFSET 0")));
}

#[test]
fn a_filter_stays_above_what_depends_on_other_rows() {
    let mut db = sales(14);
    let queries = [
        "SELECT id, tag FROM sale ORDER BY price DESC, id, tag LIMIT 3",
        "SELECT id, tag FROM sale ORDER BY id, tag OFFSET 2",
        "SELECT id, count(*) OVER (PARTITION BY tag) FROM sale",
        "SELECT id, count(*) OVER (PARTITION BY id), sum(price) OVER (PARTITION BY id / 2) FROM sale",
        "SELECT DISTINCT ON (1) count(*) OVER (PARTITION BY tag) AS id FROM sale",
        "SELECT DISTINCT ON (id) id, count(*) OVER (PARTITION BY tag) FROM sale ORDER BY 1, 2",
        "SELECT DISTINCT ON (tag) id, tag FROM sale ORDER BY tag, id DESC",
        "SELECT id, count(*) FROM sale GROUP BY ROLLUP (id)",
        "SELECT count(*) AS id, tag FROM sale GROUP BY tag",
        "SELECT id / 2 AS id, sum(price) FROM sale GROUP BY 1 HAVING count(*) > 1",
        "SELECT generate_series(id, 3) AS id, tag FROM sale",
        "SELECT b.id, a.tag FROM sale a LEFT JOIN sale b ON b.id = a.id + 1",
        "SELECT id FROM sale EXCEPT SELECT id + 1 FROM sale WHERE price > 2",
        "SELECT * FROM (SELECT id, tag FROM sale ORDER BY id, tag LIMIT 2) s",
    ];
    for (number, query) in queries.iter().enumerate() {
        create_view(&mut db, &format!("v{number}"), query, "");
        for filter in ["id = 2", "id IS NULL OR id > 2", "certain", "frequency >= 1 / 3::float8"] {
            agrees(&mut db, &format!("v{number}"), filter);
        }
    }
}

#[test]
fn a_filter_on_the_keys_of_all_partitions_reaches_the_data() {
    let mut db = sales(4000);
    let queries = [
        "SELECT id, tag, sum(price) OVER (PARTITION BY id ORDER BY tag) FROM sale",
        "SELECT id, rank() OVER (PARTITION BY tag, id ORDER BY price), count(*) OVER (PARTITION BY id) FROM sale",
        "SELECT id, tag, sum(count(*)) OVER (PARTITION BY id) FROM sale GROUP BY id, tag",
        "SELECT DISTINCT ON (id) id, tag FROM sale ORDER BY id, tag",
    ];
    for (number, query) in queries.iter().enumerate() {
        create_view(&mut db, &format!("v{number}"), query, "");
        agrees(&mut db, &format!("v{number}"), "id IN (20, 21) AND frequency > 0");
        let read = rows_read(&mut db.connect(), &format!("SELECT * FROM v{number} WHERE id = 20"));
        assert!((1..200).contains(&read), "{read} rows for {query}");
    }
}

#[test]
fn a_prepared_filter_takes_each_new_value() {
    let mut db = sales(200);
    db.run("SET plan_cache_mode = force_generic_plan; CREATE TABLE whole AS TABLE new");
    let prepare = |db: &mut Session, from: &str| {
        let filter = "($1::int IS NULL OR id = $1) AND frequency >= $2 AND ($3 = 0 OR id < 1000 / $3)";
        db.prepare(&format!("SELECT count(*) FROM {from} WHERE {filter}")).unwrap()
    };
    let statements = ["new", "whole"].map(|from| prepare(&mut db, from));
    for (id, least, divisor) in
        [(Some(20), Some(0.0), 0), (None, Some(0.3), 50), (Some(21), None, 1), (None, Some(0.0), 0)]
    {
        let [found, expected] = statements
            .each_ref()
            .map(|s| db.query_one(s, &[&id, &least, &divisor]).unwrap().get::<_, i64>(0));
        assert_eq!(found, expected);
    }
}

#[test]
fn a_value_of_an_outer_row_is_passed_only_where_that_pays() {
    let lookups = "SELECT sum((SELECT count(*) FROM new WHERE id = g)) FROM generate_series(20, 39) g";
    let mut small = sales(200);
    assert!(rows_read(&mut small, lookups) < 1000, "one call serves all rows");
    let mut large = sales(40_000);
    assert!(rows_read(&mut large, lookups) < 1000, "each row looks its value up");
    assert_eq!(large.text(lookups), small.text(lookups));
}

#[test]
fn a_filter_never_splits_an_answer_or_fails_on_a_row_that_is_none() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE t (id, n, f, kind, val, copy) AS
                VALUES (1, 1.0, 0::float8, 'num', '5', 1), (1, 1.00, '-0', 'num', '5', 2), (2, 2, 1, 'word', 'abc', 1);
            CREATE TABLE kinds (kind) AS VALUES ('num'); SELECT ocqa.declare_key('t', 'id');
            CREATE SCHEMA other; CREATE TABLE other.t (); CREATE FUNCTION wanted() RETURNS int STABLE RETURN (SELECT min(id) FROM t)");
    create_view(&mut db, "numbers", "SELECT id, n, f FROM t", "");
    create_view(&mut db, "parsed", "SELECT val, val::int AS n FROM t JOIN kinds USING (kind)", "");
    create_view(&mut db, "named", "SELECT id, 't' AS name FROM t", "");
    for filter in [
        "n::text = '1.0'",
        "n::text = '1.00'",
        "scale(n) = 1",
        "f::text = '0'",
        "f::text = '-0'",
        "id = wanted()",
    ] {
        agrees(&mut db, "numbers", filter);
    }
    for filter in ["val::int = 5", "n = 5"] {
        assert_eq!(db.text(&format!("SELECT n, round(frequency * 3) FROM parsed WHERE {filter}")), "5|2");
    }
    db.fails("SELECT * FROM numbers WHERE 1 / (id - 1) = 1", "22012", "division by zero");
    db.run("SET search_path = other, public");
    assert_eq!(db.text("SELECT count(*) FROM named WHERE to_regclass(name) = 'other.t'::regclass"), "2");
    let exists = call("repair_rows", "SELECT EXISTS (SELECT FROM public.t WHERE id = 1)", "");
    assert_eq!(db.text(&format!("{exists} r(certain bool) WHERE NOT certain")), "f");
}

#[test]
fn a_large_filtered_result_outlives_its_subtransaction() {
    let mut db = sales(20_000);
    db.run(
        "SET work_mem = '64kB'; BEGIN READ ONLY; DECLARE c SCROLL CURSOR FOR SELECT id FROM new WHERE id > 9",
    );
    assert_eq!(
        db.rows("FETCH 2 c; FETCH ALL c").len().to_string(),
        db.text("SELECT count(*) FROM (TABLE new OFFSET 0) v WHERE id > 9")
    );
    assert_eq!(db.text("SELECT pg_current_xact_id_if_assigned(); COMMIT"), "NULL");
    assert_eq!(db.notices().len(), 0);
}

#[test]
fn a_threshold_spares_the_work_on_rarer_answers() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE x (k, v) AS SELECT i, (i * 7 + j * 13) % 30 FROM generate_series(0, 29) i, generate_series(1, 9) j;
            SELECT ocqa.declare_key('x', 'k'); SET ocqa.exact_budget = 0");
    let query =
        "SELECT d.v FROM x a JOIN x b ON b.k = a.v JOIN x c ON c.k = b.v JOIN x d ON d.k = c.v WHERE a.k < 4";
    create_view(&mut db, "v", query, ", method => 'exact'");
    db.fails("TABLE v", "54000", "budget");
    assert_eq!(
        db.text("SELECT count(*) FROM v WHERE frequency >= 0.95; SELECT count(*) FROM v WHERE certain"),
        "0\n0"
    );
}

#[test]
fn the_planner_hears_how_many_rows_come() {
    let mut db = sales(20_000);
    create_view(&mut db, "tags", "SELECT tag FROM sale", "");
    create_view(&mut db, "yes", "SELECT FROM sale", "");
    let frequencies = format!("({}) r, (SELECT OFFSET 0) one", call("repair_frequency", "TABLE sale", ""));
    for from in [
        "new",
        "old",
        "new WHERE id < 2000",
        "old WHERE id = 20",
        "tags",
        "yes",
        &frequencies,
        "ocqa.sample_repair(NULL::sale), (SELECT OFFSET 0) one",
    ] {
        let plan: serde_json::Value =
            db.connect().value(&format!("EXPLAIN (ANALYZE, VERBOSE, FORMAT JSON) SELECT * FROM {from}"));
        let [expected, found] =
            ["Plan Rows", "Actual Rows"].map(|name| plan[0]["Plan"][name].as_f64().unwrap());
        assert!(expected < 3.0 * found && found < 3.0 * expected, "{from}: {expected} for {found}");
    }
}
