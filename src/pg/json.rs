//! Rows as `jsonb`, exactly as `to_jsonb` makes them.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum};

use super::datum::{self, RowBuffer};
use super::types::Type;
use super::{raw, text, tree};

pub const JSONB: Type = Type::plain(pg_sys::JSONBOID);

/// Converts rows of one shape.
pub struct JsonWriter {
    descriptor: pg_sys::TupleDesc,
    to_jsonb: *mut pg_sys::FmgrInfo,
    buffer: RowBuffer,
}

impl JsonWriter {
    pub fn new<'a>(columns: impl ExactSizeIterator<Item = (&'a str, Type)>) -> Self {
        let function = pg_sys::F_TO_JSONB.into();
        let to_jsonb = tree::allocate(pg_sys::FmgrInfo::default());
        // SAFETY: `to_jsonb` is polymorphic, and reads its argument's type from the call's expression.
        let descriptor = unsafe {
            let (none, call) = (pg_sys::InvalidOid, pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
            let arguments = tree::list([pg_sys::makeNullConst(pg_sys::RECORDOID, -1, none)]);
            pg_sys::fmgr_info(function, to_jsonb);
            (*to_jsonb).fn_expr =
                pg_sys::makeFuncExpr(function, JSONB.id, arguments, none, none, call).cast();
            pg_sys::BlessTupleDesc(datum::descriptor(columns))
        };
        Self { descriptor, to_jsonb, buffer: RowBuffer::default() }
    }

    /// The object for a row of the writer's columns, in the current memory context.
    pub fn object(&mut self, row: impl IntoIterator<Item = Option<Datum>>) -> Datum {
        self.buffer.fill(self.descriptor, row);
        // SAFETY: the row has the descriptor's columns, and the descriptor is registered.
        unsafe {
            let tuple = pg_sys::heap_form_tuple(
                self.descriptor,
                self.buffer.values.as_mut_ptr(),
                self.buffer.nulls.as_mut_ptr(),
            );
            raw::FunctionCall1Coll(
                self.to_jsonb,
                pg_sys::InvalidOid,
                pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data),
            )
        }
    }
}

/// A `jsonb` argument.
#[derive(Clone, Copy)]
pub struct Json(pub(super) *mut pg_sys::Jsonb);

impl Json {
    pub fn text(self) -> String {
        // SAFETY: the pointer is a detoasted jsonb.
        unsafe { text::from_server(pg_sys::JsonbToCString(null_mut(), &raw mut (*self.0).root, 0)) }
    }

    /// Whether it equals an object from a [`JsonWriter`].
    pub fn equals(self, object: Datum) -> bool {
        // SAFETY: both are plain jsonb.
        unsafe {
            pg_sys::compareJsonbContainers(
                &raw mut (*self.0).root,
                &raw mut (*object.cast_mut_ptr::<pg_sys::Jsonb>()).root,
            ) == 0
        }
    }
}
