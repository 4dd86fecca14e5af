//! Conflicts under any rules: a graph of facts, whose connected components choose by themselves.
//!
//! The [`Graph`] finds the components without listing pairs. [`Choices`] then turns a component into
//! blocks, so that all else in the engine needs to know of nothing but blocks.

mod choices;
mod component;
mod listing;
mod present;
#[cfg(test)]
mod tests;

pub use choices::{Choices, Keeping, Refusal};
pub use component::{ComponentId, Graph, Vertex};
pub use listing::{MOST_OPERATED, MOST_OUTCOMES, MOST_VERTICES};
pub use present::if_present;
