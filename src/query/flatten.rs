//! Expands joins, views, subqueries and unions into a list of conjunctive queries.
//!
//! Answers are a set, so DISTINCT, GROUP BY and ORDER BY below the top change nothing, a subquery
//! under EXISTS or IN is a join, and UNION or an OR of such subqueries is a choice of branches.

use ocqa_engine::control::Control;

use super::partial::Partial;
use super::scope::{Copies, Resolver, Scope};
use super::{Branch, Source, refuse};
use crate::catalog::{Catalog, Standing};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::entry::{Entry, EntryKind, Named};
use crate::pg::executor::{Manner, Plan};
use crate::pg::expr::{Expr, Form};
use crate::pg::parse::{MAX_TABLES, too_many_tables};
use crate::pg::query::{FromForm, FromItem, Query, SetForm, SetItem};
use crate::pg::relation::Kind;
use crate::pg::session;
use crate::pg::store::Store;
use crate::pg::with::With;

const MAX_BRANCHES: usize = 256;

/// The branches of `query`; with `exists`, those of that subquery of it, without outputs.
pub fn flatten(
    query: Query,
    exists: Option<Query>,
    catalog: &mut Catalog<'_>,
    manner: Option<Manner<'_>>,
    host: &Host,
) -> Result<Vec<Branch>> {
    let mut flattener = Flattener { catalog, manner, host, copies: Copies::default(), with_copies: 0 };
    let mut partial = Partial::default();
    if let Some(subquery) = exists {
        subquery.drop_positive_limit();
        flattener.enter(&mut partial, query)?;
    }
    let partials = flattener.query(partial, exists.unwrap_or(query))?;
    let mut branches: Vec<Branch> = partials.into_iter().map(|partial| partial.branch).collect();
    for branch in &mut branches {
        if exists.is_some() {
            branch.outputs.clear();
        }
        for &expr in branch.conditions.iter().chain(&branch.outputs) {
            refuse::subqueries(expr, catalog)?;
        }
    }
    Ok(branches)
}

struct Flattener<'a, 'b> {
    catalog: &'a mut Catalog<'b>,
    manner: Option<Manner<'a>>,
    host: &'a Host,
    copies: Copies,
    with_copies: usize,
}

impl Flattener<'_, '_> {
    /// Gathers the branches that `step` makes of each choice.
    fn each<T>(
        &mut self,
        choices: impl IntoIterator<Item = T>,
        mut step: impl FnMut(&mut Self, T) -> Result<Vec<Partial>>,
    ) -> Result<Vec<Partial>> {
        session::check_stack();
        let mut partials = Vec::new();
        for choice in choices {
            self.host.poll()?;
            partials.extend(step(self, choice)?);
            if partials.len() > MAX_BRANCHES {
                return Err(Error::limit(format!(
                    "the query expands to more than {MAX_BRANCHES} UNION branches"
                ))
                .detail("Joining unions, or ORs of subqueries, multiplies their branches."));
            }
        }
        Ok(partials)
    }

    fn resolve(&self, partial: &Partial, expr: Expr) -> Result<Expr> {
        Resolver { scopes: &partial.scopes, atoms: &partial.branch.atoms, copies: &self.copies }.resolve(expr)
    }

    fn with_outputs(&self, mut partial: Partial, outputs: &[Expr]) -> Result<Vec<Partial>> {
        partial.branch.outputs =
            outputs.iter().map(|&output| self.resolve(&partial, output)).collect::<Result<_>>()?;
        Ok(vec![partial])
    }

    fn enter(&mut self, partial: &mut Partial, query: Query) -> Result<()> {
        self.copies.add(20)?;
        refuse::clauses(query)?;
        query.drop_unread_withs()?;
        for with in query.withs().into_iter().filter(|with| with.is_materialized()) {
            self.store(with)?;
        }
        if query.withs().iter().any(|with| with.is_recursive()) {
            return Err(Error::unsupported(
                "WITH RECURSIVE over a relation that can have conflicts",
                "Write the recursion out to a fixed depth, as a UNION of joins.",
            ));
        }
        // Last first: each copy is then of the text as written, and copies are what is counted.
        for with in query.withs().into_iter().rev() {
            with.inline(&mut || {
                self.with_copies += 1;
                if self.with_copies > MAX_TABLES { Err(too_many_tables()) } else { Ok(self.host.poll()?) }
            })?;
        }
        partial.scopes.push(Scope { query, bound: Default::default() });
        Ok(())
    }

    /// Computes a WITH query once, as PostgreSQL would, if it is the same in every repair.
    fn store(&mut self, with: With) -> Result<()> {
        let Some(statement) = with.statement()? else { return Ok(()) };
        if self.catalog.can_conflict(&statement.relations())? {
            return Ok(());
        }
        let name = format!("with_{}_{}", self.host.stores.borrow().len() + 1, with.name());
        let mut store = Store::new(&name, with.columns())?;
        if let Some(manner) = self.manner {
            Plan::new(&statement, manner).for_each(self.host, |row| {
                store.push(row.iter());
                Ok(())
            })?;
        }
        with.read_from(&store)?;
        self.host.stores.borrow_mut().push(store);
        Ok(())
    }

    fn query(&mut self, mut partial: Partial, query: Query) -> Result<Vec<Partial>> {
        self.enter(&mut partial, query)?;
        let mut partials = match query.set_operation() {
            Some(operation) => self.set_item(partial, operation)?,
            None => {
                let mut partials = self.join_item(partial, query.from())?;
                if let Some(having) = query.having() {
                    partials = self.each(partials, |this, partial| this.condition(partial, having))?;
                }
                self.each(partials, |this, partial| this.with_outputs(partial, &query.outputs()))?
            }
        };
        for partial in &mut partials {
            partial.scopes.pop();
        }
        Ok(partials)
    }

    fn set_item(&mut self, partial: Partial, item: SetItem) -> Result<Vec<Partial>> {
        match item.form() {
            SetForm::Entry(place) => match partial.innermost().entry(place).kind() {
                EntryKind::Subquery(query) => self.query(partial, query),
                _ => unreachable!("the operands of a set operation are subqueries"),
            },
            SetForm::Union { sides, types } => {
                let mut partials = self.each(sides, |this, side| this.set_item(partial.clone(), side))?;
                for (output, &of) in
                    partials.iter_mut().flat_map(|partial| partial.branch.outputs.iter_mut().zip(&types))
                {
                    *output = output.cast(of).relabeled(of);
                }
                Ok(partials)
            }
            SetForm::Intersect => {
                Err(Error::unsupported("INTERSECT", "Write it as a join, or with IN or EXISTS."))
            }
            SetForm::Except => Err(Error::unsupported("EXCEPT", refuse::ON_A_REPAIR)),
        }
    }

    fn join_item(&mut self, partial: Partial, item: FromItem) -> Result<Vec<Partial>> {
        match item.form() {
            FromForm::Entry(place) => self.entry(partial, place),
            FromForm::Outer(name) => Err(Error::unsupported(
                format!("outer joins ({name})"),
                format!(
                    "Use an inner join, or move an outer join of tables without conflicts into a subquery. {}",
                    refuse::ON_A_REPAIR
                ),
            )),
            FromForm::Inner { items, condition } => {
                let mut partials = vec![partial];
                for item in items {
                    partials = self.each(partials, |this, partial| this.join_item(partial, item))?;
                }
                match condition {
                    Some(condition) => {
                        self.each(partials, |this, partial| this.condition(partial, condition))
                    }
                    None => Ok(partials),
                }
            }
        }
    }

    fn entry(&mut self, partial: Partial, place: usize) -> Result<Vec<Partial>> {
        let entry = partial.innermost().entry(place);
        if let EntryKind::Relation(named) = entry.kind() {
            return self.relation(partial, place, entry, named);
        }
        // PostgreSQL can run, as it stands, whatever reads no conflicts and nothing beside it.
        let standalone = !self.catalog.can_conflict(&entry.relations())? && !entry.is_correlated();
        let fenced = entry.is_barrier().then(|| partial.mark());
        let expanded = match entry.kind() {
            EntryKind::Subquery(query) if !standalone => self.query(partial, query)?,
            EntryKind::Subquery(query) if fenced.is_none() => match self.if_plain(&partial, query)? {
                Some(expanded) => vec![expanded],
                None => return partial.with_atom(place, entry, Source::Derived(entry)),
            },
            _ if standalone => return partial.with_atom(place, entry, Source::Derived(entry)),
            EntryKind::Values => {
                self.each(entry.values(), |this, row| this.with_outputs(partial.clone(), &row))?
            }
            _ => {
                return Err(Error::unsupported(
                    format!(
                        "the LATERAL function {} in FROM, whose arguments come from a table",
                        entry.name()
                    ),
                    "Test membership with = ANY (array), or store the function's rows in a table.",
                ));
            }
        };
        Ok(expanded.into_iter().map(|partial| partial.bind_outputs(place, fenced)).collect())
    }

    /// Expands a query that reads no conflicts if it is a plain join, so that it is decomposed with the rest.
    fn if_plain(&mut self, partial: &Partial, query: Query) -> Result<Option<Partial>> {
        if query.set_operation().is_some() || query.withs().iter().any(|with| with.is_materialized()) {
            return Ok(None);
        }
        match self.query(partial.clone(), query) {
            Ok(mut expanded) => Ok(expanded.pop().filter(|_| expanded.is_empty())),
            Err(error) if error.is_unsupported() => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn relation(
        &mut self,
        partial: Partial,
        place: usize,
        entry: Entry,
        named: Named,
    ) -> Result<Vec<Partial>> {
        let (relation, inherit) = (self.catalog.relation(named.id), named.inherit);
        match self.catalog.standing(named)? {
            Standing::Clean(key) => {
                if relation.kind == Kind::View
                    && relation.other_reader().is_none()
                    && !relation.is_barrier()
                    && let Some(expanded) = self.if_plain(&partial, relation.definition())?
                {
                    return Ok(vec![expanded.bind_outputs(place, None)]);
                }
                partial.with_atom(place, entry, Source::Clean { relation, inherit, key })
            }
            Standing::Keyed(keyed) => {
                partial.with_atom(place, entry, Source::Keyed { relation, inherit, keyed })
            }
            Standing::OverConflicts => {
                refuse::owners_rights(relation, self.catalog)?;
                let (definition, fenced) =
                    (relation.definition(), relation.is_barrier().then(|| partial.mark()));
                definition.use_callers_rights();
                let expanded = self.query(partial, definition).map_err(|error| match error.0.detail {
                    None => error.detail(format!("This is in the definition of view {}.", relation.name())),
                    Some(_) => error,
                })?;
                Ok(expanded.into_iter().map(|partial| partial.bind_outputs(place, fenced)).collect())
            }
        }
    }

    fn condition(&mut self, mut partial: Partial, condition: Expr) -> Result<Vec<Partial>> {
        let conflicting = refuse::conflicting_subquery(condition, self.catalog)?.is_some();
        match condition.form() {
            Form::And(terms) if conflicting => terms.into_iter().try_fold(vec![partial], |partials, term| {
                self.each(partials, |this, partial| this.condition(partial, term))
            }),
            Form::Or(terms) if conflicting => {
                let (mut choices, mut plain) = (Vec::new(), Vec::new());
                for term in terms {
                    match refuse::conflicting_subquery(term, self.catalog)? {
                        Some(_) => choices.push(term),
                        None => plain.push(term),
                    }
                }
                choices.extend((!plain.is_empty()).then(|| Expr::or(&plain)));
                self.each(choices, |this, choice| this.condition(partial.clone(), choice))
            }
            Form::Exists(query) if conflicting => {
                query.drop_positive_limit();
                self.query(partial, query)
            }
            Form::Any { test, query } if conflicting => {
                let partials = self.query(partial, query)?;
                self.each(partials, |this, mut partial| {
                    let test =
                        this.resolve(&partial, test)?.with_subquery_outputs(&partial.branch.outputs)?;
                    partial.add_condition(test, &this.copies)?;
                    Ok(vec![partial])
                })
            }
            _ => {
                partial.add_condition(self.resolve(&partial, condition)?, &self.copies)?;
                Ok(vec![partial])
            }
        }
    }
}
