//! The acyclic part of a hypergraph: join trees and ears.
//!
//! `edges` leave answer variables out and `whole` keeps them. Where there is a choice, edges that
//! share answer variables become neighbours, which spares the evaluation a cross product.

use super::Set;
use crate::control::{Control, Result};

/// A spanning tree in which neighbours share the most variables. Its links are `(parent, child)`,
/// and a parent is edge 0 or the child of an earlier link.
pub fn spanning_tree(edges: &[Set], whole: &[Set], control: &dyn Control) -> Result<Vec<(usize, usize)>> {
    let mut tree = Vec::with_capacity(edges.len());
    let mut links = vec![None; edges.len()];
    let mut weights = vec![(0, 0); edges.len()];
    let mut outside: Vec<usize> = (1..edges.len()).rev().collect();
    let mut latest = 0;
    while !outside.is_empty() {
        control.poll()?;
        for &edge in &outside {
            let weight = (
                edges[edge].intersection_count(&edges[latest]),
                whole[edge].intersection_count(&whole[latest]),
            );
            if links[edge].is_none() || weight > weights[edge] {
                (links[edge], weights[edge]) = (Some(latest), weight);
            }
        }
        let best = (0..outside.len()).max_by_key(|&at| weights[outside[at]]).unwrap_or(0);
        latest = outside.remove(best);
        tree.extend(links[latest].map(|parent| (parent, latest)));
    }
    Ok(tree)
}

/// Each edge's neighbour towards edge 0 in a join tree, if the hypergraph has one.
///
/// In a spanning tree, a variable of `d` edges is shared by at most `d - 1` neighbouring pairs,
/// and by exactly that many when its edges are connected. So a tree of maximum weight is a join
/// tree if any is.
pub fn join_tree(edges: &[Set], whole: &[Set], control: &dyn Control) -> Result<Option<Vec<Option<usize>>>> {
    let (mut links, mut shared) = (vec![None; edges.len()], 0);
    for (parent, child) in spanning_tree(edges, whole, control)? {
        links[child] = Some(parent);
        shared += edges[parent].intersection_count(&edges[child]);
    }
    let mut all = Set::new();
    edges.iter().for_each(|edge| all.union_with(edge));
    let needed = edges.iter().map(|edge| edge.count_ones(..)).sum::<usize>() - all.count_ones(..);
    Ok((shared == needed).then_some(links))
}

/// The GYO reduction: for each edge that it removes, an edge that holds all the variables which
/// the removed one shared at that point. The edges that remain are the cyclic core.
pub fn ears(edges: &[Set], whole: &[Set], control: &dyn Control) -> Result<Vec<Option<usize>>> {
    let mut degree = vec![0usize; edges[0].len()];
    edges.iter().flat_map(Set::ones).for_each(|variable| degree[variable] += 1);
    let mut links = vec![None; edges.len()];
    let mut unchecked: Vec<usize> = (0..edges.len()).collect();
    while let Some(edge) = unchecked.pop() {
        control.poll()?;
        if links[edge].is_some() {
            continue;
        }
        let shared: Vec<usize> = edges[edge].ones().filter(|&variable| degree[variable] > 1).collect();
        links[edge] = (0..edges.len())
            .filter(|&other| other != edge && links[other].is_none())
            .filter(|&other| shared.iter().all(|&variable| edges[other].contains(variable)))
            .max_by_key(|&other| whole[other].intersection_count(&whole[edge]));
        if let Some(holder) = links[edge] {
            edges[edge].ones().for_each(|variable| degree[variable] -= 1);
            // Only the holder can have been left alone with a variable.
            unchecked.push(holder);
        }
    }
    Ok(links)
}
