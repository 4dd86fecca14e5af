//! An item of a statement that is extended, row by row, by something that cannot conflict: a LEFT JOIN,
//! or a lateral function or subquery. The added columns count as the item's own, with higher numbers.

use pgrx::pg_sys::{self, Node, NodeTag};

use crate::pg::ast::entry::Entry;
use crate::pg::ast::expr::{Column, Expr};
use crate::pg::catalog::relation::Relation;
use crate::pg::ffi::{text, tree};

/// In its entry and its condition, every column is one of the item that it extends.
#[derive(Clone)]
pub struct Extension {
    pub entry: Entry,
    /// If the entry is a relation: that, and whether its children are read too.
    pub relation: Option<(Relation, bool)>,
    /// For a LEFT JOIN, its condition.
    pub condition: Option<Expr>,
    /// The numbers that its whole row and its last column have in the item.
    pub zero: i16,
    pub last: i16,
}

/// An extension whose entry is in the statement.
pub(in crate::pg) struct Joined {
    /// The item that it extends, and its own.
    pub base: usize,
    pub item: usize,
    pub zero: i16,
    pub condition: Option<Expr>,
}

/// The number that an extension's whole row has among its base's columns. It leaves room for system columns.
pub fn zero_after(last: Option<i16>) -> Option<i16> {
    last.unwrap_or(pg_sys::MaxTupleAttributeNumber as i16)
        .checked_add(8)
        .filter(|&zero| zero < i16::MAX - 2048)
}

/// The column of an extension that a column of an item stands for, or else that column itself.
pub(in crate::pg) fn locate(joined: &[Joined], column: Column) -> Expr {
    let own = joined.iter().rev().find(|own| own.base == column.item && column.number > own.zero - 8);
    let (zero, item) = own.map_or((0, column.item), |own| (own.zero, own.item));
    Expr::column(item, column.number - zero, column.of)
}

/// Moves the items of the extensions out of a query's FROM list, into joins with their bases.
pub(in crate::pg) fn join(query: &mut pg_sys::Query, extensions: &[Joined]) {
    // SAFETY: the query was just built, with one reference in FROM for each item.
    unsafe {
        let mut from: Vec<Option<*mut Node>> =
            tree::items((*query.jointree).fromlist).into_iter().map(Some).collect();
        let (mut padded, mut last_of) = (Vec::new(), (0..from.len()).collect::<Vec<_>>());
        for extension in extensions {
            let jointype = if extension.condition.is_some() {
                pg_sys::JoinType::JOIN_LEFT
            } else {
                pg_sys::JoinType::JOIN_INNER
            };
            let sides =
                [last_of[extension.base], extension.item].map(|item| Entry(tree::item(query.rtable, item)));
            let entry = join_entry(jointype, sides);
            query.rtable = pg_sys::lappend(query.rtable, entry.cast());
            let rtindex = (*query.rtable).length;
            let join = tree::allocate(pg_sys::JoinExpr {
                type_: NodeTag::T_JoinExpr,
                jointype,
                larg: from[extension.base].expect("a base is no extension"),
                rarg: from[extension.item].take().expect("an extension is joined once"),
                quals: extension.condition.unwrap_or_else(|| Expr::boolean(true)).0,
                rtindex,
                ..Default::default()
            });
            // What is above an outer join reads its nullable side as such.
            let own = tree::item::<Node>(query.rtable, extension.item);
            for &(item, index) in &padded {
                (*join).quals = tree::copy((*join).quals);
                [(*join).quals, own].into_iter().for_each(|node| mark_nullable(node, item, index));
            }
            padded.extend(extension.condition.map(|_| (extension.item, rtindex)));
            (from[extension.base], last_of[extension.base]) = (Some(join.cast()), rtindex as usize - 1);
        }
        (*query.jointree).fromlist = tree::list(from.into_iter().flatten());
        (query.targetList, (*query.jointree).quals) =
            (tree::copy(query.targetList), tree::copy((*query.jointree).quals));
        for (item, index) in padded {
            [query.targetList.cast(), (*query.jointree).quals]
                .into_iter()
                .for_each(|node| mark_nullable(node, item, index));
        }
    }
}

/// The entry of a join. Nothing reads its columns, but PostgreSQL needs their names to print the statement.
fn join_entry(jointype: pg_sys::JoinType::Type, sides: [Entry; 2]) -> *mut pg_sys::RangeTblEntry {
    let (mut names, mut numbers) = (Vec::new(), [std::ptr::null_mut(); 2]);
    // SAFETY: builds lists of new nodes.
    unsafe {
        for (side, numbers) in sides.into_iter().zip(&mut numbers) {
            for (number, name) in (1..).zip(side.column_names()).filter(|(_, name)| !name.is_empty()) {
                names.push(pg_sys::makeString(text::to_server(&name)));
                *numbers = pg_sys::lappend_int(*numbers, number);
            }
        }
        tree::allocate(pg_sys::RangeTblEntry {
            type_: NodeTag::T_RangeTblEntry,
            rtekind: pg_sys::RTEKind::RTE_JOIN,
            jointype,
            joinaliasvars: tree::list(names.iter().map(|_| std::ptr::null_mut::<Node>())),
            joinleftcols: numbers[0],
            joinrightcols: numbers[1],
            eref: pg_sys::makeAlias(text::to_server("unnamed_join"), tree::list(names)),
            inFromCl: true,
            ..Default::default()
        })
    }
}

/// From version 16 on, a column says which outer joins can make it NULL.
///
/// # Safety
/// `root` is the statement's own copy, and as for [`tree::walk`].
#[cfg_attr(feature = "pg15", expect(unused_variables))]
unsafe fn mark_nullable(root: *mut Node, item: usize, join: i32) {
    #[cfg(not(feature = "pg15"))]
    unsafe {
        let mut mark = |node: *mut Node, depth: u32| {
            let var = node.cast::<pg_sys::Var>();
            if (*node).type_ == NodeTag::T_Var
                && ((*var).varlevelsup, (*var).varno as usize) == (depth, item + 1)
            {
                (*var).varnullingrels = pg_sys::bms_add_member((*var).varnullingrels, join);
            }
            Ok(true)
        };
        tree::walk(root, &mut mark).expect("the visit does not fail");
    }
}
