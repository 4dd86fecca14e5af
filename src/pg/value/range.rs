//! The bounds of ranges, and their order.

use std::cmp::Ordering;
use std::sync::atomic::{self, AtomicU32};

use pgrx::pg_sys::{self, Datum, Oid};

use super::types::Type;
use super::{Kind, Value};
use crate::pg::ffi::context::Context;

/// The operator `&&` of ranges.
pub const OVERLAP: Oid = Oid::from_u32(3888);

/// A bound, which only the [`Ranges`] that gave it can compare.
#[derive(Clone, Copy)]
pub struct Bound {
    value: Datum,
    infinite: bool,
    inclusive: bool,
    lower: bool,
    maker: u32,
}

/// Takes apart ranges of one type.
pub struct Ranges {
    entry: *mut pg_sys::TypeCacheEntry,
    kind: Kind,
    /// Tells its bounds from those of any other.
    number: u32,
    /// Where values are integers in their natural order, how many bits of a datum they leave unused.
    unused_bits: Option<u32>,
    /// Holds the values that bounds point to.
    copies: Context,
}

impl Ranges {
    pub fn new(of: Type) -> Self {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let unused_bits = match of.base() {
            pg_sys::INT4RANGEOID | pg_sys::DATERANGEOID => Some(32),
            pg_sys::INT8RANGEOID | pg_sys::TSRANGEOID | pg_sys::TSTZRANGEOID => Some(0),
            _ => None,
        };
        // SAFETY: catalog look-ups. The type cache never frees an entry.
        let entry = unsafe { pg_sys::lookup_type_cache(of.base(), pg_sys::TYPECACHE_RANGE_INFO as i32) };
        assert!(unsafe { pg_sys::type_is_range(of.base()) });
        let number = MADE.fetch_add(1, atomic::Ordering::Relaxed);
        Self { entry, kind: Kind::of(of), number, unused_bits, copies: Context::new() }
    }

    /// The lower and the upper bound, unless the range is empty. `range` has the type of these ranges.
    pub fn bounds(&self, range: Value<'_>) -> Option<(Bound, Bound)> {
        let range = range.datum(self.kind);
        let (mut lower, mut upper, mut empty) =
            (pg_sys::RangeBound::default(), pg_sys::RangeBound::default(), false);
        // SAFETY: the datum is a range, and a value that a bound points to is copied first.
        unsafe {
            let whole = match self.unused_bits {
                Some(_) => pg_sys::pg_detoast_datum(range.cast_mut_ptr()),
                None => self.copies.enter(|| pg_sys::pg_detoast_datum_copy(range.cast_mut_ptr())),
            };
            pg_sys::range_deserialize(self.entry, whole.cast(), &mut lower, &mut upper, &mut empty);
        }
        let own = |pg_sys::RangeBound { val, infinite, inclusive, lower }| Bound {
            value: val,
            infinite,
            inclusive,
            lower,
            maker: self.number,
        };
        (!empty).then(|| (own(lower), own(upper)))
    }

    /// Two ranges overlap if neither's lower bound is greater than the other's upper bound.
    #[inline]
    pub fn compare(&self, left: &Bound, right: &Bound) -> Ordering {
        let Some(unused) = self.unused_bits else {
            let [left, right] = [left, right].map(|&Bound { value, infinite, inclusive, lower, maker }| {
                assert_eq!(maker, self.number);
                pg_sys::RangeBound { val: value, infinite, inclusive, lower }
            });
            // SAFETY: both bounds are of this type, and their values lie in `copies`.
            return unsafe { pg_sys::range_cmp_bounds(self.entry, &left, &right) }.cmp(&0);
        };
        let place = |bound: &Bound| {
            let inward = if bound.lower { 1 } else { -1 };
            match bound.infinite {
                true => (-inward, 0, 0),
                false => {
                    (0, (bound.value.value() as i64) << unused, if bound.inclusive { 0 } else { inward })
                }
            }
        };
        place(left).cmp(&place(right))
    }
}
