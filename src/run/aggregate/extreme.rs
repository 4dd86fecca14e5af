//! `min` and `max`, and any aggregate that is the first of its values in some order.

use ocqa_engine::control::{filled, push};
use ocqa_engine::presence::{Cases, Mask};

use super::accumulator::{Accumulator, MaskOf};
use super::bounds::Spread;
use crate::error::Result;
use crate::host::Host;
use crate::pg::Oid;
use crate::pg::ast::aggregate_call::Known;
use crate::pg::value::row::Row;
use crate::pg::value::sort::ValueOrder;
use crate::pg::value::types::Type;
use crate::pg::value::{Held, Owned, Value};
use crate::run::state::Totals;
use crate::values::RowList;

pub struct Extreme<'a> {
    host: &'a Host,
    order: ValueOrder,
    certain: Vec<Option<Owned>>,
    /// For each open row, its value, if that came before the certain ones so far.
    open: RowList,

    /// For each case of the current group, the open row that comes first, if it beats the certain ones.
    first: Vec<Option<u32>>,
}

impl<'a> Extreme<'a> {
    pub fn new(operator: Oid, collation: Oid, of: Type, host: &'a Host) -> Self {
        let (certain, first) = Default::default();
        Self { host, order: ValueOrder::new(operator, collation), certain, open: RowList::new(&[of]), first }
    }

    fn certain(&self, group: usize) -> Option<Value<'_>> {
        self.certain[group].as_ref().map(Owned::value)
    }

    fn open(&self, row: u32) -> Option<Value<'_>> {
        self.open.row(row).get(0)
    }

    /// The value, if it comes before all certain ones.
    fn beating<'v>(&self, group: usize, value: Option<Value<'v>>) -> Option<Value<'v>> {
        value.filter(|&value| {
            self.certain(group).is_none_or(|certain| self.order.compare(value, certain).is_lt())
        })
    }
}

impl Accumulator for Extreme<'_> {
    fn add_group(&mut self) -> Result<()> {
        Ok(push(&mut self.certain, None, self.host)?)
    }

    fn add(&mut self, group: usize, value: Value<'_>) -> Result<()> {
        if let Some(value) = self.beating(group, Some(value)) {
            self.certain[group] = Some(value.owned());
        }
        Ok(())
    }

    fn add_open(&mut self, group: usize, value: Option<Value<'_>>) -> Result<()> {
        let value = self.beating(group, value);
        Ok(self.open.push(Row::single(&value), self.host)?)
    }

    fn matters(&self, group: usize, row: u32) -> bool {
        self.beating(group, self.open(row)).is_some()
    }

    /// Takes the rows in order, sorting only as far as some case still has no value.
    fn begin(
        &mut self,
        group: usize,
        rows: &[u32],
        cases: &mut Cases,
        mask_of: &mut MaskOf<'_>,
    ) -> Result<()> {
        let mut rest: Vec<_> =
            rows.iter().filter_map(|&row| Some((self.beating(group, self.open(row))?, row))).collect();
        let (mut first, mut undecided, mut batch) =
            (filled(None, cases.count(), self.host)?, cases.all().clone(), 1 << 12);
        let (mut rest, order) = (&mut rest[..], |left: &(Value<'_>, u32), right: &(Value<'_>, u32)| {
            self.order.compare(left.0, right.0)
        });
        let mut last = None::<(Value<'_>, u32)>;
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
                    last = last.filter(|last| last.0.is_identical(candidate.0)).or(Some(candidate));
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

    fn result(&self, group: usize, case: Option<usize>, _: Known, _: Type) -> Result<Option<Held<'_>>> {
        Ok(case.and_then(|case| self.open(self.first[case]?)).or(self.certain(group)).map(Held::from))
    }

    fn totals(&self, group: usize, spread: &Spread, _: Known, _: Type) -> Result<Totals> {
        let (certain, order) =
            (self.certain(group), |left: &Value<'_>, right: &Value<'_>| self.order.compare(*left, *right));
        let values = || spread.rows().filter_map(|row| self.open(row));
        // A block that gives a value in each of its outcomes caps the result at the last of those.
        let caps = spread.blocks().filter(|block| !block.has_other).filter_map(|block| {
            let first_of = |rows: &[super::bounds::Placed]| {
                rows.iter()
                    .filter(|placed| placed.sure)
                    .filter_map(|placed| self.open(placed.row))
                    .min_by(order)
            };
            block.facts().map(first_of).collect::<Option<Vec<_>>>()?.into_iter().max_by(order)
        });
        let last = caps.chain(certain).min_by(order).or_else(|| values().max_by(order));
        let bounds = values().chain(certain).min_by(order).zip(last);
        let ascending =
            |(first, last)| if self.order.is_descending() { [last, first] } else { [first, last] };
        Ok(Totals { expected: None, bounds: bounds.map(ascending).map(|bounds| bounds.map(Value::owned)) })
    }
}
