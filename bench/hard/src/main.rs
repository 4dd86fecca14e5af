//! The engine on hard queries, apart from any server. Prints Markdown tables and writes a plot.

mod case;
mod clock;
mod families;
mod lanes;
mod methods;
mod plain;
mod plot;
mod trees;
mod wide;

use std::error::Error;
use std::process::ExitCode;

use ocqa_engine::request::{Accuracy, Method};

const ACCURACY: Accuracy = Accuracy { epsilon: 0.1, delta: 0.05 };
/// The methods that take a circuit.
const METHODS: [Method; 5] =
    [Method::Auto, Method::Exact, Method::MonteCarlo, Method::KarpLuby, Method::Fpras];
const USAGE: &str = "usage: ocqa_bench_hard PLOT.svg       everything
       ocqa_bench_hard --lanes        only the cost of one sample
       ocqa_bench_hard --sequences    only sequences against repairs
       ocqa_bench_hard --trees        only the counts of words and trees
       ocqa_bench_hard --wide         only fpras on wide bags
       ocqa_bench_hard --only TEXT    only the times of the queries whose names contain TEXT";

/// Starts a table with these column names, separated by bars.
fn header(columns: &str) {
    println!("| {columns} |\n{}|", "|---".repeat(columns.split('|').count()));
}

fn everything(plot: &str) -> Result<(), Box<dyn Error>> {
    // Fail on a bad path now rather than minutes later.
    std::fs::OpenOptions::new().create(true).append(true).open(plot)?;
    println!("Epsilon is {} and delta is {}.\n", ACCURACY.epsilon, ACCURACY.delta);
    std::fs::write(plot, plot::svg(&methods::report(""))?)?;
    println!();
    methods::sequences();
    println!();
    wide::report();
    println!();
    trees::report();
    println!();
    lanes::report();
    Ok(())
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["--lanes"] => lanes::report(),
        ["--trees"] => trees::report(),
        ["--wide"] => wide::report(),
        ["--sequences"] => methods::sequences(),
        ["--only", filter] => drop(methods::report(filter)),
        [plot] if !plot.starts_with('-') => {
            if let Err(error) = everything(plot) {
                eprintln!("{plot}: {error}");
                return ExitCode::FAILURE;
            }
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
