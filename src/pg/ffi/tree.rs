//! Lists, and walks over PostgreSQL's node trees with Rust closures.

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, Node, NodeTag};

use super::guard::{boundary, check_interrupts};
use super::raw;
use crate::error::Result;

/// # Safety
/// `list` is null or a list that stays unchanged while the slice is used.
unsafe fn cells<'a>(list: *mut List) -> &'a [pg_sys::ListCell] {
    unsafe {
        list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize))
    }
}

/// # Safety
/// `list` is null or a list of pointers to `T`.
pub unsafe fn items<T>(list: *mut List) -> Vec<*mut T> {
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()).collect() }
}

/// # Safety
/// As for [`items`].
pub unsafe fn item<T>(list: *mut List, index: usize) -> *mut T {
    unsafe { cells(list)[index].ptr_value.cast() }
}

/// # Safety
/// `list` is null or a list of OIDs.
pub unsafe fn oids(list: *mut List) -> Vec<pg_sys::Oid> {
    unsafe { cells(list).iter().map(|cell| cell.oid_value).collect() }
}

/// # Safety
/// `list` is null or a list of integers.
pub unsafe fn integers(list: *mut List) -> Vec<c_int> {
    unsafe { cells(list).iter().map(|cell| cell.int_value).collect() }
}

pub fn list<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: the list is ours, and `lappend` does not follow the pointers.
    items.into_iter().fold(null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast()) })
}

/// Moves a node into the current memory context.
pub fn allocate<T>(node: T) -> *mut T {
    // SAFETY: `palloc` aligns for any node, and raises an error rather than return null.
    unsafe {
        let pointer = pg_sys::palloc(size_of::<T>()).cast::<T>();
        pointer.write(node);
        pointer
    }
}

/// # Safety
/// `node` is null or a node.
pub unsafe fn copy<T>(node: *mut T) -> *mut T {
    unsafe { pg_sys::copyObjectImpl(node.cast()).cast() }
}

/// Sees each node with the number of queries that the walk has entered around it, and says whether
/// to go into it. Range table entries are seen too, before what they hold.
pub type Visit<'a> = dyn FnMut(*mut Node, u32) -> Result<bool> + 'a;

struct Walk<'a, 'b> {
    visit: &'a mut Visit<'b>,
    depth: u32,
    outcome: Result<()>,
}

/// # Safety
/// `root` is null, an expression, a list of them, a query or a range table entry.
pub unsafe fn walk(root: *mut Node, visit: &mut Visit<'_>) -> Result<()> {
    const FLAGS: c_int = (pg_sys::QTW_EXAMINE_RTES_BEFORE | pg_sys::QTW_IGNORE_JOINALIASES) as c_int;

    unsafe fn step(node: *mut Node, context: *mut c_void) -> bool {
        // No reference to the state is held across the calls that come back here.
        let state = context.cast::<Walk<'_, '_>>();
        check_interrupts();
        unsafe {
            match ((*state).visit)(node, (*state).depth) {
                Ok(true) if (*node).type_ == NodeTag::T_Query => {
                    (*state).depth += 1;
                    let stopped = pg_sys::query_tree_walker(node.cast(), Some(callback), context, FLAGS);
                    (*state).depth -= 1;
                    stopped
                }
                Ok(true) if (*node).type_ != NodeTag::T_RangeTblEntry => {
                    pg_sys::expression_tree_walker(node, Some(callback), context)
                }
                Ok(_) => false,
                Err(error) => {
                    (*state).outcome = Err(error);
                    true
                }
            }
        }
    }

    unsafe extern "C-unwind" fn callback(node: *mut Node, context: *mut c_void) -> bool {
        !node.is_null() && boundary(|| Ok(unsafe { step(node, context) }))
    }

    let mut state = Walk { visit, depth: 0, outcome: Ok(()) };
    let context = (&raw mut state).cast();
    unsafe {
        match root.as_ref().map(|node| node.type_) {
            None => false,
            Some(NodeTag::T_RangeTblEntry) => {
                pg_sys::range_table_entry_walker(root.cast(), Some(callback), context, FLAGS)
            }
            Some(_) => step(root, context),
        };
    }
    state.outcome
}

/// Gives a node's replacement, or `None` to copy it and go into it.
pub type Replace<'a> = dyn FnMut(*mut Node, u32) -> Result<Option<*mut Node>> + 'a;

struct Rewrite<'a, 'b> {
    replace: &'a mut Replace<'b>,
    depth: u32,
    outcome: Result<()>,
}

/// A copy of `root` with replacements.
///
/// # Safety
/// `root` is an expression, and each replacement fits where it is put.
pub unsafe fn rewrite(root: *mut Node, replace: &mut Replace<'_>) -> Result<*mut Node> {
    unsafe fn step(node: *mut Node, context: *mut c_void) -> *mut Node {
        let state = context.cast::<Rewrite<'_, '_>>();
        check_interrupts();
        unsafe {
            if (*state).outcome.is_err() {
                return node;
            }
            match ((*state).replace)(node, (*state).depth) {
                Ok(Some(replacement)) => replacement,
                Ok(None) if (*node).type_ == NodeTag::T_Query => {
                    (*state).depth += 1;
                    let query = raw::query_tree_mutator(node.cast(), callback, context, 0);
                    (*state).depth -= 1;
                    // A replacement may have brought a subquery; the flag is harmless without one.
                    (*query).hasSubLinks = true;
                    query.cast()
                }
                Ok(None) => raw::expression_tree_mutator(node, callback, context),
                Err(error) => {
                    (*state).outcome = Err(error);
                    node
                }
            }
        }
    }

    unsafe extern "C-unwind" fn callback(node: *mut Node, context: *mut c_void) -> *mut Node {
        if node.is_null() { node } else { boundary(|| Ok(unsafe { step(node, context) })) }
    }

    let mut state = Rewrite { replace, depth: 0, outcome: Ok(()) };
    let result = unsafe { step(root, (&raw mut state).cast()) };
    state.outcome.map(|()| result)
}

/// The number of relation names in a raw parse tree.
///
/// # Safety
/// `statement` is a raw SELECT.
pub unsafe fn count_names(statement: *mut Node) -> usize {
    unsafe extern "C-unwind" fn callback(node: *mut Node, count: *mut c_void) -> bool {
        boundary(|| unsafe {
            check_interrupts();
            match node.as_ref().map(|node| node.type_) {
                None => return Ok(false),
                Some(
                    NodeTag::T_RangeVar
                    | NodeTag::T_RangeSubselect
                    | NodeTag::T_RangeFunction
                    | NodeTag::T_CommonTableExpr,
                ) => {
                    *count.cast::<usize>() += 1;
                }
                Some(_) => {}
            }
            Ok(pg_sys::raw_expression_tree_walker(node, Some(callback), count))
        })
    }
    let mut count = 0usize;
    unsafe { pg_sys::raw_expression_tree_walker(statement, Some(callback), (&raw mut count).cast()) };
    count
}
