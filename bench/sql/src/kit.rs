//! The queries and the data of TPC-H and TPC-DS, as `scripts/tpc.sh` gets them, with conflicts in every table.

use std::fs;
use std::io;
use std::path::PathBuf;

use pg_test::{Cluster, Database, Run, script};

/// The keys that the generator of TPC-H does not declare.
const TPCH_KEYS: [(&str, &str); 2] =
    [("partsupp", "ps_partkey, ps_suppkey"), ("lineitem", "l_orderkey, l_linenumber")];

pub struct Kit(PathBuf);

impl Kit {
    /// `name` is `tpch` or `tpcds`.
    pub fn new(name: &str, scale: f64) -> Self {
        Self(script("tpc.sh").args([name, &scale.to_string()]).run().trim_end().into())
    }

    /// Each with its name. `OCQA_QUERIES` picks some, as in `1,15`.
    pub fn queries(&self) -> Vec<(String, String)> {
        let chosen = std::env::var("OCQA_QUERIES").ok();
        let is_chosen = |number: &u32| {
            chosen.as_ref().is_none_or(|chosen| chosen.split(',').any(|own| own == number.to_string()))
        };
        let read = |number: u32| {
            let text = fs::read_to_string(self.0.join(format!("q{number:02}.sql"))).ok()?;
            Some((format!("Q{number}"), text.trim_end().trim_end_matches(';').to_owned()))
        };
        (1..100).filter(is_chosen).filter_map(read).collect()
    }

    /// A share of the keys, and at least one of each table, gets 1 to 4 more rows, which take their other
    /// columns from the rows before. Keys and foreign keys are indexed.
    pub fn database(&self, cluster: &Cluster, percent: u32) -> Database {
        let mut db = cluster.database();
        for line in fs::read_to_string(self.0.join("tables.txt")).expect("the kit lists its tables").lines() {
            let [table, columns, key] = line.split('|').collect::<Vec<_>>()[..] else {
                panic!("no table: {line}")
            };
            let names: Vec<&str> =
                columns.split(", ").filter_map(|column| column.split(' ').next()).collect();
            let known = TPCH_KEYS.iter().find(|known| known.0 == table).map_or(names[0], |known| known.1);
            let key: Vec<&str> = if key.is_empty() { known } else { key }.split(", ").collect();
            db.run(&format!("CREATE UNLOGGED TABLE {table} ({columns})"));
            let mut copy = db.copy_in(&format!("COPY {table} FROM STDIN (FORMAT csv)")).expect("COPY starts");
            let mut file =
                fs::File::open(self.0.join(format!("{table}.csv"))).expect("the kit has the table");
            io::copy(&mut file, &mut copy).expect("COPY takes the rows");
            let rows = copy.finish().expect("COPY ends");
            // The only row of a table has a rival that lacks its last value.
            let value = |name: &&str| match key.contains(name) {
                true => format!("own.{name}"),
                false if rows == 1 && names.last() == Some(name) => "NULL".to_owned(),
                false => format!("other.{name}"),
            };
            db.run(&format!(
                "WITH numbered AS MATERIALIZED (SELECT *, row_number() OVER () - 1 AS n FROM {table}),
                      rivals AS MATERIALIZED (
                          SELECT *, (n + 997 * {rows} - 1 - 7 * back) % {rows} AS m
                          FROM numbered, generate_series(0, abs(hashint8(-n)) % 4) back
                          WHERE n = 0 OR abs(hashint8(n + {rows})) % 100 < {percent})
                 INSERT INTO {table} SELECT {} FROM rivals own JOIN numbered other ON other.n = own.m;
                 CREATE INDEX ON {table} ({});
                 SELECT ocqa.declare_key('{table}', '{}')",
                names.iter().map(value).collect::<Vec<_>>().join(", "),
                key.join(", "),
                key.join("', '")
            ));
            for name in names
                .iter()
                .filter(|&&name| name != key[0] && (name.ends_with("_sk") || name.ends_with("key")))
            {
                db.run(&format!("CREATE INDEX ON {table} ({name})"));
            }
        }
        db.run("VACUUM ANALYZE");
        db
    }
}
