//! Nested queries on every route, against PostgreSQL running them on every repair.

use std::collections::BTreeMap;

use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use super::SCOPE;
use super::judge::{Judge, Verdict, same};
use super::nested::Nested;
use super::world::World;
use crate::answers::{Answer, answers, call, close};

pub fn world(rng: &mut Random, semantics: &str) -> World {
    if semantics == "subsets" { World::random(rng, 6, 4) } else { World::random(rng, 15, 8) }
}

/// What is labelled exact or certain must be so, and whatever is listed must be possible.
fn check_claims(judge: &Judge, found: &[Answer], verdicts: &[Verdict], context: &str) {
    for answer in found {
        let verdict = verdicts.iter().find(|verdict| same(&verdict.answer, &answer.answer));
        let (truth, certain) =
            verdict.map_or((0.0, false), |verdict| (verdict.weight / judge.total(), verdict.certain));
        let right = (answer.method != "exact" || close(answer.frequency, truth, 1e-11))
            && answer.certain.is_none_or(|claimed| claimed == certain)
            && (answer.frequency == 0.0 || truth > 0.0);
        assert!(right, "{answer:?} should be {truth}\n{context}");
    }
}

/// Checks a query on all routes, and gives the one that it takes by itself.
pub fn check(judge: &mut Judge, query: &str, semantics: &str, seed: usize, context: &str) -> String {
    let verdicts = judge.verdicts(query).unwrap_or_else(|error| panic!("{context}: {error:?}"));
    let options = |accuracy: &str, method: &str| {
        format!(", {accuracy}, '{semantics}', '{method}', seed => {seed}, {SCOPE}")
    };
    let mut same_draws = Vec::new();
    for route in ["each_repair", "operators", "circuit"] {
        let context = format!("{route}: {context}");
        judge.db.run(&format!("SET ocqa.route = {route}"));
        let found = answers(&mut judge.db, query, &options("0.05, 0.05", ["auto", "exact"][seed % 2]));
        assert!(found.iter().all(|answer| answer.method == "exact"), "few repairs are exact: {context}");
        judge.compare(&found, &verdicts, 0.0, &context);

        // With two to nine draws and no budget, some groups are exact and others are not.
        judge.db.run("SET ocqa.exact_budget = 0");
        let found =
            answers(&mut judge.db, query, &options(["0.6, 0.5", "0.45, 0.5", "0.28, 0.5"][seed % 3], "auto"));
        check_claims(judge, &found, &verdicts, &context);
        judge.db.run("RESET ocqa.exact_budget");

        let found = answers(&mut judge.db, query, &options("0.3, 0.05", "simulation"));
        check_claims(judge, &found, &verdicts, &context);
        let shares =
            found.iter().map(|answer| (answer.answer.to_string(), (answer.frequency * 21.0).round() as u32));
        same_draws.push(shares.collect::<BTreeMap<_, _>>());
    }
    assert_eq!(same_draws[0], same_draws[1], "one seed draws the same repairs on both routes: {context}");

    let found = answers(&mut judge.db, query, &options("0.1, 1e-9", "simulation"));
    for verdict in &verdicts {
        let (answer, truth) = (
            found.iter().find(|answer| same(&answer.answer, &verdict.answer)),
            verdict.weight / judge.total(),
        );
        let inside = |answer: &Answer| {
            answer.low <= truth + 1e-11 && truth <= answer.high + 1e-11 && answer.high - answer.low < 0.201
        };
        assert!(answer.map_or(truth < 0.1, inside), "{answer:?} should be near {truth}\n{context}");
    }
    let report = call("explain", query, &options("0.3, 0.05", "auto"));
    judge.db.value(&format!(
        "SELECT substring(line, 'Route: (\\w+)') FROM ({report}) e(line) WHERE line LIKE 'Route: %'"
    ))
}

/// Returns how many queries took each route.
fn agree(seed: u64, semantics: &str, worlds: usize) -> BTreeMap<String, usize> {
    let (mut rng, mut judge, mut routes) = (Random::seed_from_u64(seed), Judge::new(), BTreeMap::new());
    for _ in 0..worlds {
        let world = world(&mut rng, semantics);
        judge.load(&world, semantics);
        for number in 0..10 {
            let query = Nested::new(&mut rng).any();
            let route =
                check(&mut judge, &query, semantics, number, &format!("{semantics}: {query}\n{world:?}"));
            *routes.entry(route).or_default() += 1;
        }
    }
    routes
}

#[test]
fn fuzz_nested_constructs_on_every_route() {
    let number =
        |name: &str, default: usize| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let worlds = number("OCQA_FUZZ_INPUTS", 4000) / 100;
    let routes = agree(number("OCQA_FUZZ_SEED", 1) as u64, "repairs", worlds);
    println!("{routes:?}");
    assert!(
        routes["operators"] > 6 * worlds && routes["circuit"] > 0 && routes["each"] < worlds,
        "{routes:?}"
    );
}

#[test]
fn nested_constructs_under_the_other_semantics() {
    for (seed, semantics) in (2..).zip(["subset_repairs", "sequences", "operations", "subsets", "trust"]) {
        assert!(agree(seed, semantics, 6)["operators"] > 30, "{semantics}");
    }
}

#[test]
fn why_sees_through_nested_constructs() {
    let (mut rng, mut judge, mut checked) = (Random::seed_from_u64(9), Judge::new(), [0, 0]);
    for round in 0..60 {
        let (semantics, simulated) = (["repairs", "sequences", "subset_repairs"][round % 3], round % 2);
        let world = world(&mut rng, semantics);
        judge.load(&world, semantics);
        let query = Nested::new(&mut rng).any();
        let Some(answer) =
            answers(&mut judge.db, &query, &format!(", semantics => '{semantics}', {SCOPE}")).pop()
        else {
            continue;
        };
        let accuracy = ["0.05, 0.05, method => 'auto'", "0.1, 1e-6, method => 'simulation'"][simulated];
        let sql = format!(
            "SELECT f.number, w.frequency_if_kept FROM ocqa.why($1, $2, {accuracy}, seed => 1, semantics => '{semantics}', {SCOPE}) w
             LEFT JOIN fact f ON w.relation::text = 'r' || f.owner AND w.fact = to_jsonb(f) - 'number' - 'owner'"
        );
        for row in judge.db.query(&sql, &[&query, &answer.answer]).unwrap() {
            judge.keep_only(&world.repairs(semantics), row.get(0));
            let verdicts = judge.verdicts(&query).unwrap();
            let weight = verdicts
                .iter()
                .find(|verdict| same(&verdict.answer, &answer.answer))
                .map_or(0.0, |verdict| verdict.weight);
            let error = (row.get::<_, f64>(1) - weight / judge.total()).abs();
            assert!(error <= [1e-11, 0.1][simulated], "{error}: {semantics} {query}\n{world:?}");
            checked[simulated] += 1;
        }
    }
    assert!(checked[0] > 20 && checked[1] > 20, "{checked:?}");
}
