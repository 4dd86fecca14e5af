//! Moves the root of a decomposition to the bag with the most output values.
//!
//! Output values multiply the states of each bag on their way to the root, so the most numerous should
//! not travel. The bags are reduced, so the choice depends on the data and not on how it was read.

use super::table::Table;
use crate::control::{Control, Result};
use crate::decompose::{Node, VariableId};

/// A bag takes the root's place if it has over this many times the root's output values.
const ADVANTAGE: usize = 2;

/// The same tree and bags, in preorder from the best root.
pub(super) fn best(
    nodes: &[Node],
    bags: Vec<Table>,
    answer: &[VariableId],
    control: &dyn Control,
) -> Result<(Vec<Node>, Vec<Table>)> {
    let has_output = |bag: &Table| bag.relation.variables.iter().any(|variable| answer.contains(variable));
    let values = |bag: &Table| {
        bag.relation.project(|variable| answer.contains(&variable), control).map(|rows| rows.len())
    };
    let (mut root, mut to_beat) = (0, None);
    for (number, bag) in bags.iter().enumerate().skip(1).filter(|(_, bag)| has_output(bag)) {
        let least = to_beat.map_or_else(|| values(&bags[0]).map(|values| ADVANTAGE * values), Ok)?;
        let own = if bag.relation.len() > least { values(bag)? } else { 0 };
        (root, to_beat) = (if own > least { number } else { root }, Some(own.max(least)));
    }
    if root == 0 {
        return Ok((nodes.to_vec(), bags));
    }
    let mut neighbours = vec![Vec::new(); nodes.len()];
    for (child, parent) in nodes.iter().enumerate().filter_map(|(child, node)| Some((child, node.parent?))) {
        neighbours[child].push(parent);
        neighbours[parent].push(child);
    }
    let mut waiting: Vec<Option<Table>> = bags.into_iter().map(Some).collect();
    let (mut rooted, mut bags, mut open) = (Vec::new(), Vec::new(), vec![(root, None)]);
    while let Some((number, parent)) = open.pop() {
        let Some(bag) = waiting[number].take() else { continue };
        open.extend(neighbours[number].iter().rev().map(|&next| (next, Some(rooted.len()))));
        rooted.push(Node { parent, ..nodes[number].clone() });
        bags.push(bag);
    }
    Ok((rooted, bags))
}
