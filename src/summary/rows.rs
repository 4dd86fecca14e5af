//! Groups a query's rows by their answers, and summarizes each.

use ocqa_engine::control::{Control, push};
use ocqa_engine::presence::{Mask, Presence, Solver};
use ocqa_engine::real::Real;
use pgrx::PgSqlErrorCode;

use super::distribution::{Measure, Summary};
use super::layout::Layout;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::value::json::JsonWriter;
use crate::pg::value::row::RowBuffer;
use crate::pg::value::types::Type;
use crate::run::{GapIndex, Outcome, Repairs, Steps, Table, Totals};
use crate::values::RowSet;

/// The summaries of a query's answers.
pub struct Summaries {
    /// A row of the query's types for each answer: its identifying values, and the median of each measure.
    pub rows: RowSet,
    /// For each answer, the share of repairs that have it, and whether its summaries are exact.
    pub answers: Vec<(f64, bool)>,
    /// For each answer, and each measure; `None` if it never has a value.
    pub measures: Vec<Option<Summary>>,
}

/// The rows of one answer that some case has.
struct Weights {
    rows: Vec<(u32, Real)>,
    /// Whether every case has one.
    always: bool,
    draws: Option<usize>,
}

/// `table` has the rows of a query with these `columns`, and `outcome` is that of running it.
pub fn summarize(
    table: &Table,
    outcome: &mut Outcome<'_>,
    columns: &[(String, Type)],
    layout: &Layout,
    coverage: f64,
    host: &Host,
) -> Result<Summaries> {
    let (groups, keys) = (table.by_columns(&layout.identifying, host)?, &layout.identifying);
    let mut gaps = GapIndex::new(&outcome.gaps, keys, &table.types, host);
    let measures: Vec<Measure> =
        layout.measures.iter().map(|&column| Measure::new(columns[column].1, coverage)).collect();
    let rows = RowSet::new(host.equalities.encoders(columns.iter().map(|column| column.1)));
    let mut summaries = Summaries { rows, answers: Vec::new(), measures: Vec::new() };
    let (mut solver, mut steps, mut typical) =
        (outcome.repairs.effort(groups.len()).map(Solver::new), Steps::new(host), RowBuffer::default());
    for (done, rows) in groups.iter().enumerate() {
        host.progress("summaries", done as u64, groups.len() as u64);
        let first = table.row(rows[0]);
        steps.run(|| {
            let lacking = gaps.touches(0, first)?;
            let Some(weights) =
                weigh(table, rows, lacking, groups.len(), solver.as_mut(), &mut outcome.repairs)?
            else {
                let mut json =
                    JsonWriter::new(keys.iter().map(|&key| (columns[key].0.as_str(), columns[key].1)));
                let answer = json.object(keys.iter().map(|&key| first.get(key)));
                return Err(not_identified(&answer.value().printed()));
            };
            outcome.has_drawn |= weights.draws.is_some();
            if weights.rows.is_empty() {
                return Ok(());
            }
            let start = summaries.measures.len();
            for (&column, measure) in layout.measures.iter().zip(&measures) {
                let values: Vec<_> = weights
                    .rows
                    .iter()
                    .filter_map(|&(row, weight)| Some((table.row(row).get(column)?, weight)))
                    .collect();
                let always = weights.always && values.len() == weights.rows.len();
                let summary = measure.summary(
                    values,
                    always,
                    weights.draws,
                    totals(table, rows, column, outcome),
                    host,
                )?;

                push(&mut summaries.measures, summary, host)?;
            }
            let mut row: Vec<_> = first.iter().take(columns.len()).collect();
            for (&column, summary) in layout.measures.iter().zip(&summaries.measures[start..]) {
                row[column] = summary.as_ref().map(|summary| summary.quantiles[1].value());
            }
            summaries.rows.intern(typical.fill(row), host)?;
            let total =
                weights.rows.iter().map(|row| row.1).sum::<Real>().to_f64().clamp(0f64.next_up(), 1.0);
            Ok(push(
                &mut summaries.answers,
                (if weights.always { 1.0 } else { total }, weights.draws.is_none()),
                host,
            )?)
        })?;
    }
    Ok(summaries)
}

fn not_identified(answer: &str) -> Error {
    let answer: String = answer.chars().take(200).collect();
    Error::new(PgSqlErrorCode::ERRCODE_CARDINALITY_VIOLATION, "a repair has more than one row for one answer")
        .detail(format!("The answer is {answer}."))
        .hint("Select all columns that identify a row, such as those of GROUP BY, and name them in identify if you pass it.")
}

/// `None` if some case has two of the rows.
fn weigh(
    table: &Table,
    rows: &[u32],
    lacking: bool,
    groups: usize,
    solver: Option<&mut Solver>,
    repairs: &mut Repairs<'_>,
) -> Result<Option<Weights>> {
    let mut presences = table.presences_of(rows);
    if let ([presence], false, Some(solver)) = (&presences[..], lacking, solver)
        && let Some(chance) = solver.chance(repairs, *presence)?
    {
        let rows = (!chance.holds.is_zero()).then_some((rows[0], chance.holds)).into_iter().collect();
        return Ok(Some(Weights { rows, always: chance.fails.is_zero(), draws: None }));
    }
    presences.extend(lacking.then_some(Presence::UNSEEN));
    let mut cases = repairs.cases(&presences, groups)?;
    let (of_case, mut taken, mut weights) = (
        cases.is_exact().then(|| repairs.weights(&cases)).transpose()?,
        Mask::none(cases.count()),
        Vec::new(),
    );
    for (&row, &presence) in rows.iter().zip(&presences) {
        let (mask, mut weight) = (repairs.mask(&mut cases, presence)?, Real::ZERO);
        if mask.meets(&taken) {
            return Ok(None);
        }
        taken.or(&mask);
        match &of_case {
            Some(of_case) => mask.for_each(|case| weight += of_case[case]),
            None => weight = Real::from(mask.count() as f64 / cases.count() as f64),
        }
        weights.extend((!weight.is_zero()).then_some((row, weight)));
    }
    Ok(Some(Weights {
        rows: weights,
        always: taken == *cases.all(),
        draws: of_case.is_none().then_some(cases.count()),
    }))
}

/// What is proved of a column, if the answer's rows are those of one group.
fn totals(table: &Table, rows: &[u32], column: usize, outcome: &Outcome<'_>) -> Totals {
    let find = || {
        let at = (*outcome.totals_at.get(column)?)?;
        let number = |&row: &u32| table.row(row).get(at.column).map(|number| number.word() as u32);
        let own = number(&rows[0]).filter(|&own| rows.iter().all(|row| number(row) == Some(own)))?;
        let totals = outcome.totals[own as usize][at.call].clone();
        Some(Totals { expected: totals.expected.filter(|_| at.unfiltered), ..totals })
    };
    find().unwrap_or_default()
}
