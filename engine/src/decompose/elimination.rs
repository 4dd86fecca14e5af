//! A decomposition without search: eliminate the variable of fewest neighbours, cover greedily.

use super::{Draft, Set};
use crate::control::{Control, Result};

/// Valid for any hypergraph with a variable, in polynomial time, with no promise on the width.
pub fn greedy(edges: &[Set], control: &dyn Control) -> Result<Vec<Draft>> {
    let size = edges[0].len();
    control.admit(size * size / 4)?;
    let mut neighbours = vec![Set::with_capacity(size); size];
    for edge in edges {
        control.poll()?;
        edge.ones().for_each(|variable| neighbours[variable].union_with(edge));
    }
    let mut degree: Vec<usize> = neighbours.iter().map(|set| set.count_ones(..)).collect();
    let mut order = Vec::new();
    while let Some(variable) = (0..size).filter(|&v| degree[v] > 0).min_by_key(|&v| degree[v]) {
        control.poll()?;
        let bag = neighbours[variable].clone();
        for other in bag.ones().filter(|&other| other != variable) {
            neighbours[other].union_with(&bag);
            neighbours[other].remove(variable);
            degree[other] = neighbours[other].count_ones(..);
        }
        degree[variable] = 0;
        order.push(variable);
    }

    // Last to first, a variable's bag joins the bag of its neighbour that was eliminated next.
    let mut drafts: Vec<Draft> = Vec::new();
    let mut placed = vec![(0, 0); size];
    for (position, &variable) in order.iter().enumerate().rev() {
        let bag = &neighbours[variable];
        let next = bag.ones().filter(|&other| other != variable).map(|other| placed[other]).min();
        let link = next.map(|(_, draft)| draft).or((!drafts.is_empty()).then_some(0));
        let draft = link.filter(|&link| drafts[link].variables.is_subset(bag)).unwrap_or_else(|| {
            drafts.push(Draft { link, cover: Vec::new(), variables: Set::new() });
            drafts.len() - 1
        });
        drafts[draft].variables = bag.clone();
        placed[variable] = (position, draft);
    }
    for draft in &mut drafts {
        let mut uncovered = draft.variables.clone();
        while !uncovered.is_clear() {
            control.poll()?;
            let best =
                (0..edges.len()).max_by_key(|&edge| edges[edge].intersection_count(&uncovered)).unwrap_or(0);
            uncovered.difference_with(&edges[best]);
            draft.cover.push(best);
        }
        draft.cover.sort_unstable();
    }
    Ok(drafts)
}
