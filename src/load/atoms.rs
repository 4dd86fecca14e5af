//! Reads the atoms of a branch into tables of numbered values, each with one statement.
//!
//! The atom with the fewest rows goes next, and keeps only rows that match the values bound so far.
//! Known values are passed on to its statement as a filter where that pays, so that a selective query
//! reaches its large tables through their indexes.

use ocqa_engine::control::Control;
use ocqa_engine::decompose::VariableId;
use ocqa_engine::join::Table;

use super::domains::{Domains, Numbering};
use super::{Conflicts, FunctionWatch, expressions};
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::expr::Expr;
use crate::pg::statement::executor::Plan;
use crate::pg::statement::select::Select;
use crate::pg::statement::sieve::Sieve;
use crate::pg::statement::store::Store;
use crate::query::shape::Shape;
use crate::query::{Atom, Branch};

/// A filter is passed on if it is expected to leave at most this share of the rows.
const WORTH_PASSING: f64 = 0.5;
/// A join with rows from memory is serial, and has no statistics. It must leave less.
const WORTH_JOINING: f64 = 0.125;
/// Past this share, a scan with a sieve is quicker than an index.
const WORTH_PROBING: f64 = 1.0 / 8.0;
/// A list of so many values costs little to plan.
const FEW_VALUES: usize = 10_000;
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

    /// Drops rows of the tables read so far that are of no use, and tells whether it tried. The others stand
    /// as one row of no variables.
    fn prune(&mut self, _tables: &mut [Table], _conflicts: &mut Conflicts<'_>) -> Result<bool> {
        Ok(false)
    }

    /// Gives the tables, once all are read, their facts.
    fn finish(&mut self, tables: &mut [Table], conflicts: &mut Conflicts<'_>) -> Result<()>;
}

/// An atom that is still to be read.
struct Waiting {
    unit: usize,
    unfiltered: f64,
    /// The best filter so far, and the rows that it is expected to leave.
    filter: Option<(VariableId, Expr, Passing)>,
    rows: f64,
}

pub struct Reader<'a> {
    pub branch: &'a Branch,
    pub shape: &'a Shape,
    pub function_watch: &'a FunctionWatch,
}

/// How the values of a variable reach a statement.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Passing {
    List,
    Sieve,
    Join,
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
        let mut unread = Table::new(Vec::new(), 0);
        unread.push([], [], host)?;
        let mut tables = vec![unread; waiting.len()];
        while let Some(next) = (0..waiting.len()).min_by(|&a, &b| waiting[a].rows.total_cmp(&waiting[b].rows))
        {
            let next = waiting.remove(next);
            let (unit, statement) = (next.unit, self.filtered(&next, &domains, host)?);
            let mut numbering = Numbering::new(self.shape, &self.shape.units[unit].terms, &mut domains, host);
            tables[unit] = grounds.read(statement, &mut numbering, self.function_watch, conflicts)?;
            let mut changed = numbering.finish();
            let held: usize = tables.iter().map(|table| table.relation().len()).sum();
            let is_large = |other: &Waiting| other.unfiltered > FEW_ROWS;
            let pruned = waiting.iter().any(|other| is_large(other) && other.unfiltered * 2.0 > held as f64)
                && grounds.prune(&mut tables, conflicts)?;
            if tables.iter().any(|table| table.relation().is_empty()) {
                return Ok(None);
            }
            for table in if pruned { &tables[..] } else { &tables[unit..=unit] } {
                for &variable in &table.relation().variables {
                    let is_awaited =
                        |other: &Waiting| is_large(other) && self.place(other, variable).is_some();
                    if waiting.iter().any(is_awaited)
                        && domains.narrow(variable, table.relation(), host)?
                        && !changed.contains(&variable)
                    {
                        changed.push(variable);
                    }
                }
            }
            for variable in changed {
                for other in waiting.iter_mut().filter(|other| is_large(other)) {
                    host.poll()?;
                    self.offer(other, variable, &domains)?;
                }
            }
        }
        grounds.finish(&mut tables, conflicts)?;
        let tables = expressions::complete(self.shape, tables, &mut domains, self.function_watch, host)?;
        Ok(tables.map(|tables| (tables, domains)))
    }

    /// The place of a variable among an atom's terms.
    fn place(&self, atom: &Waiting, variable: VariableId) -> Option<usize> {
        self.shape.units[atom.unit].terms.iter().position(|(id, _)| *id == variable)
    }

    /// Makes the values of a variable the atom's filter, if it joins on them and that is its best.
    fn offer(&self, atom: &mut Waiting, variable: VariableId, domains: &Domains) -> Result<()> {
        let Some(place) = self.place(atom, variable) else { return Ok(()) };
        let (mut statement, of, count) =
            (self.statement(atom.unit)?, domains.of(variable).encoders()[0].of, domains.living(variable).1);
        let term = statement.terms[place];
        let is_stored = match (statement.atom, term.as_column()) {
            (Some(atom), Some(column)) => atom.stores(column.number)?,
            _ => false,
        };
        statement.join(term, Store::assumed("joined", &[of], count)?);
        let rows = self.estimate(statement)?;
        // Integers compare alike on any server.
        let can_list = of.is_integer() && of.id == term.of().id && count <= MOST_LISTED;
        let can_sieve = is_stored && (of.id, of.collation) == (term.of().id, term.of().collation);
        let (passing, share) = match (can_list, can_sieve && rows >= atom.unfiltered * WORTH_PROBING) {
            (_, true) if count > FEW_VALUES || !can_list => (Passing::Sieve, WORTH_PASSING),
            (true, _) => (Passing::List, WORTH_PASSING),
            _ => (Passing::Join, WORTH_JOINING),
        };
        if rows < atom.rows.min(atom.unfiltered * share) {
            (atom.filter, atom.rows) = (Some((variable, term, passing)), rows);
        }
        Ok(())
    }

    /// An atom's statement, with its filter.
    fn filtered(&self, atom: &Waiting, domains: &Domains, host: &Host) -> Result<AtomStatement<'a>> {
        let mut statement = self.statement(atom.unit)?;
        let Some((variable, term, passing)) = atom.filter else { return Ok(statement) };
        let (values, (living, count)) = (domains.of(variable), domains.living(variable));
        let rows = living.map(|value| values.row(value));
        let test = match passing {
            Passing::List => term.among(rows.map(|row| row.value(0)).collect()),
            Passing::Sieve => Sieve::new(&values.types(), (rows, count), atom.unfiltered * 8.0, host)?
                .map(|sieve| sieve.passes(&[term])),
            Passing::Join => None,
        };
        match test {
            Some(test) => statement.filter(term, test),
            None => statement.join(term, values.store("joined", domains.living(variable).0)?),
        }
        Ok(statement)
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
