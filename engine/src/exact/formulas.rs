//! Formulas that stand as literals in other formulas, each stored once and solved once.

use std::hash::{Hash, Hasher};
use std::ops::Range;

use rustc_hash::FxHasher;

use super::index::Index;
use super::plan::Node;
use super::scratch::{Clauses, Formula, Literal, Marks};
use crate::blocks::{BlockId, FactId};
use crate::control::{Control, Result, Stop, Ticker, push, reserve};
use crate::order::{mix, mix_all, sort_by};
use crate::semantics::Odds;

/// A block that keeps some fact, or a state that holds, whenever a formula does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Needed {
    Block(BlockId),
    State(Literal),
}

#[derive(Clone, Copy)]
pub(super) struct Need {
    pub what: Needed,
    /// The fact that a block keeps, if it is always the same.
    pub fact: Option<FactId>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Memo {
    Unknown,
    /// It has no closed form.
    Hard,
    Solved(Node),
}

/// States of one bag that lie in different territories share no block.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Home {
    pub bag: u32,
    pub territory: u32,
}

pub(super) struct State {
    pub formula: Formula,
    needs: Range<usize>,
    /// The union of [`Formulas::bit`] over the blocks below: disjoint masks share no block.
    pub mask: u128,
    /// A hash of the labels below.
    pub label: u64,
    pub home: Option<Home>,
    /// The number of clauses, and of literals, were no state shared.
    pub witnesses: f32,
    pub extent: f32,
    pub memo: Memo,
}

pub(super) struct Formulas<'a> {
    pub odds: &'a Odds<'a>,
    control: &'a dyn Control,
    pub facts: u32,
    pub clauses: Clauses,
    pub states: Vec<State>,
    /// For each block, a bag that mentions it.
    pub bag_of: Marks,
    /// Whether no block is mentioned in two bags.
    pub decomposable: bool,
    needs: Vec<Need>,
    index: Index,
    clause_needs: Vec<Need>,
    /// The result of [`Formulas::find_needs`], in order.
    pub shared_needs: Vec<Need>,
}

impl<'a> Formulas<'a> {
    pub fn new(odds: &'a Odds<'a>, control: &'a dyn Control) -> Self {
        Self {
            odds,
            control,
            facts: odds.blocks.fact_count() as u32,
            clauses: Clauses::default(),
            states: Vec::new(),
            bag_of: Marks::default(),
            decomposable: true,
            needs: Vec::new(),
            index: Index::default(),
            clause_needs: Vec::new(),
            shared_needs: Vec::new(),
        }
    }

    pub fn clear(&mut self) {
        self.clauses.release((0, 0));
        self.states.clear();
        self.needs.clear();
        self.index.clear();
        self.decomposable = true;
    }

    pub fn literal_count(&self) -> usize {
        self.facts as usize + self.states.len()
    }

    #[inline]
    pub fn is_fact(&self, literal: Literal) -> bool {
        literal < self.facts
    }

    #[inline]
    pub fn block(&self, fact: Literal) -> BlockId {
        self.odds.blocks.block_of(FactId(fact))
    }

    #[inline]
    pub fn state(&self, literal: Literal) -> &State {
        &self.states[(literal - self.facts) as usize]
    }

    pub fn remember(&mut self, literal: Literal, memo: Memo) {
        self.states[(literal - self.facts) as usize].memo = memo;
    }

    pub fn bit(&self, block: BlockId) -> u128 {
        1 << (self.bag_of.get(block.0).unwrap_or(0) % u128::BITS)
    }

    pub fn mask(&self, literal: Literal) -> u128 {
        if self.is_fact(literal) { self.bit(self.block(literal)) } else { self.state(literal).mask }
    }

    pub fn label(&self, literal: Literal) -> u64 {
        if self.is_fact(literal) {
            self.odds.blocks.fact(FactId(literal)).label
        } else {
            self.state(literal).label
        }
    }

    pub fn clause_label(&self, clause: &[Literal]) -> u64 {
        mix_all(clause.iter().map(|&literal| self.label(literal)))
    }

    /// The states among a clause's literals.
    pub fn states_in(&self, clause: &[Literal]) -> impl Iterator<Item = &State> {
        clause.iter().filter(|&&literal| !self.is_fact(literal)).map(|&literal| self.state(literal))
    }

    /// Makes a clause of some literals. False if two of them are facts of one block.
    #[inline]
    pub fn normalize(&self, clause: &mut Vec<Literal>) -> bool {
        clause.sort_unstable();
        clause.dedup();
        // The facts of a block have consecutive numbers, so they are now neighbours.
        !clause.windows(2).any(|pair| self.is_fact(pair[1]) && self.block(pair[0]) == self.block(pair[1]))
    }

    /// What a literal needs on the face of it.
    pub fn itself(&self, literal: Literal) -> Needed {
        if self.is_fact(literal) { Needed::Block(self.block(literal)) } else { Needed::State(literal) }
    }

    /// Whether the literal is a state with the need inside it.
    pub fn buries(&self, literal: Literal, what: Needed) -> bool {
        !self.is_fact(literal)
            && self.needs[self.state(literal).needs.clone()]
                .binary_search_by_key(&what, |need| need.what)
                .is_ok()
    }

    /// What a clause needs, in order.
    pub fn needs_of(&mut self, clause: &[Literal]) -> &[Need] {
        self.clause_needs.clear();
        for &literal in clause {
            let fact = self.is_fact(literal).then_some(FactId(literal));
            self.clause_needs.push(Need { what: self.itself(literal), fact });
            if fact.is_none() {
                let needs = self.state(literal).needs.clone();
                self.clause_needs.extend_from_slice(&self.needs[needs]);
            }
        }
        self.clause_needs.sort_unstable_by_key(|need| (need.what, need.fact.is_none()));
        self.clause_needs.dedup_by_key(|need| need.what);
        &self.clause_needs
    }

    /// Finds what every clause needs. `settle` gives the fact to note for a block, from
    /// the one noted so far and the one that the next clause needs.
    pub fn find_needs(
        &mut self,
        work: &Clauses,
        formula: &Formula,
        ticker: &mut Ticker<'_>,
        settle: impl Fn(Option<FactId>, Option<FactId>) -> Option<FactId>,
    ) -> Result<()> {
        for (position, clause) in work.iter(formula).enumerate() {
            ticker.tick(self.needs_of(clause).len() + 1)?;
            let own = &self.clause_needs;
            if position == 0 {
                self.shared_needs.clone_from(own);
            }
            self.shared_needs.retain_mut(|need| {
                let found = own.binary_search_by_key(&need.what, |other| other.what);
                found.map(|index| need.fact = settle(need.fact, own[index].fact)).is_ok()
            });
            if self.shared_needs.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// The literal that stands for a formula of `work`, whose clauses it puts in order.
    pub fn intern(
        &mut self,
        work: &mut Clauses,
        formula: &Formula,
        ticker: &mut Ticker<'_>,
    ) -> Result<Literal> {
        let Clauses { literals, spans } = work;
        sort_by(&mut spans[formula.clone()], self.control, |a, b| {
            literals[a.range()].cmp(&literals[b.range()])
        })?;
        let distinct = || {
            let mut last = None;
            work.iter(formula).filter(move |&clause| last.replace(clause) != Some(clause))
        };
        let mut hasher = FxHasher::default();
        for clause in distinct() {
            ticker.tick(clause.len())?;
            clause.hash(&mut hasher);
        }
        let hash = mix(hasher.finish());
        let same = |state: usize| self.clauses.iter(&self.states[state].formula).eq(distinct());
        if let Some(state) = self.index.find(hash, same) {
            return Ok(self.facts + state as u32);
        }
        if self.literal_count() >= Node::FALSE.0 as usize {
            return Err(Stop::TooLarge("an exact computation has more than 2^32 states"));
        }

        let start = self.clauses.spans.len();
        let (mut mask, mut label, mut witnesses, mut extent) = (0, 0u64, 0.0, 0.0);
        for clause in distinct() {
            ticker.tick(clause.len())?;
            self.clauses.push(clause, self.control)?;
            mask = clause.iter().fold(mask, |mask, &literal| mask | self.mask(literal));
            label = label.wrapping_add(self.clause_label(clause));
            witnesses += self.witnesses(clause);
            extent += self.extent(clause);
        }
        self.find_needs(work, formula, ticker, |a, b| a.filter(|_| a == b))?;
        reserve(&mut self.needs, self.shared_needs.len(), self.control)?;
        self.needs.extend_from_slice(&self.shared_needs);
        let state = State {
            formula: self.clauses.since(start),
            needs: self.needs.len() - self.shared_needs.len()..self.needs.len(),
            mask,
            label: mix(label),
            home: None,
            witnesses: witnesses as f32,
            extent: extent as f32,
            memo: Memo::Unknown,
        };
        push(&mut self.states, state, self.control)?;
        self.index.insert(hash, self.states.len() - 1, self.control)?;
        Ok(self.literal_count() as u32 - 1)
    }

    pub fn witnesses(&self, clause: &[Literal]) -> f64 {
        self.states_in(clause).map(|state| f64::from(state.witnesses)).product()
    }

    pub fn extent(&self, clause: &[Literal]) -> f64 {
        clause.len() as f64 + self.states_in(clause).map(|state| f64::from(state.extent)).sum::<f64>()
    }
}
