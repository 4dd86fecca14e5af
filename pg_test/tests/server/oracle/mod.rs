//! Random queries on random databases, against PostgreSQL running them on every repair.

mod any_select;
mod certain;
mod fuzz;
mod fuzz_text;
mod judge;
mod kinds;
mod nested;
mod queries;
mod rich;
mod rich_queries;
mod shapes;
mod summaries;
mod world;

use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use crate::answers::{METHODS, ROUTES, answers, call, close, route};
use judge::{Judge, same};
use queries::Generator;
use world::World;

const SCOPE: &str = "scope => '{r0, r1, r2, r3}'";

/// Checks ten queries on each world, and returns how many answers were neither certain nor impossible.
fn agree(seed: u64, semantics: &str, worlds: usize, generate: fn(&mut Random) -> String) -> usize {
    let (mut rng, mut judge, mut uncertain) = (Random::seed_from_u64(seed), Judge::new(), 0);
    for _ in 0..worlds {
        let world = if semantics == "subsets" {
            World::random(&mut rng, 7, 4)
        } else {
            World::random(&mut rng, 17, 10)
        };
        judge.load(&world, semantics);
        for number in 0..10 {
            let query = generate(&mut rng);
            let context = format!("{query}\n{world:?}");
            let verdicts = judge.verdicts(&query).unwrap_or_else(|error| panic!("{context}: {error:?}"));
            uncertain += verdicts.iter().filter(|verdict| !verdict.certain).count();
            for setting in ROUTES {
                route(&mut judge.db, setting);
                let found = answers(&mut judge.db, &query, &format!(", semantics => '{semantics}', {SCOPE}"));
                assert!(
                    found.iter().all(|answer| answer.method == "exact"),
                    "small cases are exact: {context}"
                );
                judge.compare(&found, &verdicts, 0.0, &context);
            }

            let method = METHODS[2 + number % 3];
            let arguments = format!(", 0.2, 1e-7, '{semantics}', '{method}', seed => {number}, {SCOPE}");
            let found = answers(&mut judge.db, &query, &arguments);
            judge.compare(&found, &verdicts, 0.2, &format!("{method}: {context}"));
            if semantics == "repairs" {
                assert!(
                    found
                        .iter()
                        .all(|a| a.certain.is_some() && (a.method == method || a.frequency % 1.0 == 0.0)),
                    "{context}: {found:?}"
                );
                let rows = judge.distinct_rows(&query).unwrap();
                let counted = call("count_answers", &query, "");
                let sql = format!("SELECT c.answers = (SELECT count(*) FROM ({rows}) d) FROM ({counted}) c");
                assert!(judge.db.value::<bool>(&sql), "count_answers: {context}");
            }

            if !["operations", "trust"].contains(&semantics) {
                let counts = call("repair_count", &query, &format!(", semantics => '{semantics}', {SCOPE}"));
                let rows = judge.db.query(&format!("SELECT answer, entailing::float8, total::float8 FROM ({counts}) c WHERE entailing > 0"), &[]).unwrap();
                assert_eq!(rows.len(), verdicts.len(), "{context}");
                for row in rows {
                    let verdict = verdicts.iter().find(|verdict| same(&verdict.answer, &row.get(0))).unwrap();
                    assert!(
                        close(row.get(1), verdict.weight, 0.0) && close(row.get(2), judge.total(), 0.0),
                        "{context}: {verdict:?}"
                    );
                }
            }
        }
    }
    uncertain
}

fn conjunctive(rng: &mut Random) -> String {
    Generator::new(rng).conjunctive()
}

fn any(rng: &mut Random) -> String {
    Generator::new(rng).any()
}

#[test]
fn conjunctive_queries() {
    assert!(agree(1, "repairs", 30, conjunctive) > 150);
}

#[test]
fn subqueries_unions_expressions_and_self_joins() {
    assert!(agree(2, "repairs", 40, any) > 300);
}

#[test]
fn the_other_semantics() {
    for (seed, semantics) in (3..).zip(["subset_repairs", "sequences", "operations", "subsets", "trust"]) {
        assert!(agree(seed, semantics, 5, conjunctive) + agree(seed, semantics, 6, any) > 30, "{semantics}");
    }
}

#[test]
fn why_gives_the_frequency_among_the_repairs_that_keep_a_fact() {
    let (mut rng, mut judge, mut checked) = (Random::seed_from_u64(9), Judge::new(), 0);
    for round in 0..75 {
        let (world, semantics) =
            (World::random(&mut rng, 17, 10), ["repairs", "sequences", "subset_repairs"][round % 3]);
        judge.load(&world, semantics);
        let query = any(&mut rng);
        let Some(answer) =
            answers(&mut judge.db, &query, &format!(", semantics => '{semantics}', {SCOPE}")).pop()
        else {
            continue;
        };
        let sql = format!(
            "SELECT f.number, w.frequency_if_kept FROM ocqa.why($1, $2, semantics => '{semantics}', {SCOPE}) w
             LEFT JOIN fact f ON w.relation::text = 'r' || f.owner AND w.fact = to_jsonb(f) - 'number' - 'owner'"
        );
        for row in judge.db.query(&sql, &[&query, &answer.answer]).unwrap() {
            judge.keep_only(&world.repairs(semantics), row.get(0));
            let verdicts = judge.verdicts(&query).unwrap();
            let weight = verdicts
                .iter()
                .find(|verdict| same(&verdict.answer, &answer.answer))
                .map_or(0.0, |verdict| verdict.weight);
            assert!(close(row.get(1), weight / judge.total(), 1e-11), "{semantics} {query}\n{world:?}");
            checked += 1;
        }
    }
    assert!(checked > 40, "{checked}");
}
