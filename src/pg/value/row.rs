//! Rows of values, as a statement yields them and as they are put together for one.

use std::ops::{Bound, RangeBounds};

use pgrx::pg_sys::{self, Datum};

use super::types::Type;
use super::{Held, Kind, Value};

/// The values of one row, whose memory lasts for `'a`.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    datums: &'a [Datum],
    nulls: &'a [bool],
    kinds: &'a [Kind],
}

impl<'a> Row<'a> {
    pub const EMPTY: Self = Self { datums: &[], nulls: &[], kinds: &[] };

    /// # Safety
    /// Each datum that is not NULL has its column's kind, and what it points to stays as it is for `'a`.
    #[inline]
    pub(in crate::pg) unsafe fn new(datums: &'a [Datum], nulls: &'a [bool], kinds: &'a [Kind]) -> Self {
        Self { datums, nulls, kinds }
    }

    /// # Safety
    /// The slot holds a row with these kinds for `'a`.
    #[inline]
    pub(in crate::pg) unsafe fn of_slot(slot: *mut pg_sys::TupleTableSlot, kinds: &'a [Kind]) -> Self {
        unsafe {
            if ((*slot).tts_nvalid as usize) < kinds.len() {
                crate::pg::ffi::raw::slot_getsomeattrs_int(slot, kinds.len() as i32);
            }
            let datums = std::slice::from_raw_parts((*slot).tts_values, kinds.len());
            Self::new(datums, std::slice::from_raw_parts((*slot).tts_isnull, kinds.len()), kinds)
        }
    }

    /// A row of one column, which needs no buffer.
    #[inline]
    pub fn single(value: &'a Option<Value<'_>>) -> Self {
        let (datum, kind) = parts_of(value);
        let nulls = if value.is_none() { &[true] } else { &[false] };
        Self { datums: std::slice::from_ref(datum), nulls, kinds: std::slice::from_ref(kind) }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.datums.len()
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.datums.is_empty()
    }

    #[inline]
    pub fn get(self, column: usize) -> Option<Value<'a>> {
        // SAFETY: the maker of the row vouched for it.
        (!self.nulls[column]).then(|| unsafe { Value::new(self.datums[column], self.kinds[column]) })
    }

    /// A column that is never NULL.
    #[inline]
    pub fn value(self, column: usize) -> Value<'a> {
        self.get(column).expect("the column is never NULL")
    }

    /// A column of type `integer` that numbers rows.
    #[inline]
    pub fn number(self, column: usize) -> u32 {
        self.datums[column].value() as u32
    }

    /// Whether a column of type `boolean` is true, and so not NULL.
    #[inline]
    pub fn is_true(self, column: usize) -> bool {
        self.get(column).is_some_and(Value::to_bool)
    }

    #[inline]
    pub fn slice(self, columns: impl RangeBounds<usize>) -> Self {
        let columns: (Bound<usize>, Bound<usize>) =
            (columns.start_bound().cloned(), columns.end_bound().cloned());
        Self { datums: &self.datums[columns], nulls: &self.nulls[columns], kinds: &self.kinds[columns] }
    }

    /// For each column, whether it is NULL.
    #[inline]
    pub fn nulls(self) -> &'a [bool] {
        self.nulls
    }

    pub fn has_null(self) -> bool {
        self.nulls.contains(&true)
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Option<Value<'a>>> {
        let columns = self.datums.iter().zip(self.nulls).zip(self.kinds);
        // SAFETY: as in `get`.
        columns.map(|((&datum, &null), &kind)| (!null).then(|| unsafe { Value::new(datum, kind) }))
    }

    /// The arrays that a function of PostgreSQL's takes for a row with these `kinds`. It must not change them.
    /// Panics if the row has other columns.
    #[inline]
    pub(in crate::pg) fn arrays(self, kinds: &[Kind]) -> (*mut Datum, *mut bool) {
        assert_eq!(self.len(), kinds.len());
        for ((kind, &given), &null) in kinds.iter().zip(self.kinds).zip(self.nulls) {
            if !null {
                kind.check(given);
            }
        }
        (self.datums.as_ptr().cast_mut(), self.nulls.as_ptr().cast_mut())
    }
}

/// What a row stores for a value, or in place of NULL.
#[inline]
fn parts_of<'a>(value: &'a Option<Value<'_>>) -> (&'a Datum, &'a Kind) {
    value.as_ref().map_or((const { &Datum::null() }, &Kind::WORD), Value::parts)
}

pub(in crate::pg) fn kinds_of(types: impl IntoIterator<Item = Type>) -> Vec<Kind> {
    types.into_iter().map(Kind::of).collect()
}

/// The kind of each column, dropped ones included.
///
/// # Safety
/// `descriptor` is alive.
pub(in crate::pg) unsafe fn kinds_in(descriptor: pg_sys::TupleDesc) -> Vec<Kind> {
    let kind = |column: &pg_sys::FormData_pg_attribute| match column.attisdropped {
        true => Kind::DROPPED,
        false => Kind::of(Type::plain(column.atttypid)),
    };
    unsafe { pgrx::PgTupleDesc::from_pg_unchecked(descriptor) }.iter().map(kind).collect()
}

/// Room for one row after another.
#[derive(Default)]
pub struct RowBuffer {
    datums: Vec<Datum>,
    nulls: Vec<bool>,
    kinds: Vec<Kind>,
    /// The memory of the values that [`RowBuffer::hold`] was given to own.
    memory: Vec<Vec<u64>>,
}

impl RowBuffer {
    /// The row of these values.
    #[inline]
    pub fn fill<'a, 'v: 'a>(&'a mut self, values: impl IntoIterator<Item = Option<Value<'v>>>) -> Row<'a> {
        self.clear();
        values.into_iter().for_each(|value| self.add(value));
        Row { datums: &self.datums, nulls: &self.nulls, kinds: &self.kinds }
    }

    /// As [`RowBuffer::fill`], for values that may own their memory.
    #[inline]
    pub fn hold<'a, 'v: 'a>(&'a mut self, values: impl IntoIterator<Item = Option<Held<'v>>>) -> Row<'a> {
        self.clear();
        self.memory.clear();
        values.into_iter().for_each(|value| {
            self.add(value.as_ref().map(Held::value));
            self.memory.extend(value.and_then(Held::into_memory));
        });
        Row { datums: &self.datums, nulls: &self.nulls, kinds: &self.kinds }
    }

    #[inline]
    fn clear(&mut self) {
        self.datums.clear();
        self.nulls.clear();
        self.kinds.clear();
    }

    #[inline]
    fn add(&mut self, value: Option<Value<'_>>) {
        let (&datum, &kind) = parts_of(&value);
        self.datums.push(datum);
        self.nulls.push(value.is_none());
        self.kinds.push(kind);
    }
}
