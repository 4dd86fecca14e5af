//! How to sample, and what a sampler reports.

use std::time::Duration;

use super::lanes::Isa;
use super::work::Phase;
use crate::request::Estimate;

/// How to sample. Only the seed changes the estimate.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub seed: u64,
    /// The most threads at work at once.
    pub threads: usize,
    pub isa: Isa,
    /// Whether to fill in [`Report::phases`].
    pub timed: bool,
}

impl Options {
    pub fn new(seed: u64) -> Self {
        Self { seed, threads: 1, isa: Isa::best(), timed: false }
    }
}

/// An estimate, and what it took.
#[derive(Clone, Copy, Debug)]
pub struct Report {
    pub estimate: Estimate,
    /// The repairs drawn; for `fpras`, the particles, each of one bag. Pilots are left out.
    pub samples: u64,
    /// For `fpras`, the time in each of [`Phase::ALL`].
    pub phases: [Duration; Phase::ALL.len()],
}

impl Report {
    pub(super) fn new(estimate: Estimate, samples: u64) -> Self {
        Self { estimate, samples, phases: Default::default() }
    }
}
