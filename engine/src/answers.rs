//! The frequency of every answer of a circuit.

use crate::blocks::{BlockId, Blocks, FactId};
use crate::circuit::{Bag, Circuit, StateId};
use crate::control::{Control, Result, Stop};
use crate::real::Real;
use crate::request::{Estimate, Request, Semantics};

type Witnesses = Vec<Vec<FactId>>;

fn flatten(circuit: &Circuit, bag: &Bag, state: StateId) -> Witnesses {
    if state == StateId::TRUE {
        return vec![vec![]];
    }
    let mut all = Vec::new();
    for tuple in bag.tuples(state) {
        let mut some = vec![tuple.facts.to_vec()];
        for (&child, &below) in bag.children().iter().zip(tuple.below) {
            let more = flatten(circuit, circuit.bag(child), below);
            some = some.iter().flat_map(|a| more.iter().map(move |b| [&a[..], b].concat())).collect();
        }
        all.extend(some);
    }
    all
}

fn given(witnesses: &Witnesses, blocks: &Blocks, block: BlockId, kept: Option<FactId>) -> Witnesses {
    let alive =
        witnesses.iter().filter(|w| w.iter().all(|&f| blocks.block_of(f) != block || Some(f) == kept));
    alive.map(|w| w.iter().copied().filter(|&f| Some(f) != kept).collect()).collect()
}

fn split(
    witnesses: &Witnesses,
    blocks: &Blocks,
    request: &Request,
    control: &dyn Control,
) -> Result<Estimate> {
    control.poll()?;
    if witnesses.iter().any(Vec::is_empty) {
        return Ok(Estimate::CERTAIN);
    }
    let Some(first) = witnesses.first() else { return Ok(Estimate::IMPOSSIBLE) };
    let block = blocks.block_of(first[0]);
    let empty = match request.semantics {
        Semantics::Repairs | Semantics::Subsets => Some(None),
        Semantics::SubsetRepairs => None,
        _ => return Err(Stop::TooLarge("semantics not available yet")),
    };
    let outcomes: Vec<_> = blocks.range(block).map(|f| Some(FactId(f))).chain(empty).collect();
    let (mut sum, mut certain) = (Real::ZERO, true);
    for &kept in &outcomes {
        let branch = split(&given(witnesses, blocks, block, kept), blocks, request, control)?;
        sum += branch.frequency;
        certain &= branch.certain == Some(true);
    }
    Ok(Estimate::exact(sum / Real::from(outcomes.len() as f64), Some(certain)))
}

/// One entry per root state: `None` when the frequency is 0 or below `min_frequency`.
pub fn frequencies(
    circuit: &Circuit,
    blocks: &Blocks,
    request: &Request,
    control: &dyn Control,
) -> Result<Vec<Option<Estimate>>> {
    (0..circuit.root().state_count() as u32)
        .map(|state| {
            let found = split(&flatten(circuit, circuit.root(), StateId(state)), blocks, request, control)?;
            let wanted = !found.frequency.is_zero()
                && found.frequency.to_f64() >= request.min_frequency * (1.0 - 1e-12);
            Ok(wanted.then_some(found))
        })
        .collect()
}

/// As [`frequencies`], but exact only: `None` as soon as some answer is not cheap.
pub fn cheap_frequencies(
    circuit: &Circuit,
    blocks: &Blocks,
    request: &Request,
    control: &dyn Control,
) -> Result<Option<Vec<Option<Estimate>>>> {
    frequencies(circuit, blocks, request, control).map(Some)
}

/// For every fact of every block that the answer mentions, its frequency given that the fact is kept.
pub fn if_kept(
    circuit: &Circuit,
    answer: StateId,
    blocks: &Blocks,
    request: &Request,
    control: &dyn Control,
) -> Result<Vec<(FactId, Estimate)>> {
    let witnesses = flatten(circuit, circuit.root(), answer);
    let touched: std::collections::BTreeSet<_> =
        witnesses.iter().flatten().map(|&f| blocks.block_of(f)).collect();
    let facts = touched.into_iter().flat_map(|block| blocks.range(block).map(FactId));
    facts
        .map(|f| {
            Ok((f, split(&given(&witnesses, blocks, blocks.block_of(f), Some(f)), blocks, request, control)?))
        })
        .collect()
}
