//! Gives each group's results, and its totals.

use ocqa_engine::control::{Control, Ticker, filled, push};
use ocqa_engine::presence::{Mask, Presence};

use super::bounds::Spread;
use super::grouper::Grouper;
use crate::error::Result;
use crate::pg::ast::aggregate_call::Known;
use crate::pg::value::borrowed;
use crate::pg::value::row::{Row, RowBuffer};
use crate::pg::value::types::Type;
use crate::query::operators::{Aggregate, Node, TotalsFor};
use crate::run::gaps::{Columns, GapIndex, Gaps};
use crate::run::state::{Domain, Run, Sink, Totals};
use crate::run::table::{Groups, Steps, Table};
use crate::values::ByteSet;

/// The results of one group's cases.
#[derive(Default)]
struct Results {
    states: ByteSet,
    state: Vec<u8>,
    of_case: Vec<u32>,
    /// For each result, a case that has it, unless the group does not exist there.
    examples: Vec<Option<usize>>,
}

impl<'a> Run<'a, '_> {
    pub(in crate::run) fn aggregate(
        &mut self,
        node: &Node,
        aggregate: &Aggregate,
        domain: &Domain,
        sink: &mut Sink<'_, 'a>,
    ) -> Result<Gaps> {
        let host = self.host;
        let mut grouper = Grouper::new(aggregate, domain.len() > 1, host)?;
        if grouper.calls.contains(&None) {
            return self.aggregate_by_cases(node, aggregate, domain, sink);
        }
        for context in (0..domain.len() as u32).filter(|_| aggregate.whole) {
            let group = grouper.group(context, Row::EMPTY, &[], Presence::ALWAYS)?;
            grouper.exists[group] = true;
        }
        let input_gaps = self.rows(&aggregate.input, domain, &mut |_, context, row, presence| {
            let group = if aggregate.whole {
                context as usize
            } else {
                grouper.group(context, row, &aggregate.keys, presence)?
            };
            grouper.add(group, row, presence)
        })?;
        grouper.add_distinct(&mut self.repairs)?;

        let (types, keys) = (node.types(), (0..aggregate.keys.len()).collect::<Vec<_>>());
        let mut gaps = input_gaps.project(aggregate.keys.iter().map(|&key| Some(key)));
        let (mut lacking, mut columns) =
            (GapIndex::new(&gaps, &keys, &types, host), Columns::new(&types, host));
        let groups = Groups::new(&std::mem::take(&mut grouper.group_of), grouper.keys.len(), host)?;
        let uncertain = groups.iter().filter(|rows| !rows.is_empty()).count();
        let mut having = self.evaluator(&node.columns, domain, &aggregate.conditions, &[])?;
        let (mut steps, mut output, mut results) =
            (Steps::new(host), RowBuffer::default(), Results::default());
        let (mut rows, mut presences, mut wanted) = (Vec::new(), Vec::new(), Vec::new());
        for (group, open) in groups.iter().enumerate() {
            host.progress("groups", group as u64, groups.len() as u64);
            steps.run(|| {
                let (context, key) = grouper.context_and_key(group);
                let (lacks, exists) = (lacking.touches(context, key)?, grouper.exists[group]);
                let matters =
                    |&row: &u32| !exists || grouper.accumulators.iter().any(|own| own.matters(group, row));
                rows.clear();
                rows.extend(open.iter().copied().filter(matters));
                presences.clear();
                presences.extend(
                    rows.iter()
                        .map(|&row| grouper.presences[row as usize])
                        .chain(lacks.then_some(Presence::UNSEEN)),
                );
                let mut cases = None;
                if !presences.is_empty() && !grouper.calls.is_empty() {
                    let cases = cases.insert(self.repairs.cases(&presences, uncertain)?);
                    self.results(&mut grouper, group, &rows, cases, &mut results)?;
                }
                let drawn = cases.as_ref().is_some_and(|cases| !cases.is_exact());
                let is_wanted =
                    aggregate.totals.get() >= if drawn { TotalsFor::Drawn } else { TotalsFor::All };
                let totals =
                    (is_wanted && !lacks).then(|| self.add_totals(&grouper, group, &rows, &presences));
                let (totals, width) = (totals.transpose()?, keys.len() + grouper.calls.len() + 1);
                let mut values = Vec::with_capacity(width);
                let mut passes = |case: Option<usize>| -> Result<bool> {
                    let start = values.len();
                    grouper.fill(&mut values, group, case, totals)?;
                    let passes = aggregate.conditions.is_empty()
                        || having
                            .on(
                                output.fill(borrowed(&values[start..][..types.len()])),
                                domain.rows.row(context),
                            )
                            .is_some();
                    values.truncate(if passes { start + width } else { start });
                    Ok(passes)
                };
                let own = match &cases {
                    None if !passes(None)? => Vec::new(),
                    None if exists => vec![Presence::ALWAYS],
                    None => vec![self.repairs.or(presences.iter().copied())?],
                    Some(cases) => {
                        wanted.clear();
                        for (result, &example) in (0..).zip(&results.examples) {
                            wanted.extend((example.is_some() && passes(example)?).then_some(result));
                        }
                        self.repairs.split(
                            cases,
                            &results.of_case,
                            results.examples.len(),
                            wanted.iter().copied(),
                        )?
                    }
                };
                for (values, presence) in values.chunks(width).zip(own) {
                    let (first, rest) = (grouper.context_and_key(group).1, &values[keys.len()..types.len()]);
                    grouper.spellings.for_each(
                        group,
                        first,
                        presence,
                        &mut self.repairs,
                        |repairs, key, presence| {
                            sink(repairs, context, output.fill(key.iter().chain(borrowed(rest))), presence)
                        },
                    )?;
                }

                if drawn {
                    gaps.add(context, grouper.context_and_key(group).1, 0..keys.len(), &mut columns)
                } else {
                    Ok(())
                }
            })?;
        }
        Ok(gaps)
    }

    /// Adds a group's open rows in each case, and numbers the distinct results.
    fn results(
        &mut self,
        grouper: &mut Grouper<'_>,
        group: usize,
        rows: &[u32],
        cases: &mut ocqa_engine::presence::Cases,
        results: &mut Results,
    ) -> Result<()> {
        let (repairs, presences, exists) = (&mut self.repairs, &grouper.presences, grouper.exists[group]);
        let mut mask_of = |cases: &mut _, row: u32| Ok(repairs.mask(cases, presences[row as usize])?);
        for accumulator in &mut grouper.accumulators {
            accumulator.begin(group, rows, cases, &mut mask_of)?;
        }
        let mut present = if exists { cases.all().clone() } else { Mask::none(cases.count()) };
        let adds = grouper.sources.iter().any(|(source, _)| !matches!(source.kind, Known::Extreme(_)));
        let mut ticker = Ticker::new(self.host);
        for &row in rows.iter().filter(|_| adds || !exists) {
            ticker.tick(cases.count() / 64 * grouper.accumulators.len())?;
            let mask = mask_of(cases, row)?;
            present.or(&mask);
            grouper.accumulators.iter_mut().for_each(|accumulator| accumulator.include(row, &mask));
        }
        let Results { states, state, of_case, examples } = results;
        states.clear();
        of_case.clear();
        examples.clear();
        for case in 0..cases.count() {
            ticker.tick(1)?;
            state.clear();
            if present.has(case) {
                state.push(1);
                grouper.accumulators.iter().for_each(|accumulator| accumulator.write_state(case, state));
            }
            let (result, new) = states.intern(state, self.host)?;
            examples.extend(new.then_some(present.has(case).then_some(case)));
            push(of_case, result, self.host)?;
        }
        Ok(())
    }

    /// For an aggregate that PostgreSQL computes, the number of each group's totals if a summary wants them.
    pub(in crate::run) fn totals_of(
        &mut self,
        aggregate: &Aggregate,
        table: &Table,
        groups: &Groups,
    ) -> Result<Vec<Option<i32>>> {
        let (host, mut grouper) = (self.host, Grouper::new(aggregate, false, self.host)?);
        let (mut totals, mut steps) = (filled(None, groups.len(), host)?, Steps::new(host));
        if aggregate.totals.get() == TotalsFor::None || grouper.accumulators.is_empty() {
            return Ok(totals);
        }
        for (group, rows) in groups.iter().enumerate() {
            grouper.add_group(aggregate.whole)?;
            rows.iter()
                .try_for_each(|&row| steps.run(|| grouper.add(group, table.row(row), table.presence(row))))?;
        }
        grouper.add_distinct(&mut self.repairs)?;
        let mut gaps = GapIndex::new(&table.gaps, &aggregate.keys, &table.types, host);
        for (group, open) in Groups::new(&grouper.group_of, groups.len(), host)?.iter().enumerate() {
            let (context, first) = table.first_of(groups, group);
            if !steps.run(|| gaps.touches(context, first))? {
                let presences: Vec<_> = open.iter().map(|&row| grouper.presences[row as usize]).collect();
                totals[group] = Some(steps.run(|| self.add_totals(&grouper, group, open, &presences))?);
            }
        }
        Ok(totals)
    }

    /// Computes a group's totals, and gives their number.
    fn add_totals(
        &mut self,
        grouper: &Grouper<'_>,
        group: usize,
        rows: &[u32],
        presences: &[Presence],
    ) -> Result<i32> {
        let spread = Spread::new(rows, presences, grouper.exists[group], &mut self.repairs, self.host)?;
        let of_call = |call: &Option<(usize, Known, Type)>| match *call {
            Some((accumulator, known, of)) => {
                grouper.accumulators[accumulator].totals(group, &spread, known, of)
            }
            None => Ok(Totals::default()),
        };
        push(&mut self.totals, grouper.calls.iter().map(of_call).collect::<Result<_>>()?, self.host)?;
        Ok(self.totals.len() as i32 - 1)
    }
}
