//! A view while the relations under it change.

use super::{create_text_view, create_view, restored};
use crate::answers::*;

const THIRDS: &str = "SELECT name, round(frequency * 3) FROM names";

#[test]
fn a_view_follows_renames_and_holds_on_to_its_columns() {
    let mut db = staff();
    db.run("CREATE FUNCTION shout(text) RETURNS text IMMUTABLE RETURN upper($1); ALTER TABLE employee ADD spare int");
    create_view(&mut db, "names", "SELECT shout(name) AS name FROM employee WHERE dept = 'lab'", "");
    db.fails("DROP TABLE employee", "2BP01", "view names depends on table employee");
    db.fails("ALTER TABLE employee DROP dept", "2BP01", "view names depends on column dept");
    db.fails("ALTER TABLE employee ALTER name TYPE varchar", "0A000", "used by a view");
    db.fails("DROP FUNCTION shout", "2BP01", "view names");
    let prepared = db.prepare(THIRDS).unwrap();
    db.run(
        "ALTER TABLE employee DROP spare; ALTER TABLE employee RENAME name TO former; ALTER TABLE employee ADD name text DEFAULT 'new';
         CREATE SCHEMA moved; ALTER TABLE employee SET SCHEMA moved; ALTER TABLE moved.employee RENAME TO staff;
         CREATE TABLE employee (LIKE moved.staff); ALTER FUNCTION shout RENAME TO yell",
    );
    assert_eq!(db.query(&prepared, &[]).unwrap()[1].get::<_, &str>(0), "TOM");
    assert_eq!(db.text(THIRDS), "BOB|3\nTOM|1");
    assert_eq!(restored(&db).text(THIRDS), "BOB|3\nTOM|1");
}

#[test]
fn the_keys_of_a_view_follow_renames_too() {
    let mut db = staff();
    db.run("CREATE TABLE raw (k, other, name) AS VALUES (1, 1, 'a'), (1, 2, 'b'); CREATE VIEW over AS SELECT name FROM raw");
    create_view(&mut db, "names", "TABLE over", r#", keys => '{"raw": ["k"]}'"#);
    db.fails("ALTER TABLE raw DROP k", "2BP01", "view names");
    db.run(
        "ALTER TABLE raw RENAME k TO id; ALTER TABLE raw RENAME other TO k; ALTER TABLE raw RENAME TO cooked",
    );
    assert_eq!(db.text(THIRDS), "a|1\nb|1");
    assert_eq!(restored(&db).text(THIRDS), "a|1\nb|1");
}

#[test]
fn a_view_means_what_the_call_means_over_views_policies_and_recursion() {
    let mut db = staff();
    let reader = db.create_role("reader");
    db.run(&format!(
        "CREATE TABLE secret (id, note) AS VALUES (1, 'x'), (1, 'y'), (2, 'z');
         CREATE VIEW offered WITH (security_barrier) AS TABLE secret; SELECT ocqa.declare_key('offered', 'id');
         CREATE VIEW plain WITH (security_invoker) AS TABLE employee;
         ALTER TABLE employee ENABLE ROW LEVEL SECURITY; CREATE POLICY lab ON employee USING (dept = 'lab');
         GRANT SELECT ON offered, plain, employee TO {reader}"
    ));
    let query =
        "WITH RECURSIVE w(k) AS (SELECT 0 UNION ALL SELECT (k + 1) % 3 FROM w) CYCLE k SET seen USING path
                 SELECT name, note FROM plain JOIN offered USING (id) JOIN w ON k = id WHERE NOT seen";
    create_view(&mut db, "v", query, "");
    create_view(&mut db, "hidden", "TABLE secret", "");
    db.run(&format!("GRANT SELECT ON v, hidden TO {reader}"));
    let read = "SELECT name, note, round(frequency * 3) FROM v ORDER BY 2";
    assert_eq!(db.text(read), "Bob|x|1\nBob|y|1\nTom|z|2");
    let mut other = db.connect_as(&reader);
    assert_eq!(other.text(read), "Bob|x|1\nBob|y|1\nTom|z|3");
    other.fails("TABLE hidden", "42501", "secret");
    assert!(
        other.text("EXPLAIN SELECT * FROM hidden").contains("rows=1000 "),
        "no statistics without the right to read"
    );
    db.run(&format!("REVOKE SELECT ON offered FROM {reader}"));
    other.fails(read, "42501", "offered");
}

#[test]
fn a_view_of_answers_is_opaque_to_another_query() {
    let mut db = staff();
    db.run("CREATE TABLE clean (id) AS VALUES (2)");
    create_view(&mut db, "uncertain", "SELECT id FROM employee", "");
    create_view(&mut db, "sure", "TABLE clean", "");
    create_view(&mut db, "names", "SELECT name FROM employee JOIN sure USING (id)", "");
    assert_eq!(db.text(THIRDS), "Tom|2");
    refused(&mut db, "SELECT id FROM uncertain", "a function that reads employee");
}

#[test]
fn the_function_of_a_view_takes_only_closed_queries() {
    let mut db = staff();
    let call = |query: &str, relations: &str| {
        format!(
            r#"WITH w AS MATERIALIZED (SELECT 1) SELECT * FROM department d, ocqa.view_answers({query}, {relations},
               '{{"search_path": "public", "relations": []}}', 0.1, 0.1, 'repairs', 'auto', 0, NULL, 0, NULL) r(frequency float8)"#
        )
    };
    for (query, relations) in [
        ("true", "NULL"),
        ("EXISTS (SELECT FROM w)", "NULL"),
        ("EXISTS (SELECT WHERE d.id = 'lab')", "NULL"),
        ("EXISTS (SELECT)", "ARRAY[EXISTS (SELECT)]"),
    ] {
        db.fails(&call(query, relations), "22023", "ocqa.create_view");
    }
}

#[test]
fn a_restore_changes_no_operator() {
    let mut db = pg_test::database();
    if !db.require_extension("citext") || !db.require_extension("ltree") {
        return;
    }
    db.run("CREATE TABLE a (name, path) AS VALUES ('Tom'::citext, 'x'::ltree); CREATE TABLE b (name, path) AS VALUES ('TOM'::citext, 'x'::ltree)");
    create_view(&mut db, "by_name", "SELECT FROM a JOIN b USING (name)", "");
    create_view(&mut db, "by_path", "SELECT FROM a JOIN b USING (path)", "");
    let read = "SELECT frequency FROM by_name UNION ALL SELECT frequency FROM by_path";
    let mut copy = restored(&db);
    assert_eq!(copy.text(read), "1\n1");
    copy.fails("ALTER TABLE a DROP path", "2BP01", "view by_path");
    let swap = "ALTER TABLE a RENAME name TO former; ALTER TABLE a ADD name citext";
    copy.run(swap);
    copy.fails("TABLE by_name", "55000", "a column of this view was renamed");
    copy.run("ALTER TABLE b RENAME TO c; CREATE TABLE b (LIKE c)");
    copy.fails("TABLE by_path", "55000", "a relation of this view was renamed");
    db.run(swap);
    assert_eq!(db.text(read), "1\n1");
}

#[test]
fn a_view_fails_once_a_relation_has_lost_its_rule() {
    let mut db = staff();
    db.run("CREATE VIEW staged AS TABLE employee; CREATE TABLE office (name text PRIMARY KEY)");
    create_view(&mut db, "names", "SELECT name FROM employee", "");
    create_view(&mut db, "indirect", "SELECT name FROM staged", "");
    create_view(&mut db, "offices", "TABLE office", "");
    create_view(&mut db, "any_subset", "TABLE employee", ", semantics => 'subsets'");
    let mut copy = restored(&db);
    for db in [&mut db, &mut copy] {
        db.run("SELECT ocqa.drop_key('employee'); TABLE any_subset");
        db.fails("TABLE names", "55000", "employee has lost the key");
        db.fails(
            "SELECT * FROM indirect WHERE name = 'Tom'",
            "55000",
            "staged, or a relation under it, has lost the key",
        );
        db.run("SELECT ocqa.declare_key('employee', 'id'); TABLE indirect");
        assert_eq!(db.text(THIRDS), "Bob|3\nTom|2");
    }
    db.run("CREATE TABLE rebuilt AS TABLE employee; CREATE OR REPLACE VIEW staged AS TABLE rebuilt");
    db.fails("TABLE indirect", "55000", "has lost the key");
    db.run("SELECT ocqa.replace_view('indirect', 'SELECT name FROM staged'); TABLE indirect");
    db.run("ALTER TABLE office DROP CONSTRAINT office_pkey");
    db.fails("TABLE offices", "55000", "office has lost the primary key");
    db.run("SELECT ocqa.declare_key('office', 'name'); TABLE offices");
}

#[test]
fn replace_view_keeps_grants_and_dependent_views() {
    let mut db = staff();
    let reader = db.create_role("reader");
    create_text_view(&mut db, "names", "SELECT name FROM public.employee", "employee", "name text");
    db.run(&format!("GRANT SELECT ON names, employee TO {reader}; CREATE VIEW above AS {THIRDS}"));
    db.run("ALTER TABLE employee RENAME TO former; CREATE TABLE employee (LIKE former)");
    db.fails("TABLE names", "55000", "renamed");
    db.run("SELECT ocqa.replace_view('names', 'SELECT id, name FROM former', semantics => 'subset_repairs')");
    assert_eq!(db.text("TABLE above"), "Bob|3\nTom|3");
    assert_eq!(db.connect_as(&reader).text("TABLE names LIMIT 1"), "Bob|1|1|1|t|exact|1");
    db.fails("SELECT ocqa.replace_view('names', 'SELECT id FROM former')", "42P16", "cannot drop columns");
    db.fails("SELECT ocqa.replace_view('former', 'TABLE employee')", "42809", "not a view");
    db.connect_as(&reader).fails(
        "SELECT ocqa.replace_view('names', 'SELECT id, name FROM former')",
        "42501",
        "must be owner",
    );
    db.run("SELECT ocqa.replace_view('fresh', 'TABLE former'); TABLE fresh");
}

#[test]
fn two_pages_of_a_sampled_view_do_not_overlap() {
    let mut db = pg_test::database();
    db.run("CREATE TABLE x (k, v) AS SELECT i, (i * 7 + j * 13) % 30 FROM generate_series(0, 29) i, generate_series(1, 3) j;
            SELECT ocqa.declare_key('x', 'k'); SET ocqa.exact_budget = 0");
    let query = "SELECT c.v FROM x a JOIN x b ON b.k = a.v JOIN x c ON c.k = b.v";
    create_view(&mut db, "new", query, "");
    create_text_view(&mut db, "old", query, "x,x,x", "v int");
    for view in ["new", "old"] {
        let page = format!("SELECT v, method FROM {view} ORDER BY frequency DESC, v");
        let sql = format!(
            "SELECT count(DISTINCT v), bool_or(method <> 'exact') FROM (({page} LIMIT 15) UNION ALL ({page} OFFSET 15)) p"
        );
        assert_eq!(db.text(&sql), "30|t");
    }
}
