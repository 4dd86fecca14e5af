//! What holds of a group's total in every repair, and on average, however many cases it has.
//!
//! Each open row is put under one fact that it needs. A block keeps one fact, so it adds at least the
//! least that the rows under any one of its facts can add. docs/internals/bounds.md has the proof.

use ocqa_engine::control::{Ticker, reserve};
use ocqa_engine::presence::{Effort, Presence, Solver};

use crate::error::Result;
use crate::host::Host;
use crate::run::repairs::Repairs;
use crate::values::number::Integer;

#[derive(Clone, Copy)]
pub struct Placed {
    /// `None` for the rows that need no one fact, which stand as a block of their own.
    block_and_fact: Option<(u32, u32)>,
    outcomes: u32,
    pub row: u32,
    /// Whether it is present wherever its fact is kept.
    pub sure: bool,
    chance: f64,
}

/// The open rows of a group, by block and fact.
pub struct Spread {
    rows: Vec<Placed>,
    chances_known: bool,
    /// Whether the group has a row in every repair, or exists without any.
    pub exists: bool,
}

/// The rows under each fact of a block, and whether it has yet another outcome.
pub struct Choice<'s> {
    rows: &'s [Placed],
    pub has_other: bool,
}

impl<'s> Choice<'s> {
    pub fn facts(&self) -> impl Iterator<Item = &'s [Placed]> + use<'s> {
        self.rows.chunk_by(|one, other| one.block_and_fact == other.block_and_fact)
    }
}

impl Spread {
    pub fn new(
        rows: &[u32],
        presences: &[Presence],
        exists: bool,
        repairs: &mut Repairs<'_>,
        host: &Host,
    ) -> Result<Self> {
        let mut solver = Solver::new(Effort { cases: repairs.draws().max(1 << 16), leaves: u16::MAX });
        let (mut spread, mut ticker) =
            (Self { rows: Vec::new(), chances_known: true, exists }, Ticker::new(host));
        reserve(&mut spread.rows, rows.len(), host)?;
        for (&row, &presence) in rows.iter().zip(presences) {
            ticker.tick(8)?;
            let (fact, mut chance) = (repairs.implied_fact(presence), None);
            if spread.chances_known {
                chance = solver.chance(repairs, presence)?;
                spread.chances_known = chance.is_some();
            }
            spread.rows.push(Placed {
                block_and_fact: fact.map(|fact| (repairs.block_of(fact).0.0, fact.0)),
                outcomes: fact.map_or(u32::MAX, |fact| repairs.block_of(fact).1 as u32),
                row,
                sure: presence.as_fact().is_some(),
                chance: chance.map_or(0.0, |chance| chance.holds.to_f64()),
            });
        }
        spread.rows.sort_unstable_by_key(|placed| placed.block_and_fact);
        Ok(spread)
    }

    pub fn rows(&self) -> impl Iterator<Item = u32> {
        self.rows.iter().map(|placed| placed.row)
    }

    pub fn blocks(&self) -> impl Iterator<Item = Choice<'_>> {
        let block = |placed: &Placed| placed.block_and_fact.map(|(block, _)| block);
        self.rows.chunk_by(move |one, other| block(one) == block(other)).map(|rows| {
            crate::pg::check_interrupts();
            let facts = Choice { rows, has_other: false }.facts().count();
            Choice { rows, has_other: facts < rows[0].outcomes as usize }
        })
    }

    /// `certain` plus each open row's value times its probability, by compensated summation.
    pub fn expected(&self, certain: f64, value: impl Fn(u32) -> f64) -> Option<f64> {
        let (mut sum, mut lost) = (certain, 0.0);
        for term in self.rows.iter().map(|placed| placed.chance * value(placed.row)) {
            let next = sum + term;
            lost += if sum.abs() >= term.abs() { sum - next + term } else { term - next + sum };
            sum = next;
        }
        self.chances_known.then_some(if sum.is_finite() { sum + lost } else { sum })
    }

    /// The least and the most that the open rows add. With `needed`, among the repairs in which one of them
    /// has a value; `None` if none has.
    pub fn range(&self, needed: bool, value: impl Fn(u32) -> Option<Integer>) -> Option<[Integer; 2]> {
        Some([self.least(needed, &value)?, self.least(needed, &|row| Some(value(row)?.negated()))?.negated()])
    }

    fn least(&self, needed: bool, value: &impl Fn(u32) -> Option<Integer>) -> Option<Integer> {
        let lower = |known: Option<Integer>, other: Integer| {
            Some(known.map_or(other.clone(), |known| known.min(other)))
        };
        // The sum of the blocks' least, and the least that it costs to make one of them give a value.
        let (mut total, mut extra) = (Integer::ZERO, None);
        for block in self.blocks() {
            let (mut least, mut least_with_value) = (block.has_other.then_some(Integer::ZERO), None);
            for rows in block.facts() {
                let (mut sum, mut has_value, mut cheapest) = (Integer::ZERO, false, None);
                for (placed, value) in rows.iter().filter_map(|placed| Some((placed, value(placed.row)?))) {
                    match placed.sure || value <= Integer::ZERO {
                        true => (sum, has_value) = (sum.plus(&value), true),
                        false => cheapest = lower(cheapest, value),
                    }
                }
                if let Some(cost) = if has_value { Some(Integer::ZERO) } else { cheapest } {
                    least_with_value = lower(least_with_value, sum.plus(&cost));
                }
                least = lower(least, sum);
            }
            let least = least.expect("a block has a row");
            if let Some(with_value) = least_with_value {
                extra = lower(extra, with_value.plus(&least.negated()));
            }
            total = total.plus(&least);
        }
        if needed { Some(total.plus(&extra?)) } else { Some(total) }
    }
}
