//! One sum for each case, added to on the vector path.

use super::mask::Mask;
use crate::control::{Control, Result, filled, reserve};
use crate::sampling::lanes::{Isa, Lanes, vectorized, words};

/// Sums of integers. They are exact while the magnitudes that were added total at most [`Tally::MOST`].
pub struct Tally {
    sums: Vec<Lanes>,
    isa: Isa,
}

impl Tally {
    pub const MOST: i64 = 1 << f64::MANTISSA_DIGITS;

    pub fn new(cases: usize, control: &dyn Control) -> Result<Self> {
        Ok(Self { sums: filled(Lanes::NONE, cases.div_ceil(8), control)?, isa: Isa::best() })
    }

    /// Starts again from 0, for so many cases.
    pub fn reset(&mut self, cases: usize, control: &dyn Control) -> Result<()> {
        self.sums.clear();
        reserve(&mut self.sums, cases.div_ceil(8), control)?;
        self.sums.resize(cases.div_ceil(8), Lanes::NONE);
        Ok(())
    }

    /// Adds `value` in the cases of `mask`.
    #[inline]
    pub fn add(&mut self, mask: &Mask, value: i64) {
        add_where(self.isa, &mut self.sums, mask.words(), value as f64);
    }

    #[inline]
    pub fn get(&self, case: usize) -> i64 {
        f64::from_bits(words(&self.sums)[case]) as i64
    }
}

vectorized! {
    fn add_where<V>(sums: &mut [Lanes], mask: &[u64], value: f64) {
        let value = V::splat(value.to_bits());
        let (whole, rest) = sums.as_chunks_mut::<8>();
        for (sums, word) in whole.iter_mut().zip(mask) {
            for (sum, byte) in sums.iter_mut().zip(word.to_le_bytes()) {
                *sum = V::load(sum).float_add_where(value, byte).store();
            }
        }
        for (sum, byte) in rest.iter_mut().zip(mask.get(whole.len()).map_or([0; 8], |word| word.to_le_bytes())) {
            *sum = V::load(sum).float_add_where(value, byte).store();
        }
    }
}
