//! The exact probability of a presence: by its cases if they are few, else as a product of parts that
//! share no block.

use rustc_hash::FxHashMap;

use super::cases::{Cases, Presences};
use super::formula::{Node, Presence};
use crate::control::Result;
use crate::real::Real;

/// Up to this many cases are listed without a look for independent parts.
const FEW_CASES: usize = 64;

/// A probability and its complement, each with all its digits. Either is 0 only if it is impossible.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Chance {
    pub holds: Real,
    pub fails: Real,
}

impl Chance {
    const SURE: Self = Self { holds: Real::ONE, fails: Real::ZERO };

    fn negated_if(self, negated: bool) -> Self {
        if negated { Self { holds: self.fails, fails: self.holds } } else { self }
    }

    /// Of independent events together, whatever their order.
    fn all(parts: &mut [Self]) -> Self {
        parts.sort_unstable_by_key(|part| (part.holds, part.fails));
        parts.iter().fold(Self::SURE, |all, part| Self {
            holds: all.holds * part.holds,
            fails: all.fails + all.holds * part.fails,
        })
    }
}

/// How hard to try.
#[derive(Clone, Copy, Debug)]
pub struct Effort {
    /// The most cases to list.
    pub cases: usize,
    /// The most leaves of a formula that is searched for independent parts; `u16::MAX` for any number.
    pub leaves: u16,
}

/// Keeps the cases that it listed last, as the values of one group follow each other.
pub struct Solver {
    effort: Effort,
    last: Option<(Cases, Option<usize>, Vec<Real>)>,
}

impl Solver {
    pub fn new(effort: Effort) -> Self {
        Self { effort, last: None }
    }

    /// `None` if the presence is known in the drawn repairs only, or takes more effort.
    pub fn chance(&mut self, presences: &mut Presences<'_>, presence: Presence) -> Result<Option<Chance>> {
        if presences.is_drawn(presence) {
            return Ok(None);
        }
        self.of(presences, presence, (!presences.chances.is_mixture()).then_some(0))
    }

    /// Within one component, or over the whole mixture.
    fn of(
        &mut self,
        presences: &mut Presences<'_>,
        presence: Presence,
        component: Option<usize>,
    ) -> Result<Option<Chance>> {
        let chance = match (presences.formulas.node(presence), component) {
            (Node::Always, _) => Some(Chance::SURE),
            (Node::Fact(fact), Some(component)) => Some(Chance {
                holds: presences.chances.stay(fact, component),
                fails: presences.chances.other_than([fact].into_iter(), component),
            }),
            (Node::And { first, len, size, .. }, _) => {
                let terms = presences.formulas.operands(first, len).to_vec();
                self.of_all(presences, &terms, size <= self.effort.leaves, component)?
            }
            _ => self.by_cases(presences, &[presence.positive()], self.effort.cases, component)?,
        };
        Ok(chance.map(|chance| chance.negated_if(presence.is_negated())))
    }

    fn of_all(
        &mut self,
        presences: &mut Presences<'_>,
        terms: &[Presence],
        search: bool,
        component: Option<usize>,
    ) -> Result<Option<Chance>> {
        // Facts in one AND are of different blocks.
        if terms.iter().all(|term| term.as_fact().is_some()) {
            return self.of_parts(presences, &terms.chunks(1).collect::<Vec<_>>(), component);
        }
        let few = if search { FEW_CASES.min(self.effort.cases) } else { self.effort.cases };
        let listed = self.by_cases(presences, terms, few, component)?;
        if listed.is_some() || !search {
            return Ok(listed);
        }
        let parts = independent_parts(presences, terms)?;
        self.of_parts(presences, &parts.iter().map(Vec::as_slice).collect::<Vec<_>>(), component)
    }

    fn of_parts(
        &mut self,
        presences: &mut Presences<'_>,
        parts: &[&[Presence]],
        component: Option<usize>,
    ) -> Result<Option<Chance>> {
        if component.is_none() && parts.len() > 1 {
            let mut mixed = Chance { holds: Real::ZERO, fails: Real::ZERO };
            for component in 0..presences.chances.weights.len() {
                let Some(chance) = self.of_parts(presences, parts, Some(component))? else { return Ok(None) };
                mixed.holds += presences.chances.weights[component] * chance.holds;
                mixed.fails += presences.chances.weights[component] * chance.fails;
            }
            return Ok(Some(mixed));
        }
        let mut chances = smallvec::SmallVec::<[Chance; 8]>::new();
        for &part in parts {
            let chance = match *part {
                [term] => self.of(presences, term, component)?,
                _ => self.by_cases(presences, part, self.effort.cases, component)?,
            };
            let Some(chance) = chance else { return Ok(None) };
            chances.push(chance);
        }
        Ok(Some(Chance::all(&mut chances)))
    }

    fn by_cases(
        &mut self,
        presences: &mut Presences<'_>,
        terms: &[Presence],
        most: usize,
        component: Option<usize>,
    ) -> Result<Option<Chance>> {
        let Some((digits, count)) = presences.digits(terms, most)? else { return Ok(None) };
        let known =
            |last: &mut (Cases, Option<usize>, _)| last.0.has_digits(Some(&digits)) && last.1 == component;
        let (mut cases, _, weights) = match (self.last.take_if(known), component) {
            (Some(last), _) => last,
            (None, Some(one)) => {
                let weights = presences.weights_in(&digits, count, one)?;
                (Presences::listed(digits, count), component, weights)
            }
            (None, None) => {
                let cases = Presences::listed(digits, count);
                let weights = presences.weights(&cases)?;
                (cases, component, weights)
            }
        };
        let (mut holding, mut failing) = (cases.all().clone(), cases.all().clone());
        for &term in terms {
            holding.and(&presences.mask(&mut cases, term)?);
        }
        failing.and_not(&holding);
        let sum = |mask: &super::mask::Mask| {
            let mut sum = Real::ZERO;
            mask.for_each(|case| sum += weights[case]);
            sum
        };
        let holds = if failing.is_empty() { Real::ONE } else { sum(&holding) };
        let fails = if holds < Real::from(0.5) { Real::ONE.saturating_sub(holds) } else { sum(&failing) };
        self.last = Some((cases, component, weights));
        Ok(Some(Chance { holds, fails }))
    }
}

/// Groups the terms so that no two groups share a block.
fn independent_parts(presences: &Presences<'_>, terms: &[Presence]) -> Result<Vec<Vec<Presence>>> {
    fn root(parents: &mut [usize], mut term: usize) -> usize {
        while parents[term] != term {
            parents[term] = parents[parents[term]];
            term = parents[term];
        }
        term
    }
    let (mut parents, mut first_with): (Vec<usize>, FxHashMap<_, _>) =
        ((0..terms.len()).collect(), Default::default());
    for (place, &term) in terms.iter().enumerate() {
        presences.control.poll()?;
        for fact in presences.facts_under(term)? {
            let other = root(&mut parents, *first_with.entry(presences.block_of(fact).0).or_insert(place));
            let own = root(&mut parents, place);
            parents[own] = other;
        }
    }
    let mut parts = vec![Vec::new(); terms.len()];
    terms.iter().enumerate().for_each(|(place, &term)| parts[root(&mut parents, place)].push(term));
    parts.retain(|part| !part.is_empty());
    Ok(parts)
}
