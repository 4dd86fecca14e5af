//! Large inputs. Work is measured in polls, which come at a fixed rate of work, and never in time.

use std::cell::Cell;

use num_bigint::BigUint;
use ocqa_engine::blocks::{Blocks, FactId};
use ocqa_engine::circuit::{Circuit, StateId};
use ocqa_engine::control::{Control, Result, Stop, Unlimited};
use ocqa_engine::request::Semantics::{Repairs, Sequences, SubsetRepairs};
use ocqa_engine::request::{Accuracy, Estimate, Method, Request, Semantics};
use ocqa_engine::{answers, count};
use rand::prelude::*;

use crate::build::*;
use crate::random::random_chain;

/// Cancels after so many polls.
struct Polls(Cell<usize>);

impl Control for Polls {
    fn poll(&self) -> Result<()> {
        self.0.set(self.0.get().checked_sub(1).ok_or(Stop::Canceled)?);
        Ok(())
    }
}

/// Allows some hundreds of steps for each tuple.
fn linear(circuit: &Circuit) -> Polls {
    Polls(Cell::new(circuit.bags.iter().map(|bag| bag.tuple_count()).sum::<usize>() / 16))
}

/// Solves a circuit by closed forms alone, in near-linear work.
#[track_caller]
fn closed(circuit: &Circuit, blocks: &Blocks) -> Vec<Estimate> {
    let request = Request { exact_budget: 0, ..request(Repairs, Method::Exact, blocks) };
    answers::frequencies(circuit, blocks, &request, &linear(circuit)).unwrap().into_iter().flatten().collect()
}

/// R(c; y), S(y; z), T(z; w), U(w; v) with many paths into and out of each z.
fn safe_chain(n: u32, blocks: &mut Blocks) -> (Vec<Table>, f64) {
    let r = (0..).zip(block(blocks, n as usize)).map(|(y, fact)| (0, fact, y)).collect();
    let s = (0..n).flat_map(|y| (0..).zip(block(blocks, 2)).map(move |(z, fact)| (y, fact, z))).collect();
    let t = (0..2)
        .flat_map(|z| (0..).zip(block(blocks, n as usize)).map(move |(w, fact)| (z, fact, w)))
        .collect();
    let u = (0..n).map(|w| (w, block(blocks, 3)[0], 0)).collect();
    (vec![r, s, t, u], (f64::from(n) / f64::from(n + 1)).powi(2) * (2.0 / 3.0) / 4.0)
}

#[test]
fn a_safe_query_is_closed_at_any_root() {
    let mut blocks = Blocks::default();
    let (tables, expected) = safe_chain(10_000, &mut blocks);
    for root in 0..tables.len() {
        assert_exact(closed(&chain(&tables, root), &blocks)[0], expected);
    }
    let (tables, expected) = safe_chain(100, &mut blocks);
    assert_exact(closed(&flattened(&chain(&tables, 0)), &blocks)[0], expected);
}

#[test]
fn a_list_of_witnesses_is_factored() {
    // A(x, a; ..), B(x, b; ..), C(x, c; ..) for three x. In the last, some A has no conflict.
    let (mut blocks, mut all, mut none) = (Blocks::default(), Vec::new(), 1.0);
    for x in 0..3 {
        let mut side = || (0..25).map(|_| vec![block(&mut blocks, 99)[0]]).collect::<Vec<_>>();
        let (mut a, b, c) = (side(), side(), side());
        a.extend((x == 2).then(Vec::new));
        for (a, b) in a.iter().flat_map(|a| b.iter().map(move |b| (a, b))) {
            all.extend(c.iter().map(|c| [&a[..], b, c].concat()));
        }
        none *= 1.0 - (1.0 - 0.99f64.powi(25)).powi(if x == 2 { 2 } else { 3 });
    }
    assert_exact(closed(&flat([all]), &blocks)[0], 1.0 - none);
}

#[test]
fn answers_share_large_states() {
    // Two states of one block each, and two that divide a third block between them.
    let (n, mut blocks, mut circuit) = (20_000, Blocks::default(), Circuit::default());
    let facts: Vec<_> = [n, n, 2 * n].into_iter().flat_map(|size| block(&mut blocks, size)).collect();
    let child = circuit
        .push(bag(&[], facts.chunks(n).map(|facts| facts.iter().map(|&f| (vec![f], vec![])).collect())));
    let row = |fact, state| (vec![fact], vec![StateId(state)]);
    let answer = |x| {
        let (own, other) = (block(&mut blocks, 2), block(&mut blocks, 2));
        if x % 2 == 0 { vec![row(own[0], 0), row(other[0], 1)] } else { vec![row(own[0], 2), row(own[1], 3)] }
    };
    circuit.push(bag(&[child], (0..n).map(answer)));
    let (whole, half) = (n as f64 / (n + 1) as f64 / 3.0, n as f64 / (2 * n + 1) as f64 / 3.0);
    for (x, found) in closed(&circuit, &blocks).into_iter().enumerate() {
        assert_exact(found, if x % 2 == 0 { 1.0 - (1.0 - whole).powi(2) } else { 2.0 * half });
    }
}

#[test]
fn deep_circuits_and_tiny_frequencies() {
    let mut blocks = Blocks::default();
    let table =
        |_| (0..2).flat_map(|k| (0..2).zip(block(&mut blocks, 19)).map(move |(v, f)| (k, f, v))).collect();
    let mut tables: Vec<Table> = (0..1000).map(table).collect();
    tables[0].truncate(2);
    for root in [0, 500, 999] {
        let found = first(&chain(&tables, root), &blocks, &request(Repairs, Method::Exact, &blocks));
        assert!((found.frequency.log10() + 1000.0).abs() < 1e-9);
    }
}

#[test]
fn a_long_path_of_witnesses_is_searched() {
    let (n, blocks) = (3000, blocks(&[99; 3001]));
    let circuit = flat([(0..n).map(|at| vec![FactId(99 * at), FactId(99 * at + 99)]).collect()]);
    let (kept, dropped) =
        (0..n).fold((0.01, 0.99), |(kept, dropped), _| (dropped * 0.01, (kept + dropped) * 0.99));
    assert_exact(first(&circuit, &blocks, &request(Repairs, Method::Exact, &blocks)), 1.0 - kept - dropped);
}

#[test]
fn the_pass_over_sets_solves_a_long_narrow_chain() {
    let (random, mut blocks) = (&mut Random::seed_from_u64(3), Blocks::default());
    let mut tables = vec![Table::new(); 40];
    for (index, table) in tables.iter_mut().enumerate() {
        let (degree, size) = if index % 5 == 4 { (1, 99) } else { (6, 2) };
        for node in 0..8 {
            table.extend(
                (0..8)
                    .choose_multiple(random, degree)
                    .into_iter()
                    .map(|to| (node, block(&mut blocks, size)[0], to)),
            );
        }
    }
    // The distribution of the set of nodes that paths from the left reach.
    let mut reached = vec![0.0; 256];
    reached[255] = 1.0;
    for table in &tables {
        let mut next = vec![0.0; 256];
        for (from, weight) in reached.iter().enumerate() {
            let mut missed = [1.0; 8];
            for &(_, fact, to) in table.iter().filter(|edge| from >> edge.0 & 1 != 0) {
                missed[to as usize] *= 1.0 - 1.0 / (blocks.size(blocks.block_of(fact)) + 1) as f64;
            }
            for (set, next) in next.iter_mut().enumerate() {
                *next += weight
                    * (0..8)
                        .map(|to| if set >> to & 1 != 0 { 1.0 - missed[to] } else { missed[to] })
                        .product::<f64>();
            }
        }
        reached = next;
    }
    let (circuit, exact) = (chain(&tables, 0), request(Repairs, Method::Exact, &blocks));
    assert_exact(first(&circuit, &blocks, &exact), reached[1..].iter().sum());
    let short = Request { exact_budget: 10_000, ..exact };
    assert_eq!(answers::frequencies(&circuit, &blocks, &short, &Unlimited), Err(Stop::ExactBudget));
    assert_eq!(answers::cheap_frequencies(&circuit, &blocks, &short, &Unlimited), Ok(None));
    assert_eq!(
        answers::frequencies(
            &chain(&tables[..39], 0),
            &blocks,
            &Request { min_frequency: 1.0, ..short },
            &Unlimited
        ),
        Ok(vec![None])
    );
}

#[test]
fn solved_parts_become_leaves_for_the_sampler() {
    let random = &mut Random::seed_from_u64(4);
    for semantics in [Repairs, SubsetRepairs, Sequences] {
        // A hard chain whose last nodes each lead to a block of their own, beside easy paths.
        let (mut tables, mut blocks) = random_chain(4, 6, 20, random);
        tables.push(
            (0..6)
                .flat_map(|node| block(&mut blocks, 30).into_iter().take(3).map(move |f| (node, f, 0)))
                .collect(),
        );
        for node in 10..30 {
            tables.iter_mut().for_each(|table| table.push((node, block(&mut blocks, 3)[0], node)));
        }
        let (circuit, exact) = (chain(&tables, 0), request(semantics, Method::Exact, &blocks));
        let accuracy = Accuracy { epsilon: 0.01, delta: 1e-4 };
        let sampled = Request { method: Method::Auto, exact_budget: 2000, accuracy, ..exact.clone() };
        let [expected, found] = [&exact, &sampled].map(|request| first(&circuit, &blocks, request));
        assert_ne!(found.method, Method::Exact);
        assert!(found.low <= expected.frequency && expected.frequency <= found.high);
        assert!(((found.frequency / expected.frequency).to_f64() - 1.0).abs() <= accuracy.epsilon);

        let named = Request { method: Method::KarpLuby, ..sampled };
        let [exactly, roughly] = [&exact, &named]
            .map(|r| count::entailing(&circuit, &blocks, r, 9999, &Unlimited).unwrap().remove(0).unwrap());
        assert_eq!((exactly.1, roughly.1), (Method::Exact, Method::KarpLuby));
        assert!(&exactly.0 * 99u8 <= &roughly.0 * 100u8 && &roughly.0 * 100u8 <= &exactly.0 * 101u8);
    }
}

#[test]
fn frequencies_given_each_of_many_facts() {
    let mut blocks = Blocks::default();
    let (tables, frequency) = safe_chain(5000, &mut blocks);
    let circuit = chain(&tables, 0);
    let found = answers::if_kept(
        &circuit,
        StateId(0),
        &blocks,
        &request(Repairs, Method::Auto, &blocks),
        &linear(&circuit),
    );
    let found = found.unwrap();
    assert_eq!(found.len(), blocks.fact_count());
    let given = |fact: FactId| found[fact.0 as usize].1;
    assert_exact(given(tables[0][7].1), frequency * 5001.0 / 5000.0);
    assert_exact(given(tables[1][7].1), frequency * (4999.0 + 1.5) / 5000.0);
    assert_exact(given(tables[3][7].1), frequency * (4999.0 + 4.0) / 5000.0);
    assert_exact(given(FactId(tables[3][7].1.0 + 1)), frequency * 4999.0 / 5000.0);
}

#[test]
fn derivatives_agree_with_settling_anew() {
    for semantics in Semantics::ALL {
        let mut blocks = Blocks::default();
        let (mut tables, _) = safe_chain(120, &mut blocks);
        tables[0].pop();
        let blocks = under(semantics, &blocks);
        if semantics == Semantics::Subsets {
            tables.truncate(2);
        }
        let (circuit, request) = (chain(&tables, 1), request(semantics, Method::Auto, &blocks));
        for (fact, found) in answers::if_kept(&circuit, StateId(0), &blocks, &request, &Unlimited)
            .unwrap()
            .into_iter()
            .step_by(119)
        {
            let mut both = circuit.clone();
            let root = ocqa_engine::circuit::BagId(both.bags.len() as u32 - 1);
            both.push(bag(
                &[root],
                [vec![(vec![fact], vec![StateId(0)])], vec![(vec![fact], vec![StateId::TRUE])]],
            ));
            let exact = Request { method: Method::Exact, ..request.clone() };
            let [joint, alone] = answers::frequencies(&both, &blocks, &exact, &Unlimited).unwrap()[..] else {
                panic!()
            };
            assert_exact(
                found,
                joint.map_or(0.0, |joint| (joint.frequency / alone.unwrap().frequency).to_f64()),
            );
        }
    }
}

#[test]
fn distinct_answers_of_a_path_are_counted_exactly() {
    // Each of 25 variables has its own block of values, and each value has 7 successors.
    let (values, length) = (1000, 25);
    let (mut blocks, mut circuit) = (Blocks::default(), Circuit::default());
    let mut below = None;
    for variable in 0..length {
        let facts = block(&mut blocks, values);
        let rows = |value: usize| -> Vec<Row> {
            let successors = (0..7).map(|step| vec![StateId(((value + step) % values) as u32)]);
            below.map_or(vec![(vec![facts[value]], vec![])], |_| {
                successors.map(|next| (vec![facts[value]], next)).collect()
            })
        };
        let mut states: Vec<Vec<Row>> = (0..values).map(rows).collect();
        if variable + 1 == length {
            states = vec![states.concat()];
        }
        below = Some(circuit.push(bag(&Vec::from_iter(below), states)));
    }
    let request = Request { exact_budget: 0, ..request(SubsetRepairs, Method::Auto, &blocks) };
    let found = count::entailing(&circuit, &blocks, &request, 999, &linear(&circuit)).unwrap();
    assert_eq!(found, [Some((BigUint::from(7u8).pow(length - 1) * values, Method::Exact))]);
}

#[test]
fn a_cancel_stops_every_kind_of_work() {
    let (tables, blocks) = random_chain(12, 14, 60, &mut Random::seed_from_u64(5));
    let (circuit, request) = (chain(&tables, 0), request(Repairs, Method::Exact, &blocks));
    let soon = || Polls(Cell::new(50));
    for circuit in [flattened(&chain(&tables[..3], 0)), circuit] {
        assert_eq!(answers::frequencies(&circuit, &blocks, &request, &soon()), Err(Stop::Canceled));
        assert_eq!(answers::if_kept(&circuit, StateId(0), &blocks, &request, &soon()), Err(Stop::Canceled));
    }
    assert_eq!(
        count::repairs(Sequences, &[(3, 5000), (40, 7)].into(), MAX_DIGITS, &soon()),
        Err(Stop::Canceled)
    );
}

/// Refuses any allocation of more than so many bytes.
struct Tight(usize);

impl Control for Tight {
    fn admit(&self, bytes: usize) -> Result<()> {
        if bytes > self.0 { Err(Stop::Memory) } else { Ok(()) }
    }
}

#[test]
fn auto_samples_when_exact_runs_out_of_memory() {
    let (tables, blocks) = random_chain(12, 14, 60, &mut Random::seed_from_u64(5));
    let (circuit, exact) = (chain(&tables, 0), request(Repairs, Method::Exact, &blocks));
    assert_eq!(answers::frequencies(&circuit, &blocks, &exact, &Tight(1 << 18)), Err(Stop::Memory));
    let auto = Request { method: Method::Auto, accuracy: Accuracy { epsilon: 0.001, delta: 0.01 }, ..exact };
    let found = answers::frequencies(&circuit, &blocks, &auto, &Tight(1 << 18)).unwrap()[0].unwrap();
    assert_ne!(found.method, Method::Exact);
}
