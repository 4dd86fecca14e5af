//! A step that draws one particle at a time, for wide bags in which few states are true together.
//!
//! It visits only the tuples that name a true state of one child, the *driver*; any other tuple is
//! false whatever its facts. A block is drawn when it is read (docs/internals/algorithm.md, "Sparse steps").

use std::collections::BTreeMap;

use super::layout::{Layout, Stratum};
use super::lists::Lists;
use super::pool::Pool;
use super::weights::Weights;
use crate::control::{self, Control, Result, Ticker};
use crate::order::mix;
use crate::real::Real;
use crate::sampling::gates::{Gates, Span};
use crate::sampling::lanes::{Isa, LANES, Lanes, words};
use crate::sampling::random::{self, Random};
use crate::sampling::work;

const NOT_FORCED: u32 = u32::MAX;

/// The child that is best to drive a sparse step, by position, and the work of one draw then.
pub fn best_driver(gates: &Gates, bag: &Span, pools: &[Pool]) -> Option<(usize, f64)> {
    let wide = || bag.children.iter().enumerate().filter(|&(_, &child)| !pools[child].is_single());
    let reading: f64 = wide().map(|(_, &child)| pools[child].reading_work()).sum();
    let inputs = gates.input_count(bag) as f64 / bag.tuples.len() as f64;
    let visits = |(position, &child): (usize, &usize)| {
        let (pool, first) = (&pools[child], gates.bags[child].states.start);
        let named = |tuple| pool.mass[gates.state_on(gates.split(bag, tuple).1[position]) - first];
        let mean = (bag.tuples.clone().map(named).sum::<Real>() / pool.mass[pool.any()]).to_f64();
        (position, reading + mean * inputs * work::VISIT)
    };
    wide().map(visits).min_by(|a, b| a.1.total_cmp(&b.1))
}

/// What every visit reads of a tuple: its first fact and that fact's block, past the last of each if it has
/// none; and a copy of the fact's span, for the step at hand.
#[derive(Clone, Copy)]
struct Visit {
    fact: u32,
    block: u32,
    span: (u64, u64),
}

/// For each state of the driver, the tuples that name it.
struct Readers {
    places: Lists,
    visits: Vec<Visit>,
    /// For each visit, the tuple and its state. Most visits end before they need these.
    tuples: Vec<(u32, u32)>,
}

impl Readers {
    fn new(gates: &Gates, bag: &Span, driver: usize, control: &dyn Control) -> Result<Self> {
        let (mut all, mut ticker) = (Vec::new(), Ticker::new(control));
        control::reserve(&mut all, bag.tuples.len(), control)?;
        for state in bag.states.clone() {
            for tuple in gates.tuples(state) {
                ticker.tick(1)?;
                let (fact, block) = match gates.split(bag, tuple).0.first() {
                    Some(&fact) => (fact, gates.block_of[fact as usize]),
                    None => (gates.fact_count() as u32, gates.block_count() as u32),
                };
                all.push((Visit { fact, block, span: (0, 0) }, (tuple as u32, state as u32)));
            }
        }
        let states = &gates.bags[bag.children[driver]].states;
        let named = |tuple| (gates.state_on(gates.split(bag, tuple).1[driver]) - states.start) as u32;
        let (mut places, mut visits, mut tuples) = (Lists::default(), Vec::new(), Vec::new());
        places.group(states.len(), bag.tuples.clone().map(named).zip(0..), control)?;
        control::reserve(&mut visits, all.len(), control)?;
        control::reserve(&mut tuples, all.len(), control)?;
        visits.extend(places.items.iter().map(|&place| all[place as usize].0));
        tuples.extend(places.items.iter().map(|&place| all[place as usize].1));
        Ok(Self { places, visits, tuples })
    }
}

/// One draw. Block `b` takes word `b` of the SplitMix64 stream that starts at `key`.
#[derive(Clone, Copy)]
struct Draw {
    lane: usize,
    key: u64,
    /// In a bag of one child and at most one fact a tuple, the block and the fact that are forced.
    only: Option<(u32, u32)>,
}

impl Draw {
    /// Whether a fact is kept, given its span and the fact that is forced in its block.
    #[inline(always)]
    fn keeps(self, block: u32, fact: u32, (start, width): (u64, u64), forced: u32) -> bool {
        let word = mix(self.key.wrapping_add(u64::from(block).wrapping_mul(0x9e37_79b9_7f4a_7c15)));
        (forced == fact) | ((forced == NOT_FORCED) & (word.wrapping_sub(start) <= width))
    }
}

/// What one sparse step works on.
pub struct Step<'a> {
    pub isa: Isa,
    pub gates: &'a Gates,
    pub index: usize,
    pub driver: usize,
    pub layout: &'a Layout,
    pub weights: &'a Weights<'a>,
}

/// The working memory of sparse steps.
#[derive(Default)]
pub struct Sparse {
    /// By bag and driver.
    readers: BTreeMap<(usize, usize), Readers>,
    /// For each block, the fact that the stratum at hand forces.
    forced: Vec<u32>,
    /// For each state, the last draw in which it was true.
    marks: Vec<u64>,
    draw: u64,
    /// For each child, the particle of each lane at hand.
    picks: Vec<[u32; LANES]>,
}

impl Sparse {
    /// Draws the particles of the layout into `pool`.
    pub fn step(
        &mut self,
        step: &Step<'_>,
        pools: &mut [Pool],
        pool: &mut Pool,
        random: &mut Random,
        control: &dyn Control,
    ) -> Result<()> {
        let (gates, bag) = (step.gates, &step.gates.bags[step.index]);
        if self.marks.is_empty() {
            self.forced = control::filled(NOT_FORCED, gates.block_count() + 1, control)?;
            self.marks = control::filled(0, gates.state_count(), control)?;
        }
        let mut readers = match self.readers.remove(&(step.index, step.driver)) {
            Some(readers) => readers,
            None => Readers::new(gates, bag, step.driver, control)?,
        };
        for visit in &mut readers.visits {
            visit.span = step.weights.spans[visit.fact as usize];
        }
        let is_plain = bag.children.len() == 1 && step.weights.longest[step.index] <= 1;
        self.picks.resize(bag.children.len(), [0; LANES]);
        pool.reset_sparse(bag.states.len());
        let (mut ticker, mut bits) = (Ticker::new(control), [Lanes::NONE; 128]);
        let (mut below, mut particle) = (Vec::new(), Vec::new());
        let mut strata = step.layout.strata.iter().peekable();
        for tier in &step.layout.tiers {
            while let Some(stratum) = strata.next_if(|stratum| stratum.lanes.start < tier.lanes.end) {
                let facts = stratum.tuple.map_or(&[][..], |tuple| gates.split(bag, tuple).0);
                facts.iter().for_each(|&fact| self.forced[gates.block_of[fact as usize] as usize] = fact);
                let only = facts
                    .first()
                    .map_or((NOT_FORCED, NOT_FORCED), |&fact| (gates.block_of[fact as usize], fact));
                for start in stratum.lanes.clone().step_by(LANES) {
                    let count = LANES.min(stratum.lanes.end - start);
                    self.pick(step, stratum, pools, &mut bits[..count.div_ceil(4)], random, control)?;
                    pools[bag.children[step.driver]].touch(&self.picks[step.driver][..count]);
                    for lane in 0..count {
                        self.read_children(step, pools, lane, &mut below);
                        let draw =
                            Draw { lane: start + lane, key: random.word(), only: is_plain.then_some(only) };
                        let visits = self.draw(step, pools, &readers, &below, draw, &mut particle);
                        ticker.tick(1 + (visits + below.len()) / 4)?;
                        if !particle.is_empty() {
                            pool.push(&particle, control)?;
                        }
                    }
                }
                facts
                    .iter()
                    .for_each(|&fact| self.forced[gates.block_of[fact as usize] as usize] = NOT_FORCED);
            }
            pool.end_tier(tier.weight);
        }
        self.readers.insert((step.index, step.driver), readers);
        pool.weigh_sparse(control)
    }

    /// Picks a particle of each child for as many lanes as `bits` has pairs of words.
    fn pick(
        &mut self,
        step: &Step<'_>,
        stratum: &Stratum,
        pools: &mut [Pool],
        bits: &mut [Lanes],
        random: &mut Random,
        control: &dyn Control,
    ) -> Result<()> {
        let (gates, bag) = (step.gates, &step.gates.bags[step.index]);
        for (position, (&child, picks)) in bag.children.iter().zip(&mut self.picks).enumerate() {
            let pool = &mut pools[child];
            if !pool.is_single() {
                let state = stratum.tuple.map_or(pool.any(), |tuple| {
                    gates.state_on(gates.split(bag, tuple).1[position]) - gates.bags[child].states.start
                });
                random::fill(step.isa, random, bits);
                pool.pick(step.isa, state, words(bits).split_at(4 * bits.len()).into(), picks, control)?;
            }
        }
        Ok(())
    }

    /// Starts a draw: lists the driver's true states in `below`, and marks those of other children.
    #[inline(always)]
    fn read_children(&mut self, step: &Step<'_>, pools: &[Pool], lane: usize, below: &mut Vec<u32>) {
        let children = &step.gates.bags[step.index].children;
        self.draw += 1;
        for (position, &child) in children.iter().enumerate() {
            if position != step.driver && !pools[child].is_single() {
                pools[child].read(self.picks[position][lane], below);
                let marks = &mut self.marks[step.gates.bags[child].states.start..];
                below.iter().for_each(|&state| marks[state as usize] = self.draw);
            }
        }
        pools[children[step.driver]].read(self.picks[step.driver][lane], below);
    }

    /// Lists the true states in `particle`, or none if a forced tuple before the lane's own is true.
    /// Returns the number of tuples visited.
    #[inline(always)]
    fn draw(
        &mut self,
        step: &Step<'_>,
        pools: &[Pool],
        readers: &Readers,
        below: &[u32],
        draw: Draw,
        particle: &mut Vec<u32>,
    ) -> usize {
        let (gates, bag) = (step.gates, &step.gates.bags[step.index]);
        let mut visited = 0;
        particle.clear();
        for &state in below {
            let places = readers.places.range(state as usize);
            for (first, visits) in (places.start..).step_by(64).zip(readers.visits[places].chunks(64)) {
                visited += visits.len();
                let forced = |block: u32| match draw.only {
                    Some((only, fact)) => std::hint::select_unpredictable(block == only, fact, NOT_FORCED),
                    None => self.forced[block as usize],
                };
                let first_kept = |bits, &Visit { block, fact, span }: &Visit| {
                    bits << 1 | u64::from(draw.keeps(block, fact, span, forced(block)))
                };
                let mut kept = visits.iter().rev().fold(0u64, first_kept);
                while kept != 0 {
                    let (tuple, state) = readers.tuples[first + kept.trailing_zeros() as usize];
                    kept &= kept - 1;
                    if draw.only.is_none() {
                        let (facts, wires) = gates.split(bag, tuple as usize);
                        let holds = |(position, (&child, &wire)): (usize, (&usize, &u32))| {
                            position == step.driver
                                || pools[child].is_single()
                                || self.marks[gates.state_on(wire)] == self.draw
                        };
                        let keeps = |&fact: &u32| {
                            let block = gates.block_of[fact as usize];
                            draw.keeps(
                                block,
                                fact,
                                step.weights.spans[fact as usize],
                                self.forced[block as usize],
                            )
                        };
                        if !(bag.children.iter().zip(wires).enumerate().all(holds)
                            && facts.iter().skip(1).all(keeps))
                        {
                            continue;
                        }
                    }
                    if step.layout.ends[tuple as usize] <= draw.lane {
                        particle.clear();
                        return visited;
                    }
                    if std::mem::replace(&mut self.marks[state as usize], self.draw) != self.draw {
                        particle.push(state - bag.states.start as u32);
                    }
                }
            }
        }
        visited
    }
}
