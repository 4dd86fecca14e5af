//! Processor time of the exact methods, and the longest stretch without a poll.
//!
//! `cargo bench -p ocqa_engine --bench exact [-- GROUP]`

#[allow(dead_code, reason = "shared with the tests")]
#[path = "../tests/answers/build.rs"]
mod build;

use std::cell::Cell;

use build::{MAX_DIGITS, Random, Table, bag, block, blocks, chain, flat, request};
use ocqa_engine::blocks::{Blocks, Census, FactId};
use ocqa_engine::circuit::{Circuit, StateId};
use ocqa_engine::control::{Control, Result};
use ocqa_engine::request::Semantics::{Repairs, Sequences, SubsetRepairs};
use ocqa_engine::request::{Method, Request};
use ocqa_engine::{answers, count};
use rand::prelude::*;

/// Milliseconds of processor time that this thread has used.
fn clock() -> f64 {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call only writes to `now`.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut now) };
    now.tv_sec as f64 * 1e3 + now.tv_nsec as f64 / 1e6
}

struct Watch {
    last: Cell<f64>,
    longest: Cell<f64>,
}

impl Control for Watch {
    fn poll(&self) -> Result<()> {
        let now = clock();
        self.longest.set(self.longest.get().max(now - self.last.replace(now)));
        Ok(())
    }
}

fn measure(name: &str, run: impl FnOnce(&dyn Control) -> Result<String>) {
    let start = clock();
    let watch = Watch { last: start.into(), longest: 0.0.into() };
    let outcome = run(&watch).and_then(|note| watch.poll().map(|()| note));
    let note = outcome.unwrap_or_else(|stop| stop.to_string());
    println!("{name:58} {:9.1} ms   poll gap {:5.1} ms   {note}", clock() - start, watch.longest.get());
}

fn cheap(name: &str, circuit: &Circuit, blocks: &Blocks, request: &Request) {
    measure(&format!("{name}, {}", request.semantics.name()), |control| {
        let found = answers::cheap_frequencies(circuit, blocks, request, control)?;
        Ok(found.map_or("not cheap".into(), |found| format!("{} answers", found.len())))
    });
}

fn both(name: &str, circuit: &Circuit, blocks: &Blocks) {
    for semantics in [Repairs, Sequences] {
        cheap(name, circuit, blocks, &request(semantics, Method::Auto, blocks));
    }
}

fn conflicts(count: usize, random: &mut Random) -> Blocks {
    blocks(&(0..count).map(|_| random.random_range(2..=5)).collect::<Vec<_>>())
}

fn small_answers(random: &mut Random) {
    let blocks = conflicts(100_000, random);
    let facts = blocks.fact_count() as u32;
    for (witnesses, longest) in [(1, 2), (5, 6)] {
        let answer = |answer: u32| {
            // The facts of one answer are near each other, and often shared or of one block.
            let near = (answer / 4) % (facts - 40);
            let count = random.random_range(1..=witnesses);
            let witness = |_| {
                (0..random.random_range(1..=longest))
                    .map(|_| FactId(near + random.random_range(0..40)))
                    .collect()
            };
            (0..count).map(witness).collect()
        };
        both(
            &format!("1M answers, to {witnesses} witnesses of to {longest}"),
            &flat((0..1_000_000).map(answer)),
            &blocks,
        );
    }
    for size in [4625, 100_000] {
        let blocks = build::blocks(&[size, 2, 3]);
        both(
            &format!("an answer a fact, block of {size}"),
            &flat((0..size as u32).map(|fact| vec![vec![FactId(fact)]])),
            &blocks,
        );
    }
}

/// Lines join orders, and orders customers. The facts of a block point to different parents.
fn foreign_keys(lines: usize, share: f64, blocks: &mut Blocks, random: &mut Random) -> Vec<Vec<FactId>> {
    let mut rows: Vec<Vec<Vec<FactId>>> = vec![vec![vec![]]];
    for keys in [lines / 40 + 1, lines / 4, lines] {
        let row = |_| {
            let facts =
                if random.random_bool(share) { block(blocks, random.random_range(2..=3)) } else { vec![] };
            let own = if facts.is_empty() {
                vec![vec![]]
            } else {
                facts.into_iter().map(|fact| vec![fact]).collect()
            };
            let join =
                |own: Vec<FactId>| rows.choose(random).unwrap().iter().map(move |up| [&own[..], up].concat());
            own.into_iter().flat_map(join).collect()
        };
        rows = (0..keys).map(row).collect();
    }
    rows.concat().into_iter().filter(|witness| !witness.is_empty() && random.random_bool(0.5)).collect()
}

fn large_answers(random: &mut Random) {
    for (answers, lines, share) in [(10_000, 200, 0.1), (1, 400_000, 0.1), (1, 100_000, 0.5), (1000, 40, 1.0)]
    {
        let mut blocks = Blocks::default();
        let circuit = flat((0..answers).map(|_| foreign_keys(lines, share, &mut blocks, random)));
        both(
            &format!("foreign keys at {share}, {} witnesses", circuit.root().tuple_count()),
            &circuit,
            &blocks,
        );
    }
    let (mut blocks, mut circuit) = (Blocks::default(), Circuit::default());
    let shared = circuit
        .push(bag(&[], [block(&mut blocks, 100_000).into_iter().map(|f| (vec![f], vec![])).collect()]));
    let answer = |_| vec![(vec![block(&mut blocks, 2)[0]], vec![StateId(0)])];
    circuit.push(bag(&[shared], (0..1_000_000).map(answer)));
    both("1M answers over one state of 100,000", &circuit, &blocks);
}

fn counts(random: &mut Random) {
    for (semantics, census) in [
        (Repairs, Census::from([(2, 100_000), (3, 50_000), (5, 30_000)])),
        (Sequences, Census::from([(2, 2000), (3, 2000), (4, 2000), (5, 2000)])),
        (Sequences, Census::from([(2, 200), (3, 50), (4625, 1)])),
        (Sequences, Census::from_iter((15..30).map(|size| (size, 7)))),
    ] {
        measure(&format!("count {}, {} blocks", semantics.name(), census.values().sum::<u64>()), |control| {
            Ok(format!("{} bits", count::repairs(semantics, &census, MAX_DIGITS, control)?.bits()))
        });
    }
    let entailing = |name: &str, circuit: &Circuit, blocks: &Blocks, semantics| {
        let request = request(semantics, Method::Auto, blocks);
        measure(name, |control| {
            let found = count::entailing(circuit, blocks, &request, MAX_DIGITS, control)?;
            Ok(found[0]
                .as_ref()
                .map_or(String::new(), |(count, by)| format!("{} bits by {}", count.bits(), by.name())))
        });
    };
    let large = blocks(&[4625, 2, 3, 3, 5]);
    entailing(
        "entailing sequences, block of 4625",
        &flat((0..4625).map(|f| vec![vec![FactId(f)]])),
        &large,
        Sequences,
    );
    let many = conflicts(100_000, random);
    let firsts = build::ids(&many).map(|block| vec![FactId(many.range(block).start)]);
    entailing("entailing repairs, OR of 100,000 blocks", &flat([firsts.collect()]), &many, Repairs);
    let mut values = Blocks::default();
    let mut edges = |_| {
        let facts = block(&mut values, 50_000);
        (0..250_000)
            .map(|edge| (edge / 5, random.random_range(0..50_000)))
            .map(|(a, b)| (a, facts[b as usize], b))
            .collect()
    };
    let mut tables: Vec<Table> = (0..6).map(&mut edges).collect();
    tables[0].retain(|edge| edge.0 < 10_000);
    entailing("distinct answers of a path, 50,000 values", &chain(&tables, 0), &values, SubsetRepairs);
}

fn main() {
    let wanted = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    type Group = fn(&mut Random);
    let groups: [(&str, Group); 3] = [("small", small_answers), ("large", large_answers), ("counts", counts)];
    for (name, run) in groups {
        if wanted.as_ref().is_none_or(|wanted| wanted == name) {
            run(&mut Random::seed_from_u64(1));
        }
    }
}
