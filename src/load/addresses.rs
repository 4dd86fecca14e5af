//! Numbers filed under the addresses of rows. Rows of one page share a list, so a scan stays in the cache.

use ocqa_engine::control::{Control, Result, push, reserve};

use crate::pg::rewrite::repaired;
use crate::pg::value::row::Row;
use crate::values::{Fingerprint, Interner};

const NONE: u32 = u32::MAX;
/// The low bits of an address, which are the row's place in its page.
const PLACE_BITS: u32 = 16;

#[derive(Default)]
pub struct Addresses {
    pages: Interner<Fingerprint>,
    /// For each page, by place.
    numbers: Vec<Vec<u32>>,
}

/// Packs a `ctid` and any `tableoid` after it.
#[inline]
pub fn address(row: Row<'_>) -> Fingerprint {
    let table = if row.len() > 1 { row.value(1) } else { 0.into() };
    let (table, place) = repaired::address(table, row.value(0));
    Fingerprint(place, table.into())
}

/// The `ctid` of each address, as PostgreSQL stores it.
pub fn ctids(addresses: impl Iterator<Item = Fingerprint>) -> Vec<[u16; 3]> {
    addresses.map(|address| repaired::place_of(address.0)).collect()
}

fn split(address: Fingerprint) -> (Fingerprint, usize) {
    (Fingerprint(address.0 >> PLACE_BITS, address.1), usize::from(address.0 as u16))
}

impl Addresses {
    #[inline]
    pub fn get(&self, address: Fingerprint) -> Option<u32> {
        let (page, place) = split(address);
        self.numbers[self.pages.find(page)? as usize].get(place).copied().filter(|&number| number != NONE)
    }

    /// Files a number, unless the address has one.
    #[inline]
    pub fn add(&mut self, address: Fingerprint, number: u32, control: &dyn Control) -> Result<()> {
        let (page, place) = split(address);
        let (page, is_new) = self.pages.intern(page, control)?;
        if is_new {
            push(&mut self.numbers, Vec::new(), control)?;
        }
        let numbers = &mut self.numbers[page as usize];
        if let Some(missing) = (place + 1).checked_sub(numbers.len()) {
            reserve(numbers, missing, control)?;
            numbers.resize(place + 1, NONE);
        }
        if numbers[place] == NONE {
            numbers[place] = number;
        }
        Ok(())
    }
}
