//! `sample_repair` and `best_repair`.

use ocqa_engine::blocks::{FactId, Presence};
use ocqa_engine::control::filled;
use ocqa_engine::draw;
use ocqa_engine::graph::Keeping;
use ocqa_engine::request::Semantics;

use super::evaluation::{notice_no_conflicts, open_catalog};
use super::options::{self, Options};
use crate::catalog::{Catalog, Consistency};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::load::Conflicts;
use crate::pg::ast::entry::Named;
use crate::pg::ast::expr::Expr;
use crate::pg::catalog::relation::Relation;
use crate::pg::function::call::{Call, Reply};
use crate::pg::statement::executor::{Plan, PlanOptions};
use crate::pg::statement::select::Select;
use crate::pg::value::datum::Attribute;
use crate::pg::value::row::Row;

/// The consistency of a relation that is asked about by itself, for which a view needs a rule of its own.
pub fn base_standing(relation: Relation, catalog: &mut Catalog<'_>) -> Result<Consistency> {
    relation.check_reachable()?;
    relation.check_any_readable()?;
    match catalog.consistency(Named { id: relation.id, inherit: true })? {
        Consistency::OverConflicts => Err(Error::unsupported(
            format!(
                "this function on view {}, which has no key but reads relations that can conflict",
                relation.name()
            ),
            "Call it on those relations, or declare a key on the view with ocqa.declare_key.",
        )),
        consistency => Ok(consistency),
    }
}

pub fn sample_repair(call: &Call, host: &Host) -> Result<Reply> {
    let mut options = Options::seeded(call.bigint(2));
    options.read_semantics(call, 1)?;
    (options.keys, options.scope) = (options::keys(call, 3)?, options::scope(call, 4)?);
    one_repair(call, &options, Keeping::Semantics(options.request.semantics), host)
}

pub fn best_repair(call: &Call, host: &Host) -> Result<Reply> {
    let options = Options { keys: options::keys(call, 1)?, ..Options::seeded(Some(0)) };
    one_repair(call, &options, Keeping::Best, host)
}

fn one_repair(call: &Call, options: &Options, keeping: Keeping, host: &Host) -> Result<Reply> {
    let id = call.relation_of_type(0).ok_or_else(|| {
        Error::argument("the first argument must have the row type of a table or view")
            .hint("Write NULL::name, with the relation's name.")
    })?;
    let (mut catalog, _) = open_catalog(host, options, &[id], None)?;
    let (relation, mut request, mut results) =
        (catalog.relation(id), options.request.clone(), call.result_set()?);
    let consistency = base_standing(relation, &mut catalog)?;
    let own = relation.columns();
    let layout = |columns: &[Attribute]| {
        columns.iter().map(|column| (column.number, column.of.id)).collect::<Vec<_>>()
    };
    if layout(&results.columns()) != layout(&own) {
        return Err(Error::unstable(&relation.name()));
    }

    let (mut conflicts, mut select) = (Conflicts::for_one_repair(host, keeping), Select::new());
    let item = match &consistency {
        Consistency::Keyed(keyed) => {
            conflicts.count_copies(keyed)?;
            keyed.add_to(&mut select, relation, true, None)
        }
        Consistency::Clean(None) => {
            notice_no_conflicts(&format!("no row of {}", relation.name()));
            select.relation(relation, true, None)
        }
        _ => select.relation(relation, true, None),
    };
    if request.semantics == Semantics::Sequences {
        conflicts.enter_named(&options.scope, &mut catalog)?;
    }
    request.census = conflicts.census()?;
    let kept = draw::outcomes(&conflicts.blocks, &request, host)?;
    let mut is_kept = filled(false, conflicts.blocks.fact_count(), host)?;
    kept.into_iter().flatten().for_each(|fact| is_kept[fact.0 as usize] = true);

    let mut places = vec![None; results.width()];
    for (place, column) in own.iter().enumerate() {
        select.output([Expr::column(item, column.number, column.of)]);
        places[column.number as usize - 1] = Some(place);
    }
    let mut ledger = conflicts.ledgers.first_mut().filter(|_| matches!(consistency, Consistency::Keyed(_)));
    select.output(ledger.as_ref().map_or(Vec::new(), |ledger| ledger.identity(relation, item, &select)));
    let mut stays = |identity: Row<'_>| -> Result<bool> {
        let Some(ledger) = &mut ledger else { return Ok(true) };
        let Some(row) = ledger.locate(identity)? else { return Ok(true) };
        // A row that was not there for the draw cannot be said to stay or to go.
        let is_kept = |fact: FactId| is_kept.get(fact.0 as usize).copied();
        match ledger.presence(row, &mut conflicts.blocks)? {
            Presence::AnyOf(terms) if is_kept(terms[0].fact).is_none() => {
                Err(Error::unstable(&relation.name()))
            }
            Presence::AnyOf(terms) => {
                Ok(terms.iter().any(|term| term.facts().all(|fact| is_kept(fact) == Some(true))))
            }
            presence => Ok(presence == Presence::Always),
        }
    };
    Plan::new(&select.finish()?, PlanOptions::default()).for_each(host, |row| {
        if stays(row.slice(own.len()..))? {
            results.push(|| places.iter().map(|place| row.get((*place)?)));
        }
        Ok(())
    })?;
    catalog.check_unchanged()?;
    Ok(Reply::Nothing)
}
