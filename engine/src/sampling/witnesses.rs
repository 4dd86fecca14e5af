//! Lists the witnesses of a circuit that is not decomposable.
//!
//! Repeated facts are merged, a witness with two facts of one block is dropped, and equal
//! witnesses count once. What is left is one bag, and so is decomposable.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use rustc_hash::FxBuildHasher;

use crate::blocks::{BlockId, FactId};
use crate::circuit::{Bag, Circuit, StateId, Tuple};
use crate::control::{self, Control, Result, Stop, Ticker};
use crate::lineage::Lineage;

/// The most witnesses held at once, beyond one for each tuple of the circuit.
pub const WITNESS_LIMIT: usize = 1 << 22;
/// The most pairs of witnesses that are tried, beyond one for each tuple.
pub const MERGE_LIMIT: usize = 1 << 28;
pub const TOO_MANY: Stop = Stop::TooLarge(
    "an answer of a self-join or union has more than 4194304 witnesses, or takes 2^28 steps to list them",
);

/// Distinct sorted lists of facts, in the order of their arrival.
#[derive(Default)]
struct Witnesses {
    facts: Vec<FactId>,
    ends: Vec<usize>,
    index: HashTable<u32>,
}

fn witness<'a>(facts: &'a [FactId], ends: &[usize], index: usize) -> &'a [FactId] {
    &facts[index.checked_sub(1).map_or(0, |before| ends[before])..ends[index]]
}

impl Witnesses {
    fn len(&self) -> usize {
        self.ends.len()
    }

    fn iter(&self) -> impl Iterator<Item = &[FactId]> {
        (0..self.len()).map(|index| witness(&self.facts, &self.ends, index))
    }

    fn clear(&mut self) {
        self.facts.clear();
        self.ends.clear();
        if self.index.capacity() > 256 {
            self.index = HashTable::new();
        }
        self.index.clear();
    }

    fn insert(&mut self, new: &[FactId], control: &dyn Control) -> Result<()> {
        let Self { facts, ends, index } = self;
        control::reserve(facts, new.len(), control)?;
        control::reserve(ends, 1, control)?;
        let old = |&at: &u32| witness(facts, ends, at as usize);
        let hash = |at: &u32| FxBuildHasher.hash_one(old(at));
        if index.len() == index.capacity() && index.len() > 256 {
            // Growing rehashes every witness, so it is done here, between polls.
            control.admit(12 * index.len())?;
            *index = HashTable::new();
            index.try_reserve(2 * ends.len(), hash).map_err(|_| Stop::Memory)?;
            let mut ticker = Ticker::new(control);
            for at in 0..ends.len() as u32 {
                ticker.tick(1)?;
                index.insert_unique(hash(&at), at, hash);
            }
        }
        if let Entry::Vacant(slot) = index.entry(FxBuildHasher.hash_one(new), |at| old(at) == new, hash) {
            slot.insert(ends.len() as u32);
            facts.extend_from_slice(new);
            ends.push(facts.len());
        }
        Ok(())
    }
}

/// Some or all of a lineage's witnesses.
pub struct List {
    /// One bag with one state; it may have no tuple.
    pub circuit: Circuit,
    pub complete: bool,
    /// The pairs of witnesses that were tried.
    pub merges: usize,
}

impl List {
    pub fn is_empty(&self) -> bool {
        self.circuit.root().tuple_count() == 0
    }
}

/// Lists witnesses bottom-up, keeping at most `cap` for each tuple and each state below the root.
pub fn list(lineage: &Lineage, cap: usize, most_merges: usize, control: &dyn Control) -> Result<List> {
    let bags = &lineage.circuit.bags;
    let tuples: usize = bags.iter().map(Bag::tuple_count).sum();
    let mut lister =
        Lister { block_of: &lineage.block_of, cap, complete: true, merges: 0, most_merges, tuples, control };
    let mut ticker = Ticker::new(control);
    let mut lists: Vec<Vec<Witnesses>> = Vec::with_capacity(bags.len());
    let (mut partial, mut next, mut merged) = (Witnesses::default(), Witnesses::default(), Vec::new());
    let mut held = 0;
    for (index, bag) in bags.iter().enumerate() {
        let room = if index + 1 == bags.len() { usize::MAX } else { cap };
        let mut states = Vec::new();
        control::reserve(&mut states, bag.state_count(), control)?;
        for state in 0..bag.state_count() as u32 {
            let mut all = Witnesses::default();
            for tuple in bag.tuples(StateId(state)) {
                if all.len() >= room {
                    lister.complete = false;
                    break;
                }
                ticker.tick(2 + tuple.facts.len() + tuple.below.len())?;
                partial.clear();
                if lister.merge(tuple.facts, &[], &mut merged) {
                    partial.insert(&merged, control)?;
                }
                for (child, &below) in bag.children().iter().zip(tuple.below) {
                    if below != StateId::TRUE {
                        let below = &lists[child.0 as usize][below.0 as usize];
                        lister.join(&partial, below, &mut next, &mut merged, &mut ticker)?;
                        std::mem::swap(&mut partial, &mut next);
                    }
                }
                for facts in partial.iter() {
                    ticker.tick(1 + facts.len())?;
                    all.insert(facts, control)?;
                    if held + all.len() > WITNESS_LIMIT + tuples {
                        return Err(TOO_MANY);
                    }
                }
            }
            held += all.len();
            all.index = HashTable::new();
            states.push(all);
        }
        for child in bag.children() {
            held -= std::mem::take(&mut lists[child.0 as usize]).iter().map(Witnesses::len).sum::<usize>();
        }
        lists.push(states);
    }
    let root = &lists[bags.len() - 1][0];
    control.admit(8 * (root.facts.len() + root.len()))?;
    let mut bag = Bag::new(Vec::new());
    for facts in root.iter() {
        ticker.tick(1)?;
        bag.push_tuple(Tuple { facts, below: &[] });
    }
    bag.end_state();
    Ok(List { circuit: Circuit { bags: vec![bag] }, complete: lister.complete, merges: lister.merges })
}

struct Lister<'a> {
    block_of: &'a [BlockId],
    cap: usize,
    complete: bool,
    merges: usize,
    most_merges: usize,
    tuples: usize,
    control: &'a dyn Control,
}

impl Lister<'_> {
    /// Puts the union in `merged`, and tells whether a repair can hold it.
    fn merge(&self, left: &[FactId], right: &[FactId], merged: &mut Vec<FactId>) -> bool {
        merged.clear();
        merged.extend_from_slice(left);
        merged.extend_from_slice(right);
        merged.sort();
        merged.dedup();
        merged.windows(2).all(|pair| self.block_of[pair[0].0 as usize] != self.block_of[pair[1].0 as usize])
    }

    fn join(
        &mut self,
        left: &Witnesses,
        right: &Witnesses,
        out: &mut Witnesses,
        merged: &mut Vec<FactId>,
        ticker: &mut Ticker<'_>,
    ) -> Result<()> {
        out.clear();
        for (a, b) in left.iter().flat_map(|a| right.iter().map(move |b| (a, b))) {
            ticker.tick(1 + a.len() + b.len())?;
            self.merges += 1;
            if self.merges > self.most_merges + self.tuples || out.len() > WITNESS_LIMIT + self.tuples {
                return Err(TOO_MANY);
            }
            if out.len() >= self.cap {
                self.complete = false;
                break;
            }
            if self.merge(a, b, merged) {
                out.insert(merged, self.control)?;
            }
        }
        Ok(())
    }
}
