//! Declaring, naming, copying and dropping rules, and what a bad one gets.

use pg_test::database;
use pg_test::postgres::error::ErrorPosition;

use super::{MAXIMAL, declaration, declare, messages, shares};

const RULES: &str =
    "SELECT name, rule FROM ocqa.rules WHERE relation = 't'::regclass ORDER BY name COLLATE \"C\"";

#[test]
fn rules_are_named_replaced_and_dropped() {
    let mut db = database();
    db.run("CREATE TABLE t (id int PRIMARY KEY, a int, \"B c\" text)");
    assert_eq!(db.text("TABLE ocqa.rules"), "t|t_pkey|UNIQUE (id)|primary key");
    declare(
        &mut db,
        "t",
        &[
            "UNIQUE (a)",
            "unique(t.A) -- again",
            "UNIQUE (-a)",
            "(a) determines (\"B c\") WHERE \"B c\" <> $x$,'$1)$x$",
        ],
    );
    let dependency = "a_B c_determines|(a) DETERMINES (\"B c\") WHERE (\"B c\" <> ',''$1)'::text)";
    assert_eq!(db.text(RULES), format!("{dependency}\na_unique|UNIQUE (a)\na_unique_2|UNIQUE ((- a))"));
    db.run("SELECT ocqa.declare_rule(relation, rule, name) FROM ocqa.rules");
    assert_eq!(messages(&mut db), [""; 0]);
    db.run("SELECT ocqa.declare_rule('t', 'UNIQUE (id, a)', 'a_unique'), ocqa.drop_rule('t', 'a_unique_2'), ocqa.drop_rule('t', 'x')");
    let said = [
        "replacing rule \"a_unique\" of public.t, which was UNIQUE (a)",
        "relation public.t has no declared rule \"x\", skipping",
    ];
    assert_eq!(messages(&mut db), said);

    db.run("SELECT ocqa.declare_rule('t', 'UNIQUE (a)', 'key')");
    assert_eq!(db.text("TABLE ocqa.keys"), "t|{a}|declared");
    db.run("SELECT ocqa.declare_rule('t', 'UNIQUE (abs(a))', 'key')");
    assert_eq!(db.text("TABLE ocqa.keys"), "t|{id}|primary key");
    db.run("SELECT ocqa.declare_key('t', 'B c'), ocqa.drop_rule('t', 'a_unique')");
    assert_eq!(db.text(RULES), format!("{dependency}\nkey|UNIQUE (\"B c\")"));
    db.run("SELECT ocqa.drop_rule('t', 'key')");
    assert_eq!(db.text(RULES), dependency);
    db.notices();
    db.run("DROP TABLE t");
    assert_eq!(messages(&mut db), ["dropping public.t drops its rules: \"a_B c_determines\""]);
}

#[test]
fn a_bad_rule_gets_an_error_that_points_into_it_and_changes_nothing() {
    let mut db = database();
    db.run("CREATE TABLE t (a int, é text, j json, r int4range); SELECT ocqa.declare_rule('t', 'UNIQUE (a)', 'r')");
    // The mark is where the error points.
    for (marked, code) in [
        ("¦", "42601"),
        ("¦a", "42601"),
        ("UNIQUE ¦a", "42601"),
        ("UNIQUE (a¦", "42601"),
        ("UNIQUE (a, ¦)", "42601"),
        ("UNIQUE (é, ¦b)", "42703"),
        ("UNIQUE (é, ¦é)", "42701"),
        ("UNIQUE (a) ¦; DROP TABLE t", "42601"),
        ("UNIQUE (a) WHERE true¦; DROP TABLE t", "42601"),
        ("UNIQUE (a) WHERE true ¦UNION SELECT true", "42601"),
        ("UNIQUE (a) WHERE true¦) OR (true", "42601"),
        ("UNIQUE (a) WHERE ¦true FROM pg_class", "42601"),
        ("UNIQUE (a) WHERE ¦true, true", "42601"),
        ("UNIQUE (a) WHERE¦", "42601"),
        ("UNIQUE (a) ¦/* open", "42601"),
        ("UNIQUE (¦a DESC)", "42601"),
        ("UNIQUE (a) WHERE ¦a", "42804"),
        ("UNIQUE (a) WHERE a ¦IN (SELECT 1)", "0A000"),
        ("UNIQUE (a) WHERE a = ¦$1", "42P02"),
        ("UNIQUE (é, ¦a + random())", "42P17"),
        ("UNIQUE (a) WHERE ¦é < current_user", "42P17"),
        ("UNIQUE (¦sum(a))", "42803"),
        ("UNIQUE (¦generate_series(1, a))", "0A000"),
        ("UNIQUE (¦ctid)", "0A000"),
        ("UNIQUE (¦t)", "0A000"),
        ("UNIQUE (¦(a, é))", "42804"),
        ("UNIQUE (¦j)", "42883"),
        ("(a) ¦IMPLIES (é)", "42601"),
        ("EXCLUDE (é WITH =, ¦r)", "42601"),
        ("EXCLUDE (é WITH =, a WITH ¦<)", "42809"),
        ("EXCLUDE (é WITH =, a WITH ¦+)", "42809"),
        ("EXCLUDE (é WITH =, a WITH ¦&&)", "42883"),
    ] {
        let (rule, at) =
            (marked.replace('¦', ""), marked.chars().position(|mark| mark == '¦').unwrap() as u32 + 1);
        let error = db.execute("SELECT ocqa.declare_rule('t', $1, 'r')", &[&rule]).unwrap_err();
        let error = error.as_db_error().unwrap();
        assert_eq!(error.code().code(), code, "{rule}: {error}");
        assert_eq!(error.position(), Some(&ErrorPosition::Internal { position: at, query: rule }), "{error}");
    }
    for (call, code) in [
        ("declare_rule('t', NULL)", "22023"),
        ("declare_rule(NULL, 'UNIQUE (a)')", "22023"),
        ("declare_rule('t', 'UNIQUE (a)', '')", "22023"),
        ("declare_rule('t', 'UNIQUE (' || repeat('a + ', 99999) || 'a)')", "54000"),
        ("drop_rule('t', NULL)", "22023"),
        ("declare_priority('t', '')", "42601"),
        ("declare_priority('t', '1 DESC')", "42601"),
        ("declare_priority('t', 'a LIMIT 1')", "42601"),
        ("declare_priority('t', 'j')", "42883"),
        ("declare_weight('t', 'é')", "22023"),
        (r#"conflicts('t', '{"t": {"rule": "UNIQUE (a)"}}')"#, "22023"),
        (r#"conflicts('t', '{"t": {"rules": [1]}}')"#, "22023"),
        (r#"conflicts('t', '{"t": {"weight": "é"}}')"#, "22023"),
        (r#"conflicts('t', '{"t": {"rules": ["UNIQUE (b)"]}}')"#, "42703"),
    ] {
        db.fails(&format!("SELECT ocqa.{call}"), code, "");
    }
    assert_eq!(
        db.text(&format!("{RULES}; TABLE ocqa.priorities; TABLE ocqa.weight_columns")),
        "r|UNIQUE (a)"
    );
}

#[test]
fn a_slip_in_a_key_gets_a_hint_that_works() {
    let mut db = database();
    db.run("CREATE TABLE t (a int, b text)");
    let (variadic, rule) = ("VARIADIC '{a,b}'", "ocqa.declare_rule('public.t', 'UNIQUE (lower(b))')");
    db.fails("SELECT ocqa.declare_key('t', '{a,b}')", "42703", variadic);
    db.fails("SELECT ocqa.declare_key('t', 'lower(b)')", "42703", rule);
    db.run(&format!("SELECT ocqa.declare_key('t', {variadic}), {rule}"));
    assert_eq!(db.text(RULES), "b_unique|UNIQUE (lower(b))\nkey|UNIQUE (a, b)");
    db.run("SET default_transaction_read_only = on");
    db.fails("SELECT ocqa.declare_key('t', 'a')", "25006", "\"keys\" argument");
}

#[test]
fn rules_are_copied_from_indexes_and_constraints() {
    let mut db = database();
    if !(db.require_extension("btree_gist") && db.require_extension("citext")) {
        return;
    }
    db.run(
        "CREATE TABLE target (id int CONSTRAINT a PRIMARY KEY, email text, nick citext, room int, during int4range,
             CONSTRAINT b EXCLUDE USING gist (room WITH =, during WITH &&) WHERE (room > 0));
         CREATE UNIQUE INDEX c ON target (lower(email) text_pattern_ops DESC, room) INCLUDE (id) NULLS NOT DISTINCT WHERE id > 0;
         CREATE UNIQUE INDEX d ON target (nick); CREATE UNIQUE INDEX e ON target (nick text_ops); CREATE INDEX ON target (room);
         CREATE TABLE t (during int4range, room int, nick citext, email text, id int); CREATE TABLE short (id int);
         SELECT ocqa.declare_rules_like('t', 'target'), ocqa.declare_rules_like('t', 'target')",
    );
    let expected = [
        "a|UNIQUE (id)",
        "b|EXCLUDE (room WITH =, during WITH &&) WHERE (room > 0)",
        "c|UNIQUE NULLS NOT DISTINCT (lower(email), room) WHERE (id > 0)",
        "d|UNIQUE (nick)",
        "e|EXCLUDE (nick WITH =)",
    ];
    assert_eq!((db.text(RULES), messages(&mut db)), (expected.join("\n"), Vec::new()));
    db.run(
        "INSERT INTO t (id, nick) VALUES (-1, 'x'), (-2, 'X'), (-3, 'x'); SELECT ocqa.drop_rule('t', 'd')",
    );
    assert_eq!(shares(&mut db, "SELECT -id FROM t", MAXIMAL), "1=0.5 2=1 3=0.5");
    db.fails("SELECT ocqa.declare_rules_like('short', 'target')", "42703", "room");
    db.fails("SELECT ocqa.declare_rules_like('t', 'short')", "22023", "no unique index");
    db.fails(&declaration("t", "UNIQUE (nullif(nick, ''))"), "0A000", "NULLIF");
    declare(&mut db, "t", &["EXCLUDE (nick WITH =) WHERE nick IN ('x', 'y') AND id BETWEEN -5 AND 0"]);
    db.run("SET search_path = pg_catalog");
    assert_eq!(shares(&mut db, "SELECT -id FROM public.t", MAXIMAL), "1=0.3333 2=0.3333 3=0.3333");
}

#[test]
fn only_the_owner_declares_and_expressions_run_as_the_caller() {
    let mut db = database();
    let [owner, reader] = ["owner", "reader"].map(|name| db.create_role(name));
    let (mut owner, mut session) = (db.connect_as(&owner), db.connect_as(&reader));
    owner.run(&format!(
        "CREATE TABLE t (a) AS VALUES (1), (2); GRANT SELECT ON t TO {reader};
         CREATE FUNCTION who(int) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN current_user; END';
         SELECT ocqa.declare_rule('t', 'UNIQUE (who(a))')"
    ));
    assert_eq!(session.text("SELECT value FROM ocqa.conflicts('t'), jsonb_each_text(key)"), reader);
    owner.run("REVOKE EXECUTE ON FUNCTION who FROM PUBLIC");
    session.fails("SELECT ocqa.conflicts('t')", "42501", "permission denied for function who");
    for call in [
        "declare_rule('t', 'UNIQUE (a)')",
        "drop_rule('t', 'a_unique')",
        "declare_rules_like('t', 't')",
        "declare_priority('t', 'a')",
        "declare_weight('t', 'a')",
    ] {
        session.fails(&format!("SELECT ocqa.{call}"), "42501", "must be owner");
    }
    owner.run("ALTER FUNCTION who VOLATILE");
    let error = owner.fails("SELECT ocqa.conflicts('t')", "42P17", "IMMUTABLE");
    assert_eq!(error.where_(), Some("reading rule \"a_unique\" of t"));
}
