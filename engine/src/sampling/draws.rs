//! Draws of blocks, for all lanes at once.
//!
//! A small block tosses one coin for each fact, among the lanes that no earlier fact took. A coin
//! of chance `q` shows the `G`-th binary digit of `q`, where `G` is the position of the first 1 in
//! a row of fair bits; that is 1 with probability exactly `q`. The first [`DIGITS`] positions are
//! done in all lanes together, and the few lanes left finish alone. A large block makes one
//! weighted choice in each lane.

use super::gates::{self, Gates, Span};
use super::lanes::{Isa, LANES, Lanes, Square, row_of, vectorized, words, words_mut};
use super::random::{self, Choices, Random};
use super::vector::{Vector, transpose};
use super::work;
use crate::control::{self, Control, Result, Ticker};

const DIGITS: usize = 12;
/// Coins whose leading digits fit in one word.
const PACKED: usize = 64 / DIGITS;
/// The most facts of a block that is drawn by coins.
const SMALL: usize = 48;
/// The length of a coin of chance 1.
const SURE: u8 = 0;

/// The blocks' distributions under one or more components.
pub struct Distribution {
    components: usize,
    /// For each [`PACKED`] facts and each component, the leading digits of their coins, first digit lowest.
    digits: Vec<u64>,
    /// For each fact and component, the digits after those, as a fraction.
    tails: Vec<f64>,
    /// For each fact, the digits up to the last 1 of any component; `DIGITS + 1` if there is a tail.
    lengths: Vec<u8>,
    /// For each large block, where its tables start: one a component, with a last slot for "none".
    tables: Vec<usize>,
    choices: Choices,
}

impl Distribution {
    pub fn new(gates: &Gates, stays: &[&[f64]], control: &dyn Control) -> Result<Self> {
        let (facts, components) = (gates.fact_count(), stays.len());
        let mut distribution = Self {
            components,
            digits: control::filled(0, facts.div_ceil(PACKED) * components, control)?,
            tails: control::filled(0.0, facts * components, control)?,
            lengths: control::filled(0, facts, control)?,
            tables: control::filled(usize::MAX, gates.block_count(), control)?,
            choices: Choices::default(),
        };
        let mut ticker = Ticker::new(control);
        let mut weights = Vec::new();
        for block in 0..gates.block_count() {
            let facts = gates.block(block);
            for (component, stay) in stays.iter().enumerate() {
                ticker.tick(facts.len())?;
                let chances = gates.source[facts.clone()].iter().map(|&fact| stay[fact as usize]);
                if facts.len() > SMALL {
                    weights.clear();
                    control::reserve(&mut weights, facts.len() + 1, control)?;
                    weights.extend(chances);
                    weights.push((1.0 - weights.iter().sum::<f64>()).max(0.0));
                    distribution.tables[block] =
                        distribution.tables[block].min(distribution.choices.push(&mut weights, control)?);
                    continue;
                }
                // The rare facts come first, so that what is left is never a small difference.
                let mut left = 1.0;
                for (fact, chance) in facts.clone().zip(chances) {
                    distribution.set_coin(fact, component, if chance < left { chance / left } else { 1.0 });
                    left -= chance;
                }
            }
        }
        for (length, tails) in distribution.lengths.iter_mut().zip(distribution.tails.chunks(components)) {
            if tails.iter().all(|&tail| tail == 1.0) {
                *length = SURE;
            }
        }
        Ok(distribution)
    }

    fn set_coin(&mut self, fact: usize, component: usize, chance: f64) {
        let mut scaled = chance * f64::from(1 << DIGITS);
        // Undo the rounding in quotients like (1/3) / (2/3), which are short in binary.
        let nearest = f64::from((scaled + 0.5) as u32);
        if (scaled - nearest).abs() <= scaled * 4.0 * f64::EPSILON {
            scaled = nearest;
        }
        let leading = (scaled as u32).min((1 << DIGITS) - 1);
        let tail = scaled - f64::from(leading);
        let digits = leading.reverse_bits() >> (32 - DIGITS);
        let length = if tail > 0.0 { DIGITS as u32 + 1 } else { (32 - digits.leading_zeros()).max(1) };
        self.digits[fact / PACKED * self.components + component] |=
            u64::from(digits) << (fact % PACKED * DIGITS);
        self.tails[fact * self.components + component] = tail;
        self.lengths[fact] = self.lengths[fact].max(length as u8);
    }

    /// The work of drawing whole repairs and evaluating every state, for one batch.
    pub fn repair_work(&self, gates: &Gates) -> f64 {
        gates.bags.iter().map(|bag| work::BAG + self.batch_work(gates, bag)).sum()
    }

    /// The work of drawing a bag's blocks and evaluating its states, for one batch.
    pub fn batch_work(&self, gates: &Gates, bag: &Span) -> f64 {
        let mixing = if self.components > 1 { work::MIXED_COIN } else { 0.0 };
        let draw = |block| match gates.block(block) {
            facts if facts.len() > SMALL => LANES as f64 * work::PICK + facts.len() as f64 * work::INPUT,
            facts => facts.map(|fact| f64::from(self.lengths[fact] + 1) * work::DIGIT + mixing).sum(),
        };
        bag.blocks.clone().map(draw).sum::<f64>()
            + (gates.input_count(bag) + bag.tuples.len()) as f64 * work::INPUT
    }
}

/// One batch of repairs in the making.
pub struct Batch {
    pub wires: Vec<Lanes>,
    /// For each block, the lanes in which a fact was forced since the block was last drawn.
    pub forced: Vec<Lanes>,
    /// Each lane's component, if the distribution has several.
    pub component: Vec<u32>,
    /// Room for any use between calls.
    pub square: Box<Square>,
}

impl Batch {
    pub fn new(gates: &Gates, control: &dyn Control) -> Result<Self> {
        Ok(Self {
            wires: work::zeroed(gates.wire_count(), control)?,
            forced: work::zeroed(gates.block_count(), control)?,
            component: Vec::new(),
            square: Box::new([Lanes::NONE; 64]),
        })
    }

    /// Draws each lane's component by the one table in `choices`.
    pub fn draw_components(&mut self, isa: Isa, choices: &Choices, count: usize, random: &mut Random) {
        if count > 1 {
            random::fill(isa, random, &mut *self.square);
            self.component.clear();
            self.component
                .extend(words(&*self.square).iter().map(|&word| choices.pick(0, count, word) as u32));
        }
    }
}

vectorized! {
    /// Draws a bag's blocks. In the forced lanes of a block, its facts' wires stay as they are.
    pub fn draw<V>(
        gates: &Gates,
        bag: &Span,
        distribution: &Distribution,
        batch: &mut Batch,
        random: &mut Random,
        ticker: &mut Ticker<'_>,
    ) -> Result<()> {
        if distribution.components > 1 {
            draw_blocks::<V, true>(gates, bag, distribution, batch, random, ticker)
        } else {
            draw_blocks::<V, false>(gates, bag, distribution, batch, random, ticker)
        }
    }
}

#[inline(always)]
fn draw_blocks<V: Vector, const MIXED: bool>(
    gates: &Gates,
    bag: &Span,
    distribution: &Distribution,
    batch: &mut Batch,
    random: &mut Random,
    ticker: &mut Ticker<'_>,
) -> Result<()> {
    static DIGIT: [Lanes; 2] = [Lanes::NONE, Lanes::ALL];
    let Batch { wires, forced, component, square } = batch;
    let component_of = |lane: usize| if MIXED { component[lane] as usize } else { 0 };
    let mut wide = random.take::<V>();
    // The components' digits that `square` holds, lane by lane.
    let mut spread: &[u64] = &[];
    for block in bag.blocks.clone() {
        let facts = gates.block(block);
        ticker.tick(facts.len())?;
        let taken = V::load(&std::mem::replace(&mut forced[block], Lanes::NONE));
        let mut open = V::splat(u64::MAX).xor(taken);
        if facts.len() > SMALL {
            let (wires, slots) = (&mut wires[facts.clone()], facts.len() + 1);
            for wire in wires.iter_mut() {
                *wire = V::load(wire).and(taken).store();
            }
            open.store().for_each(|lane| {
                let table = distribution.tables[block] + component_of(lane) * slots;
                if let Some(wire) = wires.get_mut(distribution.choices.pick(table, slots, random.word())) {
                    wire.set(lane);
                }
            });
            continue;
        }
        for fact in facts {
            let (group, first) = (fact / PACKED, fact % PACKED * DIGITS);
            let mut digits = 0;
            if MIXED {
                let packed =
                    &distribution.digits[group * distribution.components..][..distribution.components];
                if !std::ptr::eq(packed, spread) && packed != spread {
                    let rows = words_mut(&mut **square);
                    for (lane, &component) in component[..LANES].iter().enumerate() {
                        rows[row_of(lane)] = packed[component as usize];
                    }
                    transpose::<V>(square);
                }
                spread = packed;
            } else {
                digits = distribution.digits[group] >> first;
            }
            let length = usize::from(distribution.lengths[fact]);
            let (mut heads, mut undecided) = (if length == SURE.into() { open } else { V::splat(0) }, open);
            for position in 0..length.min(DIGITS) {
                let digit =
                    if MIXED { &square[first + position] } else { &DIGIT[(digits >> position) as usize & 1] };
                let bits = wide.bits();
                heads = heads.or(undecided.and(bits).and(V::load(digit)));
                undecided = undecided.and_not(bits);
            }
            if length > DIGITS && !undecided.is_zero() {
                let mut late = Lanes::NONE;
                undecided.store().for_each(|lane| {
                    let head =
                        random.coin(distribution.tails[fact * distribution.components + component_of(lane)]);
                    late.0[lane / 64] |= u64::from(head) << (lane % 64);
                });
                heads = heads.or(V::load(&late));
            }
            wires[fact] = V::load(&wires[fact]).and(taken).or(heads).store();
            open = open.and_not(heads);
        }
    }
    random.put_back(wide);
    Ok(())
}

/// Draws a repair in each lane, and counts those that have the answer.
pub fn hits(
    isa: Isa,
    gates: &Gates,
    distribution: &Distribution,
    batch: &mut Batch,
    random: &mut Random,
    ticker: &mut Ticker<'_>,
) -> Result<u32> {
    for bag in &gates.bags {
        draw(isa, gates, bag, distribution, batch, random, ticker)?;
        gates::evaluate(isa, gates, bag, &mut batch.wires, ticker)?;
    }
    Ok(batch.wires[gates.wire_count() - 1].count())
}
