//! Rules, which say when two facts conflict, and priorities, which say which of them may stay.
//!
//! Their expressions number a relation's columns by place, from 1. Each method that takes `columns`
//! gives them over those instead.

use pgrx::PgSqlErrorCode;

use crate::error::{Error, Result};
use crate::pg::Oid;
use crate::pg::ast::condition;
use crate::pg::ast::expr::{self, Expr};
use crate::pg::value::datum::Attribute;
use crate::pg::value::range;

/// A column or expression of a rule's key.
#[derive(Clone)]
pub struct Term {
    pub name: String,
    pub value: Expr,
}

/// An operator of an EXCLUDE rule, and a call of it on columns 1 and 2.
#[derive(Clone)]
pub struct Test {
    pub operator: Oid,
    pub call: Expr,
    /// Whether it is the equality of its term's type.
    pub is_equality: bool,
}

#[derive(Clone)]
pub enum Form {
    Unique {
        nulls_distinct: bool,
    },
    /// With its right side.
    Determines(Vec<Expr>),
    /// With a test for each term.
    Exclude(Vec<Test>),
}

#[derive(Clone)]
pub struct Rule {
    pub name: String,
    /// The names of the columns, by place.
    pub names: Vec<String>,
    /// What rows are matched by. Unless NULLs are not distinct, a row with a NULL in it matches none.
    pub key: Vec<Term>,
    pub form: Form,
    pub predicate: Option<Expr>,
}

#[derive(Clone)]
pub struct SortTerm {
    pub value: Expr,
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Clone)]
pub struct Priority {
    /// The names of the columns, by place.
    pub names: Vec<String>,
    pub terms: Vec<SortTerm>,
}

/// An expression with `columns` in the places of those that it numbers.
pub fn over(expr: Expr, columns: &[Expr]) -> Expr {
    expr.with_columns(&mut |column| Ok(columns[column.number as usize - 1]))
        .expect("the replacement does not fail")
}

/// For each name, the column of that name, numbered by its place.
fn by_name(names: &[String], columns: &[Attribute]) -> Vec<Expr> {
    let find = |(guess, name): (usize, &String)| {
        let mut places = (guess..columns.len()).chain(0..columns.len());
        let place =
            places.find(|&place| columns[place].name == *name).expect("a partition has its parent's columns");
        Expr::column(0, place as i16 + 1, columns[place].of)
    };
    names.iter().enumerate().map(find).collect()
}

impl Term {
    /// The place of the column that an expression is.
    pub fn place_of(value: Expr) -> Option<usize> {
        match value.form() {
            expr::Form::Column(column) => Some(column.number as usize - 1),
            _ => None,
        }
    }
}

impl Test {
    pub fn between(&self, left: Expr, right: Expr) -> Expr {
        over(self.call, &[left, right])
    }
}

impl Rule {
    /// The rule that some columns are a key.
    pub fn of_key(name: &str, key: &[String], columns: &[Attribute], relation: &str) -> Result<Self> {
        let term = |(name, value): (&String, Expr)| {
            if value.of().equality().is_some() {
                return Ok(Term { name: name.clone(), value });
            }
            let message = format!("could not identify an equality operator for type {}", value.of().name());
            Err(Error::new(PgSqlErrorCode::ERRCODE_UNDEFINED_FUNCTION, message)
                .detail(format!("Column \"{name}\" is part of the key of {relation}.")))
        };
        Ok(Self {
            name: name.to_owned(),
            names: columns.iter().map(|column| column.name.clone()).collect(),
            key: key.iter().zip(by_name(key, columns)).map(term).collect::<Result<_>>()?,
            form: Form::Unique { nulls_distinct: true },
            predicate: None,
        })
    }

    /// The same rule for a relation with these columns, which may be in another order.
    pub fn moved_to(mut self, columns: &[Attribute]) -> Self {
        let places = by_name(&self.names, columns);
        let right = if let Form::Determines(right) = &mut self.form { &mut right[..] } else { &mut [] };
        for expr in self.key.iter_mut().map(|term| &mut term.value).chain(right).chain(&mut self.predicate) {
            *expr = over(*expr, &places);
        }
        Self { names: columns.iter().map(|column| column.name.clone()).collect(), ..self }
    }

    /// All of its expressions.
    pub fn expressions(&self) -> impl Iterator<Item = Expr> + '_ {
        let tests = self.tests().unwrap_or_default().iter().map(|test| test.call);
        self.key
            .iter()
            .map(|term| term.value)
            .chain(self.right().iter().copied())
            .chain(tests)
            .chain(self.predicate)
    }

    /// The places of the key's columns, if it is a UNIQUE rule on plain columns of all rows.
    pub fn plain_key(&self) -> Option<Vec<usize>> {
        let is_plain = matches!(self.form, Form::Unique { .. }) && self.predicate.is_none();
        self.key.iter().map(|term| Term::place_of(term.value).filter(|_| is_plain)).collect()
    }

    pub fn nulls_match(&self) -> bool {
        matches!(self.form, Form::Unique { nulls_distinct: false })
    }

    /// The right side of a dependency.
    pub fn right(&self) -> &[Expr] {
        if let Form::Determines(right) = &self.form { right } else { &[] }
    }

    /// The tests by which keys match, unless they match when they are equal.
    pub fn tests(&self) -> Option<&[Test]> {
        match &self.form {
            Form::Exclude(tests) if !tests.iter().all(|test| test.is_equality) => Some(tests),
            _ => None,
        }
    }

    pub fn is_equality(&self, term: usize) -> bool {
        self.tests().is_none_or(|tests| tests[term].is_equality)
    }

    /// The place of a term whose ranges must overlap, if all others must be equal.
    pub fn overlapping(&self) -> Option<usize> {
        let mut others = self.tests()?.iter().enumerate().filter(|(_, test)| !test.is_equality);
        let (place, test) = others.next()?;
        let is_range = test.operator == range::OVERLAP && others.next().is_none();
        is_range.then_some(place)
    }

    /// Whether two rows that conflict are equal in this column.
    pub fn equates(&self, column: &str) -> bool {
        let is_column =
            |term: &Term| Term::place_of(term.value).is_some_and(|place| self.names[place] == column);
        self.key.iter().enumerate().any(|(place, term)| self.is_equality(place) && is_column(term))
    }

    pub fn key_of(&self, columns: &[Expr]) -> Vec<Expr> {
        self.key.iter().map(|term| over(term.value, columns)).collect()
    }

    pub fn filter(&self, columns: &[Expr]) -> Option<Expr> {
        self.predicate.map(|predicate| over(predicate, columns))
    }

    /// The key of a row that passes the predicate, and else NULLs. Its terms may fail on other rows.
    pub fn guarded_key(&self, columns: &[Expr]) -> Vec<Expr> {
        let guard = self.filter(columns);
        self.key_of(columns).into_iter().map(|term| term.only_if(guard.as_slice())).collect()
    }

    /// Holds for a row that a repair has only once, however many copies of it there are.
    pub fn merges_copies(&self, columns: &[Expr]) -> Option<Expr> {
        (!matches!(self.form, Form::Determines(_))).then(|| condition::all(self.filter(columns).as_slice()))
    }

    /// Holds for those of them whose key matches itself, so that a copy makes it repeated.
    pub fn matches_copies(&self, columns: &[Expr]) -> Option<Expr> {
        let (applies, key) = (self.merges_copies(columns)?, self.guarded_key(columns));
        let mut terms: Vec<Expr> = key.iter().map(|&term| condition::nullness(term, false)).collect();
        terms.extend(
            self.tests().unwrap_or_default().iter().zip(key).map(|(test, term)| test.between(term, term)),
        );
        Some(if self.nulls_match() { applies } else { condition::all(&terms) })
    }
}

impl Priority {
    pub fn moved_to(mut self, columns: &[Attribute]) -> Self {
        let places = by_name(&self.names, columns);
        self.terms.iter_mut().for_each(|term| term.value = over(term.value, &places));
        Self { names: columns.iter().map(|column| column.name.clone()).collect(), ..self }
    }
}
