//! Cancel, unwinding, the memory limit and signals, with and without threads.

use std::cell::Cell;
use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::METHODS;
use super::cases::Chain;
use crate::control::{Control, Result, Stop, Unlimited};
use crate::request::{Accuracy, Method};
use crate::sampling::estimate;
use crate::sampling::workers::{self, Jobs};

/// Counts polls down, then fails or unwinds.
struct Fuse {
    polls: Cell<u32>,
    unwinds: bool,
}

impl Control for Fuse {
    fn poll(&self) -> Result<()> {
        match self.polls.get() {
            0 if self.unwinds => resume_unwind(Box::new("hook")),
            0 => return Err(Stop::Canceled),
            polls => self.polls.set(polls - 1),
        }
        Ok(())
    }
}

struct Ceiling(usize);

impl Control for Ceiling {
    fn admit(&self, bytes: usize) -> Result<()> {
        if bytes > self.0 { Err(Stop::Memory) } else { Ok(()) }
    }
}

#[test]
fn every_sampler_stops_on_cancel_and_on_unwinding() {
    let lineage = Chain::hard(10, 8).lineage();
    let endless = Accuracy { epsilon: 5e-4, delta: 0.05 };
    for (method, threads, polls) in METHODS.into_iter().flat_map(|m| [(m, 1, 0), (m, 1, 300), (m, 3, 300)]) {
        let run = |unwinds| {
            estimate(&lineage, method, endless, 1, threads, &Fuse { polls: Cell::new(polls), unwinds })
        };
        assert_eq!(run(false), Err(Stop::Canceled), "{method:?}");
        let payload = catch_unwind(AssertUnwindSafe(|| run(true))).unwrap_err();
        assert_eq!(payload.downcast_ref(), Some(&"hook"));
    }
}

#[test]
fn pools_are_admitted_also_on_workers() {
    let lineage = Chain::hard(10, 64).lineage();
    // At so small a delta no bets are placed, and Catoni's estimator is quickest with large pools.
    let accuracy = Accuracy { epsilon: 0.02, delta: 5e-324 };
    for threads in [1, 2] {
        assert_eq!(
            estimate(&lineage, Method::Fpras, accuracy, 1, threads, &Ceiling(300_000)),
            Err(Stop::Memory)
        );
    }
}

/// Jobs that count the threads inside them, and tell whether signals are blocked.
#[derive(Default)]
struct Probe {
    inside: AtomicUsize,
    panic_at: Option<u64>,
}

fn is_blocked(signal: libc::c_int) -> bool {
    // SAFETY: a zeroed `sigset_t` is valid, and with no new mask the call only reads the old one.
    unsafe {
        let mut mask = std::mem::zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, std::ptr::null(), &mut mask);
        libc::sigismember(&mask, signal) == 1
    }
}

impl Jobs for Probe {
    type Scratch = ();
    type Output = (u64, bool);

    fn scratch(&self, _control: &dyn Control) -> Result<()> {
        Ok(())
    }

    fn work(&self, (): &mut (), job: u64, control: &dyn Control) -> Result<(u64, bool)> {
        if self.panic_at == Some(job) {
            resume_unwind(Box::new("job"));
        }
        self.inside.fetch_add(1, SeqCst);
        // Jobs from 100 on end only when they are told to.
        while job >= 100 && control.poll().is_ok() {
            std::thread::yield_now();
        }
        self.inside.fetch_sub(1, SeqCst);
        Ok((job, [libc::SIGINT, libc::SIGTERM, libc::SIGALRM, libc::SIGUSR1].into_iter().all(is_blocked)))
    }
}

#[test]
fn workers_block_signals_and_report_in_order() {
    let mut outputs = Vec::new();
    let outcome = workers::run(&Probe::default(), 0..100, 4, &Unlimited, |output| {
        outputs.push(output);
        ControlFlow::<()>::Continue(())
    });
    assert_eq!(outcome, Ok(None));
    assert!(outputs.into_iter().eq((0..100).map(|job| (job, true))));
    assert!(!is_blocked(libc::SIGINT));
}

#[test]
fn workers_are_joined_when_a_hook_or_a_job_unwinds() {
    let go_on = |_| ControlFlow::<()>::Continue(());
    let (probe, fuse) = (Probe::default(), Fuse { polls: Cell::new(10), unwinds: true });
    assert!(catch_unwind(AssertUnwindSafe(|| workers::run(&probe, 100..200, 3, &fuse, go_on))).is_err());
    assert_eq!(probe.inside.load(SeqCst), 0);
    let probe = Probe { panic_at: Some(101), ..Probe::default() };
    assert!(catch_unwind(AssertUnwindSafe(|| workers::run(&probe, 100..200, 3, &Unlimited, go_on))).is_err());
    assert_eq!(probe.inside.load(SeqCst), 0);
}
