//! One random repair.
//!
//! Every random choice is a hash of the seed and of labels, so a seed draws the same repair however
//! the facts are numbered.

use crate::blocks::{BlockId, Blocks, FactId};
use crate::control::{Control, Result, Ticker, filled};
use crate::order::mix;
use crate::request::{Request, Semantics};
use crate::semantics::Odds;

#[derive(Clone, Copy)]
enum Choice {
    Component,
    Empty,
    Fact,
}

/// A uniform number in (0, 1).
fn uniform(seed: u64, choice: Choice, label: u64) -> f64 {
    let bits = mix(mix(mix(seed) ^ choice as u64) ^ mix(label));
    ((bits >> 12) as f64 + 0.5) * f64::EPSILON
}

/// The fact that each block keeps in one repair drawn from the semantics.
pub fn outcomes(blocks: &Blocks, request: &Request, control: &dyn Control) -> Result<Vec<Option<FactId>>> {
    let odds = Odds::new(blocks, request, || Ok(0), control)?;
    let mut left = uniform(request.seed, Choice::Component, 0);
    let drawn = odds.weights.iter().position(|weight| {
        left -= weight.to_f64();
        left < 0.0
    });
    let component = drawn.unwrap_or(odds.weights.len() / 2);

    let mut ticker = Ticker::new(control);
    let mut kept = filled(None, blocks.block_count(), control)?;
    for (block, kept) in (0..).map(BlockId).zip(&mut kept) {
        let is_uneven = request.semantics == Semantics::Trust || blocks.weights(block).is_some();
        // A race of exponential clocks picks each fact in proportion to its rate.
        let (mut some, mut first) = (0.0, (f64::INFINITY, None));
        for fact in blocks.range(block).map(FactId) {
            ticker.tick(1)?;
            let stay = odds.stay(fact, component);
            let luck = uniform(request.seed, Choice::Fact, blocks.fact(fact).label);
            let time = if is_uneven { -luck.ln() / stay } else { luck };
            some += stay;
            if time < first.0 {
                first = (time, Some(fact));
            }
        }
        if !odds.can_empty(block) || uniform(request.seed, Choice::Empty, odds.label(block)) < some {
            *kept = first.1;
        }
    }
    Ok(kept)
}
