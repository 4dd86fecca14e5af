//! `why`.

use ocqa_engine::blocks::Presence;
use ocqa_engine::circuit::StateId;
use ocqa_engine::control::{filled, push};
use ocqa_engine::graph;
use ocqa_engine::request::Estimate;

use super::evaluation::Asked;
use super::frequency::{Measures, Scale};
use super::one_answer;
use super::options::{self, Options};
use crate::error::Result;
use crate::host::Host;
use crate::pg::call::{Call, Reply};
use crate::pg::datum::Row;
use crate::pg::{self, Datum};
use crate::values::RowSet;

pub fn why(call: &Call, host: &Host) -> Result<Reply> {
    let (mut options, mut results) = (Options::read(call, 2)?, call.result_set()?);
    options.request.min_frequency = 0.0;
    let wanted = options::required("answer", call.json(1))?;
    let mut asked = Asked::new(host, options::query(call, 0)?, &options)?;
    asked.survey(false)?;
    let (grounding, answer) = one_answer::ground(&mut asked, wanted)?;
    let state = match answer.map(|answer| grounding.states[answer as usize]) {
        None => {
            pg::notice(
                "no repair has this answer",
                Some("Pass an answer exactly as ocqa.repair_frequency returns it."),
            );
            return Ok(Reply::Nothing);
        }
        Some(StateId::TRUE) => {
            pg::notice("this answer rests on rows that have no conflict", None);
            return Ok(Reply::Nothing);
        }
        Some(state) => state,
    };

    let (mut facts, mut terms) = (Vec::new(), Vec::new());
    for (number, ledger) in asked.conflicts.ledgers.iter().enumerate() {
        for fact in 0..ledger.fact_count() {
            if let Some(Presence::AnyOf(own)) = ledger.presence_of(fact) {
                push(&mut facts, (number, fact), host)?;
                push(&mut terms, own, host)?;
            }
        }
    }
    let found =
        graph::if_present(&grounding.circuit, state, &asked.conflicts.blocks, &terms, &asked.request, host)?;
    let mut measures = Measures::new(Scale::Plain);
    for (number, ledger) in asked.conflicts.ledgers.iter_mut().enumerate() {
        let mut if_kept: Vec<Option<&Estimate>> = filled(None, ledger.fact_count() as usize, host)?;
        for (&(_, fact), estimate) in facts.iter().zip(&found).filter(|((own, _), _)| *own == number) {
            if_kept[fact as usize] = estimate.as_ref();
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
        let mut order = Vec::new();
        ledger.for_each_fact(
            |fact| if_kept[fact as usize].is_some(),
            |fact, key, row| {
                let (values, nulls) = ([key.values, row.values].concat(), [key.nulls, row.nulls].concat());
                Ok(push(
                    &mut order,
                    (rows.intern(Row { values: &values, nulls: &nulls }, host)?, fact),
                    host,
                )?)
            },
        )?;
        order.sort_unstable_by_key(|&(row, _)| {
            pg::check_interrupts();
            rows.encodings().get(row)
        });
        let (mut key_json, mut fact_json) = (keyed.key_writer(), keyed.row_writer());
        for (row, fact) in order {
            let (key, row) =
                (rows.row(row).slice(0..split), rows.row(row).slice(split..split + keyed.columns.len()));
            let frequency = if_kept[fact as usize].and_then(|estimate| measures.of(estimate)[0]);
            results.push(|| {
                [
                    Some(Datum::from(keyed.home.id)),
                    Some(key_json.object(key.iter())),
                    Some(fact_json.object(row.iter())),
                    frequency,
                ]
            });
        }
    }
    measures.warn();
    Ok(Reply::Nothing)
}
