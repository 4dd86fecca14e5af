//! A join that only finds out which facts the answers' circuits would mention.

use super::listing::{self, Limited};
use super::table::Table;
use crate::circuit::{Circuit, StateId};
use crate::control::{Control, Result, Stop, Ticker, filled};
use crate::decompose::{Decomposition, VariableId};

/// For each of so many facts, whether an answer's circuit would mention it, if the tables were joined by
/// [`Union::join_from_best_root`](super::Union::join_from_best_root). Making any others true leaves the circuit
/// of each answer as it is. `None` if finding out takes more than about `work` hash look-ups, or too much memory.
pub fn mentioned_facts(
    tables: &[Table],
    decomposition: &Decomposition,
    answer: &[VariableId],
    (facts, work): (usize, usize),
    control: &dyn Control,
) -> Result<Option<Vec<bool>>> {
    let cells =
        |table: &Table| table.relation.len() * (table.relation.variables.len() + 2 * table.facts_per_row);
    let (mut circuit, limited) = (Circuit::default(), Limited::new(work, tables.len(), control));
    let root = control.admit(tables.iter().map(cells).sum::<usize>() * size_of::<u32>()).and_then(|()| {
        listing::join(&mut circuit, tables.to_vec(), &decomposition.nodes, answer, true, &limited)
    });
    let root = match root {
        Err(Stop::ExactBudget | Stop::Memory) => return Ok(None),
        other => other?.bag,
    };
    let open: Vec<StateId> = (0..root.state_count() as u32).map(StateId).collect();
    circuit.push(root);
    let (mut mentioned, mut ticker) = (filled(false, facts, control)?, Ticker::new(control));
    for (bag, states) in circuit.bags.iter().zip(circuit.reached(&open, control)?) {
        for tuple in states.into_iter().flat_map(|state| bag.tuples(state)) {
            ticker.tick(1)?;
            tuple.facts.iter().for_each(|fact| mentioned[fact.0 as usize] = true);
        }
    }
    Ok(Some(mentioned))
}
