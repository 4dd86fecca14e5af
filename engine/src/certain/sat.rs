//! Asks a SAT solver for a repair that lacks an answer.
//!
//! Each block keeps at least one fact, each tuple implies its state, and the root's state is false. A
//! model that keeps several facts of a block stays one when all but one are dropped.

use std::cell::Cell;

use batsat::{Callbacks, Lit, Solver, SolverInterface, SolverOpts, lbool};

use crate::blocks::FactId;
use crate::circuit::StateId;
use crate::control::{Control, Result, Stop, Ticker, push};
use crate::exact::Numbering;
use crate::extract::Extract;
use crate::order::sort_by;
use crate::semantics::Odds;

/// What the solver holds for each unit of an extract's size, with room for its vectors to double.
const BYTES_PER_SIZE: usize = 160;
/// Units of work for a propagated literal, and for a conflict.
const PROPAGATION: u64 = 4;
const CONFLICT: u64 = 256;
const DECISIONS_PER_POLL: u64 = 16;

/// Polls between decisions, and ends a round after so many.
struct Watch<'a> {
    control: &'a dyn Control,
    decisions_left: Cell<u64>,
    outcome: Cell<Result<()>>,
}

impl Callbacks for Watch<'_> {
    fn stop(&self) -> bool {
        let left = self.decisions_left.get().saturating_sub(1);
        self.decisions_left.set(left);
        if left.is_multiple_of(DECISIONS_PER_POLL) && self.outcome.get().is_ok() {
            self.outcome.set(self.control.poll());
        }
        left == 0 || self.outcome.get().is_err()
    }
}

/// `None` past the budget, or if the solver does not fit in memory. No block of the extract can empty.
pub(super) fn is_certain(
    extract: &Extract,
    odds: &Odds<'_>,
    budget: u64,
    control: &dyn Control,
) -> Result<Option<bool>> {
    match search(extract, odds, budget, control) {
        Err(Stop::Memory) => Ok(None),
        other => other,
    }
}

fn search(extract: &Extract, odds: &Odds<'_>, budget: u64, control: &dyn Control) -> Result<Option<bool>> {
    control.admit(extract.size * BYTES_PER_SIZE)?;
    let watch = Watch { control, decisions_left: Cell::new(0), outcome: Cell::new(Ok(())) };
    let mut solver = Solver::new(SolverOpts::default(), watch);
    encode(extract, odds, &mut solver, control)?;
    // The solver tells its work only between rounds. They double, and the last takes about what is left.
    let mut round = 2 * u64::from(solver.num_vars()) + 64;
    loop {
        solver.cb().decisions_left.set(round);
        let result = solver.solve_limited(&[]);
        solver.cb().outcome.get()?;
        if result != lbool::UNDEF {
            return Ok(Some(result == lbool::FALSE));
        }
        let spent = PROPAGATION * solver.num_propagations() + CONFLICT * solver.num_conflicts();
        let Some(left) = budget.checked_sub(spent) else { return Ok(None) };
        round = (2 * round).min(64 + left / (spent / solver.num_decisions().max(1)).max(1));
    }
}

fn encode(
    extract: &Extract,
    odds: &Odds<'_>,
    solver: &mut Solver<Watch<'_>>,
    control: &dyn Control,
) -> Result<()> {
    let (mut ticker, mut clause) = (Ticker::new(control), Vec::new());
    let (mut facts, mut blocks, mut by_block) = (Numbering::default(), Numbering::default(), Vec::new());
    for (_, fact) in extract.mentions() {
        ticker.tick(2)?;
        let number = facts.add(fact.0, control)?;
        if number == by_block.len() {
            push(
                &mut by_block,
                (blocks.add(odds.blocks.block_of(fact).0, control)?, number as u32),
                control,
            )?;
        }
    }
    sort_by(&mut by_block, control, Ord::cmp)?;
    for own in by_block.chunk_by(|a, b| a.0 == b.0) {
        ticker.tick(4 * own.len())?;
        // A block with a fact that is not mentioned keeps that one.
        if odds.exhausts(odds.blocks.block_of(FactId(facts.keys[own[0].1 as usize] as u32)), own.len()) {
            clause.clear();
            clause.extend(own.iter().map(|&(_, fact)| Lit::new(solver.var_of_int(fact), true)));
            solver.add_clause_reuse(&mut clause);
        }
    }
    // The variables are the facts, and then the states of each bag.
    let (mut firsts, mut next) = (Vec::new(), facts.len() as u32);
    for bag in &extract.circuit.bags {
        firsts.push(next);
        for state in (0..bag.state_count() as u32).map(StateId) {
            for tuple in bag.tuples(state) {
                ticker.tick(8 + tuple.facts.len() + tuple.below.len())?;
                let own = tuple.facts.iter().filter_map(|fact| Some(facts.get(fact.0)? as u32));
                let links = bag.children().iter().zip(tuple.below).filter(|link| *link.1 != StateId::TRUE);
                let inputs = own.chain(links.map(|(child, state)| firsts[child.0 as usize] + state.0));
                clause.clear();
                clause.extend(inputs.map(|input| Lit::new(solver.var_of_int(input), false)));
                clause.push(Lit::new(solver.var_of_int(next), true));
                solver.add_clause_reuse(&mut clause);
            }
            next += 1;
        }
    }
    let root = Lit::new(solver.var_of_int(next - 1), false);
    solver.add_clause_reuse(&mut vec![root]);
    Ok(())
}
