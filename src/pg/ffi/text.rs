//! Text between Rust's UTF-8 and the database's encoding, and quoting for SQL.

use std::ffi::{CStr, c_char, c_int};
use std::sync::OnceLock;

use pgrx::pg_sys;

const UTF8: c_int = pg_sys::pg_enc::PG_UTF8 as c_int;

pub(in crate::pg) fn is_utf8() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::GetDatabaseEncoding() == UTF8 }
}

/// A C string with these bytes, in the current memory context.
pub(in crate::pg) fn copy(bytes: &[u8]) -> *mut c_char {
    // SAFETY: reads no more than the slice's length.
    unsafe {
        pg_sys::pnstrdup(if bytes.is_empty() { c"".as_ptr() } else { bytes.as_ptr().cast() }, bytes.len())
    }
}

/// A C string in the database's encoding, in the current memory context.
pub(in crate::pg) fn to_server(text: &str) -> *mut c_char {
    let utf8 = copy(text.as_bytes());
    // SAFETY: `utf8` is a C string, so its length is the one that `CStr` finds.
    unsafe { pg_sys::pg_any_to_server(utf8, CStr::from_ptr(utf8).count_bytes() as c_int, UTF8) }
}

/// # Safety
/// `text` is null, which reads as empty, or a C string in the database's encoding.
pub(in crate::pg) unsafe fn from_server(text: *const c_char) -> String {
    if text.is_null() {
        return String::new();
    }
    unsafe {
        let utf8 = pg_sys::pg_server_to_any(text, CStr::from_ptr(text).count_bytes() as c_int, UTF8);
        CStr::from_ptr(utf8).to_string_lossy().into_owned()
    }
}

/// The text in the database's encoding.
pub fn encoded(text: &str) -> Vec<u8> {
    // SAFETY: `to_server` gives a C string.
    unsafe { CStr::from_ptr(to_server(text)) }.to_bytes().to_vec()
}

/// The name as SQL needs it written.
pub fn identifier(name: &str) -> String {
    // SAFETY: a C string goes in and one comes out.
    unsafe { from_server(pg_sys::quote_identifier(to_server(name))) }
}

/// A string constant, right under either value of `standard_conforming_strings`.
pub fn literal(text: &str) -> String {
    // SAFETY: a C string goes in and one comes out.
    unsafe { from_server(pg_sys::quote_literal_cstr(to_server(text))) }
}

/// `base` with `suffix`, where `base` is shortened as far as the length of a name requires.
pub fn suffixed(base: &str, suffix: &str) -> String {
    let base = to_server(base);
    // SAFETY: the clipped length is within the C string and at a character boundary.
    unsafe {
        let room = pg_sys::NAMEDATALEN as usize - 1 - suffix.len();
        let length = pg_sys::pg_mbcliplen(base, CStr::from_ptr(base).count_bytes() as c_int, room as c_int);
        *base.add(length as usize) = 0;
        from_server(base) + suffix
    }
}

/// In a database of one byte per character, the UTF-8 of each byte; an invalid sequence stands for
/// a byte that has none.
pub fn utf8_of_bytes() -> Option<&'static [Vec<u8>]> {
    static TABLE: OnceLock<Option<Vec<Vec<u8>>>> = OnceLock::new();
    // SAFETY: the lengths given are those of the buffers, and the output is large enough for any character.
    let build = || unsafe {
        let encoding = pg_sys::GetDatabaseEncoding();
        let converter = pg_sys::FindDefaultConversionProc(encoding, UTF8);
        if pg_sys::pg_database_encoding_max_length() > 1 || converter == pg_sys::InvalidOid {
            return None;
        }
        let convert = |mut byte: u8| {
            let mut utf8 = [0u8; 16];
            pg_sys::pg_do_encoding_conversion_buf(
                converter,
                encoding,
                UTF8,
                &mut byte,
                1,
                utf8.as_mut_ptr(),
                16,
                true,
            );
            let length = utf8.iter().position(|&byte| byte == 0).unwrap_or(0);
            if length == 0 { vec![0xff, byte] } else { utf8[..length].to_vec() }
        };
        Some((0..=255).map(convert).collect())
    };
    TABLE.get_or_init(build).as_deref()
}
