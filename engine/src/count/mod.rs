//! How many repairs there are, and how many entail each answer.
//!
//! Every function here is for a semantics that [has a count](Semantics::has_count), and panics on
//! any other.

mod fraction;
mod polynomial;
mod union;

use std::f64::consts::LN_10;

use num_bigint::BigUint;
use num_traits::One;

use crate::answers;
use crate::blocks::{BlockId, Blocks, Census};
use crate::circuit::{Circuit, StateId};
use crate::control::{Control, Result, Stop, Ticker, filled};
use crate::exact::{Node, Plan};
use crate::extract::{Extract, Folded, width};
use crate::real::Real;
use crate::request::{Accuracy, Method, Request, Semantics};
use crate::semantics::{Odds, census_with};
use crate::sequences::Quadrature;
use fraction::Counter;
use polynomial::Calculator;

const TOO_MANY_DIGITS: Stop = Stop::TooLarge("the number of repairs has too many digits");

/// The exact search that a union's answers get before they are estimated.
const UNION_SEARCH: u64 = 2_000_000;
const UNION_SEARCH_PER_TUPLE: u64 = 64;

/// The decimal logarithm of the number of repairs, at any size.
pub fn repairs_log10(semantics: Semantics, census: &Census, control: &dyn Control) -> Result<f64> {
    let per_block: fn(f64) -> f64 = match semantics {
        Semantics::Repairs => |size| if size < 2.0 { 0.0 } else { (size + 1.0).log10() },
        Semantics::SubsetRepairs => |size| size.max(1.0).log10(),
        Semantics::Subsets => |size| size * std::f64::consts::LOG10_2,
        Semantics::Sequences => return Ok(Quadrature::new(census, 0, control)?.ln_count / LN_10),
        Semantics::Operations | Semantics::Trust => panic!("{} has no count", semantics.name()),
    };
    Ok(census.iter().fold(0.0, |sum, (&size, &count)| sum + count as f64 * per_block(size as f64)))
}

/// A counter and the number of repairs, unless that has more than `max_digits` digits.
fn start<'a>(
    semantics: Semantics,
    census: &'a Census,
    blocks: &'a Blocks,
    max_digits: u64,
    control: &'a dyn Control,
) -> Result<(Counter<'a>, BigUint)> {
    let excess = repairs_log10(semantics, census, control)? - max_digits as f64;
    if excess > 0.01 {
        return Err(TOO_MANY_DIGITS);
    }
    let mut counter = Counter::new(semantics, census, blocks, control)?;
    let total = counter.total()?;
    if excess > -0.01 && total >= Calculator::new(control).pow(&10u8.into(), max_digits)? {
        return Err(TOO_MANY_DIGITS);
    }
    Ok((counter, total))
}

/// The number of repairs; [`Stop::TooLarge`], at once, if it has more than `max_digits` digits.
pub fn repairs(
    semantics: Semantics,
    census: &Census,
    max_digits: u64,
    control: &dyn Control,
) -> Result<BigUint> {
    Ok(start(semantics, census, &Blocks::default(), max_digits, control)?.1)
}

/// For each answer that [`answers::frequencies`] returns, the number of repairs that entail it.
///
/// With [`Method::Exact`] it is exact; with any other it is the estimate times the total, rounded.
pub fn entailing(
    circuit: &Circuit,
    blocks: &Blocks,
    request: &Request,
    max_digits: u64,
    control: &dyn Control,
) -> Result<Vec<Option<(BigUint, Method)>>> {
    // Half of epsilon is kept for rounding an estimate to an integer.
    let accuracy = Accuracy { epsilon: request.accuracy.epsilon / 2.0, ..request.accuracy };
    let request = &Request { accuracy, ..request.clone() };
    let census = census_with(request, blocks, control)?;
    let (mut counter, total) = start(request.semantics, &census, blocks, max_digits, control)?;
    let odds = Odds::new(blocks, request, || width(circuit, control), control)?;
    let mut counts = filled(None, circuit.root().state_count(), control)?;
    let mut count_exactly = |plan: &Plan, solved: &[(StateId, Node)]| {
        if solved.is_empty() {
            return Ok(());
        }
        let values = plan.evaluate(&mut counter, &odds, control)?;
        for &(answer, node) in solved {
            let fraction = plan.value(node, &mut counter, &values)?;
            counts[answer.0 as usize] = Some((counter.count(fraction)?, Method::Exact));
        }
        Ok(())
    };
    let estimates = answers::observed(circuit, &odds, request, control, &mut count_exactly)?;
    let mut ticker = Ticker::new(control);
    for (count, estimate) in counts.iter_mut().zip(estimates) {
        ticker.tick(1)?;
        if let (None, Some(estimate)) = (&count, estimate) {
            ticker.tick(total.bits() as usize / 256)?;
            *count = Some((share(&total, estimate.frequency), estimate.method));
        }
    }
    Ok(counts)
}

/// The number of distinct answers of a union, in polynomial time; `None` if there are none.
///
/// Each output column is a block, and the request's semantics is `subset_repairs`. The circuit's root has
/// one state. Each branch is decomposable, and each of its witnesses has a fact of every block, always
/// in the same bag.
pub fn distinct_answers(
    circuit: &Circuit,
    blocks: &Blocks,
    request: &Request,
    max_digits: u64,
    control: &dyn Control,
) -> Result<Option<(BigUint, Method)>> {
    let count =
        |request: &Request| Ok(entailing(circuit, blocks, request, max_digits, control)?.swap_remove(0));
    if circuit.bags.len() == 1 {
        return count(request);
    }
    let size: usize = circuit.bags.iter().map(|bag| bag.tuple_count()).sum();
    let exact_budget = request.exact_budget.min(UNION_SEARCH + UNION_SEARCH_PER_TUPLE * size as u64);
    match count(&Request { method: Method::Exact, exact_budget, ..request.clone() }) {
        Err(Stop::ExactBudget | Stop::Memory) => {}
        exact => return exact,
    }
    let odds = Odds::new(blocks, request, || width(circuit, control), control)?;
    let root = circuit.root().tuple_range(StateId(0));
    let Folded::Open(extract) = Extract::of(circuit, root, |fact| odds.role(fact), control)? else {
        return count(request);
    };
    let (estimate, method) = union::estimate(&extract, blocks, request.accuracy, request.seed, control)?;
    let rows = (0..blocks.block_count() as u32).map(|block| Real::from(blocks.size(BlockId(block)) as f64));
    let total = repairs(request.semantics, &census_with(request, blocks, control)?, max_digits, control)?;
    Ok(Some((share(&total, (estimate / rows.product()).min(Real::ONE)), method)))
}

/// The integer nearest to a share of `total`, and at least 1, as the answer has a witness.
fn share(total: &BigUint, frequency: Real) -> BigUint {
    const DIGITS: i64 = f64::MANTISSA_DIGITS as i64 - 1;
    let (mantissa, exponent) = frequency.parts();
    let doubled = (total * (mantissa / f64::EPSILON) as u64) >> (DIGITS - exponent - 1);
    ((doubled + 1u8) >> 1u8).max(BigUint::one())
}
