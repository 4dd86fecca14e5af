//! `explain`, `conflicts`, `why` and progress notices.

use crate::answers::*;
use crate::hard::Chain;

fn explain(db: &mut pg_test::Database, query: &str, arguments: &str) -> String {
    let text = db.text(&call("explain", query, arguments));
    assert!(text.lines().all(|line| line.chars().count() <= 78), "{text}");
    text
}

fn words(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn explain_reports_each_step() {
    let text = explain(&mut staff(), CITIES, ", method => 'fpras'");
    for part in [
        "employee: key (id), declared",
        "department: 1 block, 2 facts, the largest of 2",
        "Decomposition: width 1\n  [1] e on d.id\n  `- [2] d on d.id",
        "FROM employee e",
        "Answers: 4\n  certain, on rows without conflicts: 1\n  fpras: 3, in ",
        "relative error of 0.05",
        "one given answer are polynomial",
    ] {
        assert!(text.contains(part), "{part} is not in:\n{text}");
    }
}

#[test]
fn explain_says_when_the_polynomial_bound_is_lost() {
    let mut db = staff();
    for (query, reason) in [
        ("SELECT FROM employee a, employee b", "employee occurs more than once"),
        ("SELECT id FROM employee UNION SELECT 1 FROM employee", "employee occurs more than once"),
        (
            "SELECT FROM employee e, department d WHERE e.dept < d.id",
            "a condition other than an equality spans 2 tables",
        ),
    ] {
        assert!(
            words(&explain(&mut db, query, "")).contains(&format!("no longer holds: {reason}")),
            "{query}"
        );
    }
}

#[test]
fn a_long_computation_fits_the_page_and_reports_progress() {
    let (mut db, chain) = (pg_test::database(), Chain::new(30, 8));
    chain.create(&mut db, "id");
    db.run("SET ocqa.progress_interval = 1");
    assert!(
        explain(&mut db, &chain.query(""), ", method => 'fpras'")
            .contains("[30] e29 on e29.src (under [29])")
    );
    let notices = db.notices();
    assert!(
        notices
            .iter()
            .any(|notice| notice.message().starts_with("pg_ocqa after") && notice.message().contains(" of ")),
        "{notices:?}"
    );
}

#[test]
fn conflicts_lists_blocks_largest_first() {
    let mut db = staff();
    db.run("INSERT INTO employee VALUES (1, 'Bob', 'lab'), (3, 'Eve', 'lab'), (3, 'Eva', 'lab'), (3, 'Eve', NULL), (NULL, 'A', ''), (NULL, 'B', '')");
    assert_eq!(
        db.text("SELECT * FROM ocqa.conflicts('employee')"),
        "{\"id\": 3}|3|{name,dept}\n{\"id\": 2}|2|{dept}"
    );
    assert_eq!(db.text(r#"SELECT * FROM ocqa.conflicts('department', '{"department": ["city"]}')"#), "");
}

#[test]
fn why_lists_what_settling_each_conflict_would_do() {
    let mut db = staff();
    let mut why = |answer: &str| {
        let sql = call("why", CITIES, &format!(", '{answer}'"));
        (db.text(&format!("SELECT relation, key, concat(fact ->> 'dept', fact ->> 'city'), round(3 * frequency_if_kept) FROM ({sql}) w")), db.notices().len())
    };
    let expected = [
        r#"employee|{"id": 2}|lab|0"#,
        r#"employee|{"id": 2}|sales|1"#,
        r#"department|{"id": "sales"}|Leeds|0"#,
        r#"department|{"id": "sales"}|Oslo|1"#,
    ];
    assert_eq!(why(r#"{"name": "Tom", "city": "Oslo"}"#), (expected.join("\n"), 0));
    assert_eq!(why(r#"{"name": "Bob", "city": "Milan"}"#), (String::new(), 1));
    assert_eq!(why(r#"{"name": "Nobody"}"#), (String::new(), 1));
}
