//! From tables to bags, and from bags to states.

use std::borrow::Cow;

use rustc_hash::FxHashSet;

use super::materialize::materialize;
use super::relation::{Distinct, Join, Relation, pick};
use super::states::StateBuilder;
use super::table::{Table, semi_join};
use crate::circuit::{Bag, BagId, Circuit, StateId, Tuple};
use crate::control::{Control, Result};
use crate::decompose::{Node, VariableId};

/// A bag that is not yet part of a circuit, with the values that each of its states stands for.
#[derive(Clone, Debug)]
pub struct Joined {
    pub(super) bag: Bag,
    pub values: Relation,
    /// For each row of `values`; [`StateId::TRUE`] where it holds in every repair.
    pub(super) states: Vec<StateId>,
}

/// The states of a child bag, each with the values that it stands for.
#[derive(Clone)]
struct Child {
    bag: BagId,
    values: Relation,
    states: Vec<StateId>,
}

/// The rows of each bag, without those that join nothing in a neighbour.
pub(super) fn reduced_bags(
    mut tables: Vec<Table>,
    nodes: &[Node],
    answer: &[VariableId],
    control: &dyn Control,
) -> Result<Vec<Table>> {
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
    Ok(bags)
}

/// Turns the bags into states and adds them to `circuit`, except for the root, which it returns.
/// If the `answers` are known, no state is made for output values that are part of none.
pub(super) fn build(
    circuit: &mut Circuit,
    mut bags: Vec<Cow<'_, Table>>,
    nodes: &[Node],
    answer: &[VariableId],
    answers: Option<&Relation>,
    control: &dyn Control,
) -> Result<Joined> {
    let mut below: Vec<Vec<Child>> = vec![Vec::new(); nodes.len()];
    loop {
        let bag = bags.pop().expect("a decomposition has a root");
        let mut children = std::mem::take(&mut below[bags.len()]);
        children.reverse();
        let Some(parent) = nodes[bags.len()].parent else {
            return states(&bag, &children, answer.to_vec(), answers, control);
        };
        let present =
            children.iter().flat_map(|child| &child.values.variables).chain(&bag.relation.variables);
        let mut passed: Vec<VariableId> = present.copied().collect();
        passed.sort_unstable();
        passed.dedup();
        passed.retain(|&v| answer.contains(&v) || bags[parent].relation.column(v).is_some());
        let Joined { bag, values, states } = states(&bag, &children, passed, answers, control)?;
        below[parent].push(Child { bag: circuit.push(bag), values, states });
    }
}

/// Joins a bag with its children's states and groups the tuples by the variables `passed` upward.
fn states(
    bag: &Table,
    children: &[Child],
    passed: Vec<VariableId>,
    answers: Option<&Relation>,
    control: &dyn Control,
) -> Result<Joined> {
    // The output values so far are checked after each member, so that dead ones never multiply.
    let (mut members, mut places, mut bound) = (Vec::new(), Vec::new(), FxHashSet::default());
    for relation in [&bag.relation].into_iter().chain(children.iter().map(|child| &child.values)) {
        places.push(members.len());
        members.push(Cow::Borrowed(relation));
        let Some(answers) = answers else { continue };
        let known = bound.len();
        bound.extend(relation.variables.iter().copied().filter(|&v| answers.column(v).is_some()));
        if bound.len() > known {
            members.push(Cow::Owned(answers.project(|v| bound.contains(&v), control)?));
        }
    }
    let join = Join::new(members.iter().map(|member| &**member), control)?;
    let slots = join.slots(&passed);
    let mut groups = Distinct::new(passed);
    let mut builder = StateBuilder::new(children.iter().map(|child| child.bag).collect());
    let (mut facts, mut below) = (Vec::new(), Vec::new());
    join.for_each(control, |values, rows| {
        facts.clear();
        facts.extend(bag.facts(rows[0]).iter().flatten());
        below.clear();
        below.extend(children.iter().zip(&places[1..]).map(|(child, &at)| child.states[rows[at] as usize]));
        let group = groups.intern(pick(values, &slots), control)?;
        builder.push(group, Tuple { facts: &facts, below: &below }, control)
    })?;
    let (built, states) = builder.finish(groups.relation.len(), control)?;
    Ok(Joined { bag: built, values: groups.relation, states })
}
