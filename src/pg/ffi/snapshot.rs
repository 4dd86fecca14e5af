//! The snapshot under which a call reads, and when it has to take another.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use crate::pg::catalog::relation::{Relation, cached};

/// While it lives, statements see another snapshot than that of the calling statement. After an error, the
/// abort undoes it.
pub struct OtherSnapshot(());

impl OtherSnapshot {
    /// One taken now. Under REPEATABLE READ, this is the transaction's own snapshot again.
    pub fn fresh() -> Self {
        // SAFETY: paired with the pop in `drop`.
        unsafe { pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot()) };
        Self(())
    }

    /// The same for other transactions, but with all that this one has done so far, as the catalogs show it.
    /// Parallel query allows no such change.
    pub fn with_own_changes() -> Option<Self> {
        // SAFETY: the copy is what is changed, and its push is paired with the pop in `drop`.
        unsafe {
            (!pg_sys::IsInParallelMode()).then(|| {
                pg_sys::PushCopiedSnapshot(pg_sys::GetActiveSnapshot());
                pg_sys::UpdateActiveSnapshotCommandId();
                Self(())
            })
        }
    }
}

impl Drop for OtherSnapshot {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the snapshot on top is the one that this value pushed.
            unsafe { pg_sys::PopActiveSnapshot() }
        }
    }
}

/// What must be the same in two versions of a relation's row in `pg_class`, for its data to make sense under the
/// snapshot of the earlier one. Privileges, options and statistics are no part of it.
#[derive(PartialEq, Eq)]
struct Shape {
    file: Oid,
    columns: i16,
    schema: Oid,
    name: [std::ffi::c_char; pg_sys::NAMEDATALEN as usize],
    is_partition: bool,
}

impl Shape {
    fn of(class: &pg_sys::FormData_pg_class) -> Self {
        Self {
            file: class.relfilenode,
            columns: class.relnatts,
            schema: class.relnamespace,
            name: class.relname.data,
            is_partition: class.relispartition,
        }
    }

    /// The relation's shape under the active snapshot, if it exists there.
    fn in_snapshot(relation: Oid) -> Option<Self> {
        let (lock, mut key) = (pg_sys::AccessShareLock as i32, pg_sys::ScanKeyData::default());
        // SAFETY: a scan of a catalog by its OID index, whose row is read before the scan ends.
        unsafe {
            let (column, equal) = (pg_sys::Anum_pg_class_oid as i16, pg_sys::BTEqualStrategyNumber as u16);
            pg_sys::ScanKeyInit(&mut key, column, equal, pg_sys::F_OIDEQ.into(), relation.into());
            let classes = pg_sys::table_open(pg_sys::RelationRelationId, lock);
            let index = pg_sys::ClassOidIndexId.into();
            let scan =
                pg_sys::systable_beginscan(classes, index, true, pg_sys::GetActiveSnapshot(), 1, &mut key);
            let row = pg_sys::systable_getnext(scan);
            let shape = (!row.is_null()).then(|| Self::of(&*pg_sys::GETSTRUCT(row).cast()));
            pg_sys::systable_endscan(scan);
            pg_sys::table_close(classes, lock);
            shape
        }
    }
}

impl Relation {
    /// Whether a transaction that the call's snapshot does not see has created, truncated, rewritten, renamed or
    /// attached it, or added a column.
    pub fn is_newer_than_snapshot(self) -> bool {
        // SAFETY: the cache passes a row that it holds until this returns.
        let unseen_shape = |class: &pg_sys::FormData_pg_class, row: pg_sys::HeapTuple| unsafe {
            let writer = pg_sys::HeapTupleHeaderGetXmin((*row).t_data);
            let is_unseen = !pg_sys::TransactionIdIsCurrentTransactionId(writer)
                && pg_sys::XidInMVCCSnapshot(writer, pg_sys::GetActiveSnapshot());
            is_unseen.then(|| Shape::of(class))
        };
        // SAFETY: that cache holds the rows of `pg_class`.
        let now = unsafe { cached(SysCacheIdentifier::RELOID, self.id, unseen_shape) }.flatten();
        now.is_some() && now != Shape::in_snapshot(self.id)
    }
}
