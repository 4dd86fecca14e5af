//! Finds the overlaps among ranges by sorting them, without comparing all pairs.

use ocqa_engine::control::push;

use crate::catalog::rule::Rule;
use crate::error::Result;
use crate::host::Host;
use crate::pg::check_interrupts;
use crate::pg::value::range::{Bound, Ranges};
use crate::pg::value::row::Row;
use crate::values::{Fingerprint, Fingerprinter};

struct Span {
    /// Stands for the terms that must be equal.
    bucket: (u64, u64),
    lower: Bound,
    upper: Bound,
    number: u32,
}

/// The keys of a rule under which one term must overlap, and all others be equal.
pub struct Overlaps<'a> {
    host: &'a Host,
    place: usize,
    /// For the terms before the range, and for those after it.
    equal: [Fingerprinter; 2],
    ranges: Ranges,
    spans: Vec<Span>,
}

impl<'a> Overlaps<'a> {
    pub fn new(rule: &Rule, place: usize, host: &'a Host) -> Self {
        let equal = [&rule.key[..place], &rule.key[place + 1..]].map(|terms| {
            Fingerprinter::new(host.equalities.encoders(terms.iter().map(|term| term.value.of())))
        });
        Self { host, place, equal, ranges: Ranges::new(rule.key[place].value.of()), spans: Vec::new() }
    }

    /// Adds a key without NULLs, under a number.
    #[inline]
    pub fn add(&mut self, key: Row<'_>, number: u32) -> Result<()> {
        let Some((lower, upper)) = self.ranges.bounds(key.value(self.place)) else { return Ok(()) };
        let mut bucket = (0u64, 0u64);
        for (equal, terms) in self.equal.iter_mut().zip([0..self.place, self.place + 1..key.len()]) {
            if !terms.is_empty() {
                let Fingerprint(first, second) = equal.of(key.slice(terms), self.host)?;
                bucket = (bucket.0.rotate_left(1) ^ first, bucket.1.rotate_left(1) ^ second);
            }
        }
        Ok(push(&mut self.spans, Span { bucket, lower, upper, number }, self.host)?)
    }

    /// The numbers in an order in which each key overlaps a run of those that follow it, with the run's length.
    pub fn reaches(&mut self) -> impl Iterator<Item = (u32, u32)> + '_ {
        let ranges = &self.ranges;
        self.spans.sort_unstable_by(|left, right| {
            check_interrupts();
            left.bucket.cmp(&right.bucket).then_with(|| ranges.compare(&left.lower, &right.lower))
        });
        self.spans.chunk_by(|left, right| left.bucket == right.bucket).flat_map(move |bucket| {
            bucket.iter().enumerate().map(move |(at, span)| {
                check_interrupts();
                let overlaps = |later: &Span| ranges.compare(&later.lower, &span.upper).is_le();
                let later = &bucket[at + 1..];
                (
                    span.number,
                    if later.first().is_some_and(overlaps) {
                        later.partition_point(overlaps) as u32
                    } else {
                        0
                    },
                )
            })
        })
    }
}
