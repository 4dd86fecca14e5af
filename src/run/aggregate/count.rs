//! `count`.

use ocqa_engine::control::push;
use ocqa_engine::presence::{Cases, Mask, Tally};

use super::accumulator::{Accumulator, MaskOf};
use super::bounds::Spread;
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::aggregate_call::Known;
use crate::pg::value::types::Type;
use crate::pg::value::{Held, Value};
use crate::run::state::Totals;
use crate::values::number::{Form, Integer};

pub struct Count<'a> {
    host: &'a Host,
    certain: Vec<i64>,
    open: Vec<bool>,
    tally: Tally,
}

impl<'a> Count<'a> {
    pub fn new(host: &'a Host) -> Result<Self> {
        Ok(Self { host, certain: Vec::new(), open: Vec::new(), tally: Tally::new(0, host)? })
    }
}

impl Accumulator for Count<'_> {
    fn add_group(&mut self) -> Result<()> {
        Ok(push(&mut self.certain, 0, self.host)?)
    }

    fn add(&mut self, group: usize, _: Value<'_>) -> Result<()> {
        self.certain[group] += 1;
        Ok(())
    }

    fn add_open(&mut self, _: usize, value: Option<Value<'_>>) -> Result<()> {
        Ok(push(&mut self.open, value.is_some(), self.host)?)
    }

    fn matters(&self, _: usize, row: u32) -> bool {
        self.open[row as usize]
    }

    fn begin(&mut self, _: usize, _: &[u32], cases: &mut Cases, _: &mut MaskOf<'_>) -> Result<()> {
        Ok(self.tally.reset(cases.count(), self.host)?)
    }

    fn include(&mut self, row: u32, mask: &Mask) {
        if self.open[row as usize] {
            self.tally.add(mask, 1);
        }
    }

    fn write_state(&self, case: usize, state: &mut Vec<u8>) {
        state.extend_from_slice(&self.tally.get(case).to_ne_bytes());
    }

    fn result(&self, group: usize, case: Option<usize>, _: Known, _: Type) -> Result<Option<Held<'_>>> {
        Ok(Some(Held::from(self.certain[group] + case.map_or(0, |case| self.tally.get(case)))))
    }

    fn totals(&self, group: usize, spread: &Spread, _: Known, of: Type) -> Result<Totals> {
        let (certain, counts) = (self.certain[group], |row: u32| u8::from(self.open[row as usize]));
        let bound =
            |open: &Integer| Form::Integer(8).write(&open.plus(&Integer::Small(certain.into())), 0, of);
        let bounds = match spread.range(!spread.exists, |row| Some(Integer::Small(counts(row).into()))) {
            Some([least, most]) => Some([bound(&least)?, bound(&most)?]),
            None => None,
        };
        Ok(Totals { expected: spread.expected(certain as f64, |row| counts(row).into()), bounds })
    }
}
