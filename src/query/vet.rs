//! Checks that a query only reads, reads the same each time, and may be read by the caller.

use crate::error::{Error, Result};
use crate::pg::Oid;
use crate::pg::ast::parse::ONLY_READS;
use crate::pg::ast::query::{Part, Query};
use crate::pg::catalog::relation;
use crate::pg::statement::privileges::Privileges;

/// What the functions in a query may do unseen.
#[derive(Clone, Copy, Default)]
pub struct Functions {
    /// Some may run statements of their own.
    pub may_read: bool,
    /// Some are written in SQL or a procedural language, so that they very well may.
    pub interpreted: bool,
}

/// Vets the user's query and the definitions of the views that it reads.
pub fn vet(queries: impl IntoIterator<Item = Query>) -> Result<Functions> {
    let (functions, privileges) = inspect(queries)?;
    privileges.check();
    Ok(functions)
}

/// Vets a query whose rows the planner is about to estimate. Statistics are only for those who may read the rows.
pub fn vet_for_planning(query: Query) -> Result<()> {
    inspect([query]).map(|(_, privileges)| privileges.check_quietly())
}

fn inspect(queries: impl IntoIterator<Item = Query>) -> Result<(Functions, Privileges)> {
    let mut functions = Functions::default();
    let mut privileges = Privileges::default();
    let mut seen: rustc_hash::FxHashSet<Oid> = Default::default();
    let mut check = |part: Part| {
        match part {
            Part::Query(query) => {
                if query.clauses().hasModifyingCTE {
                    return Err(Error::unsupported("data-modifying statements in WITH", ONLY_READS));
                }
                if !query.clauses().rowMarks.is_null() {
                    return Err(Error::unsupported("FOR UPDATE and FOR SHARE", ONLY_READS));
                }
                privileges.add(query);
            }
            Part::Entry(entry) => {
                if entry.is_sampled() {
                    return Err(Error::unsupported(
                        "TABLESAMPLE",
                        "Store the sample in a table, or filter on a hash of the key.",
                    ));
                }
                // The planner merges such a function into the statement, where its reads go unnoticed.
                let mut called = entry.functions().into_iter().filter_map(relation::function);
                if let Some(function) =
                    called.find(|function| function.is_sql && function.returns_set && !function.is_builtin)
                {
                    return Err(Error::unsupported(
                        format!("the set-returning SQL function {}() in FROM", function.name),
                        "Write its body as a subquery or a view.",
                    ));
                }
            }
            Part::Function(id) => {
                let Some(function) = seen.insert(id).then(|| relation::function(id)).flatten() else {
                    return Ok(());
                };
                if function.is_volatile {
                    return Err(Error::unsupported(
                        format!("the volatile function {}()", function.name),
                        "Compute its value first and write that into the query, or declare the function STABLE if it is.",
                    ));
                }
                functions.may_read |= !function.is_builtin || function.name.contains("_to_xml");
                functions.interpreted |= !function.is_builtin && !function.is_compiled;
            }
        }
        Ok(())
    };
    queries.into_iter().try_for_each(|query| query.for_each_part(&mut check))?;
    Ok((functions, privileges))
}
