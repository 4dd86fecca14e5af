//! Range table entries: the items of a FROM clause.

use pgrx::pg_sys::{self, Oid, RTEKind};

use super::expr::{Expr, outer_columns};
use super::query::Query;
use crate::pg::ffi::{text, tree};

#[derive(Clone, Copy)]
pub struct Entry(pub(in crate::pg) *mut pg_sys::RangeTblEntry);

/// A relation as a query names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Named {
    pub id: Oid,
    /// False after ONLY.
    pub inherit: bool,
}

pub enum EntryKind {
    Relation(Named),
    Subquery(Query),
    /// Its columns stand for expressions: a join, or the groups of GROUP BY.
    Aliases,
    Values,
    /// A function, `XMLTABLE` and the like.
    Function,
    /// A reference to a WITH query.
    With,
}

// SAFETY, for this block: `self.0` is an entry, and a field is read only for the kind that has it.
impl Entry {
    pub fn kind(self) -> EntryKind {
        let entry = unsafe { &*self.0 };
        match entry.rtekind {
            RTEKind::RTE_RELATION => EntryKind::Relation(Named { id: entry.relid, inherit: entry.inh }),
            RTEKind::RTE_SUBQUERY => EntryKind::Subquery(Query(entry.subquery)),
            RTEKind::RTE_JOIN => EntryKind::Aliases,
            #[cfg(feature = "pg18")]
            RTEKind::RTE_GROUP => EntryKind::Aliases,
            RTEKind::RTE_VALUES => EntryKind::Values,
            RTEKind::RTE_CTE => EntryKind::With,
            _ => EntryKind::Function,
        }
    }

    pub fn name(self) -> String {
        unsafe { text::from_server((*(*self.0).eref).aliasname) }
    }

    pub fn column_names(self) -> Vec<String> {
        let names = unsafe { tree::items::<pg_sys::String>((*(*self.0).eref).colnames) };
        names.into_iter().map(|name| unsafe { text::from_server((*name).sval) }).collect()
    }

    /// What a column of an [`EntryKind::Aliases`] stands for, counting from 0.
    pub fn alias(self, column: usize) -> Option<Expr> {
        let entry = unsafe { &*self.0 };
        let list = match entry.rtekind {
            #[cfg(feature = "pg18")]
            RTEKind::RTE_GROUP => entry.groupexprs,
            _ => entry.joinaliasvars,
        };
        Some(unsafe { tree::item::<pg_sys::Node>(list, column) }).filter(|node| !node.is_null()).map(Expr)
    }

    /// The rows of an [`EntryKind::Values`].
    pub fn values(self) -> Vec<Vec<Expr>> {
        unsafe { tree::items((*self.0).values_lists).into_iter().map(|row| Expr::all(row)).collect() }
    }

    /// The functions that an [`EntryKind::Function`] calls for its rows.
    pub fn functions(self) -> Vec<Oid> {
        let functions = unsafe { tree::items::<pg_sys::RangeTblFunction>((*self.0).functions) };
        let calls = functions.into_iter().map(|function| unsafe { (*function).funcexpr });
        calls
            .filter(|&call| unsafe { (*call).type_ } == pg_sys::NodeTag::T_FuncExpr)
            .map(|call| unsafe { (*call.cast::<pg_sys::FuncExpr>()).funcid })
            .collect()
    }

    /// Whether it is a subquery that outer conditions must not be moved into.
    pub fn is_barrier(self) -> bool {
        unsafe { (*self.0).security_barrier }
    }

    pub fn is_sampled(self) -> bool {
        unsafe { !(*self.0).tablesample.is_null() }
    }

    /// Whether it reads columns from outside itself.
    pub fn is_correlated(self) -> bool {
        !unsafe { outer_columns(self.0.cast()) }.is_empty()
    }

    /// The relations named anywhere inside it.
    pub fn relations(self) -> Vec<Named> {
        unsafe { relations_in(self.0.cast()) }
    }
}

/// # Safety
/// As for [`tree::walk`].
pub(in crate::pg) unsafe fn relations_in(root: *mut pg_sys::Node) -> Vec<Named> {
    let mut relations = Vec::new();
    let mut visit = |node: *mut pg_sys::Node, _| {
        if unsafe { (*node).type_ } == pg_sys::NodeTag::T_RangeTblEntry
            && let EntryKind::Relation(named) = Entry(node.cast()).kind()
        {
            relations.push(named);
        }
        Ok(true)
    };
    unsafe { tree::walk(root, &mut visit) }.expect("the visit does not fail");
    relations
}
