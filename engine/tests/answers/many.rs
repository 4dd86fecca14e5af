//! Results with many hard answers, which share their samples.

use std::collections::BTreeMap;

use ocqa_engine::answers;
use ocqa_engine::blocks::Blocks;
use ocqa_engine::circuit::{Circuit, StateId};
use ocqa_engine::control::{Control, Unlimited};
use ocqa_engine::request::{Accuracy, Estimate, Method, Request, Semantics};
use rand::prelude::*;

use crate::build::*;

const NODES: u32 = 5;

/// A path through tables with an edge from each node to three others, both ends output. `sizes`
/// has the size of each table's blocks, of which the path reads `read` facts.
fn both_ends(sizes: &[usize], read: usize) -> (Circuit, Blocks) {
    let (random, mut blocks, mut circuit) =
        (&mut Random::seed_from_u64(4), Blocks::default(), Circuit::default());
    let mut below = None::<(_, BTreeMap<(u32, u32), StateId>)>;
    for &size in sizes {
        let facts: Vec<_> = (0..(3 * NODES as usize).div_ceil(read))
            .flat_map(|_| block(&mut blocks, size)[..read].to_vec())
            .collect();
        let mut states = BTreeMap::<(u32, u32), Vec<Row>>::new();
        for (source, facts) in (0..NODES).zip(facts.chunks(3)) {
            for (target, &fact) in (0..NODES).choose_multiple(random, 3).into_iter().zip(facts) {
                match &below {
                    None => states.entry((source, target)).or_default().push((vec![fact], vec![])),
                    Some((_, known)) => {
                        for (&(_, end), &state) in known.range((target, 0)..(target + 1, 0)) {
                            states.entry((source, end)).or_default().push((vec![fact], vec![state]));
                        }
                    }
                }
            }
        }
        let numbers = states.keys().copied().zip((0..).map(StateId)).collect();
        below = Some((
            circuit.push(bag(&Vec::from_iter(below.map(|below| below.0)), states.into_values())),
            numbers,
        ));
    }
    (circuit, blocks)
}

fn frequent() -> (Circuit, Blocks) {
    both_ends(&[2; 5], 2)
}

fn rare() -> (Circuit, Blocks) {
    both_ends(&[2, 99, 2, 2, 99, 2, 2], 1)
}

fn run((circuit, blocks): &(Circuit, Blocks), request: &Request) -> Vec<Estimate> {
    let found = answers::frequencies(circuit, blocks, request, &Unlimited).unwrap();
    found.into_iter().map(|found| found.unwrap_or(Estimate::IMPOSSIBLE)).collect()
}

fn sampled(semantics: Semantics, blocks: &Blocks) -> Request {
    Request { exact_budget: 0, ..request(semantics, Method::Auto, blocks) }
}

/// Counts the answers that were estimated from shared samples.
#[derive(Default)]
struct Sharing(std::cell::Cell<u64>);

impl Control for Sharing {
    fn progress(&self, phase: &'static str, done: u64, total: u64) {
        if phase == "answers that share samples" && done == total {
            self.0.set(self.0.get() + done);
        }
    }
}

#[test]
fn each_answer_misses_no_more_than_delta_allows() {
    const SEEDS: u64 = 100;
    for (case, semantics, method) in [
        (frequent(), Semantics::Repairs, Method::MonteCarlo),
        (frequent(), Semantics::SubsetRepairs, Method::MonteCarlo),
        (both_ends(&[3; 5], 2), Semantics::Sequences, Method::MonteCarlo),
        (rare(), Semantics::Repairs, Method::KarpLuby),
        (rare(), Semantics::Sequences, Method::KarpLuby),
    ] {
        let truths = run(&case, &request(semantics, Method::Exact, &case.1));
        let request =
            Request { accuracy: Accuracy { epsilon: 0.1, delta: 0.1 }, ..sampled(semantics, &case.1) };
        let sharing = Sharing::default();
        let found = answers::frequencies(&case.0, &case.1, &request, &sharing).unwrap();
        assert!(sharing.0.get() >= 15, "{semantics:?}: {} answers shared", sharing.0.get());
        assert!(found.iter().flatten().filter(|found| found.method == method).count() >= 15, "{found:?}");
        let mut misses = vec![0; truths.len()];
        for seed in 0..SEEDS {
            for ((found, truth), misses) in
                run(&case, &Request { seed, ..request.clone() }).iter().zip(&truths).zip(&mut misses)
            {
                let is_far = ((found.frequency / truth.frequency).to_f64() - 1.0).abs() > 0.1;
                let (low, high) =
                    ((found.low / truth.frequency).to_f64(), (found.high / truth.frequency).to_f64());
                *misses += u64::from(is_far || low > 1.0 + 1e-9 || high < 1.0 - 1e-9);
                assert_eq!(found.certain, truth.certain);
            }
        }
        assert!(misses.iter().all(|&misses| misses <= SEEDS / 10), "{semantics:?}, {method:?}: {misses:?}");
    }
}

#[test]
fn neither_order_nor_threads_change_shared_samples() {
    let random = &mut Random::seed_from_u64(1);
    for case in [frequent(), rare()] {
        for method in [Method::Auto, Method::MonteCarlo, Method::KarpLuby, Method::Fpras] {
            if method == Method::MonteCarlo && case.0.bags.len() > 5 {
                continue;
            }
            let request = Request { method, ..sampled(Semantics::Repairs, &case.1) };
            let (circuit, blocks, answer_of, _) = shuffled(&case.0, &case.1, random);
            let after = run(&(circuit, blocks), &Request { threads: 3, ..request.clone() });
            let after: Vec<_> = answer_of.iter().map(|answer| after[answer.0 as usize]).collect();
            assert_eq!(run(&case, &request), after, "{method:?}");
        }
    }
}

#[test]
fn answers_that_exact_methods_solve_cheaply_stay_exact() {
    let case = both_ends(&[2; 3], 1);
    let found = run(&case, &request(Semantics::Repairs, Method::Auto, &case.1));
    assert!(found.len() >= 16 && found.iter().all(|found| found.method == Method::Exact));
}

#[test]
fn a_minimum_keeps_the_answers_above_it() {
    for case in [frequent(), rare()] {
        let truths = run(&case, &request(Semantics::Repairs, Method::Exact, &case.1));
        let least = truths.iter().map(|truth| truth.frequency.to_f64()).sum::<f64>() / truths.len() as f64;
        let accuracy = Accuracy { epsilon: 0.05, delta: 1e-6 };
        let found =
            run(&case, &Request { min_frequency: least, accuracy, ..sampled(Semantics::Repairs, &case.1) });
        for (found, truth) in found.iter().zip(truths) {
            let ratio = truth.frequency.to_f64() / least;
            assert!(if found.frequency.is_zero() { ratio < 1.06 } else { ratio > 0.94 }, "{ratio}");
        }
    }
}

#[test]
fn certain_and_impossible_answers_are_told_among_shared_ones() {
    // Random witnesses of three facts. The last two answers are certain and impossible.
    let (random, mut blocks) = (&mut Random::seed_from_u64(2), Blocks::default());
    let facts: Vec<_> = (0..14).map(|_| block(&mut blocks, 3)).collect();
    let mut answer =
        |_| (0..40).map(|_| facts.choose_multiple(random, 3).map(|facts| facts[0]).collect()).collect();
    let mut lists: Vec<Vec<Vec<_>>> = (0..40).map(&mut answer).collect();
    let pairs = facts[0].iter().flat_map(|&a| facts[1].iter().map(move |&b| vec![a, b]));
    lists.push(answer(0).into_iter().chain(pairs).collect());
    lists.push(vec![facts[2].clone()]);
    let case = (flat(lists), blocks);
    let request = Request { method: Method::MonteCarlo, ..sampled(Semantics::SubsetRepairs, &case.1) };
    let found = run(&case, &request);
    assert!(found[..40].iter().all(|found| found.certain == Some(false)));
    assert_eq!(
        found[40..],
        [Estimate { method: Method::MonteCarlo, ..Estimate::CERTAIN }, Estimate::IMPOSSIBLE]
    );
}
