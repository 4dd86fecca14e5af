//! PostgreSQL's values as Rust compares them.
//!
//! Each value is encoded as bytes that are equal exactly when the values are, by their type and
//! collation. Sets of rows then hash and compare those bytes.

mod interner;

pub mod number;
mod rows;

pub use crate::pg::value::encoding::{Encoder, Equalities};
pub use crate::pg::value::row_list::RowList;
pub use interner::{ByteSet, Interner};
pub use rows::{Fingerprint, Fingerprinter, RowSet};
