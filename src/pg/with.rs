//! WITH queries, and the two ways to be rid of one: store its rows, or copy it to each reference.

use pgrx::pg_sys::{self, Node, NodeTag, RTEKind, RangeTblEntry};

use super::entry::Entry;
use super::expr::{Expr, outer_columns};
use super::query::Query;
use super::select::{Select, Statement};
use super::store::Store;
use super::types::Type;
use super::{text, tree};
use crate::error::Result;

/// An item of a query's WITH clause.
#[derive(Clone, Copy)]
pub struct With {
    owner: Query,
    node: *mut pg_sys::CommonTableExpr,
}

// SAFETY, for both blocks: the pointers are nodes of an analyzed query, which is the call's own copy.
impl Query {
    /// In an order in which each reads only itself and those before it.
    pub fn withs(self) -> Vec<With> {
        unsafe { tree::items(self.clauses().cteList) }
            .into_iter()
            .map(|node| With { owner: self, node })
            .collect()
    }
}

impl With {
    fn clause(&self) -> &pg_sys::CommonTableExpr {
        unsafe { &*self.node }
    }

    pub fn name(self) -> String {
        unsafe { text::from_server(self.clause().ctename) }
    }

    pub fn is_recursive(self) -> bool {
        self.clause().cterecursive
    }

    /// Whether PostgreSQL would compute it once and by itself.
    pub fn is_materialized(self) -> bool {
        let (references, wish) = (self.clause().cterefcount, self.clause().ctematerialized);
        let several = references > 1 && wish != pg_sys::CTEMaterialize::CTEMaterializeNever;
        references > 0
            && (several || self.is_recursive() || wish == pg_sys::CTEMaterialize::CTEMaterializeAlways)
    }

    pub fn columns(self) -> Vec<(String, Type)> {
        let clause = self.clause();
        let names = unsafe { tree::items::<pg_sys::String>(clause.ctecolnames) };
        let (types, modifiers, collations) = unsafe {
            (
                tree::oids(clause.ctecoltypes),
                tree::integers(clause.ctecoltypmods),
                tree::oids(clause.ctecolcollations),
            )
        };
        let column = |(at, name): (usize, *mut pg_sys::String)| {
            (
                unsafe { text::from_server((*name).sval) },
                Type { id: types[at], modifier: modifiers[at], collation: collations[at] },
            )
        };
        names.into_iter().enumerate().map(column).collect()
    }

    /// Shows `visit` each reference to it within `root`, which is `below` levels under its owner.
    fn references(
        self,
        root: *mut Node,
        below: u32,
        visit: &mut dyn FnMut(*mut RangeTblEntry) -> Result<()>,
    ) -> Result<()> {
        let mut step = |node: *mut Node, depth: u32| unsafe {
            let entry = node.cast::<RangeTblEntry>();
            if (*node).type_ == NodeTag::T_RangeTblEntry
                && (*entry).rtekind == RTEKind::RTE_CTE
                && (*entry).ctelevelsup + 1 == depth + below
                && libc::strcmp((*entry).ctename, self.clause().ctename) == 0
            {
                visit(entry)?;
            }
            Ok(true)
        };
        unsafe { tree::walk(root, &mut step) }
    }

    /// A statement for its rows, unless they depend on a row of some outer query.
    pub fn statement(self) -> Result<Option<Statement>> {
        let mut needed = vec![self];
        for earlier in self.owner.withs().into_iter().rev().skip_while(|with| with.node != self.node).skip(1)
        {
            let mut read = false;
            for with in &needed {
                earlier.references(with.clause().ctequery, 1, &mut |_| {
                    read = true;
                    Ok(())
                })?;
            }
            needed.extend(read.then_some(earlier));
        }
        if needed.iter().any(|with| !unsafe { outer_columns(with.clause().ctequery) }.is_empty()) {
            return Ok(None);
        }
        let clause = self.clause();
        let mut select = Select::new();
        let item = select.derived(Entry(tree::allocate(RangeTblEntry {
            type_: NodeTag::T_RangeTblEntry,
            rtekind: RTEKind::RTE_CTE,
            ctename: clause.ctename,
            coltypes: clause.ctecoltypes,
            coltypmods: clause.ctecoltypmods,
            colcollations: clause.ctecolcollations,
            eref: unsafe { pg_sys::makeAlias(clause.ctename, clause.ctecolnames) },
            inFromCl: true,
            ..Default::default()
        })));
        select.output((1..).zip(self.columns()).map(|(number, (_, of))| Expr::column(item, number, of)));
        let statement = select.finish()?;
        unsafe {
            (*statement.query.0).cteList = tree::list(needed.iter().rev().map(|with| with.node));
            (*statement.query.0).hasRecursive = needed.iter().any(|with| with.is_recursive());
        }
        Ok(Some(statement))
    }

    /// Takes it out of its WITH clause, and puts what `replacement` makes in place of each reference.
    fn replace(self, replacement: &mut dyn FnMut(u32) -> Result<RangeTblEntry>) -> Result<()> {
        unsafe {
            (*self.owner.0).cteList = pg_sys::list_delete_ptr((*self.owner.0).cteList, self.node.cast())
        };
        self.references(self.owner.0.cast(), 0, &mut |entry| unsafe {
            let names = (*entry).eref;
            entry.write(RangeTblEntry { alias: names, eref: names, ..replacement((*entry).ctelevelsup)? });
            Ok(())
        })
    }

    /// Makes its references read a store.
    pub fn read_from(self, store: &Store) -> Result<()> {
        self.replace(&mut |_| Ok(unsafe { *store.entry().0 }))
    }

    /// Makes each reference a subquery, and calls `copying` before each. It must not be recursive.
    /// If it is materialized, the subquery is a barrier.
    pub fn inline(self, copying: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        self.replace(&mut |levels| unsafe {
            copying()?;
            let query = tree::copy(self.clause().ctequery);
            pg_sys::IncrementVarSublevelsUp(query, levels as i32, 1);
            Ok(RangeTblEntry {
                type_: NodeTag::T_RangeTblEntry,
                rtekind: RTEKind::RTE_SUBQUERY,
                subquery: query.cast(),
                security_barrier: self.is_materialized(),
                inFromCl: true,
                ..Default::default()
            })
        })
    }
}
