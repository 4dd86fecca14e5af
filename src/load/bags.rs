//! The route that follows a decomposition, and never forms the whole join.

use ocqa_engine::control::filled;
use ocqa_engine::decompose::{Decomposition, decompose};
use ocqa_engine::join::Union;

use super::units::Reader;
use super::{Conflicts, Grounding, Supervision, computed};
use crate::error::Result;
use crate::host::Host;
use crate::query::shape::{Purpose, Shape};
use crate::query::{Branch, Question};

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
    let mut answers = question.answer_set(host);
    let mut union = Union::default();
    for branch in &question.branches {
        let (shape, decomposition) = plan(branch, Purpose::List, host)?;
        let reader = Reader { branch, shape: &shape, supervision, with_facts: true };
        let Some((tables, domains)) = reader.read(conflicts)? else { continue };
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
