//! From an analyzed query to what a route runs: a union of conjunctive queries, or a tree of operators.

mod flatten;
pub mod measures;
pub mod operators;
mod partial;
mod refuse;
pub mod route;
mod scope;
pub mod shape;
mod vet;
pub mod whole_query;
mod withs;

use std::collections::BTreeMap;
use std::rc::Rc;

use route::{General, Route};
pub use vet::{Functions, vet, vet_for_planning};

use crate::catalog::{Catalog, Key, Keyed};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::entry::Entry;
use crate::pg::ast::expr::Expr;
use crate::pg::ast::query::{Query, SortKey};
use crate::pg::catalog::relation::{Kind, Relation};
use crate::pg::ffi::text;
use crate::pg::rewrite::extension::Extension;
use crate::pg::statement::executor::PlanOptions;
use crate::pg::statement::select::Select;
use crate::pg::value::types::Type;
use crate::values::RowSet;

/// One occurrence of a relation in a query.
#[derive(Clone)]
pub struct Atom {
    pub name: String,
    pub source: Source,
    pub extensions: Vec<Extension>,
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

/// What the user asked: the union of the branches' answers, or else a general query, which has no branch.
pub struct Question {
    pub branches: Vec<Branch>,
    pub general: Option<General>,
    /// With distinct names. A Boolean question has none.
    pub columns: Vec<(String, Type)>,
    /// The ORDER BY items, with `None` for one that is not an output column.
    pub order: Vec<Option<SortKey>>,
}

impl Branch {
    /// Whether a column of some key is output. Answers are then many, and a certain one spares few witnesses.
    pub fn outputs_a_key(&self) -> bool {
        self.outputs.iter().filter_map(|output| output.as_column()).any(|column| {
            let atom = &self.atoms[column.item];
            let name = atom.column_names().remove(&column.number);
            let terms = atom.keyed().map_or(Vec::new(), |keyed| keyed.key_terms());
            terms.iter().any(|(term, _)| Some(*term) == name.as_deref())
        })
    }
}

impl Question {
    /// WITH queries that are computed once are run now, with the given `plan_options`. Without any they are
    /// not, and the question can be looked at but not answered. `identifying` is for a summary.
    pub fn new(
        query: Query,
        identifying: Option<&[bool]>,
        catalog: &mut Catalog<'_>,
        plan_options: Option<PlanOptions<'_>>,
        host: &Host,
    ) -> Result<Self> {
        let (mut branches, general) = match route::choose(query, identifying, catalog, plan_options, host)? {
            Route::Circuit(branches) => (branches, None),
            Route::General(general) => (Vec::new(), Some(general)),
        };
        catalog.check_disjoint()?;
        for branch in &mut branches {
            let names = distinct_names(branch.atoms.iter().map(|atom| atom.name.clone()).collect(), &[]);
            branch.atoms.iter_mut().zip(names).for_each(|(atom, name)| atom.name = name);
        }
        if identifying.is_none() && route::exists_only(query).is_some() {
            return Ok(Self { branches, general, columns: Vec::new(), order: Vec::new() });
        }
        let types = query.outputs().into_iter().map(Expr::of);
        let columns = distinct_names(query.output_names(), &[]).into_iter().zip(types).collect();
        Ok(Self { branches, general, columns, order: query.order() })
    }

    pub fn is_boolean(&self) -> bool {
        self.columns.is_empty()
    }

    /// An empty set of its answers.
    pub fn answer_set(&self, host: &Host) -> RowSet {
        RowSet::new(host.equalities.encoders(self.columns.iter().map(|(_, of)| *of)))
    }

    pub fn atoms(&self) -> impl Iterator<Item = &Atom> {
        let general = self.general.iter().flat_map(|general| &general.atoms);
        self.branches.iter().flat_map(|branch| &branch.atoms).chain(general)
    }

    /// Fails unless it is a union of conjunctive queries, which `function` needs.
    pub fn require_branches(&self, function: &str) -> Result<()> {
        if self.general.is_some() { Err(self.refusal(function)) } else { Ok(()) }
    }

    /// Fails if a row can make an answer disappear, which `function` cannot allow for.
    pub fn require_positive(&self, function: &str) -> Result<()> {
        if self.general.as_ref().is_none_or(General::is_positive) {
            Ok(())
        } else {
            Err(self.refusal(function))
        }
    }

    /// The error of a function that cannot answer this general query.
    pub fn refusal(&self, function: &str) -> Error {
        let hint =
            "It takes joins, filters and unions. ocqa.repair_frequency and ocqa.explain take any SELECT.";
        self.general.as_ref().expect("the query takes a general route").refusal(function, hint)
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
    pub fn new(name: String, source: Source) -> Self {
        Self { name, source, extensions: Vec::new() }
    }

    pub fn keyed(&self) -> Option<&Rc<Keyed>> {
        match &self.source {
            Source::Keyed { keyed, .. } => Some(keyed),
            _ => None,
        }
    }

    /// Whether a column is stored on this server. Testing any other could evaluate an expression on rows that
    /// join nothing, or compare as another server does.
    pub fn stores(&self, number: i16) -> Result<bool> {
        let (Source::Keyed { relation, inherit, .. } | Source::Clean { relation, inherit, .. }) = self.source
        else {
            return Ok(false);
        };
        let members = if inherit { relation.descendants()? } else { Vec::new() };
        Ok(members
            .iter()
            .chain([&relation])
            .all(|member| matches!(member.kind, Kind::Stored | Kind::Partitioned))
            && relation.column(number).is_some()
            && !relation.is_virtual(number))
    }

    /// Adds the atom to a statement, and returns its item.
    pub fn add_to(&self, select: &mut Select) -> usize {
        let item = match self.source {
            Source::Keyed { relation, inherit, ref keyed } => {
                keyed.add_to(select, relation, inherit, Some(&self.name))
            }
            Source::Clean { relation, inherit, .. } => select.relation(relation, inherit, Some(&self.name)),
            Source::Derived(entry) => select.derived(entry),
        };
        select.extend(item, &self.extensions);
        item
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
