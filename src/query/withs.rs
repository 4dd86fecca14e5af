//! Takes the WITH clause off one level of a query.

use ocqa_engine::control::Control;

use super::scope::Copies;
use crate::catalog::Catalog;
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::query::Query;
use crate::pg::ast::with::With;
use crate::pg::statement::executor::{Plan, PlanOptions};
use crate::pg::statement::store::Store;

/// Stores the WITH queries that PostgreSQL would compute once and that are the same in every repair, and
/// copies the others to their references. Returns false if one of those others is recursive.
///
/// Without `plan_options` to run them with, the stores stay empty.
pub fn expand(
    query: Query,
    catalog: &mut Catalog<'_>,
    plan_options: Option<PlanOptions<'_>>,
    copies: &Copies,
    host: &Host,
) -> Result<bool> {
    query.drop_unread_withs()?;
    for with in query.withs().into_iter().filter(|with| with.is_materialized()) {
        store(with, catalog, plan_options, host)?;
    }
    if query.withs().iter().any(|with| with.is_recursive()) {
        return Ok(false);
    }
    // Last first: each copy is then of the text as written, and copies are what is counted.
    for with in query.withs().into_iter().rev() {
        with.inline(&mut || copies.add_query().and_then(|()| Ok(host.poll()?)))?;
    }
    Ok(true)
}

fn store(
    with: With,
    catalog: &mut Catalog<'_>,
    plan_options: Option<PlanOptions<'_>>,
    host: &Host,
) -> Result<()> {
    let Some(statement) = with.statement()? else { return Ok(()) };
    if catalog.can_conflict(&statement.relations())? {
        return Ok(());
    }
    let name = format!("with_{}_{}", host.stores.borrow().len() + 1, with.name());
    let mut store = Store::new(&name, with.columns())?;
    if let Some(plan_options) = plan_options {
        Plan::new(&statement, plan_options).for_each(host, |row| {
            store.push(row.iter());
            Ok(())
        })?;
    }
    with.read_from(&store)?;
    host.stores.borrow_mut().push(store);
    Ok(())
}
