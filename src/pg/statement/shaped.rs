//! Statements whose outputs are more than expressions on one row.

use pgrx::pg_sys;

use super::select::{Select, Statement, group_by};
use super::store::Store;
use crate::error::Result;
use crate::pg::ast::clauses::{SortItem, Window};
use crate::pg::ast::expr::Expr;
use crate::pg::ast::query::Query;
use crate::pg::ffi::tree;

// SAFETY, for this block: the statement's query is its own, and was just built.
impl Statement {
    fn target(&self, place: usize) -> *mut pg_sys::TargetEntry {
        unsafe { tree::item((*self.query.0).targetList, place) }
    }

    /// Lets the outputs call set-returning functions.
    pub fn returning_sets(self) -> Self {
        unsafe {
            (*self.query.0).hasTargetSRFs = pg_sys::expression_returns_set((*self.query.0).targetList.cast())
        };
        self
    }

    /// The statement that gives at most `count` of these rows for each row of item 0, which is its one store.
    /// It has no outer join.
    pub fn first_for_each(&self, count: u16, store: Store) -> Result<Self> {
        let inner = self.query.copy();
        // A column of item 0 becomes that of the same item one level further out.
        let mut raise = |node: *mut pg_sys::Node, depth: u32| {
            if unsafe { (*node).type_ } == pg_sys::NodeTag::T_Var {
                let column = unsafe { &mut *node.cast::<pg_sys::Var>() };
                column.varlevelsup += u32::from(column.varno == 1 && column.varlevelsup + 1 == depth);
            }
            Ok(true)
        };
        unsafe {
            tree::walk(inner.0.cast(), &mut raise)?;
            let (query, none) = (&mut *inner.0, pg_sys::InvalidOid);
            (*query.jointree).fromlist = pg_sys::list_copy_tail((*query.jointree).fromlist, 1);
            query.limitCount =
                pg_sys::makeConst(pg_sys::INT8OID, -1, none, 8, i64::from(count).into(), false, true).cast();
            query.limitOption = pg_sys::LimitOption::LIMIT_OPTION_COUNT;
            tree::items::<pg_sys::TargetEntry>(query.targetList)
                .into_iter()
                .for_each(|target| (*target).resname = c"value".as_ptr().cast_mut());
        }
        let mut select = Select::new();
        select.stored(store);
        self.contexts.iter().for_each(|context| select.explain_errors(context.clone()));
        let entry = inner.as_entry("first");
        unsafe { (*entry.0).lateral = true };
        let item = select.derived(entry);
        select.output((1..).zip(inner.outputs()).map(|(number, own)| Expr::column(item, number, own.of())));
        select.finish()
    }

    /// Lets the outputs call aggregates: over all rows, or with `grouped`, for each value of the first output.
    pub fn aggregating(self, grouped: bool) -> Self {
        unsafe {
            (*self.query.0).hasAggs = true;
            (*self.query.0).groupClause = tree::list(grouped.then(|| group_by(&mut *self.target(0))));
        }
        self
    }

    /// Lets the outputs call functions over these windows, for each value of the first output by itself.
    /// The target of each sort item is output `first_key` plus that target.
    pub fn over_windows(self, windows: &[Window], first_key: usize) -> Self {
        let item = |item: &SortItem| unsafe {
            let target = &mut *self.target(first_key + item.target);
            target.ressortgroupref = target.resno as u32;
            tree::allocate(pg_sys::SortGroupClause { tleSortGroupRef: target.ressortgroupref, ..item.clause })
        };
        let window = |window: &Window| {
            let first = group_by(unsafe { &mut *self.target(0) });
            tree::allocate(pg_sys::WindowClause {
                name: std::ptr::null_mut(),
                refname: std::ptr::null_mut(),
                copiedOrder: false,
                partitionClause: tree::list([first].into_iter().chain(window.partition.iter().map(item))),
                orderClause: tree::list(window.order.iter().map(item)),
                ..window.clause
            })
        };
        unsafe {
            (*self.query.0).windowClause = tree::list(windows.iter().map(window));
            (*self.query.0).hasWindowFuncs = true;
        }
        self
    }
}

/// `SELECT outputs`, as a lateral subquery: their columns are those of items beside it.
pub fn beside(outputs: &[Expr]) -> Result<Query> {
    let mut select = Select::new();
    select.output(outputs.iter().map(|output| Expr::null(output.of())));
    let statement = select.finish()?;
    for (place, output) in outputs.iter().enumerate() {
        // SAFETY: the expression is a fresh copy, and takes the place of one of its type.
        unsafe {
            let copy = tree::copy(output.0);
            pg_sys::IncrementVarSublevelsUp(copy, 1, 0);
            (*statement.target(place)).expr = copy.cast();
            (*statement.target(place)).resname = c"value".as_ptr().cast_mut();
        }
    }
    Ok(statement.returning_sets().query)
}
