//! The bounds of ranges, and their order.

use std::cmp::Ordering;

use pgrx::pg_sys::{self, Datum, Oid};

use super::context::Context;
use super::types::Type;

/// The operator `&&` of ranges.
pub const OVERLAP: Oid = Oid::from_u32(3888);

/// A bound from a [`Ranges`], valid for as long as that.
#[derive(Clone, Copy)]
pub struct Bound(pg_sys::RangeBound);

/// Takes apart ranges of one type.
pub struct Ranges {
    entry: *mut pg_sys::TypeCacheEntry,
    /// Where values are integers in their natural order, how many bits of a datum they leave unused.
    unused_bits: Option<u32>,
    /// Holds the values that bounds point to.
    copies: Context,
}

impl Ranges {
    pub fn new(of: Type) -> Self {
        let unused_bits = match of.base() {
            pg_sys::INT4RANGEOID | pg_sys::DATERANGEOID => Some(32),
            pg_sys::INT8RANGEOID | pg_sys::TSRANGEOID | pg_sys::TSTZRANGEOID => Some(0),
            _ => None,
        };
        // SAFETY: a catalog look-up. The type cache never frees an entry.
        let entry = unsafe { pg_sys::lookup_type_cache(of.base(), pg_sys::TYPECACHE_RANGE_INFO as i32) };
        Self { entry, unused_bits, copies: Context::new() }
    }

    /// The lower and the upper bound, unless the range is empty. `range` has the type of these ranges.
    pub fn bounds(&self, range: Datum) -> Option<(Bound, Bound)> {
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
        (!empty).then_some((Bound(lower), Bound(upper)))
    }

    /// Two ranges overlap if neither's lower bound is greater than the other's upper bound.
    #[inline]
    pub fn compare(&self, Bound(left): &Bound, Bound(right): &Bound) -> Ordering {
        let Some(unused) = self.unused_bits else {
            // SAFETY: both bounds are of this type, and their values are alive.
            return unsafe { pg_sys::range_cmp_bounds(self.entry, left, right) }.cmp(&0);
        };
        let place = |bound: &pg_sys::RangeBound| {
            let inward = if bound.lower { 1 } else { -1 };
            match bound.infinite {
                true => (-inward, 0, 0),
                false => (0, (bound.val.value() as i64) << unused, if bound.inclusive { 0 } else { inward }),
            }
        };
        place(left).cmp(&place(right))
    }
}
