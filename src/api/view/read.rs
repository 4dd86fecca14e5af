//! Answers a call with the filters that the planner passed to it.

use super::stored::under_path;
use crate::api::options::Options;
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::expr::Expr;
use crate::pg::ast::query::Query;
use crate::pg::ffi::attempt::{self, Tolerate, attempt};
use crate::pg::function::call::{Call, Reply};
use crate::pg::function::filter;

/// How a function finds its query, and which of its result's columns are that query's.
#[derive(Clone, Copy)]
pub struct Source {
    /// The `search_path` to run under, if not the caller's.
    pub path: fn(&Call) -> Result<Option<String>>,
    /// A new copy of the query.
    pub query: fn(&Call) -> Result<Query>,
    /// For the first columns of the result, their places among the query's outputs. Dropping the rows
    /// with some values there must leave the other result rows as they are.
    pub filterable: fn(&Call, Query) -> Result<Vec<usize>>,
}

impl Source {
    /// Runs `work` on the query, narrowed by some of the conditions, and on which those are.
    pub fn with_query<T>(
        self,
        call: &Call,
        conditions: &[Expr],
        work: impl FnOnce(Query, Vec<bool>) -> Result<T>,
    ) -> Result<T> {
        let run = || {
            let query = (self.query)(call)?;
            let places = if conditions.is_empty() { Vec::new() } else { (self.filterable)(call, query)? };
            let (query, applied) = query.narrowed(conditions, &places)?;
            work(query, applied)
        };
        match (self.path)(call)? {
            Some(path) => under_path(&path, run),
            None => run(),
        }
    }
}

/// Reads a call's options, and checks what the query's meaning rests on.
pub type ReadOptions = fn(&Call, Query, &Host) -> Result<Options>;

/// Has `write` return the rows of a call. It also gets all the conditions on them.
pub fn read(
    call: &Call,
    host: &Host,
    source: Source,
    options: ReadOptions,
    write: impl Fn(Query, Options, &[Expr], &Host) -> Result<Reply>,
) -> Result<Reply> {
    // Made here, so that it does not belong to the subtransaction.
    call.result_set()?;
    let all = filter::received(call);
    let run = |conditions: &[Expr], host: &Host| {
        source.with_query(call, conditions, |query, _| write(query, options(call, query, host)?, &all, host))
    };
    // Inside the query a condition meets rows that give no answer, and may fail on one, as a cast
    // would. The call is then made again without.
    if !all.is_empty()
        && attempt::is_possible()
        && let Some(reply) = attempt(Tolerate::BadValues, || Host::run(|host| run(&all, host)))
    {
        return Ok(reply);
    }
    run(&[], host)
}

/// A frequency that every row that passes the conditions reaches. `bounds_it` says whether the result
/// column at a place is never above the frequency.
pub fn least_frequency(conditions: &[Expr], bounds_it: impl Fn(usize) -> bool) -> f64 {
    let bounds = conditions.iter().filter_map(|condition| condition.lower_bound());
    // A frequency near 0 may be rounded up, and one that is shown as 1 may be short of certain.
    let usable =
        bounds.filter(|&(column, least)| bounds_it(column as usize - 1) && least > f64::MIN_POSITIVE);
    usable.map(|(_, least)| least.min(1f64.next_down())).fold(0.0, f64::max)
}
