//! Groups, with `count`, `sum`, `avg`, `min` and `max`.
//!
//! A group's certain rows are added up once, as they arrive. The others wait until its cases are known,
//! and are then added in all cases at once. The group gives one row for each result that some case has.

mod accumulator;
mod bounds;
mod count;
mod extreme;
mod grouper;
mod groups;
mod sum;
