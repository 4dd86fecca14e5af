//! What users made with a release works with this library, after the update, and from a dump.

use std::fs;

use pg_test::{Cluster, Database, Installation, Options, Run, Session, repository};

use super::upgrade::{add_script, own_cluster};

/// The view `made` is as `create_view` of 0.1.0 wrote it.
const USERS_OBJECTS: &str = "
    CREATE TABLE report (gone int, flight text, gate text, trust float8);
    INSERT INTO report VALUES (0, 'AB1', 'A', 1), (0, 'AB1', 'B', 0.25), (0, 'CD2', 'C', 1);
    SELECT ocqa.declare_key('report', 'flight'), ocqa.declare_trust('report', 'trust');
    ALTER TABLE report DROP gone;
    CREATE TABLE clean (id int PRIMARY KEY, name text);
    CREATE MATERIALIZED VIEW late AS SELECT id, name FROM clean GROUP BY id;
    SELECT ocqa.declare_key('late', 'name');
    CREATE VIEW made AS SELECT * FROM ocqa.view_rows('pg_catalog, public, pg_temp',
        ARRAY['public.report'::regclass]::regclass[], ' SELECT report.gate FROM public.report',
        '5e-2'::float8, '5e-2'::float8, 'trust', 'auto', NULL, NULL, '0e0'::float8, ARRAY[]::regclass[])
        AS answer(gate text, frequency double precision, low double precision, high double precision, certain boolean, method text);
    CREATE VIEW own AS SELECT answer, frequency FROM ocqa.repair_frequency('SELECT gate FROM public.report', semantics => 'subset_repairs');
    CREATE VIEW broken AS SELECT k.relation, c.* FROM ocqa.keys k, ocqa.conflicts(k.relation) c WHERE k.relation = 'report'::regclass;
    CREATE VIEW trusted AS SELECT t.*, d.key IS NOT NULL AS keyed FROM ocqa.trust_columns t, ocqa.declarations(ARRAY[t.relation]) d;
    CREATE FUNCTION repairs() RETURNS numeric STABLE RETURN ocqa.count_repairs('report');
    CREATE FUNCTION gates() RETURNS bigint BEGIN ATOMIC
        SELECT ocqa.declare_key('report', 'flight');
        SELECT count(*) FROM ocqa.sample_repair(NULL::report, 'subset_repairs');
    END";

#[track_caller]
fn assert_all_work(db: &mut Session) {
    for (query, expected) in [
        (
            "SELECT * FROM ocqa.keys WHERE origin = 'declared' ORDER BY relation::text",
            "late|{name}|declared\nreport|{flight}|declared",
        ),
        ("TABLE trusted", "report|trust|t"),
        ("SELECT gate, frequency FROM made", "C|1\nA|0.8\nB|0.2"),
        ("SELECT gate, frequency FROM made WHERE gate = 'B'", "B|0.2"),
        ("SELECT answer->>'gate', frequency FROM own", "C|1\nA|0.5\nB|0.5"),
        ("SELECT key->>'flight', facts FROM broken", "AB1|2"),
        ("SELECT repairs(), gates()", "3|2"),
    ] {
        assert_eq!(db.text(query), expected, "{query}");
    }
}

fn restored(cluster: &Cluster, source: &Database, options: &[&str]) -> Database {
    let target = cluster.empty_database("");
    target.psql(&source.command("pg_dump").args(options).run());
    target
}

/// A cluster with this library, in which the SQL objects of a release can be created.
fn cluster_with_script_of(version: &str) -> Cluster {
    let (cluster, script) =
        (own_cluster(), repository().join(format!("sql/released/pg_ocqa--{version}.sql")));
    add_script(&cluster, version, &fs::read_to_string(script).unwrap());
    cluster
}

#[test]
fn a_database_of_0_1_0_works_before_and_after_the_update_and_from_its_dump() {
    let cluster = cluster_with_script_of("0.1.0");
    let mut db = cluster.empty_database("");
    db.run(&format!("CREATE EXTENSION pg_ocqa VERSION '0.1.0'; {USERS_OBJECTS}"));
    assert_all_work(&mut db);
    let given =
        r#"SELECT count(*) FROM ocqa.conflicts('report', '{"report": {"rules": ["UNIQUE (trust)"]}}')"#;
    assert_eq!(db.text(given), "1");
    db.fails(
        "SELECT ocqa.create_view('early', 'TABLE report')",
        "55000",
        "Run ALTER EXTENSION pg_ocqa UPDATE",
    );
    for options in [&[][..], &["--inserts"]] {
        let mut copy = restored(&cluster, &db, options);
        assert_eq!(
            copy.text("SELECT extversion FROM pg_extension WHERE extname = 'pg_ocqa'"),
            env!("CARGO_PKG_VERSION")
        );
        assert_all_work(&mut copy);
    }

    // A session that has used the old objects goes on with the new ones.
    let mut other = db.connect();
    assert_all_work(&mut other);
    db.run("ALTER EXTENSION pg_ocqa UPDATE; SELECT ocqa.declare_rule('clean', 'UNIQUE (lower(name))')");
    let rules = "SELECT relation::text, name, rule FROM ocqa.rules ORDER BY 1";
    let mut copy = restored(&cluster, &db, &[]);
    for session in [&mut *db, &mut other, &mut *copy] {
        assert_all_work(session);
        assert_eq!(
            session.text(rules),
            "clean|name_unique|UNIQUE (lower(name))\nlate|key|UNIQUE (name)\nreport|key|UNIQUE (flight)"
        );
    }
    // All that 0.2.0 added can be stored in the updated database.
    db.psql(MADE_WITH_0_2_0);
    assert_all_of_0_2_0_works(&mut db);
    assert_all_of_0_2_0_works(&mut restored(&cluster, &db, &[]));
    db.run("DROP EXTENSION pg_ocqa CASCADE; CREATE EXTENSION pg_ocqa");
}

const MADE_WITH_0_2_0: &str = include_str!("made_with_0_2_0.sql");
const DUMP_OF_0_2_0: &str = include_str!("dump_of_0_2_0.sql");

#[track_caller]
fn assert_all_of_0_2_0_works(db: &mut Session) {
    for (query, expected) in [
        (
            "SELECT name, rule FROM ocqa.rules WHERE relation IN ('shop.account'::regclass, 'feed', 'stay') ORDER BY 1",
            "booked|EXCLUDE (room WITH =, during WITH &&)\nkey|UNIQUE (id)\n\
             one_open|UNIQUE (lower(email)) WHERE (status = 'open'::shop.status)\npostal|(zip) DETERMINES (city)",
        ),
        ("TABLE ocqa.priorities; TABLE ocqa.weight_columns", "feed|lsn DESC NULLS LAST\nshop.account|score"),
        ("SELECT id, frequency FROM accounts", "3|1\n1|0.75\n2|0.25"),
        ("SELECT id, frequency FROM accounts WHERE id = 2", "2|0.25"),
        ("SELECT city, frequency FROM cities ORDER BY 1", "Bern|0.5\nOlso|0.5\nOslo|0.5"),
        ("SELECT v, round(3 * frequency) FROM given", "1|1\n2|1"),
        ("TABLE totals", "1|1|15|10|10|20\n2|1|100|100|100|100"),
        ("TABLE labelled", "all|1|116|111|111|121\nfirst|1|15|10|10|20"),
        ("TABLE on_top", "115"),
        ("SELECT id FROM ocqa.best_repair(NULL::shop.account) ORDER BY 1", "1\n3"),
    ] {
        assert_eq!(db.text(query), expected, "{query}");
    }
    db.run("BEGIN; SELECT ocqa.drop_rule('stay', 'postal')");
    db.fails("TABLE cities", "55000", "has lost the rule \"postal\"");
    db.run("ROLLBACK");
}

/// Checks a database before and after its update, and from a dump at each time.
fn assert_updates(cluster: &Cluster, db: &mut Database, assert_works: fn(&mut Session)) {
    for update in ["", "ALTER EXTENSION pg_ocqa UPDATE"] {
        db.run(update);
        assert_works(db);
        assert_works(&mut restored(cluster, db, &[]));
    }
    assert_eq!(
        db.text("SELECT extversion FROM pg_extension WHERE extname = 'pg_ocqa'"),
        env!("CARGO_PKG_VERSION")
    );
}

#[test]
fn a_database_of_0_2_0_works_before_and_after_the_update_and_from_its_dump() {
    let cluster = cluster_with_script_of("0.2.0");
    let mut fresh = cluster.empty_database("");
    fresh.psql(DUMP_OF_0_2_0);
    assert_all_of_0_2_0_works(&mut fresh);

    let mut db = cluster.empty_database("");
    db.psql(&DUMP_OF_0_2_0.replace("WITH SCHEMA ocqa", "VERSION '0.2.0'"));
    assert_eq!(db.text("SELECT extversion FROM pg_extension WHERE extname = 'pg_ocqa'"), "0.2.0");
    assert_updates(&cluster, &mut db, assert_all_of_0_2_0_works);
}

/// The tests above stand in for this one with what each release wrote, as they cannot wait for its build.
#[test]
#[ignore = "builds each release from the repository's history; run it with `make test-released`"]
fn databases_that_the_released_libraries_made_update_in_place() {
    let checks: [fn(&mut Session); 2] = [assert_all_work, assert_all_of_0_2_0_works];
    for ((version, objects), check) in
        [("0.1.0", USERS_OBJECTS), ("0.2.0", MADE_WITH_0_2_0)].into_iter().zip(checks)
    {
        let installation = Installation::released(version);
        let cluster = Cluster::with(&Options { installation: Some(&installation), ..Options::default() });
        let mut db = cluster.database();
        db.run(objects);
        installation.install_build();
        db.reconnect();
        assert_updates(&cluster, &mut db, check);
    }
}
