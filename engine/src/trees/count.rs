//! The choice between the exact count and an estimate, and estimates as whole numbers.

use num_bigint::BigUint;

use super::automaton::{Automaton, Binary, Kind, Size};
use super::schedule::{Schedule, TOO_LONG};
use super::sizes::Sizes;
use super::{exact, words};
use crate::control::{Control, Result, Stop};
use crate::real::Real;
use crate::request::{Accuracy, Estimate, Method, Request};
use crate::sampling::{self, Options, work};

/// The most nodes of a tree.
pub const MOST_NODES: usize = 100_000;
/// The exact work that `auto` spends before it asks what an estimate would cost.
const FIRST_TRY: u64 = 1_000_000;
/// An estimate has this many decimal digits, and zeros after them.
const DIGITS: u32 = 15;
const TOO_MANY_DIGITS: Stop = Stop::TooLarge("the count has more digits than its type holds");

/// `low <= value <= high`, and the interval holds the count with probability `1 - delta`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Count {
    pub value: BigUint,
    pub low: BigUint,
    pub high: BigUint,
    /// [`Method::Exact`] or [`Method::Fpras`].
    pub method: Method,
}

impl Count {
    fn exact(value: BigUint) -> Self {
        Self { low: value.clone(), high: value.clone(), value, method: Method::Exact }
    }
}

/// The number of distinct trees of a size that the automaton accepts, unless it has more than
/// `most_digits` decimal digits. A count of 0 is exact under every method.
///
/// Of the request it reads the accuracy, the seed, the exact budget, the threads and the method,
/// where any but [`Method::Exact`] and [`Method::Fpras`] leaves the choice open.
pub fn count(
    automaton: &Automaton,
    size: Size,
    request: &Request,
    most_digits: u64,
    control: &dyn Control,
) -> Result<Count> {
    if size.largest() > MOST_NODES {
        return Err(Stop::TooLarge("a tree has more than 100000 nodes"));
    }
    let found = count_binary(&Binary::new(automaton, control)?, size, request, most_digits, control)?;
    let is_near_limit = found.high.bits() > 3 * most_digits;
    if is_near_limit && found.high >= BigUint::from(10u8).pow(most_digits as u32) {
        return Err(TOO_MANY_DIGITS);
    }
    Ok(found)
}

fn count_binary(
    binary: &Binary,
    size: Size,
    request: &Request,
    most_digits: u64,
    control: &dyn Control,
) -> Result<Count> {
    if request.method == Method::Exact {
        return exact::count(binary, size, request.exact_budget, control).map(Count::exact);
    }
    let is_auto = request.method != Method::Fpras;
    let try_exact = |budget: u64| match exact::count(binary, size, budget.min(request.exact_budget), control)
    {
        Err(Stop::ExactBudget | Stop::Memory | Stop::TooLarge(_)) => control.poll().map(|()| None),
        outcome => outcome.map(|value| Some(Count::exact(value))),
    };
    if is_auto && let Some(found) = try_exact(FIRST_TRY)? {
        return Ok(found);
    }
    // The exact count gets a quarter of the estimate's work, and all of its budget if there is no estimate.
    let (mut tried, mut exact) = (false, None);
    let mut goes_on = |work: f64| {
        let budget = (work / 4.0 / work::UNIT) as u64;
        tried = budget >= request.exact_budget;
        if is_auto && budget > FIRST_TRY {
            exact = try_exact(budget)?;
        }
        Ok(exact.is_none())
    };
    match estimate(binary, size, request, most_digits, &mut goes_on, control) {
        Ok(found) => Ok(found.or(exact).expect("only an exact count stops the estimate")),
        Err(stop @ (Stop::Memory | Stop::TooLarge(_))) if is_auto && !tried && stop != TOO_MANY_DIGITS => {
            try_exact(u64::MAX)?.ok_or(stop)
        }
        Err(stop) => Err(stop),
    }
}

/// Runs `fpras`, if `goes_on` agrees once it has seen the forecast of the work.
fn estimate(
    binary: &Binary,
    size: Size,
    request: &Request,
    most_digits: u64,
    goes_on: &mut dyn FnMut(f64) -> Result<bool>,
    control: &dyn Control,
) -> Result<Option<Count>> {
    let sizes = Sizes::new(binary, size, control)?;
    let bounds = sizes.bounds;
    if bounds.high.is_zero() {
        return Ok(Some(Count::exact(BigUint::ZERO)));
    }
    if bounds.low.log10() >= most_digits as f64 {
        return Err(TOO_MANY_DIGITS);
    }
    // Rounding to a whole number adds at most 1/2 to an error, and at most doubles it.
    let Accuracy { epsilon, delta } = request.accuracy;
    let epsilon = (epsilon - (Real::from(0.5) / bounds.low).to_f64()).max(epsilon / 2.0) * (1.0 - 1e-6);
    let accuracy = Accuracy { epsilon, delta };
    let options = Options { threads: request.threads, ..Options::new(request.seed) };
    // The bounds took a pass; `auto` may spend what a short estimate would have.
    let least_work = 1e3 * sizes.tuples * work::SCALAR;
    let mut center = bounds.without_samples(epsilon, least_work);
    let mut found = Ok(None);
    if center.is_none() {
        let mut samples = |work: f64| {
            center = bounds.without_samples(epsilon, work);
            Ok(center.is_none() && goes_on(work)?)
        };
        found = by_particles(binary, &sizes, accuracy, options, &mut samples, control);
    }
    if let Err(Stop::Memory | Stop::TooLarge(_)) = found {
        control.poll()?;
        center = bounds.center(epsilon);
    }
    let found = match center {
        Some(center) => goes_on(least_work)?.then(|| bounds.estimate(center, Method::Fpras)),
        None => found?,
    };
    if found.is_some_and(|found| found.low.log10() >= most_digits as f64) {
        return Err(TOO_MANY_DIGITS);
    }
    Ok(found.map(whole_numbers))
}

fn whole_numbers(found: Estimate) -> Count {
    // The number, in halves and rounded down.
    let halves = |number: Real| {
        let (mantissa, exponent) = number.parts();
        let (digits, shift) = (BigUint::from((mantissa / f64::EPSILON) as u64), exponent + 1 - 52);
        if shift >= 0 { digits << shift } else { digits >> -shift }
    };
    let unit = BigUint::from(10u8).pow((found.low.log10().max(0.0) as u32 + 1).saturating_sub(DIGITS));
    let value = (halves(found.frequency) + &unit) / (2u8 * &unit) * &unit;
    let low = (halves(found.low) + 1u8) / (2u8 * &unit) * &unit;
    let high = (halves(found.high) / 2u8 + &unit - 1u8) / &unit * &unit;
    Count { low: low.min(value.clone()), high: high.max(value.clone()), value, method: Method::Fpras }
}

/// An estimate of the count, in the place of the frequency, if `goes_on` agrees once it has seen the forecast.
fn by_particles(
    binary: &Binary,
    sizes: &Sizes,
    accuracy: Accuracy,
    options: Options,
    goes_on: &mut dyn FnMut(f64) -> Result<bool>,
    control: &dyn Control,
) -> Result<Option<Estimate>> {
    if binary.has(Kind::Binary) {
        let schedule = Schedule::new(binary, sizes, accuracy, options, control)?;
        return goes_on(schedule.work)?.then(|| schedule.estimate(control)).transpose();
    }
    let (lineage, all) = words::lineage(binary, sizes, control)?;
    let count = |share: Real| sizes.bounds.clamp(share * all);
    match sampling::particles_if(&lineage, accuracy, &options, goes_on, control) {
        Err(work::TOO_LONG) => Err(TOO_LONG),
        found => Ok(found?.map(|found| Estimate {
            frequency: count(found.frequency),
            low: count(found.low * Real::from(1.0 - 1e-10)),
            high: count(found.high * Real::from(1.0 + 1e-10)),
            ..found
        })),
    }
}
