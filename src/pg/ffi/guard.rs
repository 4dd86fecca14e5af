//! Carries errors between PostgreSQL's `longjmp` and Rust's unwinding.
//!
//! pgrx does this too, but it drops an error's position and context, garbles a message that is not
//! UTF-8, and replaces an unknown SQLSTATE. Calls that can raise a user's error go through
//! [`guard`], which keeps the whole report for [`boundary`] to raise again.

use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null;

use pgrx::pg_sys;

use super::{raw, text};
use crate::error::Result;

unsafe extern "C-unwind" {
    fn errstart(level: c_int, domain: *const c_char) -> bool;
    fn errcode(code: c_int) -> c_int;
    fn errmsg_internal(format: *const c_char, ...) -> c_int;
    fn errdetail_internal(format: *const c_char, ...) -> c_int;
    fn errhint(format: *const c_char, ...) -> c_int;
    fn internalerrquery(query: *const c_char) -> c_int;
    fn internalerrposition(position: c_int) -> c_int;
    fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
    fn ReThrowError(report: *mut pg_sys::ErrorData) -> !;
}

/// An error of PostgreSQL's on its way through Rust frames.
pub(in crate::pg) struct Raised(*mut pg_sys::ErrorData);

impl Raised {
    pub(in crate::pg) fn sqlstate(&self) -> [u8; 5] {
        // SAFETY: the report is alive.
        let code = unsafe { (*self.0).sqlerrcode };
        std::array::from_fn(|place| (code >> (6 * place) & 0x3f) as u8 + b'0')
    }

    pub(in crate::pg) fn resume(self) -> ! {
        resume_unwind(Box::new(self))
    }
}

// SAFETY: a panic payload must be `Send`, but this one is caught on the thread that made it.
unsafe impl Send for Raised {}

/// Calls into PostgreSQL, and unwinds if it raises an error.
///
/// # Safety
/// `call` must not panic, nor hold a value with a destructor: a `longjmp` may leave it.
pub(in crate::pg) unsafe fn guard<T>(call: impl FnOnce() -> T) -> T {
    unsafe {
        let context = pg_sys::CurrentMemoryContext;
        let (handlers, callbacks) = (pg_sys::PG_exception_stack, pg_sys::error_context_stack);
        let mut result = MaybeUninit::uninit();
        let jumped = cee_scape::call_with_sigsetjmp(false, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            result.write(call());
            0
        });
        pg_sys::PG_exception_stack = handlers;
        pg_sys::error_context_stack = callbacks;
        if jumped == 0 {
            return result.assume_init();
        }
        pg_sys::CurrentMemoryContext = context;
        let report = pg_sys::CopyErrorData();
        pg_sys::FlushErrorState();
        resume_unwind(Box::new(Raised(report)))
    }
}

/// Runs Rust code that PostgreSQL called, and raises its error once its frames are gone.
pub fn boundary<T>(work: impl FnOnce() -> Result<T>) -> T {
    let attempt = || {
        let converted = || {
            work().map_err(|error| {
                let report = &error.0;
                let position = report
                    .position
                    .as_ref()
                    .map(|(text, at)| (text::to_server(text).cast_const(), *at as c_int));
                let (detail, hint) = (report.detail.as_deref(), report.hint.as_deref());
                Message { position, ..Message::new(report.code as c_int, &report.message, detail, hint) }
            })
        };
        catch_unwind(AssertUnwindSafe(converted)).map_err(|payload| match payload.downcast::<Raised>() {
            Ok(raised) => raised.0,
            Err(other) => resume_unwind(other),
        })
    };
    // SAFETY: the caller is C, and nothing with a destructor is left in this frame when it jumps.
    unsafe {
        match pg_sys::panic::pgrx_extern_c_guard(attempt) {
            Ok(Ok(value)) => value,
            Ok(Err(message)) => {
                message.emit(pg_sys::PGERROR as c_int);
                unreachable!("an error does not return")
            }
            Err(report) => ReThrowError(report),
        }
    }
}

/// Runs `work`, and catches any error. The caller must then raise it again, or end a subtransaction.
pub(in crate::pg) fn caught<T>(work: impl FnOnce() -> Result<T>) -> std::result::Result<T, Raised> {
    // SAFETY: `boundary` consumes `work` before it jumps, and lets no panic through.
    catch_unwind(AssertUnwindSafe(|| unsafe { guard(|| boundary(work)) }))
        .map_err(|payload| *payload.downcast().unwrap_or_else(|other| resume_unwind(other)))
}

/// Runs `work`, and makes the position of an error in it point into `source`.
pub(in crate::pg) fn positioned<T>(source: *const c_char, work: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        // SAFETY: the report is a private copy, and `source` lives until the error is raised again.
        if let Some(report) = payload.downcast_ref::<Raised>().and_then(|raised| unsafe { raised.0.as_mut() })
            && report.cursorpos > 0
        {
            report.internalpos = std::mem::take(&mut report.cursorpos);
            report.internalquery = source.cast_mut();
        }
        resume_unwind(payload)
    })
}

/// Runs `work`, and gives any error of it a first line of context, unless it has that line.
pub fn in_context<T>(context: &str, work: impl FnOnce() -> Result<T>) -> T {
    caught(work).unwrap_or_else(|raised| {
        // SAFETY: the report is a private copy, and its context is null or a C string.
        unsafe {
            let outer = text::from_server((*raised.0).context);
            if !outer.contains(context) {
                (*raised.0).context = text::to_server(format!("{context}\n{outer}").trim_end());
            }
        }
        raised.resume()
    })
}

/// Unwinds if the statement was canceled or has timed out.
#[inline]
pub fn check_interrupts() {
    // SAFETY: this is CHECK_FOR_INTERRUPTS; a signal handler writes the flag, hence the volatile read.
    unsafe {
        if (&raw const pg_sys::InterruptPending).read_volatile() != 0 {
            raw::ProcessInterrupts();
        }
    }
}

pub fn notice(message: &str, hint: Option<&str>) {
    let message = Message::new(0, message, None, hint);
    // SAFETY: `message` is plain pointers.
    unsafe { guard(|| message.emit(pg_sys::NOTICE as c_int)) }
}

pub fn warning(message: &str, hint: Option<&str>) {
    let message = Message::new(pgrx::PgSqlErrorCode::ERRCODE_WARNING as c_int, message, None, hint);
    // SAFETY: `message` is plain pointers.
    unsafe { guard(|| message.emit(pg_sys::WARNING as c_int)) }
}

/// A report whose strings are in the server's encoding and memory.
#[derive(Clone, Copy)]
struct Message {
    code: c_int,
    primary: *const c_char,
    detail: Option<*const c_char>,
    hint: Option<*const c_char>,
    position: Option<(*const c_char, c_int)>,
}

impl Message {
    fn new(code: c_int, primary: &str, detail: Option<&str>, hint: Option<&str>) -> Self {
        let convert = |words: &str| text::to_server(words).cast_const();
        Self {
            code,
            primary: convert(primary),
            detail: detail.map(convert),
            hint: hint.map(convert),
            position: None,
        }
    }

    /// # Safety
    /// May `longjmp`.
    unsafe fn emit(self, level: c_int) {
        unsafe {
            if errstart(level, null()) {
                errcode(self.code);
                errmsg_internal(c"%s".as_ptr(), self.primary);
                if let Some(detail) = self.detail {
                    errdetail_internal(c"%s".as_ptr(), detail);
                }
                if let Some(hint) = self.hint {
                    errhint(c"%s".as_ptr(), hint);
                }
                if let Some((text, position)) = self.position {
                    internalerrquery(text);
                    internalerrposition(position);
                }
                errfinish(c"pg_ocqa".as_ptr(), 0, null());
            }
        }
    }
}
