//! Runs a query on its route, and gives its answers with their frequencies and certainty.

use ocqa_engine::answers;
use ocqa_engine::request::Method;

use super::certain;
use super::evaluation::{Computation, Evaluation, PreparedQuery};
use crate::error::Result;

impl PreparedQuery<'_> {
    pub fn evaluate(&mut self) -> Result<Evaluation> {
        if self.question.general.is_some() || self.request.method == Method::Simulation {
            return self.evaluate_presences();
        }
        if self.request.min_frequency >= 1.0
            && let Some(evaluation) = certain::alone(self)?
        {
            return Ok(evaluation);
        }
        let (grounding, estimates) = self.ground()?;
        let computation = Computation::Circuit { whole: estimates.is_some() };
        self.host.start_timing();
        let estimate =
            || answers::frequencies(&grounding.circuit, &self.conflicts.blocks, &self.request, self.host);
        let estimates = estimates.map_or_else(estimate, Ok)?;
        let mut evaluation =
            Evaluation { answers: grounding.answers, states: grounding.states, estimates, computation };
        drop(grounding.circuit);
        certain::complete(self, &mut evaluation)?;
        Ok(evaluation)
    }
}
