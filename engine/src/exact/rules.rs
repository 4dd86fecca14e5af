//! The solver's rules that take a formula apart. Each returns whether it applied.

use std::cmp::Reverse;

use super::dependence::Group;
use super::formulas::Needed;
use super::plan::{Node, Op};
use super::scratch::{Formula, Span, refill};
use super::solver::{Solver, Task};
use crate::blocks::BlockId;
use crate::control::{Result, push, reserve};

impl Solver<'_> {
    /// Sorts the formula's clauses by `self.keys`, which are below `count`, and leaves in `self.ends`
    /// where the clauses of each key end.
    pub(super) fn scatter(&mut self, formula: &Formula, count: usize) -> Result<()> {
        refill(&mut self.ends, 0, count, self.control)?;
        self.keys.iter().for_each(|&key| self.ends[key as usize] += 1);
        let mut next = formula.start as u32;
        for end in &mut self.ends {
            next += std::mem::replace(end, next);
        }
        let spans = &mut self.work.spans;
        let copy = spans.len();
        reserve(spans, formula.len(), self.control)?;
        spans.extend_from_within(formula.clone());
        for (position, &key) in self.keys.iter().enumerate() {
            self.ticker.tick(1)?;
            spans[self.ends[key as usize] as usize] = spans[copy + position];
            self.ends[key as usize] += 1;
        }
        spans.truncate(copy);
        Ok(())
    }

    /// The clauses of one key, after [`Solver::scatter`].
    pub(super) fn bucket(&self, formula: &Formula, key: usize) -> Formula {
        key.checked_sub(1).map_or(formula.start, |before| self.ends[before] as usize)..self.ends[key] as usize
    }

    /// Combines by `op` the parts that `self.keys` divides the clauses into.
    fn divide(&mut self, formula: &Formula, count: usize, op: Op) -> Result<bool> {
        self.scatter(formula, count)?;
        self.open(op, false)?;
        for key in 0..count {
            self.ticker.tick(1)?;
            let formula = self.bucket(formula, key);
            if !formula.is_empty() {
                self.schedule(Task::Solve { formula, minimal: true })?;
            }
        }
        Ok(true)
    }

    /// Takes out the plain literals that every clause holds.
    pub(super) fn factor_common(&mut self, formula: &Formula) -> Result<bool> {
        let everywhere =
            |group: Group| !group.tangled && group.size == 1 && group.count as usize == formula.len();
        self.clause.clear();
        self.clause
            .extend(self.work.get(formula.start).iter().filter(|&&l| everywhere(self.dependence.group(l))));
        if self.clause.is_empty() {
            return Ok(false);
        }
        for clause in formula.clone() {
            self.ticker.tick(1)?;
            self.work.retain(clause, |literal| self.clause.binary_search(&literal).is_err());
        }
        self.open(Op::All, false)?;
        for position in 0..self.clause.len() {
            self.schedule(Task::Literal(self.clause[position]))?;
        }
        self.schedule(Task::Solve { formula: formula.clone(), minimal: true })?;
        Ok(true)
    }

    /// The plain group that most clauses mention, among those that pass a test.
    pub(super) fn best_group(&self, eligible: impl Fn(&Group) -> bool) -> Option<u32> {
        let plain =
            || (0..).zip(&self.dependence.groups).filter(|(_, group)| !group.tangled && eligible(group));
        let rank = |group: &Group| (group.count, Reverse(group.size));
        let best = plain().map(|(_, group)| rank(group)).max()?;
        let label = |literal| match self.formulas.is_fact(literal) {
            true => self.odds.label(self.formulas.block(literal)),
            false => self.formulas.label(literal),
        };
        let tied = plain().filter(|(_, group)| rank(group) == best);
        tied.min_by_key(|(_, group)| label(group.literal)).map(|(index, _)| index)
    }

    /// Splits on a block of which every clause holds a fact.
    pub(super) fn split_needed(&mut self, formula: &Formula) -> Result<bool> {
        let needed = |group: &Group| group.count as usize == formula.len();
        if !self.work.get(formula.start).iter().any(|&literal| needed(&self.dependence.group(literal))) {
            return Ok(false);
        }
        self.best_group(needed).map_or(Ok(false), |group| self.split(formula, group).map(|()| true))
    }

    /// Splits on which literal of a plain group holds.
    pub(super) fn split(&mut self, formula: &Formula, group: u32) -> Result<()> {
        let Group { literal, size, count, .. } = self.dependence.groups[group as usize];
        if !self.is_small(formula) {
            let others = formula.len() - count as usize;
            self.charge((size as usize).saturating_mul(others))?;
        }
        let exhaustive =
            self.formulas.is_fact(literal) && self.odds.exhausts(self.formulas.block(literal), size as usize);
        let slots = self.dependence.slots.len();
        self.keys.clear();
        for clause in formula.clone() {
            self.ticker.tick(1)?;
            let mut key = slots;
            self.work.retain(clause, |literal| {
                let is_case = self.dependence.slot(literal).group == group;
                key = if is_case { self.dependence.index(literal) } else { key };
                !is_case
            });
            push(&mut self.keys, key as u32, self.control)?;
        }
        self.scatter(formula, slots + 1)?;
        let others = self.bucket(formula, slots);
        self.open(Op::Split, exhaustive)?;
        self.schedule(match exhaustive {
            true => Task::Known(Node::FALSE),
            false => Task::Solve { formula: others.clone(), minimal: true },
        })?;
        for slot in 0..slots {
            self.ticker.tick(1)?;
            let own = self.bucket(formula, slot);
            if own.is_empty() {
                continue;
            }
            let branch = if others.is_empty() {
                Task::Solve { formula: own, minimal: true }
            } else if self.work.spans[own.clone()].iter().any(|span: &Span| span.len == 0) {
                Task::Known(Node::TRUE)
            } else {
                let start = self.work.spans.len();
                for clause in own.chain(others.clone()) {
                    self.ticker.tick(1)?;
                    self.work.push_copy(clause, self.control)?;
                }
                Task::Solve { formula: self.work.since(start), minimal: false }
            };
            self.schedule(branch)?;
            self.schedule(Task::Literal(self.dependence.slots[slot].literal))?;
        }
        Ok(())
    }

    /// Adds up clauses that need different facts of one block, however deep inside their states.
    pub(super) fn sum_exclusive(&mut self, formula: &Formula) -> Result<bool> {
        if formula.len() < 2 {
            return Ok(false);
        }
        self.formulas.find_needs(&self.work, formula, &mut self.ticker, Option::and)?;
        let fixed = self.formulas.shared_needs.iter().filter(|need| need.fact.is_some());
        let mut blocks: Vec<BlockId> =
            fixed.filter_map(|need| need.fact).map(|fact| self.formulas.block(fact.0)).collect();
        blocks.sort_unstable_by_key(|&block| self.odds.label(block));
        for block in blocks {
            self.trie.clear();
            self.keys.clear();
            for clause in self.work.iter(formula) {
                let needs = self.formulas.needs_of(clause);
                self.ticker.tick(needs.len())?;
                let fact =
                    needs.iter().find(|need| need.what == Needed::Block(block)).and_then(|need| need.fact);
                let key =
                    self.trie.add(fact.expect("every clause needs a fact of the block").0, self.control)?;
                push(&mut self.keys, key as u32, self.control)?;
            }
            // A sum over all of a block's outcomes could be certain without showing it.
            let cases = self.trie.len();
            if cases > 1 && !(self.decides_certainty && self.odds.exhausts(block, cases)) {
                return self.divide(formula, cases, Op::Sum);
            }
        }
        Ok(false)
    }

    /// Separates clauses that share no block.
    pub(super) fn separate(&mut self, formula: &Formula) -> Result<bool> {
        let groups = self.dependence.groups.len();
        self.dependence.classes.reset(groups, self.control)?;
        self.keys.clear();
        for clause in self.work.iter(formula) {
            self.ticker.tick(clause.len())?;
            let first = self.dependence.slot(clause[0]).group;
            for &literal in &clause[1..] {
                self.dependence.classes.join(first, self.dependence.slot(literal).group);
            }
            push(&mut self.keys, first, self.control)?;
        }
        for key in &mut self.keys {
            self.ticker.tick(1)?;
            *key = self.dependence.classes.find(*key);
        }
        if self.keys.iter().all(|&key| key == self.keys[0]) {
            return Ok(false);
        }
        self.divide(formula, groups, Op::Any)
    }
}
