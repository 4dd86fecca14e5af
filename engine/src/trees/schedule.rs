//! The quotas for trees, which keep the bias of a run small, and the runs that they ask for
//! (docs/internals/tree_counts.md, "The schedule").

use std::ops::ControlFlow;

use super::automaton::{Binary, Kind};
use super::particles::{self, Runner};
use super::sizes::Sizes;
use crate::control::{Control, Result, Stop};
use crate::real::Real;
use crate::request::{Accuracy, Estimate, Method};
use crate::sampling::bounds::Interval;
use crate::sampling::fpras::mean::{Mean, Stopping};
use crate::sampling::random::{Random, Stream};
use crate::sampling::workers::{self, Jobs};
use crate::sampling::{Options, work};

const PILOT_QUOTA: f64 = 16.0;
pub(super) const TOO_LONG: Stop =
    Stop::TooLarge("fpras would count for more than a day at this size, epsilon and delta");

/// For each size, the most subtrees of that size in a counted tree; 0 where no step draws any.
pub(super) fn holes(binary: &Binary, sizes: &Sizes) -> Vec<f64> {
    // With two children at most, `d` subtrees hang together by `d - 1` more nodes.
    let (largest, joint) = (sizes.size.largest(), usize::from(!binary.has(Kind::Pair)));
    let is_drawn = |nodes: usize| nodes > 1 && sizes.used(nodes).next().is_some();
    (0..=largest)
        .map(|nodes| if is_drawn(nodes) { ((largest + joint) / (nodes + joint)) as f64 } else { 0.0 })
        .collect()
}

/// A run `Z` has `E[Z] >= N (1 - bias)` and `E[Z^k] <= N^k exp(k bias + sum k (k - 1) / 2)`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Moments {
    pub bias: f64,
    pub sum: f64,
}

impl Moments {
    pub fn new(holes: &[f64], quotas: &[f64]) -> Self {
        let steps = || holes.iter().zip(quotas).filter(|(holes, _)| **holes > 0.0);
        Self {
            bias: steps().map(|(holes, quota)| holes * (holes - 1.0) / (2.0 * quota)).sum(),
            sum: steps().map(|(holes, quota)| holes * holes / quota).sum(),
        }
    }

    /// How to find the runs' mean to what the bias leaves of epsilon, if it leaves any.
    fn stopping(self, Accuracy { epsilon, delta }: Accuracy) -> Option<Stopping> {
        let (above, below) = (self.bias.exp(), 1.0 - self.bias);
        let epsilon = ((epsilon - self.bias.exp_m1()) / above).min((epsilon - self.bias) / below);
        let ln_spread = 2.0 * (self.bias - (-self.bias).ln_1p());
        (below > 0.0 && epsilon > 0.0).then(|| {
            Stopping::new(
                Accuracy { epsilon, delta },
                self.sum,
                ln_spread.exp(),
                (ln_spread + self.sum).exp_m1(),
            )
        })
    }
}

pub(super) struct Schedule<'a> {
    binary: &'a Binary,
    sizes: &'a Sizes,
    options: Options,
    quotas: Vec<f64>,
    bias: f64,
    stopping: Stopping,
    pub work: f64,
}

impl<'a> Schedule<'a> {
    /// The cheapest that gives the guarantee, by the draws of a pilot. The pilot only steers.
    pub fn new(
        binary: &'a Binary,
        sizes: &'a Sizes,
        accuracy: Accuracy,
        options: Options,
        control: &dyn Control,
    ) -> Result<Self> {
        let holes = holes(binary, sizes);
        let mut pilot = Runner::new(options.isa, binary, sizes, control)?;
        pilot.run(&vec![PILOT_QUOTA; holes.len()], &mut Random::new(Stream::Pilot, 0), control)?;
        // For a given sum, work is least with quotas in proportion to holes over the root of the cost.
        let costs: Vec<f64> = pilot.ratios.iter().map(|ratio| ratio.max(1.0)).collect();
        let roots: f64 = holes.iter().zip(&costs).map(|(holes, cost)| holes * cost.sqrt()).sum();
        let candidate = |sum: f64| {
            let quotas: Vec<_> =
                holes.iter().zip(&costs).map(|(holes, cost)| holes * roots / (sum * cost.sqrt())).collect();
            let moments = Moments::new(&holes, &quotas);
            let stopping = moments.stopping(accuracy)?;
            let run = roots * roots / sum * particles::lane_work(binary) + 4.0 * sizes.tuples * work::SCALAR;
            Some(Self {
                binary,
                sizes,
                options,
                quotas,
                bias: moments.bias,
                stopping,
                work: stopping.runs * run,
            })
        };
        let sums = std::iter::successors(Some(0.5f64.min(4.0 * accuracy.epsilon)), |sum| Some(0.85 * sum));
        sums.take(20).filter_map(candidate).min_by(|a, b| a.work.total_cmp(&b.work)).ok_or(TOO_LONG)
    }

    /// An estimate of the count, in the place of the frequency.
    pub fn estimate(&self, control: &dyn Control) -> Result<Estimate> {
        if self.work > work::LIMIT {
            return Err(TOO_LONG);
        }
        let (above, below) = (Real::from(self.bias.exp()), Real::from(1.0 - self.bias));
        let Interval { low, high } = self.sizes.bounds;
        let mut mean =
            Mean::new(&self.stopping, Interval { low: low * below, high: high * above }, self.work);
        let threads = if self.work < workers::WORTH_THREADS { 1 } else { self.options.threads };
        let mut done = 0;
        let stopped = workers::run(self, 0..self.stopping.most_runs as u64, threads, control, |run| {
            done += 1;
            control.progress(Method::Fpras.name(), done, done.max(self.stopping.runs as u64));
            match mean.add(run, control) {
                Ok(()) if !mean.is_known() => ControlFlow::Continue(()),
                outcome => ControlFlow::Break(outcome),
            }
        })?;
        stopped.transpose()?;
        let found = mean.estimate(&self.stopping, control)?;
        let count = Interval {
            low: (found.low / above).clamp(low, high),
            high: (found.high / below).clamp(low, high),
        };
        Ok(count.estimate(found.frequency.clamp(low, high), Method::Fpras))
    }
}

impl<'a> Jobs for Schedule<'a> {
    type Scratch = Runner<'a>;
    type Output = Real;

    fn scratch(&self, control: &dyn Control) -> Result<Runner<'a>> {
        Runner::new(self.options.isa, self.binary, self.sizes, control)
    }

    fn work(&self, runner: &mut Runner<'a>, job: u64, control: &dyn Control) -> Result<Real> {
        runner.run(&self.quotas, &mut Random::new(Stream::Particles(self.options.seed), job), control)
    }
}
