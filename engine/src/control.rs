//! How the caller stops, bounds and watches a computation.

use hashbrown::HashTable;

use crate::request::Method;

/// Why a computation ended without a result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stop {
    #[error("canceled")]
    Canceled,
    #[error("out of memory")]
    Memory,
    /// An exact computation used up its budget of work.
    #[error("exact computation is past its budget")]
    ExactBudget,
    /// A fixed limit of size; the text names it and reads on from "too large: ".
    #[error("too large: {0}")]
    TooLarge(&'static str),
}

pub type Result<T> = std::result::Result<T, Stop>;

/// The caller's hooks. They are only called on the caller's thread, and they may unwind.
pub trait Control {
    /// Called every few milliseconds of work at the least. Fails on cancel or past the memory limit.
    fn poll(&self) -> Result<()> {
        Ok(())
    }

    /// Called before a large allocation. Fails if `bytes` more would pass the memory limit.
    fn admit(&self, _bytes: usize) -> Result<()> {
        Ok(())
    }

    /// Reports that `done` of about `total` steps of a phase are finished. Cheap to call.
    fn progress(&self, _phase: &'static str, _done: u64, _total: u64) {}

    /// Reports that the work since the last such report was for answers of this method.
    fn answered(&self, _method: Method) {}
}

/// A [`Control`] that never stops anything.
#[derive(Clone, Copy, Debug)]
pub struct Unlimited;

impl Control for Unlimited {}

/// Polls a [`Control`] once in so many units of work, so that inner loops can afford it.
pub struct Ticker<'a> {
    control: &'a dyn Control,
    work: usize,
}

impl<'a> Ticker<'a> {
    pub(crate) const PERIOD: usize = 1 << 13;

    pub fn new(control: &'a dyn Control) -> Self {
        Self { control, work: 0 }
    }

    /// Counts `work` units, each worth about one hash look-up.
    #[inline]
    pub fn tick(&mut self, work: usize) -> Result<()> {
        self.work += work;
        if self.work < Self::PERIOD {
            return Ok(());
        }
        self.work = 0;
        self.control.poll()
    }
}

/// Makes room for `additional` more items, within the memory limit and without aborting.
#[inline]
pub fn reserve<T>(items: &mut Vec<T>, additional: usize, control: &dyn Control) -> Result<()> {
    if items.capacity() - items.len() >= additional {
        return Ok(());
    }
    // Room that is never used counts against the limit. A large allocation grows without being copied.
    let is_large = size_of_val(&items[..]) >= 8 << 20;
    let more = additional.max(items.len() / if is_large { 8 } else { 2 }).max(4);
    control.admit(more.saturating_mul(size_of::<T>()))?;
    items.try_reserve_exact(more).map_err(|_| Stop::Memory)
}

/// `items.push(item)`, within the memory limit and without aborting.
#[inline]
pub fn push<T>(items: &mut Vec<T>, item: T, control: &dyn Control) -> Result<()> {
    reserve(items, 1, control)?;
    items.push(item);
    Ok(())
}

/// `vec![value; len]`, within the memory limit and without aborting.
pub fn filled<T: Clone>(value: T, len: usize, control: &dyn Control) -> Result<Vec<T>> {
    let mut items = Vec::new();
    reserve(&mut items, len, control)?;
    items.resize(len, value);
    Ok(items)
}

/// Makes room for one more entry in a table that holds the numbers from 0 to its length, within the
/// memory limit, and polling while it moves them.
#[inline]
pub fn grow_table(
    table: &mut HashTable<u32>,
    hash: impl Fn(u32) -> u64,
    control: &dyn Control,
) -> Result<()> {
    if table.len() < table.capacity() {
        return Ok(());
    }
    control.admit(table.len() * 12)?;
    let mut larger = HashTable::new();
    larger.try_reserve((table.len() * 2).max(8), |&entry| hash(entry)).map_err(|_| Stop::Memory)?;
    let mut ticker = Ticker::new(control);
    for entry in 0..table.len() as u32 {
        ticker.tick(1)?;
        larger.insert_unique(hash(entry), entry, |&entry| hash(entry));
    }
    *table = larger;
    Ok(())
}
