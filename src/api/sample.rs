//! `sample_repair`.

use ocqa_engine::draw;
use ocqa_engine::request::Semantics;

use super::evaluation::{notice_no_conflicts, open_catalog};
use super::options::{self, Options};
use crate::catalog::{Catalog, Standing};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::load::Conflicts;
use crate::pg::call::{Call, Reply};
use crate::pg::datum::Attribute;
use crate::pg::entry::Named;
use crate::pg::executor::{Manner, Plan};
use crate::pg::expr::Expr;
use crate::pg::relation::Relation;
use crate::pg::select::Select;
use crate::values::{Fingerprinter, Interner};

/// The standing of a relation that is asked about by itself, for which a view needs a key of its own.
pub fn base_standing(relation: Relation, catalog: &mut Catalog<'_>) -> Result<Standing> {
    relation.check_any_readable()?;
    match catalog.standing(Named { id: relation.id, inherit: true })? {
        Standing::OverConflicts => Err(Error::unsupported(
            format!(
                "this function on view {}, which has no key but reads relations that can conflict",
                relation.name()
            ),
            "Call it on those relations, or declare a key on the view with ocqa.declare_key.",
        )),
        standing => {
            if matches!(standing, Standing::Clean(None)) {
                notice_no_conflicts(&format!("no row of {}", relation.name()));
            }
            Ok(standing)
        }
    }
}

pub fn sample_repair(call: &Call, host: &Host) -> Result<Reply> {
    let mut options = Options::seeded(call.bigint(2));
    options.request.semantics = options::semantics(call, 1)?;
    (options.keys, options.scope) = (options::keys(call, 3)?, options::scope(call, 4)?);
    let id = call.relation_of_type(0).ok_or_else(|| {
        Error::argument("the first argument must have the row type of a table or view")
            .hint("Write NULL::name, with the relation's name.")
    })?;
    let (mut catalog, _) = open_catalog(host, &options, &[id], None)?;
    let (relation, mut request, mut results) =
        (catalog.relation(id), options.request.clone(), call.result_set()?);
    let standing = base_standing(relation, &mut catalog)?;
    let own = relation.columns();
    let layout = |columns: &[Attribute]| {
        columns.iter().map(|column| (column.number, column.of.id)).collect::<Vec<_>>()
    };
    if layout(&results.columns()) != layout(&own) {
        return Err(Error::unstable(&relation.name()));
    }

    let mut conflicts = Conflicts::new(host, request.semantics);
    conflicts.enter_named(&[id], &mut catalog)?;
    let keyed = conflicts.ledgers.first().map(|ledger| ledger.keyed.clone());
    if request.semantics == Semantics::Sequences {
        conflicts.enter_named(&options.scope, &mut catalog)?;
    }
    request.census = conflicts.census()?;
    let kept = draw::outcomes(&conflicts.blocks, &request, host)?;

    // Columns are read in the order that fingerprints have, which a partition's may differ from.
    let read: &[Attribute] = keyed.as_ref().map_or(&own, |keyed| &keyed.columns);
    let mut places = vec![None; results.width()];
    let mut select = Select::new();
    let item = select.relation(relation, true, None);
    for (place, column) in read.iter().enumerate() {
        let number = own
            .iter()
            .find(|own| own.name == column.name)
            .expect("a partition has its parent's columns")
            .number;
        select.output([Expr::column(item, number, column.of)]);
        places[number as usize - 1] = Some(place);
    }

    let mut fingerprinter = Fingerprinter::new(host.equalities.encoders(read.iter().map(|column| column.of)));
    let mut shown = Interner::default();
    Plan::new(&select.finish()?, Manner::default()).for_each(host, |row| {
        let may_repeat = match &keyed {
            Some(_) => conflicts.ledgers[0].may_repeat(row)?,
            None => matches!(standing, Standing::Clean(None)),
        };
        if may_repeat {
            let fingerprint = fingerprinter.of(row, host)?;
            let fact = keyed.as_ref().and_then(|_| conflicts.ledgers[0].fact_with(fingerprint));
            let gone =
                fact.is_some_and(|fact| kept[conflicts.blocks.block_of(fact).0 as usize] != Some(fact));
            if gone || !shown.intern(fingerprint, host)?.1 {
                return Ok(());
            }
        }
        results.push(|| places.iter().map(|place| row.get((*place)?)));
        Ok(())
    })?;
    catalog.check_unchanged()?;
    Ok(Reply::Nothing)
}
