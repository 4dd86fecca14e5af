//! Estimates the number of distinct answers of a union, in polynomial time.
//!
//! Each output column is a block, and each witness holds one fact of every block: it spells out an
//! answer. The branches are decomposable, but their union is not. docs/internals/counting.md has the proofs.

mod circuit;
mod particles;
#[cfg(test)]
mod tests;

use rand::SeedableRng;

use crate::blocks::Blocks;
use crate::control::{Control, Result, Stop, Ticker, push};
use crate::extract::Extract;
use crate::order::mix;
use crate::real::Real;
use crate::request::{Accuracy, Method};
use crate::sampling::fpras::catoni;
use crate::sampling::stopping::{Rule, Tally};
use circuit::{Answers, Random};
use particles::Particles;

const BATCH: usize = 32;
/// More draws than this would take about a day.
const MOST_DRAWS: f64 = 1e12;

/// A number that is within the accuracy also once it is rounded to an integer.
pub(super) fn estimate(
    extract: &Extract,
    blocks: &Blocks,
    accuracy: Accuracy,
    seed: u64,
    control: &dyn Control,
) -> Result<(Real, Method)> {
    let mut answers = Answers::new(&extract.circuit, blocks, control)?;
    let mut random = Random::seed_from_u64(mix(mix(seed) ^ extract.hash));
    let rounding = (Real::from(0.5) / answers.at_least).to_f64();
    let epsilon = (accuracy.epsilon - rounding).max(accuracy.epsilon / 2.0);
    let accuracy = Accuracy { epsilon, delta: accuracy.delta / 2.0 };
    let particles = Particles::new(&extract.circuit);
    // A witness takes a draw in every bag, so this is no more work than the particles will be.
    let states: usize = extract.circuit.bags.iter().map(|bag| bag.state_count()).sum();
    let draws = catoni::runs(accuracy, particles.variance) * particles.quota * states as f64;
    let patience = (draws / extract.circuit.bags.len() as f64).min(MOST_DRAWS);
    if catoni::runs(accuracy, 0.0) / epsilon > MOST_DRAWS {
        return Err(Stop::TooLarge("counting at this epsilon would take more than a day"));
    }
    match by_witnesses(&mut answers, accuracy, patience, &mut random, control)? {
        Some(count) => Ok((count, Method::KarpLuby)),
        None if draws > MOST_DRAWS => {
            Err(Stop::TooLarge("counting at this epsilon would take more than a day"))
        }
        None => Ok((by_particles(&particles, &mut answers, accuracy, &mut random, control)?, Method::Fpras)),
    }
}

/// Draws witnesses, and scores each by one over the number that its answer has. `None` after `patience` draws.
fn by_witnesses(
    answers: &mut Answers<'_>,
    accuracy: Accuracy,
    patience: f64,
    random: &mut Random,
    control: &dyn Control,
) -> Result<Option<Real>> {
    let (all, mut ticker) = (answers.witnesses(), Ticker::new(control));
    let mut rule = Rule::new(accuracy);
    while rule.seen.count < patience {
        let mut scores = Tally::default();
        for _ in 0..BATCH {
            answers.draw_witness(random, &mut ticker)?;
            let score = (Real::ONE / answers.evaluate(&mut ticker)?.witnesses).to_f64();
            scores += Tally { count: 1.0, sum: score, squares: score * score };
        }
        rule.add(scores);
        if let Some(mean) = rule.verdict() {
            return Ok(Some((all * Real::from(mean)).max(answers.at_least)));
        }
    }
    Ok(None)
}

fn by_particles(
    particles: &Particles,
    answers: &mut Answers<'_>,
    accuracy: Accuracy,
    random: &mut Random,
    control: &dyn Control,
) -> Result<Real> {
    let (count, mut runs) = (catoni::runs(accuracy, particles.variance) as u64, Vec::new());
    for done in 0..count {
        control.progress("counting answers", done, count);
        push(&mut runs, particles.run(answers, random, control)?, control)?;
    }
    let mean = catoni::mean(&runs, accuracy.epsilon, particles.variance, control)?;
    Ok(mean.clamp(answers.at_least, answers.witnesses().max(answers.at_least)))
}
