//! `fpras`: a particle scheme whose time is polynomial in the size of a decomposable circuit,
//! whatever the frequency.
//!
//! Each bag keeps weighted particles, each a set of its true states, made from its children's in
//! one step. A run is unbiased, and a step with quota `K` multiplies its second moment by at most
//! `1 + 1/K`. Catoni's estimator combines as many runs as that bound asks for. The proofs are in
//! docs/algorithm.md.

pub(crate) mod catoni;
mod layout;
mod plan;
mod pool;
mod schedule;
mod step;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;

pub use self::schedule::{Pilot, Schedule};
use self::step::Runner;
use super::bounds::Odds;
use super::dice::Dice;
use super::gates::{Gates, Span};
use super::problem::Problem;
use super::random::{Choices, Random, Stream};
use super::work::{self, Clock};
use super::workers::{self, Jobs};
use super::{Options, Report};
use crate::control::{self, Control, Result};
use crate::real::Real;
use crate::request::{Accuracy, Estimate, Method};

/// Whether a bag needs no step: it and its children have one state each, and that state is one
/// tuple or an OR of single facts.
fn is_closed(gates: &Gates, bag: &Span) -> bool {
    let single_facts = || bag.tuples.clone().all(|tuple| gates.split(bag, tuple).0.len() == 1);
    bag.states.len() == 1
        && bag.children.iter().all(|&child| gates.bags[child].states.len() == 1)
        && (bag.tuples.len() == 1 || single_facts())
}

/// What a run needs of one distribution.
pub struct Weights<'a> {
    odds: &'a Odds,
    dice: &'a Dice,
    /// For each closed bag, the probability that its own facts make it true.
    closed: Vec<Real>,
    /// For each bag, the work of one lane.
    lane_work: Vec<f64>,
}

impl<'a> Weights<'a> {
    pub fn new(gates: &Gates, stay: &[f64], odds: &'a Odds, dice: &'a Dice) -> Self {
        let closed = gates.bags.iter().map(|bag| {
            if !is_closed(gates, bag) {
                return Real::ZERO;
            }
            if bag.tuples.len() == 1 {
                return odds.chance[bag.tuples.start];
            }
            let chance =
                |block| gates.source[gates.block(block)].iter().map(|&fact| stay[fact as usize]).sum::<f64>();
            let none: f64 = bag.blocks.clone().map(|block| (-chance(block).min(1.0)).ln_1p()).sum();
            Real::from(none.exp_m1().abs())
        });
        let lane_work = gates.bags.iter().map(|bag| step::lane_work(gates, bag, dice)).collect();
        Self { odds, dice, closed: closed.collect(), lane_work }
    }
}

/// The least work of any schedule, about.
pub fn least_work(gates: &Gates, weights: &Weights<'_>, accuracy: Accuracy) -> f64 {
    let open = gates.bags.iter().zip(&weights.lane_work).filter(|(bag, _)| !is_closed(gates, bag));
    let roots: f64 = open.map(|(_, work)| (0.25 * work).sqrt()).sum();
    catoni::runs(accuracy, 1.0) * roots * roots
}

struct Runs<'a> {
    problem: &'a Problem<'a>,
    /// Those of the reference distribution.
    weights: &'a Weights<'a>,
    schedule: &'a Schedule,
    components: Choices,
    options: &'a Options,
}

struct Outcome {
    estimate: Real,
    particles: f64,
    clock: Clock,
}

impl<'a> Jobs for Runs<'a> {
    type Scratch = Runner<'a>;
    type Output = Outcome;

    fn scratch(&self, control: &dyn Control) -> Result<Runner<'a>> {
        Runner::new(self.options.isa, &self.problem.gates, control)
    }

    fn work(&self, runner: &mut Runner<'a>, job: u64, control: &dyn Control) -> Result<Outcome> {
        let (gates, components) = (&self.problem.gates, self.problem.components());
        let mut random = Random::new(Stream::Particles(self.options.seed), job);
        let drawn = self.components.pick(0, components.len(), random.word());
        let mut particles = 0.0;
        runner.clock = Clock::new(self.options.timed);
        let mut run = |weights: &Weights<'_>| {
            let estimate = runner.run(weights, &self.schedule.quotas, work::LIMIT, &mut random, control)?;
            particles += runner.drawn.iter().sum::<f64>();
            estimate.ok_or(work::TOO_LONG)
        };
        let mut under = |stay: &[f64]| {
            if components.len() == 1 {
                return run(self.weights);
            }
            let (odds, dice) = (Odds::new(gates, stay, control)?, Dice::new(gates, &[stay], control)?);
            run(&Weights::new(gates, stay, &odds, &dice))
        };
        let estimate = if self.schedule.sums_components {
            components.iter().map(|part| Ok(part.weight * under(&part.stay)?)).sum::<Result<Real>>()?
        } else {
            under(&components[drawn].stay)?
        };
        Ok(Outcome { estimate, particles, clock: std::mem::take(&mut runner.clock) })
    }
}

/// Does the runs of a schedule that was made for `accuracy`.
pub fn estimate(
    problem: &Problem<'_>,
    weights: &Weights<'_>,
    schedule: &Schedule,
    accuracy: Accuracy,
    options: &Options,
    control: &dyn Control,
) -> Result<Report> {
    if schedule.work > work::LIMIT {
        return Err(work::TOO_LONG);
    }
    let mut components = Choices::default();
    components.push(
        &mut problem.components().iter().map(|part| part.weight.to_f64()).collect::<Vec<_>>(),
        control,
    )?;
    let jobs = Runs { problem, weights, schedule, components, options };
    let threads = if schedule.work < workers::WORTH_THREADS { 1 } else { options.threads };
    let count = schedule.runs as u64;
    let mut runs = Vec::new();
    control::reserve(&mut runs, count as usize, control)?;
    let mut report = Report::new(Estimate::IMPOSSIBLE, 0);
    workers::run(&jobs, 0..count, threads, control, |outcome| {
        runs.push(outcome.estimate);
        report.samples += outcome.particles as u64;
        report.phases.iter_mut().zip(outcome.clock.spent).for_each(|(total, spent)| *total += spent);
        control.progress(Method::Fpras.name(), runs.len() as u64, count);
        ControlFlow::<()>::Continue(())
    })?;
    let mean = catoni::mean(&runs, accuracy.epsilon, schedule.variance, control)?;
    let epsilon = accuracy.epsilon.min(catoni::LARGEST_EPSILON);
    let bounded = |divisor: f64| (mean / Real::from(divisor)).clamp(problem.low, problem.high);
    let (frequency, low, high) = (bounded(1.0), bounded(1.0 + epsilon), bounded(1.0 - epsilon));
    report.estimate = Estimate { frequency, low, high, certain: None, method: Method::Fpras };
    Ok(report)
}
