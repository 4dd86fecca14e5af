//! A mixture of components, seen as one reference distribution and bounds on each one's distance.
//!
//! Let `r(f)` be the ratio of a fact's probability in a component to that in the reference. If
//! every witness has `least <= prod min(r, 1)` and `prod max(r, 1) <= most`, the component's
//! frequency lies between `least` and `most` times the reference's (docs/internals/algorithm.md, "Mixtures").

use std::borrow::Cow;

use super::gates::Gates;
use crate::control::{self, Control, Result, Ticker};
use crate::lineage::Component;
use crate::real::Real;

/// The facts' mean probabilities, and never 0.
pub fn reference<'a>(components: &'a [Component], control: &dyn Control) -> Result<Cow<'a, [f64]>> {
    if let [only] = components {
        return Ok(Cow::Borrowed(&only.stay));
    }
    let mut ticker = Ticker::new(control);
    let mut mean = control::filled(0.0, components[0].stay.len(), control)?;
    for component in components {
        ticker.tick(mean.len() / 8)?;
        let weight = component.weight.to_f64();
        for (mean, stay) in mean.iter_mut().zip(&component.stay) {
            *mean += weight * stay;
        }
    }
    mean.iter_mut().for_each(|mean| *mean = mean.clamp(f64::MIN_POSITIVE, 1.0));
    Ok(Cow::Owned(mean))
}

/// The factors by which one component can differ from the reference.
#[derive(Clone, Copy, Debug)]
pub struct Spread {
    pub least: Real,
    pub most: Real,
}

/// One [`Spread`] for each component of a decomposable circuit.
pub fn spreads(
    gates: &Gates,
    components: &[Component],
    reference: &[f64],
    control: &dyn Control,
) -> Result<Vec<Spread>> {
    let mut spreads = vec![Spread { least: Real::ONE, most: Real::ONE }; components.len()];
    if components.len() == 1 {
        return Ok(spreads);
    }
    let mut ticker = Ticker::new(control);
    for bag in &gates.bags {
        let longest = bag.tuples.clone().map(|tuple| gates.split(bag, tuple).0.len()).max().unwrap_or(0);
        for (spread, component) in spreads.iter_mut().zip(components) {
            ticker.tick(longest + bag.facts.len() / 4)?;
            let (mut least, mut most) = (1f64, 1f64);
            for &fact in &gates.source[bag.facts.clone()] {
                let ratio = component.stay[fact as usize] / reference[fact as usize];
                (least, most) = (least.min(ratio), most.max(ratio));
            }
            for _ in 0..longest {
                spread.least *= least.into();
                spread.most *= most.into();
            }
        }
    }
    Ok(spreads)
}

/// The factors by which the whole mixture can differ from the reference.
pub fn overall(components: &[Component], spreads: &[Spread]) -> Spread {
    let mean =
        |factor: fn(&Spread) -> Real| components.iter().zip(spreads).map(|(c, s)| c.weight * factor(s)).sum();
    Spread { least: mean(|spread| spread.least), most: mean(|spread| spread.most) }
}

/// A bound on the relative variance of the frequency of a component drawn by weight.
pub fn variance(components: &[Component], spreads: &[Spread]) -> f64 {
    let squares = components.iter().zip(spreads).map(|(component, spread)| {
        let (above, below) = (spread.most.to_f64() - 1.0, 1.0 - spread.least.to_f64());
        let distance = if above.is_finite() { Real::from(above.max(below).max(0.0)) } else { spread.most };
        component.weight * distance * distance
    });
    let least = overall(components, spreads).least;
    if least.is_zero() { f64::INFINITY } else { (squares.sum::<Real>() / (least * least)).to_f64() }
}

/// A bound on the ratio of any component's frequency to the mixture's.
pub fn excess(components: &[Component], spreads: &[Spread]) -> f64 {
    let most = spreads.iter().map(|spread| spread.most).max().unwrap_or(Real::ONE);
    let least = overall(components, spreads).least;
    if least.is_zero() { f64::INFINITY } else { (most / least).to_f64().max(1.0) }
}
