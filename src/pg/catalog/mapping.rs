//! The user mappings through which foreign tables are read.

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};

use super::relation::{Kind, Relation};

/// Whether the caller reaches a relation as `role` does: it is not foreign, or their mappings agree.
pub fn is_shared_with(relation: Relation, role: Oid) -> bool {
    if relation.kind != Kind::Foreign {
        return true;
    }
    // SAFETY: catalog look-ups for a locked foreign table, and a comparison of two lists of options.
    unsafe {
        let server = pg_sys::GetForeignServerIdByRelId(relation.id);
        match [pg_sys::GetUserId(), role].map(|role| options(role, server)) {
            [Some(own), Some(other)] => pg_sys::equal(own.cast(), other.cast()),
            [own, other] => own == other,
        }
    }
}

/// The options of a role's own mapping, or else of the one for PUBLIC.
fn options(role: Oid, server: Oid) -> Option<*mut pg_sys::List> {
    let (cache, unused) = (SysCacheIdentifier::USERMAPPINGUSERSERVER as i32, Datum::from(0));
    // SAFETY: the cache has these two keys, and the mapping is only fetched if there is one.
    unsafe {
        let exists =
            |role: Oid| pg_sys::SearchSysCacheExists(cache, role.into(), server.into(), unused, unused);
        (exists(role) || exists(pg_sys::InvalidOid)).then(|| (*pg_sys::GetUserMapping(role, server)).options)
    }
}
