//! One level of a query, clause by clause, in the order in which SQL applies them.

use std::rc::Rc;

use ocqa_engine::control::Control;

use super::block::{Block, Item};
use super::node::{Limit, Names, Node, Operator, TotalsFor, bare_column, distinct_columns, reference};
use super::planner::{Level, Planner, Unplanned};
use super::sequence::Sequence;
use crate::catalog::Catalog;
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::clauses::{SetOperator, SortItem};
use crate::pg::ast::entry::EntryKind;
use crate::pg::ast::expr::{Column, Expr};
use crate::pg::ast::query::{Part, Query, SetItem, SortKey};
use crate::pg::ffi::session;
use crate::pg::statement::executor::PlanOptions;
use crate::query::scope::{Copies, Scope};
use crate::query::{Atom, Source, withs};

pub(super) const ORDERED_SUBQUERY: &str = "a step that depends on the order of a subquery's rows";

/// The operators of a whole query.
pub struct Tree {
    /// Its first columns are the query's.
    pub root: Rc<Node>,
    pub atoms: Vec<Atom>,
    /// For each output that is an aggregate's own value, how a summary finds its totals.
    pub totals: Vec<Option<TotalsAt>>,
}

#[derive(Clone, Copy)]
pub struct TotalsAt {
    /// The root's column with the number of the group's totals.
    pub column: usize,
    pub call: usize,
    /// Whether all rows of a group are rows of the query, with one answer.
    pub unfiltered: bool,
}

/// For a summary, `identifying` says of each output whether it identifies a row.
pub fn plan(
    query: Query,
    identifying: Option<&[bool]>,
    catalog: &mut Catalog<'_>,
    plan_options: Option<PlanOptions<'_>>,
    host: &Host,
) -> Result<std::result::Result<Tree, Unplanned>> {
    if query.has_outer_aggregate() {
        return Ok(Err(Unplanned("an aggregate that belongs to an outer query")));
    }
    let is_cut = [query]
        .into_iter()
        .chain(catalog.views())
        .try_fold(false, |any, own| cuts(own).map(|cuts| any || cuts))?;
    let mut planner = Planner {
        catalog,
        plan_options,
        host,
        copies: Copies::default(),
        names: Names::default(),
        atoms: Vec::new(),
        shared: Vec::new(),
        origins: identifying.map(|_| Default::default()),
        unplanned: None,
        is_cut,
    };
    let Level { block, mut outputs, .. } = match (planner.level(query.copy()), planner.unplanned) {
        (_, Some(unplanned)) => return Ok(Err(unplanned)),
        (level, None) => level?,
    };
    let (mut totals, own) = (Vec::new(), outputs.clone());
    let identifies = |key: &Column| {
        own.iter()
            .zip(identifying.into_iter().flatten())
            .any(|(&output, &is)| is && bare_column(output) == Some(*key))
    };
    for output in &own {
        let origin = bare_column(*output).and_then(|column| planner.origins.as_ref()?.get(&column.item));
        totals.push(origin.filter(|origin| origin.keys.iter().all(identifies)).map(|origin| {
            outputs.push(reference(origin.totals));
            // A group has one answer if what identifies it is the same in every repair.
            let is_fixed = |output: Expr| {
                let is_plain = |column: &Column| host.equalities.encoder(column.of).is_plain();
                bare_column(output).is_some_and(|column| origin.keys.contains(&column))
                    || (!planner.names.varies(output) && output.columns().iter().all(is_plain))
            };
            let unfiltered = block.only_node().is_some_and(|node| Rc::ptr_eq(node, &origin.node))
                && own.iter().zip(identifying.into_iter().flatten()).all(|(&own, &is)| !is || is_fixed(own));
            origin.wanted.set(if unfiltered { TotalsFor::Drawn } else { TotalsFor::All });
            TotalsAt { column: outputs.len() - 1, call: origin.call, unfiltered }
        }));
    }
    let root = planner.with_fresh_columns(block, &outputs);
    Ok(Ok(Tree { root, atoms: planner.atoms, totals }))
}

/// Whether a query, or one inside it, keeps only the first of some rows.
fn cuts(query: Query) -> Result<bool> {
    let mut cuts = false;
    query.for_each_part(&mut |part| {
        if let Part::Query(level) = part {
            let features = level.features();
            cuts |= features.limit.is_some() || features.offset.is_some() || features.distinct_on;
        }
        Ok(())
    })?;
    Ok(cuts)
}

pub(super) fn sort_keys(items: &[SortItem], places: &[usize]) -> Vec<SortKey> {
    items.iter().map(|item| item.at(places[item.target])).collect()
}

impl Planner<'_, '_> {
    /// The query is the planner's to change. Its references to outer queries are already resolved.
    pub(super) fn level(&mut self, query: Query) -> Result<Level> {
        session::check_stack();
        self.host.poll()?;
        self.copies.add(20)?;
        let (mut block, order_by) = (Block::default(), query.order_by());
        if !self.can_conflict(query)? {
            let item =
                self.atom(&mut block, "subquery".to_owned(), Source::Derived(query.as_entry("subquery")))?;
            let outputs =
                (1..).zip(query.outputs()).map(|(number, own)| Expr::column(item, number, own.of()));
            block.ordered = !order_by.is_empty();
            return Ok(Level { block, outputs: outputs.collect(), order: Vec::new() });
        }
        if !withs::expand(query, self.catalog, self.plan_options, &self.copies, self.host)? {
            return self.give_up("WITH RECURSIVE");
        }
        let features = query.features();
        let mut targets = match query.set_operation() {
            Some(operation) => {
                let level = self.set_item(query, operation)?;
                block = level.block;
                level.outputs
            }
            None => self.select(query, &mut block)?,
        };
        // PostgreSQL expands sets after its sort unless it sorts by one, and so after DISTINCT ON has picked its rows.
        let sorts_a_set =
            order_by.iter().chain(&query.distinct()).any(|item| targets[item.target].returns_set());
        let expands_late = features.distinct_on && !order_by.is_empty() && !sorts_a_set;
        if features.set_returning && !expands_late {
            block = self.expand_sets(block, &mut targets);
        }
        if features.distinct_on {
            block = self.distinct_on(query, block, &mut targets)?;
        } else if !query.distinct().is_empty() {
            block = self.distinct(query, block, &mut targets)?;
        }
        if features.set_returning && expands_late {
            block = self.expand_sets(block, &mut targets);
        }
        block = self.limit(query, block, &mut targets)?;
        block.ordered |= !order_by.is_empty();
        let order = order_by.into_iter().map(|item| (targets[item.target], item)).collect();
        targets.truncate(query.outputs().len());
        Ok(Level { block, outputs: targets, order })
    }

    /// From FROM to the windows. Gives the values of all targets, some of which may return sets.
    fn select(&mut self, query: Query, block: &mut Block) -> Result<Vec<Expr>> {
        let (features, mut scope) = (query.features(), Scope { query, bound: Default::default() });
        self.join_item(&mut scope, block, query.with_inner_joins())?;
        let resolved = match features.grouped {
            true => self.group(&scope, block)?,
            false => query
                .all_targets()
                .into_iter()
                .map(|target| self.resolver(&scope).resolve(target))
                .collect::<Result<_>>()?,
        };
        let mut targets =
            resolved.into_iter().map(|target| self.value(block, target)).collect::<Result<Vec<_>>>()?;
        if features.windows {
            *block = self.windows(query, std::mem::take(block), &mut targets)?;
        }
        Ok(targets)
    }

    /// A row for each element of the sets that the targets return.
    fn expand_sets(&mut self, mut block: Block, targets: &mut [Expr]) -> Block {
        block.sequence.merge(Sequence::AS_MADE);
        Block { ordered: block.ordered, ..self.wrap(block, targets, |_, _| None) }
    }

    fn set_item(&mut self, query: Query, item: SetItem) -> Result<Level> {
        session::check_stack();
        let operation = match item.operation() {
            Ok(operation) => operation,
            Err(place) => match query.entry(place).kind() {
                EntryKind::Subquery(leaf) => return self.level(leaf),
                _ => unreachable!("operands are subqueries"),
            },
        };
        let (mut sides, mut result) = (Vec::new(), Block::default());
        for side in operation.sides {
            let Level { block, outputs, .. } = self.set_item(query, side)?;
            if operation.all && operation.operator == SetOperator::Union {
                result.ordered |= block.ordered;
                result.sequence.append(&block.sequence);
            }
            let cast =
                outputs.iter().zip(&operation.types).map(|(output, &of)| output.cast(of).relabeled(of));
            sides.push(self.with_fresh_columns(block, &cast.collect::<Vec<_>>()));
        }
        let column =
            |(place, &of)| self.names.fresh(of, sides.iter().any(|side: &Rc<Node>| side.varying[place]));
        let columns: Vec<Column> = operation.types.iter().enumerate().map(column).collect();
        let (operator, all) = (operation.operator, operation.all);
        let node = match operator {
            SetOperator::Union if all => self.names.node(Operator::Union(sides), columns),
            SetOperator::Union => self.without_copies(self.names.node(Operator::Union(sides), columns)),
            _ => self
                .names
                .node(Operator::Set { operator, all, sides: [sides[0].clone(), sides[1].clone()] }, columns),
        };
        let outputs = node.columns.iter().map(|&column| reference(column)).collect();
        result.items.push(Item::Rows(node));
        Ok(Level { block: result, outputs, order: Vec::new() })
    }

    pub(super) fn check_equalities(&mut self, items: &[SortItem], targets: &[Expr]) -> Result<()> {
        match items.iter().all(|item| item.has_own_equality(targets[item.target].of())) {
            true => Ok(()),
            false => self.give_up("grouping by another equality than the type's own"),
        }
    }

    fn distinct(&mut self, query: Query, block: Block, targets: &mut [Expr]) -> Result<Block> {
        let items = query.distinct();
        self.check_equalities(&items, targets)?;
        let listed: Vec<Expr> = items.iter().map(|item| targets[item.target]).collect();
        let input = self.with_fresh_columns(block, &listed);
        // A target that only GROUP BY or a window needed is of no further use.
        targets.iter_mut().for_each(|target| *target = Expr::null(target.of()));
        items.iter().zip(&input.columns).for_each(|(item, &column)| targets[item.target] = reference(column));
        Ok(Block::of(self.without_copies(input)))
    }

    /// A target that returns a set is left to be computed on the rows that are picked.
    fn distinct_on(&mut self, query: Query, block: Block, targets: &mut [Expr]) -> Result<Block> {
        let (items, order_by) = (query.distinct(), query.order_by());
        self.check_equalities(&items, targets)?;
        if block.ordered && order_by.len() <= items.len() {
            return self.give_up(ORDERED_SUBQUERY);
        }
        let own = block.provides();
        let sets = targets.iter().filter(|target| target.returns_set());
        let read = sets.flat_map(|set| set.columns()).filter(|column| own.contains(&column.item));
        let read: Vec<Column> = distinct_columns(read);
        let now =
            targets.iter().map(|&target| if target.returns_set() { Expr::boolean(true) } else { target });
        let mut values: Vec<Expr> = now.chain(read.into_iter().map(reference)).collect();
        let (sequence, width) = (block.sequence.clone(), values.len());
        let mut block = self.wrap(block, &mut values, |input, places| {
            let keys = items.iter().map(|item| places[item.target]).collect();
            let ranking = sequence.after(sort_keys(&order_by, places), &places[width..]);
            Some(Operator::First { input, keys, ranking })
        });
        for (target, value) in targets.iter_mut().zip(values).filter(|(target, _)| !target.returns_set()) {
            *target = value;
        }
        let keys = items.into_iter().filter(|item| item.sorts()).map(|item| (targets[item.target], item));
        block.sequence = Sequence { keys: keys.collect(), ..Sequence::default() };
        Ok(block)
    }

    fn limit(&mut self, query: Query, block: Block, targets: &mut [Expr]) -> Result<Block> {
        let (features, order_by) = (query.features(), query.order_by());
        let number = |expr: Option<Expr>, absent: u64| match expr.map_or(Some(None), Expr::constant_bigint)? {
            Some(number) => u64::try_from(number).ok(),
            None => (!features.with_ties || absent == 0).then_some(absent),
        };
        let (Some(count), Some(offset)) = (number(features.limit, u64::MAX), number(features.offset, 0))
        else {
            return self.give_up("a LIMIT or OFFSET that is no constant count");
        };
        if features.limit.is_none() && features.offset.is_none() {
            return Ok(block);
        }
        let cuts = count != u64::MAX || offset > 0;
        if cuts && (block.ordered || block.sequence.is_lost) && order_by.is_empty() {
            return self.give_up(ORDERED_SUBQUERY);
        }
        // OFFSET 0 cuts nothing, but it is a fence.
        let (ordered, with_ties) = (block.ordered && !cuts, features.with_ties);
        let (sequence, width) = (block.sequence.clone(), targets.len());
        let limit = |input, places: &[usize]| {
            let ranking = sequence.after(sort_keys(&order_by, places), &places[width..]);
            cuts.then_some(Operator::Limit(Limit { input, ranking, offset, count, with_ties }))
        };
        Ok(Block { ordered, ..self.wrap(block, targets, limit) })
    }
}
