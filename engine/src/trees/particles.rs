//! One run of the particle scheme for trees: a step for each size, from the smallest up.
//!
//! A particle is the set of states that accept some tree. Pools, sources and strata are those of
//! `fpras` for circuits; a lane draws a class of symbols and a split where that draws blocks.

use std::ops::Range;

use super::automaton::{Binary, Kind, ROOT};
use super::sizes::{self, Sizes};
use crate::control::{Control, Result, Ticker, filled, push};
use crate::real::Real;
use crate::sampling::fpras::plan::{self, Outlook, Source, Strata};
use crate::sampling::fpras::pool::{self, Pool, Tier};
use crate::sampling::lanes::{Isa, LANES, Lanes, Square, vectorized, words};
use crate::sampling::random::{self, Random};
use crate::sampling::vector::{Vector, transpose};
use crate::sampling::work;

/// Trees of one class and split whose subtrees have the states of a rule, or any states.
#[derive(Clone, Copy)]
struct Part {
    class: u32,
    split: [usize; 2],
    rule: Option<usize>,
}

/// What the lanes of one step draw.
#[derive(Default)]
struct Layout {
    /// The states that have mass, in the order in which they are forced.
    outlooks: Vec<Outlook>,
    sources: Vec<Source>,
    tiers: Vec<Tier>,
    strata: Vec<(Part, Range<usize>)>,
    /// For each rule, where its lanes end: never, unless it is forced.
    ends: Vec<usize>,
    /// The rules that have mass, state by state.
    live: Vec<usize>,
}

/// The wires of one batch.
struct Batch {
    /// For each class, the lanes that draw it.
    classes: Vec<Lanes>,
    /// The states of the two subtrees, in squares of 64, and those of the tree.
    sides: [Vec<Lanes>; 2],
    states: Vec<Lanes>,
}

/// The working memory of one thread.
pub(super) struct Runner<'a> {
    isa: Isa,
    binary: &'a Binary,
    sizes: &'a Sizes,
    /// One for each size.
    pools: Vec<Pool>,
    layout: Layout,
    batch: Batch,
    bits: Box<[Square; 4]>,
    /// For each size, the draws of the last run for each unit of quota.
    pub ratios: Vec<f64>,
}

/// The work of one draw.
pub(super) fn lane_work(binary: &Binary) -> f64 {
    let moving = 3.0 * binary.state_count().div_ceil(64) as f64 * work::SQUARE;
    2.0 * work::PICK + (moving + 4.0 * binary.rules.len() as f64 * work::INPUT) / LANES as f64
}

impl<'a> Runner<'a> {
    pub fn new(isa: Isa, binary: &'a Binary, sizes: &'a Sizes, control: &dyn Control) -> Result<Self> {
        let (states, count) = (binary.state_count(), sizes.size.largest() + 1);
        let side = || work::zeroed(states.next_multiple_of(64), control);
        control.admit(count * size_of::<Pool>())?;
        Ok(Self {
            isa,
            binary,
            sizes,
            pools: (0..count).map(|_| Pool::default()).collect(),
            layout: Layout { ends: filled(0, binary.rules.len(), control)?, ..Layout::default() },
            batch: Batch {
                classes: work::zeroed(binary.classes.len(), control)?,
                sides: [side()?, side()?],
                states: work::zeroed(states, control)?,
            },
            bits: Box::new([[Lanes::NONE; 64]; 4]),
            ratios: filled(0.0, count, control)?,
        })
    }

    /// The mass of the accepted trees, given a quota for each size.
    pub fn run(&mut self, quotas: &[f64], random: &mut Random, control: &dyn Control) -> Result<Real> {
        let (mut total, mut ticker) = (Real::ZERO, Ticker::new(control));
        for (nodes, &quota) in quotas.iter().enumerate().skip(1) {
            self.find_floors(nodes, &mut ticker, control)?;
            if nodes == 1 {
                self.list_leaves(control)?;
            } else {
                self.divide(nodes, quota, random, &mut ticker, control)?;
            }
            self.step(nodes, random, &mut ticker, control)?;
            total += self.pools[nodes].mass[ROOT];
        }
        Ok(total)
    }

    fn find_floors(&mut self, nodes: usize, ticker: &mut Ticker<'_>, control: &dyn Control) -> Result<()> {
        let Self { binary, sizes, pools, layout, .. } = self;
        layout.outlooks.clear();
        layout.live.clear();
        layout.tiers.clear();
        layout.strata.clear();
        layout.ends.fill(usize::MAX);
        ticker.tick(layout.ends.len() / 16)?;
        for state in sizes.used(nodes) {
            let (floor, sum) =
                sizes::floor_and_sum(binary, state, nodes, |nodes, state| pools[nodes].mass[state], ticker)?;
            if !floor.is_zero() {
                push(&mut layout.outlooks, Outlook { state, floor, sum }, control)?;
                for index in binary.rule_range(state) {
                    let rule = &binary.rules[index];
                    let mass = |split| {
                        sizes::tuple_mass(binary, rule, split, |nodes, state| pools[nodes].mass[state])
                    };
                    ticker.tick(1 + nodes / 4)?;
                    if binary.class(rule).kind.splits(nodes).any(|split| !mass(split).is_zero()) {
                        push(&mut layout.live, index, control)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Gives each class of leaves one lane, which makes their pool exact.
    fn list_leaves(&mut self, control: &dyn Control) -> Result<()> {
        let Layout { tiers, strata, .. } = &mut self.layout;
        let (mut class, mut start) = (0, 0);
        let leaves =
            &self.binary.classes[..self.binary.classes.partition_point(|class| class.kind == Kind::Leaf)];
        for alike in leaves.chunk_by(|a, b| a.symbols == b.symbols) {
            let lanes = start..start + alike.len();
            for lane in lanes.clone() {
                push(strata, (Part { class, split: [0, 0], rule: None }, lane..lane + 1), control)?;
                class += 1;
            }
            start = lanes.end.next_multiple_of(64);
            push(tiers, Tier { lanes, weight: Real::from(f64::from(alike[0].symbols)) }, control)?;
        }
        Ok(())
    }

    /// Groups the states into sources, and divides each source's lanes among its parts.
    fn divide(
        &mut self,
        nodes: usize,
        quota: f64,
        random: &mut Random,
        ticker: &mut Ticker<'_>,
        control: &dyn Control,
    ) -> Result<()> {
        let Self { binary, pools, layout: Layout { outlooks, sources, tiers, strata, ends, .. }, .. } = self;
        let (mut free, mut forced) = (Vec::new(), Vec::new());
        for (class, own) in (0..).zip(&binary.classes) {
            for split in own.kind.splits(nodes) {
                ticker.tick(1)?;
                let any = split
                    .iter()
                    .filter(|&&nodes| nodes > 0)
                    .map(|&nodes| pools[nodes].mass[pools[nodes].any()]);
                let mass = Real::from(f64::from(own.symbols)) * any.product();
                if !mass.is_zero() {
                    push(&mut free, (Part { class, split, rule: None }, mass), control)?;
                }
            }
        }
        plan::sources(outlooks, free.iter().map(|part| part.1).sum(), sources, control)?;
        self.ratios[nodes] = sources.iter().map(|source| source.ratio).sum();
        // A pool is used many times, so a lone source saves no draws here.
        plan::tiers_of(sources, sources.iter().map(|source| (quota * source.ratio).ceil()), tiers);
        for (source, tier) in sources.iter().zip(&*tiers) {
            forced.clear();
            for rule in
                outlooks[source.forced.clone()].iter().flat_map(|outlook| binary.rule_range(outlook.state))
            {
                let own = &binary.rules[rule];
                for split in binary.class(own).kind.splits(nodes) {
                    ticker.tick(1)?;
                    let mass = sizes::tuple_mass(binary, own, split, |nodes, state| pools[nodes].mass[state]);
                    if !mass.is_zero() {
                        push(
                            &mut forced,
                            (Part { class: own.class, split, rule: Some(rule) }, mass),
                            control,
                        )?;
                    }
                }
            }
            let parts = if source.forced.is_empty() { &free } else { &forced };
            let (mut line, mut start) = (Strata::new(tier), tier.lanes.start);
            for (place, &(part, mass)) in (1..).zip(parts) {
                ticker.tick(1)?;
                let end = line.next_end(mass, || random.unit());
                let end = if place == parts.len() { tier.lanes.end } else { end.max(start) };
                if end > start {
                    push(strata, (part, start..end), control)?;
                }
                if let Some(rule) = part.rule {
                    ends[rule] = end;
                }
                start = end;
            }
        }
        Ok(())
    }

    /// Draws the lanes of the layout into the pool of this size.
    fn step(
        &mut self,
        nodes: usize,
        random: &mut Random,
        ticker: &mut Ticker<'_>,
        control: &dyn Control,
    ) -> Result<()> {
        let Self { isa, binary, pools, layout, batch, bits, .. } = self;
        let (smaller, [pool, ..]) = pools.split_at_mut(nodes) else { unreachable!("each size has a pool") };
        pool.reset(binary.state_count(), &layout.tiers, control)?;
        batch.states.fill(Lanes::NONE);
        let (mut strata, mut picks) = (&layout.strata[..], [0; LANES]);
        for start in (0..layout.tiers.last().map_or(0, |tier| tier.lanes.end)).step_by(LANES) {
            ticker.tick(200 + binary.state_count())?;
            strata = &strata[strata.partition_point(|stratum| stratum.1.end <= start)..];
            let strata = &strata[..strata.partition_point(|stratum| stratum.1.start < start + LANES)];
            random::fill(*isa, random, bits.as_flattened_mut());
            let mut used = Lanes::NONE;
            for (Part { class, split, rule }, lanes) in strata {
                let lanes = lanes.start.saturating_sub(start)..(lanes.end - start).min(LANES);
                let (mask, own) = (Lanes::range(&lanes), &mut batch.classes[*class as usize]);
                (used, *own) = (used.or(mask), own.or(mask));
                for side in 0..binary.classes[*class as usize].kind.arity() {
                    let (from, picks) = (&mut smaller[split[side]], &mut picks[lanes.clone()]);
                    let state = rule.map_or(from.any(), |rule| binary.rules[rule].children[side] as usize);
                    let words = [0, 1].map(|square| &words(&bits[2 * side + square])[lanes.clone()]);
                    from.pick(*isa, state, words, picks, control)?;
                    from.copy_rows(picks, lanes.start, &mut batch.sides[side]);
                }
            }
            let kept = evaluate(*isa, binary, layout, batch, start, &used, ticker)?;
            pool::store(*isa, pool, start / LANES, &batch.states, &kept);
            strata.iter().for_each(|stratum| batch.classes[stratum.0.class as usize] = Lanes::NONE);
        }
        pool.weigh(*isa, ticker)
    }
}

vectorized! {
    /// Sets the tree's states from the rows of its subtrees. Returns the lanes among `used` in which
    /// no forced rule before their own applies.
    fn evaluate<V>(
        binary: &Binary,
        layout: &Layout,
        batch: &mut Batch,
        start: usize,
        used: &Lanes,
        ticker: &mut Ticker<'_>,
    ) -> Result<Lanes> {
        let Batch { classes, sides, states } = batch;
        for side in sides.iter_mut() {
            for square in side.as_chunks_mut::<64>().0 {
                transpose::<V>(square);
            }
        }
        let mut kept = V::load(used);
        for rules in layout.live.chunk_by(|&a, &b| binary.rules[a].state == binary.rules[b].state) {
            let mut any = V::splat(0);
            for &index in rules {
                ticker.tick(1)?;
                let rule = &binary.rules[index];
                let mut truth = V::load(&classes[rule.class as usize]);
                for (side, &child) in sides.iter().zip(&rule.children).take(binary.class(rule).kind.arity()) {
                    truth = truth.and(V::load(&side[child as usize]));
                }
                any = any.or(truth);
                match layout.ends[index].saturating_sub(start) {
                    0 => kept = kept.and_not(truth),
                    LANES.. => {}
                    end => kept = kept.and_not(truth.and_not(V::load(&Lanes::below(end)))),
                }
            }
            states[binary.rules[rules[0]].state as usize] = any.store();
        }
        Ok(kept.store())
    }
}
