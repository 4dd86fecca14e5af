//! The three samplers written the plain way, one sample at a time: the baseline for the bit lanes.
//!
//! They take a decomposable lineage of one component in which no tuple skips a child.

use std::ops::Range;

use ocqa_engine::circuit::{Bag, StateId, Tuple};
use ocqa_engine::lineage::Lineage;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

pub struct Plain<'a> {
    bags: &'a [Bag],
    lineage: &'a Lineage,
    stay: &'a [f64],
    /// The facts of each block, and the blocks of each bag.
    facts: Vec<Range<usize>>,
    blocks: Vec<Vec<usize>>,
    kept: Vec<bool>,
    /// For each bag, which states are true.
    truth: Vec<Vec<bool>>,
    rng: Xoshiro256PlusPlus,
}

/// The particles of one state, each the true states of its bag as bits. All weigh the same within
/// a tuple; `until` holds the running sum of the weights.
#[derive(Default)]
struct Pool {
    until: Vec<f64>,
    bits: Vec<u64>,
}

fn states(bag: &Bag) -> impl Iterator<Item = StateId> {
    (0..bag.state_count() as u32).map(StateId)
}

fn total(until: &[f64]) -> f64 {
    until.last().copied().unwrap_or(0.0)
}

impl<'a> Plain<'a> {
    pub fn new(lineage: &'a Lineage) -> Self {
        let bags = &lineage.circuit.bags;
        let mut facts: Vec<Range<usize>> = Vec::new();
        for block in lineage.block_of.chunk_by(PartialEq::eq) {
            let start = facts.last().map_or(0, |facts| facts.end);
            facts.push(start..start + block.len());
        }
        let blocks = bags.iter().map(|bag| {
            let facts = (0..bag.tuple_count()).flat_map(|tuple| bag.tuple(tuple).facts);
            let mut blocks: Vec<_> = facts.map(|fact| lineage.block_of[fact.0 as usize].0 as usize).collect();
            blocks.sort_unstable();
            blocks.dedup();
            blocks
        });
        Self {
            bags,
            lineage,
            stay: &lineage.components[0].stay,
            facts,
            blocks: blocks.collect(),
            kept: vec![false; lineage.block_of.len()],
            truth: bags.iter().map(|bag| vec![false; bag.state_count()]).collect(),
            rng: Xoshiro256PlusPlus::seed_from_u64(1),
        }
    }

    fn draw(&mut self, bag: usize) {
        for &block in &self.blocks[bag] {
            let mut left: f64 = self.rng.random();
            for fact in self.facts[block].clone() {
                self.kept[fact] = (0.0..self.stay[fact]).contains(&left);
                left -= self.stay[fact];
            }
        }
    }

    fn force(&mut self, tuple: Tuple<'_>) {
        for fact in tuple.facts.iter().map(|fact| fact.0 as usize) {
            self.kept[self.facts[self.lineage.block_of[fact].0 as usize].clone()].fill(false);
            self.kept[fact] = true;
        }
    }

    fn stays(&self, tuple: Tuple<'_>) -> bool {
        tuple.facts.iter().all(|fact| self.kept[fact.0 as usize])
    }

    fn holds(&self, bag: &Bag, tuple: Tuple<'_>) -> bool {
        let mut below = bag.children().iter().zip(tuple.below);
        self.stays(tuple) && below.all(|(child, state)| self.truth[child.0 as usize][state.0 as usize])
    }

    fn evaluate(&mut self, index: usize) {
        let bag = &self.bags[index];
        for state in states(bag) {
            self.truth[index][state.0 as usize] = bag.tuples(state).any(|tuple| self.holds(bag, tuple));
        }
    }

    /// The product of a tuple's facts' probabilities and of `value` of its child states.
    fn weigh(&self, bag: &Bag, tuple: Tuple<'_>, value: impl Fn(usize, usize) -> f64) -> f64 {
        let below = bag
            .children()
            .iter()
            .zip(tuple.below)
            .map(|(child, state)| value(child.0 as usize, state.0 as usize));
        tuple.facts.iter().map(|fact| self.stay[fact.0 as usize]).chain(below).product()
    }

    fn pick(&mut self, until: &[f64]) -> usize {
        let point = self.rng.random::<f64>() * total(until);
        until.partition_point(|&end| end <= point).min(until.len() - 1)
    }

    pub fn monte_carlo(&mut self, samples: usize) -> f64 {
        let mut hits = 0;
        for _ in 0..samples {
            for bag in 0..self.bags.len() {
                self.draw(bag);
                self.evaluate(bag);
            }
            hits += usize::from(self.truth[self.bags.len() - 1][0]);
        }
        hits as f64 / samples as f64
    }

    pub fn karp_luby(&mut self, samples: usize) -> f64 {
        let bags = self.bags;
        let mut until: Vec<Vec<Vec<f64>>> = Vec::new();
        for bag in bags {
            let sums = |state| {
                let weights = bag
                    .tuples(state)
                    .map(|tuple| self.weigh(bag, tuple, |child, state| total(&until[child][state])));
                weights
                    .scan(0.0, |sum, weight| Some(std::mem::replace(sum, *sum + weight) + weight))
                    .collect()
            };
            until.push(states(bag).map(sums).collect());
        }
        let mut counts: Vec<_> = bags.iter().map(|bag| vec![0.0; bag.state_count()]).collect();
        let (mut wanted, mut score) = (vec![StateId(0); bags.len()], 0.0);
        for _ in 0..samples {
            for (index, bag) in bags.iter().enumerate().rev() {
                let state = wanted[index];
                let tuple =
                    bag.tuple(bag.tuple_range(state).start + self.pick(&until[index][state.0 as usize]));
                self.draw(index);
                self.force(tuple);
                for (child, &state) in bag.children().iter().zip(tuple.below) {
                    wanted[child.0 as usize] = state;
                }
            }
            for (index, bag) in bags.iter().enumerate() {
                for state in states(bag) {
                    let count = |tuple: Tuple<'_>| {
                        let below = bag.children().iter().zip(tuple.below);
                        below
                            .map(|(child, state)| counts[child.0 as usize][state.0 as usize])
                            .product::<f64>()
                    };
                    counts[index][state.0 as usize] =
                        bag.tuples(state).filter(|&tuple| self.stays(tuple)).map(count).sum();
                }
            }
            score += 1.0 / counts[bags.len() - 1][0];
        }
        total(&until[bags.len() - 1][0]) * score / samples as f64
    }

    /// One run with `each` particles for every tuple. A particle takes the same work as one of the
    /// engine's: a particle of each child, a draw of the bag's blocks, and all the bag's states.
    pub fn fpras(&mut self, each: usize) -> f64 {
        let mut pools: Vec<Vec<Pool>> = Vec::new();
        for (index, bag) in self.bags.iter().enumerate() {
            let mut own = Vec::new();
            for state in states(bag) {
                let mut pool = Pool::default();
                for (position, tuple) in bag.tuples(state).enumerate() {
                    let weight = self.weigh(bag, tuple, |child, state| total(&pools[child][state].until))
                        / each as f64;
                    for _ in 0..if weight > 0.0 { each } else { 0 } {
                        for (child, state) in bag.children().iter().zip(tuple.below) {
                            self.load(child.0 as usize, &pools[child.0 as usize][state.0 as usize]);
                        }
                        self.draw(index);
                        self.force(tuple);
                        self.evaluate(index);
                        if !bag.tuples(state).take(position).any(|earlier| self.holds(bag, earlier)) {
                            let pack = |states: &[bool]| {
                                states.iter().rfold(0, |word, &bit| word << 1 | u64::from(bit))
                            };
                            pool.bits.extend(self.truth[index].chunks(64).map(pack));
                            pool.until.push(total(&pool.until) + weight);
                        }
                    }
                }
                own.push(pool);
            }
            pools.push(own);
        }
        total(&pools[self.bags.len() - 1][0].until)
    }

    fn load(&mut self, bag: usize, pool: &Pool) {
        let particle = &pool.bits[self.pick(&pool.until) * self.truth[bag].len().div_ceil(64)..];
        for (state, truth) in self.truth[bag].iter_mut().enumerate() {
            *truth = particle[state / 64] >> (state % 64) & 1 == 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use ocqa_engine::control::Unlimited;
    use ocqa_engine::request::{Accuracy, Method};
    use ocqa_engine::sampling;

    use super::Plain;
    use crate::families;

    #[test]
    fn the_baselines_estimate_what_the_engine_does() {
        for case in [families::key_chain(3), families::edge_chain(5, 8), families::star(2)] {
            let accuracy = Accuracy { epsilon: 0.02, delta: 1e-3 };
            let engine = sampling::estimate(&case.lineage, Method::Auto, accuracy, 1, 1, &Unlimited).unwrap();
            let mut plain = Plain::new(&case.lineage);
            for found in [plain.monte_carlo(10_000), plain.karp_luby(10_000), plain.fpras(200)] {
                assert!((found / engine.frequency.to_f64() - 1.0).abs() < 0.15, "{}: {found}", case.name);
            }
        }
    }
}
