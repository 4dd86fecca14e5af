//! The catalog of declared keys and trust columns.

mod declare;

use pg_test::Session;

/// Every declared key, as `relation|{columns}` lines.
fn declared(session: &mut Session) -> String {
    session.text("SELECT relation::text, columns FROM ocqa.keys WHERE origin = 'declared' ORDER BY 1")
}

/// The query with which the library reads a relation's declarations.
fn lookup(relation: &str) -> String {
    format!("SELECT key, trust FROM ocqa.declarations(ARRAY[{}::regclass])", pg_test::quote_literal(relation))
}
