//! WITH queries, and the two ways to be rid of one: store its rows, or copy it to each reference.

use pgrx::pg_sys::{self, Node, NodeTag, RTEKind, RangeTblEntry};

use super::entry::Entry;
use super::expr::{Expr, outer_columns};
use super::query::Query;
use crate::error::Result;
use crate::pg::ffi::{text, tree};
use crate::pg::statement::select::{Select, Statement};
use crate::pg::statement::store::Store;
use crate::pg::value::types::Type;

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

    /// Takes out the WITH queries that PostgreSQL would never run, as nothing that runs reads them.
    pub fn drop_unread_withs(self) -> Result<()> {
        for with in self.withs().into_iter().rev() {
            if with.count(self.0.cast(), 0)? == with.count(with.clause().ctequery, 1)? {
                with.remove();
            }
        }
        Ok(())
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

    /// Its columns, then those that SEARCH and CYCLE add.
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
        let mut columns: Vec<_> = names.into_iter().enumerate().map(column).collect();
        let mut add =
            |name: *mut std::ffi::c_char, of| columns.push((unsafe { text::from_server(name) }, of));
        if let Some(search) = unsafe { clause.search_clause.as_ref() } {
            let id = if search.search_breadth_first { pg_sys::RECORDOID } else { pg_sys::RECORDARRAYOID };
            add(search.search_seq_column, Type::plain(id));
        }
        if let Some(cycle) = unsafe { clause.cycle_clause.as_ref() } {
            let (modifier, collation) = (cycle.cycle_mark_typmod, cycle.cycle_mark_collation);
            add(cycle.cycle_mark_column, Type { id: cycle.cycle_mark_type, modifier, collation });
            add(cycle.cycle_path_column, Type::plain(pg_sys::RECORDARRAYOID));
        }
        columns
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

    /// The number of those references.
    fn count(self, root: *mut Node, below: u32) -> Result<usize> {
        let mut count = 0;
        self.references(root, below, &mut |_| {
            count += 1;
            Ok(())
        })?;
        Ok(count)
    }

    /// A range table entry that reads it from the level of its WITH clause.
    fn entry(self) -> Entry {
        let (ctename, mut names) = (self.clause().ctename, Vec::new());
        let mut entry = RangeTblEntry {
            type_: NodeTag::T_RangeTblEntry,
            rtekind: RTEKind::RTE_CTE,
            ctename,
            inFromCl: true,
            ..Default::default()
        };
        for (name, of) in self.columns() {
            unsafe {
                names.push(pg_sys::makeString(text::to_server(&name)));
                entry.coltypes = pg_sys::lappend_oid(entry.coltypes, of.id);
                entry.coltypmods = pg_sys::lappend_int(entry.coltypmods, of.modifier);
                entry.colcollations = pg_sys::lappend_oid(entry.colcollations, of.collation);
            }
        }
        entry.eref = unsafe { pg_sys::makeAlias(ctename, tree::list(names)) };
        Entry(tree::allocate(entry))
    }

    /// A statement for its rows, unless they depend on a row of some outer query.
    pub fn statement(self) -> Result<Option<Statement>> {
        let mut needed = vec![self];
        for earlier in self.owner.withs().into_iter().rev().skip_while(|with| with.node != self.node).skip(1)
        {
            let mut read = false;
            for with in &needed {
                read |= earlier.count(with.clause().ctequery, 1)? > 0;
            }
            needed.extend(read.then_some(earlier));
        }
        if needed.iter().any(|with| !unsafe { outer_columns(with.clause().ctequery) }.is_empty()) {
            return Ok(None);
        }
        let mut select = Select::new();
        let item = select.derived(self.entry());
        select.output((1..).zip(self.columns()).map(|(number, (_, of))| Expr::column(item, number, of)));
        let statement = select.finish()?;
        unsafe {
            (*statement.query.0).cteList = tree::list(needed.iter().rev().map(|with| with.node));
            (*statement.query.0).hasRecursive = needed.iter().any(|with| with.is_recursive());
        }
        Ok(Some(statement))
    }

    fn remove(self) {
        unsafe {
            (*self.owner.0).cteList = pg_sys::list_delete_ptr((*self.owner.0).cteList, self.node.cast())
        };
    }

    /// Takes it out of its WITH clause, and puts what `replacement` makes in place of each reference.
    fn replace(self, replacement: &mut dyn FnMut(u32) -> Result<RangeTblEntry>) -> Result<()> {
        self.remove();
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
