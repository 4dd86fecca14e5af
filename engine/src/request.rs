//! What a caller asks for, and what comes back.

use crate::blocks::Census;
use crate::real::Real;

/// A distribution over the outcomes of each block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Semantics {
    Repairs,
    SubsetRepairs,
    Sequences,
    Operations,
    Subsets,
    Trust,
}

impl Semantics {
    pub const ALL: [Self; 6] =
        [Self::Repairs, Self::SubsetRepairs, Self::Sequences, Self::Operations, Self::Subsets, Self::Trust];

    pub fn name(self) -> &'static str {
        match self {
            Self::Repairs => "repairs",
            Self::SubsetRepairs => "subset_repairs",
            Self::Sequences => "sequences",
            Self::Operations => "operations",
            Self::Subsets => "subsets",
            Self::Trust => "trust",
        }
    }

    /// Whether it is uniform over a finite set, so that a frequency is a ratio of counts.
    pub fn has_count(self) -> bool {
        !matches!(self, Self::Operations | Self::Trust)
    }
}

/// A way to compute a frequency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    Auto,
    Exact,
    MonteCarlo,
    KarpLuby,
    Fpras,
    /// Runs the query on drawn repairs, to an absolute error. A circuit always allows a relative
    /// error, so whatever takes a circuit reads this as [`Method::Auto`].
    Simulation,
}

impl Method {
    /// The methods for a circuit.
    pub const ALL: [Self; 5] = [Self::Auto, Self::Exact, Self::MonteCarlo, Self::KarpLuby, Self::Fpras];
    /// Those, and simulation.
    pub const NAMED: [Self; 6] =
        [Self::Auto, Self::Exact, Self::MonteCarlo, Self::KarpLuby, Self::Fpras, Self::Simulation];

    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Exact => "exact",
            Self::MonteCarlo => "monte_carlo",
            Self::KarpLuby => "karp_luby",
            Self::Fpras => "fpras",
            Self::Simulation => "simulation",
        }
    }

    /// Whether it leaves the choice of a method for a circuit to the engine.
    pub(crate) fn is_auto(self) -> bool {
        matches!(self, Self::Auto | Self::Simulation)
    }
}

/// The guarantee `Pr(|estimate - true| <= epsilon * true) >= 1 - delta`; both lie in (0, 1).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Accuracy {
    pub epsilon: f64,
    pub delta: f64,
}

impl Accuracy {
    /// The same epsilon, with this share of delta.
    pub(crate) fn share(self, share: f64) -> Self {
        Self { delta: self.delta * share, ..self }
    }
}

/// Everything but the data that decides a result.
#[derive(Clone, Debug)]
pub struct Request {
    pub semantics: Semantics,
    pub method: Method,
    pub accuracy: Accuracy,
    pub seed: u64,
    /// Answers below this frequency are left out.
    pub min_frequency: f64,
    /// Needed by `sequences` and by counts; may be empty otherwise.
    pub census: Census,
    /// Units of work, each about one hash look-up, that exact search may spend on one answer
    /// beyond its near-linear passes.
    pub exact_budget: u64,
    /// Threads for independent runs, the caller's included. The result does not depend on it.
    pub threads: usize,
}

impl Default for Request {
    fn default() -> Self {
        Self {
            semantics: Semantics::Repairs,
            method: Method::Auto,
            accuracy: Accuracy { epsilon: 0.05, delta: 0.05 },
            seed: 0,
            min_frequency: 0.0,
            census: Census::new(),
            exact_budget: 200_000_000,
            threads: 1,
        }
    }
}

/// The frequency of one answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub frequency: Real,
    /// `low <= frequency <= high <= 1`; the interval holds the true value with probability `1 - delta`.
    pub low: Real,
    pub high: Real,
    /// Whether every repair has the answer; `None` unless that is proved either way.
    pub certain: Option<bool>,
    /// What ran; never [`Method::Auto`].
    pub method: Method,
}

impl Estimate {
    pub const CERTAIN: Self = Self::exact(Real::ONE, Some(true));
    pub const IMPOSSIBLE: Self = Self::exact(Real::ZERO, Some(false));

    pub const fn exact(frequency: Real, certain: Option<bool>) -> Self {
        Self { frequency, low: frequency, high: frequency, certain, method: Method::Exact }
    }
}
