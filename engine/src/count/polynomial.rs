//! Polynomials with big non-negative integer coefficients, whose arithmetic can be canceled.

use num_bigint::{BigInt, BigUint};
use num_traits::{One, Zero};
use smallvec::{SmallVec, smallvec};

use crate::control::{Control, Result, Ticker};

/// From this exponent on, powers come from a recurrence and not from repeated products.
const HIGH_POWER: u64 = 8;

/// `t^low * (terms[0] + terms[1] t + ...)`. Zero has no terms.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Polynomial {
    pub low: usize,
    pub terms: SmallVec<[BigUint; 1]>,
}

fn words(number: &BigUint) -> usize {
    number.bits() as usize / 64 + 1
}

impl Polynomial {
    pub fn constant(value: impl Into<BigUint>) -> Self {
        Self { low: 0, terms: smallvec![value.into()] }
    }

    pub fn is_one(&self) -> bool {
        self.low == 0 && matches!(&self.terms[..], [only] if only.is_one())
    }

    fn end(&self) -> usize {
        self.low + self.terms.len()
    }

    fn longest(&self) -> usize {
        self.terms.iter().map(words).max().unwrap_or(0)
    }
}

/// Does arithmetic under a [`Control`].
pub(super) struct Calculator<'a> {
    control: &'a dyn Control,
    ticker: Ticker<'a>,
}

impl<'a> Calculator<'a> {
    pub fn new(control: &'a dyn Control) -> Self {
        Self { control, ticker: Ticker::new(control) }
    }

    /// Accounts for a product or quotient of two numbers.
    pub fn pay(&mut self, a: &BigUint, b: &BigUint) -> Result<()> {
        self.ticker.tick(4 + words(a) * words(b) / 16)
    }

    pub fn admit(&self, terms: usize, words: usize) -> Result<()> {
        let bytes = terms.saturating_mul(size_of::<BigUint>() + words * size_of::<u64>());
        if bytes < 1 << 12 { Ok(()) } else { self.control.admit(bytes) }
    }

    fn zeros(&self, low: usize, end: usize, words: usize) -> Result<Polynomial> {
        self.admit(end - low, words)?;
        Ok(Polynomial { low, terms: smallvec![BigUint::ZERO; end - low] })
    }

    /// Applies `change` to the terms of `a` with those of `b`.
    fn merge(
        &mut self,
        a: &Polynomial,
        b: &Polynomial,
        change: fn(&mut BigUint, &BigUint),
    ) -> Result<Polynomial> {
        let low = if a.terms.is_empty() {
            b.low
        } else if b.terms.is_empty() {
            a.low
        } else {
            a.low.min(b.low)
        };
        let mut result = self.zeros(low, a.end().max(b.end()).max(low), a.longest().max(b.longest()))?;
        for (other, change) in [(a, BigUint::clone_from as fn(&mut BigUint, &BigUint)), (b, change)] {
            for (place, term) in (other.low..).zip(&other.terms) {
                self.pay(term, &BigUint::ZERO)?;
                change(&mut result.terms[place - low], term);
            }
        }
        Ok(result)
    }

    pub fn add(&mut self, a: &Polynomial, b: &Polynomial) -> Result<Polynomial> {
        self.merge(a, b, |sum, term| *sum += term)
    }

    /// `a - b`, where no term of `b` is above that of `a`.
    pub fn sub(&mut self, a: &Polynomial, b: &Polynomial) -> Result<Polynomial> {
        self.merge(a, b, |rest, term| *rest -= term)
    }

    pub fn mul(&mut self, a: &Polynomial, b: &Polynomial) -> Result<Polynomial> {
        if a.terms.is_empty() || b.terms.is_empty() {
            return Ok(Polynomial::default());
        }
        let mut product = self.zeros(a.low + b.low, a.end() + b.end() - 1, a.longest() + b.longest())?;
        for (place, x) in a.terms.iter().enumerate() {
            for (sum, y) in product.terms[place..].iter_mut().zip(&b.terms) {
                self.pay(x, y)?;
                if sum.is_zero() { *sum = x * y } else { *sum += x * y }
            }
        }
        Ok(product)
    }

    /// `a / b`, where `b` divides `a` and its last term is not 0.
    pub fn div(&mut self, a: &Polynomial, b: &Polynomial) -> Result<Polynomial> {
        let (lead, lower) = b.terms.split_last().expect("a divisor is not zero");
        let mut quotient = self.zeros(a.low - b.low, a.end() + 1 - b.end(), a.longest())?;
        for place in (0..quotient.terms.len()).rev() {
            let mut rest = a.terms[place + lower.len()].clone();
            for (known, term) in quotient.terms[place + 1..].iter().zip(lower.iter().rev()) {
                self.pay(known, term)?;
                rest -= known * term;
            }
            self.pay(&rest, lead)?;
            quotient.terms[place] = rest / lead;
        }
        Ok(quotient)
    }

    pub fn pow(&mut self, base: &BigUint, exponent: u64) -> Result<BigUint> {
        self.admit(1, (base.bits().saturating_sub(1).saturating_mul(exponent) / 32) as usize)?;
        let mut power = BigUint::one();
        for bit in (0..u64::BITS - exponent.leading_zeros()).rev() {
            self.pay(&power, &power)?;
            power = &power * &power;
            if exponent >> bit & 1 != 0 {
                power *= base;
            }
        }
        Ok(power)
    }

    /// The product of some powers of polynomials whose first terms are not 0.
    pub fn product(&mut self, powers: &[(&Polynomial, u64)]) -> Result<Polynomial> {
        let is_high = |power: &(&Polynomial, u64)| power.1 >= HIGH_POWER && power.0.terms.len() > 1;
        let (high, mut rest): (Vec<_>, Vec<_>) = powers.iter().copied().partition(is_high);
        rest.sort_by_key(|power| power.0.terms.len());
        let mut product = self.high_powers(&high)?;
        let mut monomial = Polynomial::constant(1u8);
        for (base, exponent) in rest {
            if let [only] = &base.terms[..] {
                let power = Polynomial {
                    low: base.low * exponent as usize,
                    terms: smallvec![self.pow(only, exponent)?],
                };
                monomial = self.mul(&monomial, &power)?;
            } else {
                for _ in 0..exponent {
                    product = self.mul(&product, base)?;
                }
            }
        }
        if product.is_one() { Ok(monomial) } else { self.mul(&product, &monomial) }
    }

    /// `F`, a product of powers `g^m`, satisfies `Q F' = P F`, where `Q` is the product of the `g` and
    /// `P / Q` the sum of the `m g' / g`. So each term follows from a few before it.
    fn high_powers(&mut self, powers: &[(&Polynomial, u64)]) -> Result<Polynomial> {
        let (mut product, mut degree) = (Polynomial::constant(1u8), 0);
        if powers.is_empty() {
            return Ok(product);
        }
        let (mut q, mut p) = (Polynomial::constant(1u8), Polynomial::default());
        for &(base, exponent) in powers {
            let g = Polynomial { low: 0, terms: base.terms.clone() };
            let slope = (1u64..).zip(&g.terms[1..]).map(|(power, term)| term * power * exponent).collect();
            let (old, new) = (self.mul(&p, &g)?, self.mul(&q, &Polynomial { low: 0, terms: slope })?);
            (p, q) = (self.add(&old, &new)?, self.mul(&q, &g)?);
            product.terms[0] *= self.pow(&g.terms[0], exponent)?;
            product.low += base.low * exponent as usize;
            degree += (g.terms.len() - 1) * exponent as usize;
        }
        self.admit(degree, words(&product.terms[0]))?;
        for k in 0..degree {
            let mut sum = BigInt::ZERO;
            for (j, (p, q)) in p.terms.iter().zip(&q.terms[1..]).enumerate().take(k + 1) {
                let (sign, factor) = (BigInt::from(p.clone()) - BigInt::from(q * (k - j))).into_parts();
                self.pay(&factor, &product.terms[k - j])?;
                sum += BigInt::from_biguint(sign, factor * &product.terms[k - j]);
            }
            self.pay(sum.magnitude(), &q.terms[0])?;
            product.terms.push(sum.magnitude() / (&q.terms[0] * (k + 1)));
        }
        Ok(product)
    }

    /// The integral of `a(t) exp(-t)` over the positive `t`: each `t^k` becomes `k!`.
    pub fn integrate(&mut self, a: &Polynomial) -> Result<BigUint> {
        let mut sum = BigUint::ZERO;
        for power in (0..a.end()).rev() {
            self.pay(&sum, &BigUint::ZERO)?;
            sum *= power + 1;
            if let Some(place) = power.checked_sub(a.low) {
                sum += &a.terms[place];
            }
        }
        Ok(sum)
    }
}
