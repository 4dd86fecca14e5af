//! Queries that are passed to a function as they stand, written as `EXISTS (query)`.
//!
//! PostgreSQL treats such a query like any part of a view: it follows renames, records what it
//! depends on, and dumps it. The planner's support function then swaps it for a constant that holds
//! its tree, so that it never runs by itself.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, FuncExpr, List, Node, NodeTag, RTEKind, RangeTblEntry};

use super::expr::{Expr, outer_columns};
use super::query::Query;
use crate::pg::ffi::{text, tree};
use crate::pg::function::call::Call;
use crate::pg::value::datum;
use crate::pg::value::types::Type;

/// A constant that holds a list of trees. It claims the type `void`, so that EXPLAIN prints nothing
/// of it, and no caller can pass one.
pub(in crate::pg) fn pack(trees: *mut List) -> *mut Node {
    // SAFETY: the constant is copied and stored by its own length, that of text.
    unsafe {
        let written = Datum::from(pg_sys::cstring_to_text(pg_sys::nodeToString(trees.cast())));
        pg_sys::makeConst(pg_sys::VOIDOID, -1, pg_sys::InvalidOid, -1, written, false, false).cast()
    }
}

/// New copies of the trees in an argument that [`pack`] made. Any other argument has none.
pub(in crate::pg) fn unpack(call: &Call, index: usize) -> Vec<*mut Node> {
    let packed = call.datum(index).filter(|_| call.type_of(index) == pg_sys::VOIDOID);
    // SAFETY: no function of ours declares an argument of that type, so `pack` made it.
    packed.map_or(Vec::new(), |value| unsafe {
        tree::items(pg_sys::stringToNode(text::copy(datum::contents(value))).cast())
    })
}

/// The queries that an argument quotes, with their relations locked, to be read with the caller's rights.
pub fn queries(call: &Call, index: usize) -> Vec<Query> {
    let open = |node: *mut Node| {
        let query = Query(node.cast());
        // SAFETY: `quote` packed nothing but queries.
        unsafe { pg_sys::AcquireRewriteLocks(query.0, true, false) };
        query.use_callers_rights();
        query
    };
    unpack(call, index).into_iter().map(open).collect()
}

/// The arguments of a view's function that may quote queries: the first so many.
const QUOTING: usize = 2;

/// The call with its queries quoted, if it is one of a view's function and has some.
///
/// # Safety
/// `call` is not planned yet, and `rewritten` says whether the rewriter has seen it.
pub(in crate::pg) unsafe fn quote_call(call: *mut FuncExpr, rewritten: bool) -> Option<*mut FuncExpr> {
    let (call, given) = unsafe { (*call, tree::items::<Node>((*call).args)) };
    let is_views = call.funcresulttype == pg_sys::RECORDOID
        && given.first().is_some_and(|&first| Expr(first).of() == Type::BOOL)
        && unsafe { text::from_server(pg_sys::get_namespace_name(pg_sys::get_func_namespace(call.funcid))) }
            == "ocqa";
    let mut arguments = given.clone();
    for argument in arguments.iter_mut().take(QUOTING).filter(|_| is_views) {
        *argument = unsafe { quote(*argument, rewritten) }.unwrap_or(*argument);
    }
    (arguments != given).then(|| tree::allocate(FuncExpr { args: tree::list(arguments), ..call }))
}

/// Quotes the queries in a copy of a view's definition, so that a query over the view does not take
/// them for parts of itself.
pub(in crate::pg) fn seal(definition: Query) -> Query {
    // SAFETY: the lists are of these nodes, and the cast follows the tag.
    unsafe {
        for entry in tree::items::<RangeTblEntry>(definition.clauses().rtable) {
            for function in tree::items::<pg_sys::RangeTblFunction>((*entry).functions) {
                let call = (*function).funcexpr;
                if (*call).type_ == NodeTag::T_FuncExpr
                    && let Some(quoted) = quote_call(call.cast(), false)
                {
                    (*function).funcexpr = quoted.cast();
                }
            }
        }
    }
    definition
}

/// The constant for an argument with subqueries, unless it has none or they refer to an outer query.
///
/// # Safety
/// As for [`quote_call`].
unsafe fn quote(argument: *mut Node, rewritten: bool) -> Option<*mut Node> {
    let (mut queries, mut closed) = (Vec::new(), unsafe { outer_columns(argument) }.is_empty());
    // SAFETY: the tree is a copy, and each cast follows a tag.
    let mut restore = |node: *mut Node, depth: u32| unsafe {
        match (*node).type_ {
            NodeTag::T_Query => {
                (*node.cast::<pg_sys::Query>()).hasRowSecurity = false;
                queries.extend((depth == 0).then_some(node));
            }
            // The rewriter has made ordinary columns of these clauses.
            NodeTag::T_CommonTableExpr if rewritten => {
                let with = &mut *node.cast::<pg_sys::CommonTableExpr>();
                (with.search_clause, with.cycle_clause) = (null_mut(), null_mut());
            }
            NodeTag::T_RangeTblEntry => {
                let entry = &mut *node.cast::<RangeTblEntry>();
                closed &= entry.rtekind != RTEKind::RTE_CTE || entry.ctelevelsup < depth;
                entry.securityQuals = null_mut();
                fold_view(entry);
            }
            _ => {}
        }
        Ok(true)
    };
    unsafe { tree::walk(tree::copy(argument), &mut restore) }.expect("the visit does not fail");
    (closed && !queries.is_empty()).then(|| pack(tree::list(queries)))
}

/// Makes an entry name its view again, if the rewriter has put the view's definition there.
fn fold_view(entry: &mut RangeTblEntry) {
    if entry.rtekind != RTEKind::RTE_SUBQUERY {
        return;
    }
    // Before version 16, the view and its privileges move to the first entry of the definition.
    #[cfg(feature = "pg15")]
    {
        // SAFETY: the entry has a subquery.
        let first =
            unsafe { tree::items::<RangeTblEntry>((*entry.subquery).rtable).first().map(|&first| &*first) };
        if let Some(view) =
            first.filter(|first| first.relkind as u8 == pg_sys::RELKIND_VIEW && !first.inFromCl)
        {
            (entry.relid, entry.requiredPerms, entry.selectedCols) =
                (view.relid, view.requiredPerms, view.selectedCols);
        }
    }
    if entry.relid != pg_sys::InvalidOid {
        (entry.rtekind, entry.relkind) = (RTEKind::RTE_RELATION, pg_sys::RELKIND_VIEW as _);
        (entry.subquery, entry.security_barrier) = (null_mut(), false);
        (entry.inh, entry.rellockmode) = (true, pg_sys::AccessShareLock as i32);
    }
}

impl Query {
    /// How often it uses operators that are not built in.
    pub fn added_operators(self) -> usize {
        let mut operators = Vec::new();
        // SAFETY: each cast follows a tag; the first three kinds of node share one structure.
        let mut visit = |node: *mut Node, _| unsafe {
            match (*node).type_ {
                NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                    operators.push((*node.cast::<pg_sys::OpExpr>()).opno);
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    operators.push((*node.cast::<pg_sys::ScalarArrayOpExpr>()).opno)
                }
                NodeTag::T_RowCompareExpr => {
                    operators.extend(tree::oids((*node.cast::<pg_sys::RowCompareExpr>()).opnos))
                }
                _ => {}
            }
            Ok(true)
        };
        unsafe { tree::walk(self.0.cast(), &mut visit) }.expect("the visit does not fail");
        operators.iter().filter(|operator| operator.to_u32() >= pg_sys::FirstNormalObjectId).count()
    }
}
