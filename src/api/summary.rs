//! `summarize`, and the steps that summary views share with it.

use ocqa_engine::request::Method;

use super::evaluation::PreparedQuery;
use super::options::{self, Options};
use super::order::ranked;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::parse;
use crate::pg::ast::query::Query;
use crate::pg::function::call::{Call, Reply};
use crate::pg::value::json::{JsonWriter, ValueWriter};
use crate::pg::value::{Held, Owned, Value};
use crate::run::Table;
use crate::summary::{self, Layout, Summary};

/// The arguments that a summary has beyond the usual options.
pub struct SummaryOptions {
    pub coverage: f64,
    pub identify: Option<Vec<String>>,
}

impl SummaryOptions {
    /// Reads `coverage, identify`, from argument `first` on.
    pub fn read(call: &Call, first: usize) -> Result<Self> {
        let coverage =
            options::number("coverage", call.float(first), "above 0 and at most 1", |x| x > 0.0 && x <= 1.0)?;
        let name = |name| options::required("an element of identify", name);
        let identify =
            call.texts(first + 1).map(|names| names.into_iter().map(name).collect()).transpose()?;
        Ok(Self { coverage, identify })
    }
}

/// One answer of a summary.
pub struct Summarized<'a> {
    /// The values of [`Layout::identifying`].
    pub answer: Vec<Option<Value<'a>>>,
    /// The share of repairs that have the row.
    pub frequency: f64,
    pub method: Method,
    /// For each of [`Layout::measures`]; `None` if it never has a value.
    pub measures: &'a [Option<Summary>],
}

/// Opens a query for a summary. Without `running`, it can only be looked at.
pub fn open<'a>(
    host: &'a Host,
    query: Query,
    options: &'a Options,
    own: &SummaryOptions,
    running: bool,
) -> Result<(PreparedQuery<'a>, Layout)> {
    if let method @ (Method::MonteCarlo | Method::KarpLuby | Method::Fpras) = options.request.method {
        return Err(Error::unsupported(
            format!("summaries with method {}", method.name()),
            "Use method => 'auto', 'exact' or 'simulation'.",
        ));
    }
    let mut layout = None;
    let prepared = PreparedQuery::open_for(host, query, options, running, |catalog| {
        Ok(Some(layout.insert(Layout::new(query, own.identify.as_deref(), catalog)?).flags()))
    })?;
    Ok((prepared, layout.expect("the layout was made on opening")))
}

/// Shows `emit` the answers that reach `min_frequency`: by the query's ORDER BY, in which a measure stands
/// for its median, and then by value.
pub fn for_each_summary(
    prepared: &mut PreparedQuery<'_>,
    layout: &Layout,
    coverage: f64,
    mut emit: impl FnMut(Summarized<'_>),
) -> Result<()> {
    let host = prepared.host;
    prepared.enter_relations(false)?;
    let (table, mut outcome) =
        prepared.run(None, Table::new, |table, row, presence| table.push(0, row, presence, host))?;
    let found = summary::summarize(&table, &mut outcome, &prepared.question.columns, layout, coverage, host)?;
    let least = prepared.request.min_frequency * (1.0 - 1e-12);
    let order = ranked(&prepared.question, &found.rows, host, |answer| {
        (found.answers[answer as usize].0 >= least).then_some(())
    })?;
    if outcome.has_drawn && order.iter().all(|&answer| found.answers[answer as usize].1) {
        super::presences::notice_missing(&prepared.request);
    }
    for answer in order {
        let ((frequency, exact), width) = (found.answers[answer as usize], layout.measures.len());
        emit(Summarized {
            answer: layout.identifying.iter().map(|&column| found.rows.row(answer).get(column)).collect(),
            frequency,
            method: if exact { Method::Exact } else { Method::Simulation },
            measures: &found.measures[answer as usize * width..][..width],
        });
    }
    Ok(())
}

pub fn summarize(call: &Call, host: &Host) -> Result<Reply> {
    let (options, own, mut results) =
        (Options::read(call, 1)?, SummaryOptions::read(call, 9)?, call.result_set()?);
    let (mut prepared, layout) = open(host, parse::select(options::query(call, 0)?)?, &options, &own, true)?;
    let columns = prepared.question.columns.clone();
    let mut json = JsonWriter::new(
        layout.identifying.iter().map(|&column| (columns[column].0.as_str(), columns[column].1)),
    );
    let measure = |&column: &usize| (Owned::text(&columns[column].0), ValueWriter::new(columns[column].1));
    let measures: Vec<_> = layout.measures.iter().map(measure).collect();
    for_each_summary(&mut prepared, &layout, own.coverage, |row| {
        for ((name, writer), summary) in measures.iter().zip(row.measures) {
            let Some(summary) = summary else { continue };
            results.push(|| {
                let head = [
                    json.object(row.answer.iter().copied()),
                    name.value().into(),
                    Held::from(summary.frequency),
                ]
                .map(Some);
                let moments =
                    [0, 1, 2].map(|place| summary.moments.map(|moments| Held::from(moments[place])));
                let quantiles = summary.quantiles.each_ref().map(|value| Some(writer.json(value.value())));
                let bounds =
                    [0, 1].map(|end| summary.bounds.as_ref().map(|bounds| writer.json(bounds[end].value())));
                let tail = [&String::from_utf8_lossy(&summary.histogram), row.method.name()]
                    .map(|text| Some(Owned::text(text)));
                head.into_iter().chain(moments).chain(quantiles).chain(bounds).chain(tail)
            });
        }
    })?;
    Ok(Reply::Nothing)
}
