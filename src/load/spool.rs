//! Runs a statement, and tells for each of its rows which facts it rests on.
//!
//! A row whose keys are not repeated is handed on at once, or with its batch. The others wait in a store,
//! which spills to disk, until the statement has ended and their blocks are read together.

use ocqa_engine::blocks::{self, FactId};
use ocqa_engine::control::{Ticker, push, reserve};
use ocqa_engine::presence::{Presence, Presences};
use ocqa_engine::request::Request;
use rustc_hash::FxHashMap;

use super::Conflicts;
use super::ledger::RowRef;
use super::witnesses::Identity;
use crate::error::Result;
use crate::pg::ffi::context::Context;
use crate::pg::statement::executor::Plan;
use crate::pg::statement::store::Store;
use crate::pg::value::row::Row;
use crate::pg::value::types::Type;
use crate::values::RowList;

/// Rows whose keys are looked up together. Without an index a batch costs a scan, and is larger.
const BATCH: usize = 1 << 12;
const UNINDEXED_BATCH: usize = 1 << 17;

/// Rows, each as its first column and its parts that may conflict.
#[derive(Default)]
struct Parts {
    rows: Vec<(u32, u32)>,
    parts: Vec<RowRef>,
}

impl Parts {
    fn iter(&self) -> impl Iterator<Item = (u32, &[RowRef])> {
        self.rows.iter().scan(0, |end, &(tag, count)| {
            *end += count as usize;
            Some((tag, &self.parts[*end - count as usize..*end]))
        })
    }
}

/// The statement's first output is an integer, its *tag*.
pub struct Spool<'s, 'a> {
    conflicts: &'s mut Conflicts<'a>,
    identities: &'s [Identity],
    /// Whether the rows with a tag are still of use.
    is_wanted: &'s dyn Fn(u32) -> bool,
    /// Whether a certain row waits too, once another does, so that the rows keep their order.
    pub keeps_order: bool,
    width: usize,
    batch: (RowList, Parts),
    waiting: (Store, Parts),
    scratch: Context,
}

impl<'s, 'a> Spool<'s, 'a> {
    /// The statement has outputs of these types, and then the identities.
    pub fn new(
        types: &[Type],
        identities: &'s [Identity],
        is_wanted: &'s dyn Fn(u32) -> bool,
        conflicts: &'s mut Conflicts<'a>,
    ) -> Result<Self> {
        let (batch, waiting) = (RowList::new(types), Store::assumed("waiting", &types[1..], 0)?);
        let (batch, waiting) = ((batch, Parts::default()), (waiting, Parts::default()));
        Ok(Self {
            conflicts,
            identities,
            is_wanted,
            keeps_order: false,
            width: types.len(),
            batch,
            waiting,
            scratch: Context::new(),
        })
    }

    /// Runs the statement, and shows `certain` the rows that are in every repair as far as keys tell.
    pub fn read(&mut self, plan: Plan<'_>, certain: &mut dyn FnMut(Row<'_>) -> Result<()>) -> Result<()> {
        let (host, expected, mut seen, mut seen_before) =
            (self.conflicts.host, plan.estimated_rows(), 0.0, 0.0);
        let quick =
            self.identities.iter().all(|identity| self.conflicts.ledgers[identity.ledger].looks_up_quickly());
        let size = if quick { BATCH } else { UNINDEXED_BATCH };
        plan.for_each(host, |row| {
            seen += 1.0;
            if !(self.is_wanted)(row.number(0)) {
                return Ok(());
            }
            let (rows, Parts { rows: counts, parts }) = &mut self.batch;
            let before = parts.len();
            reserve(parts, self.identities.len(), host)?;
            for identity in self.identities {
                parts.extend(
                    self.conflicts.ledgers[identity.ledger].locate(row.slice(identity.columns.clone()))?,
                );
            }
            let may_pass = !self.keeps_order || (counts.is_empty() && self.waiting.1.rows.is_empty());
            if parts.len() == before && may_pass {
                return certain(row.slice(0..self.width));
            }
            rows.push(row.slice(0..self.width), host)?;
            push(counts, (row.number(0), (parts.len() - before) as u32), host)?;
            if counts.len() < size {
                return Ok(());
            }
            let more = (expected - seen) / (seen - std::mem::replace(&mut seen_before, seen));
            self.settle(more.max(0.5), certain)
        })?;
        self.settle(0.0, certain)
    }

    /// Finds the repeated keys of the batch, when about `more` such batches are to follow.
    fn settle(&mut self, more: f64, certain: &mut dyn FnMut(Row<'_>) -> Result<()>) -> Result<()> {
        let (host, ledgers) = (self.conflicts.host, &mut self.conflicts.ledgers);
        for (place, identity) in self.identities.iter().enumerate() {
            if self.identities[..place].iter().all(|earlier| earlier.ledger != identity.ledger) {
                ledgers[identity.ledger].resolve(more)?;
            }
        }
        let (mut ticker, (store, waiting)) = (Ticker::new(host), &mut self.waiting);
        for (number, (tag, parts)) in
            (0..).zip(self.batch.1.iter()).filter(|(_, (tag, _))| (self.is_wanted)(*tag))
        {
            ticker.tick(16)?;
            let (row, before) = (self.batch.0.row(number), waiting.parts.len());
            reserve(&mut waiting.parts, parts.len(), host)?;
            waiting.parts.extend(parts.iter().filter_map(|&part| ledgers[part.ledger as usize].settle(part)));
            if waiting.parts.len() == before && (!self.keeps_order || waiting.rows.is_empty()) {
                self.scratch.reset();
                self.scratch.enter(|| certain(row))?;
            } else {
                push(&mut waiting.rows, (tag, (waiting.parts.len() - before) as u32), host)?;
                store.push(row.iter());
            }
        }
        self.batch.0.clear();
        self.batch.1.rows.clear();
        self.batch.1.parts.clear();
        Ok(())
    }

    /// Reads the blocks of the rows that wait. Gives the rows, and each one's presence if it is wanted.
    pub fn finish(
        self,
        presences: &mut Presences<'_>,
        request: &Request,
    ) -> Result<(Store, Vec<Option<Presence>>)> {
        let (store, waiting) = self.waiting;
        let wanted = || waiting.iter().filter(|(tag, _)| (self.is_wanted)(*tag)).flat_map(|(_, parts)| parts);
        self.conflicts.load(wanted())?;
        let Conflicts { host, ledgers, blocks, .. } = self.conflicts;
        // Asking for a presence may add blocks, so the probabilities are learned after all were asked for.
        let (mut simple, mut ticker) = (Vec::<Option<FactId>>::new(), Ticker::new(*host));
        for &part in wanted() {
            ticker.tick(2)?;
            let fact = match ledgers[part.ledger as usize].presence(part, blocks)? {
                blocks::Presence::AnyOf([only]) if only.with.is_none() => Some(only.fact),
                _ => None,
            };
            push(&mut simple, fact, *host)?;
        }
        presences.learn(blocks, request)?;
        let (mut simple, mut known, mut terms, mut found) =
            (simple.into_iter(), FxHashMap::default(), Vec::new(), Vec::new());
        reserve(&mut found, waiting.rows.len(), *host)?;
        for (tag, parts) in waiting.iter() {
            ticker.tick(2 * parts.len())?;
            terms.clear();
            for (&part, fact) in parts.iter().filter(|_| (self.is_wanted)(tag)).zip(&mut simple) {
                terms.push(match fact {
                    Some(fact) => presences.fact(fact)?,
                    None => match ledgers[part.ledger as usize].presence(part, blocks)? {
                        // The terms of one fact stay where they are, now that no block is added.
                        own @ blocks::Presence::AnyOf(list) => match known.get(&std::ptr::from_ref(list)) {
                            Some(&presence) => presence,
                            None => *known.entry(std::ptr::from_ref(list)).or_insert(presences.of_row(own)?),
                        },
                        own => presences.of_row(own)?,
                    },
                });
            }
            found.push((self.is_wanted)(tag).then(|| presences.and(terms.iter().copied())).transpose()?);
        }
        Ok((store, found))
    }
}
