//! What is no union of conjunctive queries, and what no route answers.
//!
//! In the first kind a row can make an answer disappear, or an answer depends on all rows at once. A
//! circuit of ANDs and ORs over facts can say neither, so the query takes another route.

use pgrx::pg_sys;

use crate::catalog::{Catalog, Consistency};
use crate::error::{Error, Result};
use crate::pg::ast::expr::{Expr, Form};
use crate::pg::ast::query::Query;
use crate::pg::catalog::mapping;
use crate::pg::catalog::relation::Relation;

/// Ends the search for a circuit. Only its construct is ever shown.
pub fn not_conjunctive(construct: impl AsRef<str>) -> Error {
    Error::unsupported(construct, "")
}

/// Refuses the clauses of one level of a query that are not conjunctive.
pub fn clauses(query: Query) -> Result<()> {
    let (has, hidden) = (query.features(), query.all_targets().split_off(query.outputs().len()));
    let refused = [
        (has.aggregates, "aggregate functions"),
        (has.windows, "window functions"),
        (has.grouping_sets, "GROUPING SETS, ROLLUP and CUBE"),
        (has.grouped && query.group_by().is_empty(), "HAVING without GROUP BY"),
        (has.distinct_on, "DISTINCT ON"),
        (has.limit.is_some(), "LIMIT and FETCH FIRST"),
        (has.offset.is_some(), "OFFSET"),
        (
            has.set_returning && (has.grouped || hidden.iter().any(|target| target.returns_set())),
            "grouping or sorting a set-returning function",
        ),
    ];
    refused
        .into_iter()
        .find(|(present, _)| *present)
        .map_or(Ok(()), |(_, construct)| Err(not_conjunctive(construct)))
}

/// Refuses a column of a keyed relation that tells equal rows apart.
pub fn system_column(relation: &str, number: i16) -> Result<()> {
    if number >= 0 || number == pg_sys::TableOidAttributeNumber as i16 {
        return Ok(());
    }
    Err(Error::unsupported(
        format!("system columns of {relation}, such as ctid and xmin"),
        "Use ordinary columns: equal rows are one fact, whatever their system columns.",
    ))
}

/// The name of the first subquery in `expr` that reads a relation that can conflict.
pub fn conflicting_subquery(expr: Expr, catalog: &mut Catalog<'_>) -> Result<Option<&'static str>> {
    let mut found = None;
    expr.visit(&mut |form| {
        let (negated, form) = match form {
            Form::Not(inner) => (true, inner.form()),
            form => (false, form),
        };
        let (name, query) = match form {
            Form::Exists(query) if negated => ("NOT EXISTS", query),
            Form::Any { query, .. } if negated => ("NOT IN", query),
            Form::Exists(query) => ("EXISTS under NOT, in an expression or in the select list", query),
            Form::Any { query, .. } => ("IN or ANY under NOT, in an expression or in the select list", query),
            Form::Subquery(name, query) => (name, query),
            _ => return Ok(()),
        };
        if found.is_none() && catalog.can_conflict(&query.relations())? {
            found = Some(name);
        }
        Ok(())
    })?;
    Ok(found)
}

/// Refuses an expression in which such a subquery is left.
pub fn subqueries(expr: Expr, catalog: &mut Catalog<'_>) -> Result<()> {
    conflicting_subquery(expr, catalog)?.map_or(Ok(()), |name| Err(not_conjunctive(name)))
}

/// The definition of a view over conflicts, to be read with the caller's rights.
pub fn expanded_view(view: Relation, catalog: &mut Catalog<'_>) -> Result<Query> {
    owners_rights(view, catalog)?;
    let definition = view.expansion()?;
    definition.use_callers_rights();
    Ok(definition)
}

/// Refuses to expand a view unless the caller would see the same rows under it as its owner does.
fn owners_rights(view: Relation, catalog: &mut Catalog<'_>) -> Result<()> {
    let Some(owner) = view.other_reader() else { return Ok(()) };
    let key_it = format!("declare a key on {} with ocqa.declare_key", view.name());
    for named in catalog.reads(view.id) {
        let under = catalog.relation(named.id);
        if under.check_any_readable().is_err() {
            return Err(Error::denied(format!("permission denied for {}, which view {} reads", under.name(), view.name()))
                .detail("Frequencies depend on the rows that a view hides, so its relations are read with the caller's rights.")
                .hint(format!("Grant SELECT on {}, or {key_it}.", under.name())));
        }
        if under.has_row_security(Some(owner)) || under.has_row_security(None) {
            return Err(Error::unsupported(
                format!("view {}, which reads {} under its owner's row security", view.name(), under.name()),
                format!("Set security_invoker on the view, or {key_it}."),
            ));
        }
        let members = match catalog.consistency(named)? {
            Consistency::Keyed(keyed) => keyed.members.clone(),
            _ => catalog.members(named),
        };
        if let Some(foreign) = members.into_iter().find(|&member| !mapping::is_shared_with(member, owner)) {
            return Err(Error::unsupported(
                format!(
                    "view {}, which reads {} through its owner's user mapping",
                    view.name(),
                    foreign.name()
                ),
                format!("Set security_invoker on the view, or {key_it}."),
            ));
        }
    }
    Ok(())
}
