//! What sampling costs: a fixed model for forecasts, and a clock for benchmarks.
//!
//! Work is counted in rough processor cycles. The figures steer the choice of a sampler and the
//! split of particles among bags; no guarantee rests on them.

use std::time::{Duration, Instant};

use super::lanes::Lanes;
use crate::control::{self, Control, Result, Stop};

/// Starting on a bag, in one batch.
pub const BAG: f64 = 100.0;
/// One binary digit of a coin, in all lanes.
pub const DIGIT: f64 = 7.0;
/// What a coin costs more when lanes differ in their components.
pub const MIXED_COIN: f64 = 100.0;
/// One input of a tuple, in all lanes.
pub const INPUT: f64 = 2.5;
/// The same in a circuit of many answers, which is neither laid out nor in the cache.
pub const FAR_INPUT: f64 = 6.0;
/// One input of a tuple that a sparse step visits.
pub const VISIT: f64 = 6.0;
/// One weighted choice, in one lane.
pub const PICK: f64 = 10.0;
/// Counting witnesses through one input, in all lanes.
pub const COUNT: f64 = 60.0;
/// Moving 64 states between rows and lanes.
pub const SQUARE: f64 = 1200.0;
/// One input of a tuple in a scalar pass.
pub const SCALAR: f64 = 20.0;
/// Joining two witnesses.
pub const MERGE: f64 = 300.0;
/// The unit of work that callers use: about one hash look-up.
pub const UNIT: f64 = 50.0;

/// The most that one answer may take: about a day of one core.
pub const LIMIT: f64 = (1u64 << 48) as f64;
pub const TOO_LONG: Stop =
    Stop::TooLarge("this method would sample one answer for more than a day at this epsilon and delta");

/// `len` empty lanes, written in pieces between polls.
pub fn zeroed(len: usize, control: &dyn Control) -> Result<Vec<Lanes>> {
    let mut lanes = Vec::new();
    grow(&mut lanes, len, control)?;
    Ok(lanes)
}

/// Lengthens `lanes` to `len` at the least.
pub fn grow(lanes: &mut Vec<Lanes>, len: usize, control: &dyn Control) -> Result<()> {
    const PIECE: usize = 1 << 14;
    let missing = len.saturating_sub(lanes.len());
    control::reserve(lanes, missing, control)?;
    while lanes.len() + PIECE < len {
        lanes.resize(lanes.len() + PIECE, Lanes::NONE);
        control.poll()?;
    }
    lanes.resize(len.max(lanes.len()), Lanes::NONE);
    Ok(())
}

/// The parts of a step of `fpras`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Bounding the states and dividing the particles among tuples.
    Plan,
    /// Choosing particles of the children.
    Pick,
    /// Moving those into lanes.
    Gather,
    /// Drawing the bag's blocks.
    Draw,
    /// Evaluating states and undoing overlap.
    Evaluate,
    /// Storing and weighing the new particles.
    Store,
}

impl Phase {
    pub const ALL: [Self; 6] =
        [Self::Plan, Self::Pick, Self::Gather, Self::Draw, Self::Evaluate, Self::Store];
}

/// Time by [`Phase`]. It reads the clock only if it was started.
#[derive(Default)]
pub struct Clock {
    last: Option<Instant>,
    pub spent: [Duration; Phase::ALL.len()],
}

impl Clock {
    pub fn new(running: bool) -> Self {
        Self { last: running.then(Instant::now), ..Self::default() }
    }

    /// Charges the time since the last call to `phase`.
    #[inline]
    pub fn lap(&mut self, phase: Phase) {
        if let Some(last) = &mut self.last {
            let now = Instant::now();
            self.spent[phase as usize] += now - std::mem::replace(last, now);
        }
    }
}
