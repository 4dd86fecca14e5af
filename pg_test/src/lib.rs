//! Throwaway PostgreSQL servers with pg_ocqa, for tests and benchmarks.
//!
//! The first use builds the extension and puts it in a private copy of the PostgreSQL that `PG_CONFIG`
//! names. Servers listen on a private socket only, and go away when this process ends, however it ends.
//! Any failure panics with the command or SQL that caused it.
//!
//! ```no_run
//! let mut db = pg_test::database();
//! db.run("CREATE TABLE t (id int); SELECT ocqa.declare_key('t', 'id')");
//! assert_eq!(db.text("SELECT * FROM ocqa.keys"), "t|{id}|declared");
//! db.fails("SELECT ocqa.declare_key('t', 'x')", "42703", "does not exist");
//! ```

mod cluster;
mod database;
mod installation;
mod manual;
mod neighbours;
mod process;
mod session;

pub use cluster::{Cluster, Options};
pub use database::Database;
pub use installation::Installation;
pub use manual::{Outcome, Page};
pub use neighbours::{NEIGHBOURS, with_neighbours};
pub use postgres;
pub use process::{Run, repository, rewriting, scratch_directory, script, skip, wait_until};
pub use session::{Session, assert_error, quote_identifier, quote_literal};

/// A fresh UTF-8 database with the extension, on the cluster that all tests share.
pub fn database() -> Database {
    Cluster::shared().database()
}
