//! Databases, circuits and requests for the tests.

use std::collections::BTreeMap;

use ocqa_engine::answers;
use ocqa_engine::blocks::{BlockId, Blocks, Census, Fact, FactId};
use ocqa_engine::circuit::{Bag, BagId, Circuit, StateId, Tuple};
use ocqa_engine::control::Unlimited;
use ocqa_engine::request::{Estimate, Method, Request, Semantics};
use rand::prelude::*;

pub type Random = rand_xoshiro::Xoshiro256PlusPlus;

pub const MAX_DIGITS: u64 = 131_072;

/// Adds a block of facts of trust 0.5.
pub fn block(blocks: &mut Blocks, size: usize) -> Vec<FactId> {
    let first = blocks.fact_count();
    let id = blocks.push((first..first + size).map(|label| Fact { label: label as u64, trust: 0.5 }));
    blocks.range(id).map(FactId).collect()
}

pub fn blocks(sizes: &[usize]) -> Blocks {
    let mut blocks = Blocks::default();
    sizes.iter().for_each(|&size| drop(block(&mut blocks, size)));
    blocks
}

pub fn ids(blocks: &Blocks) -> impl Iterator<Item = BlockId> + use<> {
    (0..blocks.block_count() as u32).map(BlockId)
}

/// The same facts, each in a block of its own under `subsets`.
pub fn under(semantics: Semantics, blocks: &Blocks) -> Blocks {
    if semantics != Semantics::Subsets {
        return blocks.clone();
    }
    let mut single = Blocks::default();
    for fact in 0..blocks.fact_count() as u32 {
        single.push([blocks.fact(FactId(fact))]);
    }
    single
}

pub fn request(semantics: Semantics, method: Method, blocks: &Blocks) -> Request {
    let mut census = Census::new();
    ids(blocks).for_each(|block| *census.entry(blocks.size(block) as u64).or_default() += 1);
    Request { semantics, method, census, ..Request::default() }
}

pub type Row = (Vec<FactId>, Vec<StateId>);

pub fn bag(children: &[BagId], states: impl IntoIterator<Item = Vec<Row>>) -> Bag {
    let mut bag = Bag::new(children.to_vec());
    for state in states {
        state.iter().for_each(|(facts, below)| bag.push_tuple(Tuple { facts, below }));
        bag.end_state();
    }
    bag
}

/// A circuit of one bag, from the witnesses of each answer.
pub fn flat(answers: impl IntoIterator<Item = Vec<Vec<FactId>>>) -> Circuit {
    let state = |witnesses: Vec<Vec<FactId>>| witnesses.into_iter().map(|facts| (facts, vec![])).collect();
    Circuit { bags: vec![bag(&[], answers.into_iter().map(state))] }
}

/// The witnesses of a state.
pub fn witnesses(circuit: &Circuit, bag: &Bag, state: StateId) -> Vec<Vec<FactId>> {
    if state == StateId::TRUE {
        return vec![vec![]];
    }
    let of_tuple = |tuple: Tuple<'_>| {
        bag.children().iter().zip(tuple.below).fold(vec![tuple.facts.to_vec()], |some, (&child, &below)| {
            let more = witnesses(circuit, circuit.bag(child), below);
            some.iter().flat_map(|a| more.iter().map(move |b| [&a[..], b].concat())).collect()
        })
    };
    bag.tuples(state).flat_map(of_tuple).collect()
}

pub fn flattened(circuit: &Circuit) -> Circuit {
    flat(
        (0..circuit.root().state_count() as u32)
            .map(|state| witnesses(circuit, circuit.root(), StateId(state))),
    )
}

/// One table of a chain query: each row joins a node on its left to one on its right.
pub type Table = Vec<(u32, FactId, u32)>;

/// The Boolean query that joins the tables in a row, as a circuit rooted at one of them.
pub fn chain(tables: &[Table], root: usize) -> Circuit {
    type Side = Option<(BagId, BTreeMap<u32, StateId>)>;
    let link = |side: &Side, node| {
        side.as_ref().map_or(Some(None), |side| side.1.get(&node).map(|&state| Some(state)))
    };
    let mut circuit = Circuit::default();
    let mut climb = |tables: Vec<Table>| {
        tables.iter().fold(None, |side: Side, table| {
            let mut states = BTreeMap::<u32, Vec<Row>>::new();
            for &(near, fact, far) in table {
                if let Some(below) = link(&side, far) {
                    states.entry(near).or_default().push((vec![fact], Vec::from_iter(below)));
                }
            }
            let numbers = states.keys().copied().zip((0..).map(StateId)).collect();
            Some((circuit.push(bag(&Vec::from_iter(side.map(|side| side.0)), states.into_values())), numbers))
        })
    };
    let mirrored = |table: &Table| table.iter().map(|&(left, fact, right)| (right, fact, left)).collect();
    let left = climb(tables[..root].iter().map(mirrored).collect());
    let right = climb(tables[root + 1..].iter().rev().cloned().collect());
    let row =
        |&(a, fact, b): &_| Some((vec![fact], link(&left, a)?.into_iter().chain(link(&right, b)?).collect()));
    let children: Vec<_> = left.iter().chain(&right).map(|side| side.0).collect();
    circuit.push(bag(&children, [tables[root].iter().filter_map(row).collect()]));
    circuit
}

/// The same circuit with everything numbered and listed in another order, and for each old answer
/// and fact its new number.
pub fn shuffled(
    circuit: &Circuit,
    blocks: &Blocks,
    random: &mut Random,
) -> (Circuit, Blocks, Vec<StateId>, Vec<FactId>) {
    fn mixed<T>(items: impl Iterator<Item = T>, random: &mut Random) -> Vec<T> {
        let mut items: Vec<T> = items.collect();
        items.shuffle(random);
        items
    }
    let (mut new_blocks, mut new_fact) = (Blocks::default(), vec![FactId(0); blocks.fact_count()]);
    for block in mixed(ids(blocks), random) {
        let facts = mixed(blocks.range(block), random);
        (new_blocks.fact_count() as u32..)
            .zip(&facts)
            .for_each(|(new, &old)| new_fact[old as usize] = FactId(new));
        new_blocks.push(facts.iter().map(|&old| blocks.fact(FactId(old))));
    }
    let (mut new_circuit, mut new_state) = (Circuit::default(), Vec::<Vec<StateId>>::new());
    for old in &circuit.bags {
        let (mut numbers, mut states) = (vec![StateId(0); old.state_count()], Vec::new());
        for state in mixed(0..old.state_count(), random) {
            numbers[state] = StateId(states.len() as u32);
            let row = |tuple: Tuple<'_>| {
                let links = old.children().iter().zip(tuple.below);
                let below =
                    links.map(|(child, &s)| *new_state[child.0 as usize].get(s.0 as usize).unwrap_or(&s));
                (mixed(tuple.facts.iter().map(|fact| new_fact[fact.0 as usize]), random), below.collect())
            };
            let rows: Vec<Row> = old.tuples(StateId(state as u32)).map(row).collect();
            states.push(mixed(rows.into_iter(), random));
        }
        new_circuit.push(bag(old.children(), states));
        new_state.push(numbers);
    }
    (new_circuit, new_blocks, new_state.pop().unwrap(), new_fact)
}

/// The estimate of a circuit's first answer.
pub fn first(circuit: &Circuit, blocks: &Blocks, request: &Request) -> Estimate {
    answers::frequencies(circuit, blocks, request, &Unlimited).unwrap()[0].unwrap_or(Estimate::IMPOSSIBLE)
}

#[track_caller]
pub fn assert_exact(found: Estimate, expected: f64) {
    assert_eq!((found.method, found.low, found.high), (Method::Exact, found.frequency, found.frequency));
    let frequency = found.frequency.to_f64();
    assert!((frequency - expected).abs() <= 1e-11 * expected, "{frequency} is not {expected}");
}
