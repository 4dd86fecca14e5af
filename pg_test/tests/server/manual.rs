//! The SQL examples of the README and of docs/ run, and print what the pages show. Their links lead somewhere.

use std::fs;
use std::path::PathBuf;

use pg_test::{Cluster, Outcome, Page, repository, rewriting};

fn pages() -> Vec<PathBuf> {
    let (mut pages, mut folders) = (vec![repository().join("README.md")], vec![repository().join("docs")]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|end| end == "md") {
                pages.push(path);
            }
        }
    }
    pages
}

/// Runs a page in a new database, which has the extension unless the page creates it.
fn run(markdown: &str) -> Outcome {
    let page = Page::parse(markdown);
    let cluster = Cluster::shared();
    page.run(&if page.creates_the_extension() { cluster.empty_database("") } else { cluster.database() })
}

#[test]
fn examples_print_what_the_pages_show() {
    let (mut examples, mut report) = (0, String::new());
    for path in pages() {
        let markdown = fs::read_to_string(&path).unwrap();
        let count = Page::parse(&markdown).examples();
        if count == 0 {
            continue;
        }
        examples += count;
        let mut outcome = run(&markdown);
        if rewriting() && outcome.faults.is_empty() && !outcome.mismatches.is_empty() {
            fs::write(&path, &outcome.rewritten).unwrap();
            outcome.mismatches.clear();
        }
        for problem in outcome.faults.iter().chain(&outcome.mismatches) {
            report += &format!("{}, {problem}\n\n", path.display());
        }
    }
    assert!(examples > 0);
    assert!(report.is_empty(), "{report}`make expected` rewrites the output that the pages show.");
}

/// The anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    words.chars().filter(|&letter| letter.is_alphanumeric() || letter == '-' || letter == '_').collect()
}

#[test]
fn links_lead_to_a_file_and_a_heading() {
    let (mut links, mut broken) = (0, Vec::new());
    for page in pages() {
        let markdown = fs::read_to_string(&page).unwrap();
        let targets = markdown.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for target in targets.filter(|target| !target.contains("://")) {
            let (file, heading) = target.split_once('#').unwrap_or((target, ""));
            let path = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            let has_heading =
                |text: String| text.lines().any(|line| line.starts_with('#') && anchor(line) == heading);
            if !path.exists() || !(heading.is_empty() || fs::read_to_string(path).is_ok_and(has_heading)) {
                broken.push(format!("{}: {target}", page.display()));
            }
            links += 1;
        }
    }
    assert!(links > 0 && broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_reference_has_the_signature_of_every_function() {
    let page = fs::read_to_string(repository().join("docs/reference/functions.md")).unwrap();
    let signatures = pg_test::database().rows(include_str!("signatures.sql"));
    let is_listed = |row: &&Vec<String>| {
        let result = if row[1] == "void" { String::new() } else { format!("`{}`", row[1]) };
        page.contains(&format!("| `{}` | {result} |", row[0]))
    };
    let missing: Vec<_> = signatures.iter().filter(|row| !is_listed(row)).collect();
    assert!(!signatures.is_empty() && missing.is_empty(), "{missing:#?}");
}

#[test]
fn wrong_output_is_found_and_rewritten() {
    let page = |output: &str| {
        format!(
            "```sql\nSET work_mem = '7MB'\n```\nProse.\n```text\nnot output\n```\n\n  \
             ```sql\n  SHOW work_mem;\n  ```\n\n  ```text\n{output}  ```\nEnd.\n"
        )
    };
    let right = page("   work_mem\n  ----------\n   7MB\n  (1 row)\n");
    let outcome = run(&page("  4MB\n"));
    assert_eq!((outcome.faults.len(), outcome.mismatches.len()), (0, 1));
    assert_eq!(outcome.rewritten, right);
    assert!(run(&right).mismatches.is_empty());
}

#[test]
fn markers_say_what_a_block_must_do() {
    for (marker, sql, output, faults, mismatches) in [
        ("", "SELECT 1 / 0; SELECT 1;", "", 1, 1),
        ("", "SELECT 'unclosed;", "", 1, 0),
        ("", "\\nonsense", "", 1, 1),
        ("<!-- test: error -->", "SELECT 1 / 0;", "ERROR:  division by zero", 0, 0),
        ("<!-- test: error -->", "RESET ALL;", "", 1, 0),
        ("<!-- test: skip -->", "SELECT 1 / 0;", "anything", 0, 0),
        ("<!-- test: varies -->", "SELECT random();", "0.5", 0, 0),
        ("<!-- test: varies -->", "SELECT 1 / 0;", "", 1, 0),
    ] {
        let outcome = run(&format!("{marker}\n```sql\n{sql}\n```\n```text\n{output}\n```\n"));
        assert_eq!(
            (outcome.faults.len(), outcome.mismatches.len()),
            (faults, mismatches),
            "{sql}: {outcome:?}"
        );
    }
}
