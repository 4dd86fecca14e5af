//! Estimates of one answer's frequency to a relative error: `monte_carlo`, `karp_luby`, `fpras`,
//! and the choice among them.
//!
//! Each gives `Pr(|estimate - true| <= epsilon * true) >= 1 - delta`, and each works on 512 samples
//! at a time, one in each bit lane. docs/internals/algorithm.md has the proofs.

mod average;
pub(crate) mod bounds;
mod choose;
mod draws;
pub(crate) mod fpras;
mod gates;
mod karp_luby;
pub(crate) mod lanes;
mod mixture;
mod monte_carlo;
mod options;
mod problem;
pub(crate) mod random;
pub(crate) mod shared;
pub(crate) mod stopping;
#[cfg(test)]
mod tests;
pub(crate) mod vector;
mod witnesses;
pub(crate) mod work;
pub(crate) mod workers;

use self::choose::{Distributions, Form, Samplers};
pub use self::lanes::Isa;
pub use self::options::{Options, Report};
use self::problem::Problem;
pub(crate) use self::stopping::RESERVE;
pub use self::witnesses::WITNESS_LIMIT;
pub use self::work::Phase;
use crate::control::{Control, Result};
use crate::lineage::Lineage;
use crate::real::Real;
use crate::request::{Accuracy, Estimate, Method};

/// Estimates a frequency by a named sampler, or under [`Method::Auto`] by the quickest.
///
/// The result is [`Estimate::IMPOSSIBLE`] if every witness holds two facts of one block. Otherwise
/// it is above 0, and `certain` is left open. A sampler that would take more than about a day
/// stops early with [`Stop::TooLarge`](crate::control::Stop::TooLarge).
pub fn estimate(
    lineage: &Lineage,
    method: Method,
    accuracy: Accuracy,
    seed: u64,
    threads: usize,
    control: &dyn Control,
) -> Result<Estimate> {
    Ok(report(lineage, method, accuracy, &Options { threads, ..Options::new(seed) }, control)?.estimate)
}

/// [`estimate`], with the options and figures that tests and benchmarks need.
pub fn report(
    lineage: &Lineage,
    method: Method,
    accuracy: Accuracy,
    options: &Options,
    control: &dyn Control,
) -> Result<Report> {
    debug_assert_ne!(method, Method::Exact, "not a sampler");
    let Some(mut problem) = Problem::new(lineage, control)? else {
        return Ok(Report::new(Estimate::IMPOSSIBLE, 0));
    };
    let mut method = method;
    if problem.weighed.is_none() {
        match method {
            Method::MonteCarlo => {}
            Method::KarpLuby | Method::Fpras => problem = problem.listed(usize::MAX, control)?,
            Method::Auto | Method::Exact | Method::Simulation => {
                match choose::form(&problem, accuracy, options, control)? {
                    Form::List(list) => problem = list,
                    Form::Circuit { .. } => method = Method::MonteCarlo,
                }
            }
        }
    }
    Samplers::new(&problem, &Distributions::new(&problem, control)?, accuracy, options, control).run(method)
}

/// Runs `fpras` on a decomposable lineage, if `goes_on` agrees once it has seen the forecast of the work.
pub(crate) fn particles_if(
    lineage: &Lineage,
    accuracy: Accuracy,
    options: &Options,
    goes_on: &mut dyn FnMut(f64) -> Result<bool>,
    control: &dyn Control,
) -> Result<Option<Estimate>> {
    let problem = Problem::if_decomposable(lineage, control)?.expect("the lineage is decomposable");
    let distributions = Distributions::new(&problem, control)?;
    let samplers = Samplers::new(&problem, &distributions, accuracy, options, control);
    let work = samplers.particle_work(work::LIMIT)?.unwrap_or(work::LIMIT);
    goes_on(work)?.then(|| Ok(samplers.run(Method::Fpras)?.estimate)).transpose()
}

/// A lower and an upper bound that hold for certain. Both are 0 if the answer is impossible.
pub fn bounds(lineage: &Lineage, control: &dyn Control) -> Result<(Real, Real)> {
    Ok(Problem::new(lineage, control)?
        .map_or((Real::ZERO, Real::ZERO), |problem| (problem.root().low, problem.root().high)))
}

/// A forecast of what [`estimate`] takes under [`Method::Auto`] on one thread, in units of about
/// one hash look-up. It depends on the arguments alone, and takes a small share of that itself.
pub fn cost(lineage: &Lineage, accuracy: Accuracy, control: &dyn Control) -> Result<u64> {
    let Some(mut problem) = Problem::new(lineage, control)? else {
        return Ok(0);
    };
    let options = Options::new(0);
    let units = |problem: &Problem<'_>, work: f64| ((work + problem.set_up_work()) / work::UNIT) as u64;
    if problem.weighed.is_none() {
        match choose::form(&problem, accuracy, &options, control)? {
            Form::List(list) => problem = list,
            Form::Circuit { work } => return Ok(units(&problem, work)),
        }
    }
    match Samplers::new(&problem, &Distributions::new(&problem, control)?, accuracy, &options, control)
        .choose()
    {
        Err(work::TOO_LONG) => Ok(u64::MAX),
        choice => Ok(units(&problem, choice?.work)),
    }
}
