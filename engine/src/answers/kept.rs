//! The frequency of an answer given that a fact is kept, for every fact that could matter.
//!
//! A small answer is settled anew for each class of interchangeable facts. For a large one with an
//! exact plan, one derivative serves all facts, as a frequency is linear in each block's probabilities.
//! Where the classes have to be sampled, [`super::kept_shared`] lets them share their samples.

use std::ops::Range;

use super::hard::Outcome;
use super::{Driver, cheap_allowance, exactly};
use crate::blocks::{BlockId, Blocks, FactId};
use crate::circuit::{Circuit, StateId};
use crate::control::{Control, Result, Ticker, filled, push, reserve};
use crate::exact::{Chances, Node, Numbering};
use crate::extract::{Extract, Folded, Role, width};
use crate::order::sort_by;
use crate::real::Real;
use crate::request::{Estimate, Request};
use crate::semantics::Odds;

/// Settling anew is preferred while the classes times the answer's size stay below this.
const DIRECT_WORK: usize = 1 << 17;

/// A subtraction that leaves less than this share has lost too many digits.
const LEAST_SHARE: f64 = 1.0 / 16.0;

/// For every fact of every block that the answer mentions, its frequency given that the fact is kept.
///
/// A fact that no repair keeps is taken to be kept all the same, with the other blocks as they were.
pub fn if_kept(
    circuit: &Circuit,
    answer: StateId,
    blocks: &Blocks,
    request: &Request,
    control: &dyn Control,
) -> Result<Vec<(FactId, Estimate)>> {
    let request = &Request { min_frequency: 0.0, ..request.clone() };
    let new_odds = || Odds::new(blocks, request, || Ok(width(circuit, control)? + 1), control);
    let open = |fact| Role::Open { block: blocks.block_of(fact).0, label: blocks.fact(fact).label };
    let Folded::Open(whole) = Extract::of(circuit, circuit.root().tuple_range(answer), open, control)? else {
        return Ok(Vec::new());
    };
    let facts = Facts::new(&whole, blocks, control)?;
    let mut results = Vec::new();
    reserve(&mut results, facts.all.len(), control)?;

    let odds = new_odds()?;
    let mut driver = Driver::new(&odds, request, control);
    if driver.tries_exact() && facts.classes.saturating_mul(whole.size) > DIRECT_WORK {
        let unfolded = new_odds()?.unfolded();
        let mut planner = Driver::new(&unfolded, request, control);
        // A long search is in vain where `auto` gives up on the answer itself.
        let long = if driver.would_sample(&whole)? { 0 } else { request.exact_budget / 8 };
        let mut budget = cheap_allowance(whole.size).max(long);
        if let Some(node) = planner.search(&whole, &mut budget)? {
            let given = planner.differentiate(node, &facts)?;
            let estimate = |frequency: Real| match frequency.is_zero() {
                true => Estimate::IMPOSSIBLE,
                false => Estimate::exact(frequency.min(Real::ONE), None),
            };
            results.extend(facts.all.iter().zip(given).map(|(member, given)| (member.fact, estimate(given))));
            return Ok(results);
        }
    }

    let mut known = filled(None, facts.classes, control)?;
    driver.share_among_classes(&whole, &facts, &mut known)?;
    let mut ticker = Ticker::new(control);
    for (done, member) in facts.all.iter().enumerate() {
        ticker.tick(1)?;
        if known[member.class].is_none() {
            control.progress("facts", done as u64, facts.all.len() as u64);
            known[member.class] = driver.given(&whole, member.fact)?;
        }
        results.push((member.fact, known[member.class].expect("nothing is deferred")));
    }
    Ok(results)
}

pub(super) struct Member {
    pub fact: FactId,
    /// Facts of one class leave the same circuit when they are kept.
    pub class: usize,
}

/// The facts of the blocks that an answer mentions, by number.
pub(super) struct Facts {
    pub all: Vec<Member>,
    blocks: Vec<(BlockId, Range<usize>)>,
    pub classes: usize,
}

/// Where a fact is mentioned.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Mention {
    fact: FactId,
    bag: u32,
    state: StateId,
    tuple: usize,
}

impl Facts {
    fn new(whole: &Extract, blocks: &Blocks, control: &dyn Control) -> Result<Self> {
        let (mut mentions, mut ticker) = (Vec::new(), Ticker::new(control));
        for (bag, states) in (0..).zip(&whole.circuit.bags) {
            for state in (0..states.state_count() as u32).map(StateId) {
                for tuple in states.tuple_range(state) {
                    for &fact in states.tuple(tuple).facts {
                        ticker.tick(1)?;
                        push(&mut mentions, Mention { fact, bag, state, tuple }, control)?;
                    }
                }
            }
        }
        // What a mention leaves when its fact is kept.
        let context = |at: &Mention| {
            let (tuple, fact) = (whole.circuit.bags[at.bag as usize].tuple(at.tuple), at.fact);
            ((at.bag, at.state, tuple.below), tuple.facts.iter().filter(move |&&other| other != fact))
        };
        let by_context = |a: &Mention, b: &Mention| {
            let (a, b) = (context(a), context(b));
            a.0.cmp(&b.0).then_with(|| a.1.cmp(b.1))
        };
        let by_contexts = |a: &&[Mention], b: &&[Mention]| {
            let differs = a.iter().zip(*b).map(|(a, b)| by_context(a, b)).find(|order| order.is_ne());
            differs.unwrap_or(a.len().cmp(&b.len()))
        };
        sort_by(&mut mentions, control, |a, b| a.fact.cmp(&b.fact).then_with(|| by_context(a, b)))?;

        let (mut facts, mut of_facts) =
            (Self { all: Vec::new(), blocks: Vec::new(), classes: 0 }, Vec::new());
        for of_block in mentions.chunk_by(|a, b| blocks.block_of(a.fact) == blocks.block_of(b.fact)) {
            let block = blocks.block_of(of_block[0].fact);
            let (range, start) = (blocks.range(block), facts.all.len());
            for fact in range.clone().map(FactId) {
                ticker.tick(1)?;
                push(&mut facts.all, Member { fact, class: facts.classes }, control)?;
            }
            push(&mut facts.blocks, (block, start..facts.all.len()), control)?;
            of_facts.clear();
            for of_fact in of_block.chunk_by(|a, b| a.fact == b.fact) {
                push(&mut of_facts, of_fact, control)?;
            }
            facts.classes += usize::from(of_facts.len() < range.len());
            sort_by(&mut of_facts, control, by_contexts)?;
            for class in of_facts.chunk_by(|a, b| by_contexts(a, b).is_eq()) {
                ticker.tick(class.len())?;
                for of_fact in class {
                    facts.all[start + (of_fact[0].fact.0 - range.start) as usize].class = facts.classes;
                }
                facts.classes += 1;
            }
        }
        Ok(facts)
    }
}

impl Driver<'_> {
    fn would_sample(&mut self, whole: &Extract) -> Result<bool> {
        if !self.request.method.is_auto() {
            return Ok(false);
        }
        self.defers = true;
        let outcome = self.settle(whole.refold(|fact| self.odds.role(fact), self.control)?, false);
        self.defers = false;
        Ok(matches!(outcome?, Outcome::Deferred))
    }

    /// What is left of an answer once a fact is kept.
    pub(super) fn folded_given(&self, whole: &Extract, kept: FactId) -> Result<Folded> {
        self.control.poll()?;
        let (odds, block) = (self.odds, self.odds.blocks.block_of(kept));
        let role = |fact| {
            if odds.blocks.block_of(fact) == block { Role::Constant(fact == kept) } else { odds.role(fact) }
        };
        whole.refold(role, self.control)
    }

    /// The frequency given that a fact is kept; `None` if that needs a sampler while the driver defers sampling.
    pub(super) fn given(&mut self, whole: &Extract, kept: FactId) -> Result<Option<Estimate>> {
        let folded = self.folded_given(whole, kept)?;
        self.weights = self.odds.weights_given(kept);
        self.solver.plan.truncate(0);
        let closed = match &folded {
            Folded::Open(extract) if self.tries_exact() => self.search(extract, &mut 0)?,
            _ => None,
        };
        Ok(match closed.map_or_else(|| self.settle(folded, false), |node| Ok(Outcome::Planned(node)))? {
            Outcome::Planned(node) => Some(exactly(node, self.evaluate([node].into_iter())?[0])),
            Outcome::Estimated(estimate) => Some(estimate),
            Outcome::Deferred => None,
            Outcome::Unwanted => unreachable!("no frequency is below 0"),
        })
    }

    /// The frequency of `root` given each fact: that with the fact's block emptied, plus the
    /// derivative by the fact's probability.
    fn differentiate(&self, root: Node, facts: &Facts) -> Result<Vec<Real>> {
        let (odds, control, plan) = (self.odds, self.control, &self.solver.plan);
        let (mut places, mut ticker) = (Numbering::default(), Ticker::new(control));
        for member in &facts.all {
            ticker.tick(1)?;
            places.add(member.fact.0, control)?;
        }
        let mut given = filled(Real::ZERO, facts.all.len(), control)?;
        let mut totals = filled(Real::ZERO, facts.blocks.len(), control)?;
        for (component, &weight) in odds.weights.iter().enumerate() {
            let mut chances = Chances::new(odds, component);
            let values = plan.evaluate(&mut chances, odds, control)?;
            let frequency = plan.value(root, &mut chances, &values)?;
            let mut slopes = filled(Real::ZERO, facts.all.len(), control)?;
            plan.differentiate(root, &mut chances, &values, control, |fact, slope| {
                slopes[places.get(fact.0).expect("the plan reads mentioned facts")] += slope;
            })?;
            for ((block, range), total) in facts.blocks.iter().zip(&mut totals) {
                ticker.tick(range.len())?;
                let stay = |place: usize| odds.chance_in(facts.all[place].fact, component);
                let mut emptied =
                    frequency.saturating_sub(range.clone().map(|at| stay(at) * slopes[at]).sum());
                // Few blocks come here: the shares that blocks take off sum to a witness's size at most.
                if emptied < frequency * Real::from(LEAST_SHARE) {
                    let mut chances = Chances { emptied: Some(*block), ..Chances::new(odds, component) };
                    let values = plan.evaluate(&mut chances, odds, control)?;
                    emptied = plan.value(root, &mut chances, &values)?;
                }
                let weight = if odds.is_mixture() { weight * stay(range.start) } else { weight };
                range.clone().for_each(|at| given[at] += weight * (emptied + slopes[at]));
                *total += weight;
            }
        }
        for ((_, range), total) in facts.blocks.iter().zip(totals) {
            given[range.clone()].iter_mut().for_each(|given| *given = *given / total);
        }
        Ok(given)
    }
}
