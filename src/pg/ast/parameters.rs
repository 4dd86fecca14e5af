//! The parameters `$1`, `$2`, ... in the text of a query.

use std::ffi::c_void;
use std::ops::Range;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use crate::pg::ffi::guard::{boundary, check_interrupts};
use crate::pg::ffi::{raw, text};
use crate::pg::value::json::Json;
use crate::pg::value::row::Row;
use crate::pg::value::types::Type;
use crate::pg::value::{Kind, Value};

/// Where a parameter is written.
pub struct Mention {
    /// From 1, if it is valid.
    pub number: i32,
    pub bytes: Range<usize>,
}

/// The parameters in a statement that was parsed from `sql`, in the order of the text.
///
/// # Safety
/// `statement` is a raw SELECT.
pub(in crate::pg) unsafe fn mentions(statement: *mut pg_sys::RawStmt, sql: &[u8]) -> Vec<Mention> {
    unsafe extern "C-unwind" fn callback(node: *mut Node, found: *mut c_void) -> bool {
        !node.is_null()
            && boundary(|| unsafe {
                check_interrupts();
                if (*node).type_ == NodeTag::T_ParamRef {
                    let parameter = &*node.cast::<pg_sys::ParamRef>();
                    (*found.cast::<Vec<(i32, i32)>>()).push((parameter.location, parameter.number));
                }
                Ok(pg_sys::raw_expression_tree_walker(node, Some(callback), found))
            })
    }
    let mut found: Vec<(i32, i32)> = Vec::new();
    unsafe { pg_sys::raw_expression_tree_walker((*statement).stmt, Some(callback), (&raw mut found).cast()) };
    found.sort_unstable();
    found.dedup();
    let mention = |(start, number): (i32, i32)| {
        let digits = sql[start as usize + 1..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        Mention { number, bytes: start as usize..start as usize + 1 + digits }
    };
    found.into_iter().map(mention).collect()
}

/// The type of each parameter, as PREPARE infers it. One that is not mentioned has none.
///
/// # Safety
/// `statement` is a raw SELECT that was parsed from `source`.
pub(in crate::pg) unsafe fn types(
    statement: *mut pg_sys::RawStmt,
    source: *const std::ffi::c_char,
) -> Vec<Option<Type>> {
    let (mut types, mut count): (*mut Oid, i32) = (null_mut(), 0);
    unsafe {
        raw::parse_analyze_varparams(statement, source, &mut types, &mut count, null_mut());
        let known =
            |id: Oid| (id != pg_sys::InvalidOid && id != pg_sys::UNKNOWNOID).then_some(Type::plain(id));
        (0..count as usize).map(|place| known(*types.add(place))).collect()
    }
}

/// The text of each element, if the value is an array. Numbers keep all their digits.
pub fn elements(json: Json) -> Option<Vec<String>> {
    // SAFETY: the value is a detoasted jsonb, and the function gives a jsonb for each place within it.
    unsafe {
        let header = (*json.0).root.header;
        let element = |place: u32| {
            check_interrupts();
            let function = pg_sys::F_JSONB_ARRAY_ELEMENT.into();
            Json(
                pg_sys::OidFunctionCall2Coll(function, pg_sys::InvalidOid, json.0.into(), place.into())
                    .cast_mut_ptr(),
            )
            .text()
        };
        (header & (pg_sys::JB_FARRAY | pg_sys::JB_FSCALAR) == pg_sys::JB_FARRAY)
            .then(|| (0..header & pg_sys::JB_CMASK).map(element).collect())
    }
}

/// Each value of a row with these types as SQL that may stand wherever a parameter may, in the database's encoding.
pub fn constants(row: Row<'_>, types: &[Type]) -> Vec<Vec<u8>> {
    row.iter().zip(types).map(|(value, &of)| constant(value, of)).collect()
}

fn constant(value: Option<Value<'_>>, of: Type) -> Vec<u8> {
    // SAFETY: the value has the type, and both functions give a C string, which is copied below.
    let written = value.map_or(&b"NULL"[..], |value| unsafe {
        let printed = of.print(value.datum(Kind::of(of)));
        std::ffi::CStr::from_ptr(pg_sys::quote_literal_cstr(printed.as_ptr())).to_bytes()
    });
    [b"(", written, b"::", &text::encoded(&of.name()), b")"].concat()
}
