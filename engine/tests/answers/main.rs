//! Frequencies, counts and draws against the definitions.

mod build;
mod drawn;
mod given;
mod known;
mod large;
mod many;
mod oracle;
mod random;
mod safe;
