//! The contract of `repair_frequency`.

use crate::answers::*;

#[test]
fn answers_come_with_their_frequencies() {
    let mut db = staff();
    check(&mut db, CITIES, &CITIES_FREQUENCIES);
    assert!(db.notices().is_empty());
}

#[test]
fn facts_of_one_block_are_exclusive() {
    let mut db = staff();
    check(
        &mut db,
        "SELECT name FROM employee",
        &[(r#"{"name": "Bob"}"#, 1.0), (r#"{"name": "Tom"}"#, 2.0 / 3.0)],
    );
    check(
        &mut db,
        "SELECT FROM employee a, employee b WHERE a.id = b.id AND a.dept <> b.dept",
        &[("{}", 0.0)],
    );
    check(&mut db, "SELECT a.id FROM employee a, employee b WHERE a.id = b.id AND a.dept <> b.dept", &[]);
}

#[test]
fn a_filter_hides_facts_but_does_not_shrink_their_block() {
    check(&mut staff(), "SELECT id FROM employee WHERE dept = 'sales'", &[(r#"{"id": 2}"#, 1.0 / 3.0)]);
}

#[test]
fn equal_rows_are_one_fact_and_a_null_key_conflicts_with_nothing() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE t (k int, j int, v text, unread text); SELECT ocqa.declare_key('t', 'k', 'j');
            INSERT INTO t VALUES (1, 1, 'twice', NULL), (1, 1, 'twice', NULL), (2, 1, 'two facts', 'x'), (2, 1, 'two facts', NULL),
                                 (3, NULL, 'one', ''), (3, NULL, 'other', '')");
    let expected = [
        (r#"{"v": "twice"}"#, 1.0),
        (r#"{"v": "two facts"}"#, 2.0 / 3.0),
        (r#"{"v": "one"}"#, 1.0),
        (r#"{"v": "other"}"#, 1.0),
    ];
    check(&mut db, "SELECT v FROM t", &expected);
}

#[test]
fn a_row_inserted_a_moment_ago_joins_its_block() {
    let (mut db, bob) = (staff(), "SELECT FROM employee WHERE name = 'Bob'");
    db.run("BEGIN");
    check(&mut db, bob, &[("{}", 1.0)]);
    db.run("INSERT INTO employee VALUES (1, 'Rob', 'lab')");
    check(&mut db, bob, &[("{}", 1.0 / 3.0)]);
    db.run("ROLLBACK");
    check(&mut db, bob, &[("{}", 1.0)]);
}

#[test]
fn a_boolean_query_always_has_one_row() {
    let mut db = staff();
    check(&mut db, "SELECT FROM employee WHERE dept = 'sales'", &[("{}", 1.0 / 3.0)]);
    check(&mut db, "SELECT EXISTS (SELECT 1 FROM employee WHERE dept = 'sales')", &[("{}", 1.0 / 3.0)]);
    check(
        &mut db,
        "WITH e AS (TABLE employee) SELECT EXISTS (SELECT * FROM e WHERE id = 9) AS found",
        &[("{}", 0.0)],
    );
    check_with(
        &mut db,
        "SELECT FROM employee WHERE dept = 'sales'",
        ", min_frequency => 0.9",
        &[("{}", 1.0 / 3.0)],
    );
    check(&mut db, "SELECT", &[("{}", 1.0)]);
    check(&mut db, "SELECT WHERE false", &[("{}", 0.0)]);
}

#[test]
fn repeated_column_names_get_suffixes() {
    let mut db = staff();
    check(
        &mut db,
        "SELECT id, name AS id, 7 AS id_2, id FROM employee WHERE id = 1",
        &[(r#"{"id": 1, "id_3": "Bob", "id_2": 7, "id_4": 1}"#, 1.0)],
    );
    let long = "é".repeat(31);
    let answer = only(&mut db, &format!("SELECT 1 AS {long}, 2 AS {long}"), "").answer;
    assert_eq!(answer, serde_json::json!({ &long: 1, format!("{}_2", "é".repeat(30)): 2 }));
}

#[test]
fn min_frequency_keeps_what_reaches_it() {
    let mut db = staff();
    check_with(&mut db, CITIES, ", min_frequency => 1 / 3::float8", &CITIES_FREQUENCIES[..2]);
    check_with(&mut db, CITIES, ", min_frequency => 1", &CITIES_FREQUENCIES[..1]);
}

#[test]
fn a_named_method_runs_on_whatever_is_not_certain() {
    let mut db = staff();
    for method in &METHODS[1..] {
        let found = answers(&mut db, CITIES, &format!(", method => '{method}', seed => 1"));
        assert_eq!(
            found.iter().map(|answer| &answer.method).collect::<Vec<_>>(),
            ["exact", method, method, method]
        );
        assert!(found.iter().zip(CITIES_FREQUENCIES).all(|(answer, (_, expected))| close(
            answer.frequency,
            expected,
            0.05
        )));
    }
}

#[test]
fn a_key_is_the_argument_then_the_declared_one_then_the_primary_key() {
    let (mut db, query) = (pg_test::database(), "SELECT FROM t WHERE id = 1");
    db.run("CREATE TABLE t (id int PRIMARY KEY, a int, b int); INSERT INTO t VALUES (1, 1, 1), (2, 1, 1), (3, 2, 1)");
    check(&mut db, query, &[("{}", 1.0)]);
    assert!(db.notices()[0].message().contains("declare_key"));
    db.run("SELECT ocqa.declare_key('t', 'a')");
    check(&mut db, query, &[("{}", 1.0 / 3.0)]);
    check_with(&mut db, query, r#", keys => '{"public.t": ["b"]}'"#, &[("{}", 1.0 / 4.0)]);
}

#[test]
fn a_deferred_primary_key_proves_nothing_in_mid_transaction() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE t (id int PRIMARY KEY DEFERRABLE INITIALLY DEFERRED, v int)");
    db.run("BEGIN; INSERT INTO t VALUES (1, 1), (1, 2)");
    check(&mut db, "SELECT id FROM t", &[(r#"{"id": 1}"#, 2.0 / 3.0)]);
}

#[test]
fn bad_arguments_are_named() {
    let mut db = staff();
    for (arguments, code, text) in [
        ("epsilon => 0", "22023", "epsilon must be above 0 and below 1"),
        ("epsilon => 'NaN'", "22023", "epsilon"),
        ("delta => 1", "22023", "delta"),
        ("delta => NULL", "22023", "delta"),
        ("min_frequency => -0.1", "22023", "min_frequency must be from 0 to 1"),
        ("semantics => 'repair'", "22023", "subset_repairs, sequences"),
        ("method => NULL", "22023", "monte_carlo"),
        ("scope => '{NULL}'", "22023", "scope"),
        ("keys => '[]'", "22023", "keys"),
        (r#"keys => '{"employee": []}'"#, "22023", "employee"),
        (r#"keys => '{"employe": ["id"]}'"#, "42P01", "employe"),
        (r#"keys => '{"employee": ["ID"]}'"#, "42703", "ID"),
        ("epsilon => 1e-12, method => 'monte_carlo'", "54000", "epsilon"),
    ] {
        db.fails(&call("repair_frequency", CITIES, &format!(", {arguments}")), code, text);
    }
    db.fails("SELECT ocqa.repair_frequency(NULL)", "22023", "query");
    db.fails("SELECT ocqa.repair_frequency(' -- nothing')", "22023", "empty");
}

#[test]
fn errors_in_the_query_are_postgresqls_own_with_their_position() {
    let mut db = staff();
    for (query, code, position) in
        [("SELECT 'é', nme FROM employee", "42703", 13), ("SELECT id FROM employee WHERE", "42601", 30)]
    {
        let error = db.fails(&call("repair_frequency", query, ""), code, "");
        assert_eq!(
            error.position(),
            Some(&postgres::error::ErrorPosition::Internal { position, query: query.to_owned() })
        );
    }
    db.run("CREATE FUNCTION fail(int) RETURNS bool STABLE LANGUAGE plpgsql AS $$ BEGIN RAISE 'mine' USING ERRCODE = 'U1234'; END $$");
    let error =
        db.fails(&call("repair_frequency", "SELECT FROM employee WHERE fail(id)", ""), "U1234", "mine");
    assert!(error.where_().unwrap().contains("fail(integer)"));
}

#[test]
fn a_selective_query_reads_through_the_indexes() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE child AS SELECT i % 40000 AS id, i % 30000 AS parent FROM generate_series(1, 50000) i;
            CREATE TABLE parent AS SELECT i % 30000 AS id, i AS v FROM generate_series(1, 50000) i;
            CREATE INDEX ON child (id); CREATE INDEX ON parent (id); ANALYZE;
            SELECT ocqa.declare_key('child', 'id'), ocqa.declare_key('parent', 'id')",
    );
    let read = "SELECT sum(seq_tup_read + idx_tup_fetch)::bigint FROM pg_stat_xact_user_tables WHERE schemaname = 'public'";
    db.run("BEGIN");
    let before: i64 = db.value(read);
    check_frequencies(
        &mut db,
        "SELECT v FROM child JOIN parent ON parent.id = child.parent WHERE child.id = 7",
        &[1.0 / 9.0; 4],
    );
    assert!(db.value::<i64>(read) - before < 100);
}

#[test]
fn safe_queries_are_exact_with_a_block_of_100000_facts() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE r AS SELECT i % 1000 AS k, 0 AS y, i AS x FROM generate_series(1, 2000) i;
            CREATE TABLE s AS SELECT 0 AS y, i AS z FROM generate_series(1, 100000) i; ANALYZE;
            SELECT ocqa.declare_key('r', 'k'), ocqa.declare_key('s', 'y')",
    );
    check_frequencies(
        &mut db,
        "SELECT x FROM r JOIN s USING (y) WHERE z % 2 = 0",
        &[50000.0 / 100001.0 / 3.0; 2000],
    );
    let sql = "SELECT count(*), bool_and(method = 'exact' AND frequency = 1 / 100001::float8) FROM ocqa.repair_frequency('TABLE s')";
    assert_eq!(db.text(sql), "100000|t");
}

#[test]
fn many_batches_of_keys_agree_with_counting_in_sql() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE t AS SELECT (i::bigint * i % 100003)::int AS k, i FROM generate_series(1, 70000) i; SELECT ocqa.declare_key('t', 'k')");
    for setup in [
        "ANALYZE t",
        "CREATE INDEX ON t (k)",
        "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0",
    ] {
        db.run(setup);
        for (setting, filter) in ROUTES.into_iter().flat_map(|route| [(route, "true"), (route, "i % 40 = 0")])
        {
            route(&mut db, setting);
            let wrong = format!(
                "SELECT count(*) FROM ocqa.repair_rows('SELECT i FROM t WHERE {filter}') r(i int, frequency float8)
                 FULL JOIN (SELECT * FROM (SELECT i, count(*) OVER (PARTITION BY k) AS n FROM t) t WHERE {filter}) t USING (i)
                 WHERE frequency IS DISTINCT FROM CASE n WHEN 1 THEN 1 ELSE 1 / (n + 1)::float8 END"
            );
            assert_eq!(db.value::<i64>(&wrong), 0, "{setup}, {filter}");
        }
    }
}
