//! Types, values and rows, and how PostgreSQL compares and prints them.
//!
//! A statement yields a [`row::Row`], which lasts only until its receiver returns. To be kept, it is copied into a
//! [`row_list::RowList`], or one of its values is made [`Owned`]. To be hashed, it is turned into bytes by [`encoding`].

mod arena;
mod casts;
pub mod datum;
pub mod encoding;
pub mod json;
pub mod numeric;
pub mod range;
pub mod row;
pub mod row_list;
pub mod sort;
mod typed;
pub mod types;

pub(super) use typed::Kind;
pub use typed::{Held, Owned, Value, borrowed};
