//! `monte_carlo` for many answers: each drawn repair decides them all, in one pass over the circuit.
//!
//! The circuit is read where it lies, and may be of any kind. Only its facts are put in order, so
//! the result does not depend on the order of its tuples or states.

use super::rounds::{self, Share, SharedScorer, Terms};
use crate::circuit::{Bag, Circuit, StateId};
use crate::control::{Control, Result, Ticker};
use crate::lineage::Lineage;
use crate::real::Real;
use crate::request::Method;
use crate::sampling::bounds::Interval;
use crate::sampling::draws::{self, Batch, Distribution};
use crate::sampling::gates::Gates;
use crate::sampling::lanes::{Isa, LANES, Lanes, vectorized};
use crate::sampling::random::{Choices, Random};
use crate::sampling::stopping::Tally;
use crate::sampling::vector::Vector;
use crate::sampling::{mixture, work};

/// The facts of a circuit that some repair keeps.
pub struct Facts<'a> {
    /// One bag, with a tuple for each of those facts.
    pub lineage: &'a Lineage,
    /// For each fact of the circuit, its tuple there; `u32::MAX` for one that no repair keeps.
    pub tuple_of: Vec<u32>,
    /// For each tuple there, whether every repair keeps one of the listed facts of its block.
    pub is_full: Vec<bool>,
}

struct Repairs<'a> {
    isa: Isa,
    circuit: &'a Circuit,
    answers: &'a [StateId],
    gates: Gates,
    distribution: Distribution,
    components: Choices,
    component_count: usize,
    /// For each fact of the circuit. The last wire is never set.
    wire_of: Vec<u32>,
    /// The blocks that always keep one of their facts.
    full: Vec<usize>,
    open: Vec<u32>,
    /// For each bag, the states that the open answers read.
    needed: Vec<Vec<StateId>>,
    batch_work: f64,
}

impl<'a> Repairs<'a> {
    fn new(
        isa: Isa,
        circuit: &'a Circuit,
        answers: &'a [StateId],
        facts: Facts<'_>,
        control: &dyn Control,
    ) -> Result<Self> {
        let Facts { lineage, tuple_of: mut wire_of, is_full } = facts;
        let reference = mixture::reference(&lineage.components, control)?;
        let gates = Gates::new(&lineage.circuit, &lineage.block_of, &reference, control)?;
        // A faint fact is read without its coins. It is then kept with a chance of at most 2^-100, which no run meets.
        for wire in &mut wire_of {
            *wire =
                if *wire == u32::MAX { gates.fact_count() as u32 } else { gates.inputs(*wire as usize)[0] };
        }
        let full_tuples = (0..is_full.len()).filter(|&tuple| is_full[tuple]);
        let mut full: Vec<_> =
            full_tuples.map(|tuple| gates.block_of[gates.inputs(tuple)[0] as usize] as usize).collect();
        full.dedup();
        let stays: Vec<_> = lineage.components.iter().map(|part| &part.stay[..]).collect();
        let mut components = Choices::default();
        components.push(
            &mut lineage.components.iter().map(|part| part.weight.to_f64()).collect::<Vec<_>>(),
            control,
        )?;
        Ok(Self {
            isa,
            circuit,
            answers,
            distribution: Distribution::new(&gates, &stays, control)?,
            gates,
            components,
            component_count: stays.len(),
            wire_of,
            full,
            open: Vec::new(),
            needed: Vec::new(),
            batch_work: 0.0,
        })
    }
}

impl SharedScorer for Repairs<'_> {
    const METHOD: Method = Method::MonteCarlo;
    /// The facts, and the states of each bag below the root.
    type Scratch = (Batch, Vec<Vec<Lanes>>);

    fn scale(&self, _answer: usize) -> Real {
        Real::ONE
    }

    fn bounds(&self, _answer: usize) -> Interval {
        Interval { low: Real::ZERO, high: Real::ONE }
    }

    fn batch_work(&self) -> f64 {
        self.batch_work
    }

    fn scratch(&self, control: &dyn Control) -> Result<Self::Scratch> {
        let inner = &self.circuit.bags[..self.circuit.bags.len() - 1];
        let states = inner.iter().map(|bag| work::zeroed(bag.state_count(), control));
        Ok((Batch::new(&self.gates, control)?, states.collect::<Result<_>>()?))
    }

    fn score(
        &self,
        (batch, states): &mut Self::Scratch,
        random: &mut Random,
        tallies: &mut [Tally],
        ticker: &mut Ticker<'_>,
    ) -> Result<()> {
        batch.draw_components(self.isa, &self.components, self.component_count, random);
        draws::draw(self.isa, &self.gates, &self.gates.bags[0], &self.distribution, batch, random, ticker)?;
        // Rounding must not empty a block that cannot be empty: each lane is to be a true repair.
        for &block in &self.full {
            ticker.tick(1)?;
            let wires = &mut batch.wires[self.gates.block(block)];
            if let [others @ .., last] = wires {
                *last = others.iter().fold(Lanes::ALL, |left, &other| left.and_not(other));
            }
        }
        evaluate(self.isa, self, &batch.wires, states, tallies, ticker)
    }

    fn narrow(&mut self, open: &[u32], control: &dyn Control) -> Result<()> {
        self.open = open.to_vec();
        let roots: Vec<_> = open.iter().map(|&answer| self.answers[answer as usize]).collect();
        self.needed = self.circuit.reached(&roots, control)?;
        let (mut inputs, mut ticker) = (0, Ticker::new(control));
        for (bag, states) in self.circuit.bags.iter().zip(&self.needed) {
            for tuple in states.iter().flat_map(|&state| bag.tuples(state)) {
                ticker.tick(1)?;
                inputs += 1 + tuple.facts.len() + tuple.below.len();
            }
        }
        self.batch_work = self.distribution.repair_work(&self.gates)
            + inputs as f64 * work::FAR_INPUT
            + open.len() as f64 * work::BAG;
        Ok(())
    }
}

vectorized! {
    fn evaluate<V>(
        repairs: &Repairs<'_>,
        wires: &[Lanes],
        states: &mut [Vec<Lanes>],
        tallies: &mut [Tally],
        ticker: &mut Ticker<'_>,
    ) -> Result<()> {
        for index in 0..states.len() {
            let (bag, (below, own)) = (&repairs.circuit.bags[index], states.split_at_mut(index));
            for &state in &repairs.needed[index] {
                own[0][state.0 as usize] = truth::<V>(bag, state, &repairs.wire_of, wires, below, ticker)?.store();
            }
        }
        for &answer in &repairs.open {
            let state = repairs.answers[answer as usize];
            let lanes = truth::<V>(repairs.circuit.root(), state, &repairs.wire_of, wires, states, ticker)?;
            let hits = f64::from(lanes.store().count());
            tallies[answer as usize] += Tally { count: LANES as f64, sum: hits, squares: hits };
        }
        Ok(())
    }
}

/// The lanes in which a state is true.
#[inline(always)]
fn truth<V: Vector>(
    bag: &Bag,
    state: StateId,
    wire_of: &[u32],
    wires: &[Lanes],
    states: &[Vec<Lanes>],
    ticker: &mut Ticker<'_>,
) -> Result<V> {
    let mut any = V::splat(0);
    for tuple in bag.tuple_range(state) {
        let (tuple, mut all) = (bag.tuple(tuple), V::splat(u64::MAX));
        ticker.tick(1 + tuple.below.len() / 4)?;
        for fact in tuple.facts {
            all = all.and(V::load(&wires[wire_of[fact.0 as usize] as usize]));
        }
        for (child, &below) in bag.children().iter().zip(tuple.below) {
            if below != StateId::TRUE {
                all = all.and(V::load(&states[child.0 as usize][below.0 as usize]));
            }
        }
        any = any.or(all);
    }
    Ok(any)
}

/// Estimates those of some root states that are frequent enough to be found in shared repairs.
pub fn estimate_by_repairs(
    circuit: &Circuit,
    answers: &[StateId],
    facts: Facts<'_>,
    shares: &mut [Share],
    terms: &Terms,
    control: &dyn Control,
) -> Result<()> {
    let mut repairs = Repairs::new(terms.options.isa, circuit, answers, facts, control)?;
    let all: Vec<u32> = (0..answers.len() as u32).collect();
    repairs.narrow(&all, control)?;
    let plan =
        rounds::plan(&repairs, all.len(), &all, terms.work_alone() * all.len() as f64, terms, control)?;
    rounds::run(&mut repairs, plan, shares, terms, control)
}
