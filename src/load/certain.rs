//! Circuits that serve to decide certainty, and not to compute frequencies.

use ocqa_engine::blocks::Blocks;
use ocqa_engine::certain::along_attacks;
use ocqa_engine::decompose::{Decomposition, decompose};
use ocqa_engine::request::Semantics;

use super::atoms::Reader;
use super::bags::{Branches, Root};
use super::counted_keys::OnKeys;
use super::on_facts::OnFacts;
use super::{Conflicts, FunctionWatch, Grounding, determinants};
use crate::error::Result;
use crate::host::Host;
use crate::query::shape::{Purpose, Shape};
use crate::query::{Branch, Question};

pub use super::counted_keys::applies as has_plain_keys;

fn attack_tree(branch: &Branch, shape: &Shape, host: &Host) -> Result<Option<Decomposition>> {
    Ok(along_attacks(&shape.hypergraph(), &determinants::keys(branch, shape), host)?)
}

/// For a question that [`has_plain_keys`], a circuit with the same certain answers, and its blocks, none
/// of which can empty. It follows a pair-pruning join tree if there is one.
pub fn ground_on_keys(
    question: &Question,
    semantics: Semantics,
    function_watch: &FunctionWatch,
    conflicts: &mut Conflicts<'_>,
) -> Result<(Grounding, Blocks)> {
    let host = conflicts.host;
    let (mut branches, mut blocks) = (Branches::new(question, function_watch, host), Blocks::default());
    for branch in &question.branches {
        let shape = Shape::new(branch, Purpose::List, host)?;
        let reader = Reader { branch, shape: &shape, function_watch };
        let Some((tables, domains)) =
            reader.read(&mut OnKeys::new(&shape, semantics, &mut blocks), conflicts)?
        else {
            continue;
        };
        let narrow = match blocks.block_count() {
            0 => None,
            _ => attack_tree(branch, &shape, host)?.filter(|tree| tree.width() == 1),
        };
        let tree = narrow.map_or_else(|| decompose(&shape.hypergraph(), host), Ok)?;
        branches.add(tables, &tree, Root::Given, &shape, &domains)?;
    }
    Ok((branches.finish()?, blocks))
}

/// A circuit that follows the attack graph, if the question has one and it is acyclic.
pub fn ground_along_attacks(
    question: &Question,
    function_watch: &FunctionWatch,
    conflicts: &mut Conflicts<'_>,
) -> Result<Option<Grounding>> {
    let ([branch], host) = (&question.branches[..], conflicts.host) else { return Ok(None) };
    let mut homes = rustc_hash::FxHashSet::default();
    if !question.atoms().filter_map(|atom| atom.keyed()).all(|keyed| homes.insert(keyed.home.id)) {
        return Ok(None);
    }
    let shape = Shape::new(branch, Purpose::List, host)?;
    let Some(tree) = attack_tree(branch, &shape, host)? else { return Ok(None) };
    let mut branches = Branches::new(question, function_watch, host);
    if let Some((tables, domains)) =
        (Reader { branch, shape: &shape, function_watch }).read(&mut OnFacts::default(), conflicts)?
    {
        branches.add(tables, &tree, Root::Given, &shape, &domains)?;
    }
    branches.finish().map(Some)
}
