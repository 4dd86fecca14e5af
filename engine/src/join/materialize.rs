//! The rows of a bag that is more than one table.

use super::relation::{Join, Relation, pick};
use super::table::Table;
use crate::control::{Control, Result};
use crate::decompose::{Node, VariableId};

/// A table that takes part in a bag's join.
#[derive(Clone, Copy)]
struct Member<'a> {
    relation: &'a Relation,
    covers: bool,
    /// The table, if the bag holds its facts.
    owned: Option<&'a Table>,
}

/// Joins a bag's cover. Any other table that fits in the bag filters the result.
pub(super) fn materialize(
    node: &Node,
    tables: &[Table],
    answer: &[VariableId],
    control: &dyn Control,
) -> Result<Table> {
    let mut variables = node.variables.clone();
    let of_owned = node.owned.iter().flat_map(|&edge| &tables[edge].relation.variables);
    variables.extend(of_owned.filter(|variable| answer.contains(variable)));
    variables.sort_unstable();
    variables.dedup();
    let inside = |variable: VariableId| variables.binary_search(&variable).is_ok();

    let mut projections = Vec::new();
    for (edge, table) in tables.iter().enumerate().filter(|(edge, _)| !node.owned.contains(edge)) {
        let own = &table.relation.variables;
        let fits = own.iter().any(|&v| inside(v)) && own.iter().all(|&v| inside(v) || answer.contains(&v));
        if fits || node.cover.contains(&edge) {
            projections.push((node.cover.contains(&edge), table.relation.project(inside, control)?));
        }
    }
    let owned = node.owned.iter().map(|&edge| Member {
        relation: &tables[edge].relation,
        covers: true,
        owned: Some(&tables[edge]),
    });
    let others =
        projections.iter().map(|(covers, relation)| Member { relation, covers: *covers, owned: None });
    let order = join_order(owned.chain(others).collect(), control)?;

    let join = Join::new(order.iter().map(|member| member.relation), control)?;
    let slots = join.slots(&variables);
    let mut bag =
        Table::new(variables.clone(), node.owned.iter().map(|&edge| tables[edge].facts_per_row).sum());
    join.for_each(control, |values, rows| {
        let facts = order.iter().zip(rows).filter_map(|(member, &row)| Some(member.owned?.facts(row)));
        bag.push(pick(values, &slots), facts.flatten().copied(), control)
    })?;
    Ok(bag)
}

/// Filters come as early as they can. New variables come from the cover, one member at a time, so
/// no prefix of the join outgrows the cover's product. Where that member would make a cross
/// product, a filter that connects it to the prefix goes before it.
fn join_order<'a>(mut members: Vec<Member<'a>>, control: &dyn Control) -> Result<Vec<Member<'a>>> {
    let mut order = Vec::with_capacity(members.len());
    let mut bound: Vec<VariableId> = Vec::new();
    while !members.is_empty() {
        control.poll()?;
        let known =
            |member: &Member<'_>| member.relation.variables.iter().filter(|v| bound.contains(v)).count();
        let rank = |member: &Member<'_>| {
            (known(member) == member.relation.variables.len(), member.covers, known(member))
        };
        let next = members.remove((0..members.len()).rev().max_by_key(|&at| rank(&members[at])).unwrap_or(0));
        let connects = |member: &Member<'_>| {
            let variables = &member.relation.variables;
            (1..variables.len()).contains(&known(member))
                && variables.iter().all(|v| bound.contains(v) || next.relation.variables.contains(v))
        };
        let bridges = (0..members.len()).filter(|&at| known(&next) == 0 && connects(&members[at]));
        order.extend(bridges.min_by_key(|&at| members[at].relation.len()).map(|at| members.remove(at)));
        bound.extend(next.relation.variables.iter().filter(|v| !bound.contains(v)).collect::<Vec<_>>());
        order.push(next);
    }
    Ok(order)
}
