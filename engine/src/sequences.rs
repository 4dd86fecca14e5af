//! Uniform sequences as a finite mixture of distributions in which blocks are independent.
//!
//! Given one number `t`, blocks are independent, and `t` has a density proportional to
//! `exp(-t) * G(t)`, where `G` is the product of the blocks' generating functions. The integral over
//! `t` is taken by the trapezoid rule in `ln t`. Step and range are chosen so that the *relative*
//! error of any frequency is below 1e-14; docs/internals/exact.md has the proof.

use std::f64::consts::{LN_2, TAU};

use crate::blocks::Census;
use crate::control::{Control, Result, Ticker};
use crate::real::Real;

/// The logarithm of the relative error allowed to the step, and to each tail.
const LN_ERROR: f64 = -52.0 * LN_2;

/// A bound on the relative error that step and tails add up to.
const RULE_ERROR: f64 = 1e-14;

/// The most by which a fact's probability of staying can vary with `t`.
const SWING: f64 = 1.5;

fn ln_factorial(n: f64) -> f64 {
    if n < 32.0 {
        return (2..=n as u32).map(f64::from).product::<f64>().ln();
    }
    let square = n * n;
    let series =
        (1.0 / 12.0 - (1.0 / 360.0 - (1.0 / 1260.0 - 1.0 / (1680.0 * square)) / square) / square) / n;
    n * (n.ln() - 1.0) + 0.5 * (TAU * n).ln() + series
}

/// A block's generating function at one `t`.
pub(crate) struct BlockAt {
    ln_total: f64,
    mean_operations: f64,
    /// The probability that a given fact stays.
    pub stay: f64,
}

impl BlockAt {
    /// With `m = size - 1`, the sequences that keep a given fact and delete `j` pairs contribute
    /// `m! t^(m-j) / (2^j j! (m-2j)!)`. These terms are log-concave in `j`, so summing outward from
    /// the largest needs about `sqrt(size)` of them.
    pub fn new(size: u64, t: f64, ticker: &mut Ticker<'_>) -> Result<Self> {
        let (m, most) = ((size - 1) as f64, (size - 1) / 2);
        let rise = |j: u64| {
            let singles = m - 2.0 * j as f64;
            singles * (singles - 1.0) / (2.0 * (j + 1) as f64 * t)
        };
        let (mut peak, mut past) = (0, most);
        while peak < past {
            let middle = peak + (past - peak) / 2;
            if rise(middle) > 1.0 { peak = middle + 1 } else { past = middle }
        }
        let (mut kept, mut total, mut operations) = (0.0, 0.0, 0.0);
        let mut add = |j: u64, term: f64| {
            let length = m - j as f64;
            let with_empty = term * (2.0 - m / (2.0 * length));
            kept += term;
            total += with_empty;
            operations += with_empty * length;
            ticker.tick(1)
        };
        const NEGLIGIBLE: f64 = 1e-24;
        add(peak, 1.0)?;
        let (mut j, mut term) = (peak, 1.0);
        while j < most && term > NEGLIGIBLE {
            term *= rise(j);
            j += 1;
            add(j, term)?;
        }
        (j, term) = (peak, 1.0);
        while j > 0 && term > NEGLIGIBLE {
            j -= 1;
            term /= rise(j);
            add(j, term)?;
        }
        let j = peak as f64;
        let ln_peak =
            ln_factorial(m + 1.0) - j * LN_2 - ln_factorial(j) - ln_factorial(m - 2.0 * j) + (m - j) * t.ln();
        Ok(Self {
            ln_total: ln_peak + total.ln(),
            mean_operations: operations / total,
            stay: kept / (total * (m + 1.0)),
        })
    }
}

/// The largest step in `ln t` that integrates every `t^k exp(-t)` with `k <= degree` within the error.
fn step(degree: f64) -> f64 {
    let a = degree + 1.0;
    let decay = |y: f64| y * (y / a).atan() - 0.5 * a * (y / a).powi(2).ln_1p();
    let mut y = a.sqrt();
    while 2.0 / decay(y).exp_m1() > LN_ERROR.exp() {
        y *= 1.02;
    }
    TAU / y
}

/// Values of `t`, ascending, with weights that sum to 1.
pub(crate) struct Quadrature {
    pub nodes: Vec<(f64, Real)>,
    /// The logarithm of the number of complete sequences.
    pub ln_count: f64,
}

impl Quadrature {
    /// The rule for answers whose witnesses have at most `width` facts.
    pub fn new(census: &Census, width: usize, control: &dyn Control) -> Result<Self> {
        let conflicts = || census.range(2..).map(|(&size, &count)| (size, count as f64));
        let degree: f64 = conflicts().map(|(size, count)| (size - 1) as f64 * count).sum();
        if degree == 0.0 {
            return Ok(Self { nodes: vec![(1.0, Real::ONE)], ln_count: 0.0 });
        }
        let mut ticker = Ticker::new(control);
        // The logarithm of the density of u = ln t, and its slope.
        let mut density = |u: f64| -> Result<(f64, f64)> {
            let t = u.exp();
            let (mut ln, mut slope) = (u - t, 1.0 - t);
            for (size, count) in conflicts() {
                let block = BlockAt::new(size, t, &mut ticker)?;
                ln += count * block.ln_total;
                slope += count * block.mean_operations;
            }
            Ok((ln, slope))
        };
        let step = step(degree);
        let (mut centre, mut above) = ((0.5 * degree + 1.0).ln(), (degree + 1.0).ln());
        while above - centre > 0.25 * step {
            let middle = 0.5 * (centre + above);
            if density(middle)?.1 > 0.0 { centre = middle } else { above = middle }
        }
        let top = density(centre)?.0;
        let floor = top + LN_ERROR + step.ln() - width as f64 * SWING.ln();
        let mut nodes = vec![(centre.exp(), Real::ONE)];
        for stride in [-step, step] {
            nodes.reverse();
            let mut previous = top;
            for index in 1u32.. {
                let u = centre + stride * f64::from(index);
                let ln = density(u)?.0;
                nodes.push((u.exp(), Real::from_ln(ln - top)));
                // Once a weight is below exp(-step) times the last, so is each later one.
                if ln < floor && ln < previous - step {
                    break;
                }
                previous = ln;
            }
        }
        let total: Real = nodes.iter().map(|node| node.1).sum();
        for node in &mut nodes {
            node.1 = node.1 / total;
        }
        Ok(Self { nodes, ln_count: top + total.ln() + step.ln() })
    }
}

/// Fewer components for a sampler, at a proved price.
pub(crate) struct Coarse {
    /// The components that stand in for their neighbours, and the weight of each group.
    pub components: Vec<(usize, Real)>,
    /// The true frequency is within a factor `1 ± error` of the frequency under `components`.
    pub error: f64,
}

impl Coarse {
    /// Merges neighbouring components while the error stays within `tolerance`.
    ///
    /// `stays` has a row for each block size that the answer mentions. If no fact's probability
    /// differs between two components by more than a factor `r`, the frequency differs by at most
    /// `r^width`.
    pub fn new(weights: &[Real], stays: &[&[f64]], width: usize, tolerance: f64) -> Self {
        let drift = |a: usize, b: usize| {
            let ln_ratio = stays.iter().map(|row| (row[a] / row[b]).ln().abs()).fold(0.0, f64::max);
            Real::from((ln_ratio * width as f64).exp_m1().min(f64::MAX))
        };
        let mut coarse = Self { components: Vec::new(), error: 0.0 };
        let mut free = vec![true; weights.len()];
        while let Some(centre) = (0..weights.len()).filter(|&c| free[c]).max_by_key(|&c| weights[c]) {
            let (mut first, mut last, mut weight, mut error) = (centre, centre, weights[centre], Real::ZERO);
            free[centre] = false;
            let allowed = Real::from(tolerance);
            while let Some(next) = [first.wrapping_sub(1), last + 1]
                .into_iter()
                .filter(|&c| free.get(c) == Some(&true))
                .filter(|&c| error + weights[c] * drift(c, centre) <= allowed * (weight + weights[c]))
                .max_by_key(|&c| weights[c])
            {
                free[next] = false;
                (first, last) = (first.min(next), last.max(next));
                weight += weights[next];
                error += weights[next] * drift(next, centre);
            }
            coarse.components.push((centre, weight));
            coarse.error = coarse.error.max((error / weight).to_f64() + RULE_ERROR);
        }
        coarse
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::Unlimited;

    fn stays(census: &Census, size: u64, width: usize) -> (Vec<Real>, Vec<f64>) {
        let rule = Quadrature::new(census, width, &Unlimited).unwrap();
        let stay = |t| BlockAt::new(size, t, &mut Ticker::new(&Unlimited)).unwrap().stay;
        rule.nodes.iter().map(|&(t, weight)| (weight, stay(t))).unzip()
    }

    #[test]
    fn large_data_needs_few_nodes() {
        for census in [Census::from([(2, 60_000), (3, 30_000), (5, 10_000)]), Census::from([(100_000, 1)])] {
            let size = *census.keys().last().unwrap();
            let (weights, stay) = stays(&census, size, 6);
            assert!(weights.len() < 40, "{} nodes", weights.len());
            assert!(stay.iter().all(|p| (1.0 / SWING..=1.0).contains(&(p * size as f64))));
            assert_eq!(Coarse::new(&weights, &[&stay], 6, 0.005).components.len(), 1);
        }
    }

    #[test]
    fn merged_components_keep_their_error_bound() {
        for (width, tolerance) in [(1, 0.001), (8, 0.01), (40, 0.05), (300, 0.01)] {
            let (weights, stay) = stays(&Census::from([(2, 3), (3, 4), (7, 2)]), 7, width);
            let witness = |c: usize| Real::from_ln(stay[c].ln() * width as f64);
            let fine: Real = weights.iter().enumerate().map(|(c, &weight)| weight * witness(c)).sum();
            let coarse = Coarse::new(&weights, &[&stay], width, tolerance);
            let merged: Real = coarse.components.iter().map(|&(c, weight)| weight * witness(c)).sum();
            assert!(coarse.components.len() < weights.len() && coarse.error <= tolerance + 1e-12);
            assert!(((fine / merged).to_f64() - 1.0).abs() <= coarse.error + 1e-12);
        }
    }
}
