//! The constructs that are refused, each by name and with a rewrite.
//!
//! What they have in common is that a row can make an answer disappear, or that an answer depends
//! on all rows at once. A circuit of ANDs and ORs over facts cannot say either.

use crate::catalog::{Catalog, Standing};
use crate::error::{Error, Result};
use crate::pg::expr::{Expr, Form};
use crate::pg::mapping;
use crate::pg::query::Query;
use crate::pg::relation::Relation;

const OUTSIDE: &str = "Apply it outside, to the rows that ocqa.repair_rows returns.";
pub const ON_A_REPAIR: &str = "Run such a query on repairs drawn with ocqa.sample_repair.";

/// Refuses the clauses of one level of a query that are not conjunctive.
pub fn clauses(query: Query) -> Result<()> {
    let q = query.clauses();
    let aggregate_hint =
        "Ask for the rows without aggregating, or aggregate repairs drawn with ocqa.sample_repair.";
    let refused = [
        (q.hasAggs, "aggregate functions", aggregate_hint),
        (q.hasWindowFuncs, "window functions", OUTSIDE),
        (!q.groupingSets.is_null(), "GROUPING SETS, ROLLUP and CUBE", "Write a UNION of the groupings."),
        (
            !q.havingQual.is_null() && q.groupClause.is_null(),
            "HAVING without GROUP BY",
            "Move the condition to WHERE.",
        ),
        (
            q.hasDistinctOn,
            "DISTINCT ON",
            "Use plain DISTINCT: every candidate is then listed with its frequency.",
        ),
        (
            !q.limitCount.is_null(),
            "LIMIT and FETCH FIRST",
            "Put LIMIT after the call, whose most frequent answers come first.",
        ),
        (!q.limitOffset.is_null(), "OFFSET", OUTSIDE),
        (q.hasTargetSRFs, "set-returning functions in the select list", OUTSIDE),
    ];
    match refused.into_iter().find(|(present, ..)| *present) {
        Some((_, construct, hint)) => Err(Error::unsupported(construct, hint)),
        None => Ok(()),
    }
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
    match conflicting_subquery(expr, catalog)? {
        Some(name) => Err(Error::unsupported(
            format!("{name} over a relation that can have conflicts"),
            format!("Write a join, or EXISTS or IN combined only with AND and OR. {ON_A_REPAIR}"),
        )),
        None => Ok(()),
    }
}

/// Refuses to expand a view unless the caller would see the same rows under it as its owner does.
pub fn owners_rights(view: Relation, catalog: &mut Catalog<'_>) -> Result<()> {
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
        let members = match catalog.standing(named)? {
            Standing::Keyed(keyed) => keyed.members.clone(),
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
