//! An answer with no closed form: exact search as far as it pays, then a sampler.

use super::parts::Parts;
use super::residual::Residual;
use super::{Driver, SMALL, cheap_allowance};
use crate::circuit::StateId;
use crate::control::{Result, Stop};
use crate::exact::{Node, Op};
use crate::extract::{Extract, Folded};
use crate::request::{Estimate, Method};

/// An exact attempt on a large circuit is not worth starting with less than this for each unit of size.
const LEAST_PER_SIZE: u64 = 32;

/// A circuit of up to this size always gets that attempt.
const ALWAYS_TRIED: u64 = 1000;

pub(super) enum Outcome {
    /// Solved by a node of the solver's plan.
    Planned(Node),
    Estimated(Estimate),
    /// Proved to be below `min_frequency`.
    Unwanted,
    /// Needs a sampler, while the driver defers sampling.
    Deferred,
}

/// The work that an attempt may take.
#[derive(Clone, Copy)]
struct Effort {
    /// For the pass over sets and search together.
    total: u64,
    /// How much of that is withheld from search.
    withheld: u64,
    by_sets: bool,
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

    fn attempt_part(&mut self, part: &Extract, effort: &mut Effort) -> Result<Option<Node>> {
        if effort.by_sets && part.circuit.bags.len() > 2 {
            let paced = self.request.method.is_auto();
            if let Some(node) = self.solver.solve_by_sets(part, &mut effort.total, paced)? {
                return Ok(Some(node));
            }
        }
        let offered = effort.total.saturating_sub(effort.withheld);
        if offered == 0 && effort.by_sets {
            return Ok(None);
        }
        let mut left = offered;
        let found = self.search(part, &mut left);
        effort.total -= offered - left;
        found
    }

    /// Tries the open parts, which share the effort, smallest first.
    fn attempt(&mut self, parts: &mut Parts<'_>, mut effort: Effort) -> Result<()> {
        for part in std::mem::take(&mut parts.open) {
            match self.attempt_part(&part.extract, &mut effort) {
                Ok(Some(Node::TRUE)) => {
                    *parts = Parts { solved: vec![Node::TRUE], open: Vec::new() };
                    break;
                }
                Ok(Some(node)) => parts.solved.push(node),
                Ok(None) => parts.open.push(part),
                Err(Stop::Memory) if self.request.method.is_auto() => {
                    self.solver.release_memory();
                    effort.total = 0;
                    parts.open.push(part);
                }
                Err(stop) => return Err(stop),
            }
        }
        Ok(())
    }

    fn planned(&mut self, parts: &Parts<'_>) -> Result<Outcome> {
        self.solver.plan.combine(Op::Any, &parts.solved, self.control).map(Outcome::Planned)
    }

    /// Settles an answer. `searched` says that it has already had its small search as a whole.
    pub(super) fn settle(&mut self, folded: Folded, searched: bool) -> Result<Outcome> {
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
        let is_large = whole.size as u64 > SMALL;
        let lesser: usize = parts.open.iter().rev().skip(1).map(|part| part.extract.size).sum();
        let insists = self.observer.is_some() || self.request.method == Method::Exact;
        let first = match (insists, lesser) {
            (true, _) => cheap_allowance(whole.size),
            (false, 0) if searched || is_large => 0,
            (false, 0) => SMALL,
            (false, _) => cheap_allowance(lesser),
        };
        if first > 0 {
            self.attempt(
                &mut parts,
                Effort { total: first.min(self.request.exact_budget), withheld: 0, by_sets: false },
            )?;
        }
        if parts.open.is_empty() { self.planned(&parts) } else { self.finish(&whole, parts) }
    }

    /// Decides between a long exact attempt and a sampler, for the parts that are still open.
    fn finish(&mut self, whole: &Extract, mut parts: Parts<'_>) -> Result<Outcome> {
        let auto = self.request.method.is_auto();
        let mut residual = None;
        if auto || !self.least.is_zero() {
            let Some(reduced) = self.reduce(whole, &parts)? else { return Ok(Outcome::Planned(Node::TRUE)) };
            if self.is_unwanted(&reduced)? {
                return Ok(Outcome::Unwanted);
            }
            residual = Some(reduced);
        }
        let certain = self.certainty(whole)?;
        match certain {
            Some(true) => return Ok(Outcome::Planned(Node::TRUE)),
            Some(false) if self.request.min_frequency >= 1.0 => return Ok(Outcome::Unwanted),
            _ => {}
        }
        let most = self.request.exact_budget;
        let Some(mut residual) = residual.filter(|_| auto) else {
            self.attempt(&mut parts, Effort { total: most - most / 8, withheld: 0, by_sets: true })?;
            if parts.open.iter().any(|part| part.extract.circuit.bags.len() > 2) {
                self.attempt(&mut parts, Effort { total: most / 8, withheld: 0, by_sets: false })?;
            }
            return if parts.open.is_empty() { self.planned(&parts) } else { Err(Stop::ExactBudget) };
        };

        // Search cannot tell early that it will fail, so it stops at a quarter of the sampler's cost.
        let cost = residual.cost(self.control)?;
        let searched_enough = cost / 4 <= SMALL && whole.size as u64 <= SMALL;
        let search = if searched_enough { 0 } else { (cost / 4).max(SMALL).min(most) };
        let total = (cost / 2).max(SMALL).min(most);
        let solved = parts.solved.len();
        if residual.size as u64 <= ALWAYS_TRIED.max(total / LEAST_PER_SIZE) {
            self.attempt(&mut parts, Effort { total, withheld: total - search, by_sets: true })?;
        }
        if parts.open.is_empty() {
            return self.planned(&parts);
        }
        if parts.solved.len() > solved {
            let Some(reduced) = self.reduce(whole, &parts)? else { return Ok(Outcome::Planned(Node::TRUE)) };
            residual = reduced;
        }
        self.sample(&residual, certain)
    }

    fn is_unwanted(&self, residual: &Residual) -> Result<bool> {
        Ok(!self.least.is_zero() && residual.upper_bound(self.control)? < self.least)
    }

    fn sample(&mut self, residual: &Residual, certain: Option<bool>) -> Result<Outcome> {
        if self.defers {
            return Ok(Outcome::Deferred);
        }
        let estimate = residual.estimate(self.request, self.control)?;
        Ok(Outcome::Estimated(match certain {
            Some(true) => Estimate { method: estimate.method, ..Estimate::CERTAIN },
            _ if estimate.high.is_zero() => Estimate::IMPOSSIBLE,
            _ => Estimate { certain, ..estimate },
        }))
    }
}
