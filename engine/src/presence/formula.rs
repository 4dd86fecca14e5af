//! Formulas over facts: AND, NOT, and the values of variables.

use std::ops::{Not, Range};

use super::chances::Chances;
use crate::blocks::FactId;
use crate::control::{Control, Result, Stop, push, reserve};

/// A formula. Its lowest bit negates it, and its highest tells a fact from a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Presence(u32);

impl Presence {
    pub const ALWAYS: Self = Self(0);
    pub const NEVER: Self = Self(1);
    /// In no drawn repair, and unknown in the others: the presence of a row that the draws have missed.
    pub const UNSEEN: Self = Self(2);
    const FACT: u32 = 1 << 31;
    const MOST: usize = 1 << 30;

    /// The fact that it is, if it is one.
    pub fn as_fact(self) -> Option<FactId> {
        (self.0 & (Self::FACT | 1) == Self::FACT).then_some(FactId((self.0 ^ Self::FACT) >> 1))
    }

    /// A number from which [`Presence::from_bits`] makes it again.
    pub fn to_bits(self) -> u32 {
        self.0
    }

    pub fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    pub(super) fn of_fact(fact: FactId) -> Result<Self> {
        match (fact.0 as usize) < Self::MOST {
            true => Ok(Self(Self::FACT | fact.0 << 1)),
            false => Err(Stop::TooLarge("more than a billion facts are in conflict")),
        }
    }

    pub(super) fn is_negated(self) -> bool {
        self.0 & 1 == 1
    }

    pub(super) fn positive(self) -> Self {
        Self(self.0 & !1)
    }
}

impl Not for Presence {
    type Output = Self;

    fn not(self) -> Self {
        Self(self.0 ^ 1)
    }
}

/// What a presence is, its negation aside.
#[derive(Clone, Copy)]
pub(super) enum Node {
    Always,
    Unseen,
    Fact(FactId),
    /// `size` counts the leaves of its tree, as far as it can.
    And {
        first: u32,
        len: u32,
        size: u16,
        drawn: bool,
    },
    /// The variable has the value.
    Is {
        variable: u32,
        value: u32,
        drawn: bool,
    },
}

pub(super) struct Formulas {
    nodes: Vec<Node>,
    operands: Vec<Presence>,
}

impl Formulas {
    /// An AND of up to this many operands is merged into an AND above it, which finds contradictions.
    const MERGED: u32 = 8;

    pub fn new() -> Self {
        Self { nodes: vec![Node::Always, Node::Unseen], operands: Vec::new() }
    }

    #[inline]
    pub fn node(&self, presence: Presence) -> Node {
        presence.positive().as_fact().map_or_else(|| self.nodes[presence.0 as usize >> 1], Node::Fact)
    }

    #[inline]
    pub fn operands(&self, first: u32, len: u32) -> &[Presence] {
        &self.operands[span(first, len)]
    }

    /// Whether it is known in the drawn repairs only.
    #[inline]
    pub fn is_drawn(&self, presence: Presence) -> bool {
        matches!(
            self.node(presence),
            Node::Unseen | Node::And { drawn: true, .. } | Node::Is { drawn: true, .. }
        )
    }

    pub fn size(&self, presence: Presence) -> u16 {
        if let Node::And { size, .. } = self.node(presence) { size } else { 1 }
    }

    pub fn add(&mut self, node: Node, control: &dyn Control) -> Result<Presence> {
        if self.nodes.len() == Presence::MOST || self.operands.len() >= Presence::MOST {
            return Err(Stop::TooLarge("more than a billion rows depend on conflicts"));
        }
        push(&mut self.nodes, node, control)?;
        Ok(Presence((self.nodes.len() as u32 - 1) << 1))
    }

    pub fn and(
        &mut self,
        terms: impl IntoIterator<Item = Presence>,
        chances: &Chances,
        control: &dyn Control,
    ) -> Result<Presence> {
        let (first, mut only, mut count) = (self.operands.len(), Presence::ALWAYS, 0);
        for term in terms.into_iter().filter(|&term| term != Presence::ALWAYS) {
            (only, count) = (term, count + 1);
            reserve(&mut self.operands, Self::MERGED as usize, control)?;
            match self.node(term) {
                Node::And { first, len, .. } if !term.is_negated() && len <= Self::MERGED => {
                    self.operands.extend_from_within(span(first, len));
                }
                _ => self.operands.push(term),
            }
        }
        if count > 1 {
            only = match self.normalize(first, chances) {
                None => Presence::NEVER,
                Some(1) => self.operands[first],
                Some(len) => {
                    self.operands.truncate(first + len);
                    let terms = &self.operands[first..];
                    let size = terms.iter().fold(0u16, |size, &term| size.saturating_add(self.size(term)));
                    let drawn = terms.iter().any(|&term| self.is_drawn(term));
                    return self
                        .add(Node::And { first: first as u32, len: len as u32, size, drawn }, control);
                }
            };
        }
        self.operands.truncate(first);
        Ok(only)
    }

    /// Sorts the operands from `first` on, and moves the distinct ones to the front. Returns their
    /// number, or `None` if two plainly exclude each other.
    fn normalize(&mut self, first: usize, chances: &Chances) -> Option<usize> {
        self.operands[first..].sort_unstable();
        let (mut len, mut last, mut last_choice) = (0, Presence::ALWAYS, None);
        for place in first..self.operands.len() {
            let term = self.operands[place];
            if term == last {
                continue;
            }
            // The facts of a block, and the values of a variable, have consecutive numbers.
            let choice = match self.node(term) {
                _ if term.is_negated() => None,
                Node::Fact(fact) => Some((true, chances.fact(fact).block)),
                Node::Is { variable, .. } => Some((false, variable)),
                _ => None,
            };
            // Two rows that the draws have missed need not be the same row.
            if (term == !last && last != Presence::UNSEEN) || (choice.is_some() && choice == last_choice) {
                return None;
            }
            (self.operands[first + len], len, last, last_choice) =
                (term, len + 1, term, choice.or(last_choice));
        }
        Some(len)
    }
}

fn span(first: u32, len: u32) -> Range<usize> {
    first as usize..(first + len) as usize
}

/// The OR of each prefix of a list, as a Fenwick tree, so that no formula is deep.
#[derive(Default)]
pub struct Prefixes(pub(super) Vec<Presence>);

impl Prefixes {
    /// The entries that cover the places from `start` up to `end`, where one of them starts at `start`.
    pub(super) fn cover(&self, start: usize, end: usize) -> impl Iterator<Item = Presence> {
        let ends = std::iter::successors(Some(end), |&end| Some(end & end.wrapping_sub(1)));
        ends.take_while(move |&end| end > start).map(|end| self.0[end - 1])
    }
}
