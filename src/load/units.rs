//! Reads the atoms of a branch into tables of numbered values, each with one statement.
//!
//! The first atom to bind a variable fixes its values, and later atoms keep only rows that match.
//! The atom with the fewest rows goes next, and known values are passed on to it as a filter where
//! that pays, so that a selective query reaches its large tables through their indexes.

use ocqa_engine::circuit::StateId;
use ocqa_engine::control::{Control, Ticker};
use ocqa_engine::decompose::VariableId;
use ocqa_engine::join::Table;

use super::witnesses::{Identity, Witnesses, identify};
use super::{Conflicts, Supervision, computed};
use crate::error::Result;
use crate::host::Host;
use crate::pg::context::Context;
use crate::pg::executor::Plan;
use crate::pg::expr::Expr;
use crate::pg::select::{Select, Statement};
use crate::pg::store::Store;
use crate::query::Branch;
use crate::query::shape::{Shape, Variable};
use crate::values::{Encoder, RowSet};

/// A filter is passed on if it is expected to leave at most this share of the rows.
const WORTH_PASSING: f64 = 0.5;
/// Reading this many rows costs less than planning a filter.
const FEW_ROWS: f64 = 1000.0;

pub struct Reader<'a> {
    pub branch: &'a Branch,
    pub shape: &'a Shape,
    pub supervision: &'a Supervision,
    /// Whether rows come with their facts, or are all taken as they are.
    pub with_facts: bool,
}

/// The values of each variable, by their numbers, once some unit has bound it.
pub struct Domains(Vec<Option<RowSet>>);

impl Domains {
    pub fn of(&self, variable: VariableId) -> &RowSet {
        self.0[variable.0 as usize].as_ref().expect("the variable is bound")
    }

    pub fn set(&mut self, variable: VariableId, values: RowSet) {
        self.0[variable.0 as usize] = Some(values);
    }

    fn bind(&mut self, variable: VariableId, encoder: &Encoder) -> &mut RowSet {
        self.0[variable.0 as usize].get_or_insert_with(|| RowSet::new(vec![encoder.clone()]))
    }
}

/// An atom that is still to be read.
struct Waiting {
    unit: usize,
    unfiltered: f64,
    /// The best filter so far, and the rows that it is expected to leave.
    filter: Option<(VariableId, Expr)>,
    rows: f64,
}

impl Reader<'_> {
    /// A table for each unit, or `None` if the branch has no witness.
    pub fn read(&self, conflicts: &mut Conflicts<'_>) -> Result<Option<(Vec<Table>, Domains)>> {
        let host = conflicts.host;
        let mut domains = Domains(self.shape.ids().map(|_| None).collect());
        let mut waiting = Vec::new();
        for unit in (0..self.shape.units.len()).filter(|&unit| !self.shape.units[unit].is_link()) {
            let rows = self.estimate(unit, None, conflicts)?;
            waiting.push(Waiting { unit, unfiltered: rows, filter: None, rows });
        }
        let mut tables: Vec<Option<Table>> = vec![None; waiting.len()];
        while let Some(next) = (0..waiting.len()).min_by(|&a, &b| waiting[a].rows.total_cmp(&waiting[b].rows))
        {
            let Waiting { unit, filter, .. } = waiting.remove(next);
            let filter = match filter.map(|(variable, term)| (term, domains.of(variable))) {
                Some((term, values)) => Some((term, values.store("joined", values.numbers())?)),
                None => None,
            };
            let (statement, identities) = self.statement(unit, filter, conflicts)?;
            let first: Vec<bool> = self.shape.units[unit]
                .terms
                .iter()
                .map(|(id, _)| domains.0[id.0 as usize].is_none())
                .collect();
            let table = self.table(unit, &statement, &identities, &first, &mut domains, conflicts)?;
            if table.relation().is_empty() {
                return Ok(None);
            }
            tables[unit] = Some(table);
            for (&(variable, _), _) in
                self.shape.units[unit].terms.iter().zip(first).filter(|(_, first)| *first)
            {
                for other in waiting.iter_mut().filter(|other| other.unfiltered > FEW_ROWS) {
                    self.offer(other, variable, domains.of(variable), conflicts)?;
                }
            }
        }
        let tables = tables.into_iter().flatten().collect();
        let tables = computed::complete(self.shape, tables, &mut domains, self.supervision, host)?;
        Ok(tables.map(|tables| (tables, domains)))
    }

    /// Makes the values of a variable the atom's filter, if it joins on them and that is its best.
    fn offer(
        &self,
        atom: &mut Waiting,
        variable: VariableId,
        values: &RowSet,
        conflicts: &mut Conflicts<'_>,
    ) -> Result<()> {
        if let Some(&(_, term)) = self.shape.units[atom.unit].terms.iter().find(|(id, _)| *id == variable) {
            let assumed = Store::assumed("joined", &values.types(), values.len())?;
            let rows = self.estimate(atom.unit, Some((term, assumed)), conflicts)?;
            if rows < atom.rows.min(atom.unfiltered * WORTH_PASSING) {
                (atom.filter, atom.rows) = (Some((variable, term)), rows);
            }
        }
        Ok(())
    }

    fn estimate(
        &self,
        unit: usize,
        filter: Option<(Expr, Store)>,
        conflicts: &mut Conflicts<'_>,
    ) -> Result<f64> {
        conflicts.host.poll()?;
        Ok(Plan::new(&self.statement(unit, filter, conflicts)?.0, self.supervision.manner()).estimated_rows())
    }

    fn statement(
        &self,
        unit: usize,
        filter: Option<(Expr, Store)>,
        conflicts: &mut Conflicts<'_>,
    ) -> Result<(Statement, Vec<Identity>)> {
        let unit = &self.shape.units[unit];
        let mut select = Select::new();
        let atom = unit
            .atoms
            .first()
            .map(|&atom| &self.branch.atoms[atom])
            .map(|atom| (atom.add_to(&mut select), atom));
        let local =
            |expr: &Expr| expr.with_columns(&mut |column| Ok(Expr::column(0, column.number, column.of)));
        select.filter(unit.conditions.iter().map(local).collect::<Result<Vec<_>>>()?);
        select.output(unit.terms.iter().map(|(_, term)| local(term)).collect::<Result<Vec<_>>>()?);
        if let Some((term, values)) = filter {
            let given = select.stored(values);
            select.filter([local(&term)?.equals(given[1])]);
        }
        let identities = identify(&mut select, atom.filter(|_| self.with_facts), conflicts)?;
        Ok((select.finish()?, identities))
    }

    fn encoder(&self, (variable, term): (VariableId, Expr), host: &Host) -> Encoder {
        match self.shape.variable(variable) {
            Variable::Joined(_) => host.equalities.encoder(term.of()),
            _ => host.equalities.identical(term.of()),
        }
    }

    /// Runs an atom's statement. It is the `first` to bind some of its variables.
    fn table(
        &self,
        unit: usize,
        statement: &Statement,
        identities: &[Identity],
        first: &[bool],
        domains: &mut Domains,
        conflicts: &mut Conflicts<'_>,
    ) -> Result<Table> {
        let (host, terms) = (conflicts.host, &self.shape.units[unit].terms);
        let encoders: Vec<Encoder> = terms.iter().map(|&term| self.encoder(term, host)).collect();
        let mut witnesses = Witnesses::new(RowSet::new(encoders.clone()));
        witnesses.read(Plan::new(statement, self.supervision.manner()), identities, None, conflicts)?;
        let (rows, bag, states) = witnesses.finish(conflicts)?;

        let width = (0..bag.tuple_count())
            .map(|tuple| bag.tuple(tuple).facts.len())
            .fold(identities.len(), usize::max);
        let mut table = Table::new(terms.iter().map(|(id, _)| *id).collect(), width);
        let (mut values, mut encoding) = (Vec::new(), Vec::new());
        let (mut ticker, mut scratch) = (Ticker::new(host), Context::new());
        'rows: for (number, state) in rows.numbers().zip(states) {
            let row = rows.row(number);
            values.clear();
            for (column, (&(variable, _), encoder)) in terms.iter().zip(&encoders).enumerate() {
                ticker.tick(4)?;
                scratch.reset();
                if row.nulls[column] && matches!(self.shape.variable(variable), Variable::Joined(_)) {
                    continue 'rows;
                }
                let domain = domains.bind(variable, encoder);
                let value = scratch.enter(|| -> Result<Option<u32>> {
                    if first[column] {
                        return Ok(Some(domain.intern(row.slice(column..column + 1), host)?));
                    }
                    encoding.clear();
                    // SAFETY: the row was read with this encoder.
                    unsafe { encoder.encode(row.get(column), &mut encoding, host) }?;
                    Ok(domain.encodings().find(&encoding))
                })?;
                let Some(value) = value else { continue 'rows };
                values.push(value);
            }
            if state == StateId::TRUE {
                table.push(values.iter().copied(), (0..width).map(|_| None), host)?;
                continue;
            }
            for tuple in bag.tuples(state) {
                ticker.tick(1)?;
                table.push(
                    values.iter().copied(),
                    (0..width).map(|place| tuple.facts.get(place).copied()),
                    host,
                )?;
            }
        }
        Ok(table)
    }
}
