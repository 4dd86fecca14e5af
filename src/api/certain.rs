//! Certain answers: alone, without frequencies, or for the answers that the engine left open.

use ocqa_engine::blocks::Blocks;
use ocqa_engine::certain;
use ocqa_engine::circuit::StateId;
use ocqa_engine::control::{Ticker, filled};
use ocqa_engine::request::{Estimate, Request, Semantics};
use pgrx::PgSqlErrorCode;

use super::evaluation::{Computation, Evaluation, PreparedQuery};
use crate::error::Result;
use crate::load::{self, Grounding};

const SHORT_SEARCH: u64 = 500_000;

/// A circuit, and for each state of its root whether every repair has it.
type Decided = (Grounding, Vec<Option<bool>>);

fn decide(
    prepared: &PreparedQuery<'_>,
    grounding: Grounding,
    blocks: &Blocks,
    request: &Request,
) -> Result<Decided> {
    prepared.host.start_timing();
    let verdicts = certain::answers(&grounding.circuit, blocks, request, prepared.host)?;
    Ok((grounding, verdicts))
}

fn is_complete((_, verdicts): &Decided) -> bool {
    !verdicts.contains(&None)
}

/// Just the certain answers; `None` if some answer stays open.
pub fn alone(prepared: &mut PreparedQuery<'_>) -> Result<Option<Evaluation>> {
    let (mut decided, mut whole) = (by_whole_join(prepared)?.filter(is_complete), true);
    if decided.is_none() {
        (decided, whole) = (Some(by_bags(prepared)?).filter(is_complete), false);
    }
    if decided.is_none() {
        decided = along_attacks(prepared)?.filter(is_complete);
    }
    let Some((Grounding { answers, states, .. }, verdicts)) = decided else { return Ok(None) };
    prepared.function_watch.check(&mut prepared.catalog)?;
    let mut estimates = filled(None, verdicts.len(), prepared.host)?;
    for (estimate, verdict) in estimates.iter_mut().zip(verdicts) {
        *estimate = (verdict == Some(true)).then_some(Estimate::CERTAIN);
    }
    Ok(Some(Evaluation { answers, states, estimates, computation: Computation::Certain { whole } }))
}

/// This is the quickest while conflicts are few. Its list of witnesses gets only a short search.
fn by_whole_join(prepared: &mut PreparedQuery<'_>) -> Result<Option<Decided>> {
    let is_optional = load::certain::has_plain_keys(&prepared.question, prepared.request.semantics);
    let grounding = load::whole::ground(
        &prepared.question,
        is_optional,
        &prepared.function_watch,
        &mut prepared.conflicts,
    )?;
    let request =
        Request { exact_budget: prepared.request.exact_budget.min(SHORT_SEARCH), ..prepared.request.clone() };
    grounding.map(|grounding| decide(prepared, grounding, &prepared.conflicts.blocks, &request)).transpose()
}

fn by_bags(prepared: &mut PreparedQuery<'_>) -> Result<Decided> {
    let PreparedQuery { question, function_watch, conflicts, request, .. } = prepared;
    if !load::certain::has_plain_keys(question, request.semantics) {
        let grounding = load::bags::ground(question, None, function_watch, conflicts)?;
        return decide(prepared, grounding, &prepared.conflicts.blocks, &prepared.request);
    }
    let (grounding, blocks) =
        load::certain::ground_on_keys(question, request.semantics, function_watch, conflicts)?;
    let request = Request { semantics: Semantics::SubsetRepairs, ..request.clone() };
    decide(prepared, grounding, &blocks, &request)
}

/// This decomposition may be far wider than the query's own, so it is the last resort, and may not fit.
fn along_attacks(prepared: &mut PreparedQuery<'_>) -> Result<Option<Decided>> {
    let grounding = match load::certain::ground_along_attacks(
        &prepared.question,
        &prepared.function_watch,
        &mut prepared.conflicts,
    ) {
        Err(error) if error.0.code == PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY => None,
        other => other?,
    };
    prepared.function_watch.check(&mut prepared.catalog)?;
    grounding
        .map(|grounding| decide(prepared, grounding, &prepared.conflicts.blocks, &prepared.request))
        .transpose()
}

/// Decides the answers whose `certain` is open, if the attack graph is acyclic.
pub fn complete(prepared: &mut PreparedQuery<'_>, evaluation: &mut Evaluation) -> Result<()> {
    if evaluation.estimates.iter().flatten().all(|estimate| estimate.certain.is_some()) {
        return Ok(());
    }
    let Some((grounding, verdicts)) = along_attacks(prepared)? else { return Ok(()) };
    let mut ticker = Ticker::new(prepared.host);
    for (answer, state) in evaluation.answers.numbers().zip(&evaluation.states) {
        ticker.tick(1)?;
        let Some(Some(estimate @ Estimate { certain: None, .. })) =
            evaluation.estimates.get_mut(state.0 as usize)
        else {
            continue;
        };
        let Some(same) = grounding.answers.encodings().find(evaluation.answers.encodings().get(answer))
        else {
            continue;
        };
        *estimate = match grounding.states[same as usize] {
            StateId(state) if verdicts.get(state as usize).is_some_and(|&verdict| verdict != Some(true)) => {
                Estimate { certain: verdicts[state as usize], ..*estimate }
            }
            _ => Estimate::CERTAIN,
        };
    }
    Ok(())
}
