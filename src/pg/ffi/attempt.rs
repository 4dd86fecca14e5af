//! Work whose error need not end the transaction.

use pgrx::pg_sys;

use super::guard::{Raised, caught};
use crate::error::Result;

/// The errors that an [`attempt`] gives up on, and does not raise.
#[derive(Clone, Copy)]
pub enum Tolerate {
    /// Those that an expression may raise on some values and not on others. A type's input function can give
    /// nearly any SQLSTATE, as `ltree` gives that of a syntax error.
    BadValues,
    /// Those too that the query itself causes, by being unsupported or past a limit.
    BadQueries,
}

/// The starts of the SQLSTATEs that no attempt tolerates: a lost connection, a deadlock or serialization failure,
/// a lack of memory or disk, a lock that timed out, a cancel or shutdown, and a fault of the system or the server.
/// Going on would wait a second time, or hide the fault.
const INTERRUPTIONS: [&str; 7] = ["08", "40", "53", "55P03", "57", "58", "XX"];
const OF_THE_QUERY: [&str; 2] = ["0A", "54"];

impl Tolerate {
    fn covers(self, raised: &Raised) -> bool {
        let sqlstate = raised.sqlstate();
        let is_among = |starts: &[&str]| starts.iter().any(|start| sqlstate.starts_with(start.as_bytes()));
        match self {
            Self::BadValues => !is_among(&INTERRUPTIONS) && !is_among(&OF_THE_QUERY),
            Self::BadQueries => !is_among(&INTERRUPTIONS),
        }
    }
}

/// Whether [`attempt`] may be called: parallel query allows no subtransaction.
pub fn is_possible() -> bool {
    // SAFETY: reads the transaction's state.
    unsafe { !pg_sys::IsInParallelMode() }
}

/// Runs `work`, which only reads, in a subtransaction. Gives `None` if it fails with an error that is
/// tolerated, and raises any other.
pub fn attempt<T>(tolerate: Tolerate, work: impl FnOnce() -> Result<T>) -> Option<T> {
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
    outcome.map_err(|raised| tolerate.covers(&raised) || raised.resume()).ok()
}
