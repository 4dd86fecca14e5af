//! When the cases of a group are all listed, and when the drawn repairs stand for them.

use std::ops::{Deref, DerefMut};

use ocqa_engine::control::{Control, Stop, filled, push};
use ocqa_engine::presence::{Cases, Effort, Mask, Presence, Presences, draws_needed};
use ocqa_engine::request::{Method, Request};
use rustc_hash::FxHashSet;

use crate::error::Result;
use crate::host::Host;

/// Under `auto`, the groups of one operator share this many cases, and one group has at most so many.
/// Each may always have as many as there are draws, which cost the same.
const SHARED_CASES: usize = 1 << 18;
const MOST_AUTO_CASES: usize = 1 << 14;
/// Under `exact`, the steps of `ocqa.exact_budget` that one case counts for, and the most cases of any group.
const STEPS_PER_CASE: u64 = 128;
const MOST_CASES: u64 = 1 << 26;
/// Under `auto`, the largest presence that is searched for independent parts.
const AUTO_LEAVES: u16 = 512;

/// The presences of a call, with its method.
pub struct Repairs<'a> {
    presences: Presences<'a>,
    host: &'a Host,
    method: Method,
    budget: u64,
    /// Why no repair can be drawn: the method forbids it, or the accuracy would need too many.
    no_draws: Option<Stop>,
}

impl<'a> Repairs<'a> {
    /// With `tracing`, so many repairs are drawn, and each presence remembers the facts that it depends on.
    pub fn new(request: &Request, tracing: Option<usize>, host: &'a Host) -> Self {
        let draws = if request.method == Method::Exact {
            Err(Stop::ExactBudget)
        } else {
            draws_needed(request.accuracy)
        };
        let mut presences = Presences::new(draws.unwrap_or(1).max(tracing.unwrap_or(0)), request.seed, host);
        presences.tracing = tracing.is_some();
        Self { presences, host, method: request.method, budget: request.exact_budget, no_draws: draws.err() }
    }

    /// The most cases to list for one of so many groups.
    pub fn most_cases(&self, groups: usize) -> usize {
        let affordable = (self.budget / STEPS_PER_CASE).clamp(1, MOST_CASES) as usize;
        match self.method {
            Method::Simulation => 1,
            _ if self.no_draws.is_some() => affordable,
            _ => (SHARED_CASES / groups.max(1)).min(MOST_AUTO_CASES).min(affordable).max(self.draws()),
        }
    }

    /// How hard to try for the exact frequency of one of so many answers; `None` for not at all.
    pub fn effort(&self, answers: usize) -> Option<Effort> {
        let leaves = if self.method == Method::Exact || answers <= 64 { u16::MAX } else { AUTO_LEAVES };
        (self.method != Method::Simulation).then(|| Effort { cases: self.most_cases(answers), leaves })
    }

    /// The drawn repairs, as cases of some presences.
    pub fn drawn(&mut self, presences: &[Presence]) -> Result<Cases> {
        self.no_draws.map_or(Ok(()), Err)?;
        Ok(self.drawn_cases(presences)?)
    }

    /// The cases of the rows of one of so many groups.
    pub fn cases(&mut self, presences: &[Presence], groups: usize) -> Result<Cases> {
        // One large block has no more cases than rows.
        let open = presences.iter().filter(|&&presence| presence != Presence::ALWAYS).count();
        let one_each = if self.method == Method::Auto { MOST_AUTO_CASES.min(open + 1) } else { 1 };
        match self.exact_cases(presences, self.most_cases(groups).max(one_each))? {
            Some(cases) => Ok(cases),
            None => self.drawn(presences),
        }
    }

    /// False if a presence with few cases holds in none.
    pub fn may_hold(&mut self, presence: Presence) -> Result<bool> {
        match self.exact_cases(&[presence], self.most_cases(usize::MAX).min(MOST_AUTO_CASES))? {
            Some(mut cases) => Ok(!self.mask(&mut cases, presence)?.is_empty()),
            None => Ok(true),
        }
    }

    /// Whether no case of one of so many groups has two of its rows.
    pub fn exclusive(&mut self, presences: &[Presence], groups: usize) -> Result<bool> {
        let mut cases = self.cases(presences, groups)?;
        let mut taken = Mask::none(cases.count());
        for &presence in presences {
            let mask = self.mask(&mut cases, presence)?;
            if mask.meets(&taken) {
                return Ok(false);
            }
            taken.or(&mask);
        }
        Ok(true)
    }

    /// The places of the presences that hold together with `one` in some case, and whether those are all
    /// that do in some repair.
    pub fn meeting(&mut self, one: Presence, presences: &[Presence]) -> Result<(Vec<usize>, bool)> {
        let mut cases = self.cases(&[presences, &[one]].concat(), usize::MAX)?;
        let (own, mut places) = (self.mask(&mut cases, one)?, Vec::new());
        for (place, &presence) in presences.iter().enumerate() {
            places.extend(self.mask(&mut cases, presence)?.meets(&own).then_some(place));
        }
        Ok((places, cases.is_exact()))
    }

    /// The ways to take one presence of each list, by their places, that hold together in some case.
    /// Also says whether those are all the ways that hold in some repair.
    pub fn compatible(&mut self, lists: &[Vec<Presence>]) -> Result<(Vec<Vec<u32>>, bool)> {
        let mut cases = self.cases(&lists.concat(), usize::MAX)?;
        let mut by_case = Vec::new();
        for list in lists {
            let mut pairs = Vec::new();
            for (place, &presence) in (0u32..).zip(list) {
                let mask = self.mask(&mut cases, presence)?;
                ocqa_engine::control::reserve(&mut pairs, mask.count(), self.host)?;
                mask.for_each(|case| pairs.push((case as u32, place)));
            }
            pairs.sort_unstable();
            by_case.push(pairs);
        }
        let (mut seen, mut ways, mut starts) =
            (FxHashSet::default(), Vec::new(), filled(0, lists.len(), self.host)?);
        for case in 0..cases.count() as u32 {
            let mut choices = Vec::new();
            for (pairs, start) in by_case.iter().zip(&mut starts) {
                choices.push(
                    &pairs[*start..][..pairs[*start..].iter().take_while(|pair| pair.0 == case).count()],
                );
                *start += choices[choices.len() - 1].len();
            }
            let count = choices.iter().fold(1usize, |count, choice| count.saturating_mul(choice.len()));
            for number in 0..count {
                let digits = choices.iter().scan(number, |rest, choice| {
                    Some(choice[std::mem::replace(rest, *rest / choice.len()) % choice.len()].1)
                });
                let way: Vec<u32> = digits.collect();
                if seen.insert(way.clone()) {
                    push(&mut ways, way, self.host)?;
                }
                if number % 1024 == 1023 {
                    self.host.poll()?;
                }
            }
        }
        Ok((ways, cases.is_exact()))
    }
}

impl<'a> Deref for Repairs<'a> {
    type Target = Presences<'a>;

    fn deref(&self) -> &Self::Target {
        &self.presences
    }
}

impl DerefMut for Repairs<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.presences
    }
}
