//! A large foreign-key join, a selective one, one huge block, and drawing repairs in SQL.

use pg_test::{Cluster, Database};

use crate::measure::{frequencies, milliseconds, peak, plain, side_by_side, table};

const JOIN: &str = "SELECT p.id, p.amount, c.name FROM purchase p JOIN customer c ON c.id = p.customer";

/// A tenth of the keys of both tables are in blocks of 2 to 5.
pub fn database(cluster: &Cluster, purchases: u32) -> Database {
    let mut db = cluster.database();
    let keys = |count: u32| {
        format!(
            "generate_series(1, {count}) id, generate_series(1, CASE WHEN hashint4(id) % 10 = 0 THEN 2 + (hashint4(-id) & 3) ELSE 1 END) version"
        )
    };
    let customers = purchases / 10;
    db.run(&format!(
        "CREATE UNLOGGED TABLE customer AS SELECT id, md5(id || '/' || version) AS name FROM {} ORDER BY version, id;
         CREATE UNLOGGED TABLE purchase AS SELECT id, 1 + abs(hashint4(id * 8 + version)) % {customers} AS customer,
             (id % 1000 + version / 10.0)::numeric(9, 2) AS amount FROM {} ORDER BY version, id;
         CREATE INDEX ON customer (id); CREATE INDEX ON purchase (id);
         SELECT ocqa.declare_key('customer', 'id'), ocqa.declare_key('purchase', 'id')",
        keys(customers),
        keys(purchases)
    ));
    db.run("VACUUM ANALYZE");
    db
}

pub fn compare(db: &mut Database, case: &str, query: &str) {
    let (counts, megabytes) = peak(db, &frequencies(query, ""));
    let [plain, ours] = side_by_side(db, [&plain(query), &frequencies(query, "")]);
    println!(
        "| {case} | {} | {:.2} | {:.2} | {:.2} | {megabytes:.0} |",
        counts.join(" | "),
        plain * 1e3,
        ours * 1e3,
        ours / plain
    );
}

pub fn run(cluster: &Cluster) {
    table("Joins", &["case", "answers", "sampled", "plain ms", "ours ms", "ratio", "peak MB"]);
    for purchases in [6_500, 65_000, 650_000] {
        let mut db = database(cluster, purchases);
        compare(&mut db, &format!("foreign-key join, {purchases} keys"), JOIN);
        compare(
            &mut db,
            &format!("20 keys of {purchases}"),
            &format!("{JOIN} WHERE p.id BETWEEN 101 AND 120"),
        );
    }
    let mut db = database(cluster, 65_000);
    db.run("INSERT INTO customer SELECT 0, md5(i::text) FROM generate_series(1, 100000) i; INSERT INTO purchase VALUES (0, 0, 1); ANALYZE");
    compare(&mut db, "the join, with one block of 100,000 facts", JOIN);
    by_hand(&mut database(cluster, 65_000));
}

/// Monte Carlo in SQL. Only a draw is timed; a Chernoff bound gives the number of draws.
fn by_hand(db: &mut Database) {
    let repair = |name: &str| {
        format!(
            "(SELECT * FROM (SELECT *, row_number() OVER b AS place, count(*) OVER b AS size, first_value(luck) OVER b AS draw
                             FROM (SELECT *, random() AS luck FROM {name}) t WINDOW b AS (PARTITION BY id)) t
              WHERE size = 1 OR place = 1 + floor(draw * (size + 1)))"
        )
    };
    let draw = JOIN
        .replace("purchase p", &(repair("purchase") + " p"))
        .replace("customer c", &(repair("customer") + " c"));
    let rarest: f64 = db.value(&format!("SELECT min(frequency) FROM ocqa.repair_frequency('{JOIN}')"));
    let draws = (3.0 * (2.0f64 / 0.05).ln() / (0.05 * 0.05 * rarest)).ceil();
    let [one, ours] = side_by_side(db, [&format!("SELECT count(*) FROM ({draw}) q"), &frequencies(JOIN, "")]);
    table(
        "Drawing repairs in SQL, for epsilon = delta = 0.05",
        &["rarest answer", "draws needed", "ms a draw", "hours in all", "ours ms"],
    );
    println!(
        "| {rarest:.4} | {draws} | {} | {:.1} | {} |",
        milliseconds(one),
        draws * one / 3600.0,
        milliseconds(ours)
    );
}
