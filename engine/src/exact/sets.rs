//! The pass up a decomposable circuit that carries the distribution over sets of true states.
//!
//! Its cost is exponential in the number of states of a bag and linear in the number of bags, so it
//! suits long, narrow circuits. Within a bag, states that share no block are independent given the
//! children's sets; they are added one *cluster* at a time, and a child's state is summed out after
//! the last cluster that reads it.

use std::ops::Range;

use super::algebra::Algebra;
use super::cluster::{Cluster, apply, arrange, cluster};
use super::index::{Index, Numbering};
use super::scratch::Classes;
use crate::blocks::FactId;
use crate::circuit::{Bag, StateId};
use crate::control::{Control, Result, Stop, Ticker, push};
use crate::extract::Extract;
use crate::order::mix;
use crate::semantics::Odds;

/// The most sets that a distribution may have.
const MOST_SETS: usize = 1 << 22;

/// A look-up among more sets than this misses the cache, and is charged double.
const CACHED_SETS: usize = 1 << 15;

/// A distribution over sets. A set is listed exactly if it is possible.
struct Sets<V> {
    entries: Vec<(u128, V)>,
    index: Index,
}

impl<V> Sets<V> {
    fn new() -> Self {
        Self { entries: Vec::new(), index: Index::default() }
    }
}

fn hash(set: u128) -> u64 {
    mix(set as u64 ^ mix((set >> 64) as u64))
}

pub(super) struct Pass<'a> {
    part: &'a Extract,
    control: &'a dyn Control,
    clusters: Vec<Vec<Cluster>>,
}

/// The first bit of each child's states, and then of the bag's own.
fn offsets(part: &Extract, bag: &Bag) -> Vec<usize> {
    let mut offsets = vec![0];
    for &child in bag.children() {
        offsets.push(offsets[offsets.len() - 1] + part.circuit.bag(child).state_count());
    }
    offsets
}

impl<'a> Pass<'a> {
    /// Fails with [`Stop::ExactBudget`] if the circuit is too wide for the pass, or not decomposable.
    pub fn new(part: &'a Extract, odds: &Odds<'_>, control: &'a dyn Control) -> Result<Self> {
        let used = |bag: &Bag| offsets(part, bag)[bag.children().len()] + bag.state_count();
        let narrow = part.circuit.bags.iter().all(|bag| used(bag) <= u128::BITS as usize);
        if !narrow || !part.is_decomposable(odds, control)? {
            return Err(Stop::ExactBudget);
        }
        let (mut pass, mut ticker) = (Self { part, control, clusters: Vec::new() }, Ticker::new(control));
        for bag in &part.circuit.bags {
            let (mut classes, mut blocks, mut first_reader) =
                (Classes::default(), Numbering::default(), Vec::new());
            classes.reset(bag.state_count(), control)?;
            for state in 0..bag.state_count() as u32 {
                for &fact in bag.tuples(StateId(state)).flat_map(|tuple| tuple.facts) {
                    ticker.tick(1)?;
                    let block = blocks.add(odds.blocks.block_of(fact).0, control)?;
                    first_reader.resize(blocks.len(), state);
                    classes.join(state, first_reader[block]);
                }
            }
            let mut members = vec![Vec::new(); bag.state_count()];
            for state in 0..bag.state_count() as u32 {
                members[classes.find(state) as usize].push(StateId(state));
            }
            let (offsets, spare) = (offsets(part, bag), u128::MAX.checked_shl(used(bag) as u32).unwrap_or(0));
            let groups = members.iter().filter(|states| !states.is_empty());
            let made = groups.map(|states| cluster(bag, states, &offsets, spare, odds, control));
            let mut clusters = made.collect::<Result<Vec<_>>>()?;
            arrange(&mut clusters);
            pass.clusters.push(clusters);
        }
        Ok(pass)
    }

    /// The value of the root, and whether it is certain. `budget` is reduced by the work done.
    ///
    /// A `paced` run gives up once it is well ahead of spending the budget evenly over the bags.
    pub fn run<A: Algebra>(
        &self,
        algebra: &mut A,
        budget: &mut u64,
        paced: bool,
    ) -> Result<(A::Value, bool)> {
        let (all, bags) = (*budget, self.clusters.len() as u64);
        let mut run =
            Run { algebra, budget, floor: 0, control: self.control, ticker: Ticker::new(self.control) };
        let mut done: Vec<Vec<(u128, A::Value)>> = Vec::new();
        for (bag, clusters) in self.part.circuit.bags.iter().zip(&self.clusters) {
            if paced {
                run.floor = all / bags * (bags - bags / 8).saturating_sub(done.len() as u64 + 2);
            }
            let offsets = offsets(self.part, bag);
            let mut sets = vec![(0, run.algebra.constant(true))];
            for (child, &offset) in bag.children().iter().zip(&offsets) {
                sets = run.cross(&sets, &std::mem::take(&mut done[child.0 as usize]), offset)?;
            }
            let own = offsets[offsets.len() - 1];
            for (place, cluster) in clusters.iter().enumerate() {
                let keep =
                    clusters[place + 1..].iter().fold(u128::MAX << own, |keep, later| keep | later.reads);
                sets = run.add_cluster(&sets, cluster, keep)?;
            }
            sets.iter_mut().for_each(|entry| entry.0 >>= own);
            done.push(sets);
        }
        let root = done.pop().unwrap_or_default();
        let certain = root.iter().all(|entry| entry.0 != 0);
        let holds = root.into_iter().find(|entry| entry.0 != 0);
        Ok((holds.map_or_else(|| run.algebra.constant(false), |entry| entry.1), certain))
    }
}

struct Run<'a, A> {
    algebra: &'a mut A,
    budget: &'a mut u64,
    /// The part of the budget that is kept for later bags.
    floor: u64,
    control: &'a dyn Control,
    ticker: Ticker<'a>,
}

type Entries<A> = Vec<(u128, <A as Algebra>::Value)>;

impl<A: Algebra> Run<'_, A> {
    #[inline]
    fn charge(&mut self, work: u64) -> Result<()> {
        *self.budget =
            self.budget.checked_sub(work).filter(|&left| left >= self.floor).ok_or(Stop::ExactBudget)?;
        self.ticker.tick(work as usize)
    }

    #[inline]
    fn add(&mut self, sets: &mut Sets<A::Value>, set: u128, weight: A::Value) -> Result<()> {
        self.charge(if sets.entries.len() < CACHED_SETS { 2 } else { 4 })?;
        let hash = hash(set);
        if let Some(known) = sets.index.find(hash, |entry| sets.entries[entry].0 == set) {
            sets.entries[known].1 = self.algebra.add(&sets.entries[known].1, &weight)?;
            return Ok(());
        }
        if sets.entries.len() == MOST_SETS {
            return Err(Stop::ExactBudget);
        }
        sets.index.insert(hash, sets.entries.len(), self.control)?;
        push(&mut sets.entries, (set, weight), self.control)
    }

    /// The joint distribution of two independent ones, the second moved up by `offset` bits.
    fn cross(&mut self, first: &Entries<A>, second: &Entries<A>, offset: usize) -> Result<Entries<A>> {
        if first.len() * second.len() > MOST_SETS {
            return Err(Stop::ExactBudget);
        }
        let mut joint = Vec::new();
        for (a, b) in first.iter().flat_map(|a| second.iter().map(move |b| (a, b))) {
            self.charge(1)?;
            push(&mut joint, (a.0 | b.0 << offset, self.algebra.mul(&a.1, &b.1)?), self.control)?;
        }
        Ok(joint)
    }

    fn add_cluster(&mut self, sets: &Entries<A>, cluster: &Cluster, keep: u128) -> Result<Entries<A>> {
        let (mut chances, mut nones) = (Vec::new(), Vec::new());
        for stage in &cluster.stages {
            let mut some = self.algebra.constant(false);
            for case in &cluster.cases[stage.cases.clone()] {
                self.charge(1)?;
                let chance = self.algebra.fact(case.0)?;
                some = self.algebra.add(&some, &chance)?;
                push(&mut chances, chance, self.control)?;
            }
            push(&mut nones, self.algebra.complement(&some)?, self.control)?;
        }
        let (mut next, mut inputs, mut outcomes) = (Sets::new(), Sets::<Range<usize>>::new(), Vec::new());
        let mut buffers = [Sets::new(), Sets::new()];
        for (set, weight) in sets {
            let input = set & cluster.reads;
            let known = inputs.index.find(hash(input), |entry| inputs.entries[entry].0 == input);
            if known.is_none() {
                self.sweep(cluster, input, &chances, &nones, &mut buffers)?;
                let start = outcomes.len();
                for entry in buffers[0].entries.drain(..) {
                    push(&mut outcomes, entry, self.control)?;
                }
                inputs.index.insert(hash(input), inputs.entries.len(), self.control)?;
                push(&mut inputs.entries, (input, start..outcomes.len()), self.control)?;
            }
            for (outcome, chance) in
                &outcomes[inputs.entries[known.unwrap_or(inputs.entries.len() - 1)].1.clone()]
            {
                let joint = self.algebra.mul(weight, chance)?;
                self.add(&mut next, (set | outcome) & keep, joint)?;
            }
            if outcomes.len() > MOST_SETS {
                (inputs, outcomes) = (Sets::new(), Vec::new());
            }
        }
        Ok(next.entries)
    }

    /// Leaves in the first buffer the distribution of the cluster's states, given the children's.
    fn sweep(
        &mut self,
        cluster: &Cluster,
        input: u128,
        chances: &[A::Value],
        nones: &[A::Value],
        [sets, next]: &mut [Sets<A::Value>; 2],
    ) -> Result<()> {
        self.charge(1 + cluster.free.len() as u64 / 4)?;
        sets.entries.push((apply(&cluster.free, input), self.algebra.constant(true)));
        for (stage, none) in cluster.stages.iter().zip(nones) {
            let cases = &cluster.cases[stage.cases.clone()];
            let rules = cases[cases.len() - 1].1.end - cases[0].1.start;
            next.index.clear();
            for (set, weight) in sets.entries.drain(..) {
                self.charge(rules as u64 / 4)?;
                let unchanged = set & stage.keep;
                let after =
                    |case: &(FactId, Range<usize>)| apply(&cluster.rules[case.1.clone()], set) & stage.keep;
                if cases.iter().all(|case| after(case) == unchanged) {
                    self.add(next, unchanged, weight)?;
                    continue;
                }
                let kept = cases.iter().map(after).zip(&chances[stage.cases.clone()]);
                for (set, chance) in kept.chain((!stage.exhaustive).then_some((unchanged, none))) {
                    let joint = self.algebra.mul(&weight, chance)?;
                    self.add(next, set, joint)?;
                }
            }
            std::mem::swap(sets, next);
        }
        Ok(())
    }
}
