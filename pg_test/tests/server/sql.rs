//! The SQL that is answered, and the SQL that is refused.

use crate::answers::*;

#[test]
fn spelling_changes_nothing() {
    let mut db = staff();
    db.run(r#"CREATE SCHEMA "Büro"; CREATE VIEW "Büro"."Abteilung ""x""" AS SELECT id AS dept, city AS "Städte" FROM department"#);
    for query in [
        "select E.NAME, d.City from Employee e, PUBLIC.department d where D.id = e.dept;",
        "\u{feff}SELECT name, -- who\r\n  city /* where; /* nested */ */\r\nFROM employee JOIN department d ON d.id = dept ;\r\n",
        r#"SELECT DISTINCT name, "Städte" AS city FROM employee NATURAL JOIN "Büro"."Abteilung ""x""""#,
        "SELECT j.name, j.city FROM (employee JOIN department AS d (dept) USING (dept)) j",
        "(SELECT name, city FROM ONLY employee e CROSS JOIN department d WHERE (d.id, true) = (e.dept, true) GROUP BY 1, city HAVING name <> '')",
        "WITH e AS MATERIALIZED (TABLE employee), j AS (SELECT name, city FROM e, department d WHERE lower(d.id) = lower(dept)) TABLE j",
        "SELECT (e).name, d.city FROM employee e, LATERAL (SELECT * FROM department WHERE id = e.dept ORDER BY city) d",
        "SELECT name, city FROM employee, department d WHERE d.id = ANY (ARRAY[dept]) AND -2 ^ 2 = 4",
    ] {
        check(&mut db, query, &CITIES_FREQUENCIES);
    }
}

#[test]
fn order_by_breaks_ties() {
    let mut db = staff();
    db.run("INSERT INTO department VALUES ('sales', NULL)");
    let mut cities = |order: &str| {
        let cities = db.text(&format!(
            "SELECT answer ->> 'city' FROM ({}) r",
            call("repair_frequency", &format!("SELECT city FROM department {order}"), "")
        ));
        (cities.replace('\n', " "), db.notices().len())
    };
    assert_eq!(cities(""), ("Milan Leeds Oslo NULL".to_owned(), 0));
    assert_eq!(cities("ORDER BY city DESC"), ("Milan NULL Oslo Leeds".to_owned(), 0));
    assert_eq!(cities("ORDER BY 1 DESC NULLS LAST"), ("Milan Oslo Leeds NULL".to_owned(), 0));
    assert_eq!(cities("ORDER BY id, city DESC"), ("Milan Leeds Oslo NULL".to_owned(), 1));
}

#[test]
fn what_cannot_be_answered_is_refused_by_name() {
    let mut db = staff();
    db.run(
        "CREATE VIEW noisy AS SELECT random();
            CREATE FUNCTION everyone() RETURNS SETOF employee LANGUAGE sql STABLE AS 'TABLE employee'",
    );
    for (query, construct) in [
        ("SELECT * FROM everyone()", "everyone()"),
        ("SELECT ctid FROM employee", "system columns"),
        ("SELECT FROM employee TABLESAMPLE SYSTEM (50)", "TABLESAMPLE"),
        ("SELECT FROM employee WHERE random() < 0.5", "random()"),
        ("SELECT FROM employee, noisy", "random()"),
    ] {
        for route in ["circuit", "operators", "each_repair"] {
            db.run(&format!("SET ocqa.route = {route}"));
            refused(&mut db, query, construct);
            refused(&mut db, &format!("SELECT count(q) FROM ({query}) q"), construct);
        }
    }
}

/// Forms that the fuzzer does not make. Each is compared with PostgreSQL on the nine repairs.
#[test]
fn unusual_forms_are_answered_on_every_route() {
    let mut db = staff();
    db.run(
        "CREATE VIEW heads AS SELECT dept, count(*) FROM employee GROUP BY 1; CREATE SCHEMA repair;
            CREATE TABLE repair.employee (LIKE employee); CREATE TABLE repair.department (LIKE department);
            CREATE VIEW repair.heads AS SELECT dept, count(*) FROM repair.employee GROUP BY 1",
    );
    for query in [
        "SELECT dept FROM employee GROUP BY 1 ORDER BY max(id)",
        "SELECT h, to_jsonb(e) FROM heads h JOIN employee e USING (dept)",
        "SELECT h IS NULL AS none, d FROM department d LEFT JOIN heads h ON h.dept = d.id",
        "SELECT e, e IS NULL AS none FROM department d LEFT JOIN employee e ON e.dept = d.id",
        "SELECT j FROM (employee e FULL JOIN department d (dept) USING (dept)) j",
        "SELECT 1 AS one FROM employee HAVING true",
        "SELECT count(*) FROM employee GROUP BY DISTINCT ROLLUP (dept), ROLLUP (dept), GROUPING SETS ((), (), (name))",
        "SELECT 1 AS one, count(*) FROM employee GROUP BY ROLLUP (1)",
        "SELECT upper(dept) || '!' AS d, (SELECT max(city) FROM department WHERE id = e.dept) FROM employee e GROUP BY upper(dept), dept",
        "SELECT (SELECT max(e.id + length(city)) FROM department), (SELECT 1) AS one FROM employee e",
        "SELECT (SELECT count(e.id) FROM department LIMIT 1) FROM employee e",
        "SELECT name FROM employee ORDER BY id DESC LIMIT (SELECT count(*) FROM department)",
        "SELECT city FROM employee e, LATERAL (SELECT city FROM department ORDER BY 1 LIMIT e.id) d",
        "SELECT name FROM employee ORDER BY id LIMIT ALL OFFSET 1",
        "SELECT name FROM employee LIMIT 0",
        "SELECT string_agg(name, ',') FROM (SELECT name FROM employee ORDER BY id DESC) e",
        "SELECT ARRAY(SELECT ARRAY[id, city] FROM department ORDER BY city DESC), ARRAY(SELECT 1 FROM employee WHERE id = 2) AS b",
        "SELECT rank('m') WITHIN GROUP (ORDER BY dept), mode() WITHIN GROUP (ORDER BY dept) FROM employee",
        "SELECT id, percentile_disc(id / 2.0) WITHIN GROUP (ORDER BY dept) FROM employee GROUP BY id",
        "SELECT name, lag(name, 1, '-') OVER w, ntile(2) OVER w, count(*) FILTER (WHERE dept = 'lab') OVER (w ROWS 1 PRECEDING)
         FROM employee WINDOW w AS (ORDER BY id)",
        "SELECT sum(id) OVER (ORDER BY id RANGE BETWEEN 1 PRECEDING AND CURRENT ROW EXCLUDE CURRENT ROW) FROM employee",
        "SELECT generate_series(1, count(*)), unnest(array_agg(name ORDER BY name)) FROM employee",
        "SELECT count(*) FROM employee GROUP BY generate_series(1, id)",
        "SELECT n FROM generate_series(1, (SELECT count(*) FROM employee)) WITH ORDINALITY g(m, n)",
        "SELECT count(*) FROM (VALUES ((SELECT max(id) FROM employee)), (2)) v(n) GROUP BY n",
        "SELECT name, EXISTS (SELECT FROM department WHERE id = dept AND city > 'M') FROM employee",
        "SELECT NOT EXISTS (SELECT FROM employee WHERE dept = 'sales') AS none",
        "SELECT city FROM department WHERE city LIKE ANY (SELECT left(dept, 0) || '%s' FROM employee WHERE id = 2)",
        "SELECT id FROM employee WHERE id + 0.5 > ALL (SELECT length(city)::float8 - 3.5 FROM department)",
        "SELECT sum(1 / (id - 1)) FILTER (WHERE id > 1), max(name COLLATE \"C\"), json_agg(e ORDER BY id)::text FROM employee e",
        "SELECT r FROM (SELECT ROW(dept, count(*)) AS r FROM employee GROUP BY dept) q WHERE r IS NOT NULL",
        "SELECT ARRAY[dept] AS a, NULL::int AS b FROM employee INTERSECT SELECT ARRAY[id], NULL FROM department WHERE city > 'M'",
        "WITH RECURSIVE r(n) AS (SELECT max(id) FROM employee UNION ALL SELECT n + 1 FROM r WHERE n < 3)
         CYCLE n SET seen USING path SELECT n, seen FROM r",
    ] {
        let mut expected = std::collections::BTreeMap::<String, usize>::new();
        for (dept, city) in ["lab", "sales", ""].into_iter().flat_map(|dept| ["Leeds", "Oslo", ""].map(|city| (dept, city))) {
            let rows = db.rows(&format!(
                "SET LOCAL search_path = repair; DELETE FROM employee; DELETE FROM department;
                 INSERT INTO employee SELECT * FROM public.employee WHERE id = 1 OR dept = '{dept}';
                 INSERT INTO department SELECT * FROM public.department WHERE id = 'lab' OR city = '{city}';
                 SELECT DISTINCT to_jsonb(judged) FROM ({query}) judged"
            ));
            rows.into_iter().for_each(|mut row| *expected.entry(row.remove(0)).or_default() += 1);
        }
        let expected: Vec<(&str, f64)> = expected.iter().map(|(json, &count)| (json.as_str(), count as f64 / 9.0)).collect();
        for route in ["circuit", "operators", "each_repair"] {
            db.run(&format!("SET ocqa.route = {route}"));
            check(&mut db, query, &expected);
            db.run(&call("explain", query, ""));
        }
    }
}

#[test]
fn anything_may_be_asked_of_relations_without_conflicts() {
    let mut db = staff();
    db.run(
        "CREATE TABLE closed (dept text); INSERT INTO closed VALUES ('lab'), ('lab');
            CREATE VIEW tally AS SELECT dept, count(*) FROM closed GROUP BY 1",
    );
    let tom = [(r#"{"name": "Tom"}"#, 1.0 / 3.0)];
    check(
        &mut db,
        "SELECT name FROM employee e WHERE NOT EXISTS (SELECT FROM closed c WHERE c.dept = e.dept)",
        &tom,
    );
    check(&mut db, "SELECT name FROM employee JOIN tally USING (dept) WHERE id = count", &tom);
    check(
        &mut db,
        "WITH top AS (SELECT count(*) n, max(dept) dept FROM closed) SELECT name FROM employee NATURAL JOIN top WHERE id = n",
        &tom,
    );
    check(&mut db, "SELECT name FROM employee JOIN unnest(ARRAY['sales', 'shop']) dept USING (dept)", &tom);
    check_with(
        &mut db,
        "TABLE tally",
        ", semantics => 'subsets'",
        &[(r#"{"dept": "lab", "count": 1}"#, 0.5)],
    );
}

#[test]
fn a_function_may_not_read_conflicts_unseen() {
    let mut db = staff();
    db.run("CREATE TABLE wanted AS SELECT 'sales' AS dept;
            CREATE FUNCTION is_wanted(d text) RETURNS bool STABLE LANGUAGE sql RETURN d IN (TABLE wanted);
            CREATE FUNCTION has_city(d text) RETURNS bool STABLE PARALLEL SAFE LANGUAGE sql RETURN d IN (SELECT id FROM department);
            CREATE FUNCTION staff() RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM employee); END';
            CREATE VIEW placed AS SELECT dept FROM wanted WHERE has_city(dept)");
    check(&mut db, "SELECT id FROM employee WHERE is_wanted(dept)", &[(r#"{"id": 2}"#, 1.0 / 3.0)]);
    for setting in ROUTES {
        route(&mut db, setting);
        refused(&mut db, "SELECT id FROM employee WHERE has_city(dept)", "reads department");
        refused(&mut db, "SELECT has_city(dept) FROM wanted", "reads department");
        refused(&mut db, "TABLE placed", "reads department");
        refused(&mut db, "SELECT id FROM employee WHERE id < staff()", "reads employee");
        refused(&mut db, "SELECT FROM ocqa.repair_frequency('TABLE employee')", "reads employee");
    }
}

#[test]
fn a_view_with_a_key_is_a_base_relation() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE report (source, flight, time) AS VALUES ('a', 1, 10), ('b', 1, 10), ('c', 1, 20);
            CREATE VIEW by_value AS SELECT flight, time FROM report;
            CREATE MATERIALIZED VIEW latest AS SELECT flight, max(time) AS time FROM report GROUP BY source, flight;
            SELECT ocqa.declare_key('report', 'flight'), ocqa.declare_key('latest', 'flight')");
    check_frequencies(&mut db, "SELECT time FROM by_value", &[2.0 / 4.0, 1.0 / 4.0]);
    db.fails("SELECT ocqa.conflicts('by_value')", "0A000", "declare a key on the view");
    db.run("SELECT ocqa.declare_key('by_value', 'flight')");
    check_frequencies(&mut db, "SELECT time FROM by_value", &[1.0 / 3.0; 2]);
    check_frequencies(&mut db, "SELECT time FROM latest", &[1.0 / 3.0; 2]);
}

#[test]
fn the_select_list_is_computed_only_for_rows_that_join() {
    let mut db = staff();
    check(
        &mut db,
        "SELECT 10 / (e.id - 1) AS n FROM employee e JOIN department d ON d.id = e.dept WHERE city = 'Oslo'",
        &[(r#"{"n": 10}"#, 1.0 / 9.0)],
    );
}

#[test]
fn whole_rows_are_values() {
    let mut db = staff();
    let tom = (r#"{"e": {"id": 2, "name": "Tom", "dept": "sales"}}"#, 1.0 / 3.0);
    check(&mut db, "SELECT e FROM employee e WHERE dept = 'sales'", &[tom]);
    check(&mut db, "SELECT e FROM (SELECT * FROM employee WHERE dept = 'sales') e", &[tom]);
    check(
        &mut db,
        "SELECT FROM employee e, department d WHERE e::text > d::text AND city = 'Oslo'",
        &[("{}", 0.0)],
    );
    check(
        &mut db,
        "SELECT FROM employee e, department d WHERE e::text < d::text AND city = 'Oslo'",
        &[("{}", 1.0 / 3.0)],
    );
}

#[test]
fn an_inequality_between_distant_tables_does_not_form_their_product() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE a AS SELECT i / 2 AS k, i AS v FROM generate_series(0, 5999) i; CREATE TABLE c AS TABLE a;
            CREATE TABLE b AS SELECT i AS a, i AS c FROM generate_series(0, 2999) i; ANALYZE;
            SELECT ocqa.declare_key('a', 'k'), ocqa.declare_key('c', 'k'); SET ocqa.memory_limit = '20MB'");
    check_frequencies(
        &mut db,
        "SELECT b.a FROM a, b, c WHERE a.k = b.a AND b.c = c.k AND a.v < c.v",
        &[1.0 / 9.0; 3000],
    );
}

#[test]
fn what_postgresql_computes_once_is_computed_once() {
    let mut db = staff();
    // Each scan gives other values, as a parallel sum of floats can.
    db.run("CREATE FUNCTION drift(int) RETURNS float8 STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 + random() / 10; END';
            CREATE TABLE sale (id, amount) AS VALUES (1, 1), (2, 5), (2, 5);
            CREATE VIEW mean AS SELECT avg(drift(amount)) - 2 AS value FROM sale");
    let tom = [(r#"{"name": "Tom"}"#, 2.0 / 3.0)];
    for query in [
        "SELECT name FROM employee, (SELECT avg(drift(amount)) - 2 AS value FROM sale) mean WHERE id > value",
        "SELECT name FROM employee, mean WHERE id > value",
        "WITH s AS (TABLE sale), total AS (SELECT id, sum(drift(amount)) AS sum FROM s GROUP BY 1)
         SELECT name FROM employee JOIN total USING (id) WHERE sum = (SELECT max(sum) FROM total)",
        "WITH RECURSIVE even AS (SELECT 0 AS id UNION SELECT id + 2 FROM even WHERE id < 9) SELECT name FROM employee NATURAL JOIN even",
    ] {
        check(&mut db, query, &tom);
        assert_eq!(db.text(&call("count_answers", query, "")), "1|exact");
        db.run(&format!("{}; {}", call("explain", query, ""), call("decompose", query, "")));
    }
}

#[test]
fn a_fence_keeps_its_filtered_rows_from_outer_conditions() {
    let mut db = pg_test::database();
    let numeric = "lower(trim(replace(s, ',', ''))) ~ '^[0-9]+$'";
    db.run(&format!(
        "CREATE TABLE t (k, s) AS VALUES (1, '5'), (1, 'n/a'), (2, '7'); SELECT ocqa.declare_key('t', 'k');
         CREATE TABLE good (s) AS VALUES ('5'), ('7');
         CREATE VIEW filtered WITH (security_barrier) AS SELECT * FROM t WHERE {numeric};
         CREATE VIEW joined WITH (security_barrier) AS SELECT * FROM t NATURAL JOIN good"
    ));
    for query in [
        &format!("WITH n AS MATERIALIZED (SELECT * FROM t WHERE {numeric}) SELECT k FROM n WHERE s::int > 1"),
        "SELECT k FROM filtered WHERE s::int > 1",
        "SELECT k FROM joined WHERE s::int > 1",
        "SELECT k FROM joined JOIN generate_series(1, 9) n ON n = s::int",
        "SELECT s::int FROM t NATURAL JOIN good",
    ] {
        check_frequencies(&mut db, query, &[1.0, 1.0 / 3.0]);
        assert_eq!(db.text(&call("count_answers", query, "")), "2|exact");
    }
}

#[test]
fn every_clause_around_exists_counts() {
    let mut db = staff();
    check(
        &mut db,
        "SELECT FROM department d WHERE EXISTS (SELECT 1 FROM employee WHERE dept = d.id AND id = 2 LIMIT 1) AND id = 'lab'",
        &[("{}", 1.0 / 3.0)],
    );
    check(&mut db, "SELECT EXISTS (SELECT FROM employee LIMIT 0)", &[("{}", 0.0)]);
    check(&mut db, "SELECT EXISTS (SELECT FROM employee LIMIT 1 OFFSET 1)", &[("{}", 2.0 / 3.0)]);
    check(&mut db, "SELECT EXISTS (SELECT FROM employee) LIMIT 0", &[("{}", 0.0)]);
    check(&mut db, "SELECT EXISTS (SELECT FROM employee) GROUP BY 1 HAVING false", &[]);
}

#[test]
fn constants_that_look_like_relations_are_only_constants() {
    let query = "SELECT FROM employee WHERE id::oid NOT IN (999999, 'pg_class_oid_index'::regclass) AND id::oid <> 888888";
    check(&mut staff(), query, &[("{}", 1.0)]);
}

#[test]
fn rows_are_grouped_by_an_expression_before_they_are_joined() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE a AS SELECT i AS k, i % 2 AS g FROM generate_series(1, 9000) i; CREATE TABLE b AS TABLE a; ANALYZE;
            SELECT ocqa.declare_key('a', 'k'), ocqa.declare_key('b', 'k'); SET ocqa.memory_limit = '20MB'");
    check_frequencies(&mut db, "SELECT a.k % 2, b.k % 3 FROM a JOIN b USING (g)", &[1.0; 6]);
}
