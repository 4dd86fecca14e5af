//! TPC-H with conflicts: the ratio to the plain query, and how time and memory grow.

use std::fmt::Display;
use std::io::{BufWriter, Write};

use pg_test::{Cluster, Database};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator, PartSuppGenerator,
    RegionGenerator, SupplierGenerator,
};

use crate::measure::{frequencies, geometric_mean, milliseconds, peak, plain, side_by_side, table};
use crate::queries::CORES;

/// A chosen key gets 1 to 4 more rows. Each takes its other columns from one of the last 1,000 rows,
/// and they all go to the end of the table, as a second source's would.
fn load(
    db: &mut Database,
    name: &str,
    key: &[usize],
    columns: &str,
    rows: impl Iterator<Item = impl Display>,
    percent: u32,
) {
    db.run(&format!("CREATE UNLOGGED TABLE {name} ({columns})"));
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(columns.len() as u64);
    let (mut recent, mut extra) = (Vec::<String>::new(), String::new());
    let mut copy =
        BufWriter::new(db.copy_in(&format!("COPY {name} FROM STDIN (DELIMITER '|')")).expect("COPY starts"));
    for (number, row) in rows.enumerate() {
        let mut row = row.to_string();
        row.pop();
        writeln!(copy, "{row}").expect("COPY takes the row");
        if number > 0 && rng.random_ratio(percent, 100) {
            let own: Vec<&str> = row.split('|').collect();
            let count = rng.random_range(1..=4).min(recent.len());
            for other in rand::seq::index::sample(&mut rng, recent.len(), count) {
                let fields = recent[other]
                    .split('|')
                    .enumerate()
                    .map(|(at, field)| if key.contains(&at) { own[at] } else { field });
                extra += &(fields.collect::<Vec<_>>().join("|") + "\n");
            }
        }
        if recent.len() < 1000 { recent.push(row) } else { recent[number % 1000] = row }
    }
    copy.write_all(extra.as_bytes()).expect("COPY takes the rows");
    copy.into_inner().ok().and_then(|copy| copy.finish().ok()).expect("COPY ends");
    let names: Vec<&str> =
        columns.split(", ").filter_map(|column| column.split_whitespace().next()).collect();
    let key: Vec<&str> = key.iter().map(|&at| names[at]).collect();
    db.run(&format!(
        "CREATE INDEX ON {name} ({}); SELECT ocqa.declare_key('{name}', '{}')",
        key.join(", "),
        key.join("', '")
    ));
}

/// TPC-H at a scale, with `percent` of the keys of each table in conflict, declared and indexed.
pub fn database(cluster: &Cluster, scale: f64, percent: u32) -> Database {
    let mut db = cluster.database();
    let columns = "r_regionkey int, r_name char(25), r_comment varchar";
    load(&mut db, "region", &[0], columns, RegionGenerator::new(scale, 1, 1).iter(), percent);
    let columns = "n_nationkey int, n_name char(25), n_regionkey int, n_comment varchar";
    load(&mut db, "nation", &[0], columns, NationGenerator::new(scale, 1, 1).iter(), percent);
    let columns = "s_suppkey int, s_name char(25), s_address varchar, s_nationkey int, s_phone char(15), s_acctbal numeric, s_comment varchar";
    load(&mut db, "supplier", &[0], columns, SupplierGenerator::new(scale, 1, 1).iter(), percent);
    let columns = "c_custkey int, c_name varchar, c_address varchar, c_nationkey int, c_phone char(15), c_acctbal numeric, \
                   c_mktsegment char(10), c_comment varchar";
    load(&mut db, "customer", &[0], columns, CustomerGenerator::new(scale, 1, 1).iter(), percent);
    let columns = "p_partkey int, p_name varchar, p_mfgr char(25), p_brand char(10), p_type varchar, p_size int, \
                   p_container char(10), p_retailprice numeric, p_comment varchar";
    load(&mut db, "part", &[0], columns, PartGenerator::new(scale, 1, 1).iter(), percent);
    let columns =
        "ps_partkey int, ps_suppkey int, ps_availqty int, ps_supplycost numeric, ps_comment varchar";
    load(&mut db, "partsupp", &[0, 1], columns, PartSuppGenerator::new(scale, 1, 1).iter(), percent);
    let columns = "o_orderkey int, o_custkey int, o_orderstatus char(1), o_totalprice numeric, o_orderdate date, \
                   o_orderpriority char(15), o_clerk char(15), o_shippriority int, o_comment varchar";
    load(&mut db, "orders", &[0], columns, OrderGenerator::new(scale, 1, 1).iter(), percent);
    let columns = "l_orderkey int, l_partkey int, l_suppkey int, l_linenumber int, l_quantity numeric, l_extendedprice numeric, \
                   l_discount numeric, l_tax numeric, l_returnflag char(1), l_linestatus char(1), l_shipdate date, \
                   l_commitdate date, l_receiptdate date, l_shipinstruct char(25), l_shipmode char(10), l_comment varchar";
    load(&mut db, "lineitem", &[0, 3], columns, LineItemGenerator::new(scale, 1, 1).iter(), percent);
    db.run("VACUUM ANALYZE");
    db
}

struct Measured {
    plain: f64,
    ours: f64,
    megabytes: f64,
}

fn measure(cluster: &Cluster, scale: f64, percent: u32) -> Vec<Measured> {
    let mut db = database(cluster, scale, percent);
    table(
        &format!("Scale {scale}, {percent}% of keys in conflict"),
        &["query", "answers", "sampled", "plain ms", "ours ms", "ratio", "peak MB"],
    );
    let core = |(name, query): (&str, &str)| {
        let (counts, megabytes) = peak(&db, &frequencies(query, ""));
        let [plain, ours] = side_by_side(&mut db, [&plain(query), &frequencies(query, "")]);
        println!(
            "| {name} | {} | {} | {} | {:.2} | {megabytes:.0} |",
            counts.join(" | "),
            milliseconds(plain),
            milliseconds(ours),
            ours / plain
        );
        Measured { plain, ours, megabytes }
    };
    CORES.map(core).into()
}

/// The geometric mean, and the largest value with its query.
fn summary(values: impl Iterator<Item = f64>) -> String {
    let values: Vec<f64> = values.collect();
    let worst = (0..values.len()).max_by(|&a, &b| values[a].total_cmp(&values[b])).unwrap_or(0);
    format!("{:.2} | {:.2} ({})", geometric_mean(&values), values[worst], CORES[worst].0)
}

pub fn run(cluster: &Cluster) {
    let results = [2, 10, 50]
        .map(|percent| (percent, [0.1, 1.0].map(|scale| (scale, measure(cluster, scale, percent)))));
    table(
        "Ratio to the plain query",
        &["keys in conflict", "scale", "geometric mean", "worst", "largest peak, MB"],
    );
    for (percent, scales) in &results {
        for (scale, cores) in scales {
            let largest = cores.iter().map(|core| core.megabytes).fold(0.0, f64::max);
            println!(
                "| {percent}% | {scale} | {} | {largest:.0} |",
                summary(cores.iter().map(|core| core.ours / core.plain))
            );
        }
    }
    table(
        "Growth for ten times the rows",
        &["keys in conflict", "time, mean", "worst", "plain query, mean", "worst", "memory, mean", "worst"],
    );
    for (percent, [(_, small), (_, large)]) in &results {
        let growth = |of: fn(&Measured) -> f64| {
            summary(small.iter().zip(large).map(|(small, large)| of(large) / of(small)))
        };
        println!(
            "| {percent}% | {} | {} | {} |",
            growth(|core| core.ours),
            growth(|core| core.plain),
            growth(|core| core.megabytes)
        );
    }
}
