//! The hypergraph of a branch: its variables, and the units whose rows bind them.
//!
//! An equality between two atoms makes their expressions one variable. Any other condition on
//! several atoms becomes a unit of its own, a link, which lists the values that satisfy it.

use std::collections::BTreeSet;
use std::iter::successors;

use ocqa_engine::control::Control;
use ocqa_engine::decompose::{Hypergraph, VariableId};
use rustc_hash::FxHashMap;

use super::Branch;
use crate::error::Result;
use crate::host::Host;
use crate::pg::expr::{Column, Expr, Form};
use crate::pg::types::Type;

/// The most atoms in a [`Unit::detour`].
const LONGEST_DETOUR: usize = 8;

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

/// A join of some atoms, in ascending order.
pub struct Scan {
    pub atoms: Vec<usize>,
    pub conditions: Vec<Expr>,
}

/// What one statement reads: an atom with its facts, or a link, which has none.
pub struct Unit {
    pub scan: Scan,
    /// For a link, the join of its atoms with those that connect them. It lacks only rows that are
    /// in no witness, and may be far smaller than their product.
    pub detour: Option<Scan>,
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
            let detour = shape.connected(&atoms).map(|atoms| shape.scan(atoms, &others));
            shape.units.push(Unit {
                terms: shape.terms(&atoms, &read),
                scan: shape.scan(atoms, &others),
                detour,
            });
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

    /// The join of `atoms` under the equalities and the `others` conditions that are within them.
    fn scan(&self, atoms: Vec<usize>, others: &[(Vec<usize>, Expr)]) -> Scan {
        let within = others.iter().filter(|(own, _)| own.iter().all(|atom| atoms.contains(atom)));
        let mut conditions: Vec<Expr> = within.map(|(_, condition)| *condition).collect();
        for variable in &self.variables {
            let mut own = variable.terms.iter().filter(|term| atoms.contains(&term.atom));
            if let Some(first) = own.next() {
                conditions.extend(own.map(|term| first.expr.equals(term.expr)));
            }
        }
        Scan { atoms, conditions }
    }

    /// An atom binds all its variables. A link binds those that it `read`s, and those that its atoms share.
    fn terms(&self, atoms: &[usize], read: &[VariableId]) -> Vec<(VariableId, Expr)> {
        let bound = |id: VariableId| {
            let mut own = self.variable(id).terms.iter().filter(|term| atoms.contains(&term.atom));
            let first = own.next()?;
            (atoms.len() == 1 || read.contains(&id) || own.any(|term| term.atom != first.atom))
                .then_some((id, first.expr))
        };
        self.ids().filter_map(bound).collect()
    }

    /// `atoms` with those on the shortest paths of equalities between them, if that adds a few.
    fn connected(&self, atoms: &[usize]) -> Option<Vec<usize>> {
        let (&start, rest) = atoms.split_first().filter(|(_, rest)| !rest.is_empty())?;
        let mut reached_from = FxHashMap::from_iter([(start, start)]);
        for _ in 0..LONGEST_DETOUR {
            let before = reached_from.clone();
            for terms in self.variables.iter().map(|variable| &variable.terms) {
                let Some(from) = terms.iter().find(|term| before.contains_key(&term.atom)) else { continue };
                for term in terms {
                    reached_from.entry(term.atom).or_insert(from.atom);
                }
            }
        }
        let path = |&end: &usize| {
            successors(Some(end), |atom| reached_from.get(atom).copied().filter(|from| from != atom))
        };
        let all: BTreeSet<usize> = rest.iter().flat_map(path).chain([start]).collect();
        (atoms.len() < all.len() && all.len() <= LONGEST_DETOUR).then(|| all.into_iter().collect())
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
            self.units[unit].scan.atoms.iter().map(|&atom| branch.atoms[atom].name.as_str()).collect();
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
                Some(column) if variable.verbatim => {
                    format!("value of {}", branch.atoms[atom].column_name(column.number))
                }
                Some(column) => branch.atoms[atom].column_name(column.number),
                None => format!("{}.(expression)", branch.atoms[atom].name),
            }
        };
        super::distinct_names(self.variables.iter().map(name).collect(), &[])
    }
}
