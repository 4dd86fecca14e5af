//! The conflicts that a query touches: blocks and their facts.

use std::collections::BTreeMap;
use std::ops::Range;

use num_bigint::BigUint;

use crate::control::{Control, Result, push, reserve};
use crate::real::Real;

/// Index of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId(pub u32);

/// Index of a fact. The facts of one block are numbered consecutively.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FactId(pub u32);

/// What the engine knows of a fact.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fact {
    /// A hash of the fact's relation and values. Ids follow the order in which rows were read and
    /// labels do not, so whatever a seed must reproduce is ordered by label.
    pub label: u64,
    /// In [0, 1]; read by the `trust` semantics alone.
    pub trust: f64,
}

/// A fact of a block, and perhaps a coin that must be kept with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Term {
    pub fact: FactId,
    pub with: Option<FactId>,
}

impl Term {
    pub fn facts(self) -> impl Iterator<Item = FactId> + Clone {
        [self.fact].into_iter().chain(self.with)
    }
}

/// The repairs that have a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence<'a> {
    Never,
    Always,
    /// Those in which one of the terms holds. Each has another fact of one block, so no two hold at once.
    AnyOf(&'a [Term]),
}

/// The odds of a block that has its own, whatever the semantics.
#[derive(Clone, Copy, Debug)]
pub struct Weights<'a> {
    /// Of keeping no fact.
    pub empty: Real,
    pub facts: &'a [Real],
    /// Whether the block only refines an outcome of another, whose weight already counts its two cases.
    pub is_coin: bool,
}

impl Weights<'_> {
    pub fn total(self) -> Real {
        self.facts.iter().copied().sum::<Real>() + self.empty
    }

    /// The exact total, where the weights are numbers of repairs.
    pub(crate) fn whole_total(self) -> BigUint {
        self.facts.iter().chain([&self.empty]).map(|&weight| whole(weight)).sum()
    }
}

/// A weight that is a number of repairs.
pub(crate) fn whole(weight: Real) -> BigUint {
    if weight.is_zero() {
        return BigUint::ZERO;
    }
    let (mantissa, exponent) = weight.parts();
    BigUint::from((mantissa / f64::EPSILON) as u64) << exponent >> (f64::MANTISSA_DIGITS - 1)
}

#[derive(Clone, Copy, Debug)]
enum Weighting {
    BySemantics,
    Coin,
    /// The place in `weights` of the empty outcome's, which the facts' follow.
    Own(u32),
}

/// Blocks with all their facts, also those that no tuple mentions.
///
/// A block has two facts or more, except under `subsets`, where each has exactly one. A coin has one too.
#[derive(Clone, Debug, Default)]
pub struct Blocks {
    ends: Vec<u32>,
    block_of: Vec<BlockId>,
    facts: Vec<Fact>,
    /// Ends with the last block that has weights.
    weightings: Vec<Weighting>,
    weights: Vec<Real>,
}

impl Blocks {
    /// Makes room for a block of `facts` facts within the memory limit.
    pub fn reserve(&mut self, facts: usize, control: &dyn Control) -> Result<()> {
        reserve(&mut self.facts, facts, control)?;
        reserve(&mut self.block_of, facts, control)?;
        reserve(&mut self.ends, 1, control)
    }

    /// Adds a block; its facts take the next ids, in the order given.
    pub fn push(&mut self, facts: impl IntoIterator<Item = Fact>) -> BlockId {
        let block = BlockId(self.ends.len() as u32);
        self.facts.extend(facts);
        self.block_of.resize(self.facts.len(), block);
        self.ends.push(self.facts.len() as u32);
        block
    }

    /// Adds a block that keeps each labelled fact, or none, in proportion to a weight. It is no part of
    /// the census. Under a semantics that has a count, the weights are numbers of repairs.
    pub fn push_weighted(
        &mut self,
        facts: &[(u64, Real)],
        empty: Real,
        control: &dyn Control,
    ) -> Result<BlockId> {
        self.weigh_next(Weighting::Own(self.weights.len() as u32), facts.len(), control)?;
        reserve(&mut self.weights, facts.len() + 1, control)?;
        self.weights.extend([empty].into_iter().chain(facts.iter().map(|fact| fact.1)));
        Ok(self.push(facts.iter().map(|&(label, _)| Fact { label, trust: 1.0 })))
    }

    /// Adds a block of one fact, which half of the repairs keep.
    pub fn push_coin(&mut self, label: u64, control: &dyn Control) -> Result<FactId> {
        self.weigh_next(Weighting::Coin, 1, control)?;
        self.push([Fact { label, trust: 1.0 }]);
        Ok(FactId(self.facts.len() as u32 - 1))
    }

    fn weigh_next(&mut self, weighting: Weighting, facts: usize, control: &dyn Control) -> Result<()> {
        self.reserve(facts, control)?;
        let missing = self.ends.len() - self.weightings.len();
        reserve(&mut self.weightings, missing, control)?;
        self.weightings.resize(self.ends.len(), Weighting::BySemantics);
        push(&mut self.weightings, weighting, control)
    }

    /// `None` for a block whose odds the semantics gives.
    #[inline]
    pub fn weights(&self, block: BlockId) -> Option<Weights<'_>> {
        match *self.weightings.get(block.0 as usize)? {
            Weighting::BySemantics => None,
            Weighting::Coin => Some(Weights { empty: Real::ONE, facts: &[Real::ONE], is_coin: true }),
            Weighting::Own(at) => Some(Weights {
                empty: self.weights[at as usize],
                facts: &self.weights[at as usize + 1..][..self.size(block)],
                is_coin: false,
            }),
        }
    }

    pub fn block_count(&self) -> usize {
        self.ends.len()
    }

    pub fn fact_count(&self) -> usize {
        self.facts.len()
    }

    pub fn block_of(&self, fact: FactId) -> BlockId {
        self.block_of[fact.0 as usize]
    }

    pub fn fact(&self, fact: FactId) -> Fact {
        self.facts[fact.0 as usize]
    }

    /// The numbers of the block's facts.
    pub fn range(&self, block: BlockId) -> Range<u32> {
        let index = block.0 as usize;
        index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]
    }

    pub fn size(&self, block: BlockId) -> usize {
        self.range(block).len()
    }
}

/// How many blocks of each size the whole database has, touched by the query or not.
///
/// `sequences` and the counts depend on it. Blocks of one fact matter under `subsets` alone.
pub type Census = BTreeMap<u64, u64>;
