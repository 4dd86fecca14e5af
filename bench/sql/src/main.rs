//! Times the extension against plain SQL, side by side on one throwaway server, and prints Markdown.
//!
//! Arguments pick sections by name. With none, all run but `tpcds` and `agreement`.

mod any_select;
mod cancel;
mod certain;
mod joins;
mod kit;
mod measure;
mod queries;
mod regressions;
mod rules;
mod sampling;
mod sequences;
mod shards;
mod tpch;
mod views;

use pg_test::Cluster;

type Section = fn(&Cluster);

fn main() {
    let sections: [(&str, Section); 13] = [
        ("any_select", any_select::tpch),
        ("tpcds", any_select::tpcds),
        ("agreement", any_select::agreement),
        ("tpch", tpch::run),
        ("regressions", regressions::run),
        ("joins", joins::run),
        ("certain", certain::run),
        ("shards", shards::run),
        ("sequences", sequences::run),
        ("sampling", sampling::run),
        ("rules", rules::run),
        ("views", views::run),
        ("cancel", cancel::run),
    ];
    let chosen: Vec<String> = std::env::args().skip(1).collect();
    if let Some(unknown) = chosen.iter().find(|name| sections.iter().all(|(known, _)| known != name)) {
        eprintln!(
            "unknown section {unknown}; the sections are {}",
            sections.map(|(name, _)| name).join(", ")
        );
        std::process::exit(2);
    }
    let cluster = Cluster::private(&measure::SETTINGS);
    for (name, run) in sections {
        let is_usual = !["tpcds", "agreement"].contains(&name);
        if (chosen.is_empty() && is_usual) || chosen.iter().any(|chosen| chosen == name) {
            run(&cluster);
        }
    }
}
