//! Puts conditions on a query's answers into the query.
//!
//! In each repair, the narrowed query returns exactly those of its former rows that pass. So the
//! answers that pass keep their frequencies.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::expr::{Column, Expr, Form};
use super::query::Query;
use super::types::Type;
use super::{text, tree};
use crate::error::Result;

// SAFETY, for this file: the query is the call's own copy, and each cast follows a tag.
impl Query {
    /// Narrows the query by the conditions for which that is safe, and says which those are. Column
    /// `n` of a condition is the output at `places[n - 1]`.
    pub fn narrowed(self, conditions: &[Expr], places: &[usize]) -> Result<(Self, Vec<bool>)> {
        let q = self.clauses();
        // Each of these gives rows that depend on the rows that a condition would take away.
        if !(q.limitCount.is_null() && q.limitOffset.is_null() && q.groupingSets.is_null())
            || (q.hasWindowFuncs || q.hasDistinctOn)
            || (q.groupClause.is_null() && (q.hasAggs || !q.havingQual.is_null()))
        {
            return Ok((self, vec![false; conditions.len()]));
        }
        let query = if self.set_operation().is_some() { self.wrapped() } else { self };
        let outputs = query.outputs();
        let output = |column: Column| {
            let output = *outputs.get(*places.get(column.number as usize - 1)?)?;
            let computed_late = unsafe {
                pg_sys::checkExprHasSubLink(output.0)
                    || pg_sys::contain_agg_clause(output.0)
                    || pg_sys::expression_returns_set(output.0)
            };
            (!computed_late && output.of().fits(column.of)).then_some(output)
        };
        let mut applied = Vec::new();
        for &condition in conditions {
            let safe = keeps_equals_together(condition, &|column| output(column).map(Expr::of))?;
            if safe {
                let mut replace = |column| Ok(output(column).expect("it was checked").relabeled(column.of));
                query.add_filter(condition.with_columns(&mut replace)?);
            }
            applied.push(safe);
        }
        Ok((if applied.contains(&true) { query } else { self }, applied))
    }

    fn add_filter(self, condition: Expr) {
        unsafe {
            #[cfg(feature = "pg18")]
            let condition = match (*self.0).hasGroupRTE {
                true => Expr(pg_sys::flatten_group_exprs(null_mut(), self.0, condition.0)),
                false => condition,
            };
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
                q.distinctClause =
                    unsafe { super::raw::transformDistinctClause(state, &mut q.targetList, order, false) };
            }
        }
    }
}

/// Whether every column of the condition has a type, and it cannot tell apart two values that are
/// one answer, as a cast to text would 1.0 and 1.00.
fn keeps_equals_together(condition: Expr, type_of: &dyn Fn(Column) -> Option<Type>) -> Result<bool> {
    let mut safe = true;
    let mut visit = |node: *mut Node, _| {
        let compares = |operator: Oid, collation: Oid, operands| {
            let in_order = |operand: &Expr| match operand.as_column() {
                Some(column) => type_of(column).is_some_and(|of| of.is_ordered_by(operator, collation)),
                None => operand.columns().is_empty(),
            };
            unsafe { Expr::all(operands) }.iter().all(in_order)
        };
        let settled = unsafe {
            match (*node).type_ {
                NodeTag::T_OpExpr | NodeTag::T_DistinctExpr => {
                    let test = &*node.cast::<pg_sys::OpExpr>();
                    compares(test.opno, test.inputcollid, test.args)
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let test = &*node.cast::<pg_sys::ScalarArrayOpExpr>();
                    compares(test.opno, test.inputcollid, test.args)
                }
                NodeTag::T_NullTest => Expr((*node.cast::<pg_sys::NullTest>()).arg.cast())
                    .as_column()
                    .and_then(type_of)
                    .is_some(),
                _ => false,
            }
        };
        if let Form::Column(column) = Expr(node).form() {
            safe &= type_of(column).is_some_and(Type::has_one_spelling);
        }
        Ok(!settled)
    };
    unsafe { tree::walk(condition.0, &mut visit) }?;
    Ok(safe)
}

impl Type {
    /// The operator family of its default order.
    pub(super) fn order_family(self) -> Oid {
        unsafe {
            (*pg_sys::lookup_type_cache(self.base(), pg_sys::TYPECACHE_BTREE_OPFAMILY as i32)).btree_opf
        }
    }

    /// Whether an operator, or its negation, compares by that order.
    fn is_ordered_by(self, operator: Oid, collation: Oid) -> bool {
        let in_family = |operator| unsafe { pg_sys::op_in_opfamily(operator, self.order_family()) };
        (collation == self.collation || self.is_deterministic())
            && (in_family(operator) || in_family(unsafe { pg_sys::get_negator(operator) }))
    }

    /// Whether equal values are identical.
    fn has_one_spelling(self) -> bool {
        let mut modifier = self.modifier;
        match unsafe { pg_sys::getBaseTypeAndTypmod(self.id, &mut modifier) } {
            pg_sys::BOOLOID
            | pg_sys::OIDOID
            | pg_sys::DATEOID
            | pg_sys::TIMEOID
            | pg_sys::TIMESTAMPOID
            | pg_sys::TIMESTAMPTZOID
            | pg_sys::UUIDOID
            | pg_sys::BYTEAOID => true,
            pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::NAMEOID => self.is_deterministic(),
            pg_sys::NUMERICOID | pg_sys::BPCHAROID => modifier >= 0 && self.is_deterministic(),
            _ => self.is_integer() || self.is_enum(),
        }
    }
}
