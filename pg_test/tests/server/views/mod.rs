//! Views and calls as applications use them.

mod bind;
mod changes;
mod filters;
mod summaries;
mod unusual;

use pg_test::{Cluster, Database, Session, quote_literal};

/// `options` is empty or starts with a comma.
fn create_view(db: &mut Session, name: &str, query: &str, options: &str) {
    db.run(&format!("SELECT ocqa.create_view('{name}', {}{options})", quote_literal(query)));
}

/// Makes a view in the form that release 0.1.0 stored.
fn create_text_view(db: &mut Session, name: &str, query: &str, relations: &str, columns: &str) {
    db.run(&format!(
        "CREATE VIEW {name} AS SELECT * FROM ocqa.view_rows('pg_catalog, public, pg_temp', '{{{relations}}}', {},
             0.05, 0.05, 'repairs', 'auto', NULL, NULL, 0, '{{}}')
         AS answer({columns}, frequency float8, low float8, high float8, certain boolean, method text)",
        quote_literal(query)
    ));
}

/// A copy of the database, through a dump.
fn restored(db: &Database) -> Database {
    let copy = Cluster::shared().empty_database("");
    copy.psql(&pg_test::Run::run(&mut db.command("pg_dump")));
    copy
}
