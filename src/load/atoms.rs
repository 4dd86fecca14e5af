//! Reads the atoms of a branch into tables of numbered values, each with one statement.
//!
//! The atom with the fewest rows goes next, and keeps only rows that match the values bound so far.
//! Known values are passed on to its statement as a filter where that pays, so that a selective query
//! reaches its large tables through their indexes. Blocks are read last, for the rows that join.

use ocqa_engine::blocks::FactId;
use ocqa_engine::circuit::StateId;
use ocqa_engine::control::{Control, Ticker, filled};
use ocqa_engine::decompose::VariableId;
use ocqa_engine::join::{self, Distinct, Table};

use super::domains::{Domains, Numbering};
use super::witnesses::{Witnesses, identify};
use super::{Conflicts, FunctionWatch, expressions};
use crate::error::Result;
use crate::pg::executor::Plan;
use crate::pg::expr::Expr;
use crate::pg::select::Select;
use crate::pg::store::Store;
use crate::query::shape::Shape;
use crate::query::{Atom, Branch};
use crate::values::RowSet;

/// A filter is passed on if it is expected to leave at most this share of the rows.
const WORTH_PASSING: f64 = 0.5;
/// A join with rows from memory is serial, and has no statistics. It must leave less.
const WORTH_JOINING: f64 = 0.125;
/// The most integers that are passed on as a list of constants.
const MOST_LISTED: usize = 50_000;
/// Reading this many rows costs less than planning a filter.
const FEW_ROWS: f64 = 1000.0;

/// The statement of one atom. Its item is 0, and its outputs so far are the atom's terms.
pub struct AtomStatement<'a> {
    pub unit: usize,
    pub atom: Option<&'a Atom>,
    pub select: Select,
    pub terms: Vec<Expr>,
    /// Its conditions, and any term that known values restrict.
    pub filters: Vec<Expr>,
}

/// Finds out what the rows of atoms rest on.
pub trait Grounds {
    /// Runs an atom's statement.
    fn read(
        &mut self,
        statement: AtomStatement<'_>,
        numbering: &mut Numbering<'_>,
        function_watch: &FunctionWatch,
        conflicts: &mut Conflicts<'_>,
    ) -> Result<Table>;

    /// Gives the tables, once all are read, their facts.
    fn finish(&mut self, tables: &mut [Table], conflicts: &mut Conflicts<'_>) -> Result<()>;
}

/// An atom that is still to be read.
struct Waiting {
    unit: usize,
    unfiltered: f64,
    /// The best filter so far, and the rows that it is expected to leave.
    filter: Option<(VariableId, Expr)>,
    rows: f64,
}

pub struct Reader<'a> {
    pub branch: &'a Branch,
    pub shape: &'a Shape,
    pub function_watch: &'a FunctionWatch,
}

/// Whether a term is best compared with a list of the values. Integers compare alike on any server.
fn is_listed(term: Expr, values: &RowSet) -> bool {
    term.of().is_integer() && values.encoders()[0].of.id == term.of().id && values.len() <= MOST_LISTED
}

impl<'a> Reader<'a> {
    /// A table for each unit, or `None` if the branch has no witness.
    pub fn read(
        &self,
        grounds: &mut dyn Grounds,
        conflicts: &mut Conflicts<'_>,
    ) -> Result<Option<(Vec<Table>, Domains)>> {
        let (host, mut domains, mut waiting) = (conflicts.host, Domains::new(self.shape), Vec::new());
        for unit in (0..self.shape.units.len()).filter(|&unit| !self.shape.units[unit].is_link()) {
            host.poll()?;
            let rows = self.estimate(self.statement(unit)?)?;
            waiting.push(Waiting { unit, unfiltered: rows, filter: None, rows });
        }
        let mut tables: Vec<Option<Table>> = vec![None; waiting.len()];
        while let Some(next) = (0..waiting.len()).min_by(|&a, &b| waiting[a].rows.total_cmp(&waiting[b].rows))
        {
            let Waiting { unit, filter, .. } = waiting.remove(next);
            let mut statement = self.statement(unit)?;
            if let Some((term, values)) = filter.map(|(variable, term)| (term, domains.of(variable))) {
                let list = || term.among(values.numbers().map(|value| values.row(value).values[0]).collect());
                match is_listed(term, values).then(list).flatten() {
                    Some(test) => statement.filter(term, test),
                    None => statement.join(term, values.store("joined", values.numbers())?),
                }
            }
            let mut numbering = Numbering::new(self.shape, &self.shape.units[unit].terms, &mut domains, host);
            let table = grounds.read(statement, &mut numbering, self.function_watch, conflicts)?;
            if table.relation().is_empty() {
                return Ok(None);
            }
            tables[unit] = Some(table);
            for variable in numbering.finish() {
                for other in waiting.iter_mut().filter(|other| other.unfiltered > FEW_ROWS) {
                    host.poll()?;
                    self.offer(other, variable, domains.of(variable))?;
                }
            }
        }
        let mut tables: Vec<Table> = tables.into_iter().flatten().collect();
        grounds.finish(&mut tables, conflicts)?;
        let tables = expressions::complete(self.shape, tables, &mut domains, self.function_watch, host)?;
        Ok(tables.map(|tables| (tables, domains)))
    }

    /// Makes the values of a variable the atom's filter, if it joins on them and that is its best.
    fn offer(&self, atom: &mut Waiting, variable: VariableId, values: &RowSet) -> Result<()> {
        if let Some(place) = self.shape.units[atom.unit].terms.iter().position(|(id, _)| *id == variable) {
            let mut statement = self.statement(atom.unit)?;
            let term = statement.terms[place];
            statement.join(term, Store::assumed("joined", &values.types(), values.len())?);
            let rows = self.estimate(statement)?;
            let share = if is_listed(term, values) { WORTH_PASSING } else { WORTH_JOINING };
            if rows < atom.rows.min(atom.unfiltered * share) {
                (atom.filter, atom.rows) = (Some((variable, term)), rows);
            }
        }
        Ok(())
    }

    fn estimate(&self, statement: AtomStatement<'_>) -> Result<f64> {
        Ok(Plan::new(&statement.select.finish()?, self.function_watch.plan_options()).estimated_rows())
    }

    fn statement(&self, number: usize) -> Result<AtomStatement<'a>> {
        let (unit, mut select) = (&self.shape.units[number], Select::new());
        let atom = unit.atoms.first().map(|&atom| &self.branch.atoms[atom]);
        if let Some(atom) = atom {
            atom.add_to(&mut select);
        }
        let local =
            |expr: &Expr| expr.with_columns(&mut |column| Ok(Expr::column(0, column.number, column.of)));
        let filters = unit.conditions.iter().map(local).collect::<Result<Vec<_>>>()?;
        let terms = unit.terms.iter().map(|(_, term)| local(term)).collect::<Result<Vec<_>>>()?;
        select.filter(filters.iter().copied());
        select.output(terms.iter().copied());
        Ok(AtomStatement { unit: number, atom, select, terms, filters })
    }
}

impl AtomStatement<'_> {
    /// Adds a test of one of the terms.
    fn filter(&mut self, term: Expr, test: Expr) {
        self.select.filter([test]);
        self.filters.push(term);
    }

    fn join(&mut self, term: Expr, values: Store) {
        let given = self.select.stored(values);
        self.filter(term, term.equals(given[1]));
    }
}

/// Rows rest on their facts, or if they are taken `as_they_are`, on nothing.
#[derive(Default)]
pub struct OnFacts {
    as_they_are: bool,
    /// For each unit that was read, the witnesses of its distinct rows, and their number.
    read: Vec<(usize, Witnesses, usize)>,
}

impl OnFacts {
    pub fn none() -> Self {
        Self { as_they_are: true, read: Vec::new() }
    }
}

impl Grounds for OnFacts {
    /// Until [`Grounds::finish`], a row has its own number in place of a fact.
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
        let statement = select.finish()?;
        witnesses.read(
            Plan::new(&statement, function_watch.plan_options()),
            &identities,
            None,
            conflicts,
            |row| {
                let joins = numbering.number(row)?.is_none();
                Ok(joins.then(|| rows.intern(numbering.numbers.iter().copied(), host)).transpose()?)
            },
        )?;
        if identities.is_empty() {
            return Ok(rows.relation.into());
        }
        let mut table = Table::new(numbering.variables(), 1);
        for row in 0..rows.relation.len() {
            ticker.tick(1)?;
            table.push(rows.relation.row(row).iter().copied(), [Some(FactId(row as u32))], host)?;
        }
        self.read.push((unit, witnesses, rows.relation.len()));
        Ok(table)
    }

    fn finish(&mut self, tables: &mut [Table], conflicts: &mut Conflicts<'_>) -> Result<()> {
        let (host, mut ticker) = (conflicts.host, Ticker::new(conflicts.host));
        if self.read.iter().any(|(_, witnesses, _)| witnesses.has_conflicts()) {
            join::reduce(tables, host)?;
        }
        for (unit, mut witnesses, count) in self.read.drain(..) {
            let numbered = &tables[unit];
            let number = |row: usize| numbered.facts(row as u32)[0].map_or(0, |number| number.0 as usize);
            let mut joins = filled(false, count, host)?;
            (0..numbered.relation().len()).for_each(|row| joins[number(row)] = true);
            witnesses.keep_only(&joins);
            let (bag, states) = witnesses.finish(conflicts)?;

            let width = (0..bag.tuple_count()).map(|tuple| bag.tuple(tuple).facts.len()).max().unwrap_or(0);
            let mut table = Table::new(numbered.relation().variables.clone(), width);
            for row in 0..numbered.relation().len() {
                ticker.tick(1)?;
                let (values, state) = (numbered.relation().row(row).iter().copied(), states[number(row)]);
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
