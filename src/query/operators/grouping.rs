//! GROUP BY, grouping sets, aggregates and HAVING.

use std::cell::Cell;
use std::rc::Rc;

use super::block::{Block, project};
use super::node::{Aggregate, Node, Operator, reference};
use super::planner::{Origin, Planner};
use crate::error::Result;
use crate::pg::ast::build::Piece;
use crate::pg::ast::expr::{Column, Expr, Form};
use crate::pg::value::types::Type;
use crate::query::scope::Scope;

/// What is above a level's groups, with the columns that stand for it. The expressions are as written.
#[derive(Default)]
struct Parts {
    /// Each with its place among the targets, unless it only depends on a PRIMARY KEY that is grouped by.
    keys: Vec<(Column, Expr, Option<usize>)>,
    calls: Vec<(Column, Expr)>,
    /// `GROUPING (...)`, with the targets that it asks about.
    groupings: Vec<(Column, Vec<usize>)>,
}

impl Planner<'_, '_> {
    /// The rows of a node, each once.
    pub(super) fn without_copies(&self, input: Rc<Node>) -> Rc<Node> {
        let (keys, columns) = ((0..input.columns.len()).collect(), input.columns.clone());
        let (calls, conditions, totals) = Default::default();
        self.names.node(
            Operator::Aggregate(Aggregate { input, keys, calls, whole: false, conditions, totals }),
            columns,
        )
    }

    /// The value of one call over all rows of a block. The call reads the block's columns.
    pub(super) fn aggregate_all(&mut self, mut block: Block, call: Expr) -> Result<(Rc<Node>, Expr)> {
        let (column, mut inputs) = (self.names.fresh(call.of(), true), Vec::new());
        let calls = vec![self.over_inputs(call, &mut block, &mut inputs)?];
        let (input, (keys, conditions, totals)) = (block.lower(&inputs, &self.names), Default::default());
        let aggregate = Aggregate { input, keys, calls, whole: true, conditions, totals };
        let columns = vec![column, self.names.fresh(Type::INT4, true)];
        Ok((self.names.node(Operator::Aggregate(aggregate), columns), reference(column)))
    }

    /// A call whose arguments and filter are among the `inputs`, which it adds to.
    fn over_inputs(
        &mut self,
        call: Expr,
        block: &mut Block,
        inputs: &mut Vec<(Column, Expr)>,
    ) -> Result<Expr> {
        call.with_inputs(&mut |value| {
            let value = self.value(block, value)?;
            if inputs.iter().all(|(_, known)| !known.same(value)) {
                inputs.push((self.names.of(value), value));
            }
            Ok(reference(inputs.iter().find(|(_, known)| known.same(value)).expect("it was just added").0))
        })
    }

    /// An expression of the select list or of HAVING, over the columns of its level's groups.
    fn above_groups(&mut self, scope: &Scope, expr: Expr, parts: &mut Parts) -> Result<Expr> {
        self.copies.add(expr.size()?)?;
        expr.replaced(&mut |piece| {
            let column = match piece {
                Piece::Column(column) if column.level > 0 => column,
                Piece::Column(column) => {
                    let is_it =
                        |key: &(Column, Expr, _)| matches!(key.1.form(), Form::Column(own) if own == column);
                    if !parts.keys.iter().any(is_it) {
                        parts.keys.push((
                            self.key_column(scope, reference(column))?,
                            reference(column),
                            None,
                        ));
                    }
                    parts.keys.iter().find(|key| is_it(key)).expect("it was just added").0
                }
                Piece::Other(call) if call.as_aggregate().is_some() => {
                    if parts.calls.iter().all(|(_, known)| !known.same(call)) {
                        parts.calls.push((self.names.fresh(call.of(), true), call));
                    }
                    parts.calls.iter().find(|(_, known)| known.same(call)).expect("it was just added").0
                }
                Piece::Other(other) => match other.as_grouping(scope.query) {
                    Some(targets) => {
                        parts.groupings.push((self.names.fresh(other.of(), false), targets));
                        parts.groupings[parts.groupings.len() - 1].0
                    }
                    None => {
                        match parts.keys.iter().find(|key| key.1.same(other) && !other.columns().is_empty()) {
                            Some(key) => key.0,
                            None => return Ok(None),
                        }
                    }
                },
            };
            Ok(Some(reference(column)))
        })
    }

    fn key_column(&mut self, scope: &Scope, key: Expr) -> Result<Column> {
        let value = self.resolver(scope).resolve(key)?;
        Ok(self.names.of(value))
    }

    /// Makes `block` the level's groups that pass HAVING, and gives the targets over them.
    pub(super) fn group(&mut self, scope: &Scope, block: &mut Block) -> Result<Vec<Expr>> {
        let (query, mut parts) = (scope.query, Parts::default());
        let (sets, several) = (query.grouping_sets(), query.features().grouping_sets);
        // PostgreSQL too matches expressions with GROUP BY in this form.
        let written: Vec<Expr> =
            query.all_targets().into_iter().map(|own| query.without_aliases(own)).collect();
        self.check_equalities(&query.group_by(), &written)?;
        // A set may then have one of the two and lack the other, and which of them an expression reads differs
        // among the versions of PostgreSQL.
        let keys: Vec<Expr> =
            query.group_by().iter().map(|item| query.without_group_columns(written[item.target])).collect();
        if several
            && keys.iter().enumerate().any(|(place, key)| keys[..place].iter().any(|own| own.same(*key)))
        {
            return self.give_up("grouping sets with one expression as two keys");
        }
        for item in query.group_by() {
            parts.keys.push((
                self.key_column(scope, written[item.target])?,
                written[item.target],
                Some(item.target),
            ));
        }
        let mut above = |expr: Expr| self.above_groups(scope, expr, &mut parts);
        let targets = written.iter().map(|&target| above(target)).collect::<Result<Vec<_>>>()?;
        let having = query.having().map(|having| above(query.without_aliases(having))).transpose()?;
        let is_odd = |(_, key, target): &(Column, Expr, Option<usize>)| {
            target.is_none() || key.columns().iter().all(|column| column.level > 0)
        };
        if parts.keys.iter().any(|key| key.1.returns_set()) || (several && parts.keys.iter().any(is_odd)) {
            return self.give_up("grouping by a set-returning function, or grouping sets with a constant");
        }

        let (mut below, mut inputs, mut calls) = (std::mem::take(block), Vec::new(), Vec::new());
        for &(column, key, _) in &parts.keys {
            let key = self.resolver(scope).resolve(key)?;
            inputs.push((column, self.value(&mut below, key)?));
        }
        for &(_, call) in &parts.calls {
            let own = call.as_aggregate().expect("it was found as one");
            if own
                .direct_arguments()
                .iter()
                .any(|direct| direct.has_subquery() || !direct.columns().is_empty())
            {
                return self.give_up("an ordered-set aggregate whose direct argument is no constant");
            }
            if below.ordered && own.known().is_none() {
                return self.give_up("an aggregate that may depend on the order of a subquery's rows");
            }
            let call = self.resolver(scope).resolve(call)?;
            calls.push(self.over_inputs(call, &mut below, &mut inputs)?);
        }
        *block = Block::of(self.of_sets(below.lower(&inputs, &self.names), &parts, &calls, &sets));
        having.map_or(Ok(()), |having| self.condition(block, having))?;
        Ok(targets)
    }

    /// The groups of each set, with NULL for the keys that it leaves out. The input starts with the keys.
    fn of_sets(
        &mut self,
        mut input: Rc<Node>,
        parts: &Parts,
        calls: &[Expr],
        sets: &[Vec<usize>],
    ) -> Rc<Node> {
        let (totals, wanted) = (self.names.fresh(Type::INT4, true), Rc::<Cell<_>>::default());
        let values: Vec<Column> =
            parts.calls.iter().map(|call| call.0).chain((!calls.is_empty()).then_some(totals)).collect();
        if sets.len() > 1 {
            input = self.names.node(Operator::Shared(input.clone()), input.columns.clone());
        }
        let of_set = |set: &Vec<usize>| {
            let is_in = |key: usize| parts.keys[key].2.is_none_or(|target| set.contains(&target));
            let keys: Vec<usize> = (0..parts.keys.len()).filter(|&key| is_in(key)).collect();
            let columns = keys.iter().map(|&key| parts.keys[key].0).chain(values.iter().copied()).collect();
            let (input, calls, totals) = (input.clone(), calls.to_vec(), wanted.clone());
            let aggregate =
                Aggregate { input, keys, calls, whole: set.is_empty(), conditions: Vec::new(), totals };
            let key = |(place, key): (usize, &(Column, Expr, _))| {
                (key.0, if is_in(place) { reference(key.0) } else { Expr::null(key.0.of) })
            };
            let grouping = |(column, targets): &(Column, Vec<usize>)| {
                (
                    *column,
                    Expr::integer(
                        targets.iter().fold(0, |bits, target| bits << 1 | i32::from(!set.contains(target))),
                    ),
                )
            };
            let outputs = parts
                .keys
                .iter()
                .enumerate()
                .map(key)
                .chain(values.iter().map(|&value| (value, reference(value))));
            let outputs: Vec<_> = outputs.chain(parts.groupings.iter().map(grouping)).collect();
            project(
                self.names.node(Operator::Aggregate(aggregate), columns),
                Vec::new(),
                &outputs,
                &self.names,
            )
        };
        let nodes: Vec<Rc<Node>> = sets.iter().map(of_set).collect();
        let node = match &nodes[..] {
            [only] => only.clone(),
            _ => self.names.node(Operator::Union(nodes.clone()), nodes[0].columns.clone()),
        };
        if let Some(origins) = self.origins.as_mut().filter(|_| node.parameters.is_empty()) {
            let keys: Vec<Column> =
                parts.keys.iter().filter(|key| key.2.is_some()).map(|key| key.0).collect();
            for (call, (column, _)) in parts.calls.iter().enumerate() {
                origins.insert(
                    column.item,
                    Origin { node: node.clone(), keys: keys.clone(), call, totals, wanted: wanted.clone() },
                );
            }
        }
        node
    }
}
