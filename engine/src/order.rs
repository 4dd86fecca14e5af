//! Putting things in an order that does not depend on their numbering: hashes of labels, and a
//! sort that can be canceled.

use std::cmp::Ordering;

use crate::control::{Control, Result, reserve};

/// Scrambles a word (the finalizer of SplitMix64). A sum of scrambled words is a hash of their
/// multiset.
#[inline]
pub(crate) fn mix(word: u64) -> u64 {
    let word = word.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

/// A hash of a multiset of words.
#[inline]
pub(crate) fn mix_all(words: impl IntoIterator<Item = u64>) -> u64 {
    mix(words.into_iter().map(mix).fold(0, u64::wrapping_add))
}

/// Sorts in runs short enough to poll between them, then merges the runs.
pub(crate) fn sort_by<T: Copy>(
    items: &mut [T],
    control: &dyn Control,
    compare: impl Fn(&T, &T) -> Ordering,
) -> Result<()> {
    const RUN: usize = 1 << 14;
    if items.len() <= RUN {
        items.sort_unstable_by(compare);
        return Ok(());
    }
    for run in items.chunks_mut(RUN) {
        control.poll()?;
        run.sort_unstable_by(&compare);
    }
    let mut left = Vec::new();
    let mut width = RUN;
    while width < items.len() {
        for pair in items.chunks_mut(2 * width).filter(|pair| pair.len() > width) {
            left.clear();
            reserve(&mut left, width, control)?;
            left.extend_from_slice(&pair[..width]);
            let (mut taken, mut right) = (0, width);
            while taken < width {
                let next = taken + right - width;
                if next.is_multiple_of(RUN) {
                    control.poll()?;
                }
                if right < pair.len() && compare(&pair[right], &left[taken]).is_lt() {
                    pair[next] = pair[right];
                    right += 1;
                } else {
                    pair[next] = left[taken];
                    taken += 1;
                }
            }
        }
        width *= 2;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::Unlimited;

    #[test]
    fn merged_runs_are_sorted() {
        for len in [0, 5, 1 << 14, (1 << 14) + 1, 90_001] {
            let mut items: Vec<u64> = (0..len).map(|index| mix(index) % 50_000).collect();
            let mut expected = items.clone();
            expected.sort_unstable();
            sort_by(&mut items, &Unlimited, u64::cmp).unwrap();
            assert_eq!(items, expected);
        }
    }
}
