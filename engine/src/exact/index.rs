//! A hash table of indexes that grows in small steps, so that no rehash outlasts a poll.

use hashbrown::HashTable;

use crate::control::{Control, Result, Stop, push};

/// Tables with more entries than this are split into [`SHARDS`].
const SMALL: usize = 1 << 14;
const SHARDS: usize = 256;

/// Finds items, which the caller stores and numbers, by their hash.
pub(crate) struct Index {
    /// Each entry keeps half of its hash, so growing never reads the items.
    shards: Vec<HashTable<(u32, u32)>>,
}

impl Default for Index {
    fn default() -> Self {
        Self { shards: vec![HashTable::new()] }
    }
}

#[inline]
fn spread(short: u32) -> u64 {
    u64::from(short).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26)
}

impl Index {
    /// Empties the table, in time proportional to its entries.
    #[inline]
    pub fn clear(&mut self) {
        let first = &self.shards[0];
        if self.shards.len() > 1 || (!first.is_empty() && first.capacity() > 1024 + 16 * first.len()) {
            *self = Self::default();
        } else {
            self.shards[0].clear();
        }
    }

    #[inline]
    fn shard(&self, short: u32) -> usize {
        (short >> 24) as usize & (self.shards.len() - 1)
    }

    #[inline]
    pub fn find(&self, hash: u64, mut is: impl FnMut(usize) -> bool) -> Option<usize> {
        let short = (hash >> 32) as u32;
        let found = self.shards[self.shard(short)].find(spread(short), |e| e.0 == short && is(e.1 as usize));
        found.map(|entry| entry.1 as usize)
    }

    /// Adds an item that [`Index::find`] did not find.
    #[inline]
    pub fn insert(&mut self, hash: u64, item: usize, control: &dyn Control) -> Result<()> {
        if self.shards.len() == 1 && self.shards[0].len() == SMALL {
            let whole = std::mem::replace(&mut self.shards, vec![HashTable::new(); SHARDS]);
            for (short, item) in whole.into_iter().flatten() {
                self.insert(u64::from(short) << 32, item as usize, control)?;
            }
        }
        let short = (hash >> 32) as u32;
        let shard = self.shard(short);
        let table = &mut self.shards[shard];
        if table.len() == table.capacity() {
            control.admit(2 * table.allocation_size())?;
            table.try_reserve(1, |entry| spread(entry.0)).map_err(|_| Stop::Memory)?;
        }
        table.insert_unique(spread(short), (short, item as u32), |entry| spread(entry.0));
        Ok(())
    }
}

/// Numbers distinct keys from 0, in the order in which they first come.
#[derive(Default)]
pub(crate) struct Numbering {
    index: Index,
    pub keys: Vec<u64>,
}

impl Numbering {
    pub fn clear(&mut self) {
        self.index.clear();
        self.keys.clear();
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    #[inline]
    pub fn get(&self, key: impl Into<u64>) -> Option<usize> {
        let key = key.into();
        self.index.find(crate::order::mix(key), |number| self.keys[number] == key)
    }

    #[inline]
    pub fn add(&mut self, key: impl Into<u64>, control: &dyn Control) -> Result<usize> {
        let key = key.into();
        if let Some(number) = self.get(key) {
            return Ok(number);
        }
        self.index.insert(crate::order::mix(key), self.keys.len(), control)?;
        push(&mut self.keys, key, control)?;
        Ok(self.keys.len() - 1)
    }
}
