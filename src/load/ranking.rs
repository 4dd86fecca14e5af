//! What favours one fact of a conflict over another: a priority, a trust or a weight.

use std::cmp::Ordering;

use ocqa_engine::control::push;

use crate::catalog::Keyed;
use crate::catalog::rule::{Priority, SortTerm};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::expr::Expr;
use crate::pg::value::Value;
use crate::pg::value::row::Row;
use crate::pg::value::types::{Support, Type};
use crate::values::RowSet;

/// The trust or weight column that a call reads.
#[derive(Clone)]
pub struct Measure {
    place: usize,
    is_trust: bool,
    /// Names the column in an error.
    description: String,
}

impl Measure {
    pub fn new(keyed: &Keyed, column: &str, is_trust: bool) -> Self {
        let description = format!(
            "{} column \"{column}\" of {}",
            if is_trust { "trust" } else { "weight" },
            keyed.home.name()
        );
        Self { place: keyed.place(column), is_trust, description }
    }

    pub fn output(&self, columns: &[Expr]) -> Expr {
        columns[self.place].cast(Type::FLOAT8)
    }

    #[inline]
    pub fn check(&self, output: Option<Value<'_>>) -> Result<f64> {
        let value = output.map(Value::to_float);
        let is_valid = |value: &f64| {
            if self.is_trust { (0.0..=1.0).contains(value) } else { *value > 0.0 && value.is_finite() }
        };
        value.filter(is_valid).ok_or_else(|| {
            let value = value.map_or("NULL".to_owned(), |value| value.to_string());
            Error::argument(format!("{} holds {value}", self.description)).hint(match self.is_trust {
                true => "Every row needs a trust between 0 and 1.",
                false => "Every row needs a finite weight above 0.",
            })
        })
    }
}

/// Orders vertices by a priority. Without one, all are equal.
pub struct Ranking<'a> {
    host: &'a Host,
    terms: Vec<(&'a SortTerm, Support)>,
    values: RowSet,
    /// The first vertex that was added, and the values of each from that on.
    first: u32,
    value_of: Vec<u32>,
}

impl<'a> Ranking<'a> {
    pub fn new(priority: Option<&'a Priority>, host: &'a Host) -> Self {
        let terms = || priority.into_iter().flat_map(|priority| &priority.terms);
        Self {
            host,
            terms: terms().map(|term| (term, term.value.of().support())).collect(),
            values: RowSet::new(terms().map(|term| host.equalities.identical(term.value.of())).collect()),
            first: 0,
            value_of: Vec::new(),
        }
    }

    /// Adds the next vertex, with the values of the priority's terms.
    #[inline]
    pub fn add(&mut self, vertex: u32, values: Row<'_>) -> Result<()> {
        if !self.terms.is_empty() {
            self.first = vertex - self.value_of.len() as u32;
            push(&mut self.value_of, self.values.intern(values, self.host)?, self.host)?;
        }
        Ok(())
    }

    #[inline]
    pub fn compare(&self, left: u32, right: u32) -> Ordering {
        let by_term = |(place, (term, support)): (usize, &(&SortTerm, Support))| {
            let value =
                |vertex: u32| self.values.row(self.value_of[(vertex - self.first) as usize]).get(place);
            match (value(left), value(right)) {
                (Some(left), Some(right)) if term.descending => support.compare(right, left),
                (Some(left), Some(right)) => support.compare(left, right),
                (left, right) if term.nulls_first => left.is_some().cmp(&right.is_some()),
                (left, right) => left.is_none().cmp(&right.is_none()),
            }
        };
        self.terms.iter().enumerate().map(by_term).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }
}
