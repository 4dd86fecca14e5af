//! `fpras`: a particle scheme whose time is polynomial in the size of a decomposable circuit,
//! whatever the frequency.
//!
//! Each bag keeps weighted particles, each a set of its true states, made from its children's in
//! one step. A run is unbiased, and a step with quota `K` multiplies its second moment by at most
//! `1 + 1/K`. Runs go on until bets on their mean settle it, or until Catoni's estimator has as
//! many as that bound asks for. The proofs are in docs/internals/algorithm.md.

mod betting;
pub(crate) mod catoni;
mod estimate;
mod layout;
pub(crate) mod lists;
pub(crate) mod mean;
pub(crate) mod plan;
pub(crate) mod pool;
mod schedule;
mod sparse;
mod step;
#[cfg(test)]
mod stopping_tests;
#[cfg(test)]
mod tests;
mod weights;

pub use self::estimate::estimate;
pub use self::schedule::{Pilot, least_work};
pub use self::weights::Weights;
