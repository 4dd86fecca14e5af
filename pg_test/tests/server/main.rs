//! Tests against a real server: one module for each topic, in one binary to keep link time low.

mod answers;
mod any_select;
mod certain;
mod constructs;
mod frequencies;
mod hard;
mod harness;
mod keys;
mod loading;
mod manual;
mod objects;
mod oracle;
mod packages;
mod promise;
mod routes;
mod rules;
mod safety;
mod seeing_why;
mod semantics;
mod shards;
mod sql;
mod trees;
mod typed;
mod views;
