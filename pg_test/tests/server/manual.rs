//! The SQL examples of the README and of docs/ run, and print what the pages show.

use std::fs;

use pg_test::{Cluster, Outcome, Page, repository, rewriting};

/// Runs a page in a new database, which has the extension unless the page creates it.
fn run(markdown: &str) -> Outcome {
    let page = Page::parse(markdown);
    let cluster = Cluster::shared();
    page.run(&if page.creates_the_extension() { cluster.empty_database("") } else { cluster.database() })
}

#[test]
fn examples_print_what_the_pages_show() {
    let docs = fs::read_dir(repository().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.chain([repository().join("README.md")]);
    let (mut examples, mut report) = (0, String::new());
    for path in pages.filter(|path| path.is_file() && path.extension().is_some_and(|end| end == "md")) {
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
