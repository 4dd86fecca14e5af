//! Reads the data for one given answer, without building the others.

use ocqa_engine::control::filled;
use pgrx::{PgSqlErrorCode, pg_sys};

use super::evaluation::PreparedQuery;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::load::Grounding;
use crate::pg;
use crate::pg::ast::expr::Expr;
use crate::pg::ffi::context::Context;
use crate::pg::value::Owned;
use crate::pg::value::json::{Json, JsonWriter};
use crate::pg::value::row::RowBuffer;
use crate::pg::value::types::Type;
use crate::query::Question;
use crate::values::{Encoder, RowSet};

/// A grounding that has the `wanted` answer if any repair does, and its number there.
pub fn ground(prepared: &mut PreparedQuery<'_>, wanted: Json) -> Result<(Grounding, Option<u32>)> {
    let (host, columns) = (prepared.host, prepared.question.columns.clone());
    check_names(&prepared.question, wanted)?;
    add_conditions(&mut prepared.question, wanted);
    let marks = |place: usize, values: &RowSet| match wanted.only(&columns[place].0) {
        Some(field) => equal_to(field, &columns[place..=place], values, host),
        None => Ok(filled(false, values.len(), host)?),
    };
    let grounding = prepared.ground_by_bags(Some(&marks))?;
    let answer = equal_to(wanted, &columns, &grounding.answers, host)?.iter().position(|&equal| equal);
    Ok((grounding, answer.map(|answer| answer as u32)))
}

pub fn check_names(question: &Question, wanted: Json) -> Result<()> {
    let Ok(serde_json::Value::Object(fields)) = serde_json::from_str(&wanted.text()) else { return Ok(()) };
    let names = || question.columns.iter().map(|(name, _)| name);
    let Some(unknown) = fields.keys().find(|&key| names().all(|name| name != key)) else { return Ok(()) };
    let hint = match names().map(|name| format!("\"{name}\"")).collect::<Vec<_>>().join(", ") {
        none if none.is_empty() => "The query has no columns, so its answer is {}.".to_owned(),
        names => format!("The columns of its answers are {names}."),
    };
    let message = format!("the query has no column \"{}\"", unknown.chars().take(80).collect::<String>());
    Err(Error::new(PgSqlErrorCode::ERRCODE_UNDEFINED_COLUMN, message).hint(hint))
}

/// Marks the rows that are written as `wanted`, or that equal one that is.
pub fn equal_to(wanted: Json, columns: &[(String, Type)], rows: &RowSet, host: &Host) -> Result<Vec<bool>> {
    let mut json = JsonWriter::new(columns.iter().map(|(name, of)| (name.as_str(), *of)));
    let mut found = RowSet::new(host.equalities.encoders(columns.iter().map(|(_, of)| *of)));
    let (mut marks, mut scratch) = (filled(false, rows.len(), host)?, Context::new());
    for (row, mark) in rows.numbers().map(|row| rows.row(row)).zip(&mut marks) {
        pg::check_interrupts();
        scratch.reset();
        *mark = scratch.enter(|| wanted.equals(json.object(row.iter()).value()));
        if *mark {
            found.intern(row, host)?;
        }
    }
    if !found.encoders().iter().any(Encoder::has_spellings) {
        return Ok(marks);
    }
    // The answer may be written in another, equal way than any row here.
    if found.len() == 0
        && let Some(row) = json.row_of(wanted)
    {
        found.intern(RowBuffer::default().hold(row), host)?;
    }
    for (row, mark) in rows.numbers().map(|row| rows.row(row)).zip(&mut marks) {
        pg::check_interrupts();
        scratch.reset();
        *mark = scratch.enter(|| found.find(row, host))?.is_some();
    }
    Ok(marks)
}

/// Makes conditions of the wanted integers and strings, so that an index can find their rows.
fn add_conditions(question: &mut Question, wanted: Json) {
    for (place, (name, _)) in question.columns.iter().enumerate() {
        let field = wanted.only(name).and_then(|field| serde_json::from_str(&field.text()).ok());
        let Some(serde_json::Value::Object(field)) = field else { continue };
        for branch in &mut question.branches {
            let value = field.values().next();
            branch.conditions.extend(value.and_then(|value| condition(branch.outputs[place], value)));
        }
    }
}

fn condition(output: Expr, value: &serde_json::Value) -> Option<Expr> {
    output.as_column()?;
    let value = match output.of().id {
        pg_sys::INT2OID => Owned::from(i16::try_from(value.as_i64()?).ok()?),
        pg_sys::INT4OID => Owned::from(i32::try_from(value.as_i64()?).ok()?),
        pg_sys::INT8OID => Owned::from(value.as_i64()?),
        // ASCII is the same in every server encoding.
        pg_sys::TEXTOID | pg_sys::VARCHAROID if output.of().collation != pg_sys::InvalidOid => {
            Owned::text(value.as_str().filter(|text| text.is_ascii())?)
        }
        _ => return None,
    };
    output.among(vec![value.value()])
}
