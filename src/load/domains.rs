//! The values of a branch's variables, by number.

use ocqa_engine::control::{Ticker, filled};
use ocqa_engine::decompose::VariableId;
use ocqa_engine::join::Relation;

use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::expr::Expr;
use crate::pg::value::row::Row;
use crate::query::shape::{Shape, Variable};
use crate::values::RowSet;

/// The values of each variable, once some atom has bound it.
pub struct Domains(Vec<Option<Domain>>);

struct Domain {
    values: RowSet,
    /// The values that can no longer be part of a witness; empty until there is one.
    dead: Vec<bool>,
    living: usize,
}

impl Domains {
    pub fn new(shape: &Shape) -> Self {
        Self(shape.ids().map(|_| None).collect())
    }

    pub fn is_bound(&self, variable: VariableId) -> bool {
        self.0[variable.0 as usize].is_some()
    }

    #[inline]
    fn domain(&self, variable: VariableId) -> &Domain {
        self.0[variable.0 as usize].as_ref().expect("the variable is bound")
    }

    pub fn of(&self, variable: VariableId) -> &RowSet {
        &self.domain(variable).values
    }

    pub fn set(&mut self, variable: VariableId, values: RowSet) {
        self.0[variable.0 as usize] = Some(Domain { living: values.len(), values, dead: Vec::new() });
    }

    /// The values that [`Domains::narrow`] has left, and their number.
    pub fn living(&self, variable: VariableId) -> (impl Iterator<Item = u32>, usize) {
        let domain = self.domain(variable);
        (domain.values.numbers().filter(|&value| domain.is_alive(value)), domain.living)
    }

    /// Leaves a variable only the values that it has in a relation, and tells whether that took a quarter.
    pub fn narrow(&mut self, variable: VariableId, relation: &Relation, host: &Host) -> Result<bool> {
        let (Some(domain), Some(column)) = (&mut self.0[variable.0 as usize], relation.column(variable))
        else {
            return Ok(false);
        };
        let (mut dead, mut ticker) = (filled(true, domain.values.len(), host)?, Ticker::new(host));
        for value in (0..relation.len()).map(|row| relation.row(row)[column]) {
            ticker.tick(1)?;
            dead[value as usize] = !domain.is_alive(value);
        }
        let before = std::mem::replace(&mut domain.living, dead.iter().filter(|&&dead| !dead).count());
        domain.dead = dead;
        Ok(domain.living * 4 <= before * 3)
    }
}

impl Domain {
    #[inline]
    fn is_alive(&self, value: u32) -> bool {
        self.dead.get(value as usize) != Some(&true)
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
            if term.is_joined && row.nulls()[column] {
                return Ok(Some(column));
            } else if !term.is_first {
                let encoding = term.values.encode(row.slice(column..column + 1), self.host)?;
                let domain = self.domains.domain(term.variable);
                let Some(number) =
                    domain.values.encodings().find(encoding).filter(|&own| domain.is_alive(own))
                else {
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
