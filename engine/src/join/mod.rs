//! From the rows of a query's atoms to its circuit, along a decomposition.
//!
//! Bags are materialized and semi-join reduced, then turned into states from the leaves up. The
//! join of the whole query is never formed: a state stands for all the ways to complete a tuple
//! below it.

mod materialize;
mod relation;
mod states;
mod union;

pub use relation::{Distinct, Relation};
pub use states::StateBuilder;
pub use union::{Joined, Union};

use crate::blocks::FactId;
use crate::circuit::{BagId, Circuit, StateId, Tuple};
use crate::control::{Control, Result, reserve};
use crate::decompose::{Decomposition, Node, VariableId, spanning_links};
use materialize::materialize;
use relation::{Join, pick, retain_rows};

/// Rows that each hold in the repairs that keep all of the row's facts.
#[derive(Clone, Debug)]
pub struct Table {
    relation: Relation,
    facts_per_row: usize,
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

    fn retain(&mut self, keep: &[bool]) {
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
fn semi_join(tables: &mut [Table], links: &[(usize, usize)], control: &dyn Control) -> Result<()> {
    for (target, filter) in
        links.iter().copied().rev().chain(links.iter().map(|&(parent, child)| (child, parent)))
    {
        control.poll()?;
        let keep = tables[target].relation.matches(&tables[filter].relation, control)?;
        tables[target].retain(&keep);
    }
    Ok(())
}

/// The states of a child bag, each with the values that it stands for.
#[derive(Clone)]
struct Child {
    bag: BagId,
    values: Relation,
    states: Vec<StateId>,
}

/// Adds the bags of one conjunctive query to `circuit`, except for the root, which it returns.
fn build(
    circuit: &mut Circuit,
    mut tables: Vec<Table>,
    decomposition: &Decomposition,
    answer: &[VariableId],
    control: &dyn Control,
) -> Result<Joined> {
    let nodes = &decomposition.nodes;
    let mut bags = Vec::with_capacity(nodes.len());
    for (done, node) in nodes.iter().enumerate() {
        control.progress("joining bags", done as u64, nodes.len() as u64);
        bags.push(if node.cover.len() == 1 && node.owned.len() == 1 {
            None
        } else {
            Some(materialize(node, &tables, answer, control)?)
        });
    }
    let mut own_table =
        |node: &Node| std::mem::replace(&mut tables[node.cover[0]], Table::new(Vec::new(), 0));
    let mut bags: Vec<Table> =
        bags.into_iter().zip(nodes).map(|(bag, node)| bag.unwrap_or_else(|| own_table(node))).collect();
    drop(tables);

    let links: Vec<_> =
        nodes.iter().enumerate().filter_map(|(child, node)| Some((node.parent?, child))).collect();
    semi_join(&mut bags, &links, control)?;

    let mut below: Vec<Vec<Child>> = vec![Vec::new(); nodes.len()];
    loop {
        let bag = bags.pop().expect("a decomposition has a root");
        let mut children = std::mem::take(&mut below[bags.len()]);
        children.reverse();
        let Some(parent) = nodes[bags.len()].parent else {
            return states(&bag, &children, answer.to_vec(), control);
        };
        let present =
            children.iter().flat_map(|child| &child.values.variables).chain(&bag.relation.variables);
        let mut passed: Vec<VariableId> = present.copied().collect();
        passed.sort_unstable();
        passed.dedup();
        passed.retain(|&v| answer.contains(&v) || bags[parent].relation.column(v).is_some());
        let Joined { bag, values, states } = states(&bag, &children, passed, control)?;
        below[parent].push(Child { bag: circuit.push(bag), values, states });
    }
}

/// Joins a bag with its children's states and groups the tuples by the variables `passed` upward.
fn states(bag: &Table, children: &[Child], passed: Vec<VariableId>, control: &dyn Control) -> Result<Joined> {
    let join =
        Join::new([&bag.relation].into_iter().chain(children.iter().map(|child| &child.values)), control)?;
    let slots = join.slots(&passed);
    let mut groups = Distinct::new(passed);
    let mut builder = StateBuilder::new(children.iter().map(|child| child.bag).collect());
    let (mut facts, mut below) = (Vec::new(), Vec::new());
    join.for_each(control, |values, rows| {
        facts.clear();
        facts.extend(bag.facts(rows[0]).iter().flatten());
        below.clear();
        below.extend(children.iter().zip(&rows[1..]).map(|(child, &row)| child.states[row as usize]));
        let group = groups.intern(pick(values, &slots), control)?;
        builder.push(group, Tuple { facts: &facts, below: &below }, control)
    })?;
    let (built, states) = builder.finish(groups.relation.len(), control)?;
    Ok(Joined { bag: built, values: groups.relation, states })
}
