//! The numbers that exact methods compute in.

use crate::blocks::{BlockId, FactId};
use crate::control::Result;
use crate::real::Real;
use crate::semantics::Odds;

/// Numbers that a plan can be evaluated in.
pub(crate) trait Algebra {
    type Value: Clone;

    fn constant(&self, value: bool) -> Self::Value;
    fn fact(&mut self, fact: FactId) -> Result<Self::Value>;
    fn add(&mut self, a: &Self::Value, b: &Self::Value) -> Result<Self::Value>;
    fn mul(&mut self, a: &Self::Value, b: &Self::Value) -> Result<Self::Value>;
    fn complement(&mut self, a: &Self::Value) -> Result<Self::Value>;

    /// Picks this algebra's value out of probabilities already found for each component.
    fn recall(&self, _by_component: &[Real]) -> Option<Self::Value> {
        None
    }
}

/// Probabilities in one component of the mixture.
pub(crate) struct Chances<'a> {
    pub odds: &'a Odds<'a>,
    pub component: usize,
    /// A block taken to keep no fact.
    pub emptied: Option<BlockId>,
}

impl<'a> Chances<'a> {
    pub fn new(odds: &'a Odds<'a>, component: usize) -> Self {
        Self { odds, component, emptied: None }
    }
}

pub(crate) fn complement(chance: Real) -> Real {
    Real::from((1.0 - chance.to_f64()).max(0.0))
}

impl Algebra for Chances<'_> {
    type Value = Real;

    fn constant(&self, value: bool) -> Real {
        if value { Real::ONE } else { Real::ZERO }
    }

    #[inline]
    fn fact(&mut self, fact: FactId) -> Result<Real> {
        let gone = self.emptied.is_some_and(|block| self.odds.blocks.block_of(fact) == block);
        Ok(if gone { Real::ZERO } else { self.odds.chance_in(fact, self.component) })
    }

    #[inline]
    fn add(&mut self, a: &Real, b: &Real) -> Result<Real> {
        Ok(*a + *b)
    }

    #[inline]
    fn mul(&mut self, a: &Real, b: &Real) -> Result<Real> {
        Ok(*a * *b)
    }

    #[inline]
    fn complement(&mut self, a: &Real) -> Result<Real> {
        Ok(complement(*a))
    }

    fn recall(&self, by_component: &[Real]) -> Option<Real> {
        self.emptied.is_none().then(|| by_component[self.component])
    }
}
