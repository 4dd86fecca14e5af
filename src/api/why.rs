//! `why`.

use ocqa_engine::control::{filled, push};
use ocqa_engine::request::{Accuracy, Estimate, Method};

use super::evaluation::PreparedQuery;
use super::frequency::{Measures, Scale};
use super::if_kept::{IfKept, if_kept};
use super::options::{self, Options};
use crate::error::Result;
use crate::host::Host;
use crate::pg;
use crate::pg::function::call::{Call, Reply};
use crate::pg::value::Held;
use crate::pg::value::row::RowBuffer;
use crate::values::RowSet;

pub fn why(call: &Call, host: &Host) -> Result<Reply> {
    let (mut options, mut results) = (Options::read(call, 2)?, call.result_set()?);
    options.request.min_frequency = 0.0;
    let wanted = options::required("answer", call.json(1))?;
    let mut prepared = PreparedQuery::new(host, options::query(call, 0)?, &options)?;
    prepared.enter_relations(false)?;
    let found = if_kept(&mut prepared, wanted)?;
    notice_estimates(&found, prepared.request.accuracy);
    let mut measures = Measures::new(Scale::Plain);
    for (number, ledger) in prepared.conflicts.ledgers.iter_mut().enumerate() {
        let mut if_kept: Vec<Option<&Option<Estimate>>> = filled(None, ledger.fact_count() as usize, host)?;
        for (_, fact, estimate) in found.iter().filter(|own| own.0 == number) {
            if_kept[*fact as usize] = Some(estimate);
        }
        if if_kept.iter().all(Option::is_none) {
            continue;
        }
        let keyed = ledger.keyed.clone();
        let (key_types, split) = (keyed.key_terms().into_iter().map(|(_, of)| of), keyed.key_terms().len());
        // With the key in front, sorting the rows keeps each block together.
        let mut rows = RowSet::new(
            host.equalities.encoders(key_types.chain(keyed.columns.iter().map(|column| column.of))),
        );
        let (mut order, mut both) = (Vec::new(), RowBuffer::default());
        ledger.for_each_fact(
            |fact| if_kept[fact as usize].is_some(),
            |fact, key, row| {
                let number = rows.intern(both.fill(key.iter().chain(row.iter())), host)?;
                Ok(push(&mut order, (number, fact), host)?)
            },
        )?;
        order.sort_unstable_by_key(|&(row, _)| {
            pg::check_interrupts();
            rows.encodings().get(row)
        });
        let (key_json, mut fact_json) = (keyed.key_writer(), keyed.row_writer());
        for (row, fact) in order {
            let (key, row) =
                (rows.row(row).slice(0..split), rows.row(row).slice(split..split + keyed.columns.len()));
            let frequency = if_kept[fact as usize].and_then(|estimate| measures.of(estimate.as_ref()?)[0]);
            results.push(|| {
                [
                    Some(Held::from(keyed.home.id)),
                    Some(key_json.object(key.iter())),
                    Some(fact_json.object(row.iter())),
                    frequency.map(Held::from),
                ]
            });
        }
    }
    measures.warn();
    Ok(Reply::Nothing)
}

/// The result has no column for the method, so a NOTICE says which promise its estimates carry.
fn notice_estimates(found: &IfKept, Accuracy { epsilon, delta }: Accuracy) {
    let methods = found.iter().filter_map(|(.., estimate)| Some(estimate.as_ref()?.method));
    let sampled: Vec<Method> = methods.filter(|&method| method != Method::Exact).collect();
    if sampled.is_empty() {
        return;
    }
    let error = if sampled.contains(&Method::Simulation) { "an absolute" } else { "a relative" };
    pg::notice(
        &format!(
            "frequency_if_kept was sampled for {} of {} facts; each has {error} error above {epsilon} with a probability of at most {delta}",
            sampled.len(),
            found.len()
        ),
        Some("Figures that differ by less than that error may be equal. A smaller epsilon tells them apart."),
    );
}
