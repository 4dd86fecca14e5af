//! Groups of answers against brute force, with each sampler made to take them.

use super::cases::{self, brute_force};
use crate::circuit::{Bag, StateId};
use crate::control::Unlimited;
use crate::lineage::Lineage;
use crate::real::Real;
use crate::request::{Accuracy, Method};
use crate::sampling::Options;
use crate::sampling::shared::{Share, Terms, estimate_group};

/// The lineage with one root state for each of these sets of the root's tuples.
fn with_roots(lineage: &Lineage, sets: &[&[usize]]) -> Lineage {
    let (root, mut lineage) = (lineage.circuit.root(), lineage.clone());
    let mut bag = Bag::new(root.children().to_vec());
    for set in sets {
        set.iter().for_each(|tuple| bag.push_tuple(root.tuple(tuple % root.tuple_range(StateId(0)).len())));
        bag.end_state();
    }
    lineage.circuit.bags.pop();
    lineage.circuit.push(bag);
    lineage
}

/// How many of the group's estimates miss.
fn misses(lineage: &Lineage, method: Method, accuracy: Accuracy, seeds: u64) -> [u64; 4] {
    let sets: [&[usize]; 4] = [&[0], &[0, 1], &[1, 2], &[0, 1, 2]];
    let (group, truths) =
        (with_roots(lineage, &sets), sets.map(|set| brute_force(&with_roots(lineage, &[set]))));
    let mut misses = [0; 4];
    for seed in 0..seeds {
        let terms =
            Terms { method, accuracy, options: Options::new(seed), alone: 1 << 36, least: Real::ZERO };
        let mut shares = [Share::Left; 4];
        estimate_group(&group, &mut shares, &terms, &Unlimited).unwrap();
        for ((share, truth), misses) in shares.iter().zip(truths).zip(&mut misses) {
            let Share::Estimated(found) = share else { panic!("{method:?}: {share:?}") };
            assert_eq!(found.method, method);
            let [value, low, high] =
                [found.frequency, found.low, found.high].map(|value| value.to_f64() / truth);
            *misses += u64::from(
                (value - 1.0).abs() > accuracy.epsilon + 1e-9 || low > 1.0 + 1e-9 || high < 1.0 - 1e-9,
            );
        }
    }
    misses
}

#[test]
fn groups_match_brute_force() {
    for seed in 0..120 {
        let lineage = cases::random(seed, false);
        let lineage = if seed % 3 == 0 { cases::mixed(lineage, 4, 0.5) } else { lineage };
        for method in [Method::KarpLuby, Method::Fpras] {
            assert_eq!(misses(&lineage, method, super::SURE, 1), [0; 4], "seed {seed}, {method:?}");
        }
    }
}

#[test]
fn each_answer_of_a_group_misses_no_more_than_delta_allows() {
    for method in [Method::KarpLuby, Method::Fpras] {
        let misses = misses(&cases::random(11, false), method, Accuracy { epsilon: 0.05, delta: 0.2 }, 300);
        assert!(misses.iter().all(|&misses| misses <= 60), "{method:?}: {misses:?}");
    }
}
