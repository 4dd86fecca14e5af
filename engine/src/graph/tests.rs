use num_bigint::BigUint;

use super::*;
use crate::blocks::{Blocks, Presence, Term};
use crate::circuit::{Bag, Circuit, StateId, Tuple};
use crate::control::Unlimited;
use crate::order::mix;
use crate::request::{Request, Semantics};
use crate::{answers, count};

const REPAIRS: Keeping = Keeping::Semantics(Semantics::Repairs);

fn graph_of(size: u32, weight: f64) -> Graph {
    let mut graph = Graph::default();
    graph.vertices.extend((0..size).map(|vertex| Vertex { label: mix(vertex.into()), weight, rows: 1 }));
    graph
}

fn sides(sizes: &[u32], weight: f64) -> Graph {
    let mut graph = graph_of(sizes.iter().sum(), weight);
    let side_of = (0..).zip(sizes).flat_map(|(side, &size)| (0..size).map(move |_| side));
    graph.add_sides((0..).zip(side_of), &Unlimited).unwrap();
    assert_eq!(graph.close(&Unlimited).unwrap(), 0..1);
    graph
}

fn path(size: u32) -> Graph {
    let mut graph = graph_of(size, 1.0);
    graph.add_overlaps((0..size).map(|vertex| (vertex, u32::from(vertex + 1 < size))), &Unlimited).unwrap();
    assert_eq!(graph.close(&Unlimited).unwrap(), 0..1);
    graph
}

fn decided(graph: &Graph, keeping: Keeping) -> Result<(Choices, Blocks), Refusal> {
    let (mut choices, mut blocks) = (Choices::new(keeping), Blocks::default());
    choices.decide(graph, ComponentId(0), &mut blocks, &Unlimited).unwrap().map_or(Ok((choices, blocks)), Err)
}

fn terms<'a>(graph: &Graph, choices: &'a Choices, vertex: u32) -> &'a [Term] {
    let Some(Presence::AnyOf(terms)) = choices.presence(graph, vertex) else {
        panic!("{vertex} is constant")
    };
    terms
}

/// The circuit of one answer, which any of some vertices gives.
fn any_of(graph: &Graph, choices: &Choices, vertices: impl Iterator<Item = u32>) -> Circuit {
    let mut bag = Bag::new(Vec::new());
    for term in vertices.flat_map(|vertex| terms(graph, choices, vertex)) {
        bag.push_tuple(Tuple { facts: &term.facts().collect::<Vec<_>>(), below: &[] });
    }
    bag.end_state();
    Circuit { bags: vec![bag] }
}

#[test]
fn sides_are_counted_without_listing() {
    let graph = sides(&[40, 30, 1], 1.0);
    let (choices, blocks) = decided(&graph, REPAIRS).unwrap();
    assert!(blocks.fact_count() < 110 && choices.counts_exactly());
    assert_eq!(
        choices.unlisted_counts(&blocks).collect::<Vec<_>>(),
        [BigUint::from((1u64 << 40) + (1 << 30))]
    );
    for (vertices, expected) in
        [(0..1, 1u64 << 39), (0..40, (1 << 40) - 1), (45..47, 3 << 28), (40..71, 1 << 30)]
    {
        let circuit = any_of(&graph, &choices, vertices);
        let found = count::entailing(&circuit, &blocks, &Request::default(), 100, &Unlimited).unwrap();
        assert_eq!(found[0].as_ref().unwrap().0, BigUint::from(expected));
    }
}

#[test]
fn a_row_of_a_side_raises_the_others_to_a_half() {
    let graph = sides(&[6, 5], 1.0);
    let (choices, blocks) = decided(&graph, REPAIRS).unwrap();
    let rows: Vec<&[Term]> = (0..11).map(|vertex| terms(&graph, &choices, vertex)).collect();
    for wanted in 0..11 {
        let circuit = any_of(&graph, &choices, wanted..wanted + 1);
        let found =
            if_present(&circuit, StateId(0), &blocks, &rows, &Request::default(), &Unlimited).unwrap();
        for (row, found) in (0..).zip(found) {
            let expected = if row == wanted { 1.0 } else { 0.5 * f64::from((row < 6) == (wanted < 6)) };
            assert!((found.unwrap().frequency.to_f64() - expected).abs() < 1e-12, "{wanted} given {row}");
        }
    }
}

#[test]
fn probabilities_below_the_range_of_f64_keep_their_digits() {
    for (keeping, weight) in [(REPAIRS, 1.0), (Keeping::Weights, 2.0)] {
        let graph = sides(&[5001, 1], weight);
        let (choices, blocks) = decided(&graph, keeping).unwrap();
        let found = answers::frequencies(
            &any_of(&graph, &choices, 5001..5002),
            &blocks,
            &Request::default(),
            &Unlimited,
        );
        let expected = -(5000.0 + f64::from(keeping == REPAIRS)) * 2f64.log10();
        assert!((found.unwrap()[0].unwrap().frequency.log10() - expected).abs() < 1e-9);
    }
}

#[test]
fn paths_have_fibonacci_and_padovan_numbers_of_outcomes() {
    let listed = |size, semantics| {
        decided(&path(size), Keeping::Semantics(semantics)).map(|(_, blocks)| blocks.fact_count())
    };
    assert_eq!(listed(23, Semantics::Repairs), Ok(75_025 - 1));
    assert_eq!(listed(10, Semantics::Operations), Ok(144 - 1));
    assert_eq!(listed(10, Semantics::SubsetRepairs), Ok(16));
    for (size, semantics) in
        [(24, Semantics::Repairs), (21, Semantics::Operations), (4000, Semantics::SubsetRepairs)]
    {
        assert_eq!(listed(size, semantics), Err(Refusal::TooManyOutcomes));
    }
    assert_eq!(listed(3, Semantics::Trust), Err(Refusal::NotABlock));
}
