//! What the column references of nested queries stand for, in terms of a branch's atoms.

use std::cell::Cell;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{Atom, refuse};
use crate::error::{Error, Result};
use crate::pg::ast::expr::{Column, Expr};
use crate::pg::ast::parse::{MAX_TABLES, too_many_tables};
use crate::pg::ast::query::Query;
use crate::pg::ffi::session;

/// Expanding views and subqueries copies expressions, and nesting can double them at each level.
const MAX_COPIED_NODES: usize = 2_000_000;

#[derive(Clone)]
pub enum Binding {
    Atom(usize),
    /// An atom, and the number that the whole row of one of its extensions has in it.
    Extension(usize, i16),
    /// The outputs of a subquery or view that was expanded.
    Columns(Rc<[Expr]>),
}

/// One level of a query, with the items of FROM that have been passed.
#[derive(Clone)]
pub struct Scope {
    pub query: Query,
    pub bound: FxHashMap<usize, Binding>,
}

/// Counts the work of expansion for one question.
#[derive(Default)]
pub struct Copies {
    nodes: Cell<usize>,
    queries: Cell<usize>,
}

impl Copies {
    /// Counts one copy of a WITH query.
    pub fn add_query(&self) -> Result<()> {
        self.queries.set(self.queries.get() + 1);
        if self.queries.get() > MAX_TABLES { Err(too_many_tables()) } else { Ok(()) }
    }

    pub fn add(&self, nodes: usize) -> Result<()> {
        self.nodes.set(self.nodes.get() + nodes);
        if self.nodes.get() > MAX_COPIED_NODES {
            return Err(Error::limit(format!(
                "the query expands to more than {MAX_COPIED_NODES} expression nodes"
            ))
            .hint("Nest fewer views and subqueries."));
        }
        Ok(())
    }
}

pub struct Resolver<'a> {
    /// The innermost is last.
    pub scopes: &'a [Scope],
    pub atoms: &'a [Atom],
    pub copies: &'a Copies,
}

impl Resolver<'_> {
    /// An expression of the innermost scope, over atoms.
    pub fn resolve(&self, expr: Expr) -> Result<Expr> {
        session::check_stack();
        self.copies.add(expr.size()?)?;
        expr.with_columns(&mut |column| self.column_of(column))
    }

    /// A column from outside all the scopes was resolved before, and stays as it is.
    pub fn column_of(&self, column: Column) -> Result<Expr> {
        match self.scopes.len().checked_sub(column.level) {
            Some(within @ 1..) => Resolver { scopes: &self.scopes[..within], ..*self }.column(column),
            _ => Ok(Expr::column(column.item, column.number, column.of)),
        }
    }

    fn column(&self, column: Column) -> Result<Expr> {
        let scope = self.scopes.last().expect("a column has a scope");
        let (entry, binding) = (scope.query.entry(column.item), scope.bound.get(&column.item));
        let field = |place: usize| match binding {
            Some(Binding::Columns(columns)) => {
                self.copies.add(columns[place].size()?).map(|()| Some(columns[place]))
            }
            _ => entry.alias(place).map(|alias| self.resolve(alias)).transpose(),
        };
        match (binding, column.number) {
            (Some(&Binding::Atom(atom)), number) => {
                if self.atoms[atom].keyed().is_some() {
                    refuse::system_column(&self.atoms[atom].name, number)?;
                }
                Ok(Expr::column(atom, number, column.of))
            }
            (Some(&Binding::Extension(atom, zero)), number) => {
                Ok(Expr::column(atom, zero + number, column.of))
            }
            (_, 0) => {
                let (mut names, mut fields) = (entry.column_names(), Vec::new());
                // A view may have gained columns since the entry was stored. Its row type names them.
                if let Some(Binding::Columns(columns)) = binding {
                    names.resize(columns.len(), String::new());
                }
                for (place, name) in names.into_iter().enumerate() {
                    fields.extend(field(place)?.map(|field| (name, field)));
                }
                Ok(Expr::row(column.of, &fields))
            }
            (_, number) => Ok(field(number as usize - 1)?.expect("a column that is read is not dropped")),
        }
    }
}
