//! How long a call outlives its `statement_timeout`, at moments spread over each kind of work.

use pg_test::{Cluster, Database, quote_literal};

use crate::joins;
use crate::measure::{frequencies, milliseconds, seconds, table};

const MOMENTS: u32 = 16;
/// A call is tried over its whole length, or over this many seconds.
const LONGEST: f64 = 1.5;

/// The seconds that a statement took, and whether the timeout ended it.
fn timed_out(db: &mut Database, statement: &str, timeout: f64) -> (f64, bool) {
    db.run(&format!("SET statement_timeout = {}", (timeout * 1e3).ceil()));
    let mut outcome = Ok(());
    let took = seconds(|| outcome = db.batch_execute(statement));
    // A timeout that fires as its statement ends is taken by the next one.
    while db.batch_execute("RESET statement_timeout").is_err() {}
    if outcome.is_err() {
        pg_test::assert_error(outcome, "57014", "statement timeout");
        return (took, true);
    }
    (took, false)
}

pub fn run(cluster: &Cluster) {
    let mut db = joins::database(cluster, 650_000);
    let each = |count: usize, item: &dyn Fn(usize) -> String, between: &str| {
        (0..count).map(item).collect::<Vec<_>>().join(between)
    };
    let edges = |n: usize| {
        format!(
            "CREATE TABLE e{n} AS SELECT id, id / 6 AS src, abs(hashint4(id * 200 + v * 50 + {n})) % 40 AS dst
             FROM generate_series(0, 239) id, generate_series(1, 3) v WHERE id % 6 = 0 OR {n} % 3 > 0; SELECT ocqa.declare_key('e{n}', 'id')"
        )
    };
    db.run(&format!(
        "{}; ANALYZE; SET ocqa.exact_budget = 2000000000; SET ocqa.memory_limit = '4GB'",
        each(30, &edges, ";")
    ));
    let chain =
        format!("SELECT FROM e0 {}", each(29, &|n| format!("JOIN e{} ON e{0}.src = e{n}.dst", n + 1), " "));
    let grid = each(280, &|n| format!("t{n}.dst = t{}.src AND t{n}.id + 0 = t{}.id", n + 1, n + 20), " AND ");
    let grid = format!("SELECT FROM {} WHERE {grid}", each(300, &|n| format!("e0 t{n}"), ", "));
    let join = "SELECT p.id, p.amount, c.name FROM purchase p JOIN customer c ON c.id = p.customer";
    let cases = [
        (
            "parsing 1 MB of SQL",
            frequencies(
                &format!("SELECT FROM e0 WHERE id IN ({})", each(140_000, &|n| n.to_string(), ",")),
                "",
            ),
        ),
        ("decomposing 300 tables", format!("SELECT ocqa.decompose({})", quote_literal(&grid))),
        ("loading, sorting and writing a million answers", frequencies(join, "")),
        ("the same by bags", format!("SET LOCAL ocqa.whole_join_min_rows = -1; {}", frequencies(join, ""))),
        ("exact search", frequencies(&chain, ", method => 'exact'")),
        ("monte_carlo", frequencies(&chain, ", 0.0005, method => 'monte_carlo'")),
        ("fpras", frequencies(&chain, ", 0.002, method => 'fpras'")),
        (
            "fpras on two threads",
            format!("SET LOCAL ocqa.threads = 2; {}", frequencies(&chain, ", 0.002, method => 'fpras'")),
        ),
        (
            "counting repairs",
            "SELECT count(*) FROM ocqa.repair_count('SELECT name FROM customer, purchase p WHERE p.id < 2')"
                .to_owned(),
        ),
        ("counting sequences", "SELECT ocqa.count_repairs('{customer}', 'sequences')".to_owned()),
        (
            "drawing a repair",
            "SELECT count(*) FROM ocqa.sample_repair(NULL::purchase, 'sequences')".to_owned(),
        ),
    ];
    table("Delay of a cancel", &["work", "cancels", "median ms", "worst ms"]);
    for (work, statement) in cases {
        let length = timed_out(&mut db, &statement, LONGEST).0.min(LONGEST);
        let delay = |moment: u32| {
            let timeout = (length * f64::from(moment) / f64::from(MOMENTS + 1) * 1e3).ceil() / 1e3;
            let (took, ended) = timed_out(&mut db, &statement, timeout);
            (ended || took > timeout).then_some(took - timeout)
        };
        let mut delays: Vec<f64> = (1..=MOMENTS).filter_map(delay).collect();
        delays.sort_by(f64::total_cmp);
        println!(
            "| {work} | {} | {} | {} |",
            delays.len(),
            milliseconds(delays[delays.len() / 2]),
            milliseconds(delays[delays.len() - 1])
        );
    }
}
