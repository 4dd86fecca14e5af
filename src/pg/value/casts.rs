//! Which types hold their values in the same way.

use pgrx::pg_sys::{self, Oid};

/// Whether the functions of the type `wanted` can read a value of the type `given`. Neither is a domain.
///
/// A cast without a function only renames a value, and a call looks through it to the column below. So a value may
/// come under the name of any type that a chain of such casts leads to, or leads from.
pub(in crate::pg) fn share_representation(wanted: Oid, given: Oid) -> bool {
    // A row names its own type, and so does an array.
    let names_itself = matches!(given, pg_sys::RECORDOID | pg_sys::RECORDARRAYOID);
    // SAFETY: catalog look-ups by value.
    if unsafe {
        pg_sys::IsBinaryCoercible(given, wanted) || names_itself && pg_sys::IsBinaryCoercible(wanted, given)
    } {
        return true;
    }
    let (casts, mut reached, mut next) = (without_function(), vec![given], 0);
    while let Some(&own) = reached.get(next) {
        for &(source, target) in &casts {
            let other = if source == own { target } else { source };
            if (source == own || target == own) && !reached.contains(&other) {
                reached.push(other);
            }
        }
        next += 1;
    }
    reached.contains(&wanted)
}

/// The source and the target of each cast `WITHOUT FUNCTION`.
fn without_function() -> Vec<(Oid, Oid)> {
    /// The fixed fields of a row of `pg_cast`.
    #[repr(C)]
    struct Cast {
        id: Oid,
        source: Oid,
        target: Oid,
        function: Oid,
        context: u8,
        method: u8,
    }
    const CASTS: Oid = Oid::from_u32(2605);
    let (lock, mut found) = (pg_sys::AccessShareLock as i32, Vec::new());
    // SAFETY: a scan of a whole catalog, each of whose rows is read before the next is fetched.
    unsafe {
        let (casts, none) = (pg_sys::table_open(CASTS, lock), pg_sys::InvalidOid);
        let scan =
            pg_sys::systable_beginscan(casts, none, false, std::ptr::null_mut(), 0, std::ptr::null_mut());
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            let cast = &*pg_sys::GETSTRUCT(row).cast::<Cast>();
            found.extend((cast.method == b'b').then_some((cast.source, cast.target)));
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(casts, lock);
    }
    found
}
