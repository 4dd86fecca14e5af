//! Notices which relations a query's functions read while it runs.
//!
//! A function's body is opaque, but each statement that it runs has its privileges checked.

use std::cell::{Cell, RefCell};

use pgrx::pg_sys::{self, List};

use super::entry::Named;
use super::guard::{boundary, guard};
use super::tree;

struct Watch {
    /// The range table of the statement being watched, whose own reads are expected.
    own: *mut List,
    seen: Vec<Named>,
}

thread_local! {
    static PREVIOUS: Cell<pg_sys::ExecutorCheckPerms_hook_type> = const { Cell::new(None) };
    static WATCHES: RefCell<Vec<Watch>> = const { RefCell::new(Vec::new()) };
}

pub fn install() {
    // SAFETY: runs once, on the backend's thread, while the library loads.
    unsafe {
        PREVIOUS.set(pg_sys::ExecutorCheckPerms_hook);
        pg_sys::ExecutorCheckPerms_hook = Some(hook);
    }
}

unsafe extern "C-unwind" fn hook(
    entries: *mut List,
    #[cfg(not(feature = "pg15"))] permissions: *mut List,
    raise: bool,
) -> bool {
    boundary(|| {
        WATCHES.with_borrow_mut(|watches| {
            for watch in watches.iter_mut().filter(|watch| watch.own != entries) {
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
pub(super) fn watching<T>(own: *mut List, seen: &RefCell<Vec<Named>>, work: impl FnOnce() -> T) -> T {
    struct End<'a>(&'a RefCell<Vec<Named>>);
    impl Drop for End<'_> {
        fn drop(&mut self) {
            self.0
                .borrow_mut()
                .extend(WATCHES.with_borrow_mut(Vec::pop).into_iter().flat_map(|watch| watch.seen));
        }
    }
    WATCHES.with_borrow_mut(|watches| watches.push(Watch { own, seen: Vec::new() }));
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
