//! Batches that score many answers: a pilot that picks among them, then a stopping rule for each.

use std::ops::ControlFlow;

use crate::control::{self, Control, Result, Ticker};
use crate::order::sort_by;
use crate::real::Real;
use crate::request::{Accuracy, Estimate, Method};
use crate::sampling::bounds::Interval;
use crate::sampling::options::Options;
use crate::sampling::random::{Random, Stream};
use crate::sampling::stopping::{self, RESERVE, Rule, Tally};
use crate::sampling::work;
use crate::sampling::workers::{self, Jobs};

/// The pilot knows an answer roughly once its scores are worth this many equal ones.
const ENOUGH: f64 = 8.0;
/// The most work in one job, unless a single batch is more.
const JOB_WORK: f64 = 2e6;

/// What a caller asks of shared samples.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// A named sampler, or [`Method::Auto`].
    pub method: Method,
    pub accuracy: Accuracy,
    pub options: Options,
    /// The work that one answer takes by itself, in the units of `sampling::cost`.
    pub alone: u64,
    /// Answers that are proved rarer than this are not wanted.
    pub least: Real,
}

impl Terms {
    pub(super) fn allows(&self, method: Method) -> bool {
        self.method.is_auto() || self.method == method
    }

    pub(super) fn work_alone(&self) -> f64 {
        self.alone as f64 * work::UNIT
    }
}

/// What shared samples did for one answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Share {
    /// It took no part, and has all of its delta.
    Left,
    /// Its rule did not stop in time. Only the reserve of its delta remains.
    Unfinished,
    Unwanted,
    Estimated(Estimate),
}

/// A source of scores in [0, 1] for each of some answers. One answer's scores are independent, and
/// their mean times its scale is its frequency.
pub trait SharedScorer: Sync {
    const METHOD: Method;
    type Scratch;

    fn scale(&self, answer: usize) -> Real;
    fn bounds(&self, answer: usize) -> Interval;
    /// The work of one batch.
    fn batch_work(&self) -> f64;
    fn scratch(&self, control: &dyn Control) -> Result<Self::Scratch>;
    /// Adds at most one sample in each lane to the tally of each answer that is open.
    fn score(
        &self,
        scratch: &mut Self::Scratch,
        random: &mut Random,
        tallies: &mut [Tally],
        ticker: &mut Ticker<'_>,
    ) -> Result<()>;
    /// Is told which answers are still open.
    fn narrow(&mut self, _open: &[u32], _control: &dyn Control) -> Result<()> {
        Ok(())
    }
}

/// The answers that are to share samples.
#[derive(Default)]
pub struct Plan {
    pub chosen: Vec<u32>,
    /// The forecast for those, and for all with the others one by one.
    pub work: f64,
    pub total: f64,
}

/// Runs a pilot for as long as it could still find a plan whose total is below `rival`.
pub fn plan<S: SharedScorer>(
    scorer: &S,
    answers: usize,
    wanted: &[u32],
    rival: f64,
    terms: &Terms,
    control: &dyn Control,
) -> Result<Plan> {
    let (batch, alone) = (scorer.batch_work(), terms.work_alone());
    let mut best = Plan { total: rival.min(work::LIMIT), ..Plan::default() };
    if 4.0 * batch > best.total {
        return Ok(best);
    }
    // An answer that the pilot does not know yet would take about this many times the pilot's work.
    let lead =
        (2.0 * stopping::confidence(terms.accuracy.delta) / terms.accuracy.epsilon.powi(2) / ENOUGH).max(8.0);
    let (mut scratch, mut ticker) = (scorer.scratch(control)?, Ticker::new(control));
    let mut tallies = control::filled(Tally::default(), answers, control)?;
    let (mut random, mut needs) = (Random::new(Stream::Pilot, u64::MAX / 2), Vec::new());
    control::reserve(&mut needs, wanted.len(), control)?;
    let mut batches = 0u64;
    loop {
        for _ in 0..batches.max(1) {
            scorer.score(&mut scratch, &mut random, &mut tallies, &mut ticker)?;
            batches += 1;
        }
        needs.clear();
        for &answer in wanted {
            ticker.tick(2)?;
            let seen = &tallies[answer as usize];
            if seen.squares > 0.0 && seen.sum * seen.sum >= ENOUGH * seen.squares {
                let scores =
                    stopping::forecast(terms.accuracy, seen.mean(), seen.scatter(seen.mean()) / seen.count);
                needs.push(((1.0 + (scores * batches as f64 / seen.count).ceil()) * batch, answer));
            }
        }
        sort_by(&mut needs, control, |a, b| a.0.total_cmp(&b.0))?;
        let total = |last: usize| needs[last].0 + alone * (wanted.len() - last - 1) as f64;
        best = Plan { total: rival.min(work::LIMIT), ..Plan::default() };
        // Answers of equal need go together: with each more of them, the total falls.
        if let Some(last) = (0..needs.len()).rev().min_by(|&a, &b| total(a).total_cmp(&total(b)))
            && total(last) < best.total
        {
            let chosen = needs[..=last].iter().map(|need| need.1).collect();
            best = Plan { chosen, work: needs[last].0, total: total(last) };
        }
        if needs.len() == wanted.len() || batches as f64 * batch * lead > best.total {
            return Ok(best);
        }
    }
}

struct Batches<'a, S> {
    scorer: &'a S,
    answers: usize,
    seed: u64,
}

impl<S: SharedScorer> Batches<'_, S> {
    fn count(&self, job: u64) -> u64 {
        1 + (job / 8).min((JOB_WORK / self.scorer.batch_work()) as u64)
    }
}

impl<S: SharedScorer> Jobs for Batches<'_, S> {
    type Scratch = S::Scratch;
    type Output = Vec<Tally>;

    fn scratch(&self, control: &dyn Control) -> Result<S::Scratch> {
        self.scorer.scratch(control)
    }

    fn work(&self, scratch: &mut S::Scratch, job: u64, control: &dyn Control) -> Result<Vec<Tally>> {
        let (mut random, mut ticker) = (Random::new(Stream::Cheap(self.seed), job), Ticker::new(control));
        let mut tallies = control::filled(Tally::default(), self.answers, control)?;
        for _ in 0..self.count(job) {
            self.scorer.score(scratch, &mut random, &mut tallies, &mut ticker)?;
        }
        Ok(tallies)
    }
}

/// Samples for the plan's answers until their rules stop, or the last few are better off alone.
pub fn run<S: SharedScorer>(
    scorer: &mut S,
    plan: Plan,
    shares: &mut [Share],
    terms: &Terms,
    control: &dyn Control,
) -> Result<()> {
    let Plan { chosen: mut open, work: forecast, .. } = plan;
    let accuracy = terms.accuracy.share(1.0 - RESERVE);
    let mut rules = Vec::new();
    for &answer in &open {
        control::push(&mut rules, (answer as usize, Rule::new(accuracy)), control)?;
        shares[answer as usize] = Share::Unfinished;
    }
    let (all, mut narrowed_to, mut done, mut spent) = (open.len(), shares.len(), 0, 0.0);
    let goes_on = |spent: f64, open: usize| {
        open > 0 && spent < forecast + (2.0 * terms.work_alone() * open as f64).min(3.0 * forecast)
    };
    while goes_on(spent, rules.len()) {
        if 4 * rules.len() <= 3 * narrowed_to {
            open.clear();
            open.extend(rules.iter().map(|rule| rule.0 as u32));
            scorer.narrow(&open, control)?;
            narrowed_to = open.len();
        }
        let jobs = Batches { scorer: &*scorer, answers: shares.len(), seed: terms.options.seed };
        let round = done..done + (done / 2).max(2);
        let is_long = (round.end - done) as f64 * jobs.count(done) as f64 * scorer.batch_work()
            > workers::WORTH_THREADS;
        workers::run(&jobs, round, if is_long { terms.options.threads } else { 1 }, control, |tallies| {
            spent += jobs.count(done) as f64 * scorer.batch_work();
            done += 1;
            rules.retain_mut(|(answer, rule)| {
                rule.add(tallies[*answer]);
                let found = rule.estimate(scorer.bounds(*answer), scorer.scale(*answer), S::METHOD);
                // A drawn repair that lacks the answer shows that it is not certain.
                let is_lacking = S::METHOD == Method::MonteCarlo && rule.seen.sum < rule.seen.count;
                if let Some(found) = found {
                    shares[*answer] =
                        Share::Estimated(Estimate { certain: is_lacking.then_some(false), ..found });
                }
                found.is_none()
            });
            control.progress("answers that share samples", (all - rules.len()) as u64, all as u64);
            if goes_on(spent, rules.len()) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
    }
    Ok(())
}
