//! What the operators share while a query runs.

use std::cell::Cell;
use std::rc::Rc;

use ocqa_engine::presence::Presence;
use ocqa_engine::request::Request;
use rustc_hash::FxHashMap;

use super::repairs::Repairs;
use super::table::Table;
use crate::error::Result;
use crate::host::Host;
use crate::load::{Conflicts, FunctionWatch};
use crate::pg::ast::expr::{Column, Expr};
use crate::pg::statement::evaluator::Evaluator;
use crate::pg::statement::store::Store;
use crate::pg::value::Owned;
use crate::pg::value::row::Row;
use crate::query::operators::{Node, place_of};
use crate::values::RowSet;

/// Takes a row with its context and presence, which is not [`Presence::NEVER`]. The row, and what the sink
/// allocates in the current memory context, last only until it returns.
pub type Sink<'s, 'a> = dyn FnMut(&mut Repairs<'a>, u32, Row<'_>, Presence) -> Result<()> + 's;

/// What is known of an aggregate's value in one group without listing its cases.
#[derive(Clone, Default)]
pub struct Totals {
    pub expected: Option<f64>,
    pub bounds: Option<[Owned; 2]>,
}

pub struct Run<'a, 'b> {
    pub(super) host: &'a Host,
    pub(super) conflicts: &'b mut Conflicts<'a>,
    pub(super) function_watch: &'b FunctionWatch,
    pub(super) request: &'b Request,
    pub repairs: Repairs<'a>,
    /// Whether scans must hand on their rows in the order of their statements.
    pub(super) keeps_order: bool,
    pub(super) shared: FxHashMap<*const Node, Rc<Table>>,
    /// For each group that a summary asked about, the totals of each call.
    pub totals: Vec<Vec<Totals>>,
}

/// The values that the rows around a subquery give its parameters. Each row of it is a *context*.
pub struct Domain {
    pub(super) columns: Vec<Column>,
    pub(super) rows: RowSet,
    /// The contexts for which no more rows are needed.
    pub(super) done: Vec<Cell<bool>>,
}

impl Domain {
    /// One context, with no parameters.
    pub fn unit(host: &Host) -> Result<Self> {
        let mut rows = RowSet::new(Vec::new());
        rows.intern(Row::EMPTY, host)?;
        Ok(Self { columns: Vec::new(), rows, done: vec![Cell::new(false)] })
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    /// The contexts that need more rows, each after its number.
    pub(super) fn store(&self) -> Result<Store> {
        self.rows.store("contexts", self.rows.numbers().filter(|&context| !self.done[context as usize].get()))
    }

    pub(super) fn is_done(&self) -> bool {
        self.done.iter().all(Cell::get)
    }
}

impl<'a, 'b> Run<'a, 'b> {
    /// The keyed relations were entered in `conflicts`, to count their copies.
    pub fn new(
        host: &'a Host,
        conflicts: &'b mut Conflicts<'a>,
        function_watch: &'b FunctionWatch,
        request: &'b Request,
        repairs: Repairs<'a>,
    ) -> Self {
        Self {
            host,
            conflicts,
            function_watch,
            request,
            repairs,
            keeps_order: false,
            shared: Default::default(),
            totals: Default::default(),
        }
    }

    /// Evaluates expressions on a row with these columns, followed by the row of its context.
    pub(super) fn evaluator(
        &self,
        columns: &[Column],
        domain: &Domain,
        conditions: &[Expr],
        outputs: &[Expr],
    ) -> Result<Evaluator<'b>> {
        let columns = [columns, &domain.columns].concat();
        let placed =
            |exprs: &[Expr]| exprs.iter().map(|&expr| over(expr, &columns, 1)).collect::<Result<Vec<_>>>();
        let types: Vec<_> = columns.iter().map(|column| column.of).collect();
        Evaluator::new(&types, &placed(conditions)?, &placed(outputs)?, self.function_watch.plan_options())
    }
}

/// An expression over item 0, which has these columns from number `first` on.
pub(super) fn over(expr: Expr, columns: &[Column], first: usize) -> Result<Expr> {
    expr.with_columns(&mut |column| {
        let place = place_of(columns, column).expect("an operator has the columns that it reads");
        Ok(Expr::column(0, (first + place) as i16, column.of))
    })
}
