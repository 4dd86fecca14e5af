//! One level of a query, clause by clause, in the order in which SQL applies them.

use std::rc::Rc;

use ocqa_engine::control::Control;

use super::block::{Block, Item};
use super::node::{Limit, Names, Node, Operator, TotalsFor, Windows, bare_column, reference};
use super::planner::{Level, Planner, Unplanned};
use crate::catalog::Catalog;
use crate::error::Result;
use crate::host::Host;
use crate::pg::build::Piece;
use crate::pg::clauses::{SetOperator, SortItem};
use crate::pg::entry::EntryKind;
use crate::pg::executor::PlanOptions;
use crate::pg::expr::{Column, Expr};
use crate::pg::query::{Query, SetItem, SortKey};
use crate::pg::session;
use crate::query::scope::{Copies, Scope};
use crate::query::{Atom, Source, withs};

const ORDERED_SUBQUERY: &str = "a step that depends on the order of a subquery's rows";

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

fn sort_keys(items: &[SortItem], places: &[usize]) -> Vec<SortKey> {
    let key = |item: &SortItem| SortKey {
        column: places[item.target],
        operator: item.operator(),
        nulls_first: item.nulls_first(),
    };
    items.iter().map(key).collect()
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
        let mut targets = match query.set_operation() {
            Some(operation) => {
                let node = self.set_item(query, operation, &mut block.ordered)?;
                block.items.push(Item::Rows(node.clone()));
                node.columns.iter().map(|&column| reference(column)).collect()
            }
            None => self.select(query, &mut block)?,
        };
        if !query.distinct().is_empty() {
            block = self.distinct(query, block, &mut targets)?;
        }
        block = self.limit(query, block, &mut targets)?;
        block.ordered |= !order_by.is_empty();
        let order = order_by.into_iter().map(|item| (targets[item.target], item)).collect();
        targets.truncate(query.outputs().len());
        Ok(Level { block, outputs: targets, order })
    }

    /// From FROM to the select list. Gives the values of all targets.
    fn select(&mut self, query: Query, block: &mut Block) -> Result<Vec<Expr>> {
        let (features, mut scope) = (query.features(), Scope { query, bound: Default::default() });
        self.join_item(&mut scope, block, query.from())?;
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
        if features.set_returning {
            let ordered = block.ordered;
            *block = Block { ordered, ..self.wrap(std::mem::take(block), &mut targets, |_, _| None) };
        }
        Ok(targets)
    }

    /// Sets `ordered` if it passes on the order of some operand.
    fn set_item(&mut self, query: Query, item: SetItem, ordered: &mut bool) -> Result<Rc<Node>> {
        let Ok(operation) = item.operation() else { unreachable!("a leaf is planned with its operation") };
        let (mut sides, mut any_ordered) = (Vec::new(), false);
        for side in operation.sides {
            let (block, outputs) = match side.operation() {
                Ok(_) => {
                    session::check_stack();
                    let node = self.set_item(query, side, &mut any_ordered)?;
                    (Block::of(node.clone()), node.columns.iter().map(|&column| reference(column)).collect())
                }
                Err(place) => {
                    let EntryKind::Subquery(leaf) = query.entry(place).kind() else {
                        unreachable!("operands are subqueries")
                    };
                    let level = self.level(leaf)?;
                    any_ordered |= level.block.ordered;
                    (level.block, level.outputs)
                }
            };
            let cast =
                outputs.iter().zip(&operation.types).map(|(output, &of)| output.cast(of).relabeled(of));
            sides.push(self.with_fresh_columns(block, &cast.collect::<Vec<_>>()));
        }
        let column =
            |(place, &of)| self.names.fresh(of, sides.iter().any(|side: &Rc<Node>| side.varying[place]));
        let columns: Vec<Column> = operation.types.iter().enumerate().map(column).collect();
        let (operator, all) = (operation.operator, operation.all);
        *ordered |= any_ordered && all && operator == SetOperator::Union;
        Ok(match operator {
            SetOperator::Union if all => self.names.node(Operator::Union(sides), columns),
            SetOperator::Union => self.without_copies(self.names.node(Operator::Union(sides), columns)),
            _ => self
                .names
                .node(Operator::Set { operator, all, sides: [sides[0].clone(), sides[1].clone()] }, columns),
        })
    }

    pub(super) fn check_equalities(&mut self, items: &[SortItem], targets: &[Expr]) -> Result<()> {
        match items.iter().all(|item| item.has_own_equality(targets[item.target].of())) {
            true => Ok(()),
            false => self.give_up("grouping by another equality than the type's own"),
        }
    }

    fn distinct(&mut self, query: Query, block: Block, targets: &mut [Expr]) -> Result<Block> {
        let (items, order_by) = (query.distinct(), query.order_by());
        self.check_equalities(&items, targets)?;
        if !query.features().distinct_on {
            let listed: Vec<Expr> = items.iter().map(|item| targets[item.target]).collect();
            let input = self.with_fresh_columns(block, &listed);
            // A target that only GROUP BY or a window needed is of no further use.
            targets.iter_mut().for_each(|target| *target = Expr::null(target.of()));
            items
                .iter()
                .zip(&input.columns)
                .for_each(|(item, &column)| targets[item.target] = reference(column));
            return Ok(Block::of(self.without_copies(input)));
        }
        if block.ordered && order_by.len() <= items.len() {
            return self.give_up(ORDERED_SUBQUERY);
        }
        Ok(self.wrap(block, targets, |input, places| {
            let keys = items.iter().map(|item| places[item.target]).collect();
            Some(Operator::First { input, keys, order: sort_keys(&order_by, places) })
        }))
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
        if cuts && block.ordered && order_by.is_empty() {
            return self.give_up(ORDERED_SUBQUERY);
        }
        // OFFSET 0 cuts nothing, but it is a fence.
        let (ordered, with_ties) = (block.ordered && !cuts, features.with_ties);
        let limit = |input, places: &[usize]| {
            cuts.then(|| {
                Operator::Limit(Limit {
                    input,
                    order: sort_keys(&order_by, places),
                    offset,
                    count,
                    with_ties,
                })
            })
        };
        Ok(Block { ordered, ..self.wrap(block, targets, limit) })
    }

    fn windows(&mut self, query: Query, block: Block, targets: &mut [Expr]) -> Result<Block> {
        let mut windows = query.windows();
        for window in &windows {
            self.check_equalities(&window.partition, targets)?;
            if window.offsets().any(|offset| offset.has_subquery() || !offset.columns().is_empty()) {
                return self.give_up("a window frame that is no constant");
            }
            if window.partition.iter().chain(&window.order).any(|item| targets[item.target].returns_set()) {
                return self.give_up("a window over a set-returning function");
            }
            if block.ordered && window.order.is_empty() {
                return self.give_up(ORDERED_SUBQUERY);
            }
        }
        let (own, keys, mut calls) = (block.provides(), targets.to_vec(), Vec::<(Column, Expr)>::new());
        for target in targets.iter_mut() {
            *target = target.replaced(&mut |piece| match piece {
                Piece::Other(call) if call.is_window_call() => {
                    calls.push((self.names.fresh(call.of(), true), call));
                    Ok(Some(reference(calls[calls.len() - 1].0)))
                }
                _ => Ok(None),
            })?;
        }
        let passed =
            targets.iter().flat_map(|target| target.columns()).filter(|column| own.contains(&column.item));
        let mut values: Vec<Expr> = passed.map(reference).collect();
        let mut add = |value: Expr| {
            values.push(value);
            values.len() - 1
        };
        for item in windows.iter_mut().flat_map(|window| window.partition.iter_mut().chain(&mut window.order))
        {
            item.target = add(keys[item.target]);
        }
        let numbered = |call: Expr, add: &mut dyn FnMut(Expr) -> usize| {
            call.with_inputs(&mut |value| Ok(Expr::column(add(value), 1, value.of())))
        };
        let numbered = calls.iter().map(|call| numbered(call.1, &mut add)).collect::<Result<Vec<_>>>()?;
        let (input, places) = self.close(block, &values);
        for item in windows.iter_mut().flat_map(|window| window.partition.iter_mut().chain(&mut window.order))
        {
            item.target = places[item.target];
        }
        let is_common = |place: &usize| {
            windows.iter().all(|window| window.partition.iter().any(|item| item.target == *place))
        };
        let partition = (0..input.columns.len()).filter(is_common).collect();
        let columns = input.columns.iter().copied().chain(calls.iter().map(|call| call.0)).collect();
        let over_input =
            |call: Expr| call.with_columns(&mut |column| Ok(reference(input.columns[places[column.item]])));
        let calls = numbered.into_iter().map(over_input).collect::<Result<_>>()?;
        let order = sort_keys(&windows[0].order, &(0..input.columns.len()).collect::<Vec<_>>());
        let windows = Windows { input, windows, calls, partition, order, top: None };
        Ok(Block::of(self.names.node(Operator::Windows(windows), columns)))
    }
}
