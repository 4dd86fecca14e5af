//! The samplers against frequencies from the definitions.

mod bias;
pub mod cases;
mod control;
mod draws;
mod shared;

use self::cases::{Builder, Chain, TRUE, brute_force, witnesses};
use super::{Isa, Options, bounds, cost, estimate, report};
use crate::control::{Stop, Unlimited};
use crate::lineage::Lineage;
use crate::real::Real;
use crate::request::{Accuracy, Estimate, Method};

const METHODS: [Method; 4] = [Method::MonteCarlo, Method::KarpLuby, Method::Fpras, Method::Auto];
const FOR_RARE: [Method; 3] = [Method::KarpLuby, Method::Fpras, Method::Auto];
/// So sure that no test of a few thousand estimates sees a miss.
const SURE: Accuracy = Accuracy { epsilon: 0.05, delta: 1e-7 };

fn check(lineage: &Lineage, methods: &[Method], accuracy: Accuracy, truth: Real) {
    let (low, high) = bounds(lineage, &Unlimited).unwrap();
    assert!(low <= truth * Real::from(1.0 + 1e-12) && truth * Real::from(1.0 - 1e-12) <= high, "{lineage:?}");
    for &method in methods {
        let found = estimate(lineage, method, accuracy, 7, 1, &Unlimited).unwrap();
        if truth.is_zero() {
            assert_eq!(found, Estimate::IMPOSSIBLE);
            continue;
        }
        let ratio = |value: Real| (value / truth).to_f64();
        assert!(
            (ratio(found.frequency) - 1.0).abs() <= accuracy.epsilon,
            "{method:?}: {found:?}, not {truth:?}"
        );
        assert!(ratio(found.low) <= 1.0 + 1e-12 && ratio(found.high) >= 1.0 - 1e-12, "{method:?}: {found:?}");
        assert!([low, found.low, found.frequency, found.high, high, Real::ONE].is_sorted());
        assert!(found.method == method || method == Method::Auto && METHODS[..3].contains(&found.method));
        assert_eq!(found.certain, None);
    }
}

fn check_small(lineage: &Lineage) {
    check(lineage, &METHODS, SURE, brute_force(lineage).into());
}

#[test]
fn decomposable_circuits_match_brute_force() {
    (0..300).for_each(|seed| check_small(&cases::random(seed, false)));
}

#[test]
fn tangled_circuits_match_brute_force() {
    (0..300).for_each(|seed| check_small(&cases::random(seed, true)));
}

#[test]
fn mixtures_match_brute_force() {
    for seed in 0..90 {
        let (count, spread) = [(2, 0.9), (7, 0.4), (20, 0.02)][seed as usize % 3];
        check_small(&cases::mixed(cases::random(seed, seed % 4 == 0), count, spread));
    }
}

#[test]
fn many_close_components_take_about_as_many_samples_as_one() {
    let chain = Chain::hard(5, 8).lineage();
    for method in METHODS {
        let samples = |lineage| report(lineage, method, SURE, &Options::new(1), &Unlimited).unwrap().samples;
        let mixed = cases::mixed(chain.clone(), 300, 0.01);
        let [many, one] = [&mixed, &chain].map(samples);
        // A run of `fpras` sets up its component anew, so it is given fewer runs with more particles.
        assert!(many < if method == Method::Fpras { 5 } else { 2 } * one, "{method:?}: {many} and {one}");
    }
}

#[test]
fn each_sampler_misses_no_more_than_delta_allows() {
    const SEEDS: u64 = 500;
    let chain = Chain::hard(5, 6);
    let small =
        [cases::random(11, false), cases::random(14, true), cases::mixed(cases::random(8, false), 5, 0.6)];
    let known = small.map(|lineage| (brute_force(&lineage), lineage));
    for (truth, lineage) in known.into_iter().chain([(chain.exact(), chain.lineage())]) {
        for (epsilon, delta) in [(0.05, 0.3), (0.1, 0.05), (0.9, 0.1)] {
            for method in METHODS {
                let (mut far, mut outside) = (0.0, 0.0);
                for seed in 0..SEEDS {
                    let found =
                        estimate(&lineage, method, Accuracy { epsilon, delta }, seed, 1, &Unlimited).unwrap();
                    far += f64::from((found.frequency.to_f64() / truth - 1.0).abs() > epsilon);
                    outside += f64::from(!(found.low.to_f64()..=found.high.to_f64()).contains(&truth));
                }
                let allowed = delta * SEEDS as f64;
                assert!(
                    far <= allowed && outside <= allowed,
                    "{method:?} at {epsilon}: {far} and {outside} misses"
                );
            }
        }
    }
}

#[test]
fn the_hard_chain_is_within_epsilon() {
    let chain = Chain::hard(40, 8);
    let (lineage, truth) = (chain.lineage(), chain.exact());
    assert!((1e-13..1e-9).contains(&truth), "{truth}");
    let accuracy = Accuracy { epsilon: 0.1, delta: 0.05 };
    check(&lineage, &[Method::Fpras, Method::Auto], accuracy, truth.into());
    assert_eq!(estimate(&lineage, Method::Auto, accuracy, 1, 1, &Unlimited).unwrap().method, Method::Fpras);
    assert!(matches!(
        estimate(&lineage, Method::MonteCarlo, accuracy, 1, 1, &Unlimited),
        Err(Stop::TooLarge(_))
    ));
}

#[test]
fn threads_and_instruction_sets_leave_the_result_unchanged() {
    let accuracy = Accuracy { epsilon: 0.03, delta: 0.05 };
    let wide = Chain::hard(5, 70).lineage();
    let mixed = cases::mixed(Chain::hard(6, 8).lineage(), 9, 0.1);
    for lineage in [wide, mixed, large_block(300).0] {
        for method in METHODS {
            let run = |options| {
                report(&lineage, method, accuracy, &options, &Unlimited).map(|r| (r.estimate, r.samples))
            };
            let expected = run(Options { isa: Isa::PORTABLE, ..Options::new(3) }).unwrap();
            for (isa, threads) in Isa::available().zip(2..).chain([(Isa::best(), 1)]) {
                assert_eq!(
                    run(Options { isa, threads, ..Options::new(3) }),
                    Ok(expected),
                    "{method:?} {isa:?}"
                );
            }
            assert_ne!(run(Options::new(4)), Ok(expected), "{method:?}");
        }
    }
}

#[test]
fn tiny_probabilities_keep_their_digits() {
    // (a and (x or y)) or (b and (y or z)), where a and b are all but impossible, three times over.
    let mut builder = Builder::default();
    let mut parts = Vec::new();
    for _ in 0..3 {
        let [x, y, z, a, b] = [0.5, 0.5, 0.5, 1e-300, 3e-300].map(|stay| builder.block(&[stay]));
        let leaf = |first, second| vec![(vec![first], vec![]), (vec![second], vec![])];
        let leaf = builder.bag(&[], &[leaf(x, y), leaf(y, z)]);
        parts.push(builder.bag(&[leaf], &[vec![(vec![a], vec![0]), (vec![b], vec![1])]]));
    }
    builder.bag(&parts, &[vec![(vec![], vec![0; 3])]]);
    let lineage = builder.finish();
    check(&lineage, &FOR_RARE, SURE, [Real::from(3e-300); 3].into_iter().product());
    assert!(matches!(estimate(&lineage, Method::MonteCarlo, SURE, 1, 1, &Unlimited), Err(Stop::TooLarge(_))));
}

#[test]
fn states_of_one_bag_may_differ_beyond_the_range_of_f64() {
    // One branch is rare below and the other above; each has probability 1e-600 / 2.
    let mut builder = Builder::default();
    let [a, b, x] = [1e-300, 1e-300, 0.5].map(|stay| builder.block(&[stay]));
    let leaf = builder.bag(&[], &[vec![(vec![a, b], vec![])], vec![(vec![x], vec![])]]);
    let [c, d, y] = [1e-300, 1e-300, 0.5].map(|stay| builder.block(&[stay]));
    builder.bag(&[leaf], &[vec![(vec![y], vec![0]), (vec![c, d], vec![1])]]);
    check(&builder.finish(), &FOR_RARE, SURE, Real::from(1e-300) * Real::from(1e-300));
}

#[test]
fn full_blocks_and_sure_facts() {
    check_small(&witnesses(&[&[0.5, 0.5], &[1.0], &[0.3]], &[&[0, 2], &[1, 2], &[3]]));
    check_small(&witnesses(&[&[1.0, 1e-300], &[0.3], &[0.4]], &[&[0, 2], &[1], &[0, 3]]));
    check_small(&witnesses(&[&[0.5]], &[&[0], &[]]));
}

#[test]
fn repeated_facts_merge_and_rivals_exclude() {
    check(&witnesses(&[&[0.25, 0.25]], &[&[0, 0]]), &METHODS, SURE, 0.25.into());
    check(&witnesses(&[&[0.25, 0.25]], &[&[0, 1]]), &METHODS, SURE, Real::ZERO);
    assert_eq!(cost(&witnesses(&[&[0.25, 0.25]], &[&[0, 1]]), SURE, &Unlimited), Ok(0));
}

/// Each fact of one block needs one of two coins, or the other.
fn large_block(size: usize) -> (Lineage, f64) {
    let mut builder = Builder::default();
    let coins = [0.2, 0.6].map(|stay| builder.block(&[stay]));
    let leaf = builder.bag(&[], &coins.map(|coin| vec![(vec![coin], vec![])]));
    let stay: Vec<_> = (0..size).map(|fact| [0.5, 1.25][fact % 2] / size as f64).collect();
    let first = builder.block(&stay);
    let mut tuples: Vec<_> = (0..size as u32).map(|fact| (vec![first + fact], vec![fact % 2])).collect();
    tuples.push((vec![builder.block(&[0.25])], vec![TRUE]));
    builder.bag(&[leaf], &[tuples]);
    (builder.finish(), 0.25 + 0.75 * (0.25 * 0.2 + 0.625 * 0.6))
}

#[test]
fn a_block_of_100000_facts() {
    let (lineage, truth) = large_block(100_000);
    check(&lineage, &METHODS, SURE, truth.into());
}

#[test]
fn a_thousand_bags_in_a_row_or_side_by_side() {
    let accuracy = Accuracy { epsilon: 0.5, delta: 1e-3 };
    for in_a_row in [true, false] {
        let mut builder = Builder::default();
        let mut open = Vec::new();
        for _ in 0..1000 {
            let children = if in_a_row { std::mem::take(&mut open) } else { Vec::new() };
            let [a, b, c] = [0.5; 3].map(|stay| builder.block(&[stay]));
            let below = vec![0; children.len()];
            open.push(builder.bag(&children, &[vec![(vec![a, b], below.clone()), (vec![b, c], below)]]));
        }
        builder.bag(&open, &[vec![(vec![], vec![0; open.len()])]]);
        let truth = std::iter::repeat_n(Real::from(0.375), 1000).product();
        check(&builder.finish(), &[Method::Fpras, Method::Auto], accuracy, truth);
    }
}

#[test]
fn many_states_are_counted_and_moved_in_pieces() {
    // Pairs (x_i and y_i), with the x in a bag of one state each.
    let (count, mut builder) = (9000, Builder::default());
    let states: Vec<_> = (0..count).map(|_| vec![(vec![builder.block(&[0.25])], vec![])]).collect();
    let leaf = builder.bag(&[], &states);
    let tuples = (0..count).map(|state| (vec![builder.block(&[0.0005])], vec![state])).collect();
    builder.bag(&[leaf], &[tuples]);
    check(&builder.finish(), &METHODS, SURE, (1.0 - (1.0 - 0.25 * 0.0005f64).powi(count as i32)).into());
}

#[test]
fn a_self_join_with_too_many_witnesses_still_has_monte_carlo() {
    // Each of 12 bags wants one of its 12 facts; the first fact of all is shared.
    let mut builder = Builder::default();
    let shared = builder.block(&[0.5]);
    let mut children = Vec::new();
    for _ in 0..12 {
        let tuples =
            (0..12).map(|_| (vec![shared, builder.block(&[0.25])], vec![0; children.len()])).collect();
        children = vec![builder.bag(&children, &[tuples])];
    }
    let lineage = builder.finish();
    check(
        &lineage,
        &[Method::MonteCarlo, Method::Auto],
        SURE,
        (0.5 * (1.0 - 0.75f64.powi(12)).powi(12)).into(),
    );
    assert_eq!(estimate(&lineage, Method::KarpLuby, SURE, 1, 1, &Unlimited), Err(super::witnesses::TOO_MANY));
}

#[test]
fn a_witness_is_found_behind_a_trillion_that_clash() {
    // The lowest bag lists `wrong` first, and only the root asks for its rival.
    let mut builder = Builder::default();
    let wrong = builder.block(&[0.5, 0.25]);
    let mut child = builder.bag(&[], &[vec![(vec![wrong], vec![])], vec![(vec![wrong + 1], vec![])]]);
    for _ in 0..12 {
        let facts = [0.25; 12].map(|stay| builder.block(&[stay]));
        child =
            builder.bag(&[child], &[0, 1].map(|state| facts.map(|fact| (vec![fact], vec![state])).to_vec()));
    }
    child = builder.bag(&[child], &[vec![(vec![], vec![0]), (vec![], vec![1])]]);
    builder.bag(&[child], &[vec![(vec![wrong + 1], vec![0])]]);
    let truth = 0.25 * (1.0 - 0.75f64.powi(12)).powi(12);
    check(&builder.finish(), &[Method::MonteCarlo, Method::Auto], SURE, truth.into());
}

#[test]
fn an_absurd_epsilon_is_refused() {
    let lineage = Chain::hard(5, 8).lineage();
    for epsilon in [1e-12, 1e-300] {
        let accuracy = Accuracy { epsilon, delta: 0.05 };
        for method in METHODS {
            assert_eq!(estimate(&lineage, method, accuracy, 1, 1, &Unlimited), Err(super::work::TOO_LONG));
        }
        assert!(cost(&lineage, accuracy, &Unlimited).unwrap() > 1 << 50);
    }
}

#[test]
fn extreme_deltas_and_epsilons_are_served() {
    let lineage = cases::random(11, false);
    for (epsilon, delta) in [(0.2, 5e-324), (1.0 - 1e-16, 1e-9)] {
        check(&lineage, &METHODS, Accuracy { epsilon, delta }, brute_force(&lineage).into());
    }
}
