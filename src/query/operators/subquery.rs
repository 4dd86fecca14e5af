//! Subqueries in conditions and in values. Those that read no conflicts stay in their expressions.

use std::rc::Rc;

use super::block::{Block, Item};
use super::node::{Node, Operator, Test, reference};
use super::planner::{Level, Planner};
use crate::error::Result;
use crate::pg::ast::build::{Piece, SubqueryKind};
use crate::pg::ast::condition::{any, may_hold, nullness};
use crate::pg::ast::expr::{Column, Expr, Form};
use crate::pg::ast::query::Query;
use crate::pg::ffi::session;
use crate::pg::value::sort::Comparison;
use crate::pg::value::types::Type;
use crate::query::refuse;

fn conjuncts(condition: Expr) -> Vec<Expr> {
    if let Form::And(terms) = condition.form() { terms } else { vec![condition] }
}

/// Whether a value is equal to at most one of some distinct others. A `timestamptz` can equal two `timestamp`s.
fn matches_one_value(one: Type, others: Type) -> bool {
    one.base() == others.base() || (one.is_integer() && others.is_integer())
}

impl Planner<'_, '_> {
    fn conflicting(&mut self, expr: Expr) -> Result<Option<(SubqueryKind, Query)>> {
        match expr.as_subquery() {
            Some((kind, query)) if self.can_conflict(query)? => Ok(Some((kind, query.copy()))),
            _ => Ok(None),
        }
    }

    /// Keeps the rows of a block that meet a resolved condition.
    pub(super) fn condition(&mut self, block: &mut Block, condition: Expr) -> Result<()> {
        session::check_stack();
        let (negated, inner) = match condition.form() {
            Form::And(terms) => return terms.into_iter().try_for_each(|term| self.condition(block, term)),
            Form::Not(inner) => (true, inner),
            _ => (false, condition),
        };
        if let Some((kind @ (SubqueryKind::Exists | SubqueryKind::Any(_) | SubqueryKind::All(_)), query)) =
            self.conflicting(inner)?
        {
            return self.test(block, kind, query, Test { probe: None, negated, result: None });
        }
        // A comparison with a scalar subquery searches its values, where a filter would try each.
        if let Form::Operator { left, right, .. } = condition.form()
            && let Some(side) = [right, left].into_iter().find(|side| side.has_subquery())
            && let Some((comparison, operand, value)) = Comparison::of(condition, |own| own.same(side))
            && !operand.has_subquery()
            && refuse::conflicting_subquery(value, self.catalog)?.is_some()
        {
            let mut inner = Block::default();
            let value = self.value(&mut inner, value)?;
            let test = Test { probe: Some((comparison, operand)), negated: false, result: None };
            block.items.push(Item::Test(self.with_fresh_columns(inner, &[value]), test));
            return Ok(());
        }
        let condition = self.value(block, condition)?;
        block.conditions.push(condition);
        Ok(())
    }

    /// A resolved expression, with a column of the block in place of each subquery that can conflict.
    pub(super) fn value(&mut self, block: &mut Block, expr: Expr) -> Result<Expr> {
        if !expr.has_subquery() {
            return Ok(expr);
        }
        expr.replaced(&mut |piece| {
            let Piece::Other(expr) = piece else { return Ok(None) };
            let Some((kind, query)) = self.conflicting(expr)? else { return Ok(None) };
            if expr.has_window_call() {
                return self.give_up("a window function that is compared with a subquery");
            }
            Ok(Some(match kind {
                SubqueryKind::Scalar => self.single(block, query)?[0],
                SubqueryKind::Row(test) => {
                    self.value(block, test)?.with_subquery_outputs(&self.single(block, query)?)?
                }
                SubqueryKind::Array => self.array(block, query, expr.of())?,
                _ => {
                    let result = self.names.fresh(Type::BOOL, false);
                    self.test(
                        block,
                        kind,
                        query,
                        Test { probe: None, negated: false, result: Some(result) },
                    )?;
                    reference(result)
                }
            }))
        })
    }

    fn single(&mut self, block: &mut Block, query: Query) -> Result<Vec<Expr>> {
        let Level { block: inner, outputs, .. } = self.level(query)?;
        let has_one_row = inner
            .only_node()
            .is_some_and(|node| matches!(&node.operator, Operator::Aggregate(own) if own.whole && own.conditions.is_empty()));
        if has_one_row {
            block.merge(Block { ordered: false, sequence: Default::default(), ..inner });
            return Ok(outputs);
        }
        let input = self.with_fresh_columns(inner, &outputs);
        let columns: Vec<Column> = outputs.iter().map(|output| self.names.fresh(output.of(), true)).collect();
        block.items.push(Item::Rows(self.names.node(Operator::Single(input), columns.clone())));
        Ok(columns.into_iter().map(reference).collect())
    }

    fn array(&mut self, block: &mut Block, query: Query, of: Type) -> Result<Expr> {
        let Level { block: inner, outputs, order } = self.level(query)?;
        if inner.ordered && order.is_empty() {
            return self.give_up("an ARRAY that depends on the order of a subquery's rows");
        }
        let (node, value) = self.aggregate_all(inner, outputs[0].array_aggregate(of, &order))?;
        block.items.push(Item::Rows(node));
        Ok(value.or_empty_array())
    }

    /// `x op ALL (rows)` is planned as `NOT (x op' ANY (rows))`, where `op'` is true just where `op` is false.
    fn test(&mut self, block: &mut Block, kind: SubqueryKind, query: Query, mut test: Test) -> Result<()> {
        let Level { block: mut inner, outputs, .. } = self.level(query)?;
        let (written, all) = match kind {
            SubqueryKind::Any(written) => (self.value(block, written)?, false),
            SubqueryKind::All(written) => (self.value(block, written)?, true),
            _ => {
                block.items.push(Item::Test(inner.lower(&[], &self.names), test));
                return Ok(());
            }
        };
        test.negated ^= all;
        let needs_unknown = test.negated || test.result.is_some();
        let mut values = Vec::new();
        match self.comparisons(written, &outputs)?.as_deref() {
            Some(equalities)
                if !needs_unknown && !all && equalities.iter().all(|found| found.0.is_equality()) =>
            {
                // What is computed in full anyway may as well narrow the join that reads it.
                if inner.items.iter().any(|item| matches!(item, Item::Rows(_)))
                    && equalities.iter().all(|found| matches_one_value(found.1.of(), found.2.of()))
                {
                    return self.semi_join(block, inner, written, equalities);
                }
                inner.conditions.extend(conjuncts(written.with_subquery_outputs(&outputs)?));
            }
            Some(&[(comparison, operand, value)]) if !operand.has_subquery() => {
                test.probe = Some((if all { comparison.negated() } else { comparison }, operand));
                values.push(value);
            }
            Some(equalities)
                if needs_unknown && !all && equalities.iter().all(|found| found.0.is_equality()) =>
            {
                let rows = self.equal_or_unknown(inner, written.with_subquery_outputs(&outputs)?, equalities);
                block.items.push(Item::Test(rows, test));
                return Ok(());
            }
            _ => {
                let matches = written.with_subquery_outputs(&outputs)?;
                let matches = if all { matches.negated() } else { matches };
                values.extend(needs_unknown.then_some(matches));
                inner.conditions.extend(if needs_unknown {
                    vec![may_hold(matches)]
                } else {
                    conjuncts(matches)
                });
            }
        }
        block.items.push(Item::Test(self.with_fresh_columns(inner, &values), test));
        Ok(())
    }

    /// The test of ANY or ALL as comparisons of an outer operand with a value of the subquery's, if it is that.
    fn comparisons(
        &mut self,
        written: Expr,
        outputs: &[Expr],
    ) -> Result<Option<Vec<(Comparison, Expr, Expr)>>> {
        let marks: Vec<Column> = outputs.iter().map(|&output| self.names.of(output)).collect();
        let mark = |column: Column| marks.iter().position(|mark| mark.item == column.item);
        let is_inner = |side: Expr| side.columns().into_iter().any(|column| mark(column).is_some());
        let marked =
            written.with_subquery_outputs(&marks.iter().map(|&mark| reference(mark)).collect::<Vec<_>>())?;
        let mut comparisons = Vec::new();
        for term in conjuncts(marked) {
            let Some((comparison, operand, value)) = Comparison::of(term, is_inner) else { return Ok(None) };
            let value = value.with_columns(&mut |column| {
                Ok(mark(column).map_or(reference(column), |place| outputs[place]))
            })?;
            comparisons.push((
                comparison,
                operand,
                value.relabeled(Type { collation: comparison.collation, ..value.of() }),
            ));
        }
        Ok(Some(comparisons))
    }

    /// The value of a comparison of two rows, wherever it is not false. Rows without NULL can be hashed, and
    /// few have one.
    fn equal_or_unknown(
        &mut self,
        inner: Block,
        matches: Expr,
        equalities: &[(Comparison, Expr, Expr)],
    ) -> Rc<Node> {
        let any_null = |side: fn(&(Comparison, Expr, Expr)) -> Expr| {
            let nulls: Vec<Expr> = equalities.iter().map(|found| nullness(side(found), true)).collect();
            vec![any(&nulls), may_hold(matches)]
        };
        let parts =
            [conjuncts(matches), any_null(|found| found.1), any_null(|found| found.2)].map(|conditions| {
                let mut part = inner.clone();
                part.conditions.extend(conditions);
                self.with_fresh_columns(part, &[matches])
            });
        let column = self.names.of(matches);
        self.names.node(Operator::Union(parts.into()), vec![column])
    }

    /// IN as a join with the subquery's distinct values, of which at most one matches a row.
    fn semi_join(
        &mut self,
        block: &mut Block,
        inner: Block,
        written: Expr,
        equalities: &[(Comparison, Expr, Expr)],
    ) -> Result<()> {
        let values: Vec<Expr> = equalities.iter().map(|found| found.2).collect();
        let input = self.with_fresh_columns(inner, &values);
        for ((term, found), &column) in conjuncts(written).into_iter().zip(equalities).zip(&input.columns) {
            block.conditions.push(term.with_operands([found.1, reference(column)]));
        }
        block.items.push(Item::Rows(self.without_copies(input)));
        Ok(())
    }
}
