//! The repairs that a call draws. None is stored: a block's outcome in each is a hash of the seed and
//! of the block's label, so every scan sees the same one, and blocks are independent.
//!
//! In each repair a block has a uniform 64-bit number, and keeps the fact whose interval holds it.
//! The numbers are compared one binary digit at a time, in all lanes together, until no lane is tied.

use super::chances::Chances;
use super::mask::Mask;
use crate::blocks::FactId;
use crate::order::mix;
use crate::sampling::lanes::{Isa, Lanes, vectorized};

/// The step between the words of a SplitMix64 stream.
const STEP: u64 = 0x9e37_79b9_7f4a_7c15;

pub(super) struct Draws {
    pub count: usize,
    seed: u64,
    isa: Isa,
    /// In a mixture, the component of each repair.
    components: Vec<u32>,
}

#[inline(always)]
fn word(stream: u64, place: usize) -> u64 {
    mix(stream.wrapping_add(STEP.wrapping_mul(place as u64)))
}

fn unit(word: u64) -> f64 {
    (word >> 11) as f64 / (1u64 << 53) as f64
}

impl Draws {
    pub fn new(count: usize, seed: u64) -> Self {
        Self { count, seed: mix(seed), isa: Isa::best(), components: Vec::new() }
    }

    /// The repairs that keep a fact, among those of `all`.
    pub fn mask(&mut self, fact: FactId, chances: &Chances, all: &Mask) -> Mask {
        let (own, block) = (chances.fact(fact), chances.block_of(fact));
        let (stream, mut mask) = (mix(self.seed ^ mix(block.label)), all.clone());
        keep_between(self.isa, &mut mask.0, stream, own.start, own.end);
        if chances.is_mixture() {
            self.draw_components(chances);
            let mut kept = Mask::none(self.count);
            mask.for_each(|draw| {
                if unit(word(mix(stream), draw)) < chances.keeping(block, self.components[draw] as usize) {
                    kept.set(draw);
                }
            });
            return kept;
        }
        mask
    }

    fn draw_components(&mut self, chances: &Chances) {
        for draw in self.components.len()..self.count {
            let mut left = unit(word(self.seed, draw));
            let drawn = chances.weights.iter().position(|weight| {
                left -= weight.to_f64();
                left < 0.0
            });
            self.components.push(drawn.unwrap_or(chances.weights.len() / 2) as u32);
        }
    }
}

vectorized! {
    /// Clears the lanes whose number is not from `start` up to `end`; `u64::MAX` is no end.
    fn keep_between<V>(mask: &mut [Lanes], stream: u64, start: u64, end: u64) {
        for (batch, lanes) in mask.iter_mut().enumerate() {
            let (all, none) = (V::load(lanes), V::splat(0));
            let (mut too_low, mut low_enough) = (none, if end == u64::MAX { all } else { none });
            // The lanes whose digits so far are those of the bound, and the bound's other digits.
            let (mut at_start, mut at_end) = (all, all);
            let (mut start, mut end) = (start, if end == u64::MAX { 0 } else { end });
            for digit in 0..64 {
                if (start == 0 || at_start.is_zero()) && (end == 0 || at_end.is_zero()) {
                    break;
                }
                let first = stream.wrapping_add(STEP.wrapping_mul((batch * 64 + digit) as u64 * 8));
                let bits = V::load(&Lanes(std::array::from_fn(|place| word(first, place))));
                let (start_digit, end_digit) =
                    (V::splat((start as i64 >> 63) as u64), V::splat((end as i64 >> 63) as u64));
                too_low = too_low.or(at_start.and(start_digit).and_not(bits));
                low_enough = low_enough.or(at_end.and(end_digit).and_not(bits));
                at_start = at_start.and_not(bits.xor(start_digit));
                at_end = at_end.and_not(bits.xor(end_digit));
                (start, end) = (start << 1, end << 1);
            }
            *lanes = low_enough.and_not(too_low).store();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_compares_the_lanes_own_numbers() {
        let number = |stream: u64, lane: usize| {
            let digit = |digit: usize| {
                word(stream, (lane / 512 * 64 + digit) * 8 + lane % 512 / 64) >> (lane % 64) & 1
            };
            (0..64).fold(0, |number, place| number << 1 | digit(place))
        };
        let bounds = [0, 1 << 62, u64::MAX / 3, 1 << 63, u64::MAX / 7 * 6, u64::MAX];
        for (stream, (start, end)) in
            (0..).map(mix).zip(bounds.iter().flat_map(|&start| bounds.map(|end| (start, end))))
        {
            for isa in Isa::available() {
                let mut mask = Mask::all(700);
                keep_between(isa, &mut mask.0, stream, start, end);
                for lane in 0..1024 {
                    assert_eq!(mask.has(lane), lane < 700 && (start..end).contains(&number(stream, lane)));
                }
            }
        }
    }
}
