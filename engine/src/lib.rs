//! Repair frequencies of conjunctive queries, apart from any database server.
//!
//! Work flows one way: a hypergraph is decomposed, its bags are joined into a [`circuit`] over
//! the facts of conflicting [`blocks`], and the circuit yields one [`request::Estimate`] per answer.

pub mod answers;
pub mod blocks;
pub mod certain;
pub mod circuit;
pub mod control;
pub mod count;
pub mod decompose;
pub mod draw;
pub mod graph;
pub mod join;
pub mod lineage;
pub mod presence;
pub mod real;
pub mod request;
pub mod sampling;
pub mod trees;

mod exact;
mod extract;
mod order;
mod semantics;
mod sequences;
