//! The steps of a call whose query is run on presences, and not turned into a circuit.

use ocqa_engine::circuit::{Circuit, StateId};
use ocqa_engine::control::{Control, filled, push};
use ocqa_engine::presence::Presence;
use ocqa_engine::real::Real;
use ocqa_engine::request::{Estimate, Method, Request, Semantics};

use super::evaluation::{Computation, Evaluation, PreparedQuery};
use crate::error::Result;
use crate::load::Conflicts;
use crate::load::Grounding;
use crate::pg;
use crate::pg::ffi::attempt::{self, Tolerate, attempt};
use crate::pg::value::row::Row;
use crate::pg::value::types::Type;
use crate::query::operators::Unplanned;
use crate::query::route::General;
use crate::query::whole_query::WholeQuery;
use crate::run::{Answers, Outcome, Repairs, Run};
use crate::values::RowSet;

pub fn notice_missing(request: &Request) {
    let message = format!(
        "the query was simulated, so an answer with a frequency below {} may be missing",
        request.accuracy.epsilon
    );
    pg::notice(
        &message,
        Some("A smaller epsilon finds rarer answers, and method => 'exact' lists all or fails."),
    );
}

impl<'a> PreparedQuery<'a> {
    /// Runs a query of the general routes, and has `add` collect its rows in what `new` makes for their types.
    /// `tracing` is as for [`Repairs::new`].
    ///
    /// Operators may evaluate an expression on rows that stand together in no repair. So if one fails, the
    /// query is run on each repair, and fails only if it does there.
    pub fn run<C>(
        &mut self,
        tracing: Option<usize>,
        new: impl Fn(Vec<Type>) -> C,
        add: impl Fn(&mut C, Row<'_>, Presence) -> Result<()>,
    ) -> Result<(C, Outcome<'a>)> {
        self.count_copies()?;
        let general = self.question.general.as_ref().expect("the query takes a general route");
        if !general.is_positive() {
            self.refuse_samplers()?;
        }
        let (query, host) = (general.query, self.host);
        let reason = match &general.tree {
            Err(Unplanned(construct)) => *construct,
            Ok(tree) => {
                let mut by_operators = || {
                    let (mut rows, repairs) =
                        (new(tree.root.types()), Repairs::new(&self.request, tracing, host));
                    let run =
                        Run::new(host, &mut self.conflicts, &self.function_watch, &self.request, repairs);
                    let outcome =
                        run.by_operators(tree, &mut |row, presence| add(&mut rows, row, presence))?;
                    Ok((rows, outcome))
                };
                let found = if attempt::is_possible() {
                    attempt(Tolerate::BadValues, by_operators)
                } else {
                    Some(by_operators()?)
                };
                if let Some(found) = found {
                    return self.function_watch.check(&mut self.catalog).map(|()| found);
                }
                self.conflicts = Conflicts::new(host, self.request.semantics);
                self.enter_relations(false)?;
                self.count_copies()?;
                "an expression that fails on some combination of rows"
            }
        };
        let whole = WholeQuery::new(query, &mut self.catalog, host)?;
        for keyed in whole.scans.iter().filter_map(|(_, atom)| atom.keyed()) {
            self.conflicts.count_copies(keyed)?;
        }
        let mut rows = new(query.outputs().into_iter().map(|output| output.of()).collect());
        let repairs = Repairs::new(&self.request, tracing, host);
        let run = Run::new(host, &mut self.conflicts, &self.function_watch, &self.request, repairs);
        let outcome = run.by_repairs(&whole, reason, &mut |row, presence| add(&mut rows, row, presence))?;
        self.function_watch.check(&mut self.catalog).map(|()| (rows, outcome))
    }

    fn refuse_samplers(&self) -> Result<()> {
        let (Some(general), method @ (Method::MonteCarlo | Method::KarpLuby | Method::Fpras)) =
            (&self.question.general, self.request.method)
        else {
            return Ok(());
        };
        Err(general
            .refusal(&format!("method {}", method.name()), "Use method => 'auto', 'exact' or 'simulation'.")
            .detail("No sampler can promise a relative error for such a query."))
    }

    /// Under `sequences` all blocks are read first, since each affects the chances of every other.
    fn count_copies(&mut self) -> Result<()> {
        for keyed in self.question.atoms().filter_map(|atom| atom.keyed()) {
            self.conflicts.count_copies(keyed)?;
        }
        if self.request.semantics == Semantics::Sequences {
            self.request.census = self.conflicts.census()?;
        }
        Ok(())
    }

    /// The answers and their presences. A Boolean query always has its one answer.
    pub fn answers(&mut self, tracing: Option<usize>) -> Result<(RowSet, Vec<Presence>, Outcome<'a>)> {
        let host = self.host;
        let new = |types| Answers::new(RowSet::new(host.equalities.encoders(types)));
        let (mut answers, mut outcome) =
            self.run(tracing, new, |answers, row, presence| answers.add(row, presence, host))?;
        if self.question.is_boolean() {
            answers.add(Row::EMPTY, Presence::NEVER, host)?;
        }
        let presences = answers.presences(&mut outcome, host)?;
        Ok((answers.rows, presences, outcome))
    }

    pub(super) fn evaluate_presences(&mut self) -> Result<Evaluation> {
        let (answers, presences, outcome) = match self.question.general {
            Some(_) => self.answers(None)?,
            None => self.simulate_circuit()?,
        };
        let (mut outcome, host, least) = (outcome, self.host, self.request.min_frequency);
        host.start_timing();
        if self.request.method != Method::Simulation
            && let Some((circuit, states)) = self.witnesses(&mut outcome, &presences)?
        {
            let estimates =
                ocqa_engine::answers::frequencies(&circuit, &self.conflicts.blocks, &self.request, host)?;
            return Ok(Evaluation { answers, states, estimates, computation: Computation::Witnesses });
        }
        self.refuse_samplers()?;
        let is_wanted = |estimate: &Estimate| {
            let reaches = estimate.frequency >= Real::from(least * (1.0 - 1e-12))
                && (least < 1.0 || estimate.certain != Some(false));
            self.question.is_boolean() || (reaches && !estimate.frequency.is_zero())
        };
        let found = outcome.estimates(&presences, &self.request, host)?;
        let (mut states, mut estimates) = (filled(StateId::TRUE, presences.len(), host)?, Vec::new());
        for ((state, estimate), _) in
            states.iter_mut().zip(found).zip(presences).filter(|(_, own)| *own != Presence::ALWAYS)
        {
            *state = StateId(estimates.len() as u32);
            push(&mut estimates, Some(estimate).filter(is_wanted), host)?;
        }
        host.answered(if outcome.has_drawn { Method::Simulation } else { Method::Exact });
        let says_so = estimates.iter().flatten().any(|estimate| estimate.method == Method::Simulation);
        if outcome.has_drawn
            && !says_so
            && !self.question.is_boolean()
            && least < self.request.accuracy.epsilon
        {
            notice_missing(&self.request);
        }
        let computation = Computation::Presences {
            draws: outcome.has_drawn.then(|| outcome.repairs.draws()),
            runs: outcome.runs,
        };
        Ok(Evaluation { answers, states, estimates, computation })
    }

    /// The circuit of the answers' witnesses and each answer's state in it, if the operators met no negation.
    fn witnesses(
        &self,
        outcome: &mut Outcome<'a>,
        presences: &[Presence],
    ) -> Result<Option<(Circuit, Vec<StateId>)>> {
        let is_positive = self.question.general.as_ref().is_some_and(General::is_positive);
        Ok(if is_positive && !outcome.has_drawn { outcome.repairs.to_circuit(presences)? } else { None })
    }

    /// Reads the data of a positive query into a circuit, on whichever route it takes. `function` needs that.
    pub fn ground_positive(&mut self, function: &str) -> Result<Grounding> {
        if self.question.general.is_none() {
            return Ok(self.ground()?.0);
        }
        let (answers, presences, mut outcome) = self.answers(None)?;
        match self.witnesses(&mut outcome, &presences)? {
            Some((circuit, states)) => Ok(Grounding { answers, states, circuit }),
            None => Err(self.question.refusal(function)),
        }
    }

    /// Evaluates the circuit of a union of conjunctive queries on the drawn repairs.
    fn simulate_circuit(&mut self) -> Result<(RowSet, Vec<Presence>, Outcome<'a>)> {
        let (grounding, mut repairs) =
            (self.ground_by_bags(None)?, Repairs::new(&self.request, None, self.host));
        repairs.learn(&self.conflicts.blocks, &self.request)?;
        let states = repairs.of_circuit(&grounding.circuit)?;
        let presence = |state: &StateId| {
            if *state == StateId::TRUE { Presence::ALWAYS } else { states[state.0 as usize] }
        };
        Ok((grounding.answers, grounding.states.iter().map(presence).collect(), Outcome::of(repairs)))
    }
}
