//! Exact frequencies.
//!
//! Small answers are computed on the spot, by [`BitMasks`]. For any other, the [`Solver`] or the pass over sets of
//! true states makes a [`Plan`], which is then evaluated in probabilities or in counts.

mod absorb;
mod algebra;
mod cluster;
mod dependence;
mod expand;
mod formulas;
mod gradient;
mod index;
mod load;
mod masks;
mod plan;
mod product;
mod rules;
mod scratch;
mod sets;
mod solver;

pub(crate) use algebra::{Algebra, Chances};
pub(crate) use index::Numbering;
pub(crate) use masks::BitMasks;
pub(crate) use plan::{Node, Op, Plan};
pub(crate) use scratch::Classes;
pub(crate) use solver::Solver;
