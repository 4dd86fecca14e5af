//! What is left for a sampler: an answer with its solved, independent parts made into leaves.

use rustc_hash::FxHashMap;

use super::Driver;
use super::parts::Parts;
use crate::blocks::{BlockId, FactId};
use crate::circuit::{Bag, BagId, Circuit, StateId, Tuple};
use crate::control::{Control, Result, Stop, Ticker, filled, push};
use crate::exact::{Chances, Node, Numbering, Op};
use crate::extract::{Extract, Folded, Role, width};
use crate::lineage::{Component, Lineage};
use crate::order::{mix, mix_all, sort_by};
use crate::real::Real;
use crate::request::{Accuracy, Estimate, Request};
use crate::sampling::shared::{Share, Terms};
use crate::sampling::{self, Options};
use crate::sequences::Coarse;

/// The share of epsilon that merging the components of a mixture may use.
const MERGING_SHARE: f64 = 1.0 / 32.0;

/// A leaf's probability must be an `f64` with all its digits.
const LEAST_LEAF: f64 = 1e-290;

/// A coin of [`as_product`] is kept with probability 2 to the power of minus this.
const COIN_BITS: i64 = 900;

pub(super) struct Residual {
    lineage: Lineage,
    hash: u64,
    pub size: usize,
    /// The true frequency is within a factor `1 ± error` of the lineage's.
    error: f64,
    asked: Accuracy,
    /// For each fact of the lineage but the coins, the fact or leaf that it stands for.
    pub facts: Vec<FactId>,
}

/// A probability that is too small for an `f64`, as a product: that of a fact, and that of some coins that must be
/// kept with it. The fact stays so rare that the odds of its rivals do not notice.
fn as_product(chance: Real) -> (f64, usize) {
    const FACT_BITS: i64 = 100;
    let (mantissa, exponent) = chance.parts();
    let coins = (-exponent - FACT_BITS) / COIN_BITS;
    (Real::scaled(mantissa, exponent + coins * COIN_BITS).to_f64(), coins as usize)
}

impl Residual {
    /// Numbers an extract afresh. Facts past the real ones are leaves, with a probability for each
    /// component of `coarse`.
    fn new(driver: &Driver<'_>, extract: &Extract, coarse: &Coarse, leaves: &[Vec<f64>]) -> Result<Self> {
        let (odds, control) = (driver.odds, driver.control);
        let leaf = |fact: FactId| (fact.0 as usize).checked_sub(odds.blocks.fact_count());
        let (mut facts, mut blocks, mut order) = (Numbering::default(), Numbering::default(), Vec::new());
        let (mut mentions, mut ticker) = (Vec::new(), Ticker::new(control));
        for (_, fact) in extract.mentions() {
            ticker.tick(2)?;
            let number = facts.add(fact.0, control)?;
            if number == order.len() {
                let key: u64 =
                    leaf(fact).map_or_else(|| odds.blocks.block_of(fact).0.into(), |leaf| !(leaf as u64));
                push(&mut order, (BlockId(blocks.add(key, control)? as u32), number as u32, fact), control)?;
            }
            push(&mut mentions, number as u32, control)?;
        }
        sort_by(&mut order, control, Ord::cmp)?;
        let mut renumbered = filled(FactId(0), order.len(), control)?;
        for (new, entry) in (0..).zip(&order) {
            ticker.tick(1)?;
            renumbered[entry.1 as usize] = FactId(new);
        }

        // For each faint fact, its own probability and the numbers of its coins, which follow all facts.
        let mut faint = FxHashMap::default();
        let mut fact_count = order.len() as u32;
        for (new, entry) in (0..).map(FactId).zip(&order).filter(|(_, entry)| odds.is_faint(entry.2)) {
            let (stay, coins) = as_product(odds.chance(entry.2));
            faint.insert(new, (stay, fact_count..fact_count + coins as u32));
            fact_count += coins as u32;
        }

        control.admit(fact_count as usize * coarse.components.len() * size_of::<f64>())?;
        let mut mentions = mentions.iter().map(|&number| renumbered[number as usize]);
        let (mut circuit, mut own) = (Circuit::default(), Vec::new());
        for bag in &extract.circuit.bags {
            let mut copy = Bag::new(bag.children().to_vec());
            for state in (0..bag.state_count() as u32).map(StateId) {
                for tuple in bag.tuples(state) {
                    ticker.tick(1)?;
                    own.clear();
                    own.extend(mentions.by_ref().take(tuple.facts.len()));
                    for place in (0..own.len()).filter(|_| !faint.is_empty()) {
                        own.extend(
                            faint
                                .get(&own[place])
                                .into_iter()
                                .flat_map(|(_, coins)| coins.clone().map(FactId)),
                        );
                    }
                    copy.add_tuple(Tuple { facts: &own, below: tuple.below }, control)?;
                }
                copy.end_state();
            }
            circuit.push(copy);
        }
        let mut components = Vec::new();
        for (place, &(component, weight)) in coarse.components.iter().enumerate() {
            ticker.tick(order.len())?;
            let stay =
                |fact| leaf(fact).map_or_else(|| odds.stay(fact, component), |leaf| leaves[place][leaf]);
            let mut stay: Vec<f64> = order.iter().map(|entry| stay(entry.2)).collect();
            faint.iter().for_each(|(fact, (own, _))| stay[fact.0 as usize] = *own);
            stay.resize(fact_count as usize, Real::scaled(1.0, -COIN_BITS).to_f64());
            components.push(Component { weight, stay });
        }
        let coins = (order.last().map_or(0, |last| last.0.0 + 1)..).map(BlockId);
        let block_of = order.iter().map(|entry| entry.0).chain(coins).take(fact_count as usize).collect();
        Ok(Self {
            lineage: Lineage { circuit, block_of, components },
            hash: extract.hash,
            size: extract.size,
            error: coarse.error,
            asked: driver.accuracy,
            facts: order.iter().map(|entry| entry.2).collect(),
        })
    }

    /// For frequencies given a fact. Each is a quotient of two probabilities, and either may have the error.
    pub fn for_quotients(self) -> Self {
        Self { error: 2.0 * self.error / (1.0 - self.error), ..self }
    }

    /// What the sampler must achieve for the caller's accuracy to hold.
    fn accuracy(&self) -> Result<Accuracy> {
        let Accuracy { epsilon, delta } = self.asked;
        match (0.0..=epsilon / 4.0).contains(&self.error) {
            true => Ok(Accuracy { epsilon: epsilon - self.error * (1.0 + epsilon), delta }),
            false => Err(Stop::TooLarge("this epsilon needs more digits than sequences is computed to")),
        }
    }

    pub fn upper_bound(&self, control: &dyn Control) -> Result<Real> {
        match sampling::bounds(&self.lineage, control) {
            Ok((_, upper)) => Ok(upper * Real::from(1.0 + self.error)),
            Err(Stop::TooLarge(_)) => Ok(Real::ONE),
            Err(stop) => Err(stop),
        }
    }

    /// The work that the best sampler is expected to take.
    pub fn cost(&self, control: &dyn Control) -> Result<u64> {
        match self.accuracy().and_then(|accuracy| sampling::cost(&self.lineage, accuracy, control)) {
            Err(Stop::TooLarge(_)) => Ok(u64::MAX),
            other => other,
        }
    }

    fn seed(&self, request: &Request) -> u64 {
        mix(mix(request.seed) ^ self.hash)
    }

    /// Makes an estimate of the lineage's frequency one of the true frequency.
    fn widened(&self, found: Estimate) -> Estimate {
        let high = (found.high * Real::from(1.0 + self.error)).min(Real::ONE);
        Estimate { low: found.low * Real::from(1.0 - self.error), high, ..found }
    }

    pub fn estimate(&self, request: &Request, control: &dyn Control) -> Result<Estimate> {
        let (accuracy, seed) = (self.accuracy()?, self.seed(request));
        let found =
            sampling::estimate(&self.lineage, request.method, accuracy, seed, request.threads, control)?;
        Ok(self.widened(found))
    }

    /// Lets `sample` fill in the shares of answers that take about `alone` each by themselves.
    pub fn share(
        &self,
        driver: &Driver<'_>,
        alone: u64,
        shares: &mut [Share],
        sample: impl FnOnce(&Lineage, &mut [Share], &Terms) -> Result<()>,
    ) -> Result<()> {
        let Request { method, threads, .. } = *driver.request;
        let options = Options { threads, ..Options::new(self.seed(driver.request)) };
        let least = driver.least / Real::from(1.0 + self.error);
        let terms = Terms { method, accuracy: self.accuracy()?, options, alone, least };
        let outcome = sample(&self.lineage, shares, &terms);
        for share in shares {
            if let Share::Estimated(found) = *share {
                *share = Share::Estimated(self.widened(found));
            }
        }
        outcome
    }
}

/// A solved state, or with no place the solved parts of the root.
struct Leaf {
    place: Option<(BagId, StateId)>,
    node: Node,
    label: u64,
}

/// A copy of `extract` in which leaves, numbered from `first`, stand for what they solve. Only the
/// root tuples that pass `open` are kept.
fn with_leaves(
    extract: &Extract,
    leaves: &[Leaf],
    first: usize,
    open: impl Fn(usize) -> bool,
    control: &dyn Control,
) -> Result<Circuit> {
    let (mut circuit, mut ticker) = (Circuit::default(), Ticker::new(control));
    let mut leaves = (first as u32..).map(FactId).zip(leaves).peekable();
    for (id, bag) in (0..).map(BagId).zip(&extract.circuit.bags) {
        let is_root = id.0 as usize + 1 == extract.circuit.bags.len();
        let (mut copy, nothing) =
            (Bag::new(bag.children().to_vec()), vec![StateId::TRUE; bag.children().len()]);
        for state in (0..bag.state_count() as u32).map(StateId) {
            let leaf = leaves.next_if(|(_, leaf)| leaf.place.map_or(is_root, |place| place == (id, state)));
            if let Some((fact, _)) = leaf {
                copy.add_tuple(Tuple { facts: &[fact], below: &nothing }, control)?;
            }
            for tuple in bag.tuple_range(state) {
                ticker.tick(1)?;
                if if is_root { open(tuple) } else { leaf.is_none() } {
                    copy.add_tuple(bag.tuple(tuple), control)?;
                }
            }
            copy.end_state();
        }
        circuit.push(copy);
    }
    Ok(circuit)
}

impl Driver<'_> {
    /// Few components that do for witnesses of up to `width` of the extract's facts.
    fn coarsen_for(&self, facts: &Extract, width: usize) -> Coarse {
        let blocks = facts.mentions().map(|(_, fact)| self.odds.blocks.block_of(fact));
        self.odds.coarsen(&self.weights, blocks, width, self.accuracy.epsilon * MERGING_SHARE)
    }

    fn coarsen(&self, whole: &Extract) -> Result<Coarse> {
        let width = if self.odds.is_mixture() { width(&whole.circuit, self.control)? } else { 0 };
        Ok(self.coarsen_for(whole, width))
    }

    /// A list of facts, with probabilities that do for witnesses of up to `width` of them.
    pub(super) fn with_width(&self, facts: &Extract, width: usize) -> Result<Residual> {
        Residual::new(self, facts, &self.coarsen_for(facts, width), &[])
    }

    /// The whole answer, for a sampler.
    pub(super) fn unreduced(&self, whole: &Extract) -> Result<Residual> {
        Residual::new(self, whole, &self.coarsen(whole)?, &[])
    }

    /// The closed-form states that share no block with the rest of the answer.
    fn modules(&mut self, whole: &Extract) -> Result<Vec<Leaf>> {
        let inner = &whole.circuit.bags[..whole.circuit.bags.len() - 1];
        let plain = |bag: &Bag| bag.children().is_empty() && bag.tuple_count() == bag.state_count();
        if inner.iter().all(plain) || !whole.is_decomposable(self.odds, self.control)? {
            return Ok(Vec::new());
        }
        self.solver.load(&whole.circuit)?;
        let modules = self.solver.solve_modules()?.into_iter();
        Ok(modules.map(|(bag, state, node, label)| Leaf { place: Some((bag, state)), node, label }).collect())
    }

    /// The answer with its solved parts and its modules as leaves; `None` if that shows it certain.
    pub(super) fn reduce(&mut self, whole: &Extract, parts: &Parts<'_>) -> Result<Option<Residual>> {
        let (odds, control) = (self.odds, self.control);
        let steps = self.solver.plan.len();
        let mut leaves = self.modules(whole)?;
        if !parts.solved.is_empty() {
            let node = self.solver.plan.combine(Op::Any, &parts.solved, control)?;
            leaves.extend((node != Node::FALSE).then(|| Leaf {
                place: None,
                node,
                label: mix_all([whole.hash]),
            }));
        }
        let coarse = self.coarsen(whole)?;
        let mut stays = Vec::new();
        for &(component, _) in coarse.components.iter().filter(|_| !leaves.is_empty()) {
            let (plan, mut chances) = (&self.solver.plan, Chances::new(odds, component));
            let values = plan.evaluate(&mut chances, odds, control)?;
            let stay = |leaf: &Leaf| Ok(plan.value(leaf.node, &mut chances, &values)?.to_f64().min(1.0));
            stays.push(leaves.iter().map(stay).collect::<Result<Vec<f64>>>()?);
        }
        self.solver.plan.truncate(steps);
        if leaves.is_empty() || stays.iter().flatten().any(|&stay| stay < LEAST_LEAF) {
            return Residual::new(self, whole, &coarse, &[]).map(Some);
        }

        let mut open = filled(false, whole.circuit.root().tuple_count(), control)?;
        parts.open.iter().flat_map(|part| &part.tuples).for_each(|&tuple| open[tuple] = true);
        let first = odds.blocks.fact_count();
        let circuit = with_leaves(whole, &leaves, first, |tuple| open[tuple], control)?;
        let role = |fact: FactId| match (fact.0 as usize).checked_sub(first) {
            None => odds.role(fact),
            Some(leaf) if leaves[leaf].node == Node::TRUE => Role::Constant(true),
            Some(leaf) => {
                Role::Open { block: (odds.blocks.block_count() + leaf) as u32, label: leaves[leaf].label }
            }
        };
        match Extract::of(&circuit, 0..circuit.root().tuple_count(), role, control)? {
            Folded::Open(reduced) => Residual::new(self, &reduced, &coarse, &stays).map(Some),
            Folded::Constant(_) => Ok(None),
        }
    }
}
