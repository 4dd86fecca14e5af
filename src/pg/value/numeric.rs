//! Values of type `numeric` as their digits, in PostgreSQL's storage format, which `pg_upgrade` fixes.
//!
//! A header has the sign, the weight and the display scale. Base-10000 digits follow, without zeros
//! at either end.

use pgrx::pg_sys::{self, Datum};

use super::{Kind, Owned, Value, datum};
use crate::pg::ffi::raw;

pub enum Numeric<'a> {
    /// The sum of each digit times 10000 to the power of `weight` less its place, shown with `scale` decimals.
    Finite { negative: bool, weight: i32, scale: i32, digits: &'a [[u8; 2]] },
    /// NaN, or an infinity.
    Other(f64),
}

/// Shows `visit` the digits of a `numeric`.
#[inline]
pub fn read<T>(value: Value<'_>, visit: impl FnOnce(Numeric<'_>) -> T) -> T {
    // SAFETY: the value is a varlena, and `visit` cannot keep the slice.
    visit(unpacked(unsafe { datum::contents(value.datum(Kind::NUMERIC)) }.as_chunks().0))
}

#[inline]
fn unpacked(words: &[[u8; 2]]) -> Numeric<'_> {
    let header = u16::from_ne_bytes(words[0]);
    match header >> 12 {
        0xF => Numeric::Other(f64::NEG_INFINITY),
        0xD => Numeric::Other(f64::INFINITY),
        0xC | 0xE => Numeric::Other(f64::NAN),
        0x8..=0xB => Numeric::Finite {
            negative: header & 0x2000 != 0,
            weight: ((header << 9) as i16 >> 9).into(),
            scale: (header >> 7 & 0x3F).into(),
            digits: &words[1..],
        },
        _ => Numeric::Finite {
            negative: header & 0x4000 != 0,
            weight: i16::from_ne_bytes(words[1]).into(),
            scale: (header & 0x3FFF).into(),
            digits: &words[2..],
        },
    }
}

/// `units` times 10 to the power of `-scale`, shown with that many decimals, if it is of modest size.
pub fn from_scaled(units: i128, scale: i32) -> Option<Owned> {
    if !(0..64).contains(&scale) {
        return None;
    }
    let padding = scale.wrapping_neg().rem_euclid(4);
    let mut rest = units.unsigned_abs().checked_mul(10u128.pow(padding as u32))?;
    let (mut digits, mut len, mut weight) = ([0u16; 11], 0, -(scale + padding) / 4 - 1);
    while rest != 0 {
        let (next, digit) = match u64::try_from(rest) {
            Ok(small) => ((small / 10_000).into(), (small % 10_000) as u16),
            Err(_) => (rest / 10_000, (rest % 10_000) as u16),
        };
        digits[len] = digit;
        (rest, len, weight) = (next, len + usize::from(len > 0 || digit > 0), weight + 1);
    }
    let weight = if len == 0 { 0 } else { weight as u16 & 0x7F };
    let header = 0x8000 | u16::from(units < 0) << 13 | (scale as u16) << 7 | weight;
    digits[len] = header;
    digits[..=len].reverse();
    // SAFETY: these are the header and the digits, in the storage format.
    Some(unsafe { Owned::varlena(Kind::NUMERIC, digits.map(u16::to_ne_bytes)[..=len].as_flattened()) })
}

/// The quotient that `avg` gives.
pub fn average(sum: Value<'_>, count: i64) -> Owned {
    unsafe extern "C-unwind" {
        fn numeric_div(call: pg_sys::FunctionCallInfo) -> Datum;
    }
    let count = from_scaled(count.into(), 0).expect("a count is of modest size");
    let (sum, count) = (sum.datum(Kind::NUMERIC), count.value().datum(Kind::NUMERIC));
    // SAFETY: the function takes two numerics, and gives a third.
    unsafe {
        Owned::copy_of(
            raw::DirectFunctionCall2Coll(Some(numeric_div), pg_sys::InvalidOid, sum, count),
            Kind::NUMERIC,
        )
    }
}
