//! What the catalogs say about relations and functions.

use std::ptr::null_mut;

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use crate::error::{Error, Result};
use crate::pg::ast::query::Query;
use crate::pg::ffi::{raw, text, tree};
use crate::pg::value::datum::{self, Attribute};

const SHARE: i32 = pg_sys::AccessShareLock as i32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A table, materialized view or sequence: its rows are stored here and have a `ctid`.
    Stored,
    Partitioned,
    View,
    Foreign,
}

/// A relation that this transaction has locked, so that its definition stays as it is.
#[derive(Clone, Copy)]
pub struct Relation {
    pub id: Oid,
    pub kind: Kind,
}

/// An index that is valid for all rows.
pub struct Index {
    pub name: String,
    /// 0 for an expression.
    pub columns: Vec<i16>,
    pub is_primary: bool,
    /// Whether uniqueness is checked row by row, not deferred.
    pub is_immediate: bool,
    pub is_btree: bool,
}

/// Reads a row of a system cache.
///
/// # Safety
/// `T` is the row's C type.
pub(in crate::pg) unsafe fn cached<T, R>(
    cache: SysCacheIdentifier::Type,
    id: Oid,
    read: impl FnOnce(&T, pg_sys::HeapTuple) -> R,
) -> Option<R> {
    unsafe {
        let tuple = pg_sys::SearchSysCache1(cache as i32, id.into());
        (!tuple.is_null()).then(|| {
            let result = read(&*pg_sys::GETSTRUCT(tuple).cast::<T>(), tuple);
            pg_sys::ReleaseSysCache(tuple);
            result
        })
    }
}

// SAFETY, for this block: the relation is locked, and its cache entry is only read while it is open.
impl Relation {
    pub fn lock(id: Oid) -> Result<Self> {
        let kind = unsafe {
            pg_sys::LockRelationOid(id, SHARE);
            pg_sys::get_rel_relkind(id) as u8
        };
        let kind = match kind {
            pg_sys::RELKIND_RELATION
            | pg_sys::RELKIND_MATVIEW
            | pg_sys::RELKIND_SEQUENCE
            | pg_sys::RELKIND_TOASTVALUE => Kind::Stored,
            pg_sys::RELKIND_PARTITIONED_TABLE => Kind::Partitioned,
            pg_sys::RELKIND_VIEW => Kind::View,
            pg_sys::RELKIND_FOREIGN_TABLE => Kind::Foreign,
            0 => {
                let message = format!("relation with OID {} does not exist", id.to_u32());
                return Err(Error::new(PgSqlErrorCode::ERRCODE_UNDEFINED_TABLE, message));
            }
            _ => {
                let message = format!("{} is not a table or view", Self { id, kind: Kind::Stored }.name());
                return Err(Error::new(PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE, message));
            }
        };
        Ok(Self { id, kind })
    }

    pub(in crate::pg) fn open<R>(self, read: impl FnOnce(pg_sys::Relation) -> R) -> R {
        unsafe {
            let relation = pg_sys::relation_open(self.id, pg_sys::NoLock as i32);
            let result = read(relation);
            pg_sys::relation_close(relation, pg_sys::NoLock as i32);
            result
        }
    }

    /// The name as SQL, qualified if the `search_path` requires.
    pub fn name(self) -> String {
        unsafe {
            text::from_server(
                crate::pg::value::types::Type::plain(pg_sys::REGCLASSOID).print(self.id.into()).as_ptr(),
            )
        }
    }

    /// The names of its schema and of itself.
    pub fn qualified_name(self) -> (String, String) {
        unsafe {
            let schema = pg_sys::get_namespace_name(pg_sys::get_rel_namespace(self.id));
            (text::from_server(schema), text::from_server(pg_sys::get_rel_name(self.id)))
        }
    }

    pub fn columns(self) -> Vec<Attribute> {
        self.open(|relation| unsafe { datum::attributes((*relation).rd_att) })
    }

    pub fn indexes(self) -> Vec<Index> {
        let read = |index: &pg_sys::FormData_pg_index, tuple| unsafe {
            let whole = pg_sys::heap_attisnull(tuple, pg_sys::Anum_pg_index_indpred as i32, null_mut());
            let method = cached(
                SysCacheIdentifier::RELOID,
                index.indexrelid,
                |class: &pg_sys::FormData_pg_class, _| class.relam,
            );
            let key =
                pg_sys::GETSTRUCT(tuple).add(std::mem::offset_of!(pg_sys::FormData_pg_index, indkey.values));
            (index.indisvalid && whole).then(|| Index {
                name: text::from_server(pg_sys::get_rel_name(index.indexrelid)),
                columns: std::slice::from_raw_parts(key.cast::<i16>(), index.indnkeyatts as usize).to_vec(),
                is_primary: index.indisprimary,
                is_immediate: index.indimmediate,
                is_btree: method == Some(pg_sys::BTREE_AM_OID),
            })
        };
        let indexes = self.open(|relation| unsafe { tree::oids(pg_sys::RelationGetIndexList(relation)) });
        indexes
            .into_iter()
            .filter_map(|index| unsafe { cached(SysCacheIdentifier::INDEXRELID, index, read) }.flatten())
            .collect()
    }

    /// Its partitions and inheritance children at every depth, which this locks.
    pub fn descendants(self) -> Result<Vec<Self>> {
        if self.open(|relation| unsafe { !(*(*relation).rd_rel).relhassubclass }) {
            return Ok(Vec::new());
        }
        let family = unsafe { tree::oids(raw::find_all_inheritors(self.id, SHARE, null_mut())) };
        family.into_iter().skip(1).map(Self::lock).collect()
    }

    /// The tables that it is a partition of, nearest first.
    ///
    /// They are not locked: DDL locks a parent before its partitions, so that could deadlock. The lock
    /// on the partition holds off changes to their columns. [`Relation::lock`] one before opening it.
    pub fn ancestors(self) -> Vec<Self> {
        if !unsafe { pg_sys::get_rel_relispartition(self.id) } {
            return Vec::new();
        }
        let ancestors = unsafe { tree::oids(raw::get_partition_ancestors(self.id)) };
        ancestors.into_iter().map(|id| Self { id, kind: Kind::Partitioned }).collect()
    }

    /// The planner's estimate of the rows stored in the relation itself.
    pub fn estimated_rows(self) -> f64 {
        let (mut pages, mut rows, mut visible) = (0, 0.0, 0.0);
        self.open(|relation| unsafe {
            pg_sys::estimate_rel_size(relation, null_mut(), &mut pages, &mut rows, &mut visible)
        });
        if self.kind == Kind::Partitioned { 0.0 } else { rows.max(0.0) }
    }

    /// A copy of a view's definition, with its relations locked.
    pub fn definition(self) -> Query {
        assert_eq!(self.kind, Kind::View);
        let query = self.open(|view| unsafe { tree::copy(pg_sys::get_view_query(view)) });
        unsafe { pg_sys::AcquireRewriteLocks(query, true, false) };
        crate::pg::ast::quoted::seal(Query(query))
    }

    /// A view's definition, to be read in place of the view. This fails where the rewriter would.
    pub fn expansion(self) -> Result<Query> {
        // Older minor versions lack this setting.
        let restricted =
            crate::pg::ffi::session::setting(c"restrict_nonsystem_relation_kind").unwrap_or_default();
        if restricted.to_lowercase().contains("view") && self.id.to_u32() >= pg_sys::FirstNormalObjectId {
            let message = format!("access to non-system view \"{}\" is restricted", self.qualified_name().1);
            return Err(Error::new(PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message));
        }
        Ok(self.definition())
    }

    /// The role whose rights a view's definition runs with, unless that is the caller.
    pub fn other_reader(self) -> Option<Oid> {
        self.open(|view| unsafe {
            let options = (*view).rd_options.cast::<pg_sys::ViewOptions>().as_ref();
            let owner = (*(*view).rd_rel).relowner;
            (!options.is_some_and(|options| options.security_invoker) && owner != pg_sys::GetUserId())
                .then_some(owner)
        })
    }

    /// Whether a view is a security barrier.
    pub fn is_barrier(self) -> bool {
        let options =
            |view: pg_sys::Relation| unsafe { (*view).rd_options.cast::<pg_sys::ViewOptions>().as_ref() };
        self.open(|view| options(view).is_some_and(|options| options.security_barrier))
    }

    /// A column that is not dropped. This needs no lock.
    pub fn column(self, number: i16) -> Option<Attribute> {
        unsafe {
            let tuple = pg_sys::SearchSysCacheAttNum(self.id, number);
            (!tuple.is_null()).then(|| {
                let row = &*pg_sys::GETSTRUCT(tuple).cast::<pg_sys::FormData_pg_attribute>();
                let of = crate::pg::value::types::Type {
                    id: row.atttypid,
                    modifier: row.atttypmod,
                    collation: row.attcollation,
                };
                let column = Attribute { number, name: text::from_server(row.attname.data.as_ptr()), of };
                pg_sys::ReleaseSysCache(tuple);
                column
            })
        }
    }

    /// The names of some columns.
    pub fn column_names(self, numbers: &[i16]) -> Result<Vec<String>> {
        let name = |&number: &i16| Some(self.column(number)?.name);
        numbers.iter().map(|number| name(number).ok_or_else(|| Error::unstable(&self.name()))).collect()
    }

    /// Whether the caller has USAGE on its schema, which naming it takes.
    pub fn is_reachable(self) -> bool {
        let (right, schema) = (pg_sys::ACL_USAGE as _, unsafe { pg_sys::get_rel_namespace(self.id) });
        #[cfg(feature = "pg15")]
        let result = unsafe { pg_sys::pg_namespace_aclcheck(schema, pg_sys::GetUserId(), right) };
        #[cfg(not(feature = "pg15"))]
        let result = unsafe {
            pg_sys::object_aclcheck(pg_sys::NamespaceRelationId, schema, pg_sys::GetUserId(), right)
        };
        result == pg_sys::AclResult::ACLCHECK_OK
    }

    /// Fails as naming it would, for a relation that was reached by its OID or through a view.
    pub fn check_reachable(self) -> Result<()> {
        if self.is_reachable() {
            return Ok(());
        }
        Err(Error::denied(format!("permission denied for schema {}", self.qualified_name().0)))
    }

    /// Whether row security filters it for a role, or for the caller.
    pub fn has_row_security(self, role: Option<Oid>) -> bool {
        let state = unsafe { pg_sys::check_enable_rls(self.id, role.unwrap_or(pg_sys::InvalidOid), true) };
        state == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }

    /// Whether the caller may read the whole relation.
    pub fn is_readable(self) -> bool {
        unsafe {
            pg_sys::pg_class_aclcheck(self.id, pg_sys::GetUserId(), pg_sys::ACL_SELECT as _)
                == pg_sys::AclResult::ACLCHECK_OK
        }
    }

    /// Whether the caller was granted this column by itself.
    pub fn is_column_granted(self, column: i16) -> bool {
        let result = unsafe {
            pg_sys::pg_attribute_aclcheck(self.id, column, pg_sys::GetUserId(), pg_sys::ACL_SELECT as _)
        };
        result == pg_sys::AclResult::ACLCHECK_OK
    }

    /// Fails unless the caller may read some column.
    pub fn check_any_readable(self) -> Result<()> {
        if self.is_readable() || self.columns().iter().any(|column| self.is_column_granted(column.number)) {
            return Ok(());
        }
        Err(Error::denied(format!("permission denied for relation {}", self.name())))
    }

    /// Whether a column of its own is computed each time it is read.
    pub fn is_virtual(self, number: i16) -> bool {
        number > 0 && unsafe { pg_sys::get_attgenerated(self.id, number) } as u8 == b'v'
    }

    pub fn is_temporary(self) -> bool {
        unsafe { pg_sys::get_rel_persistence(self.id) as u8 == pg_sys::RELPERSISTENCE_TEMP }
    }

    pub fn owner(self) -> Oid {
        let owner = |class: &pg_sys::FormData_pg_class, _| class.relowner;
        unsafe { cached(SysCacheIdentifier::RELOID, self.id, owner) }.unwrap_or(pg_sys::InvalidOid)
    }
}

/// The relation with exactly this name, if there is one.
pub fn find(schema: &str, name: &str) -> Option<Oid> {
    // SAFETY: catalog look-ups by C strings.
    let id = unsafe {
        pg_sys::get_relname_relid(
            text::to_server(name),
            pg_sys::get_namespace_oid(text::to_server(schema), true),
        )
    };
    (id != pg_sys::InvalidOid).then_some(id)
}

pub struct Function {
    pub name: String,
    pub is_volatile: bool,
    pub is_builtin: bool,
    pub is_compiled: bool,
    pub is_sql: bool,
    pub returns_set: bool,
}

pub fn function(id: Oid) -> Option<Function> {
    // The OIDs of the languages `internal`, `c` and `sql`.
    const COMPILED: [u32; 2] = [12, 13];
    const SQL: u32 = 14;
    // SAFETY: the row type is that of the cache, and the name is a C string.
    unsafe {
        cached(SysCacheIdentifier::PROCOID, id, |function: &pg_sys::FormData_pg_proc, _| Function {
            name: text::from_server(function.proname.data.as_ptr()),
            is_volatile: function.provolatile as u8 == pg_sys::PROVOLATILE_VOLATILE,
            is_builtin: id.to_u32() < pg_sys::FirstNormalObjectId,
            // An aggregate claims to be internal, whatever its steps are written in.
            is_compiled: COMPILED.contains(&function.prolang.to_u32())
                && function.prokind as u8 != pg_sys::PROKIND_AGGREGATE,
            is_sql: function.prolang.to_u32() == SQL,
            returns_set: function.proretset,
        })
    }
}
