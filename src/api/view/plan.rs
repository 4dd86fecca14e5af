//! The support function: quotes a view's query, estimates a call's rows, and passes it its filters.

use super::read::Source;
use super::{answers, summaries};
use crate::api::options;
use crate::error::Result;
use crate::host::Host;
use crate::pg::Datum;
use crate::pg::ast::expr::Expr;
use crate::pg::ast::parse;
use crate::pg::ast::query::Query;
use crate::pg::catalog::relation::{Kind, Relation};
use crate::pg::ffi::attempt::{self, Tolerate, attempt};
use crate::pg::ffi::text;
use crate::pg::function::call::Call;
use crate::pg::function::support::{NO_REPLY, Request, Restriction, Scan, cost_of_a_row};
use crate::pg::statement::executor::{Plan, PlanOptions};
use crate::query::vet_for_planning;

/// Past this, planning a query's join may cost more than answering it.
const MOST_RELATIONS: usize = 12;
/// The fixed cost of a call, in rows read from a stored result.
const ROWS_PER_CALL: f64 = 20_000.0;

const SAMPLE: Source = Source {
    query: |call| {
        let relation = options::required("relation", call.relation_of_type(0))?;
        parse::select(&text::encoded(&format!("TABLE {}", Relation::lock(relation)?.name())))
    },
    ..answers::ROWS
};

pub fn plan_call(request: Request) -> Datum {
    match request {
        Request::Simplify(call) => call.quote(),
        Request::Rows(scan) if attempt::is_possible() => match scan.function().as_str() {
            "view_answers" => filtered(scan, answers::VIEW),
            "view_summary" => filtered(scan, summaries::VIEW),
            "view_rows" => filtered(scan, answers::TEXT_VIEW),
            "repair_rows" => filtered(scan, answers::ROWS),
            "sample_repair" | "best_repair" => unfiltered(scan, SAMPLE),
            _ => unfiltered(scan, answers::ROWS),
        },
        _ => NO_REPLY,
    }
}

fn unfiltered(scan: Scan, source: Source) -> Datum {
    if scan.is_alone() {
        return NO_REPLY;
    }
    estimate(&scan.call(), source, &[]).map_or(NO_REPLY, |found| scan.reply(found.rows, [].iter()))
}

fn filtered(scan: Scan, source: Source) -> Datum {
    let (call, all) = (scan.call(), scan.restrictions());
    let mut passed: Vec<Restriction> =
        all.iter().filter(|restriction| !restriction.varies).cloned().collect();
    let mut found = estimate(&call, source, &passed);
    // A value from an outer query costs a call for each of its rows, and saves a pass over the stored result.
    if let Some(once) = found.as_ref().filter(|once| passed.len() < all.len() && once.rows > ROWS_PER_CALL)
        && let Some(each) = estimate(&call, source, &all)
        && each.cost < (once.rows - ROWS_PER_CALL) * cost_of_a_row()
    {
        (passed, found) = (all, Some(each));
    }
    scan.pass(&passed);
    let Some(Estimate { rows, applied, .. }) = found else { return NO_REPLY };
    scan.reply(
        rows,
        passed.iter().zip(applied).filter_map(|(restriction, applied)| applied.then_some(restriction)),
    )
}

struct Estimate {
    rows: f64,
    /// The planner's cost of the plain query.
    cost: f64,
    /// Which of the conditions it takes into account.
    applied: Vec<bool>,
}

/// The answers are about as many as the distinct rows of the plain query.
fn estimate(call: &Call, source: Source, restrictions: &[Restriction]) -> Option<Estimate> {
    let conditions: Vec<Expr> = restrictions.iter().map(|restriction| restriction.guessed).collect();
    let of_query = |query: Query, applied| -> Result<Estimate> {
        vet_for_planning(query)?;
        let relations = query.relations();
        if query.outputs().is_empty() {
            return Ok(Estimate { rows: 1.0, cost: f64::INFINITY, applied });
        }
        if relations.len() > MOST_RELATIONS {
            let relations =
                relations.iter().map(|named| Relation::lock(named.id)).collect::<Result<Vec<_>>>()?;
            let stored = relations.into_iter().filter(|relation| relation.kind == Kind::Stored);
            let rows = stored.map(Relation::estimated_rows).fold(1.0, f64::max);
            return Ok(Estimate { rows, cost: f64::INFINITY, applied: Vec::new() });
        }
        query.make_distinct();
        let statement = query.into();
        let plan = Plan::new(&statement, PlanOptions { serial: true, ..PlanOptions::default() });
        Ok(Estimate { rows: plan.estimated_rows(), cost: plan.cost(), applied })
    };
    // The call itself reports a faulty query or a missing privilege, if it comes to run.
    attempt(Tolerate::BadQueries, || Host::run(|_| source.with_query(call, &conditions, of_query)))
}
