//! Which columns of a query identify a row, and which are measured.

use pgrx::PgSqlErrorCode;

use crate::catalog::Catalog;
use crate::error::{Error, Result};
use crate::pg::ast::query::Query;
use crate::query::distinct_names;
use crate::query::measures::measures;

/// Places among the query's outputs, in ascending order.
#[derive(Clone)]
pub struct Layout {
    pub identifying: Vec<usize>,
    pub measures: Vec<usize>,
}

impl Layout {
    /// `identify` names the identifying columns, if the caller does.
    pub fn new(query: Query, identify: Option<&[String]>, catalog: &mut Catalog<'_>) -> Result<Self> {
        let names = distinct_names(query.output_names(), &[]);
        let listed = || names.iter().map(|name| format!("\"{name}\"")).collect::<Vec<_>>().join(", ");
        if let Some(unknown) = identify.into_iter().flatten().find(|&name| !names.contains(name)) {
            let message =
                format!("the query has no column \"{}\"", unknown.chars().take(80).collect::<String>());
            return Err(Error::new(PgSqlErrorCode::ERRCODE_UNDEFINED_COLUMN, message)
                .hint(format!("Its columns are {}.", listed())));
        }
        let is_measure = match identify {
            Some(identify) => names.iter().map(|name| !identify.contains(name)).collect(),
            None => measures(query, catalog)?,
        };
        let (measures, identifying): (Vec<usize>, _) = (0..names.len()).partition(|&place| is_measure[place]);
        if measures.is_empty() {
            return Err(Error::argument("the query has no measure to summarize")
                .detail(match identify {
                    Some(_) => "All its columns are in identify.",
                    None => "None of its columns is computed from an aggregate or a window function.",
                })
                .hint("Name only the columns that identify a row, as in identify => '{id}', or call ocqa.repair_frequency."));
        }
        Ok(Self { identifying, measures })
    }

    /// For each output, whether it identifies a row.
    pub fn flags(&self) -> Vec<bool> {
        (0..self.identifying.len() + self.measures.len())
            .map(|place| self.identifying.contains(&place))
            .collect()
    }
}
