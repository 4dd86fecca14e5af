//! Random safe queries need no search, whatever the decomposition makes of them.

use std::collections::{BTreeMap, BTreeSet};

use ocqa_engine::answers;
use ocqa_engine::blocks::Blocks;
use ocqa_engine::circuit::Circuit;
use ocqa_engine::control::Unlimited;
use ocqa_engine::decompose::{Hypergraph, VariableId, decompose};
use ocqa_engine::join::{Table, Union};
use ocqa_engine::request::{Estimate, Method, Request, Semantics};
use rand::prelude::*;

use crate::build::{Random, assert_exact, block, flattened, request};

/// Sets of variables, as bits.
#[derive(Clone, Copy, Debug)]
struct Atom {
    key: u32,
    all: u32,
}

/// The test of Maslowski and Wijsen.
fn is_safe(atoms: &[Atom]) -> bool {
    let without = |gone: u32| atoms.iter().map(move |a| Atom { key: a.key & !gone, all: a.all & !gone });
    let grow = |reach, _| atoms.iter().filter(|a| a.all & reach != 0).fold(reach, |reach, a| reach | a.all);
    let Some(first) = atoms.iter().find(|atom| atom.all != 0) else { return true };
    let reach = atoms.iter().fold(first.all, grow);
    let (near, far): (Vec<Atom>, Vec<Atom>) = atoms.iter().partition(|atom| atom.all & reach != 0);
    if !far.is_empty() {
        return is_safe(&near) && is_safe(&far);
    }
    let in_every_key = atoms.iter().fold(u32::MAX, |all, atom| all & atom.key);
    let fixed = atoms.iter().filter(|atom| atom.key == 0).fold(in_every_key, |fixed, atom| fixed | atom.all);
    fixed != 0 && is_safe(&without(fixed).collect::<Vec<_>>())
}

fn variables(set: u32) -> Vec<VariableId> {
    (0..u32::BITS).filter(|bit| set >> bit & 1 != 0).map(VariableId).collect()
}

/// Random rows; a block also has a row that a filter hides, unless it is left without a conflict.
fn table(atom: Atom, values: u32, blocks: &mut Blocks, random: &mut Random) -> Table {
    let own = variables(atom.all);
    let mut by_key = BTreeMap::<Vec<u32>, BTreeSet<Vec<u32>>>::new();

    for _ in 0..values.pow(own.len() as u32) {
        let row: Vec<u32> = own.iter().map(|_| random.random_range(0..values)).collect();
        let key = own.iter().zip(&row).filter(|(v, _)| atom.key >> v.0 & 1 != 0).map(|(_, &value)| value);
        by_key.entry(key.collect()).or_default().insert(row);
    }
    let mut table = Table::new(own, 1);
    for rows in by_key.into_values() {
        let size = rows.len() + usize::from(random.random_bool(0.8));
        let mut facts = if size > 1 { block(blocks, size) } else { vec![] };
        rows.into_iter().for_each(|row| table.push(row, [facts.pop()], &Unlimited).unwrap());
    }
    table
}

fn circuit(atoms: &[Atom], answer: u32, blocks: &mut Blocks, random: &mut Random) -> Circuit {
    let graph = Hypergraph {
        edges: atoms.iter().map(|atom| variables(atom.all)).collect(),
        answer: variables(answer),
    };
    let tables = atoms.iter().map(|&atom| table(atom, 5, blocks, random)).collect();
    let mut union = Union::default();
    let joined =
        union.join(tables, &decompose(&graph, &Unlimited).unwrap(), &graph.answer, &Unlimited).unwrap();
    let answers = joined.values.len();
    union.add(joined, (0..answers as u32).collect());
    union.finish(answers, &Unlimited).unwrap().0
}

/// Solves the query on random rows without search, from its circuit and from its witnesses.
fn check(atoms: &[Atom], answer: u32, random: &mut Random) {
    let mut blocks = Blocks::default();
    let circuit = circuit(atoms, answer, &mut blocks, random);
    let semantics = if random.random() { Semantics::Repairs } else { Semantics::SubsetRepairs };
    let request = Request { exact_budget: 0, ..request(semantics, Method::Exact, &blocks) };
    let [nested, listed] = [&circuit, &flattened(&circuit)].map(|circuit| {
        let found = answers::frequencies(circuit, &blocks, &request, &Unlimited);
        found.unwrap_or_else(|stop| {
            panic!("{stop}: {} bags of {atoms:?}, answer {answer}", circuit.bags.len())
        })
    });
    for (nested, listed) in nested.into_iter().zip(listed) {
        let [nested, listed] = [nested, listed].map(|found| found.unwrap_or(Estimate::IMPOSSIBLE));
        assert_exact(nested, listed.frequency.to_f64());
        assert_eq!(nested.certain, listed.certain);
    }
}

#[test]
fn safe_queries_have_closed_forms() {
    let random = &mut Random::seed_from_u64(0);
    let mut tested = 0;
    while tested < 1000 {
        let count = random.random_range(2..=6);
        let atom = |_| {
            let all = (0..3).fold(0, |all, _| all | 1 << random.random_range(0..5));
            Atom { key: all & random.random::<u32>(), all }
        };
        let atoms: Vec<Atom> = (0..count).map(atom).collect();
        let answer = atoms[0].all & random.random::<u32>() & random.random::<u32>();
        let given: Vec<Atom> =
            atoms.iter().map(|a| Atom { key: a.key & !answer, all: a.all & !answer }).collect();
        let joined = |atom: &Atom| given.iter().filter(|other| other.all & atom.all != 0).count() > 1;
        if given.iter().all(joined) && is_safe(&given) {
            check(&atoms, answer, random);
            tested += 1;
        }
    }
}

#[test]
fn a_factor_deep_in_the_tree_is_found() {
    // Fixing the values of the atom without a key cuts off an atom two bags below the root.
    let random = &mut Random::seed_from_u64(0);
    for (atoms, answer) in
        [([(14, 14), (9, 25), (0, 20), (18, 26)], 8), ([(0, 20), (19, 19), (8, 12), (5, 5)], 0)]
    {
        for _ in 0..200 {
            check(&atoms.map(|(key, all)| Atom { key, all }), answer, random);
        }
    }
}
