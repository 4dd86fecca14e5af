//! Certain answers: alone, without frequencies, or for the answers that the engine left open.

use ocqa_engine::blocks::Blocks;
use ocqa_engine::certain;
use ocqa_engine::circuit::StateId;
use ocqa_engine::control::{Ticker, filled};
use ocqa_engine::request::{Estimate, Request, Semantics};
use pgrx::PgSqlErrorCode;

use super::evaluation::{Asked, Evaluation, Way};
use crate::error::Result;
use crate::load::{self, Grounding};

const SHORT_SEARCH: u64 = 500_000;

/// A circuit, and for each state of its root whether every repair has it.
type Decided = (Grounding, Vec<Option<bool>>);

fn decide(asked: &Asked<'_>, grounding: Grounding, blocks: &Blocks, request: &Request) -> Result<Decided> {
    asked.host.start_timing();
    let verdicts = certain::answers(&grounding.circuit, blocks, request, asked.host)?;
    Ok((grounding, verdicts))
}

fn is_complete((_, verdicts): &Decided) -> bool {
    !verdicts.contains(&None)
}

/// Just the certain answers; `None` if some answer stays open.
pub fn alone(asked: &mut Asked<'_>) -> Result<Option<Evaluation>> {
    let (mut decided, mut whole) = (by_whole_join(asked)?.filter(is_complete), true);
    if decided.is_none() {
        (decided, whole) = (Some(by_bags(asked)?).filter(is_complete), false);
    }
    if decided.is_none() {
        decided = along_attacks(asked)?.filter(is_complete);
    }
    let Some((Grounding { answers, states, .. }, verdicts)) = decided else { return Ok(None) };
    asked.supervision.check(&mut asked.catalog)?;
    let mut estimates = filled(None, verdicts.len(), asked.host)?;
    for (estimate, verdict) in estimates.iter_mut().zip(verdicts) {
        *estimate = (verdict == Some(true)).then_some(Estimate::CERTAIN);
    }
    Ok(Some(Evaluation { answers, states, estimates, way: Way::Certain { whole } }))
}

/// This is the quickest while conflicts are few. Its list of witnesses gets only a short search.
fn by_whole_join(asked: &mut Asked<'_>) -> Result<Option<Decided>> {
    let is_optional = load::certain::has_plain_keys(&asked.question, asked.request.semantics);
    let grounding =
        load::whole::ground(&asked.question, is_optional, &asked.supervision, &mut asked.conflicts)?;
    let request =
        Request { exact_budget: asked.request.exact_budget.min(SHORT_SEARCH), ..asked.request.clone() };
    grounding.map(|grounding| decide(asked, grounding, &asked.conflicts.blocks, &request)).transpose()
}

fn by_bags(asked: &mut Asked<'_>) -> Result<Decided> {
    let Asked { question, supervision, conflicts, request, .. } = asked;
    if !load::certain::has_plain_keys(question, request.semantics) {
        let grounding = load::bags::ground(question, None, supervision, conflicts)?;
        return decide(asked, grounding, &asked.conflicts.blocks, &asked.request);
    }
    let (grounding, blocks) =
        load::certain::ground_on_keys(question, request.semantics, supervision, conflicts)?;
    let request = Request { semantics: Semantics::SubsetRepairs, ..request.clone() };
    decide(asked, grounding, &blocks, &request)
}

/// This decomposition may be far wider than the query's own, so it is the last resort, and may not fit.
fn along_attacks(asked: &mut Asked<'_>) -> Result<Option<Decided>> {
    let grounding = match load::certain::ground_along_attacks(
        &asked.question,
        &asked.supervision,
        &mut asked.conflicts,
    ) {
        Err(error) if error.0.code == PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY => None,
        other => other?,
    };
    asked.supervision.check(&mut asked.catalog)?;
    grounding.map(|grounding| decide(asked, grounding, &asked.conflicts.blocks, &asked.request)).transpose()
}

/// Decides the answers whose `certain` is open, if the attack graph is acyclic.
pub fn complete(asked: &mut Asked<'_>, evaluation: &mut Evaluation) -> Result<()> {
    if evaluation.estimates.iter().flatten().all(|estimate| estimate.certain.is_some()) {
        return Ok(());
    }
    let Some((grounding, verdicts)) = along_attacks(asked)? else { return Ok(()) };
    let mut ticker = Ticker::new(asked.host);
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
