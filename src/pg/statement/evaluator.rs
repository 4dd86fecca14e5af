//! Evaluates expressions on rows in memory, without a statement.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum};

use super::executor::PlanOptions;
use crate::error::Result;
use crate::pg::ast::expr::Expr;
use crate::pg::ffi::context::Context;
use crate::pg::ffi::guard::guard;
use crate::pg::ffi::raw;
use crate::pg::value::row::{Row, RowBuffer, kinds_of};
use crate::pg::value::types::{Storage, Type};
use crate::pg::value::{Kind, Value, datum};

/// Conditions and outputs without subqueries or set-returning functions, over the columns of item 0.
pub struct Evaluator<'a> {
    conditions: Vec<*mut pg_sys::ExprState>,
    outputs: Vec<Output>,
    context: *mut pg_sys::ExprContext,
    plan_options: PlanOptions<'a>,
    kinds: Vec<Kind>,
    input: RowBuffer,
    output: RowBuffer,
    /// Holds the outputs of the latest row.
    memory: Context,
}

enum Output {
    Column(usize),
    Computed(*mut pg_sys::ExprState, Kind),
}

// SAFETY, for this block: the slot has the types that the expressions were made for, and points to
// `input` while they run. Errors pass through `guard`.
impl<'a> Evaluator<'a> {
    pub fn new(
        types: &[Type],
        conditions: &[Expr],
        outputs: &[Expr],
        plan_options: PlanOptions<'a>,
    ) -> Result<Self> {
        super::store::check_width(types.len())?;
        let compile = |expr: &Expr| {
            plan_options.observe(null_mut(), &[], || unsafe {
                raw::ExecInitExpr(raw::expression_planner(expr.0.cast()).cast(), null_mut())
            })
        };
        let output = |expr: &Expr| match expr.as_column() {
            Some(column) => Output::Column(column.number as usize - 1),
            None => Output::Computed(compile(expr), Kind::of(expr.of())),
        };
        let context = unsafe { pg_sys::CreateStandaloneExprContext() };
        let descriptor = datum::descriptor(types.iter().map(|&of| ("value", of)));
        unsafe {
            (*context).ecxt_scantuple =
                pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual);
            pg_sys::ExecStoreAllNullTuple((*context).ecxt_scantuple);
        }
        let (conditions, outputs) =
            (conditions.iter().map(compile).collect(), outputs.iter().map(output).collect());
        Ok(Self {
            conditions,
            outputs,
            context,
            plan_options,
            kinds: kinds_of(types.iter().copied()),
            input: RowBuffer::default(),
            output: RowBuffer::default(),
            memory: Context::new(),
        })
    }

    /// The outputs on the row made of these two, if it meets the conditions.
    pub fn on<'r>(&'r mut self, first: Row<'r>, second: Row<'r>) -> Option<Row<'r>> {
        let (context, input) = (self.context, self.input.fill(first.iter().chain(second.iter())));
        let slot = unsafe { &mut *(*context).ecxt_scantuple };
        (slot.tts_values, slot.tts_isnull) = input.arrays(&self.kinds);
        let value = |state: *mut pg_sys::ExprState| {
            let mut null = false;
            let evaluate = unsafe { (*state).evalfunc }.expect("the expression is compiled");
            let value: Datum = unsafe { guard(|| evaluate(state, context, &mut null)) };
            (!null).then_some(value)
        };
        let output = |output: &Output| match *output {
            Output::Column(column) => input.get(column),
            Output::Computed(state, kind) => value(state).map(|value| unsafe {
                // A function may change or free an expanded value that it gets for writing.
                let is_varlena = kind.storage() == Storage::Varlena;
                Value::new(
                    if is_varlena { raw::MakeExpandedObjectReadOnlyInternal(value) } else { value },
                    kind,
                )
            }),
        };
        let holds =
            |&condition: &*mut pg_sys::ExprState| value(condition).is_some_and(|held| held.value() != 0);
        let buffer = &mut self.output;
        let (conditions, outputs) = (&self.conditions, &self.outputs);
        let row = || conditions.iter().all(holds).then(move || buffer.fill(outputs.iter().map(output)));
        self.memory.reset();
        self.memory.enter(|| self.plan_options.observe(null_mut(), &[], row))
    }
}
