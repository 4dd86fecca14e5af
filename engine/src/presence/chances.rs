//! The probabilities of the facts that a call has met so far.
//!
//! Blocks are read while the query runs, so this table grows, where [`Odds`] is made for fixed blocks.

use std::ops::Range;

use crate::blocks::{BlockId, Blocks, FactId};
use crate::control::{Control, Result, Ticker, push, reserve};
use crate::real::Real;
use crate::request::Request;
use crate::semantics::Odds;

#[derive(Clone, Copy)]
pub(super) struct FactChance {
    /// In the first component.
    stay: Real,
    /// The fact is kept when its block's uniform number is from `start` up to `end`. In a mixture,
    /// that is given that the block keeps a fact.
    pub start: u64,
    pub end: u64,
    pub block: u32,
}

#[derive(Clone)]
pub(super) struct BlockChance {
    pub label: u64,
    facts: Range<u32>,
    /// The probability that it keeps nothing, in the first component.
    empty: Real,
    /// How many outcomes have a probability above 0.
    pub outcomes: u32,
    /// In a mixture, where [`Chances::rows`] has a fact's probability in each component.
    row: u32,
}

pub(super) struct Chances {
    pub facts: Vec<FactChance>,
    pub blocks: Vec<BlockChance>,
    /// The weight of each component; there are several under `sequences` alone.
    pub weights: Vec<Real>,
    rows: Vec<f64>,
}

impl Chances {
    pub fn new() -> Self {
        Self { facts: Vec::new(), blocks: Vec::new(), weights: vec![Real::ONE], rows: Vec::new() }
    }

    /// Takes in the blocks that are new. A mixture must come whole, in the first call that has blocks.
    pub fn extend(&mut self, blocks: &Blocks, request: &Request, control: &dyn Control) -> Result<()> {
        if blocks.block_count() == self.blocks.len() {
            return Ok(());
        }
        let odds = Odds::new(blocks, request, || Ok(blocks.block_count()), control)?;
        assert!(self.blocks.is_empty() || !odds.is_mixture(), "a mixture's blocks come at once");
        self.weights.clone_from(&odds.weights);
        let new_blocks = blocks.block_count() - self.blocks.len();
        reserve(&mut self.blocks, new_blocks, control)?;
        let new_facts = blocks.fact_count() - self.facts.len();
        reserve(&mut self.facts, new_facts, control)?;
        let (mut ticker, mut order, mut row_of) = (Ticker::new(control), Vec::new(), Vec::new());
        for block in (self.blocks.len() as u32..blocks.block_count() as u32).map(BlockId) {
            let facts = blocks.range(block);
            ticker.tick(facts.len())?;
            order.clear();
            for fact in facts.clone().map(FactId) {
                self.facts.push(FactChance { stay: odds.chance(fact), start: 0, end: 0, block: block.0 });
                if odds.constant(fact) != Some(false) {
                    push(&mut order, (blocks.fact(fact).label, fact.0 as usize), control)?;
                }
            }
            let empty = odds.emptiness(block);
            let mut row = 0;
            if odds.is_mixture() {
                let known = row_of.iter().position(|&size| size == facts.len());
                row = known.unwrap_or(row_of.len()) * self.weights.len();
                if known.is_none() {
                    row_of.push(facts.len());
                    self.rows.extend(&odds.row(block)[..self.weights.len()]);
                }
            }
            order.sort_unstable();
            self.lay_out(&order, odds.is_mixture() || empty.is_zero());
            let outcomes = order.len() as u32 + u32::from(!empty.is_zero());
            self.blocks.push(BlockChance {
                label: odds.label(block),
                facts,
                empty,
                outcomes,
                row: row as u32,
            });
        }
        Ok(())
    }

    /// Gives the facts their intervals, in order. With `filling` they leave no room for an empty block.
    fn lay_out(&mut self, order: &[(u64, usize)], filling: bool) {
        let total: f64 = order.iter().map(|&(_, fact)| self.facts[fact].stay.to_f64()).sum();
        let (scale, mut sum, mut start) = (2f64.powi(64) / if filling { total } else { 1.0 }, 0.0, 0);
        for (place, &(_, fact)) in order.iter().enumerate() {
            sum += self.facts[fact].stay.to_f64();
            let end = if filling && place + 1 == order.len() { u64::MAX } else { (sum * scale) as u64 };
            (self.facts[fact].start, self.facts[fact].end, start) = (start, end, end);
        }
    }

    pub fn is_mixture(&self) -> bool {
        self.weights.len() > 1
    }

    #[inline]
    pub fn fact(&self, fact: FactId) -> &FactChance {
        &self.facts[fact.0 as usize]
    }

    #[inline]
    pub fn block_of(&self, fact: FactId) -> &BlockChance {
        &self.blocks[self.fact(fact).block as usize]
    }

    /// Whether the fact is in every repair, or in none; `None` if it is in some.
    #[inline]
    pub fn constant(&self, fact: FactId) -> Option<bool> {
        if self.fact(fact).stay.is_zero() {
            return Some(false);
        }
        (self.block_of(fact).outcomes == 1).then_some(true)
    }

    #[inline]
    pub fn stay(&self, fact: FactId, component: usize) -> Real {
        match component {
            0 => self.fact(fact).stay,
            _ => Real::from(self.rows[self.block_of(fact).row as usize + component]),
        }
    }

    /// In a mixture, the probability that the block keeps a fact, in each component.
    pub fn keeping(&self, block: &BlockChance, component: usize) -> f64 {
        self.rows[block.row as usize + component] * block.facts.len() as f64
    }

    /// The probability that a block keeps none of some of its facts, without the loss of digits that
    /// `1 - p` has near 1.
    pub fn other_than(&self, facts: impl Iterator<Item = FactId> + Clone, component: usize) -> Real {
        let kept: Real = facts.clone().map(|fact| self.stay(fact, component)).sum();
        let rest = Real::ONE.saturating_sub(kept);
        if self.is_mixture() || rest > Real::from(0.01) {
            return rest;
        }
        let mut facts: Vec<FactId> = facts.collect();
        facts.sort_unstable();
        let block = self.block_of(facts[0]);
        let others = block.facts.clone().map(FactId).filter(|fact| facts.binary_search(fact).is_err());
        let mut terms: Vec<Real> = others.map(|fact| self.stay(fact, 0)).chain([block.empty]).collect();
        terms.sort_unstable();
        terms.into_iter().sum()
    }
}
