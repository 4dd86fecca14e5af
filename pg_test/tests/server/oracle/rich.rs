//! Queries over rich types on every route, against PostgreSQL running them on every repair.

use std::collections::BTreeMap;

use pg_test::quote_literal;
use rand::SeedableRng;
use rand::seq::IndexedRandom;

use super::any_select::{check, world};
use super::fuzz::setting;
use super::judge::{Judge, same};
use super::rich_queries::{Rich, stored_columns};
use super::{Random, SCOPE};
use crate::answers::{call, close};

/// The counts must be right, unless they are refused.
fn check_counts(judge: &mut Judge, query: &str, context: &str) {
    let counted = format!(
        "SELECT c.answers = (SELECT count(*) FROM ({}) d) FROM ({}) c",
        judge.distinct_rows(query).unwrap(),
        call("count_answers", query, "")
    );
    let entailing = format!(
        "SELECT answer, entailing::float8 FROM ({}) c",
        call("repair_count", query, &format!(", {SCOPE}"))
    );
    let [counted, entailing] = [counted, entailing].map(|sql| {
        let found = judge.db.query(&sql, &[]);
        found
            .map_err(|error| {
                assert_eq!(error.code().map(|code| code.code()), Some("0A000"), "{error:?}: {context}")
            })
            .ok()
    });
    assert!(counted.is_none_or(|rows| rows[0].get(0)), "count_answers: {context}");
    if let Some(rows) = entailing {
        let verdicts = judge.verdicts(query).unwrap();
        assert_eq!(rows.len(), verdicts.len(), "repair_count: {context}");
        for row in rows {
            let verdict = verdicts.iter().find(|verdict| same(&verdict.answer, &row.get(0)));
            assert!(
                verdict.is_some_and(|verdict| close(row.get(1), verdict.weight, 0.0)),
                "repair_count: {context}"
            );
        }
    }
}

/// A filter on a view of the query must pass the rows that it passes of the whole result.
fn check_filter(judge: &mut Judge, query: &str, rng: &mut Random, context: &str) {
    judge.db.run(&format!(
        "DROP VIEW IF EXISTS answers; SELECT ocqa.create_view('answers', {})",
        quote_literal(query)
    ));
    let filters = [
        "x::text > '1'",
        "x::text LIKE '%0%'",
        "y::text = '1' OR x IS NULL",
        "x = x AND length(y::text) < 4",
    ];
    let filter = filters.choose(rng).unwrap();
    let [filtered, whole] = ["", "OFFSET 0"].map(|fence| {
        let rows = format!("(SELECT * FROM answers {fence}) v WHERE {filter}");
        judge
            .db
            .text(&format!("SELECT x::text, y::text, round(frequency::numeric, 9) FROM {rows} ORDER BY 1, 2"))
    });
    assert_eq!(filtered, whole, "WHERE {filter}: {context}");
}

#[test]
fn fuzz_rich_types_sets_and_repeated_expressions() {
    let mut db = pg_test::database();
    let citext = if db.require_extension("citext") { "citext" } else { "text" };
    let mut judge = Judge::with_columns(db, |table| stored_columns(table, citext));
    let mut rng = Random::seed_from_u64(setting("OCQA_FUZZ_SEED", 1));
    let mut routes: BTreeMap<String, u64> = BTreeMap::new();
    let worlds = setting("OCQA_FUZZ_INPUTS", 3000) / 100;
    for _ in 0..worlds {
        let world = world(&mut rng, "repairs");
        judge.load(&world, "repairs");
        for number in 0..10 {
            let query = Rich::new(&mut rng).any();
            let context = format!("{query}\n{world:?}");
            *routes.entry(check(&mut judge, &query, "repairs", number, &context)).or_default() += 1;
            check_counts(&mut judge, &query, &context);
            check_filter(&mut judge, &query, &mut rng, &context);
        }
    }
    println!("{routes:?}");
    assert!(
        routes["operators"] > 4 * worlds && routes["circuit"] > worlds && routes["each"] < 3 * worlds,
        "{routes:?}"
    );
}
