//! Changes to an analyzed query. Each file has one, and says why the rows stay the same or how they change.

pub mod extension;
mod narrow;
mod outer_to_inner;
pub mod repaired;
pub mod varying;
