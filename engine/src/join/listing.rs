//! Keeps the cost of listing answers polynomial in their number.
//!
//! A decomposition takes answer variables as constants, so two bags may share one that the bags
//! between them lack. Semi-joins then leave output values that are part of no answer, and those
//! multiply on their way up. A second decomposition, with the answer variables as variables, lists
//! the answers without that waste, and the list then filters the states. But it may be much wider. So
//! the two take turns, each with about the work that the other has had. Either way an answer gets
//! the same states.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};

use super::build::{Joined, build, reduced_bags};
use super::relation::Relation;
use super::root;
use super::table::Table;
use crate::circuit::Circuit;
use crate::control::{Control, Result, Stop, Ticker};
use crate::decompose::{Hypergraph, Node, VariableId, decompose};

/// Work for each row of the bags before the answers are first listed apart.
const HEAD_START: usize = 32;
/// Polls that listing takes for each table, however small.
const POLLS_PER_TABLE: usize = 32;

/// Adds the bags of one conjunctive query to `circuit`, except for the root, which it returns.
pub(super) fn join(
    circuit: &mut Circuit,
    mut tables: Vec<Table>,
    nodes: &[Node],
    answer: &[VariableId],
    moves_root: bool,
    control: &dyn Control,
) -> Result<Joined> {
    let rooted_bags = |tables| {
        let bags = reduced_bags(tables, nodes, answer, control)?;
        if moves_root { root::best(nodes, bags, answer, control) } else { Ok((nodes.to_vec(), bags)) }
    };
    let apart: Vec<_> = answer.iter().copied().filter(|&v| !is_connected(v, &tables, nodes)).collect();
    if apart.is_empty() {
        let (nodes, bags) = rooted_bags(tables)?;
        return build(circuit, bags.into_iter().map(Cow::Owned).collect(), &nodes, answer, None, control);
    }
    for variable in apart {
        agree_on(variable, &mut tables, control)?;
    }
    let relations = tables.iter().map(|table| table.relation.project(|_| true, control));
    let relations = relations.collect::<Result<Vec<_>>>()?;
    let (nodes, bags) = rooted_bags(tables)?;
    let rows: usize = bags.iter().map(|bag| bag.relation.len()).sum();
    let turns = Turns {
        control,
        relations: &relations,
        answer,
        polls: Cell::new(0),
        next_turn: Cell::new(1 + HEAD_START * rows / Ticker::PERIOD),
        answers: RefCell::new(None),
    };
    let earlier = circuit.bags.len();
    let answers = match build(circuit, bags.iter().map(Cow::Borrowed).collect(), &nodes, answer, None, &turns)
    {
        Err(Stop::ExactBudget | Stop::Memory) => turns.answers.into_inner(),
        done => return done,
    };
    circuit.bags.truncate(earlier);
    let answers = answers.map_or_else(|| list(&relations, answer, control), Ok)?;
    build(circuit, bags.into_iter().map(Cow::Owned).collect(), &nodes, answer, Some(&answers), control)
}

/// Whether the bags whose own tables have the variable are a subtree.
fn is_connected(variable: VariableId, tables: &[Table], nodes: &[Node]) -> bool {
    let has = |node: &Node| node.owned.iter().any(|&edge| tables[edge].relation.column(variable).is_some());
    let is_top = |node: &&Node| has(node) && !node.parent.is_some_and(|parent| has(&nodes[parent]));
    nodes.iter().filter(is_top).count() <= 1
}

/// Keeps the values of a variable that all its tables have. One that a table fixes is then a constant in all.
fn agree_on(variable: VariableId, tables: &mut [Table], control: &dyn Control) -> Result<()> {
    let holders: Vec<usize> =
        (0..tables.len()).filter(|&table| tables[table].relation.column(variable).is_some()).collect();
    let mut common = Table::from(tables[holders[0]].relation.project(|v| v == variable, control)?);
    for &table in &holders[1..] {
        common.retain(&common.relation.matches(&tables[table].relation, control)?);
    }
    for &table in &holders {
        let keep = tables[table].relation.matches(&common.relation, control)?;
        tables[table].retain(&keep);
    }
    Ok(())
}

/// The answers, along a decomposition of all variables. Its semi-joins leave only rows that are part
/// of some witness, so a bag has at most one state for each pair of a row and an answer.
fn list(relations: &[Relation], answer: &[VariableId], control: &dyn Control) -> Result<Relation> {
    let edges = relations.iter().map(|relation| relation.variables.clone()).collect();
    let nodes = decompose(&Hypergraph { edges, answer: Vec::new() }, control)?.nodes;
    control.admit(relations.iter().map(|r| r.len() * r.variables.len() * size_of::<u32>()).sum())?;
    let bags = reduced_bags(relations.iter().cloned().map(Table::from).collect(), &nodes, &[], control)?;
    let bags = bags.into_iter().map(Cow::Owned).collect();
    Ok(build(&mut Circuit::default(), bags, &nodes, answer, None, control)?.values)
}

/// Gives [`list`] a turn whenever the work that it controls has grown fourfold, and stops that work
/// once the answers are known.
struct Turns<'a> {
    control: &'a dyn Control,
    relations: &'a [Relation],
    answer: &'a [VariableId],
    polls: Cell<usize>,
    next_turn: Cell<usize>,
    answers: RefCell<Option<Relation>>,
}

impl Control for Turns<'_> {
    fn poll(&self) -> Result<()> {
        self.control.poll()?;
        let polls = self.polls.get() + 1;
        self.polls.set(polls);
        if polls < self.next_turn.get() {
            return Ok(());
        }
        let allowed = polls + POLLS_PER_TABLE * self.relations.len();
        self.next_turn.set(4 * allowed);
        match list(self.relations, self.answer, &Limited { control: self.control, polls: Cell::new(allowed) })
        {
            Ok(answers) => {
                self.answers.replace(Some(answers));
                Err(Stop::ExactBudget)
            }
            Err(Stop::Canceled) => Err(Stop::Canceled),
            Err(_) => Ok(()),
        }
    }

    fn admit(&self, bytes: usize) -> Result<()> {
        self.control.admit(bytes)
    }
}

/// Stops after so many polls.
pub(super) struct Limited<'a> {
    control: &'a dyn Control,
    polls: Cell<usize>,
}

impl<'a> Limited<'a> {
    /// For a join of so many tables, with so many units of work.
    pub fn new(work: usize, tables: usize, control: &'a dyn Control) -> Self {
        Self { control, polls: Cell::new(work / Ticker::PERIOD + POLLS_PER_TABLE * tables) }
    }
}

impl Control for Limited<'_> {
    fn poll(&self) -> Result<()> {
        self.polls.set(self.polls.get().checked_sub(1).ok_or(Stop::ExactBudget)?);
        self.control.poll()
    }

    fn admit(&self, bytes: usize) -> Result<()> {
        self.control.admit(bytes)
    }
}
