//! The extension's functions as PostgreSQL sees them: a call with its arguments and result, and the planner's
//! questions about one.

pub mod call;
pub mod filter;
pub mod support;
