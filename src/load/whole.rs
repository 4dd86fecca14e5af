//! The route on which PostgreSQL runs the whole join: a decomposition with its bags merged.

use ocqa_engine::circuit::Circuit;

use super::witnesses::{FIRST_ROWS, Identity, Limits, Outputs, Witnesses, identify};
use super::{Conflicts, FunctionWatch, Grounding, exclusion};
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::condition;
use crate::pg::ast::expr::Expr;
use crate::pg::catalog::relation::Relation;
use crate::pg::ffi::context::Context;
use crate::pg::statement::executor::{Forecast, Plan};
use crate::pg::statement::meter::Meters;
use crate::pg::statement::select::{Select, Statement};
use crate::pg::value::row::Row;
use crate::query::{Branch, Question};
use crate::settings;
use crate::values::RowSet;

/// Past this, planning the join costs more than reading its tables.
const MOST_ATOMS: usize = 12;
/// A join explodes when it has this many times the rows of its tables.
const EXPLOSION: f64 = 8.0;
const ALWAYS_AFFORDABLE_ROWS: f64 = 10_000.0;
const KEPT_PER_OUTPUT: f64 = 16.0;
/// Witnesses with conflicts are rare while the tables have this many rows for each, beyond a few.
const RARE: f64 = 128.0;
const FEW_WITNESSES: f64 = 1000.0;
/// With more outputs among the first rows, a certain one spares few witnesses.
const FEW_OUTPUTS: usize = 32;
/// What it costs to take a row, in the planner's units.
const ROW_COST: f64 = 0.03;
/// A statement gives way to one that is expected to cost at most this share of what it has left.
const WORTH_RESTARTING: f64 = 0.75;

/// Lists the witnesses of every answer, or gives `None` if the join explodes, or is expected to.
/// An `impatient` caller has a route that is quicker unless witnesses with conflicts are rare.
pub fn ground(
    question: &Question,
    impatient: bool,
    function_watch: &FunctionWatch,
    conflicts: &mut Conflicts<'_>,
) -> Result<Option<Grounding>> {
    let host = conflicts.host;
    let least_rows = settings::WHOLE_JOIN_MIN_ROWS.get();
    if least_rows < 0 || question.branches.iter().any(|branch| branch.atoms.len() > MOST_ATOMS) {
        return Ok(None);
    }
    if impatient && question.branches.iter().any(Branch::outputs_a_key) {
        return Ok(None);
    }
    conflicts.project(question);
    let mut statements = Vec::new();
    for branch in &question.branches {
        let (select, identities) = join(branch, None, conflicts)?;
        // Without an index it takes a scan to learn whether conflicts are rare.
        let is_slow = |identity: &Identity| !conflicts.ledgers[identity.ledger].looks_up_quickly();
        if !select.fits() || impatient && identities.iter().any(is_slow) {
            return Ok(None);
        }
        statements.push((select.finish()?, identities));
    }

    let (mut plans, mut stored) = (Vec::new(), 0.0);
    for (statement, identities) in &statements {
        let mut plan = Plan::new(statement, function_watch.plan_options());
        let relations = plan.relations().into_iter().map(|id| Ok(Relation::lock(id)?.estimated_rows()));
        let rows = relations.sum::<Result<f64>>()?;
        let limits = limits(impatient, rows, plan.forecast());
        let Some(meters) = metered(&mut plan, limits.rows) else { return Ok(None) };
        stored += rows;
        plans.push((limits, plan, meters, identities));
    }
    // Small tables cost little on the other route, which no wrong estimate can make explode.
    if stored < f64::from(least_rows) {
        return Ok(None);
    }

    let (mut answers, mut witnesses) = (question.answer_set(host), Witnesses::new(question.columns.len()));
    let context = Context::new();
    for (branch, (limits, plan, meters, identities)) in question.branches.iter().zip(plans) {
        let mut run = Run {
            branch,
            function_watch,
            host,
            limits,
            answers: &mut answers,
            forecast: plan.forecast(),
            excluded: 0,
            next: None,
            context: &context,
        };
        if !witnesses.read(plan, identities, Some(limits), conflicts, &mut run)? || meters.ran_out() {
            return Ok(None);
        }
        while let Some((statement, identities)) = run.next.take() {
            let mut plan = Plan::new(&statement, function_watch.plan_options());
            let Some(meters) = metered(&mut plan, limits.rows) else { return Ok(None) };
            run.forecast = plan.forecast();
            if !witnesses.read(plan, &identities, Some(limits), conflicts, &mut run)? || meters.ran_out() {
                return Ok(None);
            }
        }
    }
    witnesses.close(conflicts)?;
    if witnesses.expansion(conflicts)? > EXPLOSION * stored + ALWAYS_AFFORDABLE_ROWS {
        return Ok(None);
    }
    let (bag, states) = witnesses.finish(conflicts)?;
    Ok(Some(Grounding { answers, states, circuit: Circuit { bags: vec![bag] } }))
}

/// For a plan over tables of so many rows.
fn limits(impatient: bool, stored: f64, Forecast { rows: expected, start, rest }: Forecast) -> Limits {
    let rows = EXPLOSION * stored + ALWAYS_AFFORDABLE_ROWS;
    if !impatient {
        let kept = stored / EXPLOSION + ALWAYS_AFFORDABLE_ROWS;
        return Limits { rows, kept, kept_per_output: KEPT_PER_OUTPUT, first_outputs: usize::MAX };
    }
    let loses_little = expected > 8.0 * FIRST_ROWS && rest > 3.0 * start;
    let first_outputs = if loses_little { FEW_OUTPUTS } else { usize::MAX };
    Limits { rows, kept: stored / RARE + FEW_WITNESSES, kept_per_output: 0.0, first_outputs }
}

/// The join of a branch, with its outputs and then the identity of each keyed atom.
fn join(
    branch: &Branch,
    filter: Option<Expr>,
    conflicts: &mut Conflicts<'_>,
) -> Result<(Select, Vec<Identity>)> {
    let mut select = Select::new();
    let atoms: Vec<_> = branch.atoms.iter().map(|atom| (atom.add_to(&mut select), atom)).collect();
    select.filter(branch.conditions.iter().copied().chain(filter));
    select.output(branch.outputs.iter().copied());
    let identities = identify(&mut select, atoms, conflicts)?;
    Ok((select, identities))
}

/// `None` if a step of the plan is expected to yield more than the `most` rows, or cannot be held to that.
fn metered(plan: &mut Plan<'_>, most: f64) -> Option<Meters> {
    (plan.largest_step() <= most).then(|| Meters::install(plan, most)).flatten()
}

type Join = (Statement, Vec<Identity>);

/// The reading of one branch.
struct Run<'a> {
    branch: &'a Branch,
    function_watch: &'a FunctionWatch,
    host: &'a Host,
    limits: Limits,
    answers: &'a mut RowSet,
    /// Of the statement that is running, and the number of answers that it leaves out.
    forecast: Forecast,
    excluded: usize,
    /// The statement that is to take its place.
    next: Option<Join>,
    /// Holds that statement, which is made while a row is received.
    context: &'a Context,
}

impl Outputs for Run<'_> {
    #[inline]
    fn number(&mut self, row: Row<'_>) -> Result<Option<u32>> {
        Ok(Some(self.answers.intern(row, self.host)?))
    }

    fn gives_way(&mut self, certain: &[bool], seen: f64, conflicts: &mut Conflicts<'_>) -> Result<bool> {
        let excluded = exclusion::excluded(certain).filter(|excluded| excluded.len() > self.excluded);
        let Some(excluded) = excluded.filter(|_| seen * 2.0 <= self.forecast.rows) else { return Ok(false) };
        if !exclusion::applies(self.branch, self.answers)? {
            return Ok(false);
        }
        let context = self.context;
        self.next = context.enter(|| self.replacement(&excluded, seen, conflicts))?;
        if self.next.is_some() {
            self.excluded = excluded.len();
        }
        Ok(self.next.is_some())
    }
}

impl Run<'_> {
    /// The join without some answers, if that is expected to end sooner than the one that is running.
    fn replacement(
        &self,
        excluded: &[u32],
        seen: f64,
        conflicts: &mut Conflicts<'_>,
    ) -> Result<Option<Join>> {
        let without = |excluded| exclusion::without(&self.branch.outputs, self.answers, excluded);
        let mut planned = |filter: Expr| -> Result<(Option<Forecast>, Join)> {
            let (select, identities) = join(self.branch, Some(filter), conflicts)?;
            let statement = select.finish()?;
            let mut plan = Plan::new(&statement, self.function_watch.plan_options());
            let forecast = Some(plan.forecast()).filter(|_| metered(&mut plan, self.limits.rows).is_some());
            drop(plan);
            Ok((forecast, (statement, identities)))
        };
        let Forecast { rows, start, rest } = self.forecast;
        let left = (rest + rows * ROW_COST) * (1.0 - seen / rows);
        // A plan that takes long to start could be mistaken by as much.
        let pays = |other: Forecast| {
            other.start + other.rest + other.rows * ROW_COST + start / 2.0 < WORTH_RESTARTING * left
        };
        let (mut forecast, mut next) = planned(without(excluded))?;
        // If the shares of a list's values add up to a little over 1, the planner discards their sum. A shorter
        // list then seems to leave fewer rows.
        if let (Some(all), [_], [_, rest @ ..]) = (forecast, &self.branch.outputs[..], excluded)
            && !pays(all)
            && !rest.is_empty()
            && planned(without(rest))?.0.is_some_and(|shorter| shorter.rows < all.rows)
        {
            (forecast, next) = planned(condition::rare(without(excluded)))?;
        }
        Ok(forecast.is_some_and(pays).then_some(next))
    }
}
