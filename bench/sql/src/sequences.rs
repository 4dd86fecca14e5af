//! The cost of `sequences` against `repairs`.

use pg_test::{Cluster, Database};

use crate::measure::{frequencies, milliseconds, side_by_side, table};

fn compare(db: &mut Database, case: &str, query: &str) {
    let [repairs, sequences] =
        side_by_side(db, [&frequencies(query, ""), &frequencies(query, ", semantics => 'sequences'")]);
    println!(
        "| {case} | {} | {} | {:.2} |",
        milliseconds(repairs),
        milliseconds(sequences),
        sequences / repairs
    );
}

pub fn run(cluster: &Cluster) {
    table("Sequences against repairs", &["case", "repairs ms", "sequences ms", "ratio"]);
    let mut db = cluster.database();
    db.run("CREATE UNLOGGED TABLE many AS SELECT k, v, k % 1000 AS kind
                FROM generate_series(1, 750000) k, generate_series(1, CASE WHEN k <= 100000 THEN 2 + k % 4 ELSE 1 END) v;
            CREATE UNLOGGED TABLE kind AS SELECT id, name FROM generate_series(0, 999) id, generate_series(1, 1 + id % 3) name;
            CREATE UNLOGGED TABLE one AS SELECT CASE WHEN v <= 5000 THEN 0 ELSE v / 2 END AS k, v FROM generate_series(1, 6000) v;
            CREATE INDEX ON many (k);
            SELECT ocqa.declare_key('many', 'k'), ocqa.declare_key('kind', 'id'), ocqa.declare_key('one', 'k')");
    db.run("VACUUM ANALYZE");
    compare(&mut db, "1,000,000 rows, 100,000 blocks: every row", "SELECT k, v FROM many");
    compare(&mut db, "the same, joined and projected", "SELECT id, name, v FROM many JOIN kind ON kind = id");
    compare(&mut db, "the same, one key with 2 facts", "SELECT v FROM many WHERE k = 8");
    compare(&mut db, "the same, one key with 5 facts", "SELECT v FROM many WHERE k = 7");
    compare(&mut db, "one block of 5,000 facts, 500 of 2: every row", "SELECT v FROM one");
    compare(&mut db, "the same, one fact", "SELECT FROM one WHERE v = 1");
}
