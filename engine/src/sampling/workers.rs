//! Numbered jobs, on one thread or several, whose results are taken in order.
//!
//! A job's result depends on its number alone, so the outcome does not depend on the threads.
//! Workers block all signals and never touch the caller's [`Control`]: the calling thread polls
//! it, answers their requests for memory, and stops and joins them however it leaves.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use crate::control::{Control, Result, Stop};

/// Work, in cycles, below which threads cost more than they save.
pub const WORTH_THREADS: f64 = 4e6;
const POLL_EVERY: Duration = Duration::from_millis(2);
/// Smaller allocations of a worker are left to the caller's next poll.
const LARGE: usize = 1 << 18;

pub trait Jobs: Sync {
    /// One thread's working memory. Results must not depend on what earlier jobs left in it.
    type Scratch;
    type Output: Send;

    fn scratch(&self, control: &dyn Control) -> Result<Self::Scratch>;
    fn work(&self, scratch: &mut Self::Scratch, job: u64, control: &dyn Control) -> Result<Self::Output>;
}

enum Message<T> {
    Done(u64, Result<T>),
    Admit(usize, Sender<Result<()>>),
}

/// A worker's stand-in for the caller's [`Control`].
struct Relay<'a, T> {
    stop: &'a AtomicBool,
    caller: Sender<Message<T>>,
}

impl<T> Control for Relay<'_, T> {
    fn poll(&self) -> Result<()> {
        if self.stop.load(Relaxed) { Err(Stop::Canceled) } else { Ok(()) }
    }

    fn admit(&self, bytes: usize) -> Result<()> {
        if bytes < LARGE {
            return Ok(());
        }
        let (reply, answer) = mpsc::channel();
        self.caller.send(Message::Admit(bytes, reply)).map_err(|_| Stop::Canceled)?;
        loop {
            match answer.recv_timeout(POLL_EVERY) {
                Err(RecvTimeoutError::Timeout) => self.poll()?,
                answer => return answer.unwrap_or(Err(Stop::Canceled)),
            }
        }
    }
}

impl<T> Drop for Relay<'_, T> {
    fn drop(&mut self) {
        if thread::panicking() {
            self.stop.store(true, Relaxed);
        }
    }
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Blocks every signal of this thread while it lives. Threads inherit the mask, so a worker is
/// never open to a signal, not even as it starts.
struct SignalsBlocked(libc::sigset_t);

impl SignalsBlocked {
    fn new() -> Self {
        // SAFETY: a zeroed `sigset_t` is valid, and the calls write only to these two.
        unsafe {
            let (mut all, mut before) = (std::mem::zeroed(), std::mem::zeroed());
            libc::sigfillset(&mut all);
            libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
            Self(before)
        }
    }
}

impl Drop for SignalsBlocked {
    fn drop(&mut self) {
        // SAFETY: restores the mask that `new` read on this thread.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, std::ptr::null_mut()) };
    }
}

/// Does the jobs in `numbers` until `take` breaks, with at most `threads` at work at once.
pub fn run<J: Jobs, B>(
    jobs: &J,
    numbers: Range<u64>,
    threads: usize,
    control: &dyn Control,
    mut take: impl FnMut(J::Output) -> ControlFlow<B>,
) -> Result<Option<B>> {
    let threads = (threads as u64).min(numbers.end - numbers.start);
    if threads > 1
        && let Some(outcome) = run_on_workers(jobs, numbers.clone(), threads, control, &mut take)
    {
        return outcome;
    }
    let mut scratch = jobs.scratch(control)?;
    for job in numbers {
        control.poll()?;
        if let ControlFlow::Break(value) = take(jobs.work(&mut scratch, job, control)?) {
            return Ok(Some(value));
        }
    }
    Ok(None)
}

/// `None` if the system would start no thread.
fn run_on_workers<J: Jobs, B>(
    jobs: &J,
    numbers: Range<u64>,
    threads: u64,
    control: &dyn Control,
    take: &mut impl FnMut(J::Output) -> ControlFlow<B>,
) -> Option<Result<Option<B>>> {
    let (stop, next) = (AtomicBool::new(false), AtomicU64::new(numbers.start));
    let work = |relay: Relay<'_, J::Output>| {
        let mut scratch = jobs.scratch(&relay);
        while relay.poll().is_ok() {
            let job = next.fetch_add(1, Relaxed);
            if job >= numbers.end {
                break;
            }
            let result =
                scratch.as_mut().map_err(|stop| *stop).and_then(|scratch| jobs.work(scratch, job, &relay));
            let failed = result.is_err();
            if relay.caller.send(Message::Done(job, result)).is_err() || failed {
                break;
            }
        }
    };
    thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        let (caller, inbox) = mpsc::channel();
        let blocked = SignalsBlocked::new();
        let spawn = |_| {
            let relay = Relay { stop: &stop, caller: caller.clone() };
            thread::Builder::new().stack_size(1 << 20).spawn_scoped(scope, || work(relay)).ok()
        };
        let workers: Vec<_> = (0..threads).map_while(spawn).collect();
        drop((blocked, caller));
        let mut gather = || {
            let mut early = BTreeMap::new();
            for job in numbers.clone() {
                let output = loop {
                    control.poll()?;
                    if let Some(result) = early.remove(&job) {
                        break result;
                    }
                    match inbox.recv_timeout(POLL_EVERY) {
                        Ok(Message::Done(job, result)) => drop(early.insert(job, result)),
                        Ok(Message::Admit(bytes, reply)) => _ = reply.send(control.admit(bytes)),
                        Err(RecvTimeoutError::Timeout) => {}
                        // Only a panic loses a job; the scope passes it on.
                        Err(RecvTimeoutError::Disconnected) => return Err(Stop::Canceled),
                    }
                };
                if let ControlFlow::Break(value) = take(output?) {
                    return Ok(Some(value));
                }
            }
            Ok(None)
        };
        (!workers.is_empty()).then(&mut gather)
    })
}
