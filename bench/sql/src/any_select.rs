//! The queries of TPC-H and TPC-DS as they are published: their cost, and their agreement with running them
//! on one repair after another.

use pg_test::{Cluster, Database, Session, quote_literal};

use crate::kit::Kit;
use crate::measure::{frequencies, geometric_mean, milliseconds, peak_of, seconds, side_by_side, table};
use crate::tpch;

const TPCH_FOREIGN_KEYS: [&str; 7] = [
    "nation (n_regionkey)",
    "supplier (s_nationkey)",
    "customer (c_nationkey)",
    "partsupp (ps_suppkey)",
    "orders (o_custkey)",
    "lineitem (l_partkey, l_suppkey)",
    "lineitem (l_suppkey)",
];

struct Measured {
    name: String,
    plain: f64,
    ours: f64,
    megabytes: f64,
}

/// The call for a query, with its numbers of rows and of simulated ones. It is `summarize` if the query has
/// measures, and rows that its other columns identify.
fn statement(db: &mut Session, query: &str) -> Result<(String, [i64; 2]), String> {
    let mut run = |sql: String| match db.query_one(&sql, &[]) {
        Ok(row) => Ok((sql, [row.get(0), row.get(1)])),
        Err(error) => Err(error.code().map_or("", |code| code.code()).to_owned()),
    };
    match run(frequencies(query, "").replacen("repair_frequency", "summarize", 1)) {
        Err(unfit) if unfit == "22023" || unfit == "21000" => run(frequencies(query, "")),
        outcome => outcome,
    }
}

fn measure(db: &mut Database, title: &str, queries: &[(String, String)]) -> Vec<Measured> {
    table(title, &["query", "function", "rows", "simulated", "plain ms", "ours ms", "ratio", "peak MB"]);
    let one = |(name, query): &(String, String)| {
        let plain = format!("SELECT count(to_jsonb(q)) FROM ({query}) q");
        let (found, megabytes) = peak_of(db, |session| statement(session, query));
        let (ours, [rows, simulated]) =
            found.inspect_err(|code| println!("| {name} | error {code} |")).ok()?;
        let function = if ours.contains("ocqa.summarize") { "summarize" } else { "repair_frequency" };
        // A plain query that times out counts with the time that it had.
        let mut ended = true;
        let first = seconds(|| ended = db.batch_execute(&plain).is_ok());
        let [plain, ours] =
            if ended { side_by_side(db, [&plain, &ours]) } else { [first, side_by_side(db, [&ours])[0]] };
        let times = [plain, ours].map(milliseconds).join(" | ");
        println!(
            "| {name} | {function} | {rows} | {simulated} | {times} | {:.2} | {megabytes:.0} |",
            ours / plain
        );
        Some(Measured { name: name.clone(), plain, ours, megabytes })
    };
    queries.iter().filter_map(one).collect()
}

/// The geometric mean, and the largest value with its query.
fn mean_and_worst<'a>(values: impl Iterator<Item = (&'a str, f64)>) -> String {
    let values: Vec<_> = values.collect();
    let (name, worst) =
        values.iter().copied().max_by(|one, other| one.1.total_cmp(&other.1)).unwrap_or_default();
    let mean = geometric_mean(&values.iter().map(|value| value.1).collect::<Vec<_>>());
    format!("{mean:.2} | {worst:.2} ({name})")
}

/// A ratio below 1 counts as 1.
fn ratios(measured: &[Measured]) -> String {
    let ratios = measured.iter().map(|own| (own.name.as_str(), (own.ours / own.plain).max(1.0)));
    let largest = measured.iter().map(|own| own.megabytes).fold(0.0, f64::max);
    format!("{} | {} | {largest:.0}", measured.len(), mean_and_worst(ratios))
}

pub fn tpch(cluster: &Cluster) {
    let queries = Kit::new("tpch", 0.01).queries();
    let at = |scale: f64, percent: u32| {
        let mut db = tpch::database(cluster, scale, percent);
        TPCH_FOREIGN_KEYS.iter().for_each(|columns| db.run(&format!("CREATE INDEX ON {columns}")));
        measure(
            &mut db,
            &format!("TPC-H as published, scale {scale}, {percent}% of keys in conflict"),
            &queries,
        )
    };
    let results = [2, 10].map(|percent| (percent, at(0.1, percent), at(1.0, percent)));
    table(
        "Ratio to the plain query",
        &["keys in conflict", "scale", "queries", "geometric mean", "worst", "largest peak, MB"],
    );
    for (percent, small, large) in &results {
        println!("| {percent}% | 0.1 | {} |\n| {percent}% | 1 | {} |", ratios(small), ratios(large));
    }
    let columns = [
        "keys in conflict",
        "time, mean",
        "worst",
        "time over its limit, mean",
        "worst",
        "memory, mean",
        "worst",
    ];
    table("Growth for ten times the rows; the limit is 12, or 1.2 times the plain query's growth", &columns);
    for (percent, small, large) in &results {
        let growth = |of: fn(&Measured, &Measured) -> f64| {
            mean_and_worst(
                small.iter().zip(large).map(|(small, large)| (small.name.as_str(), of(small, large))),
            )
        };
        println!(
            "| {percent}% | {} | {} | {} |",
            growth(|small, large| large.ours / small.ours),
            growth(|small, large| large.ours / small.ours / (1.2 * large.plain / small.plain).max(12.0)),
            growth(|small, large| large.megabytes / small.megabytes)
        );
    }
}

pub fn tpcds(cluster: &Cluster) {
    let kit = Kit::new("tpcds", 0.01);
    let mut db = kit.database(cluster, 2);
    // A call that ends in time in a new session has some slack when it is timed.
    let name = db.name().to_owned();
    db.run(&format!("ALTER DATABASE {name} SET statement_timeout = '20s'; SET statement_timeout = '30s'"));
    let measured =
        measure(&mut db, "TPC-DS as published, scale 0.01, 2% of keys in conflict", &kit.queries());
    table("Ratio to the plain query", &["queries", "geometric mean", "worst", "largest peak, MB"]);
    println!("| {} |", ratios(&measured));
}

/// One seed draws the same repairs on both routes, so the shares of the draws must be equal.
pub fn agreement(cluster: &Cluster) {
    let mut differing = Vec::new();
    for name in ["tpch", "tpcds"] {
        let kit = Kit::new(name, 0.01);
        let mut db = kit.database(cluster, 10);
        table(
            &format!("{name} on eight drawn repairs"),
            &["query", "route", "answers", "differing", "operators ms", "each repair ms"],
        );
        for (number, query) in kit.queries() {
            let arguments =
                format!("{}, 0.49, 0.05, method => 'simulation', seed => 1", quote_literal(&query));
            let times = ["each_repair", "operators"].map(|route| {
                let call = format!("SELECT answer, frequency FROM ocqa.repair_frequency({arguments})");
                milliseconds(seconds(|| {
                    db.run(&format!("SET ocqa.route = {route}; CREATE TEMP TABLE {route} AS {call}"))
                }))
            });
            let route = db.text(&format!("SELECT substring(line, 'Route: ([a-z ]+)') FROM ocqa.explain({arguments}) line WHERE line LIKE 'Route: %'"));
            let counts = db.text(
                "SELECT count(*), count(*) FILTER (WHERE a.frequency IS DISTINCT FROM b.frequency)
                 FROM each_repair a FULL JOIN operators b USING (answer);
                 DROP TABLE each_repair, operators",
            );
            println!("| {number} | {route} | {} | {} | {} |", counts.replace('|', " | "), times[1], times[0]);
            differing.extend((!counts.ends_with("|0")).then(|| format!("{name} {number}")));
        }
    }
    assert!(differing.is_empty(), "the routes differ on {differing:?}");
}
