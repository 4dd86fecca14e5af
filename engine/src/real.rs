//! Non-negative numbers with the precision of `f64` and an exponent that does not run out.

use std::cmp::Ordering;
use std::iter::{Product, Sum};
use std::ops::{Add, AddAssign, Div, Mul, MulAssign};

/// `mantissa * 2^exponent`, with the mantissa in [1, 2), or zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Real {
    mantissa: f64,
    exponent: i64,
}

const BIAS: i64 = 1023;
const FRACTION_BITS: u32 = 52;

/// `2^exponent`, for an exponent in the normal range of `f64`.
fn power_of_two(exponent: i64) -> f64 {
    f64::from_bits(((exponent + BIAS) as u64) << FRACTION_BITS)
}

impl Real {
    pub const ZERO: Self = Self { mantissa: 0.0, exponent: i64::MIN / 4 };
    pub const ONE: Self = Self { mantissa: 1.0, exponent: 0 };

    /// `value * 2^exponent`, for a finite value of 0 or more.
    #[inline]
    pub fn scaled(value: f64, exponent: i64) -> Self {
        debug_assert!(value >= 0.0 && value.is_finite(), "not a Real: {value}");
        if value < f64::MIN_POSITIVE {
            return if value > 0.0 {
                Self::scaled(value * power_of_two(64), exponent - 64)
            } else {
                Self::ZERO
            };
        }
        let bits = value.to_bits();
        Self {
            mantissa: f64::from_bits(bits & ((1 << FRACTION_BITS) - 1) | 1f64.to_bits()),
            exponent: exponent + (bits >> FRACTION_BITS) as i64 - BIAS,
        }
    }

    /// `e^ln`.
    pub fn from_ln(ln: f64) -> Self {
        if ln == f64::NEG_INFINITY {
            return Self::ZERO;
        }
        let exponent = (ln / std::f64::consts::LN_2).floor();
        Self::scaled((-exponent).mul_add(std::f64::consts::LN_2, ln).exp(), exponent as i64)
    }

    /// The mantissa and the binary exponent.
    pub fn parts(self) -> (f64, i64) {
        (self.mantissa, self.exponent)
    }

    pub fn is_zero(self) -> bool {
        self.mantissa == 0.0
    }

    /// The nearest `f64`: 0 or infinity outside its range.
    #[inline]
    pub fn to_f64(self) -> f64 {
        let exponent = self.exponent.clamp(-2000, 2000);
        self.mantissa * power_of_two(exponent / 2) * power_of_two(exponent - exponent / 2)
    }

    /// `self - other`, or 0 if that is negative.
    pub fn saturating_sub(self, other: Self) -> Self {
        if self <= other {
            return Self::ZERO;
        }
        let shift = (other.exponent - self.exponent).max(-100);
        Self::scaled(self.mantissa - other.mantissa * power_of_two(shift), self.exponent)
    }

    pub fn ln(self) -> f64 {
        self.mantissa.ln() + self.exponent as f64 * std::f64::consts::LN_2
    }

    pub fn log10(self) -> f64 {
        self.mantissa.log10() + self.exponent as f64 * std::f64::consts::LOG10_2
    }
}

impl From<f64> for Real {
    #[inline]
    fn from(value: f64) -> Self {
        Self::scaled(value, 0)
    }
}

impl Eq for Real {}

impl Ord for Real {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.exponent.cmp(&other.exponent).then(self.mantissa.total_cmp(&other.mantissa))
    }
}

impl PartialOrd for Real {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Add for Real {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        let (large, small) = if self.exponent >= other.exponent { (self, other) } else { (other, self) };
        let shift = (small.exponent - large.exponent).max(-100);
        Self::scaled(large.mantissa + small.mantissa * power_of_two(shift), large.exponent)
    }
}

impl Mul for Real {
    type Output = Self;

    #[inline]
    fn mul(self, other: Self) -> Self {
        Self::scaled(self.mantissa * other.mantissa, self.exponent + other.exponent)
    }
}

impl Div for Real {
    type Output = Self;

    #[inline]
    fn div(self, other: Self) -> Self {
        Self::scaled(self.mantissa / other.mantissa, self.exponent - other.exponent)
    }
}

impl AddAssign for Real {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl MulAssign for Real {
    fn mul_assign(&mut self, other: Self) {
        *self = *self * other;
    }
}

impl Sum for Real {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        terms.fold(Self::ZERO, Add::add)
    }
}

impl Product for Real {
    fn product<I: Iterator<Item = Self>>(factors: I) -> Self {
        factors.fold(Self::ONE, Mul::mul)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLES: [f64; 9] = [0.0, 1e-150, 3e-17, 0.1, 1.0 / 3.0, 0.5, 1.0, 7.25, 1e150];

    #[test]
    fn agrees_with_f64_within_its_range() {
        for (a, b) in SAMPLES.into_iter().flat_map(|a| SAMPLES.map(|b| (a, b))) {
            let (x, y) = (Real::from(a), Real::from(b));
            assert_eq!((x + y).to_f64(), a + b);
            assert_eq!((x * y).to_f64(), a * b);
            assert_eq!(x.saturating_sub(y).to_f64(), (a - b).max(0.0));
            assert_eq!(x.cmp(&y), a.total_cmp(&b));
            if b > 0.0 {
                assert_eq!((x / y).to_f64(), a / b);
            }
        }
    }

    #[test]
    fn keeps_its_digits_beyond_the_range_of_f64() {
        let tiny: Real = std::iter::repeat_n(Real::from(1e-3), 1000).product();
        assert_eq!(tiny.to_f64(), 0.0);
        assert!(Real::ZERO < tiny && (tiny.log10() + 3000.0).abs() < 1e-10);
        assert_eq!(((tiny + tiny) / tiny).to_f64(), 2.0);
        assert_eq!(tiny + Real::ONE, Real::ONE);
        assert_eq!((Real::ONE / tiny).to_f64(), f64::INFINITY);
        assert!(((Real::from_ln(tiny.ln()) / tiny).to_f64() - 1.0).abs() < 1e-11);
    }

    #[test]
    fn subnormals_round_trip_and_zero_has_one_form() {
        for value in [5e-324, 3e-310, f64::MIN_POSITIVE, f64::MAX] {
            assert_eq!(Real::from(value).to_f64(), value);
        }
        for zero in [
            Real::from(0.0),
            Real::ZERO * Real::ZERO,
            Real::ZERO + Real::ZERO,
            Real::from_ln(f64::NEG_INFINITY),
        ] {
            assert_eq!(zero, Real::ZERO);
        }
    }
}
