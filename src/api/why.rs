//! `why`.

use ocqa_engine::answers;
use ocqa_engine::circuit::StateId;
use ocqa_engine::control::filled;
use ocqa_engine::request::Estimate;

use super::evaluation::Asked;
use super::frequency::{Measures, Scale};
use super::one_answer;
use super::options::{self, Options};
use crate::error::Result;
use crate::host::Host;
use crate::pg::call::{Call, Reply};
use crate::pg::json::JsonWriter;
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

    let blocks = &asked.conflicts.blocks;
    let found = answers::if_kept(&grounding.circuit, state, blocks, &asked.request, host)?;
    let mut if_kept: Vec<Option<&Estimate>> = filled(None, blocks.fact_count(), host)?;
    for (fact, estimate) in &found {
        if_kept[fact.0 as usize] = Some(estimate);
    }
    let mut measures = Measures::new(Scale::Plain);
    for ledger in &mut asked.conflicts.ledgers {
        let keyed = ledger.keyed.clone();
        // With the key in front, sorting the rows keeps each block together.
        let places: Vec<usize> = keyed.key_places.iter().copied().chain(0..keyed.columns.len()).collect();
        let mut rows =
            RowSet::new(host.equalities.encoders(places.iter().map(|&place| keyed.columns[place].of)));
        let mut order = Vec::new();
        ledger.for_each_fact(
            |fact| if_kept[fact.0 as usize].is_some(),
            |fact, row| {
                order.push((row.with_columns(&places, |row| rows.intern(row, host))?, fact));
                Ok(())
            },
        )?;
        order.sort_unstable_by_key(|&(row, _)| {
            pg::check_interrupts();
            rows.encodings().get(row)
        });
        let (mut key_json, split) = (keyed.key_writer(), keyed.key_places.len());
        let mut fact_json =
            JsonWriter::new(keyed.columns.iter().map(|column| (column.name.as_str(), column.of)));
        for (row, fact) in order {
            let (key, row) = (rows.row(row).slice(0..split), rows.row(row).slice(split..places.len()));
            let frequency = if_kept[fact.0 as usize].and_then(|estimate| measures.of(estimate)[0]);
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
