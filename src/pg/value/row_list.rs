//! Copies of rows in memory, in the order in which they came.

use ocqa_engine::control::{Control, Result, reserve};
use pgrx::pg_sys::Datum;

use super::Kind;
use super::arena::Arena;
use super::row::{Row, kinds_of};
use super::types::Type;

pub struct RowList {
    kinds: Vec<Kind>,
    datums: Vec<Datum>,
    nulls: Vec<bool>,
    arena: Arena,
}

impl RowList {
    pub fn new(types: &[Type]) -> Self {
        let kinds = kinds_of(types.iter().copied());
        Self { kinds, datums: Vec::new(), nulls: Vec::new(), arena: Arena::default() }
    }

    #[inline]
    pub fn row(&self, number: u32) -> Row<'_> {
        let (start, width) = (number as usize * self.kinds.len(), self.kinds.len());
        // SAFETY: `push` checked the kinds, and the arena keeps the copies until the list is changed.
        unsafe { Row::new(&self.datums[start..][..width], &self.nulls[start..][..width], &self.kinds) }
    }

    /// Adds a row with the list's types.
    #[inline]
    pub fn push(&mut self, row: Row<'_>, control: &dyn Control) -> Result<()> {
        assert_eq!(row.len(), self.kinds.len());
        // A row that ran out of memory halfway is dropped, so that the next starts in the first column.
        if self.datums.len() != self.nulls.len() {
            self.datums.truncate(self.nulls.len());
        }
        reserve(&mut self.datums, row.len(), control)?;
        reserve(&mut self.nulls, row.len(), control)?;
        for (&kind, value) in self.kinds.iter().zip(row.iter()) {
            let copy = value.map(|value| self.arena.copy(value, kind, control));
            self.datums.push(copy.transpose()?.unwrap_or(Datum::null()));
        }
        self.nulls.extend_from_slice(row.nulls());
        Ok(())
    }

    pub fn clear(&mut self) {
        self.datums.clear();
        self.nulls.clear();
        self.arena = Arena::default();
    }
}
