//! Views of answers, and the planner's help for all functions that return a query's rows.
//!
//! [`create`] writes a view that calls one function, [`stored`] is the form of that call's arguments,
//! [`read`] answers it, and [`plan`] tells the planner its size and hands it the view's filters. A
//! kind of view is a `Layout` for the first, and a `Source` for the last two.

mod answers;
mod create;
mod kept_rules;
mod plan;
mod read;
mod stored;
mod summaries;

pub use answers::{create_view, repair_rows, replace_view, view_answers, view_rows};
pub use plan::plan_call;
pub use stored::PORTABLE_OUTPUT;
pub use summaries::{create_summary_view, replace_summary_view, view_summary};
