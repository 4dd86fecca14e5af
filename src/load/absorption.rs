//! Skips witnesses that hold all the conflicting rows of another.
//!
//! A conflict in a small table, such as one of countries, is in very many witnesses of an answer, and none
//! of them is free of conflicts. But once one has no other conflict, the rest add nothing.

use super::Conflicts;
use super::ledger::RowRef;
use crate::error::Result;
use crate::host::Host;
use crate::values::ByteSet;

const SMALL_TABLE_ROWS: f64 = 500.0;
/// Absorption pays only where few outputs share many witnesses.
const MOST_OUTPUTS: u32 = 1 << 12;
const MOST_CORES: usize = 1 << 16;

/// An output with some conflicting rows of small tables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Core(u32);

impl Core {
    pub const NONE: Self = Self(u32::MAX);
}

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
