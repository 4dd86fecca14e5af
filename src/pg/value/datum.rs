//! Raw datums and row descriptors, for the wrappers in this module.

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;

use super::types::{Storage, Type};
use crate::pg::ffi::text;

/// The bytes that a by-reference datum points to, with any header, detoasted.
///
/// # Safety
/// `value` is stored as `storage` says, and outlives the slice.
#[inline]
pub(in crate::pg) unsafe fn image<'a>(value: Datum, storage: Storage) -> &'a [u8] {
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
pub(in crate::pg) unsafe fn contents<'a>(value: Datum) -> &'a [u8] {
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

pub(in crate::pg) fn to_float(value: Datum) -> f64 {
    f64::from_bits(value.value() as u64)
}

pub(in crate::pg) fn to_oid(value: Datum) -> Oid {
    Oid::from(value.value() as u32)
}

fn layout(element: Type) -> (i32, bool, std::ffi::c_char) {
    let (mut length, mut by_value, mut align) = (0, false, 0);
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::get_typlenbyvalalign(element.id, &mut length, &mut by_value, &mut align) };
    (length.into(), by_value, align)
}

/// # Safety
/// The values have type `element`.
pub(in crate::pg) unsafe fn array(element: Type, mut values: Vec<Datum>) -> Datum {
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
pub(in crate::pg) unsafe fn elements(array: Datum) -> Vec<Option<Datum>> {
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
pub(in crate::pg) type Parts = (Vec<i32>, Vec<(Type, Option<Datum>)>);

/// # Safety
/// `array` is an array.
pub(in crate::pg) unsafe fn array_parts(array: Datum) -> Parts {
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
pub(in crate::pg) unsafe fn row_parts(row: Datum) -> Parts {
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
        let value = |place: usize| (!nulls[place]).then_some(values[place]);
        let parts: Vec<_> =
            attributes(descriptor).iter().map(|field| (field.of, value(field.number as usize - 1))).collect();
        (vec![parts.len() as i32], parts)
    }
}

/// A row descriptor for columns with these names and types.
pub(in crate::pg) fn descriptor<'a>(
    columns: impl ExactSizeIterator<Item = (&'a str, Type)>,
) -> pg_sys::TupleDesc {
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
pub(in crate::pg) unsafe fn attributes(descriptor: pg_sys::TupleDesc) -> Vec<Attribute> {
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
