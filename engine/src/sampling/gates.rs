//! A circuit laid out for sampling: flat arrays, and one wire for each fact and each state.
//!
//! Facts are renumbered so that the blocks first mentioned in one bag lie together. Where a tuple
//! asks nothing of a child, the child gets one more state, which is always true; so every
//! derivation goes through exactly one state of each bag.

use std::ops::Range;

use super::lanes::{Lanes, vectorized};
use super::vector::Vector;
use crate::blocks::BlockId;
use crate::circuit::{Circuit, StateId};
use crate::control::{self, Control, Result, Stop, Ticker};

/// What belongs to one bag.
pub struct Span {
    pub children: Vec<usize>,
    pub blocks: Range<usize>,
    pub facts: Range<usize>,
    pub states: Range<usize>,
    pub tuples: Range<usize>,
}

/// Wires `0..fact_count()` are the facts; the states follow, the root's last.
pub struct Gates {
    pub bags: Vec<Span>,
    /// The lineage's number for each fact.
    pub source: Vec<u32>,
    pub block_of: Vec<u32>,
    /// Whether every block is mentioned in one bag only, and at most once in a tuple.
    pub decomposable: bool,
    block_starts: Vec<u32>,
    state_starts: Vec<u32>,
    tuple_starts: Vec<u32>,
    /// For each tuple, the wires of its facts and then of one state of each child.
    inputs: Vec<u32>,
}

const UNSEEN: u32 = u32::MAX;

impl Gates {
    /// Lays out a circuit. A block's facts are put in ascending order of `stay`.
    pub fn new(circuit: &Circuit, block_of: &[BlockId], stay: &[f64], control: &dyn Control) -> Result<Self> {
        let mut gates = Self {
            bags: Vec::with_capacity(circuit.bags.len()),
            source: Vec::new(),
            block_of: Vec::new(),
            decomposable: true,
            block_starts: vec![0],
            state_starts: vec![0],
            tuple_starts: vec![0],
            inputs: Vec::new(),
        };
        let wire_of = gates.number_facts(circuit, block_of, stay, control)?;
        gates.connect(circuit, &wire_of, control)?;
        Ok(gates)
    }

    fn number_facts(
        &mut self,
        circuit: &Circuit,
        block_of: &[BlockId],
        stay: &[f64],
        control: &dyn Control,
    ) -> Result<Vec<u32>> {
        let mut ticker = Ticker::new(control);
        let mut wire_of = control::filled(UNSEEN, block_of.len(), control)?;
        let block_count = block_of.last().map_or(0, |block| block.0 as usize + 1);
        // The bag that first mentions each block, and the last tuple that did.
        let mut seen = control::filled((usize::MAX, 0), block_count, control)?;
        for (index, bag) in circuit.bags.iter().enumerate() {
            for tuple in 0..bag.tuple_count() {
                let facts = bag.tuple(tuple).facts;
                ticker.tick(1 + facts.len())?;
                for fact in facts {
                    let (owner, last) = &mut seen[block_of[fact.0 as usize].0 as usize];
                    self.decomposable &= *owner == usize::MAX || (*owner == index && *last != tuple);
                    (*owner, *last) = (index.min(*owner), tuple);
                    wire_of[fact.0 as usize] = 0;
                }
            }
        }
        let mut owned = control::filled(Vec::<Range<u32>>::new(), circuit.bags.len(), control)?;
        let mut start = 0;
        for facts in block_of.chunk_by(PartialEq::eq) {
            ticker.tick(1)?;
            let end = start + facts.len() as u32;
            if let Some(blocks) = owned.get_mut(seen[facts[0].0 as usize].0) {
                control::reserve(blocks, 1, control)?;
                blocks.push(start..end);
            }
            start = end;
        }
        control::reserve(&mut self.source, block_of.len(), control)?;
        control::reserve(&mut self.block_of, block_of.len(), control)?;
        control::reserve(&mut self.block_starts, block_count, control)?;
        for (bag, blocks) in circuit.bags.iter().zip(owned) {
            let (first_block, first_fact) = (self.block_count(), self.fact_count());
            for facts in blocks {
                ticker.tick(facts.len())?;
                let first = self.source.len();
                self.source.extend(facts.filter(|&fact| wire_of[fact as usize] != UNSEEN));
                self.source[first..].sort_by(|&a, &b| stay[a as usize].total_cmp(&stay[b as usize]));
                self.block_of.resize(self.source.len(), self.block_starts.len() as u32 - 1);
                self.block_starts.push(self.source.len() as u32);
            }
            self.bags.push(Span {
                children: bag.children().iter().map(|child| child.0 as usize).collect(),
                blocks: first_block..self.block_count(),
                facts: first_fact..self.fact_count(),
                states: 0..0,
                tuples: 0..0,
            });
        }
        for (wire, &fact) in (0..).zip(&self.source) {
            wire_of[fact as usize] = wire;
        }
        Ok(wire_of)
    }

    fn connect(&mut self, circuit: &Circuit, wire_of: &[u32], control: &dyn Control) -> Result<()> {
        let mut ticker = Ticker::new(control);
        let mut skipped = vec![false; circuit.bags.len()];
        let (mut states, mut tuples, mut inputs) = (0, 0, 0);
        for (index, bag) in circuit.bags.iter().enumerate().rev() {
            for child in bag.children() {
                skipped[child.0 as usize] = skipped[index];
            }
            for tuple in (0..bag.tuple_count()).map(|tuple| bag.tuple(tuple)) {
                ticker.tick(1 + tuple.below.len())?;
                inputs += tuple.facts.len() + tuple.below.len();
                for (child, &state) in bag.children().iter().zip(tuple.below) {
                    skipped[child.0 as usize] |= state == StateId::TRUE;
                }
            }
            states += bag.state_count() + 1;
            tuples += bag.tuple_count() + 1;
            inputs += bag.children().len();
        }
        if inputs.max(tuples).max(states + self.fact_count()) >= u32::MAX as usize {
            return Err(Stop::TooLarge("a circuit to sample has 2^32 inputs or more"));
        }
        control::reserve(&mut self.state_starts, states, control)?;
        control::reserve(&mut self.tuple_starts, tuples, control)?;
        control::reserve(&mut self.inputs, inputs, control)?;
        for (index, bag) in circuit.bags.iter().enumerate() {
            let (first_state, first_tuple) = (self.state_count(), self.tuple_count());
            for state in 0..bag.state_count() as u32 {
                for tuple in bag.tuples(StateId(state)) {
                    ticker.tick(1 + tuple.facts.len() + tuple.below.len())?;
                    self.inputs.extend(tuple.facts.iter().map(|fact| wire_of[fact.0 as usize]));
                    self.end_tuple(index, tuple.below.iter().copied());
                }
                self.state_starts.push(self.tuple_count() as u32);
            }
            if skipped[index] {
                self.end_tuple(index, std::iter::repeat(StateId::TRUE));
                self.state_starts.push(self.tuple_count() as u32);
            }
            self.bags[index].states = first_state..self.state_count();
            self.bags[index].tuples = first_tuple..self.tuple_count();
        }
        Ok(())
    }

    fn end_tuple(&mut self, bag: usize, below: impl Iterator<Item = StateId>) {
        for (&child, state) in self.bags[bag].children.iter().zip(below) {
            let states = &self.bags[child].states;
            let state = if state == StateId::TRUE { states.end - 1 } else { states.start + state.0 as usize };
            self.inputs.push((self.source.len() + state) as u32);
        }
        self.tuple_starts.push(self.inputs.len() as u32);
    }

    #[inline(always)]
    pub fn fact_count(&self) -> usize {
        self.source.len()
    }

    pub fn block_count(&self) -> usize {
        self.block_starts.len() - 1
    }

    pub fn state_count(&self) -> usize {
        self.state_starts.len() - 1
    }

    pub fn tuple_count(&self) -> usize {
        self.tuple_starts.len() - 1
    }

    pub fn wire_count(&self) -> usize {
        self.fact_count() + self.state_count()
    }

    pub fn roots(&self) -> Range<usize> {
        self.bags[self.bags.len() - 1].states.clone()
    }

    #[inline(always)]
    pub fn block(&self, block: usize) -> Range<usize> {
        self.block_starts[block] as usize..self.block_starts[block + 1] as usize
    }

    #[inline(always)]
    pub fn tuples(&self, state: usize) -> Range<usize> {
        self.state_starts[state] as usize..self.state_starts[state + 1] as usize
    }

    #[inline(always)]
    pub fn inputs(&self, tuple: usize) -> &[u32] {
        &self.inputs[self.tuple_starts[tuple] as usize..self.tuple_starts[tuple + 1] as usize]
    }

    /// A tuple's last input if `from_end` is 1, the one before if it is 2, and so on.
    #[inline(always)]
    pub fn input_from_end(&self, tuple: usize, from_end: usize) -> u32 {
        self.inputs[self.tuple_starts[tuple + 1] as usize - from_end]
    }

    /// The wires of a tuple's facts, and those of its child states.
    #[inline(always)]
    pub fn split(&self, bag: &Span, tuple: usize) -> (&[u32], &[u32]) {
        let inputs = self.inputs(tuple);
        inputs.split_at(inputs.len() - bag.children.len())
    }

    #[inline(always)]
    pub fn state_on(&self, wire: u32) -> usize {
        wire as usize - self.fact_count()
    }

    pub fn input_count(&self, bag: &Span) -> usize {
        (self.tuple_starts[bag.tuples.end] - self.tuple_starts[bag.tuples.start]) as usize
    }

    /// The lanes in which a tuple is true.
    #[inline(always)]
    pub fn truth<V: Vector>(&self, tuple: usize, wires: &[Lanes]) -> V {
        match *self.inputs(tuple) {
            [a, b] => V::load(&wires[a as usize]).and(V::load(&wires[b as usize])),
            ref inputs => {
                let mut all = V::splat(u64::MAX);
                for &wire in inputs {
                    all = all.and(V::load(&wires[wire as usize]));
                }
                all
            }
        }
    }
}

vectorized! {
    /// Sets the wires of a bag's states from those of its facts and children.
    pub fn evaluate<V>(gates: &Gates, bag: &Span, wires: &mut [Lanes], ticker: &mut Ticker<'_>) -> Result<()> {
        for state in bag.states.clone() {
            let mut any = V::splat(0);
            for tuple in gates.tuples(state) {
                ticker.tick(1 + bag.children.len() / 8)?;
                any = any.or(gates.truth(tuple, wires));
            }
            wires[gates.fact_count() + state] = any.store();
        }
        Ok(())
    }
}
