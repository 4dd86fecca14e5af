//! From a circuit to the solver's formulas, folding constants on the way.

use super::index::Numbering;
use super::plan::Node;
use super::scratch::{Classes, Formula};
use super::solver::{Solver, Task};
use super::store::{Home, State, Store};
use crate::circuit::{Bag, BagId, Circuit, StateId};
use crate::control::{Result, filled, push};

/// Closed rules may pass over a formula this often for each bag, and each literal of a clause.
const PASSES_PER_LEVEL: u64 = 16;

impl Solver<'_> {
    /// Forgets earlier formulas, but not the plan, and stores the states below the circuit's root.
    pub fn load(&mut self, circuit: &Circuit) -> Result<()> {
        self.store.clear();
        self.loaded.clear();
        self.store.bag_of.clear(self.odds.blocks.block_count(), self.control)?;
        let [inner @ .., _] = &circuit.bags[..] else { return Ok(()) };
        if inner.is_empty() {
            return Ok(());
        }
        for (index, bag) in (0..).zip(&circuit.bags) {
            for tuple in 0..bag.tuple_count() {
                self.ticker.tick(1)?;
                for &fact in bag.tuple(tuple).facts {
                    let block = self.odds.blocks.block_of(fact).0;
                    self.store.decomposable &=
                        self.store.bag_of.get(block).is_none_or(|other| other == index);
                    self.store.bag_of.set(block, index);
                }
            }
        }
        let mut firsts = Vec::new();
        for bag in inner {
            firsts.push(self.store.states.len());
            let mut states = filled(Node::FALSE, bag.state_count(), self.control)?;
            for (state, literal) in (0..).map(StateId).zip(&mut states) {
                *literal = match self.read(bag, state)? {
                    None => Node::TRUE,
                    Some(formula) if formula.is_empty() => Node::FALSE,
                    Some(formula) => Node(self.store.intern(&mut self.work, &formula, &mut self.ticker)?),
                };
            }
            self.loaded.push(states);
        }
        firsts.push(self.store.states.len());
        self.find_territories(&firsts)
    }

    /// Joins each state with its blocks and states, one bag after another. The states of bag `b`
    /// start at `firsts[b]`.
    fn find_territories(&mut self, firsts: &[usize]) -> Result<()> {
        let store = &mut self.store;
        let (mut classes, mut blocks) = (Classes::default(), Numbering::default());
        let states = store.states.len();
        classes
            .reset(states + store.clauses.literals.len().min(self.odds.blocks.block_count()), self.control)?;
        for (bag, bounds) in (0..).zip(firsts.windows(2)) {
            for state in bounds[0]..bounds[1] {
                for &literal in store.clauses.iter(&store.states[state].formula).flatten() {
                    self.ticker.tick(1)?;
                    let below = match store.is_fact(literal) {
                        true => (states + blocks.add(store.block(literal).0, self.control)?) as u32,
                        false => literal - store.facts,
                    };
                    classes.join(state as u32, below);
                }
            }
            for state in bounds[0]..bounds[1] {
                self.ticker.tick(1)?;
                store.states[state].home = Some(Home { bag, territory: classes.find(state as u32) });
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
            if self.store.normalize(&mut clause) {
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
        let size = extent.min((self.store.clauses.literals.len() + self.work.literals.len()) as f64);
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
            extent += self.store.extent(clause);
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
            let home =
                |store: &Store<'_>, state: Node| store.state(state.0).home.map_or(0, |home| home.territory);
            for &state in &self.loaded[bag] {
                self.ticker.tick(1)?;
                let territory = homes.add(home(&self.store, state), self.control)?;
                members.resize(homes.len(), 0);
                members[territory] += 1;
            }
            for index in 0..self.loaded[bag].len() {
                self.ticker.tick(1)?;
                let state = self.loaded[bag][index];
                let &State { extent, label, .. } = self.store.state(state.0);
                if extent > 1.0 && homes.get(home(&self.store, state)).is_some_and(|home| members[home] == 1)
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
}
