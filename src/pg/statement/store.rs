//! Rows in memory that a statement can read as a table. They spill to disk past `work_mem`.

use pgrx::pg_sys;

use crate::error::{Error, Result};
use crate::pg::ast::entry::Entry;
use crate::pg::check_interrupts;
use crate::pg::ffi::{raw, text, tree};
use crate::pg::value::row::{Row, RowBuffer, kinds_of};
use crate::pg::value::types::Type;
use crate::pg::value::{Kind, Value, datum};

pub struct Store {
    pub(in crate::pg) relation: pg_sys::EphemeralNamedRelation,
    pub(in crate::pg) columns: Vec<(String, Type)>,
    kinds: Vec<Kind>,
    buffer: RowBuffer,
}

pub(in crate::pg) fn check_width(columns: usize) -> Result<()> {
    let most = pg_sys::MaxTupleAttributeNumber as usize;
    if columns > most {
        return Err(Error::limit(format!("reading the data would take more than {most} columns in one row")));
    }
    Ok(())
}

// SAFETY, for this block: `relation` is ours, and its tuplestore lives until `drop`.
impl Store {
    /// An empty store. Its name must differ from that of any other in the same statement.
    pub fn new(name: &str, columns: Vec<(String, Type)>) -> Result<Self> {
        check_width(columns.len())?;
        let tupdesc = datum::descriptor(columns.iter().map(|(name, of)| (name.as_str(), *of)));
        let md = pg_sys::EphemeralNamedRelationMetadataData {
            name: text::to_server(name),
            tupdesc,
            ..Default::default()
        };
        let reldata = unsafe { pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem) }.cast();
        Ok(Self {
            relation: tree::allocate(pg_sys::EphemeralNamedRelationData { md, reldata }),
            kinds: kinds_of(columns.iter().map(|column| column.1)),
            columns,
            buffer: RowBuffer::default(),
        })
    }

    /// Rows of these types, after a first column with the numbers that come with them.
    pub fn numbered<'a, R: IntoIterator<Item = Option<Value<'a>>>>(
        name: &str,
        types: &[Type],
        rows: impl Iterator<Item = (u32, R)>,
    ) -> Result<Self> {
        let mut store = Self::assumed(name, types, 0)?;
        rows.for_each(|(number, row)| store.push([Some(Value::from(number as i32))].into_iter().chain(row)));
        Ok(store)
    }

    /// As [`Store::numbered`], but empty, while the planner takes it to have so many rows.
    pub fn assumed(name: &str, types: &[Type], rows: usize) -> Result<Self> {
        let values = (1..).zip(types).map(|(number, &of)| (format!("value{number}"), of));
        let store = Self::new(name, [("n".to_owned(), Type::INT4)].into_iter().chain(values).collect())?;
        unsafe { (*store.relation).md.enrtuples = rows as f64 };
        Ok(store)
    }

    /// Adds a row with the store's types.
    pub fn push<'a>(&mut self, row: impl IntoIterator<Item = Option<Value<'a>>>) {
        check_interrupts();
        let relation = unsafe { &mut *self.relation };
        let (values, nulls) = self.buffer.fill(row).arrays(&self.kinds);
        unsafe { pg_sys::tuplestore_putvalues(relation.reldata.cast(), relation.md.tupdesc, values, nulls) };
        relation.md.enrtuples += 1.0;
    }

    /// Shows `visit` the rows, in the order in which they were added.
    pub fn for_each(self, mut visit: impl FnMut(Row<'_>) -> Result<()>) -> Result<()> {
        let relation = unsafe { &*self.relation };
        let slot = unsafe {
            pg_sys::MakeSingleTupleTableSlot(relation.md.tupdesc, &raw const pg_sys::TTSOpsMinimalTuple)
        };
        while unsafe { raw::tuplestore_gettupleslot(relation.reldata.cast(), true, false, slot) } {
            visit(unsafe { Row::of_slot(slot, &self.kinds) })?;
        }
        Ok(())
    }

    /// A range table entry that reads the store.
    pub fn entry(&self) -> Entry {
        unsafe {
            let state = pg_sys::make_parsestate(std::ptr::null_mut());
            (*state).p_queryEnv = pg_sys::create_queryEnv();
            pg_sys::register_ENR((*state).p_queryEnv, self.relation);
            let name = pg_sys::makeRangeVar(std::ptr::null_mut(), (*self.relation).md.name, -1);
            Entry((*pg_sys::addRangeTableEntryForENR(state, name, true)).p_rte)
        }
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: no executor reads the store any more. This closes its temporary file.
            unsafe { pg_sys::tuplestore_end((*self.relation).reldata.cast()) }
        }
    }
}
