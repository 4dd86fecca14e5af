//! Certain answers on every route, against the answers that each repair has.

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use super::judge::{Judge, same};
use super::queries::Generator;
use super::world::World;
use crate::answers::{ROUTES, answers, route};

/// A join without a self-join that outputs little, so that conflicts often leave an answer certain.
fn join(rng: &mut Random) -> String {
    let size = rng.random_range(1..=4);
    let column =
        |rng: &mut Random, table: usize| format!("r{table}.{}", ["a", "a", "b", "c"][rng.random_range(0..4)]);
    let any = |rng: &mut Random| {
        let table = rng.random_range(0..size);
        column(rng, table)
    };
    let mut conditions = vec!["true".to_owned()];
    for table in 1..size {
        for _ in 0..rng.random_range(1..=5) / 4 + 1 {
            let earlier = rng.random_range(0..table);
            conditions.push(format!("{} = {}", column(rng, table), column(rng, earlier)));
        }
    }
    if rng.random_bool(0.3) {
        conditions.push(format!("{} {} 1", any(rng), ["=", "<=", ">="][rng.random_range(0..3)]));
    }
    let output = [any(rng), format!("{} / 2", any(rng)), "1".to_owned()][rng.random_range(0..3)].clone();
    let tables: Vec<_> = (0..size).map(|table| format!("r{table}")).collect();
    format!("SELECT {output} AS o FROM {} WHERE {}", tables.join(", "), conditions.join(" AND "))
}

#[test]
fn certain_answers_are_those_of_every_repair() {
    let (mut rng, mut judge, mut on_conflicts) = (Random::seed_from_u64(13), Judge::new(), 0);
    for round in 0..70 {
        let semantics = ["repairs", "sequences", "trust", "subset_repairs"][(round % 8).min(3)];
        let world = World::random(&mut rng, 20, 12);
        judge.load(&world, semantics);
        for number in 0..12 {
            let query = if number < 9 { join(&mut rng) } else { Generator::new(&mut rng).any() };
            let (verdicts, context) =
                (judge.verdicts(&query).unwrap(), format!("{semantics}: {query}\n{world:?}"));
            let certain: Vec<_> = verdicts.iter().filter(|verdict| verdict.certain).collect();
            // With this budget the solver has one round, and then the attack graph has its turn.
            judge.db.run(if number % 3 == 0 {
                "SET ocqa.exact_budget = 1"
            } else {
                "RESET ocqa.exact_budget"
            });
            for setting in ROUTES {
                route(&mut judge.db, setting);
                let mut found = answers(
                    &mut judge.db,
                    &query,
                    &format!(", semantics => '{semantics}', min_frequency => 1"),
                );
                // A Boolean query keeps its row, and an answer that stays open is kept by its estimate.
                found.retain(|found| found.answer != serde_json::json!({}) || found.certain == Some(true));
                assert!(
                    found.iter().all(|found| found.certain == Some(true) || number % 3 == 0),
                    "{context}: {found:?}"
                );
                assert!(
                    certain.iter().all(|own| found.iter().any(|found| same(&found.answer, &own.answer))),
                    "{context}: {found:?}"
                );
                let is_right = |answer| certain.iter().any(|own| same(answer, &own.answer));
                assert!(
                    found.iter().all(|found| found.certain.is_none() || is_right(&found.answer)),
                    "{context}: {found:?}"
                );
            }
            let arguments = format!(
                ", 0.3, 1e-7, '{semantics}', 'monte_carlo', seed => 1, scope => '{{r0, r1, r2, r3}}'"
            );
            let found = answers(&mut judge.db, &query, &arguments);
            assert!(
                found.iter().all(|found| found.certain.is_some() || number % 3 == 0),
                "{context}: {found:?}"
            );
            judge.compare(&found, &verdicts, 0.3, &context);
            on_conflicts +=
                found.iter().filter(|found| found.certain == Some(true) && found.method != "exact").count();
        }
    }
    assert!(on_conflicts > 30, "{on_conflicts}");
}
