//! Bounds on a frequency that hold for certain (docs/internals/algorithm.md, "Bounds").

use super::gates::Gates;
use crate::control::{self, Control, Result, Ticker};
use crate::real::Real;
use crate::request::{Estimate, Method};

/// Bounds that leave this share of epsilon on each side of their center make samples pointless.
const TIGHT: f64 = 1.0 / 512.0;
/// The most work, about a third of a second, for an estimate whose bounds alone keep the promise.
pub const WORTH_REFINING: f64 = 1e9;

/// Where a frequency lies.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub low: Real,
    pub high: Real,
}

impl Interval {
    /// Whether a number is within epsilon of every point of the interval.
    pub fn is_near(self, epsilon: f64, number: Real) -> bool {
        let near = self.high * Real::from(1.0 - epsilon)..=self.low * Real::from(1.0 + epsilon);
        !self.low.is_zero() && near.contains(&number)
    }

    /// The number whose greatest relative error is least, if that is at most epsilon.
    pub fn center(self, epsilon: f64) -> Option<Real> {
        let harmonic =
            || (Real::from(2.0) * self.low * self.high / (self.low + self.high)).clamp(self.low, self.high);
        (!self.low.is_zero()).then(harmonic).filter(|&center| self.is_near(epsilon, center))
    }

    /// The estimate to give from these certain bounds, in place of a sampler that would take so much work.
    ///
    /// The center is off by the same amount under every seed. So it is taken only where that amount is
    /// negligible, or where the sampler is slow.
    pub fn without_samples(self, epsilon: f64, work: f64) -> Option<Real> {
        self.center(if work < WORTH_REFINING { TIGHT * epsilon } else { epsilon })
    }

    pub fn clamp(self, number: Real) -> Real {
        number.clamp(self.low, self.high)
    }

    /// An estimate from samples with its interval, both moved inside these certain bounds.
    pub fn confine(self, found: Self, frequency: Real, method: Method) -> Estimate {
        Self { low: self.clamp(found.low), high: self.clamp(found.high) }
            .estimate(self.clamp(frequency), method)
    }

    pub fn estimate(self, frequency: Real, method: Method) -> Estimate {
        Estimate { frequency, low: self.low, high: self.high, certain: None, method }
    }
}

/// What one distribution says of each tuple of a decomposable circuit, children aside.
pub struct TupleOdds {
    /// The probability that the tuple's facts all stay.
    pub chance: Vec<Real>,
    /// One over a bound on the mean number of the state's tuples that are true when this one is.
    pub share: Vec<f64>,
}

impl TupleOdds {
    pub fn new(gates: &Gates, stay: &[f64], control: &dyn Control) -> Result<Self> {
        let mut ticker = Ticker::new(control);
        let mut chance = control::filled(Real::ONE, gates.tuple_count(), control)?;
        let mut share = control::filled(1.0, gates.tuple_count(), control)?;
        // Within one state: the tuples that have each fact, and the chances of those led by each block.
        let mut uses = control::filled(0u32, gates.fact_count(), control)?;
        let mut led = control::filled(0.0, gates.block_count(), control)?;
        let leader = |facts: &[u32]| facts.first().map(|&fact| gates.block_of[fact as usize] as usize);
        for bag in &gates.bags {
            for tuples in bag.states.clone().map(|state| gates.tuples(state)) {
                let mut total = 0.0;
                for tuple in tuples.clone() {
                    let facts = gates.split(bag, tuple).0;
                    ticker.tick(1 + facts.len())?;
                    for &fact in facts {
                        chance[tuple] *= stay[gates.source[fact as usize] as usize].into();
                        uses[fact as usize] += 1;
                    }
                    total += chance[tuple].to_f64();
                    if let Some(block) = leader(facts) {
                        led[block] += chance[tuple].to_f64();
                    }
                }
                for tuple in tuples.clone() {
                    let facts = gates.split(bag, tuple).0;
                    ticker.tick(1 + facts.len())?;
                    let apart = total - leader(facts).map_or(1.0, |block| led[block]);
                    let sharing: f64 = facts.iter().map(|&fact| f64::from(uses[fact as usize] - 1)).sum();
                    share[tuple] = 1.0 / (1.0 + apart + sharing).clamp(1.0, tuples.len() as f64);
                }
                for tuple in tuples {
                    ticker.tick(1)?;
                    for &fact in gates.split(bag, tuple).0 {
                        uses[fact as usize] = 0;
                        led[gates.block_of[fact as usize] as usize] = 0.0;
                    }
                }
            }
        }
        Ok(Self { chance, share })
    }
}

/// Gathers a lower bound on a state's mass from the masses of its tuples.
#[derive(Clone, Copy)]
pub struct Floor {
    largest: Real,
    shared: Real,
}

impl Floor {
    pub const EMPTY: Self = Self { largest: Real::ZERO, shared: Real::ZERO };

    #[inline]
    pub fn add(&mut self, mass: Real, share: f64) {
        let (mantissa, exponent) = mass.parts();
        self.largest = self.largest.max(mass);
        self.shared += Real::scaled(mantissa * share, exponent);
    }

    pub fn value(self) -> Real {
        self.largest.max(self.shared)
    }
}

/// Lower and upper bounds for each root state of a decomposable circuit.
pub fn decomposable(gates: &Gates, odds: &TupleOdds, control: &dyn Control) -> Result<Vec<Interval>> {
    let mut ticker = Ticker::new(control);
    let mut bounds = control::filled((Real::ZERO, Real::ZERO), gates.state_count(), control)?;
    for bag in &gates.bags {
        for state in bag.states.clone() {
            let (mut floor, mut sum) = (Floor::EMPTY, Real::ZERO);
            for tuple in gates.tuples(state) {
                ticker.tick(1 + bag.children.len())?;
                let (mut low, mut high) = (odds.chance[tuple], odds.chance[tuple]);
                for &wire in gates.split(bag, tuple).1 {
                    low *= bounds[gates.state_on(wire)].0;
                    high *= bounds[gates.state_on(wire)].1;
                }
                floor.add(low, odds.share[tuple]);
                sum += high;
            }
            bounds[state] = (floor.value().min(Real::ONE), sum.min(Real::ONE));
        }
    }
    Ok(bounds[gates.roots()].iter().map(|&(low, high)| Interval { low, high }).collect())
}

/// An upper bound for any circuit under any distribution in which facts stay with these
/// probabilities: an AND is at most its rarest input, and an OR at most the sum.
pub fn upper(gates: &Gates, stay: &[f64], control: &dyn Control) -> Result<Real> {
    let mut ticker = Ticker::new(control);
    let mut high = control::filled(0.0, gates.wire_count(), control)?;
    for (high, &fact) in high.iter_mut().zip(&gates.source) {
        *high = stay[fact as usize];
    }
    for state in 0..gates.state_count() {
        let mut sum = 0.0;
        for inputs in gates.tuples(state).map(|tuple| gates.inputs(tuple)) {
            ticker.tick(1 + inputs.len())?;
            sum += inputs.iter().map(|&wire| high[wire as usize]).fold(1.0, f64::min);
        }
        high[gates.fact_count() + state] = f64::min(sum, 1.0);
    }
    Ok(high[gates.wire_count() - 1].into())
}
