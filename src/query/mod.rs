//! From SQL text to a union of conjunctive queries.

mod flatten;
mod partial;
mod refuse;
mod scope;
pub mod shape;
mod vet;

use std::collections::BTreeMap;
use std::rc::Rc;

pub use vet::{Functions, vet};

use crate::catalog::{Catalog, Key, Keyed};
use crate::error::Result;
use crate::host::Host;
use crate::pg::entry::Entry;
use crate::pg::executor::Manner;
use crate::pg::expr::{Expr, Form};
use crate::pg::query::{FromForm, Query, SortKey};
use crate::pg::relation::Relation;
use crate::pg::select::Select;
use crate::pg::text;
use crate::pg::types::Type;
use crate::values::RowSet;

/// One occurrence of a relation in a query.
#[derive(Clone)]
pub struct Atom {
    pub name: String,
    pub source: Source,
}

#[derive(Clone)]
pub enum Source {
    Keyed {
        relation: Relation,
        inherit: bool,
        keyed: Rc<Keyed>,
    },
    Clean {
        relation: Relation,
        inherit: bool,
        key: Option<Key>,
    },
    /// A subquery, function or VALUES list that reads nothing that can conflict.
    Derived(Entry),
}

/// A conjunctive query. In its expressions, an item is a place in `atoms`.
#[derive(Clone, Default)]
pub struct Branch {
    pub atoms: Vec<Atom>,
    pub conditions: Vec<Expr>,
    pub outputs: Vec<Expr>,
}

/// What the user asked: the union of the branches' answers.
pub struct Question {
    pub branches: Vec<Branch>,
    /// With distinct names. A Boolean question has none.
    pub columns: Vec<(String, Type)>,
    /// The ORDER BY items, with `None` for one that is not an output column.
    pub order: Vec<Option<SortKey>>,
}

impl Question {
    /// WITH queries that are computed once are run now, in the given `manner`. Without one they are
    /// not, and the question can be looked at but not answered.
    pub fn new(
        query: Query,
        catalog: &mut Catalog<'_>,
        manner: Option<Manner<'_>>,
        host: &Host,
    ) -> Result<Self> {
        let mut branches = flatten::flatten(query, exists_only(query), catalog, manner, host)?;
        catalog.check_disjoint()?;
        for branch in &mut branches {
            let names = distinct_names(branch.atoms.iter().map(|atom| atom.name.clone()).collect(), &[]);
            branch.atoms.iter_mut().zip(names).for_each(|(atom, name)| atom.name = name);
        }
        if exists_only(query).is_some() {
            return Ok(Self { branches, columns: Vec::new(), order: Vec::new() });
        }
        let types = query.outputs().into_iter().map(Expr::of);
        let columns = distinct_names(query.output_names(), &[]).into_iter().zip(types).collect();
        Ok(Self { branches, columns, order: query.order() })
    }

    pub fn is_boolean(&self) -> bool {
        self.columns.is_empty()
    }

    /// An empty set of its answers.
    pub fn answer_set(&self, host: &Host) -> RowSet {
        RowSet::new(host.equalities.encoders(self.columns.iter().map(|(_, of)| *of)))
    }

    pub fn atoms(&self) -> impl Iterator<Item = &Atom> {
        self.branches.iter().flat_map(|branch| &branch.atoms)
    }
}

/// The subquery of `SELECT EXISTS (...)`.
fn exists_only(query: Query) -> Option<Query> {
    let bare = matches!(query.from().form(), FromForm::Inner { items, condition: None } if items.is_empty());
    match query.outputs()[..] {
        [output] if bare && query.having().is_none() => match output.form() {
            Form::Exists(subquery) => Some(subquery),
            _ => None,
        },
        _ => None,
    }
}

/// Gives a name that repeats, or that is `reserved`, the first free suffix of `_2`, `_3` and so on.
pub fn distinct_names(names: Vec<String>, reserved: &[&str]) -> Vec<String> {
    let mut taken: rustc_hash::FxHashSet<String> = names.iter().cloned().collect();
    let mut next: rustc_hash::FxHashMap<String, usize> =
        reserved.iter().map(|&name| (name.to_owned(), 2)).collect();
    let distinct = |name: String| {
        let Some(suffix) = next.get_mut(&name) else {
            next.insert(name.clone(), 2);
            return name;
        };
        loop {
            let candidate = text::suffixed(&name, &format!("_{suffix}"));
            *suffix += 1;
            if taken.insert(candidate.clone()) {
                return candidate;
            }
        }
    };
    names.into_iter().map(distinct).collect()
}

impl Atom {
    pub fn keyed(&self) -> Option<&Rc<Keyed>> {
        match &self.source {
            Source::Keyed { keyed, .. } => Some(keyed),
            _ => None,
        }
    }

    /// Adds the atom to a statement, and returns its item.
    pub fn add_to(&self, select: &mut Select) -> usize {
        match self.source {
            Source::Keyed { relation, inherit, ref keyed } => {
                keyed.add_to(select, relation, inherit, Some(&self.name))
            }
            Source::Clean { relation, inherit, .. } => select.relation(relation, inherit, Some(&self.name)),
            Source::Derived(entry) => select.derived(entry),
        }
    }

    /// The name of each column, by its number.
    pub fn column_names(&self) -> BTreeMap<i16, String> {
        match self.source {
            Source::Keyed { relation, .. } | Source::Clean { relation, .. } => {
                relation.columns().into_iter().map(|column| (column.number, column.name)).collect()
            }
            Source::Derived(entry) => (1..).zip(entry.column_names()).collect(),
        }
    }
}
