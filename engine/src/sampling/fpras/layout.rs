//! The lanes of one step: the floors of the bag's states, and which lanes force which tuple.

use std::ops::Range;

use super::plan::{self, Outlook, Source, Strata};
use super::pool::{self, Pool, Seen, Tier};
use crate::control::{self, Control, Result, Ticker};
use crate::real::Real;
use crate::sampling::bounds::{Floor, TupleOdds};
use crate::sampling::gates::{Gates, Span};
use crate::sampling::lanes::Isa;
use crate::sampling::random::Random;

/// Consecutive lanes that force one tuple, or none.
pub struct Stratum {
    pub tuple: Option<usize>,
    pub lanes: Range<usize>,
}

/// A forced state, and where the lanes of its first and last tuples end.
pub struct Forced {
    pub state: usize,
    pub first_end: usize,
    pub last_end: usize,
}

#[derive(Default)]
pub struct Layout {
    pub outlooks: Vec<Outlook>,
    pub sources: Vec<Source>,
    pub tiers: Vec<Tier>,
    pub strata: Vec<Stratum>,
    pub forced: Vec<Forced>,
    /// For each tuple of the circuit, its mass, and where its lanes end: never, unless it is forced.
    masses: Vec<Real>,
    pub ends: Vec<usize>,
    seen: Seen,
}

/// The mass of all combinations of one particle of each child.
pub fn free_mass(bag: &Span, pools: &[Pool]) -> Real {
    bag.children.iter().map(|&child| pools[child].mass[pools[child].any()]).product()
}

impl Layout {
    pub fn new(gates: &Gates, control: &dyn Control) -> Result<Self> {
        let masses = control::filled(Real::ZERO, gates.tuple_count(), control)?;
        Ok(Self { masses, ends: control::filled(0, gates.tuple_count(), control)?, ..Self::default() })
    }

    /// Finds the mass of each tuple and a floor for each state that has mass, and from those the sources.
    pub fn find_sources(
        &mut self,
        isa: Isa,
        gates: &Gates,
        bag: &Span,
        odds: &TupleOdds,
        pools: &[Pool],
        control: &dyn Control,
    ) -> Result<()> {
        let mut ticker = Ticker::new(control);
        self.outlooks.clear();
        control::reserve(&mut self.outlooks, bag.states.len(), control)?;
        for state in bag.states.clone() {
            let (mut floor, mut sum) = (Floor::EMPTY, Real::ZERO);
            for tuple in gates.tuples(state) {
                ticker.tick(1 + bag.children.len())?;
                let mut mass = odds.chance[tuple];
                for (&child, &wire) in bag.children.iter().zip(gates.split(bag, tuple).1) {
                    mass *= pools[child].mass[gates.state_on(wire) - gates.bags[child].states.start];
                }
                (self.masses[tuple], self.ends[tuple]) = (mass, usize::MAX);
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
                let ticks = self.seen.clear(&pools[child], control)?;
                let mut served = Real::ZERO;
                for tuple in gates.tuples(state) {
                    ticker.tick(ticks)?;
                    let below = gates.state_on(gates.split(bag, tuple).1[0]) - gates.bags[child].states.start;
                    served += odds.chance[tuple] * pool::new_mass(isa, &pools[child], below, &mut self.seen);
                }
                floor = floor.max(served);
            }
            if !floor.is_zero() {
                self.outlooks.push(Outlook { state, floor, sum });
            }
        }
        plan::sources(&mut self.outlooks, free_mass(bag, pools), &mut self.sources, control)
    }

    /// Turns the sources into tiers and strata.
    pub fn divide(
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
