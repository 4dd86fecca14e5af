//! A query's answers in their own types: `repair_rows` and the views of `create_view`.

use super::create::{Layout, Mode, create};
use super::read::{Source, least_frequency, read};
use super::stored;
use crate::api::evaluation::PreparedQuery;
use crate::api::frequency::{MEASURES, typed_rows};
use crate::api::options::{self, Options};
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::expr::{Expr, Form};
use crate::pg::ast::parse;
use crate::pg::ast::query::Query;
use crate::pg::catalog::relation::Relation;
use crate::pg::ffi::text::identifier;
use crate::pg::function::call::{Call, Reply};
use crate::pg::value::datum::Attribute;
use crate::pg::{self, Oid};
use crate::query::distinct_names;

pub const VIEW: Source = Source { path: stored::path, query: stored::query, filterable: all_outputs };

pub const ROWS: Source = Source {
    path: |_| Ok(None),
    query: |call| parse::select(options::query(call, 0)?),
    filterable: all_outputs,
};

/// A view of 0.1.0, which has the arguments `search_path, relations, query, options`.
pub const TEXT_VIEW: Source = Source {
    path: |call| options::required("search_path", call.text(0)).map(Some),
    query: |call| parse::select(options::query(call, 2)?),
    filterable: all_outputs,
};

fn all_outputs(_: &Call, query: Query) -> Result<Vec<usize>> {
    Ok((0..width(query)).collect())
}

/// The number of outputs that are sure to be columns of the result: `SELECT EXISTS (...)` has none.
fn width(query: Query) -> usize {
    match query.outputs()[..] {
        [only] if matches!(only.form(), Form::Exists(_)) => 0,
        ref outputs => outputs.len(),
    }
}

pub fn create_view(call: &Call, host: &Host) -> Result<Reply> {
    create(call, host, Mode::Create, |query, options| lay_out(query, options, host))
}

pub fn replace_view(call: &Call, host: &Host) -> Result<Reply> {
    create(call, host, Mode::Replace, |query, options| lay_out(query, options, host))
}

fn lay_out(query: Query, options: &Options, host: &Host) -> Result<Layout> {
    let (names, types): (Vec<_>, Vec<_>) =
        PreparedQuery::open(host, query, options, false)?.question.columns.iter().cloned().unzip();
    let own = distinct_names(names, &MEASURES.map(|(name, _)| name)).into_iter().zip(types);
    let columns = own.chain(MEASURES.map(|(name, of)| (name.to_owned(), of))).collect();
    Ok(Layout { function: "view_answers", arguments: Vec::new(), columns })
}

pub fn view_answers(call: &Call, host: &Host) -> Result<Reply> {
    read(call, host, VIEW, stored::options, |query, options, conditions, host| {
        write(call, query, options, conditions, host)
    })
}

pub fn view_rows(call: &Call, host: &Host) -> Result<Reply> {
    read(call, host, TEXT_VIEW, text_view_options, |query, options, conditions, host| {
        write(call, query, options, conditions, host)
    })
}

pub fn repair_rows(call: &Call, host: &Host) -> Result<Reply> {
    read(
        call,
        host,
        ROWS,
        |call, _, _| Options::read(call, 1),
        |query, options, conditions, host| {
            warn_of_order(&query.output_names(), &call.result_set()?.columns());
            write(call, query, options, conditions, host)
        },
    )
}

/// Such a view lists the relations of its query in the order of the text, then those of `keys` by
/// name. That shows when a name in the text has come to mean another relation.
fn text_view_options(call: &Call, query: Query, _: &Host) -> Result<Options> {
    let mut options = Options::read(call, 3)?;
    let mut keyed: Vec<Oid> = options.keys.relations().collect();
    keyed.sort_by_cached_key(|&id| Relation::lock(id).map(Relation::qualified_name).ok());
    let named = query.relations().into_iter().map(|named| named.id).chain(keyed);
    if !named.eq(options::relations("relations", call.oids(1))?) {
        return Err(stored::renamed("a relation"));
    }
    if options.seed.is_none() {
        options.request.seed = stored::SEED;
    }
    Ok(options)
}

fn write(call: &Call, query: Query, mut options: Options, conditions: &[Expr], host: &Host) -> Result<Reply> {
    let columns = call.result_set()?.columns();
    let is = |place: usize, names: &[&str]| {
        place >= query.outputs().len()
            && columns.get(place).is_some_and(|column| names.contains(&column.name.as_str()))
    };
    let wants_certain = |condition: &Expr| {
        condition.as_column().is_some_and(|column| is(column.number as usize - 1, &["certain"]))
    };
    let least = match conditions.iter().any(wants_certain) {
        true => 1.0,
        false => least_frequency(conditions, |place| is(place, &["frequency", "low"])),
    };
    options.request.min_frequency = options.request.min_frequency.max(least);
    typed_rows(call, query, &options, host)
}

/// Columns are matched by place, so a list that has one of the query's names elsewhere is likely a slip.
fn warn_of_order(names: &[String], listed: &[Attribute]) {
    let misplaced =
        names.iter().zip(listed).find(|(name, listed)| **name != listed.name && names.contains(&listed.name));
    if let Some((name, listed)) = misplaced {
        let names: Vec<String> = names.iter().map(|name| identifier(name)).collect();
        pg::warning(
            &format!("the column listed as \"{}\" gets the query's column \"{name}\"", listed.name),
            Some(&format!(
                "Columns are matched by place. List them in the query's order: {}.",
                names.join(", ")
            )),
        );
    }
}
