//! Rows with their facts, and semi-joins between them.

use super::relation::{Relation, retain_rows};
use crate::blocks::FactId;
use crate::control::{Control, Result, Ticker, filled, reserve};
use crate::decompose::{VariableId, spanning_links};

/// Rows that each hold in the repairs that keep all of the row's facts.
#[derive(Clone, Debug)]
pub struct Table {
    pub(super) relation: Relation,
    pub(super) facts_per_row: usize,
    facts: Vec<Option<FactId>>,
}

impl Table {
    pub fn new(variables: Vec<VariableId>, facts_per_row: usize) -> Self {
        Self { relation: Relation::new(variables), facts_per_row, facts: Vec::new() }
    }

    /// Adds a row, with `None` for a fact that every repair keeps.
    pub fn push(
        &mut self,
        values: impl IntoIterator<Item = u32>,
        facts: impl IntoIterator<Item = Option<FactId>>,
        control: &dyn Control,
    ) -> Result<()> {
        self.relation.push(values, control)?;
        reserve(&mut self.facts, self.facts_per_row, control)?;
        self.facts.extend(facts);
        debug_assert_eq!(self.facts.len(), self.relation.len() * self.facts_per_row);
        Ok(())
    }

    pub fn relation(&self) -> &Relation {
        &self.relation
    }

    pub fn facts_per_row(&self) -> usize {
        self.facts_per_row
    }

    pub fn facts(&self, row: u32) -> &[Option<FactId>] {
        &self.facts[row as usize * self.facts_per_row..][..self.facts_per_row]
    }

    /// Keeps the rows whose value of `variable` is marked in `allowed`; all, if it has no such variable.
    pub fn restrict(&mut self, variable: VariableId, allowed: &[bool], control: &dyn Control) -> Result<()> {
        let Some(column) = self.relation.column(variable) else { return Ok(()) };
        let (mut keep, mut ticker) = (filled(false, self.relation.len(), control)?, Ticker::new(control));
        for (row, keep) in keep.iter_mut().enumerate() {
            ticker.tick(1)?;
            *keep = allowed[self.relation.row(row)[column] as usize];
        }
        self.retain(&keep);
        Ok(())
    }

    /// Keeps the rows whose facts pass a test.
    pub fn retain_facts(
        &mut self,
        test: impl Fn(&[Option<FactId>]) -> bool,
        control: &dyn Control,
    ) -> Result<()> {
        let (mut keep, mut ticker) = (filled(false, self.relation.len(), control)?, Ticker::new(control));
        for (row, keep) in (0..).zip(&mut keep) {
            ticker.tick(1)?;
            *keep = test(self.facts(row));
        }
        self.retain(&keep);
        Ok(())
    }

    pub(super) fn retain(&mut self, keep: &[bool]) {
        if !keep.contains(&false) {
            return;
        }
        self.relation.retain(keep);
        retain_rows(&mut self.facts, self.facts_per_row, keep);
    }
}

impl From<Relation> for Table {
    fn from(relation: Relation) -> Self {
        Self { relation, facts_per_row: 0, facts: Vec::new() }
    }
}

/// Drops rows that join nothing: all of them if the tables form an acyclic query, and else some.
pub fn reduce(tables: &mut [Table], control: &dyn Control) -> Result<()> {
    let edges: Vec<_> = tables.iter().map(|table| table.relation.variables.clone()).collect();
    semi_join(tables, &spanning_links(&edges, control)?, control)
}

/// Reduces along a tree, up and then down. Its links are `(parent, child)`, those nearer the root first.
pub(super) fn semi_join(tables: &mut [Table], links: &[(usize, usize)], control: &dyn Control) -> Result<()> {
    for (target, filter) in
        links.iter().copied().rev().chain(links.iter().map(|&(parent, child)| (child, parent)))
    {
        control.poll()?;
        let keep = tables[target].relation.matches(&tables[filter].relation, control)?;
        tables[target].retain(&keep);
    }
    Ok(())
}
