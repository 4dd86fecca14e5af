//! Gathers tuples that arrive in any order into the states of a bag, folding constants.

use crate::circuit::{Bag, BagId, StateId, Tuple};
use crate::control::{Control, Result, Stop, Ticker, filled, push};

/// Tuples filed under numbered groups. A group with a true tuple is true and needs no state.
pub struct StateBuilder {
    /// The tuples in order of arrival.
    tuples: Bag,
    group_of: Vec<u32>,
    is_true: Vec<bool>,
}

impl StateBuilder {
    pub fn new(children: Vec<BagId>) -> Self {
        Self { tuples: Bag::new(children), group_of: Vec::new(), is_true: Vec::new() }
    }

    pub fn make_true(&mut self, group: u32) {
        self.is_true.resize(self.is_true.len().max(group as usize + 1), false);
        self.is_true[group as usize] = true;
    }

    pub fn push(&mut self, group: u32, tuple: Tuple<'_>, control: &dyn Control) -> Result<()> {
        if tuple.facts.is_empty() && tuple.below.iter().all(|&state| state == StateId::TRUE) {
            self.make_true(group);
        } else if self.is_true.get(group as usize) != Some(&true) {
            push(&mut self.group_of, group, control)?;
            self.tuples.add_tuple(tuple, control)?;
        }
        Ok(())
    }

    /// The bag, and the state of each of the `groups`: [`StateId::TRUE`] for a true one.
    pub fn finish(mut self, groups: usize, control: &dyn Control) -> Result<(Bag, Vec<StateId>)> {
        const END: u32 = u32::MAX;
        if self.group_of.len() >= END as usize {
            return Err(Stop::TooLarge("a bag has more than 4 billion tuples"));
        }
        self.is_true.resize(groups, false);
        let mut ticker = Ticker::new(control);
        // Each tuple's group gives way to the next tuple of that group.
        let mut first = filled(END, groups, control)?;
        let mut next = self.group_of;
        for (tuple, link) in next.iter_mut().enumerate().rev() {
            ticker.tick(1)?;
            *link = std::mem::replace(&mut first[*link as usize], tuple as u32);
        }
        let mut bag = Bag::new(self.tuples.children().to_vec());
        let mut states = filled(StateId::TRUE, groups, control)?;
        for group in (0..groups).filter(|&group| !self.is_true[group]) {
            let mut at = first[group];
            while at != END {
                ticker.tick(1)?;
                bag.add_tuple(self.tuples.tuple(at as usize), control)?;
                at = next[at as usize];
            }
            states[group] = bag.end_state();
        }
        Ok((bag, states))
    }
}
