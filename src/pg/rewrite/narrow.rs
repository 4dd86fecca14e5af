//! Puts conditions on a query's answers into the query.
//!
//! In each repair, the narrowed query returns exactly those of its former rows that pass. So the
//! answers that pass keep their frequencies.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use crate::error::Result;
use crate::pg::ast::expr::{Column, Expr};
use crate::pg::ast::query::Query;
use crate::pg::ffi::{text, tree};

// SAFETY, for this file: the query is the call's own copy, and each cast follows a tag.
impl Query {
    /// Narrows the query by the conditions for which that is safe, and says which those are. Column
    /// `n` of a condition is the output at `places[n - 1]`.
    pub fn narrowed(self, conditions: &[Expr], places: &[usize]) -> Result<(Self, Vec<bool>)> {
        let q = self.clauses();
        // Each of these gives rows that depend on the rows that a condition would take away.
        if !(q.limitCount.is_null() && q.limitOffset.is_null() && q.groupingSets.is_null())
            || (q.groupClause.is_null() && (q.hasAggs || !q.havingQual.is_null()))
        {
            return Ok((self, vec![false; conditions.len()]));
        }
        let query = if self.set_operation().is_some() { self.wrapped() } else { self };
        let targets: Vec<Expr> =
            query.all_targets().into_iter().map(|target| query.below_groups(target)).collect();
        let outputs = &targets[..query.outputs().len()];
        let keys: Vec<Expr> = query.group_by().iter().map(|item| targets[item.target]).collect();
        let partitions = query.partitions(&targets);
        let output = |column: Column| {
            let output = *outputs.get(*places.get(column.number as usize - 1)?)?;
            let computed_late = unsafe {
                pg_sys::checkExprHasSubLink(output.0)
                    || pg_sys::contain_agg_clause(output.0)
                    || pg_sys::contain_windowfuncs(output.0)
                    || pg_sys::expression_returns_set(output.0)
            };
            let takes_whole_partitions =
                partitions.iter().all(|keys| keys.iter().any(|key| key.same(output)));
            (!computed_late && takes_whole_partitions && output.of().fits(column.of))
                .then(|| output.relabeled(column.of))
        };
        let mut applied = Vec::new();
        for &condition in conditions {
            let mut safe = condition.columns().into_iter().all(|column| output(column).is_some());
            if safe {
                let filter =
                    condition.with_columns(&mut |column| Ok(output(column).expect("it was checked")))?;
                // It must pass all the rows of an answer or none, and likewise those of a group.
                safe = !filter.tells_spellings_apart(outputs)? && !filter.tells_spellings_apart(&keys)?;
                if safe {
                    query.add_filter(filter);
                }
            }
            applied.push(safe);
        }
        Ok((if applied.contains(&true) { query } else { self }, applied))
    }

    /// The keys of each window's partitions, and those of DISTINCT ON. These steps relate only the rows that agree in
    /// their keys, so a filter on those may come first.
    fn partitions(self, targets: &[Expr]) -> Vec<Vec<Expr>> {
        let of_windows = self.windows().into_iter().map(|window| window.partition);
        let lists = of_windows.chain(self.clauses().hasDistinctOn.then(|| self.distinct()));
        lists.map(|keys| keys.iter().map(|key| targets[key.target]).collect()).collect()
    }

    /// One of its targets, over the columns of the items in FROM.
    fn below_groups(self, target: Expr) -> Expr {
        self.without_aliases(self.without_group_columns(target))
    }

    fn add_filter(self, condition: Expr) {
        unsafe {
            let from = &mut *(*self.0).jointree;
            from.quals = pg_sys::make_and_qual(from.quals, condition.0);
        }
    }

    /// `SELECT * FROM (self)`, in the same order. The ORDER BY of a set operation names only outputs.
    fn wrapped(self) -> Self {
        unsafe {
            let state = pg_sys::make_parsestate(null_mut());
            let alias = pg_sys::makeAlias(text::to_server("query"), null_mut());
            pg_sys::addRangeTableEntryForSubquery(state, self.0, alias, false, true);
            let target = |inner: *mut pg_sys::TargetEntry| {
                let column = Expr::column(0, (*inner).resno, Expr((*inner).expr.cast()).of());
                tree::allocate(pg_sys::TargetEntry { expr: column.0.cast(), ..*inner })
            };
            let item = tree::allocate(pg_sys::RangeTblRef { type_: NodeTag::T_RangeTblRef, rtindex: 1 });
            Self(tree::allocate(pg_sys::Query {
                type_: NodeTag::T_Query,
                commandType: pg_sys::CmdType::CMD_SELECT,
                canSetTag: true,
                rtable: (*state).p_rtable,
                jointree: pg_sys::makeFromExpr(tree::list([item]), null_mut()),
                targetList: tree::list(tree::items((*self.0).targetList).into_iter().map(target)),
                sortClause: tree::copy((*self.0).sortClause),
                stmt_location: -1,
                ..Default::default()
            }))
        }
    }

    /// Makes it a SELECT DISTINCT, for an estimate of its answers, unless it groups or ranks its rows already.
    pub fn make_distinct(self) {
        let q = unsafe { &mut *self.0 };
        let own = [q.groupClause, q.groupingSets, q.distinctClause, q.windowClause];
        if q.hasAggs || !q.setOperations.is_null() || own.iter().any(|list| !list.is_null()) {
            return;
        }
        if self.outputs().iter().all(|output| output.of().support().can_order()) {
            let (state, order) = (unsafe { pg_sys::make_parsestate(null_mut()) }, null_mut());
            q.sortClause = order;
            if !self.outputs().is_empty() {
                q.distinctClause = unsafe {
                    crate::pg::ffi::raw::transformDistinctClause(state, &mut q.targetList, order, false)
                };
            }
        }
    }
}
