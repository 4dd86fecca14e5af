//! The bytes that stand for a value.
//!
//! No encoding is a prefix of another, so a row is its values end to end. Numbers, dates and text
//! also keep their order, which gives answers of equal frequency a natural one.

mod container;
mod dictionary;

use std::cell::RefCell;
use std::rc::Rc;

use ocqa_engine::control::{Control, Result, reserve};
use pgrx::pg_sys;
use rustc_hash::FxHashMap;

use self::container::Container;
use self::dictionary::Dictionary;
use crate::pg::Oid;
use crate::pg::ffi::text;
use crate::pg::value::row::Row;
use crate::pg::value::types::{Storage, Type};
use crate::pg::value::{Kind, Value, datum};

/// Encodes the values of one type.
#[derive(Clone)]
pub struct Encoder {
    pub of: Type,
    kind: Kind,
    rule: Rule,
}

#[derive(Clone)]
enum Rule {
    /// The stored bytes. Integers of every size have one encoding.
    Image,
    Float4,
    Float8,
    Numeric,
    Text {
        ignore_padding: bool,
        utf8: Option<&'static [Vec<u8>]>,
    },
    Container(Rc<Container>),
    Dictionary(Rc<RefCell<Dictionary>>),
}

/// The dictionaries of one call. Encodings can be compared when they come from the same one.
#[derive(Clone, Default)]
pub struct Equalities {
    dictionaries: Rc<RefCell<Dictionaries>>,
}

/// By type and collation.
type Dictionaries = FxHashMap<(Oid, Oid), Rc<RefCell<Dictionary>>>;

impl Equalities {
    /// Equal as DISTINCT says. Values of a type with no equality are equal when they are identical.
    pub fn encoder(&self, of: Type) -> Encoder {
        let text = |ignore_padding| Rule::Text { ignore_padding, utf8: text::utf8_of_bytes() };
        let base = of.base();
        let rule = match base {
            pg_sys::BOOLOID
            | pg_sys::CHAROID
            | pg_sys::INT2OID
            | pg_sys::INT4OID
            | pg_sys::INT8OID
            | pg_sys::OIDOID
            | pg_sys::DATEOID
            | pg_sys::TIMEOID
            | pg_sys::TIMESTAMPOID
            | pg_sys::TIMESTAMPTZOID
            | pg_sys::UUIDOID
            | pg_sys::BYTEAOID => Rule::Image,
            pg_sys::FLOAT4OID => Rule::Float4,
            pg_sys::FLOAT8OID => Rule::Float8,
            pg_sys::NUMERICOID => Rule::Numeric,
            pg_sys::TEXTOID | pg_sys::VARCHAROID if of.is_deterministic() => text(false),
            pg_sys::BPCHAROID if of.is_deterministic() => text(true),
            _ if of.is_enum() => Rule::Image,
            _ if of.is_anonymous() || !(of.support().can_hash() || of.support().can_order()) => {
                self.by_parts(of, false)
            }
            _ => {
                let new = || Rc::new(RefCell::new(Dictionary::new(of.support())));
                Rule::Dictionary(
                    self.dictionaries.borrow_mut().entry((base, of.collation)).or_insert_with(new).clone(),
                )
            }
        };
        Encoder { of, kind: Kind::of(of), rule }
    }

    /// Equal when no function can tell the values apart, so that 1.0 differs from 1.00.
    pub fn identical(&self, of: Type) -> Encoder {
        Encoder {
            of,
            kind: Kind::of(of),
            rule: if of.is_row() || of.is_anonymous() { self.by_parts(of, true) } else { Rule::Image },
        }
    }

    fn by_parts(&self, of: Type, identical: bool) -> Rule {
        match of.is_row() || of.is_array() {
            true => Rule::Container(Rc::new(Container::new(of, identical, self.clone()))),
            false => Rule::Image,
        }
    }

    pub fn encoders(&self, types: impl IntoIterator<Item = Type>) -> Vec<Encoder> {
        types.into_iter().map(|of| self.encoder(of)).collect()
    }
}

impl Encoder {
    /// Whether equal values can have different text, beyond the digits of a number.
    pub fn has_spellings(&self) -> bool {
        matches!(self.rule, Rule::Dictionary(_) | Rule::Text { ignore_padding: true, .. })
    }

    /// Whether equal values are identical.
    pub fn is_plain(&self) -> bool {
        matches!(self.rule, Rule::Image | Rule::Text { ignore_padding: false, .. })
    }

    /// Appends the encoding of a value with the encoder's type.
    #[inline]
    fn encode(&self, given: Option<Value<'_>>, out: &mut Vec<u8>, control: &dyn Control) -> Result<()> {
        out.push(given.is_none().into());
        let Some(given) = given else { return Ok(()) };
        let value = given.datum(self.kind);
        // SAFETY, for each arm: the value has the kind for which the rule was chosen, and no slice is kept.
        match (&self.rule, self.kind.storage()) {
            (Rule::Image, Storage::Value(size)) => {
                let unused = 64 - 8 * u32::from(size);
                out.extend_from_slice(
                    &(((value.value() as i64) << unused >> unused) ^ i64::MIN).to_be_bytes(),
                );
            }
            (Rule::Image, Storage::Varlena) => sized(unsafe { datum::contents(value) }, out, control)?,
            (Rule::Image, storage) => sized(unsafe { datum::image(value, storage) }, out, control)?,
            (Rule::Float4, _) => float(f32::from_bits(value.value() as u32).into(), out),
            (Rule::Float8, _) => float(datum::to_float(value), out),
            (Rule::Numeric, _) => numeric(unsafe { datum::contents(value) }, out),
            (Rule::Text { ignore_padding, utf8 }, _) => {
                let mut bytes = unsafe { datum::contents(value) };
                if *ignore_padding {
                    bytes = unpadded(bytes);
                }
                // As UTF-8, so that a seed gives one result in databases of different encodings.
                match utf8.filter(|_| !bytes.is_ascii()) {
                    Some(table) => {
                        bytes.iter().try_for_each(|&byte| append(&table[byte as usize], out, control))?
                    }
                    None => append(bytes, out, control)?,
                }
                out.push(0);
            }
            (Rule::Container(container), _) => unsafe { container.encode(value, out, control) }?,
            (Rule::Dictionary(dictionary), _) => {
                let (hash, place) = dictionary.borrow_mut().code(given, control)?;
                out.extend_from_slice(&hash.to_be_bytes());
                out.extend_from_slice(&place.to_be_bytes());
            }
        }
        Ok(())
    }
}

/// Appends the encoding of a row, which has the encoders' types.
#[inline]
pub fn encode_row(
    encoders: &[Encoder],
    row: Row<'_>,
    out: &mut Vec<u8>,
    control: &dyn Control,
) -> Result<()> {
    debug_assert_eq!(row.len(), encoders.len());
    encoders.iter().zip(row.iter()).try_for_each(|(encoder, value)| encoder.encode(value, out, control))
}

#[inline]
fn append(bytes: &[u8], out: &mut Vec<u8>, control: &dyn Control) -> Result<()> {
    reserve(out, bytes.len() + 64, control)?;
    out.extend_from_slice(bytes);
    Ok(())
}

#[inline]
fn unpadded(mut bytes: &[u8]) -> &[u8] {
    while let Some((rest, last)) = bytes.split_last_chunk::<8>() {
        let others = u64::from_le_bytes(*last) ^ u64::from_le_bytes([b' '; 8]);
        if others != 0 {
            return &bytes[..bytes.len() - others.leading_zeros() as usize / 8];
        }
        bytes = rest;
    }
    while let [rest @ .., b' '] = bytes {
        bytes = rest;
    }
    bytes
}

fn sized(bytes: &[u8], out: &mut Vec<u8>, control: &dyn Control) -> Result<()> {
    out.extend_from_slice(&(bytes.len() as u32).to_be_bytes());
    append(bytes, out, control)
}

/// All NaNs are equal and come last, and -0 equals 0.
fn float(value: f64, out: &mut Vec<u8>) {
    let bits = if value.is_nan() { i64::MAX } else { (value + 0.0).to_bits() as i64 };
    out.extend_from_slice(&(if bits < 0 { !bits } else { bits ^ i64::MIN }).to_be_bytes());
}

/// Reads PostgreSQL's storage format for `numeric`: a header with the sign, the weight and the
/// display scale, then base-10000 digits without zeros at either end. The scale is left out.
fn numeric(stored: &[u8], out: &mut Vec<u8>) {
    let word = |bytes: &[u8]| u16::from_ne_bytes([bytes[0], bytes[1]]);
    let header = word(stored);
    let (negative, weight, digits) = match header >> 14 {
        0b11 => {
            return out.push(match header >> 12 {
                0xF => 0, // -Infinity
                0xD => 4, // Infinity
                _ => 5,   // NaN
            });
        }
        0b10 => (header & 0x2000 != 0, (header << 9) as i16 >> 9, &stored[2..]),
        sign => (sign == 0b01, word(&stored[2..]) as i16, &stored[4..]),
    };
    if digits.is_empty() {
        return out.push(2);
    }
    out.push(if negative { 1 } else { 3 });
    let flip = if negative { u16::MAX } else { 0 };
    let words =
        [(weight ^ i16::MIN) as u16].into_iter().chain(digits.chunks_exact(2).map(|digit| word(digit) + 1));
    words.chain([0]).for_each(|word| out.extend_from_slice(&(word ^ flip).to_be_bytes()));
}
