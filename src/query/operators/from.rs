//! The items of FROM.

use ocqa_engine::control::Control;

use super::block::{Block, Item, Side};
use super::node::{Operator, Test, reference};
use super::planner::{Level, Planner};
use crate::catalog::Consistency;
use crate::error::Result;
use crate::pg::ast::clauses::OuterJoin;
use crate::pg::ast::entry::{Entry, EntryKind};
use crate::pg::ast::expr::{Column, Expr};
use crate::pg::ast::parse::{MAX_TABLES, too_many_tables};
use crate::pg::ast::query::{FromForm, FromItem, Query};
use crate::pg::ffi::session;
use crate::query::scope::{Binding, Scope};
use crate::query::{Atom, Source, refuse};

impl Planner<'_, '_> {
    pub(super) fn atom(&mut self, block: &mut Block, name: String, source: Source) -> Result<usize> {
        if self.atoms.len() == MAX_TABLES {
            return Err(too_many_tables());
        }
        let (item, atom) = (self.atoms.len(), Atom::new(name, source));
        self.atoms.push(atom.clone());
        block.sequence.as_made |= matches!(atom.source, Source::Derived(_));
        block.items.push(Item::Atom(item, atom));
        Ok(item)
    }

    pub(super) fn join_item(&mut self, scope: &mut Scope, block: &mut Block, item: FromItem) -> Result<()> {
        session::check_stack();
        self.host.poll()?;
        match item.form() {
            FromForm::Entry(place) => {
                let binding = self.entry(scope, block, place)?;
                scope.bound.insert(place, binding);
                Ok(())
            }
            FromForm::Outer(_) => self.outer_join(scope, block, item.outer_join()),
            FromForm::Inner { items, condition } => {
                items.into_iter().try_for_each(|item| self.join_item(scope, block, item))?;
                self.written_condition(scope, block, condition)
            }
        }
    }

    fn written_condition(&mut self, scope: &Scope, block: &mut Block, condition: Option<Expr>) -> Result<()> {
        let condition = condition.map(|condition| self.resolver(scope).resolve(condition)).transpose()?;
        condition.map_or(Ok(()), |condition| self.condition(block, condition))
    }

    fn entry(&mut self, scope: &Scope, block: &mut Block, place: usize) -> Result<Binding> {
        let entry = scope.query.entry(place);
        if let EntryKind::Relation(named) = entry.kind() {
            let (relation, inherit) = (self.catalog.relation(named.id), named.inherit);
            let source = match self.catalog.consistency(named)? {
                Consistency::Clean(key) => Source::Clean { relation, inherit, key },
                Consistency::Keyed(keyed) => Source::Keyed { relation, inherit, keyed },
                Consistency::OverConflicts => {
                    let definition = refuse::expanded_view(relation, self.catalog)?;
                    if definition.has_outer_aggregate() {
                        return self.give_up("an aggregate that belongs to an outer query");
                    }
                    return self.subquery_entry(block, definition, relation.is_barrier());
                }
            };
            return Ok(Binding::Atom(self.atom(block, entry.name(), source)?));
        }
        let entry = entry.with_columns(&mut |column| self.resolver(scope).column_of(column))?;
        match entry.kind() {
            kind if !self.catalog.can_conflict(&entry.relations())? => {
                block.ordered |= matches!(kind, EntryKind::Subquery(query) if !query.order_by().is_empty());
                Ok(Binding::Atom(self.atom(block, entry.name(), Source::Derived(entry))?))
            }
            EntryKind::Subquery(query) if entry.is_barrier() && !entry.is_correlated() => {
                self.shared_entry(block, query)
            }
            EntryKind::Subquery(query) => self.subquery_entry(block, query.copy(), entry.is_barrier()),
            _ => self.computed_entry(block, entry),
        }
    }

    /// A function or a VALUES list with a subquery that can conflict, whose value is computed before it.
    fn computed_entry(&mut self, block: &mut Block, entry: Entry) -> Result<Binding> {
        let entry = entry.with_subqueries(&mut |expr| self.value(block, expr))?;
        Ok(Binding::Atom(self.atom(block, entry.name(), Source::Derived(entry))?))
    }

    /// A fence's rows are computed by themselves, so that no outer condition sees those that it hides.
    fn subquery_entry(&mut self, block: &mut Block, query: Query, fence: bool) -> Result<Binding> {
        let mut level = self.level(query)?;
        if fence {
            let ordered = level.block.ordered;
            level.block = Block { ordered, ..self.wrap(level.block, &mut level.outputs, |_, _| None) };
        }
        block.merge(level.block);
        Ok(Binding::Columns(level.outputs.into()))
    }

    /// A copy of a materialized WITH query. All copies read the same rows.
    fn shared_entry(&mut self, block: &mut Block, query: Query) -> Result<Binding> {
        if self.shared.iter().all(|(known, ..)| !known.same(query)) {
            let Level { block, outputs, .. } = self.level(query.copy())?;
            let sequence = block.sequence.clone();
            let values: Vec<Expr> = outputs.into_iter().chain(sequence.values()).collect();
            let node = self.with_fresh_columns(block, &values);
            self.shared.push((query, node, sequence));
        }
        let (_, node, mut sequence) =
            self.shared.iter().find(|(known, ..)| known.same(query)).expect("it was just added").clone();
        let columns: Vec<Column> =
            node.columns.iter().map(|&column| self.names.of(reference(column))).collect();
        let (outputs, keys) = columns.split_at(columns.len() - sequence.keys.len());
        let binding = Binding::Columns(outputs.iter().map(|&column| reference(column)).collect());
        sequence.keys.iter_mut().zip(keys).for_each(|((value, _), &key)| *value = reference(key));
        block.sequence.merge(sequence);
        block.items.push(Item::Rows(self.names.node(Operator::Shared(node), columns)));
        block.ordered |= !query.order_by().is_empty();
        Ok(binding)
    }

    fn outer_join(&mut self, scope: &mut Scope, block: &mut Block, join: OuterJoin) -> Result<()> {
        let (mut kept, mut nullable) = (Block::default(), Block::default());
        self.join_item(scope, &mut kept, join.kept)?;
        self.join_item(scope, &mut nullable, join.nullable)?;
        let mut matching = Block::default();
        self.written_condition(scope, &mut matching, join.condition)?;
        let with_condition = |mut block: Block| {
            block.merge(matching.clone());
            block
        };
        let computed = self.pad(scope, join.nullable)?;
        let optional =
            Item::Optional(Side { block: with_condition(nullable.clone()), computed: computed.clone() });
        if !join.full {
            block.merge(kept);
            block.items.push(optional);
            return Ok(());
        }
        let unmatched = Test { probe: None, negated: true, result: None };
        nullable.items.push(Item::Test(with_condition(kept.clone()).lower(&[], &self.names), unmatched));
        kept.items.push(optional);
        let sides =
            [Side { block: kept, computed: self.pad(scope, join.kept)? }, Side { block: nullable, computed }];
        block.items.push(Item::Either(Box::new(sides)));
        Ok(())
    }

    /// Gives the expressions that the subqueries in a nullable side compute columns of their own, which
    /// can then be NULL.
    fn pad(&mut self, scope: &mut Scope, side: FromItem) -> Result<Vec<(Column, Expr)>> {
        let mut computed = Vec::new();
        for place in side.places() {
            let binding = scope.bound.get_mut(&place);
            if !matches!(binding, Some(Binding::Atom(_))) && scope.query.reads_whole_row(place) {
                return self.give_up("the whole row of a subquery on the nullable side of an outer join");
            }
            if let Some(Binding::Columns(values)) = binding {
                let first = computed.len();
                computed.extend(values.iter().map(|&value| (self.names.of(value), value)));
                *values = computed[first..].iter().map(|&(column, _)| reference(column)).collect();
            }
        }
        Ok(computed)
    }
}
