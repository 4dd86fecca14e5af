//! Runs a whole query, and gives its answers' frequencies.

use ocqa_engine::control::{Control, filled, push};
use ocqa_engine::presence::{Presence, Simulation, Solver};
use ocqa_engine::real::Real;
use ocqa_engine::request::{Estimate, Method, Request};

use super::gaps::{GapIndex, Gaps};
use super::repairs::Repairs;
use super::state::{Domain, Run, Totals};
use super::table::{Groups, Steps};
use crate::error::Result;
use crate::host::Host;
use crate::pg::value::row::Row;
use crate::query::operators::{TotalsAt, Tree};
use crate::query::whole_query::WholeQuery;
use crate::values::RowSet;

/// All that a run leaves besides the rows.
pub struct Outcome<'a> {
    pub repairs: Repairs<'a>,
    pub gaps: Gaps,
    pub totals: Vec<Vec<Totals>>,
    pub totals_at: Vec<Option<TotalsAt>>,
    /// If the query was run on one repair after another: how often, and why.
    pub runs: Option<(usize, &'static str)>,
    /// Whether the result rests on the drawn repairs, so that rare rows may be missing.
    pub has_drawn: bool,
}

pub type Collect<'c> = dyn FnMut(Row<'_>, Presence) -> Result<()> + 'c;

impl<'a> Run<'a, '_> {
    pub fn by_operators(mut self, tree: &Tree, collect: &mut Collect<'_>) -> Result<Outcome<'a>> {
        let gaps = self
            .rows(&tree.root, &Domain::unit(self.host)?, &mut |_, _, row, presence| collect(row, presence))?;
        Ok(Outcome { totals_at: tree.totals.clone(), ..self.outcome(gaps) })
    }

    pub fn by_repairs(
        mut self,
        whole: &WholeQuery,
        reason: &'static str,
        collect: &mut Collect<'_>,
    ) -> Result<Outcome<'a>> {
        let (gaps, runs) = self.each_repair(whole, &mut |_, _, row, presence| collect(row, presence))?;
        Ok(Outcome { runs: Some((runs, reason)), ..self.outcome(gaps) })
    }

    fn outcome(self, gaps: Gaps) -> Outcome<'a> {
        Outcome { has_drawn: !gaps.is_empty(), gaps, totals: self.totals, ..Outcome::of(self.repairs) }
    }
}

/// Distinct rows, with the presences of their copies.
pub struct Answers {
    pub rows: RowSet,
    certain: Vec<bool>,
    answer_of: Vec<u32>,
    presences: Vec<Presence>,
}

impl Answers {
    /// `rows` is empty.
    pub fn new(rows: RowSet) -> Self {
        Self { rows, certain: Vec::new(), answer_of: Vec::new(), presences: Vec::new() }
    }

    pub fn add(&mut self, row: Row<'_>, presence: Presence, host: &Host) -> Result<()> {
        let answer = self.rows.intern(row, host)?;
        if answer as usize == self.certain.len() {
            push(&mut self.certain, false, host)?;
        }
        self.certain[answer as usize] |= presence == Presence::ALWAYS;
        if !self.certain[answer as usize] {
            push(&mut self.answer_of, answer, host)?;
            push(&mut self.presences, presence, host)?;
        }
        Ok(())
    }

    /// The presence of each answer.
    pub fn presences(&self, outcome: &mut Outcome<'_>, host: &Host) -> Result<Vec<Presence>> {
        let (types, mut steps) = (self.rows.types(), Steps::new(host));
        let mut gaps = GapIndex::new(&outcome.gaps, &(0..types.len()).collect::<Vec<_>>(), &types, host);
        let mut presences = filled(Presence::ALWAYS, self.rows.len(), host)?;
        let copies = Groups::new(&self.answer_of, self.rows.len(), host)?;
        for answer in self.rows.numbers().filter(|&answer| !self.certain[answer as usize]) {
            let unseen = steps.run(|| gaps.touches(0, self.rows.row(answer)))?.then_some(Presence::UNSEEN);
            let own = copies.get(answer as usize).iter().map(|&copy| self.presences[copy as usize]);
            presences[answer as usize] = outcome.repairs.or(own.chain(unseen))?;
        }
        Ok(presences)
    }
}

impl<'a> Outcome<'a> {
    /// For presences that list every answer.
    pub fn of(repairs: Repairs<'a>) -> Self {
        let (gaps, totals, totals_at, runs, has_drawn) = Default::default();
        Self { repairs, gaps, totals, totals_at, runs, has_drawn }
    }

    /// The frequency of each presence: exact where that is cheap, and else its share of the drawn repairs.
    pub fn estimates(
        &mut self,
        presences: &[Presence],
        request: &Request,
        host: &Host,
    ) -> Result<Vec<Estimate>> {
        let open = presences.iter().filter(|&&presence| presence != Presence::ALWAYS).count();
        let (mut solver, mut simulation) =
            (self.repairs.effort(open).map(Solver::new), Simulation::new(request.accuracy));
        let (mut estimates, mut drawn) = (filled(Estimate::CERTAIN, presences.len(), host)?, None);
        for (done, (estimate, &presence)) in estimates.iter_mut().zip(presences).enumerate() {
            if done % 64 == 0 {
                host.progress("answers", done as u64, presences.len() as u64);
                host.poll()?;
            }
            let chance = match (presence, &mut solver) {
                (Presence::ALWAYS, _) => continue,
                (Presence::NEVER, _) => {
                    *estimate = Estimate::IMPOSSIBLE;
                    continue;
                }
                (_, Some(solver)) => solver.chance(&mut self.repairs, presence)?,
                (_, None) => None,
            };
            *estimate = match chance {
                Some(chance) if chance.fails.is_zero() => Estimate::CERTAIN,
                Some(chance) => Estimate::exact(chance.holds.min(Real::ONE), Some(false)),
                None => {
                    let cases = match &mut drawn {
                        Some(cases) => cases,
                        None => drawn.insert(self.repairs.drawn(&[])?),
                    };
                    simulation.estimate(self.repairs.mask(cases, presence)?.count(), cases.count())
                }
            };
            self.has_drawn |= estimate.method == Method::Simulation;
        }
        Ok(estimates)
    }
}
