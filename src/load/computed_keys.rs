//! Files the rows of repeated keys under their addresses, where the key is an expression.
//!
//! Computing such a key can cost more than all else that is done with a row. So one scan computes it,
//! and the statements after that need only addresses.

use ocqa_engine::control::push;

use super::addresses::Addresses;
use crate::error::Result;
use crate::host::Host;
use crate::pg::value::row::Row;
use crate::values::{Fingerprint, Fingerprinter, Interner, RowSet};

/// About what the scan holds for each row.
pub const BYTES_PER_ROW: f64 = 64.0;

/// The rows of all repeated keys.
#[derive(Default)]
pub struct Filed {
    pub key_at: Addresses,
    pub rows: Vec<(Fingerprint, u32)>,
}

pub struct Filing<'a> {
    host: &'a Host,
    repeated: &'a mut RowSet,
    fingerprinter: Fingerprinter,
    seen: Interner<Fingerprint>,
    /// For each key seen, the address of its first row.
    firsts: Vec<Fingerprint>,
    pub filed: Filed,
}

impl<'a> Filing<'a> {
    pub fn new(repeated: &'a mut RowSet, host: &'a Host) -> Self {
        let fingerprinter = Fingerprinter::new(repeated.encoders().to_vec());
        Self {
            host,
            repeated,
            fingerprinter,
            seen: Interner::default(),
            firsts: Vec::new(),
            filed: Filed::default(),
        }
    }

    #[inline]
    pub fn add(&mut self, key: Row<'_>, address: Fingerprint) -> Result<()> {
        let (number, is_new) = self.seen.intern(self.fingerprinter.of(key, self.host)?, self.host)?;
        if is_new {
            return Ok(push(&mut self.firsts, address, self.host)?);
        }
        let key = self.repeated.intern(key, self.host)?;
        for address in [self.firsts[number as usize], address] {
            if self.filed.key_at.get(address).is_none() {
                self.filed.key_at.add(address, key, self.host)?;
                push(&mut self.filed.rows, (address, key), self.host)?;
            }
        }
        Ok(())
    }
}
