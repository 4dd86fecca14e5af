//! Sets that number their members from 0, and grow within the memory limit.

use std::hash::{BuildHasher, Hash};

use hashbrown::HashTable;
use ocqa_engine::control::{Control, Result, Stop, grow_table, push, reserve};
use rustc_hash::FxBuildHasher;

/// Leaves the top bit of a number free for a mark.
const MOST_MEMBERS: usize = i32::MAX as usize;
const TOO_MANY: Stop = Stop::TooLarge("more than 2 billion distinct values");

/// Enters the next number under `hash`; `rehash` gives the hash of an earlier one.
fn enter(
    table: &mut HashTable<u32>,
    hash: u64,
    rehash: impl Fn(u32) -> u64,
    control: &dyn Control,
) -> Result<u32> {
    let number = table.len();
    if number == MOST_MEMBERS {
        return Err(TOO_MANY);
    }
    grow_table(table, rehash, control)?;
    table.insert_unique(hash, number as u32, |_| unreachable!("the table has room"));
    Ok(number as u32)
}

/// A set of small values.
pub struct Interner<T> {
    members: Vec<T>,
    /// Lacks those that were appended since the last [`Interner::index`].
    table: HashTable<u32>,
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self { members: Vec::new(), table: HashTable::new() }
    }
}

impl<T: Copy + Eq + Hash> Interner<T> {
    pub fn members(&self) -> &[T] {
        &self.members
    }

    /// Adds a member that the caller knows to be new. It cannot be found until [`Interner::index`].
    #[inline]
    pub fn append(&mut self, member: T, control: &dyn Control) -> Result<u32> {
        if self.members.len() == MOST_MEMBERS {
            return Err(TOO_MANY);
        }
        push(&mut self.members, member, control)?;
        Ok(self.members.len() as u32 - 1)
    }

    #[inline]
    pub fn index(&mut self, control: &dyn Control) -> Result<()> {
        let hash = |number: u32| FxBuildHasher.hash_one(self.members[number as usize]);
        for number in self.table.len()..self.members.len() {
            if number % 4096 == 4095 {
                control.poll()?;
            }
            enter(&mut self.table, hash(number as u32), hash, control)?;
        }
        Ok(())
    }

    pub fn find(&self, member: T) -> Option<u32> {
        assert_eq!(self.table.len(), self.members.len(), "all members are indexed");
        self.table
            .find(FxBuildHasher.hash_one(member), |&number| self.members[number as usize] == member)
            .copied()
    }

    /// The member's number, and whether it is new.
    pub fn intern(&mut self, member: T, control: &dyn Control) -> Result<(u32, bool)> {
        self.index(control)?;
        if let Some(number) = self.find(member) {
            return Ok((number, false));
        }
        let number = self.append(member, control)?;
        self.index(control).map(|()| (number, true))
    }
}

/// Short strings, as most keys are, compare without a call.
#[inline]
fn is_same(left: &[u8], right: &[u8]) -> bool {
    let word = |bytes: &[u8], at: usize| bytes[at..].first_chunk().map(|word| u64::from_ne_bytes(*word));
    match left.len() {
        len if len != right.len() => false,
        len @ 8..=24 => [len - 8, len / 2 - 4, 0].into_iter().all(|at| word(left, at) == word(right, at)),
        _ => left == right,
    }
}

/// Byte strings, end to end.
#[derive(Default)]
struct Strings {
    bytes: Vec<u8>,
    len: usize,
    /// Empty for as long as all strings have the `common` length, which spares a look-up.
    ends: Vec<usize>,
    common: usize,
}

impl Strings {
    #[inline]
    fn get(&self, number: u32) -> &[u8] {
        let number = number as usize;
        match self.ends.is_empty() {
            true => &self.bytes[number * self.common..][..self.common],
            false => {
                &self.bytes[number.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[number]]
            }
        }
    }

    /// Makes room for a string, after which [`Strings::push`] cannot fail.
    #[inline]
    fn reserve(&mut self, string: &[u8], control: &dyn Control) -> Result<()> {
        if self.len == 0 {
            self.common = string.len();
        } else if self.ends.is_empty() && string.len() != self.common {
            reserve(&mut self.ends, self.len, control)?;
            self.ends.extend((1..=self.len).map(|count| count * self.common));
        }
        let end = usize::from(!self.ends.is_empty());
        reserve(&mut self.ends, end, control)?;
        reserve(&mut self.bytes, string.len(), control)
    }

    #[inline]
    fn push(&mut self, string: &[u8]) {
        self.bytes.extend_from_slice(string);
        self.len += 1;
        if !self.ends.is_empty() {
            self.ends.push(self.bytes.len());
        }
    }
}

/// A set of byte strings.
#[derive(Default)]
pub struct ByteSet {
    strings: Strings,
    table: HashTable<u32>,
}

impl ByteSet {
    pub fn len(&self) -> usize {
        self.strings.len
    }

    #[inline]
    pub fn get(&self, number: u32) -> &[u8] {
        self.strings.get(number)
    }

    #[inline]
    pub fn find(&self, bytes: &[u8]) -> Option<u32> {
        self.table.find(FxBuildHasher.hash_one(bytes), |&number| is_same(self.get(number), bytes)).copied()
    }

    /// The string's number, and whether it is new.
    #[inline]
    pub fn intern(&mut self, bytes: &[u8], control: &dyn Control) -> Result<(u32, bool)> {
        let hash = FxBuildHasher.hash_one(bytes);
        if let Some(&number) = self.table.find(hash, |&number| is_same(self.get(number), bytes)) {
            return Ok((number, false));
        }
        self.strings.reserve(bytes, control)?;
        let rehash = |number: u32| FxBuildHasher.hash_one(self.strings.get(number));
        let number = enter(&mut self.table, hash, rehash, control)?;
        self.strings.push(bytes);
        Ok((number, true))
    }

    pub fn clear(&mut self) {
        self.strings.bytes.clear();
        self.strings.ends.clear();
        self.strings.len = 0;
        self.table.clear();
    }
}
