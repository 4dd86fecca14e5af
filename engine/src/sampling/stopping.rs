//! When to stop averaging scores in [0, 1], for a relative error.
//!
//! The rule keeps an empirical-Bernstein confidence sequence: an interval that holds the mean at
//! all times at once with probability `1 - delta` (docs/internals/algorithm.md, "The stopping rule").
//!
//! It stops only when the scores' own mean is within epsilon of that whole interval. Any other number, or any help
//! from certain bounds, would allow it to stop sooner, but would put the estimate on the same side under every seed.

use std::ops::AddAssign;

use super::bounds::Interval;
use super::lanes::{LANES, Lanes};
use crate::real::Real;
use crate::request::{Accuracy, Estimate, Method};

/// The share of delta that is kept for a second method, in case the first outlasts its forecast.
pub const RESERVE: f64 = 0.05;

/// A number of scores, their sum and the sum of their squares.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub count: f64,
    pub sum: f64,
    pub squares: f64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.count += other.count;
        self.sum += other.sum;
        self.squares += other.squares;
    }
}

impl Tally {
    /// A score for each lane: `score` in the `scoring` ones, and 0 in the others.
    #[inline]
    pub(super) fn of_lanes(scoring: Lanes, score: impl Fn(usize) -> f64) -> Self {
        let mut tally = Self { count: LANES as f64, ..Self::default() };
        scoring.for_each(|lane| {
            let score = score(lane);
            tally.sum += score;
            tally.squares += score * score;
        });
        tally
    }

    /// The same scores, with 0 in place of those that make up `part`.
    pub(super) fn without(self, part: Self) -> Self {
        Self { sum: (self.sum - part.sum).max(0.0), squares: (self.squares - part.squares).max(0.0), ..self }
    }

    pub fn mean(&self) -> f64 {
        self.sum / self.count
    }

    /// The sum of the squared distances from `center`.
    pub fn scatter(&self, center: f64) -> f64 {
        (self.squares - center * (2.0 * self.sum - center * self.count)).max(0.0)
    }
}

/// `ln(2 / delta)`, also where the quotient would overflow.
pub fn confidence(delta: f64) -> f64 {
    std::f64::consts::LN_2 - delta.ln()
}

/// At least `-ln(1 - stake) - stake`, and free of cancellation.
fn penalty(stake: f64) -> f64 {
    if stake < 1e-3 { stake * stake / (2.0 - 2.0 * stake) } else { -(-stake).ln_1p() - stake }
}

/// How far below the mean the interval may reach when the rule stops. It may reach a little further above.
fn reach(epsilon: f64, mean: f64) -> f64 {
    mean * epsilon / (1.0 + epsilon)
}

/// The stake that narrows the interval fastest if the scores have this mean and variance.
fn stake(epsilon: f64, mean: f64, variance: f64) -> f64 {
    (reach(epsilon, mean) / (variance + reach(epsilon, mean))).min(0.9)
}

/// About how many scores of this mean and variance the rule needs.
pub fn forecast(accuracy: Accuracy, mean: f64, variance: f64) -> f64 {
    let stake = stake(accuracy.epsilon, mean, variance);
    let gain = stake * reach(accuracy.epsilon, mean) - penalty(stake) * variance;
    if gain > 0.0 { confidence(accuracy.delta) / gain } else { f64::INFINITY }
}

pub struct Rule {
    epsilon: f64,
    pub seen: Tally,
    stakes: f64,
    staked_sum: f64,
    slack: f64,
    pub low: f64,
    pub high: f64,
}

impl Rule {
    pub fn new(accuracy: Accuracy) -> Self {
        let (epsilon, slack) = (accuracy.epsilon, confidence(accuracy.delta));
        Self { epsilon, seen: Tally::default(), stakes: 0.0, staked_sum: 0.0, slack, low: 0.0, high: 1.0 }
    }

    /// The verdict as a frequency, which is `scale` times the scores' mean, and lies within `bounds`.
    pub(super) fn estimate(&self, bounds: Interval, scale: Real, method: Method) -> Option<Estimate> {
        let frequency = scale * Real::from(self.verdict()?);
        let found = Interval { low: scale * Real::from(self.low), high: scale * Real::from(self.high) };
        Some(bounds.confine(found, frequency, method))
    }

    /// Takes more scores. Their stake and center depend on the earlier ones alone.
    pub fn add(&mut self, scores: Tally) {
        if self.seen.sum > 0.0 {
            let center = self.seen.mean().min(1.0);
            let stake = stake(self.epsilon, center, self.seen.scatter(center) / self.seen.count);
            self.stakes += stake * scores.count;
            self.staked_sum += stake * scores.sum;
            self.slack += penalty(stake) * scores.scatter(center);
        }
        if self.stakes > 0.0 {
            self.low = ((self.staked_sum - self.slack) / self.stakes).clamp(self.low, self.high);
            self.high = ((self.staked_sum + self.slack) / self.stakes).clamp(self.low, self.high);
        }
        self.seen += scores;
    }

    /// The scores' mean, once that is within epsilon of the whole interval.
    pub fn verdict(&self) -> Option<f64> {
        let near = self.high * (1.0 - self.epsilon)..=self.low * (1.0 + self.epsilon);
        (self.low > 0.0)
            .then(|| self.seen.mean().clamp(self.low, self.high))
            .filter(|mean| near.contains(mean))
    }
}
