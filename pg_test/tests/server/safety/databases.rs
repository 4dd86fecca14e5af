//! The encodings, types and kinds of table that real databases have.

use pg_test::{Cluster, Database};

use crate::answers::*;

#[test]
fn latin1_and_win1252_give_the_results_of_utf8() {
    let results = ["UTF8", "LATIN1", "WIN1252"].map(|encoding| {
        let mut db = Cluster::shared().database_with_encoding(encoding);
        db.run(r#"CREATE TABLE "städte" ("schlüssel", "größe") AS SELECT 'é' || i % 5, 'ÿ' || i % 3 || chr(200 + i % 4) FROM generate_series(1, 20) i;
                  SELECT ocqa.create_view('übersicht', 'SELECT größe FROM städte', keys => '{"städte": ["schlüssel"]}');
                  SELECT ocqa.declare_key('städte', 'schlüssel')"#);
        let query = "SELECT größe FROM städte WHERE schlüssel <> 'é1'";
        db.fails(&call("repair_frequency", "SELECT groß FROM städte", ""), "42703", "\"groß\"");
        db.fails(&call("repair_frequency", query, ", method => 'schätzen'"), "22023", "schätzen");
        assert!(db.text(&call("explain", query, "")).contains("städte\": key (schlüssel)"));
        [
            call("repair_frequency", query, ""),
            call("repair_frequency", query, ", method => 'monte_carlo', seed => 1"),
            call("why", query, r#", '{"größe": "ÿ0È"}'"#),
            call("decompose", "SELECT FROM städte ä, städte ö WHERE ä.größe = ö.schlüssel", ""),
            "SELECT * FROM ocqa.conflicts('städte'); TABLE übersicht; SELECT * FROM ocqa.sample_repair(NULL::städte, seed => 1)".to_owned(),
        ]
        .map(|sql| db.text(&sql))
    });
    assert!(results[0].iter().all(|result| !result.is_ascii()));
    assert!(results.iter().all(|result| *result == results[0]), "{results:#?}");
}

/// `one` and `same` are equal though written differently, and `other` is not, as a key, as a part
/// of a fact, in a join and as an answer.
#[track_caller]
fn check_equality(db: &mut Database, of: &str, [one, same, other]: [&str; 3]) {
    db.run(&format!(
        "DROP TABLE IF EXISTS keyed, valued; CREATE TABLE keyed (x {of}, n int); CREATE TABLE valued (k int, x {of});
         INSERT INTO keyed VALUES ({one}, 1), ({same}, 2), ({other}, 3); INSERT INTO valued VALUES (1, {one}), (1, {same}), (1, {other});
         SELECT ocqa.declare_key('keyed', 'x'), ocqa.declare_key('valued', 'k')"
    ));
    check_frequencies(db, "SELECT n FROM keyed", &[1.0, 1.0 / 3.0, 1.0 / 3.0]);
    check_frequencies(db, "SELECT x FROM keyed", &[1.0, 2.0 / 3.0]);
    check_frequencies(db, "SELECT k FROM valued", &[2.0 / 3.0]);
    check_frequencies(db, "SELECT n FROM keyed JOIN valued USING (x)", &[1.0 / 3.0, 1.0 / 9.0, 1.0 / 9.0]);
    assert_eq!(
        db.text(
            "SELECT facts, differing, ocqa.count_repairs('keyed', 'valued') FROM ocqa.conflicts('keyed')"
        ),
        "2|{n}|9",
        "{of}"
    );
}

#[test]
fn equal_means_what_the_type_says() {
    let mut db = pg_test::database();
    db.run("CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE TYPE pair AS (a numeric, b text);
            CREATE DOMAIN price AS numeric CHECK (VALUE > 0); CREATE DOMAIN label AS varchar(9) NOT NULL; CREATE DOMAIN prices AS price[]");
    for (of, values) in [
        ("numeric", ["1.0", "1.00", "10"]),
        ("numeric", ["-1e300", "round(-1e300, 70)", "1e300"]),
        ("numeric", ["0.00001", "round(0.00001, 99)", "0.1"]),
        ("numeric", ["0", "-0.000", "'NaN'"]),
        ("numeric", ["'Infinity'", "'inf'", "'-Infinity'"]),
        ("float8", ["0", "'-0'", "5e-324"]),
        ("float4", ["'NaN'", "-('NaN'::float4)", "'Infinity'"]),
        ("smallint", ["-1", "-1", "1"]),
        ("bpchar", ["'a'", "'a  '", "' a'"]),
        ("name", ["'a'", "'a'", "'b'"]),
        ("interval", ["'1 day'", "'24 hours'", "'1 mon'"]),
        ("timestamptz", ["'2024-01-01 12:00+01'", "'2024-01-01 11:00+00'", "'infinity'"]),
        ("jsonb", [r#"'{"a": 1.0}'"#, r#"'{"a": 1}'"#, "'[]'"]),
        ("uuid", ["md5('a')::uuid", "md5('a')::uuid", "md5('b')::uuid"]),
        ("bytea", [r"'\x00'", r"'\x00'", r"'\x0000'"]),
        ("money", ["1", "1.00", "2"]),
        ("varbit", ["'01'", "'01'", "'010'"]),
        ("numrange", ["'[1, 2)'", "'[1.0, 2.00)'", "'[1, 2]'"]),
        ("mood", ["'sad'", "'sad'", "'glad'"]),
        ("pair", ["(1.0, NULL)", "(1.00, NULL)", "(1, '')"]),
        ("price", ["1.0", "1.00", "2"]),
        ("label", ["'a'", "'a'", "'a '"]),
        ("prices", ["'{1.0, NULL}'", "'{1.00, NULL}'", "'{1}'"]),
        ("text[]", ["'{a, b}'", "'{a, b}'", "'[0:1]={a, b}'"]),
    ] {
        check_equality(&mut db, of, values);
    }
}

#[test]
fn citext_and_nondeterministic_collations() {
    let mut db = pg_test::database();
    if db.require_extension("citext") {
        check_equality(&mut db, "citext", ["'Tom'", "'TOM'", "'Tim'"]);
        check_frequencies(
            &mut db,
            "SELECT FROM keyed a, keyed b WHERE a.x::text = b.x::text AND a.n < b.n",
            &[0.0],
        );
    }
    if db.require_icu() {
        db.run("CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false)");
        check_equality(&mut db, "text COLLATE loose", ["'Zoë'", "'ZOE'", "'Zoa'"]);
        db.run("CREATE TABLE strict AS SELECT 'zoe'::text AS x");
        check_frequencies(&mut db, "SELECT FROM keyed JOIN strict USING (x)", &[2.0 / 3.0]);
        check_frequencies(
            &mut db,
            r#"SELECT FROM keyed JOIN strict ON keyed.x = strict.x COLLATE "C""#,
            &[0.0],
        );
        check_frequencies(&mut db, r#"SELECT x COLLATE "C" FROM keyed"#, &[1.0, 1.0 / 3.0, 1.0 / 3.0]);
    }
}

#[test]
fn joins_across_types() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE a (k int, small int2, float float4, day date, code varchar(4), exact numeric);
            CREATE TABLE b (big int8, double float8, moment timestamp, padded char(4));
            INSERT INTO a VALUES (1, -1, 0.5, '2024-01-01', 'x ', -1.0), (1, 2, 0.1, '2024-01-02', 'y', 2.5);
            INSERT INTO b VALUES (-1, 0.5, '2024-01-01', 'x'), (65538, 0.1, '2024-01-02 01:00', 'z'); SELECT ocqa.declare_key('a', 'k')");
    for condition in ["small = big", "float = double", "day = moment", "code = padded", "exact = big"] {
        check(
            &mut db,
            &format!("SELECT small FROM a JOIN b ON {condition}"),
            &[(r#"{"small": -1}"#, 1.0 / 3.0)],
        );
    }
}

#[test]
fn toasted_values_are_compared_by_content() {
    let mut db = pg_test::database();
    let noise = |tail: &str| {
        format!("(SELECT string_agg(md5(i::text), '') || '{tail}' FROM generate_series(1, 2000) i)")
    };
    check_equality(&mut db, "text", [&noise("a"), &noise("a"), &noise("b")]);
    db.run("CREATE TABLE t (k int, x text); INSERT INTO t VALUES (1, repeat('x', 5000));
            ALTER TABLE t ALTER x SET STORAGE EXTERNAL; INSERT INTO t VALUES (1, repeat('x', 5000)); SELECT ocqa.declare_key('t', 'k')");
    check(&mut db, "SELECT length(x) FROM t", &[(r#"{"length": 5000}"#, 1.0)]);
}

#[test]
fn columns_without_equality_are_equal_when_identical() {
    let mut db = pg_test::database();
    db.run(r#"CREATE TABLE t (k int, j json, p point, js json[]); SELECT ocqa.declare_key('t', 'k');
              INSERT INTO t VALUES (1, '{"a": 1}', '(1,2)', '{1}'), (1, '{"a": 1}', '(1,2)', '{1}'), (2, '1', '(0,0)', '{}'), (2, '1', '(0,1)', '{}')"#);
    check(
        &mut db,
        "SELECT j, js FROM t",
        &[(r#"{"j": {"a": 1}, "js": [1]}"#, 1.0), (r#"{"j": 1, "js": []}"#, 2.0 / 3.0)],
    );
    check_frequencies(&mut db, "SELECT t FROM t", &[1.0, 1.0 / 3.0, 1.0 / 3.0]);
    db.fails(
        &call("repair_frequency", "TABLE t", r#", keys => '{"t": ["p"]}'"#),
        "42883",
        "equality operator for type point",
    );
}

#[test]
fn empty_and_temporary_tables() {
    let mut db = staff();
    db.run("CREATE TEMP TABLE scratch (LIKE employee); CREATE TABLE nothing (); SELECT ocqa.declare_key_like('scratch', 'employee')");
    check(&mut db, "SELECT name FROM scratch", &[]);
    check(&mut db, "SELECT FROM scratch, employee, nothing", &[("{}", 0.0)]);
    assert_eq!(
        db.text("SELECT ocqa.count_repairs('scratch'), answers FROM ocqa.count_answers('TABLE scratch')"),
        "1|0"
    );
    db.run("INSERT INTO scratch TABLE employee; INSERT INTO nothing DEFAULT VALUES; INSERT INTO nothing DEFAULT VALUES");
    check_frequencies(&mut db, "SELECT name FROM scratch, nothing", &[1.0, 2.0 / 3.0]);
    check_with(&mut db, "TABLE nothing", ", semantics => 'subsets'", &[("{}", 0.5)]);
}

#[test]
fn a_primary_key_does_not_cover_inheritance_children() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE parent (k int PRIMARY KEY, v int); CREATE TABLE child (extra int) INHERITS (parent);
            INSERT INTO parent VALUES (1, 1), (2, 2); INSERT INTO child VALUES (1, 3, 0), (2, 2, 0)",
    );
    check(
        &mut db,
        "SELECT v FROM parent",
        &[(r#"{"v": 2}"#, 1.0), (r#"{"v": 1}"#, 1.0 / 3.0), (r#"{"v": 3}"#, 1.0 / 3.0)],
    );
    check_frequencies(&mut db, "SELECT v FROM ONLY parent", &[1.0; 2]);
    check_frequencies(&mut db, "SELECT v FROM parent WHERE tableoid = 'child'::regclass", &[1.0, 1.0 / 3.0]);
    refused(&mut db, "SELECT FROM parent, child", "both with and without");
    refused(&mut db, "SELECT FROM parent a, ONLY parent b", "both with and without");
}

#[test]
fn a_partition_is_a_filter_on_its_keyed_table() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE whole (k int, region text) PARTITION BY LIST (region); CREATE TABLE north PARTITION OF whole FOR VALUES IN ('n');
            CREATE TABLE south (gone int, region text, k int); ALTER TABLE south DROP gone; ALTER TABLE whole ATTACH PARTITION south DEFAULT;
            INSERT INTO whole VALUES (1, 'n'), (1, 's'), (2, 's'), (3, 's'), (3, 'se'), (3, 'sw'); SELECT ocqa.declare_key('south', 'k')");
    refused(&mut db, "TABLE whole", "reading south, which has a key");
    db.run("SELECT ocqa.drop_key('south'), ocqa.declare_key('whole', 'k')");
    for query in ["SELECT k FROM south", "SELECT k FROM whole WHERE region <> 'n'"] {
        check_frequencies(&mut db, query, &[1.0, 3.0 / 4.0, 1.0 / 3.0]);
    }
    check(&mut db, "SELECT FROM north JOIN south USING (k)", &[("{}", 0.0)]);
    check(&mut db, "SELECT FROM ONLY whole", &[("{}", 0.0)]);
    assert_eq!(db.text("SELECT key, facts FROM ocqa.conflicts('north')"), r#"{"k": 1}|2"#);
    let sample = |table: &str| {
        format!(
            "SELECT k, region FROM ocqa.sample_repair(NULL::{table}, 'subset_repairs', 4) WHERE region <> 'n' ORDER BY 1"
        )
    };
    assert_eq!(db.text(&sample("south")), db.text(&sample("whole")));
}

#[test]
fn rows_and_arrays_are_compared_part_by_part() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE t (k int, x float8, points point[], j json); SELECT ocqa.declare_key('t', 'k');
            INSERT INTO t SELECT 1, x, ARRAY[point(x, 0)], '1' FROM unnest(ARRAY[0.3, 0.1::float8 + 0.2::float8]) x;
            CREATE TABLE u AS SELECT k, points FROM t; SELECT ocqa.declare_key('u', 'k'); SET extra_float_digits = 0");
    for query in [
        "SELECT t FROM t",
        "SELECT ROW(x, j) FROM t",
        "SELECT ARRAY[ROW(x, j)] FROM t",
        "SELECT points FROM u",
    ] {
        check_frequencies(&mut db, query, &[1.0 / 3.0; 2]);
        db.run(&call("explain", query, ""));
    }
    let union = "SELECT ROW(k * 1.0) FROM t UNION SELECT ROW(k * 1.00) FROM u";
    check_frequencies(&mut db, union, &[8.0 / 9.0]);
    assert_eq!(db.text(&call("count_answers", union, "")), "1|exact");
}

#[test]
fn why_takes_any_equal_spelling_of_an_answer() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE t (k, v, span) AS VALUES (1, 1, interval '1 day'), (1, 2, '24 hours'); SELECT ocqa.declare_key('t', 'k')");
    for (answer, rows) in [("1 day", 2), ("24:00:00", 2), ("2 days", 0)] {
        assert_eq!(
            db.rows(&call("why", "SELECT span FROM t", &format!(r#", '{{"span": "{answer}"}}'"#))).len(),
            rows
        );
    }
}

#[test]
fn a_partition_that_holds_whole_blocks_stands_alone() {
    let mut db = pg_test::database();
    let role = db.create_role("reader");
    db.run(&format!(
        "CREATE TABLE whole (k int, v int) PARTITION BY LIST (k);
         CREATE TABLE one PARTITION OF whole FOR VALUES IN (1); CREATE TABLE two PARTITION OF whole FOR VALUES IN (2);
         INSERT INTO whole VALUES (1, 1), (1, 2), (2, 1), (2, 2), (2, 3); SELECT ocqa.declare_key('whole', 'k');
         ALTER TABLE whole ENABLE ROW LEVEL SECURITY; GRANT SELECT ON one TO {role}"
    ));
    let mut reader = db.connect_as(&role);
    check_frequencies(&mut reader, "TABLE one", &[1.0 / 3.0; 2]);
    assert_eq!(reader.text("SELECT ocqa.count_repairs('one')"), "3");
    db.run(&format!("SELECT ocqa.declare_key('whole', 'v'); GRANT SELECT ON whole TO {role}"));
    refused(&mut reader, "TABLE one", "row security");
}
