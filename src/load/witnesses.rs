//! Runs a join, and keeps for each distinct output the conflicting rows that it rests on.
//!
//! An output with a witness that has no conflict is certain, and its other witnesses are passed
//! over. So memory follows the outputs and the conflicts, not the size of the join.

use std::ops::{ControlFlow, Range};

use ocqa_engine::blocks::{Presence, Term};
use ocqa_engine::circuit::{Bag, StateId, Tuple};
use ocqa_engine::control::{Control, Ticker, push, reserve};
use ocqa_engine::join::StateBuilder;

use super::Conflicts;
use super::absorption::{Absorption, Core};
use super::ledger::RowRef;
use crate::error::Result;
use crate::pg::datum::Row;
use crate::pg::executor::Plan;
use crate::pg::select::Select;
use crate::query::{Atom, Source};
use crate::values::ByteSet;

/// Batches start small, so that the first witnesses can make their answers certain early. Without
/// an index a batch costs a scan, and is large from the start.
const FIRST_BATCH: usize = 1 << 8;
const LARGEST_BATCH: usize = 1 << 15;
const UNINDEXED_BATCH: usize = 1 << 18;
/// Where few outputs have this many witnesses, one scan for their keys may make them all certain.
const TRIAL_BATCH: usize = 1 << 11;
/// With fewer witnesses than this, an output that turns out certain spares few others.
const FEW_PER_OUTPUT: usize = 8;

/// When to give up listing witnesses.
#[derive(Clone, Copy)]
pub struct Limits {
    pub rows: f64,
    /// Of those, the witnesses that rest on conflicts: so many, and more for each output.
    pub kept: f64,
    pub kept_per_output: f64,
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

#[derive(Clone, Copy)]
struct Witness {
    output: u32,
    core: Core,
    rows: u32,
}

/// Witnesses, each with its rows that may conflict.
#[derive(Default)]
struct List {
    witnesses: Vec<Witness>,
    rows: Vec<RowRef>,
}

impl List {
    fn push(&mut self, output: u32, core: Core, rows: &[RowRef], control: &dyn Control) -> Result<()> {
        reserve(&mut self.witnesses, 1, control)?;
        reserve(&mut self.rows, rows.len(), control)?;
        self.witnesses.push(Witness { output, core, rows: rows.len() as u32 });
        self.rows.extend_from_slice(rows);
        Ok(())
    }

    fn iter(&self) -> impl Iterator<Item = (Witness, &[RowRef])> {
        self.witnesses.iter().scan(0, |end, &witness| {
            *end += witness.rows as usize;
            Some((witness, &self.rows[*end - witness.rows as usize..*end]))
        })
    }

    fn retain(&mut self, keep: impl Fn(&Witness) -> bool) {
        let (mut from, mut to) = (0, 0);
        self.witnesses.retain(|witness| {
            let (count, stays) = (witness.rows as usize, keep(witness));
            if stays {
                self.rows.copy_within(from..from + count, to);
                to += count;
            }
            from += count;
            stays
        });
        self.rows.truncate(to);
    }
}

#[derive(Default)]
pub struct Witnesses {
    /// The number of the statements' columns that are outputs.
    width: usize,
    /// For each output, whether it is known to be certain.
    certain: Vec<bool>,
    absorption: Absorption,
    /// Waiting to hear which of their keys are repeated.
    pending: List,
    kept: List,
    /// The number that were kept when those of no use were last dropped.
    useful: usize,
    /// The number of all witnesses so far.
    taken: usize,
    rows: Vec<RowRef>,
}

impl Witnesses {
    pub fn new(width: usize) -> Self {
        Self { width, ..Self::default() }
    }

    /// Reads the rows of a plan. `number` numbers a row's outputs from 0 on, or passes the row over.
    /// Returns false, and is of no further use, once it passes the `limits`.
    pub fn read(
        &mut self,
        plan: Plan<'_>,
        identities: &[Identity],
        limits: Option<Limits>,
        conflicts: &mut Conflicts<'_>,
        mut number: impl FnMut(Row<'_>) -> Result<Option<u32>>,
    ) -> Result<bool> {
        let (host, expected) = (conflicts.host, plan.estimated_rows());
        if identities.len() > 1 {
            self.absorption.prepare(identities.iter().map(|identity| identity.ledger), conflicts)?;
        }
        let (small, large): (Vec<_>, Vec<_>) =
            identities.iter().partition(|identity| self.absorption.is_small(identity.ledger));
        let is_quick =
            identities.iter().all(|identity| conflicts.ledgers[identity.ledger].looks_up_quickly());
        let mut batch = if is_quick { FIRST_BATCH } else { UNINDEXED_BATCH };
        let (mut seen, mut seen_before, mut exceeded) = (0.0, 0.0, false);
        plan.run(host, &mut |row| {
            seen += 1.0;
            if let Some(output) = number(row.slice(0..self.width))? {
                self.take(output, row, &small, &large, conflicts)?;
            }
            let waiting = self.pending.witnesses.len();
            if waiting >= batch {
                // The first batches say little about how many keys later rows will ask about.
                let more =
                    if batch < LARGEST_BATCH / 4 { 0.0 } else { (expected - seen) / (seen - seen_before) };
                self.settle(identities, more.max(0.5), conflicts)?;
                (batch, seen_before) = ((batch * 2).min(LARGEST_BATCH).max(batch), seen);
                exceeded = !self.fits(limits);
            } else if !is_quick
                && seen_before == 0.0
                && waiting == TRIAL_BATCH
                && self.certain.len() < waiting / 8
            {
                self.settle(identities, 0.0, conflicts)?;
                seen_before = seen;
            }
            exceeded |= limits.is_some_and(|limits| seen > limits.rows);
            let decided = self.width == 0 && self.certain.first() == Some(&true);
            Ok(if decided || exceeded { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        // Even a batch that is of no more use must leave the ledgers.
        self.settle(identities, 0.0, conflicts)?;
        Ok(!exceeded)
    }

    /// Drops the witnesses of no use whenever their number has doubled, and tells if the rest are few enough.
    fn fits(&mut self, limits: Option<Limits>) -> bool {
        let most = limits
            .map_or(f64::INFINITY, |limits| limits.kept + limits.kept_per_output * self.certain.len() as f64);
        let kept = self.kept.witnesses.len();
        if kept < 2 * self.useful + LARGEST_BATCH && kept as f64 <= most {
            return true;
        }
        self.kept.retain(|witness| {
            !self.certain[witness.output as usize] && !self.absorption.absorbs(witness.core)
        });
        self.useful = self.kept.witnesses.len();
        self.useful as f64 <= most * 0.875
    }

    #[inline]
    fn take(
        &mut self,
        output: u32,
        row: Row<'_>,
        small: &[&Identity],
        large: &[&Identity],
        conflicts: &mut Conflicts<'_>,
    ) -> Result<()> {
        let host = conflicts.host;
        self.taken += 1;
        if output as usize == self.certain.len() {
            push(&mut self.certain, false, host)?;
        }
        if self.certain[output as usize] {
            return Ok(());
        }
        let mut locate = |identities: &[&Identity], rows: &mut Vec<RowRef>| -> Result<()> {
            for identity in identities {
                rows.extend(conflicts.ledgers[identity.ledger].locate(row.slice(identity.columns.clone()))?);
            }
            Ok(())
        };
        self.rows.clear();
        locate(small, &mut self.rows)?;
        let core = self.absorption.core(output, &self.rows, host)?;
        if self.absorption.absorbs(core) {
            return Ok(());
        }
        locate(large, &mut self.rows)?;
        if self.rows.is_empty() {
            self.certain[output as usize] = true;
            return Ok(());
        }
        self.pending.push(output, core, &self.rows, host)
    }

    /// Finds the repeated keys among the pending witnesses, and keeps those witnesses that have one.
    fn settle(&mut self, identities: &[Identity], more: f64, conflicts: &mut Conflicts<'_>) -> Result<()> {
        for identity in identities {
            let ledger = &mut conflicts.ledgers[identity.ledger];
            ledger.repeats.spares_little = self.taken < FEW_PER_OUTPUT * self.certain.len();
            ledger.resolve(more)?;
        }
        let mut ticker = Ticker::new(conflicts.host);
        for (Witness { output, core, .. }, rows) in self.pending.iter() {
            ticker.tick(rows.len())?;
            if self.certain[output as usize] || self.absorption.absorbs(core) {
                continue;
            }
            self.rows.clear();
            self.rows
                .extend(rows.iter().filter_map(|&row| conflicts.ledgers[row.ledger as usize].settle(row)));
            self.certain[output as usize] = self.rows.is_empty();
            if !self.rows.is_empty() {
                self.kept.push(
                    output,
                    self.absorption.settle(core, &self.rows),
                    &self.rows,
                    conflicts.host,
                )?;
            }
        }
        self.pending.witnesses.clear();
        self.pending.rows.clear();
        Ok(())
    }

    /// The witnesses that may matter, with their outputs.
    fn open(&self) -> impl Iterator<Item = (u32, &[RowRef])> {
        let matters = |witness: &Witness| {
            !self.certain[witness.output as usize] && !self.absorption.absorbs(witness.core)
        };
        self.kept
            .iter()
            .filter(move |(witness, _)| matters(witness))
            .map(|(witness, rows)| (witness.output, rows))
    }

    pub fn has_conflicts(&self) -> bool {
        self.open().next().is_some()
    }

    /// Forgets the witnesses of the outputs that are not `wanted`.
    pub fn keep_only(&mut self, wanted: &[bool]) {
        self.kept.retain(|witness| wanted[witness.output as usize]);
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

    /// The witnesses as a bag of facts, and each output's state in that bag.
    pub fn finish(self, conflicts: &mut Conflicts<'_>) -> Result<(Bag, Vec<StateId>)> {
        let (host, mut ticker) = (conflicts.host, Ticker::new(conflicts.host));
        conflicts.load(self.open().flat_map(|(_, rows)| rows))?;
        let mut builder = StateBuilder::new(Vec::new());
        for output in (0..self.certain.len() as u32).filter(|&output| self.certain[output as usize]) {
            ticker.tick(1)?;
            builder.make_true(output);
        }
        let (mut choices, mut facts, mut bytes, mut spread) =
            (Vec::new(), Vec::new(), Vec::new(), ByteSet::default());
        let (mut terms, mut chosen): (Vec<Term>, Vec<usize>) = Default::default();
        'witnesses: for (output, rows) in self.open() {
            ticker.tick(rows.len())?;
            // The join gave this witness once for each row of a block. The first stands for them all.
            if rows.iter().any(|&row| conflicts.ledgers[row.ledger as usize].may_stand_for_several(row)) {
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
        Ok(builder.finish(self.certain.len(), host)?)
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
