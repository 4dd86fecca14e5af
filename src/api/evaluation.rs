//! The steps that the functions share, from a query's text to its answers' frequencies.

use ocqa_engine::answers;
use ocqa_engine::circuit::StateId;
use ocqa_engine::request::{Estimate, Method, Request, Semantics};

use super::options::Options;
use crate::catalog::Catalog;
use crate::error::Result;
use crate::host::Host;
use crate::load::bags::Wanted;
use crate::load::{self, Conflicts, FunctionWatch, Grounding};
use crate::pg::ast::parse;
use crate::pg::ast::query::Query;
use crate::pg::{self, Oid};
use crate::query::{Functions, Question, vet};
use crate::values::RowSet;

/// Opens the catalog for some relations and the scope, and vets `query` and all views under them.
pub fn open_catalog<'a>(
    host: &'a Host,
    options: &'a Options,
    relations: &[Oid],
    query: Option<Query>,
) -> Result<(Catalog<'a>, Functions)> {
    let every_fact = options.request.semantics == Semantics::Subsets;
    let mut catalog = Catalog::open(host, &options.keys, every_fact, [relations, &options.scope].concat())?;
    catalog.weighted = options.weighted;
    let functions = vet(query.into_iter().chain(catalog.views()))?;
    Ok((catalog, functions))
}

pub fn notice_no_conflicts(subject: &str) {
    pg::notice(
        &format!(
            "{subject} can have conflicts; ocqa.declare_key gives a relation a key that its rows may break"
        ),
        None,
    );
}

/// A query that was understood, and the conflicts read for it so far.
pub struct PreparedQuery<'a> {
    pub host: &'a Host,
    pub question: Question,
    pub catalog: Catalog<'a>,
    pub function_watch: FunctionWatch,
    pub conflicts: Conflicts<'a>,
    pub request: Request,
    scope: &'a [Oid],
}

/// For each state of a circuit's root, its frequency if that is wanted.
pub type Estimates = Vec<Option<Estimate>>;

pub struct Evaluation {
    pub answers: RowSet,
    /// For each answer, its place in `estimates`; [`StateId::TRUE`] if no conflict touches it.
    pub states: Vec<StateId>,
    pub estimates: Estimates,
    pub computation: Computation,
}

/// How the frequencies were found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Computation {
    /// From a circuit by the decomposition, or by a join that PostgreSQL ran whole.
    Circuit { whole: bool },
    /// As that, but only certainty was decided.
    Certain { whole: bool },
    /// From a circuit of the witnesses that operators listed.
    Witnesses,
    /// With so many drawn repairs, if any counted; and if the query was run on each repair, how often and why.
    Presences { draws: Option<usize>, runs: Option<(usize, &'static str)> },
}

impl Evaluation {
    pub fn estimate(&self, answer: u32) -> Option<&Estimate> {
        match self.states[answer as usize] {
            StateId::TRUE => Some(&Estimate::CERTAIN),
            state => self.estimates[state.0 as usize].as_ref(),
        }
    }
}

impl<'a> PreparedQuery<'a> {
    pub fn new(host: &'a Host, sql: &[u8], options: &'a Options) -> Result<Self> {
        Self::open(host, parse::select(sql)?, options, true)
    }

    /// Without `running`, no row is read, and the question can only be looked at.
    pub fn open(host: &'a Host, query: Query, options: &'a Options, running: bool) -> Result<Self> {
        Self::open_for(host, query, options, running, |_| Ok(None))
    }

    /// For a summary, `identifying` says of each output whether it identifies a row.
    pub fn open_for(
        host: &'a Host,
        query: Query,
        options: &'a Options,
        running: bool,
        identifying: impl FnOnce(&mut Catalog<'a>) -> Result<Option<Vec<bool>>>,
    ) -> Result<Self> {
        let named: Vec<Oid> = query.relations().iter().map(|named| named.id).collect();
        let (mut catalog, functions) = open_catalog(host, options, &named, Some(query))?;
        catalog.running = running;
        let function_watch = FunctionWatch::new(functions);
        let identifying = identifying(&mut catalog)?;
        let question = Question::new(
            query,
            identifying.as_deref(),
            &mut catalog,
            running.then(|| function_watch.plan_options()),
            host,
        )?;
        let mut request = options.request.clone();
        if question.is_boolean() {
            request.min_frequency = 0.0;
        }
        let conflicts = Conflicts::new(host, request.semantics);
        Ok(Self { host, question, catalog, function_watch, conflicts, request, scope: &options.scope })
    }

    /// Enters the relations that count as the database, and takes their census for `counting`.
    pub fn enter_relations(&mut self, counting: bool) -> Result<()> {
        let mut relations: Vec<_> = self.question.atoms().filter_map(|atom| atom.keyed()).collect();
        // Labels follow this order, so that both general routes draw the same repairs.
        if self.question.general.is_some() {
            relations.sort_by_cached_key(|keyed| keyed.home.qualified_name());
        }
        for keyed in relations {
            self.conflicts.enter(keyed)?;
        }
        if self.conflicts.ledgers.is_empty() {
            notice_no_conflicts("no relation in the query");
        }
        if counting || self.request.semantics == Semantics::Sequences {
            self.conflicts.enter_named(self.scope, &mut self.catalog)?;
        }
        if counting {
            self.request.census = self.conflicts.census()?;
        }
        Ok(())
    }

    /// Takes the census if the frequencies depend on it, and makes sure that all was read soundly.
    /// Under `sequences` a block of two has the same chances in any database, and a larger one does not.
    fn finish_reading(&mut self) -> Result<()> {
        let larger = self.conflicts.ledgers.iter().any(|ledger| ledger.sizes().keys().any(|&size| size > 2));
        if self.request.semantics == Semantics::Sequences && larger {
            self.request.census = self.conflicts.census()?;
        }
        self.function_watch.check(&mut self.catalog)
    }

    /// Reads the data, and gives the frequencies too if PostgreSQL could run the join whole.
    ///
    /// That route is kept only when every answer is exact and cheap on it. So whatever is sampled is
    /// sampled from the decomposition's circuit, and a seed's result does not depend on the planner.
    pub fn ground(&mut self) -> Result<(Grounding, Option<Estimates>)> {
        assert!(self.question.general.is_none(), "only branches are grounded");
        if matches!(self.request.method, Method::Auto | Method::Exact)
            && let Some(grounding) =
                load::whole::ground(&self.question, false, &self.function_watch, &mut self.conflicts)?
        {
            self.finish_reading()?;
            self.host.start_timing();
            let estimates = answers::cheap_frequencies(
                &grounding.circuit,
                &self.conflicts.blocks,
                &self.request,
                self.host,
            )?;
            if estimates.is_some() {
                return Ok((grounding, estimates));
            }
        }
        Ok((self.ground_by_bags(None)?, None))
    }

    /// Reads the data for all answers, or for at least those whose outputs are `wanted`.
    pub fn ground_by_bags(&mut self, wanted: Option<Wanted<'_>>) -> Result<Grounding> {
        let grounding =
            load::bags::ground(&self.question, wanted, &self.function_watch, &mut self.conflicts)?;
        self.finish_reading()?;
        Ok(grounding)
    }
}
