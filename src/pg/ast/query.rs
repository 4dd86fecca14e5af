//! Analyzed SELECT statements.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::entry::{Entry, Named, relations_in};
use super::expr::Expr;
use crate::error::Result;
use crate::pg::ffi::{raw, session, text, tree};

#[derive(Clone, Copy)]
pub struct Query(pub(in crate::pg) *mut pg_sys::Query);

/// A node of the FROM clause.
#[derive(Clone, Copy)]
pub struct FromItem(pub(in crate::pg) *mut Node);

pub enum FromForm {
    /// The place of a range table entry.
    Entry(usize),
    Inner {
        items: Vec<FromItem>,
        condition: Option<Expr>,
    },
    /// An outer join, by name.
    Outer(&'static str),
}

/// A node in a tree of set operations.
#[derive(Clone, Copy)]
pub struct SetItem(pub(in crate::pg) *mut Node);

/// An ORDER BY item that is an output column.
#[derive(Clone, Copy)]
pub struct SortKey {
    pub column: usize,
    pub operator: Oid,
    pub nulls_first: bool,
}

/// What [`Query::for_each_part`] meets.
pub enum Part {
    Query(Query),
    Entry(Entry),
    Function(Oid),
}

// SAFETY, for the blocks below: the pointers are nodes of an analyzed query, and each cast follows
// the node's tag or the declared type of the field.
impl Query {
    /// The statement's own flags and clauses.
    pub fn clauses(&self) -> &pg_sys::Query {
        unsafe { &*self.0 }
    }

    pub fn entry(self, place: usize) -> Entry {
        Entry(unsafe { tree::item(self.clauses().rtable, place) })
    }

    pub fn from(self) -> FromItem {
        FromItem(self.clauses().jointree.cast())
    }

    pub fn having(self) -> Option<Expr> {
        optional(self.clauses().havingQual)
    }

    pub fn set_operation(self) -> Option<SetItem> {
        optional(self.clauses().setOperations).map(|node| SetItem(node.0))
    }

    fn targets(&self) -> Vec<&pg_sys::TargetEntry> {
        let targets = unsafe { tree::items::<pg_sys::TargetEntry>(self.clauses().targetList) };
        targets.into_iter().map(|target| unsafe { &*target }).filter(|target| !target.resjunk).collect()
    }

    pub fn outputs(self) -> Vec<Expr> {
        self.targets().iter().map(|target| Expr(target.expr.cast())).collect()
    }

    pub fn output_names(self) -> Vec<String> {
        self.targets().iter().map(|target| unsafe { text::from_server(target.resname) }).collect()
    }

    /// Gives its first outputs these names.
    pub fn name_outputs(self, names: &[String]) {
        // SAFETY: the target list has the outputs first, and the query is the call's own copy.
        let targets = unsafe { tree::items::<pg_sys::TargetEntry>(self.clauses().targetList) };
        for (target, name) in targets.into_iter().zip(names) {
            unsafe { (*target).resname = text::to_server(name) };
        }
    }

    /// The ORDER BY items, with `None` for one that is not an output column.
    pub fn order(self) -> Vec<Option<SortKey>> {
        let targets = self.targets();
        let key = |clause: *mut pg_sys::SortGroupClause| {
            let clause = unsafe { &*clause };
            let column =
                targets.iter().position(|target| target.ressortgroupref == clause.tleSortGroupRef)?;
            Some(SortKey { column, operator: clause.sortop, nulls_first: clause.nulls_first })
        };
        unsafe { tree::items(self.clauses().sortClause) }.into_iter().map(key).collect()
    }

    /// The relations named anywhere in it.
    pub fn relations(self) -> Vec<Named> {
        unsafe { relations_in(self.0.cast()) }
    }

    /// Shows `visit` every query, range table entry and function in it, or in an argument left to its default.
    pub fn for_each_part(self, visit: &mut dyn FnMut(Part) -> Result<()>) -> Result<()> {
        Self::parts_from(self.0.cast(), visit)
    }

    fn parts_from(root: *mut Node, visit: &mut dyn FnMut(Part) -> Result<()>) -> Result<()> {
        unsafe extern "C-unwind" fn note(function: Oid, found: *mut c_void) -> bool {
            unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
            false
        }
        let mut step = |node: *mut Node, _| {
            match unsafe { (*node).type_ } {
                NodeTag::T_Query => visit(Part::Query(Self(node.cast())))?,
                NodeTag::T_RangeTblEntry => visit(Part::Entry(Entry(node.cast())))?,
                _ => {
                    let mut functions: Vec<Oid> = Vec::new();
                    unsafe { pg_sys::check_functions_in_node(node, Some(note), (&raw mut functions).cast()) };
                    functions.into_iter().try_for_each(|function| visit(Part::Function(function)))?;
                    session::check_stack();
                    Expr(node)
                        .defaults()
                        .into_iter()
                        .try_for_each(|default| Self::parts_from(default.0, visit))?;
                }
            }
            Ok(true)
        };
        unsafe { tree::walk(root, &mut step) }
    }

    /// Makes a view's definition read its relations with the caller's rights.
    pub fn use_callers_rights(self) {
        unsafe { raw::setRuleCheckAsUser(self.0.cast(), pg_sys::InvalidOid) }
    }

    /// Takes off a LIMIT that is a positive constant, which changes nothing under EXISTS.
    pub fn drop_positive_limit(self) {
        let Some(limit) = optional(self.clauses().limitCount) else { return };
        let limit = unsafe { pg_sys::eval_const_expressions(null_mut(), limit.0) };
        let constant =
            unsafe { ((*limit).type_ == NodeTag::T_Const).then(|| &*limit.cast::<pg_sys::Const>()) };
        if constant.is_some_and(|constant| constant.constisnull || constant.constvalue.value() as i64 > 0) {
            unsafe {
                ((*self.0).limitCount, (*self.0).limitOption) =
                    (null_mut(), pg_sys::LimitOption::LIMIT_OPTION_COUNT)
            };
        }
    }

    /// The query as SQL, for the current `search_path`. Only text that is not `pretty` may be parsed again.
    pub fn sql(self, pretty: bool) -> String {
        // SAFETY: the copy is ours to change, and an entry that FROM does not name needs no more than a name.
        unsafe {
            let query = tree::copy(self.0);
            // With one range table entry, PostgreSQL prints columns without their table. `ORDER BY b` would then be
            // read as the output named `b`, which may be another column. A second entry makes it print `t.b`.
            if !pretty {
                let unused = tree::allocate(pg_sys::RangeTblEntry {
                    type_: NodeTag::T_RangeTblEntry,
                    rtekind: pg_sys::RTEKind::RTE_RESULT,
                    eref: pg_sys::makeAlias(c"*RESULT*".as_ptr(), null_mut()),
                    ..Default::default()
                });
                (*query).rtable = pg_sys::lappend((*query).rtable, unused.cast());
            }
            text::from_server(pg_sys::pg_get_querydef(query, pretty))
        }
    }
}

fn optional(node: *mut Node) -> Option<Expr> {
    (!node.is_null()).then_some(Expr(node))
}

unsafe fn place(reference: *mut Node) -> usize {
    unsafe { (*reference.cast::<pg_sys::RangeTblRef>()).rtindex as usize - 1 }
}

impl FromItem {
    pub fn form(self) -> FromForm {
        unsafe {
            match (*self.0).type_ {
                NodeTag::T_RangeTblRef => FromForm::Entry(place(self.0)),
                NodeTag::T_FromExpr => {
                    let from = &*self.0.cast::<pg_sys::FromExpr>();
                    let items = tree::items(from.fromlist).into_iter().map(Self).collect();
                    FromForm::Inner { items, condition: optional(from.quals) }
                }
                _ => {
                    let join = &*self.0.cast::<pg_sys::JoinExpr>();
                    match join.jointype {
                        pg_sys::JoinType::JOIN_INNER => FromForm::Inner {
                            items: vec![Self(join.larg), Self(join.rarg)],
                            condition: optional(join.quals),
                        },
                        pg_sys::JoinType::JOIN_LEFT => FromForm::Outer("LEFT JOIN"),
                        pg_sys::JoinType::JOIN_RIGHT => FromForm::Outer("RIGHT JOIN"),
                        _ => FromForm::Outer("FULL JOIN"),
                    }
                }
            }
        }
    }
}
