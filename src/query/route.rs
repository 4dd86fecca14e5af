//! The one place that chooses how a query is answered.
//!
//! | route | takes | promise |
//! |---|---|---|
//! | circuit | a union of conjunctive queries | exact, or a relative error in polynomial time |
//! | operators | all but a few constructs | exact, or an absolute error |
//! | each repair | any query | the same, at the cost of one plain query for each repair |

use super::operators::{self, Tree, Unplanned};
use super::whole_query::WholeQuery;
use super::{Atom, Branch, Source, flatten};
use crate::catalog::Catalog;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::expr::{Expr, Form};
use crate::pg::ast::query::{FromForm, Query};
use crate::pg::statement::executor::PlanOptions;
use crate::settings::{self, FirstRoute};

/// A query that takes another route than the circuit.
pub struct General {
    pub query: Query,
    /// What keeps it from being a union of conjunctive queries, if that was looked at.
    pub construct: Option<String>,
    /// Its operators, or why it is run on each repair.
    pub tree: std::result::Result<Tree, Unplanned>,
    pub atoms: Vec<Atom>,
}

pub enum Route {
    Circuit(Vec<Branch>),
    General(General),
}

/// The subquery of `SELECT EXISTS (...)`.
pub fn exists_only(query: Query) -> Option<Query> {
    let bare = matches!(query.from().form(), FromForm::Inner { items, condition: None } if items.is_empty());
    match query.outputs()[..] {
        [output] if bare && query.having().is_none() && !query.features().aggregates => match output.form() {
            Form::Exists(subquery) => Some(subquery),
            _ => None,
        },
        _ => None,
    }
}

/// For a summary, which needs every row with its copies, `identifying` says of each output whether it
/// identifies a row.
pub fn choose(
    query: Query,
    identifying: Option<&[bool]>,
    catalog: &mut Catalog<'_>,
    plan_options: Option<PlanOptions<'_>>,
    host: &Host,
) -> Result<Route> {
    let (first, own, mut construct) = (settings::ROUTE.get(), query.copy(), None);
    if identifying.is_none() && first == FirstRoute::Circuit {
        match flatten::flatten(own, exists_only(own), catalog, plan_options, host) {
            Ok(branches) => return Ok(Route::Circuit(branches)),
            // What no route answers is refused again below.
            Err(error) => construct = Some(error.construct().map(str::to_owned).ok_or(error)?),
        }
    }
    let query = query.copy();
    if identifying.is_none() && exists_only(query).is_some() {
        query.make_boolean();
    }
    if construct.is_some() && !catalog.can_conflict(&query.relations())? {
        let outputs =
            (1..).zip(query.outputs()).map(|(number, own)| Expr::column(0, number, own.of())).collect();
        let atoms = vec![Atom::new("query".to_owned(), Source::Derived(query.as_entry("query")))];
        return Ok(Route::Circuit(vec![Branch { atoms, conditions: Vec::new(), outputs }]));
    }
    let tree = match first {
        FirstRoute::EachRepair => Err(Unplanned("ocqa.route")),
        _ => operators::plan(query, identifying, catalog, plan_options, host)?,
    };
    let atoms = match &tree {
        Ok(tree) => tree.atoms.clone(),
        Err(_) => WholeQuery::new(query, catalog, host)?.scans.into_iter().map(|(_, atom)| atom).collect(),
    };
    Ok(Route::General(General { query, construct, tree, atoms }))
}

impl General {
    /// Whether no row can make an answer disappear, though the query has no circuit by its decomposition.
    pub fn is_positive(&self) -> bool {
        self.construct.is_some() && self.tree.as_ref().is_ok_and(|tree| tree.root.is_positive)
    }

    /// The error of something that needs a circuit.
    pub fn refusal(&self, subject: &str, hint: &str) -> Error {
        match &self.construct {
            Some(construct) => Error::unsupported(format!("{construct} with {subject}"), hint),
            None => Error::unsupported(format!("{subject} on this route"), hint),
        }
    }
}
