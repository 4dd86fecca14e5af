//! The `keys` argument: for each relation a key, as `["column", ...]`, or an object with any of
//! `rules`, `priority` and `weight`.

use pgrx::PgSqlErrorCode;
use serde_json::{Map, Value};

use super::rule::{Priority, Rule};
use super::syntax;
use crate::error::{Error, Result};
use crate::pg::ast::parse;
use crate::pg::catalog::relation::Relation;
use crate::pg::{Oid, check_interrupts};

/// What a call gives for one relation. Each part that is there replaces the declared one.
#[derive(Default)]
pub struct Given {
    pub rules: Option<Vec<Rule>>,
    pub priority: Option<Option<Priority>>,
    pub weight: Option<Option<String>>,
    /// The columns, where it was given as a list of them.
    key: Option<Vec<String>>,
}

#[derive(Default)]
pub struct KeysArgument {
    entries: Vec<(Oid, Given)>,
}

fn malformed(what: String) -> Error {
    Error::argument(format!("invalid keys: {what}")).hint(
        r#"Map each relation to its key columns, as in {"employee": ["id"]}, or to an object with "rules", "priority" or "weight"."#,
    )
}

/// A list of texts, or one text.
fn texts(value: &Value) -> Option<Vec<String>> {
    let listed = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    listed.iter().map(|item| Some(item.as_str()?.to_owned())).collect()
}

impl KeysArgument {
    /// Checks every entry, also those that the query will not use: a typing error must not leave
    /// a table without its key.
    pub fn parse(json: &str) -> Result<Self> {
        let Ok(Value::Object(entries)) = serde_json::from_str(json) else {
            return Err(malformed("not an object of lists".to_owned()));
        };
        let mut argument = Self::default();
        for (name, entry) in entries {
            check_interrupts();
            let key = texts(&entry).filter(|columns| !columns.is_empty());
            let parts = entry.as_object().filter(|parts| !parts.is_empty());
            if key.is_none() && parts.is_none() {
                return Err(malformed(format!("\"{name}\" has no list of column names")));
            }
            let relation = Relation::lock(parse::relation(&name))?;
            relation.check_reachable()?;
            if argument.of(relation.id).is_some() {
                return Err(malformed(format!("{} is named twice", relation.name())));
            }
            let given = match parts {
                Some(parts) => Given::of_parts(relation, parts)?,
                None => Given::of_key(relation, key.unwrap_or_default())?,
            };
            argument.entries.push((relation.id, given));
        }
        Ok(argument)
    }

    pub fn of(&self, relation: Oid) -> Option<&Given> {
        self.entries.iter().find(|(id, _)| *id == relation).map(|(_, given)| given)
    }

    pub fn relations(&self) -> impl Iterator<Item = Oid> {
        self.entries.iter().map(|(id, _)| *id)
    }

    /// The argument again, with relations named as the current `search_path` requires.
    pub fn to_json(&self) -> Result<Option<String>> {
        let entry = |(id, given): &(Oid, Given)| Ok((Relation::lock(*id)?.name(), given.to_json()?));
        let entries = self.entries.iter().map(entry).collect::<Result<Map<_, _>>>()?;
        Ok((!entries.is_empty()).then(|| Value::Object(entries).to_string()))
    }
}

impl Given {
    fn of_key(relation: Relation, key: Vec<String>) -> Result<Self> {
        check_columns(relation, &key)?;
        let rule = Rule::of_key("key", &key, &relation.columns(), &relation.name())?;
        Ok(Self { rules: Some(vec![rule]), key: Some(key), ..Self::default() })
    }

    fn of_parts(relation: Relation, parts: &Map<String, Value>) -> Result<Self> {
        let mut given = Self::default();
        for (part, value) in parts {
            let wrong = |what: &str| malformed(format!("\"{part}\" of {} must be {what}", relation.name()));
            let text = || {
                if value.is_null() {
                    Ok(None)
                } else {
                    value.as_str().map(Some).ok_or_else(|| wrong("a string or null"))
                }
            };
            match part.as_str() {
                "rules" => {
                    let texts = texts(value).ok_or_else(|| wrong("a list of strings"))?;
                    let rule = |(number, text): (usize, &String)| {
                        syntax::rule(relation, &format!("rule {number}"), text)
                    };
                    given.rules = Some((1..).zip(&texts).map(rule).collect::<Result<_>>()?);
                }
                "priority" => {
                    given.priority = Some(text()?.map(|text| syntax::priority(relation, text)).transpose()?)
                }
                "weight" => {
                    given.weight = Some(text()?.map(|name| weight_column(relation, name)).transpose()?)
                }
                _ => return Err(malformed(format!("{} has the unknown part \"{part}\"", relation.name()))),
            }
        }
        Ok(given)
    }

    fn to_json(&self) -> Result<Value> {
        if let Some(key) = &self.key {
            return Ok(key.clone().into());
        }
        let mut parts = Map::new();
        if let Some(rules) = &self.rules {
            let texts = rules.iter().map(|rule| Ok(syntax::rule_template(rule)?.text()));
            parts.insert("rules".to_owned(), texts.collect::<Result<Vec<_>>>()?.into());
        }
        if let Some(priority) = &self.priority {
            let template = priority.as_ref().map(syntax::priority_template).transpose()?;
            parts.insert("priority".to_owned(), template.map(|template| template.text()).into());
        }
        parts.extend(self.weight.clone().map(|weight| ("weight".to_owned(), weight.into())));
        Ok(parts.into())
    }
}

fn weight_column(relation: Relation, name: &str) -> Result<String> {
    check_columns(relation, &[name.to_owned()])?;
    if !relation.columns().iter().any(|column| column.name == name && column.of.is_number()) {
        return Err(malformed(format!(
            "weight column \"{name}\" of {} does not have a number type",
            relation.name()
        )));
    }
    Ok(name.to_owned())
}

fn check_columns(relation: Relation, names: &[String]) -> Result<()> {
    let columns = relation.columns();
    for (place, name) in names.iter().enumerate() {
        if columns.iter().all(|column| column.name != *name) {
            let message = format!("column \"{name}\" of relation {} does not exist", relation.name());
            return Err(Error::new(PgSqlErrorCode::ERRCODE_UNDEFINED_COLUMN, message)
                .hint("In keys, write a column's name exactly as it is stored, without quotes of its own."));
        }
        if names[..place].contains(name) {
            return Err(malformed(format!("column \"{name}\" of {} is named twice", relation.name())));
        }
    }
    Ok(())
}
