//! Rows in memory, in the order in which they came. They must have the list's types.

use ocqa_engine::control::{Control, Result, reserve};

use crate::pg::Datum;
use crate::pg::arena::Arena;
use crate::pg::datum::Row;
use crate::pg::types::{Storage, Type};

pub struct RowList {
    storages: Vec<Storage>,
    values: Vec<Datum>,
    nulls: Vec<bool>,
    arena: Arena,
}

impl RowList {
    pub fn new(types: &[Type]) -> Self {
        let storages = types.iter().map(|of| of.storage()).collect();
        Self { storages, values: Vec::new(), nulls: Vec::new(), arena: Arena::default() }
    }

    #[inline]
    pub fn row(&self, number: u32) -> Row<'_> {
        let width = self.storages.len();
        Row { values: &self.values, nulls: &self.nulls }
            .slice(number as usize * width..(number as usize + 1) * width)
    }

    #[inline]
    pub fn push(&mut self, row: Row<'_>, control: &dyn Control) -> Result<()> {
        assert_eq!(row.values.len(), self.storages.len());
        reserve(&mut self.values, row.values.len(), control)?;
        reserve(&mut self.nulls, row.values.len(), control)?;
        self.nulls.extend_from_slice(row.nulls);
        for (&storage, value) in self.storages.iter().zip(row.iter()) {
            let copy = value.map(|value| self.arena.copy(value, storage, control));
            self.values.push(copy.transpose()?.unwrap_or(Datum::null()));
        }
        Ok(())
    }

    pub fn clear(&mut self) {
        self.values.clear();
        self.nulls.clear();
        self.arena = Arena::default();
    }
}
