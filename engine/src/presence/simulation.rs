//! Frequencies from the drawn repairs, to an absolute error.

use rustc_hash::FxHashMap;

use super::cases::{Cases, Presences};
use super::formula::Presence;
use crate::circuit::{Circuit, StateId};
use crate::control::{Result, Stop, push};
use crate::real::Real;
use crate::request::{Accuracy, Estimate, Method};

const MOST_DRAWS: f64 = (1 << 26) as f64;

/// The number of repairs at which, by Hoeffding's inequality, a share is within `epsilon` of its
/// probability, except with probability `delta`.
pub fn draws_needed(accuracy: Accuracy) -> Result<usize> {
    let draws = ((2f64.ln() - accuracy.delta.ln()) / (2.0 * accuracy.epsilon * accuracy.epsilon)).ceil();
    if draws > MOST_DRAWS {
        return Err(Stop::TooLarge("the simulation would draw more than 67 million repairs"));
    }
    Ok(draws as usize)
}

/// Turns counts of drawn repairs into estimates.
pub struct Simulation {
    delta: f64,
    intervals: FxHashMap<(usize, usize), [f64; 2]>,
}

impl Simulation {
    pub fn new(accuracy: Accuracy) -> Self {
        Self { delta: accuracy.delta, intervals: FxHashMap::default() }
    }

    /// The estimate for something that held in `hits` of so many draws.
    pub fn estimate(&mut self, hits: usize, draws: usize) -> Estimate {
        let (share, limit) = (hits as f64 / draws as f64, (2f64.ln() - self.delta.ln()) / draws as f64);
        let ends = || [0.0, 1.0].map(|end| furthest(share, end, limit));
        let [low, high] = self.intervals.entry((hits, draws)).or_insert_with(ends).map(Real::from);
        let certain = (hits < draws).then_some(false);
        Estimate { frequency: Real::from(share), low, high, certain, method: Method::Simulation }
    }
}

/// The probability nearest to `end` whose divergence from `share` is within `limit`, rounded outward.
fn furthest(share: f64, end: f64, limit: f64) -> f64 {
    let term = |own: f64, other: f64| if own == 0.0 { 0.0 } else { own * (own / other).ln() };
    let (mut inside, mut outside) = (share, end);
    for _ in 0..48 {
        let middle = (inside + outside) / 2.0;
        let divergence = term(share, middle) + term(1.0 - share, 1.0 - middle);
        *(if divergence <= limit { &mut inside } else { &mut outside }) = middle;
    }
    outside
}

impl Presences<'_> {
    /// The presence of each state of a circuit's root, in the drawn repairs. Its blocks were learned.
    pub fn of_circuit(&mut self, circuit: &Circuit) -> Result<Vec<Presence>> {
        let (mut cases, mut bags): (Cases, Vec<Vec<Presence>>) = (self.drawn_cases(&[])?, Vec::new());
        let mut terms = Vec::new();
        for bag in &circuit.bags {
            let mut states = Vec::new();
            for state in (0..bag.state_count() as u32).map(StateId) {
                let (mut mask, mut always) = (self.mask(&mut cases, Presence::NEVER)?, false);
                for tuple in bag.tuples(state) {
                    terms.clear();
                    tuple.facts.iter().try_for_each(|&fact| self.fact(fact).map(|fact| terms.push(fact)))?;
                    let below =
                        bag.children().iter().zip(tuple.below).filter(|(_, state)| **state != StateId::TRUE);
                    terms.extend(below.map(|(child, state)| bags[child.0 as usize][state.0 as usize]));
                    always |= terms.iter().all(|&term| term == Presence::ALWAYS);
                    let mut own = cases.all().clone();
                    terms
                        .iter()
                        .try_for_each(|&term| self.mask(&mut cases, term).map(|term| own.and(&term)))?;
                    mask.or(&own);
                }
                let presence = if always { Presence::ALWAYS } else { self.event(&cases, &mask)? };
                push(&mut states, presence, self.control)?;
            }
            bags.push(states);
        }
        Ok(bags.pop().unwrap_or_default())
    }
}
