//! Samples that serve many answers at once (docs/internals/algorithm.md, "Many answers").
//!
//! The guarantee is for each answer alone, so answers need not be independent. Each keeps its own
//! stopping rule. Pilots pick the answers for which sharing beats sampling them one by one.

mod given;
mod group;
mod needed;
mod repairs;
mod rounds;

pub use self::given::{Given, estimate_given};
pub use self::group::estimate_group;
pub use self::repairs::{Facts, estimate_by_repairs};
pub use self::rounds::{Share, Terms};
