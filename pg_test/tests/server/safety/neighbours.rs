//! Calls beside pgaudit and pg_stat_statements. `make test-neighbours` also runs all other tests beside them.

use std::collections::BTreeSet;

use pg_test::{Cluster, Database, Installation, NEIGHBOURS, Session};

use crate::answers::*;

/// A database on a server that has loaded these libraries, unless it lacks one.
fn beside(libraries: &[&str]) -> Option<Database> {
    if let Some(missing) = libraries.iter().find(|name| !Installation::shared().has_library(name)) {
        pg_test::skip(&format!("this server lacks {missing}"));
        return None;
    }
    let loaded = libraries.join(", ");
    let settings = [&NEIGHBOURS[..], &[("shared_preload_libraries", &loaded)]].concat();
    let mut db = Cluster::private(&settings).database();
    db.run(STAFF);
    Some(db)
}

/// The relations of schema `public` that the audit lines of a statement name.
fn audited(db: &mut Session, sql: &str) -> String {
    db.notices();
    db.run(sql);
    let lines = db.notices();
    let objects = lines.iter().filter_map(|line| line.message().strip_prefix("AUDIT: ")?.split(',').nth(6));
    let names: BTreeSet<&str> = objects.filter_map(|object| object.strip_prefix("public.")).collect();
    Vec::from_iter(names).join(" ")
}

#[test]
fn every_relation_that_a_call_reads_is_audited() {
    let Some(mut db) = beside(&["pgaudit"]) else { return };
    db.run(&format!(
        "CREATE TABLE salary (amount) AS VALUES (100);
         CREATE VIEW staff AS TABLE employee;
         SELECT ocqa.create_view('cities', '{CITIES}'), ocqa.create_summary_view('heads', 'SELECT count(*) FROM staff');
         SET pgaudit.log_catalog = off; SET pgaudit.log_client = on; SET pgaudit.log_level = notice"
    ));
    let long = format!("SELECT id FROM employee WHERE id IN ({}0)", "1, ".repeat(100_000));
    for (rows, classes) in [("off", "read"), ("on", "read"), ("on", "all")] {
        db.run(&format!("SET pgaudit.log_rows = {rows}; SET pgaudit.log = '{classes}'"));
        for (sql, expected) in [
            ("TABLE cities", "cities department employee"),
            ("SELECT * FROM cities, salary WHERE name = 'Tom'", "cities department employee salary"),
            ("TABLE heads", "employee heads staff"),
            (
                "SELECT amount, ocqa.repair_frequency('SELECT id FROM staff WHERE id = 1') FROM salary",
                "employee salary staff",
            ),
            (
                "SELECT * FROM salary, ocqa.repair_rows('SELECT id FROM staff') r(id int, f float8)",
                "employee salary staff",
            ),
            (
                &call("repair_frequency", "SELECT FROM employee, department WHERE false", ""),
                "department employee",
            ),
            (
                &call("repair_frequency", "SELECT 1 / (count(*) - 3) FROM staff GROUP BY dept", ""),
                "employee staff",
            ),
            (&format!("{}, salary", call("repair_frequency", &long, "")), "employee salary"),
            (
                "SELECT FROM ocqa.best_repair(NULL::employee), ocqa.conflicts('department')",
                "department employee",
            ),
        ] {
            assert_eq!(audited(&mut db, sql), expected, "log_rows = {rows}: {sql:.200}");
        }
    }
    // Only the statement's own start is seen, and not the planner's look at the view's query.
    db.run("SET pgaudit.log = 'ddl'");
    assert_eq!(audited(&mut db, "TABLE cities; TABLE heads"), "");
    assert_eq!(db.cluster().crashes(), [""; 0]);
}

#[test]
fn statement_statistics_get_no_stray_text() {
    let Some(mut db) = beside(&["pg_stat_statements"]) else { return };
    db.run("CREATE EXTENSION pg_stat_statements");
    let recursive = "WITH RECURSIVE r(id) AS (SELECT id FROM employee UNION SELECT id FROM employee JOIN r USING (id)) TABLE r";
    for (before, after) in [("", ";"), (";;  /* a comment that is longer than our own text */ ", " ; -- end")]
    {
        for query in [recursive, "SELECT id FROM employee WHERE name IS NOT NULL AND dept IS NOT NULL"] {
            let query = format!("{before}{query}{after}");
            db.run(&format!("{} r(id int, frequency float8)", call("repair_rows", &query, "")));
            db.run(&call("explain", &query, ""));
        }
    }
    // Nor are the runs on single repairs counted as runs of the user's query.
    let foreign =
        "SELECT query FROM pg_stat_statements WHERE query ~ '^(WITH RECURSIVE|SELECT id FROM|statement of)'";
    assert_eq!(db.text(foreign), "");
    assert_eq!(
        db.text("SELECT sum(calls) FROM pg_stat_statements WHERE query ~ '^SELECT . FROM ocqa.explain'"),
        "4"
    );
}
