//! The quotas and the number of runs of one estimate.
//!
//! A pilot run measures what a quota costs in each bag. It only steers: the variance bound holds
//! for any quotas, and the number of runs follows from that bound.

use super::pool::Pool;
use super::step::Runner;
use super::{Weights, catoni, is_closed};
use crate::control::{Control, Result};
use crate::real::Real;
use crate::request::Accuracy;
use crate::sampling::gates::Gates;
use crate::sampling::lanes::{Isa, LANES};
use crate::sampling::problem::Problem;
use crate::sampling::random::{Random, Stream};
use crate::sampling::{mixture, work};

/// Quotas are raised beyond what the bound needs only while a pool stays within this size.
const POOL_BYTES: f64 = (32 << 20) as f64;

/// What one run with small quotas saw.
pub struct Pilot {
    /// A rough estimate under the reference distribution.
    pub frequency: Real,
    /// For each bag, the work and the bytes of one unit of quota; 0 for a closed bag.
    costs: Vec<(f64, f64)>,
    /// The work of a run that no quota changes.
    overhead: f64,
}

#[derive(Clone, Debug)]
pub struct Schedule {
    pub quotas: Vec<f64>,
    pub runs: f64,
    /// A proved bound on the relative variance of one run.
    pub variance: f64,
    /// Whether a run sums all components, rather than drawing one by weight.
    pub sums_components: bool,
    pub work: f64,
}

/// The bound on the relative variance of a run under one component.
pub fn variance(gates: &Gates, quotas: &[f64]) -> f64 {
    let open = gates.bags.iter().zip(quotas).filter(|(bag, _)| !is_closed(gates, bag));
    open.map(|(_, quota)| quota.recip().ln_1p()).sum::<f64>().exp_m1()
}

impl Pilot {
    /// `None` if the run would take more work than `budget`.
    pub fn fly(
        isa: Isa,
        gates: &Gates,
        weights: &Weights<'_>,
        budget: f64,
        control: &dyn Control,
    ) -> Result<Option<Self>> {
        let open = || gates.bags.iter().zip(&weights.lane_work).filter(|(bag, _)| !is_closed(gates, bag));
        let planning = |bag| (gates.input_count(bag) + 2 * bag.tuples.len()) as f64 * work::SCALAR;
        let overhead = 10.0 * work::BAG
            + open().map(|(bag, lane)| planning(bag) + lane * LANES as f64 / 2.0).sum::<f64>();
        if overhead > budget {
            return Ok(None);
        }
        let mut runner = Runner::new(isa, gates, control)?;
        let (mut quota, mut frequency) = (open().count().max(8) as f64 / 2.0, Real::ZERO);
        // A run that dies out says nothing of the bags above; that is rare, and rarer each time.
        for attempt in 0..4 {
            quota *= 2.0;
            let mut random = Random::new(Stream::Pilot, attempt);
            match runner.run(weights, &vec![quota; gates.bags.len()], budget, &mut random, control)? {
                None => return Ok(None),
                Some(estimate) => frequency = estimate,
            }
            if !frequency.is_zero() {
                break;
            }
        }
        let costs = gates.bags.iter().enumerate().map(|(index, bag)| {
            let lanes = if is_closed(gates, bag) { 0.0 } else { (runner.drawn[index] / quota).max(0.25) };
            (lanes * weights.lane_work[index], lanes * Pool::bytes_per_particle(bag.states.len()))
        });
        Ok(Some(Self { frequency, costs: costs.collect(), overhead }))
    }

    /// The cheapest schedule that gives the guarantee.
    pub fn schedule(&self, problem: &Problem<'_>, accuracy: Accuracy) -> Schedule {
        let components = problem.components().len() as f64;
        let between = mixture::variance(problem.components(), problem.spreads());
        let overhead = if components > 1.0 { 2.0 * self.overhead } else { self.overhead };
        let widen = |within: f64, sums: bool| if sums { within } else { within + between * (1.0 + within) };
        let repeats = |sums: bool| if sums { components } else { 1.0 };
        // For a given sum of 1 / quota, work is least with quotas inverse to the roots of the costs.
        let roots: f64 = self.costs.iter().map(|(work, _)| work.sqrt()).sum();
        let quota = |work: f64, sum: f64| if work > 0.0 { roots / (sum * work.sqrt()) } else { 1.0 };
        let bytes = self.costs.iter().map(|&(work, bytes)| bytes * quota(work, 1.0)).fold(0.0, f64::max);
        let least = (bytes / POOL_BYTES).max(accuracy.epsilon.powi(2) / 4.0).clamp(1e-9, 1.0);
        let (mut best, mut sum) = ((f64::INFINITY, 1.0, true), 1f64);
        while sum >= least {
            for sums in [true, false].into_iter().take(problem.components().len()) {
                let run = repeats(sums) * (roots * roots / sum + overhead);
                let total = catoni::runs(accuracy, widen(sum.exp_m1(), sums)) * run;
                if total < best.0 {
                    best = (total, sum, sums);
                }
            }
            sum *= 0.75;
        }
        let (_, sum, sums_components) = best;
        let quotas: Vec<_> = self.costs.iter().map(|&(work, _)| quota(work, sum)).collect();
        let variance = widen(variance(&problem.gates, &quotas), sums_components);
        let runs = catoni::runs(accuracy, variance);
        let work = runs * repeats(sums_components) * (roots * roots / sum + overhead);
        Schedule { quotas, runs, variance, sums_components, work }
    }
}
