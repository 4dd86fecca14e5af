//! Expressions and range table entries that the planner of operators makes and takes apart.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, SubLinkType};

use super::entry::Entry;
use super::expr::{Column, Expr, column_of, outer_columns};
use super::query::Query;
use crate::error::Result;
use crate::pg::ffi::{text, tree};
use crate::pg::value::types::Type;
use crate::pg::value::{Kind, Value};

#[derive(Clone, Copy)]
pub enum SubqueryKind {
    Exists,
    /// The test is for [`Expr::with_subquery_outputs`].
    Any(Expr),
    All(Expr),
    Scalar,
    Array,
    /// `(a, b) < (SELECT ...)`.
    Row(Expr),
}

/// What [`Expr::replaced`] meets.
pub enum Piece {
    /// A column from outside the expression, at any depth.
    Column(Column),
    /// Any other part, outside subqueries.
    Other(Expr),
}

type Replace<'a> = dyn FnMut(Piece) -> Result<Option<Expr>> + 'a;

/// # Safety
/// As for [`tree::rewrite`], where the first `wrappers` levels of queries do not count.
unsafe fn replace_in(root: *mut Node, wrappers: u32, replace: &mut Replace<'_>) -> Result<*mut Node> {
    let mut step = |node: *mut Node, depth: u32| unsafe {
        let Some(depth) = depth.checked_sub(wrappers) else { return Ok(None) };
        let piece = match (*node).type_ {
            NodeTag::T_Var => column_of(&*node.cast(), depth).map(Piece::Column),
            NodeTag::T_Query | NodeTag::T_List => None,
            _ => (depth == 0).then_some(Piece::Other(Expr(node))),
        };
        let Some(replacement) = piece.map(&mut *replace).transpose()?.flatten() else { return Ok(None) };
        let replacement = tree::copy(replacement.0);
        if depth > 0 {
            pg_sys::IncrementVarSublevelsUp(replacement, depth as i32, 0);
        }
        Ok(Some(replacement))
    };
    unsafe { tree::rewrite(root, &mut step) }
}

// SAFETY, for this file: `self.0` is a node of the wrapper's kind, each cast follows a test of its
// tag, and new nodes are filled in as the parser would.
impl Expr {
    /// A copy in which `replace` has replaced pieces, from the top down. It does not go into a replacement.
    pub fn replaced(self, replace: &mut Replace<'_>) -> Result<Self> {
        unsafe { replace_in(self.0, 0, replace) }.map(Self)
    }

    pub fn as_subquery(self) -> Option<(SubqueryKind, Query)> {
        let link =
            (self.tag() == NodeTag::T_SubLink).then(|| unsafe { &*self.0.cast::<pg_sys::SubLink>() })?;
        let kind = match link.subLinkType {
            SubLinkType::EXISTS_SUBLINK => SubqueryKind::Exists,
            SubLinkType::ANY_SUBLINK => SubqueryKind::Any(Self(link.testexpr)),
            SubLinkType::ALL_SUBLINK => SubqueryKind::All(Self(link.testexpr)),
            SubLinkType::ROWCOMPARE_SUBLINK => SubqueryKind::Row(Self(link.testexpr)),
            SubLinkType::ARRAY_SUBLINK => SubqueryKind::Array,
            _ => SubqueryKind::Scalar,
        };
        Some((kind, Query(link.subselect.cast())))
    }

    pub fn has_subquery(self) -> bool {
        unsafe { pg_sys::checkExprHasSubLink(self.0) }
    }

    pub fn returns_set(self) -> bool {
        unsafe { pg_sys::expression_returns_set(self.0) }
    }

    pub fn null(of: Type) -> Self {
        Self(unsafe { pg_sys::makeNullConst(of.id, of.modifier, of.collation) }.cast())
    }

    pub fn boolean(value: bool) -> Self {
        Self(unsafe { pg_sys::makeBoolConst(value, false) }.cast())
    }

    pub fn integer(value: i32) -> Self {
        Self::constant(Type::INT4, value.into())
    }

    /// A copy of a value with this type.
    pub fn constant(of: Type, value: Value<'_>) -> Self {
        let (value, mut length, mut by_value) = (value.datum(Kind::of(of)), 0, false);
        unsafe {
            pg_sys::get_typlenbyval(of.id, &mut length, &mut by_value);
            let value = crate::pg::ffi::raw::datumCopy(value, by_value, length.into());
            Self(
                pg_sys::makeConst(of.id, of.modifier, of.collation, length.into(), value, false, by_value)
                    .cast(),
            )
        }
    }

    /// A function that takes the `arguments`, and returns the type `of`.
    pub(in crate::pg) fn call(
        function: pg_sys::Oid,
        of: Type,
        arguments: &[Self],
        collation: pg_sys::Oid,
    ) -> Self {
        let (arguments, form) = (
            tree::list(arguments.iter().map(|argument| argument.0)),
            pg_sys::CoercionForm::COERCE_EXPLICIT_CALL,
        );
        Self(
            unsafe { pg_sys::makeFuncExpr(function, of.id, arguments, pg_sys::InvalidOid, collation, form) }
                .cast(),
        )
    }

    pub fn negated(self) -> Self {
        Self(unsafe { pg_sys::makeBoolExpr(pg_sys::BoolExprType::NOT_EXPR, tree::list([self.0]), -1) }.cast())
    }

    /// Equality under which two NULLs are equal. Where the type has arrays it is `ARRAY[self] = ARRAY[other]`,
    /// which is a type's own equality, and so a join like any other.
    pub fn not_distinct_from(self, other: Self) -> Self {
        let of = Type { id: self.of().base(), ..self.of() };
        let array_typeid = unsafe { pg_sys::get_array_type(of.id) };
        if of.is_array() || array_typeid == pg_sys::InvalidOid {
            let nulls = tree::list([self, other].map(|side| super::condition::nullness(side, true).0));
            return super::condition::any(&[
                self.equals(other),
                Self(unsafe { pg_sys::make_ands_explicit(nulls) }.cast()),
            ]);
        }
        let array = |side: Self| pg_sys::ArrayExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_ArrayExpr },
            array_typeid,
            array_collid: of.collation,
            element_typeid: of.id,
            elements: tree::list([side.relabeled(of).0]),
            location: -1,
            ..Default::default()
        };
        Self(tree::allocate(array(self)).cast()).equals(Self(tree::allocate(array(other)).cast()))
    }

    /// `coalesce(self, '{}')`, for an array.
    pub fn or_empty_array(self) -> Self {
        let of = self.of();
        let empty = unsafe { pg_sys::makeConst(of.id, -1, of.collation, -1, of.parse("{}"), false, false) };
        let choice = pg_sys::CoalesceExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_CoalesceExpr },
            coalescetype: of.id,
            coalescecollid: of.collation,
            args: tree::list([self.0, empty.cast()]),
            location: -1,
        };
        Self(tree::allocate(choice).cast())
    }

    /// The value of a `bigint` expression, if it is a constant: `Some(None)` for NULL.
    pub fn constant_bigint(self) -> Option<Option<i64>> {
        if self.has_subquery() || !self.columns().is_empty() {
            return None;
        }
        let folded = Self(unsafe { crate::pg::ffi::raw::expression_planner(self.0.cast()) }.cast());
        let constant =
            (folded.tag() == NodeTag::T_Const).then(|| unsafe { &*folded.0.cast::<pg_sys::Const>() })?;
        Some((!constant.constisnull).then_some(constant.constvalue.value() as i64))
    }
}

impl Entry {
    /// The columns that it reads from outside itself.
    pub fn outer_columns(self) -> Vec<Column> {
        unsafe { outer_columns(self.0.cast()) }
    }

    /// A copy in which `replace` has replaced each of [`Entry::outer_columns`], with columns of items beside it.
    pub fn with_columns(self, replace: &mut dyn FnMut(Column) -> Result<Expr>) -> Result<Self> {
        if !self.is_correlated() {
            return Ok(self);
        }
        self.replaced(&mut |piece| match piece {
            Piece::Column(column) => replace(column).map(Some),
            Piece::Other(_) => Ok(None),
        })
    }

    /// A copy in which `replace` has replaced each subquery among its arguments or values.
    pub fn with_subqueries(self, replace: &mut dyn FnMut(Expr) -> Result<Expr>) -> Result<Self> {
        self.replaced(&mut |piece| match piece {
            Piece::Other(expr) if expr.as_subquery().is_some() => replace(expr).map(Some),
            _ => Ok(None),
        })
    }

    fn replaced(self, replace: &mut Replace<'_>) -> Result<Self> {
        let wrapper =
            pg_sys::Query { type_: NodeTag::T_Query, rtable: tree::list([self.0]), ..Default::default() };
        unsafe {
            let wrapper = replace_in(tree::allocate(wrapper).cast(), 1, replace)?.cast::<pg_sys::Query>();
            let entry = tree::item::<pg_sys::RangeTblEntry>((*wrapper).rtable, 0);
            (*entry).lateral = true;
            Ok(Self(entry))
        }
    }
}

impl Query {
    /// An entry that reads it as a subquery.
    pub fn as_entry(self, name: &str) -> Entry {
        let names =
            self.output_names().into_iter().map(|name| unsafe { pg_sys::makeString(text::to_server(&name)) });
        let names = unsafe { pg_sys::makeAlias(text::to_server(name), tree::list(names)) };
        Entry(tree::allocate(pg_sys::RangeTblEntry {
            type_: NodeTag::T_RangeTblEntry,
            rtekind: pg_sys::RTEKind::RTE_SUBQUERY,
            subquery: self.0,
            alias: unsafe { pg_sys::makeAlias((*names).aliasname, null_mut()) },
            eref: names,
            inFromCl: true,
            ..Default::default()
        }))
    }
}
