//! The state of planning one query. Its steps are in the files beside this one.

use std::cell::Cell;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::block::Block;
use super::node::{Names, Node, TotalsFor, bare_column, place_of, reference};
use super::sequence::Sequence;
use crate::catalog::Catalog;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::clauses::SortItem;
use crate::pg::ast::expr::{Column, Expr};
use crate::pg::ast::query::Query;
use crate::pg::statement::executor::PlanOptions;
use crate::query::Atom;
use crate::query::scope::{Copies, Resolver, Scope};

/// The name of a construct that no operator answers.
#[derive(Clone, Copy)]
pub struct Unplanned(pub &'static str);

/// The rows of a query.
pub struct Level {
    pub block: Block,
    pub outputs: Vec<Expr>,
    /// Its ORDER BY.
    pub order: Vec<(Expr, SortItem)>,
}

/// Where the value of an aggregate's call comes from.
#[derive(Clone)]
pub struct Origin {
    pub node: Rc<Node>,
    pub keys: Vec<Column>,
    pub call: usize,
    /// The column with the number of the group's totals, and the switch that has them computed.
    pub totals: Column,
    pub wanted: Rc<Cell<TotalsFor>>,
}

pub struct Planner<'a, 'b> {
    pub catalog: &'a mut Catalog<'b>,
    pub plan_options: Option<PlanOptions<'a>>,
    pub host: &'a Host,
    pub copies: Copies,
    pub names: Names,
    pub atoms: Vec<Atom>,
    /// The WITH queries that are computed once. The values of each one's sequence are its last columns.
    pub shared: Vec<(Query, Rc<Node>, Sequence)>,
    /// For a summary, by the item of the call's column.
    pub origins: Option<FxHashMap<usize, Origin>>,
    pub unplanned: Option<Unplanned>,
    /// Whether some level keeps only the first of its rows. Otherwise no sequence is of any use.
    pub is_cut: bool,
}

impl Planner<'_, '_> {
    /// Ends the planning, so that the query is run repair by repair.
    pub fn give_up<T>(&mut self, construct: &'static str) -> Result<T> {
        self.unplanned = Some(Unplanned(construct));
        Err(Error::unsupported(construct, ""))
    }

    pub fn resolver<'c>(&'c self, scope: &'c Scope) -> Resolver<'c> {
        Resolver { scopes: std::slice::from_ref(scope), atoms: &self.atoms, copies: &self.copies }
    }

    pub fn can_conflict(&mut self, query: Query) -> Result<bool> {
        self.catalog.can_conflict(&query.relations())
    }

    /// Makes a block's operators, with a new column for each value, in order.
    pub fn with_fresh_columns(&mut self, block: Block, values: &[Expr]) -> Rc<Node> {
        let outputs: Vec<_> = values.iter().map(|&value| (self.names.of(value), value)).collect();
        block.lower(&outputs, &self.names)
    }

    /// Makes a block's operators, and gives the place of each value among their columns. A column of the
    /// block keeps its name, and an aggregate's brings along the number of its totals.
    pub fn close(&mut self, block: Block, values: &[Expr]) -> (Rc<Node>, Vec<usize>) {
        let (own, mut outputs, mut places) = (block.provides(), Vec::<(Column, Expr)>::new(), Vec::new());
        for &value in values {
            let kept = bare_column(value).filter(|column| own.contains(&column.item));
            places.push(outputs.iter().position(|(_, known)| known.same(value)).unwrap_or_else(|| {
                outputs.push((kept.unwrap_or_else(|| self.names.of(value)), value));
                outputs.len() - 1
            }));
        }
        let columns: Vec<Column> = outputs.iter().map(|output| output.0).collect();
        let origins = columns.iter().filter_map(|column| self.origins.as_ref()?.get(&column.item));
        let totals = super::node::distinct_columns(origins.map(|origin| origin.totals));
        let totals = totals.into_iter().filter(|&totals| place_of(&columns, totals).is_none());
        outputs.extend(totals.map(|totals| (totals, reference(totals))));
        (block.lower(&outputs, &self.names), places)
    }

    /// As [`Planner::close`], with the block of the node that `wrap` puts on top, and the values in it. `wrap` gets the
    /// places of the values and then those of the block's sequence, which the new block has too.
    pub fn wrap(
        &mut self,
        mut block: Block,
        values: &mut [Expr],
        wrap: impl FnOnce(Rc<Node>, &[usize]) -> Option<super::node::Operator>,
    ) -> Block {
        let mut sequence = std::mem::take(&mut block.sequence);
        let all: Vec<Expr> = values.iter().copied().chain(sequence.values()).collect();
        let (input, places) = self.close(block, &all);
        let carried = values.iter_mut().chain(sequence.keys.iter_mut().map(|(value, _)| value));
        carried.zip(&places).for_each(|(value, &place)| *value = reference(input.columns[place]));
        let wrapped =
            wrap(input.clone(), &places).map(|operator| self.names.node(operator, input.columns.clone()));
        Block { sequence, ..Block::of(wrapped.unwrap_or(input)) }
    }
}
