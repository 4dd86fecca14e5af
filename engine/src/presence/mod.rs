//! Presences: the repairs in which a row exists, for queries with negation, aggregates and order.
//!
//! A presence is a formula over facts. An operator that needs all of a group's rows at once asks for
//! their [`Cases`]: every way in which their blocks can come out, if those are few, and else the
//! repairs that the call has drawn. It computes a result in each case, and gets back one presence
//! for each result. docs/internals/presences.md has the rules and the proofs.

mod cases;
mod chances;
mod draws;
mod formula;
mod mask;
mod probability;
mod simulation;
mod tally;
mod witnesses;

pub use cases::{Cases, Presences};
pub use formula::{Prefixes, Presence};
pub use mask::Mask;
pub use probability::{Chance, Effort, Solver};
pub use simulation::{Simulation, draws_needed};
pub use tally::Tally;
