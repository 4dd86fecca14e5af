//! Sets of rows, and fingerprints of rows.

use ocqa_engine::control::{Control, Result};
use siphasher::sip128::SipHasher13;

use super::{ByteSet, Encoder, RowList};
use crate::pg::statement::store::Store;
use crate::pg::value::encoding::encode_row;
use crate::pg::value::row::Row;
use crate::pg::value::types::Type;

/// Encodes whole rows.
struct RowEncoder {
    columns: Vec<Encoder>,
    buffer: Vec<u8>,
}

impl RowEncoder {
    #[inline]
    fn encode(&mut self, row: Row<'_>, control: &dyn Control) -> Result<&[u8]> {
        self.buffer.clear();
        encode_row(&self.columns, row, &mut self.buffer, control)?;
        Ok(&self.buffer)
    }
}

/// Distinct rows, numbered from 0. Of rows that are equal but not identical, the first is kept.
pub struct RowSet {
    encoder: RowEncoder,
    encodings: ByteSet,
    rows: RowList,
}

impl RowSet {
    pub fn new(columns: Vec<Encoder>) -> Self {
        let rows = RowList::new(&columns.iter().map(|encoder| encoder.of).collect::<Vec<_>>());
        Self { encoder: RowEncoder { columns, buffer: Vec::new() }, encodings: ByteSet::default(), rows }
    }

    pub fn len(&self) -> usize {
        self.encodings.len()
    }

    pub fn numbers(&self) -> std::ops::Range<u32> {
        0..self.len() as u32
    }

    pub fn encoders(&self) -> &[Encoder] {
        &self.encoder.columns
    }

    pub fn types(&self) -> Vec<Type> {
        self.encoders().iter().map(|encoder| encoder.of).collect()
    }

    pub fn encodings(&self) -> &ByteSet {
        &self.encodings
    }

    #[inline]
    pub fn row(&self, number: u32) -> Row<'_> {
        self.rows.row(number)
    }

    /// The bytes that stand for a row.
    #[inline]
    pub fn encode(&mut self, row: Row<'_>, control: &dyn Control) -> Result<&[u8]> {
        self.encoder.encode(row, control)
    }

    #[inline]
    pub fn find(&mut self, row: Row<'_>, control: &dyn Control) -> Result<Option<u32>> {
        Ok(self.encodings.find(self.encoder.encode(row, control)?))
    }

    #[inline]
    pub fn intern(&mut self, row: Row<'_>, control: &dyn Control) -> Result<u32> {
        let (number, new) = self.encodings.intern(self.encoder.encode(row, control)?, control)?;
        if new {
            self.rows.push(row, control)?;
        }
        Ok(number)
    }

    /// Some of the rows, each after its number, for a statement to read.
    pub fn store(&self, name: &str, rows: impl Iterator<Item = u32>) -> crate::error::Result<Store> {
        Store::numbered(name, &self.types(), rows.map(|number| (number, self.row(number).iter())))
    }

    pub fn clear(&mut self) {
        self.encodings.clear();
        self.rows.clear();
    }
}

/// A 128-bit hash of a row's encoding, which stands for the row so that it need not be kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub u64, pub u64);

impl Fingerprint {
    pub fn of(bytes: &[u8]) -> Self {
        let hash = SipHasher13::new().hash(bytes);
        Self(hash.h1, hash.h2)
    }

    /// The label of a fact with this fingerprint, in the call's `relation`-th relation.
    pub fn label(self, relation: usize) -> u64 {
        self.0.wrapping_add((self.1 | 1).wrapping_mul(relation as u64))
    }
}

pub struct Fingerprinter(RowEncoder);

impl Fingerprinter {
    pub fn new(columns: Vec<Encoder>) -> Self {
        Self(RowEncoder { columns, buffer: Vec::new() })
    }

    pub fn of(&mut self, row: Row<'_>, control: &dyn Control) -> Result<Fingerprint> {
        self.0.encode(row, control).map(Fingerprint::of)
    }
}
