//! The conflicts that a query touches: blocks and their facts.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::control::{Control, Result, reserve};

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

/// Blocks with all their facts, also those that no tuple mentions.
///
/// A block has two facts or more, except under `subsets`, where each has exactly one.
#[derive(Clone, Debug, Default)]
pub struct Blocks {
    ends: Vec<u32>,
    block_of: Vec<BlockId>,
    facts: Vec<Fact>,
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
