//! Makes a query read one repair: the scans of keyed relations get a filter that asks `in_repair`.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Datum, Node, NodeTag, RTEKind};

use crate::error::{Error, Result};
use crate::pg::ast::entry::{Entry, EntryKind, Named};
use crate::pg::ast::expr::{Expr, column_of};
use crate::pg::ast::query::Query;
use crate::pg::ffi::guard::boundary;
use crate::pg::ffi::tree;
use crate::pg::statement::select::Statement;
use crate::pg::statement::store::Store;
use crate::pg::value::types::Type;
use crate::pg::value::{Kind, Value};

/// A row's table, and its place there.
pub type Address = (u32, u64);

/// Whether a repair has the row.
pub type Keeps = Rc<dyn Fn(Address) -> bool>;

thread_local! {
    static FILTER: RefCell<Option<Keeps>> = const { RefCell::new(None) };
}

/// Runs `work`, while `keeps` tells which rows the filters let through.
pub fn reading<T>(keeps: Keeps, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Keeps>);
    impl Drop for Restore {
        fn drop(&mut self) {
            FILTER.set(self.0.take());
        }
    }
    let _restore = Restore(FILTER.replace(Some(keeps)));
    work()
}

/// The address with this `tableoid` and `ctid`.
#[inline]
pub fn address(table: Value<'_>, place: Value<'_>) -> Address {
    // SAFETY: a `tid` points to three 16-bit words.
    let words = unsafe { place.datum(Kind::TID).cast_mut_ptr::<[u16; 3]>().read_unaligned() };
    (table.word() as u32, words.into_iter().fold(0, |place, word| place << 16 | u64::from(word)))
}

/// The words of the `ctid` for a place in an [`Address`].
pub fn place_of(number: u64) -> [u16; 3] {
    [32, 16, 0].map(|shift| (number >> shift) as u16)
}

#[unsafe(no_mangle)]
extern "C" fn pg_finfo_ocqa_in_repair() -> &'static pg_sys::Pg_finfo_record {
    &pg_sys::Pg_finfo_record { api_version: 1 }
}

/// True for a row of the repair, and else NULL: the planner expects `IS NOT NULL` to keep nearly all rows.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn ocqa_in_repair(call: pg_sys::FunctionCallInfo) -> Datum {
    // SAFETY: the function is strict, and takes an `oid` and a `tid`.
    let arguments = unsafe { (*call).args.as_slice(2) };
    let row = unsafe {
        address(Value::new(arguments[0].value, Kind::WORD), Value::new(arguments[1].value, Kind::TID))
    };
    let kept = FILTER.with_borrow(|keeps| keeps.as_ref().map(|keeps| keeps(row)));
    let unused =
        || Error::unsupported("calling ocqa_private.in_repair", "Draw a repair with ocqa.sample_repair.");
    unsafe { (*call).isnull = !kept.unwrap_or_else(|| boundary(|| Err(unused()))) };
    Datum::from(true)
}

/// The filter for a row with this `tableoid`, or with none, and this `ctid`.
pub fn filter(table: Option<Expr>, place: Expr) -> Result<Expr> {
    let (none, types) = (pg_sys::InvalidOid, [pg_sys::OIDOID, pg_sys::TIDOID]);
    // SAFETY: a catalog look-up, and a call with the arguments that were looked up.
    unsafe {
        let name = tree::list(
            [c"ocqa_private", c"in_repair"].map(|part| pg_sys::makeString(part.as_ptr().cast_mut())),
        );
        let function = pg_sys::LookupFuncName(name, 2, types.as_ptr(), true);
        if function == none {
            let message = "this query needs a newer version of the extension's SQL objects";
            return Err(Error::new(PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
                .hint("Run ALTER EXTENSION pg_ocqa UPDATE."));
        }
        let table = table.unwrap_or_else(|| Expr::constant(Type::OID, Value::from(0)));
        let call = Expr::call(function, Type::BOOL, &[table, place], none);
        Ok(crate::pg::ast::condition::nullness(call, false))
    }
}

/// The `tableoid` and the `ctid` of an item.
pub fn address_columns(item: usize) -> [Expr; 2] {
    [
        Expr::column(item, pg_sys::TableOidAttributeNumber as i16, Type::OID),
        Expr::column(item, pg_sys::SelfItemPointerAttributeNumber as i16, Type::TID),
    ]
}

/// A relation in some FROM clause.
pub struct Scan {
    pub named: Named,
    /// The numbers of the system columns that the query reads of it.
    pub system_columns: Vec<i16>,
    entry: Entry,
    place: usize,
}

// SAFETY, for both blocks: the query is the call's own copy, and each cast follows a tag.
impl Query {
    /// Its scans of relations, at any depth.
    pub fn scans(self) -> Result<Vec<Scan>> {
        let (mut scans, mut levels) = (Vec::<Scan>::new(), Vec::new());
        let mut visit = |node: *mut Node, depth: u32| {
            match unsafe { (*node).type_ } {
                NodeTag::T_Query => {
                    let query = Self(node.cast());
                    levels.truncate(depth as usize);
                    levels.push(query);
                    for place in query.from().places() {
                        if let EntryKind::Relation(named) = query.entry(place).kind() {
                            scans.push(Scan {
                                named,
                                system_columns: Vec::new(),
                                entry: query.entry(place),
                                place,
                            });
                        }
                    }
                }
                NodeTag::T_Var => {
                    if let Some(column) =
                        column_of(unsafe { &*node.cast() }, 0).filter(|column| column.number < 0)
                    {
                        let entry = levels[depth as usize - 1 - column.level].entry(column.item);
                        let scan = scans.iter_mut().find(|scan| scan.entry.0 == entry.0);
                        scan.into_iter().for_each(|scan| scan.system_columns.push(column.number));
                    }
                }
                _ => {}
            }
            Ok(true)
        };
        unsafe { tree::walk(self.0.cast(), &mut visit) }?;
        Ok(scans)
    }
}

impl Scan {
    /// The number of the relation's columns, dropped ones included, when the query was analyzed.
    pub fn width(&self) -> i16 {
        self.entry.column_names().len() as i16
    }

    /// Filters it by address. As under row security, no expression that could fail sees the other rows.
    pub fn filter(&self) -> Result<()> {
        let [table, place] = address_columns(self.place);
        let (filter, entry) = (filter(Some(table), place)?, self.entry.0);
        unsafe { (*entry).securityQuals = pg_sys::lappend((*entry).securityQuals, filter.0.cast()) };
        Ok(())
    }

    /// Makes it read a subquery with the relation's columns, as the rewriter does with a view.
    pub fn replace(&self, query: Query, barrier: bool) {
        let (entry, query) = (self.entry.0, query.copy());
        unsafe {
            let names = (*entry).eref;
            for name in query.output_names().iter().skip(self.entry.column_names().len()) {
                let name = pg_sys::makeString(crate::pg::ffi::text::to_server(name));
                (*names).colnames = pg_sys::lappend((*names).colnames, name.cast());
            }
            entry.write(pg_sys::RangeTblEntry {
                type_: NodeTag::T_RangeTblEntry,
                rtekind: RTEKind::RTE_SUBQUERY,
                subquery: query.0,
                security_barrier: barrier,
                alias: names,
                eref: names,
                inFromCl: true,
                #[cfg(not(feature = "pg15"))]
                relid: (*entry).relid,
                #[cfg(not(feature = "pg15"))]
                perminfoindex: (*entry).perminfoindex,
                #[cfg(not(feature = "pg15"))]
                relkind: pg_sys::RELKIND_VIEW as _,
                #[cfg(not(feature = "pg15"))]
                rellockmode: (*entry).rellockmode,
                ..Default::default()
            });
        }
    }
}

impl Statement {
    /// Its query, for use as a subquery, and the stores that must then be the call's.
    pub fn into_subquery(self) -> (Query, Vec<Store>) {
        (self.query, self.stores)
    }
}
