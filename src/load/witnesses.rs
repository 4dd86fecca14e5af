//! Runs a join, and keeps for each distinct output the conflicting rows that it rests on.
//!
//! An output with a witness that has no conflict is certain, and its other witnesses are passed
//! over. So memory follows the outputs and the conflicts, not the size of the join.

use std::ops::{ControlFlow, Range};

use ocqa_engine::blocks::{FactId, Presence, Term};
use ocqa_engine::circuit::{Bag, StateId, Tuple};
use ocqa_engine::control::{Ticker, push};
use ocqa_engine::join::StateBuilder;

use super::Conflicts;
use super::absorption::{self, Absorption};
use super::ledger::RowRef;
use super::witness_list::{List, Witness};
use crate::error::Result;
use crate::memory;
use crate::pg::statement::executor::Plan;
use crate::pg::statement::select::Select;
use crate::pg::value::row::Row;
use crate::query::{Atom, Source};

/// Batches start small, so that the first witnesses can make their answers certain early. Without
/// an index a batch costs a scan, and is large from the start.
const FIRST_BATCH: usize = 1 << 8;
const LARGEST_BATCH: usize = 1 << 15;
const UNINDEXED_BATCH: usize = 1 << 18;
/// Where few outputs have this many witnesses, one scan for their keys may make them all certain.
const TRIAL_BATCH: usize = 1 << 11;
/// With fewer witnesses than this, an output that turns out certain spares few others.
const FEW_PER_OUTPUT: usize = 8;
/// The rows after which a statement may first give way to another.
const FIRST_LOOK: f64 = 4096.0;
pub const FIRST_ROWS: f64 = 512.0;

/// When to give up listing witnesses.
#[derive(Clone, Copy)]
pub struct Limits {
    pub rows: f64,
    /// The [size](List::size) of the witnesses that rest on conflicts: so much, and more for each output.
    pub kept: f64,
    pub kept_per_output: f64,
    /// The outputs among the first [`FIRST_ROWS`].
    pub first_outputs: usize,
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

/// Takes the outputs of a statement's rows.
pub trait Outputs {
    /// Numbers a row's outputs from 0 on, or passes the row over.
    fn number(&mut self, row: Row<'_>) -> Result<Option<u32>>;

    /// Whether to end the statement after so many rows, since another will give the witnesses of all outputs
    /// that are not `certain`. This is asked now and then, while nearly all rows are of those.
    fn gives_way(&mut self, _certain: &[bool], _seen: f64, _conflicts: &mut Conflicts<'_>) -> Result<bool> {
        Ok(false)
    }
}

impl<F: FnMut(Row<'_>) -> Result<Option<u32>>> Outputs for F {
    fn number(&mut self, row: Row<'_>) -> Result<Option<u32>> {
        self(row)
    }
}

#[derive(Default)]
pub struct Witnesses {
    /// The number of the statements' columns that are outputs.
    width: usize,
    /// Whether no key may be taken for repeated because most are.
    pub checks_every_key: bool,
    /// For each output, whether it is known to be certain.
    certain: Vec<bool>,
    absorption: Absorption,
    /// Waiting to hear which of their keys are repeated.
    pending: List,
    kept: List,
    /// The size of those that were kept when those of no use were last dropped.
    useful: usize,
    /// The number of all witnesses so far, and of those that came when their output was not known to be certain.
    taken: usize,
    doubtful: usize,
    rows: Vec<RowRef>,
}

impl Witnesses {
    pub fn new(width: usize) -> Self {
        Self { width, ..Self::default() }
    }

    /// Reads the rows of a plan. Returns false, and is of no further use, once it passes the `limits`.
    pub fn read(
        &mut self,
        plan: Plan<'_>,
        identities: &[Identity],
        limits: Option<Limits>,
        conflicts: &mut Conflicts<'_>,
        outputs: &mut impl Outputs,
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
        let (mut next_look, mut doubtful_before) = (FIRST_LOOK, self.doubtful);
        plan.run(host, &mut |row| {
            seen += 1.0;
            if let Some(output) = outputs.number(row.slice(0..self.width))? {
                self.take(output, row, &small, &large, conflicts)?;
            }
            let waiting = self.pending.len();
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
            exceeded |= limits.is_some_and(|limits| {
                seen > limits.rows || seen == FIRST_ROWS && self.certain.len() > limits.first_outputs
            });
            let mut decided = self.width == 0 && self.certain.first() == Some(&true);
            if seen == next_look {
                let doubtful = self.doubtful - std::mem::replace(&mut doubtful_before, self.doubtful);
                decided |=
                    doubtful as f64 * 16.0 < seen && outputs.gives_way(&self.certain, seen, conflicts)?;
                next_look *= 2.0;
            }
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
        let kept = self.kept.size();
        if kept < 2 * self.useful + LARGEST_BATCH && kept as f64 <= most {
            return true;
        }
        self.drop_useless();
        self.useful = self.kept.size();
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
        self.doubtful += 1;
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
            ledger.repeats.spares_little =
                !self.checks_every_key && self.taken < FEW_PER_OUTPUT * self.certain.len();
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
        self.pending.clear();
        Ok(())
    }

    fn drop_useless(&mut self) {
        self.kept.retain(|witness| {
            !self.certain[witness.output as usize] && !self.absorption.absorbs(witness.core)
        });
    }

    /// Once all are read, keeps only the witnesses that may matter.
    pub fn close(&mut self, conflicts: &Conflicts<'_>) -> Result<()> {
        self.drop_useless();
        // A join gives the witness of a row that stands for a block once for each row of the block.
        let may_repeat = |(_, rows): (_, &[RowRef])| {
            rows.len() > 1 || conflicts.ledgers[rows[0].ledger as usize].may_stand_for_several(rows[0])
        };
        if self.kept.iter().any(may_repeat) {
            absorption::minimize(&mut self.kept, self.certain.len(), conflicts.host)?;
        }
        Ok(())
    }

    pub fn is_certain(&self, output: usize) -> bool {
        self.certain[output]
    }

    pub fn has_conflicts(&self) -> bool {
        self.kept.len() > 0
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
        conflicts.load(self.kept.iter().flat_map(|(_, rows)| rows))?;
        let (mut added, mut ticker) = (0.0, Ticker::new(conflicts.host));
        for (_, rows) in self.kept.iter().filter(|(_, rows)| rows.len() > 1) {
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
        conflicts.load(self.kept.iter().flat_map(|(_, rows)| rows))?;
        let mut tuples = Tuples::new();
        for output in (0..self.certain.len() as u32).filter(|&output| self.certain[output as usize]) {
            ticker.tick(1)?;
            tuples.builder.make_true(output);
        }
        for (number, part) in self.kept.into_parts().enumerate() {
            // Blocks grow in allocations of their own, so the memory of earlier parts would lie unused.
            if number % 16 == 15 {
                memory::trim();
            }
            for (witness, rows) in part.iter() {
                tuples.add(witness.output, rows, conflicts, &mut ticker)?;
            }
        }
        Ok(tuples.builder.finish(self.certain.len(), host)?)
    }
}

/// Turns witnesses whose rows were loaded into tuples of facts.
struct Tuples {
    builder: StateBuilder,
    /// The terms of a witness's rows, the range of each row's, and the one that is chosen of each.
    terms: Vec<Term>,
    choices: Vec<Range<usize>>,
    chosen: Vec<usize>,
    facts: Vec<FactId>,
}

impl Tuples {
    fn new() -> Self {
        let (terms, choices, chosen, facts) = Default::default();
        Self { builder: StateBuilder::new(Vec::new()), terms, choices, chosen, facts }
    }

    fn add(
        &mut self,
        output: u32,
        rows: &[RowRef],
        conflicts: &mut Conflicts<'_>,
        ticker: &mut Ticker<'_>,
    ) -> Result<()> {
        let Self { builder, terms, choices, chosen, facts } = self;
        ticker.tick(rows.len())?;
        choices.clear();
        terms.clear();
        for &row in rows {
            match conflicts.presence(row)? {
                Presence::Never => return Ok(()),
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
            for &term in chosen.iter() {
                facts.push(terms[term].fact);
                facts.extend(terms[term].with);
            }
            builder.push(output, Tuple { facts, below: &[] }, conflicts.host)?;
            if !advance(chosen, choices) {
                return Ok(());
            }
        }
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
