//! One run of the particle scheme: a step for each bag, from the leaves up.

use std::ops::Range;

use super::plan::{self, Outlook, Source, Strata};
use super::pool::{self, Pool, Tier};
use super::{Weights, is_closed};
use crate::control::{self, Control, Result, Ticker};
use crate::real::Real;
use crate::sampling::bounds::Floor;
use crate::sampling::dice::{self, Batch};
use crate::sampling::gates::{self, Gates, Span};
use crate::sampling::lanes::{Isa, LANES, Lanes, Square, vectorized, words};
use crate::sampling::random::{self, Random};
use crate::sampling::vector::Vector;
use crate::sampling::work::{self, Clock, Phase};

/// Consecutive lanes that force one tuple, or none.
struct Stratum {
    tuple: Option<usize>,
    lanes: Range<usize>,
}

/// A forced state, and where the lanes of its first and last tuples end.
struct Forced {
    state: usize,
    first_end: usize,
    last_end: usize,
}

/// The lanes of the step at hand.
#[derive(Default)]
struct Layout {
    outlooks: Vec<Outlook>,
    sources: Vec<Source>,
    tiers: Vec<Tier>,
    strata: Vec<Stratum>,
    forced: Vec<Forced>,
    /// For each tuple of the circuit, its mass, and where its lanes end if it is forced.
    masses: Vec<Real>,
    ends: Vec<usize>,
}

/// The working memory of one thread.
pub struct Runner<'a> {
    isa: Isa,
    gates: &'a Gates,
    batch: Batch,
    second: Box<Square>,
    picks: Box<[u32; LANES]>,
    layout: Layout,
    seen: Vec<u64>,
    pools: Vec<Pool>,
    spare: Vec<Pool>,
    pub clock: Clock,
    /// The lanes that each bag drew in the last run.
    pub drawn: Vec<f64>,
}

impl<'a> Runner<'a> {
    pub fn new(isa: Isa, gates: &'a Gates, control: &dyn Control) -> Result<Self> {
        let masses = control::filled(Real::ZERO, gates.tuple_count(), control)?;
        let ends = control::filled(0, gates.tuple_count(), control)?;
        Ok(Self {
            isa,
            gates,
            batch: Batch::new(gates, control)?,
            second: Box::new([Lanes::NONE; 64]),
            picks: Box::new([0; LANES]),
            layout: Layout { masses, ends, ..Layout::default() },
            seen: Vec::new(),
            pools: gates.bags.iter().map(|_| Pool::default()).collect(),
            spare: Vec::new(),
            clock: Clock::default(),
            drawn: vec![0.0; gates.bags.len()],
        })
    }

    /// An unbiased estimate of the frequency, with relative variance at most
    /// `prod (1 + 1 / quota) - 1` over the bags that are not closed; `None` if it would take more
    /// work than `budget`.
    pub fn run(
        &mut self,
        weights: &Weights<'_>,
        quotas: &[f64],
        mut budget: f64,
        random: &mut Random,
        control: &dyn Control,
    ) -> Result<Option<Real>> {
        let gates = self.gates;
        let mut ticker = Ticker::new(control);
        self.drawn.fill(0.0);
        for (index, bag) in gates.bags.iter().enumerate() {
            let free =
                bag.children.iter().map(|&child| self.pools[child].mass[self.pools[child].any()]).product();
            let mut pool = std::mem::take(&mut self.pools[index]);
            if is_closed(gates, bag) {
                pool.set_single(free * weights.closed[index]);
            } else {
                self.survey(weights, bag, &mut ticker, control)?;
                plan::sources(&mut self.layout.outlooks, free, &mut self.layout.sources, control)?;
                self.drawn[index] = plan::lane_counts(&self.layout.sources, quotas[index]).sum();
                budget -= self.drawn[index] * weights.lane_work[index];
                if budget < 0.0 {
                    return Ok(None);
                }
                self.layout.divide(gates, quotas[index], random, &mut ticker, control)?;
                self.clock.lap(Phase::Plan);
                if bag.states.len() != 1 {
                    pool = self.spare.pop().unwrap_or(pool);
                }
                self.step(weights, bag, &mut pool, random, &mut ticker, control)?;
            }
            self.pools[index] = pool;
            for &child in &bag.children {
                if !self.pools[child].is_single() {
                    self.spare.push(std::mem::take(&mut self.pools[child]));
                }
            }
        }
        Ok(Some(self.pools[gates.bags.len() - 1].mass[0]))
    }

    /// Finds the mass of each tuple, and a floor for each state that has mass.
    fn survey(
        &mut self,
        weights: &Weights<'_>,
        bag: &Span,
        ticker: &mut Ticker<'_>,
        control: &dyn Control,
    ) -> Result<()> {
        let Self { isa, gates, layout, pools, seen, .. } = self;
        let odds = weights.odds;
        layout.outlooks.clear();
        control::reserve(&mut layout.outlooks, bag.states.len(), control)?;
        for state in bag.states.clone() {
            let (mut floor, mut sum) = (Floor::EMPTY, Real::ZERO);
            for tuple in gates.tuples(state) {
                ticker.tick(1 + bag.children.len())?;
                let mut mass = odds.chance[tuple];
                for (&child, &wire) in bag.children.iter().zip(gates.split(bag, tuple).1) {
                    mass *= pools[child].mass[gates.state_on(wire) - gates.bags[child].states.start];
                }
                layout.masses[tuple] = mass;
                floor.add(mass, odds.share[tuple]);
                sum += mass;
            }
            let mut floor = floor.value();
            if let [child] = bag.children[..]
                && !pools[child].is_single()
                && floor * Real::from(1.1) < sum
            {
                // Each of the child's particles makes the state true with at least the chance of
                // the first tuple that it serves.
                let words = pool::word_count(&pools[child]);
                seen.clear();
                control::reserve(seen, words, control)?;
                seen.resize(words, 0);
                let mut served = Real::ZERO;
                for tuple in gates.tuples(state) {
                    ticker.tick(1 + words / 32)?;
                    let below = gates.state_on(gates.split(bag, tuple).1[0]) - gates.bags[child].states.start;
                    served += odds.chance[tuple] * pool::new_mass(*isa, &pools[child], below, seen);
                }
                floor = floor.max(served);
            }
            if !floor.is_zero() {
                layout.outlooks.push(Outlook { state, floor, sum });
            }
        }
        Ok(())
    }

    /// Draws the particles of the layout into `pool`.
    fn step(
        &mut self,
        weights: &Weights<'_>,
        bag: &Span,
        pool: &mut Pool,
        random: &mut Random,
        ticker: &mut Ticker<'_>,
        control: &dyn Control,
    ) -> Result<()> {
        let (isa, gates) = (self.isa, self.gates);
        let states = gates.fact_count() + bag.states.start..gates.fact_count() + bag.states.end;
        let single = states.len() == 1;
        if !single {
            pool.reset(states.len(), &self.layout.tiers, control)?;
        }
        let lanes = self.layout.tiers.last().map_or(0, |tier| tier.lanes.end);
        let (mut first, mut hits) = (0, 0);
        for start in (0..lanes).step_by(LANES) {
            first += self.layout.strata[first..].partition_point(|stratum| stratum.lanes.end <= start);
            let strata =
                first..self.layout.strata.partition_point(|stratum| stratum.lanes.start < start + LANES);
            self.load_children(bag, strata.clone(), start, random, ticker, control)?;
            let used = force(gates, bag, &self.layout.strata[strata], start, &mut self.batch, ticker)?;
            dice::draw(isa, gates, bag, weights.dice, &mut self.batch, random, ticker)?;
            self.clock.lap(Phase::Draw);
            gates::evaluate(isa, gates, bag, &mut self.batch.wires, ticker)?;
            let kept = first_true(isa, gates, &self.layout, &self.batch.wires, start, &used, ticker)?;
            self.clock.lap(Phase::Evaluate);
            if single {
                hits += u64::from(kept.and(self.batch.wires[states.start]).count());
            } else {
                pool::store(isa, pool, start / LANES, &self.batch.wires[states.clone()], &kept);
            }
            self.clock.lap(Phase::Store);
        }
        if single {
            pool.set_single(
                self.layout.tiers.first().map_or(Real::ZERO, |tier| tier.weight * Real::from(hits as f64)),
            );
        } else {
            pool.weigh(isa, ticker)?;
        }
        self.clock.lap(Phase::Store);
        Ok(())
    }

    /// Gives each lane of the batch at `start` its own draw of one particle of each child.
    fn load_children(
        &mut self,
        bag: &Span,
        strata: Range<usize>,
        start: usize,
        random: &mut Random,
        ticker: &mut Ticker<'_>,
        control: &dyn Control,
    ) -> Result<()> {
        let Self { isa, gates, batch, second, picks, layout, pools, clock, .. } = self;
        for (position, &child) in bag.children.iter().enumerate() {
            let (pool, states) = (&mut pools[child], &gates.bags[child].states);
            let wires = &mut batch.wires[gates.fact_count()..][states.clone()];
            if pool.is_single() {
                wires[0] = Lanes::ALL;
                continue;
            }
            ticker.tick(100 + states.len())?;
            random::fill(*isa, random, &mut *batch.square);
            random::fill(*isa, random, &mut **second);
            picks.fill(0);
            for stratum in &layout.strata[strata.clone()] {
                let lanes = within(&stratum.lanes, start);
                let state = stratum.tuple.map_or(pool.any(), |tuple| {
                    gates.state_on(gates.split(bag, tuple).1[position]) - states.start
                });
                let words = [&words(&*batch.square)[lanes.clone()], &words(&**second)[lanes.clone()]];
                pool.pick(*isa, state, words, &mut picks[lanes], control)?;
            }
            clock.lap(Phase::Pick);
            pool::gather(*isa, pool, picks, &mut batch.square, wires);
            clock.lap(Phase::Gather);
        }
        Ok(())
    }
}

impl Layout {
    /// Turns the sources into tiers and strata.
    fn divide(
        &mut self,
        gates: &Gates,
        quota: f64,
        random: &mut Random,
        ticker: &mut Ticker<'_>,
        control: &dyn Control,
    ) -> Result<()> {
        plan::tiers(&self.sources, quota, &mut self.tiers);
        self.strata.clear();
        self.forced.clear();
        control::reserve(&mut self.forced, self.outlooks.len(), control)?;
        for (source, tier) in self.sources.iter().zip(&self.tiers) {
            let outlooks = &self.outlooks[source.forced.clone()];
            let Some(last) = outlooks.last() else {
                self.strata.push(Stratum { tuple: None, lanes: tier.lanes.clone() });
                continue;
            };
            let last = gates.tuples(last.state).rfind(|&tuple| !self.masses[tuple].is_zero());
            let (mut strata, mut start) = (Strata::new(tier), tier.lanes.start);
            for &Outlook { state, .. } in outlooks {
                for tuple in gates.tuples(state) {
                    ticker.tick(1)?;
                    let end = strata.next_end(self.masses[tuple], || random.unit());
                    let end = if Some(tuple) == last { tier.lanes.end } else { end.max(start) };
                    if end > start {
                        control::reserve(&mut self.strata, 1, control)?;
                        self.strata.push(Stratum { tuple: Some(tuple), lanes: start..end });
                    }
                    (self.ends[tuple], start) = (end, end);
                }
                self.forced.push(Forced {
                    state,
                    first_end: self.ends[gates.tuples(state).start],
                    last_end: start,
                });
            }
        }
        Ok(())
    }
}

/// The part of `lanes` in the batch at `start`, counted from there.
fn within(lanes: &Range<usize>, start: usize) -> Range<usize> {
    lanes.start.saturating_sub(start)..(lanes.end - start).min(LANES)
}

/// Makes the facts of each lane's tuple stay, and returns the lanes that are in use.
fn force(
    gates: &Gates,
    bag: &Span,
    strata: &[Stratum],
    start: usize,
    batch: &mut Batch,
    ticker: &mut Ticker<'_>,
) -> Result<Lanes> {
    let facts = |stratum: &Stratum| stratum.tuple.map_or(&[][..], |tuple| gates.split(bag, tuple).0);
    let block_of = |fact: u32| gates.block_of[fact as usize] as usize;
    let mut used = Lanes::NONE;
    for stratum in strata {
        let lanes = Lanes::range(&within(&stratum.lanes, start));
        used = used.or(lanes);
        for &fact in facts(stratum) {
            let block = block_of(fact);
            if batch.forced[block].is_zero() {
                ticker.tick(gates.block(block).len())?;
                batch.wires[gates.block(block)].fill(Lanes::NONE);
            }
            batch.forced[block] = batch.forced[block].or(lanes);
            batch.wires[fact as usize] = batch.wires[fact as usize].or(lanes);
        }
    }
    Ok(used)
}

vectorized! {
    /// The lanes among `used` in which no forced tuple before their own is true.
    fn first_true<V>(
        gates: &Gates,
        layout: &Layout,
        wires: &[Lanes],
        start: usize,
        used: &Lanes,
        ticker: &mut Ticker<'_>,
    ) -> Result<Lanes> {
        let mut kept = V::load(used);
        for forced in &layout.forced {
            if forced.first_end >= start + LANES {
                break;
            }
            if forced.last_end <= start {
                kept = kept.and_not(V::load(&wires[gates.fact_count() + forced.state]));
                continue;
            }
            for tuple in gates.tuples(forced.state) {
                ticker.tick(1)?;
                let mut truth = gates.truth::<V>(tuple, wires);
                match layout.ends[tuple].saturating_sub(start) {
                    0 => {}
                    LANES.. => break,
                    end => truth = truth.and_not(V::load(&Lanes::below(end))),
                }
                kept = kept.and_not(truth);
            }
        }
        Ok(kept.store())
    }
}

/// The work of one lane of a bag's step.
pub fn lane_work(gates: &Gates, bag: &Span, dice: &dice::Dice) -> f64 {
    let moving = |bag: &Span| match bag.states.len() {
        1 => 0.0,
        states => states.div_ceil(64) as f64 * work::SQUARE + LANES as f64 * work::PICK / 2.0,
    };
    let children: f64 = bag.children.iter().map(|&child| moving(&gates.bags[child])).sum();
    (3.0 * work::BAG + dice.batch_work(gates, bag) + moving(bag) + children) / LANES as f64
}
