//! Results with many hard answers, and a long chain, against the plain query and release 0.1.0.

use pg_test::{Cluster, Database, Session};

use crate::measure::{frequencies, milliseconds, plain, processor_time, released, table};

/// The backend's processor time for a statement, and its first row.
fn timed(db: &mut Session, statement: &str) -> (f64, Vec<String>) {
    processor_time(db, |db| db.rows(statement).remove(0))
}

/// Three tables of 12,000 rows in blocks of 2, with values up to 300.
fn path(db: &mut Database) -> String {
    db.run("SELECT setseed(0.1)");
    for name in ["m", "n", "p"] {
        db.run(&format!(
            "CREATE TABLE {name} AS SELECT id, (random() * 300)::int AS x, (random() * 300)::int AS y
                 FROM generate_series(1, 6000) id, generate_series(1, 2);
             SELECT ocqa.declare_key('{name}', 'id')"
        ));
    }
    "SELECT m.x, p.y FROM m JOIN n ON n.x = m.y JOIN p ON p.x = n.y".to_owned()
}

/// Six edges out of each node, each in a block of 2. Every fifth table is a permutation of the
/// nodes, with each edge in a block of 99. The other facts of a block join nothing.
fn chain(db: &mut Database, tables: usize, nodes: usize, both_ends: bool) -> String {
    for table in 1..=tables {
        let (block, among, degree) = if table % 5 == 0 { (99, "0", 1) } else { (2, "src", 6) };
        let place = if table % 5 == 0 { "src + 1" } else { "1" };
        db.run(&format!(
            "CREATE TABLE e{table} AS
                 SELECT {nodes} * src + dst AS id, CASE n WHEN 1 THEN src ELSE -n END AS src, CASE n WHEN 1 THEN dst ELSE -100 END AS dst
                 FROM generate_series(0, {nodes} - 1) src, generate_series(1, {block}) n,
                      LATERAL (SELECT dst FROM generate_series(0, {nodes} - 1) dst
                               ORDER BY md5(concat_ws(' ', {table}, {among}, dst)) OFFSET {place} - 1 LIMIT {degree}) edge;
             SELECT ocqa.declare_key('e{table}', 'id')"
        ));
    }
    let outputs = if both_ends { format!("e1.src, e{tables}.dst") } else { String::new() };
    let joins = (2..=tables).map(|table| format!(" JOIN e{table} ON e{table}.src = e{}.dst", table - 1));
    format!("SELECT {outputs} FROM e1{} WHERE e1.src >= 0", joins.collect::<String>())
}

fn prepare(cluster: &Cluster, create: fn(&mut Database) -> String) -> (Database, String) {
    let mut db = cluster.database();
    let query = create(&mut db);
    db.run("ANALYZE; SET max_parallel_workers_per_gather = 0; SET jit = off; SET work_mem = '64MB'");
    db.run("SET ocqa.memory_limit = '1GB'");
    (db, query)
}

pub fn run(cluster: &Cluster) {
    let released = released();
    table(
        "Sampling, in processor time",
        &["case", "answers", "sampled", "ms", "ms an answer", "rival", "its ms", "speed-up"],
    );
    type Case = (&'static str, fn(&mut Database) -> String);
    let cases: [Case; 4] = [
        ("path of 3 tables", path),
        ("edge chain, 20 tables, 32 nodes, both ends", |db| chain(db, 20, 32, true)),
        ("edge chain, 10 tables, 200 nodes, both ends", |db| chain(db, 10, 200, true)),
        ("edge chain, 100 tables, 32 nodes", |db| chain(db, 100, 32, false)),
    ];
    for (index, (name, create)) in cases.into_iter().enumerate() {
        let (mut db, query) = prepare(cluster, create);
        let statement = frequencies(&query, ", seed => 1");
        let (seconds, row) = timed(&mut db, &statement);
        let answers: f64 = row[0].parse().expect("a count");
        let (rival, theirs) = if index == 0 {
            ("plain query", Some(timed(&mut db, &plain(&query)).0))
        } else if answers < 10_000.0 {
            ("0.1.0", Some(timed(&mut prepare(&released, create).0, &statement).0))
        } else {
            ("-", None)
        };
        let cells = theirs.map_or("- | -".to_owned(), |theirs| {
            format!("{} | {:.2}", milliseconds(theirs), theirs / seconds)
        });
        println!(
            "| {name} | {} | {} | {} | {:.3} | {rival} | {cells} |",
            row[0],
            row[1],
            milliseconds(seconds),
            1e3 * seconds / answers
        );
    }
}
