//! Exact frequencies.
//!
//! [`Tiny`] answers are computed on the spot. For any other, the [`Solver`] or the pass over sets of
//! true states makes a [`Plan`], which is then evaluated in probabilities or in counts.

mod absorb;
mod cluster;
mod expand;
mod gradient;
mod index;
mod load;
mod plan;
mod product;
mod rules;
mod scratch;
mod sets;
mod solver;
mod store;
mod survey;
mod tiny;

pub(crate) use index::Numbering;
pub(crate) use plan::{Algebra, Chances, Node, Op, Plan};
pub(crate) use scratch::Classes;
pub(crate) use solver::Solver;
pub(crate) use tiny::Tiny;
