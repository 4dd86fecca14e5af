//! The arguments and the result of an SQL function.

use pgrx::pg_sys::{self, Datum, Oid};

use crate::error::{Error, Result};
use crate::pg::check_interrupts;
use crate::pg::ffi::context::{Context, within};
use crate::pg::ffi::text;
use crate::pg::value::datum::{self, Attribute};
use crate::pg::value::json::Json;
use crate::pg::value::row::{RowBuffer, kinds_in};
use crate::pg::value::types::Type;
use crate::pg::value::{Held, Kind, Value};

/// Exports Rust functions of type `fn(&Call, &Host) -> Result<Reply>` as version-1 C functions.
macro_rules! sql_functions {
    ($($name:literal => $function:path,)*) => {$(
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", $name))]
            extern "C" fn info() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = $name)]
            unsafe extern "C-unwind" fn entry(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                $crate::pg::boundary(|| {
                    // SAFETY: PostgreSQL passes a call that lasts until this returns.
                    let call = unsafe { $crate::pg::function::call::Call::new(info) };
                    let reply = $crate::host::Host::run(|host| $function(&call, host))?;
                    Ok(reply.into_datum())
                })
            }
        };
    )*};
}
pub(crate) use sql_functions;

/// What a function returns, apart from the rows of a [`ResultSet`].
pub enum Reply {
    Nothing,
    Float(f64),
    /// In decimal digits.
    Numeric(String),
    /// In the database's encoding.
    Text(Vec<u8>),
}

impl Reply {
    pub fn into_datum(self) -> Datum {
        match self {
            Self::Nothing => Datum::null(),
            Self::Float(value) => Datum::from(value.to_bits()),
            Self::Numeric(digits) => Type::plain(pg_sys::NUMERICOID).parse(&digits),
            // SAFETY: takes a C string.
            Self::Text(bytes) => Datum::from(unsafe { pg_sys::cstring_to_text(text::copy(&bytes)) }),
        }
    }
}

/// A call in progress. Each reader gives `None` for NULL, or for an argument that is not there.
pub struct Call(pg_sys::FunctionCallInfo, pg_sys::MemoryContext);

impl Call {
    /// # Safety
    /// `info` and the current memory context outlive the value.
    pub unsafe fn new(info: pg_sys::FunctionCallInfo) -> Self {
        Self(info, unsafe { pg_sys::CurrentMemoryContext })
    }

    /// A call that the planner expects, which can be read but has no result.
    ///
    /// # Safety
    /// The values have the types of the function's first arguments.
    pub(in crate::pg) unsafe fn assumed(function: *mut pg_sys::FuncExpr, values: &[Option<Datum>]) -> Self {
        let size =
            size_of::<pg_sys::FunctionCallInfoBaseData>() + values.len() * size_of::<pg_sys::NullableDatum>();
        unsafe {
            let info = pg_sys::palloc0(size).cast::<pg_sys::FunctionCallInfoBaseData>();
            let called = pg_sys::FmgrInfo {
                fn_oid: (*function).funcid,
                fn_expr: function.cast(),
                ..Default::default()
            };
            ((*info).flinfo, (*info).nargs) = (crate::pg::ffi::tree::allocate(called), values.len() as i16);
            for (place, value) in values.iter().enumerate() {
                let argument =
                    pg_sys::NullableDatum { value: value.unwrap_or(Datum::null()), isnull: value.is_none() };
                (*info).args.as_mut_ptr().add(place).write(argument);
            }
            Self::new(info)
        }
    }

    pub fn argument_count(&self) -> usize {
        // SAFETY: the call is alive, here and below; arguments have their declared types.
        unsafe { (*self.0).nargs as usize }
    }

    /// The number of arguments that the function declares. The planner may have added more.
    pub(in crate::pg) fn declared_count(&self) -> usize {
        unsafe { pg_sys::get_func_nargs((*(*self.0).flinfo).fn_oid) as usize }
    }

    pub(in crate::pg) fn type_of(&self, index: usize) -> Oid {
        unsafe { pg_sys::get_fn_expr_argtype((*self.0).flinfo, index as i32) }
    }

    pub(in crate::pg) fn datum(&self, index: usize) -> Option<Datum> {
        (index < self.argument_count()).then(|| unsafe { pgrx::pg_getarg_datum(self.0, index) }).flatten()
    }

    /// An argument that the function declares, with the type that it has there.
    pub(in crate::pg) fn value(&self, index: usize) -> Option<Value<'_>> {
        let (value, mut types, mut count) = (self.datum(index)?, std::ptr::null_mut(), 0);
        unsafe {
            pg_sys::get_func_signature((*(*self.0).flinfo).fn_oid, &mut types, &mut count);
            let declared = std::slice::from_raw_parts(types, count as usize)[index];
            Some(Value::new(value, Kind::of(Type::plain(declared))))
        }
    }

    /// Runs `work` in a memory context that lasts as long as the call.
    pub(in crate::pg) fn lasting<T>(&self, work: impl FnOnce() -> T) -> T {
        within(self.1, work)
    }

    /// Text as it is, in the database's encoding.
    pub fn bytes(&self, index: usize) -> Option<&[u8]> {
        let value = self.value(index)?.datum(Kind::TEXT);
        Some(self.lasting(|| unsafe { datum::contents(value) }))
    }

    pub fn text(&self, index: usize) -> Option<String> {
        self.value(index).map(Value::to_text)
    }

    pub fn float(&self, index: usize) -> Option<f64> {
        self.datum(index).map(datum::to_float)
    }

    pub fn bigint(&self, index: usize) -> Option<i64> {
        self.datum(index).map(|value| value.value() as i64)
    }

    pub fn oid(&self, index: usize) -> Option<Oid> {
        self.datum(index).map(datum::to_oid)
    }

    pub fn oids(&self, index: usize) -> Option<Vec<Option<Oid>>> {
        Some(self.value(index)?.elements(|element| element.to_oid()))
    }

    pub fn texts(&self, index: usize) -> Option<Vec<Option<String>>> {
        Some(self.value(index)?.elements(|element| element.to_text()))
    }

    pub fn json(&self, index: usize) -> Option<Json> {
        let value = self.value(index)?.datum(Kind::JSONB);
        Some(Json(self.lasting(|| unsafe { pg_sys::pg_detoast_datum(value.cast_mut_ptr()) }).cast()))
    }

    /// The relation whose row type a polymorphic argument has.
    pub fn relation_of_type(&self, index: usize) -> Option<Oid> {
        let relation = unsafe { pg_sys::get_typ_typrelid(self.type_of(index)) };
        (relation != pg_sys::InvalidOid).then_some(relation)
    }

    /// Starts the rows of a set-returning function, in the shape that the caller expects. A second
    /// start in one call empties the same store.
    pub fn result_set(&self) -> Result<ResultSet> {
        // SAFETY: the tag is checked, and the store and its descriptor go where the executor looks
        // for them, in a context that lasts as long as its query.
        unsafe {
            let info = (*self.0).resultinfo.cast::<pg_sys::ReturnSetInfo>().as_mut();
            let modes = |info: &pg_sys::ReturnSetInfo, mode| info.allowedModes & mode as i32 != 0;
            let Some(info) = info.filter(|info| {
                info.type_ == pg_sys::NodeTag::T_ReturnSetInfo
                    && modes(info, pg_sys::SetFunctionReturnMode::SFRM_Materialize)
                    && !info.expectedDesc.is_null()
            }) else {
                return Err(Error::unsupported(
                    "calling this function without a list of result columns",
                    "Call it in FROM, as in: SELECT * FROM ocqa.repair_rows(...) AS r(name text, frequency float8).",
                ));
            };
            let random = modes(info, pg_sys::SetFunctionReturnMode::SFRM_Materialize_Random);
            within((*info.econtext).ecxt_per_query_memory, || {
                if !info.setResult.is_null() {
                    return pg_sys::tuplestore_clear(info.setResult);
                }
                info.returnMode = pg_sys::SetFunctionReturnMode::SFRM_Materialize;
                info.setDesc = pg_sys::CreateTupleDescCopy(info.expectedDesc);
                info.setResult = pg_sys::tuplestore_begin_heap(random, false, pg_sys::work_mem);
            });
            Ok(ResultSet {
                store: info.setResult,
                descriptor: info.setDesc,
                kinds: kinds_in(info.setDesc),
                buffer: RowBuffer::default(),
                scratch: Context::new(),
            })
        }
    }
}

/// The rows that a function returns. They spill to disk past `work_mem`.
pub struct ResultSet {
    store: *mut pg_sys::Tuplestorestate,
    descriptor: pg_sys::TupleDesc,
    kinds: Vec<Kind>,
    buffer: RowBuffer,
    scratch: Context,
}

impl ResultSet {
    pub fn columns(&self) -> Vec<Attribute> {
        // SAFETY: the descriptor outlives the call.
        unsafe { datum::attributes(self.descriptor) }
    }

    /// The number of values in a row, those of dropped columns included.
    pub fn width(&self) -> usize {
        self.kinds.len()
    }

    /// Adds the row that `make` returns, and frees what `make` allocated.
    pub fn push<'a, V: Into<Held<'a>>, R: IntoIterator<Item = Option<V>>>(
        &mut self,
        make: impl FnOnce() -> R,
    ) {
        check_interrupts();
        self.scratch.enter(|| {
            let row = self.buffer.hold(make().into_iter().map(|value| value.map(V::into)));
            let (values, nulls) = row.arrays(&self.kinds);
            // SAFETY: the store outlives the call, and the row has its columns.
            unsafe { pg_sys::tuplestore_putvalues(self.store, self.descriptor, values, nulls) };
        });
        self.scratch.reset();
    }
}
