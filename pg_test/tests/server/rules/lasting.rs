//! Rules last through changes to their relation, and through a dump.

use pg_test::{Cluster, Run, database};

use super::{MAXIMAL, WEIGHTS, declare, messages, shares};

#[test]
fn rules_follow_renames_and_fail_on_a_dropped_column() {
    let mut db = database();
    db.run("CREATE TABLE t (id, a, b) AS VALUES (1, 'x', 'p'), (2, 'X', 'q'), (3, 'y', 'q')");
    declare(&mut db, "t", &["UNIQUE (lower(a)) WHERE a <> 'a'"]);
    db.run("SELECT ocqa.declare_priority('t', 'b DESC')");
    db.run("ALTER TABLE t RENAME a TO \"a $1 '\"; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME TO u; ALTER TABLE u ALTER a TYPE varchar");
    assert_eq!(
        db.text("SELECT rule FROM ocqa.rules; TABLE ocqa.priorities"),
        "UNIQUE (lower(\"a $1 '\")) WHERE (\"a $1 '\" <> 'a'::text)\nu|a DESC"
    );
    assert_eq!(shares(&mut db, "SELECT id FROM u", ""), "2=1 3=1");
    db.run("ALTER TABLE u DROP \"a $1 '\", ADD \"a $1 '\" text");
    assert!(messages(&mut db)[0].ends_with("was a column of rule \"a_unique\""));
    db.fails(
        "SELECT ocqa.best_repair(NULL::u)",
        "55000",
        "a column of rule \"a_unique\" of public.u was dropped",
    );
    assert!(db.text("SELECT rule FROM ocqa.rules").starts_with("UNIQUE (lower(?dropped?))"));
    db.run("SELECT ocqa.drop_rule('u', 'a_unique')");
    assert_eq!(shares(&mut db, "SELECT id FROM u", ""), "1=1 2=1 3=1");
}

#[test]
fn a_rule_means_the_same_under_any_settings() {
    let mut db = database();
    db.run(
        "CREATE TABLE t (id, day) AS VALUES (1, date '2020-02-01'), (2, '2020-02-01'), (3, '2020-01-02');
         CREATE SCHEMA own; CREATE FUNCTION own.bucket(int) RETURNS int IMMUTABLE RETURN 0;
         CREATE FUNCTION bucket(int) RETURNS int IMMUTABLE RETURN $1;
         SET DateStyle = 'SQL, DMY'; SET search_path = own, public",
    );
    declare(&mut db, "t", &["UNIQUE (bucket(id)) WHERE day = '01/02/2020'"]);
    assert_eq!(shares(&mut db.connect(), "SELECT id FROM t", MAXIMAL), "1=0.5 2=0.5 3=1");
}

#[test]
fn a_dump_keeps_rules_and_runs_nothing_of_theirs() {
    let mut source = database();
    // The function fails in pg_dump and psql, which name themselves.
    source.run(
        "CREATE FUNCTION loud(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN
             IF current_setting('application_name') IN ('pg_dump', 'psql') THEN RAISE 'ran'; END IF; RETURN $1; END$$;
         CREATE DOMAIN checked AS int CHECK (loud(VALUE) > 0);
         CREATE TABLE t (gone, id, lsn, w) AS VALUES (0, 1, 5, 1), (0, 1, 5, 3), (0, 1, 4, 9); ALTER TABLE t DROP gone;
         SELECT ocqa.declare_rule('t', 'UNIQUE (id + loud(1)) WHERE cardinality(''{1}''::checked[]) = 1', 'a \"name\"'),
                ocqa.declare_priority('t', 'lsn DESC'), ocqa.declare_weight('t', 'w')",
    );
    let shown = "TABLE ocqa.rules; TABLE ocqa.priorities; TABLE ocqa.weight_columns";
    let mut target = Cluster::shared().empty_database("");
    target.psql(&format!("{}\n{shown};", source.command("pg_dump").run()));
    assert_eq!(target.text(shown), source.text(shown));
    assert_eq!(shares(&mut target, "SELECT w FROM t", WEIGHTS), "1=0.25 3=0.75");
}
