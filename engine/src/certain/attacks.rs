//! A decomposition that follows the attack graph of a self-join-free query (Koutris and Wijsen).
//!
//! Its root is an atom that no other attacks. With that atom's variables as constants, the other atoms
//! fall into components, and each is decomposed in the same way below it. At width 1 this is a
//! pair-pruning join tree.

use std::rc::Rc;

use fixedbitset::FixedBitSet as Set;
use rustc_hash::FxHashMap;

use crate::control::{Control, Result, Ticker};
use crate::decompose::{Decomposition, Hypergraph, Node, VariableId};

/// Keeps the recursion within a small stack.
const MOST_ATOMS: usize = 1000;

/// What is known to hold in every repair.
#[derive(Clone, Debug, Default)]
pub struct Keys {
    /// For each edge, variables that determine its others. They may include variables of no edge.
    pub determinants: Vec<Vec<VariableId>>,
    /// For each edge, whether its relation may break that.
    pub conflicting: Vec<bool>,
    /// Variables that have one value, besides the answer variables.
    pub fixed: Vec<VariableId>,
}

/// A decomposition on whose circuit certainty is decided in linear time, of width 1 if there is one such.
/// `None` if the attack graph has a cycle.
pub fn along_attacks(
    graph: &Hypergraph,
    keys: &Keys,
    control: &dyn Control,
) -> Result<Option<Decomposition>> {
    if graph.edges.len() > MOST_ATOMS {
        return Ok(None);
    }
    let all = graph.edges.iter().chain(&keys.determinants).chain([&graph.answer, &keys.fixed]).flatten();
    let size = all.map(|variable| variable.0 as usize + 1).max().unwrap_or(0);
    let set = |variables: &[VariableId]| {
        let mut set = Set::with_capacity(size);
        set.extend(variables.iter().map(|variable| variable.0 as usize));
        set
    };
    let open = |variables: &Vec<VariableId>| {
        let mut open = set(variables);
        open.difference_with(&set(&graph.answer));
        open
    };
    let mut search = Search {
        edges: graph.edges.iter().map(open).collect(),
        determinants: keys.determinants.iter().map(open).collect(),
        conflicting: &keys.conflicting,
        fixed: set(&keys.fixed),
        outputs: graph.edges.iter().map(|edge| set(edge).intersection_count(&set(&graph.answer))).collect(),
        atoms_of: vec![Vec::new(); size],
        narrow: true,
        solved: FxHashMap::default(),
        ticker: Ticker::new(control),
    };
    for (atom, edge) in search.edges.iter().enumerate() {
        edge.ones().for_each(|variable| search.atoms_of[variable].push(atom));
    }
    let mut atoms = Set::with_capacity(graph.edges.len());
    atoms.insert_range(..);
    for narrow in [true, false] {
        (search.narrow, search.solved) = (narrow, FxHashMap::default());
        if let Some(tree) = search.solve(&atoms, &set(&[]))? {
            let mut nodes = Vec::new();
            search.add(&tree, None, &mut nodes);
            return Ok(Some(Decomposition { nodes, least: narrow }));
        }
    }
    Ok(None)
}

struct Tree {
    atom: usize,
    /// The atom's variables, and those that the subtree shares with the atoms above it.
    variables: Set,
    children: Vec<Rc<Tree>>,
}

struct Search<'a> {
    /// Without answer variables.
    edges: Vec<Set>,
    determinants: Vec<Set>,
    conflicting: &'a [bool],
    fixed: Set,
    outputs: Vec<usize>,
    atoms_of: Vec<Vec<usize>>,
    /// Whether each bag must be one atom.
    narrow: bool,
    solved: FxHashMap<Set, Option<Rc<Tree>>>,
    ticker: Ticker<'a>,
}

impl Search<'_> {
    /// The `atoms` that `start` reaches through variables that are not `known`, itself included.
    fn reach(&mut self, start: usize, atoms: &Set, known: &Set) -> Result<Set> {
        let (mut reached, mut passed, mut open) =
            (Set::with_capacity(atoms.len()), known.clone(), vec![start]);
        reached.insert(start);
        while let Some(atom) = open.pop() {
            self.ticker.tick(4)?;
            for variable in self.edges[atom].ones().filter(|&variable| !passed.put(variable)) {
                open.extend(
                    self.atoms_of[variable].iter().filter(|&&next| atoms[next] && !reached.put(next)),
                );
            }
        }
        Ok(reached)
    }

    /// What the key of `attacker` and the constants determine, through the keys of the other `atoms`.
    fn closure(&mut self, attacker: usize, atoms: &Set, constants: &Set) -> Result<Set> {
        let mut known = &(constants | &self.fixed) | &self.determinants[attacker];
        let mut open: Vec<usize> = atoms.ones().collect();
        while let Some(atom) = open.pop() {
            self.ticker.tick(2)?;
            if atom != attacker && atoms[atom] && self.determinants[atom].is_subset(&known) {
                let new = self.edges[atom].ones().filter(|&variable| !known.put(variable));
                open.extend(new.flat_map(|variable| &self.atoms_of[variable]));
            }
        }
        Ok(known)
    }

    /// A tree of the `atoms`, which share the variables of `border` with those above them.
    fn solve(&mut self, atoms: &Set, border: &Set) -> Result<Option<Rc<Tree>>> {
        if let Some(tree) = self.solved.get(atoms) {
            return Ok(tree.clone());
        }
        let mut unattacked = atoms.clone();
        for attacker in atoms.ones().filter(|&atom| self.conflicting[atom]) {
            let known = self.closure(attacker, atoms, border)?;
            let mut attacked = self.reach(attacker, atoms, &known)?;
            attacked.remove(attacker);
            unattacked.difference_with(&attacked);
        }
        let mut roots: Vec<usize> = unattacked.ones().collect();
        roots.retain(|&root| !self.narrow || border.is_subset(&self.edges[root]));
        roots.sort_by_key(|&root| {
            (border.difference_count(&self.edges[root]), usize::MAX - self.outputs[root])
        });
        // Making variables constants adds no attack, so without a limit on width any root will do.
        roots.truncate(if self.narrow { usize::MAX } else { 1 });
        let mut tree = None;
        for root in roots {
            tree = self.below(root, atoms, border)?;
            if tree.is_some() {
                break;
            }
        }
        self.solved.insert(atoms.clone(), tree.clone());
        Ok(tree)
    }

    fn below(&mut self, root: usize, atoms: &Set, border: &Set) -> Result<Option<Rc<Tree>>> {
        let (variables, mut rest, mut children) = (border | &self.edges[root], atoms.clone(), Vec::new());
        rest.remove(root);
        while let Some(start) = rest.minimum() {
            let (component, mut shared) =
                (self.reach(start, &rest, &variables)?, Set::with_capacity(border.len()));
            component.ones().for_each(|atom| shared.union_with(&self.edges[atom]));
            shared.intersect_with(&variables);
            rest.difference_with(&component);
            let Some(child) = self.solve(&component, &shared)? else { return Ok(None) };
            children.push(child);
        }
        Ok(Some(Rc::new(Tree { atom: root, variables, children })))
    }

    /// Lists a tree's bags. A variable that a bag's own atom lacks is covered by the nearest atom above it.
    fn add(&self, tree: &Tree, parent: Option<usize>, nodes: &mut Vec<Node>) {
        let (mut cover, mut uncovered, mut above) = (vec![tree.atom], tree.variables.clone(), parent);
        uncovered.difference_with(&self.edges[tree.atom]);
        while let Some(node) = above.map(|node| &nodes[node]).filter(|_| !uncovered.is_clear()) {
            if !uncovered.is_disjoint(&self.edges[node.owned[0]]) {
                cover.push(node.owned[0]);
                uncovered.difference_with(&self.edges[node.owned[0]]);
            }
            above = node.parent;
        }
        let variables = tree.variables.ones().map(|variable| VariableId(variable as u32)).collect();
        nodes.push(Node { parent, cover, owned: vec![tree.atom], variables });
        let own = Some(nodes.len() - 1);
        tree.children.iter().for_each(|child| self.add(child, own, nodes));
    }
}
