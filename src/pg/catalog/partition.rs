//! How a partitioned table divides its rows. This reads the catalogs alone, so it needs no lock on the
//! table if there is one on a partition of it.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::relation::{Relation, cached};
use crate::pg::value::datum::{self, Attribute};

/// A column of a partition key.
pub struct Divider {
    /// `None` for an expression.
    pub column: Option<Attribute>,
    /// Whether values that the column's own equality calls equal go to one partition.
    pub respects_equality: bool,
}

pub fn dividers(table: Relation) -> Vec<Divider> {
    // The numbers of `partattrs`, `partclass` and `partcollation` in `pg_partitioned_table`.
    const ATTRIBUTES: [i16; 3] = [5, 6, 7];
    const HASH: u8 = b'h';
    let cache = SysCacheIdentifier::PARTRELID;
    let read = |start: &Start, tuple| {
        // SAFETY: the three attributes are arrays without NULLs.
        let [numbers, classes, collations] = ATTRIBUTES.map(|attribute| unsafe {
            let values = datum::elements(pg_sys::SysCacheGetAttr(cache as i32, tuple, attribute, &mut false));
            values.into_iter().flatten().collect::<Vec<_>>()
        });
        let strategy = if start.strategy == HASH {
            pg_sys::HTEqualStrategyNumber
        } else {
            pg_sys::BTEqualStrategyNumber
        };
        let divider = |at: usize| {
            let (column, class) = (table.column(numbers[at].value() as i16), datum::to_oid(classes[at]));
            // SAFETY: catalog look-ups by value.
            let equality = unsafe {
                let input = pg_sys::get_opclass_input_type(class);
                pg_sys::get_opfamily_member(pg_sys::get_opclass_family(class), input, input, strategy as i16)
            };
            let respects_equality = column.as_ref().is_some_and(|column| {
                let same_collation = column.of.collation == datum::to_oid(collations[at]);
                column.of.equality() == Some(equality)
                    && (column.of.is_deterministic() || same_collation)
                    && (start.strategy != HASH || column.of.hashes_equal_values_alike())
            });
            Divider { column, respects_equality }
        };
        (0..numbers.len()).map(divider).collect()
    };
    // SAFETY: the row starts as `Start` does.
    unsafe { cached(cache, table.id, read) }.unwrap_or_default()
}

/// The first columns of `pg_partitioned_table`.
#[repr(C)]
struct Start {
    relation: Oid,
    strategy: u8,
}
