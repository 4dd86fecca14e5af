//! Finds out which keys of a relation are crowded: held by more than one row.
//!
//! Keys are asked about in batches. A few are looked up one by one, so that a selective query stays
//! cheap; once that would cost more than grouping the whole relation by key, it is grouped instead.

use ocqa_engine::control::{Ticker, filled};

use super::lookup::{Lookup, MOST_SHIPPED_KEYS};
use crate::catalog::Keyed;
use crate::error::Result;
use crate::host::Host;
use crate::pg::datum::Row;
use crate::values::RowSet;

/// Costs, in units of grouping one row: a look-up through an index, and a row of a scan for some keys.
const PROBE_COST: f64 = 5.0;
const SCAN_COST: f64 = 0.25;

/// A crowded key, or one in the current batch.
#[derive(Clone, Copy)]
pub struct KeyRef(u32);

impl KeyRef {
    const IN_BATCH: u32 = 1 << 31;
    pub const NONE: Self = Self(0);

    /// The place of a key that is known to be crowded.
    pub fn crowded(self) -> u32 {
        debug_assert!(self.0 & Self::IN_BATCH == 0);
        self.0
    }
}

pub struct Crowding<'a> {
    host: &'a Host,
    foreign: bool,
    pub crowded: RowSet,
    /// Whether `crowded` has all the relation's crowded keys.
    pub complete: bool,
    batch: RowSet,
    /// For each key of the batch that was resolved last, its place in `crowded`.
    resolved: Vec<Option<u32>>,
    spent: f64,
}

impl<'a> Crowding<'a> {
    pub fn new(host: &'a Host, keyed: &Keyed) -> Self {
        let keys = || RowSet::new(host.equalities.encoders(keyed.key_types()));
        Self {
            host,
            foreign: keyed.is_foreign(),
            crowded: keys(),
            complete: false,
            batch: keys(),
            resolved: Vec::new(),
            spent: 0.0,
        }
    }

    /// `None` if the key is known not to be crowded. A key with a NULL conflicts with nothing.
    #[inline]
    pub fn ask(&mut self, key: Row<'_>) -> Result<Option<KeyRef>> {
        if key.has_null() {
            return Ok(None);
        }
        let known = self.crowded.find(key, self.host)?;
        if known.is_some() || self.complete {
            return Ok(known.map(KeyRef));
        }
        Ok(Some(KeyRef(self.batch.intern(key, self.host)? | KeyRef::IN_BATCH)))
    }

    /// What [`Crowding::ask`] would say now, of a key from before the last [`Crowding::resolve`].
    #[inline]
    pub fn settle(&self, key: KeyRef) -> Option<KeyRef> {
        match key.0 & KeyRef::IN_BATCH {
            0 => Some(key),
            _ => self.resolved[(key.0 ^ KeyRef::IN_BATCH) as usize].map(KeyRef),
        }
    }

    /// Decides the keys of the batch, when about `more` such batches are to follow.
    pub fn resolve(&mut self, lookup: &Lookup<'_>, more: f64) -> Result<()> {
        let keys = self.batch.len();
        if keys == 0 {
            return Ok(());
        }
        let rows = lookup.rows()?;
        let cost = if lookup.indexed { keys as f64 * PROBE_COST } else { rows * SCAN_COST };
        self.spent += cost;
        if self.foreign && more == 0.0 && keys <= MOST_SHIPPED_KEYS {
            let crowded = &mut self.crowded;
            lookup.repeated_keys(Some(&self.batch), |key| note(crowded, key, self.host))?;
        } else if self.foreign || cost * (1.0 + more) > rows || (more > 0.0 && self.spent > rows) {
            self.finish(lookup)?;
        } else {
            self.probe(lookup)?;
        }
        let mut ticker = Ticker::new(self.host);
        self.resolved = filled(None, keys, self.host)?;
        for (key, resolved) in self.batch.numbers().zip(&mut self.resolved) {
            ticker.tick(1)?;
            *resolved = self.crowded.encodings().find(self.batch.encodings().get(key));
        }
        self.batch.clear();
        Ok(())
    }

    fn probe(&mut self, lookup: &Lookup<'_>) -> Result<()> {
        let mut seen = filled(0u8, self.batch.len(), self.host)?;
        let wanted: Vec<u32> = self.batch.numbers().collect();
        lookup.by_key(
            &self.batch,
            &wanted,
            |_, _| Vec::new(),
            |key, _| {
                let seen = &mut seen[key as usize];
                *seen = seen.saturating_add(1);
                if *seen == 2 { note(&mut self.crowded, self.batch.row(key), self.host) } else { Ok(()) }
            },
        )
    }

    /// Finds all crowded keys.
    pub fn finish(&mut self, lookup: &Lookup<'_>) -> Result<()> {
        if !self.complete {
            lookup.repeated_keys(None, |key| note(&mut self.crowded, key, self.host))?;
            self.complete = true;
        }
        Ok(())
    }
}

fn note(crowded: &mut RowSet, key: Row<'_>, host: &Host) -> Result<()> {
    if !key.has_null() {
        crowded.intern(key, host)?;
    }
    Ok(())
}
