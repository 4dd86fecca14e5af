//! Typed results, through the clients that people use.

use std::process::Command;

use pg_test::{Cluster, Run, quote_literal};

use crate::answers::*;

fn rows(query: &str, columns: &str) -> String {
    format!("{} AS r({columns})", call("repair_rows", query, ""))
}

#[test]
fn repair_rows_returns_the_columns_that_are_listed() {
    let (mut db, query) = (staff(), "SELECT id, name::varchar(5) FROM employee");
    assert_eq!(db.text(&rows(query, "id int, who text, share float8")), "1|Bob|1\n2|Tom|0.6666666666666666");
    let listed = "id int, name varchar(5), frequency float8, method text, certain bool, high float8";
    assert_eq!(db.rows(&rows(query, listed))[0], ["1", "Bob", "1", "exact", "t", "1"]);
    for (columns, problem) in [
        ("id int, name text", "needs at least 3"),
        ("id bigint, name text, frequency float8", "\"id\" is listed as bigint"),
        ("id int, name varchar(2), frequency float8", "\"name\""),
        ("id int, name text, frequency numeric", "\"frequency\""),
        ("id int, name text, frequency float8, sure bool", "no column \"sure\""),
    ] {
        let error = db.fails(&rows(query, columns), "42804", problem);
        assert!(
            error.hint().unwrap().contains("AS r(id integer, name character varying(5), frequency float8)")
        );
    }
    db.fails("SELECT ocqa.repair_rows('SELECT')", "0A000", "list of result columns");
}

#[test]
fn a_view_has_real_types_for_any_reader_and_survives_a_dump() {
    let mut db = staff();
    let reader = db.create_role("reader");
    let query = r"SELECT e.*, 1.5::numeric(4, 1) AS method, name COLLATE ucs_basic AS sorted FROM employee e, plain
                  WHERE date '01/02/2024' > '15/01/2024' AND name <> 'it''s \' AND id = k";
    db.run(&format!(
        r#"CREATE TABLE plain (k, v) AS VALUES (1, 1), (1, 2), (2, 1); CREATE SCHEMA "Dash board"; SET DateStyle = 'SQL, DMY';
           SELECT ocqa.create_view('"Dash board".Staff', {}, seed => -1, keys => '{{"plain": ["k"]}}', min_frequency => 0.5, scope => '{{department}}');
           ALTER TABLE plain ADD later int;
           CREATE SCHEMA trap; CREATE TABLE trap.employee (LIKE employee);
           GRANT USAGE ON SCHEMA "Dash board", trap TO {reader}; GRANT SELECT ON employee, plain, "Dash board".staff TO {reader}"#,
        quote_literal(query)
    ));
    let types = "SELECT string_agg(column_name || ' ' || udt_name || coalesce(' ' || collation_name, ''), ', ' ORDER BY ordinal_position)
                 FROM information_schema.columns WHERE table_name = 'staff'";
    assert_eq!(
        db.text(types),
        "id int4, name text, dept text, method_2 numeric, sorted text ucs_basic, frequency float8, low float8, high float8, certain bool, method text"
    );
    let restored = Cluster::shared().empty_database("");
    restored.psql(&db.command("pg_dump").run());
    for mut session in [db.connect_as(&reader), restored.connect_as(&reader)] {
        session.run("SET search_path = trap; SET DateStyle = 'ISO, MDY'; SET standard_conforming_strings = off; SET default_transaction_read_only = on");
        assert_eq!(
            session.text(r#"SELECT id, name, method_2, round(frequency * 3) FROM "Dash board".staff"#),
            "1|Bob|1.5|2"
        );
        assert_eq!(session.text("SHOW search_path"), "trap");
    }
}

#[test]
fn a_view_keeps_the_operators_of_its_maker() {
    let mut db = pg_test::database();
    if db.require_extension("citext") {
        db.run("CREATE TABLE a (name) AS VALUES ('Tom'::citext); CREATE TABLE b (name) AS VALUES ('TOM'::citext);
                SELECT ocqa.create_view('same', 'SELECT FROM a JOIN b USING (name) WHERE a.name IS NOT DISTINCT FROM b.name'); SET search_path = ''");
        assert_eq!(db.text("SELECT frequency FROM public.same"), "1");
    }
}

#[test]
fn create_view_checks_before_it_creates() {
    let mut db = staff();
    db.fails("SELECT ocqa.create_view('v', 'SELECT random() FROM employee')", "0A000", "random");
    db.fails("SELECT ocqa.create_view('v', 'TABLE employee', epsilon => 2)", "22023", "epsilon");
    db.fails("SELECT ocqa.create_view('v AS SELECT 1; --', 'TABLE employee')", "42602", "invalid name");
    db.fails("SELECT ocqa.create_view('employee', 'TABLE employee')", "42P07", "already exists");
}

#[test]
fn prepared_statements_lateral_and_cursors() {
    let mut db = staff();
    let sql = "SELECT name, city, frequency FROM ocqa.repair_rows($1, min_frequency => $2) r(name text, city text, frequency float8)";
    let statement = db.prepare(sql).unwrap();
    for round in 0..8 {
        let found = db.query(&statement, &[&CITIES, &[0.0, 0.3][round % 2]]).unwrap();
        assert_eq!((found.len(), found[0].get(0), found[0].get(2)), ([4, 2][round % 2], "Bob", 1.0));
    }
    let lateral = "SELECT d, round(sum(frequency) * 3) FROM unnest('{lab, sales}'::text[]) d,
                   LATERAL ocqa.repair_frequency(format('SELECT name FROM employee WHERE dept = %L', d)) GROUP BY 1 ORDER BY 1";
    assert_eq!(db.text(lateral), "lab|4\nsales|1");
    db.run(&format!(
        "BEGIN; DECLARE c SCROLL CURSOR WITH HOLD FOR {}",
        rows(CITIES, "name text, city text, frequency float8")
    ));
    db.run("DELETE FROM employee");
    assert_eq!(db.text("FETCH 1 c"), "Bob|Milan|1", "a cursor keeps its snapshot");
    db.run("COMMIT");
    assert_eq!(
        (db.rows("FETCH LAST c")[0][1].clone(), db.rows("FETCH BACKWARD ALL c").len()),
        ("Oslo".to_owned(), 3)
    );
}

#[test]
fn through_psql() {
    let output = staff().psql(&format!("\\pset format csv\n\\set query '{CITIES}'\nSELECT ocqa.create_view('cities', :'query') \\gset\nSELECT name, city, certain FROM cities LIMIT 2;"));
    assert!(output.ends_with("Bob,Milan,t\nTom,Milan,f\n"), "{output}");
}

#[test]
fn through_psycopg() {
    const PROGRAM: &str = r#"
import sys, psycopg
with psycopg.connect(host=sys.argv[1], port=5432, dbname=sys.argv[2], user="postgres") as db:
    for least in (0.5, 0.3):
        print(db.execute("SELECT count(*) FROM ocqa.repair_frequency(%s, min_frequency => %s, seed => %s)", (sys.argv[3], least, 1), prepare=True).fetchone())
    print(db.execute("SELECT r.answer FROM (VALUES (%s)) q, LATERAL ocqa.repair_frequency(q.column1) r", (sys.argv[3],)).fetchone())
    with db.cursor("named", binary=True) as cursor:
        cursor.execute("SELECT * FROM ocqa.repair_rows(%s) r(name text, city text, frequency float8, certain bool)", (sys.argv[3],))
        print(cursor.fetchone(), len(cursor.fetchall()))
"#;
    let python = || Command::new("/usr/bin/python3");
    if !python().args(["-c", "import psycopg"]).output().is_ok_and(|output| output.status.success()) {
        return pg_test::skip("psycopg is not installed");
    }
    let db = staff();
    let output =
        python().args(["-c", PROGRAM]).arg(db.cluster().socket_directory()).args([db.name(), CITIES]).run();
    assert_eq!(output, "(1,)\n(2,)\n({'city': 'Milan', 'name': 'Bob'},)\n('Bob', 'Milan', 1.0, True) 3\n");
}

#[test]
fn a_column_list_in_another_order_gets_a_warning() {
    let (mut db, query) = (staff(), "SELECT name, dept FROM employee");
    db.run(&rows(query, "who text, dept text, frequency float8"));
    assert_eq!(db.notices().len(), 0);
    db.run(&rows(query, "dept text, name text, frequency float8"));
    let warning = db.notices().pop().unwrap();
    assert_eq!(warning.severity(), "WARNING");
    assert_eq!(warning.message(), r#"the column listed as "dept" gets the query's column "name""#);
    assert!(warning.hint().unwrap().ends_with("name, dept."));
}

#[test]
fn count_repairs_takes_one_relation_and_a_semantics() {
    let mut db = staff();
    let counts = "SELECT ocqa.count_repairs('employee', 'subset_repairs'), ocqa.count_repairs('employee', 'department'),
                      round(10 ^ ocqa.count_repairs_log10('employee', 'Subset_Repairs'))";
    assert_eq!(db.text(counts), "2|9|2");
    db.run("ALTER TABLE department RENAME TO subset_repairs");
    assert_eq!(
        db.text("SELECT ocqa.count_repairs('employee', 'subset_repairs')"),
        "9",
        "a relation comes first"
    );
}
