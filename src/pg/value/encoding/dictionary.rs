//! Codes for the values of a type whose equality only PostgreSQL knows.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::hash::BuildHasher;

use hashbrown::HashTable;
use ocqa_engine::control::{Control, Result, grow_table, reserve};
use rustc_hash::FxBuildHasher;

use crate::pg::value::arena::Arena;
use crate::pg::value::types::{Storage, Support};
use crate::pg::value::{Value, datum};

/// A hash of the value, and its place among the unequal values with that hash. The place is nearly
/// always 0, so a code does not depend on the order in which values arrive.
pub type Code = (u64, u32);

pub struct Dictionary {
    support: Support,
    /// Holds the values below, which never leave the dictionary.
    arena: Arena,
    entries: Vec<(Code, Value<'static>)>,
    by_hash: HashTable<u32>,
    /// For a type with an order and no hash: a value's bytes are hashed when it is first seen.
    by_order: BTreeMap<Ordered<'static>, Code>,
}

impl Dictionary {
    pub fn new(support: Support) -> Self {
        Self {
            support,
            arena: Arena::default(),
            entries: Vec::new(),
            by_hash: HashTable::new(),
            by_order: BTreeMap::new(),
        }
    }

    pub fn code(&mut self, value: Value<'_>, control: &dyn Control) -> Result<Code> {
        let (support, hashed) = (self.support, self.support.can_hash());
        let by_order: &BTreeMap<Ordered<'_>, Code> = &self.by_order;
        let hash = if hashed {
            support.hash(value)
        } else if let Some(&code) = by_order.get(&Ordered(support, value)) {
            return Ok(code);
        } else {
            let stored = value.datum(support.kind);
            // SAFETY: the value is stored as its kind says, and the slices end here.
            match support.kind.storage() {
                Storage::Value(_) => value.word(),
                // A stored value has a shorter header than the same one computed.
                Storage::Varlena => FxBuildHasher.hash_one(unsafe { datum::contents(stored) }),
                storage => FxBuildHasher.hash_one(unsafe { datum::image(stored, storage) }),
            }
        };
        let spread = |hash: u64| FxBuildHasher.hash_one(hash);
        let mut place = 0;
        let candidates = self.by_hash.iter_hash(spread(hash)).map(|&entry| self.entries[entry as usize]);
        for (code, other) in candidates.filter(|(code, _)| code.0 == hash) {
            if hashed && support.equal(value, other) {
                return Ok(code);
            }
            place += 1;
        }
        // SAFETY: the arena lasts as long as the fields that the copy goes into.
        let copy = unsafe { Value::new(self.arena.copy(value, support.kind, control)?, support.kind) };
        let entries = &mut self.entries;
        grow_table(&mut self.by_hash, |entry| spread(entries[entry as usize].0.0), control)?;
        reserve(entries, 1, control)?;
        self.by_hash
            .insert_unique(spread(hash), entries.len() as u32, |_| unreachable!("the table has room"));
        entries.push(((hash, place), copy));
        if !hashed {
            self.by_order.insert(Ordered(support, copy), (hash, place));
        }
        Ok((hash, place))
    }
}

struct Ordered<'a>(Support, Value<'a>);

impl Ord for Ordered<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.compare(self.1, other.1)
    }
}

impl PartialOrd for Ordered<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Ordered<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Ordered<'_> {}
