//! The keys of groups whose rows are equal but not identical, as 1.0 and 1.00 are.
//!
//! In each repair a group shows the key of a row that is there, and what reads it may tell which.

use ocqa_engine::control::{Control, push};
use ocqa_engine::presence::Presence;
use rustc_hash::FxHashMap;

use super::repairs::Repairs;
use crate::error::Result;
use crate::host::Host;
use crate::pg::value::row::Row;
use crate::pg::value::types::Type;
use crate::values::RowList;

pub struct Spellings {
    /// The columns of a key that have several spellings.
    columns: Vec<usize>,
    /// For each group, whether a certain row has the spelling of its first.
    settled: Vec<bool>,
    keys: RowList,
    /// For some groups, each other spelling's place in `keys`, and its rows' presences.
    others: FxHashMap<usize, Vec<(u32, Vec<Presence>)>>,
    count: u32,
}

impl Spellings {
    pub fn new(types: &[Type], host: &Host) -> Self {
        let spelled = types.iter().enumerate().filter(|(_, of)| !host.equalities.encoder(**of).is_plain());
        let (columns, (settled, others, count)) =
            (spelled.map(|(column, _)| column).collect(), Default::default());
        Self { columns, settled, keys: RowList::new(types), others, count }
    }

    /// Takes the key of a group's row, and that of its `first` row.
    #[inline]
    pub fn note(
        &mut self,
        group: usize,
        first: Row<'_>,
        key: Row<'_>,
        presence: Presence,
        host: &Host,
    ) -> Result<()> {
        if self.columns.is_empty() || self.settled.get(group) == Some(&true) {
            return Ok(());
        }
        let spells = |known: Row<'_>| {
            self.columns.iter().all(|&column| {
                known.get(column).zip(key.get(column)).is_none_or(|(own, other)| own.is_identical(other))
            })
        };
        while self.settled.len() <= group {
            push(&mut self.settled, false, host)?;
        }
        if spells(first) {
            self.settled[group] = presence == Presence::ALWAYS;
            return Ok(());
        }
        host.poll()?;
        let others = self.others.entry(group).or_default();
        let place = others.iter().position(|other| spells(self.keys.row(other.0))).unwrap_or(others.len());
        if place == others.len() {
            self.keys.push(key, host)?;
            push(others, (self.count, Vec::new()), host)?;
            self.count += 1;
        }
        Ok(push(&mut others[place].1, presence, host)?)
    }

    /// Shows `visit` each key of a group's output row, and where the row has that key.
    #[inline]
    pub fn for_each<'a>(
        &self,
        group: usize,
        first: Row<'_>,
        mut presence: Presence,
        repairs: &mut Repairs<'a>,
        mut visit: impl FnMut(&mut Repairs<'a>, Row<'_>, Presence) -> Result<()>,
    ) -> Result<()> {
        let others = self.others.get(&group).filter(|_| !self.settled[group]).map_or(&[][..], Vec::as_slice);
        if let Some((key, _)) = others.iter().find(|(_, rows)| rows.contains(&Presence::ALWAYS)) {
            return visit(repairs, self.keys.row(*key), presence);
        }
        for (key, rows) in others {
            let there = repairs.or(rows.iter().copied())?;
            match repairs.and([presence, there])? {
                Presence::NEVER => {}
                own => visit(repairs, self.keys.row(*key), own)?,
            }
            presence = repairs.and([presence, !there])?;
        }
        if presence == Presence::NEVER { Ok(()) } else { visit(repairs, first, presence) }
    }
}
