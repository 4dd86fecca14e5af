//! Turns formulas into plans, one rule at a time, on an explicit stack and under budgets of work.
//!
//! The *closed* rules (absorption, independent parts, factors, and splits on a block that every
//! clause needs) never copy a clause into two branches. They are all that a query takes that is safe in
//! the sense of Maslowski and Wijsen. Where none applies, *search* splits on any block and caches each
//! connected formula that it solves.

use super::dependence::Dependence;
use super::formulas::{Formulas, Memo};
use super::index::{Index, Numbering};
use super::masks;
use super::plan::{Node, Op, Plan};
use super::scratch::{Clauses, Formula, Literal};
use crate::control::{Control, Result, Stop, Ticker, push};
use crate::semantics::Odds;

/// A step of search sorts, stores and copies its formula.
const SEARCH_PASSES: usize = 3;

pub(super) enum Task {
    /// A `minimal` formula has no clause that holds all the literals of another.
    Solve {
        formula: Formula,
        minimal: bool,
    },
    Literal(Literal),
    Known(Node),
    /// Combines the results found since there were `base`, and frees the clauses past `mark`.
    Combine {
        op: Op,
        exhaustive: bool,
        base: u32,
        mark: (u32, u32),
    },
    Remember(Literal),
    EndSearch,
}

pub(crate) struct Solver<'a> {
    pub plan: Plan,
    /// Whether a node other than [`Node::TRUE`] must fail in some repair. Counts can do without.
    pub decides_certainty: bool,
    pub(super) odds: &'a Odds<'a>,
    pub(super) control: &'a dyn Control,
    pub(super) ticker: Ticker<'a>,
    pub(super) formulas: Formulas<'a>,
    /// The clauses of pending tasks. No two tasks share a clause, so rules edit them in place.
    pub(super) work: Clauses,
    pub(super) dependence: Dependence,
    pub(super) tasks: Vec<Task>,
    results: Vec<Node>,
    /// Work left for closed rules outside any search; past it they draw on `search_left`.
    closed_left: u64,
    search_left: u64,
    search_budget: u64,
    open_searches: usize,
    /// For each bag of the loaded circuit, the literal or constant of each state.
    pub(super) loaded: Vec<Vec<Node>>,
    pub(super) clause: Vec<Literal>,
    pub(super) keys: Vec<u32>,
    pub(super) ends: Vec<u32>,
    pub(super) trie: Numbering,
    pub(super) index: Index,
}

impl<'a> Solver<'a> {
    pub fn new(odds: &'a Odds<'a>, control: &'a dyn Control) -> Self {
        Self {
            plan: Plan::new(odds.blocks.fact_count()),
            decides_certainty: true,
            odds,
            control,
            ticker: Ticker::new(control),
            formulas: Formulas::new(odds, control),
            work: Clauses::default(),
            dependence: Dependence::default(),
            tasks: Vec::new(),
            results: Vec::new(),
            closed_left: 0,
            search_left: 0,
            search_budget: 0,
            open_searches: 0,
            loaded: Vec::new(),
            clause: Vec::new(),
            keys: Vec::new(),
            ends: Vec::new(),
            trie: Numbering::default(),
            index: Index::default(),
        }
    }

    /// Frees all but the plan.
    pub fn release_memory(&mut self) {
        let old = std::mem::replace(self, Self::new(self.odds, self.control));
        (self.plan, self.decides_certainty) = (old.plan, old.decides_certainty);
        self.plan.shrink();
    }

    /// Runs one task to its end; `None` if that takes more than the budgets. `search` is reduced by
    /// the work charged to it.
    pub(super) fn run(&mut self, task: Task, closed: u64, search: &mut u64) -> Result<Option<Node>> {
        (self.closed_left, self.search_left, self.search_budget) = (closed, *search, *search);
        self.open_searches = 0;
        self.tasks.clear();
        self.results.clear();
        self.tasks.push(task);
        let outcome = self.drain();
        self.work.release((0, 0));
        if outcome == Err(Stop::ExactBudget) && *search == 0 && self.closed_left > 0 {
            for task in &self.tasks {
                if let Task::Remember(state) = *task {
                    self.formulas.remember(state, Memo::Hard);
                }
            }
        }
        *search = self.search_left;
        match outcome {
            Ok(()) => Ok(self.results.pop()),
            Err(Stop::ExactBudget) => Ok(None),
            Err(stop) => Err(stop),
        }
    }

    fn drain(&mut self) -> Result<()> {
        while let Some(task) = self.tasks.pop() {
            self.ticker.tick(1)?;
            match task {
                Task::Solve { formula, minimal } => self.step(formula, minimal)?,
                Task::Literal(literal) => self.literal(literal)?,
                Task::Known(node) => self.finish(node)?,
                Task::Combine { op, exhaustive, base, mark } => {
                    let inputs = &self.results[base as usize..];
                    let node = match op {
                        Op::Split => self.plan.split(inputs, exhaustive, self.control)?,
                        _ => self.plan.combine(op, inputs, self.control)?,
                    };
                    self.results.truncate(base as usize);
                    self.work.release(mark);
                    self.finish(node)?;
                }
                Task::Remember(state) => {
                    self.formulas.remember(state, Memo::Solved(self.results[self.results.len() - 1]));
                }
                Task::EndSearch => self.open_searches -= 1,
            }
        }
        Ok(())
    }

    #[inline]
    fn finish(&mut self, node: Node) -> Result<()> {
        push(&mut self.results, node, self.control)
    }

    #[inline]
    pub(super) fn schedule(&mut self, task: Task) -> Result<()> {
        push(&mut self.tasks, task, self.control)
    }

    /// Makes `op` combine the results of the tasks scheduled next, last one first.
    pub(super) fn open(&mut self, op: Op, exhaustive: bool) -> Result<()> {
        self.schedule(Task::Combine {
            op,
            exhaustive,
            base: self.results.len() as u32,
            mark: self.work.mark(),
        })
    }

    pub(super) fn charge(&mut self, work: usize) -> Result<()> {
        let mut work = work as u64;
        if self.open_searches == 0 {
            let free = work.min(self.closed_left);
            self.closed_left -= free;
            work -= free;
        }
        self.search_left = self.search_left.checked_sub(work).ok_or(Stop::ExactBudget)?;
        Ok(())
    }

    fn literal(&mut self, literal: Literal) -> Result<()> {
        if self.formulas.is_fact(literal) {
            return self.finish(Node(literal));
        }
        let state = self.formulas.state(literal);
        match state.memo {
            Memo::Solved(node) => return self.finish(node),
            Memo::Hard if self.search_budget == 0 => return Err(Stop::ExactBudget),
            Memo::Hard | Memo::Unknown => {}
        }
        let stored = state.formula.clone();
        self.schedule(Task::Remember(literal))?;
        self.open(Op::All, false)?;
        let start = self.work.spans.len();
        for clause in self.formulas.clauses.iter(&stored) {
            self.ticker.tick(clause.len())?;
            self.work.push(clause, self.control)?;
        }
        self.schedule(Task::Solve { formula: self.work.since(start), minimal: false })
    }

    /// Applies the first rule that fits.
    fn step(&mut self, mut formula: Formula, minimal: bool) -> Result<()> {
        if formula.is_empty() {
            return self.finish(Node::FALSE);
        }
        if self.work.spans[formula.clone()].iter().any(|span| span.len == 0) {
            return self.finish(Node::TRUE);
        }
        if formula.len() == 1 {
            match *self.work.get(formula.start) {
                [literal] => return self.literal(literal),
                [.., last] if self.formulas.is_fact(last) => return self.witness(formula.start),
                _ => {}
            }
        }
        self.count(&formula)?;
        if !minimal {
            let (before, occurrences) = (formula.len(), self.dependence.occurrences);
            self.absorb(&mut formula)?;
            if formula.len() < before {
                if !masks::fits(before, occurrences) {
                    self.charge(occurrences)?;
                }
                return self.schedule(Task::Solve { formula, minimal: true });
            }
        }
        self.dependence.gather(&self.formulas, &mut self.ticker, self.control)?;
        if !self.is_small(&formula) {
            self.charge(self.dependence.occurrences + formula.len())?;
        }
        if self.factor_common(&formula)? || self.split_needed(&formula)? {
            return Ok(());
        }
        if self.dependence.tangled {
            if self.sum_exclusive(&formula)? {
                return Ok(());
            }
            let work = self.dependence.untangle(&self.formulas, &mut self.ticker, self.control)?;
            self.charge(work)?;
            if self.factor_common(&formula)? || self.split_needed(&formula)? {
                return Ok(());
            }
        }
        if self.separate(&formula)? || self.factor_product(&formula)? {
            return Ok(());
        }
        if self.dependence.tangled && (self.hoist_needed(&formula)? || self.inline_lone_states(&formula)?) {
            return Ok(());
        }
        self.search(formula)
    }

    pub(super) fn count(&mut self, formula: &Formula) -> Result<()> {
        self.dependence.count(&self.formulas, &self.work, formula, &mut self.ticker, self.control)
    }

    /// Small formulas take bounded work, which no budget is charged for.
    pub(super) fn is_small(&self, formula: &Formula) -> bool {
        !self.dependence.tangled && masks::fits(formula.len(), self.dependence.occurrences)
    }

    fn witness(&mut self, clause: usize) -> Result<()> {
        let base = self.results.len();
        for &fact in self.work.get(clause) {
            push(&mut self.results, Node(fact), self.control)?;
        }
        let node = self.plan.combine(Op::All, &self.results[base..], self.control)?;
        self.results.truncate(base);
        self.finish(node)
    }

    fn search(&mut self, formula: Formula) -> Result<()> {
        let small = self.is_small(&formula);
        let work = SEARCH_PASSES * (self.dependence.occurrences + formula.len());
        // A split on so large a formula would leave too little for its branches.
        if !small && (SEARCH_PASSES * work) as u64 > self.search_budget {
            return Err(Stop::ExactBudget);
        }
        if formula.len() > 3 || !small {
            let state = self.formulas.intern(&mut self.work, &formula, &mut self.ticker)?;
            if let Memo::Solved(node) = self.formulas.state(state).memo {
                return self.finish(node);
            }
            self.schedule(Task::Remember(state))?;
        }
        if !small {
            self.open_searches += 1;
            self.schedule(Task::EndSearch)?;
            self.charge(work)?;
        }
        let pivot = self.best_group(|_| true);
        match pivot {
            Some(group) if !(self.dependence.tangled && self.flattens_cheaply(&formula)) => {
                self.split(&formula, group)
            }
            _ => self.expand_tangled(&formula),
        }
    }
}
