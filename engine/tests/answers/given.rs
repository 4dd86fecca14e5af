//! Frequencies given each of many facts, which share their samples, and facts too rare for an `f64`.

use std::cell::Cell;

use ocqa_engine::answers;
use ocqa_engine::blocks::{Blocks, Fact, FactId};
use ocqa_engine::circuit::{Circuit, StateId};
use ocqa_engine::control::{Control, Unlimited};
use ocqa_engine::real::Real;
use ocqa_engine::request::{Accuracy, Method, Request, Semantics};
use rand::prelude::*;

use crate::build::*;

/// Counts the facts that were settled from shared samples.
#[derive(Default)]
struct Sharing(Cell<u64>);

impl Control for Sharing {
    fn progress(&self, phase: &'static str, done: u64, _total: u64) {
        if phase == "answers that share samples" {
            self.0.set(done);
        }
    }
}

/// A chain whose tables each have three blocks of `size` facts, of which it reads all but one.
fn edges(tables: usize, size: usize, random: &mut Random) -> (Vec<Table>, Blocks) {
    let mut blocks = Blocks::default();
    let mut fact =
        |label: usize| Fact { label: label as u64, trust: [0.0, 0.3, 0.6, 0.9][random.random_range(0..4)] };
    for block in 0..3 * tables {
        blocks.push((0..size).map(|place| fact(block * size + place)).collect::<Vec<_>>());
    }
    let mut table = |table: usize| {
        let facts = (3 * table * size..3 * (table + 1) * size).filter(|fact| fact % size != 0);
        facts
            .map(|fact| (random.random_range(0..5), FactId(fact as u32), random.random_range(0..5)))
            .collect()
    };
    ((0..tables).map(&mut table).collect(), blocks)
}

/// Compares sampled frequencies with exact ones, and gives the number of facts that shared samples.
#[track_caller]
fn compare(circuit: &Circuit, blocks: &Blocks, semantics: Semantics, method: Method) -> u64 {
    let exact = request(semantics, Method::Exact, blocks);
    let accuracy = Accuracy { epsilon: 0.05, delta: 1e-6 };
    let (sampled, sharing) =
        (Request { method, accuracy, exact_budget: 0, ..exact.clone() }, Sharing::default());
    let truths = answers::if_kept(circuit, StateId(0), blocks, &exact, &Unlimited).unwrap();
    let found = answers::if_kept(circuit, StateId(0), blocks, &sampled, &sharing).unwrap();
    assert_eq!(truths.len(), found.len());
    for ((fact, truth), (_, found)) in truths.into_iter().zip(found) {
        let (truth, context) =
            (truth.frequency.to_f64(), format!("{semantics:?} {method:?} {fact:?}: {found:?}"));
        assert!(
            (found.frequency.to_f64() - truth).abs() <= accuracy.epsilon * truth,
            "{context}, not {truth}"
        );
        assert!(
            found.low.to_f64() <= truth * (1.0 + 1e-9) && truth <= found.high.to_f64() * (1.0 + 1e-9),
            "{context}"
        );
    }
    sharing.0.get()
}

#[test]
fn shared_samples_give_each_fact_its_frequency() {
    let random = &mut Random::seed_from_u64(3);
    for method in [Method::MonteCarlo, Method::KarpLuby, Method::Auto] {
        for semantics in
            [Semantics::Repairs, Semantics::SubsetRepairs, Semantics::Sequences, Semantics::Trust]
        {
            let mut shared = 0;
            for root in [0, 2] {
                let (tables, blocks) = edges(4, 7, random);
                let circuit = chain(&tables, root);
                shared += compare(&circuit, &blocks, semantics, method);
                shared += compare(&flattened(&circuit), &blocks, semantics, method);
            }
            // `auto` finds such small answers exactly.
            assert!(shared > 50 || method == Method::Auto, "{semantics:?} {method:?}: {shared}");
        }
    }
}

#[test]
fn a_self_join_shares_its_samples_too() {
    let (tables, blocks) = edges(1, 9, &mut Random::seed_from_u64(5));
    let circuit = chain(&[tables[0].clone(), tables[0].clone(), tables[0].clone()], 1);
    for method in [Method::MonteCarlo, Method::KarpLuby] {
        compare(&circuit, &blocks, Semantics::Repairs, method);
    }
    assert!(compare(&circuit, &blocks, Semantics::SubsetRepairs, Method::MonteCarlo) > 10);
}

#[test]
fn an_answer_that_rests_on_facts_below_the_range_of_f64_is_sampled() {
    for exponents in [[-1100, -1100, -1101], [-1030, -5000, -1031], [-200_000, -200_001, -199_999]] {
        let (mut tables, mut blocks) = edges(3, 4, &mut Random::seed_from_u64(8));
        let faint = |(node, exponent): (u32, i64)| {
            let weights =
                [(1000 + u64::from(node), Real::scaled(1.0, exponent)), (2000 + u64::from(node), Real::ONE)];
            let block = blocks.push_weighted(&weights, Real::ZERO, &Unlimited).unwrap();
            (0..5).map(|target| (node, FactId(blocks.range(block).start), target)).collect::<Table>()
        };
        tables.insert(0, (0..).zip(exponents).flat_map(faint).collect());
        let circuit = chain(&tables, 2);
        let truth = first(&circuit, &blocks, &request(Semantics::Repairs, Method::Exact, &blocks)).frequency;
        assert!(truth.log10() < -308.0);
        for method in [Method::KarpLuby, Method::Fpras] {
            let accuracy = Accuracy { epsilon: 0.05, delta: 1e-6 };
            let found = first(
                &circuit,
                &blocks,
                &Request { accuracy, ..request(Semantics::Repairs, method, &blocks) },
            );
            assert!(
                ((found.frequency / truth).to_f64() - 1.0).abs() <= 0.05,
                "{method:?}: {found:?}, not {truth:?}"
            );
            assert!(
                found.method == method && found.low <= truth && truth <= found.high,
                "{found:?}, not {truth:?}"
            );
        }
    }
}
