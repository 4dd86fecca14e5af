//! Generalized hypertree decompositions of a query's hypergraph.
//!
//! Width 1 is always found where it exists. Beyond that the least width is searched for under a
//! budget of work; past the budget the decomposition is still valid and its width an upper bound.
//! The result depends on the query alone, never on the data.

mod acyclic;
mod elimination;
mod search;

use fixedbitset::FixedBitSet;

use crate::control::{Control, Result};

/// Index of a variable of the query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VariableId(pub u32);

/// The shape of a conjunctive query.
#[derive(Clone, Debug, Default)]
pub struct Hypergraph {
    /// The variables of each atom. There is at least one atom.
    pub edges: Vec<Vec<VariableId>>,
    /// The answer variables, which count as constants.
    pub answer: Vec<VariableId>,
}

/// A bag of a decomposition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub parent: Option<usize>,
    /// Edges whose variables include the bag's.
    pub cover: Vec<usize>,
    /// The part of the cover whose facts the bag holds. Every edge has one owner.
    pub owned: Vec<usize>,
    /// Without answer variables.
    pub variables: Vec<VariableId>,
}

/// A tree of bags in preorder: the root is first, and a parent comes before its children.
#[derive(Clone, Debug)]
pub struct Decomposition {
    pub nodes: Vec<Node>,
    /// Whether no decomposition has a smaller width.
    pub least: bool,
}

impl Decomposition {
    pub fn width(&self) -> usize {
        self.nodes.iter().map(|node| node.cover.len()).max().unwrap_or(0)
    }
}

type Set = FixedBitSet;

/// A bag under construction, linked to one neighbour on the way to some root.
#[derive(Clone, Debug)]
struct Draft {
    link: Option<usize>,
    cover: Vec<usize>,
    variables: Set,
}

/// Decomposes a hypergraph.
pub fn decompose(graph: &Hypergraph, control: &dyn Control) -> Result<Decomposition> {
    let size = graph.edges.iter().flatten().chain(&graph.answer).map(|v| v.0 as usize + 1).max().unwrap_or(0);
    let set = |variables: &[VariableId]| {
        let mut set = Set::with_capacity(size);
        set.extend(variables.iter().map(|v| v.0 as usize));
        set
    };
    let answer = set(&graph.answer);
    let whole: Vec<Set> = graph.edges.iter().map(|edge| set(edge)).collect();
    let edges: Vec<Set> = whole.iter().map(|edge| minus(edge, &answer)).collect();

    let (mut drafts, links, least) = match acyclic::join_tree(&edges, &whole, control)? {
        Some(links) => (Vec::new(), links, true),
        None => {
            let ears = acyclic::ears(&edges, &whole, control)?;
            let (drafts, least) = decompose_core(&edges, &ears, control)?;
            (drafts, ears, least)
        }
    };
    let owners = assign_owners(&mut drafts, &edges, &links, control)?;
    // Answer values travel from their bags to the root, so the root is where most of them are.
    let first = (0..edges.len()).rev().max_by_key(|&edge| whole[edge].intersection_count(&answer));
    let root = owners[first.expect("a query has an atom")];
    Ok(Decomposition { nodes: rooted(&drafts, &owners, root), least })
}

/// The links of a join tree of the edges if they have one, and else of some tree near to it.
pub(crate) fn spanning_links(
    edges: &[Vec<VariableId>],
    control: &dyn Control,
) -> Result<Vec<(usize, usize)>> {
    let sets: Vec<Set> = edges.iter().map(|edge| edge.iter().map(|v| v.0 as usize).collect()).collect();
    acyclic::spanning_tree(&sets, &sets, control)
}

fn minus(set: &Set, other: &Set) -> Set {
    let mut rest = set.clone();
    rest.difference_with(other);
    rest
}

/// Bags for the edges that are not ears, and whether their width is the least.
fn decompose_core(
    edges: &[Set],
    ears: &[Option<usize>],
    control: &dyn Control,
) -> Result<(Vec<Draft>, bool)> {
    let core: Vec<usize> = (0..edges.len()).filter(|&edge| ears[edge].is_none()).collect();
    let core_edges: Vec<Set> = core.iter().map(|&edge| edges[edge].clone()).collect();
    let (mut drafts, least) = search::narrowest(&core_edges, control)?;
    for edge in drafts.iter_mut().flat_map(|draft| &mut draft.cover) {
        *edge = core[*edge];
    }
    Ok((drafts, least))
}

/// Gives every edge a bag that has it in its cover and holds all its variables, adding bags where
/// there is none. An edge with a link hangs below the owner of the edge that it links to.
fn assign_owners(
    drafts: &mut Vec<Draft>,
    edges: &[Set],
    links: &[Option<usize>],
    control: &dyn Control,
) -> Result<Vec<usize>> {
    let searched = drafts.len();
    let mut owners = Vec::with_capacity(edges.len());
    for (edge, variables) in edges.iter().enumerate() {
        control.poll()?;
        let holders =
            (0..searched).filter(|&bag| links[edge].is_none() && variables.is_subset(&drafts[bag].variables));
        let holder = holders.min_by_key(|&bag| !drafts[bag].cover.contains(&edge));
        owners.push(holder.filter(|&bag| drafts[bag].cover.contains(&edge)).unwrap_or_else(|| {
            drafts.push(Draft { link: holder, cover: vec![edge], variables: variables.clone() });
            drafts.len() - 1
        }));
    }
    for (edge, link) in links.iter().enumerate() {
        if let Some(link) = link {
            drafts[owners[edge]].link = Some(owners[*link]);
        }
    }
    Ok(owners)
}

fn rooted(drafts: &[Draft], owners: &[usize], root: usize) -> Vec<Node> {
    let mut neighbours = vec![Vec::new(); drafts.len()];
    for (bag, draft) in drafts.iter().enumerate() {
        if let Some(link) = draft.link {
            neighbours[bag].push(link);
            neighbours[link].push(bag);
        }
    }
    let mut nodes = Vec::with_capacity(drafts.len());
    let mut stack = vec![(root, root, None)];
    while let Some((bag, from, parent)) = stack.pop() {
        let draft = &drafts[bag];
        let onward = neighbours[bag].iter().rev().filter(|&&next| next != from);
        stack.extend(onward.map(|&next| (next, bag, Some(nodes.len()))));
        nodes.push(Node {
            parent,
            cover: draft.cover.clone(),
            owned: draft.cover.iter().copied().filter(|&edge| owners[edge] == bag).collect(),
            variables: draft.variables.ones().map(|v| VariableId(v as u32)).collect(),
        });
    }
    nodes
}
