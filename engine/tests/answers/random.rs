//! Seeded random circuits against the oracle.

use ocqa_engine::blocks::{Blocks, Fact, FactId};
use ocqa_engine::circuit::{BagId, Circuit, StateId};
use ocqa_engine::control::Unlimited;
use ocqa_engine::request::{Accuracy, Estimate, Method, Request, Semantics};
use ocqa_engine::{answers, count};
use rand::prelude::*;

use crate::build::*;
use crate::oracle::{Oracle, holds};

/// Blocks of 2 to 4 facts, as many as the oracle can enumerate.
fn database(semantics: Semantics, random: &mut Random) -> Blocks {
    let most = match semantics {
        Semantics::Sequences | Semantics::Operations | Semantics::Subsets => 10,
        _ => 17,
    };
    let mut blocks = Blocks::default();
    while let Some(&size) =
        [2, 2, 2, 3, 3, 4].choose(random).filter(|&size| blocks.fact_count() + size <= most)
    {
        let fact = |_| Fact {
            label: random.random(),
            trust: *[0.0, 0.2, 0.5, 0.5, 0.9, 1.0].choose(random).unwrap(),
        };
        blocks.push((0..size).map(fact));
    }
    under(semantics, &blocks)
}

/// A tree of bags with true tuples, empty states and repeats; half of them are decomposable.
fn circuit(blocks: &Blocks, random: &mut Random) -> Circuit {
    let (bags, decomposable) = (random.random_range(1..=4), random.random_bool(0.5));
    let owner: Vec<usize> = ids(blocks).map(|_| random.random_range(0..bags)).collect();
    let (mut circuit, mut orphans) = (Circuit::default(), Vec::<BagId>::new());
    let widest = if bags == 1 { 30 } else { 6 };
    for index in 0..bags {
        let is_own = |fact: &FactId| !decomposable || owner[blocks.block_of(*fact).0 as usize] == index;
        let own: Vec<FactId> = (0..blocks.fact_count() as u32).map(FactId).filter(is_own).collect();
        let children =
            orphans.split_off(if index + 1 == bags { 0 } else { random.random_range(0..=orphans.len()) / 2 });
        let longest = random.random_range(1..=if bags == 1 { 5 } else { 2 });
        let row = |random: &mut Random| {
            let len = if random.random_bool(if children.is_empty() { 0.01 } else { 0.15 }) {
                0
            } else {
                random.random_range(longest / 2..longest) + 1
            };
            let facts = (0..len).filter_map(|_| own.choose(random).copied()).collect();
            let below = |&child| match random.random_bool(0.1) {
                true => StateId::TRUE,
                false => StateId(random.random_range(0..circuit.bag(child).state_count() as u32)),
            };
            (facts, children.iter().map(below).collect())
        };
        let count = random.random_range(1..=4);
        let state = |_| (0..random.random_range(0..=widest)).map(|_| row(random)).collect();
        let states: Vec<Vec<Row>> = (0..count).map(state).collect();
        orphans.push(circuit.push(bag(&children, states)));
    }
    circuit
}

/// Calls `check` with random circuits under every semantics.
fn for_cases(
    databases: u64,
    circuits: usize,
    check: impl Fn(&Circuit, &Blocks, Request, &Oracle, &mut Random),
) {
    for (semantics, seed) in
        Semantics::ALL.into_iter().flat_map(|s| (0..databases).map(move |seed| (s, seed)))
    {
        let random = &mut Random::seed_from_u64(seed * 6 + semantics as u64);
        let blocks = database(semantics, random);
        let oracle = Oracle::new(semantics, &blocks);
        for _ in 0..circuits {
            let request = Request { seed: random.random(), ..request(semantics, Method::Auto, &blocks) };
            check(&circuit(&blocks, random), &blocks, request, &oracle, random);
        }
    }
}

/// The weight of the repairs with an answer, and whether that is all of them.
fn truth(circuit: &Circuit, answer: usize, oracle: &Oracle) -> (f64, bool) {
    let has = |repair| holds(circuit, circuit.root(), StateId(answer as u32), repair);
    (oracle.weight(has), oracle.0.keys().all(|&repair| has(repair)))
}

#[test]
fn exact_frequencies_and_counts_match_the_oracle() {
    for_cases(20, 40, |circuit, blocks, request, oracle, _| {
        let expected: Vec<_> =
            (0..circuit.root().state_count()).map(|answer| truth(circuit, answer, oracle)).collect();
        let exact = Request { method: Method::Exact, ..request.clone() };
        for circuit in [circuit, &flattened(circuit)] {
            let all = [&request, &exact]
                .map(|request| answers::frequencies(circuit, blocks, request, &Unlimited).unwrap());
            let cheap = answers::cheap_frequencies(circuit, blocks, &request, &Unlimited).unwrap().unwrap();
            for (found, &(weight, certain)) in
                all.iter().chain([&cheap]).flat_map(|found| found.iter().zip(&expected))
            {
                assert_eq!(found.map(|found| found.certain), (weight > 0.0).then_some(Some(certain)));
                assert_exact(found.unwrap_or(Estimate::IMPOSSIBLE), weight / oracle.total());
            }
            if request.semantics.has_count() {
                let counts = count::entailing(circuit, blocks, &request, 20, &Unlimited).unwrap();
                let count = |&(weight, _): &(f64, bool)| {
                    (weight > 0.0).then(|| ((weight as u64).into(), Method::Exact))
                };
                assert_eq!(counts, expected.iter().map(count).collect::<Vec<_>>());
            }
        }
    });
}

#[test]
fn samplers_match_the_oracle() {
    for_cases(5, 12, |circuit, blocks, request, oracle, _| {
        let accuracy = Accuracy { epsilon: 0.1, delta: 1e-6 };
        for method in [Method::MonteCarlo, Method::KarpLuby, Method::Fpras, Method::Auto] {
            let request = Request { method, accuracy, exact_budget: 0, ..request.clone() };
            for (answer, found) in
                answers::frequencies(circuit, blocks, &request, &Unlimited).unwrap().iter().enumerate()
            {
                let (weight, certain) = truth(circuit, answer, oracle);
                assert_eq!(found.is_some(), weight > 0.0);
                let (Some(found), expected) = (found, weight / oracle.total()) else { continue };
                assert_eq!(found.certain, Some(certain));
                assert!(found.method == method || method == Method::Auto || certain);
                assert!((found.frequency.to_f64() / expected - 1.0).abs() <= accuracy.epsilon);
                assert!(
                    found.low.to_f64() <= expected * (1.0 + 1e-9)
                        && expected <= found.high.to_f64() * (1.0 + 1e-9)
                );
            }
        }
    });
}

#[test]
fn frequencies_given_a_fact_match_the_oracle() {
    for_cases(6, 15, |circuit, blocks, request, oracle, _| {
        let has = |repair| holds(circuit, circuit.root(), StateId(0), repair);
        let found = answers::if_kept(circuit, StateId(0), blocks, &request, &Unlimited).unwrap();
        for fact in (0..blocks.fact_count() as u32).map(FactId) {
            let listed = found.iter().find(|entry| entry.0 == fact);
            let keeps = |repair: u32| repair >> fact.0 & 1 != 0;
            let rivals = blocks.range(blocks.block_of(fact)).fold(0, |mask, rival| mask | 1 << rival);
            let forced = |repair: u32| has(repair & !rivals | 1 << fact.0);
            let expected = match request.semantics {
                Semantics::Sequences => {
                    oracle.weight(|repair| keeps(repair) && has(repair)) / oracle.weight(keeps)
                }
                _ => oracle.weight(forced) / oracle.total(),
            };
            match listed {
                Some(&(_, estimate)) => assert_exact(estimate, expected),
                None => assert!(oracle.0.keys().all(|&repair| forced(repair) == has(repair))),
            }
        }
    });
}

/// A chain of tables in which blocks of two or three edges are spread at random.
pub fn random_chain(tables: usize, nodes: u32, edges: usize, random: &mut Random) -> (Vec<Table>, Blocks) {
    let mut blocks = Blocks::default();
    let table = |_| {
        let mut facts = Vec::new();
        while facts.len() < edges {
            facts.extend(block(&mut blocks, random.random_range(2..=3)));
        }
        facts
            .into_iter()
            .map(|fact| (random.random_range(0..nodes), fact, random.random_range(0..nodes)))
            .collect()
    };
    ((0..tables).map(table).collect(), blocks)
}

#[test]
fn numbering_changes_neither_result_nor_method() {
    let check = |circuit: &Circuit, blocks: &Blocks, request: &Request, random: &mut Random| {
        let (other, other_blocks, answer_of, _) = shuffled(circuit, blocks, random);
        let [before, after] = [(circuit, blocks), (&other, &other_blocks)]
            .map(|(circuit, blocks)| answers::frequencies(circuit, blocks, request, &Unlimited).unwrap());
        for (before, answer) in before.iter().zip(answer_of) {
            let [a, b] =
                [before, &after[answer.0 as usize]].map(|found| found.unwrap_or(Estimate::IMPOSSIBLE));
            assert_eq!((a.method, a.certain), (b.method, b.certain));
            assert!((a.frequency.to_f64() - b.frequency.to_f64()).abs() <= 1e-12 * a.frequency.to_f64());
        }
    };
    for_cases(3, 6, |circuit, blocks, request, _, random| {
        for method in Method::ALL {
            check(circuit, blocks, &Request { method, ..request.clone() }, random);
        }
    });
    // Budgets on both sides of what exact search needs.
    let random = &mut Random::seed_from_u64(1);
    for round in 0..40 {
        let (tables, blocks) = random_chain(2 + round % 3, 9, 20, random);
        let circuit = chain(&tables, round % 2);
        for circuit in [flattened(&circuit), circuit] {
            let request = Request {
                exact_budget: 100 << (round / 4),
                ..request(Semantics::Repairs, Method::Auto, &blocks)
            };
            check(&circuit, &blocks, &request, random);
        }
    }
}

#[test]
fn exact_methods_agree_beyond_the_oracle() {
    let random = &mut Random::seed_from_u64(2);
    for (round, semantics) in Semantics::ALL.into_iter().cycle().take(36).enumerate() {
        let (mut tables, blocks) = random_chain(6, 4, 10, random);
        let blocks = under(semantics, &blocks);
        let request = request(semantics, Method::Exact, &blocks);
        let expected = first(&chain(&tables, 0), &blocks, &request);
        let counted = |circuit: &Circuit| {
            semantics
                .has_count()
                .then(|| count::entailing(circuit, &blocks, &request, 999, &Unlimited).unwrap())
        };
        let count = counted(&chain(&tables, 0));

        // Another root, with the first two tables joined in one bag.
        let mut circuit = chain(&tables, 2 + round % 4);
        let second = &circuit.bags[1];
        let joined = |state| {
            witnesses(&circuit, second, StateId(state))
                .into_iter()
                .map(|facts| (facts, vec![StateId::TRUE]))
                .collect()
        };
        circuit.bags[1] =
            bag(second.children(), (0..second.state_count() as u32).map(joined).collect::<Vec<_>>());
        let found = first(&circuit, &blocks, &request);
        assert_exact(found, expected.frequency.to_f64());
        assert_eq!((found.certain, counted(&circuit)), (expected.certain, count));

        tables.truncate(3);
        let short = chain(&tables, 0);
        assert_exact(
            first(&flattened(&short), &blocks, &request),
            first(&short, &blocks, &request).frequency.to_f64(),
        );
    }
}
