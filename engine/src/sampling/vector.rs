//! The operations on 512 bits that the samplers need, for each instruction set.

use super::lanes::{Lanes, Square};

/// [`Lanes`] in registers. Integer and floating-point operations work on each of the eight words.
pub trait Vector: Copy {
    /// Whether 16 vectors and more fit in the registers.
    const MANY_REGISTERS: bool = false;

    fn load(lanes: &Lanes) -> Self;
    fn store(self) -> Lanes;
    fn and(self, other: Self) -> Self;
    fn or(self, other: Self) -> Self;
    fn xor(self, other: Self) -> Self;
    fn add(self, other: Self) -> Self;
    fn shl(self, bits: u32) -> Self;
    fn shr(self, bits: u32) -> Self;
    fn is_zero(self) -> bool;
    fn float_mul(self, other: Self) -> Self;
    fn float_min(self, other: Self) -> Self;
    /// Adds `other` in the words whose bit is set in `mask`.
    fn float_add_where(self, other: Self, mask: u8) -> Self;

    #[inline(always)]
    fn splat(word: u64) -> Self {
        Self::load(&Lanes([word; 8]))
    }

    #[inline(always)]
    fn and_not(self, other: Self) -> Self {
        self.and(other.xor(Self::splat(u64::MAX)))
    }

    #[inline(always)]
    fn rotate(self, bits: u32) -> Self {
        self.shl(bits).or(self.shr(64 - bits))
    }
}

/// Turns 64 [`Lanes`] into one word for each lane, and back.
#[inline(always)]
pub fn transpose<V: Vector>(square: &mut Square) {
    transpose_eights::<V, 8>(square, [0x0000_0000_ffff_ffff, 0x0000_ffff_0000_ffff, 0x00ff_00ff_00ff_00ff]);
    transpose_eights::<V, 1>(square, [0x0f0f_0f0f_0f0f_0f0f, 0x3333_3333_3333_3333, 0x5555_5555_5555_5555]);
}

/// Three of the six rounds of a transposition, on eight vectors at a time, `STRIDE` apart.
#[inline(always)]
fn transpose_eights<V: Vector, const STRIDE: usize>(square: &mut Square, masks: [u64; 3]) {
    for group in 0..8 {
        let first = group * (8 / STRIDE);
        let mut rows = [V::splat(0); 8];
        for (index, row) in rows.iter_mut().enumerate() {
            *row = V::load(&square[first + index * STRIDE]);
        }
        exchange::<V, 4>(&mut rows, STRIDE, masks[0]);
        exchange::<V, 2>(&mut rows, STRIDE, masks[1]);
        exchange::<V, 1>(&mut rows, STRIDE, masks[2]);
        for (index, row) in rows.iter().enumerate() {
            square[first + index * STRIDE] = row.store();
        }
    }
}

#[inline(always)]
fn exchange<V: Vector, const GAP: usize>(rows: &mut [V; 8], stride: usize, mask: u64) {
    let bits = (GAP * stride) as u32;
    for pair in 0..4 {
        let low = pair / GAP * 2 * GAP + pair % GAP;
        let differ = rows[low].shr(bits).xor(rows[low + GAP]).and(V::splat(mask));
        rows[low] = rows[low].xor(differ.shl(bits));
        rows[low + GAP] = rows[low + GAP].xor(differ);
    }
}

impl Lanes {
    #[inline(always)]
    fn zip(mut self, other: Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        for word in 0..8 {
            self.0[word] = combine(self.0[word], other.0[word]);
        }
        self
    }

    #[inline(always)]
    fn zip_floats(self, other: Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        self.zip(other, |a, b| combine(f64::from_bits(a), f64::from_bits(b)).to_bits())
    }
}

/// For each byte, its bits spread to whole words.
static SPREAD: [Lanes; 256] = {
    let mut table = [Lanes::NONE; 256];
    let mut index = 0;
    while index < 256 * 8 {
        table[index / 8].0[index % 8] = (((index / 8) >> (index % 8)) as u64 & 1).wrapping_neg();
        index += 1;
    }
    table
};

/// Writes out methods of [`Vector`], all inlined so that they take their caller's instruction set.
macro_rules! methods {
    ($(fn $name:ident($($arg:tt)*) -> $out:ty = $body:expr;)*) => {
        $(#[inline(always)] fn $name($($arg)*) -> $out { $body })*
    };
}

impl Vector for Lanes {
    methods! {
        fn load(lanes: &Lanes) -> Self = *lanes;
        fn store(self) -> Lanes = self;
        fn and(self, other: Self) -> Self = self.zip(other, |a, b| a & b);
        fn or(self, other: Self) -> Self = self.zip(other, |a, b| a | b);
        fn xor(self, other: Self) -> Self = self.zip(other, |a, b| a ^ b);
        fn add(self, other: Self) -> Self = self.zip(other, u64::wrapping_add);
        fn shl(self, bits: u32) -> Self = self.zip(self, |a, _| a << bits);
        fn shr(self, bits: u32) -> Self = self.zip(self, |a, _| a >> bits);
        fn is_zero(self) -> bool = self.0.iter().fold(0, |any, word| any | word) == 0;
        fn float_mul(self, other: Self) -> Self = self.zip_floats(other, |a, b| a * b);
        fn float_min(self, other: Self) -> Self = self.zip_floats(other, |a, b| if a < b { a } else { b });
        fn float_add_where(self, other: Self, mask: u8) -> Self =
            self.zip_floats(other.and(SPREAD[mask as usize]), |a, b| a + b);
    }
}

/// Only `vectorized!` names these types, and only in functions that it calls after detecting the
/// instructions. That makes each intrinsic below sound; the transmutes are between plain bits.
#[cfg(target_arch = "x86_64")]
pub mod x86 {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    use super::{Lanes, SPREAD, Vector};

    #[derive(Clone, Copy)]
    pub struct Avx2([__m256i; 2]);

    macro_rules! halves {
        ($op:ident, $a:expr, $b:expr) => {
            // SAFETY: see the module.
            unsafe { Avx2([$op($a.0[0], $b.0[0]), $op($a.0[1], $b.0[1])]) }
        };
        (float $op:ident, $a:expr, $b:expr) => {
            // SAFETY: see the module.
            unsafe {
                Avx2([
                    _mm256_castpd_si256($op(_mm256_castsi256_pd($a.0[0]), _mm256_castsi256_pd($b.0[0]))),
                    _mm256_castpd_si256($op(_mm256_castsi256_pd($a.0[1]), _mm256_castsi256_pd($b.0[1]))),
                ])
            }
        };
    }

    impl Vector for Avx2 {
        methods! {
            fn load(lanes: &Lanes) -> Self = Self(unsafe { transmute::<Lanes, [__m256i; 2]>(*lanes) });
            fn store(self) -> Lanes = unsafe { transmute::<[__m256i; 2], Lanes>(self.0) };
            fn and(self, other: Self) -> Self = halves!(_mm256_and_si256, self, other);
            fn or(self, other: Self) -> Self = halves!(_mm256_or_si256, self, other);
            fn xor(self, other: Self) -> Self = halves!(_mm256_xor_si256, self, other);
            fn add(self, other: Self) -> Self = halves!(_mm256_add_epi64, self, other);
            fn shl(self, bits: u32) -> Self = halves!(_mm256_sllv_epi64, self, Self::splat(bits.into()));
            fn shr(self, bits: u32) -> Self = halves!(_mm256_srlv_epi64, self, Self::splat(bits.into()));
            fn is_zero(self) -> bool = unsafe {
                let any = _mm256_or_si256(self.0[0], self.0[1]);
                _mm256_testz_si256(any, any) == 1
            };
            fn float_mul(self, other: Self) -> Self = halves!(float _mm256_mul_pd, self, other);
            fn float_min(self, other: Self) -> Self = halves!(float _mm256_min_pd, self, other);
            fn float_add_where(self, other: Self, mask: u8) -> Self =
                halves!(float _mm256_add_pd, self, other.and(Self::load(&SPREAD[mask as usize])));
        }
    }

    #[derive(Clone, Copy)]
    pub struct Avx512(__m512i);

    impl Avx512 {
        methods! {
            fn floats(self) -> __m512d = unsafe { _mm512_castsi512_pd(self.0) };
            fn of_floats(floats: __m512d) -> Self = Self(unsafe { _mm512_castpd_si512(floats) });
        }
    }

    impl Vector for Avx512 {
        const MANY_REGISTERS: bool = true;

        methods! {
            fn load(lanes: &Lanes) -> Self = Self(unsafe { transmute::<Lanes, __m512i>(*lanes) });
            fn store(self) -> Lanes = unsafe { transmute::<__m512i, Lanes>(self.0) };
            fn and(self, other: Self) -> Self = Self(unsafe { _mm512_and_si512(self.0, other.0) });
            fn or(self, other: Self) -> Self = Self(unsafe { _mm512_or_si512(self.0, other.0) });
            fn xor(self, other: Self) -> Self = Self(unsafe { _mm512_xor_si512(self.0, other.0) });
            fn add(self, other: Self) -> Self = Self(unsafe { _mm512_add_epi64(self.0, other.0) });
            fn shl(self, bits: u32) -> Self = Self(unsafe { _mm512_sllv_epi64(self.0, Self::splat(bits.into()).0) });
            fn shr(self, bits: u32) -> Self = Self(unsafe { _mm512_srlv_epi64(self.0, Self::splat(bits.into()).0) });
            fn is_zero(self) -> bool = unsafe { _mm512_test_epi64_mask(self.0, self.0) == 0 };
            fn float_mul(self, other: Self) -> Self =
                Self::of_floats(unsafe { _mm512_mul_pd(self.floats(), other.floats()) });
            fn float_min(self, other: Self) -> Self =
                Self::of_floats(unsafe { _mm512_min_pd(self.floats(), other.floats()) });
            fn float_add_where(self, other: Self, mask: u8) -> Self =
                Self::of_floats(unsafe { _mm512_mask_add_pd(self.floats(), mask, self.floats(), other.floats()) });
        }
    }
}
