//! A circuit whose repairs are the possible output rows, and which holds in those that are answers.
//!
//! Each output column is a block, with one fact for each of its values. Choosing one fact of every
//! block is a subset repair, so the number of answers is the number of those that entail the circuit.

use ocqa_engine::blocks::{Blocks, Census, Fact, FactId};
use ocqa_engine::circuit::{Circuit, StateId};
use ocqa_engine::control::Ticker;
use ocqa_engine::decompose::Decomposition;
use ocqa_engine::join::Union;

use super::units::{Counted, Reader};
use super::{Conflicts, Supervision, bags};
use crate::error::Result;
use crate::pg::expr::{Expr, Form};
use crate::query::shape::{Purpose, Shape, Term, atoms_of};
use crate::query::{Branch, Question};
use crate::values::{ByteSet, Fingerprint, Interner};

pub struct Counting {
    pub circuit: Circuit,
    /// The root's state; `None` if there is no answer.
    pub state: Option<StateId>,
    pub blocks: Blocks,
    pub census: Census,
}

pub fn ground(
    question: &Question,
    supervision: &Supervision,
    conflicts: &mut Conflicts<'_>,
) -> Result<Counting> {
    let host = conflicts.host;
    let mut domains: Vec<ByteSet> = question.columns.iter().map(|_| ByteSet::default()).collect();
    // A block's facts get their numbers once all values are known; until then they have these.
    let mut provisional: Interner<(usize, u32)> = Interner::default();
    let mut value_fact = |place: usize, encoding: &[u8]| {
        let value = domains[place].intern(encoding, host)?.0;
        Ok(FactId(provisional.intern((place, value), host)?.0))
    };
    let mut branches = Vec::new();
    for branch in &question.branches {
        let (shape, decomposition) = bags::plan(branch, Purpose::Count, host)?;
        let counted = owners(branch, &shape, &decomposition);
        let reader = Reader { branch, shape: &shape, supervision, counted: &counted };
        branches.extend(reader.read(conflicts, &mut value_fact)?.map(|read| (read.tables, decomposition)));
    }

    let (mut blocks, mut census, mut firsts) = (Blocks::default(), Census::new(), Vec::new());
    let mut ticker = Ticker::new(host);
    for (place, domain) in domains.iter().enumerate() {
        firsts.push((domain.len() > 1).then_some(blocks.fact_count() as u32));
        if domain.len() > 1 {
            let fact = |value| {
                crate::pg::check_interrupts();
                Fact { label: Fingerprint::of(domain.get(value)).label(place), trust: 1.0 }
            };
            blocks.reserve(domain.len(), host)?;
            blocks.push((0..domain.len() as u32).map(fact));
            *census.entry(domain.len() as u64).or_default() += 1;
        }
    }
    let (mut union, mut answers) = (Union::default(), 0);
    for (mut tables, decomposition) in branches {
        for fact in tables.iter_mut().flat_map(|table| table.facts_mut()) {
            ticker.tick(1)?;
            *fact = fact.and_then(|fact| {
                let (place, value) = provisional.members()[fact.0 as usize];
                Some(FactId(firsts[place]? + value))
            });
        }
        let joined = union.join(tables, &decomposition, &[], host)?;
        let rows = joined.values.len();
        answers = answers.max(rows);
        union.add(joined, vec![0; rows]);
    }
    let (circuit, states) = union.finish(answers, host)?;
    Ok(Counting { circuit, state: states.first().copied(), blocks, census })
}

/// Gives each output to one unit. One that is also joined on goes to the unit nearest the root, where
/// it makes the tuples of a state exclusive.
fn owners(branch: &Branch, shape: &Shape, decomposition: &Decomposition) -> Vec<Vec<Counted>> {
    let from_root = || decomposition.nodes.iter().flat_map(|node| &node.owned).copied();
    let mut counted = vec![Vec::new(); shape.units.len()];
    for (place, &output) in branch.outputs.iter().enumerate() {
        let atoms = atoms_of(output);
        let joined = atoms.first().and_then(|&atom| shape.joined_on(Term { atom, expr: as_joined(output) }));
        let within = |unit: usize| {
            let unit = &shape.units[unit];
            match joined {
                Some(variable) => {
                    unit.terms.iter().find(|(id, _)| id.0 as usize == variable).map(|(_, term)| *term)
                }
                None => (atoms.is_empty() || unit.scan.atoms == atoms).then_some(output),
            }
        };
        let (unit, expr) = from_root()
            .find_map(|unit| Some((unit, within(unit)?)))
            .expect("some unit has the output's atoms");
        counted[unit].push((place, expr));
    }
    counted
}

/// An output as an equality would have it, where that keeps the same values equal.
fn as_joined(output: Expr) -> Expr {
    match (output.form(), output.of()) {
        (Form::Column(_), of) if of.id == pgrx::pg_sys::VARCHAROID => {
            output.relabeled(crate::pg::types::Type { id: pgrx::pg_sys::TEXTOID, ..of })
        }
        _ => output,
    }
}
