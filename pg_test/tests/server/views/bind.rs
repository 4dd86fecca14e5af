//! `bind`, through a driver's own parameters.

use serde_json::{Value, json};

use crate::answers::*;

#[test]
fn values_stay_values_under_any_settings() {
    let mut db = staff();
    db.run("CREATE TYPE pair AS (a int, b text); CREATE DOMAIN short AS varchar(3)");
    let hostile = r#"it's $$ \' \\ "; -- $2 /* é"#;
    let cases = [
        ("$1", json!(hostile), json!(hostile)),
        ("$1::int IS NULL", json!(null), json!(true)),
        ("1-$1", json!(-2), json!(3)),
        ("$1 ^ 2", json!(-2), json!(4)),
        ("$1::int", json!(i32::MIN), json!(i32::MIN)),
        ("$1::float8", json!(0.1 + 0.2), json!(0.1 + 0.2)),
        ("$1::text[]", json!([hostile, null, "NULL", "{,}"]), json!([hostile, null, "NULL", "{,}"])),
        ("$1::int[]", json!([[1, 2], [3, -4]]), json!([[1, 2], [3, -4]])),
        ("2 = ANY ($1)", json!([]), json!(false)),
        ("$1::date", json!("2024-02-01"), json!("2024-02-01")),
        ("$1::date[]", json!(["2024-02-01"]), json!(["2024-02-01"])),
        (
            "$1::timestamptz AT TIME ZONE 'UTC'",
            json!("2024-02-01T10:00:00+02:00"),
            json!("2024-02-01T08:00:00"),
        ),
        ("$1 = interval '-1 day' + interval '2 hours'", json!("P-1DT2H"), json!(true)),
        ("$1::jsonb", json!({"a": [hostile]}), json!({"a": [hostile]})),
        ("$1::jsonb", json!("text"), json!("text")),
        ("$1::pair", json!({"a": 1, "b": hostile}), json!({"a": 1, "b": hostile})),
        ("$1::short", json!("abc"), json!("abc")),
        ("$1 = 'abc'::char(5)", json!("abc"), json!(true)),
        ("NOT $1", json!(true), json!(false)),
        ("'$1' || $a$ $1 $a$ || /* $2 */ $1", json!("!"), json!("$1 $1 !")),
    ];
    let settings = [
        "RESET ALL",
        "SET DateStyle = 'SQL, DMY'; SET IntervalStyle = sql_standard; SET extra_float_digits = -5; SET TimeZone = 'Asia/Kolkata'",
        "SET DateStyle = 'Postgres, MDY'; SET standard_conforming_strings = off; SET search_path = public",
    ];
    for (expression, value, expected) in cases {
        for (binding, running) in settings.iter().zip(settings.iter().cycle().skip(1)) {
            db.run(&format!("RESET ALL; {binding}"));
            let query = format!("SELECT {expression} AS x FROM employee WHERE id = 1");
            let bound: String =
                db.query_one("SELECT ocqa.bind($1, $2)", &[&query, &json!([value])]).unwrap().get(0);
            db.run(&format!("RESET ALL; {running}; RESET extra_float_digits"));
            let found: Value = db
                .query_one("SELECT answer -> 'x' FROM ocqa.repair_frequency($1)", &[&bound])
                .unwrap()
                .get(0);
            assert_eq!(found, expected, "{bound}");
        }
    }
}

#[test]
fn parameters_go_wherever_prepare_takes_them() {
    let mut db = staff();
    let query = "WITH w AS (SELECT $2::numeric AS n FETCH FIRST $3 ROWS ONLY)
                 SELECT n::text FROM employee, w WHERE id BETWEEN $1 AND $1 AND dept = ($4::text[])[1] ORDER BY $1";
    let sql = r#"SELECT answer ->> 'n', round(frequency * 3) FROM ocqa.repair_frequency(
                     ocqa.bind($1, '[2, 12345678901234567890.123456789012, 1, ["lab"]]'))"#;
    let row = db.query_one(sql, &[&query]).unwrap();
    assert_eq!((row.get(0), row.get(1)), ("12345678901234567890.123456789012", 1.0));
    let list = (1..=2000).map(|n| format!("${n}")).collect::<Vec<_>>().join(", ");
    let many = format!(
        "ocqa.bind('SELECT name FROM employee WHERE id IN ({list})', (SELECT jsonb_agg(g) FROM generate_series(2, 2001) g))"
    );
    assert_eq!(db.text(&format!("SELECT answer ->> 'name' FROM ocqa.repair_frequency({many})")), "Tom");
    assert_eq!(db.text("SELECT ocqa.bind('TABLE employee', '[]')"), "TABLE employee");
}

#[test]
fn slips_are_named() {
    let mut db = staff();
    db.fails(&call("repair_frequency", "SELECT FROM employee WHERE id = $1", ""), "42P02", "ocqa.bind");
    for (arguments, code, text) in [
        ("'SELECT $1, $2', '[1]'", "42P02", "params has 1 value."),
        ("'SELECT $2000000000', '[1]'", "42P02", "no parameter $2000000000"),
        ("'SELECT $0', '[1]'", "42P02", "no parameter $0"),
        ("'SELECT $1', '[1, 2]'", "42P18", "parameter $2"),
        ("'SELECT $1', '{}'", "22023", "JSON array"),
        ("'SELECT $1', '1'", "22023", "JSON array"),
        ("'SELECT $1', NULL", "22023", "params must not be NULL"),
        (r#"'SELECT 1 + $1', '["1; DROP"]'"#, "22P02", "integer"),
        ("'DELETE FROM employee WHERE id = $1', '[1]'", "0A000", "DELETE"),
        ("'SELECT $1, $1, $1', jsonb_build_array(repeat('x', 400000))", "54000", "1048576 bytes"),
    ] {
        db.fails(&format!("SELECT ocqa.bind({arguments})"), code, text);
    }
}
