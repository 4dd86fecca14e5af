//! The distribution of each measure of a query over its repairs.

mod distribution;
mod histogram;
mod layout;
mod rows;

pub use distribution::Summary;
pub use layout::Layout;
pub use rows::summarize;
