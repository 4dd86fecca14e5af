//! Makes a view that calls one of the extension's functions.

use super::stored::{self, PORTABLE_OUTPUT};
use crate::api::options::{self, Options};
use crate::catalog::check_updated;
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::parse;
use crate::pg::ast::query::Query;
use crate::pg::catalog::relation::{self, Kind, Relation};
use crate::pg::ffi::session;
use crate::pg::ffi::text::identifier;
use crate::pg::function::call::{Call, Reply};
use crate::pg::value::types::Type;

/// What a kind of view makes of a query.
pub struct Layout {
    /// The function that the view calls.
    pub function: &'static str,
    /// Its arguments after the options, as SQL.
    pub arguments: Vec<String>,
    pub columns: Vec<(String, Type)>,
}

/// Whether a view of the same name is an error.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Create,
    Replace,
}

/// Makes the view for a call with the arguments `name, query, options`. `lay_out` checks the query.
pub fn create(
    call: &Call,
    host: &Host,
    mode: Mode,
    lay_out: impl FnOnce(Query, &Options) -> Result<Layout>,
) -> Result<Reply> {
    check_updated("making a view")?;
    let mut name = parse::qualified_name(&options::required("name", call.text(0))?)?;
    if name.len() == 1 {
        name.insert(0, session::creation_schema());
    }
    let (sql, options) = (options::query(call, 1)?, Options::read(call, 2)?);
    let layout = lay_out(parse::select(sql)?, &options)?;
    // Analyzed again, as reading the first copy has changed it.
    let (query, path) = (parse::select(sql)?, stored::makers_path());
    let mut names: Vec<String> = layout.columns.iter().map(|(name, _)| name.clone()).collect();
    if mode == Mode::Replace {
        keep_places(&mut names, &name[name.len() - 2], &name[name.len() - 1])?;
    }
    let statement = session::with_settings(&PORTABLE_OUTPUT, || -> Result<String> {
        let quoted = |names: &[String]| names.iter().map(|name| identifier(name)).collect::<Vec<_>>();
        let arguments = [stored::write(query, &options, &path, host)?, layout.arguments].concat();
        let columns =
            layout.columns.iter().map(|(name, of)| format!("{} {}", identifier(name), of.definition()));
        Ok(format!(
            "CREATE {}VIEW {} AS SELECT {} FROM ocqa.{}({}) AS answer({})",
            if mode == Mode::Replace { "OR REPLACE " } else { "" },
            quoted(&name).join("."),
            quoted(&names).join(", "),
            layout.function,
            arguments.join(", "),
            columns.collect::<Vec<_>>().join(", "),
        ))
    })?;
    stored::under_path(&path, || session::execute(&statement));
    Ok(Reply::Nothing)
}

/// Puts the columns that a view has already first, in its order: PostgreSQL adds columns only at the end.
fn keep_places(names: &mut [String], schema: &str, name: &str) -> Result<()> {
    if let Some(view) =
        relation::find(schema, name).map(Relation::lock).transpose()?.filter(|view| view.kind == Kind::View)
    {
        let former = view.columns();
        names.sort_by_cached_key(|name| {
            former.iter().position(|column| column.name == *name).unwrap_or(former.len())
        });
    }
    Ok(())
}
