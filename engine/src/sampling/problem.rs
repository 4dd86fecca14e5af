//! A lineage made ready for sampling: its gates, its reference distribution and its bounds.

use std::borrow::Cow;

use super::bounds::{self, Interval, TupleOdds};
use super::draws::{self, Batch, Distribution};
use super::gates::Gates;
use super::lanes::Isa;
use super::mixture::{self, Spread};
use super::random::{Random, Stream};
use super::witnesses::{self, List};
use super::work;
use crate::control::{Control, Result, Ticker};
use crate::lineage::{Component, Lineage};
use crate::real::Real;

/// Bounds are widened by this share, for the rounding in their sums.
const ROUNDING: f64 = 1e-10;
/// Witnesses are listed unasked as long as that takes about this many merges.
const CHEAP_MERGES: usize = 1 << 14;

pub struct Problem<'a> {
    pub lineage: &'a Lineage,
    pub gates: Gates,
    pub reference: Cow<'a, [f64]>,
    /// Under the reference, and one spread a component; if and only if the gates are decomposable.
    pub weighed: Option<(TupleOdds, Vec<Spread>)>,
    /// For each root state, `0 < low <= frequency <= high <= 1`. Only answers that share samples have several.
    pub bounds: Vec<Interval>,
}

impl<'a> Problem<'a> {
    /// `None` if no repair has the answer. A circuit that is not decomposable is listed if that
    /// is cheap; otherwise just enough witnesses are listed to find one.
    pub fn new(lineage: &'a Lineage, control: &dyn Control) -> Result<Option<Self>> {
        let reference = mixture::reference(&lineage.components, control)?;
        let gates = Gates::new(&lineage.circuit, &lineage.block_of, &reference, control)?;
        if gates.decomposable {
            return Self::decomposable(lineage, gates, reference, control).map(Some);
        }
        let mut cap = 2;
        let list = loop {
            let list = witnesses::list(lineage, cap, witnesses::MERGE_LIMIT, control)?;
            if list.complete || (!list.is_empty() && list.merges > CHEAP_MERGES / 4) {
                break list;
            }
            // The first witnesses of each state may all clash further up, though most others do not.
            if list.merges > CHEAP_MERGES
                && is_seen(&gates, &reference, list.merges as f64 * work::MERGE, control)?
            {
                let low = rarest_repair(&gates, &lineage.components, control)?;
                return Self::tangled(lineage, gates, reference, low, control).map(Some);
            }
            cap *= 4;
        };
        let Some(listed) = Self::of_witnesses(lineage, &list, reference, control)? else {
            return Ok(None);
        };
        if list.complete {
            return Ok(Some(listed));
        }
        let low = listed.root().low;
        Self::tangled(lineage, gates, listed.reference, low, control).map(Some)
    }

    /// A problem with any number of root states; `None` unless the circuit is decomposable.
    pub fn if_decomposable(lineage: &'a Lineage, control: &dyn Control) -> Result<Option<Self>> {
        let reference = mixture::reference(&lineage.components, control)?;
        let gates = Gates::new(&lineage.circuit, &lineage.block_of, &reference, control)?;
        gates.decomposable.then(|| Self::decomposable(lineage, gates, reference, control)).transpose()
    }

    fn tangled(
        lineage: &'a Lineage,
        gates: Gates,
        reference: Cow<'a, [f64]>,
        low: Real,
        control: &dyn Control,
    ) -> Result<Self> {
        let high = bounds::upper(&gates, &reference, control)? * Real::from(1.0 + ROUNDING);
        Ok(Self {
            lineage,
            gates,
            reference,
            weighed: None,
            bounds: vec![Interval { low, high: high.clamp(low, Real::ONE) }],
        })
    }

    /// The same lineage as a list of all its witnesses, unless that takes more than `most_merges`.
    pub fn listed(&self, most_merges: usize, control: &dyn Control) -> Result<Self> {
        let list =
            witnesses::list(self.lineage, usize::MAX, most_merges.min(witnesses::MERGE_LIMIT), control)?;
        let listed = Self::of_witnesses(self.lineage, &list, self.reference.clone(), control)?;
        Ok(listed.expect("a problem has a witness"))
    }

    fn of_witnesses(
        lineage: &'a Lineage,
        list: &List,
        reference: Cow<'a, [f64]>,
        control: &dyn Control,
    ) -> Result<Option<Self>> {
        if list.is_empty() {
            return Ok(None);
        }
        let gates = Gates::new(&list.circuit, &lineage.block_of, &reference, control)?;
        Self::decomposable(lineage, gates, reference, control).map(Some)
    }

    fn decomposable(
        lineage: &'a Lineage,
        gates: Gates,
        reference: Cow<'a, [f64]>,
        control: &dyn Control,
    ) -> Result<Self> {
        let odds = TupleOdds::new(&gates, &reference, control)?;
        let spreads = mixture::spreads(&gates, &lineage.components, &reference, control)?;
        let spread = mixture::overall(&lineage.components, &spreads);
        let mut bounds = bounds::decomposable(&gates, &odds, control)?;
        for Interval { low, high } in &mut bounds {
            *high = (*high * spread.most * Real::from(1.0 + ROUNDING)).min(Real::ONE);
            *low = (*low * spread.least * Real::from(1.0 - ROUNDING)).min(*high);
        }
        Ok(Self { lineage, gates, reference, weighed: Some((odds, spreads)), bounds })
    }

    /// The bounds of a problem with one root state.
    pub fn root(&self) -> Interval {
        self.bounds[0]
    }

    /// The work before the first sample, the pilots included.
    pub fn set_up_work(&self) -> f64 {
        let gates = &self.gates;
        let inputs: usize = gates.bags.iter().map(|bag| gates.input_count(bag)).sum();
        200.0 * work::BAG + (10 * inputs + self.components().len() * gates.fact_count()) as f64 * work::SCALAR
    }

    pub fn components(&self) -> &'a [Component] {
        &self.lineage.components
    }

    pub fn stays(&self) -> Vec<&'a [f64]> {
        self.components().iter().map(|component| &component.stay[..]).collect()
    }

    pub fn odds(&self) -> &TupleOdds {
        &self.weighed.as_ref().expect("the gates are decomposable").0
    }

    pub fn spreads(&self) -> &[Spread] {
        &self.weighed.as_ref().expect("the gates are decomposable").1
    }
}

/// Whether some repair has the answer, among as many as `budget` buys.
fn is_seen(gates: &Gates, stay: &[f64], budget: f64, control: &dyn Control) -> Result<bool> {
    let (distribution, mut batch) =
        (Distribution::new(gates, &[stay], control)?, Batch::new(gates, control)?);
    let (mut random, mut ticker) = (Random::new(Stream::Pilot, budget as u64), Ticker::new(control));
    for _ in 0..=(budget / distribution.repair_work(gates)) as u64 {
        if draws::hits(Isa::best(), gates, &distribution, &mut batch, &mut random, &mut ticker)? > 0 {
            return Ok(true);
        }
    }
    Ok(false)
}

/// At most the probability of any witness: that of the rarest fact of every block.
fn rarest_repair(gates: &Gates, components: &[Component], control: &dyn Control) -> Result<Real> {
    let mut ticker = Ticker::new(control);
    let mut total = Real::ZERO;
    for Component { weight, stay } in components {
        ticker.tick(gates.fact_count())?;
        let rarest = |block| {
            gates.source[gates.block(block)].iter().map(|&fact| stay[fact as usize]).fold(1.0, f64::min)
        };
        total += *weight * (0..gates.block_count()).map(|block| Real::from(rarest(block))).product();
    }
    Ok(total * Real::from(1.0 - ROUNDING))
}
