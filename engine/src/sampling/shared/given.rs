//! One answer's frequency given each of many facts, from one stream of samples
//! (docs/internals/algorithm.md, "Given a fact").
//!
//! A sample counts for each fact that its repair keeps. So all facts together take at most about as many
//! samples as the answer alone, divided by the probability of the rarest.

use super::needed::Needed;
use super::rounds::{self, Plan, Share, SharedScorer, Terms};
use crate::blocks::FactId;
use crate::control::{Control, Result, Ticker, filled, push};
use crate::lineage::Lineage;
use crate::real::Real;
use crate::request::Method;
use crate::sampling::average::Scorer;
use crate::sampling::bounds::Interval;
use crate::sampling::choose::{Distributions, Samplers};
use crate::sampling::karp_luby::{self, KarpLuby};
use crate::sampling::lanes::{Isa, LANES, Lanes};
use crate::sampling::monte_carlo::MonteCarlo;
use crate::sampling::problem::Problem;
use crate::sampling::random::Random;
use crate::sampling::stopping::Tally;
use crate::sampling::vector::Vector;
use crate::sampling::{draws, work};

/// The probability of keeping none of some facts is a difference, which has lost too many digits below this.
const LEAST_DIFFERENCE: f64 = 1e-6;

/// What one block does, in terms of the lineage's facts.
pub enum Given {
    KeepsOneOf(Vec<FactId>),
    KeepsNoneOf(Vec<FactId>),
}

/// A [`Given`] on the wires of a problem.
struct Condition {
    wires: Vec<u32>,
    negated: bool,
    probability: f64,
}

impl Condition {
    /// `None` if the problem does not draw all its facts, as after listing witnesses, or it is too unlikely.
    fn new(given: &Given, wire_of: &[Option<u32>], reference: &[f64]) -> Option<Self> {
        let (Given::KeepsOneOf(facts) | Given::KeepsNoneOf(facts)) = given;
        let negated = matches!(given, Given::KeepsNoneOf(_));
        let wires = facts.iter().map(|fact| wire_of[fact.0 as usize]).collect::<Option<_>>()?;
        let kept: f64 = facts.iter().map(|fact| reference[fact.0 as usize]).sum();
        let probability = if negated { 1.0 - kept } else { kept.min(1.0) };
        (!negated || probability > LEAST_DIFFERENCE).then_some(Self { wires, negated, probability })
    }

    #[inline]
    fn lanes(&self, wires: &[Lanes]) -> Lanes {
        let none = self.wires.iter().fold(Lanes::ALL, |none, &wire| none.and_not(wires[wire as usize]));
        if self.negated { none } else { Lanes::ALL.and_not(none) }
    }
}

/// A sampler of one answer, whose samples are scored under each of the conditions that are still open.
struct UnderConditions<'a, S> {
    sampler: &'a S,
    problem: &'a Problem<'a>,
    isa: Isa,
    conditions: &'a [Option<Condition>],
    open: Vec<u32>,
}

impl<S> UnderConditions<'_, S> {
    fn open(&self) -> impl Iterator<Item = (usize, &Condition)> {
        let condition = |&place: &u32| Some((place as usize, self.conditions[place as usize].as_ref()?));
        self.open.iter().filter_map(condition)
    }
}

const ANY_FREQUENCY: Interval = Interval { low: Real::ZERO, high: Real::ONE };

/// The repairs that meet a condition are independent draws given that condition, and the others are passed over.
impl SharedScorer for UnderConditions<'_, MonteCarlo<'_>> {
    const METHOD: Method = Method::MonteCarlo;
    type Scratch = draws::Batch;

    fn scale(&self, _condition: usize) -> Real {
        Real::ONE
    }

    fn bounds(&self, _condition: usize) -> Interval {
        ANY_FREQUENCY
    }

    fn batch_work(&self) -> f64 {
        self.sampler.batch_work() + self.open.len() as f64 * work::BAG
    }

    fn scratch(&self, control: &dyn Control) -> Result<Self::Scratch> {
        self.sampler.scratch(control)
    }

    fn score(
        &self,
        batch: &mut Self::Scratch,
        random: &mut Random,
        tallies: &mut [Tally],
        ticker: &mut Ticker<'_>,
    ) -> Result<()> {
        self.sampler.score(batch, random, ticker)?;
        let answer = self.sampler.answer(batch);
        for (place, condition) in self.open() {
            ticker.tick(condition.wires.len())?;
            let met = condition.lanes(&batch.wires);
            let count = f64::from(met.count());
            let hits = count - f64::from(met.and_not(answer).count());
            tallies[place] += Tally { count, sum: hits, squares: hits };
        }
        Ok(())
    }

    fn narrow(&mut self, open: &[u32], _control: &dyn Control) -> Result<()> {
        self.open = open.to_vec();
        Ok(())
    }
}

/// The mean score gives the probability of the answer and the condition. Where the answer needs the condition's
/// block, a sample scores only if it meets the condition. Elsewhere that block is as good as undrawn, so the sample
/// scores in any case, times the condition's probability. In a mixture all blocks count as needed, as that
/// probability differs among the components.
impl SharedScorer for UnderConditions<'_, KarpLuby<'_>> {
    const METHOD: Method = Method::KarpLuby;
    type Scratch = (karp_luby::Scratch, Needed);

    fn scale(&self, condition: usize) -> Real {
        let condition = self.conditions[condition].as_ref().expect("only a condition on wires is open");
        self.sampler.scale() / Real::from(condition.probability)
    }

    fn bounds(&self, _condition: usize) -> Interval {
        ANY_FREQUENCY
    }

    fn batch_work(&self) -> f64 {
        let lanes_met =
            || self.open().map(|(_, condition)| condition.probability * LANES as f64).sum::<f64>();
        let scoring = match self.problem.components() {
            [_] => Needed::work(&self.problem.gates),
            _ => lanes_met() * work::SCALAR,
        };
        self.sampler.batch_work() + self.open.len() as f64 * work::BAG + scoring
    }

    fn scratch(&self, control: &dyn Control) -> Result<Self::Scratch> {
        let mut needed = Needed::new(&self.problem.gates, control)?;
        needed.lanes.fill(Lanes::ALL);
        Ok((self.sampler.scratch(control)?, needed))
    }

    fn score(
        &self,
        (scratch, needed): &mut Self::Scratch,
        random: &mut Random,
        tallies: &mut [Tally],
        ticker: &mut Ticker<'_>,
    ) -> Result<()> {
        let (gates, scores) = (&self.problem.gates, self.sampler.draw(scratch, random, ticker)?);
        if self.problem.components().len() == 1 {
            needed.find(self.isa, gates, scratch.wires(), ticker)?;
        }
        let tally_of = |lanes: Lanes| Tally::of_lanes(lanes, |lane| scores[lane]);
        let all = tally_of(Lanes::ALL);
        // Conditions on one block follow each other, and share the scores of the lanes that do not need it.
        let mut spared = (None, all);
        for (place, condition) in self.open() {
            ticker.tick(8 + condition.wires.len())?;
            let block = condition.wires.first().map(|&wire| gates.block_of[wire as usize] as usize);
            let needing = block.map_or(Lanes::NONE, |block| needed.lanes[block]);
            if spared.0 != block {
                // A difference is quicker, but would not come out as 0 where it should.
                let is_few = needing.count() < LANES as u32 / 2;
                spared = (
                    block,
                    if is_few {
                        all.without(tally_of(needing))
                    } else {
                        tally_of(Lanes::ALL.and_not(needing))
                    },
                );
            }
            let (met, share) =
                (tally_of(needing.and(condition.lanes(scratch.wires()))), condition.probability);
            let sum = met.sum + share * spared.1.sum;
            tallies[place] += Tally { sum, squares: met.squares + share * share * spared.1.squares, ..met };
        }
        Ok(())
    }

    fn narrow(&mut self, open: &[u32], _control: &dyn Control) -> Result<()> {
        self.open = open.to_vec();
        Ok(())
    }
}

/// Estimates a lineage's frequency under those of the `givens` for which sharing pays.
pub fn estimate_given(
    lineage: &Lineage,
    givens: &[Option<Given>],
    shares: &mut [Share],
    terms: &Terms,
    control: &dyn Control,
) -> Result<()> {
    let Some(problem) = &Problem::new(lineage, control)? else { return Ok(()) };
    let mut wire_of = filled(None, lineage.block_of.len(), control)?;
    (0..).zip(&problem.gates.source).for_each(|(wire, &fact)| wire_of[fact as usize] = Some(wire));
    let (mut conditions, mut open) = (Vec::new(), Vec::new());
    for (place, given) in (0..).zip(givens) {
        let condition = given.as_ref().and_then(|given| Condition::new(given, &wire_of, &problem.reference));
        open.extend(condition.as_ref().map(|_| place));
        push(&mut conditions, condition, control)?;
    }
    let distributions = Distributions::new(problem, control)?;
    let samplers = Samplers::new(problem, &distributions, terms.accuracy, &terms.options, control);

    let (isa, conditions) = (terms.options.isa, &conditions[..]);
    let mut repairs =
        UnderConditions { sampler: samplers.monte_carlo()?, problem, isa, conditions, open: open.clone() };
    let mut plan = Plan { total: terms.work_alone() * open.len() as f64, ..Plan::default() };
    if terms.allows(Method::MonteCarlo) {
        plan = rounds::plan(&repairs, shares.len(), &open, plan.total, terms, control)?;
    }
    if terms.allows(Method::KarpLuby) && problem.weighed.is_some() {
        let mut witnesses =
            UnderConditions { sampler: samplers.karp_luby()?, problem, isa, conditions, open };
        let quicker = rounds::plan(&witnesses, shares.len(), &witnesses.open, plan.total, terms, control)?;
        if !quicker.chosen.is_empty() {
            return rounds::run(&mut witnesses, quicker, shares, terms, control);
        }
    }
    rounds::run(&mut repairs, plan, shares, terms, control)
}
