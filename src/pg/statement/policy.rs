//! Tells the function calls of row security policies from those of the query.
//!
//! A policy decides which rows the caller has before any repair, so it may read what it likes.

use pgrx::pg_sys::{self, FuncExpr, Node, NodeTag, Oid};
use rustc_hash::FxHashSet;

use crate::pg::ast::query::Query;
use crate::pg::ffi::tree;

/// The place in the text that a marked call claims. Any negative one means "unknown" to PostgreSQL.
const MARK: i32 = -7;

/// Marks the calls of the stable and volatile functions that only the policies of a rewritten query
/// call, and returns those functions.
pub(in crate::pg) fn mark_calls(query: Query) -> Vec<Oid> {
    // SAFETY, for this function: the query is the planner's own copy, and each cast follows a tag.
    let mut in_policies = FxHashSet::default();
    for entry in unsafe { find::<pg_sys::RangeTblEntry>(query.0.cast(), NodeTag::T_RangeTblEntry) } {
        in_policies.extend(unsafe { find::<FuncExpr>((*entry).securityQuals.cast(), NodeTag::T_FuncExpr) });
    }
    if in_policies.is_empty() {
        return Vec::new();
    }
    let calls = unsafe { find::<FuncExpr>(query.0.cast(), NodeTag::T_FuncExpr) };
    let own: FxHashSet<Oid> = calls
        .into_iter()
        .filter(|call| !in_policies.contains(call))
        .map(|call| unsafe { (*call).funcid })
        .collect();
    let mut functions = Vec::new();
    for call in in_policies {
        let call = unsafe { &mut *call };
        let immutable = unsafe { pg_sys::func_volatile(call.funcid) } as u8 == pg_sys::PROVOLATILE_IMMUTABLE;
        if call.funcid.to_u32() >= pg_sys::FirstNormalObjectId && !immutable && !own.contains(&call.funcid) {
            call.location = MARK;
            functions.push(call.funcid);
        }
    }
    functions
}

/// Whether a function is running for a call that was marked.
pub(in crate::pg) fn is_marked(function: &pg_sys::FmgrInfo) -> bool {
    // SAFETY: the field is null or the calling expression, and the cast follows its tag.
    unsafe {
        function.fn_expr.as_ref().is_some_and(|call| {
            call.type_ == NodeTag::T_FuncExpr && (*function.fn_expr.cast::<FuncExpr>()).location == MARK
        })
    }
}

/// The nodes with this tag.
///
/// # Safety
/// As for [`tree::walk`].
unsafe fn find<T>(root: *mut Node, tag: NodeTag) -> Vec<*mut T> {
    let mut found = Vec::new();
    let mut visit = |node: *mut Node, _| {
        found.extend((unsafe { (*node).type_ } == tag).then_some(node.cast()));
        Ok(true)
    };
    unsafe { tree::walk(root, &mut visit) }.expect("the visit does not fail");
    found
}
