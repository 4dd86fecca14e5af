//! A query's summary in its own types: the views of `create_summary_view`.

use pgrx::PgSqlErrorCode;

use super::create::{Layout, Mode, create};
use super::read::{Source, least_frequency, read};
use super::stored;
use crate::api::options::Options;
use crate::api::summary::{self, SummaryOptions};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::query::Query;
use crate::pg::ffi::text::{literal, suffixed};
use crate::pg::function::call::{Call, Reply};
use crate::pg::value::Value;
use crate::pg::value::types::Type;
use crate::query::distinct_names;
use crate::summary::Layout as Roles;

/// The place of `coverage` among the arguments of `create_summary_view`.
const GIVEN: usize = 10;
const FREQUENCY: &str = "frequency";
const QUANTILES: [&str; 3] = ["_low", "_median", "_high"];

pub const VIEW: Source = Source { path: stored::path, query, filterable: identifying };

/// A view of 0.2.0 did not store the names of its outputs. After a restore, an output whose name the view has
/// nowhere is one that had none.
fn query(call: &Call) -> Result<Query> {
    let query = stored::query(call)?;
    let identify = SummaryOptions::read(call, stored::OWN)?.identify.unwrap_or_default();
    if identify.iter().any(|name| name.starts_with(stored::UNNAMED)) && !stored::has_names(call)? {
        let listed = call.result_set()?.columns();
        let is_measure = |name: &str| listed.iter().any(|column| column.name == suffixed(name, QUANTILES[0]));
        let former = |name: String| {
            if identify.contains(&name) || is_measure(&name) { name } else { stored::UNNAMED.to_owned() }
        };
        query.name_outputs(&query.output_names().into_iter().map(former).collect::<Vec<_>>());
    }
    Ok(query)
}

/// A view always names its identifying columns, so they stay what they were when it was made.
fn identifying(call: &Call, query: Query) -> Result<Vec<usize>> {
    let identify = SummaryOptions::read(call, stored::OWN)?.identify.unwrap_or_default();
    let names = distinct_names(query.output_names(), &[]);
    Ok((0..names.len()).filter(|&place| identify.contains(&names[place])).collect())
}

/// The columns of a view, for those of its query.
fn columns(own: &[(String, Type)], roles: &Roles) -> Vec<(String, Type)> {
    let mut columns: Vec<_> = roles.identifying.iter().map(|&place| own[place].clone()).collect();
    for (name, of) in roles.measures.iter().map(|&place| &own[place]) {
        columns.extend(of.is_number().then(|| (suffixed(name, "_expected"), Type::FLOAT8)));
        columns.extend(QUANTILES.map(|suffix| (suffixed(name, suffix), *of)));
    }
    let (names, types): (Vec<_>, Vec<_>) = columns.into_iter().unzip();
    let mut columns: Vec<_> = distinct_names(names, &[FREQUENCY]).into_iter().zip(types).collect();
    columns.insert(roles.identifying.len(), (FREQUENCY.to_owned(), Type::FLOAT8));
    columns
}

pub fn create_summary_view(call: &Call, host: &Host) -> Result<Reply> {
    create(call, host, Mode::Create, |query, options| lay_out(call, query, options, host))
}

pub fn replace_summary_view(call: &Call, host: &Host) -> Result<Reply> {
    create(call, host, Mode::Replace, |query, options| lay_out(call, query, options, host))
}

fn lay_out(call: &Call, query: Query, options: &Options, host: &Host) -> Result<Layout> {
    let own = SummaryOptions::read(call, GIVEN)?;
    let (prepared, roles) = summary::open(host, query, options, &own, false)?;
    let outputs = &prepared.question.columns;
    let identify: Vec<String> = roles.identifying.iter().map(|&place| literal(&outputs[place].0)).collect();
    let arguments = vec![stored::float(own.coverage), format!("ARRAY[{}]::text[]", identify.join(", "))];
    Ok(Layout { function: "view_summary", arguments, columns: columns(outputs, &roles) })
}

pub fn view_summary(call: &Call, host: &Host) -> Result<Reply> {
    read(call, host, VIEW, stored::options, |query, mut options, conditions, host| {
        let (own, mut results) = (SummaryOptions::read(call, stored::OWN)?, call.result_set()?);
        if own.identify.is_some() {
            let frequency = identifying(call, query)?.len();
            let least = least_frequency(conditions, |place| place == frequency);
            options.request.min_frequency = options.request.min_frequency.max(least);
        }
        let (mut prepared, roles) = summary::open(host, query, &options, &own, true)?;
        let outputs = prepared.question.columns.clone();
        let (expected, listed) = (columns(&outputs, &roles), results.columns());
        if expected.len() != listed.len()
            || expected.iter().zip(&listed).any(|((_, of), listed)| !of.fits(listed.of))
        {
            return Err(Error::new(
                PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH,
                "the column list does not fit the summary",
            )
            .hint("Use ocqa.create_summary_view."));
        }
        let is_number: Vec<bool> = roles.measures.iter().map(|&place| outputs[place].1.is_number()).collect();
        summary::for_each_summary(&mut prepared, &roles, own.coverage, |row| {
            let measures = row.measures.iter().zip(&is_number).flat_map(|(summary, is_number)| {
                // A measure that never has a value counts as 0 in every repair.
                let summary = summary.as_ref();
                let expected = summary.and_then(|summary| summary.moments).map_or(0.0, |moments| moments[0]);
                let quantiles = summary.map_or([None; 3], |summary| {
                    summary.quantiles.each_ref().map(|value| Some(value.value()))
                });
                is_number.then_some(Some(Value::from(expected))).into_iter().chain(quantiles)
            });
            results.push(|| {
                row.answer.iter().copied().chain([Some(Value::from(row.frequency))]).chain(measures)
            });
        })?;
        Ok(Reply::Nothing)
    })
}
