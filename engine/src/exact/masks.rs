//! Answers with a handful of witnesses: case splits on bit masks, with no allocation.

use crate::blocks::{BlockId, FactId};
use crate::circuit::{Bag, StateId};
use crate::real::Real;
use crate::request::Estimate;
use crate::semantics::{LANES, Odds};

const WITNESSES: usize = 12;
const FACTS: usize = u64::BITS as usize;

/// Below this an `f64` may have lost digits on the way.
const LEAST: f64 = 1e-280;

/// Whether so many witnesses, with so many facts between them counting repeats, fit in masks.
pub(super) fn fits(witnesses: usize, occurrences: usize) -> bool {
    witnesses <= WITNESSES && occurrences <= FACTS
}

/// Probabilities in `N` components at once; `None` for an event that every repair has.
type Chance<const N: usize> = Option<[f64; N]>;

/// The facts of one answer, numbered by bit.
pub(crate) struct BitMasks<'a> {
    odds: &'a Odds<'a>,
    facts: [FactId; FACTS],
    blocks: [BlockId; FACTS],
    /// For each fact, the facts of its block.
    rivals: [u64; FACTS],
    len: usize,
}

fn bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as usize % FACTS);
        mask &= mask.wrapping_sub(1);
        bit
    })
}

/// A set of witnesses, none a subset of another.
#[derive(Clone, Copy, Default)]
struct Witnesses {
    masks: [u64; WITNESSES],
    len: usize,
}

impl Witnesses {
    #[inline]
    fn all(&self) -> &[u64] {
        &self.masks[..self.len]
    }

    #[inline]
    fn push(&mut self, witness: u64) {
        self.masks[self.len] = witness;
        self.len += 1;
    }

    #[inline]
    fn add(&mut self, witness: u64) {
        if self.all().iter().any(|&other| other & !witness == 0) {
            return;
        }
        for index in 0..std::mem::take(&mut self.len) {
            if witness & !self.masks[index] != 0 {
                self.push(self.masks[index]);
            }
        }
        self.push(witness);
    }
}

impl<'a> BitMasks<'a> {
    pub fn new(odds: &'a Odds<'a>) -> Self {
        Self { odds, facts: [FactId(0); FACTS], blocks: [BlockId(0); FACTS], rivals: [0; FACTS], len: 0 }
    }

    /// The exact frequency of a state of a bag without children, if it is tiny.
    #[inline]
    pub fn solve(&mut self, bag: &Bag, state: StateId) -> Option<Estimate> {
        let (count, mut occurrences) = (bag.tuple_range(state).len(), 0);
        for tuple in bag.tuples(state) {
            occurrences += tuple.facts.len();
            if tuple.facts.is_empty() {
                return Some(Estimate::CERTAIN);
            }
            if !fits(count, occurrences) {
                return None;
            }
        }
        self.len = 0;
        let mut witnesses = Witnesses::default();
        for tuple in bag.tuples(state) {
            if let Some(witness) = self.witness(tuple.facts) {
                witnesses.add(witness);
            }
        }
        if witnesses.len == 0 {
            return Some(Estimate::IMPOSSIBLE);
        }
        let frequency = if self.odds.is_mixture() {
            self.mixed(&witnesses)
        } else {
            self.any(&witnesses, &|fact| [self.odds.stay(self.facts[fact], 0)]).map(|[chance]| chance)
        };
        match frequency {
            None => Some(Estimate::CERTAIN),
            Some(chance) => {
                (chance > LEAST).then(|| Estimate::exact(Real::from(chance.min(1.0)), Some(false)))
            }
        }
    }

    fn mixed(&self, witnesses: &Witnesses) -> Option<f64> {
        let mut sum = 0.0;
        for (chunk, weights) in self.odds.weights.chunks(LANES).enumerate() {
            let stay = |fact: usize| self.odds.row(self.blocks[fact]).as_chunks::<LANES>().0[chunk];
            let chances = self.any(witnesses, &stay)?;
            sum += weights.iter().zip(chances).map(|(weight, chance)| weight.to_f64() * chance).sum::<f64>();
        }
        Some(sum)
    }

    /// The mask of a witness, unless no repair has it.
    #[inline]
    fn witness(&mut self, facts: &[FactId]) -> Option<u64> {
        let mut mask = 0;
        for &fact in facts {
            match self.odds.constant(fact) {
                Some(false) => return None,
                Some(true) => continue,
                None => {}
            }
            let known = self.facts[..self.len].iter().position(|&other| other == fact);
            let bit = known.unwrap_or_else(|| self.number(fact));
            if mask & self.rivals[bit] & !(1 << bit) != 0 {
                return None;
            }
            mask |= 1 << bit;
        }
        Some(mask)
    }

    #[inline]
    fn number(&mut self, fact: FactId) -> usize {
        let (bit, block) = (self.len, self.odds.blocks.block_of(fact));
        let rival = self.blocks[..bit].iter().position(|&other| other == block);
        let rivals = rival.map_or(0, |rival| self.rivals[rival]) | 1 << bit;
        bits(rivals).for_each(|rival| self.rivals[rival] = rivals);
        (self.facts[bit], self.blocks[bit], self.len) = (fact, block, bit + 1);
        bit
    }

    #[inline]
    fn all<const N: usize>(facts: u64, stay: &impl Fn(usize) -> [f64; N]) -> [f64; N] {
        bits(facts).map(stay).fold([1.0; N], |a, b| std::array::from_fn(|lane| a[lane] * b[lane]))
    }

    /// The probability of some witness. Each level of recursion settles a block.
    #[inline]
    fn any<const N: usize>(&self, witnesses: &Witnesses, stay: &impl Fn(usize) -> [f64; N]) -> Chance<N> {
        match *witnesses.all() {
            [] => Some([0.0; N]),
            [0] => None,
            [only] => Some(Self::all(only, stay)),
            _ => self.several(witnesses, stay),
        }
    }

    fn several<const N: usize>(&self, witnesses: &Witnesses, stay: &impl Fn(usize) -> [f64; N]) -> Chance<N> {
        let common = witnesses.all().iter().fold(u64::MAX, |common, witness| common & witness);
        let mut reaches = [0; WITNESSES];
        let (mut once, mut twice, mut thrice) = (0, 0, 0);
        for (reach, witness) in reaches.iter_mut().zip(witnesses.all()) {
            *reach = bits(witness & !common).fold(0, |reach, fact| reach | self.rivals[fact]);
            thrice |= twice & *reach;
            twice |= once & *reach;
            once |= *reach;
        }
        let either =
            |a: [f64; N], b: [f64; N]| std::array::from_fn(|lane| a[lane] + (1.0 - a[lane]) * b[lane]);
        let (mut loners, mut linked) = ([0.0; N], Witnesses::default());
        for (reach, witness) in reaches.iter().zip(witnesses.all()) {
            if reach & twice == 0 {
                loners = either(loners, Self::all(witness & !common, stay));
            } else {
                linked.push(witness & !common);
            }
        }
        let rest = match bits(if thrice == 0 { twice } else { thrice }).next() {
            Some(pivot) => self.split(&linked, pivot, stay).map(|linked| either(loners, linked)),
            None => Some(loners),
        };
        if common == 0 {
            return rest;
        }
        let (common, rest) = (Self::all(common, stay), rest.unwrap_or([1.0; N]));
        Some(std::array::from_fn(|lane| common[lane] * rest[lane]))
    }

    fn split<const N: usize>(
        &self,
        witnesses: &Witnesses,
        pivot: usize,
        stay: &impl Fn(usize) -> [f64; N],
    ) -> Chance<N> {
        let block = self.rivals[pivot];
        let (mut others, mut cases) = (Witnesses::default(), 0);
        for &witness in witnesses.all() {
            cases |= witness & block;
            if witness & block == 0 {
                others.push(witness);
            }
        }
        let (mut sum, mut none, mut certain) = ([0.0; N], [1.0; N], true);
        let mut add = |weight: [f64; N], chance: Chance<N>| {
            certain &= chance.is_none();
            let chance = chance.unwrap_or([1.0; N]);
            sum = std::array::from_fn(|lane| sum[lane] + weight[lane].max(0.0) * chance[lane]);
        };
        for fact in bits(cases) {
            let mut branch = others;
            witnesses.all().iter().filter(|&w| w >> fact & 1 != 0).for_each(|w| branch.add(w & !block));
            let weight = stay(fact);
            none = std::array::from_fn(|lane| none[lane] - weight[lane]);
            add(weight, self.any(&branch, stay));
        }
        if !self.odds.exhausts(self.blocks[pivot], cases.count_ones() as usize) {
            add(none, self.any(&others, stay));
        }
        (!certain).then_some(sum)
    }
}
