//! Catoni's estimator: the mean of runs with a known relative variance, to a relative error
//! (docs/internals/algorithm.md, "Combining runs").

use crate::control::{Control, Result, Ticker};
use crate::real::Real;
use crate::request::Accuracy;
use crate::sampling::stopping::confidence;

/// The bound needs more runs again as epsilon nears 1, so a larger epsilon is served by this one.
pub const LARGEST_EPSILON: f64 = 0.7;

/// The number of runs that gives the guarantee.
pub fn runs(accuracy: Accuracy, variance: f64) -> f64 {
    let square = accuracy.epsilon.min(LARGEST_EPSILON).powi(2);
    let gain = square * (1.0 - square) / (2.0 * (variance + square));
    if gain > 0.0 { (confidence(accuracy.delta) / -(-gain).ln_1p()).ceil() } else { f64::INFINITY }
}

/// The `m` at which the runs' damped deviations `run / m - 1` sum to 0.
pub fn mean(runs: &[Real], epsilon: f64, variance: f64, control: &dyn Control) -> Result<Real> {
    let epsilon = epsilon.min(LARGEST_EPSILON);
    let lambda = epsilon * (1.0 - epsilon * epsilon) / (variance + epsilon * epsilon);
    let damp = |x: f64| (x.abs() + x * x / 2.0).ln_1p().copysign(x);
    let Some(&largest) = runs.iter().max().filter(|largest| !largest.is_zero()) else {
        return Ok(Real::ZERO);
    };
    let smallest = runs.iter().min().map_or(0.0, |&smallest| (smallest / largest).to_f64());
    // Positive floats are ordered like their bits, so this halves the range of the logarithm.
    let (mut low, mut high) = (smallest.max(1e-100).to_bits(), 1f64.to_bits());
    let mut ticker = Ticker::new(control);
    while high - low > 1 << 10 {
        let middle = low.midpoint(high);
        let unit = largest * Real::from(f64::from_bits(middle));
        let mut sum = 0.0;
        for &run in runs {
            ticker.tick(1)?;
            sum += damp(lambda * ((run / unit).to_f64() - 1.0));
        }
        *(if sum > 0.0 { &mut low } else { &mut high }) = middle;
    }
    Ok(largest * Real::from(f64::from_bits(high)))
}
