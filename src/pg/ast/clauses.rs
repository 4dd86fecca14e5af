//! The clauses of a SELECT beyond FROM and WHERE, and the forms that only they have.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use super::entry::Entry;
use super::expr::Expr;
use super::query::{FromItem, Query, SetItem, SortKey};
use crate::pg::ffi::{raw, tree};
use crate::pg::value::types::Type;

/// What one level of a query has.
#[derive(Clone, Copy)]
pub struct Features {
    pub aggregates: bool,
    pub grouping_sets: bool,
    /// GROUP BY, HAVING or an aggregate.
    pub grouped: bool,
    pub windows: bool,
    pub set_returning: bool,
    pub distinct_on: bool,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    pub with_ties: bool,
}

/// An item of ORDER BY, GROUP BY, DISTINCT or PARTITION BY.
#[derive(Clone, Copy)]
pub struct SortItem {
    /// A place in [`Query::targets`].
    pub target: usize,
    pub(in crate::pg) clause: pg_sys::SortGroupClause,
}

impl SortItem {
    /// The ascending order of a `bigint`.
    pub fn ascending_bigint() -> Self {
        let sortop = pg_sys::Int8LessOperator.into();
        Self { target: 0, clause: pg_sys::SortGroupClause { sortop, ..Default::default() } }
    }

    /// Its order, on this column.
    pub fn at(self, column: usize) -> SortKey {
        SortKey { column, operator: self.clause.sortop, nulls_first: self.clause.nulls_first }
    }

    /// Whether its type has an order, and not just a hash.
    pub fn sorts(self) -> bool {
        self.clause.sortop != pg_sys::InvalidOid
    }

    /// What the planner compares the items of two windows by.
    pub fn identity(self) -> (u32, u32, bool) {
        (self.clause.tleSortGroupRef, self.clause.sortop.to_u32(), self.clause.nulls_first)
    }

    /// Whether it groups values of this type by their own equality, which `USING` can change.
    pub fn has_own_equality(self, of: Type) -> bool {
        of.equality() == Some(self.clause.eqop)
    }
}

/// A window of OVER.
#[derive(Clone)]
pub struct Window {
    pub partition: Vec<SortItem>,
    pub order: Vec<SortItem>,
    pub(in crate::pg) clause: pg_sys::WindowClause,
}

impl Window {
    /// What it sorts its rows by.
    pub fn keys(&self) -> impl Iterator<Item = SortItem> {
        self.partition.iter().chain(&self.order).copied()
    }

    /// The distances in its frame.
    pub fn offsets(&self) -> impl Iterator<Item = Expr> + use<> {
        [self.clause.startOffset, self.clause.endOffset].into_iter().filter(|node| !node.is_null()).map(Expr)
    }
}

pub struct OuterJoin {
    /// The side whose rows all stay.
    pub kept: FromItem,
    pub nullable: FromItem,
    pub full: bool,
    pub condition: Option<Expr>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

pub struct SetOperation {
    pub operator: SetOperator,
    pub all: bool,
    pub sides: [SetItem; 2],
    pub types: Vec<Type>,
}

// SAFETY, for this file: the pointers are nodes of an analyzed query that is the call's own copy,
// and each cast follows the node's tag or the declared type of the field.
impl Query {
    pub fn features(self) -> Features {
        let query = self.clauses();
        let optional = |node: *mut pg_sys::Node| (!node.is_null()).then_some(Expr(node));
        let grouping_sets = !query.groupingSets.is_null();
        Features {
            aggregates: query.hasAggs,
            grouping_sets,
            grouped: query.hasAggs
                || grouping_sets
                || !query.groupClause.is_null()
                || self.having().is_some(),
            windows: query.hasWindowFuncs,
            set_returning: query.hasTargetSRFs,
            distinct_on: query.hasDistinctOn,
            limit: optional(query.limitCount),
            offset: optional(query.limitOffset),
            with_ties: query.limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES,
        }
    }

    fn target_entries(self) -> Vec<*mut pg_sys::TargetEntry> {
        unsafe { tree::items(self.clauses().targetList) }
    }

    /// The outputs, and after them the other expressions that the clauses sort or group by.
    pub fn all_targets(self) -> Vec<Expr> {
        self.target_entries().into_iter().map(|target| Expr(unsafe { (*target).expr }.cast())).collect()
    }

    pub(in crate::pg) fn target_of(self, reference: u32) -> usize {
        let labelled = |&target: &*mut pg_sys::TargetEntry| unsafe { (*target).ressortgroupref } == reference;
        self.target_entries().iter().position(labelled).expect("a clause refers to a target")
    }

    fn sort_items(self, list: *mut pg_sys::List) -> Vec<SortItem> {
        let clauses = unsafe { tree::items::<pg_sys::SortGroupClause>(list) }.into_iter();
        clauses
            .map(|clause| unsafe { *clause })
            .map(|clause| SortItem { target: self.target_of(clause.tleSortGroupRef), clause })
            .collect()
    }

    /// One of its expressions, with what each column of a join stands for in place of that column.
    pub fn without_aliases(self, expr: Expr) -> Expr {
        #[cfg(feature = "pg15")]
        let flat = unsafe { crate::pg::ffi::raw::flatten_join_alias_vars(self.0, expr.0) };
        #[cfg(not(feature = "pg15"))]
        let flat =
            unsafe { crate::pg::ffi::raw::flatten_join_alias_vars(std::ptr::null_mut(), self.0, expr.0) };
        Expr(flat)
    }

    /// From version 18 on, what is above GROUP BY reads each key as a column. This puts the key in its place.
    pub fn without_group_columns(self, expr: Expr) -> Expr {
        #[cfg(feature = "pg18")]
        if self.clauses().hasGroupRTE {
            return Expr(unsafe { pg_sys::flatten_group_exprs(null_mut(), self.0, expr.0) });
        }
        expr
    }

    pub fn order_by(self) -> Vec<SortItem> {
        self.sort_items(self.clauses().sortClause)
    }

    pub fn group_by(self) -> Vec<SortItem> {
        self.sort_items(self.clauses().groupClause)
    }

    pub fn distinct(self) -> Vec<SortItem> {
        self.sort_items(self.clauses().distinctClause)
    }

    /// The targets of each grouping set. A plain GROUP BY is one set.
    pub fn grouping_sets(self) -> Vec<Vec<usize>> {
        let query = self.clauses();
        if query.groupingSets.is_null() {
            return vec![self.group_by().iter().map(|item| item.target).collect()];
        }
        let set = |set| {
            unsafe { tree::integers(set) }.into_iter().map(|item| self.target_of(item as u32)).collect()
        };
        let sets =
            unsafe { raw::expand_grouping_sets(tree::copy(query.groupingSets), query.groupDistinct, -1) };
        unsafe { tree::items(sets) }.into_iter().map(set).collect()
    }

    pub fn windows(self) -> Vec<Window> {
        let clauses = unsafe { tree::items::<pg_sys::WindowClause>(self.clauses().windowClause) }.into_iter();
        let window = |clause: pg_sys::WindowClause| Window {
            partition: self.sort_items(clause.partitionClause),
            order: self.sort_items(clause.orderClause),
            clause,
        };
        clauses.map(|clause| window(unsafe { *clause })).collect()
    }

    pub fn copy(self) -> Self {
        Self(unsafe { tree::copy(self.0) })
    }

    pub fn same(self, other: Self) -> bool {
        unsafe { pg_sys::equal(self.0.cast(), other.0.cast()) }
    }

    /// Makes `SELECT condition` into `SELECT WHERE condition`.
    pub fn make_boolean(self) {
        let condition = self.outputs()[0];
        let query = unsafe { &mut *self.0 };
        unsafe { (*query.jointree).quals = condition.0 };
        (query.targetList, query.sortClause, query.groupClause) = (null_mut(), null_mut(), null_mut());
        (query.distinctClause, query.hasDistinctOn) = (null_mut(), false);
        query.limitOption = pg_sys::LimitOption::LIMIT_OPTION_COUNT;
    }

    /// Whether it reads the entry at this place as one value.
    pub fn reads_whole_row(self, place: usize) -> bool {
        let mut found = false;
        let mut visit = |node: *mut pg_sys::Node, depth: u32| {
            let var =
                (unsafe { (*node).type_ } == NodeTag::T_Var).then(|| unsafe { &*node.cast::<pg_sys::Var>() });
            found |= var.is_some_and(|var| {
                (var.varlevelsup + 1, var.varno as usize, var.varattno) == (depth, place + 1, 0)
            });
            Ok(true)
        };
        unsafe { tree::walk(self.0.cast(), &mut visit) }.expect("the visit does not fail");
        found
    }

    /// For an entry that reads a WITH query: how many levels out that is, and the query.
    pub fn with_read_by(entry: Entry, levels: &[Self]) -> Option<(usize, Self)> {
        let entry = unsafe { &*entry.0 };
        let out = (entry.rtekind == pg_sys::RTEKind::RTE_CTE && !entry.self_reference)
            .then_some(entry.ctelevelsup as usize)?;
        let withs = unsafe {
            tree::items::<pg_sys::CommonTableExpr>(levels[levels.len() - 1 - out].clauses().cteList)
        };
        let with =
            withs.into_iter().find(|&with| unsafe { libc::strcmp((*with).ctename, entry.ctename) } == 0)?;
        Some((out, Self(unsafe { (*with).ctequery }.cast())))
    }

    /// Tells it from any other query of the call.
    pub fn identity(self) -> usize {
        self.0.addr()
    }

    /// Whether some subquery has an aggregate, or a GROUPING, that belongs to a query around it.
    pub fn has_outer_aggregate(self) -> bool {
        let mut found = false;
        let mut visit = |node: *mut pg_sys::Node, _| {
            found |= match unsafe { (*node).type_ } {
                NodeTag::T_Aggref => unsafe { (*node.cast::<pg_sys::Aggref>()).agglevelsup > 0 },
                NodeTag::T_GroupingFunc => unsafe { (*node.cast::<pg_sys::GroupingFunc>()).agglevelsup > 0 },
                _ => false,
            };
            Ok(true)
        };
        unsafe { tree::walk(self.0.cast(), &mut visit) }.expect("the visit does not fail");
        found
    }
}

impl FromItem {
    /// The parts of a [`FromForm::Outer`](super::query::FromForm::Outer).
    pub fn outer_join(self) -> OuterJoin {
        assert_eq!(unsafe { (*self.0).type_ }, NodeTag::T_JoinExpr);
        let join = unsafe { &*self.0.cast::<pg_sys::JoinExpr>() };
        let (kept, nullable) = match join.jointype {
            pg_sys::JoinType::JOIN_RIGHT => (join.rarg, join.larg),
            _ => (join.larg, join.rarg),
        };
        OuterJoin {
            kept: Self(kept),
            nullable: Self(nullable),
            full: join.jointype == pg_sys::JoinType::JOIN_FULL,
            condition: (!join.quals.is_null()).then_some(Expr(join.quals)),
        }
    }

    /// The places of the range table entries in it, those of joins too.
    pub fn places(self) -> Vec<usize> {
        let mut places = Vec::new();
        let mut visit = |node: *mut pg_sys::Node, _| {
            places.extend(match unsafe { (*node).type_ } {
                NodeTag::T_RangeTblRef => {
                    Some(unsafe { (*node.cast::<pg_sys::RangeTblRef>()).rtindex } as usize - 1)
                }
                NodeTag::T_JoinExpr => {
                    Some(unsafe { (*node.cast::<pg_sys::JoinExpr>()).rtindex } as usize - 1)
                }
                _ => None,
            });
            Ok(unsafe { (*node).type_ } != NodeTag::T_Query)
        };
        unsafe { tree::walk(self.0, &mut visit) }.expect("the visit does not fail");
        places
    }
}

impl SetItem {
    /// The operation, or else the place of the subquery that it is.
    pub fn operation(self) -> Result<SetOperation, usize> {
        if unsafe { (*self.0).type_ } == NodeTag::T_RangeTblRef {
            return Err(unsafe { (*self.0.cast::<pg_sys::RangeTblRef>()).rtindex } as usize - 1);
        }
        let operation = unsafe { &*self.0.cast::<pg_sys::SetOperationStmt>() };
        let columns =
            unsafe { tree::oids(operation.colTypes).into_iter().zip(tree::oids(operation.colCollations)) };
        Ok(SetOperation {
            operator: match operation.op {
                pg_sys::SetOperation::SETOP_UNION => SetOperator::Union,
                pg_sys::SetOperation::SETOP_INTERSECT => SetOperator::Intersect,
                _ => SetOperator::Except,
            },
            all: operation.all,
            sides: [Self(operation.larg), Self(operation.rarg)],
            types: columns.map(|(id, collation)| Type { id, modifier: -1, collation }).collect(),
        })
    }
}
