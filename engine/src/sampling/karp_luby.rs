//! `karp_luby`: draw a witness by weight, draw the rest of the repair, and score one over the
//! number of witnesses in it.
//!
//! The mean score is the frequency over the total weight of all witnesses, so it needs about that
//! many samples for each unit of score. The circuit must be decomposable. Under a mixture the
//! witness is drawn from the reference, and the score is corrected by a ratio of at most 1.
//!
//! With several root states, each lane draws its witness from any one of them, and scores for all
//! that are true in its repair (docs/internals/algorithm.md, "Many answers").

use super::average::Scorer;
use super::draws::{self, Batch, Distribution};
use super::gates::{self, Gates, Span};
use super::lanes::{Isa, LANES, Lanes, vectorized, words};
use super::problem::Problem;
use super::random::{self, Choices, Random};
use super::stopping::Tally;
use super::vector::Vector;
use super::{mixture, work};
use crate::control::{self, Control, Result, Ticker};
use crate::real::Real;
use crate::request::Method;

/// With more states than this, witnesses are counted in 8 lanes at a time rather than 32 or 64.
const FEW_STATES: usize = 1 << 13;
/// Counts stop growing here; a score this small adds nothing to any mean that can be sampled.
const MOST_WITNESSES: f64 = 1e150;
/// Root states share samples only if the witnesses of each count this much. A count that has stopped
/// growing then still makes every score negligible.
const LEAST_WORTH: f64 = 1e-50;

pub struct KarpLuby<'a> {
    isa: Isa,
    problem: &'a Problem<'a>,
    distribution: &'a Distribution,
    /// One table for each state; a tuple's slot has the tuple's number.
    tuples: Choices,
    components: Choices,
    /// For each root state, its frequency over its mean score.
    pub scales: Vec<Real>,
    /// For each root state, what its witnesses count: the least total weight of any, over its own.
    worth: Vec<f64>,
    batch_work: f64,
}

pub struct Scratch {
    batch: Batch,
    /// For each bag and lane, the wire of the state that the lane's witness goes through.
    wanted: Vec<[u32; LANES]>,
    /// The tuples chosen in the bag at hand.
    chosen: Box<[u32; LANES]>,
    /// Each lane's correction under a mixture.
    ratios: Vec<Real>,
    counts: Vec<Lanes>,
}

impl Scratch {
    /// The lanes that keep each fact, after a draw.
    pub fn wires(&mut self) -> &mut [Lanes] {
        &mut self.batch.wires
    }
}

impl<'a> KarpLuby<'a> {
    pub fn new(
        isa: Isa,
        problem: &'a Problem<'a>,
        distribution: &'a Distribution,
        control: &dyn Control,
    ) -> Result<Self> {
        let gates = &problem.gates;
        let mut ticker = Ticker::new(control);
        let mut totals = control::filled(Real::ZERO, gates.state_count(), control)?;
        let (mut tuples, mut weights) = (Choices::default(), Vec::new());
        let mut batch_work = 0.0;
        for bag in &gates.bags {
            for state in bag.states.clone() {
                let weigh = |tuple: usize| {
                    let below = gates.split(bag, tuple).1.iter().map(|&wire| totals[gates.state_on(wire)]);
                    below.fold(problem.odds().chance[tuple], |weight, total| weight * total)
                };
                let mut total = Real::ZERO;
                weights.clear();
                control::reserve(&mut weights, gates.tuples(state).len(), control)?;
                for tuple in gates.tuples(state) {
                    ticker.tick(1 + bag.children.len())?;
                    total += weigh(tuple);
                }
                for tuple in gates.tuples(state) {
                    ticker.tick(1 + bag.children.len())?;
                    weights.push((weigh(tuple) / total).to_f64());
                }
                tuples.push(&mut weights, control)?;
                totals[state] = total;
            }
            let inputs = gates.input_count(bag) as f64;
            batch_work += distribution.batch_work(gates, bag)
                + inputs * work::COUNT
                + LANES as f64 * work::PICK * (1.0 + 0.4 * inputs / bag.tuples.len().max(1) as f64);
        }
        let roots = &totals[gates.roots()];
        if roots.len() > 1 {
            batch_work += roots.len() as f64 * 4.0 * work::COUNT + LANES as f64 * 4.0 * work::PICK;
        }
        let most = mixture::overall(problem.components(), problem.spreads()).most;
        let (count, least) =
            (Real::from(roots.len() as f64), roots.iter().min().copied().unwrap_or(Real::ONE));
        let scales = roots.iter().map(|&total| count * total * most).collect();
        let worth = roots.iter().map(|&total| (least / total).to_f64()).collect();
        let mut components = Choices::default();
        if problem.components().len() > 1 {
            let parts = problem.components().iter().zip(problem.spreads());
            let mut weights: Vec<_> =
                parts.map(|(part, spread)| (part.weight * spread.most / most).to_f64()).collect();
            components.push(&mut weights, control)?;
            batch_work += (LANES * gates.bags.len()) as f64 * work::SCALAR;
        }
        Ok(Self { isa, problem, distribution, tuples, components, scales, worth, batch_work })
    }

    /// Whether the root states' weights are near enough to each other for `f64`.
    pub fn can_share(&self) -> bool {
        self.worth.iter().all(|&worth| worth > LEAST_WORTH)
    }

    /// Scores one sample in each lane for each root state.
    pub fn score_each(
        &self,
        scratch: &mut Scratch,
        random: &mut Random,
        tallies: &mut [Tally],
        ticker: &mut Ticker<'_>,
    ) -> Result<()> {
        let gates = &self.problem.gates;
        let first = gates.fact_count() + gates.roots().start;
        random::fill(self.isa, random, &mut *scratch.batch.square);
        for (wanted, &word) in
            scratch.wanted[gates.bags.len() - 1].iter_mut().zip(words(&*scratch.batch.square))
        {
            *wanted = (first + random::scale(word, tallies.len()).0) as u32;
        }
        let scores = self.draw(scratch, random, ticker)?;
        for bag in &gates.bags {
            gates::evaluate(self.isa, gates, bag, &mut scratch.batch.wires, ticker)?;
        }
        for ((tally, lanes), worth) in tallies.iter_mut().zip(&scratch.batch.wires[first..]).zip(&self.worth)
        {
            ticker.tick(8)?;
            *tally += Tally::of_lanes(*lanes, |lane| worth * scores[lane]);
        }
        Ok(())
    }

    /// Draws a witness of each lane's wanted root state and a repair around it. Returns each lane's
    /// correction over the worth of all witnesses in that repair.
    pub fn draw(
        &self,
        scratch: &mut Scratch,
        random: &mut Random,
        ticker: &mut Ticker<'_>,
    ) -> Result<[f64; LANES]> {
        let (isa, gates, spreads) = (self.isa, &self.problem.gates, self.problem.spreads());
        scratch.batch.draw_components(isa, &self.components, spreads.len(), random);
        scratch.ratios.clear();
        scratch
            .ratios
            .extend(scratch.batch.component.iter().map(|&part| Real::ONE / spreads[part as usize].most));
        for (index, bag) in gates.bags.iter().enumerate().rev().filter(|(_, bag)| !bag.states.is_empty()) {
            for fact in bag.facts.clone() {
                ticker.tick(1)?;
                scratch.batch.wires[fact] = Lanes::NONE;
            }
            random::fill(isa, random, &mut *scratch.batch.square);
            descend(isa, gates, index, &self.tuples, scratch);
            ticker.tick(LANES / 4 * (1 + bag.children.len()))?;
            self.correct(bag, scratch);
            draws::draw(isa, gates, bag, self.distribution, &mut scratch.batch, random, ticker)?;
        }
        let mut witnesses = [Lanes::NONE; 64];
        count(isa, gates, &scratch.batch.wires, &self.worth, &mut scratch.counts, &mut witnesses, ticker)?;
        let ratio = |lane: usize| scratch.ratios.get(lane).map_or(1.0, |ratio| ratio.to_f64());
        Ok(std::array::from_fn(|lane| ratio(lane) / f64::from_bits(words(&witnesses)[lane])))
    }

    /// Multiplies each lane's ratio by that of the facts of its chosen tuple.
    fn correct(&self, bag: &Span, scratch: &mut Scratch) {
        let Problem { gates, reference, .. } = self.problem;
        for (lane, ratio) in scratch.ratios.iter_mut().enumerate() {
            let stay = &self.problem.components()[scratch.batch.component[lane] as usize].stay;
            for &fact in gates.split(bag, scratch.chosen[lane] as usize).0 {
                let fact = gates.source[fact as usize] as usize;
                *ratio *= Real::from(stay[fact] / reference[fact]);
            }
        }
    }
}

impl Scorer for KarpLuby<'_> {
    const METHOD: Method = Method::KarpLuby;
    type Scratch = Scratch;

    fn scale(&self) -> Real {
        self.scales[0]
    }

    fn batch_work(&self) -> f64 {
        self.batch_work
    }

    fn scratch(&self, control: &dyn Control) -> Result<Scratch> {
        let gates = &self.problem.gates;
        let width = if gates.state_count() <= FEW_STATES { 8 } else { 1 };
        let mut wanted = Vec::new();
        control.admit(gates.bags.len() * size_of::<[u32; LANES]>())?;
        wanted.resize(gates.bags.len(), [gates.wire_count() as u32 - 1; LANES]);
        Ok(Scratch {
            batch: Batch::new(gates, control)?,
            wanted,
            chosen: Box::new([0; LANES]),
            ratios: Vec::new(),
            counts: work::zeroed(gates.state_count() * width, control)?,
        })
    }

    fn score(&self, scratch: &mut Scratch, random: &mut Random, ticker: &mut Ticker<'_>) -> Result<Tally> {
        let mut tally = Tally { count: LANES as f64, ..Tally::default() };
        for score in self.draw(scratch, random, ticker)? {
            tally.sum += score;
            tally.squares += score * score;
        }
        Ok(tally)
    }

    fn variance(mean: f64, seen: &Tally) -> f64 {
        let relative = if seen.squares > 0.0 { seen.squares / seen.sum / seen.mean() - 1.0 } else { 0.0 };
        (relative * mean * mean).clamp(0.0, mean * (1.0 - mean))
    }
}

vectorized! {
    /// Chooses a tuple of each lane's wanted state, by the random words in the batch's square,
    /// forces its facts, and passes its child states on.
    fn descend<V>(gates: &Gates, index: usize, choices: &Choices, scratch: &mut Scratch) {
        let Scratch { batch, wanted, chosen, .. } = scratch;
        let bag = &gates.bags[index];
        for ((chosen, &wire), &word) in chosen.iter_mut().zip(&wanted[index]).zip(words(&*batch.square)) {
            let tuples = gates.tuples(gates.state_on(wire));
            *chosen = (tuples.start + choices.pick(tuples.start, tuples.len(), word)) as u32;
        }
        let wires = &mut batch.wires[..];
        for (lane, &tuple) in chosen.iter().enumerate() {
            match *gates.split(bag, tuple as usize).0 {
                [fact] => wires[fact as usize].set(lane),
                ref facts => facts.iter().for_each(|&fact| wires[fact as usize].set(lane)),
            }
        }
        for (from_end, &child) in (1..).zip(bag.children.iter().rev()) {
            for (wanted, &tuple) in wanted[child].iter_mut().zip(chosen.iter()) {
                *wanted = gates.input_from_end(tuple as usize, from_end);
            }
        }
        for block in bag.blocks.clone() {
            let mut any = V::splat(0);
            for wire in &wires[gates.block(block)] {
                any = any.or(V::load(wire));
            }
            batch.forced[block] = any.store();
        }
    }
}

vectorized! {
    /// Counts the witnesses in each lane, each at the worth of its root state, as the bits of an `f64`.
    fn count<V>(
        gates: &Gates,
        wires: &[Lanes],
        worth: &[f64],
        counts: &mut [Lanes],
        out: &mut [Lanes; 64],
        ticker: &mut Ticker<'_>,
    ) -> Result<()> {
        match gates.state_count() {
            ..=FEW_STATES if V::MANY_REGISTERS => count_in_groups::<V, 8>(gates, wires, worth, counts, out, ticker),
            ..=FEW_STATES => count_in_groups::<V, 4>(gates, wires, worth, counts, out, ticker),
            _ => count_in_groups::<V, 1>(gates, wires, worth, counts, out, ticker),
        }
    }
}

/// Makes one pass over the circuit for each `8 * WIDTH` lanes.
#[inline(always)]
fn count_in_groups<V: Vector, const WIDTH: usize>(
    gates: &Gates,
    wires: &[Lanes],
    worth: &[f64],
    counts: &mut [Lanes],
    out: &mut [Lanes; 64],
    ticker: &mut Ticker<'_>,
) -> Result<()> {
    let counts = counts.as_chunks_mut::<WIDTH>().0;
    let (one, most) = (V::splat(1f64.to_bits()), V::splat(MOST_WITNESSES.to_bits()));
    for (group, out) in out.as_chunks_mut::<WIDTH>().0.iter_mut().enumerate() {
        let (word, shift) = (group * WIDTH / 8, group * WIDTH % 8 * 8);
        for bag in &gates.bags {
            for state in bag.states.clone() {
                let mut sums = [V::splat(0); WIDTH];
                for tuple in gates.tuples(state) {
                    ticker.tick(1 + bag.children.len() / 2)?;
                    let (facts, below) = gates.split(bag, tuple);
                    let lanes = |fact: u32| wires[fact as usize].0[word] >> shift;
                    let kept = match *facts {
                        [fact] => lanes(fact),
                        _ => facts.iter().fold(u64::MAX, |all, &fact| all & lanes(fact)),
                    };
                    let mut products = [one; WIDTH];
                    if let Some((&first, rest)) = below.split_first() {
                        for (product, count) in products.iter_mut().zip(&counts[gates.state_on(first)]) {
                            *product = V::load(count);
                        }
                        for &wire in rest {
                            for (product, count) in products.iter_mut().zip(&counts[gates.state_on(wire)]) {
                                *product = product.float_mul(V::load(count)).float_min(most);
                            }
                        }
                    }
                    for (byte, (sum, product)) in sums.iter_mut().zip(products).enumerate() {
                        *sum = sum.float_add_where(product, (kept >> (8 * byte)) as u8);
                    }
                }
                for (count, sum) in counts[state].iter_mut().zip(sums) {
                    *count = sum.float_min(most).store();
                }
            }
        }
        out.fill(Lanes::NONE);
        for (counts, worth) in counts[gates.roots()].iter().zip(worth) {
            for (out, count) in out.iter_mut().zip(counts) {
                let worth = V::load(count).float_mul(V::splat(worth.to_bits()));
                *out = V::load(out).float_add_where(worth, u8::MAX).store();
            }
        }
    }
    Ok(())
}
