//! Reads the units of a branch into tables of numbered values.
//!
//! The first unit to bind a variable fixes its values, and later units keep only rows that match.
//! Units are read smallest first, and a few values are passed on as a filter, so that a selective
//! query reaches its large tables through their indexes.

use ocqa_engine::blocks::FactId;
use ocqa_engine::circuit::StateId;
use ocqa_engine::control::{Control, Ticker};
use ocqa_engine::join::Table;

use super::witnesses::{Identity, Witnesses, identify};
use super::{Conflicts, Supervision};
use crate::error::Result;
use crate::host::Host;
use crate::pg::context::Context;
use crate::pg::executor::Plan;
use crate::pg::expr::Expr;
use crate::pg::select::{Select, Statement};
use crate::query::Branch;
use crate::query::shape::{Scan, Shape};
use crate::values::{Encoder, RowSet};

/// Values are passed on when the unit would otherwise yield this many times as many rows.
const PASSING_GAIN: f64 = 20.0;

/// An output to be counted: its place among the outputs, and its expression within a unit.
pub type Counted = (usize, Expr);
/// Gives the fact that says that the output at a place has the value with an encoding.
pub type ValueFact<'a> = dyn FnMut(usize, &[u8]) -> Result<FactId> + 'a;

pub struct Reader<'a> {
    pub branch: &'a Branch,
    pub shape: &'a Shape,
    pub supervision: &'a Supervision,
    /// For each unit, the outputs whose values take the place of its facts. Empty if answers are listed.
    pub counted: &'a [Vec<Counted>],
}

pub struct Tables {
    pub tables: Vec<Table>,
    /// The values of each variable, by their numbers.
    pub domains: Vec<RowSet>,
}

impl Reader<'_> {
    /// `None` if some unit has no row.
    pub fn read(
        &self,
        conflicts: &mut Conflicts<'_>,
        value_fact: &mut ValueFact<'_>,
    ) -> Result<Option<Tables>> {
        let (host, units) = (conflicts.host, &self.shape.units);
        let mut domains: Vec<Option<RowSet>> = self.shape.ids().map(|_| None).collect();
        let mut tables: Vec<Option<Table>> = vec![None; units.len()];
        let mut waiting = Vec::new();
        let mut scans = Vec::new();
        for (place, unit) in units.iter().enumerate() {
            let mut options = Vec::new();
            for scan in [&unit.scan].into_iter().chain(&unit.detour) {
                host.poll()?;
                let statement = self.statement(place, scan, None, conflicts)?.0;
                options.push((scan, Plan::new(&statement, self.supervision.manner()).estimated_rows()));
            }
            let (scan, rows) =
                options.into_iter().min_by(|a, b| a.1.total_cmp(&b.1)).expect("a unit has a scan");
            scans.push(scan);
            waiting.push((place, rows));
        }
        while !waiting.is_empty() {
            // The term with the fewest known values, if passing them on pays.
            let filter = |&(unit, rows): &(usize, f64)| {
                let known = units[unit].terms.iter().filter(|(id, _)| !self.shape.variable(*id).verbatim);
                let known = known.filter_map(|&(id, term)| Some((term, domains[id.0 as usize].as_ref()?)));
                known
                    .min_by_key(|(_, values)| values.len())
                    .filter(|(_, values)| values.len() as f64 * PASSING_GAIN < rows)
            };
            let size =
                |waiting: &(usize, f64)| filter(waiting).map_or(waiting.1, |(_, values)| values.len() as f64);
            let next = (0..waiting.len()).min_by(|&a, &b| size(&waiting[a]).total_cmp(&size(&waiting[b])));
            let next = waiting.remove(next.unwrap_or(0));
            let (statement, identities) = self.statement(next.0, scans[next.0], filter(&next), conflicts)?;
            let table = self.table(next.0, &statement, &identities, &mut domains, conflicts, value_fact)?;
            if table.is_empty() {
                return Ok(None);
            }
            tables[next.0] = Some(table);
        }
        Ok(Some(Tables {
            tables: tables.into_iter().flatten().collect(),
            domains: domains.into_iter().flatten().collect(),
        }))
    }

    fn counted(&self, unit: usize) -> &[Counted] {
        self.counted.get(unit).map_or(&[], Vec::as_slice)
    }

    fn statement(
        &self,
        unit: usize,
        scan: &Scan,
        filter: Option<(Expr, &RowSet)>,
        conflicts: &mut Conflicts<'_>,
    ) -> Result<(Statement, Vec<Identity>)> {
        let (Scan { atoms, conditions }, terms) = (scan, &self.shape.units[unit].terms);
        let mut select = Select::new();
        let items: Vec<_> = atoms
            .iter()
            .map(|&atom| (self.branch.atoms[atom].add_to(&mut select), &self.branch.atoms[atom]))
            .collect();
        let local = |expr: &Expr| {
            expr.with_columns(&mut |column| {
                let item =
                    atoms.binary_search(&column.item).expect("a unit's expressions read its own atoms");
                Ok(Expr::column(item, column.number, column.of))
            })
        };
        select.filter(conditions.iter().map(local).collect::<Result<Vec<_>>>()?);
        let outputs =
            terms.iter().map(|(_, term)| term).chain(self.counted(unit).iter().map(|(_, output)| output));
        select.output(outputs.map(local).collect::<Result<Vec<_>>>()?);
        if let Some((term, values)) = filter {
            let given = select.rows(
                "joined",
                &values.types(),
                values.numbers().map(|value| (value, values.row(value).iter())),
            )?;
            select.filter([local(&term)?.equals(given[1])]);
        }
        let has_facts = atoms.len() == 1 && self.counted.is_empty();
        let identities = identify(&mut select, items.into_iter().filter(|_| has_facts), conflicts)?;
        Ok((select.finish()?, identities))
    }

    fn encoders(&self, unit: usize, host: &Host) -> Vec<Encoder> {
        let term = |&(id, term): &(_, Expr)| match self.shape.variable(id).verbatim {
            true => Encoder::identical(
                term.of(),
                term.as_column().is_some_and(|column| column.number == 0) || term.of().is_anonymous(),
            ),
            false => host.equalities.encoder(term.of()),
        };
        let counted = self.counted(unit).iter().map(|(_, output)| host.equalities.encoder(output.of()));
        self.shape.units[unit].terms.iter().map(term).chain(counted).collect()
    }

    fn table(
        &self,
        unit: usize,
        statement: &Statement,
        identities: &[Identity],
        domains: &mut [Option<RowSet>],
        conflicts: &mut Conflicts<'_>,
        value_fact: &mut ValueFact<'_>,
    ) -> Result<Table> {
        let (host, terms, counted) = (conflicts.host, &self.shape.units[unit].terms, self.counted(unit));
        let encoders = self.encoders(unit, host);
        let mut witnesses = Witnesses::new(RowSet::new(encoders.clone()));
        witnesses.read(
            Plan::new(statement, self.supervision.manner()),
            identities,
            f64::INFINITY,
            conflicts,
        )?;
        let (rows, bag, states) = witnesses.finish(conflicts)?;

        let first: Vec<bool> = terms.iter().map(|(id, _)| domains[id.0 as usize].is_none()).collect();
        let mut table =
            Table::new(terms.iter().map(|(id, _)| *id).collect(), counted.len().max(identities.len()));
        let (mut values, mut facts, mut encoding) = (Vec::new(), Vec::new(), Vec::new());
        let (mut ticker, mut scratch) = (Ticker::new(host), Context::new());
        for (number, state) in rows.numbers().zip(states) {
            ticker.tick(4 + encoders.len() * 4)?;
            scratch.reset();
            let row = rows.row(number);
            values.clear();
            facts.clear();
            let matched = scratch.enter(|| -> Result<bool> {
                for (column, encoder) in encoders.iter().enumerate() {
                    let term = terms.get(column).map(|(id, _)| *id);
                    if row.nulls[column] && term.is_some_and(|id| !self.shape.variable(id).verbatim) {
                        return Ok(false);
                    }
                    let domain = term.map(|id| {
                        domains[id.0 as usize].get_or_insert_with(|| RowSet::new(vec![encoder.clone()]))
                    });
                    if first.get(column) == Some(&true) {
                        values.extend(
                            domain
                                .map(|domain| domain.intern(row.slice(column..column + 1), host))
                                .transpose()?,
                        );
                        continue;
                    }
                    encoding.clear();
                    // SAFETY: the row was read with this encoder.
                    unsafe { encoder.encode(row.get(column), &mut encoding, host) }?;
                    match domain.map(|domain| domain.encodings().find(&encoding)) {
                        Some(Some(value)) => values.push(value),
                        Some(None) => return Ok(false),
                        None => facts.push(Some(value_fact(counted[column - terms.len()].0, &encoding)?)),
                    }
                }
                Ok(true)
            })?;
            match state {
                _ if !matched => {}
                StateId::TRUE => {
                    facts.resize(facts.len().max(identities.len()), None);
                    table.push(values.iter().copied(), facts.iter().copied(), host)?;
                }
                state => {
                    for tuple in bag.tuples(state) {
                        ticker.tick(1)?;
                        table.push(values.iter().copied(), [Some(tuple.facts[0])], host)?;
                    }
                }
            }
        }
        Ok(table)
    }
}
