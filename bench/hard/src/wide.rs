//! How `fpras` grows with the rows of wide bags whose states are rare.

use ocqa_engine::control::Unlimited;
use ocqa_engine::request::{Accuracy, Method};
use ocqa_engine::sampling;

use crate::clock::timed;
use crate::{families, header};

const ACCURACY: Accuracy = Accuracy { epsilon: 0.3, delta: 0.05 };
const SEEDS: [u64; 3] = [1, 2, 3];

pub fn report() {
    println!(
        "## `fpras` on wide bags\n\nMilliseconds of one core, as the median of three seeds, at epsilon {}.\n",
        ACCURACY.epsilon
    );
    header("query | ms | factor for twice the rows");
    for make in [|nodes| families::edge_chain(20, nodes), |nodes| families::rare_chain(6, nodes)] {
        let cases = [256, 512, 1024, 2048, 4096].map(make);
        // The sizes take turns, as the machine's speed drifts.
        let rounds = SEEDS.map(|seed| {
            cases.each_ref().map(|case| {
                let (found, seconds) =
                    timed(|| sampling::estimate(&case.lineage, Method::Fpras, ACCURACY, seed, 1, &Unlimited));
                found.expect("nothing limits the sampler");
                seconds
            })
        });
        let mut before = None;
        for (size, case) in cases.iter().enumerate() {
            let mut times = rounds.map(|round| round[size]);
            times.sort_by(f64::total_cmp);
            let seconds = times[SEEDS.len() / 2];
            let factor =
                before.replace(seconds).map_or("-".to_owned(), |before| format!("{:.2}", seconds / before));
            println!("| {} | {:.0} | {factor} |", case.name, 1e3 * seconds);
        }
    }
}
