//! The route on which PostgreSQL runs the whole join: a decomposition with its bags merged.

use ocqa_engine::circuit::Circuit;

use super::witnesses::{Identity, Limits, Witnesses, identify};
use super::{Conflicts, FunctionWatch, Grounding};
use crate::error::Result;
use crate::pg::datum::Row;
use crate::pg::executor::Plan;
use crate::pg::meter::Meters;
use crate::pg::relation::Relation;
use crate::pg::select::Select;
use crate::query::{Branch, Question};
use crate::settings;

/// Past this, planning the join costs more than reading its tables.
const MOST_ATOMS: usize = 12;
/// A join explodes when it has this many times the rows of its tables.
const EXPLOSION: f64 = 8.0;
const ALWAYS_AFFORDABLE_ROWS: f64 = 10_000.0;
const KEPT_PER_OUTPUT: f64 = 16.0;
/// Witnesses with conflicts are rare while the tables have this many rows for each, beyond a few.
const RARE: f64 = 128.0;
const FEW_WITNESSES: f64 = 1000.0;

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
    if impatient && question.branches.iter().any(outputs_a_key) {
        return Ok(None);
    }
    conflicts.project(question);
    let mut statements = Vec::new();
    for branch in &question.branches {
        let mut select = Select::new();
        let atoms: Vec<_> = branch.atoms.iter().map(|atom| (atom.add_to(&mut select), atom)).collect();
        select.filter(branch.conditions.iter().copied());
        select.output(branch.outputs.iter().copied());
        let identities = identify(&mut select, atoms, conflicts)?;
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
        let most = EXPLOSION * rows + ALWAYS_AFFORDABLE_ROWS;
        if plan.largest_step() > most {
            return Ok(None);
        }
        let Some(meters) = Meters::install(&mut plan, most) else { return Ok(None) };
        stored += rows;
        let limits = match impatient {
            true => Limits { rows: most, kept: rows / RARE + FEW_WITNESSES, kept_per_output: 0.0 },
            false => Limits {
                rows: most,
                kept: rows / EXPLOSION + ALWAYS_AFFORDABLE_ROWS,
                kept_per_output: KEPT_PER_OUTPUT,
            },
        };
        plans.push((plan, meters, identities, limits));
    }
    // Small tables cost little on the other route, which no wrong estimate can make explode.
    if stored < f64::from(least_rows) {
        return Ok(None);
    }

    let (mut answers, mut witnesses) = (question.answer_set(host), Witnesses::new(question.columns.len()));
    for (plan, meters, identities, limits) in plans {
        let number = |row: Row<'_>| Ok(Some(answers.intern(row, host)?));
        if !witnesses.read(plan, identities, Some(limits), conflicts, number)? || meters.ran_out() {
            return Ok(None);
        }
    }
    if witnesses.expansion(conflicts)? > EXPLOSION * stored + ALWAYS_AFFORDABLE_ROWS {
        return Ok(None);
    }
    let (bag, states) = witnesses.finish(conflicts)?;
    Ok(Some(Grounding { answers, states, circuit: Circuit { bags: vec![bag] } }))
}

/// Whether a column of some key is output. Answers are then many, and a certain one spares few witnesses.
fn outputs_a_key(branch: &Branch) -> bool {
    branch.outputs.iter().filter_map(|output| output.as_column()).any(|column| {
        let atom = &branch.atoms[column.item];
        let name = atom.column_names().remove(&column.number);
        let terms = atom.keyed().map_or(Vec::new(), |keyed| keyed.key_terms());
        terms.iter().any(|(term, _)| Some(*term) == name.as_deref())
    })
}
