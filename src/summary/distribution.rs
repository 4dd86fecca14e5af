//! One measure of one answer: from its values and their weights to the figures of a summary.

use ocqa_engine::real::Real;

use super::histogram::{BINS, histogram};
use crate::error::Result;
use crate::host::Host;
use crate::pg::value::row::Row;
use crate::pg::value::sort::ValueOrder;
use crate::pg::value::types::Type;
use crate::pg::value::{Owned, Value};
use crate::run::Totals;
use crate::values::RowSet;
use crate::values::number::Form;

/// A cumulative share this close to a quantile's, relatively, equals it but for rounding.
const ROUNDING: f64 = 1e-12;

/// Its values have the measure's type.
pub struct Summary {
    pub frequency: f64,
    /// For numbers: the expected value, its standard error, and the mean.
    pub moments: Option<[f64; 3]>,
    /// The low quantile, the median and the high one.
    pub quantiles: [Owned; 3],
    pub bounds: Option<[Owned; 2]>,
    pub histogram: [u8; BINS],
}

pub struct Measure {
    of: Type,
    /// `None` for a type without an order, whose values then go by their encodings.
    order: Option<ValueOrder>,
    /// `None` unless it is a number.
    form: Option<Form>,
    coverage: f64,
}

impl Measure {
    pub fn new(of: Type, coverage: f64) -> Self {
        Self {
            of,
            order: ValueOrder::of(of),
            form: of.is_number().then(|| Form::of(Type::plain(of.base()))),
            coverage,
        }
    }

    /// Sorts the values, and merges equal ones.
    fn sorted<'v>(&self, mut values: Vec<(Value<'v>, Real)>, host: &Host) -> Result<Vec<(Value<'v>, Real)>> {
        let mut encodings = self.order.is_none().then(|| RowSet::new(vec![host.equalities.encoder(self.of)]));
        let mut numbered = Vec::new();
        for (value, weight) in values.drain(..) {
            let number = encodings.as_mut().map(|set| set.intern(Row::single(&Some(value)), host));
            numbered.push((value, number.transpose()?.unwrap_or(0), weight));
        }
        let compare =
            |left: &(Value<'_>, u32, Real), right: &(Value<'_>, u32, Real)| match (self.order, &encodings) {
                (Some(order), _) => order.compare(left.0, right.0),
                (None, set) => set
                    .as_ref()
                    .map(|set| set.encodings().get(left.1))
                    .cmp(&set.as_ref().map(|set| set.encodings().get(right.1))),
            };
        numbered.sort_unstable_by(|left, right| compare(left, right).then(left.2.cmp(&right.2)));
        let merged = numbered.chunk_by(|left, right| compare(left, right).is_eq());
        Ok(merged.map(|equal| (equal[0].0, equal.iter().map(|value| value.2).sum())).collect())
    }

    /// The weights are probabilities, or shares of so many `draws`; `always` says that they total 1.
    pub fn summary(
        &self,
        values: Vec<(Value<'_>, Real)>,
        always: bool,
        draws: Option<usize>,
        totals: Totals,
        host: &Host,
    ) -> Result<Option<Summary>> {
        if values.is_empty() {
            return Ok(None);
        }
        let values = self.sorted(values, host)?;
        let total: Real = values.iter().map(|value| value.1).sum();
        let shares: Vec<f64> = values.iter().map(|value| (value.1 / total).to_f64()).collect();
        let frequency = if always { 1.0 } else { total.to_f64().clamp(0f64.next_up(), 1.0) };
        let numbers: Option<Vec<f64>> =
            self.form.map(|form| values.iter().map(|value| form.float_of(value.0)).collect());

        let (tail, last) = ((1.0 - self.coverage) / 2.0, values.len() - 1);
        let sums = |sum: &mut f64, share: &f64| {
            *sum += share;
            Some(*sum)
        };
        let reaching = |share: f64| {
            shares.iter().scan(0.0, sums).position(|sum| sum >= share * (1.0 - ROUNDING)).unwrap_or(last)
        };
        // From above, so that a thin tail is not lost in the rounding of a sum near 1.
        let above = shares
            .iter()
            .rev()
            .scan(0.0, sums)
            .take_while(|&sum| tail > 0.0 && sum <= tail * (1.0 + ROUNDING))
            .count();
        let value = |place: usize| values[place].0.owned();
        let quantiles = [reaching(tail), reaching(0.5), last - above.min(last)].map(value);

        let finite = numbers.as_ref().filter(|numbers| numbers.iter().all(|number| number.is_finite()));
        let position = |place: usize| finite.map_or(place as f64, |numbers| numbers[place]);
        let points: Vec<(f64, f64)> =
            shares.iter().enumerate().map(|(place, &share)| (position(place), share)).collect();
        Ok(Some(Summary {
            frequency,
            moments: numbers
                .as_ref()
                .map(|numbers| moments(numbers, &shares, frequency, draws, totals.expected)),
            quantiles,
            bounds: if draws.is_none() { Some([0, last].map(value)) } else { totals.bounds },
            histogram: histogram(&points),
        }))
    }
}

/// The numbers are in ascending order, and their shares total 1.
fn moments(
    numbers: &[f64],
    shares: &[f64],
    frequency: f64,
    draws: Option<usize>,
    known: Option<f64>,
) -> [f64; 3] {
    let weighted = |term: &dyn Fn(f64) -> f64| {
        numbers.iter().zip(shares).map(|(&number, share)| share * term(number)).sum::<f64>()
    };
    let mean = weighted(&|number| number);
    let mean = if mean.is_finite() { mean.max(numbers[0]).min(numbers[numbers.len() - 1]) } else { mean };
    let expected = mean * frequency;
    match (draws, known) {
        (None, _) => [expected, 0.0, mean],
        (_, Some(known)) => [known, 0.0, mean],
        (Some(draws), None) => {
            let variance =
                frequency * (weighted(&|number| (number - mean).powi(2)) + (1.0 - frequency) * mean * mean);
            // Draws that all agree do not make it exact.
            let error = if variance == 0.0 {
                mean.abs().max(1.0) / draws as f64
            } else {
                (variance / (draws.max(2) - 1) as f64).sqrt()
            };
            [expected, error, mean]
        }
    }
}
