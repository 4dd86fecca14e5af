//! An answer with no closed form: exact search as far as it pays, then a sampler.

use super::parts::Parts;
use super::residual::Residual;
use super::{Driver, cheap_allowance};
use crate::circuit::StateId;
use crate::control::{Result, Stop};
use crate::exact::{Node, Op};
use crate::extract::{Extract, Folded};
use crate::request::{Estimate, Method};

/// Search that any answer gets before a sampler is thought of: this much, and for each unit of the
/// size of a part that is not the largest, [`SMALL_PER_SIZE`].
const SMALL: u64 = 30_000;
const SMALL_PER_SIZE: u64 = 32;

pub(super) enum Outcome {
    /// Solved by a node of the solver's plan.
    Planned(Node),
    Estimated(Estimate),
    /// Proved to be below `min_frequency`.
    Unwanted,
}

impl Driver<'_> {
    /// Searches for an exact solution, and reduces `budget` by the work done.
    pub(super) fn search(&mut self, extract: &Extract, budget: &mut u64) -> Result<Option<Node>> {
        let steps = self.solver.plan.len();
        self.solver.load(&extract.circuit)?;
        let found = self.solver.solve(extract.circuit.root(), StateId(0), budget);
        if !matches!(found, Ok(Some(_))) {
            self.solver.plan.truncate(steps);
        }
        found
    }

    /// Tries the open parts, which share the budget, smallest first.
    fn attempt(&mut self, parts: &mut Parts<'_>, mut budget: u64, by_sets: bool) -> Result<()> {
        for part in std::mem::take(&mut parts.open) {
            let mut found = Ok(None);
            if by_sets && part.extract.circuit.bags.len() > 2 {
                found = self.solver.solve_by_sets(&part.extract, &mut budget);
            }
            if found == Ok(None) && budget >= part.extract.size as u64 {
                found = self.search(&part.extract, &mut budget);
            }
            match found {
                Ok(Some(node)) => parts.solved.push(node),
                Ok(None) => parts.open.push(part),
                Err(Stop::Memory) if self.request.method == Method::Auto => {
                    self.solver.release_memory();
                    budget = 0;
                    parts.open.push(part);
                }
                Err(stop) => return Err(stop),
            }
            if parts.solved.last() == Some(&Node::TRUE) {
                parts.open.clear();
                break;
            }
        }
        Ok(())
    }

    fn planned(&mut self, parts: &Parts<'_>) -> Result<Outcome> {
        self.solver.plan.combine(Op::Any, &parts.solved, self.control).map(Outcome::Planned)
    }

    pub(super) fn settle(&mut self, folded: Folded) -> Result<Outcome> {
        let whole = match folded {
            Folded::Constant(holds) => return Ok(Outcome::Planned(Node::constant(holds))),
            Folded::Open(extract) => extract,
        };
        if !self.tries_exact() {
            let residual = self.unreduced(&whole)?;
            if self.is_unwanted(&residual)? {
                return Ok(Outcome::Unwanted);
            }
            let certain = self.certainty(&whole)?;
            return self.sample(&residual, certain);
        }

        let mut parts = Parts { solved: Vec::new(), open: whole.parts(self.odds, self.control)? };
        let lesser: usize = parts.open.iter().rev().skip(1).map(|part| part.extract.size).sum();
        // An exact count is worth more than an exact frequency: every digit of it shows.
        let first = match self.observer {
            Some(_) => cheap_allowance(whole.size),
            None => SMALL + SMALL_PER_SIZE * lesser as u64,
        };
        self.attempt(&mut parts, first.min(self.request.exact_budget), false)?;
        if parts.open.is_empty() {
            return self.planned(&parts);
        }

        let auto = self.request.method == Method::Auto;
        let mut residual = None;
        let mut budget = self.request.exact_budget;
        if auto || !self.least.is_zero() {
            let reduced = residual.insert(self.reduce(&whole, &parts)?);
            let Some(reduced) = reduced else { return Ok(Outcome::Planned(Node::TRUE)) };
            if self.is_unwanted(reduced)? {
                return Ok(Outcome::Unwanted);
            }
            if auto {
                budget = budget.min(reduced.cost(self.control)?.max(SMALL));
            }
        }
        let certain = self.certainty(&whole)?;
        if certain == Some(true) {
            return Ok(Outcome::Planned(Node::TRUE));
        }
        if certain == Some(false) && self.request.min_frequency >= 1.0 {
            return Ok(Outcome::Unwanted);
        }
        let solved = parts.solved.len();
        self.attempt(&mut parts, budget, true)?;
        if parts.open.is_empty() {
            return self.planned(&parts);
        }
        if !auto {
            return Err(Stop::ExactBudget);
        }
        if parts.solved.len() > solved {
            residual = Some(self.reduce(&whole, &parts)?);
        }
        match residual.flatten() {
            Some(residual) => self.sample(&residual, certain),
            None => Ok(Outcome::Planned(Node::TRUE)),
        }
    }

    fn is_unwanted(&self, residual: &Residual) -> Result<bool> {
        Ok(!self.least.is_zero() && residual.upper_bound(self.control)? < self.least)
    }

    fn sample(&mut self, residual: &Residual, certain: Option<bool>) -> Result<Outcome> {
        let estimate = residual.estimate(self.request, self.control)?;
        Ok(Outcome::Estimated(match certain {
            Some(true) => Estimate { method: estimate.method, ..Estimate::CERTAIN },
            _ if estimate.high.is_zero() => Estimate::IMPOSSIBLE,
            _ => Estimate { certain, ..estimate },
        }))
    }
}
