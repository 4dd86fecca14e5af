//! Types, and what their default operator classes say.

use pgrx::pg_sys::{self, Datum, Oid};

use super::{Kind, Value};
use crate::pg::ffi::{raw, text};

/// The type of a column or an expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Type {
    pub id: Oid,
    pub modifier: i32,
    pub collation: Oid,
}

/// How a datum holds a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    /// In so many of its own bytes.
    Value(u8),
    /// As a pointer to so many bytes.
    Fixed(usize),
    Varlena,
    CString,
}

impl Type {
    pub const BOOL: Self = Self::plain(pg_sys::BOOLOID);
    pub const INT4: Self = Self::plain(pg_sys::INT4OID);
    pub const FLOAT8: Self = Self::plain(pg_sys::FLOAT8OID);
    pub const RECORD: Self = Self::plain(pg_sys::RECORDOID);
    pub const OID: Self = Self::plain(pg_sys::OIDOID);
    pub const TID: Self = Self::plain(pg_sys::TIDOID);
    pub const TEXT: Self = Self { collation: pg_sys::DEFAULT_COLLATION_OID, ..Self::plain(pg_sys::TEXTOID) };

    pub const fn plain(id: Oid) -> Self {
        Self { id, modifier: -1, collation: pg_sys::InvalidOid }
    }

    /// The type under any domains.
    pub fn base(self) -> Oid {
        // SAFETY: a catalog look-up by value, as are the other calls in this block.
        unsafe { pg_sys::getBaseType(self.id) }
    }

    pub fn is_enum(self) -> bool {
        unsafe { pg_sys::type_is_enum(self.base()) }
    }

    /// Whether it is `record` or an array of it, whose fields only each value knows.
    pub fn is_anonymous(self) -> bool {
        matches!(self.id, pg_sys::RECORDOID | pg_sys::RECORDARRAYOID)
    }

    pub fn is_array(self) -> bool {
        unsafe { pg_sys::type_is_array(self.base()) }
    }

    pub fn is_row(self) -> bool {
        unsafe { pg_sys::type_is_rowtype(self.id) }
    }

    /// Whether equal strings have equal bytes.
    pub fn is_deterministic(self) -> bool {
        self.collation == pg_sys::InvalidOid
            || unsafe { pg_sys::get_collation_isdeterministic(self.collation) }
    }

    /// False for `name` under a nondeterministic collation, whose hash ignores the collation, and for
    /// what is made of it.
    pub fn hashes_equal_values_alike(self) -> bool {
        let base = self.base();
        if self.is_array() {
            return Self { id: unsafe { pg_sys::get_element_type(base) }, ..self }
                .hashes_equal_values_alike();
        }
        if self.is_row() && !self.is_anonymous() {
            let fields = unsafe { super::datum::attributes(pg_sys::lookup_rowtype_tupdesc_copy(base, -1)) };
            return fields.iter().all(|field| field.of.hashes_equal_values_alike());
        }
        base != pg_sys::NAMEOID || self.is_deterministic()
    }

    /// Whether a value of this type is, unchanged, a value of `other`.
    pub fn fits(self, other: Self) -> bool {
        let unconstrained = other.id == self.id || other.id == other.base();
        let coercible = unsafe { pg_sys::IsBinaryCoercible(self.id, other.id) };
        unconstrained
            && coercible
            && (other.modifier == -1 || (other.id, other.modifier) == (self.id, self.modifier))
    }

    /// The type as SQL, for the current `search_path`.
    pub fn name(self) -> String {
        unsafe { text::from_server(pg_sys::format_type_with_typemod(self.id, self.modifier)) }
    }

    /// The type as a column definition has it, with its collation.
    pub fn definition(self) -> String {
        if self.collation == pg_sys::InvalidOid
            || self.collation == unsafe { pg_sys::get_typcollation(self.id) }
        {
            return self.name();
        }
        let collation = unsafe { text::from_server(pg_sys::generate_collation_name(self.collation)) };
        format!("{} COLLATE {collation}", self.name())
    }

    /// The operator that DISTINCT and UNIQUE compare with.
    pub fn equality(self) -> Option<Oid> {
        let operator =
            unsafe { (*pg_sys::lookup_type_cache(self.base(), pg_sys::TYPECACHE_EQ_OPR as i32)).eq_opr };
        (operator != pg_sys::InvalidOid).then_some(operator)
    }

    pub fn is_integer(self) -> bool {
        matches!(self.base(), pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID)
    }

    pub fn is_number(self) -> bool {
        self.is_integer() || matches!(self.base(), pg_sys::FLOAT4OID | pg_sys::FLOAT8OID | pg_sys::NUMERICOID)
    }

    /// The operator that says whether a value of this type equals one of `other` in the sense of
    /// both types' own equality: for one type, or for two sizes of integer.
    pub fn equality_with(self, other: Self) -> Option<Oid> {
        if self.is_integer() && other.is_integer() {
            let (family, strategy) = (pg_sys::INTEGER_BTREE_FAM_OID, pg_sys::BTEqualStrategyNumber as i16);
            return Some(unsafe { pg_sys::get_opfamily_member(family, self.base(), other.base(), strategy) });
        }
        self.equality().filter(|_| self.base() == other.base())
    }

    /// The support functions of the type's default operator classes.
    pub fn support(self) -> Support {
        let flags = pg_sys::TYPECACHE_EQ_OPR_FINFO
            | pg_sys::TYPECACHE_CMP_PROC_FINFO
            | pg_sys::TYPECACHE_HASH_EXTENDED_PROC_FINFO;
        Support {
            entry: unsafe { pg_sys::lookup_type_cache(self.base(), flags as i32) },
            kind: Kind::of(self),
            collation: self.collation,
            hash_is_sound: self.hashes_equal_values_alike(),
        }
    }

    /// The value's text form, in the database's encoding.
    ///
    /// # Safety
    /// `value` has this type, and the current memory context outlives the result.
    pub(in crate::pg) unsafe fn print<'a>(self, value: Datum) -> &'a std::ffi::CStr {
        let (mut function, mut toastable) = (pg_sys::InvalidOid, false);
        unsafe {
            pg_sys::getTypeOutputInfo(self.id, &mut function, &mut toastable);
            std::ffi::CStr::from_ptr(raw::OidOutputFunctionCall(function, value))
        }
    }

    /// The value with this text form.
    pub(in crate::pg) fn parse(self, written: &str) -> Datum {
        let (mut function, mut parameter) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
        unsafe {
            pg_sys::getTypeInputInfo(self.id, &mut function, &mut parameter);
            raw::OidInputFunctionCall(function, text::to_server(written), parameter, self.modifier)
        }
    }
}

/// A type's hash, equality and order. The type cache never frees an entry.
#[derive(Clone, Copy)]
pub struct Support {
    entry: *mut pg_sys::TypeCacheEntry,
    pub(in crate::pg) kind: Kind,
    collation: Oid,
    hash_is_sound: bool,
}

impl Support {
    pub fn can_hash(self) -> bool {
        // SAFETY: the entry is alive.
        unsafe {
            self.hash_is_sound
                && (*self.entry).hash_extended_proc != pg_sys::InvalidOid
                && (*self.entry).eq_opr != pg_sys::InvalidOid
        }
    }

    /// The function behind [`Support::hash`], which takes a value and a seed.
    pub fn hash_function(self) -> Oid {
        // SAFETY: the entry is alive.
        unsafe { (*self.entry).hash_extended_proc }
    }

    pub fn collation(self) -> Oid {
        self.collation
    }

    pub fn can_order(self) -> bool {
        // SAFETY: the entry is alive.
        unsafe { (*self.entry).cmp_proc != pg_sys::InvalidOid }
    }

    pub fn hash(self, value: Value<'_>) -> u64 {
        // SAFETY: the entry is alive, here and below.
        self.call(unsafe { &raw mut (*self.entry).hash_extended_proc_finfo }, value, Datum::from(0i64))
    }

    pub fn equal(self, left: Value<'_>, right: Value<'_>) -> bool {
        self.call(unsafe { &raw mut (*self.entry).eq_opr_finfo }, left, right.datum(self.kind)) != 0
    }

    pub fn compare(self, left: Value<'_>, right: Value<'_>) -> std::cmp::Ordering {
        let sign = self.call(unsafe { &raw mut (*self.entry).cmp_proc_finfo }, left, right.datum(self.kind));
        (sign as i32).cmp(&0)
    }

    #[inline]
    fn call(self, function: *mut pg_sys::FmgrInfo, first: Value<'_>, second: Datum) -> u64 {
        // SAFETY: the function is one of the entry's, and the callers above pass what it takes.
        unsafe {
            assert!((*function).fn_oid != pg_sys::InvalidOid, "the type lacks a support function");
            raw::FunctionCall2Coll(function, self.collation, first.datum(self.kind), second).value() as u64
        }
    }
}
