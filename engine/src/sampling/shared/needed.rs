//! The blocks that an answer needs in a drawn repair: those without which no witness of it is left.

use crate::control::{Control, Result, Ticker};
use crate::sampling::gates::{self, Gates, Span};
use crate::sampling::lanes::{Isa, LANES, Lanes};
use crate::sampling::vector::Vector;
use crate::sampling::work;

/// For a decomposable circuit with one root state.
///
/// A witness has one tuple in each bag, and a block lies in one bag. So a block is needed if its fact is in every
/// tuple of that bag that belongs to a true witness.
pub struct Needed {
    /// For each block, the lanes that need it.
    pub lanes: Vec<Lanes>,
    /// For each state, the lanes in which it belongs to a true witness.
    used: Vec<Lanes>,
}

impl Needed {
    pub fn new(gates: &Gates, control: &dyn Control) -> Result<Self> {
        Ok(Self {
            lanes: work::zeroed(gates.block_count(), control)?,
            used: work::zeroed(gates.state_count(), control)?,
        })
    }

    /// About the work of [`Needed::find`].
    pub fn work(gates: &Gates) -> f64 {
        let of_bag =
            |bag: &Span| gates.input_count(bag) as f64 * 4.0 * work::INPUT + LANES as f64 * work::PICK;
        gates.bags.iter().map(of_bag).sum()
    }

    /// Takes the wires of a batch whose facts are drawn, and in all of whose lanes the answer holds.
    pub fn find(
        &mut self,
        isa: Isa,
        gates: &Gates,
        wires: &mut [Lanes],
        ticker: &mut Ticker<'_>,
    ) -> Result<()> {
        gates.bags.iter().try_for_each(|bag| gates::evaluate(isa, gates, bag, wires, ticker))?;
        self.lanes.fill(Lanes::NONE);
        self.used.fill(Lanes::NONE);
        self.used[gates.roots()].fill(Lanes::ALL);
        gates.bags.iter().rev().try_for_each(|bag| self.find_in(gates, bag, wires, ticker))
    }

    /// In each lane, the first tuple that is used names the candidates, and each later one rules out those it lacks.
    fn find_in(&mut self, gates: &Gates, bag: &Span, wires: &[Lanes], ticker: &mut Ticker<'_>) -> Result<()> {
        let mut candidates: [Option<&[u32]>; LANES] = [None; LANES];
        let mut settled = Lanes::NONE;
        for state in bag.states.clone() {
            for tuple in gates.tuples(state) {
                ticker.tick(2 + bag.children.len())?;
                let (facts, below) = gates.split(bag, tuple);
                let used = gates
                    .inputs(tuple)
                    .iter()
                    .fold(self.used[state], |all, &wire| all.and(wires[wire as usize]));
                if used.is_zero() {
                    continue;
                }
                for child in below.iter().map(|&wire| gates.state_on(wire)) {
                    self.used[child] = self.used[child].or(used);
                }
                used.and_not(settled).for_each(|lane| {
                    let is_first = candidates[lane].is_none();
                    let mut any_left = false;
                    for fact in *candidates[lane].get_or_insert(facts) {
                        let word = &mut self.lanes[gates.block_of[*fact as usize] as usize].0[lane / 64];
                        let bit = 1 << (lane % 64);
                        let is_left = is_first || (*word & bit != 0 && facts.contains(fact));
                        *word = if is_left { *word | bit } else { *word & !bit };
                        any_left |= is_left;
                    }
                    if !any_left {
                        settled.set(lane);
                    }
                });
            }
        }
        Ok(())
    }
}
