//! A join that PostgreSQL runs, of relations, of the rows of other operators, and of the contexts.
//!
//! The rows of an operator that differ only in varying columns go to PostgreSQL as one *bundle*. Their
//! combinations are made afterwards, and only those that some repair has.

use std::rc::Rc;

use ocqa_engine::presence::Presence;
use rustc_hash::FxHashMap;

use super::gaps::{Columns, Gaps};
use super::repairs::Repairs;
use super::state::{Domain, Run, Sink};
use super::table::{Groups, Steps, Table};
use crate::error::Result;
use crate::pg::ast::expr::{Column, Expr};
use crate::pg::statement::select::Select;
use crate::pg::statement::store::Store;
use crate::pg::value::Value;
use crate::pg::value::row::{Row, RowBuffer};
use crate::pg::value::types::Type;
use crate::query::operators::{Join, Node, lateral_columns, place_of};
use crate::query::{Atom, Source};

/// The rows of an input, by the numbers that PostgreSQL knows them by.
struct Input {
    table: Rc<Table>,
    /// `None` if each row is a bundle.
    bundles: Option<Groups>,
}

/// Where an output's value is.
#[derive(Clone, Copy)]
enum Output {
    Statement(usize),
    Input(usize, usize),
}

/// What the statement has for each column that is not an atom's.
pub(super) type Stored = FxHashMap<(usize, i16), Expr>;

impl<'a> Run<'a, '_> {
    pub(super) fn join(
        &mut self,
        node: &Node,
        join: &Join,
        domain: &Domain,
        sink: &mut Sink<'_, 'a>,
    ) -> Result<Gaps> {
        let sources: Vec<_> = join.inputs.iter().map(|input| input.sources(&join.outputs)).collect();
        let mut computed = Vec::new();
        let output = |(place, &expr): (usize, &Expr)| {
            let given =
                sources.iter().enumerate().find_map(|(input, own)| Some(Output::Input(input, own[place]?)));
            given.unwrap_or_else(|| {
                computed.push(expr);
                Output::Statement(computed.len() - 1)
            })
        };
        let outputs: Vec<Output> = join.outputs.iter().enumerate().map(output).collect();
        let read = join.conditions.iter().chain(&computed).flat_map(|expr| expr.columns());
        let read: Vec<Column> =
            read.chain(join.atoms.iter().flat_map(|(_, atom)| lateral_columns(atom))).collect();

        // The statement returns the context, each input's bundle, and the computed outputs.
        let (mut select, mut stored, mut gaps) = (Select::new(), Stored::default(), Gaps::default());
        let (mut context, mut inputs, mut bundles) = (Expr::integer(0), Vec::new(), Vec::new());
        if !node.parameters.is_empty() {
            context = add_contexts(&mut select, domain, &mut stored)?;
        }
        for (input, sources) in join.inputs.iter().zip(&sources) {
            let (own, unit) = (!input.parameters.is_empty(), Domain::unit(self.host)?);
            let table = self.table(input, if own { domain } else { &unit })?;
            let projected = table.gaps.project(sources.iter().copied());
            gaps.extend(if own { projected } else { projected.in_any_context() });
            let keys: Vec<usize> = (0..input.columns.len())
                .filter(|&key| place_of(&read, input.columns[key]).is_some())
                .collect();
            let (bundled, store) = self.bundle(input, table, &keys, inputs.len())?;
            let given = select.stored(store);
            let names = keys.iter().map(|&key| (input.columns[key].item, input.columns[key].number));
            stored.extend(names.zip(given[2..].iter().copied()));
            select.filter(own.then(|| given[1].equals(context)));
            bundles.push(given[0]);
            inputs.push(bundled);
        }
        if inputs.iter().any(|input| input.table.numbers().is_empty()) {
            return Ok(gaps);
        }
        select.output([context].into_iter().chain(bundles));
        let atoms = add_atoms(&mut select, join, &computed, &stored)?;

        let host = self.host;
        let mut combiner = Combiner {
            inputs: &inputs,
            outputs: &outputs,
            fixed: (0..outputs.len()).filter(|&output| !node.varying[output]).collect(),
            columns: Columns::new(&node.types(), host),
            gaps: &mut gaps,
            members: Vec::new(),
            row: RowBuffer::default(),
            steps: Steps::new(host),
        };
        let scan = self.scan_of(select, &atoms)?;
        self.scan(&scan, domain, &mut |repairs, context, row, presence| match presence {
            Presence::NEVER => Ok(()),
            _ if inputs.is_empty() => sink(repairs, context, row, presence),
            _ => combiner.combine(repairs, context, row, presence, sink),
        })?;
        Ok(gaps)
    }

    /// A store with each bundle's number, context and `keys`.
    fn bundle(&self, node: &Node, table: Rc<Table>, keys: &[usize], number: usize) -> Result<(Input, Store)> {
        let alike: Vec<usize> = (0..node.columns.len())
            .filter(|column| !node.varying[*column] || keys.contains(column))
            .collect();
        let bundles = (alike.len() < node.columns.len())
            .then(|| table.by_encoders(&alike, |of| self.host.equalities.identical(of), self.host))
            .transpose()?;
        let types: Vec<Type> =
            [Type::INT4].into_iter().chain(keys.iter().map(|&key| table.types[key])).collect();
        let row = |bundle: u32| {
            let first = bundles.as_ref().map_or(bundle, |bundles| bundles.get(bundle as usize)[0]);
            let (context, row) = (Value::from(table.context(first) as i32), table.row(first));
            (bundle, [Some(context)].into_iter().chain(keys.iter().map(move |&key| row.get(key))))
        };
        let count = bundles.as_ref().map_or(table.numbers().end, |bundles| bundles.len() as u32);
        let store = Store::numbered(&format!("rows{}", number + 1), &types, (0..count).map(row))?;
        Ok((Input { table, bundles }, store))
    }
}

/// Adds the contexts that need more rows, and gives their number.
pub(super) fn add_contexts(select: &mut Select, domain: &Domain, stored: &mut Stored) -> Result<Expr> {
    let given = select.stored(domain.store()?);
    let names = domain.columns.iter().map(|column| (column.item, column.number));
    stored.extend(names.zip(given[1..].iter().copied()));
    Ok(given[0])
}

/// Adds the atoms, the conditions and the computed outputs. Gives each atom with its item.
pub(super) fn add_atoms(
    select: &mut Select,
    join: &Join,
    computed: &[Expr],
    stored: &Stored,
) -> Result<Vec<(usize, Atom)>> {
    let (mut items, mut atoms) = (FxHashMap::default(), Vec::new());
    for (own, atom) in &join.atoms {
        let mut atom = atom.clone();
        if let Source::Derived(entry) = &mut atom.source {
            *entry = entry.with_columns(&mut |column| Ok(stored[&(column.item, column.number)]))?;
        }
        items.insert(*own, atom.add_to(select));
        atoms.push((items[own], atom));
    }
    let placed = |exprs: &[Expr]| {
        let mut column = |column: Column| match items.get(&column.item) {
            Some(&item) => Ok(Expr::column(item, column.number, column.of)),
            None => Ok(stored[&(column.item, column.number)]),
        };
        exprs.iter().map(|expr| expr.with_columns(&mut column)).collect::<Result<Vec<_>>>()
    };
    select.filter(placed(&join.conditions)?);
    select.output(placed(computed)?);
    Ok(atoms)
}

/// Turns a row of the statement into one for each combination of its bundles' rows.
struct Combiner<'c> {
    inputs: &'c [Input],
    outputs: &'c [Output],
    /// The outputs that all those combinations share.
    fixed: Vec<usize>,
    columns: Columns<'c>,
    gaps: &'c mut Gaps,
    members: Vec<u32>,
    row: RowBuffer,
    steps: Steps<'c>,
}

impl Combiner<'_> {
    fn combine<'a>(
        &mut self,
        repairs: &mut Repairs<'a>,
        context: u32,
        row: Row<'_>,
        presence: Presence,
        sink: &mut Sink<'_, 'a>,
    ) -> Result<()> {
        let (inputs, mut several) = (self.inputs, Vec::new());
        self.members.clear();
        for (place, input) in inputs.iter().enumerate() {
            let bundle = input.bundles.as_ref().map(|bundles| bundles.get(row.number(place) as usize));
            self.members.push(bundle.map_or(row.number(place), |rows| rows[0]));
            several.extend(bundle.filter(|rows| rows.len() > 1).map(|rows| (place, rows)));
        }
        match several[..] {
            [] => self.emit(repairs, context, row, presence, sink),
            [(place, rows)] => rows.iter().try_for_each(|&member| {
                self.members[place] = member;
                self.emit(repairs, context, row, presence, sink)
            }),
            _ => {
                let lists: Vec<_> =
                    several.iter().map(|&(place, rows)| inputs[place].table.presences_of(rows)).collect();
                let (ways, complete) = repairs.compatible(&lists)?;
                if !complete {
                    let filled = self.row.fill(values(self.outputs, inputs, &self.members, row));
                    self.gaps.add(context, filled, self.fixed.iter().copied(), &mut self.columns)?;
                }
                ways.into_iter().try_for_each(|way| {
                    several
                        .iter()
                        .zip(way)
                        .for_each(|(&(place, rows), chosen)| self.members[place] = rows[chosen as usize]);
                    self.emit(repairs, context, row, presence, sink)
                })
            }
        }
    }

    fn emit<'a>(
        &mut self,
        repairs: &mut Repairs<'a>,
        context: u32,
        row: Row<'_>,
        presence: Presence,
        sink: &mut Sink<'_, 'a>,
    ) -> Result<()> {
        let members =
            self.inputs.iter().zip(&self.members).map(|(input, &member)| input.table.presence(member));
        let presence = repairs.and(members.chain([presence]))?;
        if presence == Presence::NEVER {
            return Ok(());
        }
        let filled = self.row.fill(values(self.outputs, self.inputs, &self.members, row));
        self.steps.run(|| sink(repairs, context, filled, presence))
    }
}

/// The outputs for a `row` of the statement, and one member of each input's bundle.
fn values<'a>(
    outputs: &'a [Output],
    inputs: &'a [Input],
    members: &'a [u32],
    row: Row<'a>,
) -> impl Iterator<Item = Option<Value<'a>>> {
    outputs.iter().map(move |output| match *output {
        Output::Statement(column) => row.get(inputs.len() + column),
        Output::Input(input, column) => inputs[input].table.row(members[input]).get(column),
    })
}
