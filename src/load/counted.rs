//! A circuit whose repairs are the possible output rows, and which holds in those that are answers.
//!
//! Each output column is a block, with one fact for each of its values. Choosing one fact of every
//! block is a subset repair, so the number of answers is the number of those that entail the circuit.

use ocqa_engine::blocks::{Blocks, Census, Fact, FactId};
use ocqa_engine::circuit::{Circuit, StateId};
use ocqa_engine::control::{Ticker, reserve};
use ocqa_engine::decompose::{Decomposition, VariableId};
use ocqa_engine::join::{Table, Union};

use super::atoms::Reader;
use super::on_facts::OnFacts;
use super::{Conflicts, FunctionWatch, bags};
use crate::error::Result;
use crate::host::Host;
use crate::pg::check_interrupts;
use crate::query::Question;
use crate::query::shape::{Purpose, variables_of};
use crate::values::{ByteSet, Fingerprint};

pub struct Counting {
    pub circuit: Circuit,
    /// The root's state; `None` if there is no answer.
    pub state: Option<StateId>,
    pub blocks: Blocks,
    pub census: Census,
}

/// An output of one branch: its variable, and for each value of that, the value's place in the column.
type Output = (VariableId, Vec<u32>);

pub fn ground(
    question: &Question,
    function_watch: &FunctionWatch,
    conflicts: &mut Conflicts<'_>,
) -> Result<Counting> {
    let (host, mut ticker) = (conflicts.host, Ticker::new(conflicts.host));
    let mut columns: Vec<ByteSet> = question.columns.iter().map(|_| ByteSet::default()).collect();
    let mut branches = Vec::new();
    for branch in &question.branches {
        let (shape, decomposition) = bags::plan(branch, Purpose::Count, host)?;
        let reader = Reader { branch, shape: &shape, function_watch };
        let Some((tables, domains)) = reader.read(&mut OnFacts::none(), conflicts)? else { continue };
        let mut outputs: Vec<Output> = Vec::new();
        for (variable, column) in
            shape.outputs.iter().flat_map(|&output| variables_of(output)).zip(&mut columns)
        {
            let (domain, mut places) = (domains.of(variable), Vec::new());
            reserve(&mut places, domain.len(), host)?;
            for value in domain.numbers() {
                ticker.tick(1)?;
                places.push(column.intern(domain.encodings().get(value), host)?.0);
            }
            outputs.push((variable, places));
        }
        branches.push((tables, decomposition, outputs));
    }

    // A column of one value is no block, and has no fact.
    let (mut blocks, mut census, mut first_facts) = (Blocks::default(), Census::new(), Vec::new());
    for (place, column) in columns.iter().enumerate() {
        first_facts.push((column.len() > 1).then_some(blocks.fact_count() as u32));
        if column.len() > 1 {
            let fact = |value| {
                check_interrupts();
                Fact { label: Fingerprint::of(column.get(value)).label(place), trust: 1.0 }
            };
            blocks.reserve(column.len(), host)?;
            blocks.push((0..column.len() as u32).map(fact));
            *census.entry(column.len() as u64).or_default() += 1;
        }
    }
    let (mut union, mut answers) = (Union::default(), 0);
    for (mut tables, decomposition, outputs) in branches {
        give_facts(&mut tables, &decomposition, &outputs, &first_facts, host)?;
        let joined = union.join(tables, &decomposition, &[], host)?;
        let rows = joined.values.len();
        answers = answers.max(rows);
        union.add(joined, vec![0; rows]);
    }
    let (circuit, states) = union.finish(answers, host)?;
    Ok(Counting { circuit, state: states.first().copied(), blocks, census })
}

/// Gives each output's facts to the table nearest the root that has its variable, where they make
/// the tuples of a state exclusive.
fn give_facts(
    tables: &mut [Table],
    decomposition: &Decomposition,
    outputs: &[Output],
    first_facts: &[Option<u32>],
    host: &Host,
) -> Result<()> {
    let mut waiting: Vec<_> =
        outputs.iter().zip(first_facts).filter_map(|(output, first)| Some((output, (*first)?))).collect();
    let mut ticker = Ticker::new(host);
    for &unit in decomposition.nodes.iter().flat_map(|node| &node.owned) {
        let (relation, mut own) = (tables[unit].relation(), Vec::new());
        waiting.retain(|&((variable, places), first)| {
            relation.column(*variable).map(|column| own.push((column, places, first))).is_none()
        });
        let mut table = Table::new(relation.variables.clone(), own.len());
        for row in (0..relation.len()).map(|row| relation.row(row)) {
            ticker.tick(1)?;
            let facts =
                own.iter().map(|&(column, places, first)| Some(FactId(first + places[row[column] as usize])));
            table.push(row.iter().copied(), facts, host)?;
        }
        tables[unit] = table;
    }
    Ok(())
}
