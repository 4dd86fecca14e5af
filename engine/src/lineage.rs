//! One answer's part of a circuit, with its probabilities: what an estimator takes.

use crate::blocks::BlockId;
use crate::circuit::Circuit;
use crate::real::Real;

/// A circuit with one root state, over facts and blocks numbered afresh from 0.
///
/// The root is not constant, every state is reachable from it and has a tuple, every fact is
/// mentioned and has a probability above 0, and the facts of a block are consecutive. Before any
/// sampling, everything is in an order that depends on fact labels alone.
#[derive(Clone, Debug)]
pub struct Lineage {
    pub circuit: Circuit,
    /// The block of each fact, ascending.
    pub block_of: Vec<BlockId>,
    /// The distribution over repairs: a mixture, of one component unless the semantics is
    /// `sequences`. The weights are positive and sum to 1.
    pub components: Vec<Component>,
}

/// A distribution in which blocks are independent.
#[derive(Clone, Debug)]
pub struct Component {
    pub weight: Real,
    /// For each fact, the probability that it is the one its block keeps. With the probability
    /// that remains, a block keeps none of the facts that the lineage mentions.
    pub stay: Vec<f64>,
}
