//! Has PostgreSQL evaluate expressions over variables: the conditions of links, and outputs.
//!
//! They run on the values that the atoms gave, never on the relations again. So a subquery that
//! comes out differently each time, as a parallel sum of floats does, is still seen only once. And
//! rows that join nothing are gone by then, so an expression does not fail on them.

use std::collections::{BTreeMap, BTreeSet};

use ocqa_engine::control::{Ticker, filled, reserve};
use ocqa_engine::decompose::VariableId;
use ocqa_engine::join::{self, Distinct, Relation, Table};

use super::FunctionWatch;
use super::domains::Domains;
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::expr::Expr;
use crate::pg::statement::executor::Plan;
use crate::pg::statement::select::Select;
use crate::pg::statement::store::Store;
use crate::pg::value::Value;
use crate::pg::value::row::Row;
use crate::pg::value::types::Type;
use crate::query::shape::{Shape, Unit, variables_of};
use crate::values::RowSet;

/// Adds the links' tables to those of the atoms, and the computed outputs to each. `None` if no row is left.
pub fn complete(
    shape: &Shape,
    mut tables: Vec<Table>,
    domains: &mut Domains,
    function_watch: &FunctionWatch,
    host: &Host,
) -> Result<Option<Vec<Table>>> {
    let (atoms, computes) = (tables.len(), shape.units.iter().any(|unit| !unit.computed.is_empty()));
    if atoms < shape.units.len() {
        join::reduce(&mut tables, host)?;
        for unit in &shape.units[atoms..] {
            tables.push(link(unit, &tables, domains, function_watch, host)?);
        }
    }
    if computes {
        join::reduce(&mut tables, host)?;
    }
    if tables.iter().any(|table| table.relation().is_empty()) {
        return Ok(None);
    }
    for (table, unit) in tables.iter_mut().zip(&shape.units).filter(|(_, unit)| !unit.computed.is_empty()) {
        *table = with_outputs(table, &unit.computed, domains, function_watch, host)?;
    }
    Ok(Some(tables))
}

/// The columns of rows in memory that hold a variable's numbers, or its values.
type Columns = BTreeMap<VariableId, Expr>;

/// Adds a relation to a statement. Gives the column of its row numbers, and the columns of the
/// `numbered` variables' numbers and of the `read` variables' values.
fn add(
    select: &mut Select,
    name: &str,
    relation: &Relation,
    numbered: &BTreeSet<VariableId>,
    read: &BTreeSet<VariableId>,
    domains: &Domains,
) -> Result<(Expr, Columns, Columns)> {
    let among = |wanted: &BTreeSet<VariableId>| -> Vec<(usize, VariableId)> {
        relation
            .variables
            .iter()
            .copied()
            .enumerate()
            .filter(|(_, variable)| wanted.contains(variable))
            .collect()
    };
    let (numbered, read) = (among(numbered), among(read));
    let types = numbered
        .iter()
        .map(|_| Type::INT4)
        .chain(read.iter().map(|&(_, variable)| domains.of(variable).encoders()[0].of));
    let row = |number: usize| {
        let row = relation.row(number);
        let numbers = numbered.iter().map(|&(place, _)| Some(Value::from(row[place] as i32)));
        (
            number as u32,
            numbers.chain(read.iter().map(|&(place, variable)| domains.of(variable).row(row[place]).get(0))),
        )
    };
    let given =
        select.stored(Store::numbered(name, &types.collect::<Vec<_>>(), (0..relation.len()).map(row))?);
    let columns = |variables: &[(usize, VariableId)], first: usize| {
        variables.iter().map(|(_, variable)| *variable).zip(given[first..].iter().copied()).collect()
    };
    Ok((given[0], columns(&numbered, 1), columns(&read, 1 + numbered.len())))
}

fn over(expr: Expr, values: &Columns) -> Result<Expr> {
    expr.with_columns(&mut |column| Ok(values[&VariableId(column.item as u32)]))
}

/// Shows `visit` the number of each row of `relation`, and the values of `exprs` on it.
pub fn evaluate(
    relation: &Relation,
    exprs: &[Expr],
    domains: &Domains,
    function_watch: &FunctionWatch,
    host: &Host,
    mut visit: impl FnMut(usize, Row<'_>) -> Result<()>,
) -> Result<()> {
    let mut select = Select::new();
    let read = exprs.iter().flat_map(|&expr| variables_of(expr)).collect();
    let (number, _, values) = add(&mut select, "inputs", relation, &BTreeSet::new(), &read, domains)?;
    select.output([number]);
    select.output(exprs.iter().map(|&expr| over(expr, &values)).collect::<Result<Vec<_>>>()?);
    Plan::new(&select.finish()?, function_watch.plan_options())
        .for_each(host, |row| visit(row.number(0) as usize, row.slice(1..row.len())))
}

fn with_outputs(
    table: &Table,
    outputs: &[(VariableId, Expr)],
    domains: &mut Domains,
    function_watch: &FunctionWatch,
    host: &Host,
) -> Result<Table> {
    let (variables, exprs): (Vec<VariableId>, Vec<Expr>) = outputs.iter().copied().unzip();
    let read: BTreeSet<VariableId> = exprs.iter().flat_map(|&expr| variables_of(expr)).collect();
    let relation = table.relation();
    let places: Vec<usize> = read.iter().filter_map(|&variable| relation.column(variable)).collect();
    let (mut inputs, mut input_of, mut ticker) =
        (Distinct::new(read.into_iter().collect()), Vec::new(), Ticker::new(host));
    reserve(&mut input_of, relation.len(), host)?;
    for row in 0..relation.len() {
        ticker.tick(1)?;
        input_of.push(inputs.intern(places.iter().map(|&place| relation.row(row)[place]), host)?);
    }

    let encoders = host.equalities.encoders(exprs.iter().map(|expr| expr.of()));
    let mut results: Vec<_> = encoders.into_iter().map(|encoder| RowSet::new(vec![encoder])).collect();
    let mut numbers = filled(0, inputs.relation.len() * exprs.len(), host)?;
    evaluate(&inputs.relation, &exprs, domains, function_watch, host, |input, row| {
        for (column, values) in results.iter_mut().enumerate() {
            numbers[input * exprs.len() + column] = values.intern(row.slice(column..column + 1), host)?;
        }
        Ok(())
    })?;
    variables.iter().zip(results).for_each(|(&variable, values)| domains.set(variable, values));

    let mut extended = Table::new([&relation.variables[..], &variables].concat(), table.facts_per_row());
    for (row, input) in input_of.into_iter().enumerate() {
        ticker.tick(1)?;
        let values = relation.row(row).iter().chain(&numbers[input as usize * exprs.len()..][..exprs.len()]);
        extended.push(values.copied(), table.facts(row as u32).iter().copied(), host)?;
    }
    Ok(extended)
}

/// The atoms' rows over the variables that they share or that the link binds, and a guess at the
/// size of their join.
fn projections(
    atoms: &[usize],
    link: &Unit,
    tables: &[Table],
    domains: &Domains,
    host: &Host,
) -> Result<(Vec<Relation>, f64)> {
    let (mut seen, mut size) = (BTreeSet::new(), 1.0);
    let mut wanted: BTreeSet<VariableId> = link.terms.iter().map(|(variable, _)| *variable).collect();
    for &variable in atoms
        .iter()
        .flat_map(|&atom| &tables[atom].relation().variables)
        .filter(|&&variable| !seen.insert(variable))
    {
        wanted.insert(variable);
        size /= domains.of(variable).len() as f64;
    }
    let project =
        |&atom: &usize| tables[atom].relation().project(|variable| wanted.contains(&variable), host);
    let relations = atoms.iter().map(project).collect::<std::result::Result<Vec<_>, _>>()?;
    size *= relations.iter().map(|relation| relation.len() as f64).product::<f64>();
    Ok((relations, size))
}

fn link(
    unit: &Unit,
    tables: &[Table],
    domains: &Domains,
    function_watch: &FunctionWatch,
    host: &Host,
) -> Result<Table> {
    let (mut relations, size) = projections(&unit.atoms, unit, tables, domains, host)?;
    if let Some(detour) = &unit.detour {
        let (connected, connected_size) = projections(detour, unit, tables, domains, host)?;
        if connected_size < size {
            relations = connected;
        }
    }
    let read = unit.conditions.iter().flat_map(|&condition| variables_of(condition)).collect();
    let (mut select, mut numbers, mut values) = (Select::new(), Columns::new(), Columns::new());
    for (index, relation) in relations.iter().enumerate() {
        let all = relation.variables.iter().copied().collect();
        let (_, own_numbers, own_values) =
            add(&mut select, &format!("rows{}", index + 1), relation, &all, &read, domains)?;
        values.extend(own_values);
        for (variable, number) in own_numbers {
            select.filter(numbers.insert(variable, number).map(|earlier| earlier.equals(number)));
        }
    }
    select.filter(
        unit.conditions.iter().map(|&condition| over(condition, &values)).collect::<Result<Vec<_>>>()?,
    );
    let variables: Vec<VariableId> = unit.terms.iter().map(|(variable, _)| *variable).collect();
    select.output(variables.iter().map(|variable| numbers[variable]));
    let mut rows = Distinct::new(variables);
    Plan::new(&select.finish()?, function_watch.plan_options()).for_each(host, |row| {
        rows.intern((0..row.len()).map(|column| row.number(column)), host)?;
        Ok(())
    })?;
    Ok(rows.relation.into())
}
