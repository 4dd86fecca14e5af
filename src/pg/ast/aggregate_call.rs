//! Calls of aggregates and of window functions.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::clauses::{SortItem, Window};
use super::expr::Expr;
use super::query::Query;
use crate::error::Result;
use crate::pg::ffi::tree;
use crate::pg::value::types::Type;

/// The aggregates whose values can be added up, or picked, without their own functions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Known {
    Count,
    Sum,
    Average,
    /// The first value in the order of this operator.
    Extreme(Oid),
}

const ADDED: [(&[u32], Known); 3] = {
    use pg_sys::*;
    [
        (&[F_COUNT_, F_COUNT_ANY], Known::Count),
        (
            &[F_SUM_INT2, F_SUM_INT4, F_SUM_INT8, F_SUM_NUMERIC, F_SUM_FLOAT4, F_SUM_FLOAT8, F_SUM_MONEY],
            Known::Sum,
        ),
        (&[F_AVG_INT2, F_AVG_INT4, F_AVG_INT8, F_AVG_NUMERIC, F_AVG_FLOAT4, F_AVG_FLOAT8], Known::Average),
    ]
};

/// A call of an aggregate, as such and not over a window.
#[derive(Clone, Copy)]
pub struct Aggregate(*mut pg_sys::Aggref);

// SAFETY, for this file: each cast follows the node's tag, or the declared type of the field, and
// only fresh copies are changed.
impl Expr {
    pub(in crate::pg) fn tag(self) -> NodeTag {
        unsafe { (*self.0).type_ }
    }

    pub fn as_aggregate(self) -> Option<Aggregate> {
        (self.tag() == NodeTag::T_Aggref).then_some(Aggregate(self.0.cast()))
    }

    pub fn is_window_call(self) -> bool {
        self.tag() == NodeTag::T_WindowFunc
    }

    pub fn has_window_call(self) -> bool {
        unsafe { pg_sys::contain_window_function(self.0) }
    }

    /// Whether it calls `row_number`, `rank` or `dense_rank`, which no later row of the window changes.
    pub fn is_rank(self) -> bool {
        self.is_window_call()
            && [pg_sys::F_ROW_NUMBER, pg_sys::F_RANK_, pg_sys::F_DENSE_RANK_]
                .contains(&unsafe { (*self.0.cast::<pg_sys::WindowFunc>()).winfnoid }.to_u32())
    }

    /// For `GROUPING (...)`, the targets of `query` that it asks about.
    pub fn as_grouping(self, query: Query) -> Option<Vec<usize>> {
        let references = || unsafe { tree::integers((*self.0.cast::<pg_sys::GroupingFunc>()).refs) };
        let targets =
            || references().into_iter().map(|reference| query.target_of(reference as u32)).collect();
        (self.tag() == NodeTag::T_GroupingFunc).then(targets)
    }

    /// A copy of an aggregate's or a window function's call, with what `input` makes of its filter and of
    /// each argument. An argument is first made NULL where the filter fails, as it is not computed there.
    pub fn with_inputs(self, input: &mut dyn FnMut(Self) -> Result<Self>) -> Result<Self> {
        let call = unsafe { tree::copy(self.0) };
        let (filter, arguments) = match self.as_aggregate() {
            Some(_) => unsafe {
                let call = call.cast::<pg_sys::Aggref>();
                let targets = tree::items::<pg_sys::TargetEntry>((*call).args).into_iter();
                (
                    &raw mut (*call).aggfilter,
                    targets.map(|target| &raw mut (*target).expr).collect::<Vec<_>>(),
                )
            },
            None => unsafe {
                assert!(self.is_window_call());
                let call = call.cast::<pg_sys::WindowFunc>();
                let list = (*call).args;
                let slot = move |place: usize| {
                    let cell =
                        (&raw mut (*(*list).elements.add(place)).ptr_value).cast::<*mut pg_sys::Expr>();
                    match (**cell).type_ {
                        NodeTag::T_NamedArgExpr => &raw mut (*(*cell).cast::<pg_sys::NamedArgExpr>()).arg,
                        _ => cell,
                    }
                };
                (&raw mut (*call).aggfilter, (0..Self::all((*call).args).len()).map(slot).collect())
            },
        };
        let guard = unsafe { (!(*filter).is_null()).then(|| Self((*filter).cast())) };
        for slot in arguments {
            let argument = Self(unsafe { *slot }.cast());
            let harmless = matches!(argument.tag(), NodeTag::T_Const | NodeTag::T_Var);
            let guarded = if harmless { argument } else { argument.only_if(guard.as_slice()) };
            unsafe { *slot = input(guarded)?.0.cast() };
        }
        if let Some(guard) = guard {
            unsafe { *filter = input(guard)?.0.cast() };
        }
        Ok(Self(call))
    }

    /// `ARRAY (SELECT self ... ORDER BY ...)` as an aggregate of type `of`, which is NULL for no rows.
    pub fn array_aggregate(self, of: Type, order: &[(Self, SortItem)]) -> Self {
        let target = |(number, expr): (i16, Self)| unsafe {
            let target = pg_sys::makeTargetEntry(expr.0.cast(), number, null_mut(), number > 1);
            (*target).ressortgroupref = number as u32;
            target
        };
        let clause = |(number, (_, item)): (u32, &(Self, SortItem))| {
            tree::allocate(pg_sys::SortGroupClause { tleSortGroupRef: number, ..item.clause })
        };
        let own = self.of();
        let function =
            if own.id == of.id { pg_sys::F_ARRAY_AGG_ANYARRAY } else { pg_sys::F_ARRAY_AGG_ANYNONARRAY };
        let call = pg_sys::Aggref {
            xpr: pg_sys::Expr { type_: NodeTag::T_Aggref },
            aggfnoid: function.into(),
            aggtype: of.id,
            aggcollid: of.collation,
            inputcollid: own.collation,
            aggargtypes: unsafe { pg_sys::lappend_oid(null_mut(), own.id) },
            args: tree::list((1..).zip([self].into_iter().chain(order.iter().map(|key| key.0))).map(target)),
            aggorder: tree::list((2..).zip(order).map(clause)),
            aggkind: b'n' as _,
            aggno: -1,
            aggtransno: -1,
            location: -1,
            ..Default::default()
        };
        Self(tree::allocate(call).cast())
    }
}

impl Window {
    /// The call, if it is one of a window function over this window.
    fn own_call(&self, call: Expr) -> Option<pg_sys::WindowFunc> {
        let call = call.is_window_call().then(|| unsafe { *call.0.cast::<pg_sys::WindowFunc>() })?;
        (call.winref == self.clause.winref).then_some(call)
    }

    pub fn has_call(&self, call: Expr) -> bool {
        self.own_call(call).is_some()
    }

    pub fn has_row_number(&self, call: Expr) -> bool {
        self.own_call(call).is_some_and(|call| call.winfnoid.to_u32() == pg_sys::F_ROW_NUMBER)
    }

    /// Whether a call over this window may give two peers different values, according to which comes first.
    pub fn tells_peers_apart(&self, call: Expr) -> bool {
        use pg_sys::{F_CUME_DIST_, F_DENSE_RANK_, F_PERCENT_RANK_, F_RANK_};
        let counts_rows = self.clause.frameOptions as u32 & pg_sys::FRAMEOPTION_ROWS != 0;
        self.own_call(call).is_some_and(|call| match call.winagg {
            true => counts_rows,
            false => {
                ![F_RANK_, F_DENSE_RANK_, F_PERCENT_RANK_, F_CUME_DIST_].contains(&call.winfnoid.to_u32())
            }
        })
    }

    /// `row_number() - rank()` over this window, which is the number of a row's peers that come before it.
    pub fn place_among_peers(&self) -> Expr {
        let call = |function: u32| {
            let call = pg_sys::WindowFunc {
                xpr: pg_sys::Expr { type_: NodeTag::T_WindowFunc },
                winfnoid: function.into(),
                wintype: pg_sys::INT8OID,
                winref: self.clause.winref,
                location: -1,
                ..Default::default()
            };
            Expr(tree::allocate(call).cast())
        };
        let operands = [pg_sys::F_ROW_NUMBER, pg_sys::F_RANK_].map(call);
        Expr::call(pg_sys::F_INT8MI.into(), Type::plain(pg_sys::INT8OID), &operands, pg_sys::InvalidOid)
    }
}

impl Aggregate {
    fn call(&self) -> &pg_sys::Aggref {
        unsafe { &*self.0 }
    }

    /// Its first argument; `None` for `count(*)`.
    pub fn argument(self) -> Option<Expr> {
        let targets = unsafe { tree::items::<pg_sys::TargetEntry>(self.call().args) };
        targets.first().map(|&target| Expr(unsafe { (*target).expr }.cast()))
    }

    /// The arguments before WITHIN GROUP.
    pub fn direct_arguments(self) -> Vec<Expr> {
        unsafe { Expr::all(self.call().aggdirectargs) }
    }

    pub fn filter(self) -> Option<Expr> {
        Some(Expr(self.call().aggfilter.cast())).filter(|filter| !filter.0.is_null())
    }

    /// The collation that it compares under.
    pub fn collation(self) -> Oid {
        self.call().inputcollid
    }

    pub fn is_distinct(self) -> bool {
        !self.call().aggdistinct.is_null()
    }

    pub fn known(self) -> Option<Known> {
        let (function, of) = (self.call().aggfnoid, self.argument().map(Expr::of));
        let distinct = unsafe { tree::items::<pg_sys::SortGroupClause>(self.call().aggdistinct) };
        if distinct.into_iter().any(|clause| of.and_then(Type::equality) != Some(unsafe { (*clause).eqop })) {
            return None;
        }
        if let Some(&(_, known)) = ADDED.iter().find(|(functions, _)| functions.contains(&function.to_u32()))
        {
            return Some(known);
        }
        // With a sort operator, an aggregate promises the planner to be the first value in its order.
        const SORT_OPERATOR: i16 = 16;
        let cache = pg_sys::SysCacheIdentifier::AGGFNOID as i32;
        unsafe {
            let row = pg_sys::SearchSysCache1(cache, function.into()).as_mut()?;
            let operator = crate::pg::value::datum::to_oid(pg_sys::SysCacheGetAttr(
                cache,
                row,
                SORT_OPERATOR,
                &mut false,
            ));
            pg_sys::ReleaseSysCache(row);
            let (mut family, mut input, mut strategy) = Default::default();
            let sorts = pg_sys::get_ordering_op_properties(operator, &mut family, &mut input, &mut strategy);
            (sorts && pg_sys::IsBinaryCoercible(of?.id, self.call().aggtype))
                .then_some(Known::Extreme(operator))
        }
    }
}
