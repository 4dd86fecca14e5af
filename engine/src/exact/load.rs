//! From a circuit to the solver's formulas, folding constants on the way.

use super::algebra::Chances;
use super::formulas::{Formulas, Home, State};
use super::index::Numbering;
use super::plan::Node;
use super::scratch::{Classes, Formula};
use super::sets::Pass;
use super::solver::{Solver, Task};
use crate::circuit::{Bag, BagId, Circuit, StateId};
use crate::control::{Result, Stop, filled, push};
use crate::extract::Extract;

/// Closed rules may pass over a formula this often for each bag, and each literal of a clause.
const PASSES_PER_LEVEL: u64 = 16;

impl Solver<'_> {
    /// Forgets earlier formulas, but not the plan, and stores the states below the circuit's root.
    pub fn load(&mut self, circuit: &Circuit) -> Result<()> {
        self.formulas.clear();
        self.loaded.clear();
        self.formulas.bag_of.clear(self.odds.blocks.block_count(), self.control)?;
        let [inner @ .., _] = &circuit.bags[..] else { return Ok(()) };
        if inner.is_empty() {
            return Ok(());
        }
        for (index, bag) in (0..).zip(&circuit.bags) {
            for tuple in 0..bag.tuple_count() {
                self.ticker.tick(1)?;
                for &fact in bag.tuple(tuple).facts {
                    let block = self.odds.blocks.block_of(fact).0;
                    self.formulas.decomposable &=
                        self.formulas.bag_of.get(block).is_none_or(|other| other == index);
                    self.formulas.bag_of.set(block, index);
                }
            }
        }
        let mut firsts = Vec::new();
        for bag in inner {
            firsts.push(self.formulas.states.len());
            let mut states = filled(Node::FALSE, bag.state_count(), self.control)?;
            for (state, literal) in (0..).map(StateId).zip(&mut states) {
                *literal = match self.read(bag, state)? {
                    None => Node::TRUE,
                    Some(formula) if formula.is_empty() => Node::FALSE,
                    Some(formula) => {
                        Node(self.formulas.intern(&mut self.work, &formula, &mut self.ticker)?)
                    }
                };
            }
            self.loaded.push(states);
        }
        firsts.push(self.formulas.states.len());
        self.find_territories(&firsts)
    }

    /// Joins each state with its blocks and states, one bag after another. The states of bag `b`
    /// start at `firsts[b]`.
    fn find_territories(&mut self, firsts: &[usize]) -> Result<()> {
        let formulas = &mut self.formulas;
        let (mut classes, mut blocks) = (Classes::default(), Numbering::default());
        let states = formulas.states.len();
        classes.reset(
            states + formulas.clauses.literals.len().min(self.odds.blocks.block_count()),
            self.control,
        )?;
        for (bag, bounds) in (0..).zip(firsts.windows(2)) {
            for state in bounds[0]..bounds[1] {
                for &literal in formulas.clauses.iter(&formulas.states[state].formula).flatten() {
                    self.ticker.tick(1)?;
                    let below = match formulas.is_fact(literal) {
                        true => (states + blocks.add(formulas.block(literal).0, self.control)?) as u32,
                        false => literal - formulas.facts,
                    };
                    classes.join(state as u32, below);
                }
            }
            for state in bounds[0]..bounds[1] {
                self.ticker.tick(1)?;
                formulas.states[state].home = Some(Home { bag, territory: classes.find(state as u32) });
            }
        }
        Ok(())
    }

    /// Puts a state's clauses in the empty work area; `None` if one of them is true.
    fn read(&mut self, bag: &Bag, state: StateId) -> Result<Option<Formula>> {
        self.ticker.tick(1)?;
        self.work.release((0, 0));
        let mut clause = std::mem::take(&mut self.clause);
        'tuples: for tuple in bag.tuples(state) {
            self.ticker.tick(1 + tuple.facts.len())?;
            clause.clear();
            for &fact in tuple.facts {
                match self.odds.constant(fact) {
                    Some(false) => continue 'tuples,
                    Some(true) => {}
                    None => clause.push(fact.0),
                }
            }
            for (&child, &below) in bag.children().iter().zip(tuple.below) {
                match self.loaded_state(child, below) {
                    Node::FALSE => continue 'tuples,
                    Node::TRUE => {}
                    Node(literal) => clause.push(literal),
                }
            }
            if clause.is_empty() {
                self.clause = clause;
                return Ok(None);
            }
            if self.formulas.normalize(&mut clause) {
                self.work.push(&clause, self.control)?;
            }
        }
        self.clause = clause;
        Ok(Some(self.work.since(0)))
    }

    fn loaded_state(&self, bag: BagId, state: StateId) -> Node {
        if state == StateId::TRUE { Node::TRUE } else { self.loaded[bag.0 as usize][state.0 as usize] }
    }

    /// The near-linear allowance of closed rules for a formula of `extent` literals, were no state shared.
    fn allowance(&self, extent: f64, longest: usize) -> u64 {
        let size = extent.min((self.formulas.clauses.literals.len() + self.work.literals.len()) as f64);
        (size as u64 + 16).saturating_mul(PASSES_PER_LEVEL * (self.loaded.len() + longest + 1) as u64)
    }

    /// The constant that a state of the loaded circuit's root folds to, if any.
    pub fn fold(&mut self, root: &Bag, answer: StateId) -> Result<Option<Node>> {
        Ok(self
            .read(root, answer)?
            .map_or(Some(Node::TRUE), |formula| formula.is_empty().then_some(Node::FALSE)))
    }

    /// Solves a state of the loaded circuit's root; `None` if that takes more than `search`, which is
    /// reduced by the work done.
    pub fn solve(&mut self, root: &Bag, answer: StateId, search: &mut u64) -> Result<Option<Node>> {
        let Some(formula) = self.read(root, answer)? else { return Ok(Some(Node::TRUE)) };
        let (mut extent, mut longest) = (0.0, 0);
        for clause in self.work.iter(&formula) {
            self.ticker.tick(1)?;
            extent += self.formulas.extent(clause);
            longest = clause.len().max(longest);
        }
        self.run(Task::Solve { formula, minimal: false }, self.allowance(extent, longest), search)
    }

    /// The states of the loaded, decomposable extract that share no block with the rest, are more
    /// than one fact and have a closed form; with their solutions and labels.
    pub fn solve_modules(&mut self) -> Result<Vec<(BagId, StateId, Node, u64)>> {
        let mut modules = Vec::new();
        for bag in 0..self.loaded.len() {
            let (mut homes, mut members) = (Numbering::default(), Vec::new());
            let home = |formulas: &Formulas<'_>, state: Node| {
                formulas.state(state.0).home.map_or(0, |home| home.territory)
            };
            for &state in &self.loaded[bag] {
                self.ticker.tick(1)?;
                let territory = homes.add(home(&self.formulas, state), self.control)?;
                members.resize(homes.len(), 0);
                members[territory] += 1;
            }
            for index in 0..self.loaded[bag].len() {
                self.ticker.tick(1)?;
                let state = self.loaded[bag][index];
                let &State { extent, label, .. } = self.formulas.state(state.0);
                if extent > 1.0
                    && homes.get(home(&self.formulas, state)).is_some_and(|home| members[home] == 1)
                {
                    self.work.release((0, 0));
                    let allowance = self.allowance(f64::from(extent), 0);
                    if let Some(node) = self.run(Task::Literal(state.0), allowance, &mut 0)? {
                        push(
                            &mut modules,
                            (BagId(bag as u32), StateId(index as u32), node, label),
                            self.control,
                        )?;
                    }
                }
            }
        }
        Ok(modules)
    }

    /// Solves an extract by the pass over sets; `None` if that takes more than `budget`, which is
    /// reduced by the work done.
    pub fn solve_by_sets(&mut self, part: &Extract, budget: &mut u64, paced: bool) -> Result<Option<Node>> {
        let (odds, control) = (self.odds, self.control);
        let components = odds.weights.len() as u64;
        let (share, mut left) = (*budget / components, *budget / components);
        let first = Pass::new(part, odds, control)
            .and_then(|pass| Ok((pass.run(&mut Chances::new(odds, 0), &mut left, paced)?, pass)));
        *budget -= share - left;
        let ((chance, certain), pass) = match first {
            Err(Stop::ExactBudget) => return Ok(None),
            other => other?,
        };
        if certain {
            return Ok(Some(Node::TRUE));
        }
        let mut chances = vec![chance];
        for component in 1..odds.weights.len() {
            chances.push(pass.run(&mut Chances::new(odds, component), budget, false)?.0);
        }
        self.plan.sets(part.clone(), chances, control).map(Some)
    }
}
