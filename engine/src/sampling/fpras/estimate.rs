//! The runs of a schedule, and the estimate of each root state from them.

use std::ops::ControlFlow;

use super::mean::Mean;
use super::schedule::Schedule;
use super::step::Runner;
use super::weights::Weights;
use crate::control::{self, Control, Result, Stop};
use crate::real::Real;
use crate::request::{Estimate, Method};
use crate::sampling::bounds::TupleOdds;
use crate::sampling::draws::Distribution;
use crate::sampling::options::{Options, Report};
use crate::sampling::problem::Problem;
use crate::sampling::random::{Choices, Random, Stream};
use crate::sampling::work::{self, Clock};
use crate::sampling::workers::{self, Jobs};

struct Runs<'a> {
    problem: &'a Problem<'a>,
    /// Those of the reference distribution.
    weights: &'a Weights<'a>,
    schedule: &'a Schedule,
    components: Choices,
    options: &'a Options,
}

struct Outcome {
    /// One for each root state.
    masses: Vec<Real>,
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
        let (mut masses, mut particles) = (control::filled(Real::ZERO, gates.roots().len(), control)?, 0.0);
        runner.clock = Clock::new(self.options.timed);
        let mut add = |weights: &Weights<'_>, share: Real| {
            let found = runner.run(weights, &self.schedule.quotas, work::LIMIT, &mut random, control)?;
            masses.iter_mut().zip(found.ok_or(work::TOO_LONG)?).for_each(|(sum, &mass)| *sum += share * mass);
            particles += runner.steps.iter().map(|step| step.draws).sum::<f64>();
            Ok::<(), Stop>(())
        };
        let mut add_under = |stay: &[f64], share: Real| {
            if components.len() == 1 {
                return add(self.weights, Real::ONE);
            }
            let odds = TupleOdds::new(gates, stay, control)?;
            let distribution = Distribution::new(gates, &[stay], control)?;
            add(&Weights::new(gates, stay, &odds, &distribution, control)?, share)
        };
        if self.schedule.sums_components {
            components.iter().try_for_each(|part| add_under(&part.stay, part.weight))?;
        } else {
            add_under(&components[drawn].stay, Real::ONE)?;
        }
        Ok(Outcome { masses, particles, clock: std::mem::take(&mut runner.clock) })
    }
}

/// Does the runs of a schedule, and reports on each root state.
pub fn estimate(
    problem: &Problem<'_>,
    weights: &Weights<'_>,
    schedule: &Schedule,
    options: &Options,
    control: &dyn Control,
) -> Result<Vec<Report>> {
    let mut roots = Vec::new();
    for &bounds in &problem.bounds {
        control::push(&mut roots, Mean::new(&schedule.stopping, bounds, schedule.work), control)?;
    }
    let mut report = Report::new(Estimate::IMPOSSIBLE, 0);
    if !roots.iter().all(Mean::is_known) {
        if schedule.work > work::LIMIT {
            return Err(work::TOO_LONG);
        }
        let mut components = Choices::default();
        let mut shares: Vec<_> = problem.components().iter().map(|part| part.weight.to_f64()).collect();
        components.push(&mut shares, control)?;
        let jobs = Runs { problem, weights, schedule, components, options };
        let threads = if schedule.work < workers::WORTH_THREADS { 1 } else { options.threads };
        let mut done = 0;
        let stopped =
            workers::run(&jobs, 0..schedule.stopping.most_runs as u64, threads, control, |outcome| {
                done += 1;
                report.samples += outcome.particles as u64;
                report.phases.iter_mut().zip(outcome.clock.spent).for_each(|(total, spent)| *total += spent);
                control.progress(Method::Fpras.name(), done, done.max(schedule.stopping.runs as u64));
                match roots.iter_mut().zip(outcome.masses).try_for_each(|(root, run)| root.add(run, control))
                {
                    Ok(()) if !roots.iter().all(Mean::is_known) => ControlFlow::Continue(()),
                    outcome => ControlFlow::Break(outcome),
                }
            })?;
        stopped.transpose()?;
    }
    let mut reports = Vec::new();
    for root in &roots {
        report.estimate = root.estimate(&schedule.stopping, control)?;
        control::push(&mut reports, report, control)?;
    }
    Ok(reports)
}
