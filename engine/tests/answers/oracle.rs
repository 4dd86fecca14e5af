//! Every repair of a small database, from the definitions. A repair is a bit mask of facts.

use std::collections::BTreeMap;

use ocqa_engine::blocks::{Blocks, FactId};
use ocqa_engine::circuit::{Bag, Circuit, StateId};
use ocqa_engine::request::Semantics;

use crate::build::ids;

/// The weight of each possible repair: a count if the semantics has one, else a probability.
pub struct Oracle(pub BTreeMap<u32, f64>);

/// Follows every complete sequence of operations from `database`.
fn follow(
    conflicts: &[u32],
    database: u32,
    weight: f64,
    uniform_steps: bool,
    found: &mut BTreeMap<u32, f64>,
) {
    let pairs = || conflicts.iter().copied().filter(move |pair| pair & !database == 0);
    let doomed = pairs().fold(0, |facts, pair| facts | pair);
    if doomed == 0 {
        *found.entry(database).or_default() += weight;
        return;
    }
    let operations = || {
        (0..u32::BITS - doomed.leading_zeros()).map(|f| doomed & 1 << f).filter(|&f| f != 0).chain(pairs())
    };
    let weight = if uniform_steps { weight / operations().count() as f64 } else { weight };
    operations().for_each(|deleted| follow(conflicts, database & !deleted, weight, uniform_steps, found));
}

/// A block's outcomes under the semantics in which blocks are independent.
fn outcomes(semantics: Semantics, facts: &[(u32, f64)]) -> Vec<(u32, f64)> {
    let each = facts.iter().map(|fact| (fact.0, 1.0));
    match semantics {
        Semantics::Repairs | Semantics::Subsets => each.chain([(0, 1.0)]).collect(),
        Semantics::SubsetRepairs => each.collect(),
        _ => {
            let empty: f64 = facts.iter().map(|fact| 1.0 - fact.1).product();
            let sum: f64 = facts.iter().map(|fact| fact.1).sum();
            let kept = facts.iter().map(|&(fact, trust)| (fact, (1.0 - empty) * trust / sum));
            kept.chain([(0, empty)]).filter(|outcome| outcome.1 > 0.0).collect()
        }
    }
}

pub fn holds(circuit: &Circuit, bag: &Bag, state: StateId, repair: u32) -> bool {
    state == StateId::TRUE
        || bag.tuples(state).any(|tuple| {
            let mut links = bag.children().iter().zip(tuple.below);
            tuple.facts.iter().all(|fact| repair >> fact.0 & 1 != 0)
                && links.all(|(&child, &below)| holds(circuit, circuit.bag(child), below, repair))
        })
}

impl Oracle {
    pub fn new(semantics: Semantics, blocks: &Blocks) -> Self {
        let mut found = BTreeMap::new();
        if matches!(semantics, Semantics::Sequences | Semantics::Operations) {
            let pairs = |facts: std::ops::Range<u32>| {
                facts.clone().flat_map(move |a| (facts.start..a).map(move |b| 1 << a | 1 << b))
            };
            let conflicts: Vec<u32> = ids(blocks).flat_map(|block| pairs(blocks.range(block))).collect();
            follow(
                &conflicts,
                (1 << blocks.fact_count()) - 1,
                1.0,
                semantics == Semantics::Operations,
                &mut found,
            );
            return Self(found);
        }
        found.insert(0, 1.0);
        for block in ids(blocks) {
            let facts: Vec<_> =
                blocks.range(block).map(|fact| (1 << fact, blocks.fact(FactId(fact)).trust)).collect();
            let outcomes = outcomes(semantics, &facts);
            let extend =
                |(&repair, &weight): (&u32, &f64)| outcomes.iter().map(move |o| (repair | o.0, weight * o.1));
            found = found.iter().flat_map(extend).collect();
        }
        Self(found)
    }

    pub fn weight(&self, event: impl Fn(u32) -> bool) -> f64 {
        self.0.iter().filter(|entry| event(*entry.0)).map(|entry| entry.1).sum()
    }

    pub fn total(&self) -> f64 {
        self.weight(|_| true)
    }
}
