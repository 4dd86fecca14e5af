//! `conflicts`.

use ocqa_engine::blocks::BlockId;
use ocqa_engine::control::filled;

use super::evaluation::open_catalog;
use super::options::{self, Options};
use super::sample::base_standing;
use crate::catalog::Standing;
use crate::error::Result;
use crate::host::Host;
use crate::load::Conflicts;
use crate::pg::call::{Call, Reply};
use crate::pg::executor::{Manner, Plan};
use crate::pg::select::Select;
use crate::pg::{Datum, check_interrupts, datum};
use crate::values::{Fingerprint, Fingerprinter, RowSet};

pub fn conflicts(call: &Call, host: &Host) -> Result<Reply> {
    let (mut options, mut results) = (Options::seeded(Some(0)), call.result_set()?);
    options.keys = options::keys(call, 1)?;
    let id = options::required("relation", call.oid(0))?;
    let (mut catalog, _) = open_catalog(host, &options, &[id], None)?;
    let relation = catalog.relation(id);
    let Standing::Keyed(keyed) = base_standing(relation, &mut catalog)? else { return Ok(Reply::Nothing) };
    let mut conflicts = Conflicts::new(host, options.request.semantics);
    conflicts.enter(&keyed)?;
    conflicts.census()?;
    let (ledger, blocks, width) = (&mut conflicts.ledgers[0], &conflicts.blocks, keyed.columns.len());

    // Of a partition, the blocks that have a row in it.
    let mut wanted = filled(relation.id == keyed.home.id, blocks.block_count(), host)?;
    let encoders = host.equalities.encoders(keyed.columns.iter().map(|column| column.of));
    if relation.id != keyed.home.id {
        let (mut select, mut fingerprinter) = (Select::new(), Fingerprinter::new(encoders.clone()));
        let item = select.relation(relation, true, None);
        select.output(keyed.columns_of(relation, item));
        Plan::new(&select.finish()?, Manner::default()).for_each(host, |row| {
            if let Some(fact) = ledger.fact_with(fingerprinter.of(row, host)?) {
                wanted[blocks.block_of(fact).0 as usize] = true;
            }
            Ok(())
        })?;
    }

    let mut columns: Vec<_> = encoders.into_iter().map(|encoder| Fingerprinter::new(vec![encoder])).collect();
    let mut first: Vec<Option<Fingerprint>> = filled(None, blocks.block_count() * width, host)?;
    let mut differs = filled(false, first.len(), host)?;
    let (mut keys, mut block_of_key) = (RowSet::new(host.equalities.encoders(keyed.key_types())), Vec::new());
    ledger.for_each_fact(
        |fact| wanted[blocks.block_of(fact).0 as usize],
        |fact, row| {
            let block = blocks.block_of(fact).0 as usize;
            for (column, fingerprinter) in columns.iter_mut().enumerate() {
                let value = fingerprinter.of(row.slice(column..column + 1), host)?;
                differs[block * width + column] |=
                    *first[block * width + column].get_or_insert(value) != value;
            }
            if row.with_columns(&keyed.key_places, |key| keys.intern(key, host))? as usize
                == block_of_key.len()
            {
                block_of_key.push(block);
            }
            Ok(())
        },
    )?;
    catalog.check_unchanged()?;

    let size = |key: u32| blocks.size(BlockId(block_of_key[key as usize] as u32));
    let mut order: Vec<u32> = keys.numbers().collect();
    order.sort_unstable_by_key(|&key| {
        check_interrupts();
        (std::cmp::Reverse(size(key)), keys.encodings().get(key))
    });
    let mut json = keyed.key_writer();
    for key in order {
        let differing = keyed
            .columns
            .iter()
            .zip(&differs[block_of_key[key as usize] * width..])
            .filter(|(_, differs)| **differs);
        let differing: Vec<String> = differing.map(|(column, _)| column.name.clone()).collect();
        results.push(|| {
            [json.object(keys.row(key).iter()), Datum::from(size(key) as i64), datum::strings(&differing)]
                .map(Some)
        });
    }
    Ok(Reply::Nothing)
}
