//! The server's C interface behind Rust types.
//!
//! The wrappers run on the backend's own thread, as none of their types is `Send`.
//!
//! Values are checked: a [`value::Value`] or a [`row::Row`] knows its types and borrows its memory, and every
//! function that follows a raw datum is `unsafe`.
//!
//! Trees, plans, prepared functions and a [`json::Json`] are not. They lie in the memory context that was current
//! when they were made, so what is made while a scratch [`context::Context`] is entered must not be kept past its
//! reset.

mod arena;
pub mod attempt;
pub mod build;
pub mod call;
pub mod calls;
mod casts;
pub mod clauses;
pub mod condition;
pub mod context;
pub mod datum;
pub mod encoding;
pub mod entry;
pub mod evaluator;
pub mod executor;
pub mod expr;
pub mod extension;
pub mod filter;
mod guard;
pub mod json;
pub mod mapping;
pub mod meter;
mod narrow;
pub mod numeric;
pub mod parameters;
pub mod parse;
pub mod partition;
mod policy;
pub mod privileges;
pub mod query;
pub mod quoted;
pub mod range;
mod raw;
pub mod relation;
pub mod repaired;
pub mod row;
pub mod row_expression;
pub mod row_list;
pub mod select;
pub mod session;
pub mod shaped;
pub mod sieve;
pub mod snapshot;
pub mod sort;
pub mod spelling;
pub mod store;
pub mod support;
pub mod text;
pub mod text_rows;
mod tree;
pub mod types;
pub mod value;
pub mod varying;
pub mod watch;
pub mod with;

pub use guard::{boundary, check_interrupts, in_context, notice, warning};
pub use pgrx::pg_sys::{Datum, Oid};
