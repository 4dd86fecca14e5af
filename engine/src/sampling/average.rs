//! What `monte_carlo` and `karp_luby` share: batches of scores, averaged until the rule stops.

use std::ops::ControlFlow;

use super::bounds::WORTH_REFINING;
use super::lanes::LANES;
use super::options::{Options, Report};
use super::problem::Problem;
use super::random::{Random, Stream};
use super::stopping::{self, Rule, Tally};
use super::work;
use super::workers::{self, Jobs};
use crate::control::{Control, Result, Ticker};
use crate::real::Real;
use crate::request::{Accuracy, Method};

/// A source of independent scores in [0, 1], whose mean times [`Scorer::scale`] is the frequency.
pub trait Scorer: Sync {
    const METHOD: Method;
    type Scratch;

    fn scale(&self) -> Real;
    /// The work of one batch.
    fn batch_work(&self) -> f64;
    fn scratch(&self, control: &dyn Control) -> Result<Self::Scratch>;
    /// Scores one sample in each lane.
    fn score(
        &self,
        scratch: &mut Self::Scratch,
        random: &mut Random,
        ticker: &mut Ticker<'_>,
    ) -> Result<Tally>;
    /// The variance of scores with this mean, judged from those seen.
    fn variance(mean: f64, seen: &Tally) -> f64;

    /// About the work that a frequency takes.
    fn forecast(&self, problem: &Problem<'_>, accuracy: Accuracy, frequency: Real, seen: &Tally) -> f64 {
        let bounds = problem.root();
        let mean = (bounds.clamp(frequency) / self.scale()).to_f64().min(1.0);
        let scores = stopping::forecast(accuracy, mean, Self::variance(mean, seen));
        let work = (1.0 + (scores / LANES as f64).ceil()) * self.batch_work();
        match bounds.without_samples(accuracy.epsilon, work) {
            None => work,
            // A sampler that would fall back on the bounds must not look quicker than one that would not.
            Some(_) if work >= WORTH_REFINING => WORTH_REFINING,
            Some(_) => self.batch_work(),
        }
    }
}

/// The most work in one job, unless a single batch is more.
const JOB_WORK: f64 = 1e6;

struct Batches<'a, S> {
    scorer: &'a S,
    seed: u64,
}

impl<S: Scorer> Jobs for Batches<'_, S> {
    type Scratch = S::Scratch;
    type Output = Tally;

    fn scratch(&self, control: &dyn Control) -> Result<S::Scratch> {
        self.scorer.scratch(control)
    }

    fn work(&self, scratch: &mut S::Scratch, job: u64, control: &dyn Control) -> Result<Tally> {
        let mut random = Random::new(Stream::Cheap(self.seed), job);
        let mut ticker = Ticker::new(control);
        let mut tally = Tally::default();
        for _ in 0..=(job / 16).min((JOB_WORK / self.scorer.batch_work()) as u64) {
            tally += self.scorer.score(scratch, &mut random, &mut ticker)?;
        }
        Ok(tally)
    }
}

/// One estimate in progress.
pub struct Average<'a, S> {
    jobs: Batches<'a, S>,
    rule: Rule,
    done: u64,
    problem: &'a Problem<'a>,
    accuracy: Accuracy,
    threads: usize,
}

impl<'a, S: Scorer> Average<'a, S> {
    pub fn new(problem: &'a Problem<'a>, scorer: &'a S, accuracy: Accuracy, options: &Options) -> Self {
        Self {
            jobs: Batches { scorer, seed: options.seed },
            rule: Rule::new(accuracy),
            done: 0,
            problem,
            accuracy,
            threads: options.threads,
        }
    }

    pub fn seen(&self) -> &Tally {
        &self.rule.seen
    }

    /// Samples until the rule stops, or the work since the start reaches `budget`.
    pub fn advance(&mut self, budget: f64, control: &dyn Control) -> Result<Option<Report>> {
        let Self { jobs, rule, done, problem, accuracy, threads } = self;
        let scorer = jobs.scorer;
        let bounds = problem.root();
        let work = scorer.forecast(problem, *accuracy, bounds.high, &rule.seen);
        if let Some(frequency) = bounds.without_samples(accuracy.epsilon, work) {
            return Ok(Some(Report::new(bounds.estimate(frequency, S::METHOD), 0)));
        }
        let spent = |rule: &Rule| rule.seen.count / LANES as f64 * scorer.batch_work();
        let alone = workers::WORTH_THREADS.max(2.0 * scorer.batch_work());
        for (threads, until) in
            [(1, if *threads > 1 { budget.min(alone) } else { budget }), (*threads, budget)]
        {
            if spent(rule) >= until || (*done > 0 && rule.verdict().is_some()) {
                continue;
            }
            workers::run(jobs, *done..u64::MAX, threads, control, |tally| {
                *done += 1;
                rule.add(tally);
                if *done % 64 == 0 {
                    let frequency = scorer.scale() * Real::from(rule.seen.mean());
                    let total = scorer.forecast(problem, *accuracy, frequency, &rule.seen).max(spent(rule));
                    control.progress(
                        S::METHOD.name(),
                        (spent(rule) / work::UNIT) as u64,
                        (total / work::UNIT) as u64,
                    );
                }
                let stop = rule.verdict().is_some() || spent(rule) >= until;
                if stop { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            })?;
        }
        let found = rule.estimate(bounds, scorer.scale(), S::METHOD);
        Ok(found.map(|estimate| Report::new(estimate, rule.seen.count as u64)))
    }
}
