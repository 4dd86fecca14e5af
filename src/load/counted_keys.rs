//! Reads what certain answers need, and no more: rows with their keys, and how many rows each key has.
//!
//! A block helps an answer to be certain only if each of its rows does. So a key of which any row fails a
//! condition or joins nothing is dropped whole, and the rest of its rows are never read. In the blocks that are left, rows that
//! the query cannot tell apart are one fact. Those blocks have other odds than the true ones.

use std::rc::Rc;

use ocqa_engine::blocks::{Blocks, Fact, FactId};
use ocqa_engine::control::{Ticker, filled, push};
use ocqa_engine::decompose::VariableId;
use ocqa_engine::join::{self, Distinct, Table};
use ocqa_engine::request::Semantics;

use super::atoms::{AtomStatement, Grounds};
use super::domains::Numbering;
use super::lookup::Lookup;
use super::{Conflicts, FunctionWatch, repeated_keys};
use crate::catalog::Keyed;
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::expr::Expr;
use crate::pg::statement::executor::Plan;
use crate::query::shape::{Shape, Variable};
use crate::query::{Question, Source};
use crate::values::{Encoder, Fingerprinter, RowSet};

/// Stands for the number of rows of a key that is dropped.
const DROPPED: u32 = u32::MAX;

/// Whether each relation that can conflict occurs once and has just a key, any row of which may stay.
pub fn applies(question: &Question, semantics: Semantics) -> bool {
    let mut homes = rustc_hash::FxHashSet::default();
    let is_plain = |keyed: &Rc<Keyed>| {
        matches!(keyed.rules(), [rule] if rule.plain_key().is_some() && !rule.nulls_match())
            && keyed.regime.priority.is_none()
            && !keyed.weighted
            && homes.insert(keyed.home.id)
    };
    // With an extension, one fact may give several rows.
    let is_extended = question.atoms().any(|atom| atom.keyed().is_some() && !atom.extensions.is_empty());
    semantics != Semantics::Trust
        && !is_extended
        && question.atoms().filter_map(|atom| atom.keyed()).all(is_plain)
}

/// The keys of one atom's rows. Until the end, a row has its key's number in place of a fact.
struct Keys {
    unit: usize,
    ledger: usize,
    keys: RowSet,
    /// For each key, its rows in the table.
    counts: Vec<u32>,
    /// Whether the statement gave all rows of each key that it gave one of.
    is_whole: bool,
    /// Whether the keys that are left were compared with the relation.
    is_checked: bool,
}

pub struct OnKeys<'a> {
    shape: &'a Shape,
    can_empty: bool,
    blocks: &'a mut Blocks,
    read: Vec<Keys>,
}

fn key_of(table: &Table, row: usize) -> Option<usize> {
    table.facts(row as u32)[0].map(|key| key.0 as usize)
}

impl<'a> OnKeys<'a> {
    pub fn new(shape: &'a Shape, semantics: Semantics, blocks: &'a mut Blocks) -> Self {
        Self { shape, can_empty: semantics != Semantics::SubsetRepairs, blocks, read: Vec::new() }
    }

    /// Whether two rows with different values of a variable are never part of one certain answer.
    fn divides(&self, variable: VariableId, host: &Host) -> bool {
        let is_it =
            |output: &Expr| output.as_column().is_some_and(|column| column.item == variable.0 as usize);
        match self.shape.variable(variable) {
            Variable::Verbatim(column) if !host.equalities.encoder(column.of).is_plain() => false,
            _ => self.can_empty || self.shape.outputs.iter().any(is_it),
        }
    }

    /// Drops keys that have lost a row, and rows that join nothing, for as long as that shrinks the tables fast.
    fn reduce(&mut self, tables: &mut [Table], host: &Host) -> Result<()> {
        let rows = |tables: &[Table]| tables.iter().map(|table| table.relation().len()).sum::<usize>();
        loop {
            self.read.iter_mut().try_for_each(|keys| keys.drop_broken(&mut tables[keys.unit], host))?;
            let before = rows(tables);
            join::reduce(tables, host)?;
            if rows(tables) + before / 8 >= before {
                return self
                    .read
                    .iter_mut()
                    .try_for_each(|keys| keys.drop_broken(&mut tables[keys.unit], host));
            }
        }
    }
}

impl Keys {
    fn live(&self) -> Vec<u32> {
        self.keys.numbers().filter(|&key| self.counts[key as usize] != DROPPED).collect()
    }

    /// Drops the keys that do not have all their rows in the table.
    fn drop_broken(&mut self, table: &mut Table, host: &Host) -> Result<()> {
        let mut present = filled(0, self.counts.len(), host)?;
        (0..table.relation().len()).filter_map(|row| key_of(table, row)).for_each(|key| present[key] += 1);
        self.drop_unless(&present);
        Ok(table
            .retain_facts(|facts| facts[0].is_none_or(|key| self.counts[key.0 as usize] != DROPPED), host)?)
    }

    fn drop_unless(&mut self, counts: &[u32]) {
        self.counts
            .iter_mut()
            .zip(counts)
            .filter(|(own, other)| own != other)
            .for_each(|(own, _)| *own = DROPPED);
    }

    /// Drops the keys whose rows differ in one of some columns.
    fn drop_divided(&mut self, table: &Table, columns: &[usize], host: &Host) -> Result<()> {
        let (relation, mut ticker) = (table.relation(), Ticker::new(host));
        let mut firsts = filled(None, self.counts.len(), host)?;
        for row in 0..relation.len() {
            ticker.tick(1)?;
            let Some(key) = key_of(table, row) else { continue };
            let first = relation.row(*firsts[key].get_or_insert(row as u32) as usize);
            if columns.iter().any(|&column| first[column] != relation.row(row)[column]) {
                self.counts[key] = DROPPED;
            }
        }
        Ok(())
    }

    /// Drops the keys that have rows which the statement did not give.
    fn drop_filtered(&mut self, lookup: &Lookup<'_>, host: &Host) -> Result<()> {
        let (wanted, mut totals) = (self.live(), filled(0, self.counts.len(), host)?);
        lookup.by_key(0, &mut self.keys, &wanted, &|_, _| Vec::new(), |key, _| {
            totals[key as usize] += 1;
            Ok(())
        })?;
        self.drop_unless(&totals);
        Ok(())
    }

    /// Drops the keys that have two different rows.
    fn drop_conflicting(&mut self, keyed: &Keyed, lookup: &Lookup<'_>, host: &Host) -> Result<()> {
        let mut wanted = self.live();
        wanted.retain(|&key| self.counts[key as usize] > 1);
        let mut rows =
            Fingerprinter::new(host.equalities.encoders(keyed.columns.iter().map(|column| column.of)));
        let mut firsts = filled(None, self.counts.len(), host)?;
        lookup.by_key(0, &mut self.keys, &wanted, &|_, columns| columns.to_vec(), |key, row| {
            if self.counts[key as usize] != DROPPED {
                let own = rows.of(row, host)?;
                if *firsts[key as usize].get_or_insert(own) != own {
                    self.counts[key as usize] = DROPPED;
                }
            }
            Ok(())
        })
    }

    /// The table with facts: one for each distinct row of a key, or none if it has one such row.
    fn with_facts(&self, table: &Table, blocks: Option<&mut Blocks>, host: &Host) -> Result<Table> {
        let (relation, mut ticker) = (table.relation(), Ticker::new(host));
        let mut result = Table::new(relation.variables.clone(), 1);
        // The key's number goes in front of the values. No variable stands for it.
        let mut distinct = Distinct::new([&[VariableId(u32::MAX)], &relation.variables[..]].concat());
        for row in 0..relation.len() {
            ticker.tick(1)?;
            let values = relation.row(row).iter().copied();
            match key_of(table, row).filter(|&key| self.counts[key] > 1 && blocks.is_some()) {
                Some(key) => drop(distinct.intern([key as u32].into_iter().chain(values), host)?),
                None => result.push(values, [None], host)?,
            }
        }
        let (rows, Some(blocks)) = (distinct.relation, blocks) else { return Ok(result) };
        let (mut sizes, mut next) =
            (filled(0, self.counts.len(), host)?, filled(None, self.counts.len(), host)?);
        (0..rows.len()).for_each(|row| sizes[rows.row(row)[0] as usize] += 1);
        for row in (0..rows.len()).map(|row| rows.row(row)) {
            ticker.tick(1)?;
            let (size, next) = (sizes[row[0] as usize], &mut next[row[0] as usize]);
            if size > 1 && next.is_none() {
                let first = blocks.fact_count();
                blocks.reserve(size, host)?;
                blocks.push((first..first + size).map(|fact| Fact { label: fact as u64, trust: 1.0 }));
                *next = Some(first as u32);
            }
            result.push(row[1..].iter().copied(), [next.map(FactId)], host)?;
            *next = next.map(|fact| fact + 1);
        }
        Ok(result)
    }
}

impl Grounds for OnKeys<'_> {
    fn read(
        &mut self,
        AtomStatement { unit, atom, mut select, terms, filters }: AtomStatement<'_>,
        numbering: &mut Numbering<'_>,
        function_watch: &FunctionWatch,
        conflicts: &mut Conflicts<'_>,
    ) -> Result<Table> {
        let (host, width) = (conflicts.host, terms.len());
        let Some(Source::Keyed { relation, keyed, .. }) = atom.map(|atom| &atom.source) else {
            let mut rows = Distinct::new(numbering.variables());
            Plan::new(&select.finish()?, function_watch.plan_options()).for_each(host, |row| {
                if numbering.number(row)?.is_none() {
                    rows.intern(numbering.numbers.iter().copied(), host)?;
                }
                Ok(())
            })?;
            return Ok(rows.relation.into());
        };
        let (ledger, rule) = (conflicts.enter(keyed)?, &keyed.rules()[0]);
        let (key, mut keys) =
            (rule.key_of(&keyed.columns_of(*relation, 0)), RowSet::new(repeated_keys::encoders(rule, host)));
        // Such an expression comes out the same on all rows of a key.
        let is_of_key = |expr: &Expr| {
            keys.encoders().iter().all(Encoder::is_plain)
                && expr.columns().iter().all(|column| {
                    key.iter().any(|own| own.as_column().is_some_and(|own| own.number == column.number))
                })
        };
        let is_whole = relation.id == keyed.home.id && filters.iter().all(is_of_key);
        let breaks: Vec<bool> = terms.iter().map(|term| is_whole && !is_of_key(term)).collect();
        select.output(key);
        let (mut table, mut counts) = (Table::new(numbering.variables(), 1), Vec::<u32>::new());
        Plan::new(&select.finish()?, function_watch.plan_options()).for_each(host, |row| {
            let (failed, key) = (numbering.number(row)?, row.slice(width..));
            if failed.is_some_and(|column| !breaks[column]) {
                return Ok(());
            }
            let key = (!key.has_null()).then(|| keys.intern(key, host)).transpose()?;
            if let Some(key) = key.map(|key| key as usize) {
                if key == counts.len() {
                    push(&mut counts, 0, host)?;
                }
                counts[key] = if failed.is_some() { DROPPED } else { counts[key].saturating_add(1) };
            }
            if failed.is_none() {
                table.push(numbering.numbers.iter().copied(), [key.map(FactId)], host)?;
            }
            Ok(())
        })?;
        let mut keys = Keys { unit, ledger, keys, counts, is_whole, is_checked: false };
        let variables = numbering.variables();
        let dividing: Vec<usize> =
            (0..width).filter(|&column| self.divides(variables[column], host)).collect();
        keys.drop_divided(&table, &dividing, host)?;
        keys.drop_broken(&mut table, host)?;
        self.read.push(keys);
        Ok(table)
    }

    fn prune(&mut self, tables: &mut [Table], conflicts: &mut Conflicts<'_>) -> Result<bool> {
        let host = conflicts.host;
        self.reduce(tables, host)?;
        self.read.sort_by_key(|keys| tables[keys.unit].relation().len());
        for next in 0..self.read.len() {
            let keys = &mut self.read[next];
            if std::mem::replace(&mut keys.is_checked, true) {
                continue;
            }
            let ledger = &conflicts.ledgers[keys.ledger];
            if !keys.is_whole {
                keys.drop_filtered(&ledger.lookup, host)?;
            }
            if self.can_empty {
                keys.drop_conflicting(&ledger.keyed, &ledger.lookup, host)?;
            }
            let (unit, before) = (keys.unit, tables[keys.unit].relation().len());
            keys.drop_broken(&mut tables[unit], host)?;
            if self.read.iter().any(|keys| !keys.is_checked)
                && tables[unit].relation().len() + before / 8 < before
            {
                self.reduce(tables, host)?;
            }
        }
        Ok(true)
    }

    fn finish(&mut self, tables: &mut [Table], conflicts: &mut Conflicts<'_>) -> Result<()> {
        let host = conflicts.host;
        self.prune(tables, conflicts)?;
        for keys in self.read.drain(..) {
            tables[keys.unit] =
                keys.with_facts(&tables[keys.unit], (!self.can_empty).then_some(self.blocks), host)?;
        }
        Ok(())
    }
}
