//! The route that follows a decomposition, and never forms the whole join.

use ocqa_engine::control::{Ticker, filled};
use ocqa_engine::decompose::{Decomposition, decompose};
use ocqa_engine::join::{Relation, Union};

use super::units::{Reader, Tables};
use super::{Conflicts, Grounding, Supervision};
use crate::error::Result;
use crate::host::Host;
use crate::pg::executor::Plan;
use crate::pg::expr::Expr;
use crate::pg::select::Select;
use crate::query::shape::{Purpose, Shape};
use crate::query::{Branch, Question};
use crate::values::RowSet;

pub fn plan(branch: &Branch, purpose: Purpose, host: &Host) -> Result<(Shape, Decomposition)> {
    let shape = Shape::new(branch, purpose, host)?;
    let decomposition = decompose(&shape.hypergraph(), host)?;
    Ok((shape, decomposition))
}

pub fn ground(
    question: &Question,
    supervision: &Supervision,
    conflicts: &mut Conflicts<'_>,
) -> Result<Grounding> {
    let host = conflicts.host;
    let mut answers = RowSet::new(host.equalities.encoders(question.columns.iter().map(|(_, of)| *of)));
    let mut union = Union::default();
    for branch in &question.branches {
        let (shape, decomposition) = plan(branch, Purpose::List, host)?;
        let reader = Reader { branch, shape: &shape, supervision, counted: &[] };
        let no_counting = &mut |_, _: &[u8]| unreachable!("no output is counted");
        if let Some(Tables { tables, domains }) = reader.read(conflicts, no_counting)? {
            let joined = union.join(tables, &decomposition, &shape.answer, host)?;
            let outputs = Outputs { branch, shape: &shape, domains: &domains, supervision };
            let numbers = outputs.compute(&joined.values, &mut answers, host)?;
            union.add(joined, numbers);
        }
    }
    let (circuit, states) = union.finish(answers.len(), host)?;
    Ok(Grounding { answers, states, circuit })
}

/// Computes the select list last, as PostgreSQL does: on a row that joins nothing, it might fail.
struct Outputs<'a> {
    branch: &'a Branch,
    shape: &'a Shape,
    domains: &'a [RowSet],
    supervision: &'a Supervision,
}

impl Outputs<'_> {
    /// For each row of values of the answer variables, its number among the `answers`.
    fn compute(&self, values: &Relation, answers: &mut RowSet, host: &Host) -> Result<Vec<u32>> {
        let inputs = &self.shape.inputs;
        let places: Vec<usize> = inputs.iter().filter_map(|(_, id)| values.column(*id)).collect();
        let input = |row: usize| {
            let value = move |((_, id), &place): (&(_, ocqa_engine::decompose::VariableId), &usize)| {
                self.domains[id.0 as usize].row(values.row(row)[place]).get(0)
            };
            (row as u32, inputs.iter().zip(&places).map(value))
        };
        let mut select = Select::new();
        let types: Vec<_> = inputs.iter().map(|(column, _)| column.of).collect();
        let given = select.rows("answers", &types, (0..values.len()).map(input))?;
        let mut ticker = Ticker::new(host);
        let mut from_input = |column| -> Result<Expr> {
            ticker.tick(inputs.len())?;
            Ok(given[1 + inputs
                .iter()
                .position(|(input, _)| *input == column)
                .expect("outputs read their inputs")])
        };
        select.output([given[0]]);
        for output in &self.branch.outputs {
            select.output([output.with_columns(&mut from_input)?]);
        }
        let mut numbers = filled(0, values.len(), host)?;
        Plan::new(&select.finish()?, self.supervision.manner()).for_each(host, |row| {
            numbers[row.number(0) as usize] = answers.intern(row.slice(1..row.values.len()), host)?;
            Ok(())
        })?;
        Ok(numbers)
    }
}
