//! A distribution in a dozen ASCII characters, which every server and client encoding has.

pub const BINS: usize = 12;
/// From an empty bin to the fullest.
const LEVELS: &[u8] = b"_.:-=+*#";

/// `points` are positions with their shares, in ascending order. The bins have one width, and reach from
/// the first position to the last.
pub fn histogram(points: &[(f64, f64)]) -> [u8; BINS] {
    let (first, last, mut bins) = (points[0].0, points[points.len() - 1].0, [None::<f64>; BINS]);
    for &(position, share) in points {
        // Halves keep the width finite.
        let along =
            if last > first { (position / 2.0 - first / 2.0) / (last / 2.0 - first / 2.0) } else { 0.5 };
        *bins[((along * BINS as f64) as usize).min(BINS - 1)].get_or_insert(0.0) += share;
    }
    let (fullest, top) = (bins.iter().flatten().fold(0f64, |most, &bin| most.max(bin)), LEVELS.len() - 1);
    bins.map(|bin| LEVELS[bin.map_or(0, |bin| ((bin / fullest * top as f64).round() as usize).clamp(1, top))])
}
