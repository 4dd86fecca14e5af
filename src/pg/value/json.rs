//! Rows as `jsonb`, exactly as `to_jsonb` makes them.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, JsonbIteratorToken as Token};

use super::row::{RowBuffer, kinds_in};
use super::types::Type;
use super::{Kind, Owned, Value, borrowed, datum};
use crate::pg::ffi::{raw, text, tree};

/// Converts rows of one shape.
pub struct JsonWriter {
    descriptor: pg_sys::TupleDesc,
    to_jsonb: *mut pg_sys::FmgrInfo,
    kinds: Vec<Kind>,
    buffer: RowBuffer,
}

impl JsonWriter {
    pub fn new<'a>(columns: impl ExactSizeIterator<Item = (&'a str, Type)>) -> Self {
        // SAFETY: registers and reads the descriptor just made.
        let descriptor = unsafe { pg_sys::BlessTupleDesc(datum::descriptor(columns)) };
        let kinds = unsafe { kinds_in(descriptor) };
        Self { descriptor, kinds, to_jsonb: on_record(pg_sys::F_TO_JSONB), buffer: RowBuffer::default() }
    }

    fn record<'a>(&mut self, row: impl IntoIterator<Item = Option<Value<'a>>>) -> Datum {
        let (values, nulls) = self.buffer.fill(row).arrays(&self.kinds);
        // SAFETY: the row has the descriptor's columns, and the descriptor is registered.
        unsafe {
            pg_sys::HeapTupleHeaderGetDatum((*pg_sys::heap_form_tuple(self.descriptor, values, nulls)).t_data)
        }
    }

    /// The row of the writer's columns that gives this object, if there is one.
    pub fn row_of(&mut self, object: Json) -> Option<Vec<Option<Owned>>> {
        let nulls = self.record(vec![None; self.kinds.len()]);
        // SAFETY: the function takes a record and a jsonb, and gives a record whose parts have their types.
        let row: Vec<_> = unsafe {
            let function = on_record(pg_sys::F_JSONB_POPULATE_RECORD);
            let filled = raw::FunctionCall2Coll(function, pg_sys::InvalidOid, nulls, object.0.into());
            let parts = datum::row_parts(filled).1.into_iter();
            parts.map(|(of, value)| value.map(|value| Owned::copy_of(value, Kind::of(of)))).collect()
        };
        let written = self.object(borrowed(&row));
        object.equals(written.value()).then_some(row)
    }

    /// The object for a row of the writer's columns.
    pub fn object<'a>(&mut self, row: impl IntoIterator<Item = Option<Value<'a>>>) -> Owned {
        let record = self.record(row);
        // SAFETY: the function takes a record, and gives a jsonb.
        unsafe {
            Owned::copy_of(raw::FunctionCall1Coll(self.to_jsonb, pg_sys::InvalidOid, record), Kind::JSONB)
        }
    }
}

/// Makes objects whose names may be longer than a column's.
pub struct ObjectWriter(Vec<(String, ValueWriter)>);

impl ObjectWriter {
    pub fn new(fields: Vec<(&str, Type)>) -> Self {
        Self(fields.into_iter().map(|(name, of)| (name.to_owned(), ValueWriter::new(of))).collect())
    }

    /// The object for a row of the writer's fields.
    pub fn object<'a>(&self, row: impl IntoIterator<Item = Option<Value<'a>>>) -> Owned {
        let fields = self.0.iter().zip(row).map(|((name, writer), value)| {
            let mut field = pg_sys::JsonbValue { type_: pg_sys::jbvType::jbvNull, ..Default::default() };
            if let Some(value) = value {
                // SAFETY: the writer has just made this jsonb, so it is not toasted.
                unsafe { pg_sys::JsonbToJsonbValue(writer.in_context(value).cast_mut_ptr(), &mut field) };
            }
            (name.as_str(), field)
        });
        // SAFETY: the pointer is a jsonb.
        unsafe { Owned::copy_of(object_of(fields).0.into(), Kind::JSONB) }
    }
}

fn object_of<'a>(fields: impl Iterator<Item = (&'a str, pg_sys::JsonbValue)>) -> Json {
    let mut state = null_mut();
    // SAFETY: the tokens make one object, of strings and values in turn.
    unsafe {
        pg_sys::pushJsonbValue(&mut state, Token::WJB_BEGIN_OBJECT, null_mut());
        for (name, mut value) in fields {
            pg_sys::pushJsonbValue(&mut state, Token::WJB_KEY, &mut string_value(name));
            pg_sys::pushJsonbValue(&mut state, Token::WJB_VALUE, &mut value);
        }
        Json(pg_sys::JsonbValueToJsonb(pg_sys::pushJsonbValue(&mut state, Token::WJB_END_OBJECT, null_mut())))
    }
}

/// Converts single values of one type.
pub struct ValueWriter(*mut pg_sys::FmgrInfo, Kind);

impl ValueWriter {
    pub fn new(of: Type) -> Self {
        Self(on_type(pg_sys::F_TO_JSONB, of.id), Kind::of(of))
    }

    /// The `jsonb` for a value of the writer's type.
    pub fn json(&self, value: Value<'_>) -> Owned {
        // SAFETY: the function gives a jsonb.
        unsafe { Owned::copy_of(self.in_context(value), Kind::JSONB) }
    }

    fn in_context(&self, value: Value<'_>) -> Datum {
        // SAFETY: the function was set up for that kind.
        unsafe { raw::FunctionCall1Coll(self.0, pg_sys::InvalidOid, value.datum(self.1)) }
    }
}

/// A polymorphic function, set up for a first argument of type `record`.
fn on_record(function: u32) -> *mut pg_sys::FmgrInfo {
    on_type(function, pg_sys::RECORDOID)
}

fn on_type(function: u32, of: pg_sys::Oid) -> *mut pg_sys::FmgrInfo {
    let info = tree::allocate(pg_sys::FmgrInfo::default());
    // SAFETY: such a function reads its argument's type from the call's expression.
    unsafe {
        let (none, call) = (pg_sys::InvalidOid, pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
        let arguments = tree::list([pg_sys::makeNullConst(of, -1, none)]);
        pg_sys::fmgr_info(function.into(), info);
        (*info).fn_expr = pg_sys::makeFuncExpr(
            function.into(),
            pg_sys::get_func_rettype(function.into()),
            arguments,
            none,
            none,
            call,
        )
        .cast();
    }
    info
}

fn string_value(string: &str) -> pg_sys::JsonbValue {
    let mut value = pg_sys::JsonbValue { type_: pg_sys::jbvType::jbvString, ..Default::default() };
    let bytes = text::to_server(string);
    value.val.string.val = bytes;
    // SAFETY: the string ends in a zero byte.
    value.val.string.len = unsafe { std::ffi::CStr::from_ptr(bytes) }.count_bytes() as _;
    value
}

/// A `jsonb` argument.
#[derive(Clone, Copy)]
pub struct Json(pub(in crate::pg) *mut pg_sys::Jsonb);

impl Json {
    pub fn text(self) -> String {
        // SAFETY: the pointer is a detoasted jsonb.
        unsafe { text::from_server(pg_sys::JsonbToCString(null_mut(), &raw mut (*self.0).root, 0)) }
    }

    /// The object with just the field of this name, if it is an object and has that field.
    pub fn only(self, name: &str) -> Option<Self> {
        Some(object_of([(name, self.field(name)?)].into_iter()))
    }

    fn field(self, name: &str) -> Option<pg_sys::JsonbValue> {
        // SAFETY: the pointer is a detoasted jsonb, and the search checks that it is an object.
        unsafe {
            let root = &raw mut (*self.0).root;
            pg_sys::findJsonbValueFromContainer(root, pg_sys::JB_FOBJECT, &mut string_value(name))
                .as_ref()
                .copied()
        }
    }

    pub fn equals(self, other: Value<'_>) -> bool {
        // SAFETY: both are jsonb, and detoasted.
        unsafe {
            let other =
                pg_sys::pg_detoast_datum(other.datum(Kind::JSONB).cast_mut_ptr()).cast::<pg_sys::Jsonb>();
            pg_sys::compareJsonbContainers(&raw mut (*self.0).root, &raw mut (*other).root) == 0
        }
    }
}
