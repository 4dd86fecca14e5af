//! Which literals of a formula depend on one another.
//!
//! Literals fall into groups that share no block. A group is *plain* if it is one state, or facts of
//! one block; then a case split on it touches nothing else. Any other group is *tangled*.

use super::formulas::{Formulas, Home};
use super::scratch::{Classes, Clauses, Formula, Literal, Marks};
use crate::control::{Control, Result, Ticker, push};

/// A distinct literal of the formula.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub literal: Literal,
    /// The number of clauses that hold it.
    pub count: u32,
    pub group: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Group {
    /// One of its literals.
    pub literal: Literal,
    /// The number of its distinct literals.
    pub size: u32,
    /// For a plain group, the number of clauses that mention it.
    pub count: u32,
    pub tangled: bool,
}

#[derive(Default)]
pub(super) struct Dependence {
    pub slots: Vec<Slot>,
    pub groups: Vec<Group>,
    pub occurrences: usize,
    pub tangled: bool,
    pub classes: Classes,
    slot_of: Marks,
    group_of_block: Marks,
    group_of_state: Marks,
    homes: Vec<(Option<Home>, u32)>,
    /// The literals that a walk has reached, and the states among them that are new, each with its group.
    level: Vec<(Literal, u32)>,
    fresh: Vec<(Literal, u32)>,
}

impl Dependence {
    #[inline]
    pub fn index(&self, literal: Literal) -> usize {
        self.slot_of.at(literal) as usize
    }

    #[inline]
    pub fn slot(&self, literal: Literal) -> Slot {
        self.slots[self.index(literal)]
    }

    #[inline]
    pub fn group(&self, literal: Literal) -> Group {
        self.groups[self.slot(literal).group as usize]
    }

    /// Lists the formula's literals.
    pub fn count(
        &mut self,
        formulas: &Formulas<'_>,
        work: &Clauses,
        formula: &Formula,
        ticker: &mut Ticker<'_>,
        control: &dyn Control,
    ) -> Result<()> {
        self.slots.clear();
        self.slot_of.clear(formulas.literal_count(), control)?;
        self.occurrences = 0;
        for clause in work.iter(formula) {
            ticker.tick(clause.len())?;
            self.occurrences += clause.len();
            for &literal in clause {
                if let Some(slot) = self.slot_of.get(literal) {
                    self.slots[slot as usize].count += 1;
                } else {
                    self.slot_of.set(literal, self.slots.len() as u32);
                    push(&mut self.slots, Slot { literal, count: 1, group: 0 }, control)?;
                }
            }
        }
        Ok(())
    }

    /// Makes a group of each block and each state, without looking inside the states. Groups that
    /// might share a block are called tangled, until [`Dependence::untangle`] finds out.
    pub fn gather(
        &mut self,
        formulas: &Formulas<'_>,
        ticker: &mut Ticker<'_>,
        control: &dyn Control,
    ) -> Result<()> {
        self.groups.clear();
        self.homes.clear();
        self.tangled = false;
        self.group_of_block.clear(formulas.odds.blocks.block_count(), control)?;
        for slot in &mut self.slots {
            ticker.tick(1)?;
            slot.group = self.groups.len() as u32;
            if formulas.is_fact(slot.literal) {
                let block = formulas.block(slot.literal).0;
                if let Some(known) = self.group_of_block.get(block) {
                    slot.group = known;
                    self.groups[known as usize].size += 1;
                    self.groups[known as usize].count += slot.count;
                    continue;
                }
                self.group_of_block.set(block, slot.group);
            } else {
                push(&mut self.homes, (formulas.state(slot.literal).home, slot.group), control)?;
            }
            let group = Group { literal: slot.literal, size: 1, count: slot.count, tangled: false };
            push(&mut self.groups, group, control)?;
        }
        if self.homes.is_empty() { Ok(()) } else { self.suspect(formulas, control) }
    }

    fn suspect(&mut self, formulas: &Formulas<'_>, control: &dyn Control) -> Result<()> {
        crate::order::sort_by(&mut self.homes, control, Ord::cmp)?;
        let facts = self.groups.iter().filter(|group| formulas.is_fact(group.literal));
        let (mut seen, mut clash) = (facts.fold(0, |mask, group| mask | formulas.mask(group.literal)), 0);
        for bag in self.homes.chunk_by(|a, b| a.0.zip(b.0).is_some_and(|(a, b)| a.bag == b.bag)) {
            let mask =
                bag.iter().fold(0, |mask, state| mask | formulas.mask(self.groups[state.1 as usize].literal));
            clash |= seen & mask;
            seen |= mask;
            for territory in bag.chunk_by(|a, b| a.0 == b.0).filter(|states| states.len() > 1) {
                territory.iter().for_each(|state| self.groups[state.1 as usize].tangled = true);
            }
        }
        for group in &mut self.groups {
            group.tangled |= clash != 0 && formulas.mask(group.literal) & clash != 0;
            self.tangled |= group.tangled;
        }
        Ok(())
    }

    /// Walks the suspect states and merges the groups that do share a block. Returns the work done.
    pub fn untangle(
        &mut self,
        formulas: &Formulas<'_>,
        ticker: &mut Ticker<'_>,
        control: &dyn Control,
    ) -> Result<usize> {
        self.classes.reset(self.groups.len(), control)?;
        self.group_of_state.clear(formulas.states.len(), control)?;
        self.level.clear();
        for &(_, group) in self.homes.iter().filter(|state| self.groups[state.1 as usize].tangled) {
            push(&mut self.level, (self.groups[group as usize].literal, group), control)?;
        }
        // Each state lies behind loads that miss the cache. A walk in depth would wait for one after
        // another. Level by level, in short loops, the processor overlaps those of many states.
        let (mut work, mut apart) = (0, self.groups.iter().filter(|group| group.tangled).count());
        while !self.level.is_empty() {
            work += self.level.len();
            self.fresh.clear();
            for &(literal, group) in &self.level {
                ticker.tick(1)?;
                let (marks, key) = if formulas.is_fact(literal) {
                    (&mut self.group_of_block, formulas.block(literal).0)
                } else {
                    (&mut self.group_of_state, literal - formulas.facts)
                };
                match marks.get(key) {
                    Some(other) if other != group && self.classes.find(other) != self.classes.find(group) => {
                        self.classes.join(group, other);
                        apart -= 1;
                    }
                    Some(_) => {}
                    None => {
                        marks.set(key, group);
                        if !formulas.is_fact(literal) {
                            push(&mut self.fresh, (literal, group), control)?;
                        }
                    }
                }
            }
            self.level.clear();
            // Once all suspects are one group, there is no more to find.
            if apart == 1 {
                break;
            }
            for states in self.fresh.chunks(64) {
                let below = |state: Literal| formulas.clauses.iter(&formulas.state(state).formula).flatten();
                std::hint::black_box(
                    states.iter().filter_map(|own| below(own.0).next()).fold(0, |all, one| all ^ one),
                );
                for &(state, group) in states {
                    ticker.tick(1)?;
                    below(state).try_for_each(|&literal| push(&mut self.level, (literal, group), control))?;
                }
            }
        }
        self.tangled = false;
        for group in 0..self.groups.len() {
            // A class is named by its least member, which has had its turn.
            let head = self.classes.find(group as u32) as usize;
            self.groups[group].tangled = head != group;
            self.groups[head].tangled |= head != group;
            self.tangled |= head != group;
        }
        for slot in &mut self.slots {
            slot.group = self.classes.find(slot.group);
        }
        Ok(work)
    }
}
