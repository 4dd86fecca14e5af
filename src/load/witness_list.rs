//! Witnesses, each with its rows that may conflict.

use ocqa_engine::control::{Control, reserve};

use super::ledger::RowRef;
use crate::error::Result;

/// A list is held in parts of this many witnesses, so that it can be freed while it is read.
const PART: usize = 1 << 15;

/// The number of an output with some conflicting rows of small tables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Core(pub u32);

impl Core {
    pub const NONE: Self = Self(u32::MAX);
}

#[derive(Clone, Copy)]
pub struct Witness {
    pub output: u32,
    pub core: Core,
    rows: u32,
}

#[derive(Default)]
pub struct Part {
    witnesses: Vec<Witness>,
    rows: Vec<RowRef>,
}

impl Part {
    pub fn iter(&self) -> impl Iterator<Item = (Witness, &[RowRef])> {
        self.witnesses.iter().scan(0, |end, &witness| {
            *end += witness.rows as usize;
            Some((witness, &self.rows[*end - witness.rows as usize..*end]))
        })
    }

    fn retain(&mut self, mut keep: impl FnMut(&Witness) -> bool) {
        let (mut from, mut to) = (0, 0);
        self.witnesses.retain(|witness| {
            let (count, stays) = (witness.rows as usize, keep(witness));
            if stays {
                self.rows.copy_within(from..from + count, to);
                to += count;
            }
            from += count;
            stays
        });
        self.rows.truncate(to);
        self.shrink();
    }

    fn shrink(&mut self) {
        self.witnesses.shrink_to_fit();
        self.rows.shrink_to_fit();
    }
}

#[derive(Default)]
pub struct List {
    full: Vec<Part>,
    last: Part,
    len: usize,
    rows: usize,
}

impl List {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The number of witnesses, or if they are long, of pairs of rows.
    pub fn size(&self) -> usize {
        self.len.max(self.rows / 2)
    }

    #[inline]
    pub fn push(&mut self, output: u32, core: Core, rows: &[RowRef], control: &dyn Control) -> Result<()> {
        if self.last.witnesses.len() == PART {
            self.last.shrink();
            self.full.push(std::mem::take(&mut self.last));
        }
        reserve(&mut self.last.witnesses, 1, control)?;
        reserve(&mut self.last.rows, rows.len(), control)?;
        self.last.witnesses.push(Witness { output, core, rows: rows.len() as u32 });
        self.last.rows.extend_from_slice(rows);
        (self.len, self.rows) = (self.len + 1, self.rows + rows.len());
        Ok(())
    }

    pub fn iter(&self) -> impl Iterator<Item = (Witness, &[RowRef])> {
        self.full.iter().chain([&self.last]).flat_map(Part::iter)
    }

    pub fn into_parts(self) -> impl Iterator<Item = Part> {
        self.full.into_iter().chain([self.last])
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&Witness) -> bool) {
        (self.len, self.rows) = (0, 0);
        for part in self.full.iter_mut().chain([&mut self.last]) {
            part.retain(&mut keep);
            self.len += part.witnesses.len();
            self.rows += part.rows.len();
        }
    }

    pub fn clear(&mut self) {
        self.full.clear();
        self.last.witnesses.clear();
        self.last.rows.clear();
        (self.len, self.rows) = (0, 0);
    }
}
