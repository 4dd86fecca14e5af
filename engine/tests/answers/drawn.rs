//! Random repairs follow the semantics.

use std::collections::BTreeMap;

use ocqa_engine::blocks::{Blocks, Fact};
use ocqa_engine::control::Unlimited;
use ocqa_engine::draw;
use ocqa_engine::request::{Method, Request, Semantics};
use rand::prelude::*;

use crate::build::*;
use crate::oracle::Oracle;

fn database(semantics: Semantics) -> Blocks {
    let (mut blocks, mut labels) = (Blocks::default(), 0..);
    for trusts in [&[0.1, 0.5, 0.3, 0.0][..], &[1.0, 0.25]] {
        blocks.push(trusts.iter().zip(&mut labels).map(|(&trust, label)| Fact { label, trust }));
    }
    under(semantics, &blocks)
}

fn drawn(blocks: &Blocks, request: &Request) -> u32 {
    draw::outcomes(blocks, request, &Unlimited).unwrap().into_iter().flatten().map(|fact| 1 << fact.0).sum()
}

#[test]
fn draws_fit_the_distribution() {
    const DRAWS: u64 = 60_000;
    for semantics in Semantics::ALL {
        let blocks = database(semantics);
        let (oracle, mut request) =
            (Oracle::new(semantics, &blocks), request(semantics, Method::Auto, &blocks));
        let mut seen = BTreeMap::<u32, f64>::new();
        for seed in 0..DRAWS {
            request.seed = seed;
            *seen.entry(drawn(&blocks, &request)).or_default() += 1.0;
        }
        assert!(seen.keys().eq(oracle.0.keys()), "{semantics:?}");
        let expected = oracle.0.values().map(|weight| weight / oracle.total() * DRAWS as f64);
        let chi_square: f64 = seen.values().zip(expected).map(|(seen, due)| (seen - due).powi(2) / due).sum();
        // A chi-square variable of k degrees passes k + 2 sqrt(k x) + 2 x with probability below exp(-x).
        let degrees = seen.len() as f64 - 1.0;
        assert!(chi_square < degrees + 2.0 * (degrees * 8.0).sqrt() + 16.0, "{semantics:?}: {chi_square}");
    }
}

#[test]
fn a_seed_draws_the_same_repair_under_any_numbering() {
    let random = &mut Random::seed_from_u64(0);
    for (seed, semantics) in (0..300).zip(Semantics::ALL.into_iter().cycle()) {
        let blocks = database(semantics);
        let request = Request { seed, ..request(semantics, Method::Auto, &blocks) };
        let (_, other, _, new_fact) = shuffled(&flat([]), &blocks, random);
        let repair = drawn(&blocks, &request);
        let moved = new_fact.iter().enumerate().map(|(old, new)| (repair >> old & 1) << new.0).sum();
        assert_eq!(drawn(&other, &request), moved);
    }
}
