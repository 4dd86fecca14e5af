//! A filter that passes every row with one of many keys, and few others.
//!
//! It tests one bit of a constant, at a hash of the key. Unlike a join with rows from memory, that can run
//! in parallel workers, and before the row's other columns are read. Unlike a list of constants, it takes
//! no time to plan, and serves keys of several columns.

use ocqa_engine::control::{Control, Ticker, filled};
use pgrx::pg_sys;

use crate::error::Result;
use crate::pg::ast::expr::Expr;
use crate::pg::value::row::Row;
use crate::pg::value::types::{Support, Type};
use crate::pg::value::{Kind, Owned};

/// More bits than this for each key, or than the table has rows, would spare less than it costs to send
/// them to the workers.
const BITS_PER_KEY: f64 = 64.0;
const MOST_BITS: f64 = (1 << 27) as f64;
const INT8: Type = Type::plain(pg_sys::INT8OID);

pub struct Sieve {
    hashes: Vec<Support>,
    /// A `bytea`, whose length is a power of two.
    bits: Owned,
    mask: i64,
}

/// How far the hash of a key's column is shifted, so that equal columns do not cancel.
fn shift(column: usize) -> i32 {
    (column % 32) as i32
}

impl Sieve {
    /// For about `count` keys of these types, and a table of so many `rows`. `None` if a key has a NULL, or a
    /// type has no hash function of PostgreSQL's own.
    pub fn new<'a>(
        types: &[Type],
        (keys, count): (impl Iterator<Item = Row<'a>>, usize),
        rows: f64,
        control: &dyn Control,
    ) -> Result<Option<Self>> {
        let hashes: Vec<Support> = types.iter().map(|of| of.support()).collect();
        let is_built_in =
            |hash: &Support| hash.can_hash() && hash.hash_function().to_u32() < pg_sys::FirstGenbkiObjectId;
        if types.iter().any(|of| of.is_row() || of.is_array()) || !hashes.iter().all(is_built_in) {
            return Ok(None);
        }
        let size = ((count as f64 * BITS_PER_KEY).min(rows.max(count as f64 * 4.0)).clamp(64.0, MOST_BITS)
            as usize)
            .next_power_of_two();
        let (mut bytes, mut ticker) = (filled(0u8, size / 8, control)?, Ticker::new(control));
        for key in keys {
            ticker.tick(1)?;
            if key.has_null() {
                return Ok(None);
            }

            let hash = |column: usize| hashes[column].hash(key.value(column)) as i64 >> shift(column);
            let place = (0..hashes.len()).map(hash).fold(0, |all, own| all ^ own) as usize & (size - 1);
            bytes[place / 8] |= 1 << (place % 8);
        }
        // SAFETY: any bytes are a `bytea`.
        let bits = unsafe { Owned::varlena(Kind::BYTEA, &bytes) };
        Ok(Some(Self { hashes, bits, mask: size as i64 - 1 }))
    }

    /// The test of a key with the sieve's types. It must not reach another server, which may hash otherwise.
    pub fn passes(&self, key: &[Expr]) -> Expr {
        let plain = |function: u32, of, arguments: &[Expr]| {
            Expr::call(function.into(), of, arguments, pg_sys::InvalidOid)
        };
        let bigint = |value: i64| Expr::constant(INT8, value.into());
        let hash = |(column, (&term, hash)): (usize, (&Expr, &Support))| {
            let own = Expr::call(hash.hash_function(), INT8, &[term, bigint(0)], hash.collation());
            match shift(column) {
                0 => own,
                by => plain(pg_sys::F_INT8SHR, INT8, &[own, Expr::integer(by)]),
            }
        };
        let hashes = key.iter().zip(&self.hashes).enumerate().map(hash);
        let all = hashes.reduce(|all, own| plain(pg_sys::F_INT8XOR, INT8, &[all, own])).unwrap_or(bigint(0));
        let place = plain(pg_sys::F_INT8AND, INT8, &[all, bigint(self.mask)]);
        let bits = Expr::constant(Type::plain(pg_sys::BYTEAOID), self.bits.value());
        plain(pg_sys::F_GET_BIT_BYTEA_INT8, Type::INT4, &[bits, place]).equals(Expr::integer(1))
    }
}
