//! Runs a join, and keeps for each distinct output the conflicting rows that it rests on.
//!
//! An output with a witness that has no conflict is certain, and its other witnesses are passed
//! over. So memory follows the outputs and the conflicts, not the size of the join.

use std::ops::{ControlFlow, Range};

use ocqa_engine::blocks::{Presence, Term};
use ocqa_engine::circuit::{Bag, StateId, Tuple};
use ocqa_engine::control::{Control, Ticker, reserve};
use ocqa_engine::join::StateBuilder;

use super::Conflicts;
use super::ledger::RowRef;
use crate::error::Result;
use crate::pg::datum::Row;
use crate::pg::executor::Plan;
use crate::pg::select::Select;
use crate::query::{Atom, Source};
use crate::values::{ByteSet, RowSet};

/// Batches start small, so that the first witnesses can make their answers certain early. Without
/// an index a batch costs a scan, and is large from the start.
const FIRST_BATCH: usize = 1 << 8;
const LARGEST_BATCH: usize = 1 << 15;
const UNINDEXED_BATCH: usize = 1 << 18;

/// Witnesses that each output may keep beyond [`Limits::kept`].
const KEPT_PER_OUTPUT: f64 = 16.0;

/// When to give up listing witnesses.
#[derive(Clone, Copy)]
pub struct Limits {
    pub rows: f64,
    /// Of those, the witnesses that rest on conflicts.
    pub kept: f64,
}

/// Where a statement's rows hold the identity of a keyed atom.
pub struct Identity {
    pub ledger: usize,
    pub columns: Range<usize>,
}

/// Adds, after the outputs of `select`, the identity of each keyed atom. Each comes with its item.
pub fn identify<'a>(
    select: &mut Select,
    atoms: impl IntoIterator<Item = (usize, &'a Atom)>,
    conflicts: &mut Conflicts<'_>,
) -> Result<Vec<Identity>> {
    let mut identities = Vec::new();
    for (item, atom) in atoms {
        if let Source::Keyed { relation, keyed, .. } = &atom.source {
            let (ledger, start) = (conflicts.enter(keyed)?, select.width());
            let identity = conflicts.ledgers[ledger].identity(*relation, item, select);
            select.output(identity);
            identities.push(Identity { ledger, columns: start..select.width() });
        }
    }
    Ok(identities)
}

/// Witnesses, each as its output and its rows that may conflict.
#[derive(Default)]
struct List {
    outputs: Vec<(u32, u32)>,
    rows: Vec<RowRef>,
}

impl List {
    fn push(&mut self, output: u32, rows: &[RowRef], control: &dyn Control) -> Result<()> {
        reserve(&mut self.outputs, 1, control)?;
        reserve(&mut self.rows, rows.len(), control)?;
        self.outputs.push((output, rows.len() as u32));
        self.rows.extend_from_slice(rows);
        Ok(())
    }

    fn iter(&self) -> impl Iterator<Item = (u32, &[RowRef])> {
        self.outputs.iter().scan(0, |end, &(output, count)| {
            *end += count as usize;
            Some((output, &self.rows[*end - count as usize..*end]))
        })
    }
}

pub struct Witnesses {
    outputs: RowSet,
    certain: Vec<bool>,
    /// Waiting to hear which of their keys are crowded.
    pending: List,
    kept: List,
    rows: Vec<RowRef>,
}

impl Witnesses {
    /// `outputs` is empty, and has the types of the statements' first columns.
    pub fn new(outputs: RowSet) -> Self {
        Self {
            outputs,
            certain: Vec::new(),
            pending: List::default(),
            kept: List::default(),
            rows: Vec::new(),
        }
    }

    /// Reads the rows of a plan. Returns false, and is of no further use, once it passes the `limits`.
    pub fn read(
        &mut self,
        plan: Plan<'_>,
        identities: &[Identity],
        limits: Option<Limits>,
        conflicts: &mut Conflicts<'_>,
    ) -> Result<bool> {
        let (host, width, expected) = (conflicts.host, self.outputs.encoders().len(), plan.estimated_rows());
        let quick = |identity: &Identity| conflicts.ledgers[identity.ledger].looks_up_quickly();
        let mut batch = if identities.iter().all(quick) { FIRST_BATCH } else { UNINDEXED_BATCH };
        let (mut seen, mut seen_before, mut exceeded) = (0.0, 0.0, false);
        plan.run(host, &mut |row| {
            seen += 1.0;
            self.take(row, width, identities, conflicts)?;
            if self.pending.outputs.len() >= batch {
                // The first batches say little about how many keys later rows will ask about.
                let more =
                    if batch < LARGEST_BATCH / 4 { 0.0 } else { (expected - seen) / (seen - seen_before) };
                self.settle(identities, more.max(0.5), conflicts)?;
                (batch, seen_before) = ((batch * 2).min(LARGEST_BATCH).max(batch), seen);
            }
            let decided = width == 0 && self.certain[0];
            exceeded = limits.is_some_and(|limits| {
                seen > limits.rows
                    || self.kept.outputs.len() as f64
                        > limits.kept + KEPT_PER_OUTPUT * self.outputs.len() as f64
            });
            Ok(if decided || exceeded { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        self.settle(identities, 0.0, conflicts)?;
        Ok(!exceeded)
    }

    #[inline]
    fn take(
        &mut self,
        row: Row<'_>,
        width: usize,
        identities: &[Identity],
        conflicts: &mut Conflicts<'_>,
    ) -> Result<()> {
        let output = self.outputs.intern(row.slice(0..width), conflicts.host)?;
        if output as usize == self.certain.len() {
            self.certain.push(false);
        }
        if self.certain[output as usize] {
            return Ok(());
        }
        self.rows.clear();
        for identity in identities {
            self.rows.extend(conflicts.ledgers[identity.ledger].locate(row.slice(identity.columns.clone()))?);
        }
        if self.rows.is_empty() {
            self.certain[output as usize] = true;
            return Ok(());
        }
        self.pending.push(output, &self.rows, conflicts.host)
    }

    /// Finds the crowded keys among the pending witnesses, and keeps those witnesses that have one.
    fn settle(&mut self, identities: &[Identity], more: f64, conflicts: &mut Conflicts<'_>) -> Result<()> {
        for identity in identities {
            conflicts.ledgers[identity.ledger].resolve(more)?;
        }
        let mut ticker = Ticker::new(conflicts.host);
        for (output, rows) in self.pending.iter() {
            ticker.tick(rows.len())?;
            let settled = |&row: &RowRef| conflicts.ledgers[row.ledger as usize].settle(row);
            self.rows.clear();
            self.rows.extend(rows.iter().filter_map(settled));
            self.certain[output as usize] |= self.rows.is_empty();
            if !self.certain[output as usize] {
                self.kept.push(output, &self.rows, conflicts.host)?;
            }
        }
        self.pending.outputs.clear();
        self.pending.rows.clear();
        Ok(())
    }

    /// The witnesses of the outputs that are not known to be certain.
    fn open(&self) -> impl Iterator<Item = (u32, &[RowRef])> {
        self.kept.iter().filter(|(output, _)| !self.certain[*output as usize])
    }

    /// The number of tuples that [`Witnesses::finish`] would add because a row stays in several outcomes
    /// of its component. Those of a witness's rows multiply.
    pub fn expansion(&self, conflicts: &mut Conflicts<'_>) -> Result<f64> {
        if conflicts.ledgers.iter().all(|ledger| ledger.keyed.has_only_blocks()) {
            return Ok(0.0);
        }
        conflicts.load(self.open().flat_map(|(_, rows)| rows))?;
        let (mut added, mut ticker) = (0.0, Ticker::new(conflicts.host));
        for (_, rows) in self.open().filter(|(_, rows)| rows.len() > 1) {
            ticker.tick(rows.len())?;
            let (mut product, mut sum) = (1.0, 0.0);
            for &row in rows {
                if let Presence::AnyOf(terms) = conflicts.presence(row)? {
                    (product, sum) = (product * terms.len() as f64, sum + terms.len() as f64);
                }
            }
            added += f64::max(product - sum, 0.0);
        }
        Ok(added)
    }

    /// The outputs, their witnesses as a bag of facts, and each output's state in that bag.
    pub fn finish(self, conflicts: &mut Conflicts<'_>) -> Result<(RowSet, Bag, Vec<StateId>)> {
        let (host, mut ticker) = (conflicts.host, Ticker::new(conflicts.host));
        conflicts.load(self.open().flat_map(|(_, rows)| rows))?;
        let mut builder = StateBuilder::new(Vec::new());
        for output in self.outputs.numbers().filter(|&output| self.certain[output as usize]) {
            ticker.tick(1)?;
            builder.make_true(output);
        }
        let (mut choices, mut facts, mut bytes, mut spread) =
            (Vec::new(), Vec::new(), Vec::new(), ByteSet::default());
        let (mut terms, mut chosen): (Vec<Term>, Vec<usize>) = Default::default();
        'witnesses: for (output, rows) in self.open() {
            ticker.tick(rows.len())?;
            // The join gave this witness once for each row of a block. The first stands for them all.
            if rows.iter().any(|row| row.is_any_row()) {
                bytes.clear();
                bytes.extend(output.to_ne_bytes());
                rows.iter().for_each(|row| row.write(&mut bytes));
                if !spread.intern(&bytes, host)?.1 {
                    continue;
                }
            }
            choices.clear();
            terms.clear();
            for &row in rows {
                match conflicts.presence(row)? {
                    Presence::Never => continue 'witnesses,
                    Presence::Always => {}
                    Presence::AnyOf(own) => {
                        choices.push(terms.len()..terms.len() + own.len());
                        terms.extend_from_slice(own);
                    }
                }
            }
            chosen.clear();
            chosen.extend(choices.iter().map(|choice| choice.start));
            loop {
                ticker.tick(1)?;
                facts.clear();
                facts.extend(chosen.iter().flat_map(|&term| terms[term].facts()));
                builder.push(output, Tuple { facts: &facts, below: &[] }, host)?;
                if !advance(&mut chosen, &choices) {
                    break;
                }
            }
        }
        drop(self.kept);
        let (bag, states) = builder.finish(self.outputs.len(), host)?;
        Ok((self.outputs, bag, states))
    }
}

/// Moves on to the next way to take one number from each range, or returns false after the last.
fn advance(chosen: &mut [usize], choices: &[Range<usize>]) -> bool {
    for (number, choice) in chosen.iter_mut().zip(choices) {
        *number += 1;
        if *number < choice.end {
            return true;
        }
        *number = choice.start;
    }
    false
}
