//! Equal values that are not identical, such as 1.0 and 1.00, or 'Bob' and 'bob' as `citext`.
//!
//! `GROUP BY`, `DISTINCT` and the set operations keep one *spelling* of each value. So an expression may move from
//! above such a step to below it only if it gives equal results for all spellings. `price * 2 > 3` does, and
//! `price::text` does not.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::expr::Expr;
use crate::error::Result;
use crate::pg::catalog::relation;
use crate::pg::ffi::{session, text, tree};
use crate::pg::value::types::Type;

/// The built-in operators and functions that give equal numbers for equal numbers. Division is not among them, as
/// the digits of its result depend on the scales of its operands.
const ARITHMETIC_OPERATORS: [&str; 3] = ["+", "-", "*"];
const ARITHMETIC_FUNCTIONS: [&str; 11] =
    ["abs", "ceil", "floor", "round", "trunc", "int2", "int4", "int8", "float4", "float8", "numeric"];

/// How the result of an expression is read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reading {
    /// Only up to the equality of its type.
    AsValue,
    AsSpelled,
}

impl Expr {
    /// Whether it may give unequal results on rows that are equal in the `keys`, for what it reads of those.
    pub fn tells_spellings_apart(self, keys: &[Self]) -> Result<bool> {
        if keys.iter().all(|key| key.of().has_one_spelling()) {
            return Ok(false);
        }
        shows_spelling(self, Reading::AsValue, keys)
    }
}

fn shows_spelling(root: Expr, reading: Reading, keys: &[Expr]) -> Result<bool> {
    session::check_stack();
    let mut shows = false;
    let mut visit = |node: *mut Node, depth: u32| {
        let (part, keys) = (Expr(node), &seen_from(depth, keys));
        let is_hidden = || (node == root.0 && reading == Reading::AsValue) || part.of().has_one_spelling();
        if keys.iter().any(|key| key.same(part)) {
            shows |= !is_hidden();
            return Ok(false);
        }
        // SAFETY: the walk passes nodes.
        let Some(operands) = unsafe { operands(node) }.filter(|_| is_hidden()) else { return Ok(true) };
        for (operand, reading) in operands {
            shows |= shows_spelling(operand, reading, keys)?;
        }
        Ok(false)
    };
    // SAFETY: the root is an expression.
    unsafe { tree::walk(root.0, &mut visit) }?;
    Ok(shows)
}

/// The keys as a subquery at this depth writes them.
fn seen_from(depth: u32, keys: &[Expr]) -> Vec<Expr> {
    // SAFETY: each key is an expression, and it is a copy that is changed.
    let deeper = |key: &Expr| unsafe {
        let copy = tree::copy(key.0);
        pg_sys::IncrementVarSublevelsUp(copy, depth as i32, 0);
        Expr(copy)
    };
    if depth == 0 { keys.to_vec() } else { keys.iter().map(deeper).collect() }
}

/// For a node of which it is known: its operands, and how the value of its result depends on each.
///
/// # Safety
/// `node` is a node.
unsafe fn operands(node: *mut Node) -> Option<Vec<(Expr, Reading)>> {
    let read = |operands: Vec<Expr>, by_value: &dyn Fn(Type) -> bool| {
        let reading =
            |operand: Expr| if by_value(operand.of()) { Reading::AsValue } else { Reading::AsSpelled };
        Some(operands.into_iter().map(|operand| (operand, reading(operand))).collect())
    };
    // SAFETY: each cast follows the tag; the first two kinds of node share one structure.
    unsafe {
        match (*node).type_ {
            NodeTag::T_OpExpr | NodeTag::T_DistinctExpr => {
                let call = &*node.cast::<pg_sys::OpExpr>();
                let is_arithmetic = call.opno.to_u32() < pg_sys::FirstNormalObjectId
                    && ARITHMETIC_OPERATORS
                        .contains(&text::from_server(pg_sys::get_opname(call.opno)).as_str());
                read(Expr::all(call.args), &|of| {
                    (is_arithmetic && of.is_number()) || of.is_ordered_by(call.opno, call.inputcollid)
                })
            }
            NodeTag::T_ScalarArrayOpExpr => {
                let call = &*node.cast::<pg_sys::ScalarArrayOpExpr>();
                read(Expr::all(call.args), &|of| of.is_ordered_by(call.opno, call.inputcollid))
            }
            NodeTag::T_FuncExpr => {
                let call = &*node.cast::<pg_sys::FuncExpr>();
                let function = relation::function(call.funcid)?;
                let is_arithmetic =
                    function.is_builtin && ARITHMETIC_FUNCTIONS.contains(&function.name.as_str());
                read(Expr::all(call.args), &|of| is_arithmetic && of.is_number())
            }
            NodeTag::T_RelabelType => {
                let (operand, to) = (Expr((*node.cast::<pg_sys::RelabelType>()).arg.cast()), Expr(node).of());
                read(vec![operand], &|of| of.base() == to.base() && of.is_equal_under(to.collation))
            }
            NodeTag::T_CoalesceExpr => {
                let choice = &*node.cast::<pg_sys::CoalesceExpr>();
                read(Expr::all(choice.args), &|of| of.is_equal_under(choice.coalescecollid))
            }
            NodeTag::T_NullTest => read(vec![Expr((*node.cast::<pg_sys::NullTest>()).arg.cast())], &|_| true),
            _ => None,
        }
    }
}

impl Type {
    /// The operator family of its default order.
    pub(in crate::pg) fn order_family(self) -> Oid {
        self.order_class().btree_opf
    }

    fn order_class(self) -> &'static pg_sys::TypeCacheEntry {
        // SAFETY: a catalog look-up. The type cache never frees an entry, and callers read a field at once.
        unsafe { &*pg_sys::lookup_type_cache(self.base(), pg_sys::TYPECACHE_BTREE_OPFAMILY as i32) }
    }

    /// Whether values that are equal under its own collation are equal under this one too.
    fn is_equal_under(self, collation: Oid) -> bool {
        collation == self.collation || self.is_deterministic()
    }

    /// Whether an operator, or its negation, compares by its default order.
    fn is_ordered_by(self, operator: Oid, collation: Oid) -> bool {
        // SAFETY: catalog look-ups by value.
        let in_family = |operator: Oid| unsafe { pg_sys::op_in_opfamily(operator, self.order_family()) };
        // SAFETY: a catalog look-up by value.
        self.is_equal_under(collation)
            && (in_family(operator) || in_family(unsafe { pg_sys::get_negator(operator) }))
    }

    /// Whether equal values are identical. An operator class says so for the sake of deduplication in B-trees.
    pub fn has_one_spelling(self) -> bool {
        const EQUAL_IMAGE: i16 = 4;
        let mut modifier = self.modifier;
        // SAFETY: catalog look-ups by value.
        unsafe {
            let base = pg_sys::getBaseTypeAndTypmod(self.id, &mut modifier);
            match base {
                // With a modifier, all values have one scale or one length.
                pg_sys::NUMERICOID | pg_sys::BPCHAROID => modifier >= 0 && self.is_deterministic(),
                // Older catalogs claim otherwise, though '1 day' equals '24 hours'.
                pg_sys::INTERVALOID => false,
                _ if self.is_array() => {
                    Self { id: pg_sys::get_element_type(base), modifier, ..self }.has_one_spelling()
                }
                _ if pg_sys::type_is_range(base) => {
                    let collation = pg_sys::get_range_collation(base);
                    Self { collation, ..Self::plain(pg_sys::get_range_subtype(base)) }.has_one_spelling()
                }
                _ => {
                    let (family, of) = (self.order_family(), self.order_class().btree_opintype);
                    let claim = pg_sys::get_opfamily_proc(family, of, of, EQUAL_IMAGE).to_u32();
                    [pg_sys::F_BTEQUALIMAGE, pg_sys::F_BTVARSTREQUALIMAGE].contains(&claim)
                        && self.is_deterministic()
                }
            }
        }
    }
}
