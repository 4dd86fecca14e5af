//! The mean of independent runs whose moments are bounded: by bets where those stop sooner, and by
//! Catoni's estimator at the latest.

use super::betting::{Bets, Tail};
use super::catoni;
use crate::control::{self, Control, Result};
use crate::real::Real;
use crate::request::{Accuracy, Estimate, Method};
use crate::sampling::bounds::Interval;
use crate::sampling::stopping::RESERVE;

/// When the runs stop.
#[derive(Clone, Copy, Debug)]
pub struct Stopping {
    /// The forecast, and the number after which Catoni's estimator decides.
    pub runs: f64,
    pub most_runs: f64,
    epsilon: f64,
    /// A proved bound on the relative variance of one run.
    variance: f64,
    /// What the bets must achieve, if any are placed; Catoni's estimator has the rest of delta.
    bets: Option<(Accuracy, Tail)>,
}

impl Stopping {
    /// For runs of mean `p` and relative variance at most `variance`, with
    /// `E[Z^k] <= p^k spread^(k-1) exp(sum k (k-1) / 2)` for every whole `k`.
    pub fn new(accuracy: Accuracy, sum: f64, spread: f64, variance: f64) -> Self {
        let epsilon = accuracy.epsilon.min(catoni::LARGEST_EPSILON);
        let (betting, tail) =
            (Accuracy { epsilon, ..accuracy.share(1.0 - RESERVE) }, Tail::new(sum, spread, epsilon));
        let (fixed, forecast) = (catoni::runs(accuracy, variance), tail.forecast(betting, variance));
        if forecast < fixed && accuracy.share(RESERVE).delta.is_normal() {
            let most_runs = catoni::runs(accuracy.share(RESERVE), variance);
            return Self { runs: forecast, most_runs, epsilon, variance, bets: Some((betting, tail)) };
        }
        Self { runs: fixed, most_runs: fixed, epsilon, variance, bets: None }
    }
}

/// One estimate in the making.
pub struct Mean {
    bounds: Interval,
    runs: Vec<Real>,
    bets: Option<Bets>,
    found: Option<Estimate>,
}

impl Mean {
    /// `bounds` hold the mean for certain, and `work` is the forecast for all runs.
    pub fn new(stopping: &Stopping, bounds: Interval, work: f64) -> Self {
        // The bets start from an interval so wide that only the runs can end them.
        let wide = Interval { low: bounds.low / Real::from(16.0), high: bounds.high * Real::from(16.0) };
        let bets = stopping.bets.map(|(accuracy, tail)| Bets::new(accuracy, tail, stopping.variance, wide));
        let found =
            bounds.without_samples(stopping.epsilon, work).map(|value| bounds.estimate(value, Method::Fpras));
        Self { bounds, runs: Vec::new(), bets, found }
    }

    /// Whether it needs no more runs.
    pub fn is_known(&self) -> bool {
        self.found.is_some()
    }

    pub fn add(&mut self, run: Real, control: &dyn Control) -> Result<()> {
        if self.is_known() {
            return Ok(());
        }
        if let Some(bets) = &mut self.bets {
            self.found =
                bets.add(run, control)?.map(|mean| self.bounds.confine(bets.interval, mean, Method::Fpras));
        }
        control::push(&mut self.runs, run, control)
    }

    /// The estimate, once it is known or has had [`Stopping::most_runs`].
    pub fn estimate(&self, stopping: &Stopping, control: &dyn Control) -> Result<Estimate> {
        if let Some(found) = self.found {
            return Ok(found);
        }
        let Stopping { epsilon, variance, .. } = *stopping;
        let mean = catoni::mean(&self.runs, epsilon, variance, control)?;
        let found =
            Interval { low: mean / Real::from(1.0 + epsilon), high: mean / Real::from(1.0 - epsilon) };
        Ok(self.bounds.confine(found, mean, Method::Fpras))
    }
}
