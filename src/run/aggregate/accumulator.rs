//! What each kind of aggregate does with the values of its argument.

use ocqa_engine::presence::{Cases, Mask};

use super::bounds::Spread;
use crate::error::Result;
use crate::pg::ast::aggregate_call::Known;
use crate::pg::value::types::Type;
use crate::pg::value::{Held, Value};
use crate::run::state::Totals;

/// Groups are numbered from 0, and so are the *open* rows, those that some repair lacks, in the order
/// in which they come.
pub trait Accumulator {
    /// Makes room for one more group.
    fn add_group(&mut self) -> Result<()>;

    /// Takes a value that is in every repair.
    fn add(&mut self, group: usize, value: Value<'_>) -> Result<()>;

    /// Takes the next open row; `None` if it has no value for this aggregate.
    fn add_open(&mut self, group: usize, value: Option<Value<'_>>) -> Result<()>;

    /// Whether an open row can change the result.
    fn matters(&self, group: usize, row: u32) -> bool;

    /// Turns to the cases of a group with these open rows. It may ask for their masks itself.
    fn begin(
        &mut self,
        group: usize,
        rows: &[u32],
        cases: &mut Cases,
        mask_of: &mut MaskOf<'_>,
    ) -> Result<()>;

    /// Adds an open row of that group in its cases.
    fn include(&mut self, row: u32, mask: &Mask);

    /// Appends bytes that are equal for two cases only if their results are.
    fn write_state(&self, case: usize, state: &mut Vec<u8>);

    /// The result, of type `of`, in a case, or with `None`, for a group without open rows.
    fn result(&self, group: usize, case: Option<usize>, known: Known, of: Type) -> Result<Option<Held<'_>>>;

    fn totals(&self, group: usize, spread: &Spread, known: Known, of: Type) -> Result<Totals>;
}

pub type MaskOf<'m> = dyn FnMut(&mut Cases, u32) -> Result<Mask> + 'm;
