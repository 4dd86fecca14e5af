//! The rows of `sample_repair` and `best_repair`.

use pg_test::{Cluster, Run, database};

use super::declare;

#[test]
fn equal_tables_draw_independently_and_a_restored_one_draws_the_same() {
    let mut db = database();
    db.run(
        "CREATE TABLE a AS SELECT i / 2 AS id, i % 2 AS v FROM generate_series(0, 3999) i;
         CREATE SCHEMA s; CREATE TABLE s.a AS TABLE a; CREATE TABLE c AS TABLE a; CREATE VIEW b AS TABLE c;
         CREATE TABLE p (LIKE a) PARTITION BY RANGE (id); CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (500);
         CREATE TABLE p2 PARTITION OF p DEFAULT; INSERT INTO p TABLE a;
         SELECT ocqa.declare_key(r, 'id') FROM unnest('{a, s.a, b, p}'::regclass[]) r",
    );
    let draw =
        |relation: &str| format!("SELECT * FROM ocqa.sample_repair(NULL::{relation}, 'subset_repairs', 1)");
    for other in ["s.a", "b", "p"] {
        let same: i64 =
            db.value(&format!("SELECT count(*) FROM ({} INTERSECT {}) same", draw("a"), draw(other)));
        assert!((880..1120).contains(&same), "{other} draws as a does for {same} of 2000 keys");
    }
    assert_eq!(db.text(&format!("{} EXCEPT {}", draw("p1"), draw("p"))), "");
    let mut restored = Cluster::shared().empty_database("");
    restored.psql(&db.command("pg_dump").run());
    assert_eq!(restored.text(&(draw("s.a") + " ORDER BY 1")), db.text(&(draw("s.a") + " ORDER BY 1")));
}

#[test]
fn a_loop_over_seeds_draws_each_row_as_often_as_its_semantics_says() {
    let mut db = database();
    db.run("CREATE TABLE t (id, zip, city, w) AS VALUES (1, 1, 'A', 3), (2, 1, 'A', 1), (3, 1, 'A', 1), (4, 1, 'A', 1), (5, 1, 'B', 1), (6, 1, 'B', 1)");
    db.run("SELECT ocqa.declare_weight('t', 'w'); SET client_min_messages = warning");
    declare(&mut db, "t", &["(zip) DETERMINES (city)"]);
    for semantics in ["repairs", "weights", "operations"] {
        let worst: f64 = db.value(&format!(
            "SELECT max(abs(frequency - coalesce(share, 0))) FROM ocqa.repair_frequency('SELECT id FROM t', semantics => '{semantics}')
             LEFT JOIN (SELECT id, count(*) / 600.0 AS share FROM generate_series(1, 600) s,
                        LATERAL ocqa.sample_repair(NULL::t, '{semantics}', seed => s) GROUP BY id) drawn ON id = (answer->'id')::int"
        ));
        assert!(worst < 0.07, "{semantics} is off by {worst}");
    }
}

#[test]
fn copies_appear_once_only_where_a_rule_merges_them() {
    let mut db = database();
    db.run("CREATE TABLE t (a, b) AS VALUES (1, 1), (1, 1), (NULL, 1), (NULL, 1), (2, 2), (2, 2); CREATE VIEW v AS TABLE t");
    for relation in ["t", "v"] {
        for (rules, rows) in [
            ("", "6"),
            (r#""UNIQUE (a)""#, "3"),
            (r#""UNIQUE (a) WHERE b = 1""#, "4"),
            (r#""(a) DETERMINES (b)""#, "6"),
        ] {
            for function in ["sample_repair", "best_repair"] {
                let call = format!(
                    r#"ocqa.{function}(NULL::{relation}, keys => '{{"{relation}": {{"rules": [{rules}]}}}}')"#
                );
                assert_eq!(db.text(&format!("SELECT count(*) FROM {call}")), rows, "{call}");
            }
        }
    }
    let repeated = "SELECT count(*) = count(DISTINCT (s, a, b)), count(*) > 0 FROM generate_series(1, 20) s, ocqa.sample_repair(NULL::t, 'subsets', s)";
    assert_eq!(db.text(repeated), "t|t");
}

#[test]
fn the_best_repair_does_not_depend_on_the_order_of_rows() {
    let mut db = database();
    db.run("CREATE TABLE t AS SELECT i / 3 AS a, (i + 1) / 3 + i / 6 AS b, i FROM generate_series(0, 59) i");
    declare(&mut db, "t", &["UNIQUE (a)", "UNIQUE (b)"]);
    let best = db.text("SELECT * FROM ocqa.best_repair(NULL::t) ORDER BY i");
    db.run("WITH old AS (DELETE FROM t RETURNING *) INSERT INTO t SELECT * FROM old ORDER BY i DESC");
    assert_eq!(db.text("SELECT * FROM ocqa.best_repair(NULL::t) ORDER BY i"), best);
    assert_eq!(best.lines().count(), 20);
}
