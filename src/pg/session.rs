//! The state of the session that a call borrows: snapshot, settings, stack and randomness.

use pgrx::pg_sys;

use super::{raw, text, tree};

/// While it lives, statements see a snapshot taken when it was made. After an error, the abort
/// undoes it.
pub struct FreshSnapshot(());

impl FreshSnapshot {
    /// Under REPEATABLE READ, this is the transaction's own snapshot again.
    pub fn take() -> Self {
        // SAFETY: paired with the pop in `drop`.
        unsafe { pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot()) };
        Self(())
    }
}

impl Drop for FreshSnapshot {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the snapshot on top is the one pushed in `take`.
            unsafe { pg_sys::PopActiveSnapshot() }
        }
    }
}

/// Runs `work` with these settings, as a function's SET clause would.
pub fn with_settings<T>(settings: &[(&str, &str)], work: impl FnOnce() -> T) -> T {
    // SAFETY: the level is closed below, or by the abort after an error.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        for (name, value) in settings {
            let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
            let (name, value) = (text::to_server(name), text::to_server(value));
            pg_sys::set_config_option(
                name,
                value,
                context,
                source,
                pg_sys::GucAction::GUC_ACTION_SAVE,
                true,
                0,
                false,
            );
        }
        let result = work();
        pg_sys::AtEOXact_GUC(true, level);
        result
    }
}

/// The schemas that `search_path` names now.
pub fn search_path() -> Vec<String> {
    // SAFETY: catalog look-ups.
    unsafe {
        let schemas = tree::oids(pg_sys::fetch_search_path(false)).into_iter();
        let lasting = schemas.filter(|&schema| !pg_sys::isAnyTempNamespace(schema));
        lasting.map(|schema| text::from_server(pg_sys::get_namespace_name(schema))).collect()
    }
}

/// The schema in which an unqualified name is created.
pub fn creation_schema() -> String {
    // SAFETY: catalog look-ups, for a name that is only a placeholder.
    unsafe {
        let name = pg_sys::makeRangeVar(std::ptr::null_mut(), text::to_server("view"), -1);
        text::from_server(pg_sys::get_namespace_name(pg_sys::RangeVarGetCreationNamespace(name)))
    }
}

/// Runs a statement that may write.
pub fn execute(sql: &str) {
    let sql = text::to_server(sql);
    // SAFETY: the connection is closed below, or by the abort after an error.
    unsafe {
        pg_sys::SPI_connect();
        let status = raw::SPI_execute(sql, false, 0);
        assert!(status >= 0, "SPI refused a statement: {status}");
        pg_sys::SPI_finish();
    }
}

/// Raises an error if the stack is nearly used up.
pub fn check_stack() {
    // SAFETY: takes no argument.
    unsafe { pg_sys::check_stack_depth() }
}

pub fn random_seed() -> u64 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(std::time::SystemTime::now())
}

/// Makes any other setting with this prefix an error. For the library's loading.
pub fn reserve_settings(prefix: &'static std::ffi::CStr) {
    // SAFETY: the string is static.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) };
}
