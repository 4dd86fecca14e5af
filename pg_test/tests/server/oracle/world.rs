//! Small random databases, and their repairs as the definitions give them.
//!
//! Nothing here knows of blocks. A repair is what is left when operations on conflicting pairs have
//! been applied until none applies.

use std::collections::BTreeMap;

use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};

pub const TABLES: usize = 4;
pub const COLUMNS: [&str; 3] = ["a", "b", "c"];

#[derive(Clone, Debug, PartialEq)]
pub struct Fact {
    pub table: usize,
    pub values: [Option<i32>; 3],
    pub trust: f64,
}

#[derive(Debug)]
pub struct World {
    /// The number of leading columns in each table's key; 0 for no key.
    pub keys: [usize; TABLES],
    pub facts: Vec<Fact>,
    /// Facts by number, shuffled, and some of them twice.
    pub rows: Vec<usize>,
}

/// A set of facts, one bit each.
pub type Set = u32;

impl World {
    /// At most `conflicting` facts conflict, of at most `facts`.
    pub fn random(rng: &mut impl Rng, facts: usize, conflicting: u32) -> World {
        loop {
            let mut world = World {
                keys: [(); TABLES].map(|()| *[0, 1, 1, 1, 2].choose(rng).unwrap()),
                facts: Vec::new(),
                rows: Vec::new(),
            };
            for number in 0..facts {
                let values =
                    [(); 3].map(|()| rng.random_bool(0.93).then(|| *[0, 0, 1, 1, 2].choose(rng).unwrap()));
                let fact = Fact {
                    table: number % TABLES,
                    values,
                    trust: *[0.0, 0.25, 0.5, 0.5, 0.75, 1.0].choose(rng).unwrap(),
                };
                let known = world.facts.iter().position(|other| *other == fact);
                world.rows.extend(vec![
                    known.unwrap_or(world.facts.len());
                    if rng.random_bool(0.15) { 2 } else { 1 }
                ]);
                world.facts.extend(known.is_none().then_some(fact));
            }
            world.rows.shuffle(rng);
            if (conflicting / 2..=conflicting).contains(&world.in_conflict().count_ones()) {
                return world;
            }
        }
    }

    fn all(&self) -> Set {
        (1 << self.facts.len()) - 1
    }

    fn members(&self, set: Set) -> impl Iterator<Item = usize> + Clone + use<> {
        (0..self.facts.len()).filter(move |fact| set >> fact & 1 == 1)
    }

    /// The facts that conflict with one.
    fn rivals(&self, fact: usize) -> Set {
        let (one, key) = (&self.facts[fact], self.keys[self.facts[fact].table]);
        let conflicts = |&other: &usize| {
            let other = &self.facts[other];
            key > 0
                && one != other
                && one.table == other.table
                && (0..key).all(|c| one.values[c].is_some() && one.values[c] == other.values[c])
        };
        self.members(self.all()).filter(conflicts).map(|other| 1 << other).sum()
    }

    fn in_conflict(&self) -> Set {
        self.members(self.all()).filter(|&fact| self.rivals(fact) != 0).map(|fact| 1 << fact).sum()
    }

    /// The sets that one operation can delete from `set`.
    fn operations(&self, set: Set) -> Vec<Set> {
        let mut operations = Vec::new();
        for fact in self.members(set) {
            for rival in self.members(self.rivals(fact) & set) {
                operations.extend([1 << fact, 1 << fact | 1 << rival]);
            }
        }
        operations.sort_unstable();
        operations.dedup();
        operations
    }

    /// Each operational repair, with the number of sequences that reach it, and the chance of
    /// reaching it when each step picks an operation uniformly.
    fn operational(&self) -> Vec<(Set, f64, f64)> {
        let mut open = BTreeMap::from([(self.all(), (1.0, 1.0))]);
        let mut repairs = Vec::new();
        while let Some((set, (sequences, chance))) = open.pop_last() {
            let operations = self.operations(set);
            for operation in &operations {
                let next = open.entry(set & !operation).or_insert((0.0, 0.0));
                *next = (next.0 + sequences, next.1 + chance / operations.len() as f64);
            }
            repairs.extend(operations.is_empty().then_some((set, sequences, chance)));
        }
        repairs
    }

    fn trust(&self, repair: Set) -> f64 {
        let first_of_its_key =
            |&fact: &usize| self.rivals(fact) != 0 && self.rivals(fact).trailing_zeros() as usize > fact;
        let chance = |fact: usize| {
            let group = self.rivals(fact) | 1 << fact;
            let trusts = self.members(group).map(|member| self.facts[member].trust);
            let (none, sum) = (trusts.clone().map(|trust| 1.0 - trust).product::<f64>(), trusts.sum::<f64>());
            self.members(group & repair)
                .next()
                .map_or(none, |kept| (1.0 - none) * self.facts[kept].trust / sum.max(1e-300))
        };
        self.members(self.all()).filter(first_of_its_key).map(chance).product()
    }

    /// The repairs of positive weight. Under a semantics that has a count, the weights are counts.
    pub fn repairs(&self, semantics: &str) -> Vec<(Set, f64)> {
        if semantics == "subsets" {
            return (0..=self.all()).map(|set| (set, 1.0)).collect();
        }
        let maximal = |set: Set| self.members(self.all() & !set).all(|gone| self.rivals(gone) & set != 0);
        let weight = |(set, sequences, chance): (Set, f64, f64)| match semantics {
            "repairs" => (set, 1.0),
            "subset_repairs" => (set, maximal(set).into()),
            "sequences" => (set, sequences),
            "operations" => (set, chance),
            _ => (set, self.trust(set)),
        };
        self.operational().into_iter().map(weight).filter(|(_, weight)| *weight > 0.0).collect()
    }
}
