//! One answer's part of a circuit, with constants folded and in an order fixed by labels alone.
//!
//! Facts are ordered by label, and tuples and states by a hash of what they hold. Hashes only order
//! things; two things are merged only if they are equal.

use crate::blocks::FactId;
use crate::circuit::{Bag, BagId, Circuit, StateId, Tuple};
use crate::control::{Control, Result, Ticker, filled, push};
use crate::exact::Numbering;
use crate::order::{mix, mix_all, sort_by};
use crate::semantics::Odds;

/// What a fact is to an extraction.
#[derive(Clone, Copy)]
pub(crate) enum Role {
    Constant(bool),
    Open { block: u32, label: u64 },
}

impl Odds<'_> {
    pub fn role(&self, fact: FactId) -> Role {
        let open = || Role::Open { block: self.blocks.block_of(fact).0, label: self.blocks.fact(fact).label };
        self.constant(fact).map_or_else(open, Role::Constant)
    }
}

/// A circuit whose root states are not constant; there is one, unless it comes from
/// [`Extract::of_states`]. Facts keep their numbers; every bag has a
/// state, and every state has a tuple and is reachable.
#[derive(Clone)]
pub(crate) struct Extract {
    pub circuit: Circuit,
    pub hash: u64,
    /// The number of tuples, facts and links to child states.
    pub size: usize,
}

pub(crate) enum Folded {
    Constant(bool),
    Open(Extract),
}

/// Stands for a state with no tuple left.
const FALSE: StateId = StateId(u32::MAX - 1);

/// The states of one bag that the answer reaches.
#[derive(Default)]
struct Draft {
    reached: Numbering,
    /// For each reached state, its place in `ranked`, or a constant.
    rank: Vec<StateId>,
    /// The distinct states of `bag` in order, with their hashes.
    ranked: Vec<(u64, StateId)>,
    bag: Bag,
}

struct Extractor<'a, R> {
    circuit: &'a Circuit,
    role: R,
    control: &'a dyn Control,
    ticker: Ticker<'a>,
    drafts: Vec<Draft>,
}

fn content<'a>(tuple: Tuple<'a>) -> (&'a [FactId], &'a [StateId]) {
    (tuple.facts, tuple.below)
}

impl<'a, R: Fn(FactId) -> Role> Extractor<'a, R> {
    /// Drafts every bag. `roots` lists the tuples of each root state.
    fn fold_all<T: ExactSizeIterator<Item = usize>>(
        circuit: &'a Circuit,
        roots: impl Iterator<Item = T> + Clone,
        role: R,
        control: &'a dyn Control,
    ) -> Result<Self> {
        let root = circuit.bags.len() - 1;
        let drafts = circuit.bags.iter().map(|_| Draft::default()).collect();
        let mut extractor = Extractor { circuit, role, control, ticker: Ticker::new(control), drafts };
        extractor.reach(circuit.root(), roots.clone().flatten())?;
        let mut reached = vec![Vec::new(); root];
        for (index, bag) in circuit.bags[..root].iter().enumerate().rev() {
            reached[index].clone_from(&extractor.drafts[index].reached.keys);
            extractor.reach(
                bag,
                reached[index].iter().flat_map(|&state| bag.tuple_range(StateId(state as u32))),
            )?;
        }
        for (index, (bag, states)) in circuit.bags.iter().zip(&reached).enumerate() {
            extractor.fold(index, states.iter().map(|&state| bag.tuple_range(StateId(state as u32))))?;
        }
        extractor.fold(root, roots)?;
        Ok(extractor)
    }

    fn reach(&mut self, bag: &Bag, tuples: impl Iterator<Item = usize>) -> Result<()> {
        if bag.children().is_empty() {
            return Ok(());
        }
        for tuple in tuples {
            self.ticker.tick(bag.children().len())?;
            for (child, &below) in bag.children().iter().zip(bag.tuple(tuple).below) {
                if below != StateId::TRUE {
                    self.drafts[child.0 as usize].reached.add(below.0, self.control)?;
                }
            }
        }
        Ok(())
    }

    /// Puts in `loose` what is left of a tuple, and returns its hash, unless it is false.
    fn fold_tuple(&self, bag: &Bag, tuple: usize, loose: &mut Loose) -> Option<u64> {
        let tuple = bag.tuple(tuple);
        loose.open.clear();
        for &fact in tuple.facts {
            match (self.role)(fact) {
                Role::Constant(false) => return None,
                Role::Constant(true) => {}
                Role::Open { block, label } => loose.open.push((label, fact, block)),
            }
        }
        loose.open.sort_unstable_by_key(|open| open.1);
        loose.open.dedup();
        if loose.open.windows(2).any(|pair| pair[0].2 == pair[1].2) {
            return None;
        }
        loose.open.sort_unstable();
        let mut hash = mix_all(loose.open.iter().map(|open| open.0));
        loose.below.clear();
        for (child, &below) in bag.children().iter().zip(tuple.below) {
            let draft = &self.drafts[child.0 as usize];
            let rank = draft.reached.get(below.0).map_or(StateId::TRUE, |reached| draft.rank[reached]);
            if rank == FALSE {
                return None;
            }
            hash = mix(hash ^ draft.ranked.get(rank.0 as usize).map_or(0, |state| state.0));
            loose.below.push(rank);
        }
        loose.facts.clear();
        loose.facts.extend(loose.open.iter().map(|open| open.1));

        Some(hash)
    }

    /// Drafts a bag whose children are drafted; `states` lists the tuples of each reached state.
    fn fold<T: ExactSizeIterator<Item = usize>>(
        &mut self,
        index: usize,
        states: impl Iterator<Item = T>,
    ) -> Result<()> {
        let (bag, control) = (&self.circuit.bags[index], self.control);
        let mut draft = Bag::new(bag.children().to_vec());
        let mut loose = Loose { bag: draft.clone(), ..Loose::default() };
        let (mut rank, mut found, mut order) = (Vec::new(), Vec::new(), Vec::new());
        'states: for tuples in states {
            order.clear();
            for tuple in tuples {
                self.ticker.tick(4)?;
                let Some(hash) = self.fold_tuple(bag, tuple, &mut loose) else { continue };
                if loose.facts.is_empty() && loose.below.iter().all(|&below| below == StateId::TRUE) {
                    push(&mut rank, StateId::TRUE, control)?;
                    continue 'states;
                }
                push(&mut order, (hash, loose.bag.tuple_count()), control)?;
                loose.bag.add_tuple(Tuple { facts: &loose.facts, below: &loose.below }, control)?;
            }
            push(&mut rank, FALSE, control)?;
            if order.is_empty() {
                continue;
            }
            let tuple = |entry: &(u64, usize)| loose.bag.tuple(entry.1);
            let by_content = |a: &_, b: &_| content(tuple(a)).cmp(&content(tuple(b)));
            sort_by(&mut order, control, |a, b| a.0.cmp(&b.0).then_with(|| by_content(a, b)))?;
            order.dedup_by(|a, b| a.0 == b.0 && tuple(a) == tuple(b));
            for entry in &order {
                self.ticker.tick(1)?;
                draft.add_tuple(tuple(entry), control)?;
            }
            let hash = mix_all(order.iter().map(|entry| entry.0));
            push(&mut found, (hash, draft.end_state(), rank.len() - 1), control)?;
        }
        let by_content = |a, b| draft.tuples(a).map(content).cmp(draft.tuples(b).map(content));
        sort_by(&mut found, control, |a, b| a.0.cmp(&b.0).then_with(|| by_content(a.1, b.1)))?;
        let mut ranked: Vec<(u64, StateId)> = Vec::new();
        for (hash, state, reached) in found {
            self.ticker.tick(1)?;
            if !ranked.last().is_some_and(|last| last.0 == hash && by_content(last.1, state).is_eq()) {
                push(&mut ranked, (hash, state), control)?;
            }
            rank[reached] = StateId(ranked.len() as u32 - 1);
        }
        let slot = &mut self.drafts[index];
        (slot.rank, slot.ranked, slot.bag) = (rank, ranked, draft);
        Ok(())
    }

    /// For each bag and rank, the state's final number, or [`FALSE`] if folding cut it off.
    fn survivors(&mut self) -> Result<Vec<Vec<StateId>>> {
        let unmarked = self.drafts.iter().map(|draft| filled(FALSE, draft.ranked.len(), self.control));
        let mut numbers = unmarked.collect::<Result<Vec<_>>>()?;
        numbers[self.drafts.len() - 1].fill(StateId::TRUE);
        for (index, draft) in self.drafts.iter().enumerate().rev() {
            let (below, own) = numbers.split_at_mut(index);
            let live = own[0].iter_mut().zip(&draft.ranked).filter(|(number, _)| **number != FALSE);
            for (next, (number, state)) in (0..).zip(live) {
                *number = StateId(next);
                for tuple in draft.bag.tuples(state.1) {
                    self.ticker.tick(1)?;
                    for (child, rank) in draft.bag.children().iter().zip(tuple.below) {
                        if let Some(mark) = below[child.0 as usize].get_mut(rank.0 as usize) {
                            *mark = StateId::TRUE;
                        }
                    }
                }
            }
        }
        Ok(numbers)
    }

    fn finish(mut self, hash: u64) -> Result<Extract> {
        let numbers = self.survivors()?;
        let mut extract = Extract { circuit: Circuit::default(), hash, size: 0 };
        let (mut new_id, mut below) = (vec![None; numbers.len()], Vec::new());
        for (index, draft) in self.drafts.iter().enumerate() {
            let children = draft.bag.children();
            let mut bag = Bag::new(children.iter().filter_map(|child| new_id[child.0 as usize]).collect());

            for (_, state) in numbers[index].iter().zip(&draft.ranked).filter(|(number, _)| **number != FALSE)
            {
                for tuple in draft.bag.tuples(state.1) {
                    self.ticker.tick(1)?;
                    let links =
                        children.iter().zip(tuple.below).filter(|link| new_id[link.0.0 as usize].is_some());
                    below.clear();
                    below.extend(links.map(|(child, &rank)| {
                        numbers[child.0 as usize].get(rank.0 as usize).copied().unwrap_or(StateId::TRUE)
                    }));
                    extract.size += 1 + tuple.facts.len() + below.len();
                    bag.add_tuple(Tuple { facts: tuple.facts, below: &below }, self.control)?;
                }
                bag.end_state();
            }
            new_id[index] = (bag.state_count() > 0).then(|| extract.circuit.push(bag));
        }
        Ok(extract)
    }
}

/// Folded tuples before they are put in order, and the parts of the latest.
#[derive(Default)]
struct Loose {
    bag: Bag,
    open: Vec<(u64, FactId, u32)>,
    facts: Vec<FactId>,
    below: Vec<StateId>,
}

impl Extract {
    /// Extracts the OR of some tuples of the root bag, in time proportional to what they reach.
    ///
    /// The open facts of a block must have numbers with no open fact of another block between them.
    pub fn of(
        circuit: &Circuit,
        tuples: impl ExactSizeIterator<Item = usize> + Clone,
        role: impl Fn(FactId) -> Role,
        control: &dyn Control,
    ) -> Result<Folded> {
        let extractor = Extractor::fold_all(circuit, std::iter::once(tuples), role, control)?;
        let root = &extractor.drafts[circuit.bags.len() - 1];
        match root.ranked.first() {
            Some(&(hash, _)) => extractor.finish(hash).map(Folded::Open),
            None => Ok(Folded::Constant(root.rank[0] == StateId::TRUE)),
        }
    }

    /// Extracts several states of the root together, and says where each one that is not constant
    /// has gone. `None` if all are constant.
    pub fn of_states(
        circuit: &Circuit,
        states: &[StateId],
        role: impl Fn(FactId) -> Role,
        control: &dyn Control,
    ) -> Result<Option<(Self, Vec<Option<StateId>>)>> {
        let roots = states.iter().map(|&state| circuit.root().tuple_range(state));
        let extractor = Extractor::fold_all(circuit, roots, role, control)?;
        let Draft { rank, ranked, .. } = &extractor.drafts[circuit.bags.len() - 1];
        if ranked.is_empty() {
            return Ok(None);
        }
        let places = rank.iter().map(|&rank| (rank < FALSE).then_some(rank)).collect();
        let hash = mix_all(ranked.iter().map(|state| state.0));
        Ok(Some((extractor.finish(hash)?, places)))
    }

    /// Extracts the whole root state again, with other roles for its facts.
    pub fn refold(&self, role: impl Fn(FactId) -> Role, control: &dyn Control) -> Result<Folded> {
        Self::of(&self.circuit, 0..self.circuit.root().tuple_count(), role, control)
    }

    /// Every mention of a fact, with its bag.
    pub fn mentions(&self) -> impl Iterator<Item = (BagId, FactId)> {
        (0..).map(BagId).zip(&self.circuit.bags).flat_map(|(id, bag)| {
            (0..bag.tuple_count())
                .flat_map(move |tuple| bag.tuple(tuple).facts.iter().map(move |&fact| (id, fact)))
        })
    }

    /// Whether each block is mentioned in one bag only.
    pub fn is_decomposable(&self, odds: &Odds<'_>, control: &dyn Control) -> Result<bool> {
        let (mut blocks, mut ticker) = (Numbering::default(), Ticker::new(control));
        let (mut current, mut earlier) = (BagId(0), 0);
        for (bag, fact) in self.mentions() {
            ticker.tick(1)?;
            if bag != current {
                (current, earlier) = (bag, blocks.len());
            }
            if blocks.add(odds.blocks.block_of(fact).0, control)? < earlier {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// A bound on the number of facts in a witness.
pub(crate) fn width(circuit: &Circuit, control: &dyn Control) -> Result<usize> {
    let (mut width, mut ticker) = (0, Ticker::new(control));
    for bag in &circuit.bags {
        let mut longest = 0;
        for tuple in 0..bag.tuple_count() {
            ticker.tick(1)?;
            longest = bag.tuple(tuple).facts.len().max(longest);
        }
        width += longest;
    }
    Ok(width)
}
