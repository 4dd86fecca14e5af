//! A filter on a view, against the same filter inside the query.

use pg_test::{Cluster, Database, Session, quote_literal};

use crate::measure::{milliseconds, seconds, side_by_side, table};

const QUERY: &str = "SELECT s.id, s.amount, k.label FROM public.sale s JOIN public.kind k ON k.id = s.kind";
const COLUMNS: &str = "id int, amount int, label text, frequency float8";

/// The median seconds of each statement as the first of a new session.
fn in_new_sessions<const N: usize>(db: &Database, statements: [&str; N]) -> [f64; N] {
    let first = |mut session: Session, statement: &str| seconds(|| session.run(statement));
    let rounds: Vec<[f64; N]> =
        (0..21).map(|_| statements.map(|statement| first(db.connect(), statement))).collect();
    std::array::from_fn(|place| {
        let mut times: Vec<f64> = rounds.iter().map(|round| round[place]).collect();
        times.sort_by(f64::total_cmp);
        times[times.len() / 2]
    })
}

pub fn run(cluster: &Cluster) {
    let mut db = cluster.database();
    db.run(&format!(
        "CREATE UNLOGGED TABLE sale AS SELECT g - (g % 10 = 1)::int AS id, g % 997 AS amount, g % 100 AS kind
             FROM generate_series(1, 1000000) g;
         CREATE TABLE kind AS SELECT g % 100 AS id, 'kind ' || g AS label FROM generate_series(1, 110) g;
         CREATE INDEX ON sale (id); SELECT ocqa.declare_key('sale', 'id'), ocqa.declare_key('kind', 'id');
         SELECT ocqa.create_view('sales', '{QUERY}');
         CREATE VIEW text_sales AS SELECT * FROM ocqa.view_rows('pg_catalog, pg_temp', '{{sale, kind}}', '{QUERY}',
             0.05, 0.05, 'repairs', 'auto', NULL, NULL, 0, '{{}}') AS r({COLUMNS})"
    ));
    db.run("VACUUM ANALYZE");
    table(
        "A filter on a view of a million rows",
        &["filter", "session", "inside ms", "view ms", "ratio", "view of 0.1.0 ms", "ratio"],
    );
    for filter in ["id = 20", "id BETWEEN 1000 AND 2000"] {
        let inside = quote_literal(&format!("{QUERY} WHERE s.{filter}"));
        let inside = format!("SELECT * FROM ocqa.repair_rows({inside}) AS r({COLUMNS})");
        let [view, text_view] =
            ["sales", "text_sales"].map(|view| format!("SELECT * FROM {view} WHERE {filter}"));
        let statements = [inside.as_str(), &view, &text_view];
        for (session, times) in
            [("new", in_new_sessions(&db, statements)), ("warm", side_by_side(&mut db, statements))]
        {
            let against = |time: f64| format!("{} | {:.2}", milliseconds(time), time / times[0]);
            println!(
                "| `{filter}` | {session} | {} | {} | {} |",
                milliseconds(times[0]),
                against(times[1]),
                against(times[2])
            );
        }
    }
}
