//! Rows with their presences in memory, and their groups.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;

use ocqa_engine::control::{Ticker, filled, push, reserve};
use ocqa_engine::presence::Presence;

use super::gaps::Gaps;
use crate::error::Result;
use crate::host::Host;
use crate::pg::ffi::context::Context;
use crate::pg::value::Value;
use crate::pg::value::row::{Row, RowBuffer};
use crate::pg::value::sort::RowOrder;
use crate::pg::value::types::Type;
use crate::query::operators::Ranking;
use crate::values::{Encoder, Fingerprinter, RowList, RowSet};

pub struct Table {
    pub types: Vec<Type>,
    rows: RowList,
    pub contexts: Vec<u32>,
    pub presences: Vec<Presence>,
    pub gaps: Gaps,
}

impl Table {
    pub fn new(types: Vec<Type>) -> Self {
        Self {
            rows: RowList::new(&types),
            types,
            contexts: Vec::new(),
            presences: Vec::new(),
            gaps: Gaps::default(),
        }
    }

    pub fn numbers(&self) -> std::ops::Range<u32> {
        0..self.contexts.len() as u32
    }

    #[inline]
    pub fn row(&self, number: u32) -> Row<'_> {
        self.rows.row(number)
    }

    #[inline]
    pub fn context(&self, number: u32) -> u32 {
        self.contexts[number as usize]
    }

    #[inline]
    pub fn presence(&self, number: u32) -> Presence {
        self.presences[number as usize]
    }

    /// The context and the first row of a group. A group without rows is that of the context with its number.
    pub fn first_of(&self, groups: &Groups, group: usize) -> (u32, Row<'_>) {
        groups
            .get(group)
            .first()
            .map_or((group as u32, Row::EMPTY), |&row| (self.context(row), self.row(row)))
    }

    pub fn presences_of(&self, rows: &[u32]) -> Vec<Presence> {
        rows.iter().map(|&row| self.presence(row)).collect()
    }

    #[inline]
    pub fn push(&mut self, context: u32, row: Row<'_>, presence: Presence, host: &Host) -> Result<()> {
        self.rows.push(row, host)?;
        push(&mut self.contexts, context, host)?;
        Ok(push(&mut self.presences, presence, host)?)
    }

    /// The rows of each of so many contexts.
    pub fn by_context(&self, contexts: usize, host: &Host) -> Result<Groups> {
        Groups::new(&self.contexts, contexts, host)
    }

    /// The groups of rows of one context that are equal in some columns.
    pub fn by_columns(&self, columns: &[usize], host: &Host) -> Result<Groups> {
        self.by_encoders(columns, |of| host.equalities.encoder(of), host)
    }

    pub fn by_encoders(
        &self,
        columns: &[usize],
        encoder: impl Fn(Type) -> Encoder,
        host: &Host,
    ) -> Result<Groups> {
        let types = [Type::INT4].into_iter().chain(columns.iter().map(|&column| self.types[column]));
        let (mut keys, mut key) = (RowSet::new(types.map(encoder).collect()), RowBuffer::default());
        let (mut group_of, mut steps) = (Vec::new(), Steps::new(host));
        reserve(&mut group_of, self.contexts.len(), host)?;
        for number in self.numbers() {
            let (context, row) = (Some(Value::from(self.context(number) as i32)), self.row(number));
            let key = key.fill([context].into_iter().chain(columns.iter().map(|&column| row.get(column))));
            group_of.push(steps.run(|| Ok(keys.intern(key, host)?))?);
        }
        Groups::new(&group_of, keys.len(), host)
    }
}

/// The numbers of the rows of each group, in ascending order.
pub struct Groups {
    ends: Vec<u32>,
    members: Vec<u32>,
}

impl Groups {
    pub fn new(group_of: &[u32], count: usize, host: &Host) -> Result<Self> {
        let (mut ends, mut members) = (filled(0u32, count, host)?, filled(0, group_of.len(), host)?);
        let mut ticker = Ticker::new(host);
        group_of.iter().for_each(|&group| ends[group as usize] += 1);
        ends.iter_mut().fold(0, |start, end| start + std::mem::replace(end, start));
        for (row, &group) in (0..).zip(group_of) {
            ticker.tick(1)?;
            members[ends[group as usize] as usize] = row;
            ends[group as usize] += 1;
        }
        Ok(Self { ends, members })
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub fn get(&self, group: usize) -> &[u32] {
        &self.members
            [group.checked_sub(1).map_or(0, |before| self.ends[before] as usize)..self.ends[group] as usize]
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u32]> {
        (0..self.len()).map(|group| self.get(group))
    }
}

/// An order of a table's rows. The last ties are broken by the rows' values, so that it is the same in every run,
/// unless the rows are to stay as they were made.
pub struct Sorter<'a> {
    table: &'a Table,
    keys: RowOrder,
    ties: RowOrder,
    as_made: bool,
    fingerprinter: RefCell<Fingerprinter>,
    fingerprints: Vec<Cell<u64>>,
    scratch: RefCell<Context>,
    host: &'a Host,
}

impl<'a> Sorter<'a> {
    pub fn new(table: &'a Table, ranking: &Ranking, host: &'a Host) -> Result<Self> {
        Ok(Self {
            table,
            keys: RowOrder::new(&ranking.order, &table.types),
            ties: RowOrder::new(&ranking.ties, &table.types),
            as_made: ranking.as_made,
            fingerprinter: Fingerprinter::new(
                table.types.iter().map(|&of| host.equalities.identical(of)).collect(),
            )
            .into(),
            fingerprints: filled(Cell::new(0), table.contexts.len(), host)?,
            scratch: Context::new().into(),
            host,
        })
    }

    fn by(&self, order: &RowOrder, left: u32, right: u32) -> Ordering {
        let mut scratch = self.scratch.borrow_mut();
        scratch.reset();
        scratch.enter(|| order.compare(self.table.row(left), self.table.row(right)))
    }

    /// Compares by the ORDER BY alone.
    pub fn by_keys(&self, left: u32, right: u32) -> Ordering {
        self.by(&self.keys, left, right)
    }

    pub fn compare(&self, left: u32, right: u32) -> Ordering {
        let tie = |row: u32| {
            let known = &self.fingerprints[row as usize];
            if known.get() == 0 {
                crate::pg::check_interrupts();
                // If memory runs out here, the next poll ends the call.
                let fingerprint = self
                    .scratch
                    .borrow()
                    .enter(|| self.fingerprinter.borrow_mut().of(self.table.row(row), self.host));
                known.set(fingerprint.map_or(1, |fingerprint| fingerprint.0 | 1));
            }
            known.get()
        };
        let last = || if self.as_made { left.cmp(&right) } else { tie(left).cmp(&tie(right)) };
        self.by_keys(left, right).then_with(|| self.by(&self.ties, left, right)).then_with(last)
    }
}

/// Runs the steps of a loop over rows: it polls, and frees what each step allocates in the server.
pub struct Steps<'a> {
    scratch: Context,
    ticker: Ticker<'a>,
}

impl<'a> Steps<'a> {
    pub fn new(host: &'a Host) -> Self {
        Self { scratch: Context::new(), ticker: Ticker::new(host) }
    }

    #[inline]
    pub fn run<T>(&mut self, step: impl FnOnce() -> Result<T>) -> Result<T> {
        self.ticker.tick(16)?;
        self.scratch.reset();
        self.scratch.enter(step)
    }
}
