//! Random numbers: eight xoshiro256++ streams side by side, a ninth for single draws, and tables
//! for weighted choices.

use rand::{RngCore, SeedableRng};
use rand_xoshiro::{SplitMix64, Xoshiro256PlusPlus};

use super::lanes::{Lanes, vectorized};
use super::vector::Vector;
use crate::control::{self, Control, Result, Ticker};

/// What a stream is for. Streams of different purposes are unrelated, whatever their seeds.
#[derive(Clone, Copy, Debug)]
pub enum Stream {
    Pilot,
    Cheap(u64),
    Particles(u64),
}

pub struct Random {
    wide: [Lanes; 4],
    single: Xoshiro256PlusPlus,
}

impl Random {
    /// The generator of one job. It depends on nothing else, so any thread may do the job.
    pub fn new(stream: Stream, job: u64) -> Self {
        let parts = match stream {
            Stream::Pilot => [0, 0, job],
            Stream::Cheap(seed) => [1, seed, job],
            Stream::Particles(seed) => [2, seed, job],
        };
        let key = parts.into_iter().fold(0, |key, part| SplitMix64::seed_from_u64(key ^ part).next_u64());
        let mut seeder = SplitMix64::seed_from_u64(key);
        let wide = [(); 4].map(|()| Lanes([(); 8].map(|()| seeder.next_u64())));
        Self { wide, single: Xoshiro256PlusPlus::from_rng(&mut seeder) }
    }

    #[inline]
    pub fn word(&mut self) -> u64 {
        self.single.next_u64()
    }

    /// A uniform number in [0, 1).
    pub fn unit(&mut self) -> f64 {
        (self.word() >> 11) as f64 / (1u64 << 53) as f64
    }

    /// True with exactly the probability `chance`, however small: compares it with a uniform
    /// number, 32 binary digits at a time.
    #[inline]
    pub fn coin(&mut self, mut chance: f64) -> bool {
        loop {
            chance *= (1u64 << 32) as f64;
            let (digits, drawn) = (chance as i64, (self.word() >> 32) as i64);
            if drawn != digits {
                return drawn < digits;
            }
            chance -= digits as f64;
        }
    }

    /// Takes the eight streams into registers; [`Random::put_back`] must follow.
    #[inline(always)]
    pub fn take<V: Vector>(&self) -> Wide<V> {
        let [a, b, c, d] = &self.wide;
        Wide([V::load(a), V::load(b), V::load(c), V::load(d)])
    }

    #[inline(always)]
    pub fn put_back<V: Vector>(&mut self, Wide([a, b, c, d]): Wide<V>) {
        self.wide = [a.store(), b.store(), c.store(), d.store()];
    }
}

pub struct Wide<V>(pub [V; 4]);

impl<V: Vector> Wide<V> {
    /// 512 fair bits.
    #[inline(always)]
    pub fn bits(&mut self) -> V {
        let [a, b, c, d] = self.0;
        let (ac, bd) = (a.xor(c), b.xor(d));
        self.0 = [a.xor(bd), b.xor(ac), ac.xor(b.shl(17)), bd.rotate(45)];
        a.add(d).rotate(23).add(a)
    }
}

vectorized! {
    pub fn fill<V>(random: &mut Random, out: &mut [Lanes]) {
        let mut wide = random.take::<V>();
        for lanes in out {
            *lanes = wide.bits().store();
        }
        random.put_back(wide);
    }
}

/// Scales a uniform word down to `0..len`, and returns the uniform fraction that is left.
#[inline(always)]
pub fn scale(word: u64, len: usize) -> (usize, u64) {
    let product = u128::from(word) * len as u128;
    ((product >> 64) as usize, product as u64)
}

/// Alias tables, end to end: each makes a weighted choice from one random word.
#[derive(Default)]
pub struct Choices {
    /// A slot stands for itself below its cut, and for the other slot from there on.
    slots: Vec<(u64, u32)>,
    small: Vec<u32>,
    large: Vec<u32>,
}

impl Choices {
    /// Appends a table for `weights`, which it overwrites, and returns the index of its first slot.
    pub fn push(&mut self, weights: &mut [f64], control: &dyn Control) -> Result<usize> {
        let first = self.slots.len();
        self.small.clear();
        self.large.clear();
        control::reserve(&mut self.slots, weights.len(), control)?;
        control::reserve(&mut self.small, weights.len(), control)?;
        control::reserve(&mut self.large, weights.len(), control)?;
        let mut ticker = Ticker::new(control);
        let factor = weights.len() as f64 / weights.iter().sum::<f64>();
        for (index, weight) in (0..).zip(weights.iter_mut()) {
            ticker.tick(1)?;
            *weight *= factor;
            self.slots.push((0, index));
            if *weight < 1.0 { &mut self.small } else { &mut self.large }.push(index);
        }
        while let (Some(small), Some(&large)) = (self.small.pop(), self.large.last()) {
            ticker.tick(1)?;
            let share = weights[small as usize];
            self.slots[first + small as usize] = ((share * u64::MAX as f64) as u64, large);
            weights[large as usize] -= 1.0 - share;
            if weights[large as usize] < 1.0 {
                self.large.pop();
                self.small.push(large);
            }
        }
        Ok(first)
    }

    /// An index below `len`, by the table of that length that starts at `first`.
    #[inline(always)]
    pub fn pick(&self, first: usize, len: usize, word: u64) -> usize {
        let (slot, fraction) = scale(word, len);
        let (cut, other) = self.slots[first + slot];
        std::hint::select_unpredictable(fraction < cut, slot, other as usize)
    }
}
