//! An outer join is an inner one if a later condition removes every row that it pads with NULLs.
//!
//!     item LEFT JOIN hub ON hub.id = item.hub WHERE hub.city <> ''
//!     item      JOIN hub ON hub.id = item.hub WHERE hub.city <> ''
//!
//! Both give the same rows on every repair. But a padded row exists because another is missing, so only the second is
//! a positive query, with a relative error and no missing answer. A FULL JOIN may lose either side's padding.

use std::collections::BTreeSet;

use pgrx::pg_sys::{self, JoinType, Node, NodeTag};

use crate::pg::ast::expr::Expr;
use crate::pg::ast::query::{FromItem, Query};
use crate::pg::ffi::{raw, session, tree};

/// Places in a query's range table.
type Places = BTreeSet<usize>;

impl Query {
    /// Its FROM and WHERE, without the padding that a condition of the same query removes. The query stays as it is,
    /// since PostgreSQL may still run it, and its columns note the outer joins that they lie under.
    pub fn with_inner_joins(self) -> FromItem {
        // SAFETY: this is the root of the query's join tree.
        FromItem(unsafe { self.reduced(self.from().0, &Places::new()) })
    }

    /// A copy of a node of the join tree, whose rows count only where the `required` items are not padded.
    ///
    /// # Safety
    /// `node` belongs to the query's join tree.
    unsafe fn reduced(self, node: *mut Node, required: &Places) -> *mut Node {
        session::check_stack();
        // SAFETY: each cast follows the node's tag, and the parts of such a node belong to the same tree.
        unsafe {
            match (*node).type_ {
                NodeTag::T_FromExpr => {
                    let from = *node.cast::<pg_sys::FromExpr>();
                    let required = required | &self.required_by(from.quals);
                    let items =
                        tree::items(from.fromlist).into_iter().map(|item| self.reduced(item, &required));
                    tree::allocate(pg_sys::FromExpr { fromlist: tree::list(items), ..from }).cast()
                }
                NodeTag::T_JoinExpr => {
                    let join = *node.cast::<pg_sys::JoinExpr>();
                    let jointype = reduced_type(&join, required);
                    let [left, right] = required_of_sides(jointype, required, self.required_by(join.quals));
                    let (larg, rarg) = (self.reduced(join.larg, &left), self.reduced(join.rarg, &right));
                    tree::allocate(pg_sys::JoinExpr { jointype, larg, rarg, ..join }).cast()
                }
                _ => node,
            }
        }
    }

    /// The items that a condition, if there is one, cannot be true without: it is strict in one of their columns.
    fn required_by(self, condition: *mut Node) -> Places {
        if condition.is_null() {
            return Places::new();
        }
        // SAFETY: the function takes a condition, and gives a set of numbers in the range table, which count from 1.
        let numbers = unsafe { raw::find_nonnullable_rels(self.without_aliases(Expr(condition)).0) };
        // SAFETY: an empty set is a null pointer, which this function allows.
        let after =
            |number: i32| Some(unsafe { pg_sys::bms_next_member(numbers, number) }).filter(|&next| next > 0);
        std::iter::successors(after(0), |&number| after(number)).map(|number| number as usize - 1).collect()
    }
}

fn reduced_type(join: &pg_sys::JoinExpr, required: &Places) -> JoinType::Type {
    if join.jointype == JoinType::JOIN_INNER {
        return JoinType::JOIN_INNER;
    }
    let may_be_padded =
        |side: *mut Node| FromItem(side).places().iter().all(|place| !required.contains(place));
    let pads_left = join.jointype != JoinType::JOIN_LEFT && may_be_padded(join.larg);
    let pads_right = join.jointype != JoinType::JOIN_RIGHT && may_be_padded(join.rarg);
    match (pads_left, pads_right) {
        (false, false) => JoinType::JOIN_INNER,
        (false, true) => JoinType::JOIN_LEFT,
        (true, false) => JoinType::JOIN_RIGHT,
        (true, true) => JoinType::JOIN_FULL,
    }
}

/// What is required within the left and the right side of a join. The join's condition removes no row of a side that
/// the join keeps whole. A condition above it says nothing about a side that it pads, or the join would be inner.
fn required_of_sides(jointype: JoinType::Type, above: &Places, by_condition: Places) -> [Places; 2] {
    match jointype {
        JoinType::JOIN_INNER => [above | &by_condition, above | &by_condition],
        JoinType::JOIN_LEFT => [above.clone(), by_condition],
        JoinType::JOIN_RIGHT => [by_condition, above.clone()],
        _ => Default::default(),
    }
}
