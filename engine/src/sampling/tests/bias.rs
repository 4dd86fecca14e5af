//! Errors average out over seeds: no sampler leans to one side, though its promise would allow that.

use super::METHODS;
use super::cases::{self, Chain, brute_force, witnesses};
use crate::control::Unlimited;
use crate::lineage::Lineage;
use crate::real::Real;
use crate::request::{Accuracy, Method};
use crate::sampling::{bounds, estimate};

const ACCURACY: Accuracy = Accuracy { epsilon: 0.05, delta: 0.05 };

/// The mean relative error must be below a twenty-fifth of epsilon, but for four of its standard errors.
///
/// An estimate beyond a certain bound is moved onto it. That only brings it nearer to the truth, but it shifts the
/// mean where the bound is close. The median is then held to the same standard.
#[track_caller]
fn assert_centered(lineage: &Lineage, truth: f64, method: Method, seeds: u64) {
    let estimates =
        (0..seeds).map(|seed| estimate(lineage, method, ACCURACY, seed, 1, &Unlimited).unwrap().frequency);
    let mut estimates: Vec<Real> = estimates.collect();
    estimates.sort();
    let errors: Vec<f64> = estimates.iter().map(|estimate| estimate.to_f64() / truth - 1.0).collect();
    let mean = errors.iter().sum::<f64>() / seeds as f64;
    let standard_error = errors.iter().map(|error| (error - mean).powi(2)).sum::<f64>().sqrt() / seeds as f64;
    let (low, high) = bounds(lineage, &Unlimited).unwrap();
    let is_moved = estimates.contains(&low) || estimates.contains(&high);
    let bias = if is_moved { errors[errors.len() / 2] } else { mean };
    assert!(
        bias.abs() <= ACCURACY.epsilon / 25.0 + 4.0 * standard_error,
        "{method:?} is off {truth} by {bias}"
    );
}

/// An OR of so many facts, each in a block of its own.
fn any_of(count: u32, stay: f64) -> Lineage {
    let facts: Vec<[u32; 1]> = (0..count).map(|fact| [fact]).collect();
    witnesses(&vec![&[stay][..]; count as usize], &facts.iter().map(|fact| &fact[..]).collect::<Vec<_>>())
}

#[test]
fn a_nearly_certain_answer_is_not_pulled_towards_its_lower_bound() {
    for count in [5, 7, 12, 40] {
        for method in METHODS {
            assert_centered(&any_of(count, 2.0 / 3.0), 1.0 - 3f64.powi(-(count as i32)), method, 100);
        }
    }
}

#[test]
fn bounds_that_would_keep_the_promise_do_not_stand_in_for_samples() {
    let lineage = witnesses(&[&[0.25], &[0.004], &[0.25], &[0.004]], &[&[0], &[1, 2], &[1, 3]]);
    let sparse = any_of(10, 0.008);
    for lineage in [lineage, sparse] {
        let (low, high) = bounds(&lineage, &Unlimited).unwrap();
        assert!((1.001..1.1).contains(&(high / low).to_f64()), "{low:?} {high:?}");
        for method in METHODS {
            assert_centered(&lineage, brute_force(&lineage), method, 200);
        }
    }
}

#[test]
fn random_circuits_and_mixtures() {
    for seed in 0..12 {
        let lineage = cases::random(seed, seed % 3 == 0);
        let lineage = if seed % 4 == 1 { cases::mixed(lineage, 5, 0.6) } else { lineage };
        let truth = brute_force(&lineage);
        for method in METHODS.into_iter().filter(|_| truth > 0.0) {
            assert_centered(&lineage, truth, method, 100);
        }
    }
}

#[test]
fn the_early_stop_of_fpras_on_a_long_chain() {
    let chain = Chain::hard(15, 6);
    assert_centered(&chain.lineage(), chain.exact(), Method::Fpras, 120);
}
