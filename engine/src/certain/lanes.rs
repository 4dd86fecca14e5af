//! Tries 64 arbitrary repairs at once, one in each bit.

use rand::{RngCore, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::circuit::{Circuit, StateId};
use crate::control::{Control, Result, Ticker, filled, push};
use crate::exact::Numbering;
use crate::semantics::Odds;

/// For each root state, whether all of the repairs have it. A block that can empty does so in each.
pub(super) fn always(
    circuit: &Circuit,
    odds: &Odds<'_>,
    seed: u64,
    control: &dyn Control,
) -> Result<Vec<bool>> {
    let (mut random, mut ticker) = (Xoshiro256PlusPlus::seed_from_u64(seed), Ticker::new(control));
    let (mut facts, mut blocks) = (Numbering::default(), Numbering::default());
    // For each fact the lanes that keep it; for each block its facts so far and the lanes still free.
    let (mut kept, mut free) = (Vec::new(), Vec::new());
    let mut holds: Vec<Vec<u64>> = Vec::new();
    for bag in &circuit.bags {
        let mut states = filled(0, bag.state_count(), control)?;
        for (state, lanes) in (0..).map(StateId).zip(&mut states) {
            'tuples: for tuple in bag.tuples(state) {
                ticker.tick(4)?;
                let below = bag.children().iter().zip(tuple.below);
                let below = below.filter_map(|(child, state)| holds[child.0 as usize].get(state.0 as usize));
                let mut all = below.fold(u64::MAX, |all, lanes| all & lanes);
                for &fact in tuple.facts {
                    let block = odds.blocks.block_of(fact);
                    if all == 0 || odds.can_empty(block) || odds.constant(fact) == Some(false) {
                        continue 'tuples;
                    }
                    let number = facts.add(fact.0, control)?;
                    if number == kept.len() {
                        let place = blocks.add(block.0, control)?;
                        if place == free.len() {
                            push(&mut free, (0, u64::MAX), control)?;
                        }
                        let (seen, left) = &mut free[place];
                        *seen += 1;
                        // Half of the free lanes, or all of them for the last possible fact.
                        let taken =
                            *left & if odds.exhausts(block, *seen) { u64::MAX } else { random.next_u64() };
                        *left ^= taken;
                        push(&mut kept, taken, control)?;
                    }
                    all &= kept[number];
                }
                *lanes |= all;
            }
        }
        holds.push(states);
    }
    Ok(holds.pop().into_iter().flatten().map(|lanes| lanes == u64::MAX).collect())
}
