//! Gives the rows of atoms the facts that they rest on.
//!
//! Blocks are read last, for the rows that join. Where those are many, a trial join first finds out which of
//! them a circuit would mention: a state that has a witness without conflicts needs no other.

use ocqa_engine::blocks::FactId;
use ocqa_engine::circuit::StateId;
use ocqa_engine::control::{Ticker, filled};
use ocqa_engine::decompose::{Decomposition, VariableId};
use ocqa_engine::join::{self, Distinct, Table};

use super::atoms::{AtomStatement, Grounds};
use super::domains::Numbering;
use super::witnesses::{Witnesses, identify};
use super::{Conflicts, FunctionWatch};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::statement::executor::Plan;
use crate::pg::value::row::Row;
use crate::query::Branch;
use crate::settings;

/// A trial may take as long as reading the blocks of the rows would: so many hash look-ups for each.
const WORK_PER_ROW: usize = 48;

/// The rows of a keyed atom. Until they have their facts, each that may conflict has a *mark* in place of one.
struct Rows {
    unit: usize,
    witnesses: Witnesses,
    /// The marks, in the order of the witnesses' outputs.
    marks: std::ops::Range<usize>,
}

/// Rows rest on their facts, or if they are taken `as_they_are`, on nothing.
#[derive(Default)]
pub struct OnFacts {
    as_they_are: bool,
    /// Whether the caller ends with [`OnFacts::finish_by_trial`].
    may_wait: bool,
    read: Vec<Rows>,
}

impl OnFacts {
    pub fn none() -> Self {
        Self { as_they_are: true, ..Self::default() }
    }

    /// For a caller that ends with [`OnFacts::finish_by_trial`]. A trial spares little where a key is output.
    /// And the rows that a priority rules out must be gone before any expression is evaluated.
    pub fn with_trial(branch: &Branch) -> Self {
        let is_ranked =
            branch.atoms.iter().filter_map(|atom| atom.keyed()).any(|own| own.regime.priority.is_some());
        Self { may_wait: branch.atoms.len() > 1 && !is_ranked && !branch.outputs_a_key(), ..Self::default() }
    }

    fn mark_count(&self) -> usize {
        self.read.last().map_or(0, |rows| rows.marks.end)
    }

    /// The marks that some table has.
    fn present(&self, tables: &[Table], host: &Host) -> Result<Vec<bool>> {
        let mut present = filled(false, self.mark_count(), host)?;
        for table in self.read.iter().map(|rows| &tables[rows.unit]) {
            let marks = (0..table.relation().len() as u32).filter_map(|row| table.facts(row)[0]);
            marks.for_each(|mark| present[mark.0 as usize] = true);
        }
        Ok(present)
    }

    /// Gives the tables their facts, if [`Grounds::finish`] has not. They are about to be joined from the
    /// best root of `tree`.
    pub fn finish_by_trial(
        mut self,
        tables: &mut [Table],
        tree: &Decomposition,
        answer: &[VariableId],
        conflicts: &mut Conflicts<'_>,
    ) -> Result<()> {
        if self.read.is_empty() {
            return Ok(());
        }
        let present = self.present(tables, conflicts.host)?;
        let work = WORK_PER_ROW * present.iter().filter(|&&present| present).count();
        let needed = join::mentioned_facts(tables, tree, answer, (present.len(), work), conflicts.host)?
            .unwrap_or(present);
        self.give_facts(tables, &needed, conflicts)
    }

    /// A row whose mark is not `needed` is taken to be in every repair.
    fn give_facts(
        &mut self,
        tables: &mut [Table],
        needed: &[bool],
        conflicts: &mut Conflicts<'_>,
    ) -> Result<()> {
        let (host, mut ticker) = (conflicts.host, Ticker::new(conflicts.host));
        for Rows { unit, mut witnesses, marks } in self.read.drain(..) {
            witnesses.keep_only(&needed[marks.clone()]);
            let ((bag, states), marked) = (witnesses.finish(conflicts)?, &tables[unit]);
            let width = (0..bag.tuple_count()).map(|tuple| bag.tuple(tuple).facts.len()).max().unwrap_or(0);
            let mut table = Table::new(marked.relation().variables.clone(), width);
            for row in 0..marked.relation().len() {
                ticker.tick(1)?;
                let mark =
                    marked.facts(row as u32)[0].map(|mark| mark.0 as usize).filter(|&mark| needed[mark]);
                let state = mark.map_or(StateId::TRUE, |mark| states[mark - marks.start]);
                let values = marked.relation().row(row).iter().copied();
                if state == StateId::TRUE {
                    table.push(values, (0..width).map(|_| None), host)?;
                    continue;
                }
                for tuple in bag.tuples(state) {
                    ticker.tick(1)?;
                    table.push(
                        values.clone(),
                        (0..width).map(|place| tuple.facts.get(place).copied()),
                        host,
                    )?;
                }
            }
            tables[unit] = table;
        }
        Ok(())
    }
}

impl Grounds for OnFacts {
    fn read(
        &mut self,
        AtomStatement { unit, atom, mut select, terms, .. }: AtomStatement<'_>,
        numbering: &mut Numbering<'_>,
        function_watch: &FunctionWatch,
        conflicts: &mut Conflicts<'_>,
    ) -> Result<Table> {
        let (host, mut ticker) = (conflicts.host, Ticker::new(conflicts.host));
        let identities =
            identify(&mut select, atom.filter(|_| !self.as_they_are).map(|atom| (0, atom)), conflicts)?;
        let (mut rows, mut witnesses) = (Distinct::new(numbering.variables()), Witnesses::new(terms.len()));
        witnesses.checks_every_key = self.may_wait;
        let statement = select.finish()?;
        let mut number = |row: Row<'_>| {
            let joins = numbering.number(row)?.is_none();
            Ok(joins.then(|| rows.intern(numbering.numbers.iter().copied(), host)).transpose()?)
        };
        let plan = Plan::new(&statement, function_watch.plan_options());
        witnesses.read(plan, &identities, None, conflicts, &mut number)?;
        if identities.is_empty() {
            return Ok(rows.relation.into());
        }
        witnesses.close(conflicts)?;
        let marks = self.mark_count()..self.mark_count() + rows.relation.len();
        if marks.end > u32::MAX as usize {
            return Err(Error::limit("the tables of a query have more than 4 billion rows"));
        }
        let mut table = Table::new(numbering.variables(), 1);
        for (row, mark) in marks.clone().enumerate() {
            ticker.tick(1)?;
            let mark = (!witnesses.is_certain(row)).then_some(FactId(mark as u32));
            table.push(rows.relation.row(row).iter().copied(), [mark], host)?;
        }
        self.read.push(Rows { unit, witnesses, marks });
        Ok(table)
    }

    fn finish(&mut self, tables: &mut [Table], conflicts: &mut Conflicts<'_>) -> Result<()> {
        if self.read.iter().any(|rows| rows.witnesses.has_conflicts()) {
            join::reduce(tables, conflicts.host)?;
        }
        let present = self.present(tables, conflicts.host)?;
        // A trial pays on the data on which running a join whole does.
        let least = usize::try_from(settings::WHOLE_JOIN_MIN_ROWS.get()).unwrap_or(0);
        if self.may_wait && present.iter().filter(|&&present| present).count() > least {
            return Ok(());
        }
        self.give_facts(tables, &present, conflicts)
    }
}
