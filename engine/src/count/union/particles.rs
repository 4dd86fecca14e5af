//! The particle scheme, with particles that remember their part of an answer.

use super::circuit::{Answers, Choice, Random, below};
use crate::circuit::Circuit;
use crate::control::{Control, Result, Ticker, push, reserve};
use crate::real::Real;

/// The quota for each step of the longest branch. Any would do; this one takes about the least work.
const QUOTA_PER_STEP: f64 = 4.0;

pub(super) struct Particles {
    pub quota: f64,
    /// A bound on a run's variance, over the square of the number of answers.
    pub variance: f64,
}

/// A bag's particles. Each is a tuple, a particle of each child that it asks for, and its true states.
#[derive(Default)]
struct Pool {
    tuples: Vec<u32>,
    children: Vec<u32>,
    states: Vec<u32>,
    state_ends: Vec<usize>,
    /// For each state, the particles that have it.
    having: Vec<Choice>,
}

impl Pool {
    fn has(&self, particle: u32, state: usize) -> bool {
        let start = (particle as usize).checked_sub(1).map_or(0, |before| self.state_ends[before]);
        self.states[start..self.state_ends[particle as usize]].binary_search(&(state as u32)).is_ok()
    }
}

/// A set of tuples to draw from, so often, with this weight for each draw.
struct Source {
    number: usize,
    tuples: Choice,
    floor: Real,
    draws: u64,
    weight: Real,
}

impl Particles {
    pub fn new(circuit: &Circuit) -> Self {
        let mut steps: Vec<usize> = Vec::new();
        let size = |steps: &[usize], bag: usize, tuple| -> usize {
            1 + below(&circuit.bags[bag], tuple).map(|(child, _)| steps[child]).sum::<usize>()
        };
        for bag in 0..circuit.bags.len() - 1 {
            steps.push(size(&steps, bag, 0));
        }
        let branches = (0..circuit.root().tuple_count() as u32).map(|tuple| size(&steps, steps.len(), tuple));
        let longest = branches.max().unwrap_or(1) as f64;
        let quota = QUOTA_PER_STEP * longest;
        Self { quota, variance: (longest * quota.recip().ln_1p()).exp_m1() }
    }

    /// A bag's sources that have mass, the lowest floor first.
    fn sources(&self, answers: &Answers<'_>, pools: &[Pool], ticker: &mut Ticker<'_>) -> Result<Vec<Source>> {
        let (bag, index) = (&answers.circuit.bags[pools.len()], &answers.indexes[pools.len()]);
        let mass =
            |tuple| below(bag, tuple).map(|(child, state)| pools[child].having[state].total()).product();
        let mut sources = Vec::new();
        for number in 0..index.sources.len() {
            ticker.tick(1 + 2 * index.sources[number].len())?;
            let (tuples, floor) = index.weigh(number, mass);
            if !floor.is_zero() {
                let draws = (self.quota * (tuples.total() / floor).to_f64()).ceil();
                let weight = tuples.total() / Real::from(draws);
                sources.push(Source { number, tuples, floor, draws: draws as u64, weight });
            }
        }
        sources.sort_by_key(|source| source.floor);
        Ok(sources)
    }

    /// The pool of the next bag.
    fn step(
        &self,
        answers: &Answers<'_>,
        pools: &[Pool],
        random: &mut Random,
        control: &dyn Control,
    ) -> Result<Pool> {
        let (bag, index) = (&answers.circuit.bags[pools.len()], &answers.indexes[pools.len()]);
        let mut ticker = Ticker::new(control);
        let mut pool = Pool { having: vec![Choice::EMPTY; bag.state_count()], ..Pool::default() };
        let (mut earlier, mut children, mut states) =
            (vec![false; bag.state_count()], Vec::new(), Vec::new());
        for source in self.sources(answers, pools, &mut ticker)? {
            'draws: for _ in 0..source.draws {
                let drawn = source.tuples.draw(random);
                ticker.tick(4 + index.alike(drawn).len())?;
                children.clear();
                children
                    .extend(below(bag, drawn).map(|(child, state)| pools[child].having[state].draw(random)));
                states.clear();
                for &tuple in index.alike(drawn) {
                    let mut links = below(bag, tuple).zip(&children);
                    if links.all(|((child, state), &particle)| pools[child].has(particle, state)) {
                        let state = index.state_of[tuple as usize];
                        if earlier[state as usize] || (state as usize == source.number && tuple < drawn) {
                            continue 'draws;
                        }
                        states.push(state);
                    }
                }
                states.dedup();
                for &state in &states {
                    pool.having[state as usize].add(pool.tuples.len() as u32, source.weight);
                }
                reserve(&mut pool.states, states.len(), control)?;
                pool.states.extend_from_slice(&states);
                reserve(&mut pool.children, children.len(), control)?;
                pool.children.extend_from_slice(&children);
                push(&mut pool.state_ends, pool.states.len(), control)?;
                push(&mut pool.tuples, drawn, control)?;
            }
            earlier[source.number] = true;
        }
        Ok(pool)
    }

    /// One estimate, whose mean is the number of answers.
    pub fn run(&self, answers: &mut Answers<'_>, random: &mut Random, control: &dyn Control) -> Result<Real> {
        let (bags, mut pools) = (&answers.circuit.bags, Vec::new());
        while pools.len() + 1 < bags.len() {
            pools.push(self.step(answers, &pools, random, control)?);
        }
        let (root, mut sum, mut ticker) = (pools.len(), Real::ZERO, Ticker::new(control));
        let mut open = Vec::new();
        for source in self.sources(answers, &pools, &mut ticker)? {
            for _ in 0..source.draws {
                let drawn = source.tuples.draw(random);
                answers.take(root, drawn);
                let links = below(&bags[root], drawn);
                open.extend(links.map(|(child, state)| (child, pools[child].having[state].draw(random))));
                while let Some((bag, particle)) = open.pop() {
                    ticker.tick(1)?;
                    let (pool, particle) = (&pools[bag], particle as usize);
                    answers.take(bag, pool.tuples[particle]);
                    let children = &pool.children[particle * pool.children.len() / pool.tuples.len()..];
                    let links = below(&bags[bag], pool.tuples[particle]).zip(children);
                    open.extend(links.map(|((child, _), &particle)| (child, particle)));
                }
                sum += source.weight / Real::from(answers.evaluate(&mut ticker)?.tuples as f64);
            }
        }
        Ok(sum)
    }
}
