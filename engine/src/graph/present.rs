//! The frequency of an answer given that a row is present.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::answers::if_kept;
use crate::blocks::{Blocks, FactId, Term};
use crate::circuit::{Bag, Circuit, StateId, Tuple};
use crate::control::{Control, Result, Ticker, push};
use crate::real::Real;
use crate::request::{Accuracy, Estimate, Request};

/// For each row, given by its terms, the answer's frequency among the repairs that have the row; `None`
/// if the answer does not mention the row's block.
///
/// A row's terms exclude each other, so that is a mean of the frequencies given each term.
pub fn if_present(
    circuit: &Circuit,
    answer: StateId,
    blocks: &Blocks,
    rows: &[&[Term]],
    request: &Request,
    control: &dyn Control,
) -> Result<Vec<Option<Estimate>>> {
    let most = rows.iter().map(|terms| terms.len()).max().unwrap_or(1);
    let accuracy = Accuracy { delta: request.accuracy.delta / most as f64, ..request.accuracy };
    let request = &Request { accuracy, ..request.clone() };
    let given = |circuit: &Circuit| -> Result<FxHashMap<FactId, Estimate>> {
        Ok(if_kept(circuit, answer, blocks, request, control)?.into_iter().collect())
    };
    let (alone, mut ticker) = (given(circuit)?, Ticker::new(control));
    let tossed = |term: &Term| term.with.filter(|coin| alone.contains_key(coin));
    let mut tossing = FxHashSet::default();
    for terms in rows {
        ticker.tick(terms.len())?;
        tossing.extend(terms.iter().filter(|term| tossed(term).is_some()).map(|term| term.fact));
    }
    let mut with_coin = FxHashMap::default();
    for fact in tossing {
        let found = given(&keeping(circuit, fact, blocks, control)?)?.into_iter();
        let is_coin =
            |other: FactId| blocks.weights(blocks.block_of(other)).is_some_and(|weights| weights.is_coin);
        with_coin.extend(
            found.filter(|&(other, _)| is_coin(other)).map(|(coin, estimate)| ((fact, coin), estimate)),
        );
    }
    let estimate = |term: &Term| {
        tossed(term).and_then(|coin| with_coin.get(&(term.fact, coin))).or(alone.get(&term.fact)).copied()
    };
    let weight = |term: &Term| {
        let block = blocks.block_of(term.fact);
        let own =
            blocks.weights(block).map(|own| own.facts[(term.fact.0 - blocks.range(block).start) as usize]);
        own.unwrap_or(Real::ONE) * Real::from(if term.with.is_some() { 0.5 } else { 1.0 })
    };
    let mut results = Vec::new();
    for terms in rows {
        ticker.tick(terms.len())?;
        let parts: Option<Vec<_>> = terms.iter().map(|term| Some((weight(term), estimate(term)?))).collect();
        push(&mut results, parts.map(|parts| mean(&parts)), control)?;
    }
    Ok(results)
}

fn mean(parts: &[(Real, Estimate)]) -> Estimate {
    if let [(_, only)] = parts {
        return *only;
    }
    let total: Real = parts.iter().map(|part| part.0).sum();
    let of = |value: fn(&Estimate) -> Real| {
        (parts.iter().map(|(weight, estimate)| *weight * value(estimate)).sum::<Real>() / total)
            .min(Real::ONE)
    };
    Estimate {
        frequency: of(|estimate| estimate.frequency),
        low: of(|estimate| estimate.low),
        high: of(|estimate| estimate.high),
        certain: None,
        method: parts.iter().map(|part| part.1.method).fold(parts[0].1.method, Ord::max),
    }
}

/// The circuit in the repairs that keep a fact.
fn keeping(circuit: &Circuit, kept: FactId, blocks: &Blocks, control: &dyn Control) -> Result<Circuit> {
    let (rivals, mut ticker) = (blocks.range(blocks.block_of(kept)), Ticker::new(control));
    let (mut narrowed, mut facts) = (Circuit::default(), Vec::new());
    for bag in &circuit.bags {
        let mut copy = Bag::new(bag.children().to_vec());
        for state in (0..bag.state_count() as u32).map(StateId) {
            for tuple in bag.tuples(state) {
                ticker.tick(1)?;
                facts.clear();
                facts.extend(tuple.facts.iter().filter(|&&fact| fact != kept));
                if !facts.iter().any(|fact: &FactId| rivals.contains(&fact.0)) {
                    copy.add_tuple(Tuple { facts: &facts, below: tuple.below }, control)?;
                }
            }
            copy.end_state();
        }
        narrowed.push(copy);
    }
    Ok(narrowed)
}
