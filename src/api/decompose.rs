//! `decompose`.

use std::collections::BTreeMap;

use ocqa_engine::control::Control;
use ocqa_engine::decompose::Hypergraph;

use super::evaluation::PreparedQuery;
use super::options::{self, Options};
use crate::error::Result;
use crate::host::Host;
use crate::load::bags;
use crate::pg;
use crate::pg::ast::parse;
use crate::pg::function::call::{Call, Reply};
use crate::pg::value::{Held, Owned};
use crate::query::shape::{Purpose, Shape, Unit, Variable, atoms_of};
use crate::query::{Branch, distinct_names};

/// A decomposition, by name.
pub struct Tree {
    pub nodes: Vec<NamedNode>,
    pub width: usize,
    pub least: bool,
    /// The most atoms that one condition, other than an equality of two, reads.
    pub widest_link: usize,
    /// The most atoms that one output reads.
    pub widest_output: usize,
    graph: Hypergraph,
}

pub struct NamedNode {
    pub parent: Option<usize>,
    pub relations: Vec<String>,
    pub variables: Vec<String>,
}

impl Tree {
    pub fn of(branch: &Branch, host: &Host) -> Result<Self> {
        let (shape, decomposition) = bags::plan(branch, Purpose::List, host)?;
        let names = variable_names(&shape, branch, host)?;
        let nodes = decomposition.nodes.iter().map(|node| NamedNode {
            parent: node.parent,
            relations: node
                .cover
                .iter()
                .filter(|_| !branch.atoms.is_empty())
                .map(|&unit| unit_name(&shape.units[unit], branch))
                .collect(),
            variables: node.variables.iter().map(|variable| names[variable.0 as usize].clone()).collect(),
        });
        let widest_link = shape.units.iter().map(|unit| unit.atoms.len()).max().unwrap_or(0);
        Ok(Self {
            nodes: nodes.collect(),
            width: decomposition.width(),
            least: decomposition.least,
            widest_link,
            widest_output: branch.outputs.iter().map(|&output| atoms_of(output).len()).max().unwrap_or(0),
            graph: shape.hypergraph(),
        })
    }

    /// The width when output columns count as variables, which bounds the cost of listing all answers.
    pub fn listing_width(&self, host: &Host) -> Result<usize> {
        if self.graph.answer.is_empty() {
            return Ok(self.width);
        }
        let graph = Hypergraph { edges: self.graph.edges.clone(), answer: Vec::new() };
        Ok(ocqa_engine::decompose::decompose(&graph, host)?.width())
    }
}

fn unit_name(unit: &Unit, branch: &Branch) -> String {
    let names: Vec<&str> = unit.atoms.iter().map(|&atom| branch.atoms[atom].name.as_str()).collect();
    if unit.is_link() { format!("condition({})", names.join(", ")) } else { names.concat() }
}

/// A name for each variable, after its first column.
fn variable_names(shape: &Shape, branch: &Branch, host: &Host) -> Result<Vec<String>> {
    let mut columns = BTreeMap::new();
    let mut name = |atom: usize, number: Option<i16>| {
        let columns = columns.entry(atom).or_insert_with(|| branch.atoms[atom].column_names());
        format!(
            "{}.{}",
            branch.atoms[atom].name,
            number.and_then(|number| columns.get(&number)).map_or("(expression)", String::as_str)
        )
    };
    let mut names = Vec::new();
    for variable in &shape.variables {
        host.poll()?;
        names.push(match variable {
            Variable::Joined(terms) => {
                name(terms[0].atom, terms[0].expr.as_column().map(|column| column.number))
            }
            Variable::Verbatim(column) => format!("value of {}", name(column.item, Some(column.number))),
            Variable::Computed(place) => format!("output {}", place + 1),
        });
    }
    Ok(distinct_names(names, &[]))
}

pub fn decompose(call: &Call, host: &Host) -> Result<Reply> {
    let (mut options, mut results) = (Options::seeded(Some(0)), call.result_set()?);
    options.keys = options::keys(call, 1)?;
    let prepared = PreparedQuery::open(host, parse::select(options::query(call, 0)?)?, &options, false)?;
    prepared.question.require_branches("decompose")?;
    let mut first = 1;
    for branch in &prepared.question.branches {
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
        let number = |node: usize| Held::from((first + node) as i32);
        for (index, node) in tree.nodes.iter().enumerate() {
            results.push(|| {
                [
                    Some(number(index)),
                    node.parent.map(number),
                    Some(Owned::texts(&node.relations)),
                    Some(Owned::texts(&node.variables)),
                ]
            });
        }
        first += tree.nodes.len();
    }
    Ok(Reply::Nothing)
}
