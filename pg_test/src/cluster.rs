//! A throwaway cluster: its data directory, its socket and its server.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, LazyLock};
use std::{fs, thread};

use crate::process::{Run, server_directory, unique, wait_until};
use crate::{Database, Installation, NEIGHBOURS, Session, quote_literal, with_neighbours};

/// How to set up a private cluster.
#[derive(Clone, Default)]
pub struct Options<'a> {
    /// Entries for `postgresql.conf`.
    pub settings: &'a [(&'a str, &'a str)],
    /// A cap in bytes on the address space of each server process, shared memory included.
    pub address_space: Option<u64>,
    /// The PostgreSQL to run, if not the shared one.
    pub installation: Option<&'a Installation>,
}

/// A handle on a cluster, whose superuser is `postgres`. Dropping the last handle removes the cluster.
#[derive(Clone)]
pub struct Cluster(Arc<Files>);

struct Files {
    installation: Installation,
    /// Holds the socket, the log and the data directory.
    home: PathBuf,
    address_space: Option<u64>,
}

impl Cluster {
    /// The cluster that tests share. Do not restart it or change its settings.
    pub fn shared() -> &'static Cluster {
        static SHARED: LazyLock<Cluster> = LazyLock::new(|| {
            let cluster = Cluster::private(&[]);
            if with_neighbours() {
                cluster.connect("postgres", "postgres").run("CREATE EXTENSION pg_stat_statements");
            }
            cluster
        });
        &SHARED
    }

    pub(crate) fn is_shared(&self) -> bool {
        Arc::ptr_eq(&self.0, &Cluster::shared().0)
    }

    /// Starts a new cluster with these settings.
    pub fn private(settings: &[(&str, &str)]) -> Cluster {
        Cluster::with(&Options { settings, ..Options::default() })
    }

    /// Starts a new cluster.
    pub fn with(options: &Options) -> Cluster {
        let cluster = Cluster::empty(options);
        let mut initdb = cluster.installation().server_command("initdb");
        initdb.arg(cluster.data_directory());
        initdb.args(["-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C.UTF-8", "--no-sync"]);
        if cluster.installation().major() >= 18 {
            // As in earlier versions, since pg_upgrade needs both sides to agree.
            initdb.arg("--no-data-checksums");
        }
        initdb.run();
        cluster.configure(&[("listen_addresses", ""), ("fsync", "off"), ("timezone", "UTC")]);
        if with_neighbours() {
            cluster.configure(&NEIGHBOURS);
        }
        cluster.configure(options.settings);
        cluster.start();
        cluster
    }

    /// Starts a hot standby that streams from this cluster.
    pub fn standby(&self) -> Cluster {
        let standby =
            Cluster::empty(&Options { installation: Some(self.installation()), ..Options::default() });
        let mut backup = self.installation().server_command("pg_basebackup");
        backup.args(["-U", "postgres", "--checkpoint=fast", "--no-sync", "--write-recovery-conf"]);
        backup.arg("-h").arg(self.socket_directory()).arg("-D").arg(standby.data_directory()).run();
        standby.configure(&[]);
        standby.start();
        standby
    }

    /// Waits until this standby has replayed all that `primary` has committed.
    pub fn catch_up_with(&self, primary: &Cluster) {
        let position = primary.connect("postgres", "postgres").text("SELECT pg_current_wal_flush_lsn()");
        let mut session = self.connect("postgres", "postgres");
        let replayed = format!("SELECT pg_last_wal_replay_lsn() >= '{position}'");
        wait_until("the standby catches up", || session.value(&replayed));
    }

    fn empty(options: &Options) -> Cluster {
        let installation = options.installation.unwrap_or_else(|| Installation::shared()).clone();
        Cluster(Arc::new(Files {
            installation,
            home: server_directory(),
            address_space: options.address_space,
        }))
    }

    /// Appends settings to `postgresql.conf`, for the next start.
    pub fn configure(&self, settings: &[(&str, &str)]) {
        let path = self.data_directory().join("postgresql.conf");
        let mut file = fs::OpenOptions::new().append(true).open(path).expect("postgresql.conf exists");
        let socket = self.socket_directory().to_string_lossy();
        for (name, value) in [("unix_socket_directories", &*socket)].iter().chain(settings) {
            let value = value.replace('\\', r"\\").replace('\'', "''");
            writeln!(file, "{name} = '{value}'").expect("postgresql.conf is writable");
        }
    }

    /// Starts a stopped server, and waits until it accepts connections.
    pub fn start(&self) {
        let mut pg_ctl = self.0.pg_ctl("start");
        pg_ctl.arg("-l").arg(self.0.home.join("log"));
        if let Some(bytes) = self.0.address_space {
            let limit = libc::rlimit { rlim_cur: bytes, rlim_max: bytes };
            // SAFETY: the closure makes one system call on its own data, which is safe after a fork.
            unsafe {
                pg_ctl.pre_exec(move || match libc::setrlimit(libc::RLIMIT_AS, &limit) {
                    0 => Ok(()),
                    _ => Err(io::Error::last_os_error()),
                });
            }
        }
        let output = pg_ctl.output().expect("pg_ctl runs");
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "the server did not start\n{stderr}{}", self.log());
    }

    /// Shuts the server down cleanly.
    pub fn stop(&self) {
        self.0.pg_ctl("stop").arg("--mode=fast").run();
    }

    pub fn restart(&self) {
        self.stop();
        self.start();
    }

    /// Ends the server without a checkpoint and starts it again, through crash recovery.
    pub fn crash(&self) {
        self.0.pg_ctl("stop").arg("--mode=immediate").run();
        self.start();
    }

    /// A fresh UTF-8 database with the extension.
    pub fn database(&self) -> Database {
        let mut database = self.empty_database("");
        database.run("CREATE EXTENSION pg_ocqa");
        database
    }

    /// A fresh database with the extension, in an encoding such as `LATIN1`. Clients still speak UTF-8.
    pub fn database_with_encoding(&self, encoding: &str) -> Database {
        let mut database = self.empty_database(&format!("ENCODING {} LOCALE 'C'", quote_literal(encoding)));
        database.run("CREATE EXTENSION pg_ocqa");
        database
    }

    /// A fresh database without the extension; `options` are those of CREATE DATABASE.
    pub fn empty_database(&self, options: &str) -> Database {
        let name = format!("test_{}", unique());
        let create = format!("CREATE DATABASE {name} TEMPLATE template0 STRATEGY wal_log {options}");
        self.connect("postgres", "postgres").run(&create);
        Database::new(self.clone(), name)
    }

    pub fn connect(&self, database: &str, role: &str) -> Session {
        Session::open(self.config(database, role))
    }

    /// The parameters of a connection, for a client of the caller's own.
    pub fn config(&self, database: &str, role: &str) -> postgres::Config {
        let mut config = postgres::Config::new();
        config.host_path(self.socket_directory()).dbname(database).user(role);
        config
    }

    /// A client program such as `psql`, `pg_dump` or `pgbench`, aimed at this cluster as its superuser.
    pub fn command(&self, program: &str) -> Command {
        let mut command = self.installation().command(program);
        command.env("PGHOST", self.socket_directory()).env("PGUSER", "postgres");
        command.env("PGDATABASE", "postgres").env("PGCLIENTENCODING", "UTF8");
        command
    }

    /// All that the server has logged.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.0.home.join("log")).unwrap_or_default()).into()
    }

    /// The log's lines on server processes that died.
    pub fn crashes(&self) -> Vec<String> {
        let signs =
            ["TRAP:", "was terminated by signal", "PANIC:", "terminating any other active server processes"];
        self.log()
            .lines()
            .filter(|line| signs.iter().any(|sign| line.contains(sign)))
            .map(String::from)
            .collect()
    }

    pub fn installation(&self) -> &Installation {
        &self.0.installation
    }

    /// What clients give as `host`. The port is the default one.
    pub fn socket_directory(&self) -> &Path {
        &self.0.home
    }

    pub fn data_directory(&self) -> PathBuf {
        self.0.home.join("data")
    }
}

impl Files {
    fn pg_ctl(&self, action: &str) -> Command {
        let mut command = self.installation.server_command("pg_ctl");
        command.args([action, "--wait", "--silent", "-D"]).arg(self.home.join("data"));
        command
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        // The server may be stopped already, and the sandbox's removal catches whatever stays.
        let _ = self.pg_ctl("stop").arg("--mode=immediate").output();
        if thread::panicking() {
            let log = fs::read(self.home.join("log")).unwrap_or_default();
            eprintln!(
                "end of the server log:\n{}",
                String::from_utf8_lossy(&log[log.len().saturating_sub(3000)..])
            );
        }
        if !self.home.join("data/postmaster.pid").exists() {
            let _ = fs::remove_dir_all(&self.home);
        }
    }
}
