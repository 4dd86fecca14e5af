//! Sets of cases, one bit each.

use smallvec::SmallVec;

use crate::sampling::lanes::{LANES, Lanes, words, words_mut};

/// A subset of the cases from 0 to some count. The bits past that count are clear.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mask(pub(super) SmallVec<[Lanes; 2]>);

impl Mask {
    #[inline]
    pub fn none(cases: usize) -> Self {
        Self(SmallVec::from_elem(Lanes::NONE, cases.div_ceil(LANES)))
    }

    pub fn all(cases: usize) -> Self {
        Self((0..cases.div_ceil(LANES)).map(|batch| Lanes::below(cases - batch * LANES)).collect())
    }

    #[inline]
    pub(super) fn words(&self) -> &[u64] {
        words(&self.0)
    }

    #[inline]
    pub(super) fn words_mut(&mut self) -> &mut [u64] {
        words_mut(&mut self.0)
    }

    #[inline]
    pub(super) fn combine(&mut self, other: &[u64], combine: impl Fn(u64, u64) -> u64) {
        self.words_mut().iter_mut().zip(other).for_each(|(own, &other)| *own = combine(*own, other));
    }

    #[inline]
    pub fn and(&mut self, other: &Self) {
        self.combine(other.words(), |own, other| own & other);
    }

    #[inline]
    pub fn and_not(&mut self, other: &Self) {
        self.combine(other.words(), |own, other| own & !other);
    }

    #[inline]
    pub fn or(&mut self, other: &Self) {
        self.combine(other.words(), |own, other| own | other);
    }

    #[inline]
    pub fn meets(&self, other: &Self) -> bool {
        self.words().iter().zip(other.words()).fold(0, |any, (own, other)| any | own & other) != 0
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.meets(self)
    }

    #[inline]
    pub fn has(&self, case: usize) -> bool {
        self.words()[case / 64] >> (case % 64) & 1 == 1
    }

    #[inline]
    pub fn set(&mut self, case: usize) {
        self.words_mut()[case / 64] |= 1 << (case % 64);
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|lanes| lanes.count() as usize).sum()
    }

    /// Calls `visit` on each case, in ascending order.
    #[inline]
    pub fn for_each(&self, mut visit: impl FnMut(usize)) {
        for (batch, lanes) in self.0.iter().enumerate() {
            lanes.for_each(|lane| visit(batch * LANES + lane));
        }
    }
}
