//! A database of one test's own.

use std::fs::{self, File};
use std::ops::{Deref, DerefMut};
use std::process::Command;
use std::thread;

use crate::process::{Run, scratch_directory, skip, unique};
use crate::{Cluster, Session, quote_identifier, quote_literal, with_neighbours};

/// A database, which is dropped with this value. It dereferences to a superuser's session.
pub struct Database {
    session: Session,
    name: String,
    cluster: Cluster,
}

impl Database {
    pub(crate) fn new(cluster: Cluster, name: String) -> Database {
        Database { session: cluster.connect(&name, "postgres"), name, cluster }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// Another session of the superuser.
    pub fn connect(&self) -> Session {
        self.connect_as("postgres")
    }

    pub fn connect_as(&self, role: &str) -> Session {
        self.cluster.connect(&self.name, role)
    }

    /// Replaces this value's own session, as is needed after a restart.
    pub fn reconnect(&mut self) {
        self.session = self.connect();
    }

    /// Creates an ordinary role that can log in and create objects in `public`, and returns its name.
    /// Roles belong to the whole cluster, so the name is `prefix` with a unique number.
    pub fn create_role(&mut self, prefix: &str) -> String {
        let role = format!("{prefix}_{}", unique());
        let quoted = quote_identifier(&role);
        self.run(&format!("CREATE ROLE {quoted} LOGIN; GRANT CREATE ON SCHEMA public TO {quoted}"));
        role
    }

    /// A client program such as `psql`, `pg_dump` or `pgbench`, aimed at this database.
    pub fn command(&self, program: &str) -> Command {
        let mut command = self.cluster.command(program);
        command.env("PGDATABASE", &self.name);
        command
    }

    /// Runs a script that must succeed through psql, and returns its standard output.
    pub fn psql(&self, script: &str) -> String {
        let path = scratch_directory().join("script.sql");
        fs::write(&path, script).expect("the sandbox is writable");
        let input = File::open(path).expect("the script was just written");
        self.command("psql").args(["-X", "-q", "-v", "ON_ERROR_STOP=1"]).stdin(input).run()
    }

    /// Creates an extension such as `citext`. If the server lacks it, reports a skip and returns false.
    #[must_use]
    pub fn require_extension(&mut self, name: &str) -> bool {
        let found =
            format!("SELECT count(*) > 0 FROM pg_available_extensions WHERE name = {}", quote_literal(name));
        let available = self.value(&found);
        if available {
            self.run(&format!("CREATE EXTENSION IF NOT EXISTS {}", quote_identifier(name)));
        } else {
            skip(&format!("this server lacks the extension {name}"));
        }
        available
    }

    /// Whether the server has ICU collations. If not, reports a skip.
    #[must_use]
    pub fn require_icu(&mut self) -> bool {
        let available: bool =
            self.value("SELECT count(*) > 0 FROM pg_collation WHERE collname = 'und-x-icu'");
        if !available {
            skip("this server lacks ICU");
        }
        available
    }
}

impl Deref for Database {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.session
    }
}

impl DerefMut for Database {
    fn deref_mut(&mut self) -> &mut Session {
        &mut self.session
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if thread::panicking() {
            self.cluster.crashes().iter().for_each(|line| eprintln!("server log: {line}"));
        }
        // One entry with a broken text would make this view unreadable.
        if with_neighbours() && !thread::panicking() && self.cluster.is_shared() {
            self.cluster.connect("postgres", "postgres").run("SELECT count(query) FROM pg_stat_statements");
        }
        // This only frees disk space early, so a stopped server is no fault.
        if let Ok(mut client) = self.cluster.config("postgres", "postgres").connect(postgres::NoTls) {
            let _ = client.batch_execute(&format!("DROP DATABASE {} WITH (FORCE)", self.name));
        }
    }
}
