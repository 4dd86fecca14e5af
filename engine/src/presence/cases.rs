//! The presences of one call, and the cases in which they hold.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::chances::Chances;
use super::draws::Draws;
use super::formula::{Formulas, Node, Prefixes, Presence};
use super::mask::Mask;
use super::tally::Tally;
use crate::blocks::{self, BlockId, Blocks, FactId};
use crate::control::{Control, Result, Ticker, filled, push, reserve};
use crate::real::Real;
use crate::request::Request;

/// Bytes of masks that are remembered, for formulas and for variables, before all are forgotten.
const REMEMBERED_MASKS: usize = 8 << 20;
const REMEMBERED_VALUES: usize = 64 << 20;

/// A fact, as a digit of a case's number. The digit 0 is for the block's other outcomes, if it has any.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Digit {
    pub fact: FactId,
    value: u32,
    stride: u32,
    radix: u32,
}

pub(super) type Digits = Rc<[Digit]>;

/// A function of the case, kept as one mask for each binary digit of its value.
struct Variable {
    /// `None` if its cases are the drawn repairs.
    digits: Option<Digits>,
    inputs: Presence,
    planes: Box<[u64]>,
    cases: usize,
}

#[derive(Default)]
struct Memo {
    masks: FxHashMap<Presence, Mask>,
    planes: FxHashMap<u32, Rc<[u64]>>,
    plane_bytes: usize,
}

/// The ways in which some presences can come out: all of them, or those of the drawn repairs.
pub struct Cases {
    count: usize,
    all: Mask,
    /// `None` for the drawn repairs.
    pub(super) digits: Option<Digits>,
    /// While tracing, a formula that mentions all that the cases were made for.
    inputs: Presence,
    memo: Memo,
}

impl Cases {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn all(&self) -> &Mask {
        &self.all
    }

    pub(super) fn has_digits(&self, digits: Option<&Digits>) -> bool {
        match (&self.digits, digits) {
            (Some(own), Some(other)) => Rc::ptr_eq(own, other) || own == other,
            (own, other) => own.is_none() && other.is_none(),
        }
    }

    /// Whether every repair falls under one of the cases, and every case is possible.
    pub fn is_exact(&self) -> bool {
        self.digits.is_some()
    }
}

pub struct Presences<'a> {
    pub(super) control: &'a dyn Control,
    pub(super) chances: Chances,
    pub(super) formulas: Formulas,
    variables: Vec<Variable>,
    draws: Draws,
    drawn: Memo,
    ticker: Ticker<'a>,
    /// Whether [`Presences::facts_under`] is to see through what is known in the drawn repairs only.
    pub tracing: bool,
}

impl<'a> Presences<'a> {
    /// The call will draw so many repairs.
    pub fn new(draws: usize, seed: u64, control: &'a dyn Control) -> Self {
        Self {
            control,
            chances: Chances::new(),
            formulas: Formulas::new(),
            variables: Vec::new(),
            draws: Draws::new(draws, seed),
            drawn: Memo::default(),
            ticker: Ticker::new(control),
            tracing: false,
        }
    }

    /// Takes in the blocks that were added since the last call. Under `sequences`, all must come at once.
    pub fn learn(&mut self, blocks: &Blocks, request: &Request) -> Result<()> {
        self.chances.extend(blocks, request, self.control)
    }

    pub fn draws(&self) -> usize {
        self.draws.count
    }

    /// The presence of a fact that was learned.
    #[inline]
    pub fn fact(&self, fact: FactId) -> Result<Presence> {
        match self.chances.constant(fact) {
            Some(true) => Ok(Presence::ALWAYS),
            Some(false) => Ok(Presence::NEVER),
            None => Presence::of_fact(fact),
        }
    }

    /// The presence of a row whose blocks were learned.
    pub fn of_row(&mut self, row: blocks::Presence<'_>) -> Result<Presence> {
        let terms = match row {
            blocks::Presence::Never => return Ok(Presence::NEVER),
            blocks::Presence::Always => return Ok(Presence::ALWAYS),
            blocks::Presence::AnyOf(terms) => terms,
        };
        let mut choices = Vec::with_capacity(terms.len());
        for term in terms {
            let facts =
                [self.fact(term.fact)?, term.with.map_or(Ok(Presence::ALWAYS), |coin| self.fact(coin))?];
            choices.push(self.and(facts)?);
        }
        self.or(choices)
    }

    /// A fact's block, and the number of its possible outcomes.
    pub fn block_of(&self, fact: FactId) -> (BlockId, usize) {
        (BlockId(self.chances.fact(fact).block), self.chances.block_of(fact).outcomes as usize)
    }

    #[inline]
    pub fn and(&mut self, terms: impl IntoIterator<Item = Presence>) -> Result<Presence> {
        self.formulas.and(terms, &self.chances, self.control)
    }

    pub fn or(&mut self, terms: impl IntoIterator<Item = Presence>) -> Result<Presence> {
        Ok(!self.and(terms.into_iter().map(|term| !term))?)
    }

    /// Adds a presence to the end of a list.
    pub fn append(&mut self, list: &mut Prefixes, presence: Presence) -> Result<()> {
        let len = list.0.len();
        let entry = self.or(list.cover((len + 1) & len, len).chain([presence]))?;
        push(&mut list.0, entry, self.control)
    }

    /// The OR of the first `len` presences of a list.
    pub fn prefix(&mut self, list: &Prefixes, len: usize) -> Result<Presence> {
        self.or(list.cover(0, len))
    }

    /// Whether it is known in the drawn repairs only.
    pub fn is_drawn(&self, presence: Presence) -> bool {
        self.formulas.is_drawn(presence)
    }

    /// A fact that is kept wherever the presence holds, if its form shows one.
    pub fn implied_fact(&self, presence: Presence) -> Option<FactId> {
        match self.formulas.node(presence) {
            Node::And { first, len, .. } if !presence.is_negated() => {
                let facts = self.formulas.operands(first, len).iter().filter_map(|term| term.as_fact());
                facts.max_by_key(|&fact| self.chances.block_of(fact).label)
            }
            _ => presence.as_fact(),
        }
    }

    /// Shows `visit` the facts that the presences mention, each once, until it returns false.
    fn visit_facts(
        &self,
        presences: impl IntoIterator<Item = Presence>,
        visit: &mut dyn FnMut(FactId) -> bool,
    ) -> Result<bool> {
        let (mut seen, mut waiting) = (FxHashSet::default(), Vec::new());
        let (mut seen_variables, mut ticker) = (FxHashSet::default(), Ticker::new(self.control));
        for presence in presences {
            waiting.push(presence);
            while let Some(next) = waiting.pop() {
                ticker.tick(1)?;
                match self.formulas.node(next) {
                    Node::Fact(fact) if seen.insert(next.positive()) && !visit(fact) => return Ok(false),
                    Node::And { first, len, .. } if seen.insert(next.positive()) => {
                        waiting.extend(self.formulas.operands(first, len));
                    }
                    Node::Is { variable, .. } if seen_variables.insert(variable) => {
                        let variable = &self.variables[variable as usize];
                        waiting.push(variable.inputs);
                        for digit in variable.digits.iter().flat_map(|digits| digits.iter()) {
                            waiting.push(Presence::of_fact(digit.fact)?);
                        }
                    }
                    _ => {}
                }
            }
        }
        Ok(true)
    }

    /// The facts that a presence depends on, and perhaps more.
    pub fn facts_under(&self, presence: Presence) -> Result<Vec<FactId>> {
        let mut facts = Vec::new();
        self.visit_facts([presence], &mut |fact| {
            facts.push(fact);
            true
        })?;
        Ok(facts)
    }

    /// The digits of the cases of some presences, and the number of cases, if that is at most `most`, or if
    /// they are values of one variable, whose cases were listed before.
    pub(super) fn digits(&self, presences: &[Presence], most: usize) -> Result<Option<(Digits, usize)>> {
        if presences.iter().any(|&presence| self.is_drawn(presence)) {
            return Ok(None);
        }
        let variable_of = |&presence: &Presence| match self.formulas.node(presence) {
            Node::Is { variable, .. } => Some(variable),
            _ => None,
        };
        if let Some(variable) = presences.first().and_then(variable_of)
            && presences.iter().all(|presence| variable_of(presence) == Some(variable))
        {
            let variable = &self.variables[variable as usize];
            return Ok(variable.digits.clone().map(|digits| (digits, variable.cases)));
        }
        let (mut facts, mut mentioned, mut count) = (Vec::new(), Vec::<(u32, usize)>::new(), 1);
        let few = self.visit_facts(presences.iter().copied(), &mut |fact| {
            let (block, outcomes) = self.block_of(fact);
            let place = mentioned.iter().position(|known| known.0 == block.0).unwrap_or_else(|| {
                mentioned.push((block.0, 0));
                mentioned.len() - 1
            });
            let own = &mut mentioned[place].1;
            count = count / outcomes.min(*own + 1) * outcomes.min(*own + 2);
            *own += 1;
            facts.push(fact);
            count <= most
        })?;
        if !few {
            return Ok(None);
        }
        // In the order of labels, so that sums over cases do not depend on the order of rows.
        let chances = &self.chances;
        facts.sort_unstable_by_key(|&fact| {
            (chances.block_of(fact).label, chances.fact(fact).block, chances.fact(fact).start, fact)
        });
        let (mut digits, mut stride) = (Vec::with_capacity(facts.len()), 1);
        for block in facts.chunk_by(|&one, &other| chances.fact(one).block == chances.fact(other).block) {
            let radix = chances.block_of(block[0]).outcomes.min(block.len() as u32 + 1);
            let values = radix - block.len() as u32..;
            digits.extend(block.iter().zip(values).map(|(&fact, value)| Digit {
                fact,
                value,
                stride,
                radix,
            }));
            stride *= radix;
        }
        Ok(Some((digits.into(), count)))
    }

    pub(super) fn listed(digits: Digits, count: usize) -> Cases {
        let (all, memo) = (Mask::all(count), Memo::default());
        Cases { count, all, digits: Some(digits), inputs: Presence::ALWAYS, memo }
    }

    /// All cases of some presences, if there are at most `most`.
    pub fn exact_cases(&self, presences: &[Presence], most: usize) -> Result<Option<Cases>> {
        Ok(self.digits(presences, most)?.map(|(digits, count)| Self::listed(digits, count)))
    }

    /// The drawn repairs, as cases of some presences.
    pub fn drawn_cases(&mut self, presences: &[Presence]) -> Result<Cases> {
        let mut inputs = Presence::ALWAYS;
        if self.tracing {
            // Each is hidden under a negated AND, where nothing is simplified away.
            let hide = |&presence: &Presence| self.and([presence.positive(), !Presence::UNSEEN]);
            let hidden = presences.iter().map(hide).collect::<Result<Vec<_>>>()?;
            inputs = self.or(hidden)?;
        }
        let count = self.draws.count;
        self.control.admit(count.saturating_mul(32))?;
        Ok(Cases { count, all: Mask::all(count), digits: None, inputs, memo: Memo::default() })
    }

    /// The cases in which a presence holds. They were made for it, or for presences that it is made of.
    pub fn mask(&mut self, cases: &mut Cases, presence: Presence) -> Result<Mask> {
        self.ticker.tick(4 * cases.all.0.len())?;
        let mut mask = match self.formulas.node(presence) {
            Node::Always => cases.all.clone(),
            Node::Unseen => Mask::none(cases.count),
            Node::Fact(fact) => self.fact_mask(cases, fact),
            Node::And { first, len, .. } => {
                let mut mask = cases.all.clone();
                for place in 0..len as usize {
                    self.restrict(&mut mask, cases, self.formulas.operands(first, len)[place])?;
                    if place % 8 == 7 && mask.is_empty() {
                        break;
                    }
                }
                mask
            }
            Node::Is { variable, value, .. } => {
                let own = &self.variables[variable as usize];
                match cases.has_digits(own.digits.as_ref()) {
                    true => with_value(cases, &own.planes, value),
                    false => {
                        let planes = self.planes(cases, variable)?;
                        with_value(cases, &planes, value)
                    }
                }
            }
        };
        if presence.is_negated() {
            mask.combine(cases.all.words(), |own, all| all & !own);
        }
        Ok(mask)
    }

    fn memo<'b>(&'b mut self, cases: &'b mut Cases) -> &'b mut Memo {
        if cases.is_exact() { &mut cases.memo } else { &mut self.drawn }
    }

    /// Leaves in `mask` the cases of an operand. Operands recur, so their own masks are remembered.
    fn restrict(&mut self, mask: &mut Mask, cases: &mut Cases, term: Presence) -> Result<()> {
        let apply =
            |mask: &mut Mask, own: &Mask| if term.is_negated() { mask.and_not(own) } else { mask.and(own) };
        if let Some(own) = self.memo(cases).masks.get(&term.positive()) {
            apply(mask, own);
            return Ok(());
        }
        let own = self.mask(cases, term.positive())?;
        apply(mask, &own);
        let masks = &mut self.memo(cases).masks;
        if masks.len() >= (REMEMBERED_MASKS / size_of::<Mask>().max(size_of_val(own.words()))).max(64) {
            masks.clear();
        }
        masks.insert(term.positive(), own);
        Ok(())
    }

    fn fact_mask(&mut self, cases: &Cases, fact: FactId) -> Mask {
        let Some(digits) = &cases.digits else { return self.draws.mask(fact, &self.chances, &cases.all) };
        let digit = digits.iter().find(|digit| digit.fact == fact).expect("the cases were made for the fact");
        let (mut mask, stride) = (Mask::none(cases.count), digit.stride as usize);
        for start in (digit.value as usize * stride..cases.count).step_by(stride * digit.radix as usize) {
            let (mut at, end) = (start, start + stride);
            while at < end {
                let len = (64 - at % 64).min(end - at);
                mask.words_mut()[at / 64] |= u64::MAX >> (64 - len) << (at % 64);
                at += len;
            }
        }
        mask
    }

    /// A variable over cases of its own, as one over these.
    fn planes(&mut self, cases: &mut Cases, variable: u32) -> Result<Rc<[u64]>> {
        if let Some(planes) = self.memo(cases).planes.get(&variable) {
            return Ok(planes.clone());
        }
        let digits =
            self.variables[variable as usize].digits.clone().expect("exact cases have no drawn variable");
        let mut own_case = Tally::new(cases.count, self.control)?;
        for digit in digits.iter().filter(|digit| digit.value > 0) {
            own_case.add(&self.fact_mask(cases, digit.fact), (digit.value * digit.stride).into());
        }
        self.ticker.tick(cases.count)?;
        let (own, words) = (&self.variables[variable as usize], cases.count.div_ceil(64));
        let own_cases: Vec<u32> = (0..cases.count).map(|case| own_case.get(case) as u32).collect();
        let mut planes = Vec::with_capacity(own.planes.len() / own.cases.div_ceil(64) * words);
        for from in own.planes.chunks(own.cases.div_ceil(64)) {
            planes.extend(pack(&own_cases, |case| from[case as usize / 64] >> (case % 64) & 1));
        }
        let (planes, memo): (Rc<[u64]>, _) = (planes.into(), self.memo(cases));
        if memo.plane_bytes > REMEMBERED_VALUES {
            (memo.planes, memo.plane_bytes) = Default::default();
        }
        memo.plane_bytes += size_of_val(&*planes) + 48;
        memo.planes.insert(variable, planes.clone());
        Ok(planes)
    }

    fn variable(&mut self, cases: &Cases, planes: Vec<u64>) -> Result<u32> {
        let (digits, inputs) = (cases.digits.clone(), cases.inputs);
        let variable = Variable { digits, inputs, planes: planes.into(), cases: cases.count };
        push(&mut self.variables, variable, self.control)?;
        Ok(self.variables.len() as u32 - 1)
    }

    /// Each case has one of `count` results. Gives, for each of the `wanted` results, the presence of
    /// the cases that have it. Each result is that of some case.
    pub fn split(
        &mut self,
        cases: &Cases,
        results: &[u32],
        count: usize,
        wanted: impl ExactSizeIterator<Item = u32>,
    ) -> Result<Vec<Presence>> {
        if wanted.len() == 0 || (count == 1 && cases.is_exact()) {
            return Ok(vec![Presence::ALWAYS; wanted.len()]);
        }
        let (bits, mut planes) = (count.next_power_of_two().ilog2(), Vec::new());
        reserve(&mut planes, bits as usize * cases.count.div_ceil(64), self.control)?;
        for bit in 0..bits {
            planes.extend(pack(results, |result| u64::from(result >> bit & 1)));
        }
        let (variable, drawn) = (self.variable(cases, planes)?, !cases.is_exact());
        wanted.map(|value| self.formulas.add(Node::Is { variable, value, drawn }, self.control)).collect()
    }

    /// The presence that holds in just these cases.
    pub fn event(&mut self, cases: &Cases, mask: &Mask) -> Result<Presence> {
        if cases.is_exact() && (mask.is_empty() || *mask == cases.all) {
            return Ok(if mask.is_empty() { Presence::NEVER } else { Presence::ALWAYS });
        }
        let variable = self.variable(cases, mask.words()[..cases.count.div_ceil(64)].to_vec())?;
        self.formulas.add(Node::Is { variable, value: 1, drawn: !cases.is_exact() }, self.control)
    }

    /// The probability of each case; for a drawn repair, its share of the draws.
    pub fn weights(&self, cases: &Cases) -> Result<Vec<Real>> {
        let Some(digits) = &cases.digits else {
            return filled(Real::from(1.0 / cases.count as f64), cases.count, self.control);
        };
        if !self.chances.is_mixture() {
            return self.weights_in(digits, cases.count, 0);
        }
        let mut mixed = filled(Real::ZERO, cases.count, self.control)?;
        for (component, &share) in self.chances.weights.iter().enumerate() {
            self.control.poll()?;
            let weights = self.weights_in(digits, cases.count, component)?;
            mixed.iter_mut().zip(weights).for_each(|(mixed, weight)| *mixed += share * weight);
        }
        Ok(mixed)
    }

    pub(super) fn weights_in(&self, digits: &[Digit], count: usize, component: usize) -> Result<Vec<Real>> {
        let mut weights = filled(Real::ONE, count, self.control)?;
        for block in digits.chunk_by(|one, other| one.stride == other.stride) {
            let stride = block[0].stride as usize;
            for digit in block.iter().rev() {
                let stay = self.chances.stay(digit.fact, component);
                (0..stride)
                    .for_each(|case| weights[digit.value as usize * stride + case] = weights[case] * stay);
            }
            if block[0].value == 1 {
                let other = self.chances.other_than(block.iter().map(|digit| digit.fact), component);
                weights[..stride].iter_mut().for_each(|weight| *weight *= other);
            }
        }
        Ok(weights)
    }
}

/// One bit for each of the numbers, in words.
#[inline]
fn pack(numbers: &[u32], bit: impl Fn(u32) -> u64) -> impl Iterator<Item = u64> {
    numbers
        .chunks(64)
        .map(move |chunk| chunk.iter().zip(0..).fold(0, |word, (&number, at)| word | bit(number) << at))
}

fn with_value(cases: &Cases, planes: &[u64], value: u32) -> Mask {
    let mut mask = cases.all.clone();
    for (bit, plane) in planes.chunks(cases.count.div_ceil(64)).enumerate() {
        let flip = u64::from(value >> bit & 1).wrapping_sub(1);
        mask.combine(plane, |own, plane| own & (plane ^ flip));
    }
    mask
}
