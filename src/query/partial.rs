//! A branch under construction.

use std::ops::Range;
use std::rc::Rc;

use super::scope::{Binding, Copies, Scope};
use super::shape::{atoms_of, joined_terms};
use super::{Atom, Branch, Source};
use crate::error::Result;
use crate::pg::ast::entry::Entry;
use crate::pg::ast::expr::{Column, Expr, Form};
use crate::pg::ast::parse::{MAX_TABLES, too_many_tables};
use crate::pg::ast::query::Query;
use crate::pg::catalog::relation::Relation;
use crate::pg::rewrite::extension::{self, Extension};

/// An expanded security barrier or materialized WITH query. What it filters out must not reach an
/// outer condition that could fail on a value, or show it.
#[derive(Clone)]
struct Fence {
    atoms: Range<usize>,
    conditions: Rc<[Expr]>,
}

/// Its outputs are those of the query that was finished last.
#[derive(Clone, Default)]
pub struct Partial {
    pub branch: Branch,
    pub scopes: Vec<Scope>,
    fences: Vec<Fence>,
    /// The keys of the GROUP BY, DISTINCT and set operations that were expanded.
    pub merged: Vec<Expr>,
}

/// How far a branch had got: its numbers of atoms and of conditions.
#[derive(Clone, Copy)]
pub struct Mark(usize, usize);

impl Partial {
    /// Stands for an extension in its own condition, until its atom is known.
    pub const UNPLACED: usize = MAX_TABLES;

    pub fn innermost(&self) -> Query {
        self.scopes.last().expect("a query was entered").query
    }

    pub fn bind(&mut self, place: usize, binding: Binding) {
        self.scopes.last_mut().expect("a query was entered").bound.insert(place, binding);
    }

    pub fn mark(&self) -> Mark {
        Mark(self.branch.atoms.len(), self.branch.conditions.len())
    }

    /// Makes the outputs the columns of the item at `place`, and fences what was added since `fenced`.
    pub fn bind_outputs(mut self, place: usize, fenced: Option<Mark>) -> Self {
        let outputs = std::mem::take(&mut self.branch.outputs);
        self.bind(place, Binding::Columns(outputs.into()));
        if let Some(Mark(atoms, conditions)) = fenced {
            self.fences.push(Fence {
                atoms: atoms..self.branch.atoms.len(),
                conditions: in_planners_order(&self.branch.conditions[conditions..]),
            });
        }
        self
    }

    pub fn with_atom(mut self, place: usize, entry: Entry, source: Source) -> Result<Vec<Self>> {
        if self.branch.atoms.len() == MAX_TABLES {
            return Err(too_many_tables());
        }
        self.bind(place, Binding::Atom(self.branch.atoms.len()));
        self.branch.atoms.push(Atom::new(entry.name(), source));
        Ok(vec![self])
    }

    /// Extends the one atom that a resolved entry and its LEFT JOIN's condition read. Gives that atom and
    /// the number of the extension's whole row in it, or `None` if they read several, or a fence's.
    pub fn extend(
        &mut self,
        entry: Entry,
        relation: Option<(Relation, bool)>,
        condition: Option<Expr>,
    ) -> Option<(usize, i16)> {
        let columns = entry
            .outer_columns()
            .into_iter()
            .chain(condition.iter().flat_map(|condition| condition.columns()));
        let mut read = columns.map(|column| column.item).filter(|&item| item != Self::UNPLACED);
        let place = read.next().or(self.branch.atoms.len().checked_sub(1))?;
        if read.any(|other| other != place) || self.fences.iter().any(|fence| fence.atoms.contains(&place)) {
            return None;
        }
        let atom = &mut self.branch.atoms[place];
        let zero = extension::zero_after(atom.extensions.last().map(|last| last.last))?;
        let mut placed = |column: Column| {
            Ok(Expr::column(
                place,
                column.number + if column.item == Self::UNPLACED { zero } else { 0 },
                column.of,
            ))
        };
        let condition = condition.map(|condition| condition.with_columns(&mut placed)).transpose().ok()?;
        let last = zero + entry.column_names().len() as i16;
        atom.extensions.push(Extension { entry, relation, condition, zero, last });
        Some((place, zero))
    }

    pub fn add_condition(&mut self, condition: Expr, copies: &Copies) -> Result<()> {
        if let Form::And(terms) = condition.form() {
            crate::pg::ffi::session::check_stack();
            return terms.into_iter().try_for_each(|term| self.add_condition(term, copies));
        }
        let condition = match (joined_terms(condition), condition.form()) {
            // Fences around one atom each leave it a join: a term is NULL where its fences fail.
            (Some(_), Form::Operator { left, right, .. })
                if [left, right]
                    .iter()
                    .all(|&term| self.exposed(term).all(|fence| fence.atoms.len() == 1)) =>
            {
                condition.with_operands([self.guarded(left, copies)?, self.guarded(right, copies)?])
            }
            _ => self.guarded(condition, copies)?,
        };
        self.branch.conditions.push(condition);
        Ok(())
    }

    /// The fences whose rows `expr` could fail on, or show.
    fn exposed(&self, expr: Expr) -> impl Iterator<Item = &Fence> {
        let atoms = if !self.fences.is_empty() && expr.may_leak() { atoms_of(expr) } else { Vec::new() };
        self.fences.iter().filter(move |fence| atoms.iter().any(|atom| fence.atoms.contains(atom)))
    }

    /// `expr`, evaluated only on rows that pass those fences.
    fn guarded(&self, expr: Expr, copies: &Copies) -> Result<Expr> {
        let guards: Vec<Expr> =
            self.exposed(expr).flat_map(|fence| fence.conditions.iter().copied()).collect();
        guards.iter().try_for_each(|guard| copies.add(guard.size()?))?;
        Ok(expr.only_if(&guards))
    }
}

/// Conditions in the order in which PostgreSQL tests them: filters before joins, and cheap ones first.
/// One that could fail may rely on that.
fn in_planners_order(conditions: &[Expr]) -> Rc<[Expr]> {
    let mut ranked: Vec<_> = conditions
        .iter()
        .map(|&condition| (atoms_of(condition).len(), condition.cost(), condition))
        .collect();
    ranked.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    ranked.into_iter().map(|(.., condition)| condition).collect()
}
