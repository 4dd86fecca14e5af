//! Working memory that is reused between formulas at no cost in its size.

use std::ops::Range;

use crate::control::{Control, Result, Stop, reserve};

/// A map from small integers to `u32` that clears in constant time.
#[derive(Default)]
pub(super) struct Marks {
    entries: Vec<(u32, u32)>,
    epoch: u32,
}

impl Marks {
    /// Empties the map and makes room for keys below `keys`.
    #[inline]
    pub fn clear(&mut self, keys: usize, control: &dyn Control) -> Result<()> {
        if self.epoch == u32::MAX {
            *self = Self::default();
        }
        self.epoch += 1;
        while self.entries.len() < keys {
            let missing = keys - self.entries.len();
            reserve(&mut self.entries, missing, control)?;
            self.entries.resize(self.entries.len() + missing.min(1 << 20), (0, 0));
            if missing > 1 << 20 {
                control.poll()?;
            }
        }
        Ok(())
    }

    #[inline]
    pub fn get(&self, key: u32) -> Option<u32> {
        let (epoch, value) = self.entries[key as usize];
        (epoch == self.epoch).then_some(value)
    }

    /// The value of a key that is known to be set.
    #[inline]
    pub fn at(&self, key: u32) -> u32 {
        debug_assert!(self.get(key).is_some());
        self.entries[key as usize].1
    }

    #[inline]
    pub fn set(&mut self, key: u32, value: u32) {
        self.entries[key as usize] = (self.epoch, value);
    }
}

/// Disjoint sets of the integers below some bound.
#[derive(Default)]
pub(crate) struct Classes {
    parent: Vec<u32>,
}

impl Classes {
    /// Starts again with `len` singletons.
    pub fn reset(&mut self, len: usize, control: &dyn Control) -> Result<()> {
        self.parent.clear();
        reserve(&mut self.parent, len, control)?;
        self.parent.extend(0..len as u32);
        Ok(())
    }

    /// The least member of the item's set.
    #[inline]
    pub fn find(&mut self, mut item: u32) -> u32 {
        while self.parent[item as usize] != item {
            let above = self.parent[self.parent[item as usize] as usize];
            self.parent[item as usize] = above;
            item = above;
        }
        item
    }

    #[inline]
    pub fn join(&mut self, a: u32, b: u32) {
        let (a, b) = (self.find(a), self.find(b));
        self.parent[a.max(b) as usize] = a.min(b);
    }
}

/// A fact by its own number, or a state numbered on from the last fact.
pub(super) type Literal = u32;

/// Where a clause's literals are.
#[derive(Clone, Copy, Default)]
pub(super) struct Span {
    pub start: u32,
    pub len: u32,
}

impl Span {
    #[inline]
    pub fn range(self) -> Range<usize> {
        self.start as usize..(self.start + self.len) as usize
    }
}

/// An OR of clauses: a run of [`Clauses::spans`].
pub(super) type Formula = Range<usize>;

/// An arena of clauses. A clause is an AND of ascending literals, no two of them facts of one block.
#[derive(Default)]
pub(super) struct Clauses {
    pub literals: Vec<Literal>,
    pub spans: Vec<Span>,
}

impl Clauses {
    #[inline]
    pub fn get(&self, clause: usize) -> &[Literal] {
        &self.literals[self.spans[clause].range()]
    }

    #[inline]
    pub fn iter(&self, formula: &Formula) -> impl Iterator<Item = &[Literal]> {
        self.spans[formula.clone()].iter().map(|span| &self.literals[span.range()])
    }

    /// The formula of the clauses added since there were `start`.
    pub fn since(&self, start: usize) -> Formula {
        start..self.spans.len()
    }

    #[inline]
    fn open(&mut self, len: usize, control: &dyn Control) -> Result<()> {
        if self.literals.len() + len > u32::MAX as usize {
            return Err(Stop::TooLarge("a formula has more than 2^32 literals"));
        }
        reserve(&mut self.spans, 1, control)?;
        self.spans.push(Span { start: self.literals.len() as u32, len: len as u32 });
        reserve(&mut self.literals, len, control)
    }

    #[inline]
    pub fn push(&mut self, clause: &[Literal], control: &dyn Control) -> Result<()> {
        self.open(clause.len(), control)?;
        self.literals.extend_from_slice(clause);
        Ok(())
    }

    #[inline]
    pub fn push_copy(&mut self, clause: usize, control: &dyn Control) -> Result<()> {
        let span = self.spans[clause];
        self.open(span.len as usize, control)?;
        self.literals.extend_from_within(span.range());
        Ok(())
    }

    /// Drops from a clause the literals that fail the test.
    #[inline]
    pub fn retain(&mut self, clause: usize, mut keep: impl FnMut(Literal) -> bool) {
        let literals = &mut self.literals[self.spans[clause].range()];
        let mut len = 0;
        for index in 0..literals.len() {
            literals[len] = literals[index];
            len += usize::from(keep(literals[len]));
        }
        self.spans[clause].len = len as u32;
    }

    pub fn mark(&self) -> (u32, u32) {
        (self.literals.len() as u32, self.spans.len() as u32)
    }

    pub fn release(&mut self, mark: (u32, u32)) {
        self.literals.truncate(mark.0 as usize);
        self.spans.truncate(mark.1 as usize);
    }
}

/// Makes `items` hold `len` copies of a value, within the memory limit.
#[inline]
pub(super) fn refill<T: Clone>(
    items: &mut Vec<T>,
    value: T,
    len: usize,
    control: &dyn Control,
) -> Result<()> {
    items.clear();
    reserve(items, len, control)?;
    items.resize(len, value);
    Ok(())
}
