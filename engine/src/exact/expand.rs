//! The solver's rules that replace states by their clauses.

use smallvec::SmallVec;

use super::formulas::Needed;
use super::scratch::{Formula, Literal};
use super::solver::{Solver, Task};
use crate::control::{Result, push};
use crate::order::mix_all;

/// Search flattens a formula whose witnesses are at most so many, plus so many for each clause.
const FLAT_BASE: f64 = 1024.0;
const FLAT_PER_CLAUSE: f64 = 16.0;

type Literals = SmallVec<[Literal; 8]>;

impl Solver<'_> {
    /// Adds the clauses of `kept AND states`, multiplied out.
    fn multiply(&mut self, kept: &[Literal], states: &[Literal]) -> Result<()> {
        let factors: SmallVec<[Formula; 2]> =
            states.iter().map(|&s| self.formulas.state(s).formula.clone()).collect();
        let clauses = factors.iter().map(Formula::len).fold(1, usize::saturating_mul);
        self.charge(clauses.saturating_mul(1 + kept.len() + states.len()))?;
        for mut choice in 0..clauses {
            self.clause.clear();
            self.clause.extend_from_slice(kept);
            for formula in &factors {
                self.clause
                    .extend_from_slice(self.formulas.clauses.get(formula.start + choice % formula.len()));
                choice /= formula.len();
            }
            self.ticker.tick(self.clause.len())?;
            let mut clause = std::mem::take(&mut self.clause);
            if self.formulas.normalize(&mut clause) {
                self.work.push(&clause, self.control)?;
            }
            self.clause = clause;
        }
        Ok(())
    }

    /// Goes on with the formula in which the chosen states of each clause are multiplied out.
    fn expand(
        &mut self,
        formula: &Formula,
        chosen: impl Fn(&Self, &[Literal], Literal) -> bool,
    ) -> Result<()> {
        let start = self.work.spans.len();
        for clause in formula.clone() {
            let clause = self.work.get(clause);
            let (states, kept): (Literals, Literals) =
                clause.iter().copied().partition(|&l| chosen(self, clause, l));
            self.multiply(&kept, &states)?;
        }
        self.schedule(Task::Solve { formula: self.work.since(start), minimal: false })
    }

    fn is_tangled_state(&self, literal: Literal) -> bool {
        !self.formulas.is_fact(literal) && self.dependence.group(literal).tangled
    }

    /// Merges into the formula the tangled states that are clauses by themselves.
    pub(super) fn inline_lone_states(&mut self, formula: &Formula) -> Result<bool> {
        let lone = |solver: &Self, clause: &[Literal], literal| {
            clause.len() == 1 && solver.is_tangled_state(literal)
        };
        if !self.work.iter(formula).any(|clause| lone(self, clause, clause[0])) {
            return Ok(false);
        }
        self.expand(formula, lone).map(|()| true)
    }

    pub(super) fn flattens_cheaply(&self, formula: &Formula) -> bool {
        let witnesses = |clause: &[Literal]| -> f64 {
            let tangled = clause.iter().filter(|&&literal| self.is_tangled_state(literal));
            tangled.map(|&literal| f64::from(self.formulas.state(literal).witnesses)).product()
        };
        self.work.iter(formula).map(witnesses).sum::<f64>()
            <= FLAT_BASE + FLAT_PER_CLAUSE * formula.len() as f64
    }

    /// Multiplies out the largest tangled state of each clause.
    pub(super) fn expand_tangled(&mut self, formula: &Formula) -> Result<()> {
        self.expand(formula, |solver, clause, literal| {
            let size = |&state: &Literal| {
                (solver.formulas.state(state).extent.to_bits(), solver.formulas.label(state))
            };
            let tangled = clause.iter().copied().filter(|&other| solver.is_tangled_state(other));
            solver.is_tangled_state(literal) && tangled.max_by_key(size) == Some(literal)
        })
    }

    /// If every clause needs a block or a state that lies inside other states, brings it to the top.
    ///
    /// This moves the root of the tree of bags: what stood beside a state becomes a state itself, so
    /// a decomposable formula grows by the size of the bags passed and no more.
    pub(super) fn hoist_needed(&mut self, formula: &Formula) -> Result<bool> {
        self.formulas.find_needs(&self.work, formula, &mut self.ticker, |_, _| None)?;
        // The largest state takes the most out of the formula, and copies nothing as a split may.
        let rank = |what: Needed| match what {
            Needed::Block(block) => Some((0, self.odds.label(block))),
            Needed::State(state) if self.formulas.decomposable => {
                Some((self.formulas.state(state).extent.to_bits(), self.formulas.label(state)))
            }
            Needed::State(_) => None,
        };
        let ranked = self.formulas.shared_needs.iter().filter_map(|need| Some((rank(need.what)?, need.what)));
        let Some((_, what)) = ranked.max() else { return Ok(false) };
        let mut formula = formula.clone();
        while self.work.iter(&formula).flatten().any(|&literal| self.may_bury(literal, what)) {
            formula = self.hoist_once(&formula, what)?;
            self.count(&formula)?;
            self.absorb(&mut formula)?;
        }
        self.schedule(Task::Solve { formula, minimal: true }).map(|()| true)
    }

    /// Whether a literal is a state that may mention what its clause needs. In a decomposable circuit
    /// only one literal of the clause does, so that one needs it too.
    fn may_bury(&self, literal: Literal, what: Needed) -> bool {
        match what {
            Needed::Block(block) if !self.formulas.decomposable => {
                !self.formulas.is_fact(literal) && self.formulas.mask(literal) & self.formulas.bit(block) != 0
            }
            _ => self.formulas.buries(literal, what),
        }
    }

    /// Whether a literal must stay at the top: it is, or may mention, what is being hoisted.
    fn reaches(&self, literal: Literal, what: Needed) -> bool {
        match what {
            Needed::Block(block) if !self.formulas.decomposable => {
                self.formulas.mask(literal) & self.formulas.bit(block) != 0
            }
            _ => self.formulas.itself(literal) == what || self.formulas.buries(literal, what),
        }
    }

    fn hoist_once(&mut self, formula: &Formula, what: Needed) -> Result<Formula> {
        // Each clause is cut into a head, which reaches the need, and a tail, which does not.
        let heads = self.work.spans.len();
        self.index.clear();
        self.keys.clear();
        for clause in formula.clone() {
            self.ticker.tick(self.work.get(clause).len())?;
            let head: Literals =
                self.work.get(clause).iter().copied().filter(|&l| self.reaches(l, what)).collect();
            self.work.retain(clause, |literal| !head.contains(&literal));
            let hash = mix_all(head.iter().map(|&literal| u64::from(literal)));
            let known = self.index.find(hash, |other| self.work.get(other) == &head[..]);
            let place = known.unwrap_or(self.work.spans.len());
            if known.is_none() {
                self.index.insert(hash, place, self.control)?;
                self.work.push(&head, self.control)?;
            }
            push(&mut self.keys, (place - heads) as u32, self.control)?;
        }
        let start = self.work.spans.len();
        self.scatter(formula, start - heads)?;
        for head in heads..start {
            let (mut kept, states): (Literals, Literals) =
                self.work.get(head).iter().copied().partition(|&literal| !self.may_bury(literal, what));
            let tails = self.bucket(formula, head - heads);
            if self.work.iter(&tails).all(|tail| !tail.is_empty()) {
                kept.push(self.formulas.intern(&mut self.work, &tails, &mut self.ticker)?);
            }
            self.multiply(&kept, &states)?;
        }
        Ok(self.work.since(start))
    }
}
