//! The order in which PostgreSQL hands on rows that no ORDER BY has sorted.
//!
//! SQL leaves it open, but for some steps it is always the same, and queries rely on that. A window gives its rows
//! in its own order, and DISTINCT ON in that of its keys. A set-returning function gives its elements one after
//! another, as VALUES does its rows and UNION ALL its operands. LIMIT and DISTINCT ON break their ties by it, so
//! `SELECT rank() OVER (ORDER BY score) FROM player LIMIT 3` keeps the first three ranks.

use super::node::Ranking;
use crate::pg::ast::clauses::{SortItem, Window};
use crate::pg::ast::expr::Expr;
use crate::pg::ast::query::SortKey;

/// What is known of the order of a block's rows.
#[derive(Clone, Default)]
pub struct Sequence {
    /// The rows are sorted by these values, over the block's columns.
    pub keys: Vec<(Expr, SortItem)>,
    /// Whether rows with equal keys are in the order in which they are made.
    pub as_made: bool,
    /// Whether they have an order that these fields cannot describe, as a UNION ALL of two windows has.
    pub is_lost: bool,
}

impl Sequence {
    pub const AS_MADE: Self = Self { keys: Vec::new(), as_made: true, is_lost: false };

    /// That of a join. It depends on the plan, so any order is right, and this is the one of nested loops.
    pub fn merge(&mut self, other: Self) {
        self.keys.extend(other.keys);
        self.as_made |= other.as_made;
        self.is_lost |= other.is_lost;
    }

    /// Takes in the sequence of an operand of UNION ALL, whose columns the union does not have.
    pub fn append(&mut self, operand: &Self) {
        self.as_made = true;
        self.is_lost |= operand.is_lost || !operand.keys.is_empty();
    }

    pub fn values(&self) -> impl Iterator<Item = Expr> {
        self.keys.iter().map(|(value, _)| *value)
    }

    /// Sorts by `order` and then in this sequence, whose values are at these places among an operator's columns.
    pub fn after(&self, order: Vec<SortKey>, places: &[usize]) -> Ranking {
        let ties = self.keys.iter().zip(places).map(|((_, item), &place)| item.at(place)).collect();
        Ranking { order, ties, as_made: self.as_made }
    }
}

/// Windows in the reverse of the order in which PostgreSQL computes them, so that the one that sorts last is first.
/// It starts with the window whose keys stand latest in the select list, and takes a longer list of keys before
/// its prefix.
pub fn last_sort_first(windows: &mut [&Window]) {
    windows.sort_by_key(|window| window.keys().map(SortItem::identity).collect::<Vec<_>>());
}
