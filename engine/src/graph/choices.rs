//! Turns each component into blocks, and tells in which of their outcomes each vertex is present.
//!
//! A component stands as one block whose facts are the sets that it may keep. Sides that all conflict
//! with each other, as under one dependency, need no listing: the block picks a side, and under
//! `repairs` coins pick among its vertices.

use num_bigint::BigUint;

use super::component::{ComponentId, Graph};
use super::listing::{Classes, MOST_OPERATED, MOST_VERTICES, Matrix, Outcomes, classes};
use crate::blocks::{BlockId, Blocks, Census, Fact, FactId, Presence, Term};
use crate::control::{Control, Result, Ticker, push, reserve};
use crate::order::{mix, mix_all};
use crate::real::Real;
use crate::request::Semantics;

/// Sides with no more outcomes than this are listed, which spares their coins.
const FEW_OUTCOMES: usize = 16;
/// The largest side whose empty subset is told from the others; see [`Choices::push_sides`].
const LONGEST_CHAIN: usize = 64;
/// Products of weights this close, relatively, may be equal but for rounding.
const ROUNDING: f64 = 1e-12;

/// How a component chooses what it keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keeping {
    /// Any but [`Semantics::Subsets`], which knows no conflicts.
    Semantics(Semantics),
    /// A maximal set, in proportion to the product of its weights.
    Weights,
    /// The maximal set with the greatest product of weights, then the most rows, then the least label.
    Best,
}

/// Why a component has no blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    TooManyOutcomes,
    /// The semantics is defined for blocks alone.
    NotABlock,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Slot {
    Undecided,
    Never,
    Always,
    /// A range of `terms`.
    Terms(u32, u32),
}

pub struct Choices {
    keeping: Keeping,
    slots: Vec<Slot>,
    terms: Vec<Term>,
    /// The blocks made whose odds the semantics gives.
    census: Census,
    /// The blocks made that have coins, and by how many the weights of each overcount its repairs.
    unlisted: Vec<(BlockId, usize)>,
}

fn label_of(graph: &Graph, class: &[u32]) -> u64 {
    match class {
        [only] => graph.vertices[*only as usize].label,
        _ => mix_all(class.iter().map(|&vertex| graph.vertices[vertex as usize].label)),
    }
}

fn weight_of(graph: &Graph, class: &[u32]) -> Real {
    class.iter().map(|&vertex| Real::from(graph.vertices[vertex as usize].weight)).product()
}

impl Choices {
    pub fn new(keeping: Keeping) -> Self {
        Self { keeping, slots: Vec::new(), terms: Vec::new(), census: Census::new(), unlisted: Vec::new() }
    }

    pub fn census(&self) -> &Census {
        &self.census
    }

    /// The number of repairs of each component that the census leaves out.
    pub fn unlisted_counts<'a>(&'a self, blocks: &'a Blocks) -> impl Iterator<Item = BigUint> + 'a {
        let weights =
            self.unlisted.iter().filter_map(|&(block, surplus)| Some((blocks.weights(block)?, surplus)));
        weights.map(|(weights, surplus)| weights.whole_total() - surplus)
    }

    /// The product of [`Choices::unlisted_counts`], rounded.
    pub fn unlisted_total(&self, blocks: &Blocks) -> Real {
        self.unlisted.iter().filter_map(|&(block, _)| Some(blocks.weights(block)?.total())).product()
    }

    /// Whether the blocks give exact counts. Their frequencies are right to the last digit in any case.
    pub fn counts_exactly(&self) -> bool {
        self.unlisted.iter().all(|&(_, surplus)| surplus == 0)
    }

    /// Takes a vertex that was given no conflict out of every repair.
    pub fn rule_out(&mut self, graph: &Graph, vertex: u32, control: &dyn Control) -> Result<()> {
        self.cover(graph, control)?;
        self.slots[vertex as usize] = Slot::Never;
        Ok(())
    }

    fn cover(&mut self, graph: &Graph, control: &dyn Control) -> Result<()> {
        let missing = graph.vertices.len() - self.slots.len();
        reserve(&mut self.slots, missing, control)?;
        self.slots.resize(graph.vertices.len(), Slot::Undecided);
        Ok(())
    }

    /// `None` until the vertex's component is decided.
    #[inline]
    pub fn presence(&self, graph: &Graph, vertex: u32) -> Option<Presence<'_>> {
        match self.slots.get(vertex as usize).copied().unwrap_or(Slot::Undecided) {
            Slot::Undecided => graph.component_of(vertex).is_none().then_some(Presence::Always),
            Slot::Never => Some(Presence::Never),
            Slot::Always => Some(Presence::Always),
            Slot::Terms(start, end) => Some(Presence::AnyOf(&self.terms[start as usize..end as usize])),
        }
    }

    /// The repairs that have any vertex of a decided component that is a block.
    pub fn presence_of_any(&self, graph: &Graph, block: ComponentId) -> Presence<'_> {
        let vertices = graph.vertices_of(block);
        match self.slots[vertices[0] as usize] {
            Slot::Terms(start, _) => Presence::AnyOf(&self.terms[start as usize..][..vertices.len()]),
            _ => Presence::Always,
        }
    }

    /// Adds the blocks of a component, unless that was done before.
    pub fn decide(
        &mut self,
        graph: &Graph,
        component: ComponentId,
        blocks: &mut Blocks,
        control: &dyn Control,
    ) -> Result<Option<Refusal>> {
        let vertices = graph.vertices_of(component);
        self.cover(graph, control)?;
        if self.slots[vertices[0] as usize] != Slot::Undecided {
            return Ok(None);
        }
        let has_sides = |count: usize| {
            graph
                .groups_of(component)
                .any(|group| group.len() == vertices.len() && graph.sides(group) == Some(count))
        };
        if has_sides(vertices.len()) {
            return self.push_one_of(graph, vertices.chunks(1), blocks, control).map(|()| None);
        }
        let classes = classes(graph, component, control)?;
        let is_complete = has_sides(classes.len());
        let matrix = if is_complete { None } else { Matrix::new(graph, component, &classes, control)? };
        let is_complete = is_complete || matrix.as_ref().is_some_and(Matrix::is_complete);
        if is_complete && classes.len() == vertices.len() {
            return self.push_one_of(graph, vertices.chunks(1), blocks, control).map(|()| None);
        }
        let subsets = || classes.iter().map(|class| (1 << class.len().min(8)) - 1).sum::<usize>();
        let done = match self.keeping {
            Keeping::Semantics(Semantics::Trust | Semantics::Sequences | Semantics::Subsets) => {
                return Ok(Some(Refusal::NotABlock));
            }
            Keeping::Semantics(Semantics::Repairs) if is_complete && subsets() >= FEW_OUTCOMES => {
                self.push_sides(graph, &classes, blocks, control).map(|()| true)?
            }
            Keeping::Semantics(Semantics::Repairs | Semantics::Operations) => {
                self.list_subsets(graph, component, blocks, control)?
            }
            _ if is_complete => {
                self.push_one_of(graph, classes.iter().map(Vec::as_slice), blocks, control).map(|()| true)?
            }
            _ => match matrix.map_or(Ok(None), |matrix| matrix.independent(true, control))? {
                Some(outcomes) => {
                    self.push_outcomes(graph, &classes, &outcomes, None, blocks, control).map(|()| true)?
                }
                None => false,
            },
        };
        Ok((!done).then_some(Refusal::TooManyOutcomes))
    }

    /// Lists all sets without a conflict. Returns false if there are too many.
    fn list_subsets(
        &mut self,
        graph: &Graph,
        component: ComponentId,
        blocks: &mut Blocks,
        control: &dyn Control,
    ) -> Result<bool> {
        let (vertices, operated) =
            (graph.vertices_of(component), self.keeping == Keeping::Semantics(Semantics::Operations));
        if vertices.len() > if operated { MOST_OPERATED } else { MOST_VERTICES } {
            return Ok(false);
        }
        let mut each: Classes = vertices.iter().map(|&vertex| vec![vertex]).collect();
        each.sort_unstable_by_key(|own| label_of(graph, own));
        let Some(matrix) = Matrix::new(graph, component, &each, control)? else { return Ok(false) };
        let listed = match operated {
            true => matrix.after_operations(control)?.map(|(outcomes, chances)| (outcomes, Some(chances))),
            false => matrix.independent(false, control)?.map(|outcomes| (outcomes, None)),
        };
        let Some((outcomes, chances)) = listed else { return Ok(false) };
        self.push_outcomes(graph, &each, &outcomes, chances, blocks, control).map(|()| true)
    }

    /// Gives the terms from `start` on to some vertices.
    fn assign(&mut self, vertices: &[u32], start: usize) {
        let slot = Slot::Terms(start as u32, self.terms.len() as u32);
        vertices.iter().for_each(|&vertex| self.slots[vertex as usize] = slot);
    }

    fn push_even(
        &mut self,
        facts: impl ExactSizeIterator<Item = Fact>,
        blocks: &mut Blocks,
        control: &dyn Control,
    ) -> Result<BlockId> {
        blocks.reserve(facts.len(), control)?;
        *self.census.entry(facts.len() as u64).or_default() += 1;
        Ok(blocks.push(facts))
    }

    /// Adds a block whose facts are classes that all conflict with each other.
    fn push_one_of<'a>(
        &mut self,
        graph: &Graph,
        classes: impl ExactSizeIterator<Item = &'a [u32]> + Clone,
        blocks: &mut Blocks,
        control: &dyn Control,
    ) -> Result<()> {
        let block = match self.keeping {
            Keeping::Best => {
                self.keep_best(graph, classes.clone().map(<[u32]>::to_vec), classes.flatten());
                return control.poll();
            }
            Keeping::Weights => {
                let facts = classes.clone().map(|class| (label_of(graph, class), weight_of(graph, class)));
                blocks.push_weighted(&facts.collect::<Vec<_>>(), Real::ZERO, control)?
            }
            Keeping::Semantics(_) => {
                let fact = |class: &[u32]| Fact {
                    label: label_of(graph, class),
                    trust: graph.vertices[class[0] as usize].weight,
                };
                self.push_even(classes.clone().map(fact), blocks, control)?
            }
        };
        for (fact, class) in blocks.range(block).map(FactId).zip(classes) {
            push(&mut self.terms, Term { fact, with: None }, control)?;
            self.assign(class, self.terms.len() - 1);
        }
        Ok(())
    }

    /// Keeps the best of some sets, each in the order of its labels, and no other of `all` vertices.
    fn keep_best<'a>(
        &mut self,
        graph: &Graph,
        sets: impl Iterator<Item = Vec<u32>> + Clone,
        all: impl Iterator<Item = &'a u32>,
    ) {
        let most = sets.clone().map(|set| weight_of(graph, &set)).max().unwrap_or(Real::ZERO);
        let rows = |set: &[u32]| {
            set.iter().map(|&vertex| u64::from(graph.vertices[vertex as usize].rows)).sum::<u64>()
        };
        let best = sets
            .filter(|set| weight_of(graph, set) >= most * Real::from(1.0 - ROUNDING))
            .min_by_key(|set| (std::cmp::Reverse(rows(set)), label_of(graph, set)));
        all.for_each(|&vertex| self.slots[vertex as usize] = Slot::Never);
        best.into_iter().flatten().for_each(|vertex| self.slots[vertex as usize] = Slot::Always);
    }

    /// Adds a block whose facts are listed sets of classes.
    fn push_outcomes(
        &mut self,
        graph: &Graph,
        classes: &Classes,
        outcomes: &Outcomes,
        chances: Option<Vec<f64>>,
        blocks: &mut Blocks,
        control: &dyn Control,
    ) -> Result<()> {
        if self.keeping == Keeping::Best {
            let vertices =
                |kept: &[u32]| kept.iter().flat_map(|&class| &classes[class as usize]).copied().collect();
            self.keep_best(graph, outcomes.iter().map(vertices), classes.iter().flatten());
            return control.poll();
        }
        let known: Vec<(u64, Real)> =
            classes.iter().map(|class| (label_of(graph, class), weight_of(graph, class))).collect();
        let (mut facts, mut empty, mut ticker) = (Vec::new(), Real::ZERO, Ticker::new(control));
        let mut keepers: Vec<Vec<u32>> = vec![Vec::new(); classes.len()];
        for (place, kept) in outcomes.iter().enumerate() {
            ticker.tick(1 + kept.len())?;
            let own = || kept.iter().map(|&class| known[class as usize]);
            let weight = chances
                .as_ref()
                .map_or_else(|| own().map(|own| own.1).product(), |chances| Real::from(chances[place]));
            if kept.is_empty() {
                empty = weight;
                continue;
            }
            kept.iter().for_each(|&class| keepers[class as usize].push(facts.len() as u32));
            facts.push((mix_all(own().map(|own| own.0)), weight));
        }
        let block = match chances.is_some() || self.keeping == Keeping::Weights {
            true => blocks.push_weighted(&facts, empty, control)?,
            false => {
                self.push_even(facts.iter().map(|&(label, _)| Fact { label, trust: 1.0 }), blocks, control)?
            }
        };
        let first = blocks.range(block).start;
        for (class, keepers) in classes.iter().zip(keepers) {
            let start = self.terms.len();
            reserve(&mut self.terms, keepers.len(), control)?;
            self.terms
                .extend(keepers.into_iter().map(|place| Term { fact: FactId(first + place), with: None }));
            self.assign(class, start);
        }
        Ok(())
    }

    /// Adds blocks that keep any subset of one side, each subset as likely as another.
    ///
    /// The largest side is one fact of weight 2^n, with a coin for each vertex, which covers the empty
    /// set. The other sides must not yield that again. So each has a chain of facts, one for each vertex
    /// that may be the first one kept, with coins for the vertices after it. A chain's terms grow with the
    /// square of its length, so a side past [`LONGEST_CHAIN`] is treated as the largest is. The empty set
    /// then counts once more beside 2^65 others, which is far below the rounding of an `f64`.
    fn push_sides(
        &mut self,
        graph: &Graph,
        sides: &Classes,
        blocks: &mut Blocks,
        control: &dyn Control,
    ) -> Result<()> {
        let largest = (0..sides.len()).max_by_key(|&side| sides[side].len());
        let is_chain = |side: usize| Some(side) != largest && sides[side].len() <= LONGEST_CHAIN;
        let label = |vertex: u32| graph.vertices[vertex as usize].label;
        let power = |exponent: usize| Real::scaled(1.0, exponent as i64);
        let mut facts = Vec::new();
        for (place, side) in sides.iter().enumerate() {
            if is_chain(place) {
                facts.extend(
                    side.iter()
                        .zip((0..side.len()).rev())
                        .map(|(&first, after)| (label(first), power(after))),
                );
            } else {
                facts.push((label_of(graph, side), power(side.len())));
            }
        }
        let block = blocks.push_weighted(&facts, Real::ZERO, control)?;
        push(
            &mut self.unlisted,
            (block, (0..sides.len()).filter(|&side| !is_chain(side)).count() - 1),
            control,
        )?;
        let (mut first, mut ticker) = (blocks.range(block).start, Ticker::new(control));
        for (place, side) in sides.iter().enumerate() {
            for (own, &vertex) in (first..).zip(side) {
                let (start, tossing) =
                    (self.terms.len(), first..if is_chain(place) { own } else { first + 1 });
                ticker.tick(1 + tossing.len())?;
                reserve(&mut self.terms, tossing.len() + 1, control)?;
                let with = (!tossing.is_empty())
                    .then(|| blocks.push_coin(mix(!label(vertex)), control))
                    .transpose()?;
                self.terms.extend(tossing.map(|fact| Term { fact: FactId(fact), with }));
                self.terms.extend(is_chain(place).then_some(Term { fact: FactId(own), with: None }));
                self.assign(&[vertex], start);
            }
            first += if is_chain(place) { side.len() as u32 } else { 1 };
        }
        Ok(())
    }
}
