//! The arguments in which a view stores its query: `(query, relations, details, options)`.
//!
//! - `query` is [`quoted`], so that PostgreSQL tracks all that it names.
//! - `relations` has a quoted `SELECT c AS c, ... FROM relation` for each relation that `details`
//!   speaks of. It ties the relation, and the names of columns in `details`, to what they mean today.
//! - `details` is `{"search_path": ..., "relations": [...], "text": ..., "operators": ..., "names": [...]}`.
//!   An element of `relations` may have `rules`, `keys` (its entry in that argument) and `name`.
//!
//! A function's body may rely on `search_path`, so the view runs under its maker's.
//!
//! SQL cannot qualify the operators of USING, NULLIF, IS DISTINCT FROM and a simple CASE, so a restore
//! picks a built-in one or fails. A view that this would change also stores its `text`, and the number
//! of its `operators` that are not built in. It falls back on the text when that number is off.
//!
//! A dump does not print the name `?column?` inside EXISTS, so a restore may give that output another. A view
//! with such an output stores the `names` of all.

use pgrx::PgSqlErrorCode;
use serde_json::{Map, Value, json};

use super::kept_rules;
use crate::api::options::{self, Options};
use crate::catalog::{Catalog, KeysArgument};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::entry::Named;
use crate::pg::ast::query::Query;
use crate::pg::ast::{parse, quoted};
use crate::pg::catalog::relation::Relation;
use crate::pg::ffi::attempt::{Tolerate, attempt};
use crate::pg::ffi::session;
use crate::pg::ffi::text::{encoded, identifier, literal};
use crate::pg::function::call::Call;

const DETAILS: usize = 2;
const OPTIONS: usize = 3;
/// The first of the arguments that a kind of view adds.
pub const OWN: usize = OPTIONS + 8;

/// The name of an output that was given none.
pub const UNNAMED: &str = "?column?";

/// The seed of a view that was given none.
pub const SEED: u64 = 0;

/// Under these, a constant is printed in a form that any session reads back as the same value.
pub const PORTABLE_OUTPUT: [(&str, &str); 8] = [
    ("search_path", "pg_catalog, pg_temp"),
    ("DateStyle", "ISO"),
    ("IntervalStyle", "iso_8601"),
    ("extra_float_digits", "3"),
    ("bytea_output", "hex"),
    ("standard_conforming_strings", "on"),
    ("array_nulls", "on"),
    ("transform_null_equals", "off"),
];

/// Runs `work` under the settings that printed SQL is read with.
pub fn under_path<T>(path: &str, work: impl FnOnce() -> T) -> T {
    let settings = [
        ("search_path", path),
        ("standard_conforming_strings", "on"),
        ("array_nulls", "on"),
        ("transform_null_equals", "off"),
    ];
    session::with_settings(&settings, work)
}

/// The session's `search_path`, in a form that means the same to any role.
pub fn makers_path() -> String {
    let schemas = session::search_path().into_iter().filter(|schema| schema != "pg_catalog");
    let path = ["pg_catalog".to_owned()].into_iter().chain(schemas).chain(["pg_temp".to_owned()]);
    path.map(|schema| identifier(&schema)).collect::<Vec<_>>().join(", ")
}

pub fn float(value: f64) -> String {
    format!("'{value:e}'::float8")
}

/// The arguments as SQL, to be read under `path`. The settings must be [`PORTABLE_OUTPUT`].
pub fn write(query: Query, options: &Options, path: &str, host: &Host) -> Result<Vec<String>> {
    let (printed, operators) = (query.sql(false), query.added_operators());
    let restored = if operators == 0 { Some(0) } else { operators_in(&printed) };
    let needs_text = restored != Some(operators);
    let text = if needs_text { readable_text(query, printed.clone(), path)? } else { String::new() };
    let given: Option<Map<String, Value>> =
        options.keys.to_json()?.and_then(|json| serde_json::from_str(&json).ok());
    let keys: Vec<_> =
        given.into_iter().flatten().map(|(name, entry)| (parse::relation(&name), entry)).collect();

    let mut all = query.relations();
    all.extend(
        options.scope.iter().chain(keys.iter().map(|(id, _)| id)).map(|&id| Named { id, inherit: true }),
    );
    let mut seen = rustc_hash::FxHashSet::default();
    all.retain(|named| seen.insert(named.id));
    let mut catalog = Catalog::open(host, &options.keys, false, all.iter().map(|named| named.id).collect())?;
    let (mut selects, mut relations) = (Vec::new(), Vec::new());
    for named in all {
        let relation = catalog.relation(named.id);
        if relation.is_temporary() {
            return Err(Error::unsupported(
                "a view over a temporary relation",
                "Call ocqa.repair_rows instead.",
            ));
        }
        let mut details = Map::new();
        let rules =
            if heeds_rules(options) { kept_rules::rules_of(&mut catalog, named)? } else { Vec::new() };
        details.extend((!rules.is_empty()).then(|| ("rules".to_owned(), rules.into())));
        let entry = keys.iter().find(|(id, _)| *id == named.id).map(|(_, entry)| entry);
        details.extend(entry.map(|entry| ("keys".to_owned(), entry.clone())));
        details.extend(needs_text.then(|| ("name".to_owned(), json!(relation.qualified_name()))));
        if !details.is_empty() {
            let is_named =
                |name: &String| entry.is_some_and(|entry| names_column(entry, name)) || has_word(&text, name);
            let columns = relation.columns().into_iter().map(|column| column.name).filter(is_named);
            let columns: Vec<String> = columns.map(|name| identifier(&name)).collect();
            let only = if named.inherit { "" } else { "ONLY " };
            selects.push(format!("EXISTS (SELECT {} FROM {only}{})", columns.join(", "), relation.name()));
            relations.push(details);
        }
    }

    let mut details = json!({"search_path": path, "relations": relations});
    if needs_text {
        (details["text"], details["operators"]) = (text.as_str().into(), operators.into());
    }
    let names = query.output_names();
    if names.iter().any(|name| name == UNNAMED) {
        details["names"] = names.into();
    }
    let request = &options.request;
    let scope =
        options.scope.iter().map(|&id| format!("{}::regclass", literal(&catalog.relation(id).name())));
    Ok(vec![
        if restored.is_some() { format!("EXISTS ({printed})") } else { "NULL".to_owned() },
        format!("ARRAY[{}]::boolean[]", selects.join(", ")),
        literal(&details.to_string()),
        float(request.accuracy.epsilon),
        float(request.accuracy.delta),
        literal(options.semantics_name()),
        literal(request.method.name()),
        format!("'{}'", options.seed.unwrap_or(SEED as i64)),
        "NULL".to_owned(),
        float(request.min_frequency),
        format!("ARRAY[{}]::regclass[]", scope.collect::<Vec<_>>().join(", ")),
    ])
}

/// How often the query with this text uses operators that are not built in, if it is valid.
fn operators_in(text: &str) -> Option<usize> {
    attempt(Tolerate::BadQueries, || Ok(parse::select(&encoded(text))?.added_operators()))
}

/// The query as SQL that means the same under `path`. That is the `qualified` text, with schemas, if it can be. A
/// comparison of rows has one operator name for all its columns, so it may have to go without.
fn readable_text(query: Query, qualified: String, path: &str) -> Result<String> {
    let found = under_path(path, || {
        [qualified, query.sql(false)]
            .into_iter()
            .find(|text| operators_in(text) == Some(query.added_operators()))
    });
    found.ok_or_else(|| {
        Error::unsupported(
            "a view of a query whose operators PostgreSQL cannot print",
            "Compare the columns one by one, as in a.x = b.x AND a.y = b.y.",
        )
    })
}

fn heeds_rules(options: &Options) -> bool {
    options.request.semantics != ocqa_engine::request::Semantics::Subsets
}

/// Whether an entry of `keys` may name a column: in a list of them, or in the text of a rule.
fn names_column(entry: &Value, name: &str) -> bool {
    fn in_text(value: &Value, name: &str) -> bool {
        match value {
            Value::Array(items) => items.iter().any(|item| in_text(item, name)),
            Value::Object(fields) => fields.values().any(|field| in_text(field, name)),
            _ => value.as_str().is_some_and(|text| text == name || has_word(text, name)),
        }
    }
    entry
        .as_array()
        .map_or_else(|| in_text(entry, name), |columns| columns.iter().any(|column| column == name))
}

/// Whether SQL text has this name as a word, in any case.
fn has_word(text: &str, name: &str) -> bool {
    let (text, name) = (text.to_lowercase(), name.to_lowercase().replace('"', "\"\""));
    let in_word = |character: char| character.is_alphanumeric() || character == '_';
    let stands_alone = |(at, _): (usize, &str)| {
        !text[..at].ends_with(in_word) && !text[at + name.len()..].starts_with(in_word)
    };
    text.match_indices(&name).any(stands_alone)
}

fn malformed() -> Error {
    Error::argument("this function can only be called as a view of pg_ocqa calls it")
        .hint("Use ocqa.create_view.")
}

pub fn renamed(what: &str) -> Error {
    Error::new(
        PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        format!("{what} of this view was renamed"),
    )
    .detail("The view holds that name in text.")
    .hint("Make the view anew with ocqa.replace_view.")
}

fn details(call: &Call) -> Result<Value> {
    serde_json::from_str(&options::required("details", call.json(DETAILS))?.text()).map_err(|_| malformed())
}

/// A relation that the details speak of.
struct Described<'a> {
    named: Named,
    relation: Relation,
    details: &'a Value,
    /// The former and present names of the columns that were renamed.
    renamed: Vec<(String, String)>,
}

fn relations<'a>(call: &Call, details: &'a Value) -> Result<Vec<Described<'a>>> {
    let selects = quoted::queries(call, 1);
    let listed = details["relations"]
        .as_array()
        .filter(|listed| listed.len() == selects.len())
        .ok_or_else(malformed)?;
    let describe = |(select, details): (Query, &'a Value)| {
        let named = *select.relations().first().ok_or_else(malformed)?;
        let relation = Relation::lock(named.id)?;
        let numbers: Option<Vec<i16>> =
            select.outputs().iter().map(|output| Some(output.as_column()?.number)).collect();
        let names =
            select.output_names().into_iter().zip(relation.column_names(&numbers.ok_or_else(malformed)?)?);
        Ok(Described {
            named,
            relation,
            details,
            renamed: names.filter(|(former, now)| former != now).collect(),
        })
    };
    selects.into_iter().zip(listed).map(describe).collect()
}

pub fn path(call: &Call) -> Result<Option<String>> {
    Ok(Some(details(call)?["search_path"].as_str().ok_or_else(malformed)?.to_owned()))
}

/// Whether the view has stored the names of its query's outputs.
pub fn has_names(call: &Call) -> Result<bool> {
    Ok(details(call)?.get("names").is_some())
}

pub fn query(call: &Call) -> Result<Query> {
    let details = details(call)?;
    let query = tree_or_text(call, &details)?;
    if let Some(names) = details.get("names") {
        query.name_outputs(&serde_json::from_value::<Vec<String>>(names.clone()).map_err(|_| malformed())?);
    }
    Ok(query)
}

fn tree_or_text(call: &Call, details: &Value) -> Result<Query> {
    let intact = |query: &Query| {
        details["operators"].as_u64().is_none_or(|count| query.added_operators() as u64 == count)
    };
    if let Some(query) = quoted::queries(call, 0).pop().filter(intact) {
        return Ok(query);
    }
    let text = details["text"].as_str().ok_or_else(malformed)?;
    let relations = relations(call, details)?;
    for described in &relations {
        if described.details["name"] != json!(described.relation.qualified_name()) {
            return Err(renamed("a relation"));
        }
        if described.renamed.iter().any(|(former, _)| has_word(text, former)) {
            return Err(renamed("a column"));
        }
    }
    let query = parse::select(&encoded(text))?;
    // A name without a schema may have come to mean another relation.
    match query.relations().iter().all(|read| relations.iter().any(|own| own.named.id == read.id)) {
        true => Ok(query),
        false => Err(renamed("a relation")),
    }
}

/// The view's options, once it is sure that its relations have kept their rules.
pub fn options(call: &Call, _: Query, host: &Host) -> Result<Options> {
    let (details, mut options) = (details(call)?, Options::read(call, OPTIONS)?);
    let (relations, mut keys) = (relations(call, &details)?, Map::new());
    for Described { relation, details, renamed: names, .. } in &relations {
        let Some(mut entry) = details.get("keys").cloned() else { continue };
        if let Some(columns) = entry.as_array_mut() {
            for column in columns {
                if let Some((_, now)) = names.iter().find(|(former, _)| column == former) {
                    *column = now.as_str().into();
                }
            }
        } else if names.iter().any(|(former, _)| names_column(&entry, former)) {
            return Err(renamed("a column"));
        }
        keys.insert(relation.name(), entry);
    }
    if !keys.is_empty() {
        options.keys = KeysArgument::parse(&Value::Object(keys).to_string())?;
    }
    let ruled: Vec<&Described<'_>> =
        relations.iter().filter(|described| described.details.get("rules").is_some()).collect();
    let mut catalog = Catalog::open(
        host,
        &options.keys,
        false,
        ruled.iter().map(|described| described.named.id).collect(),
    )?;
    for described in ruled {
        let had: Vec<String> =
            serde_json::from_value(described.details["rules"].clone()).map_err(|_| malformed())?;
        kept_rules::check(&mut catalog, described.named, &had)?;
    }
    drop(catalog);
    Ok(options)
}
