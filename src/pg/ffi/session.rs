//! The state of the session that a call borrows: role, settings, stack and randomness.

use pgrx::pg_sys;

use super::{raw, text, tree};

/// Runs `work` with the rights of another role, under the restrictions with which PostgreSQL runs an owner's index
/// expressions for someone else. Settings that it changes are changed back.
pub fn as_role<T>(role: pg_sys::Oid, work: impl FnOnce() -> T) -> T {
    let (mut user, mut restrictions) = (pg_sys::InvalidOid, 0);
    let added = (pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION) as i32;
    // SAFETY: both changes are undone below, or by the abort after an error.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut user, &mut restrictions);
        pg_sys::SetUserIdAndSecContext(role, restrictions | added);
        let level = pg_sys::NewGUCNestLevel();
        let result = work();
        pg_sys::AtEOXact_GUC(false, level);
        pg_sys::SetUserIdAndSecContext(user, restrictions);
        result
    }
}

/// Whether the caller may do all that a role may.
pub fn has_rights_of(role: pg_sys::Oid) -> bool {
    // SAFETY: a catalog look-up by value.
    unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), role) }
}

/// The value of a setting, if the server has it.
pub fn setting(name: &std::ffi::CStr) -> Option<String> {
    // SAFETY: a C string goes in, and null or a C string comes out.
    unsafe {
        let value = pg_sys::GetConfigOption(name.as_ptr(), true, false);
        (!value.is_null()).then(|| text::from_server(value))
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
