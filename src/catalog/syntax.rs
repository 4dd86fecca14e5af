//! The text of a rule and of a priority: how it is read, and the form in which it is stored.

use std::ops::Range;

use pgrx::PgSqlErrorCode as Code;

use super::rule::{Form, Priority, Rule, SortTerm, Term, Test};
use super::tokens::{Kind, Token, tokens};
use crate::error::{Error, Result};
use crate::pg::ast::expr::Expr;
use crate::pg::ast::row_expression::{Parser, print, print_operator};
use crate::pg::catalog::relation::Relation;
use crate::pg::check_interrupts;
use crate::pg::ffi::text;

const MOST_BYTES: usize = 1 << 16;
const FORMS: &str =
    "A rule is UNIQUE (a, b), (a) DETERMINES (b) or EXCLUDE (a WITH =, b WITH &&), and may end in WHERE.";
const ORDERING: &str = "Write a list as after ORDER BY, such as: lsn DESC NULLS LAST, id.";

/// A text in which columns are left open, so that it outlasts their names: `parts`, with a column between each two.
#[derive(PartialEq, Eq)]
pub struct Template {
    pub parts: Vec<String>,
    pub columns: Vec<String>,
}

impl Template {
    /// From a text with `$n` for the n-th of `names`.
    fn new(text: &str, names: &[String]) -> Self {
        let (mut template, mut end) = (Self { parts: Vec::new(), columns: Vec::new() }, 0);
        for token in tokens(text).into_iter().filter(|token| token.kind == Kind::Parameter) {
            let number: usize = token.text[1..].parse().expect("a column's number");
            template.parts.push(text[end..token.span.start].to_owned());
            template.columns.push(names[number - 1].clone());
            end = token.span.end;
        }
        template.parts.push(text[end..].to_owned());
        template
    }

    pub fn text(&self) -> String {
        let columns = self.columns.iter().map(|name| text::identifier(name)).chain([String::new()]);
        self.parts.iter().zip(columns).map(|(part, column)| format!("{part}{column}")).collect()
    }
}

fn listed(items: impl Iterator<Item = Result<String>>) -> Result<String> {
    Ok(items.collect::<Result<Vec<_>>>()?.join(", "))
}

pub fn rule_template(rule: &Rule) -> Result<Template> {
    let key = || listed(rule.key.iter().map(|term| print(term.value)));
    let mut text = match &rule.form {
        Form::Unique { nulls_distinct: true } => format!("UNIQUE ({})", key()?),
        Form::Unique { nulls_distinct: false } => format!("UNIQUE NULLS NOT DISTINCT ({})", key()?),
        Form::Determines(right) => {
            format!("({}) DETERMINES ({})", key()?, listed(right.iter().map(|&value| print(value)))?)
        }
        Form::Exclude(tests) => {
            let element = |(term, test): (&Term, &Test)| {
                Ok(format!("{} WITH {}", print(term.value)?, print_operator(test.operator)))
            };
            format!("EXCLUDE ({})", listed(rule.key.iter().zip(tests).map(element))?)
        }
    };
    if let Some(predicate) = rule.predicate {
        text += &format!(" WHERE {}", print(predicate)?);
    }
    Ok(Template::new(&text, &rule.names))
}

pub fn priority_template(priority: &Priority) -> Result<Template> {
    let item = |term: &SortTerm| {
        let nulls = match (term.descending, term.nulls_first) {
            (false, true) => " NULLS FIRST",
            (true, false) => " NULLS LAST",
            _ => "",
        };
        Ok(format!("{}{}{nulls}", print(term.value)?, if term.descending { " DESC" } else { "" }))
    };
    Ok(Template::new(&listed(priority.terms.iter().map(item))?, &priority.names))
}

type Tokens<'a> = &'a [Token<'a>];

struct Reader<'a> {
    parser: Parser<'a>,
    names: Vec<String>,
    rest: Tokens<'a>,
    length: usize,
    hint: &'static str,
}

fn span(tokens: Tokens<'_>) -> Range<usize> {
    tokens[0].span.start..tokens[tokens.len() - 1].span.end
}

/// The places of the tokens that are outside all brackets, and of those that close too many.
fn outermost<'a>(tokens: Tokens<'a>) -> impl Iterator<Item = usize> + 'a {
    let mut depth = 0usize;
    (0..tokens.len()).filter(move |&at| {
        let was_outside = depth == 0;
        match tokens[at].text {
            "(" | "[" => depth += 1,
            ")" | "]" => depth = depth.saturating_sub(1),
            _ => {}
        }
        was_outside
    })
}

/// Takes these words off the end, if they are there and something comes before them.
fn strip(tokens: &mut Tokens<'_>, words: &[&str]) -> bool {
    let (front, back) = tokens.split_at(tokens.len().saturating_sub(words.len()));
    let found = !front.is_empty() && back.iter().zip(words).all(|(token, word)| token.is(word));
    if found {
        *tokens = front;
    }
    found
}

impl<'a> Reader<'a> {
    fn new(relation: Relation, text: &'a str, rest: Tokens<'a>, hint: &'static str) -> Self {
        let parser = Parser::new(relation, text);
        let names = parser.columns.iter().map(|column| column.name.clone()).collect();
        Self { parser, names, rest, length: text.len(), hint }
    }

    fn unexpected(&self, at: Tokens<'_>, expected: &str) -> Error {
        let (place, at) = match at.first() {
            Some(token) => (
                format!("at or near \"{}\"", token.text.chars().take(40).collect::<String>()),
                token.span.start,
            ),
            None => ("at end of input".to_owned(), self.length),
        };
        self.parser
            .error(Code::ERRCODE_SYNTAX_ERROR, format!("syntax error {place}: expected {expected}"), at)
            .hint(self.hint)
    }

    fn take(&mut self, words: &[&str]) -> bool {
        let found =
            self.rest.len() >= words.len() && self.rest.iter().zip(words).all(|(token, word)| token.is(word));
        if found {
            self.rest = &self.rest[words.len()..];
        }
        found
    }

    /// Takes the next `count` tokens, and splits them at their commas.
    fn items(&mut self, count: usize) -> Result<Vec<Tokens<'a>>> {
        let (all, mut start, mut items) = (self.rest, 0, Vec::new());
        for end in outermost(&all[..count]).filter(|&at| all[at].is(",")).chain([count]) {
            if end == start {
                return Err(self.unexpected(&all[end..], "a column or expression"));
            }
            items.push(&all[start..end]);
            start = end + 1;
        }
        self.rest = &all[count..];
        Ok(items)
    }

    fn list(&mut self) -> Result<Vec<Tokens<'a>>> {
        if !self.take(&["("]) {
            return Err(self.unexpected(self.rest, "a list in parentheses"));
        }
        let close = outermost(self.rest).find(|&at| self.rest[at].is(")"));
        let items = self.items(close.ok_or_else(|| self.unexpected(&[], "a closing parenthesis"))?)?;
        self.take(&[")"]);
        Ok(items)
    }

    fn value(&self, tokens: Tokens<'_>) -> Result<Expr> {
        check_interrupts();
        self.parser.value(span(tokens))
    }

    fn term(&self, tokens: Tokens<'_>) -> Result<Term> {
        let value = self.value(tokens)?;
        let name = match Term::place_of(value) {
            Some(place) => self.names[place].clone(),
            None => Template::new(&print(value)?, &self.names).text(),
        };
        Ok(Term { name, value })
    }

    /// Terms that are compared by their types' equality.
    fn key(&self, items: &[Tokens<'_>]) -> Result<Vec<Term>> {
        let mut key: Vec<Term> = Vec::new();
        for item in items {
            let (term, at) = (self.term(item)?, item[0].span.start);
            if term.value.of().equality().is_none() {
                let message =
                    format!("could not identify an equality operator for type {}", term.value.of().name());
                return Err(self.parser.error(Code::ERRCODE_UNDEFINED_FUNCTION, message, at));
            }
            if key.iter().any(|earlier| earlier.value.same(term.value)) {
                return Err(self.parser.error(
                    Code::ERRCODE_DUPLICATE_COLUMN,
                    format!("\"{}\" appears twice in the rule", term.name),
                    at,
                ));
            }
            key.push(term);
        }
        Ok(key)
    }

    /// `None` if nothing is said about NULLs.
    fn nulls_distinct(&mut self) -> Option<bool> {
        self.take(&["nulls", "distinct"])
            .then_some(true)
            .or_else(|| self.take(&["nulls", "not", "distinct"]).then_some(false))
    }

    fn element(&self, item: Tokens<'_>) -> Result<(Term, Test)> {
        let with = outermost(item).filter(|&at| at > 0 && item[at].is("with")).last();
        let (value, written) =
            item.split_at(with.ok_or_else(|| self.unexpected(item, "an element with WITH and an operator"))?);
        let symbol = |token: &Token<'_>| {
            (token.kind == Kind::Operator).then(|| if token.is("!=") { "<>" } else { token.text }.to_owned())
        };
        let name = match &written[1..] {
            [only] => symbol(only).map(|symbol| vec![symbol]),
            [word, open, inner @ .., close] if word.is("operator") && open.is("(") && close.is(")") => {
                match inner {
                    [only] => symbol(only).map(|symbol| vec![symbol]),
                    [schema, dot, last] if dot.is(".") => {
                        schema.name().zip(symbol(last)).map(|name| vec![name.0, name.1])
                    }
                    _ => None,
                }
            }
            _ => None,
        };
        let name = name.ok_or_else(|| self.unexpected(written, "WITH and one operator"))?;
        let term = self.term(value)?;
        let (operator, call) = self.parser.operator(&name, term.value.of(), span(&written[1..]))?;
        let is_equality = term.value.of().equality() == Some(operator);
        Ok((term, Test { operator, call, is_equality }))
    }

    fn rule(&mut self) -> Result<(Vec<Term>, Form, Option<Expr>)> {
        let (key, form) = if self.take(&["unique"]) {
            let (before, items) = (self.nulls_distinct(), self.list()?);
            let nulls_distinct = before.or_else(|| self.nulls_distinct()).unwrap_or(true);
            (self.key(&items)?, Form::Unique { nulls_distinct })
        } else if self.take(&["exclude"]) {
            if self.take(&["using"]) {
                self.rest = self.rest.get(1..).unwrap_or_default();
            }
            let elements = self.list()?.into_iter().map(|item| self.element(item));
            let (key, tests) = elements.collect::<Result<Vec<_>>>()?.into_iter().unzip();
            (key, Form::Exclude(tests))
        } else if self.rest.first().is_some_and(|token| token.is("(")) {
            let left = self.list()?;
            if !self.take(&["determines"]) {
                return Err(self.unexpected(self.rest, "DETERMINES"));
            }
            let right = self.list()?.into_iter().map(|item| self.value(item)).collect::<Result<_>>()?;
            (self.key(&left)?, Form::Determines(right))
        } else {
            return Err(self.unexpected(self.rest, "UNIQUE, EXCLUDE or a list in parentheses"));
        };
        let predicate = match (self.take(&["where"]), self.rest) {
            (false, []) => None,
            (false, rest) => return Err(self.unexpected(rest, "WHERE or the end of the rule")),
            (true, []) => return Err(self.unexpected(&[], "a condition")),
            (true, rest) => Some(self.parser.predicate(span(rest))?),
        };
        Ok((key, form, predicate))
    }

    fn sort_term(&self, mut item: Tokens<'_>) -> Result<SortTerm> {
        let nulls_first = strip(&mut item, &["nulls", "first"])
            .then_some(true)
            .or_else(|| strip(&mut item, &["nulls", "last"]).then_some(false));
        let descending = !strip(&mut item, &["asc"]) && strip(&mut item, &["desc"]);
        let value = self.value(item)?;
        if value.columns().is_empty() {
            return Err(self.unexpected(item, "an expression that reads a column"));
        }
        if !value.of().support().can_order() {
            let message = format!("could not identify an ordering operator for type {}", value.of().name());
            return Err(self.parser.error(Code::ERRCODE_UNDEFINED_FUNCTION, message, item[0].span.start));
        }
        Ok(SortTerm { value, descending, nulls_first: nulls_first.unwrap_or(descending) })
    }
}

fn checked_tokens(text: &str) -> Result<Vec<Token<'_>>> {
    if text.len() > MOST_BYTES {
        return Err(Error::limit(format!("a rule or priority must not be longer than {MOST_BYTES} bytes")));
    }
    Ok(tokens(text))
}

/// Reads a rule of a relation, under the current `search_path`.
pub fn rule(relation: Relation, name: &str, text: &str) -> Result<Rule> {
    let tokens = checked_tokens(text)?;
    let mut reader = Reader::new(relation, text, &tokens, FORMS);
    let (key, form, predicate) = reader.rule()?;
    Ok(Rule { name: name.to_owned(), names: reader.names, key, form, predicate })
}

/// Reads a priority of a relation, under the current `search_path`.
pub fn priority(relation: Relation, text: &str) -> Result<Priority> {
    let tokens = checked_tokens(text)?;
    let mut reader = Reader::new(relation, text, &tokens, ORDERING);
    reader.take(&["order", "by"]);
    let terms = reader
        .items(reader.rest.len())?
        .into_iter()
        .map(|item| reader.sort_term(item))
        .collect::<Result<_>>()?;
    Ok(Priority { names: reader.names, terms })
}
