//! The route that follows a decomposition, and never forms the whole join.

use ocqa_engine::control::filled;
use ocqa_engine::decompose::{Decomposition, VariableId, decompose};
use ocqa_engine::join::{Table, Union};

use super::atoms::Reader;
use super::domains::Domains;
use super::on_facts::OnFacts;
use super::{Conflicts, FunctionWatch, Grounding, expressions};
use crate::error::Result;
use crate::host::Host;
use crate::query::shape::{Purpose, Shape};
use crate::query::{Branch, Question};
use crate::values::RowSet;

pub fn plan(branch: &Branch, purpose: Purpose, host: &Host) -> Result<(Shape, Decomposition)> {
    let shape = Shape::new(branch, purpose, host)?;
    let decomposition = decompose(&shape.hypergraph(), host)?;
    Ok((shape, decomposition))
}

/// Given an output's place and some values of it, marks those that are wanted.
pub type Wanted<'a> = &'a dyn Fn(usize, &RowSet) -> Result<Vec<bool>>;

/// The circuit of all answers, or of at least those whose outputs are `wanted`.
pub fn ground(
    question: &Question,
    wanted: Option<Wanted<'_>>,
    function_watch: &FunctionWatch,
    conflicts: &mut Conflicts<'_>,
) -> Result<Grounding> {
    let host = conflicts.host;
    let mut branches = Branches::new(question, function_watch, host);
    conflicts.project(question);
    for branch in &question.branches {
        let (shape, decomposition) = plan(branch, Purpose::List, host)?;
        let reader = Reader { branch, shape: &shape, function_watch };
        let mut grounds = OnFacts::with_trial(branch);
        let Some((mut tables, domains)) = reader.read(&mut grounds, conflicts)? else { continue };
        for (place, output) in shape.outputs.iter().enumerate() {
            let (Some(wanted), Some(column)) = (wanted, output.as_column()) else { continue };
            let variable = VariableId(column.item as u32);
            let allowed = wanted(place, domains.of(variable))?;
            tables.iter_mut().try_for_each(|table| table.restrict(variable, &allowed, host))?;
        }
        grounds.finish_by_trial(&mut tables, &decomposition, &shape.answer, conflicts)?;
        branches.add(tables, &decomposition, Root::Best, &shape, &domains)?;
    }
    branches.finish()
}

/// Which bag of a decomposition is the circuit's root.
pub(super) enum Root {
    Given,
    Best,
}

/// The branches that were joined so far, and their answers.
pub(super) struct Branches<'a> {
    host: &'a Host,
    function_watch: &'a FunctionWatch,
    answers: RowSet,
    union: Union,
}

impl<'a> Branches<'a> {
    pub fn new(question: &Question, function_watch: &'a FunctionWatch, host: &'a Host) -> Self {
        Self { host, function_watch, answers: question.answer_set(host), union: Union::default() }
    }

    pub fn add(
        &mut self,
        tables: Vec<Table>,
        tree: &Decomposition,
        root: Root,
        shape: &Shape,
        domains: &Domains,
    ) -> Result<()> {
        let host = self.host;
        let joined = match root {
            Root::Given => self.union.join(tables, tree, &shape.answer, host)?,
            Root::Best => self.union.join_from_best_root(tables, tree, &shape.answer, host)?,
        };
        let mut numbers = filled(0, joined.values.len(), host)?;
        expressions::evaluate(
            &joined.values,
            &shape.outputs,
            domains,
            self.function_watch,
            host,
            |row, answer| {
                numbers[row] = self.answers.intern(answer, host)?;
                Ok(())
            },
        )?;
        self.union.add(joined, numbers);
        Ok(())
    }

    pub fn finish(self) -> Result<Grounding> {
        let (circuit, states) = self.union.finish(self.answers.len(), self.host)?;
        Ok(Grounding { answers: self.answers, states, circuit })
    }
}
