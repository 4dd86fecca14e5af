//! Tests against a real server: one module for each topic, in one binary to keep link time low.

mod harness;
mod keys;
mod manual;
mod objects;
mod packages;
