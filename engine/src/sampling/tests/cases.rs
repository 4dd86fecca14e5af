//! Lineages to test on, and their frequencies from the definitions.

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::blocks::{BlockId, FactId};
use crate::circuit::{Bag, BagId, Circuit, StateId, Tuple};
use crate::lineage::{Component, Lineage};
use crate::real::Real;

pub const TRUE: u32 = StateId::TRUE.0;

/// A tuple's facts and child states.
pub type Row = (Vec<u32>, Vec<u32>);

pub fn rng(seed: u64) -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(seed)
}

#[derive(Default)]
pub struct Builder {
    circuit: Circuit,
    block_of: Vec<BlockId>,
    stay: Vec<f64>,
}

impl Builder {
    /// Adds a block and returns its first fact.
    pub fn block(&mut self, stay: &[f64]) -> u32 {
        let (first, block) = (self.stay.len(), self.block_of.last().map_or(0, |block| block.0 + 1));
        self.stay.extend(stay);
        self.block_of.resize(self.stay.len(), BlockId(block));
        first as u32
    }

    pub fn bag(&mut self, children: &[u32], states: &[Vec<Row>]) -> u32 {
        let mut bag = Bag::new(children.iter().copied().map(BagId).collect());
        for tuples in states {
            for (facts, below) in tuples {
                let facts: Vec<_> = facts.iter().copied().map(FactId).collect();
                let below: Vec<_> = below.iter().copied().map(StateId).collect();
                bag.push_tuple(Tuple { facts: &facts, below: &below });
            }
            bag.end_state();
        }
        self.circuit.push(bag).0
    }

    pub fn finish(self) -> Lineage {
        let components = vec![Component { weight: Real::ONE, stay: self.stay }];
        Lineage { circuit: self.circuit, block_of: self.block_of, components }
    }
}

/// One bag: an OR of witnesses over blocks with these probabilities.
pub fn witnesses(blocks: &[&[f64]], witnesses: &[&[u32]]) -> Lineage {
    let mut builder = Builder::default();
    blocks.iter().for_each(|block| _ = builder.block(block));
    builder.bag(&[], &[witnesses.iter().map(|facts| (facts.to_vec(), vec![])).collect()]);
    builder.finish()
}

/// A small random tree of bags whose states overlap. If `tangled`, tuples take facts of any block.
pub fn random(seed: u64, tangled: bool) -> Lineage {
    let mut rng = rng(seed);
    let mut builder = Builder::default();
    let bags = rng.random_range(1..=4);
    let (mut blocks, mut roots) = (Vec::new(), Vec::<(u32, u32)>::new());
    for index in 0..bags {
        if !tangled {
            blocks.clear();
        }
        for _ in 0..2 {
            let size = rng.random_range(1..=2);
            let stay = match rng.random_range(0..8) {
                0 => vec![1.0 / size as f64; size],
                1 | 2 => vec![1.0 / (size + 1) as f64; size],
                _ => (0..size).map(|_| rng.random_range(0.05..0.5)).collect(),
            };
            blocks.push((builder.block(&stay), size as u32));
        }
        let last = index + 1 == bags;
        let children = roots.split_off(if last { 0 } else { rng.random_range(0..=roots.len()) });
        let mut tuple = |_| {
            let picked = rand::seq::index::sample(&mut rng, blocks.len(), 2).into_vec();
            let count = [0, 1, 1, 1, 1, 1, 2, 2][rng.random_range(usize::from(children.is_empty())..8)];
            let fact = |&at: &usize| {
                let (first, size) = blocks[if tangled { rng.random_range(0..blocks.len()) } else { at }];
                first + rng.random_range(0..size)
            };
            let facts = picked[..count].iter().map(fact).collect();
            let below = |&(_, states): &(u32, u32)| {
                if rng.random_ratio(1, 10) { TRUE } else { rng.random_range(0..states) }
            };
            (facts, children.iter().map(below).collect())
        };
        let count = if last { 1 } else { 1 + (seed + index) % 3 };
        let states: Vec<Vec<Row>> =
            (0..count).map(|state| (0..2 + (seed / 3 + state) % 2).map(&mut tuple).collect()).collect();
        let children: Vec<_> = children.iter().map(|child| child.0).collect();
        roots.push((builder.bag(&children, &states), count as u32));
    }
    builder.finish()
}

/// Replaces the distribution by `count` components, each up to `spread` rarer in each fact.
pub fn mixed(mut lineage: Lineage, count: usize, spread: f64) -> Lineage {
    let mut rng = rng(count as u64);
    let base = lineage.components.remove(0).stay;
    for index in 1..=count {
        let weight = Real::from(2.0 * index as f64 / (count * (count + 1)) as f64);
        let most = spread * index as f64 / count as f64;
        let stay = base.iter().map(|stay| stay * (1.0 - most * rng.random_range(0.5..1.0))).collect();
        lineage.components.push(Component { weight, stay });
    }
    lineage
}

/// The frequency, by going through every repair.
pub fn brute_force(lineage: &Lineage) -> f64 {
    fn holds(circuit: &Circuit, bag: &Bag, state: StateId, kept: &[bool]) -> bool {
        state == StateId::TRUE
            || bag.tuples(state).any(|tuple| {
                let mut below = bag.children().iter().zip(tuple.below);
                tuple.facts.iter().all(|fact| kept[fact.0 as usize])
                    && below.all(|(&child, &state)| holds(circuit, circuit.bag(child), state, kept))
            })
    }
    fn sum(lineage: &Lineage, stay: &[f64], first: usize, kept: &mut [bool]) -> f64 {
        let Some(block) = lineage.block_of.get(first) else {
            return f64::from(holds(&lineage.circuit, lineage.circuit.root(), StateId(0), kept));
        };
        let end = lineage.block_of.partition_point(|other| other <= block);
        let mut total = (1.0 - stay[first..end].iter().sum::<f64>()).max(0.0) * sum(lineage, stay, end, kept);
        for fact in first..end {
            kept[fact] = true;
            total += stay[fact] * sum(lineage, stay, end, kept);
            kept[fact] = false;
        }
        total
    }
    let under = |part: &Component| sum(lineage, &part.stay, 0, &mut vec![false; part.stay.len()]);
    lineage.components.iter().map(|part| part.weight.to_f64() * under(part)).sum()
}

/// Layers of edges, from the last table to the first: each edge's source, target and probability.
pub struct Chain {
    nodes: usize,
    layers: Vec<Vec<(usize, usize, f64)>>,
}

impl Chain {
    /// Each node has 6 edges in blocks of 2, but in every fifth table one edge in a block of 99.
    pub fn hard(tables: usize, nodes: usize) -> Self {
        let mut rng = rng(1);
        let layers = (1..=tables).rev().map(|table| {
            let (degree, stay) = if table % 5 == 0 { (1, 0.01) } else { (6, 1.0 / 3.0) };
            let mut edges = Vec::new();
            for source in 0..nodes {
                let targets = rand::seq::index::sample(&mut rng, nodes, degree);
                edges.extend(targets.iter().map(|target| (source, target, stay)));
            }
            edges
        });
        Self { nodes, layers: layers.collect() }
    }

    pub fn lineage(&self) -> Lineage {
        let mut builder = Builder::default();
        let mut children = Vec::new();
        for (index, edges) in self.layers.iter().enumerate() {
            let count = if index + 1 == self.layers.len() { 1 } else { self.nodes };
            let mut states = vec![Vec::new(); count];
            for &(source, target, stay) in edges {
                states[source % count]
                    .push((vec![builder.block(&[stay])], vec![target as u32; children.len()]));
            }
            children = vec![builder.bag(&children, &states)];
        }
        builder.finish()
    }

    /// The frequency, from the distribution of the set of nodes that reach the end.
    pub fn exact(&self) -> f64 {
        let mut sets = vec![0.0; 1 << self.nodes];
        sets[(1 << self.nodes) - 1] = 1.0;
        for edges in &self.layers {
            let mut next = vec![0.0; sets.len()];
            for (set, &mass) in sets.iter().enumerate().skip(1) {
                let mut cut = vec![1.0; self.nodes];
                edges
                    .iter()
                    .filter(|edge| set >> edge.1 & 1 == 1)
                    .for_each(|edge| cut[edge.0] *= 1.0 - edge.2);
                for (reached, total) in next.iter_mut().enumerate() {
                    let each = cut
                        .iter()
                        .enumerate()
                        .map(|(node, &cut)| if reached >> node & 1 == 1 { 1.0 - cut } else { cut });
                    *total += mass * each.product::<f64>();
                }
            }
            sets = next;
        }
        sets[1..].iter().sum()
    }
}
