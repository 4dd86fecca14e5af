//! The values of a branch's variables, by number.

use ocqa_engine::decompose::VariableId;

use crate::error::Result;
use crate::host::Host;
use crate::pg::datum::Row;
use crate::pg::expr::Expr;
use crate::query::shape::{Shape, Variable};
use crate::values::RowSet;

/// The values of each variable, once some atom has bound it.
pub struct Domains(Vec<Option<RowSet>>);

impl Domains {
    pub fn new(shape: &Shape) -> Self {
        Self(shape.ids().map(|_| None).collect())
    }

    pub fn is_bound(&self, variable: VariableId) -> bool {
        self.0[variable.0 as usize].is_some()
    }

    pub fn of(&self, variable: VariableId) -> &RowSet {
        self.0[variable.0 as usize].as_ref().expect("the variable is bound")
    }

    pub fn set(&mut self, variable: VariableId, values: RowSet) {
        self.0[variable.0 as usize] = Some(values);
    }
}

/// A column of an atom's rows.
struct Term {
    variable: VariableId,
    is_joined: bool,
    /// Empty, with the column's own type, if an earlier atom bound the variable.
    values: RowSet,
    is_first: bool,
}

/// Numbers the values in an atom's rows. The first atom to bind a variable fixes its values.
pub struct Numbering<'a> {
    host: &'a Host,
    domains: &'a mut Domains,
    terms: Vec<Term>,
    /// Those of the last row.
    pub numbers: Vec<u32>,
}

impl<'a> Numbering<'a> {
    pub fn new(
        shape: &Shape,
        terms: &[(VariableId, Expr)],
        domains: &'a mut Domains,
        host: &'a Host,
    ) -> Self {
        let term = |&(variable, expr): &(VariableId, Expr)| {
            let is_joined = matches!(shape.variable(variable), Variable::Joined(_));
            let encoder = if is_joined {
                host.equalities.encoder(expr.of())
            } else {
                host.equalities.identical(expr.of())
            };
            Term {
                variable,
                is_joined,
                values: RowSet::new(vec![encoder]),
                is_first: !domains.is_bound(variable),
            }
        };
        Self { host, terms: terms.iter().map(term).collect(), domains, numbers: vec![0; terms.len()] }
    }

    pub fn variables(&self) -> Vec<VariableId> {
        self.terms.iter().map(|term| term.variable).collect()
    }

    /// Numbers a row's values, or gives a column that keeps it from joining the earlier atoms.
    #[inline]
    pub fn number(&mut self, row: Row<'_>) -> Result<Option<usize>> {
        for (column, term) in self.terms.iter_mut().enumerate() {
            if term.is_joined && row.nulls[column] {
                return Ok(Some(column));
            } else if !term.is_first {
                let encoding = term.values.encode(row.slice(column..column + 1), self.host)?;
                let Some(number) = self.domains.of(term.variable).encodings().find(encoding) else {
                    return Ok(Some(column));
                };
                self.numbers[column] = number;
            }
        }
        for (column, term) in self.terms.iter_mut().enumerate().filter(|(_, term)| term.is_first) {
            self.numbers[column] = term.values.intern(row.slice(column..column + 1), self.host)?;
        }
        Ok(None)
    }

    /// Binds the new variables, and lists them.
    pub fn finish(self) -> Vec<VariableId> {
        let bind = |term: Term| {
            self.domains.set(term.variable, term.values);
            term.variable
        };
        self.terms.into_iter().filter(|term| term.is_first).map(bind).collect()
    }
}
