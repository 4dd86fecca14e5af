//! The weighted particles of one bag, each a set of true states.
//!
//! They are kept twice: as a column of lanes for each state, to weigh states by counting bits, and
//! as a row of words for each particle, to copy single particles. Particles of equal weight form a
//! tier. A bag with one state keeps only its mass, since all its particles are alike.
//!
//! Where few states are true together, they are kept as lists instead: the states of each particle, and the particles of
//! each state.

use std::ops::Range;

use super::lists::Lists;
use crate::control::{self, Control, Result, Stop, Ticker};
use crate::real::Real;
use crate::sampling::lanes::{Isa, LANES, Lanes, Square, row_of, vectorized, words, words_mut};
use crate::sampling::random::scale;
use crate::sampling::vector::transpose;
use crate::sampling::work;

/// Particles of one weight. They start on a word of the columns.
#[derive(Clone, Debug)]
pub struct Tier {
    pub lanes: Range<usize>,
    pub weight: Real,
}

impl Tier {
    fn words(&self) -> Range<usize> {
        self.lanes.start / 64..self.lanes.end.div_ceil(64)
    }
}

/// The tier of a particle of a sparse pool.
fn tier_of(tiers: &[Tier], particle: u32) -> &Tier {
    &tiers[tiers.partition_point(|tier| tier.lanes.end <= particle as usize)]
}

/// One tier's particles in which some state is true.
struct Layer {
    /// The share of the state's mass in this layer and the earlier ones, out of 2^64.
    until: u64,
    entries: Range<usize>,
}

#[derive(Default)]
pub struct Pool {
    states: usize,
    batches: usize,
    tiers: Vec<Tier>,
    /// One for each state, and a last for "any state".
    columns: Vec<Lanes>,
    /// For each batch and each 64 states, a transposed square.
    rows: Vec<Lanes>,
    /// For each column, the weight of its particles.
    pub mass: Vec<Real>,
    /// For each column, its layers; empty until particles are drawn from it.
    urns: Vec<Range<usize>>,
    layers: Vec<Layer>,
    /// Where particles' rows start; in a sparse pool, their numbers.
    entries: Lists,
    is_sparse: bool,
    /// In a sparse pool, the true states of each particle. Its tiers count particles, not lanes.
    particles: Lists,
}

impl Pool {
    /// The bytes that a particle takes, about.
    pub fn bytes_per_particle(states: usize) -> f64 {
        if states > 1 { 16.0 + states as f64 / 4.0 } else { 0.0 }
    }

    /// Makes it the pool of a bag with one state.
    pub fn set_single(&mut self, mass: Real) {
        self.states = 1;
        self.mass.clear();
        self.mass.extend([mass; 2]);
    }

    /// Makes room for the particles of `tiers`; every batch must then be stored.
    pub fn reset(&mut self, states: usize, tiers: &[Tier], control: &dyn Control) -> Result<()> {
        (self.states, self.is_sparse) = (states, false);
        self.batches = tiers.last().map_or(0, |tier| tier.lanes.end.div_ceil(LANES));
        let squares = self.batches.saturating_mul(states.div_ceil(64));
        if squares > u32::MAX as usize / LANES {
            return Err(Stop::TooLarge("fpras needs more than 32 GB of particles for one bag"));
        }
        work::grow(&mut self.rows, 64 * squares, control)?;
        work::grow(&mut self.columns, (states + 1) * self.batches, control)?;
        self.tiers.clear();
        self.tiers.extend_from_slice(tiers);
        self.mass.clear();
        self.urns.clear();
        control::reserve(&mut self.mass, states + 1, control)?;
        control::reserve(&mut self.urns, states + 1, control)?;
        self.urns.resize(states + 1, 0..0);
        self.layers.clear();
        self.entries.clear();
        Ok(())
    }

    /// Starts a sparse pool, to which [`Pool::push`] adds the particles of one tier after another.
    pub fn reset_sparse(&mut self, states: usize) {
        (self.states, self.is_sparse) = (states, true);
        self.tiers.clear();
        self.particles.clear();
    }

    pub fn push(&mut self, states: &[u32], control: &dyn Control) -> Result<()> {
        self.particles.push(states, control)
    }

    /// Adds the particles of the batch of lanes at `start`, and ends those of the `tiers` that end in it.
    pub fn push_lanes(
        &mut self,
        lanes: &Lists,
        start: usize,
        tiers: &[Tier],
        control: &dyn Control,
    ) -> Result<()> {
        for lane in 0..LANES {
            if !lanes.get(lane).is_empty() {
                self.push(lanes.get(lane), control)?;
            }
            if let Some(tier) = tiers.get(self.tiers.len()).filter(|tier| tier.lanes.end == start + lane + 1)
            {
                self.end_tier(tier.weight);
            }
        }
        Ok(())
    }

    /// Gives a weight to the particles since the last call.
    pub fn end_tier(&mut self, weight: Real) {
        let start = self.tiers.last().map_or(0, |tier| tier.lanes.end);
        self.tiers.push(Tier { lanes: start..self.particles.len(), weight });
    }

    /// Sets the masses and the urns of a sparse pool, once all its tiers have ended.
    pub fn weigh_sparse(&mut self, control: &dyn Control) -> Result<()> {
        let Self { states, tiers, mass, urns, layers, entries, particles, .. } = self;
        let (any, mut ticker) = (*states as u32, Ticker::new(control));
        let states_of = |particle| particles.get(particle).iter().copied().chain([any]);
        let pairs = |particle| states_of(particle).map(move |state| (state, particle as u32));
        entries.group(*states + 1, (0..particles.len()).flat_map(pairs), control)?;
        mass.clear();
        urns.clear();
        layers.clear();
        let tier_at = |entry: usize| tier_of(tiers, entries.items[entry]);
        let weigh = |entries: &Range<usize>| tier_at(entries.start).weight * Real::from(entries.len() as f64);
        for state in 0..=*states {
            let (first, mut left, mut total) = (layers.len(), entries.range(state), Real::ZERO);
            while !left.is_empty() {
                ticker.tick(2)?;
                let end = tier_at(left.start).lanes.end as u32;
                let count = entries.items[left.clone()].partition_point(|&particle| particle < end);
                let entries = left.start..left.start + count;
                left.start = entries.end;
                total += weigh(&entries);
                control::push(layers, Layer { until: u64::MAX, entries }, control)?;
            }
            let mut sum = Real::ZERO;
            if let [earlier @ .., _] = &mut layers[first..] {
                for layer in earlier {
                    sum += weigh(&layer.entries);
                    layer.until = ((sum / total).to_f64() * u64::MAX as f64) as u64;
                }
            }
            control::push(mass, total, control)?;
            control::push(urns, first..layers.len(), control)?;
        }
        Ok(())
    }

    /// Copies picked particles to the lanes from `first` on, in a transposed square for each 64 states.
    /// The pool is not sparse.
    #[inline]
    pub fn copy_rows(&self, picks: &[u32], first: usize, squares: &mut [Lanes]) {
        for (group, square) in squares.chunks_exact_mut(64).enumerate() {
            let (rows, out) = (&words(&self.rows)[group * LANES..], words_mut(square));
            for (lane, &pick) in (first..).zip(picks) {
                out[row_of(lane % LANES)] = rows[pick as usize];
            }
        }
    }

    /// Lists the true states of a picked particle.
    #[inline(always)]
    pub fn read(&self, pick: u32, states: &mut Vec<u32>) {
        states.clear();
        if self.is_sparse {
            return states.extend_from_slice(self.particles.get(pick as usize));
        }
        for first in (0..self.states).step_by(64) {
            let stale = 64usize.saturating_sub(self.states - first);
            let mut word = words(&self.rows)[pick as usize + first / 64 * LANES] & (u64::MAX >> stale);
            while word != 0 {
                states.push(first as u32 + word.trailing_zeros());
                word &= word - 1;
            }
        }
    }

    /// Brings picked particles into the cache. These loads overlap, where those of draws would not.
    pub fn touch(&self, picks: &[u32]) {
        if self.is_sparse {
            std::hint::black_box(
                picks.iter().fold(0, |all, &pick| all ^ self.particles.get(pick as usize)[0]),
            );
        }
    }

    /// The work of picking a particle and reading it.
    pub fn reading_work(&self) -> f64 {
        8.0 * work::PICK + if self.is_sparse { 0.0 } else { (self.states / 64) as f64 * work::VISIT }
    }

    pub fn is_single(&self) -> bool {
        self.states == 1
    }

    /// The column of "any state".
    pub fn any(&self) -> usize {
        self.states
    }

    #[inline(always)]
    fn column(&self, state: usize) -> &[u64] {
        words(&self.columns[state * self.batches..][..self.batches])
    }

    /// Sets the masses, once all batches are stored.
    pub fn weigh(&mut self, isa: Isa, ticker: &mut Ticker<'_>) -> Result<()> {
        for state in 0..=self.states {
            ticker.tick(self.tiers.len() + self.batches / 4)?;
            self.mass.push(mass_of(isa, &self.tiers, self.column(state)));
        }
        Ok(())
    }

    /// Draws particles in which `state` is true, by weight, with two random words each.
    pub fn pick(
        &mut self,
        isa: Isa,
        state: usize,
        random: [&[u64]; 2],
        picks: &mut [u32],
        control: &dyn Control,
    ) -> Result<()> {
        if self.urns[state].is_empty() {
            fill_urn(isa, self, state, control)?;
        }
        pick_from(isa, &self.layers[self.urns[state].clone()], &self.entries.items, random, picks);
        Ok(())
    }
}

vectorized! {
    fn pick_from<V>(layers: &[Layer], entries: &[u32], random: [&[u64]; 2], picks: &mut [u32]) {
        match layers.len() {
            1 => pick_among::<1>(layers, entries, random, picks),
            2 => pick_among::<2>(layers, entries, random, picks),
            3..=4 => pick_among::<4>(layers, entries, random, picks),
            5..=8 => pick_among::<8>(layers, entries, random, picks),
            _ => {
                for ((pick, &word), &other) in picks.iter_mut().zip(random[0]).zip(random[1]) {
                    let range = &layers[layers.partition_point(|layer| layer.until < other)].entries;
                    *pick = entries[range.start + scale(word, range.end - range.start).0];
                }
            }
        }
    }
}

/// Picks from at most `N` layers, with no branch on the random words.
#[inline(always)]
fn pick_among<const N: usize>(layers: &[Layer], entries: &[u32], random: [&[u64]; 2], picks: &mut [u32]) {
    let layer = |index: usize| &layers[index.min(layers.len() - 1)];
    let until: [u64; N] = std::array::from_fn(|index| layer(index).until);
    let entries: [&[u32]; N] = std::array::from_fn(|index| &entries[layer(index).entries.clone()]);
    for ((pick, &word), &other) in picks.iter_mut().zip(random[0]).zip(random[1]) {
        let entries = entries[until[..N - 1].iter().map(|&until| usize::from(until < other)).sum::<usize>()];
        *pick = entries[scale(word, entries.len()).0];
    }
}

vectorized! {
    fn mass_of<V>(tiers: &[Tier], column: &[u64]) -> Real {
        let mut mass = Real::ZERO;
        for tier in tiers {
            let mut count = 0;
            for word in &column[tier.words()] {
                count += u64::from(word.count_ones());
            }
            mass += tier.weight * Real::from(count as f64);
        }
        mass
    }
}

vectorized! {
    /// The weight of the particles that have `state` and are not in `seen`, which gains them.
    pub fn new_mass<V>(pool: &Pool, state: usize, seen: &mut Seen) -> Real {
        let mut mass = Real::ZERO;
        if pool.is_sparse {
            for layer in &pool.layers[pool.urns[state].clone()] {
                let (particles, mut count) = (&pool.entries.items[layer.entries.clone()], 0);
                for &particle in particles {
                    count += u32::from(std::mem::replace(&mut seen.rounds[particle as usize], seen.round) != seen.round);
                }
                mass += tier_of(&pool.tiers, particles[0]).weight * Real::from(f64::from(count));
            }
            return mass;
        }
        let (column, seen) = (pool.column(state), &mut seen.words);
        for tier in &pool.tiers {
            let mut count = 0;
            for (seen, &word) in seen[tier.words()].iter_mut().zip(&column[tier.words()]) {
                count += u64::from((word & !*seen).count_ones());
                *seen |= word;
            }
            mass += tier.weight * Real::from(count as f64);
        }
        mass
    }
}

/// A set of one pool's particles.
#[derive(Default)]
pub struct Seen {
    /// A bit for each lane of a pool of lanes.
    words: Vec<u64>,
    /// For each particle of a sparse pool, the last round in which it was seen.
    rounds: Vec<u8>,
    round: u8,
}

impl Seen {
    /// Empties the set, and returns about the work of one [`new_mass`], in ticks.
    pub fn clear(&mut self, pool: &Pool, control: &dyn Control) -> Result<usize> {
        if !pool.is_sparse {
            self.words.clear();
            control::reserve(&mut self.words, 8 * pool.batches, control)?;
            self.words.resize(8 * pool.batches, 0);
            return Ok(1 + pool.batches / 4);
        }
        if self.round == u8::MAX {
            self.round = 0;
            self.rounds.clear();
        }
        self.round += 1;
        let missing = pool.particles.len().saturating_sub(self.rounds.len());
        control::reserve(&mut self.rounds, missing, control)?;
        self.rounds.resize(self.rounds.len() + missing, 0);
        Ok(1 + pool.entries.items.len() / pool.states / 8)
    }
}

vectorized! {
    fn fill_urn<V>(pool: &mut Pool, state: usize, control: &dyn Control) -> Result<()> {
        let column = words(&pool.columns[state * pool.batches..][..pool.batches]);
        let stride = pool.states.div_ceil(64) * LANES;
        let mut ticker = Ticker::new(control);
        let (first, mut mass) = (pool.layers.len(), Real::ZERO);
        for tier in &pool.tiers {
            let start = pool.entries.items.len();
            for index in tier.words() {
                let mut word = column[index];
                if word == 0 {
                    continue;
                }
                ticker.tick(2)?;
                control::reserve(&mut pool.entries.items, 64, control)?;
                let base = index / 8 * stride + row_of(index % 8 * 64);
                pool.entries.items.extend((0..word.count_ones()).map(|_| {
                    let bit = word.trailing_zeros() as usize;
                    word &= word - 1;
                    (base + 8 * bit) as u32
                }));
            }
            let entries = start..pool.entries.items.len();
            if !entries.is_empty() {
                mass += tier.weight * Real::from(entries.len() as f64);
                let until = ((mass / pool.mass[state]).to_f64() * u64::MAX as f64) as u64;
                control::reserve(&mut pool.layers, 1, control)?;
                pool.layers.push(Layer { until, entries });
            }
        }
        pool.layers[first..].last_mut().expect("only states with mass are drawn from").until = u64::MAX;
        pool.urns[state] = first..pool.layers.len();
        Ok(())
    }
}

vectorized! {
    /// Stores the `kept` lanes of one batch of states.
    pub fn store<V>(pool: &mut Pool, batch: usize, states: &[Lanes], kept: &Lanes) {
        let kept = V::load(kept);
        let squares = pool.rows.as_chunks_mut::<64>().0;
        let mut any = V::splat(0);
        for (group, states) in states.chunks(64).enumerate() {
            let square = &mut squares[batch * pool.states.div_ceil(64) + group];
            for (index, state) in states.iter().enumerate() {
                let lanes = V::load(state).and(kept);
                any = any.or(lanes);
                square[index] = lanes.store();
                pool.columns[(64 * group + index) * pool.batches + batch] = lanes.store();
            }
            // Bits past the last state are stale, and never read back.
            transpose::<V>(square);
        }
        pool.columns[pool.states * pool.batches + batch] = any.store();
    }
}

vectorized! {
    /// Lists each of the `kept` lanes of one batch with each state that is true in it.
    pub fn list<V>(states: &[Lanes], kept: &Lanes, pairs: &mut Vec<(u32, u32)>, control: &dyn Control) -> Result<()> {
        pairs.clear();
        for (state, lanes) in (0..).zip(states) {
            let lanes = [V::load(lanes).and(V::load(kept)).store()];
            let (words, mut busy) = (words(&lanes), 0u32);
            for (index, &word) in words.iter().enumerate() {
                busy |= u32::from(word != 0) << index;
            }
            control::reserve(pairs, LANES, control)?;
            while busy != 0 {
                let index = busy.trailing_zeros();
                let mut word = words[index as usize];
                while word != 0 {
                    pairs.push((64 * index + word.trailing_zeros(), state));
                    word &= word - 1;
                }
                busy &= busy - 1;
            }
        }
        Ok(())
    }
}

vectorized! {
    /// Sets the wires of the pool's states to the picked particles, one in each lane.
    pub fn gather<V>(pool: &Pool, picks: &[u32; LANES], square: &mut Square, wires: &mut [Lanes]) {
        if pool.is_sparse {
            wires.fill(Lanes::NONE);
            for (lane, &pick) in picks.iter().enumerate() {
                pool.particles.get(pick as usize).iter().for_each(|&state| wires[state as usize].set(lane));
            }
            return;
        }
        for (group, wires) in wires.chunks_mut(64).enumerate() {
            let (rows, out) = (&words(&pool.rows)[group * LANES..], words_mut(square));
            for (word, picks) in picks.as_chunks::<64>().0.iter().enumerate() {
                for (bit, &pick) in picks.iter().enumerate() {
                    out[8 * bit + word] = rows[pick as usize];
                }
            }
            transpose::<V>(square);
            wires.copy_from_slice(&square[..wires.len()]);
        }
    }
}
