//! Sorts rows into groups, and hands their values to the accumulators.

use ocqa_engine::control::push;
use ocqa_engine::presence::Presence;

use super::accumulator::Accumulator;
use super::count::Count;
use super::extreme::Extreme;
use super::sum::Sum;
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::aggregate_call::Known;
use crate::pg::ast::expr::Expr;
use crate::pg::value::row::{Row, RowBuffer};
use crate::pg::value::types::Type;
use crate::pg::value::{Held, Value};
use crate::query::operators::Aggregate;
use crate::run::repairs::Repairs;
use crate::run::spellings::Spellings;
use crate::run::table::{Groups, Steps};
use crate::values::RowSet;

/// What an accumulator reads. Calls that agree in it share one, as `sum` and `avg` do.
#[derive(Clone, Copy, PartialEq)]
pub struct Source {
    pub kind: Known,
    collation: crate::pg::Oid,
    argument: Option<usize>,
    filter: Option<usize>,
    distinct: bool,
}

/// For DISTINCT: the pairs of a group and a value, and the rows that have each.
pub struct Pairs {
    pairs: RowSet,
    spellings: Spellings,
    certain: Vec<bool>,
    pair_of: Vec<u32>,
    presences: Vec<Presence>,
    buffer: RowBuffer,
}

pub struct Grouper<'a> {
    host: &'a Host,
    /// The context, where there are several, and the keys.
    pub keys: RowSet,
    by_context: bool,
    pub spellings: Spellings,
    /// Whether the group has a row in every repair, or exists without any.
    pub exists: Vec<bool>,
    pub sources: Vec<(Source, Option<Pairs>)>,
    pub accumulators: Vec<Box<dyn Accumulator + 'a>>,
    /// For each call, its accumulator, its kind and its type, unless only PostgreSQL knows the aggregate.
    pub calls: Vec<Option<(usize, Known, Type)>>,
    /// For each open row.
    pub group_of: Vec<u32>,
    pub presences: Vec<Presence>,
    key: RowBuffer,
}

impl<'a> Grouper<'a> {
    pub fn new(aggregate: &Aggregate, by_context: bool, host: &'a Host) -> Result<Self> {
        let (types, mut calls, mut sources) = (aggregate.input.types(), Vec::new(), Vec::<Source>::new());
        for &call in &aggregate.calls {
            let own = call.as_aggregate().expect("an aggregate has calls of aggregates");
            let Some(known) = own.known() else {
                calls.push(None);
                continue;
            };
            let place = |expr: Option<Expr>| aggregate.input.sources(expr.as_slice()).pop().flatten();
            let source = Source {
                kind: if known == Known::Average { Known::Sum } else { known },
                collation: own.collation(),
                argument: place(own.argument()),
                filter: place(own.filter()),
                distinct: own.is_distinct() && !matches!(known, Known::Extreme(_)),
            };
            sources.extend((!sources.contains(&source)).then_some(source));
            calls.push(Some((
                sources.iter().position(|known| *known == source).expect("it was just added"),
                known,
                call.of(),
            )));
        }
        let argument = |source: &Source| source.argument.map_or(Type::BOOL, |column| types[column]);
        let accumulator = |(place, source): (usize, &Source)| -> Result<Box<dyn Accumulator + 'a>> {
            let counts = calls.iter().flatten().any(|call| (call.0, call.1) == (place, Known::Average));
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
            let (types, (certain, pair_of, presences, buffer)) =
                ([Type::INT4, argument(source)], Default::default());
            let (pairs, spellings) =
                (RowSet::new(host.equalities.encoders(types)), Spellings::new(&types, host));
            Pairs { pairs, spellings, certain, pair_of, presences, buffer }
        };
        let sources =
            sources.iter().map(|source| (*source, source.distinct.then(|| pairs(source)))).collect();
        let keys: Vec<Type> = aggregate.keys.iter().map(|&key| types[key]).collect();
        let spellings = Spellings::new(&keys, host);
        let keys = by_context.then_some(Type::INT4).into_iter().chain(keys);
        let (keys, (exists, group_of, presences, key)) =
            (RowSet::new(host.equalities.encoders(keys)), Default::default());
        Ok(Self {
            host,
            keys,
            by_context,
            spellings,
            exists,
            sources,
            accumulators,
            calls,
            group_of,
            presences,
            key,
        })
    }

    #[inline]
    pub fn group(&mut self, context: u32, row: Row<'_>, keys: &[usize], presence: Presence) -> Result<usize> {
        let context = self.by_context.then_some(Some(Value::from(context as i32)));
        let key = self.key.fill(context.into_iter().chain(keys.iter().map(|&key| row.get(key))));
        let group = self.keys.intern(key, self.host)? as usize;
        let start = usize::from(self.by_context);
        let (first, own) = (self.keys.row(group as u32).slice(start..), key.slice(start..));
        self.spellings.note(group, first, own, presence, self.host)?;
        if group == self.exists.len() {
            self.add_group(false)?;
        }
        Ok(group)
    }

    pub fn add_group(&mut self, exists: bool) -> Result<()> {
        push(&mut self.exists, exists, self.host)?;
        self.accumulators.iter_mut().try_for_each(|accumulator| accumulator.add_group())
    }

    #[inline]
    pub fn add(&mut self, group: usize, row: Row<'_>, presence: Presence) -> Result<()> {
        let certain = presence == Presence::ALWAYS;
        if !certain && self.exists[group] && self.accumulators.is_empty() {
            return Ok(());
        }
        self.exists[group] |= certain;
        for ((source, pairs), accumulator) in self.sources.iter_mut().zip(&mut self.accumulators) {
            let passes = source.filter.is_none_or(|filter| row.is_true(filter));
            let mut value =
                source.argument.map_or(Some(Value::from(true)), |column| row.get(column)).filter(|_| passes);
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
    pub fn add_distinct(&mut self, repairs: &mut Repairs<'_>) -> Result<()> {
        let mut steps = Steps::new(self.host);
        for place in 0..self.sources.len() {
            let Some(Pairs { pairs, spellings, certain, pair_of, presences, .. }) =
                self.sources[place].1.take()
            else {
                continue;
            };
            for ((pair, rows), certain) in
                pairs.numbers().zip(Groups::new(&pair_of, pairs.len(), self.host)?.iter()).zip(certain)
            {
                let presence = match certain {
                    true => Presence::ALWAYS,
                    false => repairs.or(rows.iter().map(|&row| presences[row as usize]))?,
                };
                let add = |_: &mut _, pair: Row<'_>, presence| {
                    let (group, value) = (pair.number(0) as usize, pair.value(1));
                    if presence == Presence::ALWAYS {
                        return self.accumulators[place].add(group, value);
                    }
                    for (own, accumulator) in self.accumulators.iter_mut().enumerate() {
                        accumulator.add_open(group, (own == place).then_some(value))?;
                    }
                    self.open_row(group, presence)
                };
                steps.run(|| spellings.for_each(pair as usize, pairs.row(pair), presence, repairs, add))?;
            }
        }
        Ok(())
    }

    pub fn context_and_key(&self, group: usize) -> (u32, Row<'_>) {
        let row = self.keys.row(group as u32);
        if self.by_context { (row.number(0), row.slice(1..)) } else { (0, row) }
    }

    /// Appends a group's row in a case: its key, the results of the calls, and the number of its totals.
    pub fn fill<'s>(
        &'s self,
        output: &mut Vec<Option<Held<'s>>>,
        group: usize,
        case: Option<usize>,
        totals: Option<i32>,
    ) -> Result<()> {
        output.extend(self.context_and_key(group).1.iter().map(|value| value.map(Held::from)));
        for &(accumulator, known, of) in self.calls.iter().flatten() {
            output.push(self.accumulators[accumulator].result(group, case, known, of)?);
        }
        output.push(totals.map(Held::from));
        Ok(())
    }
}

impl Pairs {
    fn add(&mut self, group: usize, value: Value<'_>, presence: Presence, host: &Host) -> Result<()> {
        let row = self.buffer.fill([Some(Value::from(group as i32)), Some(value)]);
        let pair = self.pairs.intern(row, host)?;
        self.spellings.note(pair as usize, self.pairs.row(pair), row, presence, host)?;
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
