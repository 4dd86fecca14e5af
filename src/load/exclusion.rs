//! A filter that leaves out the witnesses of answers that are already certain.
//!
//! A result of a few answers is often all certain after its first witnesses. The rest of the join is then
//! only a search for other answers, and PostgreSQL can apply this filter before it joins.

use crate::error::Result;
use crate::pg::ast::condition::{all, any, nullness, truth};
use crate::pg::ast::expr::Expr;
use crate::query::Branch;
use crate::values::RowSet;

/// The filter compares each row with each of the answers.
const MOST_EXCLUDED: usize = 32;

/// Whether each output is a stored column that can be compared with the answers' values. An expression, as a
/// filter, could fail on a row that joins nothing.
pub fn applies(branch: &Branch, answers: &RowSet) -> Result<bool> {
    for (output, of) in branch.outputs.iter().zip(answers.types()) {
        let (Some(column), own) = (output.as_column(), output.of()) else { return Ok(false) };
        let compares_alike = (own.id, own.collation) == (of.id, of.collation)
            && own.equality().is_some()
            && !own.is_row()
            && !own.is_array();
        if !compares_alike || !branch.atoms[column.item].stores(column.number)? {
            return Ok(false);
        }
    }
    Ok(!branch.outputs.is_empty())
}

/// The answers to leave out; `None` if they are too many.
pub fn excluded(certain: &[bool]) -> Option<Vec<u32>> {
    let answers = (0..).zip(certain).filter(|(_, certain)| **certain).map(|own| own.0);
    Some(answers.take(MOST_EXCLUDED + 1).collect::<Vec<_>>()).filter(|answers| answers.len() <= MOST_EXCLUDED)
}

/// For outputs to which it [`applies`].
pub fn without(outputs: &[Expr], answers: &RowSet, excluded: &[u32]) -> Expr {
    // The planner takes the cases of an OR to be independent, but knows that those of a list exclude each other.
    let values = excluded.iter().map(|&answer| answers.row(answer).get(0)).collect::<Option<Vec<_>>>();
    if let ([output], Some(values)) = (outputs, values)
        && let Some(test) = output.among(values)
    {
        return truth(test, false);
    }
    let is_answer = |&answer: &u32| {
        let equal = |(&output, value): (&Expr, Option<_>)| match value {
            Some(value) => output.equals(Expr::constant(output.of(), value)),
            None => nullness(output, true),
        };
        all(&outputs.iter().zip(answers.row(answer).iter()).map(equal).collect::<Vec<_>>())
    };
    truth(any(&excluded.iter().map(is_answer).collect::<Vec<_>>()), false)
}
