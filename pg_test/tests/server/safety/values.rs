//! Values are read under the right type, and their memory is given back.

use crate::answers::*;

#[test]
fn a_value_may_be_renamed_by_a_chain_of_casts_without_functions() {
    let mut db = pg_test::database();
    for name in ["tag", "label"] {
        db.run(&format!(
            "CREATE FUNCTION {name}_in(cstring) RETURNS {name} LANGUAGE internal IMMUTABLE STRICT AS 'textin';
             CREATE FUNCTION {name}_out({name}) RETURNS cstring LANGUAGE internal IMMUTABLE STRICT AS 'textout';
             CREATE TYPE {name} (INPUT = {name}_in, OUTPUT = {name}_out, LIKE = text)"
        ));
    }
    db.run(
        "CREATE CAST (tag AS label) WITHOUT FUNCTION; CREATE CAST (label AS text) WITHOUT FUNCTION;
         CREATE TABLE t (k int, x tag); INSERT INTO t VALUES (1, 'a'), (1, 'b'), (2, 'a'); CREATE TABLE u AS TABLE t;
         SELECT ocqa.declare_key('t', 'k'), ocqa.declare_key('u', 'k')",
    );
    let expected = [(r#"{"x": "a"}"#, 1.0), (r#"{"x": "b"}"#, 1.0 / 3.0)];
    check_on_all_routes(&mut db, "SELECT t.x::label::text FROM t LEFT JOIN u ON t.k = u.k + 1", &expected);
    let why = call("why", "SELECT t.x::label::text FROM t, u WHERE t.k = u.k", r#", '{"x": "b"}'"#);
    let thirds =
        format!("SELECT relation, fact->>'x', round(3 * frequency_if_kept) FROM ({why}) w ORDER BY 1, 2");
    assert_eq!(db.text(&thirds), "t|a|0\nt|b|2\nu|a|1\nu|b|1");
}

#[test]
fn an_array_that_an_expression_expands_does_not_outlast_its_row() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE s AS SELECT k, ARRAY[k] AS a FROM generate_series(1, 30000) k; INSERT INTO s VALUES (1, '{0}');
         SELECT ocqa.declare_key('s', 'k'); SET ocqa.memory_limit = '30MB'",
    );
    let rows = "FROM (SELECT * FROM s ORDER BY k LIMIT 40000) s";
    check(&mut db, &format!("SELECT max(array_append(a, k)) {rows}"), &[(r#"{"max": [30000, 30000]}"#, 1.0)]);
    check_frequencies(&mut db, &format!("SELECT count(array_append(a, k)) {rows}"), &[2.0 / 3.0, 1.0 / 3.0]);
}
