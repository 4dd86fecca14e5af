//! One circuit for the answers of several conjunctive queries.

use super::build::Joined;
use super::listing;
use super::states::StateBuilder;
use super::table::Table;
use crate::circuit::{Bag, Circuit, StateId, Tuple};
use crate::control::{Control, Result, Ticker};
use crate::decompose::{Decomposition, VariableId};

/// Collects the queries' bags. Their roots are merged into one, with a state for each answer.
#[derive(Default)]
pub struct Union {
    circuit: Circuit,
    roots: Vec<(Bag, Vec<StateId>, Vec<u32>)>,
}

impl Union {
    /// Evaluates one query, whose hypergraph has the `tables` as its edges. The result has a row for
    /// each value of the `answer` variables that has a witness; pass it to [`Union::add`].
    pub fn join(
        &mut self,
        tables: Vec<Table>,
        decomposition: &Decomposition,
        answer: &[VariableId],
        control: &dyn Control,
    ) -> Result<Joined> {
        listing::join(&mut self.circuit, tables, &decomposition.nodes, answer, false, control)
    }

    /// As [`Union::join`], but from whichever bag makes the best root for this data.
    pub fn join_from_best_root(
        &mut self,
        tables: Vec<Table>,
        decomposition: &Decomposition,
        answer: &[VariableId],
        control: &dyn Control,
    ) -> Result<Joined> {
        listing::join(&mut self.circuit, tables, &decomposition.nodes, answer, true, control)
    }

    /// Says which answer each row of `joined` gives. Several rows may give the same.
    pub fn add(&mut self, joined: Joined, answers: Vec<u32>) {
        assert_eq!(answers.len(), joined.states.len());
        self.roots.push((joined.bag, joined.states, answers));
    }

    /// The circuit, and the state of each answer in its root: [`StateId::TRUE`] for a certain one.
    pub fn finish(mut self, answers: usize, control: &dyn Control) -> Result<(Circuit, Vec<StateId>)> {
        // One query whose rows are the answers, in their order, already has the root that merging would make.
        if let [(_, _, numbers)] = &self.roots[..]
            && numbers.iter().copied().eq(0..answers as u32)
        {
            let (root, states, _) = self.roots.remove(0);
            self.circuit.push(root);
            return Ok((self.circuit, states));
        }
        let children: Vec<_> = self.roots.iter().flat_map(|(bag, ..)| bag.children()).copied().collect();
        let mut below = vec![StateId::TRUE; children.len()];
        let mut builder = StateBuilder::new(children);
        let (mut ticker, mut start) = (Ticker::new(control), 0);
        for (bag, states, answers) in self.roots {
            let own = start..start + bag.children().len();
            for (state, answer) in states.into_iter().zip(answers) {
                ticker.tick(1)?;
                if state == StateId::TRUE {
                    builder.make_true(answer);
                    continue;
                }
                for tuple in bag.tuples(state) {
                    ticker.tick(1 + below.len() / 8)?;
                    below[own.clone()].copy_from_slice(tuple.below);
                    builder.push(answer, Tuple { facts: tuple.facts, below: &below }, control)?;
                }
            }
            start = own.end;
            below[own].fill(StateId::TRUE);
        }
        let (root, states) = builder.finish(answers, control)?;
        self.circuit.push(root);
        Ok((self.circuit, states))
    }
}
