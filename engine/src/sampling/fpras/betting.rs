//! Stopping the runs on the variance that they show (docs/internals/algorithm.md, "Stopping early").
//!
//! Two bets are placed against each candidate `m`: that the runs lie above it, and that they lie
//! below. A candidate is ruled out once either bet has multiplied its capital by one over its share of
//! delta. The second bet needs runs with an upper end, so it cuts them where their moments allow.

use crate::control::{self, Control, Result};
use crate::real::Real;
use crate::request::Accuracy;
use crate::sampling::bounds::Interval;

/// The share of epsilon that cutting the runs may take from their mean.
const LOSS: f64 = 0.125;
/// The most of its capital that a bet can lose on one run.
const RISK: f64 = 0.95;
/// The shares of delta for the bets on higher and on lower runs. The second is the slower.
const SHARES: [f64; 2] = [0.25, 0.75];
/// Until runs show otherwise, their variance is taken to be this share of its bound. It only steers.
const USUAL_VARIANCE: f64 = 1.0 / 16.0;

/// The logarithm of the capital that each bet must reach.
fn goals(delta: f64) -> [f64; 2] {
    SHARES.map(|share| -share.ln() - delta.ln())
}

/// Cutting runs of mean `p` at `cut * p` takes at most `loss * p` from their mean.
#[derive(Clone, Copy, Debug)]
pub struct Tail {
    pub cut: f64,
    pub loss: f64,
}

impl Tail {
    /// For runs with `E[Z^k] <= p^k spread^(k-1) exp(sum k (k-1) / 2)`, for every whole `k`.
    pub fn new(sum: f64, spread: f64, epsilon: f64) -> Self {
        let loss = LOSS * epsilon;
        let ln_cut = |k: f64| sum * k / 2.0 + (k - 1.0).ln() - (k * k.ln() + loss.ln()) / (k - 1.0);
        let powers = std::iter::successors(Some(2f64), |k| Some((1.2 * k).ceil())).take(40);
        Self { cut: (spread * powers.map(ln_cut).fold(f64::INFINITY, f64::min).exp()).max(1.0), loss }
    }

    /// The stakes of the bets on higher and on lower runs, if these have this relative variance.
    fn stakes(self, epsilon: f64, variance: f64) -> [f64; 2] {
        let best = (epsilon - self.loss / 2.0) / (variance + epsilon * epsilon);
        [best.min(RISK), best.min(RISK / (self.cut - 1.0 + self.loss))]
    }

    /// About how many runs the rule takes, where `bound` is the bound on their relative variance.
    pub fn forecast(self, Accuracy { epsilon, delta }: Accuracy, bound: f64) -> f64 {
        let variance = USUAL_VARIANCE * bound;
        let ([up, down], goals) = (self.stakes(epsilon, variance), goals(delta));
        // After `n` runs an end of the interval lies `slow / n + fixed` from their mean.
        let spread = (variance + epsilon * epsilon) / 2.0;
        let (low, high) = ((goals[0] / up, up * spread), (goals[1] / down, down * spread + self.loss));
        let runs = |(slow, fixed): (f64, f64), room: f64| {
            if room > fixed { slow / (room - fixed) } else { f64::INFINITY }
        };
        runs(low, epsilon / (1.0 + epsilon)).max(runs(high, epsilon / (1.0 - epsilon))).ceil()
    }
}

/// An interval that holds the runs' mean at all times at once, with probability `1 - delta`.
pub struct Bets {
    accuracy: Accuracy,
    tail: Tail,
    bound: f64,
    /// Each run, with the stakes that were placed on it.
    runs: Vec<(Real, [f64; 2])>,
    sum: Real,
    squares: Real,
    /// The number of runs at which the interval is next narrowed.
    next_look: usize,
    pub interval: Interval,
}

impl Bets {
    pub fn new(accuracy: Accuracy, tail: Tail, bound: f64, interval: Interval) -> Self {
        let next_look = (tail.forecast(accuracy, 0.0) / 2.0) as usize;
        Self {
            accuracy,
            tail,
            bound,
            runs: Vec::new(),
            sum: Real::ZERO,
            squares: Real::ZERO,
            next_look,
            interval,
        }
    }

    /// Takes a run, and gives the runs' mean once that is within epsilon of the whole interval. The interval is
    /// lopsided, so any number that qualified sooner would lie above the mean under nearly every seed.
    pub fn add(&mut self, run: Real, control: &dyn Control) -> Result<Option<Real>> {
        let (count, epsilon) = (self.runs.len() as f64, self.accuracy.epsilon);
        let seen = match self.sum.is_zero() {
            true => self.bound,
            false => (count * (self.squares / (self.sum * self.sum)).to_f64() - 1.0).max(0.0),
        };
        let variance = (count * seen + 4.0 * USUAL_VARIANCE * self.bound) / (count + 4.0);
        control::push(&mut self.runs, (run, self.tail.stakes(epsilon, variance)), control)?;
        self.sum += run;
        self.squares += run * run;
        if self.runs.len() < self.next_look || self.sum.is_zero() {
            return Ok(None);
        }
        self.next_look = self.runs.len() + self.runs.len() / 32 + 1;
        let mean = self.sum / Real::from(count + 1.0);
        self.narrow(mean, control)?;
        let mean = self.interval.clamp(mean);
        Ok(self.interval.is_near(epsilon, mean).then_some(mean))
    }

    fn narrow(&mut self, mean: Real, control: &dyn Control) -> Result<()> {
        let (Tail { cut, loss }, goals) = (self.tail, goals(self.accuracy.delta));
        let mut runs = Vec::new();
        control::reserve(&mut runs, self.runs.len(), control)?;
        runs.extend(self.runs.iter().map(|&(run, stakes)| ((run / mean).to_f64(), stakes)));
        let Interval { low, high } = &mut self.interval;
        let up = |ratio: f64, stakes: [f64; 2]| 1.0 + stakes[0] * (ratio - 1.0);
        if let Some(end) = last_ruled_out(&runs, self.accuracy.epsilon, goals[0], 0.125, up, control)? {
            *low = (mean * Real::from(end)).clamp(*low, *high);
        }
        let down = |ratio: f64, stakes: [f64; 2]| 1.0 + stakes[1] * (1.0 - loss - ratio.min(cut));
        if let Some(end) = last_ruled_out(&runs, self.accuracy.epsilon, goals[1], 8.0, down, control)? {
            *high = (mean * Real::from(end)).clamp(*low, *high);
        }
        Ok(())
    }
}

/// Between `far` and its inverse, about the last candidate that a bet rules out. `gain` is what a
/// run multiplies the capital by, given its ratio to the candidate.
fn last_ruled_out(
    runs: &[(f64, [f64; 2])],
    epsilon: f64,
    goal: f64,
    far: f64,
    gain: impl Fn(f64, [f64; 2]) -> f64,
    control: &dyn Control,
) -> Result<Option<f64>> {
    let (mut out, mut open, mut found) = (far.ln(), -far.ln(), None);
    let mut ticker = control::Ticker::new(control);
    while (out - open).abs() > (epsilon / 256.0).max(1e-14) {
        let middle = out.midpoint(open);
        let (inverse, mut capital) = ((-middle).exp(), 0.0);
        // A gain lies between 0.05 and 8 times the number of runs, so 16 of them stay in range.
        for runs in runs.chunks(16) {
            ticker.tick(2)?;
            capital += runs.iter().map(|&(run, stakes)| gain(run * inverse, stakes)).product::<f64>().ln();
        }
        if capital >= goal {
            (out, found) = (middle, Some(middle.exp()));
        } else {
            open = middle;
        }
    }
    Ok(found)
}
