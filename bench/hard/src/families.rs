//! The hard queries, over seeded random data.

use ocqa_engine::blocks::FactId;
use rand::seq::index::sample;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::case::{Builder, Case, Row};

struct Edge {
    source: usize,
    target: usize,
    fact: FactId,
}

fn start() -> (Builder, Xoshiro256PlusPlus) {
    (Builder::default(), Xoshiro256PlusPlus::seed_from_u64(1))
}

/// A table `(id, src, dst)` keyed on id: `degree` edges out of each node, each in a block of `size`.
fn edges(builder: &mut Builder, rng: &mut impl Rng, nodes: usize, degree: usize, size: usize) -> Vec<Edge> {
    let mut edges = Vec::new();
    for source in 0..nodes {
        for target in sample(rng, nodes, degree) {
            edges.push(Edge { source, target, fact: builder.block(size) });
        }
    }
    edges
}

/// Six edges a node in blocks of 2; in every fifth table, one edge a node in a block of 99.
fn layer(builder: &mut Builder, rng: &mut impl Rng, table: usize, nodes: usize) -> Vec<Edge> {
    let (degree, size) = if table.is_multiple_of(5) { (1, 99) } else { (6, 2) };
    edges(builder, rng, nodes, degree, size)
}

/// Adds the bag of one table of a path, counted from 1, above the bag of the next table.
fn link(builder: &mut Builder, table: usize, next: Option<usize>, edges: Vec<Edge>) -> Option<usize> {
    let row = |edge: Edge| Row {
        key: if table == 1 { 0 } else { edge.source },
        facts: vec![edge.fact],
        below: next.map(|_| edge.target).into_iter().collect(),
    };
    Some(builder.bag(next.into_iter().collect(), edges.into_iter().map(row).collect()))
}

/// A path through `tables` layers of edges.
pub fn edge_chain(tables: usize, nodes: usize) -> Case {
    let ((mut builder, mut rng), mut next) = (start(), None);
    for table in (1..=tables).rev() {
        let edges = layer(&mut builder, &mut rng, table, nodes);
        next = link(&mut builder, table, next, edges);
    }
    builder.finish(format!("edge chain, {tables} tables, {nodes} nodes"))
}

/// A path through `tables` layers with four edges a node, each in a block of 19.
pub fn rare_chain(tables: usize, nodes: usize) -> Case {
    let ((mut builder, mut rng), mut next) = (start(), None);
    for table in (1..=tables).rev() {
        let edges = edges(&mut builder, &mut rng, nodes, 4, 19);
        next = link(&mut builder, table, next, edges);
    }
    builder.finish(format!("rare chain, {tables} tables, {nodes} nodes"))
}

/// `R1(k, v) .. Rn(k, v)`, each value the next key: 20 keys, each with 3 values out of 30.
pub fn key_chain(tables: usize) -> Case {
    let ((mut builder, mut rng), mut next) = (start(), None);
    for table in (1..=tables).rev() {
        let mut edges = Vec::new();
        for source in 0..20 {
            let first = builder.block(3).0;
            let values = sample(&mut rng, 30, 3).into_iter().zip(first..);
            edges.extend(values.map(|(target, fact)| Edge { source, target, fact: FactId(fact) }));
        }
        next = link(&mut builder, table, next, edges);
    }
    builder.finish(format!("key chain, {tables} tables"))
}

/// `C(id, x1 .. xn), A1(id, x1) .. An(id, xn)`: 200 centers, and 2 facts for each of 16 values of
/// each arm, all in blocks of 2.
pub fn star(arms: usize) -> Case {
    let (mut builder, mut rng) = start();
    let mut children = Vec::new();
    for _ in 0..arms {
        let rows =
            (0..32).map(|fact| Row { key: fact / 2, facts: vec![builder.block(2)], below: vec![] }).collect();
        children.push(builder.bag(vec![], rows));
    }
    let center = |_| Row {
        key: 0,
        facts: vec![builder.block(2)],
        below: (0..arms).map(|_| rng.random_range(0..16)).collect(),
    };
    let rows = (0..200).map(center).collect();
    builder.bag(children, rows);
    builder.finish(format!("star, {arms} arms"))
}

/// A closed path, at width 2: each state holds the node at which the path must end.
fn closed(mut builder: Builder, tables: Vec<Vec<Edge>>, nodes: usize, name: String) -> Case {
    let mut next = None;
    for (table, edges) in tables.iter().enumerate().rev() {
        let mut rows = Vec::new();
        for Edge { source, target, fact } in edges {
            let ends = match (table, next) {
                (0, _) => *source..source + 1,
                (_, None) => *target..target + 1,
                _ => 0..nodes,
            };
            rows.extend(ends.map(|end| Row {
                key: if table == 0 { 0 } else { end * nodes + source },
                facts: vec![*fact],
                below: next.map(|_| end * nodes + target).into_iter().collect(),
            }));
        }
        next = Some(builder.bag(next.into_iter().collect(), rows));
    }
    builder.finish(name)
}

/// The edge chain with 8 nodes a layer, closed to a cycle.
pub fn cycle(tables: usize) -> Case {
    let (mut builder, mut rng) = start();
    let layers = (1..=tables).map(|table| layer(&mut builder, &mut rng, table, 8)).collect();
    closed(builder, layers, 8, format!("cycle, {tables} tables"))
}

/// Three edge tables, each edge in a block of 29.
pub fn triangle(nodes: usize, degree: usize) -> Case {
    let (mut builder, mut rng) = start();
    let tables = (0..3).map(|_| edges(&mut builder, &mut rng, nodes, degree, 29)).collect();
    closed(builder, tables, nodes, format!("triangle, {} edges a table", nodes * degree))
}

/// `E(x, y), VL(x, 1), VR(y, 1)`, where `E` has no conflict and each vertex is a block of 2.
pub fn bipartite(side: usize, degree: usize) -> Case {
    let (mut builder, mut rng) = start();
    let children = [(); 2].map(|()| {
        let rows = (0..side).map(|key| Row { key, facts: vec![builder.block(2)], below: vec![] }).collect();
        builder.bag(vec![], rows)
    });
    let mut rows = Vec::new();
    for left in 0..side {
        let rights = sample(&mut rng, side, degree).into_iter();
        rows.extend(rights.map(|right| Row { key: 0, facts: vec![], below: vec![left, right] }));
    }
    builder.bag(children.to_vec(), rows);
    builder.finish(format!("bipartite, {} edges", side * degree))
}
