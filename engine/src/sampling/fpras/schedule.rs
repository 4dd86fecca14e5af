//! The quotas and the number of runs of one estimate.
//!
//! A pilot run measures what a quota costs in each bag. It only steers: the variance bound holds
//! for any quotas, and so do the rules that stop the runs.

use super::mean::Stopping;
use super::step::Runner;
use super::weights::{Weights, is_closed};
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
    /// A rough estimate under the reference distribution, summed over the root states.
    pub frequency: Real,
    /// For each bag, the work and the bytes of one unit of quota; 0 for a closed bag.
    costs: Vec<(f64, f64)>,
    /// The work of a run that no quota changes.
    overhead: f64,
}

#[derive(Clone, Debug)]
pub struct Schedule {
    pub quotas: Vec<f64>,
    pub stopping: Stopping,
    /// Whether a run sums all components, rather than drawing one by weight.
    pub sums_components: bool,
    pub work: f64,
}

/// The bound on the relative variance of a run under one component.
pub fn variance(gates: &Gates, quotas: &[f64]) -> f64 {
    let open = gates.bags.iter().zip(quotas).filter(|(bag, _)| !is_closed(gates, bag));
    open.map(|(_, quota)| quota.recip().ln_1p()).sum::<f64>().exp_m1()
}

/// The least work of any schedule, about.
pub fn least_work(gates: &Gates, weights: &Weights<'_>, accuracy: Accuracy) -> f64 {
    let open = gates.bags.iter().zip(&weights.lane_work).filter(|(bag, _)| !is_closed(gates, bag));
    let roots: f64 = open.map(|(_, work)| (0.25 * work).sqrt()).sum();
    let runs = |sum: f64| Stopping::new(accuracy, sum, 1.0, sum).runs / sum;
    runs(0.25).min(runs(1.0)) * roots * roots
}

impl Pilot {
    /// `None` if the run would take more work than `budget`.
    pub fn run(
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
                Some(masses) => frequency = masses.iter().copied().sum(),
            }
            if !frequency.is_zero() {
                break;
            }
        }
        let costs = gates.bags.iter().enumerate().map(|(index, bag)| {
            let step = runner.steps[index];
            let least = if is_closed(gates, bag) { 0.0 } else { 0.25 * weights.lane_work[index] };
            ((step.draws / quota * step.work_per_draw).max(least), step.draws / quota * step.bytes_per_draw)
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
        let spread = mixture::excess(problem.components(), problem.spreads());
        // All but the quotas, given the sum of their inverses and the bound on the variance.
        let candidate = |sum: f64, within: f64, sums_components: bool| {
            let spread = if sums_components { 1.0 } else { spread };
            let stopping = Stopping::new(accuracy, sum, spread, widen(within, sums_components));
            let work = stopping.runs * repeats(sums_components) * (roots * roots / sum + overhead);
            Schedule { quotas: Vec::new(), stopping, sums_components, work }
        };
        let (mut best, mut sum) = ((f64::INFINITY, 1.0, true), 1f64);
        while sum >= least {
            for sums in [true, false].into_iter().take(problem.components().len()) {
                let work = candidate(sum, sum.exp_m1(), sums).work;
                if work < best.0 {
                    best = (work, sum, sums);
                }
            }
            sum *= 0.75;
        }
        let (_, sum, sums_components) = best;
        let quotas: Vec<_> = self.costs.iter().map(|&(work, _)| quota(work, sum)).collect();
        let schedule = candidate(sum, variance(&problem.gates, &quotas), sums_components);
        Schedule { quotas, ..schedule }
    }
}
