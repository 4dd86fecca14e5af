//! Lists of numbers, end to end.

use crate::control::{self, Control, Result, Stop, Ticker};

#[derive(Default)]
pub struct Lists {
    pub items: Vec<u32>,
    ends: Vec<u32>,
}

impl Lists {
    pub fn clear(&mut self) {
        self.items.clear();
        self.ends.clear();
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Where a list lies among the items.
    #[inline(always)]
    pub fn range(&self, list: usize) -> std::ops::Range<usize> {
        list.checked_sub(1).map_or(0, |before| self.ends[before] as usize)..self.ends[list] as usize
    }

    #[inline(always)]
    pub fn get(&self, list: usize) -> &[u32] {
        &self.items[self.range(list)]
    }

    #[inline]
    pub fn push(&mut self, list: &[u32], control: &dyn Control) -> Result<()> {
        if self.items.len() + list.len() >= u32::MAX as usize / 2 {
            return Err(Stop::TooLarge("fpras needs more than 2 billion true states for one bag"));
        }
        control::reserve(&mut self.items, list.len(), control)?;
        self.items.extend_from_slice(list);
        control::push(&mut self.ends, self.items.len() as u32, control)
    }

    /// Makes list `k`, for each `k` below `keys`, the items of the pairs `(k, item)` in their order.
    pub fn group(
        &mut self,
        keys: usize,
        pairs: impl Iterator<Item = (u32, u32)> + Clone,
        control: &dyn Control,
    ) -> Result<()> {
        self.clear();
        let (Self { items, ends }, mut ticker) = (self, Ticker::new(control));
        control::reserve(ends, keys, control)?;
        ends.resize(keys, 0);
        pairs.clone().try_for_each(|(key, _)| {
            ends[key as usize] += 1;
            ticker.tick(1)
        })?;
        let mut total = 0;
        for end in ends.iter_mut() {
            total += std::mem::replace(end, total);
        }
        control::reserve(items, total as usize, control)?;
        items.resize(total as usize, 0);
        pairs.into_iter().try_for_each(|(key, item)| {
            items[ends[key as usize] as usize] = item;
            ends[key as usize] += 1;
            ticker.tick(1)
        })
    }
}
