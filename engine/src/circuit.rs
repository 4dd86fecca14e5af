//! The circuit that tells in which repairs each answer holds.
//!
//! Bags form a tree. A state of a bag is an OR of tuples; a tuple is an AND of facts and of one
//! state of each child bag. The root bag has one state per answer. A list of witnesses is the
//! case of a single bag.
//!
//! The circuit is *decomposable* when every block is mentioned in one bag only and no tuple holds
//! two facts of one block. Self-join-free queries give such circuits; self-joins and unions may not.

use std::ops::Range;

use crate::blocks::FactId;
use crate::control::{Control, Result, Stop, Ticker, filled, push, reserve};

/// Index of a bag in its circuit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BagId(pub u32);

/// Index of a state in its bag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StateId(pub u32);

impl StateId {
    /// Stands where a tuple asks nothing of a child bag.
    pub const TRUE: Self = Self(u32::MAX);
}

/// An AND of facts and child states. With no fact and only [`StateId::TRUE`] below, it is true.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tuple<'a> {
    pub facts: &'a [FactId],
    /// One state for each of the bag's children, in their order.
    pub below: &'a [StateId],
}

/// The states of one bag. A state with no tuple is false; a state may repeat a tuple.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bag {
    children: Vec<BagId>,
    state_ends: Vec<u32>,
    fact_ends: Vec<u32>,
    facts: Vec<FactId>,
    below: Vec<StateId>,
}

impl Bag {
    pub fn new(children: Vec<BagId>) -> Self {
        Self { children, ..Self::default() }
    }

    /// Adds a tuple to the state that the next [`Bag::end_state`] closes.
    #[inline]
    pub fn push_tuple(&mut self, tuple: Tuple<'_>) {
        debug_assert_eq!(tuple.below.len(), self.children.len());
        append(&mut self.facts, tuple.facts);
        append(&mut self.below, tuple.below);
        self.fact_ends.push(self.facts.len() as u32);
    }

    /// [`Bag::push_tuple`], within the memory limit.
    #[inline]
    pub fn add_tuple(&mut self, tuple: Tuple<'_>, control: &dyn Control) -> Result<()> {
        if self.facts.len() + tuple.facts.len() >= u32::MAX as usize {
            return Err(Stop::TooLarge("a bag mentions facts more than 4 billion times"));
        }
        reserve(&mut self.facts, tuple.facts.len(), control)?;
        reserve(&mut self.below, tuple.below.len(), control)?;
        reserve(&mut self.fact_ends, 1, control)?;
        self.push_tuple(tuple);
        Ok(())
    }

    pub fn end_state(&mut self) -> StateId {
        self.state_ends.push(self.fact_ends.len() as u32);
        StateId(self.state_ends.len() as u32 - 1)
    }

    pub fn children(&self) -> &[BagId] {
        &self.children
    }

    pub fn state_count(&self) -> usize {
        self.state_ends.len()
    }

    pub fn tuple_count(&self) -> usize {
        self.fact_ends.len()
    }

    /// The indexes of a state's tuples, for [`Bag::tuple`].
    #[inline]
    pub fn tuple_range(&self, state: StateId) -> Range<usize> {
        span(&self.state_ends, state.0 as usize)
    }

    #[inline]
    pub fn tuple(&self, index: usize) -> Tuple<'_> {
        let arity = self.children.len();
        Tuple {
            facts: &self.facts[span(&self.fact_ends, index)],
            below: &self.below[index * arity..][..arity],
        }
    }

    pub fn tuples(&self, state: StateId) -> impl ExactSizeIterator<Item = Tuple<'_>> + Clone {
        self.tuple_range(state).map(|index| self.tuple(index))
    }
}

/// Most tuples have at most one fact and one child, which a call to copy them would cost more than.
#[inline]
fn append<T: Copy>(items: &mut Vec<T>, more: &[T]) {
    match more {
        [] => {}
        [only] => items.push(*only),
        _ => items.extend_from_slice(more),
    }
}

#[inline]
fn span(ends: &[u32], index: usize) -> Range<usize> {
    index.checked_sub(1).map_or(0, |before| ends[before] as usize)..ends[index] as usize
}

/// A tree of bags: children come before their parent, and the root is last.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Circuit {
    pub bags: Vec<Bag>,
}

impl Circuit {
    pub fn push(&mut self, bag: Bag) -> BagId {
        self.bags.push(bag);
        BagId(self.bags.len() as u32 - 1)
    }

    pub fn bag(&self, bag: BagId) -> &Bag {
        &self.bags[bag.0 as usize]
    }

    pub fn root(&self) -> &Bag {
        self.bags.last().expect("a circuit has a root bag")
    }

    /// For each bag, the states that some states of the root reach, in ascending order.
    pub(crate) fn reached(&self, roots: &[StateId], control: &dyn Control) -> Result<Vec<Vec<StateId>>> {
        let unmarked = self.bags.iter().map(|bag| filled(false, bag.state_count(), control));
        let (mut marks, mut ticker) = (unmarked.collect::<Result<Vec<_>>>()?, Ticker::new(control));
        roots.iter().for_each(|root| marks[self.bags.len() - 1][root.0 as usize] = true);
        let mut reached = vec![Vec::new(); self.bags.len()];
        for (index, bag) in self.bags.iter().enumerate().rev() {
            let own = std::mem::take(&mut marks[index]);
            for state in (0..own.len() as u32).map(StateId).filter(|state| own[state.0 as usize]) {
                push(&mut reached[index], state, control)?;
                for tuple in bag.tuples(state) {
                    ticker.tick(1 + tuple.below.len() / 4)?;
                    for (child, below) in bag.children.iter().zip(tuple.below) {
                        if let Some(mark) = marks[child.0 as usize].get_mut(below.0 as usize) {
                            *mark = true;
                        }
                    }
                }
            }
        }
        Ok(reached)
    }
}
