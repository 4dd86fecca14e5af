//! The lowest layer: errors across the C boundary, memory contexts, snapshots, lists and text.
//!
//! PostgreSQL raises an error with `longjmp`, which must not pass over Rust's frames. So a call into the server goes
//! through `guard`, which turns the error into a panic, and each entry from the server through `boundary`, which turns
//! it back.

pub mod attempt;
pub mod context;
pub(super) mod guard;
pub(super) mod raw;
pub mod session;
pub mod snapshot;
pub mod text;
pub(super) mod tree;
