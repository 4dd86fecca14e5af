//! When to stop averaging scores in [0, 1], for a relative error.
//!
//! The rule keeps an empirical-Bernstein confidence sequence: an interval that holds the mean at
//! all times at once with probability `1 - delta` (docs/algorithm.md, "The stopping rule").

use std::ops::AddAssign;

use super::bounds::Interval;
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

/// The stake that narrows the interval fastest if the scores have this mean and variance.
fn stake(epsilon: f64, mean: f64, variance: f64) -> f64 {
    (epsilon * mean / (variance + epsilon * mean)).min(0.9)
}

/// About how many scores of this mean and variance the rule needs.
pub fn forecast(accuracy: Accuracy, mean: f64, variance: f64) -> f64 {
    let stake = stake(accuracy.epsilon, mean, variance);
    let gain = stake * accuracy.epsilon * mean - penalty(stake) * variance;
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
    /// A rule for a mean that is known to lie between `low` and `high`.
    pub fn new(accuracy: Accuracy, low: f64, high: f64) -> Self {
        let (epsilon, slack) = (accuracy.epsilon, confidence(accuracy.delta));
        Self { epsilon, seen: Tally::default(), stakes: 0.0, staked_sum: 0.0, slack, low, high }
    }

    /// A rule for scores whose mean times `scale` is a frequency within `bounds`.
    pub(super) fn scaled(accuracy: Accuracy, bounds: Interval, scale: Real) -> Self {
        let scaled = |bound: Real| (bound / scale).to_f64().min(1.0);
        // A bound too small for `f64` has lost its digits, so it is rounded outwards.
        let low = Some(scaled(bounds.low)).filter(|low| low.is_normal()).unwrap_or(0.0);
        Self::new(accuracy, low, scaled(bounds.high).max(f64::MIN_POSITIVE))
    }

    /// The verdict of a [`Rule::scaled`], as a frequency.
    pub(super) fn estimate(&self, bounds: Interval, scale: Real, method: Method) -> Option<Estimate> {
        let unscaled = |mean: f64| (scale * Real::from(mean)).clamp(bounds.low, bounds.high);
        let interval = || Interval { low: unscaled(self.low), high: unscaled(self.high) };
        self.verdict().map(|mean| interval().estimate(unscaled(mean), method))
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

    /// The number nearest the scores' mean that is within epsilon of the whole interval, if any is.
    pub fn verdict(&self) -> Option<f64> {
        let least = (self.high * (1.0 - self.epsilon)).max(self.low);
        let most = (self.low * (1.0 + self.epsilon)).min(self.high);
        (least <= most && self.low > 0.0).then(|| self.seen.mean().clamp(least, most))
    }
}
