//! A branch under construction.

use std::ops::Range;
use std::rc::Rc;

use super::scope::{Binding, Copies, Scope};
use super::shape::{atoms_of, joined_terms};
use super::{Atom, Branch, Source};
use crate::error::Result;
use crate::pg::entry::Entry;
use crate::pg::expr::{Expr, Form};
use crate::pg::parse::{MAX_TABLES, too_many_tables};
use crate::pg::query::Query;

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
}

/// How far a branch had got: its numbers of atoms and of conditions.
#[derive(Clone, Copy)]
pub struct Mark(usize, usize);

impl Partial {
    pub fn innermost(&self) -> Query {
        self.scopes.last().expect("a query was entered").query
    }

    fn bind(&mut self, place: usize, binding: Binding) {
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
                conditions: self.branch.conditions[conditions..].into(),
            });
        }
        self
    }

    pub fn with_atom(mut self, place: usize, entry: Entry, source: Source) -> Result<Vec<Self>> {
        if self.branch.atoms.len() == MAX_TABLES {
            return Err(too_many_tables());
        }
        self.bind(place, Binding::Atom(self.branch.atoms.len()));
        self.branch.atoms.push(Atom { name: entry.name(), source });
        Ok(vec![self])
    }

    pub fn add_condition(&mut self, condition: Expr, copies: &Copies) -> Result<()> {
        if let Form::And(terms) = condition.form() {
            crate::pg::session::check_stack();
            return terms.into_iter().try_for_each(|term| self.add_condition(term, copies));
        }
        let mut guards = Vec::new();
        for fence in &self.fences {
            let exposes =
                |expr: Expr| expr.may_leak() && atoms_of(expr).iter().any(|atom| fence.atoms.contains(atom));
            // A join's terms are computed after the filters on their atoms, so one atom needs no guard.
            let exposed = match joined_terms(condition) {
                Some(terms) => fence.atoms.len() > 1 && terms.iter().any(|term| exposes(term.expr)),
                None => exposes(condition),
            };
            guards.extend(fence.conditions.iter().filter(|_| exposed));
        }
        guards.iter().try_for_each(|guard: &Expr| copies.add(guard.size()?))?;
        self.branch.conditions.push(condition.only_if(&guards));
        Ok(())
    }
}
