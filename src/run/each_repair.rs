//! Has PostgreSQL run the query's own plan once for each repair, with a filter on every keyed relation.
//!
//! That is right for all SQL, and costs as many plain queries as there are repairs or draws.

use std::cell::Cell;
use std::rc::Rc;

use ocqa_engine::control::{Control, push};
use ocqa_engine::presence::{Mask, Presence};
use rustc_hash::FxHashMap;

use super::gaps::Gaps;
use super::state::{Domain, Run, Sink};
use super::table::Steps;
use crate::error::Result;
use crate::pg::ast::expr::Expr;
use crate::pg::ast::query::Query;
use crate::pg::rewrite::repaired::{self, Address, Scan};
use crate::pg::statement::executor::{Plan, PlanOptions};
use crate::pg::statement::select::{Select, Statement};
use crate::pg::statement::store::Store;
use crate::pg::value::Value;
use crate::pg::value::row::Row;
use crate::pg::value::types::Type;
use crate::query::Atom;
use crate::query::whole_query::WholeQuery;
use crate::values::RowSet;

/// The rows that some repair lacks.
#[derive(Default)]
struct Open {
    places: FxHashMap<Address, u32>,
    presences: Vec<Presence>,
    /// The addresses given so far to rows that have none.
    made_up: u64,
}

impl Open {
    fn add(&mut self, address: Address, presence: Presence, control: &dyn Control) -> Result<()> {
        if presence != Presence::ALWAYS && !self.places.contains_key(&address) {
            if self.places.len() == self.places.capacity() {
                control.admit(self.places.len() * 64)?;
            }
            self.places.insert(address, self.presences.len() as u32);
            push(&mut self.presences, presence, control)?;
        }
        Ok(())
    }
}

impl<'a> Run<'a, '_> {
    /// Shows `sink` each distinct row, and once more for the repairs that have it several times. Also gives
    /// the number of runs.
    pub fn each_repair(&mut self, whole: &WholeQuery, sink: &mut Sink<'_, 'a>) -> Result<(Gaps, usize)> {
        let (host, mut open, mut read) = (self.host, Open::default(), FxHashMap::default());
        for (scan, atom) in &whole.scans {
            if let std::collections::hash_map::Entry::Vacant(unread) = read.entry(scan.named) {
                unread.insert(self.read_open_rows(scan, atom, &mut open)?);
            }
            match read[&scan.named] {
                Some(rows) => scan.replace(rows, true),
                None => scan.filter()?,
            }
        }
        let mut cases = self.repairs.cases(&open.presences, usize::MAX)?;
        let mut masks = Vec::new();
        for &presence in &open.presences {
            push(&mut masks, self.repairs.mask(&mut cases, presence)?, host)?;
        }
        let current = Rc::new(Cell::new(0));
        let keeps = Rc::new({
            let current = current.clone();
            move |row: Address| {
                open.places.get(&row).is_none_or(|&place| masks[place as usize].has(current.get()))
            }
        });

        let (statement, types) =
            (Statement::from(whole.query), whole.query.outputs().into_iter().map(Expr::of));
        let plan = Plan::new(&statement, PlanOptions { serial: true, ..self.function_watch.plan_options() });
        let (mut rows, mut found) =
            (RowSet::new(host.equalities.encoders(types)), Vec::<[Option<Box<Mask>>; 2]>::new());
        for case in 0..cases.count() {
            host.progress("running the query on repairs", case as u64, cases.count() as u64);
            current.set(case);
            let take = |row: Row<'_>| {
                let number = rows.intern(row, host)? as usize;
                if number == found.len() {
                    push(&mut found, [None, None], host)?;
                }
                let again = found[number][0].as_ref().is_some_and(|once| once.has(case));
                found[number][usize::from(again)]
                    .get_or_insert_with(|| Box::new(Mask::none(cases.count())))
                    .set(case);
                Ok(())
            };
            repaired::reading(keeps.clone(), || plan.for_each(host, take))?;
        }

        let (mut gaps, mut steps) = (Gaps::default(), Steps::new(host));
        for (number, masks) in rows.numbers().zip(found) {
            for mask in masks.into_iter().flatten() {
                let presence = self.repairs.event(&cases, &mask)?;
                steps.run(|| sink(&mut self.repairs, 0, rows.row(number), presence))?;
            }
        }
        if !cases.is_exact() {
            gaps.add_all(None);
        }
        Ok((gaps, cases.count()))
    }

    /// Adds a relation's open rows. If its rows have no address, gives the query to read in its place.
    fn read_open_rows(&mut self, scan: &Scan, atom: &Atom, open: &mut Open) -> Result<Option<Query>> {
        let (host, mut select, unit) = (self.host, Select::new(), Domain::unit(self.host)?);
        let atoms = [(atom.add_to(&mut select), atom.clone())];
        select.output([Expr::integer(0)]);
        if atom.keyed().is_some_and(|keyed| keyed.has_addresses()) {
            select.output(repaired::address_columns(atoms[0].0));
            let mut add = |_: &mut _, _, row: Row<'_>, presence| {
                open.add(repaired::address(row.value(0), row.value(1)), presence, host)
            };
            let rows = self.scan_of(select, &atoms)?;
            return self.scan(&rows, &unit, &mut add).map(|()| None);
        }
        let columns = crate::pg::catalog::relation::Relation::lock(scan.named.id)?.columns();
        select.output(columns.iter().map(|column| Expr::column(atoms[0].0, column.number, column.of)));
        let names = columns
            .iter()
            .map(|column| (column.name.clone(), column.of))
            .chain([("place".to_owned(), Type::TID)]);
        let mut store = Store::new(&format!("repaired_{}", host.stores.borrow().len() + 1), names.collect())?;
        let rows = self.scan_of(select, &atoms)?;
        self.scan(&rows, &unit, &mut |_, _, row, presence| {
            open.made_up += 1;
            let words = repaired::place_of(open.made_up);
            let place = Value::tid(&words);
            store.push(row.iter().chain([Some(place)]));
            open.add(repaired::address(Value::from(0), place), presence, host)
        })?;
        let mut select = Select::new();
        let given = select.stored(store);
        // A dropped column keeps its number.
        let value =
            |number: i16| columns.iter().position(|column| column.number == number).map(|place| given[place]);
        let numbers = 1..=scan.width().max(columns.last().map_or(0, |last| last.number));
        select.output(numbers.map(|number| value(number).unwrap_or_else(|| Expr::null(Type::INT4))));
        select.filter([repaired::filter(None, given[columns.len()])?]);
        let (query, stores) = select.finish()?.into_subquery();
        host.stores.borrow_mut().extend(stores);
        Ok(Some(query))
    }
}
