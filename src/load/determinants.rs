//! The keys of a branch's atoms, in terms of its variables. They only guide the search for a proof of
//! certainty, so one that is missed costs time and never a wrong result.

use std::collections::BTreeMap;

use ocqa_engine::certain::Keys;
use ocqa_engine::decompose::VariableId;

use crate::pg::ast::expr::{Expr, Form};
use crate::query::shape::{Shape, Unit};
use crate::query::{Atom, Branch, Source};

pub fn keys(branch: &Branch, shape: &Shape) -> Keys {
    let (mut keys, mut unread) = (Keys::default(), (shape.variables.len() as u32..).map(VariableId));
    for unit in &shape.units {
        let atom = unit.atoms.first().filter(|_| !unit.is_link()).map(|&atom| &branch.atoms[atom]);
        let equal = Equalities::of(unit);
        let variables_of = |column: i16| {
            let is_it = |term: Expr| {
                term.as_column().is_some_and(|own| equal.class(own.number) == equal.class(column))
            };
            unit.terms
                .iter()
                .filter(|(_, term)| is_it(*term))
                .map(|(variable, _)| *variable)
                .collect::<Vec<_>>()
        };
        let conflicting = atom.is_some_and(|atom| atom.keyed().is_some());
        keys.determinants.push(match atom.and_then(key_columns) {
            Some(columns) => {
                let open = columns.into_iter().filter(|&column| equal.class(column).is_some());
                open.filter_map(|column| variables_of(column).first().copied().or_else(|| unread.next()))
                    .collect()
            }
            None if conflicting => unread.next().into_iter().collect(),
            None => unit.terms.iter().map(|(variable, _)| *variable).collect(),
        });
        keys.conflicting.push(conflicting);
        let is_fixed =
            |term: Expr| term.as_column().is_some_and(|column| equal.class(column.number).is_none());
        keys.fixed.extend(
            unit.terms
                .iter()
                .filter(|(_, term)| atom.is_some() && is_fixed(*term))
                .map(|(variable, _)| *variable),
        );
    }
    keys
}

/// The numbers of the columns of an atom's only key.
fn key_columns(atom: &Atom) -> Option<Vec<i16>> {
    let names: Vec<&String> = match &atom.source {
        Source::Keyed { keyed, .. } => match keyed.rules() {
            [rule] => rule.plain_key()?.into_iter().map(|place| &keyed.columns[place].name).collect(),
            _ => return None,
        },
        Source::Clean { key, .. } => key.as_ref()?.columns.iter().collect(),
        Source::Derived(_) => return None,
    };
    Some(
        atom.column_names()
            .into_iter()
            .filter(|(_, name)| names.contains(&name))
            .map(|(number, _)| number)
            .collect(),
    )
}

/// For columns that an atom's conditions equate, a lesser column, or `None` for a constant.
struct Equalities(BTreeMap<i16, Option<i16>>);

impl Equalities {
    fn of(unit: &Unit) -> Self {
        let mut equal = Self(BTreeMap::new());
        for condition in unit.conditions.iter().filter(|_| !unit.is_link()) {
            let Form::Operator { id, left, right, .. } = condition.form() else { continue };
            let side = |expr: Expr| match expr.as_column() {
                Some(column) => Some(equal.class(column.number)),
                None => expr.columns().is_empty().then_some(None),
            };
            if let (Some(a), Some(b)) = (side(left), side(right))
                && let Some(greater) = a.max(b).filter(|_| a != b)
                && left.of().equality_with(right.of()) == Some(id)
            {
                equal.0.insert(greater, a.min(b));
            }
        }
        equal
    }

    /// The least column that equals this one; `None` if a constant does.
    fn class(&self, column: i16) -> Option<i16> {
        self.0.get(&column).map_or(Some(column), |lesser| self.class((*lesser)?))
    }
}
