//! The rules that a view's relations had when it was made, and must keep.
//!
//! A table that has lost its key reads as one without conflicts, in which every row is certain.

use pgrx::PgSqlErrorCode;
use rustc_hash::FxHashSet;

use crate::catalog::Catalog;
use crate::error::{Error, Result};
use crate::pg::ast::entry::Named;
use crate::pg::catalog::relation::Kind;

const KEY: &str = "key";
const PRIMARY_KEY: &str = "primary key";

/// The names of a relation's rules. A view with none of its own has those of the relations under it.
pub fn rules_of(catalog: &mut Catalog<'_>, named: Named) -> Result<Vec<String>> {
    let (mut names, mut waiting, mut seen) = (Vec::new(), vec![named], FxHashSet::default());
    while let Some(named) = waiting.pop() {
        if seen.insert(named.id) {
            let own = catalog.rule_names(named)?;
            waiting.extend(catalog.reads(named.id).into_iter().filter(|_| own.is_empty()));
            names.extend(own);
        }
    }
    names.sort();
    Ok(names)
}

/// Fails unless the relation still has the rules that it `had`. A declared rule may replace a PRIMARY KEY.
pub fn check(catalog: &mut Catalog<'_>, named: Named, had: &[String]) -> Result<()> {
    let mut has = rules_of(catalog, named)?;
    for rule in had {
        let place = |name: &str| has.iter().position(|own| own == name);
        let added = || has.iter().position(|own| !had.contains(own)).or(place(KEY));
        let Some(place) = place(rule).or_else(|| added().filter(|_| rule == PRIMARY_KEY)) else {
            let relation = catalog.relation(named.id);
            let also = if relation.kind == Kind::View { ", or a relation under it," } else { "" };
            let lost = if [KEY, PRIMARY_KEY, "priority", "weight"].contains(&rule.as_str()) {
                rule.clone()
            } else {
                format!("rule \"{rule}\"")
            };
            return Err(Error::new(
                PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                format!("{}{also} has lost the {lost} that it had when this view was made", relation.name()),
            )
            .detail("Rows that contradict each other would be reported as certain.")
            .hint(
                "Declare it again. If it is meant to be gone, make the view anew with ocqa.replace_view.",
            ));
        };
        has.swap_remove(place);
    }
    Ok(())
}
