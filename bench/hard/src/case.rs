//! A Boolean query's circuit under `repairs`, built from the rows of its bags.

use std::collections::{BTreeMap, BTreeSet};

use ocqa_engine::blocks::{BlockId, Blocks, Fact, FactId};
use ocqa_engine::circuit::{Bag, BagId, Circuit, StateId, Tuple};
use ocqa_engine::lineage::{Component, Lineage};
use ocqa_engine::real::Real;

/// A tuple, with its state and its children's states given by the values that they stand for.
pub struct Row {
    pub key: usize,
    pub facts: Vec<FactId>,
    pub below: Vec<usize>,
}

pub struct Case {
    pub name: String,
    pub blocks: Blocks,
    pub circuit: Circuit,
    /// The same circuit, as the samplers take it.
    pub lineage: Lineage,
}

#[derive(Default)]
pub struct Builder {
    blocks: Blocks,
    bags: Vec<(Vec<usize>, Vec<Row>)>,
}

impl Builder {
    /// Adds a block and returns its first fact.
    pub fn block(&mut self, size: usize) -> FactId {
        let first = self.blocks.fact_count() as u64;
        let label = |fact: u64| fact.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32);
        self.blocks.push((first..first + size as u64).map(|fact| Fact { label: label(fact), trust: 1.0 }));
        FactId(first as u32)
    }

    /// Adds a bag, without the rows that find no match in a child. The last bag is the root.
    pub fn bag(&mut self, children: Vec<usize>, mut rows: Vec<Row>) -> usize {
        for (position, &child) in children.iter().enumerate() {
            let keys: BTreeSet<_> = self.bags[child].1.iter().map(|row| row.key).collect();
            rows.retain(|row| keys.contains(&row.below[position]));
        }
        rows.sort_by_key(|row| row.key);
        self.bags.push((children, rows));
        self.bags.len() - 1
    }

    pub fn finish(mut self, name: String) -> Case {
        for parent in (0..self.bags.len()).rev() {
            for (position, child) in self.bags[parent].0.clone().into_iter().enumerate() {
                let keys: BTreeSet<_> = self.bags[parent].1.iter().map(|row| row.below[position]).collect();
                self.bags[child].1.retain(|row| keys.contains(&row.key));
            }
        }
        let facts: BTreeSet<_> = self.bags.iter().flat_map(|bag| &bag.1).flat_map(|row| &row.facts).collect();
        let facts: Vec<_> = facts.into_iter().copied().collect();
        let (mut block_of, mut stay) = (Vec::new(), Vec::new());
        for (block, facts) in
            (0..).zip(facts.chunk_by(|&a, &b| self.blocks.block_of(a) == self.blocks.block_of(b)))
        {
            block_of.resize(block_of.len() + facts.len(), BlockId(block));
            stay.resize(block_of.len(), 1.0 / (self.blocks.size(self.blocks.block_of(facts[0])) + 1) as f64);
        }
        let renumbered = self.circuit(|fact| FactId(facts.partition_point(|&other| other < fact) as u32));
        let components = vec![Component { weight: Real::ONE, stay }];
        let lineage = Lineage { circuit: renumbered, block_of, components };
        Case { name, circuit: self.circuit(|fact| fact), blocks: self.blocks, lineage }
    }

    fn circuit(&self, rename: impl Fn(FactId) -> FactId) -> Circuit {
        let mut circuit = Circuit::default();
        let mut states: Vec<BTreeMap<usize, StateId>> = Vec::new();
        for (children, rows) in &self.bags {
            let mut bag = Bag::new(children.iter().map(|&child| BagId(child as u32)).collect());
            let mut own = BTreeMap::new();
            for rows in rows.chunk_by(|a, b| a.key == b.key) {
                for row in rows {
                    let facts: Vec<_> = row.facts.iter().copied().map(&rename).collect();
                    let below: Vec<_> =
                        children.iter().zip(&row.below).map(|(&child, key)| states[child][key]).collect();
                    bag.push_tuple(Tuple { facts: &facts, below: &below });
                }
                own.insert(rows[0].key, bag.end_state());
            }
            states.push(own);
            circuit.push(bag);
        }
        circuit
    }
}
