//! Conditions made of others, and tests for NULL.

use pgrx::pg_sys::{self, BoolExprType, BoolTestType, NodeTag, NullTestType};

use super::expr::Expr;
use crate::pg::ffi::tree;
use crate::pg::value::types::Type;

fn joined(operator: BoolExprType::Type, terms: &[Expr]) -> Expr {
    // SAFETY: the terms are Boolean expressions.
    unsafe {
        match terms {
            [] => Expr(pg_sys::makeBoolConst(operator == BoolExprType::AND_EXPR, false)),
            [only] => *only,
            _ => Expr(pg_sys::makeBoolExpr(operator, tree::list(terms.iter().map(|term| term.0)), -1).cast()),
        }
    }
}

pub fn all(terms: &[Expr]) -> Expr {
    joined(BoolExprType::AND_EXPR, terms)
}

pub fn any(terms: &[Expr]) -> Expr {
    joined(BoolExprType::OR_EXPR, terms)
}

/// Whether the value itself is NULL, or is not. A row of NULLs is a value.
pub fn nullness(value: Expr, is_null: bool) -> Expr {
    let test = pg_sys::NullTest {
        xpr: pg_sys::Expr { type_: NodeTag::T_NullTest },
        arg: value.0.cast(),
        nulltesttype: if is_null { NullTestType::IS_NULL } else { NullTestType::IS_NOT_NULL },
        argisrow: false,
        location: -1,
    };
    Expr(tree::allocate(test).cast())
}

/// `IS TRUE`, or `IS NOT TRUE`.
pub fn truth(condition: Expr, holds: bool) -> Expr {
    tested(condition, if holds { BoolTestType::IS_TRUE } else { BoolTestType::IS_NOT_TRUE })
}

/// `IS NOT FALSE`.
pub fn may_hold(condition: Expr) -> Expr {
    tested(condition, BoolTestType::IS_NOT_FALSE)
}

fn tested(condition: Expr, booltesttype: BoolTestType::Type) -> Expr {
    let test = pg_sys::BooleanTest {
        xpr: pg_sys::Expr { type_: NodeTag::T_BooleanTest },
        arg: condition.0.cast(),
        booltesttype,
        location: -1,
    };
    Expr(tree::allocate(test).cast())
}

/// The same condition, which the planner takes to hold for few rows: `condition::integer = 1`.
pub fn rare(condition: Expr) -> Expr {
    Expr::call(pg_sys::F_INT4_BOOL.into(), Type::INT4, &[condition], pg_sys::InvalidOid)
        .equals(Expr::integer(1))
}

/// `value = ANY (values)`, for another server to evaluate.
///
/// A column that is declared as text here may be an enum there, which cannot be compared with text. So
/// it gets a cast that the planner keeps and that leaves an index on it usable.
pub fn remotely_among(value: Expr, values: Vec<crate::pg::value::Value<'_>>) -> Option<Expr> {
    let (test, of) = (value.among(values)?, value.of());
    let other = match of.base() {
        pg_sys::TEXTOID => pg_sys::VARCHAROID,
        pg_sys::VARCHAROID => pg_sys::TEXTOID,
        _ => return Some(test),
    };
    // SAFETY: the test was just made, with the value first. The two types have one representation.
    unsafe {
        let (test, explicit) =
            (&mut *test.0.cast::<pg_sys::ScalarArrayOpExpr>(), pg_sys::CoercionForm::COERCE_EXPLICIT_CAST);
        let cast = pg_sys::makeRelabelType(value.0.cast(), other, -1, of.collation, explicit);
        test.args = tree::list([cast.cast(), tree::item::<pg_sys::Node>(test.args, 1)]);
    }
    Some(test)
}
