//! Exact numbers. A `numeric` is an integer times a power of 10, and a float one times a power of 2,
//! so a sum does not depend on the order of its terms.

use std::cmp::Ordering;

use num_bigint::BigInt;
use num_traits::{ToPrimitive, Zero};
use pgrx::{PgSqlErrorCode, pg_sys};

use crate::error::{Error, Result};
use crate::pg::value::numeric::{self, Numeric};
use crate::pg::value::types::Type;
use crate::pg::value::{Owned, Value};

/// An integer of any size, which is `Large` only where it must be.
#[derive(Clone, PartialEq, Eq)]
pub enum Integer {
    Small(i128),
    Large(Box<BigInt>),
}

impl From<BigInt> for Integer {
    fn from(value: BigInt) -> Self {
        value.to_i128().map_or_else(|| Self::Large(Box::new(value)), Self::Small)
    }
}

impl Default for Integer {
    fn default() -> Self {
        Self::ZERO
    }
}

impl Ord for Integer {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Small(own), Self::Small(other)) => own.cmp(other),
            _ => self.large().cmp(&other.large()),
        }
    }
}

impl PartialOrd for Integer {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Integer {
    pub const ZERO: Self = Self::Small(0);

    fn large(&self) -> BigInt {
        match self {
            Self::Small(value) => (*value).into(),
            Self::Large(value) => (**value).clone(),
        }
    }

    /// By `small` if that does not overflow, else by `large`.
    #[inline]
    fn map(&self, small: impl FnOnce(i128) -> Option<i128>, large: impl FnOnce(BigInt) -> BigInt) -> Self {
        let quick = if let Self::Small(value) = self { small(*value) } else { None };
        quick.map_or_else(|| large(self.large()).into(), Self::Small)
    }

    #[inline]
    pub fn plus(&self, other: &Self) -> Self {
        let small = |own: i128| if let Self::Small(other) = other { own.checked_add(*other) } else { None };
        self.map(small, |own| own + other.large())
    }

    pub fn negated(&self) -> Self {
        self.map(i128::checked_neg, |own| -own)
    }

    /// Times `radix` to the power of `digits`. If that is negative, the division must be exact.
    #[inline]
    pub fn shifted(&self, radix: u32, digits: i32) -> Self {
        if digits == 0 {
            return self.clone();
        }
        let (small, large) = (i128::from(radix).checked_pow(digits.unsigned_abs()), || {
            BigInt::from(radix).pow(digits.unsigned_abs())
        });
        match digits > 0 {
            true => self.map(|own| own.checked_mul(small?), |own| own * large()),
            false => self.map(|own| Some(own / small?), |own| own / large()),
        }
    }

    /// The number of binary digits of its magnitude.
    #[inline]
    pub fn bits(&self) -> u32 {
        match self {
            Self::Small(value) => i128::BITS - value.unsigned_abs().leading_zeros(),
            Self::Large(value) => value.bits() as u32,
        }
    }

    /// So many binary digits of its magnitude, from digit `first` on, with its sign.
    #[inline]
    pub fn limb(&self, first: u32, bits: u32) -> i64 {
        let digits = match self {
            Self::Small(value) => value.unsigned_abs().checked_shr(first).unwrap_or(0) as u64,
            Self::Large(value) => (value.magnitude() >> first).iter_u64_digits().next().unwrap_or(0),
        };
        (digits & ((1 << bits) - 1)) as i64 * if *self < Self::ZERO { -1 } else { 1 }
    }
}

/// One value of a summed argument.
#[derive(Clone)]
pub enum Number {
    Null,
    /// So many units of the radix to the power of minus the scale.
    Small(i64, i32),
    Large(Box<(Integer, i32)>),
    /// NaN, or an infinity.
    Other(f64),
}

/// How the values of a type are read and written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// Of so many bytes; `money` is one too.
    Integer(u8),
    Numeric,
    Float4,
    Float8,
}

fn out_of_range(of: Type) -> Error {
    Error::new(
        PgSqlErrorCode::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE,
        format!("a sum is out of range for type {}", of.name()),
    )
}

impl Number {
    #[inline]
    fn new(units: Integer, scale: i32) -> Self {
        match units {
            Integer::Small(small) if i64::try_from(small).is_ok() => Self::Small(small as i64, scale),
            _ => Self::Large(Box::new((units, scale))),
        }
    }

    #[inline]
    pub fn finite(&self) -> Option<(Integer, i32)> {
        match self {
            Self::Small(units, scale) => Some((Integer::Small((*units).into()), *scale)),
            Self::Large(number) => Some((**number).clone()),
            _ => None,
        }
    }
}

impl Form {
    /// The type is an aggregate's result or its argument's base type.
    pub fn of(of: Type) -> Self {
        match of.id {
            pg_sys::INT2OID => Self::Integer(2),
            pg_sys::INT4OID => Self::Integer(4),
            pg_sys::NUMERICOID => Self::Numeric,
            pg_sys::FLOAT4OID => Self::Float4,
            pg_sys::FLOAT8OID => Self::Float8,
            _ => Self::Integer(8),
        }
    }

    pub fn radix(self) -> u32 {
        if matches!(self, Self::Float4 | Self::Float8) { 2 } else { 10 }
    }

    #[inline]
    pub fn read(self, value: Value<'_>) -> Number {
        let float = match self {
            Self::Integer(bytes) => {
                let unused = 64 - 8 * u32::from(bytes);
                return Number::Small((value.word() as i64) << unused >> unused, 0);
            }
            Self::Numeric => return numeric::read(value, number_of),
            Self::Float4 => f32::from_bits(value.word() as u32).into(),
            Self::Float8 => value.to_float(),
        };
        if !float.is_finite() || float == 0.0 {
            return if float == 0.0 { Number::Small(0, 0) } else { Number::Other(float) };
        }
        let (mantissa, exponent, sign) = num_traits::Float::integer_decode(float);
        let zeros = mantissa.trailing_zeros();
        Number::Small((mantissa >> zeros) as i64 * i64::from(sign), -i32::from(exponent) - zeros as i32)
    }

    /// The float that is nearest to a value.
    pub fn float_of(self, value: Value<'_>) -> f64 {
        self.float_of_number(&self.read(value))
    }

    /// 0 for NULL.
    pub fn float_of_number(self, number: &Number) -> f64 {
        match number {
            Number::Other(other) => *other,
            number => number.finite().map_or(0.0, |(units, scale)| self.to_float(&units, scale)),
        }
    }

    /// The nearest float.
    pub fn to_float(self, units: &Integer, scale: i32) -> f64 {
        match (units, self.radix()) {
            (Integer::Small(units), 10) if (0..=22).contains(&scale) => *units as f64 / 10f64.powi(scale),
            (_, 10) => {
                format!("{}e{}", units.large(), -scale).parse().expect("these are digits and an exponent")
            }
            (Integer::Small(units), _) => {
                *units as f64 * 2f64.powi(-scale / 2) * 2f64.powi(scale / 2 - scale)
            }
            (Integer::Large(large), _) => {
                // The digits that are cut off matter only in whether any is set.
                let cut = units.bits() - 100;
                let inexact = large.trailing_zeros().is_some_and(|zeros| zeros < cut.into());
                let leading = (&**large >> cut).to_i128().expect("100 bits fit") | i128::from(inexact);
                self.to_float(&Integer::Small(leading), scale - cut as i32)
            }
        }
    }

    /// A value of type `of`, which has this form. The number is in the radix of that form.
    pub fn write(self, units: &Integer, scale: i32, of: Type) -> Result<Owned> {
        match (self, units) {
            (Self::Integer(_), Integer::Small(units)) => {
                i64::try_from(*units).map(Owned::from).map_err(|_| out_of_range(of))
            }
            (Self::Integer(_), _) => Err(out_of_range(of)),
            (Self::Numeric, _) => {
                let quick = if let Integer::Small(units) = units {
                    numeric::from_scaled(*units, scale)
                } else {
                    None
                };
                Ok(quick.unwrap_or_else(|| Owned::numeric(&format!("{}e-{scale}", units.large()))))
            }
            _ => {
                let float = self.to_float(units, scale);
                let fits = if self == Self::Float4 { (float as f32).is_finite() } else { float.is_finite() };
                if fits { Ok(self.write_float(float)) } else { Err(out_of_range(of)) }
            }
        }
    }

    /// Any float, or for `numeric`, NaN or an infinity.
    pub fn write_float(self, value: f64) -> Owned {
        match self {
            Self::Float4 => Owned::from((value as f32).to_bits() as i32),
            Self::Float8 => Owned::from(value),
            _ => Owned::numeric(&value.to_string()),
        }
    }
}

#[inline]
fn number_of(value: Numeric<'_>) -> Number {
    let (negative, weight, scale, digits) = match value {
        Numeric::Finite { negative, weight, scale, digits } => (negative, weight, scale, digits),
        Numeric::Other(other) => return Number::Other(other),
    };
    let (exponent, digits) = (
        4 * (weight + 1 - digits.len() as i32) + scale,
        digits.iter().map(|&digit| u16::from_ne_bytes(digit)),
    );
    let sign = if negative { -1 } else { 1 };
    if digits.len() <= 4 {
        let units = digits.clone().fold(0, |units, digit| units * 10_000 + i64::from(digit)) * sign;
        let units = match exponent {
            -3 => Some(units / 1000),
            -2 => Some(units / 100),
            -1 => Some(units / 10),
            _ => 10i64.checked_pow(exponent as u32).and_then(|power| units.checked_mul(power)),
        };
        if let Some(units) = units {
            return Number::Small(units, scale);
        }
    }
    let units = match digits.len() {
        ..10 => Integer::Small(
            digits.fold(0, |units, digit| units * 10_000 + i128::from(digit)) * i128::from(sign),
        ),
        _ => (digits.fold(BigInt::zero(), |units, digit| units * 10_000 + digit) * sign).into(),
    };
    Number::new(units.shifted(10, exponent), scale)
}
