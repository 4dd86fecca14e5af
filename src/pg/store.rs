//! Rows in memory that a statement can read as a table. They spill to disk past `work_mem`.

use pgrx::pg_sys::{self, Datum};

use super::datum::{self, Row, RowBuffer};
use super::entry::Entry;
use super::types::Type;
use super::{check_interrupts, raw, text, tree};
use crate::error::{Error, Result};

pub struct Store {
    pub(super) relation: pg_sys::EphemeralNamedRelation,
    pub(super) columns: Vec<(String, Type)>,
    buffer: RowBuffer,
}

pub(super) fn check_width(columns: usize) -> Result<()> {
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
            columns,
            buffer: RowBuffer::default(),
        })
    }

    /// Rows of these types, after a first column with the numbers that come with them.
    pub fn numbered<R: IntoIterator<Item = Option<Datum>>>(
        name: &str,
        types: &[Type],
        rows: impl Iterator<Item = (u32, R)>,
    ) -> Result<Self> {
        let mut store = Self::assumed(name, types, 0)?;
        rows.for_each(|(number, row)| store.push([Some(Datum::from(number as i32))].into_iter().chain(row)));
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
    pub fn push(&mut self, row: impl IntoIterator<Item = Option<Datum>>) {
        check_interrupts();
        let relation = unsafe { &mut *self.relation };
        self.buffer.store(relation.reldata.cast(), relation.md.tupdesc, row);
        relation.md.enrtuples += 1.0;
    }

    /// Shows `visit` the rows, in the order in which they were added.
    pub fn for_each(self, mut visit: impl FnMut(Row<'_>) -> Result<()>) -> Result<()> {
        let (relation, width) = (unsafe { &*self.relation }, self.columns.len());
        let slot = unsafe {
            pg_sys::MakeSingleTupleTableSlot(relation.md.tupdesc, &raw const pg_sys::TTSOpsMinimalTuple)
        };
        while unsafe { raw::tuplestore_gettupleslot(relation.reldata.cast(), true, false, slot) } {
            visit(unsafe {
                raw::slot_getsomeattrs_int(slot, width as i32);
                let values = std::slice::from_raw_parts((*slot).tts_values, width);
                Row { values, nulls: std::slice::from_raw_parts((*slot).tts_isnull, width) }
            })?;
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
