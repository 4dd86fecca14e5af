//! Each semantics as probabilities of facts: a mixture of distributions with independent blocks.
//!
//! Which outcomes are possible at all is kept apart from the numbers, so that certainty never
//! depends on rounding.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::blocks::{BlockId, Blocks, Census, FactId};
use crate::control::{Control, Result, Ticker, filled};
use crate::order::mix;
use crate::real::Real;
use crate::request::{Request, Semantics};
use crate::sequences::{BlockAt, Coarse, Quadrature};

/// Rows of [`Odds::row`] are padded to a multiple of this many components.
pub(crate) const LANES: usize = 8;

/// Below this, a probability has lost digits as an `f64`.
const FAINT: f64 = f64::MIN_POSITIVE;

/// The distribution over repairs of some blocks.
pub(crate) struct Odds<'a> {
    pub blocks: &'a Blocks,
    semantics: Semantics,
    /// The weight of each component; there are several under `sequences` alone.
    pub weights: Vec<Real>,
    /// For each fact, its probability in the first component; 0 and 1 are never the result of rounding.
    stay: Vec<f64>,
    /// The probabilities that are too small for `stay` to hold.
    faint: FxHashMap<FactId, Real>,
    traits: Vec<BlockTraits>,
    /// With several components: the probabilities of a fact, in one row for each block size.
    rows: Vec<f64>,
    /// Whether some fact is constant, and is to be folded.
    folds: bool,
}

#[derive(Clone, Copy, Default)]
struct BlockTraits {
    label: u64,
    /// How many outcomes have a probability above 0.
    outcomes: u32,
    row: u32,
    can_empty: bool,
}

/// The request's census, raised where it misses some of `blocks`.
pub(crate) fn census_with(request: &Request, blocks: &Blocks, control: &dyn Control) -> Result<Census> {
    let mut census = sizes(blocks, control)?;
    for (&size, &count) in &request.census {
        let known = census.entry(size).or_default();
        *known = count.max(*known);
    }
    Ok(census)
}

fn sizes(blocks: &Blocks, control: &dyn Control) -> Result<Census> {
    let (mut census, mut ticker) = (Census::new(), Ticker::new(control));
    for block in (0..blocks.block_count() as u32).map(BlockId) {
        ticker.tick(1)?;
        if blocks.weights(block).is_none() {
            *census.entry(blocks.size(block) as u64).or_default() += 1;
        }
    }
    Ok(census)
}

/// For each size, the probability that a given fact stays under `operations`.
fn after_operations(sizes: &Census, ticker: &mut Ticker<'_>) -> Result<BTreeMap<u64, f64>> {
    let (mut n, mut empties, mut one_less) = (1, 0.0, 1.0);
    let mut stay = BTreeMap::new();
    for &size in sizes.keys() {
        while n < size {
            ticker.tick(1)?;
            n += 1;
            // Of the operations on n facts, a share 2 / (n + 1) deletes a single one.
            (empties, one_less) = (one_less + (empties - one_less) * 2.0 / (n + 1) as f64, empties);
        }
        stay.insert(size, (1.0 - empties) / size as f64);
    }
    Ok(stay)
}

impl<'a> Odds<'a> {
    /// `width` gives a bound on the number of facts in a witness; only `sequences` asks for it.
    pub fn new(
        blocks: &'a Blocks,
        request: &Request,
        width: impl FnOnce() -> Result<usize>,
        control: &dyn Control,
    ) -> Result<Self> {
        let mut ticker = Ticker::new(control);
        let mut odds = Self {
            blocks,
            semantics: request.semantics,
            weights: vec![Real::ONE],
            stay: filled(0.0, blocks.fact_count(), control)?,
            faint: FxHashMap::default(),
            traits: filled(BlockTraits::default(), blocks.block_count(), control)?,
            rows: Vec::new(),
            folds: false,
        };
        let mut semantics = request.semantics;
        let (mut by_operations, mut row_of) = (BTreeMap::new(), BTreeMap::new());
        if semantics == Semantics::Operations {
            by_operations = after_operations(&sizes(blocks, control)?, &mut ticker)?;
        } else if semantics == Semantics::Sequences {
            row_of = sizes(blocks, control)?.into_keys().zip(0u32..).collect();
            if row_of.range(3..).next().is_some() {
                let width = width()?.min(blocks.block_count());
                let rule = Quadrature::new(&census_with(request, blocks, control)?, width, control)?;
                odds.tabulate(&rule, row_of.keys().copied(), &mut ticker)?;
            } else {
                // The three outcomes of a block of two take one operation each.
                semantics = Semantics::Repairs;
            }
        }
        for block in (0..blocks.block_count() as u32).map(BlockId) {
            let size = blocks.size(block) as u64;
            let row = row_of.get(&size).copied().unwrap_or(0);
            let own = blocks.weights(block);
            let total = own.map_or(Real::ONE, |own| own.total());
            let (stay, can_empty) = match semantics {
                _ if own.is_some() => (1.0, own.is_some_and(|own| !own.empty.is_zero())),
                Semantics::Subsets => (0.5, true),
                _ if size < 2 => (1.0, false),
                Semantics::Repairs => (1.0 / (size + 1) as f64, true),
                Semantics::SubsetRepairs => (1.0 / size as f64, false),
                Semantics::Operations => (by_operations[&size], true),
                Semantics::Sequences => (odds.rows[row as usize * odds.stride()], true),
                Semantics::Trust => odds.per_trust(block, &mut ticker)?,
            };
            let mut traits = BlockTraits { label: 0, outcomes: u32::from(can_empty), row, can_empty };
            for (place, fact) in blocks.range(block).enumerate() {
                ticker.tick(1)?;
                let known = blocks.fact(FactId(fact));
                let weight = match own {
                    Some(own) => own.facts[place] / total,
                    None if semantics == Semantics::Trust && size > 1 => Real::from(known.trust),
                    None => Real::ONE,
                };
                traits.label = traits.label.wrapping_add(mix(known.label));
                if !weight.is_zero() {
                    traits.outcomes += 1;
                    let chance = Real::from(stay) * weight;
                    odds.stay[fact as usize] = chance.to_f64().clamp(0f64.next_up(), 1f64.next_down());
                    if chance.to_f64() < FAINT && !odds.is_mixture() {
                        odds.faint.insert(FactId(fact), chance);
                    }
                } else {
                    odds.folds = true;
                }
            }
            if traits.outcomes == 1 && !can_empty {
                odds.folds = true;
                blocks
                    .range(block)
                    .for_each(|fact| odds.stay[fact as usize] = odds.stay[fact as usize].ceil());
            }
            odds.traits[block.0 as usize] = traits;
        }
        Ok(odds)
    }

    fn tabulate(
        &mut self,
        rule: &Quadrature,
        sizes: impl Iterator<Item = u64>,
        ticker: &mut Ticker<'_>,
    ) -> Result<()> {
        self.weights = rule.nodes.iter().map(|node| node.1).collect();
        for size in sizes {
            let end = self.rows.len() + self.stride();
            for &(t, _) in &rule.nodes {
                self.rows.push(if size < 2 { 1.0 } else { BlockAt::new(size, t, ticker)?.stay });
            }
            self.rows.resize(end, 0.0);
        }
        Ok(())
    }

    /// The probability of staying for each unit of trust, and whether the block can empty.
    fn per_trust(&self, block: BlockId, ticker: &mut Ticker<'_>) -> Result<(f64, bool)> {
        let (mut sum, mut ln_empty) = (0.0, 0.0);
        for fact in self.blocks.range(block) {
            ticker.tick(1)?;
            let trust = self.blocks.fact(FactId(fact)).trust;
            sum += trust;
            ln_empty += (-trust).ln_1p();
        }
        Ok((if sum > 0.0 { -f64::exp_m1(ln_empty) / sum } else { 0.0 }, ln_empty.is_finite()))
    }

    /// Treats every outcome as possible, so that what is derived holds for any probabilities.
    pub fn unfolded(mut self) -> Self {
        self.folds = false;
        self.traits.iter_mut().for_each(|traits| traits.outcomes = u32::MAX);
        self
    }

    fn stride(&self) -> usize {
        self.weights.len().next_multiple_of(LANES)
    }

    pub fn is_mixture(&self) -> bool {
        self.weights.len() > 1
    }

    /// In a mixture, the probability of each of the block's facts in each component.
    #[inline]
    pub fn row(&self, block: BlockId) -> &[f64] {
        &self.rows[self.traits[block.0 as usize].row as usize * self.stride()..][..self.stride()]
    }

    #[inline]
    pub fn stay(&self, fact: FactId, component: usize) -> f64 {
        if component == 0 {
            self.stay[fact.0 as usize]
        } else {
            self.row(self.blocks.block_of(fact))[component]
        }
    }

    /// As [`Odds::stay`], with all its digits however small it is.
    #[inline]
    pub fn chance_in(&self, fact: FactId, component: usize) -> Real {
        let stay = self.stay(fact, component);
        let exact = if stay <= FAINT { self.faint.get(&fact).copied() } else { None };
        exact.unwrap_or_else(|| Real::from(stay))
    }

    /// The fact's probability in the first component; 0 only if no repair keeps it.
    pub fn chance(&self, fact: FactId) -> Real {
        self.chance_in(fact, 0)
    }

    /// The probability, in the first component, that the block keeps nothing; 0 only if it cannot empty.
    pub fn emptiness(&self, block: BlockId) -> Real {
        let facts = self.blocks.range(block).map(FactId);
        match self.blocks.weights(block) {
            _ if !self.can_empty(block) => Real::ZERO,
            Some(own) => own.empty / own.total(),
            None if self.semantics == Semantics::Trust => {
                facts.map(|fact| Real::from(1.0 - self.blocks.fact(fact).trust)).product()
            }
            None if self.semantics == Semantics::Repairs => Real::from(1.0 / (facts.len() + 1) as f64),
            // All facts have one probability, and their sum is not close to 1.
            None => {
                let stay = self.stay[self.blocks.range(block).start as usize];
                Real::from((-stay).mul_add(facts.len() as f64, 1.0).max(f64::EPSILON))
            }
        }
    }

    /// Whether [`Odds::stay`] has lost digits of the fact's probability.
    pub fn is_faint(&self, fact: FactId) -> bool {
        self.faint.contains_key(&fact)
    }

    /// Whether the fact is in every repair, or in none; `None` if it is in some.
    #[inline]
    pub fn constant(&self, fact: FactId) -> Option<bool> {
        if !self.folds {
            return None;
        }
        let stay = self.stay[fact.0 as usize];
        (stay == 0.0 || stay == 1.0).then_some(stay == 1.0)
    }

    /// Whether every repair keeps one of so many distinct, possible facts of the block.
    #[inline]
    pub fn exhausts(&self, block: BlockId, facts: usize) -> bool {
        self.traits[block.0 as usize].outcomes as usize == facts
    }

    pub fn can_empty(&self, block: BlockId) -> bool {
        self.traits[block.0 as usize].can_empty
    }

    /// A hash of the labels of the block's facts.
    pub fn label(&self, block: BlockId) -> u64 {
        self.traits[block.0 as usize].label
    }

    /// The weights of the components, given that the fact is kept.
    pub fn weights_given(&self, fact: FactId) -> Vec<Real> {
        if !self.is_mixture() {
            return self.weights.clone();
        }
        let joint = || self.weights.iter().enumerate().map(|(c, &w)| w * Real::from(self.stay(fact, c)));
        let total: Real = joint().sum();
        joint().map(|weight| weight / total).collect()
    }

    /// Few components that do for witnesses of at most `width` facts of the given blocks.
    pub fn coarsen(
        &self,
        weights: &[Real],
        blocks: impl Iterator<Item = BlockId>,
        width: usize,
        tolerance: f64,
    ) -> Coarse {
        if !self.is_mixture() {
            return Coarse { components: vec![(0, Real::ONE)], error: 0.0 };
        }
        let mut rows = vec![None; self.rows.len() / self.stride()];
        blocks.for_each(|block| rows[self.traits[block.0 as usize].row as usize] = Some(self.row(block)));
        Coarse::new(weights, &rows.into_iter().flatten().collect::<Vec<_>>(), width, tolerance)
    }
}
