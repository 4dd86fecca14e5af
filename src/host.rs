//! One call's hold on the server: its memory, cancel requests, progress notices and trace.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ocqa_engine::control::{self, Control, Stop};
use ocqa_engine::request::Method;

use crate::pg::ffi::context::Context;
use crate::pg::statement::store::Store;
use crate::values::Equalities;
use crate::{memory, pg, settings};

/// A statement that the call ran.
pub struct Traced {
    pub sql: String,
    pub rows: u64,
    pub time: Duration,
}

/// What `explain` reports.
#[derive(Default)]
pub struct Trace {
    pub statements: Vec<Traced>,
    pub methods: BTreeMap<Method, Duration>,
}

pub struct Host {
    /// `Some` while `explain` is listening.
    pub trace: RefCell<Option<Trace>>,
    /// When the engine last finished an answer.
    lap: Cell<Instant>,
    pub equalities: Equalities,
    /// The rows of WITH queries, which any statement of the call may read.
    pub stores: RefCell<Vec<Store>>,
    /// Holds every tree, plan and executor of the call.
    context: Context,
    limit: usize,
    baseline: usize,
    in_context: Cell<usize>,
    peak: Cell<usize>,
    polls: Cell<u32>,
    started: Instant,
    next_notice: Cell<Duration>,
    phase: Cell<(&'static str, u64, u64)>,
}

impl Host {
    /// Runs `work` in a memory context of its own. What it returns must not point into that context.
    pub fn run<T>(work: impl FnOnce(&Self) -> T) -> T {
        // Declared first, so that it is dropped after all that the call holds.
        let release = Release(Cell::new(0));
        memory::take_reserve();
        let setting = settings::MEMORY_LIMIT.get() as usize * 1024;
        let host = Self {
            trace: RefCell::new(None),
            lap: Cell::new(Instant::now()),
            equalities: Equalities::default(),
            stores: RefCell::default(),
            context: Context::new(),
            // A vector that doubles between two polls needs room beyond the limit.
            limit: memory::headroom().map_or(setting, |headroom| setting.min(headroom / 3)),
            baseline: memory::live(),
            in_context: Cell::new(0),
            peak: Cell::new(0),
            polls: Cell::new(0),
            started: Instant::now(),
            next_notice: Cell::new(Self::notice_interval()),
            phase: Cell::new(("reading the query", 0, 0)),
        };
        release.0.set(usize::MAX);
        let result = host.context.enter(|| work(&host));
        release.0.set(host.peak());
        result
    }

    /// The most bytes that the call was seen to hold.
    pub fn peak(&self) -> usize {
        self.peak.get()
    }

    /// Marks the start of the engine's work on the first answer.
    pub fn start_timing(&self) {
        self.lap.set(Instant::now());
    }

    fn notice_interval() -> Duration {
        Duration::from_millis(settings::PROGRESS_INTERVAL.get() as u64)
    }

    fn notify(&self) {
        let interval = Self::notice_interval();
        if interval.is_zero() || self.started.elapsed() < self.next_notice.get() {
            return;
        }
        let elapsed = self.started.elapsed();
        self.next_notice.set(elapsed + interval);
        let progress = match self.phase.get() {
            (phase, 0, 0) => phase.to_owned(),
            (phase, done, 0) => format!("{phase}, {done} so far"),
            (phase, done, total) => format!("{phase}, {done} of {total}"),
        };
        pg::notice(&format!("pg_ocqa after {:.1} s: {progress}", elapsed.as_secs_f64()), None);
    }
}

impl Control for Host {
    fn poll(&self) -> control::Result<()> {
        pg::check_interrupts();
        self.polls.set(self.polls.get().wrapping_add(1));
        if self.polls.get().is_multiple_of(8) {
            self.in_context.set(self.context.bytes());
        }
        self.notify();
        self.admit(0)
    }

    fn admit(&self, bytes: usize) -> control::Result<()> {
        let held = memory::live().saturating_sub(self.baseline) + self.in_context.get();
        if memory::exhausted() || held.saturating_add(bytes) > self.limit {
            return Err(Stop::Memory);
        }
        self.peak.set(self.peak.get().max(held + bytes));
        Ok(())
    }

    fn progress(&self, phase: &'static str, done: u64, total: u64) {
        self.phase.set((phase, done, total));
    }

    fn answered(&self, method: Method) {
        if let Some(trace) = self.trace.borrow_mut().as_mut() {
            *trace.methods.entry(method).or_default() += self.lap.replace(Instant::now()).elapsed();
        }
    }
}

/// Gives memory back when a call ends; holds the call's peak, or the maximum if it was cut short.
struct Release(Cell<usize>);

impl Drop for Release {
    fn drop(&mut self) {
        memory::release_reserve();
        if self.0.get() > 32 << 20 {
            memory::trim();
        }
    }
}
