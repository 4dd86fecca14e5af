//! Many hard answers: exact search while it succeeds, then samples that serve many answers at once.

use super::{Driver, groups};
use crate::blocks::BlockId;
use crate::circuit::{Bag, Circuit, StateId, Tuple};
use crate::control::{Result, Stop, Ticker, filled, push};
use crate::extract::{Extract, Folded, width};
use crate::order::sort_by;
use crate::request::{Estimate, Method};
use crate::sampling::RESERVE;
use crate::sampling::shared::{self, Facts, Share};

/// Fewer hard answers than this are settled one by one, and so is a smaller group.
pub(super) const MANY: usize = 16;
const LEAST_GROUP: usize = 4;
/// Exact attempts end once their failures outnumber their successes by this, in some stretch.
pub(super) const PATIENCE: usize = 8;

impl Driver<'_> {
    pub(super) fn may_share(&self) -> bool {
        self.request.method != Method::Exact
            && self.observer.is_none()
            && self.request.min_frequency < 1.0
            && self.request.accuracy.share(RESERVE).delta.is_normal()
    }

    /// Settles those of the `hard` answers that gain from shared samples, and returns the others.
    pub(super) fn share_samples(&mut self, circuit: &Circuit, hard: Vec<StateId>) -> Result<Vec<StateId>> {
        let method = self.request.method;
        if hard.len() < MANY || !self.may_share() {
            return Ok(hard);
        }
        // Then the empty repair lacks every hard answer.
        let can_all_empty =
            (0..self.odds.blocks.block_count() as u32).all(|block| self.odds.can_empty(BlockId(block)));
        let mut left = self.solve_smallest(circuit, &hard)?;
        if left.len() >= MANY && (method.is_auto() || method == Method::MonteCarlo) {
            left = self.share(circuit, &left, can_all_empty, Self::by_repairs)?;
        }
        if left.len() < MANY || method == Method::MonteCarlo || circuit.bags.len() == 1 {
            return Ok(left);
        }
        let groups = groups::sharing_states(circuit, &left, self.control)?;
        let mut is_left = filled(false, self.results.len(), self.control)?;
        left.iter().for_each(|answer| is_left[answer.0 as usize] = true);
        for (done, group) in groups.iter().enumerate().filter(|(_, group)| group.len() >= LEAST_GROUP) {
            self.control.progress("groups of answers", done as u64, groups.len() as u64);
            group.iter().for_each(|answer| is_left[answer.0 as usize] = false);
            self.share(circuit, group, can_all_empty, Self::by_group)?
                .iter()
                .for_each(|answer| is_left[answer.0 as usize] = true);
        }
        left.retain(|answer| is_left[answer.0 as usize]);
        Ok(left)
    }

    /// Tries the exact methods from the smallest answer up, and returns the others in that order.
    fn solve_smallest(&mut self, circuit: &Circuit, hard: &[StateId]) -> Result<Vec<StateId>> {
        let ordered = groups::by_size(circuit, self.odds.blocks, hard, self.control)?;
        let (mut left, mut patience) = (Vec::new(), if self.tries_exact() { PATIENCE } else { 0 });
        self.defers = true;
        // Answers with one outline are alike, and nothing but the order of rows tells them apart.
        for alike in ordered.chunk_by(|a, b| a.0 == b.0) {
            let mut solved = 0;
            if patience > 0 {
                while solved < alike.len() && self.settle_alone(circuit, alike[solved].1)? {
                    solved += 1;
                }
                patience = if solved > 0 { PATIENCE.min(patience + 1) } else { patience - 1 };
            }
            alike[solved..].iter().try_for_each(|answer| push(&mut left, answer.1, self.control))?;
        }
        self.defers = false;
        Ok(left)
    }

    /// Runs one way of sharing, records what it finds, and returns the answers that took no part.
    fn share(
        &mut self,
        circuit: &Circuit,
        answers: &[StateId],
        can_all_empty: bool,
        way: impl Fn(&Self, &Circuit, &[StateId], u64, &mut [Share]) -> Result<()>,
    ) -> Result<Vec<StateId>> {
        let mut shares = filled(Share::Left, answers.len(), self.control)?;
        let outcome =
            self.extract(circuit, answers[answers.len() / 2]).and_then(|middle| self.work_alone(&middle));
        match outcome.and_then(|alone| way(self, circuit, answers, alone, &mut shares)) {
            // One answer at a time may still fit.
            Err(Stop::Memory | Stop::TooLarge(_)) => self.control.poll()?,
            outcome => outcome?,
        }
        let (mut left, mut unfinished, mut method) = (Vec::new(), Vec::new(), None);
        let mut ticker = Ticker::new(self.control);
        for (&answer, share) in answers.iter().zip(shares) {
            ticker.tick(1)?;
            match share {
                Share::Left => push(&mut left, answer, self.control)?,
                Share::Unfinished => push(&mut unfinished, answer, self.control)?,
                Share::Unwanted => {}
                Share::Estimated(estimate) => {
                    method = Some(estimate.method);
                    let certain = match estimate.certain {
                        None if !can_all_empty => match self.extract(circuit, answer)? {
                            Folded::Constant(holds) => Some(holds),
                            Folded::Open(whole) => self.certainty(&whole)?,
                        },
                        _ => Some(false),
                    };
                    self.results[answer.0 as usize] = self.wanted(match certain {
                        Some(true) if self.tries_exact() => Estimate::CERTAIN,
                        Some(true) => Estimate { method: estimate.method, ..Estimate::CERTAIN },
                        _ => Estimate { certain, ..estimate },
                    });
                }
            }
        }
        method.inspect(|&method| self.control.answered(method));
        self.accuracy = self.request.accuracy.share(RESERVE);
        unfinished.into_iter().try_for_each(|answer| self.settle_alone(circuit, answer).map(drop))?;
        self.accuracy = self.request.accuracy;
        Ok(left)
    }

    /// A forecast of what an answer takes by itself, its extraction and its exact attempt included.
    pub(super) fn work_alone(&self, answer: &Folded) -> Result<u64> {
        let Folded::Open(whole) = answer else { return Ok(0) };
        let cost = self.unreduced(whole)?.cost(self.control)?;
        Ok(cost.saturating_add(cost / 2).saturating_add(16 * whole.size as u64))
    }

    fn by_repairs(
        &self,
        circuit: &Circuit,
        answers: &[StateId],
        alone: u64,
        shares: &mut [Share],
    ) -> Result<()> {
        let (odds, control, mut ticker) = (self.odds, self.control, Ticker::new(self.control));
        let (mut tuple_of, mut facts) = (filled(u32::MAX, odds.blocks.fact_count(), control)?, Vec::new());
        for (bag, states) in circuit.bags.iter().zip(circuit.reached(answers, control)?) {
            for &fact in states.into_iter().flat_map(|state| bag.tuples(state)).flat_map(|tuple| tuple.facts)
            {
                ticker.tick(1)?;
                if tuple_of[fact.0 as usize] == u32::MAX && odds.constant(fact) != Some(false) {
                    tuple_of[fact.0 as usize] = 0;
                    let block = odds.blocks.block_of(fact);
                    push(
                        &mut facts,
                        (odds.label(block), block, odds.blocks.fact(fact).label, fact),
                        control,
                    )?;
                }
            }
        }
        if facts.is_empty() {
            return Ok(());
        }
        sort_by(&mut facts, control, Ord::cmp)?;
        let (mut bag, mut is_full) = (Bag::new(Vec::new()), Vec::new());
        for block in facts.chunk_by(|a, b| a.1 == b.1) {
            for &(_, id, _, fact) in block {
                ticker.tick(1)?;
                tuple_of[fact.0 as usize] = bag.tuple_count() as u32;
                bag.add_tuple(Tuple { facts: &[fact], below: &[] }, control)?;
                push(&mut is_full, !odds.can_empty(id) && odds.exhausts(id, block.len()), control)?;
            }
        }
        bag.end_state();
        let list = Extract { circuit: Circuit { bags: vec![bag] }, hash: 0, size: 2 * facts.len() };
        self.with_width(&list, width(circuit, control)?)?.share(
            self,
            alone,
            shares,
            |lineage, shares, terms| {
                shared::estimate_by_repairs(
                    circuit,
                    answers,
                    Facts { lineage, tuple_of, is_full },
                    shares,
                    terms,
                    control,
                )
            },
        )
    }

    fn by_group(
        &self,
        circuit: &Circuit,
        answers: &[StateId],
        alone: u64,
        shares: &mut [Share],
    ) -> Result<()> {
        let control = self.control;
        let Some((group, states)) =
            Extract::of_states(circuit, answers, |fact| self.odds.role(fact), control)?
        else {
            return Ok(());
        };
        let mut distinct = filled(Share::Left, group.circuit.root().state_count(), control)?;
        // Equal answers have become one state, and would each be sampled if they were left.
        let alone = alone.saturating_mul((answers.len() / distinct.len()) as u64);
        let outcome = self.unreduced(&group)?.share(self, alone, &mut distinct, |lineage, shares, terms| {
            shared::estimate_group(lineage, shares, terms, control)
        });
        for (share, state) in shares.iter_mut().zip(states) {
            *share = state.map_or(Share::Left, |state| distinct[state.0 as usize]);
        }
        outcome
    }
}
