//! Window functions, and the aggregates that only PostgreSQL knows.
//!
//! Each group's rows are written out once for each set of them that some case has, and PostgreSQL
//! computes the functions for each such set.

use ocqa_engine::control::{filled, push};
use ocqa_engine::presence::{Cases, Mask, Presence};
use rustc_hash::FxHashMap;

use super::gaps::{Columns, GapIndex, Gaps};
use super::repairs::Repairs;
use super::spellings::Spellings;
use super::state::{Domain, Run, Sink, over};
use super::table::{Groups, Sorter, Steps, Table};
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::expr::Expr;
use crate::pg::statement::executor::Plan;
use crate::pg::statement::select::{Select, Statement};
use crate::pg::statement::store::Store;
use crate::pg::value::Value;
use crate::pg::value::row::{Row, RowBuffer};
use crate::pg::value::types::Type;
use crate::query::operators::{Aggregate, Node, Ranking, Windows};
use crate::values::RowSet;

/// Rows that one statement gets, unless a single set has more.
const BATCH_ROWS: usize = 1 << 16;

/// The sets of a group's rows that its cases have.
struct Sets {
    /// The cases of each uncertain row.
    masks: Vec<Option<Box<Mask>>>,
    /// The set of each case, and one case of each set.
    set_of: Vec<u32>,
    examples: Vec<usize>,
}

/// One group, with the results for each of its sets.
struct Computed<'c> {
    group: usize,
    cases: &'c Cases,
    /// For each case, its set.
    sets: &'c [u32],
    /// For each set, its rows in `results`.
    rows: Vec<&'c [u32]>,
    results: &'c Table,
}

/// A statement over a store of (set, row number, the row's columns), whose first output is the set.
struct Job<'j> {
    statement: &'j dyn Fn(Select, &[Expr]) -> Result<Statement>,
    results: Vec<Type>,
}

type Finish<'f, 'a> = dyn FnMut(&mut Repairs<'a>, Computed<'_>) -> Result<()> + 'f;

impl<'a> Run<'a, '_> {
    fn by_cases(
        &mut self,
        table: &Table,
        groups: &Groups,
        keys: &[usize],
        job: &Job<'_>,
        finish: &mut Finish<'_, 'a>,
    ) -> Result<()> {
        let (host, types) = (self.host, [&[Type::INT4], &table.types[..]].concat());
        let mut gaps = GapIndex::new(&table.gaps, keys, &table.types, host);
        let uncertain = groups
            .iter()
            .filter(|rows| rows.iter().any(|&row| table.presence(row) != Presence::ALWAYS))
            .count();
        let (mut next, mut steps) = (0, Steps::new(host));
        while next < groups.len() {
            let (mut waiting, mut results, mut sets) = (Vec::new(), Table::new(job.results.clone()), 0);
            let (mut store, mut stored, mut written) = (Store::assumed("cases", &types, 0)?, 0, 0);
            while next < groups.len() && written < BATCH_ROWS {
                let rows = groups.get(next);
                let (context, first) = table.first_of(groups, next);
                let mut presences = table.presences_of(rows);
                presences.extend(steps.run(|| gaps.touches(context, first))?.then_some(Presence::UNSEEN));
                // Each case costs all the group's rows.
                let mut cases = self.repairs.cases(&presences, uncertain.max(rows.len()))?;
                let Sets { masks, set_of, examples } = self.sets_of(&mut cases, &presences[..rows.len()])?;
                for (set, &case) in (sets..).zip(&examples) {
                    for (&row, _) in rows
                        .iter()
                        .zip(&masks)
                        .filter(|(_, mask)| mask.as_ref().is_none_or(|mask| mask.has(case)))
                    {
                        let numbers = [set, row].map(|number| Some(Value::from(number as i32)));
                        store.push(numbers.into_iter().chain(table.row(row).iter()));
                        (stored, written) = (stored + 1, written + 1);
                    }
                    if stored >= BATCH_ROWS {
                        self.compute(
                            std::mem::replace(&mut store, Store::assumed("cases", &types, 0)?),
                            job,
                            &mut results,
                        )?;
                        stored = 0;
                    }
                }
                push(&mut waiting, (next, cases, set_of, sets..sets + examples.len() as u32), host)?;
                (next, sets, written) = (next + 1, sets + examples.len() as u32, written + 4);
            }
            self.compute(store, job, &mut results)?;
            let of_set = results.by_context(sets as usize, host)?;
            for (group, cases, sets, own) in &waiting {
                let rows = own.clone().map(|set| of_set.get(set as usize)).collect();
                steps.run(|| {
                    finish(
                        &mut self.repairs,
                        Computed { group: *group, cases, sets, rows, results: &results },
                    )
                })?;
            }
        }
        Ok(())
    }

    fn sets_of(&mut self, cases: &mut Cases, presences: &[Presence]) -> Result<Sets> {
        let (mut masks, mut set_of, mut count) = (Vec::new(), filled(0u32, cases.count(), self.host)?, 1u32);
        let mut moved = FxHashMap::default();
        for &presence in presences {
            let mask =
                (presence != Presence::ALWAYS).then(|| self.repairs.mask(cases, presence)).transpose()?;
            if let Some(mask) = &mask {
                moved.clear();
                mask.for_each(|case| {
                    let fresh = count + moved.len() as u32;
                    set_of[case] = *moved.entry(set_of[case]).or_insert(fresh);
                });
                count += moved.len() as u32;
                if count > u32::MAX / 2 {
                    count = renumber(&mut set_of).len() as u32;
                }
            }
            push(&mut masks, mask.map(Box::new), self.host)?;
        }
        let examples = renumber(&mut set_of);
        Ok(Sets { masks, set_of, examples })
    }

    fn compute(&mut self, store: Store, job: &Job<'_>, results: &mut Table) -> Result<()> {
        let mut select = Select::new();
        let given = select.stored(store);
        let (statement, width) = ((job.statement)(select, &given)?, job.results.len());
        Plan::new(&statement, self.function_watch.plan_options()).for_each(self.host, |row| {
            results.push(row.number(0), row.slice(1..1 + width), Presence::ALWAYS, self.host)
        })
    }

    pub(super) fn aggregate_by_cases(
        &mut self,
        node: &Node,
        aggregate: &Aggregate,
        domain: &Domain,
        sink: &mut Sink<'_, 'a>,
    ) -> Result<Gaps> {
        let Aggregate { input, keys, whole, .. } = aggregate;
        let (host, table) = (self.host, self.table(input, domain)?);
        let calls =
            aggregate.calls.iter().map(|&call| over(call, &input.columns, 3)).collect::<Result<Vec<_>>>()?;
        let (types, grouped) =
            (calls.iter().map(|call| call.of()).collect::<Vec<_>>(), std::cell::Cell::new(false));
        let statement = |mut select: Select, given: &[Expr]| {
            select.output(
                [if grouped.get() { given[0] } else { Expr::integer(0) }]
                    .into_iter()
                    .chain(calls.iter().copied()),
            );
            Ok(select.finish()?.aggregating(grouped.get()))
        };
        let (job, mut of_nothing) =
            (Job { statement: &statement, results: types.clone() }, Table::new(types.clone()));
        if *whole {
            self.compute(
                Store::assumed("cases", &[&[Type::INT4], &table.types[..]].concat(), 0)?,
                &job,
                &mut of_nothing,
            )?;
        }
        grouped.set(true);

        let groups =
            if *whole { table.by_context(domain.len(), host)? } else { table.by_columns(keys, host)? };
        let totals = self.totals_of(aggregate, &table, &groups)?;
        let (mut spellings, mut first_key) =
            (Spellings::new(&node.types()[..keys.len()], host), RowBuffer::default());
        let mut having = self.evaluator(&node.columns, domain, &aggregate.conditions, &[])?;
        let (mut gaps, mut columns) =
            (table.gaps.project(keys.iter().map(|&key| Some(key))), Columns::new(&node.types(), host));
        let (mut distinct, mut output) = (
            RowSet::new(types.iter().map(|&of| host.equalities.identical(of)).collect()),
            RowBuffer::default(),
        );
        self.by_cases(
            &table,
            &groups,
            keys,
            &job,
            &mut |repairs, Computed { group, cases, sets, rows, results }| {
                let key_of = |row| keys.iter().map(move |&key| Row::get(row, key));
                let (context, first) = table.first_of(&groups, group);
                let first_key = first_key.fill(key_of(first));
                for &row in groups.get(group) {
                    let key = output.fill(key_of(table.row(row)));
                    spellings.note(group, first_key, key, table.presence(row), host)?;
                }
                // Result 0 is that the group does not exist.
                distinct.clear();
                let mut result = |rows: &&[u32]| match rows
                    .first()
                    .map(|&row| results.row(row))
                    .or(whole.then(|| of_nothing.row(0)))
                {
                    Some(values) => Ok(distinct.intern(values, host)? + 1),
                    None => Ok(0),
                };
                let of_set = rows.iter().map(&mut result).collect::<Result<Vec<u32>>>()?;
                let shift = u32::from(!of_set.contains(&0));
                let of_case: Vec<u32> = sets.iter().map(|&set| of_set[set as usize] - shift).collect();
                let total = totals[group].map(Value::from);
                let mut passes = |&values: &u32| {
                    let row = output.fill(first_key.iter().chain(distinct.row(values).iter()).chain([total]));
                    having.on(row, domain.rows.row(context)).is_some()
                };
                let wanted: Vec<u32> = distinct.numbers().filter(&mut passes).collect();
                let count = distinct.len() + 1 - shift as usize;
                let presences =
                    repairs.split(cases, &of_case, count, wanted.iter().map(|values| values + 1 - shift))?;
                for (values, presence) in wanted.into_iter().zip(presences) {
                    spellings.for_each(group, first_key, presence, repairs, |repairs, key, presence| {
                        let own = distinct.row(values).iter();
                        let row = output.fill(key.iter().chain(own).chain([total]));
                        sink(repairs, context, row.slice(0..node.columns.len()), presence)
                    })?;
                }
                if !cases.is_exact() {
                    gaps.add(context, first_key, 0..keys.len(), &mut columns)?;
                }
                Ok(())
            },
        )?;
        Ok(gaps)
    }

    pub(super) fn windows(
        &mut self,
        node: &Node,
        own: &Windows,
        domain: &Domain,
        sink: &mut Sink<'_, 'a>,
    ) -> Result<Gaps> {
        let (host, mut table) = (self.host, self.table(&own.input, domain)?);
        if let Some(top) = own.top {
            table = leading(&table, own, top, host)?.into();
        }
        let calls =
            own.calls.iter().map(|&call| over(call, &own.input.columns, 3)).collect::<Result<Vec<_>>>()?;
        let statement = |mut select: Select, given: &[Expr]| {
            select.output([&given[..2], &calls, &given[2..]].concat());
            Ok(select.finish()?.over_windows(&own.windows, 2 + calls.len()))
        };
        let job = Job {
            statement: &statement,
            results: [&[Type::INT4], &node.types()[table.types.len()..]].concat(),
        };
        let (groups, mut keys) = (table.by_columns(&own.partition, host)?, own.partition.clone());
        keys.sort_unstable();
        let (mut gaps, mut columns) = (table.gaps.by(&keys), Columns::new(&table.types, host));
        let mut distinct = RowSet::new(job.results.iter().map(|&of| host.equalities.identical(of)).collect());
        let (mut output, mut steps) = (RowBuffer::default(), Steps::new(host));
        self.by_cases(
            &table,
            &groups,
            &keys,
            &job,
            &mut |repairs, Computed { group, cases, sets, rows, results }| {
                let (first, mut masks) = (groups.get(group)[0], Vec::<Mask>::new());
                distinct.clear();
                for (rows, of_set) in rows.iter().zip(Groups::new(sets, rows.len(), host)?.iter()) {
                    for &row in *rows {
                        let number = steps.run(|| Ok(distinct.intern(results.row(row), host)?))? as usize;
                        if number == masks.len() {
                            push(&mut masks, Mask::none(cases.count()), host)?;
                        }
                        of_set.iter().for_each(|&case| masks[number].set(case as usize));
                    }
                }
                for (number, mask) in distinct.numbers().zip(&masks) {
                    let (values, presence) = (distinct.row(number), repairs.event(cases, mask)?);
                    let row = output.fill(table.row(values.number(0)).iter().chain(values.iter().skip(1)));
                    steps.run(|| sink(repairs, table.context(first), row, presence))?;
                }
                if cases.is_exact() {
                    Ok(())
                } else {
                    gaps.add(table.context(first), table.row(first), keys.iter().copied(), &mut columns)
                }
            },
        )?;
        Ok(gaps)
    }
}

/// The rows that can have a rank of at most `top`: those that follow fewer sets of peers with a certain row.
fn leading(table: &Table, windows: &Windows, top: u64, host: &Host) -> Result<Table> {
    let ranking = Ranking { order: windows.order.clone(), ..Ranking::default() };
    let (sorter, mut steps) = (Sorter::new(table, &ranking, host)?, Steps::new(host));
    let mut kept = Table::new(table.types.clone());
    kept.gaps = table.gaps.clone();
    for rows in table.by_columns(&windows.partition, host)?.iter() {
        let (mut rows, mut certain) = (rows.to_vec(), 0);
        rows.sort_unstable_by(|&left, &right| sorter.by_keys(left, right));
        for peers in rows.chunk_by(|&left, &right| sorter.by_keys(left, right).is_eq()) {
            if certain == top {
                break;
            }
            for &row in peers {
                steps.run(|| kept.push(table.context(row), table.row(row), table.presence(row), host))?;
            }
            certain += u64::from(peers.iter().any(|&row| table.presence(row) == Presence::ALWAYS));
        }
    }
    Ok(kept)
}

/// Numbers the sets from 0, and gives the first case of each.
fn renumber(set_of: &mut [u32]) -> Vec<usize> {
    let (mut numbers, mut examples) = (FxHashMap::default(), Vec::new());
    for (case, set) in set_of.iter_mut().enumerate() {
        *set = *numbers.entry(*set).or_insert_with(|| {
            examples.push(case);
            examples.len() as u32 - 1
        });
    }
    examples
}
