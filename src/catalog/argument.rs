//! The `keys` argument: `{"relation": ["column", ...], ...}`.

use pgrx::PgSqlErrorCode;
use serde_json::Value;

use crate::error::{Error, Result};
use crate::pg::relation::Relation;
use crate::pg::{Oid, check_interrupts, parse};

#[derive(Default)]
pub struct KeysArgument {
    keys: Vec<(Oid, Vec<String>)>,
}

fn malformed(what: String) -> Error {
    Error::argument(format!("invalid keys: {what}"))
        .hint(r#"Map each relation to the names of its key columns, as in {"employee": ["id"]}."#)
}

impl KeysArgument {
    /// Checks every entry, also those that the query will not use: a typing error must not leave
    /// a table without its key.
    pub fn parse(json: &str) -> Result<Self> {
        let Ok(Value::Object(entries)) = serde_json::from_str(json) else {
            return Err(malformed("not an object of lists".to_owned()));
        };
        let mut argument = Self::default();
        for (name, columns) in entries {
            check_interrupts();
            let listed = if let Value::Array(listed) = columns { listed } else { vec![columns] };
            let columns: Option<Vec<String>> =
                listed.iter().map(|column| Some(column.as_str()?.to_owned())).collect();
            let Some(columns) = columns.filter(|columns| !columns.is_empty()) else {
                return Err(malformed(format!("\"{name}\" has no list of column names")));
            };
            let relation = Relation::lock(parse::relation(&name))?;
            if argument.keys.iter().any(|(id, _)| *id == relation.id) {
                return Err(malformed(format!("{} is named twice", relation.name())));
            }
            check_columns(relation, &columns)?;
            argument.keys.push((relation.id, columns));
        }
        Ok(argument)
    }

    /// The key columns given for a relation.
    pub fn columns(&self, relation: Oid) -> Option<&[String]> {
        self.keys.iter().find(|(id, _)| *id == relation).map(|(_, columns)| columns.as_slice())
    }

    pub fn relations(&self) -> impl Iterator<Item = Oid> {
        self.keys.iter().map(|(id, _)| *id)
    }

    /// The argument again, with relations named as the current `search_path` requires.
    pub fn to_json(&self) -> Result<Option<String>> {
        let entry = |(id, columns): &(Oid, Vec<String>)| {
            Ok((Relation::lock(*id)?.name(), Value::from(columns.clone())))
        };
        let entries = self.keys.iter().map(entry).collect::<Result<serde_json::Map<_, _>>>()?;
        Ok((!entries.is_empty()).then(|| Value::Object(entries).to_string()))
    }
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
