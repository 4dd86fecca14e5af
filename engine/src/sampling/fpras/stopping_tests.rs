//! The bets, on runs whose moments are as large as their bound allows.

use rand::Rng;

use super::betting::{Bets, Tail};
use crate::control::Unlimited;
use crate::real::Real;
use crate::request::Accuracy;
use crate::sampling::bounds::Interval;
use crate::sampling::tests::cases;

/// The law of a product of `steps` Poisson counts, each over its mean `quota`: a step at its worst.
fn worst_run(steps: usize, quota: f64) -> Vec<(f64, f64)> {
    let counts = std::iter::successors(Some((0.0, (-quota).exp())), |&(n, chance)| {
        Some((n + 1.0, chance * quota / (n + 1.0)))
    });
    let step: Vec<_> = counts.take(60).collect();
    (0..steps).fold(vec![(1.0, 1.0)], |law, _| {
        law.iter().flat_map(|a| step.iter().map(move |b| (a.0 * b.0 / quota, a.1 * b.1))).collect()
    })
}

#[test]
fn cutting_the_worst_runs_loses_no_more_than_its_bound() {
    for (steps, quota) in [(1, 1.0), (1, 10.0), (2, 3.0), (3, 2.0), (3, 12.0)] {
        let law = worst_run(steps, quota);
        for epsilon in [0.7, 0.05, 0.001] {
            let Tail { cut, loss } = Tail::new(steps as f64 / quota, 1.0, epsilon);
            let lost = |cut: f64| law.iter().map(|&(run, chance)| chance * (run - cut).max(0.0)).sum::<f64>();
            assert!(lost(cut) <= loss && lost(1.0) > loss / 2.0, "{steps} steps of {quota} at {epsilon}");
        }
    }
}

#[test]
fn bets_miss_no_more_than_delta_allows() {
    const SEEDS: u64 = 400;
    let accuracy = Accuracy { epsilon: 0.1, delta: 0.1 };
    // Besides the worst runs, some that seem constant but are seldom 0, or seldom 3.
    let laws = [
        worst_run(1, 3.0),
        worst_run(2, 6.0),
        vec![(0.0, 0.12), (1.0 / 0.88, 0.88)],
        vec![(0.88, 2.0 / 2.12), (3.0, 0.12 / 2.12)],
    ];
    for law in laws {
        let mean: f64 = law.iter().map(|(run, chance)| run * chance).sum();
        assert!((mean - 1.0).abs() < 1e-9);
        let tail = Tail::new(1.0 / 3.0, 1.0, accuracy.epsilon);
        assert!(
            law.iter().map(|&(run, chance)| chance * (run - tail.cut).max(0.0)).sum::<f64>() <= tail.loss
        );
        let misses = (0..SEEDS).filter(|&seed| {
            let (mut rng, unit) = (cases::rng(seed), Real::scaled(1.0, -5000));
            let mut bets = Bets::new(accuracy, tail, 0.4, Interval { low: unit * unit, high: Real::ONE });
            let found = loop {
                let mut left = rng.random::<f64>();
                let run = law.iter().find(|(_, chance)| {
                    left -= chance;
                    left < 0.0
                });
                if let Some(found) =
                    bets.add(unit * Real::from(run.map_or(1.0, |run| run.0)), &Unlimited).unwrap()
                {
                    break found;
                }
            };
            ((found / unit).to_f64() - 1.0).abs() > accuracy.epsilon
                || !(bets.interval.low..=bets.interval.high).contains(&unit)
        });
        assert!(misses.count() <= SEEDS as usize / 10);
    }
}
