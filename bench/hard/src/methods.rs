//! Time by method, through the engine's driver, and how it grows with the query.

use ocqa_engine::answers;
use ocqa_engine::blocks::BlockId;
use ocqa_engine::control::{Result, Stop};
use ocqa_engine::request::{Estimate, Method, Request, Semantics};

use crate::case::Case;
use crate::clock::{CutOff, timed};
use crate::plot::Panel;
use crate::{ACCURACY, METHODS, families, header};

/// Seconds after which `auto` and `fpras` are cut off.
const PATIENCE: f64 = 30.0;
/// Seconds after which another method is cut off, unless `auto` took more than half of that.
const CUT_OFF: f64 = 1.0;

/// The median of up to five seeds, as many as fit in half a second.
fn time(case: &Case, semantics: Semantics, method: Method, cut_off: f64) -> Result<(Estimate, f64)> {
    let mut request = Request { semantics, method, accuracy: ACCURACY, ..Request::default() };
    for block in (0..case.blocks.block_count() as u32).map(BlockId) {
        *request.census.entry(case.blocks.size(block) as u64).or_default() += 1;
    }
    let mut runs: Vec<(Estimate, f64)> = Vec::new();
    while runs.len() < 5 && runs.iter().map(|run| run.1).sum::<f64>() < 0.5 {
        request.seed = runs.len() as u64;
        let control = CutOff::after(cut_off);
        let (found, seconds) =
            timed(|| answers::frequencies(&case.circuit, &case.blocks, &request, &control));
        runs.push((found?[0].expect("the query has a witness"), seconds));
    }
    runs.sort_by(|a, b| a.1.total_cmp(&b.1));
    Ok(runs[runs.len() / 2])
}

fn milliseconds(seconds: f64) -> String {
    format!("{:.*}", if seconds < 0.01 { 2 } else { usize::from(seconds < 0.1) }, 1e3 * seconds)
}

/// Prints one row, and returns the seconds of each of [`METHODS`].
fn row(case: &Case) -> [Option<f64>; 5] {
    let auto = time(case, Semantics::Repairs, Method::Auto, PATIENCE);
    let cut_off = auto.map_or(PATIENCE, |(_, seconds)| CUT_OFF.max(2.0 * seconds));
    let cut_off = |method| if matches!(method, Method::Auto | Method::Fpras) { PATIENCE } else { cut_off };
    let runs = METHODS.map(|method| match method {
        Method::Auto => auto,
        _ => time(case, Semantics::Repairs, method, cut_off(method)),
    });
    let seconds = runs.map(|run| run.ok().map(|run| run.1));
    let cells = METHODS.map(|method| match runs[method as usize] {
        Ok((_, seconds)) => milliseconds(seconds),
        Err(Stop::Canceled) => format!("> {}", milliseconds(cut_off(method))),
        Err(_) => "refused".to_owned(),
    });
    let best = seconds[1..].iter().flatten().copied().reduce(f64::min);
    let (frequency, chosen) = auto.map_or(("-".to_owned(), "-"), |(found, _)| {
        (format!("{:.2e}", found.frequency.to_f64()), found.method.name())
    });
    let ratio = seconds[0].zip(best).map_or("-".to_owned(), |(auto, best)| format!("{:.2}", auto / best));
    println!("| {} | {frequency} | {} | {chosen} | {ratio} |", case.name, cells.join(" | "));
    seconds
}

/// Prints both tables for the cases whose names contain `filter`, and returns the families' times.
pub fn report(filter: &str) -> Vec<Panel> {
    println!(
        "## Time by method\n\nMilliseconds of one core. \"refused\": past a budget of work or a limit of size.\n"
    );
    let names = METHODS.map(Method::name).join(" | ");
    header(&format!("query | frequency | {names} | auto ran | auto / best"));
    type Family = (&'static str, &'static [usize], fn(usize) -> Case);
    let growing: [Family; 7] = [
        ("edge chain, 8 nodes", &[5, 10, 20, 40, 80], |tables| families::edge_chain(tables, 8)),
        ("edge chain, 64 nodes", &[5, 10, 20, 40, 80], |tables| families::edge_chain(tables, 64)),
        ("key chain", &[5, 10, 20, 40, 80], families::key_chain),
        ("cycle", &[5, 10, 20, 40], families::cycle),
        ("edge chain, 16 nodes", &[10, 20, 40], |tables| families::edge_chain(tables, 16)),
        ("edge chain, 32 nodes", &[10, 20, 40], |tables| families::edge_chain(tables, 32)),
        ("star", &[5, 10, 20, 40], |tables| families::star(tables - 1)),
    ];
    let mut panels = Vec::new();
    for (title, sizes, make) in growing {
        let cases =
            sizes.iter().map(|&size| (size, make(size))).filter(|(_, case)| case.name.contains(filter));
        let points: Vec<_> = cases.map(|(size, case)| (size, row(&case))).collect();
        if points.len() > 1 {
            panels.push(Panel { title: title.to_owned(), points });
        }
    }
    let others = [families::triangle(64, 6), families::triangle(200, 20), families::bipartite(10_000, 10)];
    others.iter().filter(|case| case.name.contains(filter)).for_each(|case| _ = row(case));

    println!("\n## Twice the tables\n\nThe factor in time.\n");
    header("query | tables | fpras | auto");
    for Panel { title, points } in &panels {
        for ((fewer, before), (more, after)) in points.iter().zip(&points[1..]) {
            let factor = |method: Method| {
                let both = before[method as usize].zip(after[method as usize]);
                both.map_or("-".to_owned(), |(before, after)| format!("{:.1}", after / before))
            };
            println!(
                "| {title} | {fewer} to {more} | {} | {} |",
                factor(Method::Fpras),
                factor(Method::Auto)
            );
        }
    }
    panels.truncate(4);
    panels
}

/// Prints what the mixture of `sequences` costs the samplers.
pub fn sequences() {
    println!("## `sequences` against `repairs`\n\nMilliseconds of one core.\n");
    header("query | method | repairs | sequences | factor");
    let cases = [
        (families::key_chain(10), Method::MonteCarlo),
        (families::edge_chain(10, 64), Method::MonteCarlo),
        (families::key_chain(40), Method::KarpLuby),
        (families::edge_chain(20, 64), Method::KarpLuby),
        (families::key_chain(40), Method::Fpras),
        (families::edge_chain(40, 8), Method::Fpras),
        (families::edge_chain(40, 8), Method::Auto),
    ];
    for (case, method) in cases {
        let seconds = [Semantics::Repairs, Semantics::Sequences]
            .map(|semantics| time(&case, semantics, method, PATIENCE));
        let cells = match seconds {
            [Ok((_, a)), Ok((_, b))] => format!("{} | {} | {:.1}", milliseconds(a), milliseconds(b), b / a),
            [Err(stop), _] | [_, Err(stop)] => format!("- | - | {stop}"),
        };
        println!("| {} | {} | {cells} |", case.name, method.name());
    }
}
