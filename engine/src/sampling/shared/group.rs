//! `karp_luby` and `fpras` for a group of rare answers: a lineage with one root state for each.

use super::rounds::{self, Plan, Share, SharedScorer, Terms};
use crate::control::{Control, Result, Ticker};
use crate::lineage::Lineage;
use crate::real::Real;
use crate::request::Method;
use crate::sampling::bounds::Interval;
use crate::sampling::choose::{Distributions, Samplers};
use crate::sampling::karp_luby::{self, KarpLuby};
use crate::sampling::problem::Problem;
use crate::sampling::random::Random;
use crate::sampling::stopping::Tally;
use crate::sampling::{average::Scorer, work};

struct Witnesses<'a> {
    sampler: &'a KarpLuby<'a>,
    problem: &'a Problem<'a>,
}

impl SharedScorer for Witnesses<'_> {
    const METHOD: Method = Method::KarpLuby;
    type Scratch = karp_luby::Scratch;

    fn scale(&self, answer: usize) -> Real {
        self.sampler.scales[answer]
    }

    fn bounds(&self, answer: usize) -> Interval {
        self.problem.bounds[answer]
    }

    fn batch_work(&self) -> f64 {
        self.sampler.batch_work()
    }

    fn scratch(&self, control: &dyn Control) -> Result<Self::Scratch> {
        self.sampler.scratch(control)
    }

    fn score(
        &self,
        scratch: &mut Self::Scratch,
        random: &mut Random,
        tallies: &mut [Tally],
        ticker: &mut Ticker<'_>,
    ) -> Result<()> {
        self.sampler.score_each(scratch, random, tallies, ticker)
    }
}

/// Estimates those of a lineage's root states for which sharing pays. That takes a decomposable circuit.
pub fn estimate_group(
    lineage: &Lineage,
    shares: &mut [Share],
    terms: &Terms,
    control: &dyn Control,
) -> Result<()> {
    let Some(problem) = &Problem::if_decomposable(lineage, control)? else { return Ok(()) };
    let mut wanted = Vec::new();
    for (answer, (share, bounds)) in (0..).zip(shares.iter_mut().zip(&problem.bounds)) {
        if bounds.high < terms.least {
            *share = Share::Unwanted;
        } else {
            wanted.push(answer);
        }
    }
    let distributions = Distributions::new(problem, control)?;
    let samplers = Samplers::new(problem, &distributions, terms.accuracy, &terms.options, control);
    let mut plan =
        Plan { total: (terms.work_alone() * wanted.len() as f64).min(work::LIMIT), ..Plan::default() };
    if terms.allows(Method::KarpLuby) && samplers.karp_luby()?.can_share() {
        let witnesses = Witnesses { sampler: samplers.karp_luby()?, problem };
        plan = rounds::plan(&witnesses, shares.len(), &wanted, plan.total, terms, control)?;
    }
    if terms.allows(Method::Fpras)
        && samplers.particle_work(plan.total)?.is_some_and(|work| work < plan.total)
    {
        wanted.iter().for_each(|&answer| shares[answer as usize] = Share::Unfinished);
        let reports = samplers.particles_for_each()?;
        for answer in wanted {
            shares[answer as usize] = Share::Estimated(reports[answer as usize].estimate);
        }
    } else if !plan.chosen.is_empty() {
        rounds::run(
            &mut Witnesses { sampler: samplers.karp_luby()?, problem },
            plan,
            shares,
            terms,
            control,
        )?;
    }
    Ok(())
}
