//! The `pg_ocqa` extension: all that touches PostgreSQL.
//!
//! A call flows one way. [`query`] turns SQL text into conjunctive queries over the relations that
//! [`catalog`] describes, [`load`] reads their rows into a circuit, the engine computes frequencies,
//! and [`api`] returns them as rows. [`pg`] wraps the server's C interface.

mod api;
mod catalog;
mod error;
mod host;
mod load;
mod memory;
mod pg;
mod query;
mod run;
mod settings;
mod summary;
mod values;

pgrx::pg_module_magic!();

/// Runs once, when the library is loaded.
#[unsafe(no_mangle)]
extern "C-unwind" fn _PG_init() {
    pg::boundary(|| {
        // Errors travel as panics and reach the log as errors. pgrx's hook would take a backtrace of each.
        std::panic::set_hook(Box::new(|_| {}));
        settings::define();
        pg::statement::watch::install();
        pg::statement::meter::register();
        Ok(())
    });
}
