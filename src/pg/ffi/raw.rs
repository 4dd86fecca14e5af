//! Server functions called through [`guard`]: those that can raise a user's error, and those that
//! pgrx does not declare.

#![allow(non_snake_case, clippy::too_many_arguments)]

use std::ffi::{c_char, c_int, c_void};

use pgrx::pg_sys::*;

use super::guard::guard;

macro_rules! guarded {
    ($($(#[$attribute:meta])* fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        $(#[$attribute])*
        #[inline]
        pub unsafe fn $name($($argument: $type),*) $(-> $result)? {
            unsafe extern "C-unwind" {
                fn $name($($argument: $type),*) $(-> $result)?;
            }
            unsafe { guard(|| $name($($argument),*)) }
        }
    )*};
}

pub type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;

guarded! {
    fn ProcessInterrupts();
    fn pg_parse_query(text: *const c_char) -> *mut List;
    fn parse_analyze_fixedparams(statement: *mut RawStmt, text: *const c_char, types: *const Oid, count: c_int, environment: *mut QueryEnvironment) -> *mut Query;
    fn parse_analyze_varparams(statement: *mut RawStmt, text: *const c_char, types: *mut *mut Oid, count: *mut c_int, environment: *mut QueryEnvironment) -> *mut Query;
    fn transformDistinctClause(state: *mut ParseState, targets: *mut *mut List, order: *mut List, in_aggregate: bool) -> *mut List;
    fn estimate_expression_value(root: *mut PlannerInfo, node: *mut Node) -> *mut Node;
    fn QueryRewrite(query: *mut Query) -> *mut List;
    fn pg_plan_query(query: *mut Query, text: *const c_char, options: c_int, parameters: ParamListInfo) -> *mut PlannedStmt;
    fn ExecutorStart(query: *mut QueryDesc, flags: c_int);
    #[cfg(not(feature = "pg18"))]
    fn ExecutorRun(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64, once: bool);
    #[cfg(feature = "pg18")]
    fn ExecutorRun(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64);
    fn ExecutorFinish(query: *mut QueryDesc);
    fn ExecutorEnd(query: *mut QueryDesc);
    #[cfg(feature = "pg15")]
    fn ExecCheckRTPerms(entries: *mut List, raise: bool) -> bool;
    #[cfg(not(feature = "pg15"))]
    fn ExecCheckPermissions(entries: *mut List, permissions: *mut List, raise: bool) -> bool;
    fn SPI_execute(text: *const c_char, read_only: bool, count: std::ffi::c_long) -> c_int;
    fn FunctionCall1Coll(function: *mut FmgrInfo, collation: Oid, first: Datum) -> Datum;
    fn FunctionCall2Coll(function: *mut FmgrInfo, collation: Oid, first: Datum, second: Datum) -> Datum;
    fn OidInputFunctionCall(function: Oid, text: *mut c_char, parameter: Oid, modifier: i32) -> Datum;
    fn OidOutputFunctionCall(function: Oid, value: Datum) -> *mut c_char;
    fn find_all_inheritors(relation: Oid, lock: LOCKMODE, parents: *mut *mut List) -> *mut List;
    fn get_partition_ancestors(relation: Oid) -> *mut List;
    fn raw_parser(text: *const c_char, mode: RawParseMode::Type) -> *mut List;
    fn transformExpr(state: *mut ParseState, expr: *mut Node, kind: ParseExprKind::Type) -> *mut Node;
    fn coerce_to_boolean(state: *mut ParseState, expr: *mut Node, construct: *const c_char) -> *mut Node;
    fn assign_expr_collations(state: *mut ParseState, expr: *mut Node);
    fn make_op(state: *mut ParseState, name: *mut List, left: *mut Node, right: *mut Node, last_srf: *mut Node, location: c_int) -> *mut Node;
    fn find_nonnullable_rels(condition: *mut Node) -> *mut pgrx::pg_sys::Bitmapset;
    fn expression_planner(expr: *mut Node) -> *mut Node;
    fn datumCopy(value: Datum, by_value: bool, length: c_int) -> Datum;
    fn DirectFunctionCall2Coll(function: PGFunction, collation: Oid, first: Datum, second: Datum) -> Datum;
    fn expand_grouping_sets(sets: *mut List, distinct: bool, limit: c_int) -> *mut List;
    fn ExecInitExpr(expr: *mut Expr, parent: *mut PlanState) -> *mut ExprState;
    fn tuplestore_gettupleslot(store: *mut Tuplestorestate, forward: bool, copy: bool, slot: *mut TupleTableSlot) -> bool;
    fn slot_getsomeattrs_int(slot: *mut TupleTableSlot, count: c_int);
    fn MakeExpandedObjectReadOnlyInternal(value: Datum) -> Datum;
    #[cfg(feature = "pg15")]
    fn flatten_join_alias_vars(query: *mut Query, node: *mut Node) -> *mut Node;
    #[cfg(not(feature = "pg15"))]
    fn flatten_join_alias_vars(root: *mut PlannerInfo, query: *mut Query, node: *mut Node) -> *mut Node;
    fn setRuleCheckAsUser(node: *mut Node, user: Oid);

    #[cfg(feature = "pg15")]
    fn expression_tree_mutator(node: *mut Node, mutator: Mutator, context: *mut c_void) -> *mut Node;
    #[cfg(feature = "pg15")]
    fn query_tree_mutator(query: *mut Query, mutator: Mutator, context: *mut c_void, flags: c_int) -> *mut Query;
    #[cfg(not(feature = "pg15"))]
    fn expression_tree_mutator_impl(node: *mut Node, mutator: Mutator, context: *mut c_void) -> *mut Node;
    #[cfg(not(feature = "pg15"))]
    fn query_tree_mutator_impl(query: *mut Query, mutator: Mutator, context: *mut c_void, flags: c_int) -> *mut Query;
}

#[cfg(not(feature = "pg15"))]
pub use self::{
    expression_tree_mutator_impl as expression_tree_mutator, query_tree_mutator_impl as query_tree_mutator,
};
