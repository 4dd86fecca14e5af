//! Conditions on the rows of a function, on their way from the planner into the call.
//!
//! They travel as arguments after the declared ones: the conditions in one constant, and then the
//! values that only the executor knows, in one row. PostgreSQL still tests every row, so a call may ignore any
//! condition.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::call::Call;
use crate::pg::ast::expr::{Expr, Form};
use crate::pg::ast::quoted;
use crate::pg::catalog::relation;
use crate::pg::ffi::tree;
use crate::pg::value::types::Type;
use crate::pg::value::{Kind, Value, datum};

/// The kinds of node whose value follows from their parts and their functions alone.
const PLAIN: [NodeTag; 22] = [
    NodeTag::T_ArrayExpr,
    NodeTag::T_BoolExpr,
    NodeTag::T_BooleanTest,
    NodeTag::T_CaseExpr,
    NodeTag::T_CaseTestExpr,
    NodeTag::T_CoalesceExpr,
    NodeTag::T_CoerceViaIO,
    NodeTag::T_Const,
    NodeTag::T_DistinctExpr,
    NodeTag::T_FieldSelect,
    NodeTag::T_FuncExpr,
    NodeTag::T_List,
    NodeTag::T_MinMaxExpr,
    NodeTag::T_NullIfExpr,
    NodeTag::T_NullTest,
    NodeTag::T_OpExpr,
    NodeTag::T_Param,
    NodeTag::T_RelabelType,
    NodeTag::T_RowCompareExpr,
    NodeTag::T_ScalarArrayOpExpr,
    NodeTag::T_SubscriptingRef,
    NodeTag::T_Var,
];

const TIMES: [Oid; 6] = [
    pg_sys::DATEOID,
    pg_sys::TIMEOID,
    pg_sys::TIMETZOID,
    pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID,
    pg_sys::INTERVALOID,
];

/// A condition of the planner's that means the same inside a call, where `search_path` is another.
#[derive(Clone)]
pub struct Portable {
    /// Its parameters are places in `values`, from 1.
    condition: Expr,
    values: Vec<Expr>,
}

// SAFETY, for the rest of this file: the pointers are expressions, and each cast follows a tag.
impl Portable {
    /// # Safety
    /// `clause` is a planned condition on one function in FROM. `subqueries` are the numbers of the parameters
    /// that run a subquery when they are first read.
    pub(in crate::pg) unsafe fn new(clause: *mut Node, subqueries: &[i32]) -> Option<Self> {
        if unsafe { pg_sys::contain_volatile_functions(clause) || pg_sys::contain_subplans(clause) } {
            return None;
        }
        // A value is computed before the call, so nothing that the condition might skip becomes one.
        let skips = any_node(clause, |node| match unsafe { (*node).type_ } {
            NodeTag::T_CaseExpr | NodeTag::T_CoalesceExpr | NodeTag::T_ArrayCoerceExpr => true,
            NodeTag::T_BoolExpr => !matches!(Expr(node).form(), Form::Not(_)),
            _ => false,
        });
        if skips
            && any_node(clause, |node| executor_parameter(node).is_some_and(|own| subqueries.contains(&own)))
        {
            return None;
        }
        let mut values = Vec::new();
        let mut hoist = |node: *mut Node, _| {
            let is_value = match unsafe { (*node).type_ } {
                NodeTag::T_Param => true,
                NodeTag::T_Const | NodeTag::T_List => false,
                _ => !skips && !unsafe { pg_sys::contain_var_clause(node) },
            };
            Ok(is_value.then(|| {
                values.push(Expr(node));
                parameter(values.len(), Expr(node).of()).0
            }))
        };
        let condition = Expr(unsafe { tree::rewrite(clause, &mut hoist) }.ok()?);
        let plain = !any_node(condition.0, |node| !is_plain(node));
        (plain && condition.columns().iter().all(|column| column.number > 0))
            .then_some(Self { condition, values })
    }

    /// Whether a value comes from another part of the plan.
    pub(in crate::pg) fn reads_plan(&self) -> bool {
        self.values.iter().any(|value| any_node(value.0, |node| executor_parameter(node).is_some()))
    }

    pub(in crate::pg) fn value_count(&self) -> usize {
        self.values.len()
    }

    /// The condition with the values that `guess` can tell, for an estimate.
    pub(in crate::pg) fn guessed(&self, guess: impl Fn(Expr) -> Option<Expr>) -> Expr {
        with_parameters(self.condition, |place, of| {
            guess(self.values[place]).unwrap_or_else(|| parameter(place + 1, of))
        })
    }
}

/// The most values of all the conditions of a call, which is the most fields of a row.
pub(in crate::pg) const MOST_VALUES: usize = pg_sys::MaxTupleAttributeNumber as usize;

/// The number of a parameter that another part of the plan sets.
fn executor_parameter(node: *mut Node) -> Option<i32> {
    let parameter = unsafe { ((*node).type_ == NodeTag::T_Param).then(|| &*node.cast::<pg_sys::Param>()) }?;
    (parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC).then_some(parameter.paramid)
}

/// The arguments that carry some conditions.
pub(in crate::pg) fn arguments<'a>(conditions: impl Iterator<Item = &'a Portable>) -> [*mut Node; 2] {
    let (mut trees, mut fields) = (Vec::new(), Vec::new());
    for Portable { condition, values } in conditions {
        trees.push(with_parameters(*condition, |place, of| parameter(fields.len() + place + 1, of)).0);
        fields.extend(values.iter().map(|&value| ("value".to_owned(), value)));
    }
    [quoted::pack(tree::list(trees)), Expr::row(Type::RECORD, &fields).0]
}

/// The conditions that a call was given. Their columns are those of its result.
pub fn received(call: &Call) -> Vec<Expr> {
    let first = call.declared_count();
    let conditions = quoted::unpack(call, first);
    // SAFETY: a call that has packed conditions got both arguments from `arguments`, so this one is a row.
    let values = match call.datum(first + 1).filter(|_| !conditions.is_empty()) {
        Some(row) => unsafe { datum::row_parts(row) }.1,
        None => Vec::new(),
    };
    let constant = |place: usize, of: Type| match values[place] {
        // SAFETY: the field has that type, and lasts as long as the call.
        (own, Some(value)) => Expr::constant(of, unsafe { Value::new(value, Kind::of(own)) }),
        (_, None) => Expr::null(of),
    };
    conditions.into_iter().map(|condition| with_parameters(Expr(condition), constant)).collect()
}

impl Expr {
    /// For a comparison of a `float8` column with a constant, the column's number and the least value that passes.
    pub fn lower_bound(self) -> Option<(i16, f64)> {
        let Form::Operator { id, left, right, .. } = self.form() else { return None };
        let (column, bound, id) = match (left.as_column(), right.as_column()) {
            (Some(column), None) => (column, right, id),
            (None, Some(column)) => (column, left, unsafe { pg_sys::get_commutator(id) }),
            _ => return None,
        };
        let strategy = unsafe { pg_sys::get_op_opfamily_strategy(id, Type::FLOAT8.order_family()) };
        if column.of != Type::FLOAT8 || strategy < pg_sys::BTEqualStrategyNumber as i32 {
            return None;
        }
        let bound = unsafe { pg_sys::eval_const_expressions(null_mut(), bound.cast(Type::FLOAT8).0) };
        let bound = unsafe { ((*bound).type_ == NodeTag::T_Const).then(|| &*bound.cast::<pg_sys::Const>()) }?;
        (!bound.constisnull).then(|| (column.number, datum::to_float(bound.constvalue)))
    }
}

fn parameter(number: usize, of: Type) -> Expr {
    let parameter = pg_sys::Param {
        xpr: pg_sys::Expr { type_: NodeTag::T_Param },
        paramkind: pg_sys::ParamKind::PARAM_EXTERN,
        paramid: number as i32,
        paramtype: of.id,
        paramtypmod: of.modifier,
        paramcollid: of.collation,
        location: -1,
    };
    Expr(tree::allocate(parameter).cast())
}

/// A copy with what `replace` makes of each parameter's place, from 0, and type.
fn with_parameters(condition: Expr, replace: impl Fn(usize, Type) -> Expr) -> Expr {
    let mut step = |node: *mut Node, _| unsafe {
        let number = ((*node).type_ == NodeTag::T_Param).then(|| (*node.cast::<pg_sys::Param>()).paramid);
        Ok(number.map(|number| replace(number as usize - 1, Expr(node).of()).0))
    };
    Expr(unsafe { tree::rewrite(condition.0, &mut step) }.expect("the step does not fail"))
}

fn any_node(root: *mut Node, test: impl Fn(*mut Node) -> bool) -> bool {
    let mut found = false;
    let mut visit = |node: *mut Node, _| {
        found |= test(node);
        Ok(!found)
    };
    unsafe { tree::walk(root, &mut visit) }.expect("the visit does not fail");
    found
}

fn is_plain(node: *mut Node) -> bool {
    unsafe extern "C-unwind" fn note(function: Oid, found: *mut c_void) -> bool {
        unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
        false
    }
    let mut functions: Vec<Oid> = Vec::new();
    unsafe {
        pg_sys::check_functions_in_node(node, Some(note), (&raw mut functions).cast());
        PLAIN.contains(&(*node).type_) && functions.into_iter().all(ignores_search_path)
    }
}

/// Whether a function is compiled and immutable, or is stable only for the time zone and the like.
fn ignores_search_path(id: Oid) -> bool {
    let Some(function) = relation::function(id) else { return false };
    let (mut types, mut count) = (null_mut(), 0);
    unsafe {
        if pg_sys::func_volatile(id) as u8 == pg_sys::PROVOLATILE_IMMUTABLE {
            return function.is_builtin || function.is_compiled;
        }
        let result = pg_sys::get_func_signature(id, &mut types, &mut count);
        let arguments = (0..count as usize).map(|place| *types.add(place));
        function.is_builtin && arguments.chain([result]).any(|of| TIMES.contains(&of))
    }
}
