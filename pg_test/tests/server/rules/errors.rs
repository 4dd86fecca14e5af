//! What users are told when a rule is wrong, fails on a row, or is past a limit.

use crate::answers::*;

#[test]
fn a_star_is_a_syntax_error() {
    let mut db = staff();
    for (function, text, position) in [
        ("declare_rule", "UNIQUE (*)", 9),
        ("declare_rule", "UNIQUE (id, *)", 13),
        ("declare_rule", "UNIQUE (id) WHERE *", 19),
        ("declare_rule", "(id) DETERMINES (*)", 18),
        ("declare_rule", "EXCLUDE (* WITH =)", 10),
        ("declare_priority", "* DESC", 1),
    ] {
        let error = db.fails(
            &format!("SELECT ocqa.{function}('employee', '{text}')"),
            "42601",
            "expected one column",
        );
        assert!(
            format!("{:?}", error.position()).contains(&format!("position: {position},")),
            "{text}: {error:?}"
        );
    }
    db.fails(
        &call("repair_frequency", "TABLE employee", r#", keys => '{"employee": {"rules": ["UNIQUE (*)"]}}'"#),
        "42601",
        "expected one column",
    );
}

#[test]
fn an_expression_that_fails_on_a_row_names_its_rule() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE stint (student, since, until) AS VALUES (1, date '2024-08-01', date '2025-06-30'), (2, '2024-09-10', '2024-09-01');
         SELECT ocqa.declare_rule('stint', 'EXCLUDE (student WITH =, daterange(since, until) WITH &&)', 'overlap');
         SELECT ocqa.declare_rule('stint', 'UNIQUE (since)', 'plain')",
    );
    for sql in [
        &call("repair_frequency", "SELECT since FROM stint WHERE student = 1", ""),
        &call("summarize", "SELECT count(*) FROM stint", ""),
        "SELECT ocqa.profile()",
        "SELECT ocqa.conflicts('stint')",
        "SELECT ocqa.best_repair(NULL::stint)",
    ] {
        let error = db.fails(sql, "22000", "range lower bound");
        assert!(
            error.where_().unwrap_or_default().contains(r#"rows of stint under rule "overlap""#),
            "{sql}: {error:?}"
        );
        assert!(!error.where_().unwrap().contains("plain"), "{error:?}");
    }
    db.run("SELECT ocqa.declare_rule('stint', 'EXCLUDE (student WITH =, daterange(since, until) WITH &&) WHERE until IS NULL OR since <= until', 'overlap')");
    assert_eq!(answers(&mut db, "SELECT since FROM stint", "").len(), 2);
}

#[test]
fn long_terms_keep_their_whole_names() {
    let mut db = pg_test::database();
    let path = "payload->'customer_billing_address'->'normalized_postal'";
    db.run(&format!(
        r#"CREATE TABLE doc AS SELECT n, '{{"customer_billing_address": {{"normalized_postal": {{"zip": "1", "city": "x"}}}}}}'::jsonb AS payload
               FROM generate_series(1, 2) n;
           SELECT ocqa.declare_rule('doc', $$UNIQUE NULLS NOT DISTINCT (({path}->>'zip'), ({path}->'city'), ({path}->'none'))$$)"#
    ));
    for keys in ["ocqa.conflicts('doc')", r#"ocqa.why('SELECT n FROM doc', '{"n": 1}')"#] {
        let entries = format!(
            "SELECT DISTINCT substring(e.key, $$(city|none|zip).::text$$), e.value FROM {keys} c, jsonb_each(c.key) e ORDER BY 1"
        );
        assert_eq!(db.text(&entries), "city|\"x\"\nnone|null\nzip|\"1\"");
    }
}

#[test]
fn the_hint_under_operations_names_both_limits_and_a_semantics_that_works() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE address AS SELECT i AS id, 1 AS zip, CASE i WHEN 1 THEN 'Bern' ELSE 'Berlin' END AS city FROM generate_series(1, 18) i;
         SELECT ocqa.declare_rule('address', '(zip) DETERMINES (city)')",
    );
    let query = "SELECT city FROM address";
    db.fails(
        &call("repair_frequency", query, ", semantics => 'operations'"),
        "54000",
        "20 facts and 100000 outcomes",
    );
    assert_eq!(answers(&mut db, query, ", semantics => 'subset_repairs'").len(), 2);
}

#[test]
fn a_reader_needs_no_right_to_the_schemas_that_a_rule_names() {
    let mut db = pg_test::database();
    let outsider = db.create_role("outsider");
    db.run(&format!(
        "CREATE SCHEMA inside;
         CREATE TYPE inside.status AS ENUM ('active', 'gone');
         CREATE FUNCTION inside.folded(text) RETURNS text IMMUTABLE LANGUAGE plpgsql
             AS 'BEGIN RAISE NOTICE ''%'', current_user; RETURN lower($1); END';
         CREATE TABLE inside.t (id, email, status) AS VALUES (1, 'a', 'active'::inside.status), (2, 'A', 'active');
         CREATE VIEW offered AS TABLE inside.t;
         SELECT ocqa.declare_rule('offered', $$UNIQUE (inside.folded(email)) WHERE status = 'active'$$);
         SELECT ocqa.declare_priority('offered', $$status = 'gone'$$);
         GRANT SELECT ON offered TO {outsider}"
    ));
    let mut session = db.connect_as(&outsider);
    check_frequencies(&mut session, "SELECT id FROM offered", &[1.0 / 3.0; 2]);
    assert_eq!(
        session.text("SELECT conflicting, current_user::text FROM ocqa.profile()"),
        format!("2|{outsider}")
    );
    let callers = session.notices();
    assert!(!callers.is_empty() && callers.iter().all(|caller| caller.message() == outsider), "{callers:?}");
    session.fails("SELECT 'active'::inside.status", "42501", "permission denied for schema");
}
