//! `declare_rule` and `declare_priority`. They read their text here, and SQL functions store it.

use super::options;
use crate::catalog::syntax::{self, Template};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::expr::Expr;
use crate::pg::ast::row_expression::{functions, portably};
use crate::pg::catalog::relation::Relation;
use crate::pg::ffi::session;
use crate::pg::ffi::text::literal;
use crate::pg::function::call::{Call, Reply};

/// The relation in the first argument, once the caller is known to own it.
fn owned(call: &Call) -> Result<Relation> {
    let id = options::required("relation", call.oid(0))?;
    session::execute(&format!("SELECT ocqa_private.lock_as_owner('{}')", id.to_u32()));
    Relation::lock(id)
}

/// The arguments for a template's parts and columns.
fn arguments(template: &Template) -> String {
    let array = |items: &[String]| {
        format!(
            "ARRAY[{}]::pg_catalog.text[]",
            items.iter().map(|item| literal(item)).collect::<Vec<_>>().join(", ")
        )
    };
    format!("{}, {}", array(&template.parts), array(&template.columns))
}

/// Fails unless the stored text means what was written. SQL has no way to name the schema of the
/// operator that some constructs imply.
fn check_same(written: impl Iterator<Item = Expr>, stored: impl Iterator<Item = Expr>) -> Result<()> {
    if written.map(functions).collect::<Result<Vec<_>>>()?
        == stored.map(functions).collect::<Result<Vec<_>>>()?
    {
        return Ok(());
    }
    Err(Error::unsupported(
        "declaring NULLIF, IS DISTINCT FROM or CASE x WHEN on a type whose equality is not built in",
        "Write the comparison out with =, as in CASE WHEN x = y THEN ... END.",
    ))
}

pub fn declare_rule(call: &Call, _: &Host) -> Result<Reply> {
    let (relation, text) = (owned(call)?, options::required("rule", call.text(1))?);
    let rule = syntax::rule(relation, "", &text)?;
    let template = syntax::rule_template(&rule)?;
    let stored = portably(|| syntax::rule(relation, "", &template.text()))?;
    check_same(rule.expressions(), stored.expressions())?;
    let is_key = rule.plain_key().is_some() && !rule.nulls_match();
    let name = call.text(2).map_or("NULL".to_owned(), |name| literal(&name));
    let (id, template) = (relation.id.to_u32(), arguments(&template));
    session::execute(&format!("SELECT ocqa_private.add_rule('{id}', {name}, {template}, {is_key})"));
    Ok(Reply::Nothing)
}

pub fn declare_priority(call: &Call, _: &Host) -> Result<Reply> {
    let (relation, mut stored) = (owned(call)?, "NULL, NULL".to_owned());
    if let Some(text) = call.text(1) {
        let priority = syntax::priority(relation, &text)?;
        let template = syntax::priority_template(&priority)?;
        let again = portably(|| syntax::priority(relation, &template.text()))?;
        check_same(priority.terms.iter().map(|term| term.value), again.terms.iter().map(|term| term.value))?;
        stored = arguments(&template);
    }
    session::execute(&format!("SELECT ocqa_private.set_priority('{}', {stored})", relation.id.to_u32()));
    Ok(Reply::Nothing)
}
