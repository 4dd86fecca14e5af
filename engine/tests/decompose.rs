//! Decompositions against their definition, and widths against a search over elimination orders.

use ocqa_engine::control::Unlimited;
use ocqa_engine::decompose::{Decomposition, Hypergraph, VariableId, decompose};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

fn graph(edges: &[Vec<u32>], answer: &[u32]) -> Hypergraph {
    let ids = |variables: &[u32]| variables.iter().map(|&v| VariableId(v)).collect();
    Hypergraph { edges: edges.iter().map(|edge| ids(edge)).collect(), answer: ids(answer) }
}

fn checked(graph: &Hypergraph) -> Decomposition {
    let decomposition = decompose(graph, &Unlimited).unwrap();
    let nodes = &decomposition.nodes;
    for (index, node) in nodes.iter().enumerate() {
        assert_eq!(node.parent.is_none(), index == 0);
        assert!(node.parent.is_none_or(|parent| parent < index));
        assert!(node.owned.iter().all(|edge| node.cover.contains(edge)));
        for variable in &node.variables {
            assert!(node.cover.iter().any(|&edge| graph.edges[edge].contains(variable)), "{graph:?}");
        }
    }
    for (index, edge) in graph.edges.iter().enumerate() {
        let owners: Vec<_> = nodes.iter().filter(|node| node.owned.contains(&index)).collect();
        assert_eq!(owners.len(), 1, "{graph:?}");
        for variable in edge.iter().filter(|variable| !graph.answer.contains(variable)) {
            assert!(owners[0].variables.contains(variable), "{graph:?}");
            let holds = |node: usize| nodes[node].variables.contains(variable);
            let tops = (0..nodes.len()).filter(|&node| holds(node) && !nodes[node].parent.is_some_and(holds));
            assert_eq!(tops.count(), 1, "{variable:?} is not connected in {graph:?}");
        }
    }
    decomposition
}

/// The least width, as the best elimination order's largest edge cover.
fn least_width(edges: &[u32], variables: u32) -> u32 {
    let mut cover = vec![u32::MAX; 1 << variables];
    cover[0] = 0;
    for set in 1..1usize << variables {
        let options = edges.iter().filter(|&&edge| edge as usize & set != 0);
        cover[set] = options.map(|&edge| cover[set & !edge as usize].saturating_add(1)).min().unwrap_or(0);
    }
    let mut best = vec![1; 1 << variables];
    for gone in 1..1u32 << variables {
        let width_with_last = |last: u32| {
            let mut reach = 1 << last;
            for _ in 0..variables {
                reach = edges
                    .iter()
                    .filter(|&&edge| edge & reach & gone != 0)
                    .fold(reach, |all, edge| all | edge);
            }
            cover[(reach & !gone | 1 << last) as usize].max(best[(gone & !(1 << last)) as usize])
        };
        best[gone as usize] =
            (0..variables).filter(|v| gone >> v & 1 == 1).map(width_with_last).min().unwrap();
    }
    best[(1 << variables) - 1]
}

#[test]
fn random_hypergraphs_get_their_least_width() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut widths = [0; 6];
    for _ in 0..400 {
        let variables = rng.random_range(4..11);
        let edge = |rng: &mut Xoshiro256PlusPlus| {
            let mask =
                (0..rng.random_range(2..4)).fold(0u32, |mask, _| mask | 1 << rng.random_range(0..variables));
            (0..variables).filter(|v| mask >> v & 1 == 1).collect::<Vec<u32>>()
        };
        let edges: Vec<Vec<u32>> = (0..rng.random_range(1..32)).map(|_| edge(&mut rng)).collect();
        let answer: Vec<u32> = (0..variables).filter(|_| rng.random_bool(0.1)).collect();
        let mask = |edge: &Vec<u32>| edge.iter().filter(|v| !answer.contains(v)).map(|v| 1 << v).sum();
        let expected = least_width(&edges.iter().map(mask).collect::<Vec<u32>>(), variables) as usize;
        let decomposition = checked(&graph(&edges, &answer));
        assert_eq!(decomposition.width(), expected, "{edges:?} {answer:?}");
        assert!(decomposition.least);
        widths[expected] += 1;
    }
    assert!(widths[1..4].iter().all(|&count| count > 10), "{widths:?}");
}

#[test]
fn long_chains_and_cycles() {
    for length in [3, 4, 5, 100, 1000] {
        let cycle: Vec<Vec<u32>> = (0..length).map(|v| vec![v, (v + 1) % length]).collect();
        assert_eq!(checked(&graph(&cycle, &[])).width(), 2);
        assert_eq!(checked(&graph(&cycle, &[1])).width(), 1, "an answer variable cuts the cycle");
        assert_eq!(checked(&graph(&cycle[1..], &[])).width(), 1);
    }
}

#[test]
fn past_the_budget_the_result_is_valid_and_says_so() {
    let side = 14;
    let mut grid = Vec::new();
    for (row, column) in (0..side).flat_map(|row| (1..side).map(move |column| (row, column))) {
        grid.push(vec![row * side + column - 1, row * side + column]);
        grid.push(vec![(column - 1) * side + row, column * side + row]);
    }
    assert!(!checked(&graph(&grid, &[])).least);
}
