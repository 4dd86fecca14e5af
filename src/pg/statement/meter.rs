//! A budget of work for the joins of a plan, which holds however wrong the planner's estimates are.
//!
//! A meter is a plan node that passes its child's rows on, and ends them early once it has passed
//! too many. The plan then finishes by itself, with rows missing, and [`Meters::ran_out`] says so.
//! Meters stand only where fewer rows below mean fewer rows above, so no expression meets a row that
//! the full plan would not have shown it.
//!
//! The executor's callbacks here hold nothing with a destructor and call the server unguarded, so an
//! error jumps over them as it does over C.

use std::ffi::{CStr, c_int, c_void};
use std::ptr::null_mut;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use pgrx::pg_sys::{self, CustomScan, CustomScanState, JoinType, NodeTag, PlanState};

use super::executor::Plan;
use crate::pg::ffi::tree;

const NAME: &CStr = c"pg_ocqa meter";
/// Meters are numbered from here, past any node of the planner's.
const FIRST_NODE: c_int = 1 << 24;
/// The budget that is left in the plan for a meter that ran out.
const SPENT: f64 = -1.0;
/// A join on another server cannot be metered, so it may have only so many tables.
const MOST_REMOTE_TABLES: c_int = 3;

unsafe extern "C-unwind" {
    fn ExecInitNode(plan: *mut pg_sys::Plan, estate: *mut pg_sys::EState, flags: c_int) -> *mut PlanState;
    fn ExecReScan(state: *mut PlanState);
    fn ExecEndNode(state: *mut PlanState);
    fn palloc0(size: usize) -> *mut c_void;
}

/// The meters of one plan. They outlast it, in the call's memory.
pub struct Meters {
    nodes: Vec<*mut CustomScan>,
    budget: f64,
    covers_all: bool,
}

impl Meters {
    /// Lets each join inside the plan, and the inner side of each nested loop, yield about `budget`
    /// rows in each process. The plan's own rows are the caller's to count. `None` if some join
    /// cannot be metered.
    pub fn install(plan: &mut Plan<'_>, budget: f64) -> Option<Self> {
        let mut meters = Self { nodes: Vec::new(), budget, covers_all: true };
        // SAFETY: the plan is alive and has not started.
        unsafe { meters.descend(&raw mut (*plan.planned).planTree, false) };
        meters.covers_all.then_some(meters)
    }

    /// After the plan has run, whether rows are missing from its result.
    pub fn ran_out(&self) -> bool {
        // SAFETY: the nodes live as long as the call.
        self.nodes.iter().any(|&node| unsafe { (*node).scan.plan.total_cost == SPENT })
    }

    /// # Safety
    /// `link` points to a plan node, or to NULL.
    unsafe fn descend(&mut self, link: *mut *mut pg_sys::Plan, under_join: bool) {
        unsafe {
            let plan = *link;
            let Some(tag) = plan.as_ref().map(|plan| plan.type_) else { return };
            let (outer, inner) = (&raw mut (*plan).lefttree, &raw mut (*plan).righttree);
            match tag {
                NodeTag::T_NestLoop | NodeTag::T_HashJoin | NodeTag::T_MergeJoin => {
                    let kind = (*plan.cast::<pg_sys::Join>()).jointype;
                    let both = matches!(kind, JoinType::JOIN_INNER | JoinType::JOIN_SEMI);
                    if both || matches!(kind, JoinType::JOIN_LEFT | JoinType::JOIN_ANTI) {
                        self.descend(outer, true);
                    }
                    if both || is_right(kind) {
                        self.descend(inner, true);
                    }
                    if both && tag == NodeTag::T_NestLoop {
                        self.meter_loop(inner, (**outer).plan_rows);
                    }
                    if under_join {
                        self.meter(link, self.budget, 0.0);
                    }
                }
                NodeTag::T_Append | NodeTag::T_MergeAppend => {
                    let parts = match tag {
                        NodeTag::T_Append => (*plan.cast::<pg_sys::Append>()).appendplans,
                        _ => (*plan.cast::<pg_sys::MergeAppend>()).mergeplans,
                    };
                    for part in 0..parts.as_ref().map_or(0, |parts| parts.length as usize) {
                        self.descend((*parts).elements.add(part).cast(), under_join);
                    }
                }
                NodeTag::T_Sort | NodeTag::T_IncrementalSort => self.descend(outer, true),
                NodeTag::T_Hash
                | NodeTag::T_Material
                | NodeTag::T_Memoize
                | NodeTag::T_Result
                | NodeTag::T_Gather
                | NodeTag::T_GatherMerge => self.descend(outer, under_join),
                NodeTag::T_ForeignScan => {
                    let scanned = (*plan.cast::<pg_sys::ForeignScan>()).fs_relids;
                    self.covers_all &= pg_sys::bms_num_members(scanned) <= MOST_REMOTE_TABLES;
                }
                _ => {}
            }
        }
    }

    /// Meters the inner side of a nested loop, which may also do twice the work that the planner expects.
    ///
    /// # Safety
    /// `link` points to a plan node.
    unsafe fn meter_loop(&mut self, link: *mut *mut pg_sys::Plan, loops: f64) {
        // A sequential scan reads all rows however few it yields. Its cost follows the table's true size.
        let (inner, row_cost) = unsafe { (&**link, pg_sys::cpu_tuple_cost) };
        let reads_all = inner.type_ == NodeTag::T_SeqScan && row_cost > 0.0;
        let per_scan = if reads_all { inner.total_cost / row_cost } else { 0.0 };
        unsafe { self.meter(link, self.budget + 2.0 * loops * (per_scan + inner.plan_rows), per_scan) }
    }

    /// Puts a meter above a node. Its `total_cost` holds its budget, and `startup_cost` the charge for a scan.
    ///
    /// # Safety
    /// `link` points to a plan node.
    unsafe fn meter(&mut self, link: *mut *mut pg_sys::Plan, budget: f64, per_scan: f64) {
        unsafe {
            let child = *link;
            // The scan's row is made of the child's columns, and the node's own row of the scan's.
            let columns_of = |source: c_int| {
                let passed = |entry: *mut pg_sys::TargetEntry| {
                    let column = pg_sys::makeVarFromTargetEntry(source, entry);
                    pg_sys::makeTargetEntry(column.cast(), (*entry).resno, null_mut(), (*entry).resjunk)
                };
                tree::list(tree::items((*child).targetlist).into_iter().map(passed))
            };
            let plan = pg_sys::Plan {
                type_: NodeTag::T_CustomScan,
                total_cost: budget,
                startup_cost: per_scan,
                parallel_aware: true,
                async_capable: false,
                plan_node_id: FIRST_NODE + self.nodes.len() as c_int,
                targetlist: columns_of(pg_sys::INDEX_VAR),
                qual: null_mut(),
                lefttree: child,
                righttree: null_mut(),
                initPlan: null_mut(),
                ..*child
            };
            let node = tree::allocate(CustomScan {
                scan: pg_sys::Scan { plan, scanrelid: 0 },
                custom_scan_tlist: columns_of(pg_sys::OUTER_VAR),
                methods: &raw const METHODS.plan,
                ..Default::default()
            });
            self.nodes.push(node);
            *link = node.cast();
        }
    }
}

/// Whether a join yields rows of its inner side, with or without a match.
fn is_right(kind: JoinType::Type) -> bool {
    #[cfg(not(feature = "pg15"))]
    if kind == JoinType::JOIN_RIGHT_ANTI {
        return true;
    }
    #[cfg(feature = "pg18")]
    if kind == JoinType::JOIN_RIGHT_SEMI {
        return true;
    }
    kind == JoinType::JOIN_RIGHT
}

/// Makes meters known by name, as a parallel worker needs them to be.
pub fn register() {
    // SAFETY: the methods are static.
    unsafe { pg_sys::RegisterCustomScanMethods(&raw const METHODS.plan) }
}

struct Methods {
    plan: pg_sys::CustomScanMethods,
    execution: pg_sys::CustomExecMethods,
}

// SAFETY: the pointers are to constants.
unsafe impl Sync for Methods {}

static METHODS: Methods = Methods {
    plan: pg_sys::CustomScanMethods { CustomName: NAME.as_ptr(), CreateCustomScanState: Some(create) },
    execution: pg_sys::CustomExecMethods {
        CustomName: NAME.as_ptr(),
        BeginCustomScan: Some(begin),
        ExecCustomScan: Some(next),
        EndCustomScan: Some(end),
        ReScanCustomScan: Some(rescan),
        MarkPosCustomScan: None,
        RestrPosCustomScan: None,
        EstimateDSMCustomScan: Some(shared_size),
        InitializeDSMCustomScan: Some(share),
        ReInitializeDSMCustomScan: None,
        InitializeWorkerCustomScan: Some(attach),
        ShutdownCustomScan: Some(detach),
        ExplainCustomScan: None,
    },
};

#[repr(C)]
struct Meter {
    base: CustomScanState,
    left: f64,
    ran_out: bool,
    /// Under a Gather, whether the meter has run out in any process.
    shared: *const AtomicBool,
}

// SAFETY, for the callbacks: the executor passes the `Meter` that `create` made, in its usual order of calls.

unsafe extern "C-unwind" fn create(plan: *mut CustomScan) -> *mut pg_sys::Node {
    unsafe {
        let meter = palloc0(size_of::<Meter>()).cast::<Meter>();
        (*meter).base.ss.ps.type_ = NodeTag::T_CustomScanState;
        (*meter).base.methods = &raw const METHODS.execution;
        (*meter).left = (*plan).scan.plan.total_cost;
        meter.cast()
    }
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, estate: *mut pg_sys::EState, flags: c_int) {
    unsafe {
        let own = &raw mut (*node).ss.ps;
        (*own).lefttree = ExecInitNode((*(*own).plan).lefttree, estate, flags);
        // The rows come in the child's slots.
        (*own).resultops = pg_sys::ExecGetResultSlotOps((*own).lefttree, &raw mut (*own).resultopsfixed);
        (*own).resultopsset = true;
    }
}

unsafe extern "C-unwind" fn next(node: *mut CustomScanState) -> *mut pg_sys::TupleTableSlot {
    unsafe {
        let (meter, child) = (node.cast::<Meter>(), (*node).ss.ps.lefttree);
        (*meter).left -= 1.0;
        if (*meter).left < 0.0 {
            (*meter).ran_out = true;
            if let Some(shared) = (*meter).shared.as_ref() {
                shared.store(true, SeqCst);
            }
            return null_mut();
        }
        if !(*child).chgParam.is_null() {
            ExecReScan(child);
        }
        (*child).ExecProcNode.map_or(null_mut(), |next| next(child))
    }
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    unsafe {
        (*node.cast::<Meter>()).left -= (*(*node).ss.ps.plan).startup_cost;
        // A child whose parameters changed starts again when it is next asked for a row.
        let child = (*node).ss.ps.lefttree;
        if (*child).chgParam.is_null() {
            ExecReScan(child);
        }
    }
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    unsafe {
        detach(node);
        if (*node.cast::<Meter>()).ran_out {
            (*(*node).ss.ps.plan).total_cost = SPENT;
        }
        ExecEndNode((*node).ss.ps.lefttree);
    }
}

unsafe extern "C-unwind" fn shared_size(_: *mut CustomScanState, _: *mut pg_sys::ParallelContext) -> usize {
    size_of::<AtomicBool>()
}

unsafe extern "C-unwind" fn share(
    node: *mut CustomScanState,
    _: *mut pg_sys::ParallelContext,
    at: *mut c_void,
) {
    unsafe {
        at.cast::<AtomicBool>().write(AtomicBool::new(false));
        (*node.cast::<Meter>()).shared = at.cast();
    }
}

unsafe extern "C-unwind" fn attach(node: *mut CustomScanState, _: *mut pg_sys::shm_toc, at: *mut c_void) {
    unsafe { (*node.cast::<Meter>()).shared = at.cast() }
}

/// Runs before the shared memory goes. A worker sets the flag before any row is missed, so the
/// leader sees it here if it matters.
unsafe extern "C-unwind" fn detach(node: *mut CustomScanState) {
    let meter = unsafe { &mut *node.cast::<Meter>() };
    let shared = std::mem::replace(&mut meter.shared, std::ptr::null());
    meter.ran_out |= unsafe { shared.as_ref() }.is_some_and(|shared| shared.load(SeqCst));
}
