//! Counts against lists of the trees and outputs themselves.

use std::collections::BTreeSet;

use num_bigint::BigUint;
use num_traits::ToPrimitive;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Generator;

use super::automaton::Binary;
use super::particles::Runner;
use super::schedule::{Moments, holes};
use super::sizes::Sizes;
use super::*;
use crate::control::{Stop, Unlimited};
use crate::request::{Accuracy, Method, Request};
use crate::sampling::Isa;
use crate::sampling::random::{Random, Stream};

const DIGITS: u64 = 131_072;

fn request(method: Method, epsilon: f64, delta: f64, seed: u64) -> Request {
    Request { method, accuracy: Accuracy { epsilon, delta }, seed, ..Request::default() }
}

fn exactly(automaton: &Automaton, size: Size) -> BigUint {
    count(automaton, size, &request(Method::Exact, 0.1, 0.1, 0), DIGITS, &Unlimited).unwrap().value
}

fn misses(found: &Count, truth: &BigUint, epsilon: f64) -> bool {
    assert!(found.low <= found.value && found.value <= found.high);
    let error = found.value.clone().max(truth.clone()) - found.value.clone().min(truth.clone());
    error * 1_000_000u32 > truth * (epsilon * 1e6) as u32 || !(&found.low..=&found.high).contains(&truth)
}

/// Every accepted tree, written out.
fn list(automaton: &Automaton, size: Size) -> BTreeSet<String> {
    fn forests(known: &[Vec<BTreeSet<String>>], states: &[u32], nodes: usize) -> Vec<String> {
        let Some((&first, rest)) = states.split_first() else {
            return Vec::from_iter((nodes == 0).then(String::new));
        };
        let split = |own: usize| {
            let rests = forests(known, rest, nodes - own);
            known[own][first as usize]
                .iter()
                .flat_map(|tree| rests.iter().map(move |rest| format!("{tree}{rest}")))
                .collect::<Vec<_>>()
        };
        (1..=nodes).flat_map(split).collect()
    }
    let (mut known, mut all) = (vec![Vec::new()], BTreeSet::new());
    for nodes in 1..=size.largest() {
        let mut trees = vec![BTreeSet::new(); 8];
        for Transition { state, symbol, children } in &automaton.transitions {
            trees[*state as usize].extend(
                forests(&known, children, nodes - 1).iter().map(|below| format!("{symbol}({below})")),
            );
        }
        if nodes == size.largest() || matches!(size, Size::UpTo(_)) {
            all.extend(automaton.initial.iter().flat_map(|&state| trees[state as usize].clone()));
        }
        known.push(trees);
    }
    all
}

/// Up to four states and three symbols, each with any number of children up to `arity`.
fn random_automaton(seed: u64, arity: usize) -> Automaton {
    let mut rng = Generator::seed_from_u64(seed);
    let (states, symbols) = (rng.random_range(2..=4), rng.random_range(1..=3));
    let mut transition = |index| {
        let children = if index < 3 { 0 } else { rng.random_range(1..=arity) };
        let children = (0..children).map(|_| rng.random_range(0..states)).collect();
        Transition { state: rng.random_range(0..states), symbol: rng.random_range(0..symbols), children }
    };
    let transitions = (0..6 + seed % 9).map(&mut transition).collect();
    Automaton { transitions, initial: (0..1 + seed as u32 / 4 % 2).collect() }
}

#[test]
fn random_automata_agree_with_their_lists() {
    let (mut empty, mut sampled) = (0, 0);
    for seed in 0..400 {
        let automaton = random_automaton(seed, 1 + seed as usize % 4);
        let size = if seed % 3 == 0 { Size::UpTo(6) } else { Size::Exactly(7) };
        let truth = BigUint::from(list(&automaton, size).len());
        for method in [Method::Exact, Method::Auto, Method::Fpras] {
            let found =
                count(&automaton, size, &request(method, 0.2, 1e-6, seed), DIGITS, &Unlimited).unwrap();
            if method == Method::Fpras && truth != BigUint::ZERO {
                assert!(
                    found.method == method && !misses(&found, &truth, 0.2),
                    "seed {seed}: {found:?}, not {truth}"
                );
                sampled += u32::from(found.low < found.high);
            } else {
                assert_eq!(
                    (&found.low, &found.value, &found.high, found.method),
                    (&truth, &truth, &truth, Method::Exact),
                    "seed {seed}"
                );
            }
        }
        empty += u32::from(truth == BigUint::ZERO);
    }
    assert!(empty > 10 && sampled > 100, "{empty} empty, {sampled} sampled");
}

/// A random automaton whose estimate depends on the seed.
fn ambiguous(arity: usize, size: Size) -> Automaton {
    let varies = |automaton: &Automaton| {
        let run = |seed| {
            count(automaton, size, &request(Method::Fpras, 0.2, 0.2, seed), DIGITS, &Unlimited).unwrap().value
        };
        run(0) > BigUint::from(300u32) && run(0) != run(1)
    };
    (0..1000).map(|seed| random_automaton(seed, arity)).find(varies).unwrap()
}

#[test]
fn larger_counts_miss_no_more_than_delta_allows() {
    const SEEDS: u64 = 60;
    for (arity, size) in [(1, Size::UpTo(30)), (2, Size::Exactly(15)), (4, Size::UpTo(11))] {
        let automaton = ambiguous(arity, size);
        let truth = exactly(&automaton, size);
        let run = |seed| {
            count(&automaton, size, &request(Method::Fpras, 0.2, 0.2, seed), DIGITS, &Unlimited).unwrap()
        };
        assert!((0..SEEDS).filter(|&seed| misses(&run(seed), &truth, 0.2)).count() <= SEEDS as usize / 5);
    }
}

/// Combs whose teeth have two nodes each, and all have one of 16 colors. A color has an eighth of all
/// teeth, and nearly all combs have color 0. So every hole of size 2 reads one state of the least floor.
fn tight() -> Automaton {
    let mut transitions = Vec::new();
    let mut add = |state, symbol, children: &[u32]| {
        transitions.push(Transition { state, symbol, children: children.to_vec() })
    };
    for color in 0..16 {
        let (comb, tooth, leaf) = (color, 16 + color, 32 + color);
        [color, (color + 1) % 16].into_iter().for_each(|symbol| add(leaf, symbol, &[]));
        add(tooth, 0, &[leaf]);
        for symbol in if color == 0 { 16..24 } else { color..color + 1 } {
            add(comb, symbol, &[tooth, comb]);
            add(comb, symbol, &[tooth, tooth]);
        }
    }
    Automaton { transitions, initial: (0..16).collect() }
}

#[test]
fn bias_and_moments_come_near_their_bounds_and_stay_within() {
    // Four teeth and three joints are as many subtrees of size 2 as 11 nodes can have.
    let (binary, size) = (Binary::new(&tight(), &Unlimited).unwrap(), Size::Exactly(11));
    let (sizes, truth) =
        (Sizes::new(&binary, size, &Unlimited).unwrap(), exactly(&tight(), size).to_f64().unwrap());
    assert_eq!(truth, 16.0 * (512.0 + 15.0));
    let (holes, mut runner) =
        (holes(&binary, &sizes), Runner::new(Isa::best(), &binary, &sizes, &Unlimited).unwrap());
    let mut random = Random::new(Stream::Pilot, 1);
    for quota in [16.0, 40.0] {
        let quotas: Vec<_> = (0..holes.len()).map(|nodes| if nodes == 2 { quota } else { 200.0 }).collect();
        let runs: Vec<_> = (0..5000)
            .map(|_| runner.run(&quotas, &mut random, &Unlimited).unwrap().to_f64() / truth)
            .collect();
        let mean = |power| runs.iter().map(|run| run.powi(power)).sum::<f64>() / runs.len() as f64;
        let error = |power| 4.0 * ((mean(2 * power) - mean(power).powi(2)) / runs.len() as f64).sqrt();
        let Moments { bias, sum } = Moments::new(&holes, &quotas);
        for power in 1..=3 {
            let k = f64::from(power);
            let ln_bound = k * bias + sum * k * (k - 1.0) / 2.0;
            println!(
                "quota {quota}: ln of moment {power} is {:.2} of its bound",
                mean(power).ln() / ln_bound
            );
            assert!(mean(power) - error(power) <= ln_bound.exp() && mean(power).ln() > ln_bound / 2.0);
        }
    }
}

#[test]
fn a_seed_gives_one_result_in_any_order_and_on_any_threads() {
    for (mut automaton, size) in [1, 3].map(|arity| (ambiguous(arity, Size::UpTo(15)), Size::UpTo(15))) {
        let request = request(Method::Fpras, 0.1, 0.05, 5);
        let before = count(&automaton, size, &request, DIGITS, &Unlimited);
        automaton.transitions.reverse();
        automaton.transitions.push(automaton.transitions[0].clone());
        assert_eq!(count(&automaton, size, &Request { threads: 3, ..request }, DIGITS, &Unlimited), before);
    }
}

/// Words over 16 letters with two of letter 0 exactly `gap` apart.
fn two_apart(gap: u32) -> Automaton {
    let mut transitions = Vec::new();
    let mut add = |state, symbol, children: &[u32]| {
        transitions.push(Transition { state, symbol, children: children.to_vec() })
    };
    let (start, done) = (0, gap + 1);
    for letter in 0..16 {
        add(start, letter, &[start]);
        (1..gap).for_each(|state| add(state, letter, &[state + 1]));
        add(done, letter, &[done]);
        add(done, letter, &[]);
    }
    add(start, 0, &[1]);
    add(gap, 0, &[done]);
    add(gap, 0, &[]);
    Automaton { transitions, initial: vec![start] }
}

#[test]
fn counts_beyond_f64_keep_their_digits() {
    // Of the words of 100 letters, this many have no two of letter 0 in a row.
    let apart = (0..100)
        .fold([BigUint::from(1u8), BigUint::ZERO], |[other, zero], _| [(&other + zero) * 15u8, other]);
    let truth = BigUint::from(16u8).pow(300) - (&apart[0] + &apart[1]).pow(3);
    assert_eq!(exactly(&two_apart(3), Size::Exactly(300)), truth);
    let found =
        count(&two_apart(3), Size::Exactly(300), &request(Method::Fpras, 0.5, 1e-3, 1), DIGITS, &Unlimited)
            .unwrap();
    assert!(!misses(&found, &truth, 0.5));
    for method in [Method::Exact, Method::Fpras] {
        let found = count(&two_apart(3), Size::Exactly(300), &request(method, 0.5, 0.5, 1), 361, &Unlimited);
        assert!(matches!(found, Err(Stop::TooLarge(_))));
    }
}

#[test]
fn auto_estimates_where_determinizing_is_hopeless() {
    let (automaton, size) = (two_apart(30), Size::Exactly(60));
    let truth = BigUint::from(16u8).pow(60) - BigUint::from(255u8).pow(30);
    let found = count(&automaton, size, &request(Method::Auto, 0.2, 1e-3, 1), DIGITS, &Unlimited).unwrap();
    assert!(found.method == Method::Fpras && !misses(&found, &truth, 0.2));
    let exact = Request { exact_budget: 100_000, ..request(Method::Exact, 0.2, 0.2, 1) };
    assert_eq!(count(&automaton, size, &exact, DIGITS, &Unlimited), Err(Stop::ExactBudget));
}

/// Moves lead from each configuration to later ones.
fn random_machine(seed: u64) -> Machine {
    let (mut rng, count) = (Generator::seed_from_u64(seed), 6 + seed as u32 % 6);
    let (mut configurations, mut moves) = (Vec::new(), Vec::new());
    for source in 0..count {
        let mode = match count - source {
            1 | 2 => Mode::Accept,
            3 => Mode::Reject,
            _ => [Mode::Exists, Mode::Exists, Mode::Forall][rng.random_range(0..3)],
        };
        configurations.push(Configuration {
            mode,
            label: (source == 0 || rng.random()).then(|| rng.random_range(0..2)),
        });
        let width = if count - source <= 3 {
            0
        } else if mode == Mode::Forall {
            rng.random_range(1..=3)
        } else {
            3
        };
        moves.extend((0..width).map(|place| Move {
            source,
            position: Some(-place),
            target: rng.random_range(source + 1..count),
        }));
    }
    Machine { configurations, moves, initial: 0 }
}

/// What the accepting computations from a configuration write.
fn outputs(machine: &Machine, at: u32) -> BTreeSet<String> {
    let mut moves: Vec<_> = machine.moves.iter().filter(|next| next.source == at).collect();
    moves.sort_by_key(|next| next.position);
    let (Configuration { mode, label }, below) =
        (machine.configurations[at as usize], moves.iter().map(|next| outputs(machine, next.target)));
    let written: BTreeSet<String> = match mode {
        Mode::Accept => [String::new()].into(),
        Mode::Reject => [].into(),
        Mode::Exists => below.flatten().collect(),
        Mode::Forall => below.fold([String::new()].into(), |all, more| {
            all.iter().flat_map(|a| more.iter().map(move |b| format!("{a}{b}"))).collect()
        }),
    };
    written
        .into_iter()
        .map(|below| label.map_or(below.clone(), |label| format!("{label}({below})")))
        .collect()
}

#[test]
fn random_machines_agree_with_their_outputs() {
    let mut several = 0;
    for seed in 0..600 {
        let machine = random_machine(seed);
        let (automaton, size) = machine.compile(&Unlimited).unwrap();
        let truth = BigUint::from(outputs(&machine, 0).len());
        assert_eq!(exactly(&automaton, size), truth, "seed {seed}");
        if size.largest() <= 12 {
            let found = count(&automaton, size, &request(Method::Fpras, 0.3, 1e-6, seed), DIGITS, &Unlimited)
                .unwrap();
            assert!(!misses(&found, &truth, 0.3), "seed {seed}: {found:?}, not {truth}");
        }
        several += u32::from(truth > BigUint::from(3u8));
    }
    assert!(several > 50, "{several}");
}
