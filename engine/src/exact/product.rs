//! Recognizing a formula that is the multiplied-out AND of two independent ones.
//!
//! If a minimal formula of `n` clauses is a product, literals `a` and `b` of different factors meet
//! in exactly `count(a) * count(b) / n` clauses. That test proposes the factors; counting their
//! distinct clauses proves them.

use super::plan::Op;
use super::scratch::{Formula, Literal, refill};
use super::solver::{Solver, Task};
use crate::control::Result;
use crate::order::mix_all;

/// How many literals to probe with, beyond those of the first clause.
const EXTRA_PROBES: usize = 8;

impl Solver<'_> {
    /// Splits a connected formula with no common plain literal into two factors, if it has them.
    pub(super) fn factor_product(&mut self, formula: &Formula) -> Result<bool> {
        let total = formula.len();
        if total > 1 && (total < 4 || self.dependence.slots.iter().any(|slot| slot.count < 2)) {
            return Ok(false);
        }
        let mut first = (usize::MAX, 0, formula.start);
        for clause in formula.clone() {
            self.ticker.tick(1)?;
            let literals = self.work.get(clause);
            first = first.min((literals.len(), self.formulas.clause_label(literals), clause));
        }
        let mut probes = self.work.get(first.2).to_vec();
        probes.sort_unstable_by_key(|&literal| self.formulas.label(literal));
        self.dependence.classes.reset(self.dependence.groups.len(), self.control)?;
        let limit = probes.len() + EXTRA_PROBES;
        let mut done = 0;
        while total > 1 && done < probes.len() {
            self.probe(formula, probes[done])?;
            done += 1;
            if done == probes.len() && done < limit {
                probes.extend(self.unplaced(&probes));
            }
        }
        let mut tried = Vec::new();
        for &probe in &probes {
            let class = self.class(probe);
            if !tried.contains(&class) && probes.iter().any(|&other| self.class(other) != class) {
                tried.push(class);
                if self.try_factor(formula, class)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn class(&mut self, literal: Literal) -> u32 {
        self.dependence.classes.find(self.dependence.slot(literal).group)
    }

    /// A literal that no probe has claimed for its factor.
    fn unplaced(&mut self, probes: &[Literal]) -> Option<Literal> {
        let placed: Vec<u32> = probes.iter().map(|&probe| self.class(probe)).collect();
        let (slots, classes) = (&self.dependence.slots, &mut self.dependence.classes);
        let rest = slots.iter().filter(|slot| !placed.contains(&classes.find(slot.group)));
        rest.map(|slot| slot.literal).min_by_key(|&literal| self.formulas.label(literal))
    }

    /// Puts with a literal all those that cannot be in another factor.
    fn probe(&mut self, formula: &Formula, probe: Literal) -> Result<()> {
        if !self.is_small(formula) {
            self.charge(formula.len())?;
        }
        refill(&mut self.keys, 0, self.dependence.slots.len(), self.control)?;
        for clause in self.work.iter(formula) {
            self.ticker.tick(clause.len())?;
            if clause.binary_search(&probe).is_ok() {
                clause.iter().for_each(|&literal| self.keys[self.dependence.index(literal)] += 1);
            }
        }
        let probe = self.dependence.slot(probe);
        for (slot, &together) in self.dependence.slots.iter().zip(&self.keys) {
            self.ticker.tick(1)?;
            if u64::from(together) * formula.len() as u64 != u64::from(probe.count) * u64::from(slot.count) {
                self.dependence.classes.join(probe.group, slot.group);
            }
        }
        Ok(())
    }

    fn try_factor(&mut self, formula: &Formula, class: u32) -> Result<bool> {
        if !self.is_small(formula) {
            self.charge(self.dependence.occurrences)?;
        }
        let mark = self.work.mark();
        let inside = self.project(formula, |other| other == class)?;
        let outside = self.project(formula, |other| other != class)?;
        // The clauses are distinct pairs of projections, so at this count they are all the pairs.
        if inside.len() * outside.len() != formula.len() {
            self.work.release(mark);
            return Ok(false);
        }
        self.open(Op::All, false)?;
        self.schedule(Task::Solve { formula: inside, minimal: true })?;
        self.schedule(Task::Solve { formula: outside, minimal: true })?;
        Ok(true)
    }

    /// The distinct clauses left when only the literals of some classes are kept.
    fn project(&mut self, formula: &Formula, keep: impl Fn(u32) -> bool) -> Result<Formula> {
        let start = self.work.spans.len();
        self.index.clear();
        for clause in formula.clone() {
            self.clause.clear();
            for &literal in self.work.get(clause) {
                self.ticker.tick(1)?;
                if keep(self.dependence.classes.find(self.dependence.slot(literal).group)) {
                    self.clause.push(literal);
                }
            }
            let hash = mix_all(self.clause.iter().map(|&literal| u64::from(literal)));
            if self.index.find(hash, |other| self.work.get(other) == self.clause).is_none() {
                self.index.insert(hash, self.work.spans.len(), self.control)?;
                self.work.push(&self.clause, self.control)?;
            }
        }
        Ok(self.work.since(start))
    }
}
