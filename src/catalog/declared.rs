//! What the owners of relations have declared.

use pgrx::PgSqlErrorCode;
use rustc_hash::FxHashMap;

use super::rule::{Priority, Rule};
use super::syntax::{self, Template};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::parse;
use crate::pg::ast::row_expression::portably;
use crate::pg::catalog::relation::{self, Relation};
use crate::pg::ffi::attempt::{self, Tolerate, attempt};
use crate::pg::ffi::session;
use crate::pg::ffi::snapshot::OtherSnapshot;
use crate::pg::statement::executor::{Plan, PlanOptions};
use crate::pg::statement::watch;
use crate::pg::value::row::Row;
use crate::pg::{Oid, in_context};

/// A declaration as it is stored.
pub struct Stored {
    kind: String,
    name: String,
    columns: Vec<i16>,
    /// The parts of its [`Template`], unless it only names columns.
    parts: Option<Vec<String>>,
}

/// Until ALTER EXTENSION UPDATE is run, the SQL objects are those of 0.1.0.
fn is_updated() -> bool {
    relation::find("ocqa", "rules").is_some()
}

/// Fails if the SQL objects are too old for `what`.
pub fn check_updated(what: &str) -> Result<()> {
    if is_updated() {
        return Ok(());
    }
    let message = format!("{what} needs a newer version of extension \"pg_ocqa\" than this database has");
    Err(Error::new(PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
        .hint("Run ALTER EXTENSION pg_ocqa UPDATE."))
}

#[derive(Default)]
pub struct Declarations(FxHashMap<Oid, Vec<Stored>>);

impl Declarations {
    pub fn read(&mut self, relations: &[Relation], host: &Host) -> Result<()> {
        let mut ids = Vec::new();
        for relation in relations {
            self.0.entry(relation.id).or_insert_with(|| {
                ids.push(relation.id.to_u32());
                Vec::new()
            });
        }
        // A key that the calling statement has just declared counts, or its table would pass for clean.
        let _snapshot = OtherSnapshot::with_own_changes();
        for ids in ids.chunks(10_000) {
            let ids = ids.iter().map(u32::to_string).collect::<Vec<_>>().join(",");
            let sql = match is_updated() {
                true => format!(
                    "SELECT relation, kind, name, columns, parts FROM ocqa_private.declared('{{{ids}}}')"
                ),
                false => format!(
                    "SELECT d.relation, v.* FROM ocqa.declarations('{{{ids}}}') d, LATERAL (VALUES
                         ('key', 'key', d.key, NULL), ('trust', '', ARRAY[d.trust], NULL)) v"
                ),
            };
            let statement = parse::select(sql.as_bytes())?.into();
            let read = |row: Row<'_>| {
                let numbers = row.get(3).map(|array| array.elements(|number| number.word() as i16));
                let parts = row.get(4).map(|array| array.elements(|part| part.to_text()));
                let stored = Stored {
                    kind: row.value(1).to_text(),
                    name: row.value(2).to_text(),
                    columns: numbers.into_iter().flatten().flatten().collect(),
                    parts: parts.map(|parts| parts.into_iter().flatten().collect()),
                };
                if stored.parts.is_some() || !stored.columns.is_empty() {
                    self.0.entry(row.value(0).to_oid()).or_default().push(stored);
                }
                Ok(())
            };
            // This is no part of what `explain` reports.
            let trace = host.trace.take();
            watch::unwatched(|| Plan::new(&statement, PlanOptions::default()).for_each(host, read))?;
            host.trace.replace(trace);
        }
        Ok(())
    }

    fn of<'a>(&'a self, holder: Relation, kinds: &'a [&str]) -> impl Iterator<Item = &'a Stored> {
        self.0.get(&holder.id).into_iter().flatten().filter(|stored| kinds.contains(&stored.kind.as_str()))
    }

    pub fn has_rules(&self, holder: Relation) -> bool {
        self.of(holder, &["key", "rule"]).next().is_some()
    }

    /// The rules of `holder`, for itself or for a partition of it.
    pub fn rules(&self, holder: Relation, relation: Relation) -> Result<Vec<Rule>> {
        let rule = |stored: &Stored| match stored.text(holder)? {
            Some(text) => stored.reading(holder, || syntax::rule(relation, &stored.name, &text)),
            None => Rule::of_key(
                &stored.name,
                &holder.column_names(&stored.columns)?,
                &relation.columns(),
                &relation.name(),
            ),
        };
        self.of(holder, &["key", "rule"]).map(rule).collect()
    }

    pub fn priority(&self, holder: Relation, relation: Relation) -> Result<Option<Priority>> {
        let Some(stored) = self.of(holder, &["priority"]).next() else { return Ok(None) };
        let text = stored.text(holder)?.unwrap_or_default();
        stored.reading(holder, || syntax::priority(relation, &text)).map(Some)
    }

    /// The name of the `trust` or the `weight` column.
    pub fn column(&self, holder: Relation, kind: &str) -> Result<Option<String>> {
        let kinds = [kind];
        self.of(holder, &kinds)
            .next()
            .map_or(Ok(None), |stored| Ok(holder.column_names(&stored.columns)?.pop()))
    }
}

impl Stored {
    fn text(&self, holder: Relation) -> Result<Option<String>> {
        let columns = holder.column_names(&self.columns)?;
        Ok(self.parts.clone().map(|parts| Template { parts, columns }.text()))
    }

    /// Runs `parse` as a stored text needs, and says in an error whose text it was.
    ///
    /// The text names types and functions with their schemas, which a reader may have no right to look into.
    /// It is the owner's text, so it is then read as the owner. Its functions still run as the reader.
    fn reading<T>(&self, holder: Relation, parse: impl Fn() -> Result<T>) -> Result<T> {
        let what =
            if self.name.is_empty() { "the priority".to_owned() } else { format!("rule \"{}\"", self.name) };
        let context = format!("reading {what} of {}", holder.name());
        let read = || Ok(in_context(&context, || portably(&parse)));
        if session::has_rights_of(holder.owner()) || !attempt::is_possible() {
            return read();
        }
        attempt(Tolerate::BadQueries, read).map_or_else(|| session::as_role(holder.owner(), read), Ok)
    }
}
