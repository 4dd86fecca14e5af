//! Whether every repair has an answer whose frequency is only estimated.
//!
//! The question is coNP-hard once blocks cannot empty. A repair that lacks the answer proves a no,
//! and a bounded exact search proves either; otherwise it stays open.

use rand::{RngCore, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::{Driver, cheap_allowance};
use crate::blocks::FactId;
use crate::circuit::StateId;
use crate::control::{Result, Ticker, filled, push};
use crate::exact::{Node, Numbering};
use crate::extract::{Extract, Folded, Role};

impl Driver<'_> {
    pub(super) fn certainty(&mut self, whole: &Extract) -> Result<Option<bool>> {
        let (odds, control, mut ticker) = (self.odds, self.control, Ticker::new(self.control));
        let (mut facts, mut blocks, mut mentioned) = (Numbering::default(), Numbering::default(), Vec::new());
        for (_, fact) in whole.mentions() {
            ticker.tick(2)?;
            let (block, known) = (odds.blocks.block_of(fact), facts.len());
            if !odds.can_empty(block) && facts.add(fact.0, control)? == known {
                let number = blocks.add(block.0, control)?;
                mentioned.resize(blocks.len(), 0);
                mentioned[number] += 1;
            }
        }
        // The worst case for the answer is that a block keeps no mentioned fact wherever it can.
        let is_forced = |fact| {
            let block = odds.blocks.block_of(fact);
            blocks.get(block.0).is_some_and(|number| odds.exhausts(block, mentioned[number]))
        };
        if !facts.keys.iter().any(|&fact| is_forced(FactId(fact as u32))) {
            return Ok(Some(false));
        }
        let role = |fact| if is_forced(fact) { odds.role(fact) } else { Role::Constant(false) };
        let worst = match whole.refold(role, control)? {
            Folded::Constant(holds) => return Ok(Some(holds)),
            Folded::Open(worst) => worst,
        };
        if self.fails_by_chance(&worst)? {
            return Ok(Some(false));
        }
        let steps = self.solver.plan.len();
        let decided = std::mem::replace(&mut self.solver.decides_certainty, true);
        let found = self.search(&worst, &mut cheap_allowance(worst.size))?;
        self.solver.decides_certainty = decided;
        self.solver.plan.truncate(steps);
        Ok(found.map(|node| node == Node::TRUE))
    }

    /// Whether the extract is false in one of 64 arbitrary repairs.
    fn fails_by_chance(&self, extract: &Extract) -> Result<bool> {
        let (odds, control, mut ticker) = (self.odds, self.control, Ticker::new(self.control));
        let mut random = Xoshiro256PlusPlus::seed_from_u64(extract.hash);
        let (mut facts, mut blocks) = (Numbering::default(), Numbering::default());
        // For each fact the lanes that keep it; for each block its facts so far and the lanes still free.
        let (mut kept, mut free) = (Vec::new(), Vec::new());
        let mut holds: Vec<Vec<u64>> = Vec::new();
        for bag in &extract.circuit.bags {
            let mut states = filled(0, bag.state_count(), control)?;
            for (state, lanes) in (0..).map(StateId).zip(&mut states) {
                for tuple in bag.tuples(state) {
                    ticker.tick(4)?;
                    let below = bag.children().iter().zip(tuple.below);
                    let below =
                        below.filter_map(|(child, state)| holds[child.0 as usize].get(state.0 as usize));
                    let mut all = below.fold(u64::MAX, |all, lanes| all & lanes);
                    for &fact in tuple.facts {
                        let number = facts.add(fact.0, control)?;
                        if number == kept.len() {
                            let block = odds.blocks.block_of(fact);
                            let place = blocks.add(block.0, control)?;
                            free.resize(blocks.len(), (0, u64::MAX));
                            let (seen, left) = &mut free[place];
                            *seen += 1;
                            // Half of the free lanes, or all of them for the last possible fact.
                            let taken = *left
                                & if odds.exhausts(block, *seen) { u64::MAX } else { random.next_u64() };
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
        Ok(holds[holds.len() - 1][0] != u64::MAX)
    }
}
