use std::collections::BTreeSet;

use rand::{Rng, SeedableRng};

use super::*;
use crate::blocks::{Fact, FactId};
use crate::control::Unlimited;
use crate::decompose::{Hypergraph, VariableId, decompose};
use crate::extract::Folded;
use crate::join::{Table, Union};
use crate::request::{Request, Semantics};
use crate::semantics::Odds;

const VALUES: u32 = 3;
const COLUMNS: u32 = 4;

/// A union of three random trees of tables, each with the columns in other places, and its answers.
fn random_union(seed: u64) -> Option<(Extract, Blocks, usize)> {
    let (mut random, mut blocks) = (Random::seed_from_u64(seed), Blocks::default());
    for _ in 0..COLUMNS {
        blocks.push((0..VALUES).map(|_| Fact { label: random.random(), trust: 1.0 }));
    }
    let (mut union, mut answers) = (Union::default(), BTreeSet::new());
    for _ in 0..3 {
        let size = random.random_range(2..7u32);
        let parents: Vec<u32> = (1..size).map(|node| random.random_range(0..node)).collect();
        let outputs: Vec<u32> = (0..COLUMNS).map(|_| random.random_range(1..size)).collect();
        let pairs = || (0..VALUES).flat_map(|a| (0..VALUES).map(move |b| [a, b]));
        let rows: Vec<Vec<_>> =
            parents.iter().map(|_| pairs().filter(|_| random.random_bool(0.6)).collect()).collect();
        for code in 0..VALUES.pow(size) {
            let value = |node: u32| code / VALUES.pow(node) % VALUES;
            if (1..)
                .zip(&parents)
                .zip(&rows)
                .all(|((node, &up), rows)| rows.contains(&[value(up), value(node)]))
            {
                answers.insert(outputs.iter().map(|&node| value(node)).collect::<Vec<_>>());
            }
        }
        let edges: Vec<_> =
            (1..).zip(&parents).map(|(node, &up)| vec![VariableId(up), VariableId(node)]).collect();
        let table = |(node, (edge, rows)): (u32, (&Vec<VariableId>, &Vec<[u32; 2]>))| {
            let own = || (0..COLUMNS).filter(|&column| outputs[column as usize] == node);
            let mut table = Table::new(edge.clone(), own().count());
            for row in rows {
                table
                    .push(*row, own().map(|column| Some(FactId(column * VALUES + row[1]))), &Unlimited)
                    .unwrap();
            }
            table
        };
        let tables = (1..).zip(edges.iter().zip(&rows)).map(table).collect();
        let tree = decompose(&Hypergraph { edges, answer: Vec::new() }, &Unlimited).unwrap();
        let joined = union.join(tables, &tree, &[], &Unlimited).unwrap();
        let rows = joined.values.len();
        union.add(joined, vec![0; rows]);
    }
    let (circuit, _) = union.finish(1, &Unlimited).unwrap();
    let request = Request { semantics: Semantics::SubsetRepairs, ..Request::default() };
    let odds = Odds::new(&blocks, &request, || Ok(0), &Unlimited).unwrap();
    match Extract::of(&circuit, 0..circuit.root().tuple_count(), |fact| odds.role(fact), &Unlimited).unwrap()
    {
        Folded::Open(extract) => Some((extract, blocks, answers.len())),
        Folded::Constant(_) => None,
    }
}

#[test]
fn a_run_has_the_right_mean_and_keeps_its_bound_on_the_variance() {
    const RUNS: usize = 400;
    for (seed, (extract, blocks, count)) in (0..40).filter_map(|seed| Some((seed, random_union(seed)?))) {
        let mut answers = Answers::new(&extract.circuit, &blocks, &Unlimited).unwrap();
        let (particles, mut random) = (Particles::new(&extract.circuit), Random::seed_from_u64(seed));
        assert!(answers.at_least.to_f64() <= count as f64, "seed {seed}");
        let mut error =
            || particles.run(&mut answers, &mut random, &Unlimited).unwrap().to_f64() / count as f64 - 1.0;
        let errors: Vec<f64> = (0..RUNS).map(|_| error()).collect();
        let mean = errors.iter().sum::<f64>() / RUNS as f64;
        let variance = errors.iter().map(|error| error * error).sum::<f64>() / RUNS as f64;
        assert!(variance <= particles.variance, "seed {seed}: {variance}");
        assert!(mean.abs() <= 4.5 * (variance / RUNS as f64).sqrt() + 1e-9, "seed {seed}: {mean}");
    }
}

#[test]
fn both_estimators_miss_no_more_often_than_delta() {
    let (accuracy, mut misses, mut trials) = (Accuracy { epsilon: 0.1, delta: 0.05 }, [0; 2], 0);
    for (seed, (extract, blocks, count)) in (0..100).filter_map(|seed| Some((seed, random_union(seed)?))) {
        let mut answers = Answers::new(&extract.circuit, &blocks, &Unlimited).unwrap();
        let (particles, mut random) = (Particles::new(&extract.circuit), Random::seed_from_u64(seed));
        let found = [
            by_witnesses(&mut answers, accuracy, f64::INFINITY, &mut random, &Unlimited).unwrap().unwrap(),
            by_particles(&particles, &mut answers, accuracy, &mut random, &Unlimited).unwrap(),
        ];
        trials += 1;
        for (found, misses) in found.into_iter().zip(&mut misses) {
            *misses += usize::from((found.to_f64() / count as f64 - 1.0).abs() > accuracy.epsilon);
        }
    }
    assert!(trials > 90 && misses.iter().all(|&misses| misses <= 5), "{misses:?} of {trials}");
}
