//! Presences without negation as a circuit, so that the samplers' relative error holds for them too.

use super::cases::Presences;
use super::formula::{Node, Presence};
use crate::blocks::FactId;
use crate::circuit::{Circuit, StateId, Tuple};
use crate::control::{Result, Ticker, push};
use crate::join::StateBuilder;

impl Presences<'_> {
    /// A circuit of one bag, and each presence's state in it. `None` if some presence is more than ANDs
    /// and ORs of facts.
    pub fn to_circuit(&self, presences: &[Presence]) -> Result<Option<(Circuit, Vec<StateId>)>> {
        let (mut builder, mut ticker) = (StateBuilder::new(Vec::new()), Ticker::new(self.control));
        for (state, &presence) in (0..).zip(presences) {
            // Each has the facts chosen so far, and the terms that are still to be met.
            let mut open: Vec<(Vec<FactId>, Vec<Presence>)> = vec![(Vec::new(), vec![presence])];
            while let Some((mut facts, mut terms)) = open.pop() {
                ticker.tick(4 + facts.len() + terms.len())?;
                let Some(term) = terms.pop() else {
                    builder.push(state, Tuple { facts: &facts, below: &[] }, self.control)?;
                    continue;
                };
                match (self.formulas.node(term), term.is_negated()) {
                    (Node::Always, false) => {}
                    (Node::Always, true) => continue,
                    (Node::Fact(fact), false) => facts.push(fact),
                    (Node::And { first, len, .. }, false) => terms.extend(self.formulas.operands(first, len)),
                    (Node::And { first, len, .. }, true) => {
                        for &choice in self.formulas.operands(first, len) {
                            push(
                                &mut open,
                                (facts.clone(), [&terms[..], &[!choice]].concat()),
                                self.control,
                            )?;
                        }
                        continue;
                    }
                    _ => return Ok(None),
                }
                open.push((facts, terms));
            }
        }
        let (bag, states) = builder.finish(presences.len(), self.control)?;
        Ok(Some((Circuit { bags: vec![bag] }, states)))
    }
}
