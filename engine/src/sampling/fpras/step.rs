//! One run of the particle scheme: a step for each bag, from the leaves up.

use std::ops::Range;

use super::layout::{Layout, Stratum, free_mass};
use super::lists::Lists;
use super::plan;
use super::pool::{self, Pool};
use super::sparse::{self, Sparse};
use super::weights::{Weights, is_closed};
use crate::control::{Control, Result, Ticker};
use crate::real::Real;
use crate::sampling::draws::{self, Batch};
use crate::sampling::gates::{self, Gates, Span};
use crate::sampling::lanes::{Isa, LANES, Lanes, Square, vectorized, words};
use crate::sampling::random::{self, Random};
use crate::sampling::vector::Vector;
use crate::sampling::work::{self, Clock, Phase};

/// No sparse draw takes less work than this.
const LEAST_SPARSE_WORK: f64 = 100.0;
/// Lanes keep their particles as lists if fewer than one state in so many is true.
const STATES_PER_LISTED: f64 = 48.0;

/// The working memory of one thread.
pub struct Runner<'a> {
    isa: Isa,
    gates: &'a Gates,
    batch: Batch,
    second: Box<Square>,
    picks: Box<[u32; LANES]>,
    /// The lanes and states that are true in a batch, and the states of each lane.
    pairs: Vec<(u32, u32)>,
    by_lane: Lists,
    layout: Layout,
    pools: Vec<Pool>,
    spare: Vec<Pool>,
    pub clock: Clock,
    sparse: Sparse,
    /// Sparse steps are taken where their forecast is below this many times that of lanes, and lists likewise.
    pub sparse_bias: f64,
    /// What each bag took in the last run.
    pub steps: Vec<Effort>,
}

/// What one step took.
#[derive(Clone, Copy, Default)]
pub struct Effort {
    pub draws: f64,
    pub work_per_draw: f64,
    pub bytes_per_draw: f64,
}

impl<'a> Runner<'a> {
    pub fn new(isa: Isa, gates: &'a Gates, control: &dyn Control) -> Result<Self> {
        Ok(Self {
            isa,
            gates,
            batch: Batch::new(gates, control)?,
            second: Box::new([Lanes::NONE; 64]),
            picks: Box::new([0; LANES]),
            pairs: Vec::new(),
            by_lane: Lists::default(),
            layout: Layout::new(gates, control)?,
            pools: gates.bags.iter().map(|_| Pool::default()).collect(),
            spare: Vec::new(),
            clock: Clock::default(),
            sparse: Sparse::default(),
            sparse_bias: 1.0,
            steps: vec![Effort::default(); gates.bags.len()],
        })
    }

    /// An unbiased estimate of each root state's frequency, with relative variance at most
    /// `prod (1 + 1 / quota) - 1` over the bags that are not closed; `None` if it would take more
    /// work than `budget`.
    pub fn run(
        &mut self,
        weights: &Weights<'_>,
        quotas: &[f64],
        mut budget: f64,
        random: &mut Random,
        control: &dyn Control,
    ) -> Result<Option<&[Real]>> {
        let gates = self.gates;
        let mut ticker = Ticker::new(control);
        self.steps.fill(Effort::default());
        for (index, bag) in gates.bags.iter().enumerate() {
            let mut pool = std::mem::take(&mut self.pools[index]);
            if is_closed(gates, bag) {
                pool.set_single(free_mass(bag, &self.pools) * weights.closed[index]);
            } else {
                ticker.tick(gates.input_count(bag))?;
                self.layout.find_sources(self.isa, gates, bag, weights.odds, &self.pools, control)?;
                let draws = plan::lane_counts(&self.layout.sources, quotas[index]).sum();
                // A draw makes about so many states true, besides a forced one.
                let sum = self.layout.outlooks.iter().map(|outlook| outlook.sum).sum::<Real>();
                let listed = if draws > 0.0 {
                    2.0 + (sum / free_mass(bag, &self.pools)).to_f64()
                } else {
                    f64::INFINITY
                };
                let as_lists = bag.states.len() > 1
                    && listed * STATES_PER_LISTED < self.sparse_bias * bag.states.len() as f64;
                let bytes = if as_lists { 8.0 * listed } else { Pool::bytes_per_particle(bag.states.len()) };
                let in_lanes = (weights.lane_work[index], bytes);
                let limit = self.sparse_bias * in_lanes.0;
                let may_pay = draws > 0.0 && limit > LEAST_SPARSE_WORK;
                let sparse = may_pay.then(|| sparse::best_driver(gates, bag, &self.pools)).flatten();
                let sparse = sparse.filter(|&(_, work)| work < limit);
                let (work_per_draw, bytes_per_draw) =
                    sparse.map_or(in_lanes, |(_, work)| (work, work / work::VISIT));
                self.steps[index] = Effort { draws, work_per_draw, bytes_per_draw };
                budget -= draws * work_per_draw;
                if budget < 0.0 {
                    return Ok(None);
                }
                self.layout.divide(gates, quotas[index], random, &mut ticker, control)?;
                self.clock.lap(Phase::Plan);
                if bag.states.len() != 1 {
                    pool = self.spare.pop().unwrap_or(pool);
                }
                if let Some((driver, _)) = sparse {
                    let step =
                        sparse::Step { isa: self.isa, gates, index, driver, layout: &self.layout, weights };
                    self.sparse.step(&step, &mut self.pools, &mut pool, random, control)?;
                    self.clock.lap(Phase::Evaluate);
                } else {
                    self.step(weights, bag, &mut pool, as_lists, random, control)?;
                }
            }
            self.pools[index] = pool;
            for &child in &bag.children {
                if !self.pools[child].is_single() {
                    self.spare.push(std::mem::take(&mut self.pools[child]));
                }
            }
        }
        Ok(Some(&self.pools[gates.bags.len() - 1].mass[..gates.roots().len()]))
    }

    /// Draws the particles of the layout into `pool`, in lanes. They may be kept `as_lists`.
    fn step(
        &mut self,
        weights: &Weights<'_>,
        bag: &Span,
        pool: &mut Pool,
        as_lists: bool,
        random: &mut Random,
        control: &dyn Control,
    ) -> Result<()> {
        let (isa, gates, ticker) = (self.isa, self.gates, &mut Ticker::new(control));
        let states = gates.fact_count() + bag.states.start..gates.fact_count() + bag.states.end;
        let single = states.len() == 1;
        if as_lists {
            pool.reset_sparse(states.len());
        } else if !single {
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
            draws::draw(isa, gates, bag, weights.distribution, &mut self.batch, random, ticker)?;
            self.clock.lap(Phase::Draw);
            gates::evaluate(isa, gates, bag, &mut self.batch.wires, ticker)?;
            let kept = first_true(isa, gates, &self.layout, &self.batch.wires, start, &used, ticker)?;
            self.clock.lap(Phase::Evaluate);
            if single {
                hits += u64::from(kept.and(self.batch.wires[states.start]).count());
            } else if as_lists {
                ticker.tick(states.len() / 4)?;
                pool::list(isa, &self.batch.wires[states.clone()], &kept, &mut self.pairs, control)?;
                self.by_lane.group(LANES, self.pairs.iter().copied(), control)?;
                pool.push_lanes(&self.by_lane, start, &self.layout.tiers, control)?;
            } else {
                pool::store(isa, pool, start / LANES, &self.batch.wires[states.clone()], &kept);
            }
            self.clock.lap(Phase::Store);
        }
        if single {
            pool.set_single(
                self.layout.tiers.first().map_or(Real::ZERO, |tier| tier.weight * Real::from(hits as f64)),
            );
        } else if as_lists {
            pool.weigh_sparse(control)?;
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
