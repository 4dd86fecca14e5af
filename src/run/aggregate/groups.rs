//! Sorts rows into groups, and gives each group's results.

use ocqa_engine::control::{Control, Ticker, push};
use ocqa_engine::presence::{Mask, Presence};

use super::accumulator::Accumulator;
use super::bounds::Spread;
use super::count::Count;
use super::extreme::Extreme;
use super::sum::Sum;
use crate::error::Result;
use crate::host::Host;
use crate::pg::Datum;
use crate::pg::calls::Known;
use crate::pg::datum::{self, Row, RowBuffer};
use crate::pg::expr::Expr;
use crate::pg::types::Type;
use crate::query::operators::{Aggregate, Node, TotalsFor};
use crate::run::gaps::{Columns, GapIndex, Gaps};
use crate::run::repairs::Repairs;
use crate::run::state::{Domain, Run, Sink, Totals};
use crate::run::table::{Groups, Steps};
use crate::values::{ByteSet, RowSet};

/// What an accumulator reads. Calls that agree in it share one, as `sum` and `avg` do.
#[derive(Clone, Copy, PartialEq)]
struct Source {
    kind: Known,
    collation: crate::pg::Oid,
    argument: Option<usize>,
    filter: Option<usize>,
    distinct: bool,
}

/// For DISTINCT: the pairs of a group and a value, and the rows that have each.
struct Pairs {
    pairs: RowSet,
    certain: Vec<bool>,
    pair_of: Vec<u32>,
    presences: Vec<Presence>,
}

struct Grouper<'a> {
    host: &'a Host,
    /// The context, where there are several, and the keys.
    keys: RowSet,
    by_context: bool,
    /// Whether the group has a row in every repair, or exists without any.
    exists: Vec<bool>,
    sources: Vec<(Source, Option<Pairs>)>,
    accumulators: Vec<Box<dyn Accumulator + 'a>>,
    /// For each call, its accumulator, its kind and its type.
    calls: Vec<(usize, Known, Type)>,
    /// For each open row.
    group_of: Vec<u32>,
    presences: Vec<Presence>,
    key: RowBuffer,
}

impl<'a> Grouper<'a> {
    /// `None` if some call is of an aggregate that only PostgreSQL knows.
    fn new(aggregate: &Aggregate, by_context: bool, host: &'a Host) -> Result<Option<Self>> {
        let (types, mut calls, mut sources) = (aggregate.input.types(), Vec::new(), Vec::<Source>::new());
        for &call in &aggregate.calls {
            let own = call.as_aggregate().expect("an aggregate has calls of aggregates");
            let Some(known) = own.known() else { return Ok(None) };
            let place = |expr: Option<Expr>| aggregate.input.sources(expr.as_slice()).pop().flatten();
            let source = Source {
                kind: if known == Known::Average { Known::Sum } else { known },
                collation: own.collation(),
                argument: place(own.argument()),
                filter: place(own.filter()),
                distinct: own.is_distinct() && !matches!(known, Known::Extreme(_)),
            };
            sources.extend((!sources.contains(&source)).then_some(source));
            calls.push((
                sources.iter().position(|known| *known == source).expect("it was just added"),
                known,
                call.of(),
            ));
        }
        let argument = |source: &Source| source.argument.map_or(Type::BOOL, |column| types[column]);
        let accumulator = |(place, source): (usize, &Source)| -> Result<Box<dyn Accumulator + 'a>> {
            let counts = calls.iter().any(|call| (call.0, call.1) == (place, Known::Average));
            Ok(match source.kind {
                Known::Count => Box::new(Count::new(host)?),
                Known::Extreme(operator) => {
                    Box::new(Extreme::new(operator, source.collation, argument(source), host))
                }
                _ => Box::new(Sum::new(argument(source), counts, host)?),
            })
        };
        let accumulators = sources.iter().enumerate().map(accumulator).collect::<Result<_>>()?;
        let pairs = |source: &Source| {
            let (pairs, (certain, pair_of, presences)) =
                (RowSet::new(host.equalities.encoders([Type::INT4, argument(source)])), Default::default());
            Pairs { pairs, certain, pair_of, presences }
        };
        let sources =
            sources.iter().map(|source| (*source, source.distinct.then(|| pairs(source)))).collect();
        let keys =
            by_context.then_some(Type::INT4).into_iter().chain(aggregate.keys.iter().map(|&key| types[key]));
        let (keys, (exists, group_of, presences, key)) =
            (RowSet::new(host.equalities.encoders(keys)), Default::default());
        Ok(Some(Self {
            host,
            keys,
            by_context,
            exists,
            sources,
            accumulators,
            calls,
            group_of,
            presences,
            key,
        }))
    }

    #[inline]
    fn group(&mut self, context: u32, row: Row<'_>, keys: &[usize]) -> Result<usize> {
        let context = self.by_context.then_some(Some(Datum::from(context as i32)));
        self.key.set(context.into_iter().chain(keys.iter().map(|&key| row.get(key))));
        let group = self.keys.intern(self.key.row(), self.host)? as usize;
        if group == self.exists.len() {
            push(&mut self.exists, false, self.host)?;
            self.accumulators.iter_mut().try_for_each(|accumulator| accumulator.add_group())?;
        }
        Ok(group)
    }

    #[inline]
    fn add(&mut self, group: usize, row: Row<'_>, presence: Presence) -> Result<()> {
        let certain = presence == Presence::ALWAYS;
        if !certain && self.exists[group] && self.accumulators.is_empty() {
            return Ok(());
        }
        self.exists[group] |= certain;
        for ((source, pairs), accumulator) in self.sources.iter_mut().zip(&mut self.accumulators) {
            let passes = source.filter.is_none_or(|filter| row.get(filter).is_some_and(datum::to_bool));
            let mut value =
                source.argument.map_or(Some(Datum::null()), |column| row.get(column)).filter(|_| passes);
            if let Some(pairs) = pairs
                && let Some(value) = value.take()
            {
                pairs.add(group, value, presence, self.host)?;
            }
            match (certain, value) {
                (true, Some(value)) => accumulator.add(group, value)?,
                (true, None) => {}
                (false, _) => accumulator.add_open(group, value)?,
            }
        }
        if certain { Ok(()) } else { self.open_row(group, presence) }
    }

    fn open_row(&mut self, group: usize, presence: Presence) -> Result<()> {
        push(&mut self.group_of, group as u32, self.host)?;
        Ok(push(&mut self.presences, presence, self.host)?)
    }

    /// Gives each DISTINCT accumulator one row for each value, present where any row with it is.
    fn add_distinct(&mut self, repairs: &mut Repairs<'_>) -> Result<()> {
        let mut steps = Steps::new(self.host);
        for place in 0..self.sources.len() {
            let Some(Pairs { pairs, certain, pair_of, presences }) = self.sources[place].1.take() else {
                continue;
            };
            for ((pair, rows), certain) in
                pairs.numbers().zip(Groups::new(&pair_of, pairs.len(), self.host)?.iter()).zip(certain)
            {
                let (group, value) = (pairs.row(pair).number(0) as usize, pairs.row(pair).values[1]);
                let presence = repairs.or(rows.iter().map(|&row| presences[row as usize]))?;
                steps.run(|| {
                    if certain || presence == Presence::ALWAYS {
                        return self.accumulators[place].add(group, value);
                    }
                    for (own, accumulator) in self.accumulators.iter_mut().enumerate() {
                        accumulator.add_open(group, (own == place).then_some(value))?;
                    }
                    self.open_row(group, presence)
                })?;
            }
        }
        Ok(())
    }

    fn context_and_key(&self, group: usize) -> (u32, Row<'_>) {
        let row = self.keys.row(group as u32);
        if self.by_context { (row.number(0), row.slice(1..row.values.len())) } else { (0, row) }
    }

    fn fill(
        &self,
        output: &mut Vec<Option<Datum>>,
        group: usize,
        case: Option<usize>,
        totals: Option<Datum>,
    ) -> Result<()> {
        output.extend(self.context_and_key(group).1.iter());
        for &(accumulator, known, of) in &self.calls {
            output.push(self.accumulators[accumulator].result(group, case, known, of)?);
        }
        output.push(totals);
        Ok(())
    }
}

impl Pairs {
    fn add(&mut self, group: usize, value: Datum, presence: Presence, host: &Host) -> Result<()> {
        let pair = self
            .pairs
            .intern(Row { values: &[Datum::from(group as i32), value], nulls: &[false; 2] }, host)?;
        if pair as usize == self.certain.len() {
            push(&mut self.certain, false, host)?;
        }
        self.certain[pair as usize] |= presence == Presence::ALWAYS;
        if !self.certain[pair as usize] {
            push(&mut self.pair_of, pair, host)?;
            push(&mut self.presences, presence, host)?;
        }
        Ok(())
    }
}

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
        let Some(mut grouper) = Grouper::new(aggregate, domain.len() > 1, host)? else {
            return self.aggregate_by_cases(node, aggregate, domain, sink);
        };
        for context in (0..domain.len() as u32).filter(|_| aggregate.whole) {
            let group = grouper.group(context, Row::EMPTY, &[])?;
            grouper.exists[group] = true;
        }
        let input_gaps = self.rows(&aggregate.input, domain, &mut |_, context, row, presence| {
            let group = if aggregate.whole {
                context as usize
            } else {
                grouper.group(context, row, &aggregate.keys)?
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
        let (mut rows, mut presences, mut values, mut wanted) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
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
                let mut passes = |case: Option<usize>| -> Result<bool> {
                    let start = values.len();
                    grouper.fill(&mut values, group, case, totals)?;
                    output.set(values[start..][..types.len()].iter().copied());
                    let passes = aggregate.conditions.is_empty()
                        || having.on(output.row(), domain.rows.row(context)).is_some();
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
                    output.set(values[..types.len()].iter().copied());
                    sink(&mut self.repairs, context, output.row(), presence)?;
                }
                values.clear();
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

    /// Computes a group's totals, and gives their number.
    fn add_totals(
        &mut self,
        grouper: &Grouper<'_>,
        group: usize,
        rows: &[u32],
        presences: &[Presence],
    ) -> Result<Datum> {
        let spread = Spread::new(rows, presences, grouper.exists[group], &mut self.repairs, self.host)?;
        let (all, arena) = &mut self.totals;
        let mut of_call = |&(accumulator, known, of): &(usize, Known, Type)| {
            let totals = grouper.accumulators[accumulator].totals(group, &spread, known, of)?;
            let mut copy = |value| arena.copy(value, of.storage(), self.host);
            let bounds =
                totals.bounds.map(|[least, most]| copy(least).and_then(|least| Ok([least, copy(most)?])));
            Ok(Totals { bounds: bounds.transpose()?, ..totals })
        };
        let own = grouper.calls.iter().map(&mut of_call).collect::<Result<_>>()?;
        push(all, own, self.host)?;
        Ok(Datum::from(all.len() as i32 - 1))
    }
}
