//! `bind`.

use super::options;
use super::view::PORTABLE_OUTPUT;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::{parameters, parse};
use crate::pg::ffi::session;
use crate::pg::ffi::text::{encoded, literal};
use crate::pg::function::call::{Call, Reply};
use crate::pg::statement::executor::{Plan, PlanOptions};
use crate::pg::value::types::Type;

/// A row has a limited number of columns.
const VALUES_AT_ONCE: usize = 256;

pub fn bind(call: &Call, host: &Host) -> Result<Reply> {
    let sql = parse::without_mark(options::query(call, 0)?);
    let json = options::required("params", call.json(1))?;
    let values = parameters::elements(json).ok_or_else(|| {
        Error::argument("params must be a JSON array")
            .hint(r#"Give one value for each parameter, as in [20, "lab"]."#)
    })?;
    let (mentions, types) = parse::parameters(sql, values.len())?;
    let mut constants = Vec::new();
    for (values, types) in values.chunks(VALUES_AT_ONCE).zip(types.chunks(VALUES_AT_ONCE)) {
        constants.extend(as_constants(values, types, host)?);
    }
    let (mut bound, mut done) = (Vec::new(), 0);
    for mention in mentions {
        bound.extend(&sql[done..mention.bytes.start]);
        bound.extend(&constants[mention.number as usize - 1]);
        done = mention.bytes.end;
        parse::check_length(bound.len() + sql.len() - done)?;
    }
    bound.extend(&sql[done..]);
    Ok(Reply::Text(bound))
}

/// Reads JSON values as `jsonb_to_record` does, and writes them so that any session reads the same.
fn as_constants(values: &[String], types: &[Type], host: &Host) -> Result<Vec<Vec<u8>>> {
    let fields: Vec<String> =
        values.iter().enumerate().map(|(place, value)| format!(r#""v{place}": {value}"#)).collect();
    let columns: Vec<String> =
        types.iter().enumerate().map(|(place, of)| format!("v{place} {}", of.name())).collect();
    let object = literal(&format!("{{{}}}", fields.join(", ")));
    let sql = format!("SELECT * FROM pg_catalog.jsonb_to_record({object}) AS params({})", columns.join(", "));
    let mut constants = Vec::new();
    Plan::new(&parse::select(&encoded(&sql))?.into(), PlanOptions::default()).for_each(host, |row| {
        constants = session::with_settings(&PORTABLE_OUTPUT, || parameters::constants(row, types));
        Ok(())
    })?;
    Ok(constants)
}
