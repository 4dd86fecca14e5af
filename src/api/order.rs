//! The order of answers: the most frequent first, then by the query's ORDER BY, then by value.

use std::cmp::Ordering;

use ocqa_engine::control::{Control, reserve};

use crate::error::Result;
use crate::host::Host;
use crate::pg::ffi::context::Context;
use crate::pg::value::sort::RowOrder;
use crate::pg::{self, check_interrupts};
use crate::query::Question;
use crate::values::RowSet;

/// The answers that have a `weight`, in order.
pub fn ranked<W: Ord>(
    question: &Question,
    answers: &RowSet,
    host: &Host,
    weight: impl Fn(u32) -> Option<W>,
) -> Result<Vec<u32>> {
    let keys: Vec<_> = question.order.iter().map_while(|&key| key).collect();
    if keys.len() < question.order.len() {
        pg::notice(
            "ORDER BY has an item that is not in the select list, and orders nothing from that item on",
            Some("An answer can come from rows that differ in that item. Add the item to the select list."),
        );
    }
    let (order, mut scratch) = (RowOrder::new(&keys, &answers.types()), Context::new());
    let mut by_keys = |left: u32, right: u32| {
        scratch.reset();
        scratch.enter(|| order.compare(answers.row(left), answers.row(right)))
    };

    host.progress("sorting answers", 0, 0);
    let encodings = answers.encodings();
    let mut ranked = Vec::new();
    reserve(&mut ranked, answers.len(), host)?;
    for answer in answers.numbers() {
        check_interrupts();
        // The first bytes decide most comparisons, without a visit to the row.
        let (mut start, encoding) = ([0; 12], encodings.get(answer));
        start.iter_mut().zip(encoding).for_each(|(to, from)| *to = *from);
        ranked.extend(weight(answer).map(|weight| (weight, start, answer)));
    }
    ranked.sort_unstable_by(|left, right| {
        check_interrupts();
        (right.0.cmp(&left.0))
            .then_with(|| if keys.is_empty() { Ordering::Equal } else { by_keys(left.2, right.2) })
            .then_with(|| left.1.cmp(&right.1))
            .then_with(|| encodings.get(left.2).cmp(encodings.get(right.2)))
    });
    Ok(ranked.into_iter().map(|(.., answer)| answer).collect())
}
