//! The other extensions of a production server, which hook into the planner and the executor as pg_ocqa does.

use std::env;

/// Loads pgaudit, pg_stat_statements and auto_explain, and has each see every statement. The first and the last
/// build their messages at a level that the log does not take, which keeps it small.
pub const NEIGHBOURS: [(&str, &str); 14] = [
    ("shared_preload_libraries", "pgaudit, pg_stat_statements, auto_explain"),
    ("pgaudit.log", "all"),
    ("pgaudit.log_relation", "on"),
    ("pgaudit.log_parameter", "on"),
    ("pgaudit.log_rows", "on"),
    // Without this, pgaudit ignores its level.
    ("pgaudit.log_client", "on"),
    ("pgaudit.log_level", "debug5"),
    ("pg_stat_statements.track", "all"),
    ("pg_stat_statements.track_planning", "on"),
    ("pg_stat_statements.save", "off"),
    ("auto_explain.log_min_duration", "0"),
    ("auto_explain.log_nested_statements", "on"),
    ("auto_explain.log_verbose", "on"),
    ("auto_explain.log_level", "debug5"),
];

/// Whether every server is to load them, as `make test-neighbours` asks.
pub fn with_neighbours() -> bool {
    env::var_os("OCQA_NEIGHBOURS").is_some()
}
