//! What a run needs to know of one distribution, bag by bag.

use crate::control::{self, Control, Result, Ticker};
use crate::real::Real;
use crate::sampling::bounds::TupleOdds;
use crate::sampling::draws::Distribution;
use crate::sampling::gates::{Gates, Span};
use crate::sampling::lanes::LANES;
use crate::sampling::work;

/// Whether a bag needs no step: it and its children have one state each, and that state is one
/// tuple or an OR of single facts.
pub fn is_closed(gates: &Gates, bag: &Span) -> bool {
    let single_facts = || bag.tuples.clone().all(|tuple| gates.split(bag, tuple).0.len() == 1);
    bag.states.len() == 1
        && bag.children.iter().all(|&child| gates.bags[child].states.len() == 1)
        && (bag.tuples.len() == 1 || single_facts())
}

/// What a run needs of one distribution.
pub struct Weights<'a> {
    pub odds: &'a TupleOdds,
    pub distribution: &'a Distribution,
    /// For each closed bag, the probability that its own facts make it true.
    pub closed: Vec<Real>,
    /// For each bag, the work of one lane.
    pub lane_work: Vec<f64>,
    /// For each bag, the most facts of one tuple.
    pub longest: Vec<usize>,
    /// For each fact, the first of the random words that keep it and how many more do. A last entry
    /// takes every word.
    pub spans: Vec<(u64, u64)>,
}

impl<'a> Weights<'a> {
    pub fn new(
        gates: &Gates,
        stay: &[f64],
        odds: &'a TupleOdds,
        distribution: &'a Distribution,
        control: &dyn Control,
    ) -> Result<Self> {
        let closed = gates.bags.iter().map(|bag| {
            if !is_closed(gates, bag) {
                return Real::ZERO;
            }
            if bag.tuples.len() == 1 {
                return odds.chance[bag.tuples.start];
            }
            let chance =
                |block| gates.source[gates.block(block)].iter().map(|&fact| stay[fact as usize]).sum::<f64>();
            let none: f64 = bag.blocks.clone().map(|block| (-chance(block).min(1.0)).ln_1p()).sum();
            Real::from(none.exp_m1().abs())
        });
        let lane_work = gates.bags.iter().map(|bag| lane_work(gates, bag, distribution)).collect();
        let longest =
            |bag: &Span| bag.tuples.clone().map(|tuple| gates.split(bag, tuple).0.len()).max().unwrap_or(0);
        let mut spans = control::filled((0, u64::MAX), gates.fact_count() + 1, control)?;
        let mut ticker = Ticker::new(control);
        for block in 0..gates.block_count() {
            // The likeliest fact comes last, and takes the rounding.
            let mut start = 0u64;
            for fact in gates.block(block) {
                ticker.tick(1)?;
                let words = (stay[gates.source[fact] as usize] * u64::MAX as f64) as u64;
                spans[fact] = (start, words.saturating_sub(1).min(u64::MAX - start));
                start = start.saturating_add(words.max(1));
            }
        }
        Ok(Self {
            odds,
            distribution,
            closed: closed.collect(),
            lane_work,
            longest: gates.bags.iter().map(longest).collect(),
            spans,
        })
    }
}

/// The work of one lane of a bag's step.
fn lane_work(gates: &Gates, bag: &Span, distribution: &Distribution) -> f64 {
    let moving = |bag: &Span| match bag.states.len() {
        1 => 0.0,
        states => states.div_ceil(64) as f64 * work::SQUARE + LANES as f64 * work::PICK / 2.0,
    };
    let children: f64 = bag.children.iter().map(|&child| moving(&gates.bags[child])).sum();
    (3.0 * work::BAG + distribution.batch_work(gates, bag) + moving(bag) + children) / LANES as f64
}
