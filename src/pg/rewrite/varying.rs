//! Queries that may give other rows each time they run, though the data is the same.
//!
//! Scans do not deliver rows in a fixed order: parallel workers race, and a scan may start where another
//! is. A sum of floats, a LIMIT or a window function shows that order.

use pgrx::pg_sys::{self, Node, NodeTag};

use crate::error::Result;
use crate::pg::ast::entry::Entry;
use crate::pg::ast::expr::Expr;
use crate::pg::ast::query::Query;
use crate::pg::catalog::relation;
use crate::pg::ffi::tree;
use crate::pg::value::types::Type;

/// Whether the rows of a query may depend on the order of its scans. Views in it are not looked into.
pub fn may_vary(query: Query) -> Result<bool> {
    let mut varies = false;
    // SAFETY: each cast follows the node's tag.
    let mut visit = |node: *mut Node, _| unsafe {
        varies |= match (*node).type_ {
            NodeTag::T_Query => picks_rows(&*node.cast()),
            NodeTag::T_Aggref => !ignores_order(&*node.cast()),
            NodeTag::T_SubLink => {
                (*node.cast::<pg_sys::SubLink>()).subLinkType == pg_sys::SubLinkType::ARRAY_SUBLINK
            }
            NodeTag::T_RangeTblEntry => {
                let mut called = Entry(node.cast()).functions().into_iter().filter_map(relation::function);
                called.any(|function| !function.is_builtin)
            }
            _ => false,
        };
        Ok(!varies)
    };
    // SAFETY: the root is a query.
    unsafe { tree::walk(query.0.cast(), &mut visit) }?;
    Ok(varies)
}

/// Whether it may choose among tied rows, or among the spellings of equal values.
fn picks_rows(query: &pg_sys::Query) -> bool {
    // SAFETY: the fields of an analyzed query. The top of its set operations is one itself.
    let (targets, operation) = unsafe {
        (
            tree::items::<pg_sys::TargetEntry>(query.targetList),
            query.setOperations.cast::<pg_sys::SetOperationStmt>().as_ref(),
        )
    };
    let merges_all = operation.is_some_and(|operation| !operation.all);
    let groups = !query.groupClause.is_null() || !query.distinctClause.is_null();
    let is_spelled = |target: *mut pg_sys::TargetEntry| {
        // SAFETY: an item of the list above.
        let target = unsafe { &*target };
        (merges_all || groups && target.ressortgroupref != 0)
            && !has_one_spelling(Expr(target.expr.cast()).of())
    };
    query.hasWindowFuncs
        || query.hasDistinctOn
        || !query.limitCount.is_null()
        || !query.limitOffset.is_null()
        || targets.into_iter().any(is_spelled)
}

fn has_one_spelling(of: Type) -> bool {
    match of.base() {
        pg_sys::BOOLOID
        | pg_sys::DATEOID
        | pg_sys::TIMESTAMPOID
        | pg_sys::TIMESTAMPTZOID
        | pg_sys::UUIDOID => true,
        pg_sys::TEXTOID | pg_sys::VARCHAROID => of.is_deterministic(),
        pg_sys::NUMERICOID | pg_sys::BPCHAROID => of.modifier >= 0 && of.is_deterministic(),
        _ => of.is_integer() || of.is_enum(),
    }
}

fn ignores_order(call: &pg_sys::Aggref) -> bool {
    let result = Type { collation: call.aggcollid, ..Type::plain(call.aggtype) };
    relation::function(call.aggfnoid).is_some_and(|function| match function.name.as_str() {
        _ if !function.is_builtin => false,
        "count" | "bool_and" | "bool_or" | "every" => true,
        "sum" | "avg" => matches!(result.id, pg_sys::INT8OID | pg_sys::NUMERICOID),
        "min" | "max" => has_one_spelling(result),
        _ => false,
    })
}
