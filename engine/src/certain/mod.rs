//! Whether every repair has an answer, decided without any frequency.
//!
//! The question is coNP-hard once blocks cannot empty. Passes in linear time decide it on a circuit
//! that follows the query's attack graph, and on many others; a SAT solver gets the rest. Every yes is a
//! derivation and every no is a repair, so no verdict depends on the circuit having some shape.
//! docs/internals/certain.md has the proofs.

mod attacks;
mod lanes;
mod pruning;
mod sat;
#[cfg(test)]
mod tests;

pub use attacks::{Keys, along_attacks};

use crate::blocks::{Blocks, FactId};
use crate::circuit::{Circuit, StateId};
use crate::control::{Control, Result, Ticker, push};
use crate::exact::{BitMasks, Numbering};
use crate::extract::{Extract, Folded, Role};
use crate::request::{Request, Semantics};
use crate::semantics::Odds;
use pruning::Pruning;

/// The solver's work for any answer, and for each unit of its size, besides its share of the exact budget.
const LEAST_SEARCH: u64 = 240_000;
const SEARCH_PER_SIZE: u64 = 64;
const BUDGET_SHARE: u64 = 4;

/// For each root state, whether every repair has it; `None` if the search for it ran out of its budget.
pub fn answers(
    circuit: &Circuit,
    blocks: &Blocks,
    request: &Request,
    control: &dyn Control,
) -> Result<Vec<Option<bool>>> {
    // These two have the same possible outcomes, and one needs no census.
    let semantics =
        if request.semantics == Semantics::Sequences { Semantics::Repairs } else { request.semantics };
    let odds = Odds::new(blocks, &Request { semantics, ..request.clone() }, || Ok(0), control)?;
    let (root, mut ticker) = (circuit.root(), Ticker::new(control));
    let (pruning, always) =
        (Pruning::new(circuit, &odds, control)?, lanes::always(circuit, &odds, 0, control)?);
    let (mut small, mut verdicts) = (BitMasks::new(&odds), Vec::new());
    for answer in (0..root.state_count() as u32).map(StateId) {
        ticker.tick(1)?;
        let mut verdict =
            if pruning.proves(answer) { Some(true) } else { (!always[answer.0 as usize]).then_some(false) };
        if verdict.is_none() && circuit.bags.len() == 1 {
            ticker.tick(256)?;
            verdict = small.solve(root, answer).and_then(|estimate| estimate.certain);
        }
        if verdict.is_none() {
            control.progress("certain answers", answer.0.into(), root.state_count() as u64);
            control.poll()?;
            verdict = match Extract::of(circuit, root.tuple_range(answer), |fact| odds.role(fact), control)? {
                Folded::Constant(holds) => Some(holds),
                Folded::Open(extract) => decide(&extract, &odds, request.exact_budget, control)?,
            };
        }
        push(&mut verdicts, verdict, control)?;
    }
    Ok(verdicts)
}

/// Whether every repair has one answer.
pub(crate) fn decide(
    whole: &Extract,
    odds: &Odds<'_>,
    exact_budget: u64,
    control: &dyn Control,
) -> Result<Option<bool>> {
    let worst = match worst_case(whole, odds, control)? {
        Folded::Constant(holds) => return Ok(Some(holds)),
        Folded::Open(worst) => worst,
    };
    if !lanes::always(&worst.circuit, odds, worst.hash, control)?[0] {
        return Ok(Some(false));
    }
    if let Some(verdict) = Pruning::new(&worst.circuit, odds, control)?.decide()? {
        return Ok(Some(verdict));
    }
    let budget = exact_budget / BUDGET_SHARE + LEAST_SEARCH + SEARCH_PER_SIZE * worst.size as u64;
    // A budget of 0 asks for sampled frequencies, not for certainty to stay open.
    let most = if exact_budget == 0 { u64::MAX } else { exact_budget };
    sat::is_certain(&worst, odds, budget.min(most), control)
}

/// The answer when each block keeps no mentioned fact wherever it can. Keeping a fact never loses an answer.
fn worst_case(whole: &Extract, odds: &Odds<'_>, control: &dyn Control) -> Result<Folded> {
    let (mut facts, mut blocks, mut mentioned) = (Numbering::default(), Numbering::default(), Vec::new());
    let mut ticker = Ticker::new(control);
    for (_, fact) in whole.mentions() {
        ticker.tick(2)?;
        let (block, known) = (odds.blocks.block_of(fact), facts.len());
        if !odds.can_empty(block) && facts.add(fact.0, control)? == known {
            let number = blocks.add(block.0, control)?;
            mentioned.resize(blocks.len(), 0);
            mentioned[number] += 1;
        }
    }
    let is_forced = |fact| {
        let block = odds.blocks.block_of(fact);
        blocks.get(block.0).is_some_and(|number| odds.exhausts(block, mentioned[number]))
    };
    if !facts.keys.iter().any(|&fact| is_forced(FactId(fact as u32))) {
        return Ok(Folded::Constant(false));
    }
    whole.refold(|fact| if is_forced(fact) { odds.role(fact) } else { Role::Constant(false) }, control)
}
