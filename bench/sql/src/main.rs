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
mod rules;
mod sampling;
mod sequences;
mod shards;
mod tpch;
mod views;

use pg_test::Cluster;

/// JIT compilation is off because it slows the plain queries down, which would flatter the ratios.
/// The memory limit is raised so that a peak above the default is measured rather than refused.
const SETTINGS: [(&str, &str); 7] = [
    ("ocqa.memory_limit", "8GB"),
    ("shared_buffers", "4GB"),
    ("work_mem", "64MB"),
    ("maintenance_work_mem", "1GB"),
    ("jit", "off"),
    ("autovacuum", "off"),
    ("max_wal_size", "8GB"),
];

type Section = fn(&Cluster);

fn main() {
    let sections: [(&str, Section); 12] = [
        ("any_select", any_select::tpch),
        ("tpcds", any_select::tpcds),
        ("agreement", any_select::agreement),
        ("tpch", tpch::run),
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
    let cluster = Cluster::private(&SETTINGS);
    for (name, run) in sections {
        let is_usual = !["tpcds", "agreement"].contains(&name);
        if (chosen.is_empty() && is_usual) || chosen.iter().any(|chosen| chosen == name) {
            run(&cluster);
        }
    }
}
