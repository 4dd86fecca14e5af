//! Callers of the engine's released API. They are compiled and never run: if one stops compiling, so would a
//! program that was written against that release. Never change one to make it pass.
//!
//! Each function is called with its released types, each structure with only public fields is built whole, each
//! enumeration is matched without a wildcard, and each type is asked for its traits.

#![allow(dead_code, reason = "the callers are only compiled")]
#![allow(clippy::too_many_arguments, reason = "a caller has the arguments or fields of what it pins")]

/// Compiles only if a type has these traits.
macro_rules! implements {
    ($type:ty: $($bound:path),+) => {
        const _: () = {
            const fn has_traits<T: $($bound +)+>() {}
            has_traits::<$type>();
        };
    };
}

mod v0_1_0;
mod v0_2_0;
