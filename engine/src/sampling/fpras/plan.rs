//! How many particles a step draws, and from where.
//!
//! The variance bound asks one thing: a particle weighs at most `1/K` of the mass of each state
//! that is true in it. The masses are not known, so a *floor* under each stands in. The states
//! with the lowest floors are *forced*: their tuples get lanes of their own. The others share
//! *free* lanes, which force nothing.

use std::ops::Range;

use super::pool::Tier;
use crate::control::{self, Control, Result};
use crate::real::Real;

/// The floors in one tier differ by at most this factor.
const TIER_RATIO: f64 = 1.4;
/// What a forced lane costs over a free one, for the loss within its tier.
const FORCING: f64 = 1.2;

/// What is known of a state before the step.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    pub state: usize,
    /// Above 0, and at most the state's mass.
    pub floor: Real,
    /// The sum of its tuples' masses.
    pub sum: Real,
}

/// Lanes that draw from one measure.
#[derive(Clone, Debug)]
pub struct Source {
    /// The forced states, as positions in the sorted outlooks; empty for the free lanes.
    pub forced: Range<usize>,
    pub mass: Real,
    /// The mass over the lowest floor.
    pub ratio: f64,
}

/// Sorts the states by floor and divides them among sources, for the fewest lanes.
/// `free` is the mass of all draws, whatever is true in them.
pub fn sources(
    states: &mut [Outlook],
    free: Real,
    out: &mut Vec<Source>,
    control: &dyn Control,
) -> Result<()> {
    states.sort_unstable_by_key(|outlook| (outlook.floor, outlook.state));
    let (mut cost, mut least, mut cut) = (0.0, f64::INFINITY, 0);
    for (index, outlook) in states.iter().enumerate() {
        let total = cost + (free / outlook.floor).to_f64();
        if total < least {
            (least, cut) = (total, index);
        }
        cost += FORCING * (outlook.sum / outlook.floor).to_f64();
    }
    if cost < least {
        cut = states.len();
    }
    out.clear();
    let mut start = 0;
    while start < states.len() {
        let floor = states[start].floor;
        let (forced, mass, next) = if start == cut {
            (cut..cut, free, states.len())
        } else {
            let top = floor * Real::from(TIER_RATIO);
            let end = start + states[start..cut].partition_point(|outlook| outlook.floor <= top);
            (start..end, states[start..end].iter().map(|outlook| outlook.sum).sum(), end)
        };
        control::reserve(out, 1, control)?;
        out.push(Source { forced, mass, ratio: (mass / floor).to_f64() });
        start = next;
    }
    Ok(())
}

/// The lanes of each source that keep the step's relative variance within `1 / quota`.
pub fn lane_counts(sources: &[Source], quota: f64) -> impl Iterator<Item = f64> {
    // With one source, the mean is known to take this much off the second moment.
    let saved = if sources.len() == 1 { 1.0 } else { 0.0 };
    sources.iter().map(move |source| (quota * (source.ratio - saved)).ceil().max(1.0))
}

/// One tier for each source.
pub fn tiers(sources: &[Source], quota: f64, out: &mut Vec<Tier>) {
    tiers_of(sources, lane_counts(sources, quota), out);
}

/// One tier for each source, with these numbers of lanes.
pub fn tiers_of(sources: &[Source], counts: impl Iterator<Item = f64>, out: &mut Vec<Tier>) {
    out.clear();
    let mut start = 0;
    for (source, count) in sources.iter().zip(counts) {
        let end = start + count as usize;
        out.push(Tier { lanes: start..end, weight: source.mass / Real::from(count) });
        start = end.next_multiple_of(64);
    }
}

/// Divides lanes among weighted parts. Lane `i` takes the part at `i + u` on a line on which the
/// parts lie end to end, where `u` is uniform and independent for each lane.
pub struct Strata {
    lanes: Range<usize>,
    per_mass: Real,
    position: f64,
    /// The last lane that a boundary crossed, and its `u`.
    crossed: (usize, f64),
}

impl Strata {
    pub fn new(tier: &Tier) -> Self {
        let per_mass = Real::ONE / tier.weight;
        Self { lanes: tier.lanes.clone(), per_mass, position: 0.0, crossed: (usize::MAX, 0.0) }
    }

    /// Where the lanes of the next part end. The caller extends the last part over rounding.
    pub fn next_end(&mut self, mass: Real, uniform: impl FnOnce() -> f64) -> usize {
        self.position += (mass * self.per_mass).to_f64();
        let lane = self.position as usize;
        if self.crossed.0 != lane {
            self.crossed = (lane, uniform());
        }
        (self.lanes.start + lane + usize::from(self.crossed.1 < self.position - lane as f64))
            .min(self.lanes.end)
    }
}
