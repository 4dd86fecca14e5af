//! The independent parts of an answer.

use std::borrow::Cow;

use super::SMALL;
use crate::circuit::{StateId, Tuple};
use crate::control::{Control, Result, Ticker, filled, push};
use crate::exact::{Classes, Node, Numbering};
use crate::extract::{Extract, Folded};
use crate::order::sort_by;
use crate::semantics::Odds;

/// How many parts of about the same size are kept apart.
const BATCHES: usize = 32;

/// Some of an answer's root tuples, which share no block with the others.
pub(super) struct Part<'a> {
    pub extract: Cow<'a, Extract>,
    pub tuples: Vec<usize>,
}

/// An OR of independent parts, some of them solved.
pub(super) struct Parts<'a> {
    pub solved: Vec<Node>,
    pub open: Vec<Part<'a>>,
}

impl Extract {
    /// Divides the root's tuples into parts that share no block, the smallest first.
    pub(super) fn parts(&self, odds: &Odds<'_>, control: &dyn Control) -> Result<Vec<Part<'_>>> {
        // The members are the root's tuples, then the states of each other bag, then the blocks.
        let (bags, tuples) = (&self.circuit.bags, self.circuit.root().tuple_count());
        let (mut firsts, mut first_block) = (Vec::new(), tuples);
        for bag in bags {
            firsts.push(first_block as u32);
            first_block += bag.state_count();
        }
        let (mut classes, mut blocks, mut ticker) =
            (Classes::default(), Numbering::default(), Ticker::new(control));
        classes.reset(first_block + self.size.min(odds.blocks.block_count()), control)?;
        for (index, bag) in bags.iter().enumerate() {
            for state in 0..bag.state_count() as u32 {
                for tuple in bag.tuple_range(StateId(state)) {
                    ticker.tick(2)?;
                    let member = if index + 1 == bags.len() { tuple as u32 } else { firsts[index] + state };
                    let Tuple { facts, below } = bag.tuple(tuple);
                    for &fact in facts {
                        classes.join(
                            member,
                            (first_block + blocks.add(odds.blocks.block_of(fact).0, control)?) as u32,
                        );
                    }
                    for (child, state) in
                        bag.children().iter().zip(below).filter(|link| *link.1 != StateId::TRUE)
                    {
                        classes.join(member, firsts[child.0 as usize] + state.0);
                    }
                }
            }
        }
        let mut members = Vec::new();
        for tuple in 0..tuples as u32 {
            ticker.tick(1)?;
            push(&mut members, (classes.find(tuple), tuple), control)?;
        }
        let mut sizes = filled(0, tuples, control)?;
        members.iter().for_each(|member| sizes[member.0 as usize] += 1);
        // Copying a large circuit does not pay for the sake of a few tuples.
        let few = if self.size as u64 > SMALL { tuples / 8 } else { 0 };
        if sizes.iter().any(|size| size + few >= tuples) {
            return Ok(vec![Part { extract: Cow::Borrowed(self), tuples: (0..tuples).collect() }]);
        }
        sort_by(&mut members, control, Ord::cmp)?;
        let mut groups = Vec::new();
        for group in members.chunk_by(|a, b| a.0 == b.0) {
            push(&mut groups, group, control)?;
        }
        sort_by(&mut groups, control, |a, b| (a.len(), a[0]).cmp(&(b.len(), b[0])))?;
        // Parts of like size go together, so that there are few whatever the size of the circuit.
        let mut parts = Vec::new();
        for alike in groups.chunk_by(|a, b| a.len().ilog2() == b.len().ilog2()) {
            for batch in alike.chunks(alike.len().div_ceil(BATCHES)) {
                let tuples: Vec<usize> =
                    batch.iter().copied().flatten().map(|member| member.1 as usize).collect();
                control.poll()?;
                if let Folded::Open(part) =
                    Self::of(&self.circuit, tuples.iter().copied(), |f| odds.role(f), control)?
                {
                    parts.push(Part { extract: Cow::Owned(part), tuples });
                }
            }
        }
        parts.sort_by_key(|part| part.extract.size);
        Ok(parts)
    }
}
