//! The hypergraph of a branch: its variables, and the units whose rows bind them.
//!
//! An equality between two atoms makes their expressions one variable. Any other condition on
//! several atoms becomes a unit of its own, a link, which lists the values that satisfy it.

use ocqa_engine::control::Control;
use ocqa_engine::decompose::{Hypergraph, VariableId};

use super::Branch;
use crate::error::Result;
use crate::host::Host;
use crate::pg::expr::{Column, Expr, Form};
use crate::pg::types::Type;

/// An expression over one atom.
#[derive(Clone, Copy)]
pub struct Term {
    pub atom: usize,
    pub expr: Expr,
}

pub struct Variable {
    pub terms: Vec<Term>,
    /// Whether it carries one column's values as they are, NULL included, to a link or to the
    /// outputs. Otherwise its terms are joined by their type's equality, which no NULL satisfies.
    pub verbatim: bool,
}

/// What one statement reads: an atom with its facts, or a link, which has none.
pub struct Unit {
    pub atoms: Vec<usize>,
    pub conditions: Vec<Expr>,
    pub terms: Vec<(VariableId, Expr)>,
}

pub struct Shape {
    pub variables: Vec<Variable>,
    /// The atoms' units in their order, then the links.
    pub units: Vec<Unit>,
    pub answer: Vec<VariableId>,
    /// The columns that the outputs are computed from, and their variables.
    pub inputs: Vec<(Column, VariableId)>,
}

/// Whether answers are listed, or only counted. Counting needs no answer variables: each output is
/// computed inside some unit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    List,
    Count,
}

pub fn atoms_of(expr: Expr) -> Vec<usize> {
    let mut atoms: Vec<usize> = expr.columns().iter().map(|column| column.item).collect();
    atoms.sort_unstable();
    atoms.dedup();
    atoms
}

/// The two sides of a condition that equates expressions over two atoms by their type's own equality.
fn joined_terms(condition: Expr) -> Option<[Term; 2]> {
    let Form::Operator { id, collation, left, right } = condition.form() else { return None };
    let term = |expr: Expr| match atoms_of(expr)[..] {
        [atom] => Some(Term { atom, expr: expr.relabeled(Type { collation, ..expr.of() }) }),
        _ => None,
    };
    if left.of().is_anonymous() || left.of().equality_with(right.of()) != Some(id) {
        return None;
    }
    Some([term(left)?, term(right)?]).filter(|[left, right]| left.atom != right.atom)
}

impl Shape {
    pub fn new(branch: &Branch, purpose: Purpose, host: &Host) -> Result<Self> {
        let mut shape =
            Self { variables: Vec::new(), units: Vec::new(), answer: Vec::new(), inputs: Vec::new() };
        let mut others = Vec::new();
        for &condition in &branch.conditions {
            host.poll()?;
            match joined_terms(condition) {
                Some(terms) => shape.join(terms),
                None => others.push((atoms_of(condition), condition)),
            }
        }

        let mut spanning = others.clone();
        for &output in &branch.outputs {
            host.poll()?;
            if purpose == Purpose::Count {
                spanning.push((atoms_of(output), output));
                continue;
            }
            let same_column =
                |term: &Term| term.expr.as_column().is_some() && term.expr.as_column() == output.as_column();
            let joined = shape.ids().filter(|&id| shape.variable(id).terms.iter().any(same_column));
            shape.answer.extend(joined.collect::<Vec<_>>());
            for column in output.columns() {
                let variable = shape.verbatim(column);
                if !shape.inputs.contains(&(column, variable)) {
                    shape.inputs.push((column, variable));
                    shape.answer.push(variable);
                }
            }
        }
        shape.answer.sort_unstable();
        shape.answer.dedup();

        let mut links: Vec<(Vec<usize>, Vec<VariableId>)> = Vec::new();
        for (atoms, expr) in spanning.into_iter().filter(|(atoms, _)| atoms.len() > 1) {
            host.poll()?;
            let read: Vec<VariableId> =
                expr.columns().into_iter().map(|column| shape.verbatim(column)).collect();
            match links.iter_mut().find(|(own, _)| *own == atoms) {
                Some((_, variables)) => variables.extend(read),
                None => links.push((atoms, read)),
            }
        }
        let mut members: Vec<_> =
            (0..branch.atoms.len()).map(|atom| (vec![atom], Vec::new())).chain(links).collect();
        if members.is_empty() {
            members.push((Vec::new(), Vec::new()));
        }
        for (atoms, read) in members {
            host.poll()?;
            let within = others.iter().filter(|(own, _)| own.iter().all(|atom| atoms.contains(atom)));
            let conditions = within.map(|(_, condition)| *condition).collect();
            shape.units.push(shape.unit(atoms, conditions, &read));
        }
        Ok(shape)
    }

    pub fn ids(&self) -> impl Iterator<Item = VariableId> + use<> {
        (0..self.variables.len() as u32).map(VariableId)
    }

    pub fn variable(&self, id: VariableId) -> &Variable {
        &self.variables[id.0 as usize]
    }

    /// The variable that joins on this term.
    pub fn joined_on(&self, term: Term) -> Option<usize> {
        let has = |own: &Term| own.atom == term.atom && own.expr.same(term.expr);
        self.variables.iter().position(|variable| !variable.verbatim && variable.terms.iter().any(has))
    }

    fn join(&mut self, [left, right]: [Term; 2]) {
        match (self.joined_on(left), self.joined_on(right)) {
            (None, None) => self.variables.push(Variable { terms: vec![left, right], verbatim: false }),
            (Some(variable), None) => self.variables[variable].terms.push(right),
            (None, Some(variable)) => self.variables[variable].terms.push(left),
            (Some(one), Some(other)) if one != other => {
                let merged = self.variables.remove(one.max(other));
                self.variables[one.min(other)].terms.extend(merged.terms);
            }
            _ => {}
        }
    }

    fn verbatim(&mut self, column: Column) -> VariableId {
        let carries = |variable: &Variable| {
            variable.verbatim
                && variable.terms[0].atom == column.item
                && variable.terms[0].expr.as_column() == Some(column)
        };
        let place = self.variables.iter().position(carries).unwrap_or_else(|| {
            let term = Term { atom: column.item, expr: Expr::column(column.item, column.number, column.of) };
            self.variables.push(Variable { terms: vec![term], verbatim: true });
            self.variables.len() - 1
        });
        VariableId(place as u32)
    }

    /// An atom binds all its variables. A link binds those that it `read`s, and those that its atoms share.
    fn unit(&self, atoms: Vec<usize>, mut conditions: Vec<Expr>, read: &[VariableId]) -> Unit {
        let mut terms = Vec::new();
        for id in self.ids() {
            let mut own = self.variable(id).terms.iter().filter(|term| atoms.contains(&term.atom));
            let Some(first) = own.next() else { continue };
            conditions.extend(own.clone().map(|term| first.expr.equals(term.expr)));
            if atoms.len() == 1 || read.contains(&id) || own.any(|term| term.atom != first.atom) {
                terms.push((id, first.expr));
            }
        }
        Unit { atoms, conditions, terms }
    }

    pub fn hypergraph(&self) -> Hypergraph {
        let edges = self
            .units
            .iter()
            .map(|unit| unit.terms.iter().map(|(variable, _)| *variable).collect())
            .collect();
        Hypergraph { edges, answer: self.answer.clone() }
    }

    pub fn unit_name(&self, unit: usize, branch: &Branch) -> String {
        let names: Vec<&str> =
            self.units[unit].atoms.iter().map(|&atom| branch.atoms[atom].name.as_str()).collect();
        match names[..] {
            [only] => only.to_owned(),
            _ => format!("condition({})", names.join(", ")),
        }
    }

    /// A name for each variable, after its first term.
    pub fn variable_names(&self, branch: &Branch) -> Vec<String> {
        let name = |variable: &Variable| {
            let Term { atom, expr } = variable.terms[0];
            match expr.as_column() {
                Some(column) => branch.atoms[atom].column_name(column.number),
                None => format!("{}.(expression)", branch.atoms[atom].name),
            }
        };
        super::distinct_names(self.variables.iter().map(name).collect(), &[])
    }
}
