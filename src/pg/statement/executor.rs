//! Plans statements and streams their rows.
//!
//! Every statement runs under the active snapshot, so one call sees one state. Rows go to a
//! `DestReceiver`: unlike a cursor it allows a parallel plan, and keeps no row in memory.

use std::cell::RefCell;
use std::ffi::c_int;
use std::ops::ControlFlow;
use std::ptr::null_mut;
use std::time::Instant;

use ocqa_engine::control::Control;
use pgrx::pg_sys::{self, Oid};

use super::select::Statement;
use super::{policy, watch};
use crate::error::Result;
use crate::host::{Host, Traced};
use crate::pg::ast::entry::{Entry, EntryKind, Named};
use crate::pg::ast::query::Query;
use crate::pg::ffi::context::Context;
use crate::pg::ffi::{raw, tree};
use crate::pg::value::Kind;
use crate::pg::value::row::{Row, kinds_in};
use crate::pg::{boundary, in_context};

const SOURCE: &std::ffi::CStr = c"statement of pg_ocqa";

/// How to plan and run a statement.
#[derive(Clone, Copy, Default)]
pub struct PlanOptions<'a> {
    /// Look rows up through an index, in its order, rather than hash them.
    pub by_index: bool,
    /// Use no parallel workers.
    pub serial: bool,
    /// Where to list the relations that the statement's functions read.
    pub function_reads: Option<&'a RefCell<Vec<Named>>>,
}

/// What the planner expects of a statement: its rows, its cost up to the first, and its cost from there on.
#[derive(Clone, Copy)]
pub struct Forecast {
    pub rows: f64,
    pub start: f64,
    pub rest: f64,
}

pub struct Plan<'a> {
    statement: &'a Statement,
    pub(in crate::pg) planned: *mut pg_sys::PlannedStmt,
    plan_options: PlanOptions<'a>,
    /// The functions that only policies call, if reads are watched.
    policies: Vec<Oid>,
    /// Holds the plan, and later the executor.
    context: Context,
}

/// Sets one of the server's variables until it is dropped. SET is not allowed here, as this may
/// run between the rows of a parallel plan.
pub(in crate::pg) struct Switch<T: Copy> {
    variable: *mut T,
    before: T,
}

impl<T: Copy> Switch<T> {
    /// # Safety
    /// `variable` is a global of the server's.
    pub(in crate::pg) unsafe fn set(variable: *mut T, value: T) -> Self {
        // SAFETY: a global is always there, and only this thread uses it.
        Self { variable, before: unsafe { variable.replace(value) } }
    }
}

impl<T: Copy> Drop for Switch<T> {
    fn drop(&mut self) {
        // SAFETY: the global is still there.
        unsafe { self.variable.write(self.before) }
    }
}

/// Runs `work`, in which plans group each partition by itself or never do, and hash only if they `may_hash`.
pub fn steered<T>(partitionwise: bool, may_hash: bool, work: impl FnOnce() -> T) -> T {
    let hashing = [&raw mut pg_sys::enable_hashjoin, &raw mut pg_sys::enable_hashagg];
    // SAFETY: all three are globals of the planner's.
    let _switches = unsafe {
        let grouping = Switch::set(&raw mut pg_sys::enable_partitionwise_aggregate, partitionwise);
        (grouping, (!may_hash).then(|| hashing.map(|switch| Switch::set(switch, false))))
    };
    work()
}

/// Runs `work`, in which any attempt to write fails.
pub(in crate::pg) fn read_only<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: this is a global of the server's.
    let _read_only = unsafe { Switch::set(&raw mut pg_sys::XactReadOnly, true) };
    work()
}

/// A step of a plan that is alive, and those under it, but for those of subqueries and appends.
fn steps_from(first: *mut pg_sys::Plan) -> Vec<*mut pg_sys::Plan> {
    let (mut steps, mut open) = (Vec::new(), vec![first]);
    while let Some(step) = open.pop() {
        // SAFETY: the plan is alive.
        if let Some(own) = unsafe { step.as_ref() } {
            steps.push(step);
            open.extend([own.lefttree, own.righttree]);
        }
    }
    steps
}

/// Whether such a step reads only the rows that indexes find.
fn is_indexed(first: *mut pg_sys::Plan) -> bool {
    use pg_sys::NodeTag::{T_BitmapIndexScan, T_IndexOnlyScan, T_IndexScan};
    // SAFETY: the plan is alive, and each step has the type that its tag names.
    steps_from(first).into_iter().all(|step| unsafe {
        match (*step).type_ {
            T_IndexScan => !(*step.cast::<pg_sys::IndexScan>()).indexqual.is_null(),
            T_IndexOnlyScan => !(*step.cast::<pg_sys::IndexOnlyScan>()).indexqual.is_null(),
            other => other == T_BitmapIndexScan || !(*step).lefttree.is_null(),
        }
    })
}

impl<'a> Plan<'a> {
    /// For a statement over stores. They have no statistics, so the planner may expect one row of a join that
    /// has many, and scan a table for each. This avoids such a loop if that seems to cost little more.
    pub fn cautious(statement: &'a Statement, plan_options: PlanOptions<'a>) -> Self {
        let plan = Self::new(statement, plan_options);
        // SAFETY: the plan is alive, and a loop has an inner side.
        let rescans = |step: *mut pg_sys::Plan| unsafe {
            (*step).type_ == pg_sys::NodeTag::T_NestLoop && !is_indexed((*step).righttree)
        };
        if statement.stores.is_empty()
            || !steps_from(unsafe { (*plan.planned).planTree }).into_iter().any(rescans)
        {
            return plan;
        }
        // SAFETY: this is a global of the planner's.
        let _loops = unsafe { Switch::set(&raw mut pg_sys::enable_nestloop, false) };
        let other = Self::new(statement, plan_options);
        if other.cost() <= 4.0 * plan.cost() { other } else { plan }
    }

    pub fn new(statement: &'a Statement, plan_options: PlanOptions<'a>) -> Self {
        let mut switches = Vec::new();
        if plan_options.by_index {
            let hashing = [
                &raw mut pg_sys::enable_hashjoin,
                &raw mut pg_sys::enable_mergejoin,
                &raw mut pg_sys::enable_hashagg,
            ];
            // SAFETY: these are globals of the planner's.
            switches.extend(hashing.map(|switch| unsafe { Switch::set(switch, false) }));
        }
        let options = if plan_options.serial { 0 } else { pg_sys::CURSOR_OPT_PARALLEL_OK as c_int };
        let context = Context::new();
        // SAFETY: the rewriter and the planner change their input, so they get a copy. A SELECT is
        // rewritten into exactly one query.
        let rewritten = context.enter(|| unsafe {
            let query = tree::copy(statement.query.0);
            // It runs under the text `SOURCE`, so it must not point into the text that it was parsed from.
            // pg_stat_statements would copy so many bytes, and count the run as one of that query.
            ((*query).stmt_location, (*query).stmt_len, (*query).queryId) = (-1, 0, 0);
            tree::item(raw::QueryRewrite(query), 0)
        });
        let policies = match plan_options.function_reads {
            Some(_) => policy::mark_calls(Query(rewritten)),
            None => Vec::new(),
        };
        let plan = || unsafe {
            let planned = raw::pg_plan_query(rewritten, SOURCE.as_ptr(), options, null_mut());
            // Compiling cannot be canceled, and costs more than it saves on such statements.
            (*planned).jitFlags = 0;
            planned
        };
        let planned = context.enter(|| plan_options.observe(null_mut(), &policies, plan));
        Self { statement, planned, plan_options, policies, context }
    }

    /// The planner's estimate of the rows returned.
    pub fn estimated_rows(&self) -> f64 {
        // SAFETY: the plan is alive, here and below.
        unsafe { (*(*self.planned).planTree).plan_rows }
    }

    pub fn cost(&self) -> f64 {
        unsafe { (*(*self.planned).planTree).total_cost }
    }

    pub fn forecast(&self) -> Forecast {
        let start = unsafe { (*(*self.planned).planTree).startup_cost };
        Forecast { rows: self.estimated_rows(), start, rest: self.cost() - start }
    }

    /// The planner's estimate of the most rows that any step yields.
    pub fn largest_step(&self) -> f64 {
        let steps = steps_from(unsafe { (*self.planned).planTree });
        steps.into_iter().map(|step| unsafe { (*step).plan_rows }).fold(0.0, f64::max)
    }

    /// For a LIMIT in a subquery: what its input costs if it runs to its end, and whether that reads only
    /// through indexes.
    pub fn under_limit(&self) -> Option<(f64, bool)> {
        use pg_sys::NodeTag::{T_Limit, T_SubqueryScan};
        let limit = |step: *mut pg_sys::Plan| unsafe {
            let is_subquery = (*step).type_ == T_SubqueryScan;
            let step = if is_subquery { (*step.cast::<pg_sys::SubqueryScan>()).subplan } else { step };
            ((*step).type_ == T_Limit).then(|| (*step).lefttree)
        };
        let input = steps_from(unsafe { (*self.planned).planTree }).into_iter().find_map(limit)?;
        Some((unsafe { (*input).total_cost }, is_indexed(input)))
    }

    /// Every relation that the plan reads.
    pub fn relations(&self) -> Vec<Oid> {
        let entries =
            unsafe { tree::items((*self.planned).rtable) }.into_iter().map(|entry| Entry(entry).kind());
        entries
            .filter_map(|kind| if let EntryKind::Relation(named) = kind { Some(named.id) } else { None })
            .collect()
    }

    /// Runs the statement until `receive` has seen all rows or breaks. What `receive` allocates in
    /// the current memory context lasts only until it returns.
    pub fn run(
        &self,
        host: &Host,
        receive: &mut dyn FnMut(Row<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut traced = None;
        if let Some(trace) = host.trace.borrow_mut().as_mut() {
            traced = Some((trace.statements.len(), Instant::now()));
            trace.statements.push(Traced { sql: self.statement.sql()?, rows: 0, time: Default::default() });
        }
        let mut receiver = Receiver {
            base: pg_sys::DestReceiver {
                receiveSlot: Some(Receiver::receive),
                rStartup: Some(Receiver::start),
                rShutdown: Some(Receiver::end),
                rDestroy: Some(Receiver::end),
                mydest: pg_sys::CommandDest::DestNone,
            },
            receive,
            host,
            kinds: Vec::new(),
            scratch: Context::new(),
            rows: 0,
            outcome: Ok(()),
        };
        let destination = (&raw mut receiver).cast();
        // SAFETY: the plan is alive, and the receiver and the stores outlive the executor.
        let run = || unsafe {
            let environment = pg_sys::create_queryEnv();
            for store in self.statement.stores.iter().chain(host.stores.borrow().iter()) {
                pg_sys::register_ENR(environment, store.relation);
            }
            let run = || execute(self.planned, destination, environment, || self.statement.is_printable());
            self.plan_options.observe((*self.planned).rtable, &self.policies, run);
        };
        self.context.enter(|| match &self.statement.contexts[..] {
            [] => run(),
            contexts => in_context(&contexts.join("\n"), || {
                run();
                Ok(())
            }),
        });
        if let (Some((index, started)), Some(trace)) = (traced, host.trace.borrow_mut().as_mut()) {
            (trace.statements[index].rows, trace.statements[index].time) = (receiver.rows, started.elapsed());
        }
        receiver.outcome.and_then(|()| Ok(host.poll()?))
    }

    /// Runs the statement to its end.
    pub fn for_each(&self, host: &Host, mut receive: impl FnMut(Row<'_>) -> Result<()>) -> Result<()> {
        self.run(host, &mut |row| receive(row).map(ControlFlow::Continue))
    }
}

/// Runs a plan under the active snapshot. After an error, the abort releases the executor.
///
/// # Safety
/// `planned` is a plan of a SELECT, `destination` takes its rows, and `environment` has the stores that it reads.
pub(in crate::pg) unsafe fn execute(
    planned: *mut pg_sys::PlannedStmt,
    destination: *mut pg_sys::DestReceiver,
    environment: *mut pg_sys::QueryEnvironment,
    is_printable: impl FnOnce() -> bool,
) {
    // SAFETY: these are the steps of the executor's protocol, in their order.
    unsafe {
        let query = pg_sys::CreateQueryDesc(
            planned,
            SOURCE.as_ptr(),
            pg_sys::GetActiveSnapshot(),
            null_mut(),
            destination,
            null_mut(),
            environment,
            0,
        );
        raw::ExecutorStart(query, 0);
        #[cfg(not(feature = "pg18"))]
        raw::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0, true);
        #[cfg(feature = "pg18")]
        raw::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0);
        raw::ExecutorFinish(query);
        // auto_explain would fail on such a plan, and it passes over one that was not timed.
        if !(*query).totaltime.is_null() && !is_printable() {
            (*query).totaltime = null_mut();
        }
        raw::ExecutorEnd(query);
        pg_sys::FreeQueryDesc(query);
    }
}

impl PlanOptions<'_> {
    pub(in crate::pg) fn observe<T>(
        self,
        own: *mut pg_sys::List,
        policies: &[Oid],
        work: impl FnOnce() -> T,
    ) -> T {
        // A function that is not volatile itself may still call one that writes.
        read_only(|| match self.function_reads {
            Some(seen) => watch::watching(own, policies, seen, work),
            None => work(),
        })
    }
}

#[repr(C)]
struct Receiver<'a, 'b> {
    base: pg_sys::DestReceiver,
    receive: &'a mut (dyn FnMut(Row<'_>) -> Result<ControlFlow<()>> + 'b),
    host: &'a Host,
    kinds: Vec<Kind>,
    scratch: Context,
    rows: u64,
    outcome: Result<()>,
}

impl Receiver<'_, '_> {
    unsafe extern "C-unwind" fn start(this: *mut pg_sys::DestReceiver, _: c_int, columns: pg_sys::TupleDesc) {
        // SAFETY: `this` is the first field of a `Receiver`, and the executor describes the rows that follow.
        boundary(|| unsafe {
            (*this.cast::<Receiver<'_, '_>>()).kinds = kinds_in(columns);
            Ok(())
        })
    }

    unsafe extern "C-unwind" fn end(_: *mut pg_sys::DestReceiver) {}

    unsafe extern "C-unwind" fn receive(
        slot: *mut pg_sys::TupleTableSlot,
        this: *mut pg_sys::DestReceiver,
    ) -> bool {
        // SAFETY: `this` is the first field of a `Receiver`, and the slot holds a row until we return.
        boundary(|| unsafe {
            let this = &mut *this.cast::<Receiver<'_, '_>>();
            let flow = this.take(slot).unwrap_or_else(|error| {
                this.outcome = Err(error);
                ControlFlow::Break(())
            });
            Ok(flow.is_continue())
        })
    }

    /// # Safety
    /// The slot holds a row of the statement.
    #[inline]
    unsafe fn take(&mut self, slot: *mut pg_sys::TupleTableSlot) -> Result<ControlFlow<()>> {
        let row = unsafe { Row::of_slot(slot, &self.kinds) };
        self.rows += 1;
        if self.rows.is_multiple_of(256) {
            self.host.progress("reading rows", self.rows, 0);
            self.host.poll()?;
        }
        let flow = self.scratch.enter(|| (self.receive)(row));
        self.scratch.reset();
        flow
    }
}
