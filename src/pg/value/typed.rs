//! Single values that safe code can hold.
//!
//! A raw datum may be a pointer, and says neither to what nor for how long. A [`Value`] adds both: its
//! [`Kind`], which is checked before the pointer is followed, and the lifetime of its memory.

use std::cell::RefCell;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum, Oid};
use rustc_hash::FxHashSet;

use super::types::{Storage, Type};
use super::{casts, datum};
use crate::pg::ffi::text;

/// What a datum holds: the base type, and how values of that type are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind {
    id: Oid,
    length: i16,
    by_value: bool,
}

impl Kind {
    /// For a number that is made here. Any type that is passed by value can take it.
    pub(in crate::pg) const WORD: Self = Self { id: pg_sys::InvalidOid, length: 8, by_value: true };
    /// For a dropped column, which takes only NULL.
    pub(in crate::pg) const DROPPED: Self = Self::varlena(pg_sys::InvalidOid);
    pub(in crate::pg) const TID: Self = Self { id: pg_sys::TIDOID, length: 6, by_value: false };
    pub(in crate::pg) const BYTEA: Self = Self::varlena(pg_sys::BYTEAOID);
    pub(in crate::pg) const JSONB: Self = Self::varlena(pg_sys::JSONBOID);
    pub(in crate::pg) const NUMERIC: Self = Self::varlena(pg_sys::NUMERICOID);
    pub(in crate::pg) const TEXT: Self = Self::varlena(pg_sys::TEXTOID);
    pub(in crate::pg) const TEXTS: Self = Self::varlena(pg_sys::TEXTARRAYOID);

    const fn varlena(id: Oid) -> Self {
        Self { id, length: -1, by_value: false }
    }

    pub(in crate::pg) fn of(of: Type) -> Self {
        let (id, mut length, mut by_value) = (of.base(), 0, false);
        // SAFETY: a catalog look-up by value.
        unsafe { pg_sys::get_typlenbyval(id, &mut length, &mut by_value) };
        // The two are mixed so often that they should pass the quick test.
        Self { id: if id == pg_sys::VARCHAROID { pg_sys::TEXTOID } else { id }, length, by_value }
    }

    #[inline]
    pub(in crate::pg) fn storage(self) -> Storage {
        match self.length {
            length if self.by_value => Storage::Value(length as u8),
            -1 => Storage::Varlena,
            -2 => Storage::CString,
            length => Storage::Fixed(length as usize),
        }
    }

    /// Panics unless the functions of this kind can read a value of the `given` one.
    #[inline]
    pub(in crate::pg) fn check(self, given: Self) {
        if !self.by_value && self != given {
            self.check_in_catalog(given);
        }
    }

    #[cold]
    fn check_in_catalog(self, given: Self) {
        thread_local! {
            static ALIKE: RefCell<FxHashSet<(Oid, Oid)>> = RefCell::default();
        }
        let ids = (self.id, given.id);
        let is_alike = self.storage() == given.storage()
            && (ALIKE.with_borrow(|alike| alike.contains(&ids))
                || casts::share_representation(self.id, given.id));
        assert!(is_alike, "a value of {given:?} was taken for one of {self:?}");
        ALIKE.with_borrow_mut(|alike| alike.insert(ids));
    }
}

/// A value that is not NULL, whose memory lasts for `'a`.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    datum: Datum,
    kind: Kind,
    memory: PhantomData<&'a [u8]>,
}

macro_rules! words {
    ($($number:ty),*) => {$(
        impl From<$number> for Value<'_> {
            #[inline]
            fn from(number: $number) -> Self {
                Self { datum: number.into(), kind: Kind::WORD, memory: PhantomData }
            }
        }

        impl From<$number> for Held<'_> {
            fn from(number: $number) -> Self {
                Value::from(number).into()
            }
        }
    )*};
}
words!(bool, i16, i32, i64, Oid);

impl From<f64> for Value<'_> {
    #[inline]
    fn from(number: f64) -> Self {
        Self::from(number.to_bits() as i64)
    }
}

impl From<f64> for Held<'_> {
    fn from(number: f64) -> Self {
        Value::from(number).into()
    }
}

impl<'a> Value<'a> {
    /// # Safety
    /// `datum` has this kind, and what it points to stays as it is for `'a`.
    #[inline]
    pub(in crate::pg) unsafe fn new(datum: Datum, kind: Kind) -> Self {
        Self { datum, kind, memory: PhantomData }
    }

    /// A `tid`, from the three words in which PostgreSQL stores it.
    pub fn tid(words: &'a [u16; 3]) -> Self {
        Self { datum: words.as_ptr().into(), kind: Kind::TID, memory: PhantomData }
    }

    #[inline]
    pub(in crate::pg) fn parts(&self) -> (&Datum, &Kind) {
        (&self.datum, &self.kind)
    }

    /// The datum, for a function that takes this `kind`. Panics if the value has another.
    #[inline]
    pub(in crate::pg) fn datum(self, kind: Kind) -> Datum {
        kind.check(self.kind);
        self.datum
    }

    /// The bits of a value that is passed by value. Those beyond its size are unspecified.
    #[inline]
    pub fn word(self) -> u64 {
        self.datum.value() as u64
    }

    #[inline]
    pub fn to_bool(self) -> bool {
        self.word() != 0
    }

    #[inline]
    pub fn to_float(self) -> f64 {
        f64::from_bits(self.word())
    }

    pub fn to_oid(self) -> Oid {
        datum::to_oid(self.datum)
    }

    pub fn to_text(self) -> String {
        // SAFETY: the value is text, and its bytes are copied at once.
        unsafe { text::from_server(text::copy(datum::contents(self.datum(Kind::TEXT)))) }
    }

    /// The text form, as the type's output function writes it.
    pub fn printed(self) -> String {
        // SAFETY: the value has the type of its kind, and an output function gives a C string.
        unsafe { text::from_server(Type::plain(self.kind.id).print(self.datum).as_ptr()) }
    }

    /// The elements of an array of any shape, each as `read` gives it.
    pub fn elements<T>(self, read: impl Fn(Value<'_>) -> T) -> Vec<Option<T>> {
        // SAFETY: a catalog look-up by value.
        let element = unsafe { pg_sys::get_element_type(self.kind.id) };
        assert!(element != pg_sys::InvalidOid, "a value of {:?} was taken for an array", self.kind);
        let kind = Kind::of(Type::plain(element));
        // SAFETY: the value is an array with such elements, which lie in it or in the current context.
        let elements = unsafe { datum::elements(self.datum) }.into_iter();
        elements.map(|element| element.map(|element| read(unsafe { Value::new(element, kind) }))).collect()
    }

    /// Whether no function can tell the two apart.
    pub fn is_identical(self, other: Value<'_>) -> bool {
        let (left, right) = (self.datum, other.datum(self.kind));
        // SAFETY: both are stored so, and the slices end here.
        match self.kind.storage() {
            Storage::Value(_) => left == right,
            Storage::Varlena => unsafe { datum::contents(left) == datum::contents(right) },
            storage => unsafe { datum::image(left, storage) == datum::image(right, storage) },
        }
    }

    pub fn owned(self) -> Owned {
        if self.kind.by_value {
            return Held(Holder::Borrowed(Value { datum: self.datum, kind: self.kind, memory: PhantomData }));
        }
        // SAFETY: the value is stored as its kind says, and so is a copy of its bytes.
        unsafe { Held::joined(self.kind, &[datum::image(self.datum, self.kind.storage())]) }
    }
}

/// A value that either borrows its memory or owns it.
#[derive(Clone)]
pub struct Held<'a>(Holder<'a>);

/// A value that no memory context or row can take away.
pub type Owned = Held<'static>;

#[derive(Clone)]
enum Holder<'a> {
    Borrowed(Value<'a>),
    /// Words are aligned for any type.
    Copied(Kind, Vec<u64>),
}

impl<'a> From<Value<'a>> for Held<'a> {
    #[inline]
    fn from(value: Value<'a>) -> Self {
        Self(Holder::Borrowed(value))
    }
}

impl Held<'_> {
    #[inline]
    pub fn value(&self) -> Value<'_> {
        match &self.0 {
            Holder::Borrowed(value) => *value,
            Holder::Copied(kind, words) => {
                Value { datum: words.as_ptr().into(), kind: *kind, memory: PhantomData }
            }
        }
    }

    /// Gives up the memory that the value points to, if it owns that. Moving it does not move the value.
    #[inline]
    pub(in crate::pg) fn into_memory(self) -> Option<Vec<u64>> {
        if let Holder::Copied(_, words) = self.0 { Some(words) } else { None }
    }
}

/// The values of a row that is held.
pub fn borrowed<'a>(row: &'a [Option<Held<'a>>]) -> impl Iterator<Item = Option<Value<'a>>> {
    row.iter().map(|value| value.as_ref().map(Held::value))
}

impl Owned {
    /// # Safety
    /// The pieces, end to end, are a value of this kind, which is passed by reference.
    unsafe fn joined(kind: Kind, pieces: &[&[u8]]) -> Self {
        let mut words = vec![0u64; pieces.iter().map(|piece| piece.len()).sum::<usize>().div_ceil(8)];
        let mut end = words.as_mut_ptr().cast::<u8>();
        for piece in pieces {
            // SAFETY: the words have room for all pieces.
            unsafe {
                end.copy_from_nonoverlapping(piece.as_ptr(), piece.len());
                end = end.add(piece.len());
            }
        }
        Self(Holder::Copied(kind, words))
    }

    /// # Safety
    /// The kind is stored as a varlena, and these are the contents of such a value.
    pub(in crate::pg) unsafe fn varlena(kind: Kind, contents: &[u8]) -> Self {
        let (size, mut header) = (contents.len() + pg_sys::VARHDRSZ, [0u32; 2]);
        assert!(size < 1 << 30, "a value of {size} bytes is too large");
        unsafe {
            pgrx::varlena::set_varsize_4b(header.as_mut_ptr().cast(), size as i32);
            Self::joined(kind, &[&header[0].to_ne_bytes(), contents])
        }
    }

    /// A copy of what a function has just returned.
    ///
    /// # Safety
    /// `datum` has this kind.
    pub(in crate::pg) unsafe fn copy_of(datum: Datum, kind: Kind) -> Self {
        unsafe { Value::new(datum, kind) }.owned()
    }

    pub fn text(text: &str) -> Self {
        // SAFETY: the bytes are in the database's encoding.
        unsafe { Self::varlena(Kind::TEXT, &text::encoded(text)) }
    }

    pub fn texts(texts: &[String]) -> Self {
        let texts: Vec<Self> = texts.iter().map(|text| Self::text(text)).collect();
        let datums = texts.iter().map(|text| text.value().datum).collect();
        // SAFETY: the elements are text, and outlive the call that copies them.
        unsafe { Self::copy_of(datum::array(Type::TEXT, datums), Kind::TEXTS) }
    }

    pub fn numeric(digits: &str) -> Self {
        // SAFETY: the type's input function gives a value of the type.
        unsafe { Self::copy_of(Type::plain(pg_sys::NUMERICOID).parse(digits), Kind::NUMERIC) }
    }
}
