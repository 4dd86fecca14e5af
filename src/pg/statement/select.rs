//! Builds the statements that read the data.
//!
//! They are made as trees, from relations' OIDs and the user's analyzed expressions. No text is
//! printed and parsed again, so no name or constant can change its meaning on the way.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use super::store::{Store, check_width};
use crate::error::{Error, Result};
use crate::pg::ast::entry::{Entry, Named};
use crate::pg::ast::expr::{Column, Expr};
use crate::pg::ast::query::Query;
use crate::pg::catalog::relation::Relation;
use crate::pg::ffi::{text, tree};
use crate::pg::rewrite::extension::{self, Extension, Joined};
use crate::pg::value::types::Type;

/// `SELECT outputs FROM items WHERE filters`. Items are numbered from 0, in the order added.
pub struct Select {
    state: *mut pg_sys::ParseState,
    items: usize,
    outputs: Vec<Expr>,
    filters: Vec<Expr>,
    repeated_only: bool,
    stores: Vec<Store>,
    extensions: Vec<(usize, Extension)>,
    contexts: Vec<String>,
}

/// A statement that is ready to be planned.
pub struct Statement {
    pub(in crate::pg) query: Query,
    pub(in crate::pg) stores: Vec<Store>,
    /// Lines of context for any error that it raises.
    pub(in crate::pg) contexts: Vec<String>,
}

// SAFETY, for this block: the parse state is ours, and its range table has one entry for each item.
impl Select {
    pub fn new() -> Self {
        let state = unsafe { pg_sys::make_parsestate(null_mut()) };
        Self {
            state,
            items: 0,
            outputs: Vec::new(),
            filters: Vec::new(),
            repeated_only: false,
            stores: Vec::new(),
            extensions: Vec::new(),
            contexts: Vec::new(),
        }
    }

    fn next_item(&mut self) -> usize {
        self.items += 1;
        self.items - 1
    }

    /// Adds a relation, to be read with the caller's rights.
    pub fn relation(&mut self, relation: Relation, inherit: bool, alias: Option<&str>) -> usize {
        let alias = alias
            .map_or(null_mut(), |alias| unsafe { pg_sys::makeAlias(text::to_server(alias), null_mut()) });
        let lock = pg_sys::AccessShareLock as i32;
        relation.open(|open| unsafe {
            pg_sys::addRangeTableEntryForRelation(self.state, open, lock, alias, inherit, true)
        });
        self.next_item()
    }

    /// Adds a subquery, function or VALUES list that refers to nothing outside itself.
    pub fn derived(&mut self, entry: Entry) -> usize {
        unsafe { (*self.state).p_rtable = pg_sys::lappend((*self.state).p_rtable, entry.0.cast()) };
        self.next_item()
    }

    /// Adds rows from memory, and returns their columns.
    pub fn stored(&mut self, store: Store) -> Vec<Expr> {
        let item = self.derived(store.entry());
        let columns =
            (1..).zip(&store.columns).map(|(number, (_, of))| Expr::column(item, number, *of)).collect();
        self.stores.push(store);
        columns
    }

    /// Gives any error of the statement this line of context.
    pub fn explain_errors(&mut self, context: String) {
        if !self.contexts.contains(&context) {
            self.contexts.push(context);
        }
    }

    /// Extends an item. The extensions become items only at the end, so that others keep their numbers.
    pub fn extend(&mut self, item: usize, extensions: &[Extension]) {
        self.extensions.extend(extensions.iter().map(|extension| (item, extension.clone())));
    }

    fn add_extensions(&mut self) -> Result<Vec<Joined>> {
        let mut joined = Vec::new();
        for (base, Extension { entry, relation, condition, zero, .. }) in std::mem::take(&mut self.extensions)
        {
            let own = |joined: &[Joined], column: Column| {
                Ok(extension::locate(joined, Column { item: base, ..column }))
            };
            let item = match relation {
                Some((relation, inherit)) => self.relation(relation, inherit, Some(&entry.name())),
                None => self.derived(entry.with_columns(&mut |column| own(&joined, column))?),
            };
            joined.push(Joined { base, item, zero, condition: None });
            let condition =
                condition.map(|condition| condition.with_columns(&mut |column| own(&joined, column)));
            joined.last_mut().expect("it was just added").condition = condition.transpose()?;
        }
        for expr in self.outputs.iter_mut().chain(&mut self.filters).filter(|_| !joined.is_empty()) {
            *expr = expr.with_columns(&mut |column| Ok(extension::locate(&joined, column)))?;
        }
        Ok(joined)
    }

    pub fn types(&self) -> Vec<Type> {
        self.outputs.iter().map(|output| output.of()).collect()
    }

    pub fn output(&mut self, outputs: impl IntoIterator<Item = Expr>) {
        self.outputs.extend(outputs);
    }

    /// The numbers of an item's columns that the outputs and filters read. Its extensions count as read.
    pub fn columns_read(&self, item: usize) -> impl Iterator<Item = i16> {
        let columns = self.outputs.iter().chain(&self.filters).flat_map(|expr| expr.columns());
        let extended = self.extensions.iter().filter(move |(base, _)| *base == item).map(|(_, own)| own.zero);
        columns.filter(move |column| column.item == item).map(|column| column.number).chain(extended)
    }

    pub fn has_filters(&self) -> bool {
        !self.filters.is_empty()
    }

    /// The number of outputs.
    pub fn width(&self) -> usize {
        self.outputs.len()
    }

    /// Whether the outputs fit in one row, with room for the columns that a plan adds.
    pub fn fits(&self) -> bool {
        check_width(self.width() * 2).is_ok()
    }

    pub fn filter(&mut self, filters: impl IntoIterator<Item = Expr>) {
        self.filters.extend(filters);
    }

    /// Adds `GROUP BY outputs HAVING count(*) > 1`.
    pub fn repeated_only(&mut self) {
        self.repeated_only = true;
    }

    pub fn finish(mut self) -> Result<Statement> {
        check_width(self.outputs.len())?;
        let joined = self.add_extensions()?;
        let conditions = joined.iter().filter_map(|own| own.condition.as_ref());
        unsafe {
            let lateral = joined
                .iter()
                .flat_map(|own| Entry(tree::item((*self.state).p_rtable, own.item)).outer_columns());
            let read =
                self.outputs.iter().chain(&self.filters).chain(conditions).flat_map(|expr| expr.columns());
            for column in read.chain(lateral) {
                if column.number < 0 && as_store(tree::item((*self.state).p_rtable, column.item)).is_some() {
                    return Err(Error::unsupported(
                        "tableoid in a query that counts foreign rows, of which some repeat whole",
                        "Filter on a column of the partition key instead.",
                    ));
                }
                pg_sys::markVarForSelectPriv(
                    self.state,
                    Expr::column(column.item, column.number, column.of).0.cast(),
                );
            }
            let target = |(number, output): (i16, &Expr)| {
                pg_sys::makeTargetEntry(output.0.cast(), number, null_mut(), false)
            };
            let targets: Vec<_> = (1..).zip(&self.outputs).map(target).collect();
            let reference = |item: usize| {
                tree::allocate(pg_sys::RangeTblRef {
                    type_: NodeTag::T_RangeTblRef,
                    rtindex: item as i32 + 1,
                })
            };
            let condition = match self.filters[..] {
                [] => null_mut(),
                _ => {
                    pg_sys::make_ands_explicit(tree::list(self.filters.iter().map(|filter| filter.0))).cast()
                }
            };
            let mut query = pg_sys::Query {
                type_: NodeTag::T_Query,
                commandType: pg_sys::CmdType::CMD_SELECT,
                canSetTag: true,
                rtable: (*self.state).p_rtable,
                #[cfg(not(feature = "pg15"))]
                rteperminfos: (*self.state).p_rteperminfos,
                jointree: pg_sys::makeFromExpr(tree::list((0..self.items).map(reference)), condition),
                targetList: tree::list(targets.iter().copied()),
                hasSubLinks: true,
                stmt_location: -1,
                ..Default::default()
            };
            if self.repeated_only {
                query.groupClause = tree::list(targets.into_iter().map(|target| group_by(&mut *target)));
                query.havingQual = more_than_one_row();
                query.hasAggs = true;
            }
            if !joined.is_empty() {
                extension::join(&mut query, &joined);
            }
            Ok(Statement {
                query: Query(tree::allocate(query)),
                stores: self.stores,
                contexts: self.contexts,
            })
        }
    }
}

pub(in crate::pg) fn group_by(target: &mut pg_sys::TargetEntry) -> *mut pg_sys::SortGroupClause {
    target.ressortgroupref = target.resno as u32;
    let mut clause = pg_sys::SortGroupClause {
        type_: NodeTag::T_SortGroupClause,
        tleSortGroupRef: target.ressortgroupref,
        ..Default::default()
    };
    let of = Expr(target.expr.cast()).of().id;
    // SAFETY: a catalog look-up that writes to the clause.
    unsafe {
        pg_sys::get_sort_group_operators(
            of,
            false,
            true,
            false,
            &mut clause.sortop,
            &mut clause.eqop,
            null_mut(),
            &mut clause.hashable,
        )
    };
    tree::allocate(clause)
}

/// `count(*) > 1`.
fn more_than_one_row() -> *mut pg_sys::Node {
    let (none, bigint) = (pg_sys::InvalidOid, pg_sys::INT8OID);
    let count = tree::allocate(pg_sys::Aggref {
        xpr: pg_sys::Expr { type_: NodeTag::T_Aggref },
        aggfnoid: pg_sys::F_COUNT_.into(),
        aggtype: bigint,
        aggstar: true,
        aggkind: b'n' as _,
        aggno: -1,
        aggtransno: -1,
        location: -1,
        ..Default::default()
    });
    // SAFETY: both operands are bigint, as the operator requires.
    unsafe {
        let one = Expr::constant(Type::plain(bigint), 1i64.into()).0;
        let greater = pg_sys::get_commutator(pg_sys::Int8LessOperator.into());
        let test =
            pg_sys::make_opclause(greater, pg_sys::BOOLOID, false, count.cast(), one.cast(), none, none);
        pg_sys::set_opfuncid(test.cast());
        test.cast()
    }
}

impl From<Query> for Statement {
    fn from(query: Query) -> Self {
        Self { query, stores: Vec::new(), contexts: Vec::new() }
    }
}

impl Statement {
    /// The relations named anywhere in it.
    pub fn relations(&self) -> Vec<Named> {
        self.query.relations()
    }

    /// Whether PostgreSQL can print it and its plan. It cannot name the fields of a `record` in memory.
    pub(in crate::pg) fn is_printable(&self) -> bool {
        let mut printable = true;
        let mut check = |node: *mut pg_sys::Node, _| {
            // SAFETY: the entry is of the kind that lists its types.
            printable &= unsafe { as_store(node) }
                .is_none_or(|entry| !unsafe { tree::oids(entry.coltypes) }.contains(&pg_sys::RECORDOID));
            Ok(true)
        };
        // SAFETY: the statement is a query.
        unsafe { tree::walk(self.query.0.cast(), &mut check) }.expect("the visit does not fail");
        printable
    }

    /// The statement as SQL, for display.
    pub fn sql(&self) -> Result<String> {
        if !self.is_printable() {
            return Ok("(a statement over records in memory)".to_owned());
        }
        // The printer knows no rows from memory, but it prints the name of a WITH query.
        let mut disguise = |node: *mut pg_sys::Node, _| {
            // SAFETY: the tree is a copy.
            if let Some(entry) = unsafe { as_store(node) } {
                (entry.rtekind, entry.ctename) = (pg_sys::RTEKind::RTE_CTE, entry.enrname);
            }
            Ok(true)
        };
        // SAFETY: the statement is a query.
        let query = unsafe { tree::copy(self.query.0) };
        unsafe { tree::walk(query.cast(), &mut disguise) }?;
        Ok(Query(query).sql(true))
    }
}

/// The node, if it is a range table entry for rows in memory.
///
/// # Safety
/// `node` is a node, to which no other reference is held.
unsafe fn as_store<'a>(node: *mut pg_sys::Node) -> Option<&'a mut pg_sys::RangeTblEntry> {
    unsafe { ((*node).type_ == NodeTag::T_RangeTblEntry).then(|| &mut *node.cast::<pg_sys::RangeTblEntry>()) }
        .filter(|entry| entry.rtekind == pg_sys::RTEKind::RTE_NAMEDTUPLESTORE)
}
