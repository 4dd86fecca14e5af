//! Runs a query on all repairs at once: each row comes with its presence.
//!
//! [`Run::rows`] runs a tree of operators. [`Run::each_repair`] is the last resort, which has
//! PostgreSQL run the query itself on one repair after another.

mod aggregate;
mod apply;
mod by_cases;
mod dispatch;
mod each_repair;
mod exists;
mod gaps;
mod join;
mod limit;
mod outcome;
mod repairs;
mod scan;
mod sets;
mod spellings;
mod state;
mod table;

pub use gaps::GapIndex;
pub use outcome::{Answers, Outcome};
pub use repairs::Repairs;
pub use state::{Run, Totals};
pub use table::{Steps, Table};
