//! A run's mean and second moment at quotas of 1, 2 and 3, where a mistake shows most.
//!
//! [`Model`] goes through every outcome of every lane, so its moments are exact. It takes the
//! floors and the lane counts from the real code, and everything else from the definition.

use std::collections::BTreeMap;

use rand::Rng;

use super::layout::Layout;
use super::pool::{self, Pool, Tier};
use super::step::Runner;
use super::weights::{Weights, is_closed};
use super::{catoni, plan, schedule};
use crate::control::{Ticker, Unlimited};
use crate::lineage::Lineage;
use crate::real::Real;
use crate::request::Accuracy;
use crate::sampling::draws::Distribution;
use crate::sampling::gates::{Gates, Span};
use crate::sampling::lanes::{Isa, Lanes};
use crate::sampling::mixture;
use crate::sampling::problem::Problem;
use crate::sampling::random::{Random, Stream};
use crate::sampling::tests::cases::{self, Builder, Chain, TRUE, brute_force};

/// Sets of true states, as bits, with their weights.
type Measure = Vec<(u32, f64)>;

/// A draw of a bag's blocks and of one particle of each child.
struct World {
    mass: f64,
    tuples: Vec<usize>,
    states: u32,
}

struct Model<'a> {
    problem: &'a Problem<'a>,
    quota: f64,
    /// The outcomes that it may still go through.
    patience: usize,
}

impl Model<'_> {
    fn worlds(&self, bag: &Span, measures: &[Measure]) -> Vec<World> {
        let Problem { gates, reference, .. } = self.problem;
        let mut draws: Vec<(Vec<usize>, f64)> = vec![(vec![], 1.0)];
        let mut branch = |options: Vec<(Vec<usize>, f64)>| {
            let pairs = draws.iter().flat_map(|draw| options.iter().map(move |option| (draw, option)));
            draws = pairs.map(|(a, b)| ([&a.0[..], &b.0].concat(), a.1 * b.1)).collect();
        };
        for block in bag.blocks.clone() {
            let mut options: Vec<_> =
                gates.block(block).map(|fact| (vec![fact], reference[gates.source[fact] as usize])).collect();
            options.push((vec![], 1.0 - options.iter().map(|option| option.1).sum::<f64>()));
            branch(options);
        }
        for &child in &bag.children {
            let first = gates.fact_count() + gates.bags[child].states.start;
            let wires = |set: u32| (0..8).filter(|bit| set >> bit & 1 == 1).map(|bit| first + bit).collect();
            branch(measures[child].iter().map(|&(set, weight)| (wires(set), weight)).collect());
        }
        let world = |(wires, mass): (Vec<usize>, f64)| {
            let holds =
                |&tuple: &usize| gates.inputs(tuple).iter().all(|&wire| wires.contains(&(wire as usize)));
            let bit = |state| {
                u32::from(gates.tuples(state).any(|tuple| holds(&tuple))) << (state - bag.states.start)
            };
            World {
                mass,
                tuples: bag.tuples.clone().filter(holds).collect(),
                states: bag.states.clone().map(bit).sum(),
            }
        };
        draws.into_iter().filter(|draw| draw.1 > 1e-14).map(world).collect()
    }

    /// For each lane, its weight and the probability of each set that it may yield.
    fn lanes(&self, bag: &Span, measures: &[Measure]) -> Vec<(f64, BTreeMap<u32, f64>)> {
        let gates = &self.problem.gates;
        let worlds = self.worlds(bag, measures);
        let pools: Vec<_> =
            measures.iter().zip(&gates.bags).map(|(measure, bag)| pool_of(measure, bag)).collect();
        let (mut layout, mut tiers) = (Layout::new(gates, &Unlimited).unwrap(), Vec::new());
        layout.find_sources(Isa::best(), gates, bag, self.problem.odds(), &pools, &Unlimited).unwrap();
        plan::tiers(&layout.sources, self.quota, &mut tiers);
        for outlook in &layout.outlooks {
            let holding =
                worlds.iter().filter(|world| world.states >> (outlook.state - bag.states.start) & 1 == 1);
            assert!(outlook.floor.to_f64() <= holding.map(|world| world.mass).sum::<f64>() * (1.0 + 1e-9));
        }
        let (mut lanes, mut earlier) = (Vec::new(), Vec::new());
        for (source, tier) in layout.sources.iter().zip(tiers) {
            let forced =
                layout.outlooks[source.forced.clone()].iter().flat_map(|outlook| gates.tuples(outlook.state));
            let parts: Vec<_> = forced.map(Some).chain(source.forced.is_empty().then_some(None)).collect();
            let (weight, mut start) = (tier.weight.to_f64(), 0.0);
            let mut sets = vec![BTreeMap::new(); tier.lanes.len()];
            for part in parts {
                let inside =
                    || worlds.iter().filter(|world| part.is_none_or(|tuple| world.tuples.contains(&tuple)));
                let mass: f64 = inside().map(|world| world.mass).sum();
                let end = start + mass / weight;
                for (lane, sets) in sets.iter_mut().enumerate() {
                    let overlap = end.min(lane as f64 + 1.0) - f64::max(start, lane as f64);
                    let first =
                        inside().filter(|world| !world.tuples.iter().any(|tuple| earlier.contains(tuple)));
                    for world in first.filter(|world| world.states != 0 && overlap > 1e-13) {
                        *sets.entry(world.states).or_insert(0.0) += overlap * world.mass / mass;
                    }
                }
                earlier.extend(part);
                start = end;
            }
            lanes.extend(sets.into_iter().map(|sets| (weight, sets)));
        }
        lanes
    }

    /// The first two moments of the estimate, given the pools of the first bags.
    fn moments(&mut self, measures: &mut Vec<Measure>) -> Option<(f64, f64)> {
        let gates = &self.problem.gates;
        self.patience = self.patience.checked_sub(1)?;
        let Some(bag) = gates.bags.get(measures.len()) else {
            let mass: f64 = measures.last()?.iter().map(|particle| particle.1).sum();
            return Some((mass, mass * mass));
        };
        let outcomes = if is_closed(gates, bag) {
            let mass =
                self.worlds(bag, measures).iter().map(|world| world.mass * f64::from(world.states)).sum();
            vec![(vec![(1, mass)], 1.0)]
        } else if measures.len() + 1 == gates.bags.len() {
            let hits = self
                .lanes(bag, measures)
                .into_iter()
                .map(|(weight, sets)| (weight, sets.values().sum::<f64>()));
            let (mean, variance) =
                hits.fold((0.0, 0.0), |sum, (w, p)| (sum.0 + w * p, sum.1 + w * w * p * (1.0 - p)));
            return Some((mean, variance + mean * mean));
        } else {
            self.pools(self.lanes(bag, measures))?
        };
        let mut sum = (0.0, 0.0);
        for (measure, chance) in outcomes {
            measures.push(measure);
            let (first, second) = self.moments(measures)?;
            measures.pop();
            sum = (sum.0 + chance * first, sum.1 + chance * second);
        }
        Some(sum)
    }

    /// Every pool that independent lanes can make, with its probability.
    fn pools(&self, lanes: Vec<(f64, BTreeMap<u32, f64>)>) -> Option<Vec<(Measure, f64)>> {
        let mut pools = BTreeMap::from([(Vec::new(), 1.0)]);
        for (weight, sets) in lanes {
            let mut next = BTreeMap::new();
            for (pool, chance) in pools {
                for (&set, share) in &sets {
                    let mut pool = [&pool[..], &[(set, weight.to_bits())]].concat();
                    pool.sort_unstable();
                    *next.entry(pool).or_insert(0.0) += chance * share;
                }
                *next.entry(pool).or_insert(0.0) += chance * (1.0 - sets.values().sum::<f64>());
            }
            next.retain(|_, chance| *chance > 1e-16);
            pools = Some(next).filter(|pools| pools.len() <= self.patience)?;
        }
        let merge = |same: &[(u32, u64)]| (same[0].0, f64::from_bits(same[0].1) * same.len() as f64);
        Some(
            pools
                .into_iter()
                .map(|(pool, chance)| (pool.chunk_by(PartialEq::eq).map(merge).collect(), chance))
                .collect(),
        )
    }
}

/// A real pool with a tier for each particle.
fn pool_of(measure: &Measure, bag: &Span) -> Pool {
    let mut pool = Pool::default();
    if bag.states.len() == 1 {
        pool.set_single(measure.iter().map(|particle| Real::from(particle.1)).sum());
        return pool;
    }
    let tier = |(index, particle): (usize, &(u32, f64))| Tier {
        lanes: 64 * index..64 * index + 1,
        weight: particle.1.into(),
    };
    pool.reset(bag.states.len(), &measure.iter().enumerate().map(tier).collect::<Vec<_>>(), &Unlimited)
        .unwrap();
    for (batch, particles) in measure.chunks(8).enumerate() {
        let column = |state| {
            Lanes(std::array::from_fn(|at| particles.get(at).map_or(0, |p| u64::from(p.0 >> state & 1))))
        };
        pool::store(
            Isa::best(),
            &mut pool,
            batch,
            &(0..bag.states.len()).map(column).collect::<Vec<_>>(),
            &Lanes::ALL,
        );
    }
    pool.weigh(Isa::best(), &mut Ticker::new(&Unlimited)).unwrap();
    pool
}

/// Three bags, as a chain or a fork, with two states each below the root. Tuples share facts,
/// blocks and child states.
fn overlapping(seed: u64) -> Lineage {
    let (mut rng, mut builder) = (cases::rng(seed), Builder::default());
    let shapes: [&[u32]; 3] = if seed.is_multiple_of(2) { [&[], &[0], &[1]] } else { [&[], &[], &[0, 1]] };
    for (index, children) in shapes.into_iter().enumerate() {
        let mut stay = || [0.02, 0.25, 0.45, 0.5][rng.random_range(0..4)];
        let (pair, lone) = (builder.block(&[stay(), stay()]), builder.block(&[2.0 * stay()]));
        let mut tuple = |_| {
            let facts =
                [vec![pair], vec![pair + 1], vec![lone], vec![pair, lone]][rng.random_range(0..4)].clone();
            let below = |_| if rng.random_ratio(1, 30) { TRUE } else { rng.random_range(0..2) };
            (facts, children.iter().map(below).collect())
        };
        let sizes: &[usize] = if index == 2 { &[3] } else { &[2, 1 + seed as usize / 2 % 2] };
        builder.bag(
            children,
            &sizes.iter().map(|&size| (0..size).map(&mut tuple).collect()).collect::<Vec<_>>(),
        );
    }
    builder.finish()
}

/// Runs in lanes, with sparse steps wherever there can be any, and with some of each.
const SPARSE_BIASES: [f64; 4] = [0.0, f64::INFINITY, 15.0, 25.0];

fn real_runs(problem: &Problem<'_>, quota: f64, sparse_bias: f64, count: usize) -> Vec<f64> {
    let gates = &problem.gates;
    let distribution = Distribution::new(gates, &[&problem.reference], &Unlimited).unwrap();
    let weights = Weights::new(gates, &problem.reference, problem.odds(), &distribution, &Unlimited).unwrap();
    let (mut runner, mut random) =
        (Runner::new(Isa::best(), gates, &Unlimited).unwrap(), Random::new(Stream::Pilot, 5));
    runner.sparse_bias = sparse_bias;
    let quotas = vec![quota; gates.bags.len()];
    let mut run =
        || runner.run(&weights, &quotas, f64::INFINITY, &mut random, &Unlimited).unwrap().unwrap()[0];
    (0..count).map(|_| run().to_f64()).collect()
}

/// The mean of the values' `power`, and five standard errors.
fn moment(values: &[f64], power: i32) -> (f64, f64) {
    let mean = |power| values.iter().map(|value| value.powi(power)).sum::<f64>() / values.len() as f64;
    let (first, second) = (mean(power), mean(2 * power));
    (first, 5.0 * ((second - first * first).max(0.0) / values.len() as f64).sqrt() + 1e-9 * first)
}

fn bound(gates: &Gates, quota: f64) -> f64 {
    schedule::variance(gates, &vec![quota; gates.bags.len()])
}

#[test]
fn exact_moments_are_unbiased_and_within_the_bound() {
    for quota in [1.0, 2.0, 3.0] {
        let (mut checked, mut closest) = (0, 0f64);
        for seed in 0..150 {
            let lineage = overlapping(seed);
            let (problem, truth) =
                (Problem::new(&lineage, &Unlimited).unwrap().unwrap(), brute_force(&lineage));
            let Some((mean, second)) =
                Model { problem: &problem, quota, patience: 1500 }.moments(&mut Vec::new())
            else {
                continue;
            };
            let (variance, bound) = (second / (truth * truth) - 1.0, bound(&problem.gates, quota));
            assert!((mean / truth - 1.0).abs() < 1e-9, "seed {seed}: mean {mean}, not {truth}");
            assert!(variance <= bound + 1e-9, "seed {seed}: variance {variance} over {bound}");
            (checked, closest) = (checked + 1, closest.max(variance / bound));
            if checked % 5 == 0 {
                let runs = real_runs(&problem, quota, SPARSE_BIASES[checked / 5 % 4], 8000);
                for (power, exact) in [(1, mean), (2, second)] {
                    let (seen, error) = moment(&runs, power);
                    assert!(
                        (seen - exact).abs() <= error,
                        "seed {seed}: moment {power} is {seen}, not {exact}"
                    );
                }
            }
        }
        println!("quota {quota}: {checked} circuits, variance up to {closest:.2} of the bound");
        assert!(checked >= 20 && closest > 0.2, "{checked} circuits, {closest}");
    }
}

#[test]
fn one_step_can_reach_its_bound() {
    // The leaf draws K free lanes, and the root reads a state that each has with probability 1/2.
    let mut builder = Builder::default();
    let [x, y] = [0.5, 0.5].map(|stay| builder.block(&[stay]));
    let leaf = builder.bag(&[], &[vec![(vec![x], vec![])], vec![(vec![y], vec![])]]);
    builder.bag(&[leaf], &[vec![(vec![], vec![0])]]);
    let lineage = builder.finish();
    let problem = Problem::new(&lineage, &Unlimited).unwrap().unwrap();
    for quota in [1.0, 2.0, 3.0] {
        let (mean, second) =
            Model { problem: &problem, quota, patience: 1000 }.moments(&mut Vec::new()).unwrap();
        assert!((second / (mean * mean) - 1.0 - 1.0 / quota).abs() < 1e-9);
    }
}

#[test]
fn real_runs_on_larger_circuits_are_unbiased_and_within_the_bound() {
    let chain = Chain::hard(6, 6);
    let small = (0..12)
        .map(|seed| cases::random(seed, seed % 3 == 0))
        .map(|lineage| (brute_force(&lineage), lineage));
    for (truth, lineage) in small.chain([(chain.exact(), chain.lineage())]) {
        let Some(problem) = Problem::new(&lineage, &Unlimited).unwrap() else { continue };
        for (quota, bias) in
            [1.0, 2.0, 3.0].into_iter().flat_map(|quota| SPARSE_BIASES.map(|bias| (quota, bias)))
        {
            let runs: Vec<_> = real_runs(&problem, quota, bias, 4000).iter().map(|run| run / truth).collect();
            let ((mean, error), (second, slack)) = (moment(&runs, 1), moment(&runs, 2));
            assert!((mean - 1.0).abs() <= error, "mean {mean} at quota {quota}");
            assert!(
                second - slack <= 1.0 + bound(&problem.gates, quota),
                "second moment {second} at quota {quota}"
            );
            let steps =
                problem.gates.bags.iter().filter(|bag| !is_closed(&problem.gates, bag)).count() as i32;
            for power in 3..=4 {
                let (seen, slack) = moment(&runs, power);
                let bound: f64 =
                    (0..power).map(|index| (1.0 + f64::from(index) / quota).powi(steps)).product();
                assert!(seen - slack <= bound, "moment {power} is {seen} at quota {quota}");
            }
        }
    }
}

#[test]
fn components_vary_no_more_than_their_bound() {
    for seed in 0..100 {
        let lineage = cases::mixed(cases::random(seed, false), 4, [0.05, 0.7][seed as usize % 2]);
        let (problem, truth) = (Problem::new(&lineage, &Unlimited).unwrap().unwrap(), brute_force(&lineage));
        let squares = lineage.components.iter().map(|part| {
            let alone = Lineage { components: vec![part.clone()], ..lineage.clone() };
            (brute_force(&alone) / truth).powi(2) / part.weight.to_f64()
        });
        assert!(
            squares.sum::<f64>() - 1.0 <= mixture::variance(&lineage.components, problem.spreads()) + 1e-12
        );
    }
}

#[test]
fn catoni_holds_for_the_most_lopsided_runs() {
    // Runs of mean 1 and variance 1/2: seldom very large, or often 0.
    let (accuracy, variance) = (Accuracy { epsilon: 0.2, delta: 0.1 }, 0.5);
    let count = catoni::runs(accuracy, variance) as usize;
    assert_eq!(count, 83);
    for chance in [0.002, 0.02, 2.0 / 3.0] {
        let gap = (variance / (chance * (1.0 - chance))).sqrt();
        let misses = (0..500).filter(|&seed| {
            let mut rng = cases::rng(seed);
            let mut run = || (1.0 + gap * (f64::from(rng.random_bool(chance)) - chance)).max(0.0);
            let runs: Vec<_> = (0..count).map(|_| Real::from(run())).collect();
            (catoni::mean(&runs, accuracy.epsilon, variance, &Unlimited).unwrap().to_f64() - 1.0).abs()
                > accuracy.epsilon
        });
        assert!(misses.count() <= 50);
    }
}

#[test]
fn sparse_steps_and_lanes_take_turns_on_a_wide_chain() {
    let lineage = Chain::hard(11, 400).lineage();
    let (problem, sure) =
        (Problem::new(&lineage, &Unlimited).unwrap().unwrap(), Accuracy { epsilon: 0.03, delta: 1e-6 });
    let gates = &problem.gates;
    let distribution = Distribution::new(gates, &[&problem.reference], &Unlimited).unwrap();
    let weights = Weights::new(gates, &problem.reference, problem.odds(), &distribution, &Unlimited).unwrap();
    let (mut runner, mut random) =
        (Runner::new(Isa::best(), gates, &Unlimited).unwrap(), Random::new(Stream::Pilot, 5));
    runner.run(&weights, &[20.0; 11], f64::INFINITY, &mut random, &Unlimited).unwrap();
    let in_lanes: Vec<_> =
        runner.steps.iter().zip(&weights.lane_work).map(|(step, &lane)| step.work_per_draw == lane).collect();
    assert!(
        [[true, false], [false, true]].iter().all(|turn| in_lanes.windows(2).any(|pair| pair == turn)),
        "{in_lanes:?}"
    );

    let truth = crate::sampling::estimate(&lineage, crate::request::Method::KarpLuby, sure, 1, 1, &Unlimited)
        .unwrap();
    let (mean, error) = moment(&real_runs(&problem, 20.0, 1.0, 300), 1);
    assert!((mean - truth.frequency.to_f64()).abs() <= error + sure.epsilon * mean, "{mean}, not {truth:?}");
}
