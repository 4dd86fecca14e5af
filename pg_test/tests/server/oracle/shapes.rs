//! Random queries over every kind of relation, called directly and through filtered views.

use pg_test::quote_literal;
use rand::SeedableRng;
use rand::seq::IndexedRandom;

use super::fuzz::setting;
use super::judge::Judge;
use super::kinds::Kinds;
use super::nested::Nested;
use super::world::World;
use super::{Random, any};
use crate::answers::{Answer, ROUTES, answers, route};

const FILTERS: [&str; 6] = ["a = 1", "a IS NULL", "a <> 0", "a IN (0, 2)", "a + 1 > 1", "coalesce(a, 1) = 1"];

/// The answers of a new view that pass a filter, after its tables have swapped names.
fn through_a_view(judge: &mut Judge, query: &str, semantics: &str, filter: &str) -> Vec<Answer> {
    let swap = "RESET ROLE; ALTER TABLE r0 RENAME TO spare; ALTER TABLE r2 RENAME TO r0; ALTER TABLE spare RENAME TO r2";
    let (db, query) = (&mut judge.db, quote_literal(query));
    let role = db.text("SELECT current_user");
    // Rolled back, so that the judge finds the names as they were.
    db.run(&format!(
        "BEGIN; SELECT ocqa.create_view('v', {query}, semantics => '{semantics}'); {swap}; SET ROLE {role}"
    ));
    let sql = format!(
        "SELECT to_jsonb(v) - '{{frequency,low,high,certain,method}}'::text[], frequency, low, high, certain, method FROM v WHERE {filter}"
    );
    let rows = db.query(&sql, &[]).unwrap_or_else(|error| panic!("{query} WHERE {filter}: {error:?}"));
    db.run("ROLLBACK");
    rows.iter().map(Answer::from).collect()
}

#[test]
fn fuzz_kinds_of_relation() {
    let (mut rng, mut judge) = (Random::seed_from_u64(setting("OCQA_FUZZ_SEED", 1)), Judge::new());
    let (kinds, mut uncertain) = (Kinds::new(&mut judge.db), 0);
    let worlds = setting("OCQA_FUZZ_INPUTS", 3000).div_ceil(100);
    for _ in 0..worlds {
        let world = World::random(&mut rng, 15, 7);
        let semantics =
            *["repairs", "repairs", "subset_repairs", "operations", "trust"].choose(&mut rng).unwrap();
        kinds.remove(&mut judge.db);
        judge.load(&world, semantics);
        let script = kinds.disguise(&mut judge.db, &world, &mut rng);
        for number in 0..8 {
            let query = if number % 2 == 0 { any(&mut rng) } else { Nested::new(&mut rng).any() };
            let context = format!("{semantics}: {query}\n{script}\n{world:?}");
            let verdicts = judge.verdicts(&query).unwrap_or_else(|error| panic!("{context}: {error:?}"));
            uncertain += verdicts.iter().filter(|verdict| !verdict.certain).count() as u64;
            let general = [("each_repair", 0), ("operators", 0)];
            for (first, setting) in general.into_iter().chain(ROUTES.map(|setting| ("circuit", setting))) {
                judge.db.run(&format!("SET ocqa.route = {first}"));
                route(&mut judge.db, setting);
                let found = answers(&mut judge.db, &query, &format!(", semantics => '{semantics}'"));
                judge.compare(&found, &verdicts, 0.0, &format!("{first}, {context}"));
            }
            if verdicts.first().is_some_and(|verdict| verdict.answer.get("a").is_some()) {
                let filter = FILTERS.choose(&mut rng).unwrap();
                route(&mut judge.db, *ROUTES.choose(&mut rng).unwrap());
                let found = through_a_view(&mut judge, &query, semantics, filter);
                let verdicts = judge.verdicts(&format!("SELECT * FROM ({query}) q WHERE {filter}")).unwrap();
                judge.compare(&found, &verdicts, 0.0, &format!("a view WHERE {filter}, {context}"));
            }
        }
    }
    assert!(uncertain > 3 * worlds, "{uncertain}");
}
