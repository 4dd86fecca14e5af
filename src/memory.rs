//! Counts what Rust code allocates, so that a call can stop before the system refuses.
//!
//! A failed allocation would abort the backend. Large allocations are therefore fallible, and for
//! the small ones a call holds a reserve: the first failure frees it, and the next poll ends the call.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::c_void;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

const RESERVE_BYTES: usize = 16 << 20;
/// Sixteen times a worker's stack.
const HEADROOM_PER_THREAD: usize = 16 << 20;

static LIVE: AtomicUsize = AtomicUsize::new(0);
static RESERVE: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
static EXHAUSTED: AtomicBool = AtomicBool::new(false);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn counted(added: usize, removed: usize, allocate: impl Fn() -> *mut u8) -> *mut u8 {
    let mut pointer = allocate();
    if pointer.is_null() {
        EXHAUSTED.store(true, Relaxed);
        release_reserve();
        pointer = allocate();
    }
    if !pointer.is_null() {
        LIVE.fetch_add(added.wrapping_sub(removed), Relaxed);
    }
    pointer
}

// SAFETY: every request goes to the system allocator unchanged, and a failed `realloc` leaves its
// block as it was, so it can be repeated.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        counted(layout.size(), 0, || unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        counted(layout.size(), 0, || unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        counted(size, layout.size(), || unsafe { System.realloc(pointer, layout, size) })
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE.fetch_sub(layout.size(), Relaxed);
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// The bytes that Rust code holds in this process.
pub fn live() -> usize {
    LIVE.load(Relaxed)
}

/// Whether an allocation has failed since [`take_reserve`].
pub fn exhausted() -> bool {
    EXHAUSTED.load(Relaxed)
}

/// Sets the reserve aside, if it is not already. Its pages are never touched, so it costs no RAM.
pub fn take_reserve() {
    if RESERVE.load(Relaxed).is_null() {
        let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: a fresh anonymous mapping aliases nothing.
        let reserve = unsafe { libc::mmap(std::ptr::null_mut(), RESERVE_BYTES, access, flags, -1, 0) };
        EXHAUSTED.store(reserve == libc::MAP_FAILED, Relaxed);
        if reserve != libc::MAP_FAILED {
            RESERVE.store(reserve, Relaxed);
        }
    }
}

pub fn release_reserve() {
    let reserve = RESERVE.swap(std::ptr::null_mut(), Relaxed);
    if !reserve.is_null() {
        // SAFETY: the swap made this thread the only owner of the mapping.
        unsafe { libc::munmap(reserve, RESERVE_BYTES) };
    }
}

/// Hands freed memory back to the system, so that the process does not keep its peak.
pub fn trim() {
    // SAFETY: takes no pointer, and locks the allocator itself.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::malloc_trim(0);
    }
}

/// How many of the `wanted` threads a call may start.
///
/// The C library keeps the stacks of ended threads, and 64 MB of address space for each one's own heap,
/// until the process ends. Under a cap that would starve the session, so there they are few and share one heap.
pub fn threads(wanted: usize) -> usize {
    let Some(headroom) = headroom().filter(|_| wanted > 1) else { return wanted };
    // SAFETY: sets an option of the allocator, which locks itself.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
    wanted.min(headroom / HEADROOM_PER_THREAD).max(1)
}

/// The address space that this process may still take, if it has a cap.
pub fn headroom() -> Option<usize> {
    let mut cap = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: writes to `cap` alone.
    let page = unsafe {
        libc::getrlimit(libc::RLIMIT_AS, &mut cap);
        libc::sysconf(libc::_SC_PAGESIZE)
    };
    if cap.rlim_cur == libc::RLIM_INFINITY {
        return None;
    }
    let pages: usize = std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').next()?.parse().ok()?;
    Some((cap.rlim_cur as usize).saturating_sub(pages * page as usize))
}
