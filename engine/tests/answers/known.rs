//! Values known from the paper and from enumerating the definitions.

use num_bigint::BigUint;
use ocqa_engine::blocks::{Blocks, Census, Fact, FactId};
use ocqa_engine::circuit::{Circuit, StateId};
use ocqa_engine::control::{Stop, Unlimited};
use ocqa_engine::request::Semantics::{Operations, Repairs, Sequences, SubsetRepairs, Subsets, Trust};
use ocqa_engine::request::{Estimate, Method, Request};
use ocqa_engine::{answers, count};

use crate::build::*;
use crate::oracle::Oracle;

fn list(witnesses: &[&[u32]]) -> Vec<Vec<FactId>> {
    witnesses.iter().map(|facts| facts.iter().copied().map(FactId).collect()).collect()
}

/// P(a1,·), P(a2,·), S(c,·), U(c,·), U(h,·). The one fact of T conflicts with nothing.
const PAPER: [usize; 5] = [2, 3, 2, 2, 3];

#[test]
fn the_papers_example() {
    for (semantics, counts, query, fact) in [
        (Repairs, Some((432u32, 32u32)), 2.0 / 27.0, 1.0 / 4.0),
        (SubsetRepairs, Some((72, 18)), 1.0 / 4.0, 1.0 / 3.0),
        (Sequences, Some((3_309_660, 245_160)), 2.0 / 27.0, 158.0 / 681.0),
        (Operations, None, 2.0 / 27.0, 5.0 / 18.0),
        (Subsets, Some((8192, 768)), 3.0 / 32.0, 1.0 / 2.0),
    ] {
        let mut blocks = under(semantics, &blocks(&PAPER));
        let t = if semantics == Subsets { block(&mut blocks, 1) } else { vec![] };
        let mut circuit = Circuit::default();
        let u = circuit.push(bag(&[], [vec![(vec![FactId(7)], vec![]), (vec![FactId(8)], vec![])]]));
        let join = ([&[FactId(1), FactId(5)], &t[..]].concat(), vec![StateId(0)]);
        circuit.push(bag(&[u], [vec![join], vec![(vec![FactId(9)], vec![StateId::TRUE])]]));
        let request = request(semantics, Method::Auto, &blocks);
        for circuit in [flattened(&circuit), circuit] {
            let found = answers::frequencies(&circuit, &blocks, &request, &Unlimited).unwrap();
            assert_exact(found[0].unwrap(), query);
            assert_exact(found[1].unwrap(), fact);
            if let Some((all, entailing)) = counts {
                assert_eq!(count::repairs(semantics, &request.census, 10, &Unlimited), Ok(all.into()));
                let found = count::entailing(&circuit, &blocks, &request, 10, &Unlimited).unwrap();
                assert_eq!(found[0], Some((entailing.into(), Method::Exact)));
            }
        }
    }
}

#[test]
fn the_papers_worked_product() {
    // {P(a1,c), S(c,d), U(c,f), U(h,i)} is what keeps those four and none of P(a2,·).
    let blocks = blocks(&PAPER);
    let circuit =
        flat([list(&[&[1, 5, 7, 9]]), list(&[&[1, 5, 7, 9, 2], &[1, 5, 7, 9, 3], &[1, 5, 7, 9, 4]])]);
    let found =
        count::entailing(&circuit, &blocks, &request(Sequences, Method::Exact, &blocks), 10, &Unlimited);
    let [with, but] = [0, 1].map(|answer| found.as_ref().unwrap()[answer].clone().unwrap().0);
    assert_eq!(with - but, 8640u32.into());
    let oracle = Oracle::new(Sequences, &blocks);
    assert_eq!((oracle.0[&(1 << 1 | 1 << 5 | 1 << 7 | 1 << 9)], oracle.total()), (8640.0, 3_309_660.0));
}

#[test]
fn the_hardness_construction_counts_homomorphisms() {
    let edges = [(0, 3), (0, 4), (1, 4), (1, 5), (2, 3), (2, 5), (2, 6), (0, 5)];
    let is_edge = |a: u32, b: u32| (a < 3) != (b < 3) && (a.min(b), a.max(b)) != (0, 3);
    let image = |map: u32, vertex: u32| map / 6u32.pow(vertex) % 6;
    let maps =
        (0..6u32.pow(7)).filter(|&map| edges.iter().all(|&(u, v)| is_edge(image(map, u), image(map, v))));
    let blocks = blocks(&[2; 7]);
    let circuit = flat([edges.iter().map(|&(u, v)| vec![FactId(2 * u), FactId(2 * v)]).collect()]);
    let expected = 1.0 - maps.count() as f64 / (2.0 * 3f64.powi(7));
    assert_exact(first(&circuit, &blocks, &request(Repairs, Method::Auto, &blocks)), expected);
}

#[test]
fn blocks_interact_under_sequences() {
    let (circuit, blocks) = (flat([list(&[&[0]])]), blocks(&[3]));
    let mut request = request(Sequences, Method::Auto, &blocks);
    assert_exact(first(&circuit, &blocks, &request), 1.0 / 4.0);
    request.census.insert(2, 1);
    assert_exact(first(&circuit, &blocks, &request), 8.0 / 33.0);
}

#[test]
fn trust_weighs_sources() {
    let circuit = flat([list(&[&[0]]), list(&[&[1]])]);
    let with = |trusts: [f64; 2]| {
        let mut blocks = Blocks::default();
        blocks.push((0..).zip(trusts).map(|(label, trust)| Fact { label, trust }));
        answers::frequencies(&circuit, &blocks, &request(Trust, Method::Auto, &blocks), &Unlimited).unwrap()
    };
    with([0.5, 0.5]).into_iter().for_each(|found| assert_exact(found.unwrap(), 0.375));
    assert_eq!(with([0.0, 0.0]), [None, None]);
    assert_eq!(with([1.0, 0.0]), [Some(Estimate::CERTAIN), None]);
    let faint = with([1.0, 1e-300]);
    assert_eq!(faint[0].unwrap().certain, Some(false));
    assert_exact(faint[1].unwrap(), 1e-300);
}

#[test]
fn a_frequency_equal_to_the_minimum_is_kept() {
    for size in 2..40 {
        let blocks = blocks(&[size]);
        let circuit =
            flat((1..=size as u32).map(|facts| (0..facts).map(|fact| vec![FactId(fact)]).collect()));
        for facts in 1..=size {
            let min_frequency = facts as f64 / (size + 1) as f64;
            let request = Request { min_frequency, ..request(Repairs, Method::Auto, &blocks) };
            let found = answers::frequencies(&circuit, &blocks, &request, &Unlimited).unwrap();
            assert_eq!(found.iter().position(Option::is_some), Some(facts - 1));
        }
    }
}

#[test]
fn a_frequency_that_rounds_to_one_is_not_certain() {
    let blocks = blocks(&[2; 200]);
    let circuit = flat([(0..200).map(|block| vec![FactId(2 * block)]).collect()]);
    let request = request(SubsetRepairs, Method::Auto, &blocks);
    let found = first(&circuit, &blocks, &request);
    assert_eq!((found.frequency.to_f64(), found.certain), (1.0, Some(false)));
    assert_eq!(first(&circuit, &blocks, &Request { min_frequency: 1.0, ..request }), Estimate::IMPOSSIBLE);
}

/// The number of sequences, by interleaving one block after another.
fn interleavings(census: &Census) -> BigUint {
    let mut by_length = vec![BigUint::from(1u8)];
    for size in census.iter().flat_map(|(&size, &count)| std::iter::repeat_n(size as usize, count as usize)) {
        let mut own = vec![vec![BigUint::from(1u8)]; 2];
        for n in 2..=size {
            let at = |n: usize, k: usize| own[n].get(k.wrapping_sub(1)).cloned().unwrap_or_default();
            own.push((0..n).map(|k| at(n - 1, k) * n + at(n - 2, k) * (n * (n - 1) / 2)).collect());
        }
        let mut next = vec![BigUint::ZERO; by_length.len() + size];
        for (before, ways) in by_length.iter().enumerate() {
            let mut shuffles = BigUint::from(1u8);
            for (k, own) in own[size].iter().enumerate() {
                next[before + k] += ways * own * &shuffles;
                shuffles = shuffles * (before + k + 1) / (k + 1);
            }
        }
        by_length = next;
    }
    by_length.into_iter().sum()
}

#[test]
fn sequences_of_larger_databases() {
    for census in
        [vec![(2, 30), (3, 40), (4, 9), (7, 11), (12, 2)], vec![(1, 5), (150, 1), (5, 3)], vec![(3, 1)]]
    {
        let census = Census::from_iter(census);
        let total = interleavings(&census);
        assert_eq!(count::repairs(Sequences, &census, MAX_DIGITS, &Unlimited).as_ref(), Ok(&total));
        let digits = total.to_string();
        let log10 = format!("0.{digits}").parse::<f64>().unwrap().log10() + digits.len() as f64;
        assert!((count::repairs_log10(Sequences, &census, &Unlimited).unwrap() - log10).abs() < 1e-10);

        // The quadrature agrees with the exact count, also for a witness that spans every block.
        let sizes = census.range(2..).flat_map(|(&size, &count)| vec![size as usize; count as usize]);
        let blocks = blocks(&sizes.collect::<Vec<_>>());
        let firsts: Vec<_> = ids(&blocks).map(|block| FactId(blocks.range(block).start)).collect();
        let circuit = flat([
            vec![firsts[firsts.len() - 1..].to_vec()],
            firsts.chunks(5).map(Vec::from).collect(),
            vec![firsts],
        ]);
        let request = request(Sequences, Method::Auto, &blocks);
        let counts = count::entailing(&circuit, &blocks, &request, MAX_DIGITS, &Unlimited).unwrap();
        for (found, count) in
            answers::frequencies(&circuit, &blocks, &request, &Unlimited).unwrap().iter().zip(counts)
        {
            let share: f64 =
                format!("{}e-200", count.unwrap().0 * BigUint::from(10u8).pow(200) / &total).parse().unwrap();
            assert!((found.unwrap().frequency.to_f64() / share - 1.0).abs() < 1e-13);
        }
    }
}

#[test]
fn counts_stop_at_their_limit_of_digits() {
    let count = |semantics, size, blocks, digits| {
        count::repairs(semantics, &Census::from([(size, blocks)]), digits, &Unlimited)
    };
    assert_eq!(count(Repairs, 9, 500, 501), Ok(BigUint::from(10u8).pow(500)));
    assert!(matches!(count(Repairs, 9, 500, 500), Err(Stop::TooLarge(_))));
    assert_eq!(count(SubsetRepairs, 999, 1, 3), Ok(999u32.into()));
    for semantics in [Repairs, SubsetRepairs, Sequences, Subsets] {
        assert!(matches!(count(semantics, 3, 1 << 40, MAX_DIGITS), Err(Stop::TooLarge(_))));
        assert_eq!(count::repairs(semantics, &Census::new(), 1, &Unlimited), Ok(1u8.into()));
        assert_eq!(count::repairs_log10(semantics, &Census::new(), &Unlimited), Ok(0.0));
    }
}
