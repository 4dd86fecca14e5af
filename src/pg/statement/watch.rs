//! Notices which relations a query's functions read while it runs.
//!
//! A function's body is opaque, but each statement that it runs has its privileges checked. What the
//! function of a row security policy reads is left out.

use std::cell::{Cell, RefCell};

use pgrx::pg_sys::{self, Datum, FmgrHookEventType, FmgrInfo, List, Oid};

use super::policy;
use crate::pg::ast::entry::Named;
use crate::pg::ffi::guard::{boundary, guard};
use crate::pg::ffi::tree;

struct Watch {
    /// The range table of the statement being watched, whose own reads are expected.
    /// Null while it is planned.
    own: *mut List,
    /// The functions that only its policies call.
    policies: Vec<Oid>,
    /// The server's error context when the watch began. It grows when any function runs a statement.
    context: *mut pg_sys::ErrorContextCallback,
    /// The policy's function that is running now.
    in_policy: Option<*mut FmgrInfo>,
    seen: Vec<Named>,
}

thread_local! {
    static PREVIOUS: Cell<pg_sys::ExecutorCheckPerms_hook_type> = const { Cell::new(None) };
    static PREVIOUS_NEEDS: Cell<pg_sys::needs_fmgr_hook_type> = const { Cell::new(None) };
    static PREVIOUS_CALL: Cell<pg_sys::fmgr_hook_type> = const { Cell::new(None) };
    static WATCHES: RefCell<Vec<Watch>> = const { RefCell::new(Vec::new()) };
}

pub fn install() {
    // SAFETY: runs once, on the backend's thread, while the library loads.
    unsafe {
        PREVIOUS.set(pg_sys::ExecutorCheckPerms_hook);
        pg_sys::ExecutorCheckPerms_hook = Some(hook);
        PREVIOUS_NEEDS.set(pg_sys::needs_fmgr_hook);
        pg_sys::needs_fmgr_hook = Some(needs_call_hook);
        PREVIOUS_CALL.set(pg_sys::fmgr_hook);
        pg_sys::fmgr_hook = Some(call_hook);
    }
}

// These two run for calls outside the extension too. They hold nothing with a destructor and cannot
// panic, so they need no boundary.
unsafe extern "C-unwind" fn needs_call_hook(function: Oid) -> bool {
    let watched = |watches: &RefCell<Vec<Watch>>| {
        watches.borrow().last().is_some_and(|watch| watch.policies.contains(&function))
    };
    // SAFETY: passes the argument on to the hook that was there before.
    WATCHES.try_with(watched).unwrap_or(false)
        || PREVIOUS_NEEDS.get().is_some_and(|previous| unsafe { previous(function) })
}

unsafe extern "C-unwind" fn call_hook(
    event: FmgrHookEventType::Type,
    function: *mut FmgrInfo,
    state: *mut Datum,
) {
    // The list is gone only while the process exits.
    let _ = WATCHES.try_with(|watches| {
        if let Some(watch) = watches.borrow_mut().last_mut() {
            watch.note_call(event, function);
        }
    });
    if let Some(previous) = PREVIOUS_CALL.get() {
        // SAFETY: passes the arguments on to the hook that was there before.
        unsafe { previous(event, function, state) }
    }
}

impl Watch {
    fn note_call(&mut self, event: FmgrHookEventType::Type, function: *mut FmgrInfo) {
        if event != FmgrHookEventType::FHET_START {
            self.in_policy.take_if(|running| *running == function);
            return;
        }
        // SAFETY: PostgreSQL passes the function that it is about to call.
        let (called, context) = unsafe { (&*function, pg_sys::error_context_stack) };
        // The planner calls a copy without the mark, but only for an estimate.
        let estimating =
            self.own.is_null() && context == self.context && self.policies.contains(&called.fn_oid);
        if estimating || policy::is_marked(called) {
            self.in_policy.get_or_insert(function);
        }
    }
}

unsafe extern "C-unwind" fn hook(
    entries: *mut List,
    #[cfg(not(feature = "pg15"))] permissions: *mut List,
    raise: bool,
) -> bool {
    boundary(|| {
        WATCHES.with_borrow_mut(|watches| {
            for watch in watches.iter_mut().filter(|watch| watch.own != entries && watch.in_policy.is_none())
            {
                // SAFETY: PostgreSQL passes a range table.
                for entry in unsafe { tree::items::<pg_sys::RangeTblEntry>(entries) } {
                    let named = unsafe { Named { id: (*entry).relid, inherit: (*entry).inh } };
                    if named.id != pg_sys::InvalidOid && !watch.seen.contains(&named) {
                        watch.seen.push(named);
                    }
                }
            }
        });
        // SAFETY: passes the arguments on to the hook that was there before.
        #[cfg(feature = "pg15")]
        let allowed = PREVIOUS.get().is_none_or(|previous| unsafe { guard(|| previous(entries, raise)) });
        #[cfg(not(feature = "pg15"))]
        let allowed =
            PREVIOUS.get().is_none_or(|previous| unsafe { guard(|| previous(entries, permissions, raise)) });
        Ok(allowed)
    })
}

/// Runs `work`, and adds to `seen` the relations that statements other than `own` read meanwhile.
pub(in crate::pg) fn watching<T>(
    own: *mut List,
    policies: &[Oid],
    seen: &RefCell<Vec<Named>>,
    work: impl FnOnce() -> T,
) -> T {
    struct End<'a>(&'a RefCell<Vec<Named>>);
    impl Drop for End<'_> {
        fn drop(&mut self) {
            self.0
                .borrow_mut()
                .extend(WATCHES.with_borrow_mut(Vec::pop).into_iter().flat_map(|watch| watch.seen));
        }
    }
    // SAFETY: reads a global of the server's.
    let context = unsafe { pg_sys::error_context_stack };
    let watch = Watch { own, policies: policies.to_vec(), context, in_policy: None, seen: Vec::new() };
    WATCHES.with_borrow_mut(|watches| watches.push(watch));
    let _end = End(seen);
    work()
}

/// Runs `work`, a statement of the extension's own, unseen by the watches around it.
pub fn unwatched<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(Vec<Watch>);
    impl Drop for Restore {
        fn drop(&mut self) {
            WATCHES.set(std::mem::take(&mut self.0));
        }
    }
    let _restore = Restore(WATCHES.take());
    work()
}
