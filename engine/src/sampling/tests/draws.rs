//! The random parts one by one: streams, transposition, draws of blocks and the stopping rule.

use rand::{Rng, RngCore, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::cases::{self, witnesses};
use crate::control::{Ticker, Unlimited};
use crate::request::Accuracy;
use crate::sampling::draws::{self, Batch, Distribution};
use crate::sampling::gates::Gates;
use crate::sampling::lanes::{Isa, LANES, Lanes, Square, row_of, vectorized, words};
use crate::sampling::random::{self, Choices, Random, Stream};
use crate::sampling::stopping::{Rule, Tally};
use crate::sampling::vector::{Vector, transpose};

vectorized! {
    fn turn<V>(square: &mut Square) {
        transpose::<V>(square);
    }
}

#[test]
fn transposition_gives_each_lane_its_word() {
    let mut square = [Lanes::NONE; 64];
    random::fill(Isa::PORTABLE, &mut Random::new(Stream::Pilot, 0), &mut square);
    for isa in Isa::available() {
        let mut turned = square;
        turn(isa, &mut turned);
        for (bit, lane) in (0..64).flat_map(|bit| (0..LANES).map(move |lane| (bit, lane))) {
            assert_eq!(words(&turned)[row_of(lane)] >> bit & 1, square[bit].0[lane / 64] >> (lane % 64) & 1);
        }
    }
}

#[test]
fn each_wide_stream_is_xoshiro() {
    for isa in Isa::available() {
        let mut random = Random::new(Stream::Cheap(5), 9);
        let state = random.take::<Lanes>().0;
        let mut out = [Lanes::NONE; 20];
        random::fill(isa, &mut random, &mut out);
        for word in 0..8 {
            let seed = std::array::from_fn(|byte| state[byte / 8].0[word].to_le_bytes()[byte % 8]);
            let mut reference = Xoshiro256PlusPlus::from_seed(seed);
            assert!(out.iter().all(|lanes| lanes.0[word] == reference.next_u64()));
        }
    }
}

fn assert_binomial(hits: u32, trials: usize, chance: f64) {
    let (mean, variance) = (trials as f64 * chance, trials as f64 * chance * (1.0 - chance));
    assert!(
        (f64::from(hits) - mean).abs() <= 5.0 * variance.max(0.0).sqrt() + 1e-6,
        "{hits} of {trials} at {chance}"
    );
}

#[test]
fn facts_stay_as_often_as_they_should_and_one_at_a_time() {
    const BATCHES: usize = 20_000;
    let large: Vec<_> = (1..=60).map(|fact| f64::from(fact) / 2000.0).collect();
    // The third block's facts have no 1 among the digits that all lanes draw together.
    let blocks: [&[f64]; 6] = [&[1.0 / 3.0; 3], &[0.25; 3], &[1e-4, 2e-5, 1e-300], &[1.0], &[0.9999], &large];
    let facts: Vec<_> = (0..71).map(|fact| [fact]).collect();
    let plain = witnesses(&blocks, &facts.iter().map(|fact| &fact[..]).collect::<Vec<_>>());
    for lineage in [plain.clone(), cases::mixed(plain, 3, 0.8)] {
        let stays: Vec<_> = lineage.components.iter().map(|part| &part.stay[..]).collect();
        let mut weights: Vec<_> = lineage.components.iter().map(|part| part.weight.to_f64()).collect();
        let mean = |chance: &dyn Fn(&[f64]) -> f64| {
            lineage.components.iter().map(|part| part.weight.to_f64() * chance(&part.stay)).sum::<f64>()
        };
        let gates = Gates::new(&lineage.circuit, &lineage.block_of, stays[0], &Unlimited).unwrap();
        let (distribution, mut batch) =
            (Distribution::new(&gates, &stays, &Unlimited).unwrap(), Batch::new(&gates, &Unlimited).unwrap());
        let (mut choices, mut random) = (Choices::default(), Random::new(Stream::Pilot, 1));
        choices.push(&mut weights, &Unlimited).unwrap();
        let (mut hits, mut together) = (vec![0; gates.fact_count()], 0);
        for _ in 0..BATCHES {
            batch.draw_components(Isa::best(), &choices, stays.len(), &mut random);
            draws::draw(
                Isa::best(),
                &gates,
                &gates.bags[0],
                &distribution,
                &mut batch,
                &mut random,
                &mut Ticker::new(&Unlimited),
            )
            .unwrap();
            for facts in (0..gates.block_count()).map(|block| gates.block(block)) {
                let mut taken = Lanes::NONE;
                for fact in facts {
                    assert!(taken.and(batch.wires[fact]).is_zero());
                    taken = taken.or(batch.wires[fact]);
                    hits[fact] += batch.wires[fact].count();
                }
            }
            together += batch.wires[0].and(batch.wires[3]).count();
        }
        for (&hits, &fact) in hits.iter().zip(&gates.source) {
            assert_binomial(hits, BATCHES * LANES, mean(&|stay| stay[fact as usize]));
        }
        let pair = |stay: &[f64]| stay[gates.source[0] as usize] * stay[gates.source[3] as usize];
        assert_binomial(together, BATCHES * LANES, mean(&pair));
    }
}

#[test]
fn the_rule_is_not_fooled_by_rare_large_scores() {
    // A third of the mean comes from scores that the first batches seldom show.
    let accuracy = Accuracy { epsilon: 0.2, delta: 0.1 };
    let (common, chance) = (0.002, 0.001);
    let truth = common * (1.0 - chance) + chance;
    let misses = (0..300).filter(|&seed| {
        let (mut rng, mut rule) = (cases::rng(seed), Rule::new(accuracy));
        loop {
            let mut tally = Tally::default();
            for _ in 0..64 {
                let score = if rng.random_bool(chance) { 1.0 } else { common };
                tally += Tally { count: 1.0, sum: score, squares: score * score };
            }
            rule.add(tally);
            if let Some(mean) = rule.verdict() {
                break (mean / truth - 1.0).abs() > accuracy.epsilon;
            }
        }
    });
    assert!(misses.count() <= 30);
}
