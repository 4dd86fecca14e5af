//! The arithmetic that an exact method arrives at, apart from the numbers it is done on.
//!
//! One plan serves every component of a mixture, and big-integer counting too. A plan only adds,
//! multiplies and complements. A complement `1 - p` always weighs a case in which the answer is no
//! likelier than in the others, so its rounding error is small relative to the result.
//!
//! Constants are folded as nodes are made: a node other than [`Node::TRUE`] fails in some repair.

use super::algebra::Algebra;
use super::sets;
use crate::blocks::FactId;
use crate::control::{Control, Result, Stop, Ticker, reserve};
use crate::extract::Extract;
use crate::real::Real;
use crate::semantics::Odds;

/// An event: a constant, a fact (by its own number), or a step of a [`Plan`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Node(pub(super) u32);

impl Node {
    pub const FALSE: Self = Self(u32::MAX - 1);
    pub const TRUE: Self = Self(u32::MAX);

    pub fn constant(holds: bool) -> Self {
        if holds { Self::TRUE } else { Self::FALSE }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    /// All of some independent events.
    All,
    /// Any of some independent events.
    Any,
    /// One of some exclusive events.
    Sum,
    /// Pairs of an exclusive case and the event in that case, then the event in no case.
    Split,
    /// The root of a circuit that the pass over sets of states evaluates.
    Sets(u32),
}

/// Steps, each after its inputs.
pub(crate) struct Plan {
    facts: u32,
    steps: Vec<(Op, u32)>,
    inputs: Vec<Node>,
    passes: Vec<(Extract, Vec<Real>)>,
}

impl Plan {
    pub fn new(facts: usize) -> Self {
        Self { facts: facts as u32, steps: Vec::new(), inputs: Vec::new(), passes: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.steps.len()
    }

    /// Forgets all but the first `len` steps.
    pub fn truncate(&mut self, len: usize) {
        self.steps.truncate(len);
        self.inputs.truncate(self.steps.last().map_or(0, |step| step.1 as usize));
        if len == 0 {
            self.passes.clear();
        }
    }

    pub(super) fn shrink(&mut self) {
        self.steps.shrink_to_fit();
        self.inputs.shrink_to_fit();
    }

    pub(super) fn step(&self, index: usize) -> (Op, &[Node]) {
        let start = index.checked_sub(1).map_or(0, |before| self.steps[before].1);
        (self.steps[index].0, &self.inputs[start as usize..self.steps[index].1 as usize])
    }

    /// The index of the node's step, unless it is a constant or a fact.
    pub(super) fn index(&self, node: Node) -> Option<usize> {
        (self.facts..Node::FALSE.0).contains(&node.0).then(|| (node.0 - self.facts) as usize)
    }

    fn close(&mut self, op: Op, control: &dyn Control) -> Result<Node> {
        if self.inputs.len().max(self.facts as usize + self.steps.len()) >= Node::FALSE.0 as usize {
            return Err(Stop::TooLarge("an exact computation has more than 2^32 steps"));
        }
        reserve(&mut self.steps, 1, control)?;
        self.steps.push((op, self.inputs.len() as u32));
        Ok(Node(self.facts + self.steps.len() as u32 - 1))
    }

    /// Adds an [`Op::All`], [`Op::Any`] or [`Op::Sum`].
    pub fn combine(&mut self, op: Op, inputs: &[Node], control: &dyn Control) -> Result<Node> {
        let (neutral, decisive) =
            if op == Op::All { (Node::TRUE, Node::FALSE) } else { (Node::FALSE, Node::TRUE) };
        if inputs.contains(&decisive) {
            return Ok(decisive);
        }
        let start = self.inputs.len();
        reserve(&mut self.inputs, inputs.len(), control)?;
        self.inputs.extend(inputs.iter().filter(|&&input| input != neutral));
        if self.inputs.len() - start > 1 {
            return self.close(op, control);
        }
        Ok(self.inputs.drain(start..).next().unwrap_or(neutral))
    }

    /// Adds an [`Op::Split`]; `exhaustive` says that one of the cases always holds.
    pub(super) fn split(&mut self, inputs: &[Node], exhaustive: bool, control: &dyn Control) -> Result<Node> {
        let (&otherwise, pairs) = inputs.split_last().expect("a split ends with its default");
        let common = if exhaustive { pairs[1] } else { otherwise };
        match *pairs {
            [Node::TRUE, event] => Ok(event),
            [Node::FALSE, _] => Ok(otherwise),
            _ if pairs.chunks_exact(2).all(|pair| pair[1] == common) => Ok(common),
            _ => {
                reserve(&mut self.inputs, inputs.len(), control)?;
                self.inputs.extend_from_slice(inputs);
                self.close(Op::Split, control)
            }
        }
    }

    /// Adds a circuit whose probability the pass over sets has found in each component.
    pub(super) fn sets(&mut self, part: Extract, chances: Vec<Real>, control: &dyn Control) -> Result<Node> {
        self.passes.push((part, chances));
        self.close(Op::Sets(self.passes.len() as u32 - 1), control)
    }

    /// The value of a node, given the result of [`Plan::evaluate`].
    #[inline]
    pub fn value<A: Algebra>(&self, node: Node, algebra: &mut A, values: &[A::Value]) -> Result<A::Value> {
        match self.index(node) {
            Some(index) => Ok(values[index].clone()),
            None if node.0 < self.facts => algebra.fact(FactId(node.0)),
            None => Ok(algebra.constant(node == Node::TRUE)),
        }
    }

    /// The value of every step.
    pub fn evaluate<A: Algebra>(
        &self,
        algebra: &mut A,
        odds: &Odds<'_>,
        control: &dyn Control,
    ) -> Result<Vec<A::Value>> {
        let (mut values, mut terms) = (Vec::new(), Vec::new());
        reserve(&mut values, self.steps.len(), control)?;
        let mut ticker = Ticker::new(control);
        for index in 0..self.steps.len() {
            let (op, inputs) = self.step(index);
            let value = |algebra: &mut A, input: usize| self.value(inputs[input], algebra, &values);
            let mut fold = Fold { terms: &mut terms, ticker: &mut ticker };
            let result = match op {
                Op::All => fold.run(algebra, inputs.len(), value, A::mul)?,
                Op::Sum => fold.run(algebra, inputs.len(), value, A::add)?,
                Op::Any => fold.run(algebra, inputs.len(), value, |algebra, a, b| {
                    let not_a = algebra.complement(a)?;
                    let only_b = algebra.mul(&not_a, b)?;
                    algebra.add(a, &only_b)
                })?,
                Op::Split => {
                    let cases = inputs.len() / 2;
                    let joint = |algebra: &mut A, case: usize| {
                        let (chance, event) = (value(algebra, 2 * case)?, value(algebra, 2 * case + 1)?);
                        algebra.mul(&chance, &event)
                    };
                    let mut sum = fold.run(algebra, cases, joint, A::add)?;
                    if inputs[2 * cases] != Node::FALSE {
                        let some =
                            fold.run(algebra, cases, |algebra, case| value(algebra, 2 * case), A::add)?;
                        let (none, event) = (algebra.complement(&some)?, value(algebra, 2 * cases)?);
                        let rest = algebra.mul(&none, &event)?;
                        sum = algebra.add(&sum, &rest)?;
                    }
                    sum
                }
                Op::Sets(pass) => {
                    let (part, chances) = &self.passes[pass as usize];
                    match algebra.recall(chances) {
                        Some(known) => known,
                        None => {
                            sets::Pass::new(part, odds, control)?.run(algebra, &mut { u64::MAX }, false)?.0
                        }
                    }
                }
            };
            values.push(result);
        }
        Ok(values)
    }
}

/// Folds as a balanced tree, which keeps rounding errors logarithmic and big integers evenly sized.
struct Fold<'a, 'b, V> {
    terms: &'a mut Vec<V>,
    ticker: &'a mut Ticker<'b>,
}

impl<V> Fold<'_, '_, V> {
    #[inline]
    fn run<A>(
        &mut self,
        algebra: &mut A,
        count: usize,
        term: impl Fn(&mut A, usize) -> Result<V>,
        join: impl Fn(&mut A, &V, &V) -> Result<V>,
    ) -> Result<V> {
        for index in 0..count - 1 {
            self.ticker.tick(1)?;
            let mut value = term(algebra, index)?;
            for _ in 0..index.trailing_ones() {
                value = join(algebra, &self.terms.pop().expect("one subtree for each bit"), &value)?;
            }
            self.terms.push(value);
        }
        let mut value = term(algebra, count - 1)?;
        while let Some(before) = self.terms.pop() {
            value = join(algebra, &before, &value)?;
        }
        Ok(value)
    }
}
