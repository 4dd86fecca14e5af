//! What an administrator must be able to rely on.

mod cancel;
mod databases;
mod limits;
mod neighbours;
mod rights;
mod routes;
mod snapshot;
mod values;
