//! Work whose error need not end the transaction.

use pgrx::pg_sys;

use super::guard::{Raised, caught};
use crate::error::Result;

/// Whether [`attempt`] may be called: parallel query allows no subtransaction.
pub fn is_possible() -> bool {
    // SAFETY: reads the transaction's state.
    unsafe { !pg_sys::IsInParallelMode() }
}

/// Runs `work`, which only reads, in a subtransaction. Gives `None` if it fails with an SQLSTATE of
/// one of these `classes`, and raises any other error.
pub fn attempt<T>(classes: &[&str], work: impl FnOnce() -> Result<T>) -> Option<T> {
    // SAFETY: the steps of a PL/pgSQL block with an exception handler.
    let outcome = unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        let outcome = caught(work);
        match outcome {
            Ok(_) => pg_sys::ReleaseCurrentSubTransaction(),
            Err(_) => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (context, owner);
        outcome
    };
    let expected = |raised: &Raised| classes.iter().any(|class| class.as_bytes() == raised.class());
    outcome.map_err(|raised| expected(&raised) || raised.resume()).ok()
}
