//! Evaluates expressions on rows in memory, without a statement.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum};

use super::datum::{self, Row, RowBuffer};
use super::executor::PlanOptions;
use super::expr::Expr;
use super::guard::guard;
use super::raw;
use super::types::{Storage, Type};
use crate::error::Result;

/// Conditions and outputs without subqueries or set-returning functions, over the columns of item 0.
pub struct Evaluator<'a> {
    conditions: Vec<*mut pg_sys::ExprState>,
    outputs: Vec<Output>,
    context: *mut pg_sys::ExprContext,
    plan_options: PlanOptions<'a>,
    input: RowBuffer,
    output: RowBuffer,
}

enum Output {
    Column(usize),
    Computed(*mut pg_sys::ExprState, Storage),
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
            None => Output::Computed(compile(expr), expr.of().storage()),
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
            input: RowBuffer::default(),
            output: RowBuffer::default(),
        })
    }

    /// The outputs on the row made of these two, if it meets the conditions. They are allocated in the
    /// current memory context.
    pub fn on(&mut self, first: Row<'_>, second: Row<'_>) -> Option<Row<'_>> {
        let (context, input, output) = (self.context, &mut self.input, &mut self.output);
        let slot = unsafe { &mut *(*context).ecxt_scantuple };
        input.fill(slot.tts_tupleDescriptor, first.iter().chain(second.iter()));
        (slot.tts_values, slot.tts_isnull) = (input.values.as_mut_ptr(), input.nulls.as_mut_ptr());
        let value = |state: *mut pg_sys::ExprState| {
            let mut null = false;
            let evaluate = unsafe { (*state).evalfunc }.expect("the expression is compiled");
            let value: Datum = unsafe { guard(|| evaluate(state, context, &mut null)) };
            (!null).then_some(value)
        };
        self.plan_options.observe(null_mut(), &[], || {
            let holds = |&condition: &*mut pg_sys::ExprState| value(condition).is_some_and(datum::to_bool);
            self.conditions.iter().all(holds).then(|| {
                output.set(self.outputs.iter().map(|output| match *output {
                    Output::Column(column) => input.row().get(column),
                    // A function may change or free an expanded value that it gets for writing.
                    Output::Computed(state, Storage::Varlena) => {
                        value(state).map(|value| unsafe { raw::MakeExpandedObjectReadOnlyInternal(value) })
                    }
                    Output::Computed(state, _) => value(state),
                }))
            })
        })?;
        Some(self.output.row())
    }
}
