//! The work of joining growing queries, counted in polls and bytes.

use std::cell::Cell;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::{Table, Union};
use crate::blocks::FactId;
use crate::control::{Control, Result, Stop};
use crate::decompose::{Hypergraph, VariableId, decompose};

#[derive(Default)]
struct Work {
    polls: Cell<usize>,
    bytes: Cell<usize>,
}

impl Control for Work {
    fn poll(&self) -> Result<()> {
        self.polls.set(self.polls.get() + 1);
        if self.polls.get() > 200_000 { Err(Stop::Canceled) } else { Ok(()) }
    }

    fn admit(&self, bytes: usize) -> Result<()> {
        self.bytes.set(self.bytes.get() + bytes);
        if self.bytes.get() > 1 << 28 { Err(Stop::Canceled) } else { Ok(()) }
    }
}

/// The two variables of each table.
fn edges(family: &str, size: u32) -> Vec<[u32; 2]> {
    let ring = |first: u32, size: u32| (0..size).map(move |i| [first + i, first + (i + 1) % size]);
    match family {
        "ring" => ring(0, size).collect(),
        "chain" => (0..size).map(|i| [i, i + 1]).collect(),
        "star" => (1..=size).map(|i| [0, i]).collect(),
        "fan" => ring(1, size).take(size as usize - 1).chain((1..=size).map(|i| [0, i])).collect(),
        _ => ring(0, size / 2).chain(ring(size / 2, size / 2)).chain([[0, size / 2]]).collect(),
    }
}

/// One witness, all 9s. The other rows have exponentially many partial witnesses: they keep to one of two
/// halves of the values, but a table on a cycle changes halves, and in a tree one table lacks them.
fn work(family: &str, size: u32, every: u32, seed: u64) -> (usize, usize) {
    let (edges, mut random) = (edges(family, size), Xoshiro256PlusPlus::seed_from_u64(seed));
    let (odd, is_tree) = (random.random_range(0..size as usize / 2), matches!(family, "chain" | "star"));
    let (work, mut facts) = (Work::default(), (0..).map(FactId));
    let mut tables = Vec::new();
    for (number, edge) in edges.iter().enumerate() {
        let mut table = Table::new(edge.map(VariableId).to_vec(), 1);
        let rows = (0..16).map(|code| [code / 4, code % 4]);
        let decoys =
            rows.filter(|[a, b]| if number == odd { !is_tree && a / 2 != b / 2 } else { a / 2 == b / 2 });
        decoys.chain([[9, 9]]).for_each(|row| table.push(row, [facts.next()], &work).unwrap());
        tables.push(table);
    }
    let variables = 0..=*edges.iter().flatten().max().unwrap();
    let answer = variables.filter(|variable| every > 0 && variable % every == 0).map(VariableId).collect();
    let graph =
        Hypergraph { edges: edges.iter().map(|edge| edge.map(VariableId).to_vec()).collect(), answer };
    let joined =
        decompose(&graph, &work).and_then(|tree| Union::default().join(tables, &tree, &graph.answer, &work));
    let values = joined.unwrap_or_else(|_| panic!("{family} of {size}, every {every}, seed {seed}")).values;
    assert!(values.len() == 1 && values.row(0).iter().all(|&value| value == 9), "{family} of {size}");
    (work.polls.get(), work.bytes.get())
}

#[test]
fn twice_the_tables_take_at_most_eight_times_the_work() {
    for family in ["ring", "chain", "star", "fan", "two rings"] {
        for (every, seed) in [0, 1, 2, 3].into_iter().flat_map(|every| (0..3).map(move |seed| (every, seed)))
        {
            let counts = [12, 24, 48].map(|size| work(family, size, every, seed));
            let gentle = |pair: &[(usize, usize)]| pair[1].0 <= 8 * pair[0].0 && pair[1].1 <= 8 * pair[0].1;
            assert!(counts.windows(2).all(gentle), "{family}, every {every}, seed {seed}: {counts:?}");
        }
    }
}
