//! `repair_frequency`, and the same rows in their own types.

use ocqa_engine::control::Control;
use ocqa_engine::real::Real;
use ocqa_engine::request::{Estimate, Method};
use pgrx::PgSqlErrorCode;

use super::evaluation::PreparedQuery;
use super::options::{self, Options};
use super::order::ranked;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg;
use crate::pg::ast::query::Query;
use crate::pg::function::call::{Call, Reply};
use crate::pg::value::datum::Attribute;
use crate::pg::value::json::JsonWriter;
use crate::pg::value::row::Row;
use crate::pg::value::types::Type;
use crate::pg::value::{Held, Owned, Value};
use crate::query::Question;

/// The columns that describe a frequency, in their usual order.
pub const MEASURES: [(&str, Type); 5] = [
    ("frequency", Type::FLOAT8),
    ("low", Type::FLOAT8),
    ("high", Type::FLOAT8),
    ("certain", Type::BOOL),
    ("method", Type::TEXT),
];

pub fn repair_frequency(call: &Call, host: &Host) -> Result<Reply> {
    as_json(call, host, Measures::new(Scale::Plain))
}

pub fn repair_frequency_log10(call: &Call, host: &Host) -> Result<Reply> {
    as_json(call, host, Measures::new(Scale::Log10))
}

fn as_json(call: &Call, host: &Host, mut measures: Measures) -> Result<Reply> {
    let (options, mut results) = (Options::read(call, 1)?, call.result_set()?);
    let mut prepared = PreparedQuery::new(host, options::query(call, 0)?, &options)?;
    let mut json = answer_writer(&prepared.question);
    prepared.enter_relations(false)?;
    for_each_answer(&mut prepared, |answer, estimate| {
        let measures = measures.of(estimate).map(|value| value.map(Held::from));
        results.push(|| [Some(json.object(answer.iter()))].into_iter().chain(measures));
    })?;
    measures.warn();
    Ok(Reply::Nothing)
}

pub fn typed_rows(call: &Call, query: Query, options: &Options, host: &Host) -> Result<Reply> {
    let (mut prepared, mut results) = (PreparedQuery::open(host, query, options, true)?, call.result_set()?);
    let wanted = wanted_measures(&prepared.question, &results.columns())?;
    let mut measures = Measures::new(Scale::Plain);
    prepared.enter_relations(false)?;
    for_each_answer(&mut prepared, |answer, estimate| {
        let all = measures.of(estimate);
        results.push(|| answer.iter().chain(wanted.iter().map(|&measure| all[measure])));
    })?;
    measures.warn();
    Ok(Reply::Nothing)
}

pub fn answer_writer(question: &Question) -> JsonWriter {
    JsonWriter::new(question.columns.iter().map(|(name, of)| (name.as_str(), *of)))
}

/// Evaluates a question that was surveyed, and shows `emit` its answers in order.
pub fn for_each_answer(
    prepared: &mut PreparedQuery<'_>,
    mut emit: impl FnMut(Row<'_>, &Estimate),
) -> Result<()> {
    let evaluation = prepared.evaluate()?;
    let answers = &evaluation.answers;
    let order = ranked(&prepared.question, answers, prepared.host, |answer| {
        Some(evaluation.estimate(answer)?.frequency)
    })?;
    if order.is_empty() && prepared.question.is_boolean() {
        emit(Row::EMPTY, &Estimate::IMPOSSIBLE);
    }
    for (done, &answer) in order.iter().enumerate() {
        if done % 1024 == 0 {
            prepared.host.progress("writing answers", done as u64, order.len() as u64);
            prepared.host.poll()?;
        }
        emit(answers.row(answer), evaluation.estimate(answer).expect("a ranked answer has a frequency"));
    }
    Ok(())
}

/// Checks the caller's column list, and gives the place in [`MEASURES`] of each column after the query's.
fn wanted_measures(question: &Question, listed: &[Attribute]) -> Result<Vec<usize>> {
    let mismatch = |problem: String| {
        let own = question
            .columns
            .iter()
            .map(|(name, of)| format!("{} {}, ", pg::ffi::text::identifier(name), of.name()));
        Error::new(PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH, format!("the column list does not fit the query: {problem}")).hint(format!(
            "Write AS r({}frequency float8), with any of low float8, high float8, certain boolean and method text after those.",
            own.collect::<String>()
        ))
    };
    let check = |listed: &Attribute, of: Type| match of.fits(listed.of) {
        true => Ok(()),
        false => Err(mismatch(format!(
            "\"{}\" is listed as {}, but has type {}",
            listed.name,
            listed.of.name(),
            of.name()
        ))),
    };
    let width = question.columns.len();
    if listed.len() <= width {
        return Err(mismatch(format!("it has {} columns, and needs at least {}", listed.len(), width + 1)));
    }
    listed.iter().zip(&question.columns).try_for_each(|(listed, (_, of))| check(listed, *of))?;
    let measure = |(place, listed): (usize, &Attribute)| {
        // A name decides; a first column with a name of the caller's own is the frequency.
        let measure =
            MEASURES.iter().position(|(name, _)| *name == listed.name).or((place == 0).then_some(0));
        let measure = measure.ok_or_else(|| mismatch(format!("there is no column \"{}\"", listed.name)))?;
        check(listed, MEASURES[measure].1).map(|()| measure)
    };
    listed[width..].iter().enumerate().map(measure).collect()
}

#[derive(Clone, Copy)]
pub enum Scale {
    Plain,
    Log10,
}

/// Turns estimates into the values of [`MEASURES`].
pub struct Measures {
    scale: Scale,
    methods: [Owned; Method::NAMED.len()],
    underflowed: bool,
}

impl Measures {
    pub fn new(scale: Scale) -> Self {
        Self { scale, methods: Method::NAMED.map(|method| Owned::text(method.name())), underflowed: false }
    }

    pub fn of(&mut self, estimate: &Estimate) -> [Option<Value<'_>>; 5] {
        let numbers = [estimate.frequency, estimate.low, estimate.high];
        let [frequency, low, high] = match self.scale {
            Scale::Log10 => numbers.map(Real::log10),
            // Below the normal range digits are lost. The interval is widened so that it still holds.
            Scale::Plain
                if estimate.frequency < Real::from(f64::MIN_POSITIVE) && !estimate.frequency.is_zero() =>
            {
                self.underflowed = true;
                [estimate.frequency.to_f64().max(0f64.next_up()), 0.0, estimate.high.to_f64().next_up()]
            }
            Scale::Plain => numbers.map(Real::to_f64),
        }
        .map(|number| Some(Value::from(number)));
        [
            frequency,
            low,
            high,
            estimate.certain.map(Value::from),
            Some(self.methods[estimate.method as usize].value()),
        ]
    }

    pub fn warn(&self) {
        if self.underflowed {
            pg::notice(
                "some frequencies are below the range of float8, and are shown rounded up to it",
                Some("ocqa.repair_frequency_log10 returns their logarithms."),
            );
        }
    }
}
