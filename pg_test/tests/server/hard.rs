//! The paper's examples, and queries whose join explodes.

use pg_test::Database;
use rand::seq::index::sample;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use crate::answers::*;

pub const PAPER: &str = "
    CREATE TABLE p (x text, y text); CREATE TABLE s (y text, z text); CREATE TABLE t (z text, x text); CREATE TABLE u (y text, w text);
    INSERT INTO p VALUES ('a1', 'b'), ('a1', 'c'), ('a2', 'b'), ('a2', 'c'), ('a2', 'd');
    INSERT INTO s VALUES ('c', 'd'), ('c', 'e');
    INSERT INTO t VALUES ('d', 'a1');
    INSERT INTO u VALUES ('c', 'f'), ('c', 'g'), ('h', 'i'), ('h', 'j'), ('h', 'k');
    SELECT ocqa.declare_key('p', 'x'), ocqa.declare_key('s', 'y'), ocqa.declare_key('t', 'z'), ocqa.declare_key('u', 'y');";
pub const PAPER_QUERY: &str = "SELECT FROM p NATURAL JOIN s NATURAL JOIN t NATURAL JOIN u";

fn width(db: &mut Database, query: &str) -> i32 {
    db.value(&format!("SELECT max(cardinality(relations)) FROM ({}) d", call("decompose", query, "")))
}

#[test]
fn the_papers_example() {
    let mut db = pg_test::database();
    db.run(PAPER);
    check(&mut db, PAPER_QUERY, &[("{}", 2.0 / 27.0)]);
    assert_eq!(
        db.text(&call("decompose", PAPER_QUERY, "")),
        "1|NULL|{p,s}|{p.x,s.z,p.y}\n2|1|{t}|{p.x,s.z}\n3|1|{u}|{p.y}"
    );
    assert_eq!(
        width(&mut db, &PAPER_QUERY.replace("SELECT", "SELECT x")),
        1,
        "an answer variable is a constant"
    );
}

#[test]
fn the_papers_hardness_construction_counts_homomorphisms() {
    let edges = [(0, 4), (0, 5), (1, 4), (1, 6), (2, 5), (2, 6), (3, 6), (3, 4), (0, 6)];
    let mut db = pg_test::database();
    db.run(&format!(
        "CREATE TABLE e (x, y) AS VALUES {};
         CREATE TABLE vl AS SELECT u, b FROM generate_series(0, 3) u, generate_series(0, 1) b;
         CREATE TABLE vr AS SELECT u, b FROM generate_series(4, 6) u, generate_series(0, 1) b;
         SELECT ocqa.declare_key('vl', 'u'), ocqa.declare_key('vr', 'u')",
        edges.map(|edge| format!("{edge:?}")).join(", ")
    ));
    // The target has sides {0, 1, 2} and {3, 4, 5}, and every edge between them but (0, 3).
    let adjacent = |a: u32, b: u32| (a < 3) != (b < 3) && (a.min(b), a.max(b)) != (0, 3);
    let image = |map: u32, vertex: u32| map / 6u32.pow(vertex) % 6;
    let homomorphisms = (0..6u32.pow(7))
        .filter(|&map| edges.iter().all(|&(x, y)| adjacent(image(map, x), image(map, y))))
        .count();
    let frequency = 1.0 - homomorphisms as f64 / (2.0 * 3f64.powi(7));
    check(
        &mut db,
        "SELECT FROM e, vl, vr WHERE e.x = vl.u AND e.y = vr.u AND vl.b = 1 AND vr.b = 1",
        &[("{}", frequency)],
    );
}

/// Tables `e0`, `e1` and so on, with `(id, src, dst)` keyed on `id`.
pub struct Chain {
    /// For each table, its blocks' size and each node's successors.
    layers: Vec<(usize, Vec<Vec<usize>>)>,
}

impl Chain {
    /// Six edges out of each node, each in a block of 2; in every fifth table one, in a block of 99.
    pub fn new(tables: usize, nodes: usize) -> Chain {
        let mut rng = Random::seed_from_u64(7);
        let layer = |table: usize| {
            let (degree, block) = if table % 5 == 4 { (1, 99) } else { (6, 2) };
            (block, (0..nodes).map(|_| sample(&mut rng, nodes, degree).into_vec()).collect())
        };
        Chain { layers: (0..tables).map(layer).collect() }
    }

    /// The other facts of a block join nothing.
    pub fn create(&self, db: &mut Database, order: &str) {
        for (table, (block, successors)) in self.layers.iter().enumerate() {
            let edges = successors
                .iter()
                .enumerate()
                .flat_map(|(src, dsts)| dsts.iter().map(move |dst| format!("({src}, {dst})")));
            db.run(&format!(
                "CREATE TABLE e{table} AS SELECT * FROM (
                     SELECT 1000 * src + dst AS id, CASE n WHEN 1 THEN src ELSE -n END AS src, CASE n WHEN 1 THEN dst ELSE -100 END AS dst
                     FROM (VALUES {}) edge(src, dst), generate_series(1, {block}) n) e ORDER BY {order};
                 SELECT ocqa.declare_key('e{table}', 'id')",
                edges.collect::<Vec<_>>().join(", ")
            ));
        }
    }

    pub fn query(&self, outputs: &str) -> String {
        let joins = (1..self.layers.len())
            .map(|table| format!(" JOIN e{table} ON e{table}.src = e{}.dst", table - 1));
        format!("SELECT {outputs} FROM e0{} WHERE e0.src >= 0", joins.collect::<String>())
    }

    /// By a pass that carries the distribution over the set of nodes reached.
    fn frequency(&self) -> f64 {
        let nodes = self.layers[0].1.len();
        let mut chances = vec![0.0; 1 << nodes];
        chances[(1 << nodes) - 1] = 1.0;
        for (block, successors) in &self.layers {
            let mut next = vec![0.0; chances.len()];
            for (set, chance) in chances.iter().enumerate() {
                let edges_into = |node: usize| {
                    (0..nodes).filter(|src| set >> src & 1 == 1 && successors[*src].contains(&node)).count()
                };
                let missed: Vec<f64> = (0..nodes)
                    .map(|node| (1.0 - 1.0 / (*block as f64 + 1.0)).powi(edges_into(node) as i32))
                    .collect();
                for (reached, sum) in next.iter_mut().enumerate() {
                    *sum += chance
                        * (0..nodes)
                            .map(
                                |node| {
                                    if reached >> node & 1 == 1 { 1.0 - missed[node] } else { missed[node] }
                                },
                            )
                            .product::<f64>();
                }
            }
            chances = next;
        }
        chances[1..].iter().sum()
    }
}

#[test]
fn fpras_is_within_epsilon_on_a_chain_of_40_tables() {
    let (mut db, chain) = (pg_test::database(), Chain::new(40, 8));
    chain.create(&mut db, "id");
    let truth = chain.frequency();
    assert!((1e-13..1e-9).contains(&truth), "{truth}");
    let estimate = only(&mut db, &chain.query(""), ", epsilon => 0.1, method => 'fpras', seed => 1");
    println!("{estimate:?} against {truth:e}");
    assert!(
        estimate.method == "fpras"
            && close(estimate.frequency, truth, 0.1)
            && (estimate.low..=estimate.high).contains(&truth)
    );
    assert!(close(only(&mut db, &chain.query(""), ", method => 'exact'").frequency, truth, 1e-9));
    assert!(close(only(&mut db, &chain.query(""), ", seed => 1").frequency, truth, 0.05));
    db.run("SET ocqa.exact_budget = 100");
    db.fails(
        &call("repair_frequency", &chain.query(""), ", method => 'exact'"),
        "54000",
        "ocqa.exact_budget",
    );
}

#[test]
fn a_seed_gives_one_result_for_any_order_of_rows_and_any_threads() {
    let chain = Chain::new(4, 24);
    let results = [("id", 1), ("random()", 3), ("src DESC", 2)].map(|(order, threads)| {
        let mut db = pg_test::database();
        chain.create(&mut db, order);
        db.run(&format!("SET ocqa.threads = {threads}; SET ocqa.whole_join_min_rows = {}", threads - 2));
        let query = chain.query("e0.src") + " AND e0.src < 3";
        ["auto", "monte_carlo", "karp_luby", "fpras"]
            .map(|method| answers(&mut db, &query, &format!(", 0.2, method => '{method}', seed => 5")))
    });
    assert!(results[0].iter().flatten().all(|answer| answer.method != "exact"));
    assert!(results.iter().all(|result| *result == results[0]), "{results:?}");
}

#[test]
fn samplers_miss_epsilon_no_more_often_than_delta_allows() {
    let (mut db, chain) = (pg_test::database(), Chain::new(5, 6));
    chain.create(&mut db, "id");
    let sql = "SELECT count(*) FILTER (WHERE abs(frequency / $2 - 1) > 0.3), count(DISTINCT frequency)
               FROM generate_series(1, 200) seed, ocqa.repair_frequency($1, 0.3, 0.1, method => $3, seed => seed)";
    for method in &METHODS[2..] {
        let row = db.query_one(sql, &[&chain.query(""), &chain.frequency(), method]).unwrap();
        assert!(row.get::<_, i64>(0) <= 20 && row.get::<_, i64>(1) > 50, "{method}");
    }
}

#[test]
fn a_frequency_below_float8_is_not_shown_as_impossible() {
    let mut db = pg_test::database();
    for table in 0..120 {
        db.run(&format!("CREATE TABLE t{table} AS SELECT 1 AS k, v FROM generate_series(1, 999) v; SELECT ocqa.declare_key('t{table}', 'k')"));
    }
    let query = |tables: usize| {
        format!(
            "SELECT FROM {} WHERE v = 1",
            (0..tables).map(|table| format!("t{table}")).collect::<Vec<_>>().join(" NATURAL JOIN ")
        )
    };
    assert!(close(only(&mut db, &query(100), "").frequency, 1e-300, 1e-12));
    assert!(db.notices().is_empty());
    let tiny = only(&mut db, &query(120), "");
    assert!(tiny.frequency > 0.0 && tiny.low == 0.0 && tiny.certain == Some(false), "{tiny:?}");
    assert!(db.notices()[0].hint().unwrap().contains("repair_frequency_log10"));
    for method in METHODS {
        let sql = call("repair_frequency_log10", &query(120), &format!(", method => '{method}'"));
        assert!(
            (db.value::<f64>(&format!("SELECT log10_frequency FROM ({sql}) r")) + 360.0).abs() < 0.03,
            "{method}"
        );
    }
}

#[test]
fn a_cycle_of_100_tables() {
    let mut db = pg_test::database();
    for table in 0..100 {
        db.run(&format!("CREATE TABLE c{table} (k, v) AS VALUES (0, 0), (0, 1), (1, 0), (1, 1); SELECT ocqa.declare_key('c{table}', 'k')"));
    }
    let tables: Vec<String> = (0..100).map(|table| format!("c{table}")).collect();
    let joins: Vec<String> = (0..100).map(|table| format!("c{table}.v = c{}.k", (table + 1) % 100)).collect();
    let query = format!("SELECT FROM {} WHERE {}", tables.join(", "), joins.join(" AND "));
    assert_eq!(width(&mut db, &query), 2);
    // Either start comes back with chance (2/3)^100 / 2, and both together with (2/9)^100 / 2.
    let truth = (2f64 / 3.0).powi(100) - (2f64 / 9.0).powi(100) / 2.0;
    assert!(close(only(&mut db, &query, ", method => 'exact'").frequency, truth, 1e-9));
    assert!(close(only(&mut db, &query, ", 0.2, method => 'fpras', seed => 1").frequency, truth, 0.2));
}

#[test]
fn count_answers_counts_without_listing() {
    let (mut db, mut rng) = (pg_test::database(), Random::seed_from_u64(3));
    let edges: Vec<(usize, usize)> =
        (0..12 * 12).map(|pair| (pair / 12, pair % 12)).filter(|_| rng.random_bool(0.3)).collect();
    db.run(&format!(
        "CREATE TABLE edge (src, dst) AS VALUES {}",
        edges.iter().map(|edge| format!("{edge:?}")).collect::<Vec<_>>().join(", ")
    ));
    // Sequences of nodes in which each is `stride` edges from the last.
    let mut count = |steps: usize, stride: usize| {
        let onward = |set: Vec<usize>, _| {
            (0..12).filter(|&dst| set.iter().any(|&src| edges.contains(&(src, dst)))).collect()
        };
        let reach: Vec<Vec<usize>> = (0..12).map(|node| (0..stride).fold(vec![node], onward)).collect();
        let sequences = (0..steps).fold(vec![1u128; 12], |counts, _| {
            reach.iter().map(|next| next.iter().map(|&node| counts[node]).sum()).collect()
        });
        let outputs: String = (1..=steps).map(|step| format!(", e{}.dst", step * stride - 1)).collect();
        let joins: String = (1..steps * stride)
            .map(|at| format!(" JOIN edge e{at} ON e{at}.src = e{}.dst", at - 1))
            .collect();
        let found = db
            .rows(&call(
                "count_answers",
                &format!("SELECT e0.src{outputs} FROM edge e0{joins}"),
                ", 0.1, seed => 1",
            ))
            .remove(0);
        (sequences.iter().sum::<u128>(), found[0].parse::<u128>().unwrap(), found[1].clone())
    };
    let (walks, found, method) = count(40, 1);
    assert!(walks > 10u128.pow(20));
    assert_eq!((found, method.as_str()), (walks, "exact"));
    let (projected, found, _) = count(24, 2);
    assert!(
        projected > 10u128.pow(20) && close(found as f64, projected as f64, 0.1),
        "{found} for {projected}"
    );
}
