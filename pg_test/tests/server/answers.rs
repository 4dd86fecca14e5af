//! Asking for frequencies and checking them, on both routes through the data.

use pg_test::{Session, quote_literal};
use serde_json::Value;

/// Values of `ocqa.whole_join_min_rows`: PostgreSQL runs the join whole, or the bags are joined.
pub const ROUTES: [i32; 2] = [0, -1];
pub const METHODS: [&str; 5] = ["auto", "exact", "monte_carlo", "karp_luby", "fpras"];

#[derive(Debug, PartialEq)]
pub struct Answer {
    pub answer: Value,
    pub frequency: f64,
    pub low: f64,
    pub high: f64,
    pub certain: Option<bool>,
    pub method: String,
}

impl From<&postgres::Row> for Answer {
    fn from(row: &postgres::Row) -> Answer {
        Answer {
            answer: row.get(0),
            frequency: row.get(1),
            low: row.get(2),
            high: row.get(3),
            certain: row.get(4),
            method: row.get(5),
        }
    }
}

/// A call of `function` on a query; `arguments` is empty or starts with a comma.
pub fn call(function: &str, query: &str, arguments: &str) -> String {
    format!("SELECT * FROM ocqa.{function}({}{arguments})", quote_literal(query))
}

pub fn route(db: &mut Session, route: i32) {
    db.run(&format!("SET ocqa.whole_join_min_rows = {route}"));
}

pub fn try_answers(db: &mut Session, query: &str, arguments: &str) -> Result<Vec<Answer>, postgres::Error> {
    let rows = db.query(&call("repair_frequency", query, arguments), &[])?;
    let answers: Vec<Answer> = rows.iter().map(Answer::from).collect();
    assert!(answers.is_sorted_by(|a, b| a.frequency >= b.frequency), "{query}: {answers:?}");
    for a in &answers {
        assert!(
            0.0 <= a.low && a.low <= a.frequency && a.frequency <= a.high && a.high <= 1.0,
            "{query}: {a:?}"
        );
    }
    Ok(answers)
}

#[track_caller]
pub fn answers(db: &mut Session, query: &str, arguments: &str) -> Vec<Answer> {
    try_answers(db, query, arguments).unwrap_or_else(|error| panic!("{query}{arguments}: {error:?}"))
}

/// The only answer.
#[track_caller]
pub fn only(db: &mut Session, query: &str, arguments: &str) -> Answer {
    let mut found = answers(db, query, arguments);
    assert_eq!(found.len(), 1, "{query}: {found:?}");
    found.remove(0)
}

pub fn close(found: f64, expected: f64, tolerance: f64) -> bool {
    (found - expected).abs() <= tolerance * expected
}

/// Checks the exact answers, given as JSON, on both routes.
#[track_caller]
pub fn check_with(db: &mut Session, query: &str, arguments: &str, expected: &[(&str, f64)]) {
    for setting in ROUTES {
        route(db, setting);
        let found = answers(db, query, arguments);
        assert_eq!(found.len(), expected.len(), "{query}: {found:?}");
        for (json, frequency) in expected {
            let value: Value = serde_json::from_str(json).unwrap();
            let same = |a: &&Answer| {
                a.answer == value && close(a.frequency, *frequency, 1e-12) && a.method == "exact"
            };
            let answer = found
                .iter()
                .find(same)
                .unwrap_or_else(|| panic!("{query}: no {json} at {frequency} in {found:?}"));
            assert_eq!((answer.low, answer.high), (answer.frequency, answer.frequency));
            assert_eq!(answer.certain, Some(*frequency == 1.0), "{query}: {answer:?}");
        }
    }
    db.run("RESET ocqa.whole_join_min_rows");
}

#[track_caller]
pub fn check(db: &mut Session, query: &str, expected: &[(&str, f64)]) {
    check_with(db, query, "", expected);
}

/// The exact frequencies in order, on both routes, where the answers' spelling does not matter.
#[track_caller]
pub fn check_frequencies(db: &mut Session, query: &str, expected: &[f64]) {
    for setting in ROUTES {
        route(db, setting);
        let found = answers(db, query, "");
        let same = found.len() == expected.len()
            && found.iter().zip(expected).all(|(a, &f)| close(a.frequency, f, 1e-12));
        assert!(same, "{query}: expected {expected:?}, found {found:?}");
    }
    db.run("RESET ocqa.whole_join_min_rows");
}

/// Checks the exact answers, given as JSON, on each of the routes that `ocqa.route` names.
#[track_caller]
pub fn check_on_all_routes(db: &mut Session, query: &str, expected: &[(&str, f64)]) {
    for first in ["each_repair", "operators", "circuit"] {
        db.run(&format!("SET ocqa.route = {first}"));
        check(db, query, expected);
    }
}

#[track_caller]
pub fn refused(db: &mut Session, query: &str, construct: &str) {
    let error = db.fails(&call("repair_frequency", query, ""), "0A000", construct);
    assert!(error.message().contains(construct) && error.hint().is_some(), "{query}: {error:?}");
}

/// Tom is in one of two departments or none, and so is the city of `sales`.
pub const STAFF: &str = "
    CREATE TABLE employee (id int, name text, dept text);
    CREATE TABLE department (id text, city text);
    INSERT INTO employee VALUES (1, 'Bob', 'lab'), (2, 'Tom', 'lab'), (2, 'Tom', 'sales');
    INSERT INTO department VALUES ('lab', 'Milan'), ('sales', 'Leeds'), ('sales', 'Oslo');
    SELECT ocqa.declare_key('employee', 'id'), ocqa.declare_key('department', 'id');";

pub const CITIES: &str = "SELECT e.name, d.city FROM employee e JOIN department d ON d.id = e.dept";

pub const CITIES_FREQUENCIES: [(&str, f64); 4] = [
    (r#"{"name": "Bob", "city": "Milan"}"#, 1.0),
    (r#"{"name": "Tom", "city": "Milan"}"#, 1.0 / 3.0),
    (r#"{"name": "Tom", "city": "Leeds"}"#, 1.0 / 9.0),
    (r#"{"name": "Tom", "city": "Oslo"}"#, 1.0 / 9.0),
];

pub fn staff() -> pg_test::Database {
    let mut db = pg_test::database();
    db.run(STAFF);
    db
}
