//! Compares values as ORDER BY and as the comparison operators do.

use std::cmp::Ordering;

use pgrx::pg_sys::{self, Oid};

use super::row::Row;
use super::types::Type;
use super::{Kind, Value};
use crate::pg::ast::expr::{Expr, Form};
use crate::pg::ast::query::SortKey;
use crate::pg::ffi::guard::{check_interrupts, guard};
use crate::pg::ffi::{raw, tree};

/// The order of one ordering operator.
#[derive(Clone, Copy)]
pub struct ValueOrder(*mut pg_sys::SortSupportData, Kind);

fn operand_types(operator: Oid) -> [Oid; 2] {
    let (mut left, mut right) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
    // SAFETY: a catalog look-up by value.
    unsafe { pg_sys::op_input_types(operator, &mut left, &mut right) };
    [left, right]
}

impl ValueOrder {
    pub fn new(operator: Oid, collation: Oid) -> Self {
        // SAFETY: the structure is set up as sortsupport.h says, and lives in the current context.
        unsafe {
            let support = tree::allocate(pg_sys::SortSupportData {
                ssup_cxt: pg_sys::CurrentMemoryContext,
                ssup_collation: collation,
                ..Default::default()
            });
            pg_sys::PrepareSortSupportFromOrderingOp(operator, support);
            Self(support, Kind::of(Type::plain(operand_types(operator)[0])))
        }
    }

    /// The type's own ascending order, if it has one.
    pub fn of(of: Type) -> Option<Self> {
        // SAFETY: a catalog look-up.
        let operator =
            unsafe { (*pg_sys::lookup_type_cache(of.base(), pg_sys::TYPECACHE_LT_OPR as i32)).lt_opr };
        let collated = of.collation != pg_sys::InvalidOid || !unsafe { pg_sys::type_is_collatable(of.id) };
        (operator != pg_sys::InvalidOid && collated).then(|| Self::new(operator, of.collation))
    }

    /// Whether it puts the greatest value first.
    pub fn is_descending(self) -> bool {
        // SAFETY: the structure is alive.
        unsafe { (*self.0).ssup_reverse }
    }

    #[inline]
    pub fn compare(self, left: Value<'_>, right: Value<'_>) -> Ordering {
        check_interrupts();
        let (left, right) = (left.datum(self.1), right.datum(self.1));
        // SAFETY: the values have the operator's type.
        let sign = unsafe {
            let compare = (*self.0).comparator.expect("the order was prepared");
            guard(|| compare(left, right, self.0))
        };
        if self.is_descending() { 0.cmp(&sign) } else { sign.cmp(&0) }
    }
}

/// The order of an ORDER BY list.
pub struct RowOrder(Vec<(SortKey, ValueOrder)>);

impl RowOrder {
    pub fn new(keys: &[SortKey], types: &[Type]) -> Self {
        Self(
            keys.iter()
                .map(|&key| (key, ValueOrder::new(key.operator, types[key.column].collation)))
                .collect(),
        )
    }

    pub fn compare(&self, left: Row<'_>, right: Row<'_>) -> Ordering {
        let by_key =
            |(key, order): &(SortKey, ValueOrder)| match (left.get(key.column), right.get(key.column)) {
                (Some(left), Some(right)) => order.compare(left, right),
                (left, right) if key.nulls_first => left.is_some().cmp(&right.is_some()),
                (left, right) => left.is_none().cmp(&right.is_none()),
            };
        self.0.iter().map(by_key).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }
}

/// One of `<`, `<=`, `=`, `>=`, `>` and `<>`, in the default order of its operands' types.
#[derive(Clone, Copy)]
pub struct Comparison {
    /// Whether it holds where the left operand is less than, equal to and greater than the right.
    pub holds: [bool; 3],
    pub collation: Oid,
    /// Sorts right operands.
    less: Oid,
    function: *mut pg_sys::FmgrInfo,
    operands: [Kind; 2],
}

impl Comparison {
    /// The comparison that `test` is, with its left operand, and its right one, which `is_right` picks.
    pub fn of(test: Expr, is_right: impl Fn(Expr) -> bool) -> Option<(Self, Expr, Expr)> {
        let Form::Operator { id, collation, left, right } = test.form() else { return None };
        // SAFETY: catalog look-ups by value, and a function that is set up in a new structure.
        unsafe {
            let (id, left, right) = match (is_right(left), is_right(right)) {
                (false, true) => (id, left, right),
                (true, false) => {
                    (Some(pg_sys::get_commutator(id)).filter(|&id| id != pg_sys::InvalidOid)?, right, left)
                }
                _ => return None,
            };
            let family =
                (*pg_sys::lookup_type_cache(right.of().base(), pg_sys::TYPECACHE_BTREE_OPFAMILY as i32))
                    .btree_opf;
            let strategy = |operator: Oid| pg_sys::get_op_opfamily_strategy(operator, family);
            let holds = match strategy(id) {
                1 => [true, false, false],
                2 => [true, true, false],
                3 => [false, true, false],
                4 => [false, true, true],
                5 => [false, false, true],
                _ if strategy(pg_sys::get_negator(id)) == 3 => [true, false, true],
                _ => return None,
            };
            let [left_type, right_type] = operand_types(id);
            let less = pg_sys::get_opfamily_member(family, right_type, right_type, 1);
            let compare = pg_sys::get_opfamily_proc(family, left_type, right_type, 1);
            if less == pg_sys::InvalidOid || compare == pg_sys::InvalidOid || !pg_sys::op_strict(id) {
                return None;
            }
            let function = tree::allocate(pg_sys::FmgrInfo::default());
            pg_sys::fmgr_info(compare, function);
            let operands = [left_type, right_type].map(|id| Kind::of(Type::plain(id)));
            Some((Self { holds, collation, less, function, operands }, left, right))
        }
    }

    pub fn is_equality(self) -> bool {
        self.holds == [false, true, false]
    }

    pub fn negated(self) -> Self {
        Self { holds: self.holds.map(|holds| !holds), ..self }
    }

    pub fn right_order(self) -> ValueOrder {
        ValueOrder::new(self.less, self.collation)
    }

    pub fn compare(self, left: Value<'_>, right: Value<'_>) -> Ordering {
        let (left, right) = (left.datum(self.operands[0]), right.datum(self.operands[1]));
        // SAFETY: the values have the function's types.
        (unsafe { raw::FunctionCall2Coll(self.function, self.collation, left, right) }.value() as i32).cmp(&0)
    }
}
