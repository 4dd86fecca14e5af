//! `min` and `max`, and any aggregate that is the first of its values in some order.

use std::cmp::Ordering;

use ocqa_engine::control::{filled, push};
use ocqa_engine::presence::{Cases, Mask};

use super::accumulator::{Accumulator, MaskOf};
use super::bounds::Spread;
use crate::error::Result;
use crate::host::Host;
use crate::pg::calls::Known;
use crate::pg::sort::ValueOrder;
use crate::pg::types::{Storage, Type};
use crate::pg::{Datum, Oid, datum};
use crate::run::state::Totals;
use crate::values::Arena;

pub struct Extreme<'a> {
    host: &'a Host,
    order: ValueOrder,
    storage: Storage,
    arena: Arena,
    certain: Vec<Option<Datum>>,
    open: Vec<Option<Datum>>,
    /// For each case of the current group, the open row that comes first, if it beats the certain ones.
    first: Vec<Option<u32>>,
}

impl<'a> Extreme<'a> {
    pub fn new(operator: Oid, collation: Oid, of: Type, host: &'a Host) -> Self {
        let (arena, certain, open, first) = Default::default();
        Self {
            host,
            order: ValueOrder::new(operator, collation),
            storage: of.storage(),
            arena,
            certain,
            open,
            first,
        }
    }

    /// The value, if it comes before all certain ones.
    fn beating(&self, group: usize, value: Option<Datum>) -> Option<Datum> {
        value.filter(|&value| {
            self.certain[group].is_none_or(|certain| self.order.compare(value, certain).is_lt())
        })
    }

    fn compare(&self, left: &Datum, right: &Datum) -> Ordering {
        self.order.compare(*left, *right)
    }
}

impl Accumulator for Extreme<'_> {
    fn add_group(&mut self) -> Result<()> {
        Ok(push(&mut self.certain, None, self.host)?)
    }

    fn add(&mut self, group: usize, value: Datum) -> Result<()> {
        if let Some(value) = self.beating(group, Some(value)) {
            self.certain[group] = Some(self.arena.copy(value, self.storage, self.host)?);
        }
        Ok(())
    }

    fn add_open(&mut self, group: usize, value: Option<Datum>) -> Result<()> {
        let value = self.beating(group, value).map(|value| self.arena.copy(value, self.storage, self.host));
        Ok(push(&mut self.open, value.transpose()?, self.host)?)
    }

    fn matters(&self, group: usize, row: u32) -> bool {
        self.beating(group, self.open[row as usize]).is_some()
    }

    /// Takes the rows in order, sorting only as far as some case still has no value.
    fn begin(
        &mut self,
        group: usize,
        rows: &[u32],
        cases: &mut Cases,
        mask_of: &mut MaskOf<'_>,
    ) -> Result<()> {
        let mut rest: Vec<_> = rows
            .iter()
            .filter_map(|&row| Some((self.beating(group, self.open[row as usize])?, row)))
            .collect();
        let (mut first, mut undecided, mut batch) =
            (filled(None, cases.count(), self.host)?, cases.all().clone(), 1 << 12);
        let (mut rest, order) =
            (&mut rest[..], |left: &(Datum, u32), right: &(Datum, u32)| self.compare(&left.0, &right.0));
        let mut last = None::<(Datum, u32)>;
        while !rest.is_empty() && !undecided.is_empty() {
            if batch < rest.len() {
                rest.select_nth_unstable_by(batch, order);
            }
            let (next, later) = rest.split_at_mut(batch.min(rest.len()));
            next.sort_unstable_by(order);
            for &candidate in next.iter() {
                let mut mask = mask_of(cases, candidate.1)?;
                mask.and(&undecided);
                if !mask.is_empty() {
                    // Identical values are one result.
                    last = last
                        .filter(|last| datum::is_identical(last.0, candidate.0, self.storage))
                        .or(Some(candidate));
                    mask.for_each(|case| first[case] = last.map(|last| last.1));
                    undecided.and_not(&mask);
                    if undecided.is_empty() {
                        break;
                    }
                }
            }
            (rest, batch) = (later, batch * 8);
        }
        self.first = first;
        Ok(())
    }

    fn include(&mut self, _: u32, _: &Mask) {}

    fn write_state(&self, case: usize, state: &mut Vec<u8>) {
        state.extend_from_slice(&self.first[case].unwrap_or(u32::MAX).to_ne_bytes());
    }

    fn result(&self, group: usize, case: Option<usize>, _: Known, _: Type) -> Result<Option<Datum>> {
        Ok(case.and_then(|case| self.open[self.first[case]? as usize]).or(self.certain[group]))
    }

    fn totals(&self, group: usize, spread: &Spread, _: Known, _: Type) -> Result<Totals> {
        let (certain, order) = (self.certain[group], |left: &Datum, right: &Datum| self.compare(left, right));
        let values = || spread.rows().filter_map(|row| self.open[row as usize]);
        // A block that gives a value in each of its outcomes caps the result at the last of those.
        let caps = spread.blocks().filter(|block| !block.has_other).filter_map(|block| {
            let first_of = |rows: &[super::bounds::Placed]| {
                rows.iter()
                    .filter(|placed| placed.sure)
                    .filter_map(|placed| self.open[placed.row as usize])
                    .min_by(order)
            };
            block.facts().map(first_of).collect::<Option<Vec<_>>>()?.into_iter().max_by(order)
        });
        let last = caps.chain(certain).min_by(order).or_else(|| values().max_by(order));
        let bounds = values().chain(certain).min_by(order).zip(last);
        let ascending =
            |(first, last)| if self.order.is_descending() { [last, first] } else { [first, last] };
        Ok(Totals { expected: None, bounds: bounds.map(ascending) })
    }
}
