//! The server's C interface behind Rust types.
//!
//! The wrappers run on the backend's own thread, as none of their types is `Send`.
//!
//! Values are checked: a [`value::Value`] or a [`value::row::Row`] knows its types and borrows its memory, and every
//! function that follows a raw datum is `unsafe`.
//!
//! Trees, plans, prepared functions and a [`value::json::Json`] are not. They lie in the memory context that was current
//! when they were made, so what is made while a scratch [`ffi::context::Context`] is entered must not be kept past its
//! reset.

pub mod ast;
pub mod catalog;
pub mod ffi;
pub mod function;
pub mod rewrite;
pub mod statement;
pub mod value;

pub use ffi::guard::{boundary, check_interrupts, in_context, notice, warning};
pub use pgrx::pg_sys::{Datum, Oid};
