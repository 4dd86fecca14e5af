//! How many repairs there are, and how many entail each answer.

use num_bigint::BigUint;

use crate::blocks::{Blocks, Census};
use crate::circuit::Circuit;
use crate::control::{Control, Result, Stop};
use crate::request::{Method, Request, Semantics};

const PENDING: Stop = Stop::TooLarge("counting not available yet");

/// The number of repairs.
pub fn repairs(_: Semantics, _: &Census, _max_digits: u64, _: &dyn Control) -> Result<BigUint> {
    Err(PENDING)
}

/// The decimal logarithm of the number of repairs.
pub fn repairs_log10(_: Semantics, _: &Census, _: &dyn Control) -> Result<f64> {
    Err(PENDING)
}

/// For each answer, the number of repairs that entail it.
pub fn entailing(
    _: &Circuit,
    _: &Blocks,
    _: &Request,
    _max_digits: u64,
    _: &dyn Control,
) -> Result<Vec<Option<(BigUint, Method)>>> {
    Err(PENDING)
}
