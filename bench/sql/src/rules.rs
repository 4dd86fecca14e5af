//! The cost of rules against that of a plain key, on a table with 5% of its rows in conflict.

use pg_test::{Cluster, Database, quote_literal};

use crate::measure::{frequencies, milliseconds, processor_time, table};

/// A name, the table's entry in `keys`, the semantics, and the plain key of the same type to compare with.
const CASES: [(&str, &str, &str, &str); 9] = [
    ("partial", r#"{"rules": ["UNIQUE (id) WHERE active"]}"#, "repairs", "id"),
    ("NULLS NOT DISTINCT", r#"{"rules": ["UNIQUE NULLS NOT DISTINCT (id)"]}"#, "repairs", "id"),
    ("lower(email)", r#"{"rules": ["UNIQUE (lower(email))"]}"#, "repairs", "email"),
    ("key and priority", r#"{"rules": ["UNIQUE (id)"], "priority": "n DESC"}"#, "repairs", "id"),
    ("key and weights", r#"{"rules": ["UNIQUE (id)"], "weight": "weight"}"#, "weights", "id"),
    ("dependency", r#"{"rules": ["(zip) DETERMINES (city)"]}"#, "repairs", "id"),
    ("two keys", r#"{"rules": ["UNIQUE (one)", "UNIQUE (two)"]}"#, "repairs", "id"),
    ("overlap for each owner", r#"{"rules": ["EXCLUDE (owner WITH =, during WITH &&)"]}"#, "repairs", "id"),
    ("overlap", r#"{"rules": ["EXCLUDE (during WITH &&)"]}"#, "repairs", "id"),
];

const QUERIES: [(&str, &str); 3] = [
    ("every row", "SELECT n FROM @"),
    ("a tenth", "SELECT n FROM @ WHERE n % 400 < 40"),
    ("40 rows", "SELECT n FROM @ WHERE n BETWEEN 40000 AND 40039"),
];

/// Of each 40 rows, two share `id` and `email` and overlap. Of each 60, three are a chain under `one` and `two`.
fn fill(db: &mut Database, name: &str, rows: usize) {
    db.run(&format!(
        "CREATE UNLOGGED TABLE {name} AS
         SELECT n, id, 'User' || id || '@example.org' AS email, n % 10 <> 5 AS active, 1 + n % 3 AS weight,
                n - (n % 60 = 1)::int AS one, n - (n % 60 = 2)::int AS two, n / 5 AS zip, n / 5 + (n % 100 = 0)::int AS city,
                n / 5 AS owner, int4range(10 * n - 5 * (n - id), 10 * n + 10) AS during
         FROM generate_series(0, {rows} - 1) n, LATERAL (SELECT n - (n % 40 = 1)::int) key(id)"
    ));
}

fn statement(name: &str, query: &str, entry: &str, semantics: &str) -> String {
    let keys = quote_literal(&format!("{{\"{name}\": {entry}}}"));
    frequencies(&query.replace('@', name), &format!(", semantics => '{semantics}', keys => {keys}"))
}

/// The least seconds of the backend's processor time for each statement, run in turns for about 3 seconds.
fn side_by_side(db: &mut Database, statements: [&str; 3]) -> [f64; 3] {
    let (mut spent, mut least) = (0.0, [f64::INFINITY; 3]);
    for _ in 0..21 {
        for (statement, least) in statements.iter().zip(&mut least) {
            let seconds = processor_time(db, |db| db.run(statement)).0;
            (spent, *least) = (spent + seconds, least.min(seconds));
        }
        if spent >= 3.0 {
            break;
        }
    }
    least
}

pub fn run(cluster: &Cluster) {
    let mut db = cluster.database();
    fill(&mut db, "large", 1_000_000);
    fill(&mut db, "small", 100_000);
    db.run("SET max_parallel_workers_per_gather = 0");
    db.run("VACUUM ANALYZE");
    let columns = ["rule", "query", "CPU ms", "plain key CPU ms", "ratio", "ratio to a tenth of the rows"];
    for (title, queries) in
        [("Rules on 1,000,000 rows", &QUERIES[..2]), ("The same, with indexes", &QUERIES[2..])]
    {
        table(title, &columns);
        for ((case, entry, semantics, key), (size, query)) in
            CASES.into_iter().flat_map(|case| queries.iter().map(move |&query| (case, query)))
        {
            let [large, small] = ["large", "small"].map(|name| statement(name, query, entry, semantics));
            let [large, plain, small] = side_by_side(
                &mut db,
                [&large, &statement("large", query, &format!("\"{key}\""), "repairs"), &small],
            );
            println!(
                "| {case} | {size} | {} | {} | {:.2} | {:.1} |",
                milliseconds(large),
                milliseconds(plain),
                large / plain,
                large / small
            );
        }
        for name in ["large", "small"].into_iter().filter(|_| queries.len() > 1) {
            for index in [
                "(n)",
                "(id)",
                "(email)",
                "(lower(email))",
                "(one)",
                "(two)",
                "(zip)",
                "(owner)",
                "USING gist (during)",
            ] {
                db.run(&format!("CREATE INDEX ON {name} {index}"));
            }
            db.run(&format!("ANALYZE {name}"));
        }
    }
}
