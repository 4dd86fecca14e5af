//! Tree automata as callers give them, and the form with at most two children that is counted.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use crate::control::{Control, Result, Stop, Ticker, filled, push, reserve};
use crate::order::sort_by;

/// `state` accepts a tree with `symbol` at its root if `children` accept its subtrees, in order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Transition {
    pub state: u32,
    pub symbol: u32,
    pub children: Vec<u32>,
}

/// It accepts the ordered trees that some initial state accepts. States are numbered from 0.
/// Neither the order of the transitions nor their repeats change any result.
#[derive(Clone, Debug, Default)]
pub struct Automaton {
    pub transitions: Vec<Transition>,
    pub initial: Vec<u32>,
}

/// The numbers of nodes of the trees to count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Exactly(usize),
    UpTo(usize),
}

impl Size {
    pub(super) fn largest(self) -> usize {
        let (Self::Exactly(nodes) | Self::UpTo(nodes)) = self;
        nodes
    }

    pub(super) fn includes(self, nodes: usize) -> bool {
        nodes == self.largest() || (nodes < self.largest() && matches!(self, Self::UpTo(_)))
    }
}

/// How a node takes its subtrees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Leaf,
    Unary,
    Binary,
    /// Pairs up children of a node that has more than two. It counts for no node itself.
    Pair,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Leaf, Self::Unary, Self::Binary, Self::Pair];

    pub fn arity(self) -> usize {
        (self as usize).min(2)
    }

    /// The ways to divide a tree's nodes between its two subtrees. A missing one has 0.
    pub fn splits(self, nodes: usize) -> impl Iterator<Item = [usize; 2]> + Clone {
        let below = nodes - usize::from(self != Self::Pair);
        let lefts = match self {
            Self::Leaf => 0..usize::from(below == 0),
            Self::Unary => below.max(1)..below + 1,
            Self::Binary | Self::Pair => 1..below,
        };
        lefts.map(move |left| [left, below - left])
    }
}

/// Symbols that have the same transitions.
#[derive(Clone, Copy, Debug)]
pub(super) struct Class {
    pub kind: Kind,
    pub symbols: u32,
}

/// A transition for all symbols of a class. A missing child is state 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rule {
    pub state: u32,
    pub class: u32,
    pub children: [u32; 2],
}

/// An automaton with as many trees of each size. Its one initial state is [`ROOT`].
pub(super) struct Binary {
    /// In ascending order of kind, then of symbols.
    pub classes: Vec<Class>,
    /// In ascending order.
    pub rules: Vec<Rule>,
    starts: Vec<usize>,
}

/// No rule has it as a child.
pub(super) const ROOT: usize = 0;

/// A rule of one symbol: its kind, the symbol with its number of children, the state and its children.
type Loose = (Kind, (u32, usize), u32, [u32; 2]);

impl Binary {
    pub fn new(automaton: &Automaton, control: &dyn Control) -> Result<Self> {
        let (mut loose, states) = encode(automaton, control)?;
        sort_by(&mut loose, control, Ord::cmp)?;
        loose.dedup();
        let mut symbols = Vec::new();
        for rules in loose.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            push(&mut symbols, rules, control)?;
        }
        let content = |rule: &Loose| (rule.0, rule.2, rule.3);
        let compare = |a: &&[Loose], b: &&[Loose]| a.iter().map(content).cmp(b.iter().map(content));
        sort_by(&mut symbols, control, compare)?;
        let mut alike = Vec::new();
        for same in symbols.chunk_by(|a, b| compare(a, b).is_eq()) {
            let entry = (same[0][0].0, same.len() as u32, alike.len(), same[0]);
            push(&mut alike, entry, control)?;
        }
        sort_by(&mut alike, control, |a, b| (a.0, a.1, a.2).cmp(&(b.0, b.1, b.2)))?;
        let (mut classes, mut rules) = (Vec::new(), Vec::new());
        for (class, &(kind, symbols, _, own)) in (0..).zip(&alike) {
            push(&mut classes, Class { kind, symbols }, control)?;
            reserve(&mut rules, own.len(), control)?;
            rules.extend(own.iter().map(|&(_, _, state, children)| Rule { state, class, children }));
        }
        sort_by(&mut rules, control, Ord::cmp)?;
        let starts = (0..=states).map(|state| rules.partition_point(|rule| rule.state < state)).collect();
        Ok(Self { classes, rules, starts })
    }

    pub fn state_count(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn rule_range(&self, state: usize) -> Range<usize> {
        self.starts[state]..self.starts[state + 1]
    }

    pub fn class(&self, rule: &Rule) -> Class {
        self.classes[rule.class as usize]
    }

    pub fn has(&self, kind: Kind) -> bool {
        self.classes.iter().any(|class| class.kind == kind)
    }
}

/// Keeps the states that the initial ones reach, numbered as they are met, and folds
/// `f(a, b, c, d)` into `f(pair(pair(a, b), c), d)`. Returns the rules and the number of states.
fn encode(automaton: &Automaton, control: &dyn Control) -> Result<(Vec<Loose>, u32)> {
    let mut transitions = Vec::new();
    reserve(&mut transitions, automaton.transitions.len(), control)?;
    transitions.extend(&automaton.transitions);
    sort_by(&mut transitions, control, Ord::cmp)?;
    let mentions: usize = transitions.iter().map(|transition| 2 * transition.children.len() + 2).sum();
    let Some(last) = transitions.last().map(|transition| transition.state) else {
        return Ok((Vec::new(), 1));
    };
    if mentions >= u32::MAX as usize {
        return Err(Stop::TooLarge("the automaton names states more than 2 billion times"));
    }
    let mut initial = automaton.initial.clone();
    initial.sort_unstable();
    initial.dedup();
    let mut pending: Vec<_> = initial.into_iter().map(|state| (state, ROOT as u32)).collect();
    // The states past the last have no transition, and share one number.
    let (mut numbers, mut pairs) = (filled(None, last as usize + 2, control)?, BTreeMap::new());
    let (mut loose, mut count, mut ticker) = (Vec::new(), 1, Ticker::new(control));
    let mut fresh = || {
        count += 1;
        count - 1
    };
    while let Some((given, state)) = pending.pop() {
        let first = transitions.partition_point(|transition| transition.state < given);
        for Transition { symbol, children, .. } in
            transitions[first..].iter().take_while(|t| t.state == given)
        {
            let mut two = [0; 2];
            for (place, &child) in children.iter().enumerate() {
                ticker.tick(4)?;
                if place >= 2 {
                    if let Entry::Vacant(slot) = pairs.entry(two) {
                        push(&mut loose, (Kind::Pair, (0, 0), *slot.insert(fresh()), two), control)?;
                    }
                    two[0] = pairs[&two];
                }
                two[place.min(1)] =
                    *numbers[(child as usize).min(last as usize + 1)].get_or_insert_with(|| {
                        let number = fresh();
                        pending.push((child, number));
                        number
                    });
            }
            ticker.tick(1)?;
            push(
                &mut loose,
                (Kind::ALL[children.len().min(2)], (*symbol, children.len()), state, two),
                control,
            )?;
        }
    }
    Ok((loose, count))
}
