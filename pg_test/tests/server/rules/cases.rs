//! The rules that people's tables break, with frequencies worked out from the definitions.

use pg_test::database;

use super::{MAXIMAL, WEIGHTS, declare, messages, shares};

#[test]
fn unique_rules_of_each_form() {
    let mut db = database();
    db.run(
        "CREATE TABLE account (id int PRIMARY KEY, email text, version int, state text);
         INSERT INTO account VALUES (1, 'Ann@x', NULL, 'on'), (2, 'ann@x', NULL, 'on'), (3, 'ANN@x', 1, 'off'), (4, 'bo@x', 2, 'on')",
    );
    for (rule, expected) in [
        ("UNIQUE (lower(email))", "1=0.3333 2=0.3333 3=0.3333 4=1"),
        ("unique (lower(email)) where state = 'on'", "1=0.5 2=0.5 3=1 4=1"),
        ("UNIQUE (state, version)", "1=1 2=1 3=1 4=1"),
        ("UNIQUE NULLS NOT DISTINCT (state, version)", "1=0.5 2=0.5 3=1 4=1"),
        ("UNIQUE (version) NULLS NOT DISTINCT", "1=0.5 2=0.5 3=1 4=1"),
        ("UNIQUE (true) WHERE state = 'on'", "1=0.3333 2=0.3333 3=1 4=0.3333"),
        ("EXCLUDE USING btree (id % 2 WITH =)", "1=0.5 2=0.5 3=0.5 4=0.5"),
    ] {
        db.execute("SELECT ocqa.declare_rule('account', $1, 'r')", &[&rule]).unwrap();
        assert_eq!(shares(&mut db, "SELECT id FROM account", MAXIMAL), expected, "{rule}");
    }
}

#[test]
fn two_keys_and_weights_make_a_matching() {
    let mut db = database();
    db.run("CREATE TABLE link (l, r, score) AS VALUES (1, 1, 0.9), (1, 2, 0.8), (2, 1, 0.85), (2, 2, 0.02), (3, 3, 0.1)");
    declare(&mut db, "link", &["UNIQUE (l)", "UNIQUE (r)"]);
    let pairs = "SELECT 10 * l + r FROM link";
    assert_eq!(shares(&mut db, pairs, WEIGHTS), "11=0.5 12=0.5 21=0.5 22=0.5 33=1");
    db.run("SELECT ocqa.declare_weight('link', 'score')");
    // 0.018 against 0.68.
    assert_eq!(shares(&mut db, pairs, WEIGHTS), "11=0.0258 12=0.9742 21=0.9742 22=0.0258 33=1");
    assert_eq!(db.text("SELECT l, r FROM ocqa.best_repair(NULL::link) ORDER BY 1"), "1|2\n2|1\n3|3");
    db.run("SELECT ocqa.create_view('matched', 'SELECT l, r FROM link', semantics => 'weights')");
    assert_eq!(db.text("SELECT round(frequency::numeric, 3) FROM matched WHERE (l, r) = (1, 2)"), "0.974");
    assert_eq!(messages(&mut db), [""; 0]);
    assert_eq!(db.text("SELECT ocqa.count_repairs('link')"), "7");
    assert_eq!(
        messages(&mut db),
        ["ignoring weight column \"score\" of link, which only semantics 'weights' reads"]
    );
    db.fails(
        "SELECT ocqa.repair_count('TABLE link', semantics => 'weights')",
        "22023",
        "\"weights\" has no count",
    );
    db.run("SELECT ocqa.declare_trust('link', 'score')");
    db.fails(
        "SELECT ocqa.repair_frequency('TABLE link', semantics => 'trust')",
        "0A000",
        "can stay together",
    );
    for bad in ["0", "-1", "NULL", "'NaN'"] {
        db.run(&format!("UPDATE link SET score = {bad} WHERE l = 2"));
        db.fails("SELECT ocqa.best_repair(NULL::link)", "22023", "weight column \"score\" of link holds");
    }
}

#[test]
fn a_priority_leaves_only_ties_in_doubt() {
    let mut db = database();
    db.run(
        "CREATE TABLE change (id, lsn, status) AS VALUES (1, 10, 'new'), (1, 20, 'paid'), (1, 20, 'sent'), (2, NULL, 'lost'), (2, 12, 'open');
         SELECT ocqa.declare_key('change', 'id'), ocqa.declare_priority('change', 'lsn DESC NULLS LAST')",
    );
    let statuses = "SELECT status FROM change";
    assert_eq!(shares(&mut db, statuses, MAXIMAL), "open=1 paid=0.5 sent=0.5");
    assert_eq!(shares(&mut db, statuses, ""), "open=1 paid=0.3333 sent=0.3333");
    assert_eq!(shares(&mut db, "SELECT id FROM change", ""), "1=0.6667 2=1");
    assert_eq!(
        shares(&mut db, "SELECT status FROM change WHERE lsn = 10", ", semantics => 'subsets'"),
        "new=0.5"
    );
    assert_eq!(
        shares(&mut db, statuses, r#", keys => '{"change": {"priority": "lsn DESC, status"}}'"#),
        "lost=1 paid=1"
    );
    assert_eq!(db.text(r#"SELECT count(*) FROM ocqa.repair_frequency('TABLE change', keys => '{"change": {"priority": null}}')"#), "5");
    assert_eq!(
        db.text("SELECT frequency FROM ocqa.repair_frequency('SELECT FROM change WHERE lsn = 10')"),
        "0"
    );
    let explained = db.text("SELECT ocqa.explain('TABLE change')");
    assert!(explained.contains("change: priority lsn DESC NULLS LAST"), "{explained}");
    db.fails("SELECT ocqa.declare_rule('change', 'UNIQUE (lsn)')", "0A000", "one UNIQUE rule");
    db.fails(
        r#"SELECT ocqa.best_repair(NULL::change, '{"change": {"rules": ["(id) DETERMINES (lsn)"]}}')"#,
        "0A000",
        "one UNIQUE rule",
    );
    db.run("SELECT ocqa.declare_priority('change', NULL)");
    assert_eq!(shares(&mut db, "SELECT status FROM change WHERE id = 2", MAXIMAL), "lost=0.5 open=0.5");
}

#[test]
fn versions_that_overlap_are_joined_as_of_a_time() {
    let mut db = database();
    db.run(
        "CREATE TABLE history (id, plan, since, until) AS VALUES (1, 'a', 0, 13), (1, 'b', 10, 23), (1, 'c', 20, 99), (1, 'd', 99, 100);
         CREATE TABLE sale (id, at) AS VALUES (1, 5), (1, 11), (1, 21), (1, 99)",
    );
    let query = "SELECT at || plan FROM sale s JOIN history h ON h.id = s.id AND at >= since AND at < until";
    let keys =
        r#", keys => '{"history": {"rules": ["EXCLUDE (id WITH =, int4range(since, until) WITH &&)"]}}'"#;
    assert_eq!(
        shares(&mut db, query, &format!("{MAXIMAL}{keys}")),
        "11a=0.5 11b=0.5 21b=0.5 21c=0.5 5a=0.5 99d=1"
    );
    assert_eq!(shares(&mut db, query, keys), "11a=0.4 11b=0.2 21b=0.2 21c=0.4 5a=0.4 99d=1");
    db.run(&format!("SELECT ocqa.create_view('plans', 'SELECT plan FROM history'{keys})"));
    assert_eq!(db.text("SELECT frequency FROM plans WHERE plan = 'b'"), "0.2");
}

#[test]
fn profile_and_conflicts_tell_of_each_rule() {
    let mut db = database();
    db.run(
        "CREATE TABLE place (zip, city, code) AS VALUES (1, 'A', 'p'), (1, 'A', 'q'), (1, 'B', 'Q'), (2, 'C', 'r'), (2, 'C', 'r');
         CREATE TABLE sound (id int PRIMARY KEY); CREATE TABLE bare (id int)",
    );
    declare(&mut db, "place", &["(zip) DETERMINES (city)", "UNIQUE (lower(code))"]);
    let lines = "place|code_unique|5|1|2|1|2\nplace|zip_city_determines|5|1|3|1|3";
    assert_eq!(db.text("SELECT * FROM ocqa.profile('place')"), lines);
    assert_eq!(db.text("SELECT * FROM ocqa.profile()"), format!("{lines}\nsound|sound_pkey|0|0|0|0|0"));
    assert_eq!(
        db.text("SELECT * FROM ocqa.conflicts('place')"),
        "{\"zip\": 1}|3|{city,code}\n{\"lower(code)\": \"q\"}|2|{city,code}"
    );
    assert!(messages(&mut db)[0].contains("repeat another whole"));
    let reader = db.create_role("reader");
    db.run(&format!("GRANT SELECT ON sound TO {reader}; GRANT SELECT (zip) ON place TO {reader}"));
    assert_eq!(db.connect_as(&reader).text("SELECT name FROM ocqa.profile()"), "sound_pkey");
    db.run("SELECT ocqa.conflicts('bare')");
    assert_eq!(db.notices()[0].severity(), "WARNING");
}

#[test]
fn keys_can_be_required() {
    let mut db = database();
    db.run(
        "CREATE TABLE bare (id) AS VALUES (1); CREATE TABLE sound (id int PRIMARY KEY); INSERT INTO sound VALUES (1);
         CREATE VIEW keyed AS TABLE bare; CREATE VIEW unkeyed AS TABLE bare; SELECT ocqa.declare_key('keyed', 'id');
         CREATE FUNCTION least_id() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT min(id) FROM bare); END';
         SET ocqa.require_keys = on",
    );
    for call in [
        "repair_frequency('TABLE bare')",
        "repair_frequency('TABLE unkeyed')",
        "conflicts('bare')",
        "count_repairs('bare')",
        "best_repair(NULL::bare)",
    ] {
        db.fails(&format!("SELECT ocqa.{call}"), "55000", "bare has neither a rule nor a PRIMARY KEY");
    }
    assert_eq!(
        shares(&mut db, "SELECT id FROM keyed JOIN sound USING (id) WHERE id = least_id()", ""),
        "1=1"
    );
    assert_eq!(shares(&mut db, "TABLE bare", r#", keys => '{"bare": {"rules": []}}'"#), "1=1");
}
