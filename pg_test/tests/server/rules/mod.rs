//! Rules beyond one key of plain columns; priorities and weights.

mod cases;
mod declare;
mod drawing;
mod errors;
mod large;
mod lasting;
mod oracle;
mod relations;
mod world;

use pg_test::{Session, quote_literal};

const MAXIMAL: &str = ", semantics => 'subset_repairs'";
const WEIGHTS: &str = ", semantics => 'weights'";

fn declaration(relation: &str, rule: &str) -> String {
    format!("SELECT ocqa.declare_rule('{relation}', {})", quote_literal(rule))
}

#[track_caller]
fn declare(db: &mut Session, relation: &str, rules: &[&str]) {
    rules.iter().for_each(|rule| db.run(&declaration(relation, rule)));
}

/// The answers of a query with one column, as `value=frequency` to four places, in the order of their text.
#[track_caller]
fn shares(db: &mut Session, query: &str, arguments: &str) -> String {
    let sql = format!(
        "SELECT string_agg(value || '=' || round(frequency::numeric, 4)::float8, ' ' ORDER BY value COLLATE \"C\")
         FROM ocqa.repair_frequency({}{arguments}), jsonb_each_text(answer)",
        quote_literal(query)
    );
    let [whole, by_bags] = crate::answers::ROUTES.map(|route| {
        crate::answers::route(db, route);
        db.text(&sql)
    });
    db.run("RESET ocqa.whole_join_min_rows");
    assert_eq!(whole, by_bags, "{query}");
    whole
}

fn messages(db: &mut Session) -> Vec<String> {
    db.notices().iter().map(|notice| notice.message().to_owned()).collect()
}
