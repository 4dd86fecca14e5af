//! One random repair.

use crate::blocks::{Blocks, FactId};
use crate::control::{Control, Result, Stop};
use crate::request::Request;

/// The fact that each block keeps in one repair drawn from the semantics.
pub fn outcomes(_: &Blocks, _: &Request, _: &dyn Control) -> Result<Vec<Option<FactId>>> {
    Err(Stop::TooLarge("drawing not available yet"))
}
