//! `sum` and `avg`, without rounding.
//!
//! A group's open values are brought to one scale and cut into limbs, each so short that its total in any
//! case is exact in a [`Tally`].

use ocqa_engine::control::push;
use ocqa_engine::presence::{Cases, Mask, Tally};

use super::accumulator::{Accumulator, MaskOf};
use super::bounds::Spread;
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::aggregate_call::Known;
use crate::pg::value::types::Type;
use crate::pg::value::{Held, Value, numeric};
use crate::run::state::Totals;
use crate::values::number::{Form, Integer, Number};

#[derive(Clone, Default)]
struct Total {
    units: Integer,
    /// For `numeric`, also the decimals that the sum shows: the most that any of its terms does.
    scale: i32,
    count: i64,
    /// The sum of the values that are not finite.
    other: f64,
}

impl Total {
    #[inline]
    fn add(&mut self, units: &Integer, scale: i32, radix: u32) {
        if scale > self.scale {
            (self.units, self.scale) = (self.units.shifted(radix, scale - self.scale), scale);
        }
        self.units = self.units.plus(&units.shifted(radix, self.scale - scale));
    }
}

/// What an open value does to a sum, beyond adding to it.
#[derive(Clone, Copy, PartialEq)]
enum Effect {
    GivesValue,
    Scale(i32),
    /// The bits of NaN or of an infinity.
    Other(u64),
}

pub struct Sum<'a> {
    host: &'a Host,
    form: Form,
    /// Whether some `avg` needs the number of values.
    counts: bool,
    certain: Vec<Total>,
    open: Vec<Number>,
    /// For the current group: its certain values' scale and whether there are any, and the open ones' scale.
    base: (i32, bool),
    scale: i32,
    limb_bits: u32,
    limbs: Vec<Tally>,
    count: Tally,
    effects: Vec<(Effect, Mask)>,
}

impl<'a> Sum<'a> {
    pub fn new(of: Type, counts: bool, host: &'a Host) -> Result<Self> {
        let (certain, open, base, scale, limb_bits, limbs, effects) = Default::default();
        let (form, count) = (Form::of(Type::plain(of.base())), Tally::new(0, host)?);
        Ok(Self { host, form, counts, certain, open, base, scale, limb_bits, limbs, count, effects })
    }

    /// An open row's units at a scale that is at least its own.
    #[inline]
    fn units(&self, row: u32, scale: i32) -> Option<Integer> {
        self.open[row as usize].finite().map(|(units, own)| units.shifted(self.form.radix(), scale - own))
    }

    fn common_scale(&self, group: usize, rows: impl Iterator<Item = u32>) -> i32 {
        rows.filter_map(|row| Some(self.open[row as usize].finite()?.1))
            .fold(self.certain[group].scale, i32::max)
    }

    fn note(&mut self, effect: Effect, mask: &Mask) {
        match self.effects.iter_mut().find(|(known, _)| *known == effect) {
            Some((_, cases)) => cases.or(mask),
            None => self.effects.push((effect, mask.clone())),
        }
    }

    fn total_in(&self, group: usize, case: usize) -> Total {
        let (mut total, mut open) = (self.certain[group].clone(), Integer::ZERO);
        for (place, limb) in (0..).zip(&self.limbs) {
            open =
                open.plus(&Integer::Small(limb.get(case).into()).shifted(2, place * self.limb_bits as i32));
        }
        let mut shown = if self.form == Form::Numeric { total.scale } else { self.scale };
        for (effect, _) in self.effects.iter().filter(|(_, cases)| cases.has(case)) {
            match *effect {
                Effect::GivesValue => total.count += i64::from(!self.counts),
                Effect::Scale(scale) => shown = shown.max(scale),
                Effect::Other(bits) => total.other += f64::from_bits(bits),
            }
        }
        total.add(&open.shifted(self.form.radix(), shown - self.scale), shown, self.form.radix());
        total.count += if self.counts { self.count.get(case) } else { 0 };
        total
    }
}

impl Accumulator for Sum<'_> {
    fn add_group(&mut self) -> Result<()> {
        Ok(push(&mut self.certain, Total::default(), self.host)?)
    }

    fn add(&mut self, group: usize, value: Value<'_>) -> Result<()> {
        let total = &mut self.certain[group];
        total.count += 1;
        match self.form.read(value) {
            Number::Small(units, scale) => total.add(&Integer::Small(units.into()), scale, self.form.radix()),
            Number::Large(number) => total.add(&number.0, number.1, self.form.radix()),
            Number::Other(other) => total.other += other,
            Number::Null => {}
        }
        Ok(())
    }

    fn add_open(&mut self, _: usize, value: Option<Value<'_>>) -> Result<()> {
        Ok(push(&mut self.open, value.map_or(Number::Null, |value| self.form.read(value)), self.host)?)
    }

    fn matters(&self, group: usize, row: u32) -> bool {
        let certain = &self.certain[group];
        match self.open[row as usize] {
            Number::Null => false,
            Number::Small(0, scale) => self.counts || certain.count == 0 || scale > certain.scale,
            _ => true,
        }
    }

    fn begin(&mut self, group: usize, rows: &[u32], cases: &mut Cases, _: &mut MaskOf<'_>) -> Result<()> {
        self.base = (self.certain[group].scale, self.certain[group].count > 0);
        self.scale = self.common_scale(group, rows.iter().copied());
        self.limb_bits = Tally::MOST.ilog2() - rows.len().next_power_of_two().ilog2();
        let bits = rows.iter().filter_map(|&row| self.units(row, self.scale)).map(|units| units.bits()).max();
        let limbs = bits.unwrap_or(0).div_ceil(self.limb_bits) as usize;
        self.limbs.truncate(limbs);
        self.limbs.iter_mut().try_for_each(|limb| limb.reset(cases.count(), self.host))?;
        while self.limbs.len() < limbs {
            self.limbs.push(Tally::new(cases.count(), self.host)?);
        }
        self.effects.clear();
        Ok(self.count.reset(if self.counts { cases.count() } else { 0 }, self.host)?)
    }

    fn include(&mut self, row: u32, mask: &Mask) {
        match &self.open[row as usize] {
            Number::Null => return,
            Number::Other(other) => self.note(Effect::Other(other.to_bits()), mask),
            number => {
                let (units, scale) = number.finite().expect("the other numbers are finite");
                let units = units.shifted(self.form.radix(), self.scale - scale);
                for (place, limb) in (0..).zip(&mut self.limbs) {
                    match units.limb(place * self.limb_bits, self.limb_bits) {
                        0 => {}
                        digits => limb.add(mask, digits),
                    }
                }
                if self.form == Form::Numeric && scale > self.base.0 {
                    self.note(Effect::Scale(scale), mask);
                }
            }
        }
        if self.counts {
            self.count.add(mask, 1);
        } else if !self.base.1 {
            self.note(Effect::GivesValue, mask);
        }
    }

    fn write_state(&self, case: usize, state: &mut Vec<u8>) {
        for tally in self.limbs.iter().chain(self.counts.then_some(&self.count)) {
            state.extend_from_slice(&tally.get(case).to_ne_bytes());
        }
        state.extend(self.effects.iter().map(|(_, cases)| u8::from(cases.has(case))));
    }

    fn result(&self, group: usize, case: Option<usize>, known: Known, of: Type) -> Result<Option<Held<'_>>> {
        let total = case.map_or_else(|| self.certain[group].clone(), |case| self.total_in(group, case));
        let form = Form::of(of);
        Ok(Some(match (known, form) {
            _ if total.count == 0 => return Ok(None),
            _ if total.other != 0.0 => form.write_float(total.other),
            (Known::Average, Form::Numeric) => {
                numeric::average(form.write(&total.units, total.scale, of)?.value(), total.count)
            }
            (Known::Average, _) => {
                let sum = form.write(&total.units, total.scale, of)?.value().to_float();
                form.write_float(sum / total.count as f64)
            }
            _ => form.write(&total.units, total.scale, of)?,
        }))
    }

    fn totals(&self, group: usize, spread: &Spread, known: Known, of: Type) -> Result<Totals> {
        if known == Known::Average {
            return Ok(Totals::default());
        }
        let (certain, form, scale) =
            (&self.certain[group], Form::of(of), self.common_scale(group, spread.rows()));
        let float = |row: u32| self.form.float_of_number(&self.open[row as usize]);
        let expected =
            spread.expected(self.form.to_float(&certain.units, certain.scale) + certain.other, float);
        if certain.other != 0.0
            || spread.rows().any(|row| matches!(self.open[row as usize], Number::Other(_)))
        {
            // NaN sorts above all numbers.
            return Ok(Totals {
                expected,
                bounds: Some([f64::NEG_INFINITY, f64::NAN].map(|end| form.write_float(end))),
            });
        }
        let bound = |open: &Integer| {
            let mut total = certain.clone();
            total.add(open, scale, self.form.radix());
            form.write(&total.units, total.scale, of).ok()
        };
        let range = spread.range(certain.count == 0, |row| self.units(row, scale));
        Ok(Totals { expected, bounds: range.and_then(|[least, most]| Some([bound(&least)?, bound(&most)?])) })
    }
}
