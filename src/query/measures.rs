//! Which outputs of a query are measures: computed from an aggregate or a window function, and not grouped by.

use rustc_hash::FxHashMap;

use crate::catalog::{Catalog, Consistency};
use crate::error::Result;
use crate::pg::Oid;
use crate::pg::ast::build::{Piece, SubqueryKind};
use crate::pg::ast::entry::{Entry, EntryKind};
use crate::pg::ast::expr::{Column, Expr};
use crate::pg::ast::query::{Query, SetItem};
use crate::pg::catalog::relation::Kind;
use crate::pg::ffi::session;

pub fn measures(query: Query, catalog: &mut Catalog<'_>) -> Result<Vec<bool>> {
    Finder { catalog, queries: FxHashMap::default(), views: FxHashMap::default() }.outputs(query, &[])
}

struct Finder<'a, 'b> {
    catalog: &'a mut Catalog<'b>,
    queries: FxHashMap<usize, Vec<bool>>,
    views: FxHashMap<Oid, Query>,
}

impl Finder<'_, '_> {
    /// `around` has the queries that it is nested in, the innermost last.
    fn outputs(&mut self, query: Query, around: &[Query]) -> Result<Vec<bool>> {
        if let Some(known) = self.queries.get(&query.identity()) {
            return Ok(known.clone());
        }
        session::check_stack();
        // A recursive query meets itself.
        self.queries.insert(query.identity(), vec![false; query.outputs().len()]);
        let (levels, keys) = ([around, &[query]].concat(), query.group_by());
        let found = match query.set_operation() {
            Some(operation) => self.of_set(operation, &levels)?,
            None => {
                let output = |(place, output): (usize, Expr)| {
                    Ok(keys.iter().all(|key| key.target != place) && self.is_measure(output, &levels)?)
                };
                query.outputs().into_iter().enumerate().map(output).collect::<Result<_>>()?
            }
        };
        self.queries.insert(query.identity(), found.clone());
        Ok(found)
    }

    fn of_set(&mut self, item: SetItem, levels: &[Query]) -> Result<Vec<bool>> {
        session::check_stack();
        match item.operation() {
            Ok(operation) => {
                let [left, right] =
                    [self.of_set(operation.sides[0], levels)?, self.of_set(operation.sides[1], levels)?];
                Ok(left.into_iter().zip(right).map(|(left, right)| left || right).collect())
            }
            Err(place) => {
                Ok(self.of_entry(levels[levels.len() - 1].entry(place), levels)?.unwrap_or_default())
            }
        }
    }

    fn is_measure(&mut self, expr: Expr, levels: &[Query]) -> Result<bool> {
        let mut found = false;
        expr.replaced(&mut |piece| {
            match piece {
                Piece::Column(column) => found |= self.of_column(column, levels)?,
                Piece::Other(call) if call.as_aggregate().is_some() || call.is_window_call() => found = true,
                Piece::Other(other) => match other.as_subquery() {
                    None => {}
                    Some((SubqueryKind::Exists, _)) => return Ok(Some(other)),
                    Some((kind, query)) => {
                        found |= self.outputs(query, levels)?.contains(&true);
                        if let SubqueryKind::Any(test) | SubqueryKind::All(test) | SubqueryKind::Row(test) =
                            kind
                        {
                            found |= self.is_measure(test, levels)?;
                        }
                        return Ok(Some(other));
                    }
                },
            }
            Ok(None)
        })?;
        Ok(found)
    }

    fn of_column(&mut self, column: Column, levels: &[Query]) -> Result<bool> {
        let levels = &levels[..levels.len() - column.level];
        let query = levels[levels.len() - 1];
        let (entry, place) = (query.entry(column.item), usize::try_from(column.number - 1).ok());
        // Outside its aggregates, a query with groups reads only what it groups by.
        if query.features().grouped || column.number < 0 {
            return Ok(false);
        }
        if let (EntryKind::Aliases, Some(place)) = (entry.kind(), place) {
            return entry.alias(place).map_or(Ok(false), |alias| self.is_measure(alias, levels));
        }
        Ok(match (self.of_entry(entry, levels)?, place) {
            (Some(outputs), Some(place)) => outputs.get(place) == Some(&true),
            (Some(outputs), None) => outputs.contains(&true),
            (None, _) => false,
        })
    }

    /// `None` unless the entry is a query. A view with a key of its own is a table like any other.
    fn of_entry(&mut self, entry: Entry, levels: &[Query]) -> Result<Option<Vec<bool>>> {
        match (entry.kind(), Query::with_read_by(entry, levels)) {
            (EntryKind::Subquery(query), _) => self.outputs(query, levels).map(Some),
            (_, Some((out, query))) => self.outputs(query, &levels[..levels.len() - out]).map(Some),
            (EntryKind::Relation(named), _) if self.catalog.relation(named.id).kind == Kind::View => {
                if matches!(self.catalog.consistency(named)?, Consistency::Keyed(_)) {
                    return Ok(None);
                }
                let definition = *self
                    .views
                    .entry(named.id)
                    .or_insert_with(|| self.catalog.relation(named.id).definition());
                self.outputs(definition, &[]).map(Some)
            }
            _ => Ok(None),
        }
    }
}
