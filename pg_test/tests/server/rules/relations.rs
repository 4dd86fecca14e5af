//! Relations and types in which equal keys are easy to miss.

use pg_test::{database, quote_literal};

use super::{MAXIMAL, declare, shares};

#[test]
fn a_view_whose_rows_differ_between_scans_is_read_once() {
    let mut db = database();
    // Each scan sums in another order, as parallel workers do.
    db.run(
        "CREATE FUNCTION drift(int) RETURNS float8 STABLE LANGUAGE plpgsql AS 'BEGIN RETURN random(); END';
         CREATE TABLE reading AS SELECT i % 20 AS id, i / 20 % 2 AS source, i FROM generate_series(1, 400) i;
         CREATE VIEW total AS SELECT id, source, sum(sqrt(i::float8) ORDER BY drift(i)) AS x FROM reading GROUP BY 1, 2;
         CREATE VIEW above AS TABLE total; CREATE VIEW latest AS SELECT id, source, i FROM reading ORDER BY drift(i) LIMIT 30;
         CREATE VIEW drifting AS SELECT id, drift(i) FROM reading;
         SELECT ocqa.declare_key(v, 'id') FROM unnest('{above, latest, drifting}'::regclass[]) v",
    );
    assert_eq!(
        db.text("SELECT count(*), count(DISTINCT id) FROM ocqa.sample_repair(NULL::above, 'subset_repairs')"),
        "20|20"
    );
    assert_eq!(db.text("SELECT count(*) = count(DISTINCT id) FROM ocqa.best_repair(NULL::latest)"), "t");
    assert_eq!(db.text("SELECT count(*), min(facts), max(facts) FROM ocqa.conflicts('above')"), "20|2|2");
    assert_eq!(
        shares(&mut db, "SELECT b.source FROM above a JOIN above b ON a = b WHERE a.id = 3", MAXIMAL),
        "0=0.5 1=0.5"
    );
    assert_eq!(
        db.text(r#"SELECT count(*) FROM ocqa.why('SELECT id FROM above WHERE x > 0', '{"id": 3}')"#),
        "2"
    );
    // A function that is not as stable as it says gets an error, never a row without its conflict.
    for call in
        ["sample_repair(NULL::drifting)", "conflicts('drifting')", "repair_frequency('TABLE drifting')"]
    {
        db.fails(&format!("SELECT ocqa.{call}"), "40001", "changed during the call");
    }
}

#[test]
fn a_partition_key_may_have_an_equality_of_its_own() {
    let mut db = database();
    if !db.require_extension("citext") {
        return;
    }
    db.run(
        "CREATE TABLE p (k citext, v int) PARTITION BY LIST (k text_ops);
         CREATE TABLE p1 PARTITION OF p FOR VALUES IN ('a'); CREATE TABLE p2 PARTITION OF p FOR VALUES IN ('A');
         INSERT INTO p VALUES ('a', 1), ('A', 2); SELECT ocqa.declare_key('p', 'k')",
    );
    for setting in ["off", "on"] {
        db.run(&format!("SET enable_partitionwise_aggregate = {setting}"));
        assert_eq!(shares(&mut db, "SELECT v FROM p1", ""), "1=0.3333");
        assert_eq!(db.text("SELECT ocqa.count_repairs('p'), count(*) FROM ocqa.conflicts('p')"), "3|1");
    }
}

#[test]
fn a_partition_takes_its_parent_s_rules_by_column_name() {
    let mut db = database();
    db.run(
        "CREATE TABLE p (region int, email text, id int) PARTITION BY LIST (region);
         CREATE TABLE p1 (id int, gone int, email text, region int); ALTER TABLE p1 DROP gone;
         ALTER TABLE p ATTACH PARTITION p1 FOR VALUES IN (1); CREATE TABLE p2 PARTITION OF p DEFAULT;
         INSERT INTO p VALUES (1, 'a', 1), (1, 'A', 2), (2, 'a', 3)",
    );
    for (rule, expected) in
        [("UNIQUE (region, lower(email))", "1=0.5 2=0.5"), ("UNIQUE (lower(email))", "1=0.3333 2=0.3333")]
    {
        db.execute("SELECT ocqa.declare_rule('p', $1, 'r')", &[&rule]).unwrap();
        assert_eq!(shares(&mut db, "SELECT id FROM p1", MAXIMAL), expected);
    }
    db.run("SELECT ocqa.declare_priority('p', 'id DESC')");
    assert_eq!(
        db.text("SELECT id FROM ocqa.best_repair(NULL::p1); SELECT id FROM ocqa.best_repair(NULL::p2)"),
        "3"
    );
}

#[test]
fn name_heeds_a_nondeterministic_collation() {
    let mut db = database();
    if !db.require_icu() {
        return;
    }
    db.run("CREATE COLLATION anycase (provider = icu, locale = '@colStrength=secondary', deterministic = false); CREATE TYPE pair AS (n name COLLATE anycase)");
    for (of, value) in
        [("name COLLATE anycase", "#"), ("name[] COLLATE anycase", "ARRAY[#]"), ("pair", "ROW(#)::pair")]
    {
        let [lower, upper] =
            ["'a' || i", "'A' || i"].map(|text| value.replace('#', &format!("({text})::name")));
        db.run(&format!(
            "CREATE TABLE n (k {of}, v int);
             INSERT INTO n SELECT {lower}, 1 FROM generate_series(1, 300) i UNION ALL SELECT {upper}, 2 FROM generate_series(1, 300) i;
             ANALYZE n; SELECT ocqa.declare_key('n', 'k')"
        ));
        assert_eq!(db.text("SELECT count(*) FROM ocqa.conflicts('n')"), "300", "{of}");
        assert_eq!(db.text("SELECT count(*), min(frequency), max(frequency) FROM ocqa.repair_frequency('TABLE n', semantics => 'subset_repairs')"), "600|0.5|0.5");
        db.run("DROP TABLE n");
    }
}

#[test]
fn a_remote_column_may_have_another_type_than_its_declared_text() {
    let mut db = database();
    if !db.require_extension("postgres_fdw") {
        return;
    }
    let host = quote_literal(db.cluster().socket_directory().to_str().unwrap());
    let server = format!(
        "CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host {host}, port '5432', dbname '{}')",
        db.name()
    );
    db.run(&format!("{server}; CREATE USER MAPPING FOR postgres SERVER here OPTIONS (user 'postgres'); CREATE TYPE grade AS ENUM ('t', 'f')"));
    // The last two print otherwise than they cast to text.
    for of in ["grade", "boolean", "char(3)"] {
        db.run(&format!(
            "CREATE TABLE remote (k {of}, v int); INSERT INTO remote VALUES ('t', 1), ('t', 2), ('t', 2), ('f', 3);
             CREATE FOREIGN TABLE far (k text, v int) SERVER here OPTIONS (table_name 'remote'); SELECT ocqa.declare_key('far', 'k')"
        ));
        assert_eq!(shares(&mut db, "SELECT v FROM far WHERE v <> 2", MAXIMAL), "1=0.5 3=1", "{of}");
        assert_eq!(db.text("SELECT count(*) FROM ocqa.best_repair(NULL::far)"), "2");
        declare(&mut db, "far", &["EXCLUDE (int4range(v, v + 2) WITH &&) WHERE v > 1"]);
        assert_eq!(shares(&mut db, "SELECT v FROM far", ""), "1=0.4 2=0.2 3=0.4", "{of}");
        db.run("DROP FOREIGN TABLE far; DROP TABLE remote");
    }
}

#[test]
fn a_subnormal_trust_keeps_its_digits() {
    let mut db = database();
    db.run(
        "CREATE TABLE t (k, v, trust) AS VALUES (0, 0, 5e-324::float8), (0, 1, 0.9), (0, 2, 0.9), (0, 3, 0.9);
         SELECT ocqa.declare_key('t', 'k'), ocqa.declare_trust('t', 'trust')",
    );
    let call = "ocqa.repair_frequency_log10('SELECT FROM t WHERE v = 0', semantics => 'trust'";
    assert_eq!(
        db.text(&format!("SELECT round(log10_frequency::numeric, 3), method FROM {call})")),
        "-323.738|exact"
    );
    assert_eq!(
        db.text(&format!(
            "SELECT round(log10_frequency::numeric, 3), method FROM {call}, method => 'karp_luby')"
        )),
        "-323.738|karp_luby"
    );
}

#[test]
fn no_function_shows_rows_from_a_closed_schema() {
    let mut db = database();
    let reader = db.create_role("reader");
    db.run(&format!(
        "CREATE SCHEMA closed; CREATE TABLE closed.pay (id, amount) AS VALUES (1, 10), (1, 99); SELECT ocqa.declare_key('closed.pay', 'id');
         CREATE VIEW pay WITH (security_invoker) AS SELECT id FROM closed.pay WHERE amount < 50;
         CREATE VIEW typed AS SELECT NULL::closed.pay AS nothing; GRANT SELECT ON closed.pay, pay, typed TO {reader}"
    ));
    let (id, mut session) = (db.text("SELECT 'closed.pay'::regclass::oid"), db.connect_as(&reader));
    assert_eq!(shares(&mut session, "TABLE pay", ""), "1=0.3333");
    for call in [
        r#"why('TABLE pay', '{"id": 1}')"#,
        "conflicts(@::regclass)",
        "profile(@::regclass)",
        "count_repairs(@::regclass)",
        "sample_repair((SELECT nothing FROM typed))",
        "best_repair((SELECT nothing FROM typed))",
        r#"repair_frequency('TABLE pay', keys => '{"@": "amount"}')"#,
        "repair_count('TABLE pay', scope => ARRAY[@::regclass])",
    ] {
        session.fails(
            &format!("SELECT ocqa.{}", call.replace('@', &id)),
            "42501",
            "permission denied for schema closed",
        );
    }
    assert_eq!(session.text("SELECT * FROM ocqa.profile()"), "");
}
