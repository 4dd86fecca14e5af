//! Many hard answers in an order that depends on labels alone, and in groups that share states.

use crate::blocks::Blocks;
use crate::circuit::{Bag, Circuit, StateId};
use crate::control::{Control, Result, Ticker, filled, push};
use crate::exact::Classes;
use crate::order::{mix, mix_all, sort_by};

/// A state's number of witnesses, up to `u64::MAX`, and a hash of what it holds.
pub(super) type Outline = (u64, u64);

/// The answers with their outlines, those with the fewest witnesses first.
pub(super) fn by_size(
    circuit: &Circuit,
    blocks: &Blocks,
    answers: &[StateId],
    control: &dyn Control,
) -> Result<Vec<(Outline, StateId)>> {
    let mut ticker = Ticker::new(control);
    let mut outline = |bag: &Bag, state: StateId, known: &[Vec<Outline>]| {
        let mut all: Outline = (0, 0);
        for tuple in bag.tuples(state) {
            ticker.tick(1 + tuple.below.len() / 4)?;
            let (mut count, mut hash) =
                (1u64, mix_all(tuple.facts.iter().map(|&fact| blocks.fact(fact).label)));
            for (child, below) in bag.children().iter().zip(tuple.below) {
                let below = known[child.0 as usize].get(below.0 as usize).unwrap_or(&(1, 0));
                (count, hash) = (count.saturating_mul(below.0), mix(hash ^ below.1));
            }
            all = (all.0.saturating_add(count), all.1.wrapping_add(hash));
        }
        Ok(all)
    };
    let (mut known, mut ordered) = (Vec::new(), Vec::new());
    for bag in &circuit.bags[..circuit.bags.len() - 1] {
        let mut states = filled((0, 0), bag.state_count(), control)?;
        for (state, slot) in (0..).map(StateId).zip(&mut states) {
            *slot = outline(bag, state, &known)?;
        }
        known.push(states);
    }
    for &answer in answers {
        push(&mut ordered, (outline(circuit.root(), answer, &known)?, answer), control)?;
    }
    sort_by(&mut ordered, control, Ord::cmp)?;
    Ok(ordered)
}

/// Divides answers into groups, each in the order given.
///
/// On a path from the root to a leaf, answers that reach the same state go together. The path that
/// leaves the most groups is taken. With outputs at both ends of a chain, a group thus has one value
/// of the far end, and all that lies between is shared.
pub(super) fn sharing_states(
    circuit: &Circuit,
    answers: &[StateId],
    control: &dyn Control,
) -> Result<Vec<Vec<StateId>>> {
    const UNREACHED: u32 = u32::MAX;
    let mut ticker = Ticker::new(control);
    // For each state of a bag, some answer that reaches it; for each answer, the first of its group.
    let mut reachers = filled(UNREACHED, circuit.root().state_count(), control)?;
    (0..).zip(answers).for_each(|(place, answer)| reachers[answer.0 as usize] = place);
    let alone: Vec<u32> = (0..answers.len() as u32).collect();
    let (mut best, mut classes) = ((0, Vec::new()), Classes::default());
    let mut pending = vec![(circuit.root(), reachers, alone)];
    while let Some((bag, reachers, firsts)) = pending.pop() {
        let count = (0..).zip(&firsts).filter(|(place, first)| place == *first).count();
        if count <= best.0 {
            continue;
        }
        for (position, &child) in bag.children().iter().enumerate() {
            classes.reset(answers.len(), control)?;
            (0..).zip(&firsts).for_each(|(place, &first)| classes.join(place, first));
            let mut below = filled(UNREACHED, circuit.bag(child).state_count(), control)?;
            for (state, &reacher) in (0..).map(StateId).zip(&reachers).filter(|pair| *pair.1 != UNREACHED) {
                for tuple in bag.tuples(state) {
                    ticker.tick(1)?;
                    match below.get_mut(tuple.below[position].0 as usize) {
                        Some(other) if *other == UNREACHED => *other = reacher,
                        Some(other) => classes.join(*other, reacher),
                        None => {}
                    }
                }
            }
            ticker.tick(answers.len())?;
            // A branch that none of the answers reads would leave each of them alone.
            if below.iter().any(|&reacher| reacher != UNREACHED) {
                let firsts = (0..answers.len() as u32).map(|place| classes.find(place)).collect();
                pending.push((circuit.bag(child), below, firsts));
            }
        }
        if bag.children().is_empty() {
            best = (count, firsts);
        }
    }
    let mut members: Vec<(u32, u32)> = best.1.into_iter().zip(0..).collect();
    sort_by(&mut members, control, Ord::cmp)?;
    let group = |members: &[(u32, u32)]| members.iter().map(|member| answers[member.1 as usize]).collect();
    Ok(members.chunk_by(|a, b| a.0 == b.0).map(group).collect())
}
