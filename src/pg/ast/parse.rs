//! From SQL text to an analyzed query, by PostgreSQL's own parser.

use std::ffi::c_char;
use std::ptr::{null, null_mut};

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, NodeTag, Oid};

use super::parameters::{self, Mention};
use super::query::Query;
use crate::error::{Error, Result};
use crate::pg::ffi::guard::positioned;
use crate::pg::ffi::{raw, text, tree};
use crate::pg::value::types::Type;

/// The parser cannot be canceled, so the text that it gets is bounded.
const MAX_QUERY_BYTES: usize = 1 << 20;
/// Analysis is quadratic in the items of FROM, and cannot be canceled either.
pub const MAX_TABLES: usize = 1000;

/// The hint for a query that would do more than read.
pub const ONLY_READS: &str = "The query must be one SELECT, which only reads.";

pub fn too_many_tables() -> Error {
    Error::limit(format!("the query has more than {MAX_TABLES} tables and subqueries"))
        .hint("Store the parts that have no conflicts in a table first.")
}

/// Fails if a query of so many bytes is too long.
pub fn check_length(bytes: usize) -> Result<()> {
    if bytes > MAX_QUERY_BYTES {
        return Err(Error::limit(format!("the query is longer than {MAX_QUERY_BYTES} bytes"))
            .hint("Put long lists of values in a table, and join it."));
    }
    Ok(())
}

/// Analyzes text, in the database's encoding, that must be exactly one SELECT.
pub fn select(sql: &[u8]) -> Result<Query> {
    let sql = without_mark(sql);
    // SAFETY: `with_statement` passes a raw SELECT and its source.
    with_statement(sql, |statement, source| unsafe {
        if sql.contains(&b'$')
            && let Some(mention) = parameters::mentions(statement, sql).first()
        {
            return Err(no_parameter(mention.number).hint(
                "Put the values in with ocqa.bind, as in: ocqa.repair_frequency(ocqa.bind('SELECT ... WHERE id = $1', '[20]')).",
            ));
        }
        let query = raw::parse_analyze_fixedparams(statement, source, null(), 0, null_mut());
        if (*query).commandType != pg_sys::CmdType::CMD_SELECT {
            return Err(Error::unsupported("SELECT INTO", ONLY_READS));
        }
        Ok(Query(query))
    })
}

/// Where the text of a SELECT mentions its parameters, and their types. It must use all from `$1` to `$count`.
pub fn parameters(sql: &[u8], count: usize) -> Result<(Vec<Mention>, Vec<Type>)> {
    // SAFETY: `with_statement` passes a raw SELECT and its source.
    with_statement(sql, |statement, source| unsafe {
        let mentions = parameters::mentions(statement, sql);
        let given = format!("params has {count} value{}.", if count == 1 { "" } else { "s" });
        if let Some(mention) =
            mentions.iter().find(|mention| !(1..=count).contains(&(mention.number as usize)))
        {
            return Err(no_parameter(mention.number).detail(given));
        }
        let types = parameters::types(statement, source);
        let typed = |place: usize| {
            types.get(place).copied().flatten().ok_or_else(|| {
                Error::new(
                    PgSqlErrorCode::ERRCODE_INDETERMINATE_DATATYPE,
                    format!("could not determine data type of parameter ${}", place + 1),
                )
                .detail(&given)
                .hint("Use each parameter in the query, with a cast where its type is open.")
            })
        };
        Ok((mentions, (0..count).map(typed).collect::<Result<_>>()?))
    })
}

fn no_parameter(number: i32) -> Error {
    Error::new(PgSqlErrorCode::ERRCODE_UNDEFINED_PARAMETER, format!("there is no parameter ${number}"))
}

/// The text without a byte order mark.
pub fn without_mark(sql: &[u8]) -> &[u8] {
    sql.strip_prefix("\u{feff}".as_bytes()).filter(|_| text::is_utf8()).unwrap_or(sql)
}

/// Shows `analyze` the one SELECT in a text, and a C string of that text.
fn with_statement<T>(
    sql: &[u8],
    analyze: impl FnOnce(*mut pg_sys::RawStmt, *const c_char) -> Result<T>,
) -> Result<T> {
    check_length(sql.len())?;
    let source = text::copy(sql);
    // SAFETY: `source` is a C string, and the parser returns a list of raw statements.
    positioned(source, || unsafe {
        let statement = match tree::items::<pg_sys::RawStmt>(raw::pg_parse_query(source))[..] {
            [] => return Err(Error::argument("query is empty").hint(ONLY_READS)),
            [statement] => statement,
            _ => return Err(Error::unsupported("several statements in one query", ONLY_READS)),
        };
        if (*(*statement).stmt).type_ != NodeTag::T_SelectStmt {
            let command =
                text::from_server(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag((*statement).stmt)));
            return Err(Error::unsupported(format!("{command} as the query"), ONLY_READS));
        }
        if tree::count_names((*statement).stmt) > MAX_TABLES {
            return Err(too_many_tables());
        }
        analyze(statement, source)
    })
}

/// The parts of a possibly qualified name, written as in SQL.
pub fn qualified_name(written: &str) -> Result<Vec<String>> {
    let mut parts = null_mut();
    // SAFETY: the splitter works in place on our copy, and lists C strings within it.
    unsafe {
        if !pg_sys::SplitIdentifierString(text::to_server(written), b'.' as _, &mut parts) || parts.is_null()
        {
            return Err(Error::new(
                PgSqlErrorCode::ERRCODE_INVALID_NAME,
                format!("invalid name: \"{written}\""),
            )
            .hint("Put double quotes around a name with spaces or capitals."));
        }
        Ok(tree::items(parts).into_iter().map(|part| text::from_server(part)).collect())
    }
}

/// The relation with exactly this name in the `search_path`, or else the one that SQL would mean by it.
pub fn relation(written: &str) -> Oid {
    // SAFETY: takes a C string shorter than a name.
    let exact = (written.len() < pg_sys::NAMEDATALEN as usize)
        .then(|| unsafe { pg_sys::RelnameGetRelid(text::to_server(written)) });
    exact
        .filter(|&id| id != pg_sys::InvalidOid)
        .unwrap_or_else(|| crate::pg::value::datum::to_oid(Type::plain(pg_sys::REGCLASSOID).parse(written)))
}
