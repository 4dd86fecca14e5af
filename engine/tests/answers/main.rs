//! Frequencies, counts and draws against the definitions.

mod build;
mod drawn;
mod known;
mod large;
mod oracle;
mod random;
mod safe;
