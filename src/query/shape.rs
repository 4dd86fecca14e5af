//! The hypergraph of a branch: its variables, and the units whose rows bind them.
//!
//! An equality between two atoms makes their expressions one variable. Any other condition on
//! several atoms becomes a unit of its own, a link, which lists the values that satisfy it.
//!
//! Only an atom's own conditions and terms read its relation. All other expressions are *over
//! variables*: the item of a column in them is the number of a variable.

use std::collections::BTreeSet;
use std::iter::successors;

use ocqa_engine::control::Control;
use ocqa_engine::decompose::{Hypergraph, VariableId};
use pgrx::pg_sys;
use rustc_hash::FxHashMap;

use super::Branch;
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::expr::{Column, Expr, Form};
use crate::pg::value::types::Type;

/// The most atoms in a [`Unit::detour`].
const LONGEST_DETOUR: usize = 8;

/// The most atoms whose output columns are told apart by spelling, as 1.0 is from 1.00. An answer has
/// a row for each combination of spellings, so with more atoms equal values are merged at once.
const MOST_SPELLED_ATOMS: usize = 3;

/// An expression over one atom.
#[derive(Clone, Copy)]
pub struct Term {
    pub atom: usize,
    pub expr: Expr,
}

pub enum Variable {
    /// Terms that are joined by their type's equality, which no NULL satisfies.
    Joined(Vec<Term>),
    /// One column's values as they are, NULL included, for expressions over variables.
    Verbatim(Column),
    /// The output at this place.
    Computed(usize),
}

/// An edge of the hypergraph: an atom with its facts, or a link, which has none.
#[derive(Default)]
pub struct Unit {
    /// In ascending order. A query without FROM has one unit with no atom.
    pub atoms: Vec<usize>,
    pub conditions: Vec<Expr>,
    /// The variables that it reads from its atoms, and their terms.
    pub terms: Vec<(VariableId, Expr)>,
    /// The outputs that are computed from those, once rows that join nothing are gone.
    pub computed: Vec<(VariableId, Expr)>,
    /// For a link, its atoms with those that connect them. Their join lacks only rows that are in
    /// no witness, and may be far smaller than the product of the link's own atoms.
    pub detour: Option<Vec<usize>>,
}

impl Unit {
    pub fn is_link(&self) -> bool {
        self.atoms.len() > 1
    }
}

#[derive(Default)]
pub struct Shape {
    pub variables: Vec<Variable>,
    /// The atoms' units in their order, then the links.
    pub units: Vec<Unit>,
    pub answer: Vec<VariableId>,
    /// Over the answer variables; when answers are counted, each is just a variable.
    pub outputs: Vec<Expr>,
    verbatim: FxHashMap<Column, VariableId>,
}

/// Whether answers are listed, or only counted. Counting has no answer variables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    List,
    Count,
}

pub fn atoms_of(expr: Expr) -> Vec<usize> {
    expr.columns().iter().map(|column| column.item).collect::<BTreeSet<_>>().into_iter().collect()
}

/// The variables that an expression over variables reads.
pub fn variables_of(expr: Expr) -> impl Iterator<Item = VariableId> {
    atoms_of(expr).into_iter().map(|variable| VariableId(variable as u32))
}

/// The two sides of a condition that equates expressions over two atoms by their type's own equality.
pub fn joined_terms(condition: Expr) -> Option<[Term; 2]> {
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
        let mut shape = Self::default();
        let atom =
            |atom| Unit { atoms: (atom..branch.atoms.len().min(atom + 1)).collect(), ..Unit::default() };
        shape.units.extend((0..branch.atoms.len().max(1)).map(atom));
        let mut others = Vec::new();
        for &condition in &branch.conditions {
            host.poll()?;
            match joined_terms(condition) {
                Some(terms) => shape.join(terms),
                None => others.push(condition),
            }
        }
        for condition in others {
            host.poll()?;
            let unit = shape.unit_for(condition);
            let condition =
                if shape.units[unit].is_link() { shape.over_variables(condition)? } else { condition };
            shape.units[unit].conditions.push(condition);
        }
        let spelled = |output: Expr| output.as_column().filter(|c| !host.equalities.encoder(c.of).is_plain());
        let atoms: BTreeSet<usize> = branch.outputs.iter().filter_map(|&o| Some(spelled(o)?.item)).collect();
        let merged = |output: Expr| atoms.len() > MOST_SPELLED_ATOMS && spelled(output).is_some();
        for (place, &output) in branch.outputs.iter().enumerate() {
            host.poll()?;
            let output = match purpose {
                Purpose::List => shape.listed(place, output, merged(output))?,
                Purpose::Count => shape.counted(place, output)?,
            };
            shape.outputs.push(output);
        }
        shape.answer.sort_unstable();
        shape.answer.dedup();
        shape.bind_terms(host)?;
        Ok(shape)
    }

    pub fn ids(&self) -> impl Iterator<Item = VariableId> + use<> {
        (0..self.variables.len() as u32).map(VariableId)
    }

    pub fn variable(&self, id: VariableId) -> &Variable {
        &self.variables[id.0 as usize]
    }

    fn joined(&self) -> impl Iterator<Item = (VariableId, &[Term])> {
        self.ids().zip(&self.variables).map_while(|(id, variable)| match variable {
            Variable::Joined(terms) => Some((id, terms.as_slice())),
            _ => None,
        })
    }

    fn joined_on(&self, term: Term) -> Option<VariableId> {
        let has = |own: &Term| own.atom == term.atom && own.expr.same(term.expr);
        self.joined().find(|(_, terms)| terms.iter().any(has)).map(|(id, _)| id)
    }

    /// Comes before any other variable is made, as it renumbers them.
    fn join(&mut self, terms: [Term; 2]) {
        let mut merged = Vec::new();
        for term in terms {
            match self.joined_on(term).map(|id| self.variables.remove(id.0 as usize)) {
                Some(Variable::Joined(terms)) => merged.extend(terms),
                _ if merged.iter().any(|own: &Term| own.atom == term.atom && own.expr.same(term.expr)) => {}
                _ => merged.push(term),
            }
        }
        self.variables.push(Variable::Joined(merged));
    }

    fn add(&mut self, variable: Variable) -> VariableId {
        self.variables.push(variable);
        VariableId(self.variables.len() as u32 - 1)
    }

    fn over_variables(&mut self, expr: Expr) -> Result<Expr> {
        expr.with_columns(&mut |column| {
            let variable =
                self.verbatim.get(&column).copied().unwrap_or_else(|| self.add(Variable::Verbatim(column)));
            self.verbatim.insert(column, variable);
            Ok(Expr::column(variable.0 as usize, 1, column.of))
        })
    }

    /// The unit with just the atoms that `expr` reads; for no atom, the first.
    fn unit_for(&mut self, expr: Expr) -> usize {
        let atoms = atoms_of(expr);
        self.units.iter().position(|unit| atoms.is_empty() || unit.atoms == atoms).unwrap_or_else(|| {
            self.units.push(Unit { detour: self.connected(&atoms), atoms, ..Unit::default() });
            self.units.len() - 1
        })
    }

    fn computed(&mut self, place: usize, output: Expr) -> Result<Expr> {
        let (unit, expr) = (self.unit_for(output), self.over_variables(output)?);
        let variable = self.add(Variable::Computed(place));
        self.units[unit].computed.push((variable, expr));
        Ok(Expr::column(variable.0 as usize, 1, output.of()))
    }

    /// An expression over one atom is computed in it, so that rows are grouped by its value, and
    /// so is a `merged` column. Any other output is computed last, from the columns that it reads.
    fn listed(&mut self, place: usize, output: Expr, merged: bool) -> Result<Expr> {
        let column = output.as_column();
        let is_output = |term: &Term| column.is_some() && term.expr.as_column() == column;
        let constants: Vec<_> =
            self.joined().filter(|(_, terms)| terms.iter().any(is_output)).map(|(id, _)| id).collect();
        let early = (column.is_none() || merged) && atoms_of(output).len() == 1;
        let output = if early { self.computed(place, output)? } else { self.over_variables(output)? };
        self.answer.extend(constants.into_iter().chain(variables_of(output)));
        Ok(output)
    }

    fn counted(&mut self, place: usize, output: Expr) -> Result<Expr> {
        // An equality has a `varchar` as `text`, which keeps the same values equal.
        let of = output.of();
        let expr = output
            .relabeled(Type { id: if of.id == pg_sys::VARCHAROID { pg_sys::TEXTOID } else { of.id }, ..of });
        match atoms_of(output).first().and_then(|&atom| self.joined_on(Term { atom, expr })) {
            Some(variable) => Ok(Expr::column(variable.0 as usize, 1, of)),
            None => self.computed(place, output),
        }
    }

    /// An atom binds all its variables. A link binds those that it reads, and those that its atoms share.
    fn bind_terms(&mut self, host: &Host) -> Result<()> {
        for (id, variable) in self.ids().zip(&self.variables) {
            host.poll()?;
            let terms = match variable {
                Variable::Joined(terms) => terms.clone(),
                Variable::Verbatim(column) => vec![Term {
                    atom: column.item,
                    expr: Expr::column(column.item, column.number, column.of),
                }],
                Variable::Computed(_) => continue,
            };
            for term in terms {
                let unit = &mut self.units[term.atom];
                match unit.terms.last().filter(|(own, _)| *own == id) {
                    Some((_, first)) => unit.conditions.push(first.equals(term.expr)),
                    None => unit.terms.push((id, term.expr)),
                }
            }
        }
        let (atoms, links): (Vec<_>, Vec<_>) = self.units.iter_mut().partition(|unit| !unit.is_link());
        for link in links {
            host.poll()?;
            let exprs = link.conditions.iter().chain(link.computed.iter().map(|(_, expr)| expr));
            let mut wanted: BTreeSet<VariableId> = exprs.flat_map(|&expr| variables_of(expr)).collect();
            let all = link.atoms.iter().flat_map(|&atom| &atoms[atom].terms);
            // A variable is taken when it is read, or else when it is met for the second time.
            link.terms = all.filter(|(id, _)| !wanted.insert(*id)).copied().collect();
            link.terms.sort_by_key(|(id, _)| *id);
            link.terms.dedup_by_key(|(id, _)| *id);
        }
        Ok(())
    }

    /// `atoms` with those on the shortest paths of equalities between them, if that adds a few.
    fn connected(&self, atoms: &[usize]) -> Option<Vec<usize>> {
        let (&start, rest) = atoms.split_first()?;
        let mut reached_from = FxHashMap::from_iter([(start, start)]);
        for _ in 0..LONGEST_DETOUR {
            let before = reached_from.clone();
            for (_, terms) in self.joined() {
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
        let edge =
            |unit: &Unit| unit.terms.iter().chain(&unit.computed).map(|(variable, _)| *variable).collect();
        Hypergraph { edges: self.units.iter().map(edge).collect(), answer: self.answer.clone() }
    }
}
