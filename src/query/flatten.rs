//! Expands joins, views, subqueries and unions into a list of conjunctive queries.
//!
//! Answers are a set, so DISTINCT, GROUP BY and ORDER BY below the top change nothing, a subquery
//! under EXISTS or IN is a join, as is INTERSECT, and UNION or an OR of such subqueries is a choice of
//! branches. What adds columns to one atom's rows without reading conflicts becomes part of that atom.
//!
//! There is one exception. Those steps keep a single spelling of equal values such as 1.0 and 1.00, and a row
//! can thus make another's spelling disappear. A query that goes on to read the spelling takes another route.

use ocqa_engine::control::Control;

use super::partial::Partial;
use super::scope::{Binding, Copies, Resolver, Scope};
use super::{Branch, Source, refuse, withs};
use crate::catalog::{Catalog, Consistency};
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::clauses::{OuterJoin, SetOperator};
use crate::pg::ast::condition::any;
use crate::pg::ast::entry::{Entry, EntryKind, Named};
use crate::pg::ast::expr::{Expr, Form};
use crate::pg::ast::query::{FromForm, FromItem, Query, SetItem};
use crate::pg::catalog::relation::Kind;
use crate::pg::ffi::session;
use crate::pg::statement::executor::PlanOptions;
use crate::pg::statement::shaped;
use crate::pg::value::types::Type;

const MAX_BRANCHES: usize = 256;

/// The branches of `query`; with `exists`, those of that subquery of it, without outputs.
pub fn flatten(
    query: Query,
    exists: Option<Query>,
    catalog: &mut Catalog<'_>,
    plan_options: Option<PlanOptions<'_>>,
    host: &Host,
) -> Result<Vec<Branch>> {
    let mut flattener = Flattener { catalog, plan_options, host, copies: Copies::default() };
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
    plan_options: Option<PlanOptions<'a>>,
    host: &'a Host,
    copies: Copies,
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
                return Err(refuse::not_conjunctive(format!(
                    "unions and ORs of subqueries that multiply to more than {MAX_BRANCHES} branches"
                )));
            }
        }
        Ok(partials)
    }

    fn resolve(&self, partial: &Partial, expr: Expr) -> Result<Expr> {
        let resolver =
            Resolver { scopes: &partial.scopes, atoms: &partial.branch.atoms, copies: &self.copies };
        self.blind_to_spellings(partial, resolver.resolve(expr)?)
    }

    fn resolve_entry(&self, partial: &Partial, entry: Entry) -> Result<Entry> {
        let resolver =
            Resolver { scopes: &partial.scopes, atoms: &partial.branch.atoms, copies: &self.copies };
        entry.with_columns(&mut |column| {
            let value = resolver.column_of(column)?;
            // A function may read its argument in any way, as a row that holds it could be.
            self.blind_to_spellings(partial, Expr::row(Type::RECORD, &[(String::new(), value)]))?;
            Ok(value)
        })
    }

    /// Refuses an expression that tells apart the spellings of a value that an earlier step has merged. A call
    /// that only looks at its query computes nothing that could be wrong.
    fn blind_to_spellings(&self, partial: &Partial, expr: Expr) -> Result<Expr> {
        match self.catalog.running && expr.tells_spellings_apart(&partial.merged)? {
            true => Err(refuse::not_conjunctive(
                "an expression that tells apart equal values after DISTINCT, GROUP BY or a set operation",
            )),
            false => Ok(expr),
        }
    }

    fn with_outputs(&self, mut partial: Partial, outputs: &[Expr]) -> Result<Vec<Partial>> {
        partial.branch.outputs =
            outputs.iter().map(|&output| self.resolve(&partial, output)).collect::<Result<_>>()?;
        Ok(vec![partial])
    }

    fn enter(&mut self, partial: &mut Partial, query: Query) -> Result<()> {
        self.copies.add(20)?;
        refuse::clauses(query)?;
        if !withs::expand(query, self.catalog, self.plan_options, &self.copies, self.host)? {
            return Err(refuse::not_conjunctive("WITH RECURSIVE"));
        }
        partial.scopes.push(Scope { query, bound: Default::default() });
        Ok(())
    }

    fn query(&mut self, mut partial: Partial, query: Query) -> Result<Vec<Partial>> {
        self.enter(&mut partial, query)?;
        let mut partials = match query.set_operation() {
            Some(operation) => self.set_item(partial, operation)?,
            None => {
                let mut partials = self.join_item(partial, query.with_inner_joins())?;
                let targets = query.all_targets();
                for partial in &mut partials {
                    let keys =
                        query.group_by().into_iter().map(|item| self.resolve(partial, targets[item.target]));
                    let keys = keys.collect::<Result<Vec<_>>>()?;
                    partial.merged.extend(keys);
                }
                if let Some(having) = query.having() {
                    partials = self.each(partials, |this, partial| this.condition(partial, having))?;
                }
                partials =
                    self.each(partials, |this, partial| this.with_outputs(partial, &query.outputs()))?;
                if query.features().set_returning {
                    partials = self.each(partials, Self::with_sets)?;
                }
                partials
            }
        };
        for partial in &mut partials {
            partial.scopes.pop();
            if !query.distinct().is_empty() {
                partial.merged.extend(&partial.branch.outputs);
            }
        }
        Ok(partials)
    }

    /// Has the outputs that return sets computed side by side, in an extension.
    fn with_sets(&mut self, mut partial: Partial) -> Result<Vec<Partial>> {
        let sets: Vec<Expr> =
            partial.branch.outputs.iter().copied().filter(|output| output.returns_set()).collect();
        sets.iter().try_for_each(|&output| refuse::subqueries(output, self.catalog))?;
        let entry = shaped::beside(&sets)?.as_entry("sets");
        let construct = "a set-returning function of the columns of several tables";
        let (atom, zero) =
            partial.extend(entry, None, None).ok_or_else(|| refuse::not_conjunctive(construct))?;
        for (number, output) in
            (zero + 1..).zip(partial.branch.outputs.iter_mut().filter(|output| output.returns_set()))
        {
            *output = Expr::column(atom, number, output.of());
        }
        Ok(vec![partial])
    }

    fn set_item(&mut self, partial: Partial, item: SetItem) -> Result<Vec<Partial>> {
        let operation = match item.operation() {
            Ok(operation) => operation,
            Err(place) => match partial.innermost().entry(place).kind() {
                EntryKind::Subquery(query) => return self.query(partial, query),
                _ => unreachable!("the operands of a set operation are subqueries"),
            },
        };
        let side = |this: &mut Self, partial: Partial, side: SetItem| {
            let mut partials = this.set_item(partial, side)?;
            for partial in &mut partials {
                let cast = |(output, &of): (&Expr, &Type)| {
                    this.blind_to_spellings(partial, output.cast(of).relabeled(of))
                };
                partial.branch.outputs =
                    partial.branch.outputs.iter().zip(&operation.types).map(cast).collect::<Result<_>>()?;
            }
            Ok(partials)
        };
        let mut partials = match operation.operator {
            SetOperator::Union => self.each(operation.sides, |this, own| side(this, partial.clone(), own))?,
            SetOperator::Intersect => {
                let left = side(self, partial, operation.sides[0])?;
                self.each(left, |this, partial| {
                    let own = partial.branch.outputs.clone();
                    let both = side(this, partial, operation.sides[1])?;
                    this.each(both, |this, mut partial| {
                        // PostgreSQL hands on the left operand's value, which may be spelled differently.
                        let others = std::mem::replace(&mut partial.branch.outputs, own.clone());
                        for (&left, right) in own.iter().zip(others) {
                            partial.add_condition(left.not_distinct_from(right), &this.copies)?;
                        }
                        Ok(vec![partial])
                    })
                })?
            }
            SetOperator::Except => return Err(refuse::not_conjunctive("EXCEPT")),
        };
        if operation.operator == SetOperator::Intersect || !operation.all {
            partials.iter_mut().for_each(|partial| partial.merged.extend(&partial.branch.outputs));
        }
        Ok(partials)
    }

    /// An outer join whose nullable side is one item that cannot conflict extends an atom of the other side.
    fn outer_join(&mut self, partial: Partial, join: OuterJoin, name: &str) -> Result<Vec<Partial>> {
        let refusal = || refuse::not_conjunctive(format!("outer joins ({name})"));
        let (FromForm::Entry(place), false) = (join.nullable.form(), join.full) else {
            return Err(refusal());
        };
        let written = partial.innermost().entry(place);
        let relation = match written.kind() {
            EntryKind::Relation(named) => match self.catalog.consistency(named)? {
                Consistency::Clean(_) => Some((self.catalog.relation(named.id), named.inherit)),
                _ => return Err(refusal()),
            },
            _ if self.catalog.can_conflict(&written.relations())? => return Err(refusal()),
            _ => None,
        };
        let kept = self.join_item(partial, join.kept)?;
        self.each(kept, |this, mut partial| {
            let entry = this.resolve_entry(&partial, written)?;
            partial.bind(place, Binding::Extension(Partial::UNPLACED, 0));
            let condition = this.resolve(&partial, join.condition.unwrap_or_else(|| Expr::boolean(true)))?;
            refuse::subqueries(condition, this.catalog)?;
            let (atom, zero) = partial.extend(entry, relation, Some(condition)).ok_or_else(refusal)?;
            partial.bind(place, Binding::Extension(atom, zero));
            Ok(vec![partial])
        })
    }

    /// A function or subquery that reads no conflicts, and the columns of one atom.
    fn lateral(&mut self, mut partial: Partial, place: usize, written: Entry) -> Result<Vec<Partial>> {
        let entry = self.resolve_entry(&partial, written)?;
        let refusal = || {
            refuse::not_conjunctive(format!("the LATERAL item {}, which reads several tables", entry.name()))
        };
        let (atom, zero) = partial.extend(entry, None, None).ok_or_else(refusal)?;
        partial.bind(place, Binding::Extension(atom, zero));
        Ok(vec![partial])
    }

    fn join_item(&mut self, partial: Partial, item: FromItem) -> Result<Vec<Partial>> {
        match item.form() {
            FromForm::Entry(place) => self.entry(partial, place),
            FromForm::Outer(name) => self.outer_join(partial, item.outer_join(), name),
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
        let clean = !self.catalog.can_conflict(&entry.relations())?;
        let (standalone, fenced) =
            (clean && !entry.is_correlated(), entry.is_barrier().then(|| partial.mark()));
        let expanded = match entry.kind() {
            EntryKind::Subquery(query) if !clean => self.query(partial, query)?,
            EntryKind::Subquery(query) if !standalone => match self.query(partial.clone(), query.copy()) {
                Err(error) if error.is_unsupported() => return self.lateral(partial, place, entry),
                expanded => expanded?,
            },
            EntryKind::Subquery(query) if fenced.is_none() => match self.if_plain(&partial, query)? {
                Some(expanded) => vec![expanded],
                None => return partial.with_atom(place, entry, Source::Derived(entry)),
            },
            _ if standalone => return partial.with_atom(place, entry, Source::Derived(entry)),
            EntryKind::Values => {
                self.each(entry.values(), |this, row| this.with_outputs(partial.clone(), &row))?
            }
            _ if clean => return self.lateral(partial, place, entry),
            _ => {
                return Err(refuse::not_conjunctive(format!(
                    "a subquery among the arguments of {}",
                    entry.name()
                )));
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
        match self.catalog.consistency(named)? {
            Consistency::Clean(key) => {
                if relation.kind == Kind::View
                    && relation.other_reader().is_none()
                    && !relation.is_barrier()
                    && let Some(expanded) = self.if_plain(&partial, relation.expansion()?)?
                {
                    return Ok(vec![expanded.bind_outputs(place, None)]);
                }
                partial.with_atom(place, entry, Source::Clean { relation, inherit, key })
            }
            Consistency::Keyed(keyed) => {
                partial.with_atom(place, entry, Source::Keyed { relation, inherit, keyed })
            }
            Consistency::OverConflicts => {
                let fenced = relation.is_barrier().then(|| partial.mark());
                let definition = refuse::expanded_view(relation, self.catalog)?;
                let expanded = self.query(partial, definition)?;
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
                choices.extend((!plain.is_empty()).then(|| any(&plain)));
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
                    partial.add_condition(this.blind_to_spellings(&partial, test)?, &this.copies)?;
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
