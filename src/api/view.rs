//! `create_view`, and the function that its views call.
//!
//! A view stores its query as PostgreSQL prints it, with `*` expanded and every name qualified.
//! Some operators cannot be qualified (those of USING, NULLIF and IS DISTINCT FROM), and a function's
//! body may rely on the path, so the view also stores its maker's `search_path` and runs under that.
//! And it stores its relations as `regclass` constants: those make it depend on them, and show when a
//! name in the text has come to mean another relation.

use pgrx::PgSqlErrorCode;

use super::evaluation::Asked;
use super::frequency::{MEASURES, typed_rows};
use super::options::{self, Options};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::call::{Call, Reply};
use crate::pg::query::Query;
use crate::pg::relation::Relation;
use crate::pg::text::{identifier, literal};
use crate::pg::{Oid, parse, session};
use crate::query::distinct_names;

/// Under these, a constant is printed in a form that any session reads back as the same value.
const PORTABLE_OUTPUT: [(&str, &str); 5] = [
    ("search_path", "pg_catalog, pg_temp"),
    ("DateStyle", "ISO"),
    ("IntervalStyle", "iso_8601"),
    ("extra_float_digits", "3"),
    ("standard_conforming_strings", "on"),
];

/// The relations of the query in the order of its text, then those of `keys` by name.
fn named_relations(query: Query, options: &Options) -> Vec<Oid> {
    let mut relations: Vec<Oid> = query.relations().iter().map(|named| named.id).collect();
    let mut keyed: Vec<Oid> = options.keys.relations().collect();
    keyed.sort_by_cached_key(|&id| Relation::lock(id).map(Relation::qualified_name).ok());
    relations.extend(keyed);
    relations
}

pub fn create_view(call: &Call, host: &Host) -> Result<Reply> {
    let mut name = parse::qualified_name(&options::required("name", call.text(0))?)?;
    if name.len() == 1 {
        name.insert(0, session::creation_schema());
    }
    let (sql, options) = (options::query(call, 1)?, Options::read(call, 2)?);
    let asked = Asked::open(host, parse::select(sql)?, &options, false)?;
    // Analyzed again, as reading the first copy has expanded its WITH queries.
    let query = parse::select(sql)?;
    let relations =
        named_relations(query, &options).into_iter().map(Relation::lock).collect::<Result<Vec<_>>>()?;
    if relations.iter().any(|relation| relation.is_temporary()) {
        return Err(Error::unsupported("a view over a temporary relation", "Call ocqa.repair_rows instead."));
    }
    let schemas = session::search_path()
        .into_iter()
        .filter(|schema| schema != "pg_catalog")
        .map(|schema| identifier(&schema));
    let path: Vec<String> =
        ["pg_catalog".to_owned()].into_iter().chain(schemas).chain(["pg_temp".to_owned()]).collect();

    session::with_settings(&PORTABLE_OUTPUT, || {
        let request = &options.request;
        let float = |value: f64| format!("'{value:e}'::float8");
        let array = |relations: &[Relation]| {
            let constants: Vec<String> =
                relations.iter().map(|relation| format!("{}::regclass", literal(&relation.name()))).collect();
            format!("ARRAY[{}]::regclass[]", constants.join(", "))
        };
        let scope: Vec<Relation> = options.scope.iter().map(|&id| asked.catalog.relation(id)).collect();
        let arguments = [
            literal(&path.join(", ")),
            array(&relations),
            literal(&query.sql(false)),
            float(request.accuracy.epsilon),
            float(request.accuracy.delta),
            literal(request.semantics.name()),
            literal(request.method.name()),
            options.seed.map_or("NULL".to_owned(), |seed| format!("'{seed}'")),
            options.keys.to_json()?.map_or("NULL".to_owned(), |keys| literal(&keys)),
            float(request.min_frequency),
            array(&scope),
        ];
        let (names, types): (Vec<_>, Vec<_>) = asked.question.columns.iter().cloned().unzip();
        let own = distinct_names(names, &MEASURES.map(|(name, _)| name)).into_iter().zip(types);
        let columns = own.chain(MEASURES.map(|(name, of)| (name.to_owned(), of)));
        let columns: Vec<String> =
            columns.map(|(name, of)| format!("{} {}", identifier(&name), of.definition())).collect();
        let name: Vec<String> = name.iter().map(|part| identifier(part)).collect();
        let (name, arguments, columns) = (name.join("."), arguments.join(", "), columns.join(", "));
        session::execute(&format!(
            "CREATE VIEW {name} AS SELECT * FROM ocqa.view_rows({arguments}) AS answer({columns})"
        ));
        Ok(Reply::Nothing)
    })
}

pub fn view_rows(call: &Call, host: &Host) -> Result<Reply> {
    let path = options::required("search_path", call.text(0))?;
    let settings = [
        ("search_path", path.as_str()),
        ("standard_conforming_strings", "on"),
        ("array_nulls", "on"),
        ("transform_null_equals", "off"),
    ];
    session::with_settings(&settings, || {
        let (query, options) = (parse::select(options::query(call, 2)?)?, Options::read(call, 3)?);
        if options::relations("relations", call.oids(1))? != named_relations(query, &options) {
            return Err(Error::new(
                PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                "a relation of this view was renamed",
            )
            .hint("Drop the view, and make it again with ocqa.create_view."));
        }
        typed_rows(call, query, &options, host)
    })
}
