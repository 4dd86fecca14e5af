//! The number of distinct trees that an automaton accepts, and of distinct outputs of an
//! alternating machine. docs/internals/tree_counts.md has the proof.

mod automaton;
mod count;
mod exact;
mod machine;
mod particles;
mod schedule;
mod sizes;
#[cfg(test)]
mod tests;
mod words;

pub use num_bigint::BigUint;

pub use self::automaton::{Automaton, Size, Transition};
pub use self::count::{Count, MOST_NODES, count};
pub use self::machine::{Configuration, Fault, MOST_COMPILED, Machine, Mode, Move};
