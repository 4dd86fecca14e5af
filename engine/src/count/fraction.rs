//! Probabilities as exact fractions, which a total turns into counts.
//!
//! A fact's probability is `kept / total` for two numbers that depend on the size of its block. Under
//! `sequences` they are polynomials in `t`, and a count is an integral; elsewhere they are constants.

use std::borrow::Cow;
use std::collections::BTreeMap;

use num_bigint::BigUint;
use num_traits::One;
use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use super::polynomial::{Calculator, Polynomial};
use crate::blocks::{BlockId, Blocks, Census, FactId, whole};
use crate::control::{Control, Result};
use crate::exact::Algebra;
use crate::request::Semantics;

/// Caches are emptied when they have this many entries.
const CACHED: usize = 256;

/// Blocks with weights of their own are filed by their total, under sizes from this one on.
const WEIGHTED: u64 = 1 << 32;

/// The ways in which a block keeps a given fact, and all its ways, both times `scale`.
struct Ways {
    kept: Polynomial,
    total: Polynomial,
    scale: BigUint,
}

fn gcd(a: u64, b: u64) -> u64 {
    std::iter::successors(Some((a, b)), |&(a, b)| (b > 0).then(|| (b, a % b))).last().map_or(a, |pair| pair.0)
}

impl Ways {
    fn new(semantics: Semantics, size: u64, calculator: &mut Calculator<'_>) -> Result<Self> {
        let total = match semantics {
            Semantics::Subsets => calculator.pow(&2u8.into(), size)?,
            _ if size < 2 => BigUint::one(),
            Semantics::Repairs => BigUint::from(size) + 1u8,
            Semantics::SubsetRepairs => size.into(),
            Semantics::Sequences => return Self::of_sequences(size, calculator),
            Semantics::Operations | Semantics::Trust => unreachable!("{} has no count", semantics.name()),
        };
        Ok(Self {
            kept: Polynomial::constant(1u8),
            total: Polynomial::constant(total),
            scale: BigUint::one(),
        })
    }

    /// With `m = size - 1`, the term of `t^(m-j)` is `m! / (2^j j! (m-2j)!)` in `kept`, and that
    /// times `size (3m - 4j) / (2 (m-j))` in `total`.
    fn of_sequences(size: u64, calculator: &mut Calculator<'_>) -> Result<Self> {
        let (m, most) = (size - 1, (size - 1) / 2);
        calculator.admit(size as usize, (size * u64::from(size.ilog2() + 3) / 128) as usize)?;
        let (mut matchings, mut scale) = (vec![BigUint::one()], BigUint::one());
        for j in 0..=most {
            let (term, divisor) = (&matchings[j as usize], 2 * (m - j));
            calculator.pay(term, &scale)?;
            let rest = (term % divisor) * (&scale % divisor) * size * (3 * m - 4 * j) % divisor;
            scale *= divisor / gcd(divisor, rest.iter_u64_digits().next().unwrap_or(0));
            if j < most {
                matchings.push(term * (m - 2 * j) * (m - 2 * j - 1) / (2 * (j + 1)));
            }
        }
        let mut kept = Polynomial { low: (m - most) as usize, terms: SmallVec::new() };
        let mut total = kept.clone();
        for (j, term) in matchings.into_iter().enumerate().rev() {
            calculator.pay(&term, &scale)?;
            let (j, term) = (j as u64, term * &scale);
            total.terms.push(&term * size * (3 * m - 4 * j) / (2 * (m - j)));
            kept.terms.push(term);
        }
        Ok(Self { kept, total, scale })
    }
}

/// The powers of one size's `kept` in a numerator, and of its `total` in the denominator.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Power {
    size: u64,
    kept: u64,
    total: u64,
}

/// By ascending size.
type Powers = SmallVec<[Power; 2]>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Fraction {
    numerator: Polynomial,
    powers: Powers,
}

fn power_of(powers: &Powers, size: u64) -> Power {
    let found = powers.binary_search_by_key(&size, |power| power.size);
    found.map_or(Power { size, kept: 0, total: 0 }, |place| powers[place])
}

fn merged(a: &Powers, b: &Powers, merge: impl Fn(Power, Power) -> (u64, u64)) -> Powers {
    let mut sizes: SmallVec<[u64; 4]> = a.iter().chain(b).map(|power| power.size).collect();
    sizes.sort_unstable();
    sizes.dedup();
    let power = |size| {
        let (kept, total) = merge(power_of(a, size), power_of(b, size));
        Power { size, kept, total }
    };
    sizes.into_iter().map(power).collect()
}

/// Counts the repairs of a census.
pub(super) struct Counter<'a> {
    census: Census,
    blocks: &'a Blocks,
    /// The size under which each block with weights is filed.
    filed: FxHashMap<BlockId, u64>,
    calculator: Calculator<'a>,
    ways: BTreeMap<u64, Ways>,
    /// The product of all blocks' totals, and of their scales.
    whole: Polynomial,
    scale: BigUint,
    /// What turns a numerator with given powers into a count, but for the integral.
    cofactors: FxHashMap<Powers, Polynomial>,
    counts: FxHashMap<Fraction, BigUint>,
}

impl<'a> Counter<'a> {
    /// The census must cover `blocks`.
    pub fn new(
        semantics: Semantics,
        census: &'a Census,
        blocks: &'a Blocks,
        control: &'a dyn Control,
    ) -> Result<Self> {
        let mut calculator = Calculator::new(control);
        let (mut ways, mut scale) = (BTreeMap::new(), BigUint::one());
        for (&size, &count) in census.iter().filter(|entry| *entry.1 > 0) {
            let of_size = Ways::new(semantics, size, &mut calculator)?;
            scale *= calculator.pow(&of_size.scale, count)?;
            ways.insert(size, of_size);
        }
        let (mut census, mut filed, mut sizes) = (census.clone(), FxHashMap::default(), BTreeMap::new());
        let mut coins = 0u64;
        for block in (0..blocks.block_count() as u32).map(BlockId) {
            let Some(weights) = blocks.weights(block) else { continue };
            let (total, next) = (weights.whole_total(), WEIGHTED + sizes.len() as u64);
            calculator.pay(&total, &BigUint::ZERO)?;
            let size = *sizes.entry(total.clone()).or_insert(next);
            ways.entry(size).or_insert_with(|| Ways {
                kept: Polynomial::constant(1u8),
                total: Polynomial::constant(total),
                scale: BigUint::one(),
            });
            *census.entry(size).or_default() += 1;
            filed.insert(block, size);
            coins += u64::from(weights.is_coin);
        }
        scale <<= coins;
        let totals: Vec<_> = ways.iter().map(|(size, ways)| (&ways.total, census[size])).collect();
        let whole = calculator.product(&totals)?;
        let (cofactors, counts) = Default::default();
        Ok(Self { census, blocks, filed, calculator, ways, whole, scale, cofactors, counts })
    }

    pub fn total(&mut self) -> Result<BigUint> {
        Ok(self.calculator.integrate(&self.whole)? / &self.scale)
    }

    /// The product of the given powers of `kept` and of `total`.
    fn expand(&mut self, powers: impl Iterator<Item = Power>) -> Result<Polynomial> {
        let ways = |power: Power| {
            [(&self.ways[&power.size].kept, power.kept), (&self.ways[&power.size].total, power.total)]
        };
        let factors: Vec<_> =
            powers.flat_map(ways).filter(|(base, exponent)| *exponent > 0 && !base.is_one()).collect();
        self.calculator.product(&factors)
    }

    /// The numerator of the same fraction with fewer powers of `kept` and more of `total`.
    fn numerator<'f>(&mut self, fraction: &'f Fraction, powers: &Powers) -> Result<Cow<'f, Polynomial>> {
        if fraction.powers == *powers {
            return Ok(Cow::Borrowed(&fraction.numerator));
        }
        let factor = self.expand(powers.iter().map(|&new| {
            let old = power_of(&fraction.powers, new.size);
            Power { size: new.size, kept: old.kept - new.kept, total: new.total - old.total }
        }))?;
        self.calculator.mul(&fraction.numerator, &factor).map(Cow::Owned)
    }

    fn cofactor(&mut self, powers: &Powers) -> Result<Polynomial> {
        let divisions: u64 = powers.iter().map(|power| power.total).sum();
        let remaining: u64 =
            self.census.range(2..).map(|entry| entry.1).sum::<u64>().saturating_sub(divisions);
        if self.whole.terms.len() == 1 || remaining <= divisions {
            let rest = self.ways.keys().map(|&size| {
                let power = power_of(powers, size);
                Power { total: self.census[&size] - power.total, ..power }
            });
            return self.expand(rest.collect::<Vec<_>>().into_iter());
        }
        let mut rest = Cow::Borrowed(&self.whole);
        for power in powers {
            for _ in 0..power.total {
                rest = Cow::Owned(self.calculator.div(&rest, &self.ways[&power.size].total)?);
            }
        }
        let rest = rest.into_owned();
        let kept = self.expand(powers.iter().map(|&power| Power { total: 0, ..power }))?;
        self.calculator.mul(&rest, &kept)
    }

    /// The number of repairs in an event of the given probability.
    pub fn count(&mut self, fraction: Fraction) -> Result<BigUint> {
        if let Some(known) = self.counts.get(&fraction) {
            self.calculator.pay(known, &BigUint::ZERO)?;
            return Ok(known.clone());
        }
        let large = self.whole.terms.len() > 1;
        if self.cofactors.len() == if large { 8 } else { CACHED } {
            self.cofactors.clear();
        }
        if !self.cofactors.contains_key(&fraction.powers) {
            let cofactor = self.cofactor(&fraction.powers)?;
            self.cofactors.insert(fraction.powers.clone(), cofactor);
        }
        let product = self.calculator.mul(&fraction.numerator, &self.cofactors[&fraction.powers])?;
        let count = self.calculator.integrate(&product)? / &self.scale;
        if self.counts.len() == CACHED {
            self.counts.clear();
        }
        self.counts.insert(fraction, count.clone());
        Ok(count)
    }
}

impl Algebra for Counter<'_> {
    type Value = Fraction;

    fn constant(&self, value: bool) -> Fraction {
        let numerator = if value { Polynomial::constant(1u8) } else { Polynomial::default() };
        Fraction { numerator, powers: Powers::new() }
    }

    fn fact(&mut self, fact: FactId) -> Result<Fraction> {
        let block = self.blocks.block_of(fact);
        if let Some(weights) = self.blocks.weights(block) {
            let weight = weights.facts[(fact.0 - self.blocks.range(block).start) as usize];
            return Ok(Fraction {
                numerator: Polynomial::constant(whole(weight)),
                powers: smallvec![Power { size: self.filed[&block], kept: 0, total: 1 }],
            });
        }
        let size = self.blocks.size(block) as u64;
        let kept = u64::from(!self.ways[&size].kept.is_one());
        Ok(Fraction {
            numerator: Polynomial::constant(1u8),
            powers: smallvec![Power { size, kept, total: 1 }],
        })
    }

    fn add(&mut self, a: &Fraction, b: &Fraction) -> Result<Fraction> {
        if a.numerator.terms.is_empty() || b.numerator.terms.is_empty() {
            return Ok(if a.numerator.terms.is_empty() { b } else { a }.clone());
        }
        let powers = merged(&a.powers, &b.powers, |a, b| (a.kept.min(b.kept), a.total.max(b.total)));
        let (a, b) = (self.numerator(a, &powers)?, self.numerator(b, &powers)?);
        Ok(Fraction { numerator: self.calculator.add(&a, &b)?, powers })
    }

    fn mul(&mut self, a: &Fraction, b: &Fraction) -> Result<Fraction> {
        let powers = merged(&a.powers, &b.powers, |a, b| (a.kept + b.kept, a.total + b.total));
        Ok(Fraction { numerator: self.calculator.mul(&a.numerator, &b.numerator)?, powers })
    }

    fn complement(&mut self, a: &Fraction) -> Result<Fraction> {
        let powers: Powers = a.powers.iter().map(|&power| Power { kept: 0, ..power }).collect();
        let (all, some) = (self.expand(powers.iter().copied())?, self.numerator(a, &powers)?);
        Ok(Fraction { numerator: self.calculator.sub(&all, &some)?, powers })
    }
}
