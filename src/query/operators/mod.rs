//! From a query with negation, aggregates or order to a tree of operators.
//!
//! Its leaves are joins that PostgreSQL runs. Every operator maps rows with presences to rows with
//! presences, so they nest freely. docs/internals/presences.md describes each.

mod block;
mod from;
mod grouping;
mod level;
mod node;
mod planner;
mod sequence;
mod subquery;
mod windows;

pub use level::{TotalsAt, Tree, plan};
pub use node::{
    Aggregate, Apply, Join, Limit, Node, Operator, Ranking, Test, TotalsFor, Windows, lateral_columns,
    place_of,
};
pub use planner::Unplanned;
