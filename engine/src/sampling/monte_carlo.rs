//! `monte_carlo`: draw a repair in each lane, and score 1 where the answer holds.
//!
//! It needs about `1 / frequency` samples for each one that scores, and works on any circuit.

use super::average::Scorer;
use super::draws::{self, Batch, Distribution};
use super::gates::Gates;
use super::lanes::{Isa, LANES, Lanes};
use super::problem::Problem;
use super::random::{Choices, Random};
use super::stopping::Tally;
use super::work;
use crate::control::{Control, Result, Ticker};
use crate::real::Real;
use crate::request::Method;

pub struct MonteCarlo<'a> {
    isa: Isa,
    gates: &'a Gates,
    distribution: &'a Distribution,
    components: Choices,
    component_count: usize,
    batch_work: f64,
}

impl<'a> MonteCarlo<'a> {
    pub fn new(
        isa: Isa,
        problem: &'a Problem<'a>,
        distribution: &'a Distribution,
        control: &dyn Control,
    ) -> Result<Self> {
        let (gates, component_count) = (&problem.gates, problem.components().len());
        let mut batch_work = distribution.repair_work(gates);
        let mut components = Choices::default();
        if component_count > 1 {
            let mut weights: Vec<_> = problem.components().iter().map(|part| part.weight.to_f64()).collect();
            components.push(&mut weights, control)?;
            batch_work += LANES as f64 * work::PICK;
        }
        Ok(Self { isa, gates, distribution, components, component_count, batch_work })
    }

    /// The lanes that have the answer, in a batch that was scored.
    pub fn answer(&self, batch: &Batch) -> Lanes {
        batch.wires[self.gates.wire_count() - 1]
    }
}

impl Scorer for MonteCarlo<'_> {
    const METHOD: Method = Method::MonteCarlo;
    type Scratch = Batch;

    fn scale(&self) -> Real {
        Real::ONE
    }

    fn batch_work(&self) -> f64 {
        self.batch_work
    }

    fn scratch(&self, control: &dyn Control) -> Result<Batch> {
        Batch::new(self.gates, control)
    }

    fn score(&self, batch: &mut Batch, random: &mut Random, ticker: &mut Ticker<'_>) -> Result<Tally> {
        batch.draw_components(self.isa, &self.components, self.component_count, random);
        let hits = f64::from(draws::hits(self.isa, self.gates, self.distribution, batch, random, ticker)?);
        Ok(Tally { count: LANES as f64, sum: hits, squares: hits })
    }

    fn variance(mean: f64, _seen: &Tally) -> f64 {
        mean * (1.0 - mean)
    }
}
