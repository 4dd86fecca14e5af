//! `decompose`.

use super::evaluation::Asked;
use super::options::{self, Options};
use crate::error::Result;
use crate::host::Host;
use crate::load::bags;
use crate::pg::call::{Call, Reply};
use crate::pg::{self, Datum, datum};
use crate::query::Branch;
use crate::query::shape::Purpose;

/// A decomposition, by name.
pub struct Tree {
    pub nodes: Vec<NamedNode>,
    pub width: usize,
    pub least: bool,
    /// The most atoms that one condition, other than an equality of two, reads.
    pub widest_link: usize,
}

pub struct NamedNode {
    pub parent: Option<usize>,
    pub relations: Vec<String>,
    pub variables: Vec<String>,
}

impl Tree {
    pub fn of(branch: &Branch, host: &Host) -> Result<Self> {
        let (shape, decomposition) = bags::plan(branch, Purpose::List, host)?;
        let names = shape.variable_names(branch);
        let nodes = decomposition.nodes.iter().map(|node| NamedNode {
            parent: node.parent,
            relations: node
                .cover
                .iter()
                .filter(|_| !branch.atoms.is_empty())
                .map(|&unit| shape.unit_name(unit, branch))
                .collect(),
            variables: node.variables.iter().map(|variable| names[variable.0 as usize].clone()).collect(),
        });
        let widest_link = shape.units.iter().map(|unit| unit.scan.atoms.len()).max().unwrap_or(0);
        Ok(Self {
            nodes: nodes.collect(),
            width: decomposition.width(),
            least: decomposition.least,
            widest_link,
        })
    }
}

pub fn decompose(call: &Call, host: &Host) -> Result<Reply> {
    let (mut options, mut results) = (Options::seeded(Some(0)), call.result_set()?);
    options.keys = options::keys(call, 1)?;
    let asked = Asked::new(host, options::query(call, 0)?, &options)?;
    let mut first = 1;
    for branch in &asked.question.branches {
        let tree = Tree::of(branch, host)?;
        if !tree.least {
            pg::notice(
                &format!(
                    "width {} is an upper bound: the search for a smaller one ran out of its budget",
                    tree.width
                ),
                None,
            );
        }
        let number = |node: usize| Datum::from((first + node) as i32);
        for (index, node) in tree.nodes.iter().enumerate() {
            results.push(|| {
                [
                    Some(number(index)),
                    node.parent.map(number),
                    Some(datum::strings(&node.relations)),
                    Some(datum::strings(&node.variables)),
                ]
            });
        }
        first += tree.nodes.len();
    }
    Ok(Reply::Nothing)
}
