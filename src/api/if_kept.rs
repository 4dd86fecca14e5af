//! For `why`: the frequency of one answer among the repairs that keep each fact that it depends on.

use ocqa_engine::blocks::Presence as RowPresence;
use ocqa_engine::circuit::StateId;
use ocqa_engine::control::{Control, push};
use ocqa_engine::graph;
use ocqa_engine::presence::{Effort, Presence, Simulation, Solver, draws_needed};
use ocqa_engine::real::Real;
use ocqa_engine::request::{Accuracy, Estimate, Method};
use rustc_hash::FxHashSet;

use super::evaluation::PreparedQuery;
use super::one_answer;
use crate::error::Result;
use crate::pg::notice;
use crate::pg::value::json::Json;
use crate::run::Repairs;

/// The most repairs to draw for the sake of a fact that few of them keep.
const MOST_DRAWS: usize = 1 << 17;

/// A ledger, a fact of it, and the frequency if that is kept, unless too few drawn repairs would keep it.
pub type IfKept = Vec<(usize, u32, Option<Estimate>)>;

fn notice_absent(drawn: bool) -> Result<IfKept> {
    let message = if drawn { "no drawn repair has this answer" } else { "no repair has this answer" };
    notice(message, Some("Pass an answer exactly as ocqa.repair_frequency returns it."));
    Ok(Vec::new())
}

fn notice_certain() -> Result<IfKept> {
    notice("this answer rests on rows that have no conflict", None);
    Ok(Vec::new())
}

pub fn if_kept(prepared: &mut PreparedQuery<'_>, wanted: Json) -> Result<IfKept> {
    if prepared.question.general.is_some() {
        return by_presences(prepared, wanted);
    }
    let (grounding, answer) = one_answer::ground(prepared, wanted)?;
    let state = match answer.map(|answer| grounding.states[answer as usize]) {
        None => return notice_absent(false),
        Some(StateId::TRUE) => return notice_certain(),
        Some(state) => state,
    };
    let (facts, terms): (Vec<_>, Vec<_>) = open_facts(prepared).unzip();
    let found = graph::if_present(
        &grounding.circuit,
        state,
        &prepared.conflicts.blocks,
        &terms,
        &prepared.request,
        prepared.host,
    )?;
    let touched = facts.into_iter().zip(found).filter(|(_, estimate)| estimate.is_some());
    Ok(touched.map(|((ledger, fact), estimate)| (ledger, fact, estimate)).collect())
}

/// The facts that were read and that some repair lacks, each with its ledger and the terms of its presence.
fn open_facts<'s>(
    prepared: &'s PreparedQuery<'_>,
) -> impl Iterator<Item = ((usize, u32), &'s [ocqa_engine::blocks::Term])> {
    prepared.conflicts.ledgers.iter().enumerate().flat_map(|(number, ledger)| {
        (0..ledger.fact_count()).filter_map(move |fact| match ledger.presence_of(fact)? {
            RowPresence::AnyOf(terms) => Some(((number, fact), terms)),
            _ => None,
        })
    })
}

/// Runs the query again with more draws, until each fact that is not exact is kept in enough of them.
/// docs/internals/presences.md has the proof.
fn by_presences(prepared: &mut PreparedQuery<'_>, wanted: Json) -> Result<IfKept> {
    one_answer::check_names(&prepared.question, wanted)?;
    let (host, accuracy, mut draws) = (prepared.host, prepared.request.accuracy, 0);
    let enough = match prepared.request.method {
        Method::Exact => 0.0,
        _ => (2.0 * draws_needed(Accuracy { delta: accuracy.delta / 2.0, ..accuracy })? as f64)
            .max(8.0 * (2.0 / accuracy.delta).ln()),
    };
    loop {
        let (answers, presences, mut outcome) = prepared.answers(Some(draws))?;
        let place = one_answer::equal_to(wanted, &prepared.question.columns, &answers, host)?
            .iter()
            .position(|&equal| equal);
        let (answer, repairs) = match place.map(|place| presences[place]) {
            None | Some(Presence::NEVER | Presence::UNSEEN) => return notice_absent(outcome.has_drawn),
            Some(Presence::ALWAYS) => return notice_certain(),
            Some(answer) => (answer, &mut outcome.repairs),
        };
        let blocks: FxHashSet<_> =
            repairs.facts_under(answer)?.into_iter().map(|fact| repairs.block_of(fact).0).collect();
        let (mut facts, mut own) = (Vec::new(), Solver::new(Effort { cases: usize::MAX, leaves: u16::MAX }));
        for (fact, terms) in open_facts(prepared)
            .filter(|(_, terms)| blocks.contains(&prepared.conflicts.blocks.block_of(terms[0].fact)))
        {
            let kept = repairs.of_row(RowPresence::AnyOf(terms))?;
            let chance = own.chance(repairs, kept)?.map_or(Real::ZERO, |chance| chance.holds);
            push(&mut facts, (fact, kept, chance), host)?;
        }
        let (mut solver, mut found, mut rarest) =
            (repairs.effort(facts.len()).map(Solver::new), IfKept::new(), 1f64);
        for &((ledger, fact), kept, chance) in facts.iter().filter(|fact| !fact.2.is_zero()) {
            host.poll()?;
            let both = repairs.and([answer, kept])?;
            let estimate =
                match solver.as_mut().map(|solver| solver.chance(repairs, both)).transpose()?.flatten() {
                    Some(both) => Some(Estimate::exact((both.holds / chance).min(Real::ONE), None)),
                    None if chance.to_f64() * (MOST_DRAWS.max(repairs.draws()) as f64) < enough => None,
                    None => {
                        rarest = rarest.min(chance.to_f64());
                        Some(simulate(repairs, both, kept, accuracy)?)
                    }
                };
            push(&mut found, (ledger, fact, estimate), host)?;
        }
        let is_drawn =
            found.iter().any(|fact| fact.2.is_some_and(|estimate| estimate.method == Method::Simulation));
        draws = (enough / rarest).ceil() as usize;
        if !is_drawn || draws <= repairs.draws() {
            if found.iter().any(|fact| fact.2.is_none()) {
                notice(
                    "frequency_if_kept is NULL for the facts that too few of the drawn repairs keep",
                    Some("A larger epsilon needs fewer."),
                );
            }
            return Ok(found);
        }
    }
}

fn simulate(
    repairs: &mut Repairs<'_>,
    both: Presence,
    kept: Presence,
    accuracy: Accuracy,
) -> Result<Estimate> {
    let mut cases = repairs.drawn(&[])?;
    let (hits, draws) = (repairs.mask(&mut cases, both)?.count(), repairs.mask(&mut cases, kept)?.count());
    Ok(Simulation::new(accuracy).estimate(hits, draws.max(1)))
}
