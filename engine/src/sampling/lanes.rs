//! Bit lanes: 512 samples side by side, and the choice of instructions that work on them.
//!
//! Every instruction set computes the same bits, so a seed's result does not depend on the machine.

use std::ops::Range;

/// Samples in one batch.
pub const LANES: usize = 512;

/// One bit for each sample of a batch, or eight 64-bit numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, align(64))]
pub struct Lanes(pub [u64; 8]);

/// 64 bits for each lane: either as 64 [`Lanes`], or transposed, one word a lane at [`row_of`].
pub type Square = [Lanes; 64];

impl Lanes {
    pub const NONE: Self = Self([0; 8]);
    pub const ALL: Self = Self([u64::MAX; 8]);

    /// The lanes below `end`.
    #[inline(always)]
    pub fn below(end: usize) -> Self {
        Self(std::array::from_fn(|word| {
            let bits = end.saturating_sub(64 * word);
            if bits >= 64 { u64::MAX } else { (1 << bits) - 1 }
        }))
    }

    #[inline(always)]
    pub fn set(&mut self, lane: usize) {
        self.0[lane / 64 % 8] |= 1 << (lane % 64);
    }

    #[inline(always)]
    pub fn range(lanes: &Range<usize>) -> Self {
        let (start, end) = (Self::below(lanes.start), Self::below(lanes.end));
        Self(std::array::from_fn(|word| end.0[word] & !start.0[word]))
    }

    #[inline(always)]
    pub fn count(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }

    /// Calls `visit` on each lane that is set, in ascending order.
    #[inline(always)]
    pub fn for_each(&self, mut visit: impl FnMut(usize)) {
        for (index, mut word) in self.0.into_iter().enumerate() {
            while word != 0 {
                visit(64 * index + word.trailing_zeros() as usize);
                word &= word - 1;
            }
        }
    }
}

#[inline(always)]
pub fn words(lanes: &[Lanes]) -> &[u64] {
    // SAFETY: `Lanes` is `repr(C)` around eight words, with no padding.
    unsafe { std::slice::from_raw_parts(lanes.as_ptr().cast(), 8 * lanes.len()) }
}

#[inline(always)]
pub fn words_mut(lanes: &mut [Lanes]) -> &mut [u64] {
    // SAFETY: as in `words`, and any bits make a valid `Lanes`.
    unsafe { std::slice::from_raw_parts_mut(lanes.as_mut_ptr().cast(), 8 * lanes.len()) }
}

/// Where a lane's word lies among the [`words`] of a transposed [`Square`].
#[inline(always)]
pub const fn row_of(lane: usize) -> usize {
    lane % 64 * 8 + lane / 64
}

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Isa(Level);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Level {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Isa {
    pub const PORTABLE: Self = Self(Level::Portable);

    /// All that this processor has, the widest last.
    pub fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let wide = {
            use std::arch::is_x86_feature_detected as has;
            let avx2 = has!("avx2") && has!("bmi1") && has!("bmi2") && has!("popcnt");
            let avx512 = avx2 && has!("avx512f") && has!("avx512dq") && has!("avx512bw") && has!("avx512vl");
            [avx2.then_some(Self(Level::Avx2)), avx512.then_some(Self(Level::Avx512))]
        };
        #[cfg(not(target_arch = "x86_64"))]
        let wide: [Option<Self>; 0] = [];
        std::iter::once(Self::PORTABLE).chain(wide.into_iter().flatten())
    }

    pub fn best() -> Self {
        Self::available().last().unwrap_or(Self::PORTABLE)
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            Level::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => "AVX2",
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => "AVX-512",
        }
    }

    pub(crate) fn level(self) -> Level {
        self.0
    }
}

/// Defines a function that is compiled once for each instruction set and takes an [`Isa`] as an
/// extra first argument. In its body, `V` is that set's [`Vector`](super::vector::Vector).
macro_rules! vectorized {
    ($(#[$meta:meta])* $vis:vis fn $name:ident<$v:ident>($($arg:ident: $ty:ty),* $(,)?) $(-> $out:ty)? $body:block) => {
        $(#[$meta])*
        $vis fn $name(isa: $crate::sampling::lanes::Isa, $($arg: $ty),*) $(-> $out)? {
            use $crate::sampling::{lanes, vector};
            #[inline(always)]
            #[allow(clippy::extra_unused_type_parameters, reason = "some bodies only need the instructions")]
            fn generic<$v: vector::Vector>($($arg: $ty),*) $(-> $out)? $body

            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
            fn avx2($($arg: $ty),*) $(-> $out)? {
                generic::<vector::x86::Avx2>($($arg),*)
            }

            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx2,bmi1,bmi2,popcnt,avx512f,avx512dq,avx512bw,avx512vl")]
            fn avx512($($arg: $ty),*) $(-> $out)? {
                generic::<vector::x86::Avx512>($($arg),*)
            }

            match isa.level() {
                lanes::Level::Portable => generic::<lanes::Lanes>($($arg),*),
                // SAFETY: an `Isa` of this level is made only after these features were detected.
                #[cfg(target_arch = "x86_64")]
                lanes::Level::Avx2 => unsafe { avx2($($arg),*) },
                // SAFETY: likewise.
                #[cfg(target_arch = "x86_64")]
                lanes::Level::Avx512 => unsafe { avx512($($arg),*) },
            }
        }
    };
}
pub(crate) use vectorized;
