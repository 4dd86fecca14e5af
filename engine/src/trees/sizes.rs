//! What is certain of each state at each size: bounds on its trees, and whether a counted tree uses it.

use super::automaton::{Binary, Kind, ROOT, Rule, Size};
use crate::control::{Control, Result, Stop, Ticker, filled};
use crate::real::Real;
use crate::sampling::bounds::Interval;

/// The most tuples, each a rule and a split of some size, that a pass goes through.
const MOST_TUPLES: f64 = (1u64 << 31) as f64;
/// Bounds are widened by this share, for the rounding in their sums.
const ROUNDING: f64 = 1e-10;

/// The mass of a rule's trees with one split, from the `mass` of a state at a size.
#[inline]
pub(super) fn tuple_mass(
    binary: &Binary,
    rule: &Rule,
    split: [usize; 2],
    mass: impl Fn(usize, usize) -> Real,
) -> Real {
    let side = |side: usize| {
        if split[side] == 0 { Real::ONE } else { mass(split[side], rule.children[side] as usize) }
    };
    Real::from(f64::from(binary.class(rule).symbols)) * side(0) * side(1)
}

/// A floor under a state's mass at a size, and the sum of its tuples' masses. Trees of different
/// classes or splits differ, so the heaviest tuples of each add up.
pub(super) fn floor_and_sum(
    binary: &Binary,
    state: usize,
    nodes: usize,
    mass: impl Fn(usize, usize) -> Real,
    ticker: &mut Ticker<'_>,
) -> Result<(Real, Real)> {
    let (mut floor, mut sum) = (Real::ZERO, Real::ZERO);
    for rules in binary.rules[binary.rule_range(state)].chunk_by(|a, b| a.class == b.class) {
        for split in binary.class(&rules[0]).kind.splits(nodes) {
            ticker.tick(rules.len())?;
            let mut heaviest = Real::ZERO;
            for rule in rules {
                let tuple = tuple_mass(binary, rule, split, &mass);
                (heaviest, sum) = (heaviest.max(tuple), sum + tuple);
            }
            floor += heaviest;
        }
    }
    ticker.tick(1).map(|()| (floor, sum))
}

pub(super) struct Sizes {
    pub size: Size,
    states: usize,
    /// For each size and state, whether the state accepts a subtree of that size in a counted tree.
    used: Vec<bool>,
    /// Holds the count for certain; both ends are 0 if it is.
    pub bounds: Interval,
    /// The tuples of all sizes.
    pub tuples: f64,
}

impl Sizes {
    pub fn new(binary: &Binary, size: Size, control: &dyn Control) -> Result<Self> {
        let (states, largest, mut ticker) = (binary.state_count(), size.largest(), Ticker::new(control));
        let splits = |rule| if binary.class(rule).kind >= Kind::Binary { largest as f64 / 2.0 } else { 1.0 };
        let tuples = largest as f64 * binary.rules.iter().map(splits).sum::<f64>();
        if tuples > MOST_TUPLES {
            return Err(Stop::TooLarge("the transitions times the ways to split a tree's nodes pass 2^31"));
        }
        let cells = states.saturating_mul(largest + 1);
        let (mut low, mut high) = (filled(Real::ZERO, cells, control)?, filled(Real::ZERO, cells, control)?);
        let (mut used, mut bounds) =
            (filled(false, cells, control)?, Interval { low: Real::ZERO, high: Real::ZERO });
        for nodes in 1..=largest {
            for state in 0..states {
                let cell = nodes * states + state;
                low[cell] = floor_and_sum(
                    binary,
                    state,
                    nodes,
                    |nodes, state| low[nodes * states + state],
                    &mut ticker,
                )?
                .0;
                high[cell] = floor_and_sum(
                    binary,
                    state,
                    nodes,
                    |nodes, state| high[nodes * states + state],
                    &mut ticker,
                )?
                .1;
            }
            let root = nodes * states + ROOT;
            if size.includes(nodes) && !low[root].is_zero() {
                used[root] = true;
                bounds.low += low[root] * Real::from(1.0 - ROUNDING);
                bounds.high += high[root] * Real::from(1.0 + ROUNDING);
            }
        }
        for nodes in (1..=largest).rev() {
            for rule in &binary.rules {
                ticker.tick(1)?;
                if !used[nodes * states + rule.state as usize] {
                    continue;
                }
                for split in binary.class(rule).kind.splits(nodes) {
                    ticker.tick(1)?;
                    if !tuple_mass(binary, rule, split, |nodes, state| low[nodes * states + state]).is_zero()
                    {
                        (0..2).for_each(|side| {
                            used[split[side] * states + rule.children[side] as usize] = true
                        });
                    }
                }
            }
        }
        Ok(Self { size, states, used, bounds, tuples })
    }

    pub fn is_used(&self, nodes: usize, state: usize) -> bool {
        self.used[nodes * self.states + state]
    }

    pub fn used(&self, nodes: usize) -> impl Iterator<Item = usize> {
        (0..self.states).filter(move |&state| self.is_used(nodes, state))
    }
}
