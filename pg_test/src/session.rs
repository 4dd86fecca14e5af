//! A connection with shorthands for running SQL and checking its outcome.

use std::mem;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};

use postgres::error::DbError;
use postgres::types::FromSqlOwned;
use postgres::{Client, Config, Error, NoTls, SimpleQueryMessage};

/// A connection that keeps the server's notices. It dereferences to a [`postgres::Client`].
pub struct Session {
    client: Client,
    notices: Arc<Mutex<Vec<DbError>>>,
}

impl Session {
    pub(crate) fn open(mut config: Config) -> Session {
        let notices = Arc::new(Mutex::new(Vec::new()));
        let sink = Arc::clone(&notices);
        config.notice_callback(move |notice| sink.lock().expect("no holder panics").push(notice));
        Session { client: succeed(config.connect(NoTls), "connecting"), notices }
    }

    /// Runs statements that must succeed. Several in one call form one transaction.
    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        succeed(self.client.batch_execute(sql), sql);
    }

    /// The first column of a query's only row.
    #[track_caller]
    pub fn value<T: FromSqlOwned>(&mut self, sql: &str) -> T {
        succeed(self.client.query_one(sql, &[]), sql).get(0)
    }

    /// The rows of some statements in text form, with `NULL` for a null.
    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Vec<Vec<String>> {
        let fields = |message: SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|i| row.get(i).unwrap_or("NULL").to_owned()).collect())
            }
            _ => None,
        };
        succeed(self.client.simple_query(sql), sql).into_iter().filter_map(fields).collect()
    }

    /// The same rows, one a line, with `|` between fields.
    #[track_caller]
    pub fn text(&mut self, sql: &str) -> String {
        self.rows(sql).iter().map(|row| row.join("|")).collect::<Vec<_>>().join("\n")
    }

    /// Runs statements that must fail, as [`assert_error`] checks.
    #[track_caller]
    pub fn fails(&mut self, sql: &str, sqlstate: &str, text: &str) -> DbError {
        check_error(self.client.batch_execute(sql), sqlstate, text, sql)
    }

    /// The notices and warnings received since the last call.
    pub fn notices(&mut self) -> Vec<DbError> {
        mem::take(&mut self.notices.lock().expect("no holder panics"))
    }

    /// The process ID of this session's backend.
    pub fn pid(&mut self) -> i32 {
        self.value("SELECT pg_catalog.pg_backend_pid()")
    }
}

impl Deref for Session {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for Session {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}

/// Asserts that `result` is a server error with this SQLSTATE, and `text` in its message, detail or hint.
#[track_caller]
pub fn assert_error<T>(result: Result<T, Error>, sqlstate: &str, text: &str) -> DbError {
    check_error(result, sqlstate, text, "the call")
}

#[track_caller]
fn check_error<T>(result: Result<T, Error>, sqlstate: &str, text: &str, sql: &str) -> DbError {
    let Err(error) = result else { panic!("expected {sqlstate} with {text:?}, but this succeeded:\n{sql}") };
    match error.as_db_error() {
        Some(found) if found.code().code() == sqlstate && found.to_string().contains(text) => found.clone(),
        _ => panic!("expected {sqlstate} with {text:?}, got {}\nfrom: {sql}", describe(&error)),
    }
}

#[track_caller]
fn succeed<T>(result: Result<T, Error>, sql: &str) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("{}\nfrom: {sql}", describe(&error)),
    }
}

fn describe(error: &Error) -> String {
    match error.as_db_error() {
        Some(found) => format!("{} {found}\n{}", found.code().code(), found.where_().unwrap_or_default()),
        None => format!("{error:?}"),
    }
}

/// `text` as an SQL string constant.
pub fn quote_literal(text: &str) -> String {
    let prefix = if text.contains('\\') { "E" } else { "" };
    format!("{prefix}'{}'", text.replace('\\', r"\\").replace('\'', "''"))
}

/// `name` as a quoted SQL identifier.
pub fn quote_identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
