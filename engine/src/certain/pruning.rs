//! Certainty in linear time, by passes over the tree of bags.
//!
//! A state is *sure* if some block has, for each of its possible facts, a tuple of the state with that
//! fact alone and only sure states below. Every repair then has the state.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::blocks::{BlockId, FactId};
use crate::circuit::{Bag, Circuit, StateId, Tuple};
use crate::control::{Control, Result, Ticker, filled, push};
use crate::order::sort_by;
use crate::semantics::Odds;

/// Keeps the recursion within a small stack.
const MOST_BAGS: usize = 1200;
/// For a mention of a fact, in the tables of a [`Choices`].
const BYTES_PER_CHOICE: usize = 32;

pub(super) struct Pruning<'a> {
    circuit: &'a Circuit,
    odds: &'a Odds<'a>,
    control: &'a dyn Control,
    /// For each bag and state.
    sure: Vec<Vec<bool>>,
}

/// A repair under construction.
#[derive(Default)]
struct Choices {
    kept: FxHashMap<BlockId, FactId>,
    avoided: FxHashSet<FactId>,
}

impl<'a> Pruning<'a> {
    /// Finds the sure states, from the leaves up.
    pub fn new(circuit: &'a Circuit, odds: &'a Odds<'a>, control: &'a dyn Control) -> Result<Self> {
        let mut pruning = Self { circuit, odds, control, sure: Vec::new() };
        let (mut ticker, mut facts) = (Ticker::new(control), Vec::new());
        for bag in &circuit.bags {
            let mut sure = filled(false, bag.state_count(), control)?;
            for (state, sure) in (0..).map(StateId).zip(&mut sure) {
                let ready = bag.tuples(state).filter(|&tuple| pruning.unsure(bag, tuple).next().is_none());
                *sure = pruning.cover(ready, &mut facts, &mut ticker)?;
            }
            pruning.sure.push(sure);
        }
        Ok(pruning)
    }

    /// Whether a state of the root is sure.
    pub fn proves(&self, answer: StateId) -> bool {
        self.sure[self.sure.len() - 1][answer.0 as usize]
    }

    /// The places among the bag's children at which a tuple asks for a state that is not sure.
    fn unsure(&self, bag: &Bag, tuple: Tuple<'_>) -> impl DoubleEndedIterator<Item = usize> {
        let is_unsure = move |&place: &usize| {
            self.sure[bag.children()[place].0 as usize].get(tuple.below[place].0 as usize) == Some(&false)
        };
        (0..tuple.below.len()).filter(is_unsure)
    }

    /// Whether one block shows that every repair has the facts of one of these tuples.
    fn cover<'t>(
        &self,
        tuples: impl Iterator<Item = Tuple<'t>>,
        facts: &mut Vec<FactId>,
        ticker: &mut Ticker<'_>,
    ) -> Result<bool> {
        facts.clear();
        ticker.tick(1)?;
        for tuple in tuples {
            ticker.tick(2)?;
            let mut open = tuple.facts.iter().filter(|&&fact| self.odds.constant(fact) != Some(true));
            match (open.next(), open.next()) {
                (None, _) => return Ok(true),
                (Some(&fact), None) if self.odds.constant(fact).is_none() => push(facts, fact, self.control)?,
                _ => {}
            }
        }
        if facts.len() < 2 {
            return Ok(false);
        }
        sort_by(facts, self.control, Ord::cmp)?;
        facts.dedup();
        let block = |&fact: &FactId| self.odds.blocks.block_of(fact);
        Ok(facts
            .chunk_by(|a, b| block(a) == block(b))
            .any(|own| self.odds.exhausts(block(&own[0]), own.len())))
    }

    /// Decides a circuit of one answer, with no constant fact, if these passes can.
    pub fn decide(&self) -> Result<Option<bool>> {
        if self.proves(StateId(0)) || self.proves_from_another_root()? {
            return Ok(Some(true));
        }
        if self.circuit.bags.len() > MOST_BAGS {
            return Ok(None);
        }
        let root = self.refute(self.circuit.bags.len() - 1, &[true], &mut Choices::default())?;
        Ok(root.filter(|holds| !holds[0]).map(|_| false))
    }

    /// Finds, from the root down, the states that are enough for the answer in every repair. The answer is
    /// certain if some block gives one of them whatever it keeps.
    fn proves_from_another_root(&self) -> Result<bool> {
        let (bags, control) = (&self.circuit.bags, self.control);
        let (mut ticker, mut facts) = (Ticker::new(control), Vec::new());
        let mut enough: Vec<Vec<StateId>> = vec![Vec::new(); bags.len()];
        enough[bags.len() - 1].push(StateId(0));
        for (number, bag) in bags.iter().enumerate().rev() {
            let (mut ready, mut waiting) = (Vec::new(), Vec::new());
            for index in
                std::mem::take(&mut enough[number]).into_iter().flat_map(|state| bag.tuple_range(state))
            {
                ticker.tick(1 + bag.children().len())?;
                let mut unsure = self.unsure(bag, bag.tuple(index));
                match (unsure.next(), unsure.next()) {
                    (None, _) => push(&mut ready, index, control)?,
                    (Some(place), None) => {
                        push(&mut waiting, (place, bag.tuple(index).below[place], index), control)?
                    }
                    _ => {}
                }
            }
            if self.cover(ready.iter().map(|&index| bag.tuple(index)), &mut facts, &mut ticker)? {
                return Ok(true);
            }
            sort_by(&mut waiting, control, Ord::cmp)?;
            for alike in waiting.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
                let (place, state, _) = alike[0];
                if self.cover(alike.iter().map(|entry| bag.tuple(entry.2)), &mut facts, &mut ticker)? {
                    push(&mut enough[bag.children()[place].0 as usize], state, control)?;
                }
            }
        }
        Ok(false)
    }

    /// Chooses the facts of a bag and of those below it, so as to make its `live` states false. Gives the
    /// truth of each of its states, or `None` if some block has no harmless fact.
    fn refute(&self, number: usize, live: &[bool], choices: &mut Choices) -> Result<Option<Vec<bool>>> {
        let (bag, blocks, control) = (&self.circuit.bags[number], self.odds.blocks, self.control);
        let states = || (0..bag.state_count() as u32).map(StateId);
        let mut ticker = Ticker::new(control);
        control.admit(bag.tuple_count() * BYTES_PER_CHOICE)?;
        for tuple in states().filter(|state| live[state.0 as usize]).flat_map(|state| bag.tuples(state)) {
            ticker.tick(2 + tuple.below.len())?;
            if self.unsure(bag, tuple).next().is_none() {
                let open =
                    tuple.facts.iter().find(|&&fact| !choices.kept.contains_key(&blocks.block_of(fact)));
                choices.avoided.extend(open);
            }
        }
        // The tuples that are true so far, each with its state and its last child that is not sure.
        let mut standing = Vec::new();
        for (state, index) in
            states().flat_map(|state| bag.tuple_range(state).map(move |index| (state, index)))
        {
            let (tuple, mut stands) = (bag.tuple(index), true);
            for &fact in tuple.facts {
                ticker.tick(2)?;
                let block = blocks.block_of(fact);
                if !choices.kept.contains_key(&block) {
                    let possible =
                        blocks.range(block).map(FactId).filter(|&fact| self.odds.constant(fact).is_none());
                    let harmless = possible.filter(|fact| !choices.avoided.contains(fact));
                    let Some(kept) = harmless.min_by_key(|&fact| blocks.fact(fact).label) else {
                        return Ok(None);
                    };
                    choices.kept.insert(block, kept);
                }
                stands &= choices.kept[&block] == fact;
            }
            if stands {
                push(&mut standing, (state, tuple.below, self.unsure(bag, tuple).next_back()), control)?;
            }
        }
        for (place, child) in bag.children().iter().enumerate() {
            control.poll()?;
            let mut live_below = filled(false, self.circuit.bag(*child).state_count(), control)?;
            for &(state, below, last) in &standing {
                if live[state.0 as usize] && last == Some(place) {
                    live_below[below[place].0 as usize] = true;
                }
            }
            let Some(holds) = self.refute(child.0 as usize, &live_below, choices)? else { return Ok(None) };
            standing.retain(|(_, below, _)| holds.get(below[place].0 as usize) != Some(&false));
        }
        let mut holds = filled(false, bag.state_count(), control)?;
        standing.iter().for_each(|(state, ..)| holds[state.0 as usize] = true);
        Ok(Some(holds))
    }
}
