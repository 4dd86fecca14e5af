//! The route that follows a decomposition, and never forms the whole join.

use ocqa_engine::control::filled;
use ocqa_engine::decompose::{Decomposition, VariableId, decompose};
use ocqa_engine::join::Union;

use super::units::Reader;
use super::{Conflicts, Grounding, Supervision, computed};
use crate::error::Result;
use crate::host::Host;
use crate::query::shape::{Purpose, Shape};
use crate::query::{Branch, Question};
use crate::values::RowSet;

pub fn plan(branch: &Branch, purpose: Purpose, host: &Host) -> Result<(Shape, Decomposition)> {
    let shape = Shape::new(branch, purpose, host)?;
    let decomposition = decompose(&shape.hypergraph(), host)?;
    Ok((shape, decomposition))
}

/// Given an output's place and some values of it, marks those that are wanted.
pub type Wanted<'a> = &'a dyn Fn(usize, &RowSet) -> Result<Vec<bool>>;

/// The circuit of all answers, or of at least those whose outputs are `wanted`.
pub fn ground(
    question: &Question,
    wanted: Option<Wanted<'_>>,
    supervision: &Supervision,
    conflicts: &mut Conflicts<'_>,
) -> Result<Grounding> {
    let host = conflicts.host;
    let mut answers = question.answer_set(host);
    let mut union = Union::default();
    for branch in &question.branches {
        let (shape, decomposition) = plan(branch, Purpose::List, host)?;
        let reader = Reader { branch, shape: &shape, supervision, with_facts: true };
        let Some((mut tables, domains)) = reader.read(conflicts)? else { continue };
        for (place, output) in shape.outputs.iter().enumerate() {
            let (Some(wanted), Some(column)) = (wanted, output.as_column()) else { continue };
            let variable = VariableId(column.item as u32);
            let allowed = wanted(place, domains.of(variable))?;
            tables.iter_mut().try_for_each(|table| table.restrict(variable, &allowed, host))?;
        }
        let joined = union.join(tables, &decomposition, &shape.answer, host)?;
        let mut numbers = filled(0, joined.values.len(), host)?;
        computed::evaluate(&joined.values, &shape.outputs, &domains, supervision, host, |row, answer| {
            numbers[row] = answers.intern(answer, host)?;
            Ok(())
        })?;
        union.add(joined, numbers);
    }
    let (circuit, states) = union.finish(answers.len(), host)?;
    Ok(Grounding { answers, states, circuit })
}
