//! Rows of datums, and datums of the types that the SQL functions take and return.

use std::ops::Range;

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;

use super::text;
use super::types::{Storage, Type};

/// The values of one row. Whoever takes a row knows the types of its columns.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub values: &'a [Datum],
    pub nulls: &'a [bool],
}

impl<'a> Row<'a> {
    pub const EMPTY: Self = Self { values: &[], nulls: &[] };

    #[inline]
    pub fn get(self, column: usize) -> Option<Datum> {
        (!self.nulls[column]).then(|| self.values[column])
    }

    #[inline]
    pub fn slice(self, columns: Range<usize>) -> Self {
        Self { values: &self.values[columns.clone()], nulls: &self.nulls[columns] }
    }

    #[inline]
    /// A column of type `text` that is not NULL.
    pub fn text(self, column: usize) -> String {
        // SAFETY: the rule on rows of the module above, here and below.
        unsafe { to_string(self.values[column]) }
    }

    /// The elements of an array that are not NULL.
    pub fn elements(self, column: usize) -> Option<Vec<Datum>> {
        self.get(column).map(|array| unsafe { elements(array) }.into_iter().flatten().collect())
    }

    /// The same for a `text[]`.
    pub fn texts(self, column: usize) -> Option<Vec<String>> {
        Some(self.elements(column)?.into_iter().map(|text| unsafe { to_string(text) }).collect())
    }

    pub fn has_null(self) -> bool {
        self.nulls.contains(&true)
    }

    pub fn iter(self) -> impl Iterator<Item = Option<Datum>> + 'a {
        (0..self.values.len()).map(move |column| self.get(column))
    }

    /// A column of type `integer` that numbers rows.
    #[inline]
    pub fn number(self, column: usize) -> u32 {
        self.values[column].value() as u32
    }
}

/// The bytes that a by-reference datum points to, with any header, detoasted.
///
/// # Safety
/// `value` is stored as `storage` says, and outlives the slice.
#[inline]
pub unsafe fn image<'a>(value: Datum, storage: Storage) -> &'a [u8] {
    unsafe {
        match storage {
            Storage::Value(_) => &[],
            Storage::Fixed(length) => std::slice::from_raw_parts(value.cast_mut_ptr(), length),
            Storage::CString => std::ffi::CStr::from_ptr(value.cast_mut_ptr()).to_bytes_with_nul(),
            Storage::Varlena => {
                let value = detoasted(value);
                std::slice::from_raw_parts(value.cast(), varlena::varsize_any(value))
            }
        }
    }
}

/// The bytes of a varlena without its header, detoasted.
///
/// # Safety
/// `value` is a varlena that outlives the slice.
#[inline]
pub unsafe fn contents<'a>(value: Datum) -> &'a [u8] {
    unsafe { varlena::varlena_to_byte_slice(detoasted(value)) }
}

#[inline]
unsafe fn detoasted(value: Datum) -> *mut pg_sys::varlena {
    let value = value.cast_mut_ptr();
    unsafe {
        if varlena::varatt_is_1b_e(value) || varlena::varatt_is_4b_c(value) {
            pg_sys::pg_detoast_datum_packed(value)
        } else {
            value
        }
    }
}

/// Whether no function can tell two values with this storage apart.
pub fn is_identical(left: Datum, right: Datum, storage: Storage) -> bool {
    // SAFETY: the values are stored so, and the slices end here.
    match storage {
        Storage::Value(_) => left == right,
        Storage::Varlena => unsafe { contents(left) == contents(right) },
        _ => unsafe { image(left, storage) == image(right, storage) },
    }
}

pub fn float(value: f64) -> Datum {
    Datum::from(value.to_bits())
}

pub fn to_float(value: Datum) -> f64 {
    f64::from_bits(value.value() as u64)
}

pub fn to_bool(value: Datum) -> bool {
    value.value() != 0
}

pub fn to_oid(value: Datum) -> Oid {
    Oid::from(value.value() as u32)
}

pub fn string(value: &str) -> Datum {
    // SAFETY: takes a C string.
    Datum::from(unsafe { pg_sys::cstring_to_text(text::to_server(value)) })
}

/// # Safety
/// `value` is text.
pub unsafe fn to_string(value: Datum) -> String {
    unsafe { text::from_server(text::copy(contents(value))) }
}

/// The text of an object from a [`super::json::JsonWriter`].
pub fn json_text(object: Datum) -> String {
    // SAFETY: such an object is a `jsonb`, and its text a C string.
    unsafe { text::from_server(Type::plain(pg_sys::JSONBOID).print(object).as_ptr()) }
}

pub fn numeric(digits: &str) -> Datum {
    Type::plain(pg_sys::NUMERICOID).parse(digits)
}

pub fn strings(values: &[String]) -> Datum {
    // SAFETY: the elements are made here as text.
    unsafe { array(Type::TEXT, values.iter().map(|value| string(value)).collect()) }
}

fn layout(element: Type) -> (i32, bool, std::ffi::c_char) {
    let (mut length, mut by_value, mut align) = (0, false, 0);
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::get_typlenbyvalalign(element.id, &mut length, &mut by_value, &mut align) };
    (length.into(), by_value, align)
}

/// # Safety
/// The values have type `element`.
pub unsafe fn array(element: Type, mut values: Vec<Datum>) -> Datum {
    let (length, by_value, align) = layout(element);
    let count = values.len() as i32;
    Datum::from(unsafe {
        pg_sys::construct_array(values.as_mut_ptr(), count, element.id, length, by_value, align)
    })
}

/// The elements of an array of any shape.
///
/// # Safety
/// `array` is an array.
pub unsafe fn elements(array: Datum) -> Vec<Option<Datum>> {
    let (mut values, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
    unsafe {
        let array = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let element = (*array).elemtype;
        let (length, by_value, align) = layout(Type::plain(element));
        pg_sys::deconstruct_array(
            array,
            element,
            length,
            by_value,
            align,
            &mut values,
            &mut nulls,
            &mut count,
        );
        (0..count as usize).map(|at| (!*nulls.add(at)).then(|| *values.add(at))).collect()
    }
}

/// The numbers that give a container's shape, and its parts with their types.
pub type Parts = (Vec<i32>, Vec<(Type, Option<Datum>)>);

/// # Safety
/// `array` is an array.
pub unsafe fn array_parts(array: Datum) -> Parts {
    unsafe {
        let array = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        // The lengths and the lower bounds follow the header.
        let shape =
            std::slice::from_raw_parts(array.add(1).cast::<i32>(), 2 * (*array).ndim as usize).to_vec();
        let of =
            Type { collation: pg_sys::get_typcollation((*array).elemtype), ..Type::plain((*array).elemtype) };
        (shape, elements(array.into()).into_iter().map(|element| (of, element)).collect())
    }
}

/// # Safety
/// `row` is a value of a row type.
pub unsafe fn row_parts(row: Datum) -> Parts {
    unsafe {
        let header = pg_sys::pg_detoast_datum(row.cast_mut_ptr()).cast::<pg_sys::HeapTupleHeaderData>();
        let fields = (*header).t_choice.t_datum;
        let descriptor = pg_sys::lookup_rowtype_tupdesc_copy(fields.datum_typeid, fields.datum_typmod);
        let mut tuple = pg_sys::HeapTupleData {
            t_len: varlena::varsize_any(header.cast()) as u32,
            t_data: header,
            ..Default::default()
        };
        let width = (*descriptor).natts as usize;
        let (mut values, mut nulls) = (vec![Datum::null(); width], vec![true; width]);
        pg_sys::heap_deform_tuple(&mut tuple, descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
        let row = Row { values: &values, nulls: &nulls };
        let parts: Vec<_> = attributes(descriptor)
            .iter()
            .map(|field| (field.of, row.get(field.number as usize - 1)))
            .collect();
        (vec![parts.len() as i32], parts)
    }
}

/// A row descriptor for columns with these names and types.
pub(super) fn descriptor<'a>(columns: impl ExactSizeIterator<Item = (&'a str, Type)>) -> pg_sys::TupleDesc {
    // SAFETY: every attribute of the new descriptor is filled in.
    unsafe {
        let descriptor = pg_sys::CreateTemplateTupleDesc(columns.len() as i32);
        for (number, (name, of)) in (1..).zip(columns) {
            pg_sys::TupleDescInitEntry(descriptor, number, text::to_server(name), of.id, of.modifier, 0);
            pg_sys::TupleDescInitEntryCollation(descriptor, number, of.collation);
        }
        descriptor
    }
}

/// A column of a relation or of a function's result.
#[derive(Clone, Debug)]
pub struct Attribute {
    pub number: i16,
    pub name: String,
    pub of: Type,
}

/// The columns of a descriptor that are not dropped.
///
/// # Safety
/// `descriptor` is alive.
pub(super) unsafe fn attributes(descriptor: pg_sys::TupleDesc) -> Vec<Attribute> {
    unsafe {
        let descriptor = pgrx::PgTupleDesc::from_pg_unchecked(descriptor);
        let attribute = |(number, column): (i16, &pg_sys::FormData_pg_attribute)| Attribute {
            number,
            name: text::from_server(column.attname.data.as_ptr()),
            of: Type { id: column.atttypid, modifier: column.atttypmod, collation: column.attcollation },
        };
        (1..).zip(descriptor.iter()).filter(|(_, column)| !column.attisdropped).map(attribute).collect()
    }
}

/// A reusable row.
#[derive(Default)]
pub struct RowBuffer {
    pub(super) values: Vec<Datum>,
    pub(super) nulls: Vec<bool>,
}

impl RowBuffer {
    /// Copies a row into a tuplestore that has this descriptor.
    pub(super) fn store(
        &mut self,
        store: *mut pg_sys::Tuplestorestate,
        descriptor: pg_sys::TupleDesc,
        row: impl IntoIterator<Item = Option<Datum>>,
    ) {
        self.fill(descriptor, row);
        // SAFETY: callers pass a live store, and the row has the descriptor's columns.
        unsafe {
            pg_sys::tuplestore_putvalues(store, descriptor, self.values.as_mut_ptr(), self.nulls.as_mut_ptr())
        };
    }

    /// Replaces the contents, which must have as many columns as `descriptor`.
    pub(super) fn fill(
        &mut self,
        descriptor: pg_sys::TupleDesc,
        row: impl IntoIterator<Item = Option<Datum>>,
    ) {
        self.set(row);
        // SAFETY: callers pass a live descriptor.
        assert_eq!(self.values.len(), unsafe { (*descriptor).natts } as usize);
    }

    #[inline]
    pub fn set(&mut self, row: impl IntoIterator<Item = Option<Datum>>) {
        self.values.clear();
        self.nulls.clear();
        row.into_iter().for_each(|value| {
            self.values.push(value.unwrap_or(Datum::null()));
            self.nulls.push(value.is_none());
        });
    }

    #[inline]
    pub fn row(&self) -> Row<'_> {
        Row { values: &self.values, nulls: &self.nulls }
    }
}
