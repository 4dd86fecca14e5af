//! Processor time, cycles, and a cut-off.

use std::time::{Duration, Instant};

use ocqa_engine::control::{Control, Result, Stop};

/// The seconds of processor time that this thread has used; other programs disturb it little.
fn used() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call only writes to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 * 1e-9
}

/// The result of `work`, and its seconds of processor time.
pub fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let start = used();
    (std::hint::black_box(work()), used() - start)
}

/// The rate of the time-stamp counter, if the processor has one.
pub fn cycles_per_second() -> Option<f64> {
    #[cfg(target_arch = "x86_64")]
    {
        // SAFETY: every x86-64 processor has the instruction.
        let counter = || unsafe { std::arch::x86_64::_rdtsc() };
        let (start, first) = (Instant::now(), counter());
        std::thread::sleep(Duration::from_millis(100));
        Some((counter() - first) as f64 / start.elapsed().as_secs_f64())
    }
    #[cfg(not(target_arch = "x86_64"))]
    None
}

/// Cancels once the thread has used so much processor time.
pub struct CutOff {
    /// Reading processor time is a system call, so it waits until this much real time has passed.
    earliest: Instant,
    end: f64,
}

impl CutOff {
    pub fn after(seconds: f64) -> Self {
        Self { earliest: Instant::now() + Duration::from_secs_f64(seconds), end: used() + seconds }
    }
}

impl Control for CutOff {
    fn poll(&self) -> Result<()> {
        if Instant::now() > self.earliest && used() > self.end { Err(Stop::Canceled) } else { Ok(()) }
    }
}
