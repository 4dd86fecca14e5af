//! From the rows of a query's atoms to its circuit, along a decomposition.
//!
//! Bags are materialized and semi-join reduced, then turned into states from the leaves up. The
//! join of the whole query is never formed: a state stands for all the ways to complete a tuple
//! below it.

mod build;
mod listing;
mod materialize;
mod relation;
mod root;
mod states;
mod table;
#[cfg(test)]
mod tests;
mod trial;
mod union;

pub use build::Joined;
pub use relation::{Distinct, Relation};
pub use states::StateBuilder;
pub use table::{Table, reduce};
pub use trial::mentioned_facts;
pub use union::Union;
