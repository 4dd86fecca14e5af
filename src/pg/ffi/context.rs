//! Memory contexts.

use pgrx::pg_sys;

/// A child of the context that was current when it was made.
///
/// It is deleted on drop, except while an error unwinds: the error's report may live in it, and
/// the abort that follows deletes it with its parent.
pub struct Context(pg_sys::MemoryContext);

impl Context {
    pub fn new() -> Self {
        // SAFETY: the name is static, and the sizes are the default ones.
        Self(unsafe {
            pg_sys::AllocSetContextCreateInternal(
                pg_sys::CurrentMemoryContext,
                c"pg_ocqa".as_ptr(),
                0,
                8 << 10,
                8 << 20,
            )
        })
    }

    /// Runs `work` with this as the current context.
    #[inline]
    pub fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        within(self.0, work)
    }

    /// Frees all that was allocated in it, to which the caller holds no pointer any more.
    #[inline]
    pub fn reset(&mut self) {
        // SAFETY: `&mut self` rules out being inside `enter`.
        unsafe {
            // An expanded array takes a context of its own, and leaves this one looking unused.
            if !(*self.0).isReset || !(*self.0).firstchild.is_null() {
                pg_sys::MemoryContextReset(self.0);
            }
        }
    }

    pub fn bytes(&self) -> usize {
        // SAFETY: the context is alive.
        unsafe { pg_sys::MemoryContextMemAllocated(self.0, true) }
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the context is alive and not current.
            unsafe { pg_sys::MemoryContextDelete(self.0) }
        }
    }
}

#[inline]
pub(in crate::pg) fn within<T>(context: pg_sys::MemoryContext, work: impl FnOnce() -> T) -> T {
    // SAFETY: both contexts are alive; after an error, whoever catches it sets the current one.
    let previous = unsafe { pg_sys::MemoryContextSwitchTo(context) };
    let result = work();
    unsafe { pg_sys::MemoryContextSwitchTo(previous) };
    result
}
