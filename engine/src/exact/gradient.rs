//! How a plan's probability changes with that of each fact, by one backward pass.

use super::algebra::{Chances, complement};
use super::plan::{Node, Op, Plan};
use super::scratch::refill;
use crate::blocks::FactId;
use crate::control::{Control, Result, Ticker, filled, push};
use crate::real::Real;

impl Plan {
    /// Calls `found` with terms that sum, for each fact, to the derivative of `root` by the fact's
    /// probability. No term is negative, as keeping a fact never loses an answer. The plan must have
    /// no [`Op::Sets`].
    pub fn differentiate(
        &self,
        root: Node,
        chances: &mut Chances<'_>,
        values: &[Real],
        control: &dyn Control,
        mut found: impl FnMut(FactId, Real),
    ) -> Result<()> {
        let mut slopes = filled(Real::ZERO, self.len(), control)?;
        let mut pass_on = |slopes: &mut [Real], node: Node, slope: Real| match self.index(node) {
            Some(index) => slopes[index] += slope,
            None if node != Node::TRUE && node != Node::FALSE => found(FactId(node.0), slope),
            None => {}
        };
        pass_on(&mut slopes, root, Real::ONE);
        let (mut inputs, mut local, mut ticker) = (Vec::new(), Vec::new(), Ticker::new(control));
        for index in (0..self.len()).rev() {
            let ((op, nodes), slope) = (self.step(index), slopes[index]);
            inputs.clear();
            for &node in nodes {
                ticker.tick(2)?;
                push(&mut inputs, self.value(node, chances, values)?, control)?;
            }
            refill(&mut local, Real::ONE, nodes.len(), control)?;
            match op {
                Op::All => products_of_others(&inputs, |value| value, &mut local),
                Op::Any => products_of_others(&inputs, complement, &mut local),
                Op::Sum => {}
                Op::Split => {
                    let (last, mut some) = (nodes.len() - 1, Real::ZERO);
                    for case in (0..last).step_by(2) {
                        local[case] = inputs[case + 1].saturating_sub(inputs[last]);
                        local[case + 1] = inputs[case];
                        some += inputs[case];
                    }
                    local[last] = complement(some);
                }
                Op::Sets(_) => unreachable!("the pass over sets has no derivative"),
            }
            for (&node, &local) in nodes.iter().zip(&local) {
                ticker.tick(1)?;
                pass_on(&mut slopes, node, slope * local);
            }
        }
        Ok(())
    }
}

fn products_of_others(inputs: &[Real], factor: impl Fn(Real) -> Real, products: &mut [Real]) {
    let (mut before, mut after) = (Real::ONE, Real::ONE);
    for (forward, backward) in (0..inputs.len()).zip((0..inputs.len()).rev()) {
        products[forward] *= before;
        before *= factor(inputs[forward]);
        products[backward] *= after;
        after *= factor(inputs[backward]);
    }
}
