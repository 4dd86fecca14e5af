//! The search for a decomposition of a given width.
//!
//! A subproblem is a connected set of variables, the component, with its border: the variables
//! outside it that share an edge with it. Its top bag holds the border and some of the component,
//! and splits the rest into smaller components. Every decomposition can be brought to this form
//! without widening it, so trying all such bags is complete. Trying only the largest bag of each
//! cover is far quicker and nearly always enough, so that comes first.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Draft, Set, elimination, minus};
use crate::control::{Control, Stop, Ticker};

/// Set operations allowed for each width with largest bags, and for the complete search.
const QUICK_BUDGET: usize = 1_500_000;
const COMPLETE_BUDGET: usize = 1_000_000;
/// Keeps the recursion within a small stack.
const MAX_DEPTH: usize = 1200;

/// The narrowest decomposition found of a cyclic hypergraph, and whether none is narrower.
pub fn narrowest(edges: &[Set], control: &dyn Control) -> Result<(Vec<Draft>, bool), Stop> {
    let width = |drafts: &[Draft]| drafts.iter().map(|draft| draft.cover.len()).max().unwrap_or(0);
    let mut best = elimination::greedy(edges, control)?;
    // At equal width the search's bags are the cheaper to evaluate, so that width is tried too.
    let mut spent = 0;
    for limit in 2..=width(&best) {
        match Search::run(edges, limit, false, control) {
            Ok(Some(drafts)) => {
                best = drafts;
                break;
            }
            Ok(None) => {}
            Err(Halt::Budget) if spent == 0 => spent += 1,
            Err(Halt::Budget) => break,
            Err(Halt::Stop(stop)) => return Err(stop),
        }
    }
    while width(&best) > 2 {
        match Search::run(edges, width(&best) - 1, true, control) {
            Ok(Some(drafts)) => best = drafts,
            Ok(None) => break,
            Err(Halt::Budget) => return Ok((best, false)),
            Err(Halt::Stop(stop)) => return Err(stop),
        }
    }
    Ok((best, true))
}

enum Halt {
    Budget,
    Stop(Stop),
}

struct Tree {
    cover: Vec<usize>,
    variables: Set,
    children: Vec<Rc<Tree>>,
}

struct Candidate {
    cover: Vec<usize>,
    /// The variables of the component that the cover reaches.
    inner: Set,
}

struct Search<'a> {
    edges: &'a [Set],
    edges_of: Vec<Vec<usize>>,
    neighbours: Vec<Set>,
    width: usize,
    complete: bool,
    budget: usize,
    ticker: Ticker<'a>,
    solved: FxHashMap<Set, Option<Rc<Tree>>>,
}

impl<'a> Search<'a> {
    fn run(
        edges: &'a [Set],
        width: usize,
        complete: bool,
        control: &'a dyn Control,
    ) -> Result<Option<Vec<Draft>>, Halt> {
        let size = edges[0].len();
        let mut search = Self {
            edges,
            edges_of: vec![Vec::new(); size],
            neighbours: vec![Set::with_capacity(size); size],
            width,
            complete,
            budget: if complete { COMPLETE_BUDGET } else { QUICK_BUDGET },
            ticker: Ticker::new(control),
            solved: FxHashMap::default(),
        };
        for (index, edge) in edges.iter().enumerate() {
            for variable in edge.ones() {
                search.spend(1)?;
                search.edges_of[variable].push(index);
                search.neighbours[variable].union_with(edge);
            }
        }
        // A variable of one edge constrains nothing; that edge gets a bag of its own afterwards.
        let mut shared = Set::with_capacity(size);
        shared.extend((0..size).filter(|&variable| search.edges_of[variable].len() > 1));
        search.neighbours.iter_mut().for_each(|set| set.intersect_with(&shared));
        Ok(search.solve_all(shared.clone(), 0)?.map(|trees| search.flatten(&trees, &shared)))
    }

    fn spend(&mut self, operations: usize) -> Result<(), Halt> {
        let work = operations * (1 + self.edges[0].len() / 1024);
        self.budget = self.budget.checked_sub(work).ok_or(Halt::Budget)?;
        self.ticker.tick(work).map_err(Halt::Stop)
    }

    /// Solves every connected component of `rest`.
    fn solve_all(&mut self, mut rest: Set, depth: usize) -> Result<Option<Vec<Rc<Tree>>>, Halt> {
        let mut trees = Vec::new();
        while let Some(start) = rest.minimum() {
            let mut component = Set::with_capacity(rest.len());
            let mut reach = self.neighbours[start].clone();
            let first_shared = |reach: &Set, rest: &Set| reach.intersection(rest).next();
            while let Some(variable) = first_shared(&reach, &rest) {
                self.spend(1)?;
                rest.remove(variable);
                component.insert(variable);
                reach.union_with(&self.neighbours[variable]);
            }
            let known = match self.solved.get(&component) {
                Some(known) => known.clone(),
                None => {
                    let tree = self.solve(&component, &minus(&reach, &component), depth)?;
                    self.solved.insert(component, tree.clone());
                    tree
                }
            };
            let Some(tree) = known else { return Ok(None) };
            trees.push(tree);
        }
        Ok(Some(trees))
    }

    fn solve(&mut self, component: &Set, border: &Set, depth: usize) -> Result<Option<Rc<Tree>>, Halt> {
        if depth > MAX_DEPTH {
            return Err(Halt::Budget);
        }
        let mut candidates = self.candidates(component, border)?;
        let mut seen = FxHashSet::default();
        let mut next = 0;
        while let Some(Candidate { cover, inner }) = candidates.get(next) {
            next += 1;
            if inner.is_clear() || !seen.insert(inner.clone()) {
                continue;
            }
            if let Some(children) = self.solve_all(minus(component, inner), depth + 1)? {
                return Ok(Some(Rc::new(Tree {
                    cover: cover.clone(),
                    variables: union(border, inner),
                    children,
                })));
            }
            if self.complete {
                let (cover, inner) = (cover.clone(), inner.clone());
                for variable in inner.ones() {
                    self.spend(4)?;
                    let mut smaller = inner.clone();
                    smaller.remove(variable);
                    candidates.push(Candidate { cover: cover.clone(), inner: smaller });
                }
            }
        }
        Ok(None)
    }

    /// The covers of the border, those that promise the smallest join first.
    fn candidates(&mut self, component: &Set, border: &Set) -> Result<Vec<Candidate>, Halt> {
        // Any bag can be the root, so one that holds a chosen variable can.
        let mut required = border.clone();
        if border.is_clear() {
            required.extend(component.ones().min_by_key(|&variable| self.edges_of[variable].len()));
        }
        self.spend(self.edges.len())?;
        let touching: Vec<usize> =
            (0..self.edges.len()).filter(|&e| !self.edges[e].is_disjoint(component)).collect();
        let mut covers = Vec::new();
        self.extend(&mut Vec::new(), &required, &touching, &mut covers)?;

        let mut ranked = Vec::with_capacity(covers.len());
        for cover in covers {
            let mut inner = Set::with_capacity(component.len());
            cover.iter().for_each(|&edge| inner.union_with(&self.edges[edge]));
            inner.intersect_with(component);
            let bag = union(border, &inner);
            let inside = |edge: &&usize| self.edges[**edge].is_subset(&bag);
            let mut near: Vec<usize> = inner.ones().flat_map(|v| self.edges_of[v].iter().copied()).collect();
            near.sort_unstable();
            near.dedup();
            // Each new variable multiplies the bag's tuples, and each edge inside it filters them.
            let growth = inner.count_ones(..) as isize;
            let filters = near.iter().filter(inside).count() as isize;
            let partial = cover.len() - cover.iter().filter(inside).count();
            self.spend(4 + near.len())?;
            ranked.push(((growth - filters, growth, partial, cover.len()), Candidate { cover, inner }));
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        Ok(ranked.into_iter().map(|(_, candidate)| candidate).collect())
    }

    /// Lists the ways to add edges to `cover`: first for `uncovered`, then any of `optional`.
    fn extend(
        &mut self,
        cover: &mut Vec<usize>,
        uncovered: &Set,
        optional: &[usize],
        covers: &mut Vec<Vec<usize>>,
    ) -> Result<(), Halt> {
        self.spend(2)?;
        let required = uncovered.minimum();
        if required.is_none() {
            let mut sorted = cover.clone();
            sorted.sort_unstable();
            covers.push(sorted);
        }
        if cover.len() == self.width {
            return Ok(());
        }
        let choices = required.map_or_else(|| optional.to_vec(), |variable| self.edges_of[variable].clone());
        for (at, edge) in choices.into_iter().enumerate() {
            if !cover.contains(&edge) {
                let later = if required.is_some() { optional } else { &optional[at + 1..] };
                cover.push(edge);
                self.extend(cover, &minus(uncovered, &self.edges[edge]), later, covers)?;
                cover.pop();
            }
        }
        Ok(())
    }

    /// Lists the bags, and gives each edge's unshared variables to one bag that can hold them.
    fn flatten(&self, trees: &[Rc<Tree>], shared: &Set) -> Vec<Draft> {
        let mut drafts: Vec<Draft> = Vec::new();
        let mut stack: Vec<(&Tree, Option<usize>)> = trees.iter().map(|tree| (&**tree, None)).collect();
        while let Some((tree, parent)) = stack.pop() {
            let link = parent.or((!drafts.is_empty()).then_some(0));
            stack.extend(tree.children.iter().map(|child| (&**child, Some(drafts.len()))));
            drafts.push(Draft { link, cover: tree.cover.clone(), variables: tree.variables.clone() });
        }
        for (index, edge) in self.edges.iter().enumerate().filter(|(_, edge)| !edge.is_subset(shared)) {
            let joined = minus(edge, &minus(edge, shared));
            let holders = (0..drafts.len()).filter(|&bag| joined.is_subset(&drafts[bag].variables));
            match holders.min_by_key(|&bag| !drafts[bag].cover.contains(&index)) {
                Some(bag) if drafts[bag].cover.contains(&index) => drafts[bag].variables.union_with(edge),
                link => drafts.push(Draft { link, cover: vec![index], variables: edge.clone() }),
            }
        }
        drafts
    }
}

fn union(set: &Set, other: &Set) -> Set {
    let mut both = set.clone();
    both.union_with(other);
    both
}
