//! The window functions of one level.

use super::block::Block;
use super::level::{ORDERED_SUBQUERY, sort_keys};
use super::node::{Operator, Windows, reference};
use super::planner::Planner;
use super::sequence::{Sequence, last_sort_first};
use crate::error::Result;
use crate::pg::ast::build::Piece;
use crate::pg::ast::clauses::{SortItem, Window};
use crate::pg::ast::expr::{Column, Expr};
use crate::pg::ast::query::Query;

impl Planner<'_, '_> {
    /// The block's rows with the values of the window functions, which the targets then read as columns.
    pub(super) fn windows(&mut self, query: Query, mut block: Block, targets: &mut [Expr]) -> Result<Block> {
        let mut windows = query.windows();
        for window in &windows {
            self.check_equalities(&window.partition, targets)?;
            if window.offsets().any(|offset| offset.has_subquery() || !offset.columns().is_empty()) {
                return self.give_up("a window frame that is no constant");
            }
            if window.keys().any(|item| targets[item.target].returns_set()) {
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
        let mut below = std::mem::take(&mut block.sequence);
        let carried: Vec<usize> = below.values().map(&mut add).collect();
        let (input, places) = self.close(block, &values);
        for ((value, _), place) in below.keys.iter_mut().zip(carried) {
            *value = reference(input.columns[places[place]]);
        }
        for item in windows.iter_mut().flat_map(|window| window.partition.iter_mut().chain(&mut window.order))
        {
            item.target = places[item.target];
        }
        let is_common = |place: &usize| {
            windows.iter().all(|window| window.partition.iter().any(|item| item.target == *place))
        };
        let partition = (0..input.columns.len()).filter(is_common).collect();
        let mut columns = input.columns.iter().copied().chain(calls.iter().map(|call| call.0)).collect();
        let over_input =
            |call: Expr| call.with_columns(&mut |column| Ok(reference(input.columns[places[column.item]])));
        let calls = numbered.into_iter().map(over_input).collect::<Result<_>>()?;
        let order = sort_keys(&windows[0].order, &(0..input.columns.len()).collect::<Vec<_>>());
        let mut own = Windows { input, windows, calls, partition, order, top: None };
        let mut sequence =
            if self.is_cut { self.sequence_of(&mut own, &mut columns) } else { Sequence::default() };
        sequence.merge(below);
        Ok(Block { sequence, ..Block::of(self.names.node(Operator::Windows(own), columns)) })
    }

    /// The order in which PostgreSQL gives the rows of these windows. Where a call tells peers apart, as `lag`
    /// does, the first of them has to come first, so this adds a call that numbers them, with its column.
    fn sequence_of(&mut self, own: &mut Windows, columns: &mut Vec<Column>) -> Sequence {
        let is_used = |window: &&Window| own.calls.iter().any(|&call| window.has_call(call));
        let mut used: Vec<&Window> = own.windows.iter().filter(is_used).collect();
        last_sort_first(&mut used);
        let items = used.iter().flat_map(|window| window.keys()).filter(|item| item.sorts());
        let mut keys: Vec<_> = items.map(|item| (reference(columns[item.target]), item)).collect();
        for window in used {
            if !own.calls.iter().any(|&call| window.tells_peers_apart(call)) {
                continue;
            }
            let call = own.calls.iter().position(|&call| window.has_row_number(call)).unwrap_or_else(|| {
                let place = window.place_among_peers();
                columns.push(self.names.fresh(place.of(), true));
                own.calls.push(place);
                own.calls.len() - 1
            });
            keys.push((reference(columns[own.input.columns.len() + call]), SortItem::ascending_bigint()));
        }
        Sequence { keys, ..Sequence::default() }
    }
}
