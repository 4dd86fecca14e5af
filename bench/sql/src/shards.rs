//! A table of two million rows on two `postgres_fdw` shards.

use pg_test::{Cluster, quote_literal};

use crate::joins::compare;
use crate::measure::table;

const KEYS: u32 = 940_000;
const COLUMNS: &str = "id bigint, region int, amount int, customer int, note text";

pub fn run(cluster: &Cluster) {
    let mut db = cluster.database();
    if !db.require_extension("postgres_fdw") {
        return;
    }
    db.run(&format!(
        "CREATE TABLE purchase ({COLUMNS}) PARTITION BY RANGE (id); SELECT ocqa.declare_key('purchase', 'id')"
    ));
    let servers = [(); 2]
        .map(|()| Cluster::private(&[("shared_buffers", "512MB"), ("work_mem", "64MB"), ("jit", "off")]));
    let mut shards = servers.each_ref().map(|server| server.empty_database(""));
    for (number, shard) in (0..).zip(&mut shards) {
        let (from, to) = (number * KEYS, (number + 1) * KEYS);
        // One key in 40 is in a block of 2 to 5.
        shard.run(&format!(
            "CREATE UNLOGGED TABLE purchase_{number} ({COLUMNS});
             INSERT INTO purchase_{number} SELECT id, abs(hashint4(id * 8 + version)) % 25, abs(hashint4(-id * 8 - version)) % 100000,
                 id / 10, md5(id || '/' || version)
             FROM generate_series({from}, {to} - 1) id,
                 generate_series(1, CASE WHEN hashint4(id) % 40 = 0 THEN 2 + (hashint4(-id) & 3) ELSE 1 END) version"
        ));
        shard.run("VACUUM ANALYZE");
        let host = quote_literal(&shard.cluster().socket_directory().to_string_lossy());
        db.run(&format!(
            "CREATE SERVER shard_{number} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host {host}, port '5432', dbname '{}', fetch_size '10000');
             CREATE USER MAPPING FOR postgres SERVER shard_{number} OPTIONS (user 'postgres');
             CREATE FOREIGN TABLE purchase_{number} PARTITION OF purchase FOR VALUES FROM ({from}) TO ({to}) SERVER shard_{number}",
            shard.name()
        ));
    }
    db.run("ANALYZE purchase");
    table("Two shards", &["case", "answers", "sampled", "plain ms", "ours ms", "ratio", "peak MB"]);
    for index in ["no index", "indexed key"] {
        for (case, query) in [
            ("a few rows", "SELECT id, region FROM purchase WHERE amount = 77"),
            ("half the rows, few answers", "SELECT region FROM purchase WHERE amount < 50000"),
            ("half the rows, each an answer", "SELECT id, amount FROM purchase WHERE amount < 50000"),
        ] {
            compare(&mut db, &format!("{case}; {index}"), query);
        }
        for (number, shard) in shards.iter_mut().enumerate() {
            shard.run(&format!("CREATE INDEX IF NOT EXISTS by_id ON purchase_{number} (id)"));
        }
    }
}
