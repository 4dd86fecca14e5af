//! Outer joins, lateral items and subqueries.
//!
//! The inner side runs once for all outer rows: it is joined to the distinct values that they give
//! its parameters.

use std::cell::Cell;
use std::rc::Rc;

use ocqa_engine::control::{filled, push};
use ocqa_engine::presence::{Prefixes, Presence};
use pgrx::PgSqlErrorCode;

use super::gaps::{Columns, Gaps};
use super::repairs::Repairs;
use super::state::{Domain, Run, Sink};
use super::table::{Groups, Steps, Table};
use crate::error::{Error, Result};
use crate::pg::statement::evaluator::Evaluator;
use crate::pg::value::Value;
use crate::pg::value::row::{Row, RowBuffer};
use crate::pg::value::sort::Comparison;
use crate::query::operators::{Apply, Node, Test, place_of};
use crate::values::RowSet;

/// The inner rows of each context, in the form that one kind of [`Apply`] needs.
enum Inner<'b> {
    Rows {
        table: Rc<Table>,
        of: Groups,
        padded: bool,
        prune: bool,
    },
    /// Where there is a match, and where there is an unknown.
    Matches(Vec<[Presence; 2]>),
    Values {
        table: Rc<Table>,
        of: Vec<Values>,
        comparison: Comparison,
        operand: Box<Evaluator<'b>>,
    },
}

/// The values of a subquery, sorted and distinct.
#[derive(Default)]
struct Values {
    /// For each value, a row that has it, and where any does.
    sorted: Vec<(u32, Presence)>,
    /// For ranges from either end.
    ends: [Prefixes; 2],
    /// Where it has a NULL, and where it has any row.
    null_or_any: Option<[Presence; 2]>,
}

impl<'a, 'b> Run<'a, 'b> {
    pub(super) fn apply(
        &mut self,
        input: &Node,
        inner: &Node,
        how: &Apply,
        domain: &Domain,
        sink: &mut Sink<'_, 'a>,
    ) -> Result<Gaps> {
        let (host, correlated) = (self.host, !inner.parameters.is_empty());
        let outer = correlated.then(|| self.table(input, domain)).transpose()?;
        let (inner_domain, inner_contexts) = match &outer {
            Some(outer) => self.domain_of(inner, input, outer, domain)?,
            None => (Domain::unit(host)?, Vec::new()),
        };
        let (mut prepared, inner_gaps) = self.prepare(input, inner, how, &inner_domain, domain)?;
        let lacking = inner_gaps.contexts(inner_domain.len());
        let keys: Vec<usize> = (0..input.columns.len())
            .filter(|&key| place_of(&inner.parameters, input.columns[key]).is_some())
            .collect();
        let (mut gaps, mut columns) = (Gaps::default(), Columns::new(&input.types(), host));
        let (mut joined, mut steps) = (RowBuffer::default(), Steps::new(host));
        let mut take =
            |repairs: &mut Repairs<'a>, context: u32, row: Row<'_>, presence: Presence, own: u32| {
                let mut emit = |repairs: &mut Repairs<'a>, added: Row<'_>, condition: Presence| {
                    // A row that only an unseen one could let through lies in the gap.
                    let presence = if condition == Presence::UNSEEN {
                        Presence::NEVER
                    } else {
                        repairs.and([presence, condition])?
                    };
                    if presence == Presence::NEVER {
                        return Ok(());
                    }
                    let joined = joined.fill(row.iter().chain(added.iter()));
                    steps.run(|| sink(repairs, context, joined, presence))
                };
                let unseen = if lacking[own as usize] { Presence::UNSEEN } else { Presence::NEVER };
                let complete = match how {
                    Apply::Test(test) => {
                        let [matched, unknown] =
                            prepared.truth(repairs, own, row, domain.rows.row(context))?;
                        let truth = [repairs.or([matched, unseen])?, repairs.or([unknown, unseen])?];
                        decide(repairs, test, truth, &mut emit).map(|()| true)?
                    }
                    _ => prepared.join(repairs, own, presence, unseen, &mut emit)?,
                };
                if lacking[own as usize] || !complete {
                    gaps.add(context, row, keys.iter().copied(), &mut columns)?;
                }
                Ok(())
            };
        let own_gaps = match outer {
            None => self.rows(input, domain, &mut |repairs, context, row, presence| {
                take(repairs, context, row, presence, 0)
            })?,
            Some(outer) => {
                let mut steps = Steps::new(host);
                for (row, own) in outer.numbers().zip(inner_contexts) {
                    steps.run(|| {
                        take(&mut self.repairs, outer.context(row), outer.row(row), outer.presence(row), own)
                    })?;
                }
                outer.gaps.clone()
            }
        };
        gaps.extend(own_gaps);
        Ok(gaps)
    }

    /// The inner side's domain, and the context of each outer row in it.
    fn domain_of(
        &self,
        inner: &Node,
        input: &Node,
        outer: &Table,
        around: &Domain,
    ) -> Result<(Domain, Vec<u32>)> {
        let (host, columns, all) =
            (self.host, inner.parameters.clone(), [&input.columns[..], &around.columns].concat());
        let places: Vec<usize> =
            columns.iter().map(|&column| place_of(&all, column).expect("a parameter has a value")).collect();
        let mut rows =
            RowSet::new(columns.iter().map(|column| host.equalities.identical(column.of)).collect());
        let (mut contexts, mut key, mut steps) = (Vec::new(), RowBuffer::default(), Steps::new(host));
        for number in outer.numbers() {
            let (row, given) = (outer.row(number), around.rows.row(outer.context(number)));
            let key = key.fill(places.iter().map(|&place| {
                place.checked_sub(input.columns.len()).map_or_else(|| row.get(place), |at| given.get(at))
            }));
            push(&mut contexts, steps.run(|| Ok(rows.intern(key, host)?))?, host)?;
        }
        Ok((Domain { done: filled(Cell::new(false), rows.len(), host)?, columns, rows }, contexts))
    }

    fn prepare(
        &mut self,
        input: &Node,
        inner: &Node,
        how: &Apply,
        own: &Domain,
        outer: &Domain,
    ) -> Result<(Inner<'b>, Gaps)> {
        if let Apply::Test(Test { probe: None, .. }) = how {
            return self.matches(inner, own).map(|(matches, gaps)| (Inner::Matches(matches), gaps));
        }
        let table = self.table(inner, own)?;
        let (of, gaps) = (table.by_context(own.len(), self.host)?, table.gaps.clone());
        let Apply::Test(Test { probe: Some((comparison, operand)), .. }) = *how else {
            let (padded, prune) = (matches!(how, Apply::Optional), input.varies() && inner.varies());
            return Ok((Inner::Rows { table, of, padded, prune }, gaps));
        };
        let (order, mut steps, mut values) = (comparison.right_order(), Steps::new(self.host), Vec::new());
        for rows in of.iter() {
            let sorted = steps.run(|| {
                let value = |&row: &u32| Some((table.row(row).get(0)?, row));
                let mut known: Vec<(Value<'_>, u32)> = rows.iter().filter_map(value).collect();
                known.sort_unstable_by(|left, right| order.compare(left.0, right.0));
                let (repairs, mut own) = (&mut self.repairs, Values::default());
                for equal in known.chunk_by(|left, right| order.compare(left.0, right.0).is_eq()) {
                    own.sorted
                        .push((equal[0].1, repairs.or(equal.iter().map(|value| table.presence(value.1)))?));
                }
                for place in 0..own.sorted.len() {
                    for (end, at) in [(0, place), (1, own.sorted.len() - 1 - place)] {
                        if comparison.holds[2 - 2 * end] {
                            repairs.append(&mut own.ends[end], own.sorted[at].1)?;
                        }
                    }
                }
                let nulls = rows.iter().filter(|row| value(row).is_none()).map(|&row| table.presence(row));
                own.null_or_any = Some([repairs.or(nulls)?, repairs.or(table.presences_of(rows))?]);
                Ok(own)
            })?;
            push(&mut values, sorted, self.host)?;
        }
        let operand = self.evaluator(&input.columns, outer, &[], &[operand])?.into();
        Ok((Inner::Values { table, of: values, comparison, operand }, gaps))
    }

    pub(super) fn single(&mut self, input: &Node, domain: &Domain, sink: &mut Sink<'_, 'a>) -> Result<Gaps> {
        let table = self.table(input, domain)?;
        let (lacking, mut steps, mut nulls) =
            (table.gaps.contexts(domain.len()), Steps::new(self.host), RowBuffer::default());
        let nulls = nulls.fill(input.columns.iter().map(|_| None));
        for (context, rows) in (0..).zip(table.by_context(domain.len(), self.host)?.iter()) {
            let (mut presences, repairs) = (table.presences_of(rows), &mut self.repairs);
            if rows.len() > 1 && !repairs.exclusive(&presences, domain.len())? {
                let message = "more than one row returned by a subquery used as an expression";
                return Err(Error::new(PgSqlErrorCode::ERRCODE_CARDINALITY_VIOLATION, message));
            }
            rows.iter().try_for_each(|&row| {
                steps.run(|| sink(repairs, context, table.row(row), table.presence(row)))
            })?;
            presences.extend(lacking[context as usize].then_some(Presence::UNSEEN));
            let none = !repairs.or(presences)?;
            if repairs.may_hold(none)? {
                steps.run(|| sink(repairs, context, nulls, none))?;
            }
        }
        Ok(table.gaps.by(&[]))
    }
}

type Emit<'e, 'a> = dyn FnMut(&mut Repairs<'a>, Row<'_>, Presence) -> Result<()> + 'e;

/// Emits a row for each truth value, from where there is a match and where an unknown.
fn decide<'a>(
    repairs: &mut Repairs<'a>,
    test: &Test,
    [matched, unknown]: [Presence; 2],
    emit: &mut Emit<'_, 'a>,
) -> Result<()> {
    for value in [Some(true), Some(false), None].into_iter().take(if test.result.is_some() { 3 } else { 1 }) {
        let condition = match value.map(|value| value != test.negated) {
            Some(true) => matched,
            Some(false) => repairs.and([!matched, !unknown])?,
            None => repairs.and([!matched, unknown])?,
        };
        let value = value.map(Value::from);
        emit(repairs, if test.result.is_some() { Row::single(&value) } else { Row::EMPTY }, condition)?;
    }
    Ok(())
}

impl Inner<'_> {
    /// Where an outer row has a match, and where an unknown.
    fn truth(
        &mut self,
        repairs: &mut Repairs<'_>,
        context: u32,
        row: Row<'_>,
        given: Row<'_>,
    ) -> Result<[Presence; 2]> {
        let (table, values, comparison, operand) = match self {
            Self::Matches(matches) => return Ok(matches[context as usize]),
            Self::Values { table, of, comparison, operand } => {
                (&*table, &of[context as usize], *comparison, operand)
            }
            Self::Rows { .. } => unreachable!("a test has no joined rows"),
        };
        let [null, any] = values.null_or_any.expect("the values were prepared");
        let Some(operand) = operand.on(row, given).and_then(|row| row.get(0)) else {
            return Ok([Presence::NEVER, any]);
        };
        let order = |value: &(u32, Presence)| comparison.compare(operand, table.row(value.0).value(0));
        let below = values.sorted.partition_point(|value| order(value).is_gt());
        let equal = values.sorted.get(below).filter(|value| order(value).is_eq());
        let above = values.sorted.len() - below - usize::from(equal.is_some());
        let [less, same, greater] = comparison.holds;
        let parts = [
            if less { repairs.prefix(&values.ends[1], above)? } else { Presence::NEVER },
            equal.filter(|_| same).map_or(Presence::NEVER, |value| value.1),
            if greater { repairs.prefix(&values.ends[0], below)? } else { Presence::NEVER },
        ];
        Ok([repairs.or(parts)?, null])
    }

    /// Emits the inner rows of an outer one. Returns false if it left out some that the draws do not have.
    fn join<'a>(
        &self,
        repairs: &mut Repairs<'a>,
        context: u32,
        outer: Presence,
        unseen: Presence,
        emit: &mut Emit<'_, 'a>,
    ) -> Result<bool> {
        let Self::Rows { table, of, padded, prune } = self else { unreachable!("a join has rows") };
        let rows = of.get(context as usize);
        let (mut presences, mut buffer, mut nulls) =
            (table.presences_of(rows), RowBuffer::default(), Row::EMPTY);
        if *padded {
            let none = !repairs.or(presences.iter().copied().chain([unseen]))?;
            if none != Presence::NEVER {
                presences.push(none);
                nulls = buffer.fill(table.types.iter().map(|_| None));
            }
        }
        let mut emit_at = |repairs: &mut Repairs<'a>, place: usize| {
            emit(repairs, rows.get(place).map_or(nulls, |&row| table.row(row)), presences[place])
        };
        if !prune || presences.len() < 2 || outer == Presence::ALWAYS {
            return (0..presences.len()).try_for_each(|place| emit_at(repairs, place)).map(|()| true);
        }
        let (places, complete) = repairs.meeting(outer, &presences)?;
        places.into_iter().try_for_each(|place| emit_at(repairs, place)).map(|()| complete)
    }
}
