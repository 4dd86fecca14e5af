//! What one sample costs: the bit lanes against the plain samplers, and where `fpras` spends it.

use std::time::{Duration, Instant};

use ocqa_engine::circuit::Bag;
use ocqa_engine::control::Unlimited;
use ocqa_engine::request::{Accuracy, Method};
use ocqa_engine::sampling::{self, Isa, Options, Phase, Report};

use crate::case::Case;
use crate::clock::{cycles_per_second, timed};
use crate::plain::Plain;
use crate::{ACCURACY, families, header};

/// Each figure rests on at least this many seconds.
const LONG_ENOUGH: f64 = 0.2;

fn sample(case: &Case, method: Method, accuracy: Accuracy, options: Options) -> Report {
    sampling::report(&case.lineage, method, accuracy, &options, &Unlimited).expect("the case is within reach")
}

/// An accuracy at which an estimate runs long enough to be timed.
fn long_enough(case: &Case, method: Method) -> Accuracy {
    let mut accuracy = ACCURACY;
    while timed(|| sample(case, method, accuracy, Options::new(1))).1 < LONG_ENOUGH {
        accuracy.epsilon /= 1.5;
    }
    accuracy
}

fn tuples(case: &Case) -> usize {
    case.circuit.bags.iter().map(Bag::tuple_count).sum()
}

/// The seconds of one plain sample.
fn plain(case: &Case, method: Method) -> f64 {
    let (mut plain, mut count) = (Plain::new(&case.lineage), 16);
    loop {
        let (samples, (_, seconds)) = match method {
            Method::MonteCarlo => (count, timed(|| plain.monte_carlo(count))),
            Method::KarpLuby => (count, timed(|| plain.karp_luby(count))),
            _ => (count * tuples(case), timed(|| plain.fpras(count))),
        };
        if seconds >= LONG_ENOUGH {
            return seconds / samples as f64;
        }
        count *= 2;
    }
}

pub fn report() {
    let (rate, unit) = cycles_per_second().map_or((1e9, "Nanoseconds"), |rate| (rate, "Cycles"));
    println!("## One sample\n");
    println!(
        "{unit} at {:.2} GHz, set-up included. A sample of `fpras` is one particle of one bag.\n",
        rate / 1e9
    );
    let sets: Vec<_> = Isa::available().map(|isa| format!("{0} | plain / {0}", isa.name())).collect();
    header(&format!("sampler | query | plain | {}", sets.join(" | ")));
    let short = [families::edge_chain(5, 8), families::edge_chain(5, 64), families::key_chain(10)];
    let long = [families::edge_chain(40, 8), families::edge_chain(20, 64), families::key_chain(40)];
    for (method, cases) in [(Method::MonteCarlo, &short), (Method::KarpLuby, &short), (Method::Fpras, &long)]
    {
        for case in cases {
            let (accuracy, plain) = (long_enough(case, method), plain(case, method));
            let cells = Isa::available().map(|isa| {
                let (report, seconds) =
                    timed(|| sample(case, method, accuracy, Options { isa, ..Options::new(1) }));
                let each = seconds / report.samples as f64;
                format!("{:.1} | {:.1}", each * rate, plain / each)
            });
            let cells = cells.collect::<Vec<_>>().join(" | ");
            println!("| {} | {} | {:.0} | {cells} |", method.name(), case.name, plain * rate);
        }
    }

    println!("\n## Where a particle's time goes\n\nWith {}.\n", Isa::best().name());
    let phases = Phase::ALL.map(|phase| format!("{phase:?}").to_lowercase()).join(" | ");
    header(&format!("query | {phases} | particles | with K for each tuple"));
    for case in &long {
        let report = sample(case, Method::Fpras, ACCURACY, Options { timed: true, ..Options::new(1) });
        let total: Duration = report.phases.iter().sum();
        let shares =
            report.phases.map(|spent| format!("{:.0}%", 100.0 * spent.div_duration_f64(total))).join(" | ");
        // No choice of K brings K times the number of runs below this.
        let each =
            2.0 * case.circuit.bags.len() as f64 * (2.0 / ACCURACY.delta).ln() / ACCURACY.epsilon.powi(2);
        println!(
            "| {} | {shares} | {:.1e} | {:.1e} |",
            case.name,
            report.samples as f64,
            each * tuples(case) as f64
        );
    }

    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(8);
    println!("\n## Threads\n");
    header(&format!("sampler | query | speed-up on {threads} threads"));
    for (method, case) in
        [(Method::MonteCarlo, &short[0]), (Method::KarpLuby, &short[0]), (Method::Fpras, &long[1])]
    {
        let accuracy = long_enough(case, method);
        let [(alone, first), (together, second)] = [1, threads].map(|threads| {
            let start = Instant::now();
            let report = sample(case, method, accuracy, Options { threads, ..Options::new(1) });
            (start.elapsed(), report.estimate)
        });
        assert_eq!(first, second, "threads changed a seed's result");
        println!("| {} | {} | {:.2} |", method.name(), case.name, alone.div_duration_f64(together));
    }
}
