//! The frequency of every answer of a circuit.
//!
//! A first sweep settles the answers that have a closed form, sharing the states below the root.
//! Each answer that is left is extracted and goes to exact search or to a sampler.
//! Where many are left, they share samples.

mod certain;
mod groups;
mod hard;
mod kept;
mod kept_shared;
mod parts;
mod residual;
mod shared;

pub use kept::if_kept;

use crate::blocks::Blocks;
use crate::circuit::{Circuit, StateId};
use crate::control::{Control, Result, Ticker, push, reserve};
use crate::exact::{BitMasks, Chances, Node, Plan, Solver};
use crate::extract::{Extract, Folded, width};
use crate::real::Real;
use crate::request::{Accuracy, Estimate, Method, Request};
use crate::semantics::Odds;
use hard::Outcome;

/// A frequency this close below `min_frequency`, relatively, may equal it but for rounding.
const ROUNDING: f64 = 1e-12;

/// The search that any answer gets before a sampler is thought of.
const SMALL: u64 = 30_000;

/// Plans of answers that share nothing are evaluated and dropped once they have this many steps.
const BATCH: usize = 1 << 10;

/// One entry per root state: `None` when the frequency is 0 or below `min_frequency`.
pub fn frequencies(
    circuit: &Circuit,
    blocks: &Blocks,
    request: &Request,
    control: &dyn Control,
) -> Result<Vec<Option<Estimate>>> {
    let odds = Odds::new(blocks, request, || width(circuit, control), control)?;
    Driver::new(&odds, request, control).all(circuit)
}

/// As [`frequencies`], but exact whatever the method, and in near-linear time: `None` as soon as
/// some answer is not cheap.
pub fn cheap_frequencies(
    circuit: &Circuit,
    blocks: &Blocks,
    request: &Request,
    control: &dyn Control,
) -> Result<Option<Vec<Option<Estimate>>>> {
    let odds = Odds::new(blocks, request, || width(circuit, control), control)?;
    let mut driver = Driver::new(&odds, request, control);
    if !driver.sweep(circuit, true)? {
        return Ok(None);
    }
    for answer in std::mem::take(&mut driver.hard) {
        let node = match driver.extract(circuit, answer)? {
            Folded::Constant(holds) => Some(Node::constant(holds)),
            Folded::Open(extract) => driver.search(&extract, &mut cheap_allowance(extract.size))?,
        };
        let Some(node) = node else { return Ok(None) };
        driver.planned.push((answer, node));
        driver.flush()?;
    }
    Ok(Some(driver.results))
}

/// The search that counts as cheap for an answer of some size.
fn cheap_allowance(size: usize) -> u64 {
    8 * SMALL + 64 * size as u64
}

/// Is shown every plan, with the answers that it solves.
pub(crate) type Observer<'a> = &'a mut dyn FnMut(&Plan, &[(StateId, Node)]) -> Result<()>;

/// As [`frequencies`], where `observer` sees the plan of each answer that is solved exactly.
/// Certainty is not to be relied on.
pub(crate) fn observed<'a>(
    circuit: &Circuit,
    odds: &'a Odds<'a>,
    request: &'a Request,
    control: &'a dyn Control,
    observer: Observer<'a>,
) -> Result<Vec<Option<Estimate>>> {
    let mut driver = Driver::new(odds, request, control);
    driver.solver.decides_certainty = request.min_frequency >= 1.0;
    driver.observer = Some(observer);
    driver.all(circuit)
}

struct Driver<'a> {
    odds: &'a Odds<'a>,
    request: &'a Request,
    control: &'a dyn Control,
    solver: Solver<'a>,
    /// The weights of the components: those of `odds`, unless some fact is given as kept.
    weights: Vec<Real>,
    /// Frequencies below this are left out.
    least: Real,
    /// What a sampler must achieve: the request's, unless shared samples have spent part of delta.
    accuracy: Accuracy,
    /// Whether an answer that needs a sampler is put off.
    defers: bool,
    observer: Option<Observer<'a>>,
    results: Vec<Option<Estimate>>,
    /// Answers that the solver's plan has solved, and answers that the sweep has left.
    planned: Vec<(StateId, Node)>,
    hard: Vec<StateId>,
}

impl<'a> Driver<'a> {
    fn new(odds: &'a Odds<'a>, request: &'a Request, control: &'a dyn Control) -> Self {
        Self {
            odds,
            request,
            control,
            solver: Solver::new(odds, control),
            weights: odds.weights.clone(),
            least: Real::from((request.min_frequency * (1.0 - ROUNDING)).clamp(0.0, 2.0)),
            accuracy: request.accuracy,
            defers: false,
            observer: None,
            results: Vec::new(),
            planned: Vec::new(),
            hard: Vec::new(),
        }
    }

    fn tries_exact(&self) -> bool {
        self.request.method.is_auto() || self.request.method == Method::Exact
    }

    #[inline]
    fn wanted(&self, estimate: Estimate) -> Option<Estimate> {
        let short_of_certain = self.request.min_frequency >= 1.0 && estimate.certain == Some(false);
        (!estimate.frequency.is_zero() && estimate.frequency >= self.least && !short_of_certain)
            .then_some(estimate)
    }

    fn extract(&self, circuit: &Circuit, answer: StateId) -> Result<Folded> {
        Extract::of(circuit, circuit.root().tuple_range(answer), |fact| self.odds.role(fact), self.control)
    }

    fn all(mut self, circuit: &Circuit) -> Result<Vec<Option<Estimate>>> {
        if self.tries_exact() {
            self.sweep(circuit, false)?;
        } else {
            self.fold(circuit)?;
        }
        let hard = std::mem::take(&mut self.hard);
        let hard = self.share_samples(circuit, hard)?;
        for (done, &answer) in hard.iter().enumerate() {
            self.control.progress("hard answers", done as u64, hard.len() as u64);
            self.settle_alone(circuit, answer)?;
        }
        Ok(self.results)
    }

    /// Settles a hard answer by itself, and tells whether that was done rather than deferred.
    fn settle_alone(&mut self, circuit: &Circuit, answer: StateId) -> Result<bool> {
        self.control.poll()?;
        let folded = self.extract(circuit, answer)?;
        let outcome = self.settle(folded, circuit.bags.len() == 1)?;
        match outcome {
            Outcome::Planned(node) => self.planned.push((answer, node)),
            Outcome::Estimated(estimate) => {
                self.results[answer.0 as usize] = self.wanted(estimate);
                self.control.answered(estimate.method);
            }
            Outcome::Unwanted | Outcome::Deferred => {}
        }
        self.flush().map(|()| !matches!(outcome, Outcome::Deferred))
    }

    /// Settles the answers that fold to a constant, and leaves the others.
    fn fold(&mut self, circuit: &Circuit) -> Result<()> {
        let root = circuit.root();
        reserve(&mut self.results, root.state_count(), self.control)?;
        self.solver.load(circuit)?;
        for answer in (0..root.state_count() as u32).map(StateId) {
            self.results.push(None);
            match self.solver.fold(root, answer)? {
                Some(node) => push(&mut self.planned, (answer, node), self.control)?,
                None => push(&mut self.hard, answer, self.control)?,
            }
        }
        self.flush()
    }

    /// Solves the answers that have a closed form, and leaves the others.
    ///
    /// A list of witnesses also gets a small search; with `last_chance` a longer one, and the sweep
    /// ends with `false` if that fails.
    /// Search never uses shared states: what it achieves within a budget would
    /// depend on which answers came before.
    fn sweep(&mut self, circuit: &Circuit, last_chance: bool) -> Result<bool> {
        let (root, flat) = (circuit.root(), circuit.bags.len() == 1);
        let (mut masks, mut ticker) = (BitMasks::new(self.odds), Ticker::new(self.control));
        let takes_masks = flat && self.observer.is_none();
        reserve(&mut self.results, root.state_count(), self.control)?;
        if !flat {
            self.solver.load(circuit)?;
        }
        for answer in (0..root.state_count() as u32).map(StateId) {
            let tuples = root.tuple_range(answer).len();
            ticker.tick(tuples.saturating_mul(tuples).min(256) + 1)?;
            if answer.0 % 4096 == 0 {
                self.control.progress("answers", answer.0.into(), root.state_count() as u64);
            }
            if takes_masks && let Some(estimate) = masks.solve(root, answer) {
                self.results.push(self.wanted(estimate));
                continue;
            }
            self.results.push(None);
            let (steps, mut search) = (self.solver.plan.len(), 0);
            if flat {
                self.solver.load(circuit)?;
                let size = root.tuples(answer).map(|tuple| 1 + tuple.facts.len()).sum();
                search = match last_chance {
                    true => cheap_allowance(size),
                    false => self.request.exact_budget.min(SMALL + 4 * size as u64),
                };
            }
            match self.solver.solve(root, answer, &mut search)? {
                Some(node) => push(&mut self.planned, (answer, node), self.control)?,
                None if flat && last_chance => return Ok(false),
                None => {
                    push(&mut self.hard, answer, self.control)?;
                    if flat {
                        self.solver.plan.truncate(steps);
                    }
                }
            }
            if flat && self.solver.plan.len() + self.planned.len() >= BATCH {
                self.flush()?;
            }
        }
        self.flush().map(|()| true)
    }

    /// The frequencies of some nodes of the solver's plan.
    fn evaluate(&self, nodes: impl ExactSizeIterator<Item = Node> + Clone) -> Result<Vec<Real>> {
        let (plan, mut ticker) = (&self.solver.plan, Ticker::new(self.control));
        let mut sums = crate::control::filled(Real::ZERO, nodes.len(), self.control)?;
        for (component, &weight) in self.weights.iter().enumerate() {
            let mut chances = Chances::new(self.odds, component);
            let values = plan.evaluate(&mut chances, self.odds, self.control)?;
            for (sum, node) in sums.iter_mut().zip(nodes.clone()) {
                ticker.tick(1)?;
                *sum += weight * plan.value(node, &mut chances, &values)?;
            }
            ticker.tick(plan.len())?;
        }
        Ok(sums)
    }

    /// Records the planned answers and drops the plan.
    fn flush(&mut self) -> Result<()> {
        if !self.planned.is_empty() {
            let frequencies = self.evaluate(self.planned.iter().map(|planned| planned.1))?;
            let mut ticker = Ticker::new(self.control);
            for (&(answer, node), frequency) in self.planned.iter().zip(frequencies) {
                ticker.tick(1)?;
                self.results[answer.0 as usize] = self.wanted(exactly(node, frequency));
            }
            if let Some(observer) = &mut self.observer {
                self.planned.retain(|planned| self.results[planned.0.0 as usize].is_some());
                observer(&self.solver.plan, &self.planned)?;
            }
        }
        self.planned.clear();
        self.solver.plan.truncate(0);
        self.control.answered(Method::Exact);
        Ok(())
    }
}

fn exactly(node: Node, frequency: Real) -> Estimate {
    if node == Node::TRUE {
        Estimate::CERTAIN
    } else {
        Estimate::exact(frequency.min(Real::ONE), Some(false))
    }
}
