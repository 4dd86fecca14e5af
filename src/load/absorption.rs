//! Skips witnesses that hold all the conflicting rows of another.
//!
//! A conflict in a small table, such as one of countries, is in very many witnesses of an answer, and none
//! of them is free of conflicts. But once one has no other conflict, the rest add nothing. [`Absorption`] finds those
//! as they come, and [`minimize`] finds the others at the end, before any block is read for them.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use ocqa_engine::control::{Control, Stop, Ticker, filled};
use rustc_hash::FxBuildHasher;

use super::Conflicts;
use super::ledger::RowRef;
use super::witness_list::{Core, List};
use crate::error::Result;
use crate::host::Host;
use crate::values::ByteSet;

const SMALL_TABLE_ROWS: f64 = 500.0;
/// Absorption pays only where few outputs share many witnesses.
const MOST_OUTPUTS: u32 = 1 << 12;
const MOST_CORES: usize = 1 << 16;
/// A witness is compared with its rows of at most this many sets of tables.
const MOST_SHAPES: usize = 64;

#[derive(Default)]
pub struct Absorption {
    small_ledgers: Vec<usize>,
    cores: ByteSet,
    /// For each core, whether it is a witness by itself.
    suffices: Vec<bool>,
    bytes: Vec<u8>,
}

impl Absorption {
    /// Picks the small ones among a join's ledgers, if some are not, and finds all their repeated keys.
    pub fn prepare(
        &mut self,
        ledgers: impl Iterator<Item = usize>,
        conflicts: &mut Conflicts<'_>,
    ) -> Result<()> {
        let (mut small, mut has_large) = (Vec::new(), false);
        for number in ledgers {
            let ledger = &conflicts.ledgers[number];
            match ledger.lookup.rows()? <= SMALL_TABLE_ROWS && !ledger.keyed.is_foreign() {
                true => small.push(number),
                false => has_large = true,
            }
        }
        for number in small.into_iter().filter(|_| has_large) {
            let ledger = &mut conflicts.ledgers[number];
            ledger.repeats.finish(&ledger.lookup)?;
            self.small_ledgers.push(number);
        }
        Ok(())
    }

    pub fn is_small(&self, ledger: usize) -> bool {
        self.small_ledgers.contains(&ledger)
    }

    /// The core of a witness with these `rows` of small tables.
    #[inline]
    pub fn core(&mut self, output: u32, rows: &[RowRef], host: &Host) -> Result<Core> {
        if rows.is_empty() || output >= MOST_OUTPUTS {
            return Ok(Core::NONE);
        }
        self.bytes.clear();
        self.bytes.extend(output.to_ne_bytes());
        rows.iter().for_each(|row| row.write(&mut self.bytes));
        if self.cores.len() == MOST_CORES {
            return Ok(self.cores.find(&self.bytes).map_or(Core::NONE, Core));
        }
        let core = self.cores.intern(&self.bytes, host)?.0;
        self.suffices.resize(self.cores.len(), false);
        Ok(Core(core))
    }

    /// Whether witnesses with this core are of no use.
    #[inline]
    pub fn absorbs(&self, core: Core) -> bool {
        self.suffices.get(core.0 as usize) == Some(&true)
    }

    /// Takes note of all conflicting `rows` of a witness, and gives the core that may absorb it later.
    pub fn settle(&mut self, core: Core, rows: &[RowRef]) -> Core {
        if core == Core::NONE || !rows.iter().all(|row| self.is_small(row.ledger as usize)) {
            return core;
        }
        self.suffices[core.0 as usize] = true;
        Core::NONE
    }
}

/// Drops each witness that repeats another of its output, or whose rows of some tables are another.
pub fn minimize(list: &mut List, outputs: usize, host: &Host) -> Result<()> {
    let (mut ends, mut ticker) = (filled(0usize, outputs, host)?, Ticker::new(host));
    list.iter().for_each(|(witness, _)| ends[witness.output as usize] += 1);
    let mut total = 0;
    ends.iter_mut().for_each(|end| total += std::mem::replace(end, total));
    let mut grouped: Vec<(&[RowRef], usize)> = filled((&[][..], 0), list.len(), host)?;
    for (place, (witness, rows)) in list.iter().enumerate() {
        ticker.tick(1)?;
        grouped[ends[witness.output as usize]] = (rows, place);
        ends[witness.output as usize] += 1;
    }
    let (mut stays, mut least, mut start) = (filled(true, list.len(), host)?, Least::default(), 0);
    for end in ends {
        let group = &mut grouped[std::mem::replace(&mut start, end)..end];
        if group.len() < 2 {
            continue;
        }
        least.start(group.len(), host)?;
        group.sort_unstable_by_key(|(rows, _)| rows.len());
        for &(rows, place) in &*group {
            ticker.tick(1 + least.shapes.len())?;
            stays[place] = least.add(rows);
        }
    }
    drop(least);
    let mut stays = stays.into_iter();
    list.retain(|_| stays.next() == Some(true));
    Ok(())
}

/// The witnesses of one output that hold no other.
#[derive(Default)]
struct Least<'a> {
    witnesses: HashTable<&'a [RowRef]>,
    /// The sets of ledgers that they have rows of, as bits.
    shapes: Vec<u64>,
    /// The bit and the hash of each row at hand.
    hashes: Vec<(u64, u64)>,
}

impl<'a> Least<'a> {
    fn start(&mut self, count: usize, host: &Host) -> Result<()> {
        self.shapes.clear();
        if (count..count * 8 + 64).contains(&self.witnesses.capacity()) {
            self.witnesses.clear();
            return Ok(());
        }
        host.admit(count * 40)?;
        self.witnesses = HashTable::new();
        Ok(self.witnesses.try_reserve(count, |_| 0).map_err(|_| Stop::Memory)?)
    }

    /// Adds a witness that is as long as any before it, unless it holds one.
    fn add(&mut self, rows: &'a [RowRef]) -> bool {
        let bit = |row: &RowRef| 1 << (row.ledger % 64);
        let part = |shape: u64| rows.iter().filter(move |row| shape & bit(row) != 0);
        self.hashes.clear();
        self.hashes.extend(rows.iter().map(|row| (bit(row), FxBuildHasher.hash_one(row))));
        let hash = |shape: u64| {
            self.hashes
                .iter()
                .fold(0u64, |sum, &(bit, own)| sum.wrapping_add(if shape & bit != 0 { own } else { 0 }))
        };
        let has =
            |shape: u64| self.witnesses.find(hash(shape), |other| other.iter().eq(part(shape))).is_some();
        let own = rows.iter().fold(0, |shape, row| shape | bit(row));
        if self.shapes.iter().any(|&shape| shape & !own == 0 && shape != own && has(shape)) || has(own) {
            return false;
        }
        if self.shapes.len() < MOST_SHAPES && !self.shapes.contains(&own) {
            self.shapes.push(own);
        }
        self.witnesses.insert_unique(hash(own), rows, |_| unreachable!("the table has room"));
        true
    }
}
