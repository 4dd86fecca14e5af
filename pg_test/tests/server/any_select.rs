//! Aggregates, negation, outer joins, order and recursion: known values, and what is promised of them.

use pg_test::Database;

use crate::answers::{answers, call, check, check_with, close, only};

const SUBSET: &str = ", semantics => 'subset_repairs'";

fn database(tables: &str) -> Database {
    let mut db = pg_test::database();
    db.run(tables);
    db
}

/// The first words of `explain`'s line on the route.
fn route_of(db: &mut Database, query: &str) -> String {
    db.text(&format!(
        "SELECT substring(line, 'Route: ([a-z ]+)') FROM ({}) e(line) WHERE line LIKE 'Route: %'",
        call("explain", query, "")
    ))
}

const RATES: &str = "
    CREATE TABLE line (id, period, account, amount) AS
        VALUES (1, 1, 'sales', 100), (2, 1, 'sales', 100), (3, 2, 'sales', 50), (4, 3, 'rent', 70);
    CREATE TABLE rate (period, rate) AS VALUES (1, 1.0), (1, 1.2), (2, 2.0);
    CREATE TABLE label (period int PRIMARY KEY, name text);
    INSERT INTO label VALUES (1, 'Jan');
    SELECT ocqa.declare_key('rate', 'period');";

#[test]
fn totals_over_an_outer_join() {
    let mut db = database(RATES);
    let query = "SELECT account, sum(l.amount * r.rate) AS balance FROM line l LEFT JOIN rate r USING (period) GROUP BY account";
    let balances = [
        (r#"{"account": "rent", "balance": null}"#, 1.0),
        (r#"{"account": "sales", "balance": 300.0}"#, 0.5),
        (r#"{"account": "sales", "balance": 340.0}"#, 0.5),
    ];
    check_with(&mut db, query, SUBSET, &balances);
    assert_eq!(route_of(&mut db, query), "operators");
    db.run("CREATE VIEW balance AS SELECT account, sum(l.amount * r.rate) AS balance FROM line l LEFT JOIN rate r USING (period) GROUP BY 1");
    check_with(&mut db, "TABLE balance", SUBSET, &balances);
    db.run("SELECT ocqa.create_view('balances', 'TABLE balance', semantics => 'subset_repairs')");
    assert_eq!(
        db.text("SELECT balance, frequency FROM balances WHERE account = 'sales' ORDER BY 1"),
        "300.0|0.5\n340.0|0.5"
    );
}

#[test]
fn a_leaderboard_a_ratio_and_who_is_missing() {
    let mut db = database(
        "CREATE TABLE score (player, points) AS VALUES ('Ada', 90), ('Ada', 40), ('Ben', 70), ('Cy', 60), ('Di', 10);
         SELECT ocqa.declare_key('score', 'player')",
    );
    let top = [(r#"{"player": "Ben"}"#, 1.0), (r#"{"player": "Ada"}"#, 0.5), (r#"{"player": "Cy"}"#, 0.5)];
    check_with(&mut db, "SELECT player FROM score ORDER BY points DESC LIMIT 2", SUBSET, &top);
    let share = "SELECT count(*) FILTER (WHERE points > 50) * 12 / count(*) AS n FROM score";
    check(
        &mut db,
        share,
        &[(r#"{"n": 9}"#, 1.0 / 3.0), (r#"{"n": 8}"#, 1.0 / 3.0), (r#"{"n": 6}"#, 1.0 / 3.0)],
    );
    let missing = "SELECT p FROM unnest('{Ada, Ben, Eve}'::text[]) p WHERE NOT EXISTS (SELECT FROM score WHERE player = p)";
    check(&mut db, missing, &[(r#"{"p": "Eve"}"#, 1.0), (r#"{"p": "Ada"}"#, 1.0 / 3.0)]);
}

#[test]
fn positive_constructs_keep_the_circuit_and_its_samplers() {
    let mut db = database(RATES);
    db.run("CREATE TABLE other AS TABLE rate; SELECT ocqa.declare_key('other', 'period')");
    let lookups: String =
        (1..=12).map(|n| format!(" LEFT JOIN label l{n} ON l{n}.period = r.period")).collect();
    for (query, answer, frequency) in [
        (format!("SELECT l12.name FROM rate r {lookups} WHERE rate > 1"), r#"{"name": "Jan"}"#, 1.0 / 3.0),
        (
            "SELECT rate FROM rate INTERSECT ALL SELECT rate FROM other WHERE rate > 1".into(),
            r#"{"rate": 1.2}"#,
            1.0 / 9.0,
        ),
        ("SELECT n FROM rate, generate_series(period, 2) n".into(), r#"{"n": 1}"#, 2.0 / 3.0),
        ("SELECT unnest(ARRAY[period, 2]) AS n FROM rate".into(), r#"{"n": 1}"#, 2.0 / 3.0),
        (
            "SELECT n FROM rate r, LATERAL (SELECT count(*) AS n FROM line WHERE period = r.period) c".into(),
            r#"{"n": 2}"#,
            2.0 / 3.0,
        ),
    ] {
        assert_eq!(route_of(&mut db, &query), "circuit", "{query}");
        assert!(db.text(&call("explain", &query, "")).contains("listing all answers is"), "{query}");
        for method in ["exact", "fpras"] {
            let found = answers(&mut db, &query, &format!(", 0.05, 1e-6, method => '{method}', seed => 1"));
            assert_eq!(
                (found.len(), &found[1].answer),
                (2, &serde_json::from_str(answer).unwrap()),
                "{query}"
            );
            assert!(
                close(found[1].frequency, frequency, 0.05) && found[1].method == method,
                "{query}: {found:?}"
            );
        }
    }
    let both = "SELECT n FROM rate r JOIN other o USING (rate), generate_series(r.period, o.period) n WHERE rate < 2";
    let found = only(&mut db, both, ", 0.05, 1e-6, method => 'karp_luby', seed => 1");
    assert!(close(found.frequency, 2.0 / 9.0, 0.05) && found.method == "karp_luby", "{found:?}");
}

#[test]
fn what_needs_a_circuit_names_the_construct() {
    let mut db = database(RATES);
    let total = "SELECT sum(rate) FROM rate";
    for method in ["monte_carlo", "karp_luby", "fpras"] {
        db.fails(
            &call("repair_frequency", total, &format!(", method => '{method}'")),
            "0A000",
            "aggregate functions",
        );
        db.fails(&call("summarize", total, &format!(", method => '{method}'")), "0A000", method);
    }
    for function in ["repair_count", "repair_count_log10", "count_answers", "decompose"] {
        db.fails(&call(function, total, ""), "0A000", "aggregate functions");
    }
    assert_eq!(only(&mut db, "SELECT sum(amount) FROM line", ", method => 'fpras'").answer["sum"], 320);
}

#[test]
fn only_a_repair_raises_an_error() {
    let mut db = database(RATES);
    let one =
        [(r#"{"rate": 1.0}"#, 1.0 / 3.0), (r#"{"rate": 1.2}"#, 1.0 / 3.0), (r#"{"rate": null}"#, 1.0 / 3.0)];
    check(&mut db, "SELECT (SELECT rate FROM rate WHERE period = 1)", &one);
    db.fails(&call("repair_frequency", "SELECT (SELECT rate FROM rate)", ""), "21000", "more than one row");
    db.fails(
        &call("repair_frequency", "SELECT 1 / count(*) FROM rate WHERE period = 1", ""),
        "22012",
        "division by zero",
    );
    // Both rates of period 1 would divide by zero together, but no repair has both.
    let pairs = "SELECT count(1 / (a.rate + b.rate - 2.2)) AS n FROM rate a JOIN rate b USING (period)";
    check(&mut db, pairs, &[(r#"{"n": 2}"#, 2.0 / 3.0), (r#"{"n": 1}"#, 1.0 / 3.0)]);
    assert_eq!(route_of(&mut db, pairs), "each repair");
    let guarded = "SELECT CASE WHEN count(*) < 2 THEN (SELECT period FROM rate) END AS p FROM rate";
    check(&mut db, guarded, &[(r#"{"p": null}"#, 2.0 / 3.0), (r#"{"p": 2}"#, 1.0 / 3.0)]);
    db.fails("SELECT ocqa_private.in_repair(0, '(0,1)')", "0A000", "in_repair");
}

#[test]
fn sums_are_exact_whatever_the_type_and_size() {
    let mut db = pg_test::database();
    for (of, values) in [
        ("numeric", "1e40, 0.000001, -1e40, 12345678901234567890.123, 0.10"),
        ("numeric", "1.5, 'NaN', 'Infinity', '-Infinity', 2"),
        ("numeric", "1e-70, 1e200, 0.00, 9999.9999, -10000"),
        ("bigint", "9223372036854775807, 9223372036854775807, -9223372036854775808, 1, 4611686018427387904"),
        ("smallint", "-32768, 32767, -1, 5, 0"),
        ("float8", "0.5, 1e15, -0.25, 3, -1e15"),
        ("float8", "1, 'NaN', 'Infinity', '-Infinity', 2"),
        ("real", "0.5, -1024, 3, 0.125, 7"),
        ("interval", "'1 day', '2 hours', '1 month', '-5 minutes', '0'"),
    ] {
        db.run(&format!(
            "DROP TABLE IF EXISTS t; CREATE TABLE t AS SELECT n / 2 AS k, n, v FROM unnest(ARRAY[{values}]::{of}[]) WITH ORDINALITY u(v, n)"
        ));
        let query = "SELECT sum(v)::text, avg(v)::text, min(v)::text, max(v)::text, sum(DISTINCT v)::text AS once FROM t";
        let results = ["operators", "each_repair"].map(|route| {
            db.run(&format!("SET ocqa.route = {route}"));
            db.text(&format!("SELECT answer, round(frequency * 9) FROM ocqa.repair_frequency($q${query}$q$, keys => '{{\"t\": [\"k\"]}}') ORDER BY 1"))
        });
        assert!(
            results[0] == results[1] && results[0].lines().count() > 2,
            "{of} {values}:\n{}\n{}",
            results[0],
            results[1]
        );
    }
}

#[test]
fn a_users_aggregate_runs_through_its_own_functions() {
    let mut db = database(RATES);
    db.run(
        "CREATE FUNCTION times(numeric, numeric) RETURNS numeric IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 * $2; END';
         CREATE AGGREGATE product(numeric) (SFUNC = times, STYPE = numeric, INITCOND = 1);
         CREATE FUNCTION peek(numeric, numeric) RETURNS numeric STABLE LANGUAGE sql RETURN (SELECT max(rate) FROM rate);
         CREATE AGGREGATE peeking(numeric) (SFUNC = peek, STYPE = numeric)",
    );
    check(
        &mut db,
        "SELECT product(rate)::float8 AS p FROM rate",
        &[(r#"{"p": 2}"#, 2.0 / 3.0), (r#"{"p": 2.4}"#, 1.0 / 3.0)],
    );
    for route in ["operators", "each_repair"] {
        db.run(&format!("SET ocqa.route = {route}"));
        for query in ["SELECT peeking(rate) FROM rate", "SELECT peek(sum(rate), 1) FROM rate"] {
            db.fails(&call("repair_frequency", query, ""), "0A000", "a function that reads rate");
        }
    }
}

/// Customer 0 has 60 conflicting orders, each other customer at most two, and the last hundred have none.
const ORDERS: &str = "
    CREATE TABLE customer AS SELECT generate_series(0, 20099) AS id;
    CREATE TABLE orders AS SELECT g AS id, g / 3 AS customer, 1 AS version FROM generate_series(3, 59999) g;
    INSERT INTO orders SELECT id, customer, 2 FROM orders WHERE id % 30 < 2;
    INSERT INTO orders SELECT -g, 0, v FROM generate_series(1, 60) g, generate_series(1, 2) v;
    ANALYZE customer, orders;
    SELECT ocqa.declare_key('orders', 'id');";

#[test]
fn answers_that_touch_few_conflicts_are_exact_in_large_tables() {
    let mut db = database(ORDERS);
    for query in [
        "SELECT customer AS id, count(*) FROM orders GROUP BY 1",
        "SELECT c.id, count(o.id) FROM customer c LEFT JOIN orders o ON o.customer = c.id GROUP BY 1",
        "SELECT id, (SELECT count(*) FROM orders WHERE customer = c.id) FROM customer c",
        "SELECT DISTINCT customer AS id, count(*) OVER (PARTITION BY customer) FROM orders",
    ] {
        db.run(&format!(
            "DROP TABLE IF EXISTS found; CREATE TABLE found AS {}",
            call("repair_frequency", query, ", seed => 1")
        ));
        assert_eq!(
            db.text("SELECT DISTINCT answer->'id', method FROM found WHERE method <> 'exact'"),
            "0|simulation",
            "{query}"
        );
        let tenth =
            "SELECT answer->'count', round(frequency * 9) FROM found WHERE answer->>'id' = '10' ORDER BY 1";
        assert_eq!(db.text(tenth), "1|1\n2|4\n3|4", "{query}");
    }
    let found = answers(
        &mut db,
        "SELECT id FROM customer c WHERE NOT EXISTS (SELECT FROM orders WHERE customer = c.id)",
        "",
    );
    assert!(found.len() == 101 && found.iter().all(|answer| answer.method == "exact"), "{found:?}");
    assert!(
        close(found[100].frequency, 3f64.powi(-60), 1e-12),
        "a complement keeps its digits: {:?}",
        found[100]
    );
    let first = "SELECT id FROM orders WHERE id > 28 ORDER BY id LIMIT 2";
    let third = 1.0 / 3.0;
    check(
        &mut db,
        first,
        &[
            (r#"{"id": 29}"#, 1.0),
            (r#"{"id": 30}"#, 2.0 * third),
            (r#"{"id": 31}"#, 2.0 / 9.0),
            (r#"{"id": 32}"#, 1.0 / 9.0),
        ],
    );
    db.fails(
        &call("repair_frequency", "SELECT count(*) FROM orders", ", method => 'exact'"),
        "54000",
        "budget",
    );
}

#[test]
fn exists_stops_at_a_certain_row() {
    let mut db = database(
        "CREATE TABLE customer AS SELECT id FROM generate_series(0, 604) id;
         CREATE TABLE sale AS SELECT i AS id, i % 600 AS customer, 0 AS note FROM generate_series(0, 59999) i;
         INSERT INTO sale SELECT id, customer, 1 FROM sale WHERE id % 7 = 0 OR customer = 5;
         INSERT INTO sale VALUES (-1, 601, 0), (-1, 602, 0), (-2, 602, 0), (-2, 603, 0), (-3, 602, 0), (-3, 603, 0);
         CREATE INDEX ON sale (customer); CREATE INDEX ON sale (id)",
    );
    db.run("SELECT ocqa.declare_key('sale', 'id'); ANALYZE");
    let absent = "SELECT id FROM customer c WHERE NOT EXISTS (SELECT FROM sale WHERE customer = c.id)";
    let expected = [
        (r#"{"id": 600}"#, 1.0),
        (r#"{"id": 604}"#, 1.0),
        (r#"{"id": 601}"#, 2.0 / 3.0),
        (r#"{"id": 603}"#, 4.0 / 9.0),
        (r#"{"id": 602}"#, 8.0 / 27.0),
        (r#"{"id": 5}"#, 3f64.powi(-100)),
    ];
    check(&mut db, absent, &expected);
    let none = "SELECT FROM customer WHERE id = 1 AND NOT EXISTS (SELECT FROM sale WHERE customer > 5)";
    check(&mut db, none, &[("{}", 0.0)]);
    for query in [absent, none] {
        assert!(db.text(&call("explain", query, "")).contains("LIMIT"), "{query}");
    }
}

#[test]
fn a_value_that_no_draw_has_makes_nothing_exact() {
    let mut db = database(ORDERS);
    let empty = "SELECT count(*) FROM orders WHERE customer = 0 HAVING count(*) = 1";
    let found = only(&mut db, &format!("SELECT WHERE NOT EXISTS ({empty})"), "");
    assert_eq!((found.frequency, found.certain, found.method.as_str()), (1.0, None, "simulation"));
    let found = only(&mut db, &format!("SELECT EXISTS ({empty})"), "");
    assert!(found.frequency == 0.0 && found.high > 0.0 && found.method == "simulation", "{found:?}");
    db.notices();
    assert_eq!(answers(&mut db, empty, ""), []);
    assert!(db.notices()[0].message().contains("may be missing"));
}

#[test]
fn simulation_misses_no_more_often_than_delta() {
    let mut db = database(ORDERS);
    db.run("CREATE TABLE few AS SELECT * FROM orders WHERE id BETWEEN -8 AND -1; INSERT INTO few VALUES (-1, 0, 3), (-2, 0, 3);
            SELECT ocqa.declare_key('few', 'id')");
    for semantics in ["repairs", "sequences"] {
        let call = |options: &str| {
            format!(
                "ocqa.repair_frequency('SELECT sum(version) / 4 FROM few', semantics => '{semantics}', {options})"
            )
        };
        let shares = db.rows(&format!(
            "SELECT avg((abs(coalesce(s.frequency, 0) - e.frequency) > 0.1)::int), avg((e.frequency NOT BETWEEN low AND high)::int),
                    abs(avg(coalesce(s.frequency, 0)) - e.frequency) / sqrt(e.frequency / 116 / 1000)
             FROM (SELECT answer, frequency FROM {}) e LEFT JOIN (SELECT seed, s.* FROM generate_series(1, 1000) seed, {} s) s USING (answer)
             WHERE e.frequency > 0.1 GROUP BY answer, e.frequency",
            call("method => 'exact'"),
            call("epsilon => 0.1, delta => 0.2, method => 'simulation', seed => seed")
        ));
        assert!(shares.len() >= 2, "{shares:?}");
        for row in shares {
            let [far, outside, bias] = [0, 1, 2].map(|column| row[column].parse::<f64>().unwrap());
            assert!(far <= 0.2 && outside <= 0.2 && far > 0.0 && bias < 4.0, "{semantics}: {row:?}");
        }
    }
}

#[test]
fn a_seed_gives_one_result_for_any_order_of_rows() {
    let mut db = database(ORDERS);
    let sql = call(
        "summarize",
        "SELECT customer % 3 AS g, sum(version * 0.5), max(id * version) FROM orders GROUP BY 1",
        ", seed => 7",
    );
    let first = db.text(&sql);
    db.run("CREATE TEMP TABLE shuffled AS SELECT * FROM orders ORDER BY hashint4(id + version); TRUNCATE orders; INSERT INTO orders TABLE shuffled");
    assert!(first.contains("simulation") && db.text(&sql) == first, "{first}");
}

#[test]
fn summaries_say_what_is_wrong_with_a_call() {
    let mut db = database(RATES);
    db.fails(&call("summarize", "SELECT rate FROM rate", ""), "22023", "identify");
    db.fails(&call("summarize", "SELECT rate FROM rate", ", identify => '{Rate}'"), "42703", "\"rate\"");
    db.fails(
        &call("summarize", "SELECT sum(rate) FROM rate GROUP BY period", ""),
        "21000",
        "more than one row",
    );
    db.fails(&call("summarize", "SELECT sum(rate) FROM rate", ", coverage => 90"), "22023", "coverage");
    db.fails(&call("summarize", "SELECT sum(rate) FROM rate", ", identify => '{NULL}'"), "22023", "identify");
    let found = |db: &mut Database, query: &str| {
        db.text(&format!(
            "SELECT DISTINCT answer, measure FROM ({}) s ORDER BY 1, 2",
            call("summarize", query, "")
        ))
    };
    let counted = "SELECT n, count(*) FROM (SELECT count(*) AS n FROM rate GROUP BY period) c GROUP BY n";
    assert_eq!(found(&mut db, counted), r#"{"n": 1}|count"#);
    let nested = "WITH w AS (SELECT max(rate)::text AS top FROM rate) SELECT 'x' AS k, top, (SELECT count(*) FROM line) + 1 AS n FROM w";
    assert_eq!(found(&mut db, nested), "{\"k\": \"x\"}|n\n{\"k\": \"x\"}|top");
    let texts = call(
        "summarize",
        "SELECT string_agg(rate::text, ',' ORDER BY rate), json_agg(period ORDER BY period) FROM rate",
        "",
    );
    assert_eq!(
        db.text(&format!("SELECT expected, median, frequency FROM ({texts}) s")).lines().next(),
        Some("NULL|\"1.2,2.0\"|1")
    );
}
