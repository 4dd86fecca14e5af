//! Queries on data with few conflicts, against the plain query and release 0.1.0.

use pg_test::{Cluster, Database};

use crate::measure::{frequencies, geometric_mean, in_turns, milliseconds, plain, released, table};
use crate::queries::CORES;
use crate::tpch;

/// Tables of films, each with its number of keys, and its other columns. `r(n, k, m)` is the `k`-th random
/// number below `m` of row `n`, and `s` gives one that is more often small.
const FILMS: [(&str, u32, &str); 11] = [
    ("kind", 7, "'kind ' || id + 10 * version AS name"),
    ("topic", 110, "'topic ' || id + 200 * version AS name"),
    ("keyword", 13_000, "'word ' || r(n, 1, 13000) AS word"),
    ("studio", 23_000, "md5(r(n, 2, 1000000)::text) AS name, s(n, 3, 200) AS country"),
    ("person", 400_000, "md5(r(n, 4, 1000000)::text) AS name, r(n, 5, 3) AS sex"),
    (
        "film",
        250_000,
        "md5(r(n, 6, 1000000)::text) AS title, 2020 - s(n, 7, 120) AS year, s(n, 8, 7) AS kind",
    ),
    ("tag", 450_000, "s(n, 9, 250000) AS film, s(n, 10, 13000) AS keyword"),
    (
        "credit",
        260_000,
        "s(n, 11, 250000) AS film, s(n, 12, 23000) AS studio, md5(r(n, 13, 1000)::text) AS note",
    ),
    ("rating", 140_000, "r(n, 14, 250000) AS film, r(n, 15, 4) AS topic, r(n, 16, 100) AS score"),
    (
        "detail",
        1_500_000,
        "s(n, 17, 250000) AS film, s(n, 18, 110) AS topic, 'text ' || s(n, 19, 5000) AS value",
    ),
    ("part", 3_000_000, "s(n, 20, 250000) AS film, s(n, 21, 400000) AS person, s(n, 22, 12) AS job"),
];

/// What a query can join a film to, each with a filter.
const ARMS: [(&str, &str); 6] = [
    ("tag, keyword", "tag.film = film.id AND keyword.id = tag.keyword AND word LIKE 'word 11%'"),
    (
        "credit, studio",
        "credit.film = film.id AND studio.id = credit.studio AND country < 3 AND note LIKE '%ab%'",
    ),
    ("part, person", "part.film = film.id AND person.id = part.person AND person.name LIKE 'a%' AND job = 1"),
    (
        "detail, topic",
        "detail.film = film.id AND topic.id = detail.topic AND topic.name = 'topic 3' AND value LIKE 'text 1%'",
    ),
    (
        "rating, topic scale",
        "rating.film = film.id AND scale.id = rating.topic AND scale.name = 'topic 2' AND score > 60",
    ),
    ("kind", "kind.id = film.kind AND kind.name IN ('kind 0', 'kind 1')"),
];

/// One key in 50 has a second row. Keys and foreign keys are indexed.
fn films(cluster: &Cluster) -> Database {
    let mut db = cluster.database();
    db.run(
        "CREATE FUNCTION r(n int, k int, m int) RETURNS int IMMUTABLE RETURN (hashint4extended(n, k) & 2147483647) % m;
         CREATE FUNCTION s(n int, k int, m int) RETURNS int IMMUTABLE RETURN floor(m * (r(n, k, 1000000) / 1e6::float8) ^ 1.5)",
    );
    for (name, keys, columns) in FILMS {
        db.run(&format!(
            "CREATE UNLOGGED TABLE {name} AS SELECT id, {columns}
                 FROM (SELECT id, version, 2 * id + version AS n FROM generate_series(0, 1) version, generate_series(0, {keys} - 1) id
                       WHERE version = 0 OR hashint4(id + {keys}) % 50 = 0) numbered;
             CREATE INDEX ON {name} (id); SELECT ocqa.declare_key('{name}', 'id')"
        ));
        for (other, ..) in FILMS.iter().filter(|other| columns.contains(&format!("AS {}", other.0))) {
            db.run(&format!("CREATE INDEX ON {name} ({other})"));
        }
    }
    db.run("VACUUM ANALYZE");
    db
}

fn film_queries() -> Vec<(String, String)> {
    let picks: [&[usize]; 10] = [
        &[0],
        &[1, 5],
        &[0, 1],
        &[2, 4],
        &[0, 3, 5],
        &[1, 2, 3],
        &[0, 2, 4],
        &[0, 2, 3, 5],
        &[0, 2, 3, 4, 5],
        &[0, 1, 2, 3, 4, 5],
    ];
    let query = |arms: &[usize]| {
        let (tables, tests): (Vec<_>, Vec<_>) = arms.iter().map(|&arm| ARMS[arm]).unzip();
        let tables = tables.join(", ");
        let text =
            format!("SELECT title, year FROM film, {tables} WHERE year > 1990 AND {}", tests.join(" AND "));
        (format!("{} tables", tables.split(',').count() + 1), text)
    };
    picks.map(query).into()
}

fn compare(title: &str, [mut db, mut old]: [Database; 2], queries: &[(String, String)]) {
    table(title, &["query", "answers", "plain ms", "ratio", "ratio of 0.1.0"]);
    let mut ratios = [Vec::new(), Vec::new()];
    for (name, query) in queries {
        let (ours, plain) = (frequencies(query, ""), plain(query));
        let answers = db.rows(&ours).remove(0).remove(0);
        // Each server has statistics of its own, and may plan otherwise.
        let times: [f64; 4] = in_turns(|turn| [&mut db, &mut old][turn / 2].run([&plain, &ours][turn % 2]));
        let (new, released) = (times[1] / times[0], times[3] / times[2]);
        println!("| {name} | {answers} | {} | {new:.2} | {released:.2} |", milliseconds(times[0]));
        ratios[0].push(new);
        ratios[1].push(released);
    }
    println!(
        "| geometric mean | | | {:.2} | {:.2} |",
        geometric_mean(&ratios[0]),
        geometric_mean(&ratios[1])
    );
}

pub fn run(cluster: &Cluster) {
    let old = released();
    compare("Selective joins of many tables", [cluster, &old].map(films), &film_queries());
    for percent in [2, 10] {
        compare(
            &format!("TPC-H cores at scale 0.1, {percent}% of keys in conflict"),
            [cluster, &old].map(|cluster| tpch::database(cluster, 0.1, percent)),
            &CORES.map(|(name, query)| (name.to_owned(), query.to_owned())),
        );
    }
}
