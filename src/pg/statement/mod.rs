//! The statements through which a call reads its data.
//!
//! A [`select::Select`] is put together from the user's own expressions, and may read a [`store::Store`] of rows in
//! memory. An [`executor::Plan`] plans it, runs it under the call's snapshot, and hands each row to a closure.

pub mod evaluator;
pub mod executor;
pub mod meter;
pub(super) mod policy;
pub mod privileges;
pub mod select;
pub mod shaped;
pub mod sieve;
pub mod store;
pub mod text_rows;
pub mod watch;
