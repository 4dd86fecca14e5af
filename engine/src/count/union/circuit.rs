//! A union's circuit, indexed to draw an answer and to find that answer's witnesses.

use rand::Rng;
use rustc_hash::FxHashMap;

use crate::blocks::{BlockId, Blocks, FactId};
use crate::circuit::{Bag, Circuit, StateId};
use crate::control::{Control, Result, Ticker, filled};
use crate::real::Real;

pub(super) type Random = rand_xoshiro::Xoshiro256PlusPlus;

/// Bytes for each tuple in an [`Index`] and a [`Choice`], at most.
const BYTES_PER_TUPLE: usize = 160;

/// Items to draw by weight.
#[derive(Clone)]
pub(super) struct Choice {
    /// Each with the sum of the weights up to its own.
    items: Vec<(Real, u32)>,
}

impl Choice {
    pub const EMPTY: Self = Self { items: Vec::new() };

    pub fn add(&mut self, item: u32, weight: Real) {
        if !weight.is_zero() {
            self.items.push((self.total() + weight, item));
        }
    }

    pub fn total(&self) -> Real {
        self.items.last().map_or(Real::ZERO, |item| item.0)
    }

    pub fn draw(&self, random: &mut Random) -> u32 {
        let point = self.total() * Real::from(random.random::<f64>());
        self.items[self.items.partition_point(|item| item.0 <= point).min(self.items.len() - 1)].1
    }
}

/// A bag's tuples, in groups with the same facts.
#[derive(Default)]
pub(super) struct Index {
    /// The sets of blocks that tuples mention: one, except in the root.
    patterns: Vec<Vec<BlockId>>,
    by_facts: FxHashMap<Vec<FactId>, u32>,
    groups: Vec<Vec<u32>>,
    group_of: Vec<u32>,
    pub state_of: Vec<u32>,
    /// The sets of tuples that are drawn from: one for each state, or in the root one for each branch.
    pub sources: Vec<Vec<u32>>,
}

impl Index {
    fn new(bag: &Bag, is_root: bool, blocks: &Blocks, control: &dyn Control) -> Result<Self> {
        let (mut index, mut ticker) = (Self::default(), Ticker::new(control));
        control.admit(bag.tuple_count() * BYTES_PER_TUPLE)?;
        index.sources = vec![Vec::new(); if is_root { bag.children().len() + 1 } else { bag.state_count() }];
        for state in 0..bag.state_count() as u32 {
            for number in bag.tuple_range(StateId(state)) {
                ticker.tick(8)?;
                let tuple = bag.tuple(number);
                let mut facts = tuple.facts.to_vec();
                facts.sort_unstable();
                let pattern: Vec<_> = facts.iter().map(|&fact| blocks.block_of(fact)).collect();
                if !index.patterns.contains(&pattern) {
                    index.patterns.push(pattern);
                }
                let group = *index.by_facts.entry(facts).or_insert(index.groups.len() as u32);
                index.groups.resize(index.by_facts.len(), Vec::new());
                index.groups[group as usize].push(number as u32);
                index.group_of.push(group);
                index.state_of.push(state);
                let branch = || tuple.below.iter().take_while(|&&below| below == StateId::TRUE).count();
                index.sources[if is_root { branch() } else { state as usize }].push(number as u32);
            }
        }
        Ok(index)
    }

    /// The tuples with the same facts as this one.
    pub fn alike(&self, tuple: u32) -> &[u32] {
        &self.groups[self.group_of[tuple as usize] as usize]
    }

    /// A source's tuples by their `mass`, and a floor for the mass of their union: tuples with
    /// different facts exclude each other.
    pub fn weigh(&self, source: usize, mass: impl Fn(u32) -> Real) -> (Choice, Real) {
        let (mut choice, mut heaviest) = (Choice::EMPTY, FxHashMap::<u32, Real>::default());
        for &tuple in &self.sources[source] {
            let mass = mass(tuple);
            choice.add(tuple, mass);
            let most = heaviest.entry(self.group_of[tuple as usize]).or_insert(mass);
            *most = mass.max(*most);
        }
        (choice, heaviest.into_values().sum())
    }
}

/// The child bags and states that a tuple asks for.
pub(super) fn below(bag: &Bag, tuple: u32) -> impl Iterator<Item = (usize, usize)> {
    let links = bag.children().iter().zip(bag.tuple(tuple as usize).below);
    links.filter(|link| *link.1 != StateId::TRUE).map(|(child, state)| (child.0 as usize, state.0 as usize))
}

/// What the circuit says of one answer.
pub(super) struct Evaluation {
    pub witnesses: Real,
    /// The root's tuples that are true.
    pub tuples: usize,
}

pub(super) struct Answers<'a> {
    pub circuit: &'a Circuit,
    blocks: &'a Blocks,
    pub indexes: Vec<Index>,
    /// A lower bound on the number of answers.
    pub at_least: Real,
    /// For each bag and state, its tuples by their numbers of witnesses.
    choices: Vec<Vec<Choice>>,
    /// The answer in hand: the fact of each block.
    answer: Vec<FactId>,
    /// For each bag and state, its witnesses for that answer; and the states that have any.
    counts: Vec<Vec<Real>>,
    counted: Vec<(usize, usize)>,
}

impl<'a> Answers<'a> {
    pub fn new(circuit: &'a Circuit, blocks: &'a Blocks, control: &dyn Control) -> Result<Self> {
        let (mut indexes, mut counts, mut ticker) = (Vec::new(), Vec::new(), Ticker::new(control));
        let (mut choices, mut floors) = (Vec::<Vec<Choice>>::new(), Vec::<Vec<Real>>::new());
        for (number, bag) in circuit.bags.iter().enumerate() {
            let index = Index::new(bag, number + 1 == circuit.bags.len(), blocks, control)?;
            let (mut own_choices, mut own_floors) = (vec![Choice::EMPTY; bag.state_count()], Vec::new());
            for (tuple, &state) in (0..).zip(&index.state_of) {
                ticker.tick(2)?;
                let witnesses = below(bag, tuple).map(|(child, state)| choices[child][state].total());
                own_choices[state as usize].add(tuple, witnesses.product());
            }
            for source in 0..index.sources.len() {
                ticker.tick(1 + 2 * index.sources[source].len())?;
                let floor = |tuple| below(bag, tuple).map(|(child, state)| floors[child][state]).product();
                own_floors.push(index.weigh(source, floor).1);
            }
            counts.push(filled(Real::ZERO, bag.state_count(), control)?);
            choices.push(own_choices);
            floors.push(own_floors);
            indexes.push(index);
        }
        let at_least = floors.pop().into_iter().flatten().max().unwrap_or(Real::ONE);
        let answer = vec![FactId(0); blocks.block_count()];
        Ok(Self { circuit, blocks, indexes, at_least, choices, answer, counts, counted: Vec::new() })
    }

    /// The number of witnesses of all answers.
    pub fn witnesses(&self) -> Real {
        self.choices[self.choices.len() - 1][0].total()
    }

    /// Makes a tuple's facts part of the answer in hand.
    pub fn take(&mut self, bag: usize, tuple: u32) {
        for &fact in self.circuit.bags[bag].tuple(tuple as usize).facts {
            self.answer[self.blocks.block_of(fact).0 as usize] = fact;
        }
    }

    /// Takes the answer of a uniformly drawn witness in hand.
    pub fn draw_witness(&mut self, random: &mut Random, ticker: &mut Ticker<'_>) -> Result<()> {
        let mut open = vec![(self.circuit.bags.len() - 1, 0)];
        while let Some((bag, state)) = open.pop() {
            ticker.tick(2)?;
            let tuple = self.choices[bag][state].draw(random);
            self.take(bag, tuple);
            open.extend(below(&self.circuit.bags[bag], tuple));
        }
        Ok(())
    }

    /// Evaluates the circuit on the answer in hand, looking only at the tuples with its facts.
    pub fn evaluate(&mut self, ticker: &mut Ticker<'_>) -> Result<Evaluation> {
        self.counted.drain(..).for_each(|(bag, state)| self.counts[bag][state] = Real::ZERO);
        let (mut facts, mut tuples) = (Vec::new(), 0);
        for (number, (bag, index)) in self.circuit.bags.iter().zip(&self.indexes).enumerate() {
            tuples = 0;
            for pattern in &index.patterns {
                facts.clear();
                facts.extend(pattern.iter().map(|block| self.answer[block.0 as usize]));
                let Some(&group) = index.by_facts.get(&facts) else { continue };
                for &tuple in &index.groups[group as usize] {
                    ticker.tick(1)?;
                    let count: Real =
                        below(bag, tuple).map(|(child, state)| self.counts[child][state]).product();
                    if !count.is_zero() {
                        let state = index.state_of[tuple as usize] as usize;
                        self.counts[number][state] += count;
                        self.counted.push((number, state));
                        tuples += 1;
                    }
                }
            }
        }
        Ok(Evaluation { witnesses: self.counts[self.counts.len() - 1][0], tuples })
    }
}
