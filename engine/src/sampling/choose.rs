//! The samplers of one problem, and the choice among them.
//!
//! Pilots forecast each sampler's work. They have a fixed stream of their own, so the choice is a
//! function of the lineage, and independent of the samples that the estimate rests on.

use std::cell::OnceCell;

use super::average::{Average, Scorer};
use super::draws::Distribution;
use super::fpras::{self, Pilot, Weights};
use super::karp_luby::KarpLuby;
use super::lanes::LANES;
use super::monte_carlo::MonteCarlo;
use super::options::{Options, Report};
use super::problem::Problem;
use super::random::{Random, Stream};
use super::stopping::{RESERVE, Tally};
use super::{witnesses, work};
use crate::control::{Control, Result, Stop, Ticker};
use crate::real::Real;
use crate::request::{Accuracy, Method};

/// The work after which a named sampler first asks whether it can finish.
const PATIENCE: f64 = 3e7;

/// The sampler that the pilots favor.
#[derive(Clone, Copy, Debug)]
pub struct Choice {
    pub method: Method,
    pub work: f64,
}

/// A cheap sampler's pilot.
struct Trial<'a, S: Scorer> {
    scorer: &'a S,
    scratch: S::Scratch,
    random: Random,
    seen: Tally,
}

impl<'a, S: Scorer> Trial<'a, S> {
    fn new(scorer: &'a S, control: &dyn Control) -> Result<Self> {
        let random = Random::new(Stream::Pilot, u64::MAX - S::METHOD as u64);
        Ok(Self { scorer, scratch: scorer.scratch(control)?, random, seen: Tally::default() })
    }

    /// Samples until it has a rough frequency, or has spent `budget`.
    fn extend(&mut self, budget: f64, control: &dyn Control) -> Result<Option<Real>> {
        let mut ticker = Ticker::new(control);
        let enough = |seen: &Tally| seen.sum >= 2.0 && seen.sum * seen.sum >= 16.0 * seen.squares;
        while !enough(&self.seen) && self.seen.count / LANES as f64 * self.scorer.batch_work() < budget {
            self.seen += self.scorer.score(&mut self.scratch, &mut self.random, &mut ticker)?;
        }
        Ok(enough(&self.seen).then(|| self.scorer.scale() * Real::from(self.seen.mean())))
    }

    fn choice(&self, problem: &Problem<'_>, accuracy: Accuracy, frequency: Real) -> Choice {
        Choice { method: S::METHOD, work: self.scorer.forecast(problem, accuracy, frequency, &self.seen) }
    }
}

fn once<T>(cell: &OnceCell<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    match cell.get() {
        Some(value) => Ok(value),
        None => make().map(|value| cell.get_or_init(|| value)),
    }
}

/// How to draw the blocks of a problem; its samplers borrow this.
pub struct Distributions {
    whole: Distribution,
    /// The reference distribution, if there are several components.
    reference: OnceCell<Distribution>,
}

impl Distributions {
    pub fn new(problem: &Problem<'_>, control: &dyn Control) -> Result<Self> {
        Ok(Self {
            whole: Distribution::new(&problem.gates, &problem.stays(), control)?,
            reference: OnceCell::new(),
        })
    }
}

/// The samplers, each set up when first needed.
pub struct Samplers<'a> {
    problem: &'a Problem<'a>,
    distributions: &'a Distributions,
    accuracy: Accuracy,
    options: &'a Options,
    control: &'a dyn Control,
    monte_carlo: OnceCell<MonteCarlo<'a>>,
    karp_luby: OnceCell<KarpLuby<'a>>,
    weights: OnceCell<Weights<'a>>,
    pilot: OnceCell<Pilot>,
}

impl<'a> Samplers<'a> {
    pub fn new(
        problem: &'a Problem<'a>,
        distributions: &'a Distributions,
        accuracy: Accuracy,
        options: &'a Options,
        control: &'a dyn Control,
    ) -> Self {
        let (monte_carlo, karp_luby, weights, pilot) = Default::default();
        Self { problem, distributions, accuracy, options, control, monte_carlo, karp_luby, weights, pilot }
    }

    pub fn monte_carlo(&self) -> Result<&MonteCarlo<'a>> {
        once(&self.monte_carlo, || {
            MonteCarlo::new(self.options.isa, self.problem, &self.distributions.whole, self.control)
        })
    }

    pub fn karp_luby(&self) -> Result<&KarpLuby<'a>> {
        once(&self.karp_luby, || {
            KarpLuby::new(self.options.isa, self.problem, &self.distributions.whole, self.control)
        })
    }

    fn weights(&self) -> Result<&Weights<'a>> {
        let Problem { gates, reference, .. } = self.problem;
        once(&self.weights, || {
            let distribution = match self.problem.components() {
                [_] => &self.distributions.whole,
                _ => once(&self.distributions.reference, || {
                    Distribution::new(gates, &[reference], self.control)
                })?,
            };
            Weights::new(gates, reference, self.problem.odds(), distribution, self.control)
        })
    }

    /// The pilot of `fpras`, if it takes no more work than `budget`.
    fn pilot(&self, budget: f64) -> Result<Option<&Pilot>> {
        if self.pilot.get().is_none()
            && let Some(pilot) =
                Pilot::run(self.options.isa, &self.problem.gates, self.weights()?, budget, self.control)?
        {
            return Ok(Some(self.pilot.get_or_init(|| pilot)));
        }
        Ok(self.pilot.get())
    }

    /// Like [`Self::pilot`], for callers that can do without `fpras` if its pools are too large.
    fn optional_pilot(&self, budget: f64) -> Result<Option<&Pilot>> {
        match self.pilot(budget) {
            Err(Stop::Memory | Stop::TooLarge(_)) => self.control.poll().map(|()| None),
            outcome => outcome,
        }
    }

    /// Runs the pilots side by side, with growing budgets, until one has a rough frequency.
    /// The gates must be decomposable.
    pub fn choose(&self) -> Result<Choice> {
        let Self { problem, accuracy, control, .. } = *self;
        let mut repairs = Trial::new(self.monte_carlo()?, control)?;
        let mut budget = repairs.scorer.batch_work();
        if let Some(frequency) = repairs.extend(budget, control)? {
            let choice = repairs.choice(problem, accuracy, frequency);
            // No other sampler could pay for its pilot.
            if choice.work <= 12.0 * budget + 400.0 * work::BAG {
                return Ok(choice);
            }
        }
        let mut witnesses = Trial::new(self.karp_luby()?, control)?;
        let frequency = loop {
            if let Some(frequency) = witnesses.extend(budget, control)? {
                break frequency;
            }
            if let Some(frequency) = repairs.extend(budget, control)? {
                break frequency;
            }
            if let Some(pilot) = self.optional_pilot(8.0 * budget)? {
                break pilot.frequency;
            }
            budget *= 4.0;
            if budget > work::LIMIT / 64.0 {
                return Err(work::TOO_LONG);
            }
        };
        let cheaper = |a: Choice, b: Choice| if b.work < a.work { b } else { a };
        let best = cheaper(
            repairs.choice(problem, accuracy, frequency),
            witnesses.choice(problem, accuracy, frequency),
        );
        drop((repairs, witnesses));
        Ok(self
            .particle_work(best.work)?
            .map_or(best, |work| cheaper(best, Choice { method: Method::Fpras, work })))
    }

    /// The forecast for `fpras`, unless it is plain that a `rival` of so much work is quicker.
    pub fn particle_work(&self, rival: f64) -> Result<Option<f64>> {
        if fpras::least_work(&self.problem.gates, self.weights()?, self.accuracy) >= rival {
            return Ok(None);
        }
        let pilot = self.optional_pilot(rival.min(work::LIMIT) / 8.0)?;
        Ok(pilot.map(|pilot| pilot.schedule(self.problem, self.accuracy).work))
    }

    /// Runs `fpras`, and reports on each root state.
    pub fn particles_for_each(&self) -> Result<Vec<Report>> {
        self.particles(self.pilot(work::LIMIT / 64.0)?.ok_or(work::TOO_LONG)?, self.accuracy)
    }

    /// Runs a named method; all but `monte_carlo` need decomposable gates.
    pub fn run(&self, method: Method) -> Result<Report> {
        match method {
            Method::MonteCarlo => self.alone(self.monte_carlo()?),
            Method::KarpLuby => self.alone(self.karp_luby()?),
            Method::Fpras => Ok(self.particles_for_each()?[0]),
            Method::Auto | Method::Exact | Method::Simulation => match self.choose()? {
                Choice { work, .. } if work > work::LIMIT => Err(work::TOO_LONG),
                Choice { method: Method::MonteCarlo, work } => self.with_reserve(self.monte_carlo()?, work),
                Choice { method: Method::KarpLuby, work } => self.with_reserve(self.karp_luby()?, work),
                Choice { .. } => self.run(Method::Fpras),
            },
        }
    }

    fn particles(&self, pilot: &Pilot, accuracy: Accuracy) -> Result<Vec<Report>> {
        let schedule = pilot.schedule(self.problem, accuracy);
        fpras::estimate(self.problem, self.weights()?, &schedule, self.options, self.control)
    }

    /// Runs a cheap sampler to its end, unless that is out of sight.
    fn alone<S: Scorer>(&self, scorer: &S) -> Result<Report> {
        let mut average = Average::new(self.problem, scorer, self.accuracy, self.options);
        let mut budget = PATIENCE.max(4.0 * scorer.batch_work());
        let mut rough = None;
        while budget <= 4.0 * work::LIMIT {
            if let Some(report) = average.advance(budget, self.control)? {
                return Ok(report);
            }
            let seen = average.seen();
            if rough.is_none() && seen.sum < 2.0 {
                rough = self.rough_frequency(budget)?;
            }
            // Err on the side of a high frequency, and so of going on.
            let generous =
                scorer.scale() * Real::from((seen.sum + 6.0 * seen.sum.sqrt() + 20.0) / seen.count);
            let frequency = rough.map_or(generous, |rough| generous.min(rough * Real::from(4.0)));
            if scorer.forecast(self.problem, self.accuracy, frequency, seen) > work::LIMIT {
                break;
            }
            budget *= 4.0;
        }
        Err(work::TOO_LONG)
    }

    /// The frequency by the pilot of `fpras`, if about `budget` buys it.
    fn rough_frequency(&self, budget: f64) -> Result<Option<Real>> {
        if self.problem.weighed.is_some() {
            return Ok(self
                .optional_pilot(budget)?
                .map(|pilot| pilot.frequency)
                .filter(|rough| !rough.is_zero()));
        }
        match self.problem.listed((budget / work::MERGE) as usize, self.control) {
            Err(Stop::Memory | Stop::TooLarge(_)) => self.control.poll().map(|()| None),
            list => Ok(Some(list?.root().high)),
        }
    }

    /// Runs a cheap sampler, and `fpras` instead once the first has taken as long as that would.
    fn with_reserve<S: Scorer>(&self, scorer: &S, forecast: f64) -> Result<Report> {
        let share = |share: f64| self.accuracy.share(share);
        let mut average = Average::new(self.problem, scorer, share(1.0 - RESERVE), self.options);
        let mut budget = 4.0 * forecast;
        while budget <= 4.0 * work::LIMIT {
            if let Some(report) = average.advance(budget, self.control)? {
                return Ok(report);
            }
            if share(RESERVE).delta.is_normal()
                && let Some(pilot) = self.optional_pilot(budget / 8.0)?
                && pilot.schedule(self.problem, share(RESERVE)).work <= budget
            {
                return Ok(self.particles(pilot, share(RESERVE))?[0]);
            }
            budget *= 2.0;
        }
        Err(work::TOO_LONG)
    }
}

/// How `auto` samples a circuit that is not decomposable.
#[allow(clippy::large_enum_variant, reason = "it is only ever returned")]
pub enum Form<'a> {
    /// As the list of its witnesses.
    List(Problem<'a>),
    /// As it is, by `monte_carlo`, in about this much work.
    Circuit { work: f64 },
}

/// Lists the witnesses, unless `monte_carlo` would be about as quick as that.
pub fn form<'a>(
    problem: &Problem<'a>,
    accuracy: Accuracy,
    options: &Options,
    control: &dyn Control,
) -> Result<Form<'a>> {
    let distribution = Distribution::new(&problem.gates, &problem.stays(), control)?;
    let scorer = MonteCarlo::new(options.isa, problem, &distribution, control)?;
    let mut repairs = Trial::new(&scorer, control)?;
    let mut budget = scorer.batch_work().max(PATIENCE / 64.0);
    loop {
        let forecast = repairs
            .extend(budget, control)?
            .map(|frequency| repairs.choice(problem, accuracy, frequency).work);
        let merges = (forecast.map_or(16.0 * budget, |work| work / 4.0) / work::MERGE) as usize;
        match problem.listed(merges, control) {
            Err(Stop::Memory | Stop::TooLarge(_)) => control.poll()?,
            outcome => return outcome.map(Form::List),
        }
        if forecast.is_some() || merges >= witnesses::MERGE_LIMIT {
            return Ok(Form::Circuit { work: forecast.unwrap_or(work::LIMIT) });
        }
        budget *= 8.0;
    }
}
