//! The trees of PostgreSQL's parser and analyzer.
//!
//! [`parse`] turns text into a [`query::Query`]. Its FROM clause names [`entry::Entry`] items, and its conditions and
//! outputs are [`expr::Expr`] trees. Each of these is a pointer that is cheap to copy, with methods that take it apart.

pub mod aggregate_call;
pub mod build;
pub mod clauses;
pub mod condition;
pub mod entry;
pub mod expr;
pub mod parameters;
pub mod parse;
pub mod query;
pub mod quoted;
pub mod row_expression;
pub mod spelling;
pub mod with;
