//! Generated and mutated text for rules, priorities, the `keys` argument and `bind`: every outcome is a right
//! result or a clean error. `OCQA_FUZZ_INPUTS` and `OCQA_FUZZ_SEED` are as for the queries.

use std::collections::BTreeMap;

use pg_test::{Database, Session, quote_literal};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use super::Random;
use super::fuzz::{clean, setting};
use crate::answers::try_answers;

const RULES: [&str; 9] = [
    "UNIQUE ( k )",
    "UNIQUE NULLS NOT DISTINCT ( k , lower ( w ) ) WHERE v > 0",
    "UNIQUE ( ( j ->> 'a' ) , \"Odd name\" ) NULLS DISTINCT",
    "UNIQUE ( w COLLATE \"C\" , l [ 1 ] ) WHERE k IN ( 1 , 2 ) AND w <> 'it''s $1'",
    "( k ) DETERMINES ( v , w )",
    "( k % 2 , t . v ) DETERMINES ( CASE WHEN v > 1 THEN w END ) WHERE w IS NOT NULL",
    "EXCLUDE ( k WITH = , r WITH && )",
    "EXCLUDE USING gist ( int4range ( k , k + v ) WITH OPERATOR ( pg_catalog . && ) , w WITH <> ) WHERE ( v < 3 )",
    "EXCLUDE ( l WITH && )",
];
const PRIORITIES: [&str; 4] = [
    "v DESC",
    "ORDER BY w NULLS FIRST , v",
    "length ( w ) DESC NULLS LAST , l [ 1 ] ASC",
    "( j -> 'a' ) , r",
];
/// Whole expressions, which mostly leave a text well-formed in place of a column.
const TERMS: [&str; 44] = [
    "k",
    "v",
    "w",
    "l",
    "r",
    "j",
    "*",
    "t.*",
    "t",
    "(t).k",
    "(t).*",
    "ctid",
    "tableoid",
    "public.t.k",
    "no.k",
    "1",
    "NULL",
    "''",
    "true",
    "DEFAULT",
    "$1",
    "$0",
    "count(*)",
    "rank() OVER ()",
    "GROUPING(k)",
    "(SELECT 1)",
    "unnest(l)",
    "random()",
    "now()",
    "ROW(k, v)",
    "ROW(t.*)",
    "ARRAY[k, v]",
    "ARRAY[]::int[]",
    "l[1:2]",
    "k::text",
    "w::int",
    "1 / (v - 1)",
    "nullif(k, v)",
    "coalesce(w, E'\\'$2')",
    "k BETWEEN 1 AND v",
    "w::json",
    "xmlelement(NAME a, k)",
    "CURRENT_USER",
    "(k, v) < (1, 2)",
];
const PIECES: [&str; 50] = [
    "(",
    ")",
    "[",
    "]",
    ",",
    ".",
    ";",
    "*",
    "-",
    "=",
    "&&",
    "!=",
    "<",
    "@>",
    "::",
    ":=",
    "'",
    "\"",
    "$",
    "$$",
    "$a$",
    "\\",
    "--",
    "/*",
    "*/",
    "/* , ) */",
    "\n",
    "é",
    "\u{feff}",
    "\u{b}",
    "E'",
    "U&'",
    "U&\"",
    "1e",
    "WITH",
    "WHERE",
    "UNIQUE",
    "DETERMINES",
    "EXCLUDE",
    "NULLS",
    "NOT",
    "DISTINCT",
    "ALL",
    "DESC",
    "USING",
    "OPERATOR",
    "AS x",
    "FROM t",
    "INTO x",
    "UNION SELECT 1",
];

fn random() -> Random {
    Random::seed_from_u64(setting("OCQA_FUZZ_SEED", 1))
}

fn inputs() -> u64 {
    setting("OCQA_FUZZ_INPUTS", 3000)
}

/// Changes up to three of the words of a text, and perhaps runs some together or cuts it short.
fn mutate(text: &str, values: &[&str], is_value: fn(&str) -> bool, rng: &mut Random) -> String {
    let mut words: Vec<&str> = text.split(' ').collect();
    for _ in 0..rng.random_range(0..4) {
        let anywhere = rng.random_range(0..words.len());
        let places: Vec<usize> = (0..words.len()).filter(|&at| is_value(words[at])).collect();
        match (rng.random_range(0..10), places.choose(rng)) {
            (0..=5, Some(&at)) => words[at] = values.choose(rng).unwrap(),
            (6, _) if words.len() > 1 => drop(words.remove(anywhere)),
            (7, _) => words[anywhere] = PIECES.choose(rng).unwrap(),
            _ => words.insert(anywhere, PIECES.choose(rng).unwrap()),
        }
    }
    let tight = rng.random_bool(0.15);
    let text: String =
        words.iter().flat_map(|&word| [word, if tight && rng.random() { "" } else { " " }]).collect();
    let length = if rng.random_bool(0.03) { rng.random_range(0..text.len()) } else { usize::MAX };
    text.chars().take(length).collect()
}

fn mutated(texts: &[&str], rng: &mut Random) -> String {
    mutate(texts.choose(rng).unwrap(), &TERMS, |word| TERMS[..6].contains(&word), rng)
}

fn table() -> Database {
    let mut db = pg_test::database();
    db.run(
        r#"CREATE TABLE t (k int, v int, w text, l int[], r int4range, j jsonb, "Odd name" int);
           INSERT INTO t VALUES (1, 1, 'a', '{1}', '[1,3)', '{"a": 1}', 1), (1, 2, 'A', '{1,2}', '[2,4)', '{"a": 1}', 1),
               (2, 2, '7', '{}', 'empty', '{}', 2), (NULL, NULL, NULL, NULL, NULL, NULL, NULL)"#,
    );
    db
}

/// The frequencies of the table's rows, or the SQLSTATE of a clean error.
fn frequencies(db: &mut Session, keys: Option<&Value>, input: &str) -> Result<String, String> {
    let sql = "SELECT string_agg(answer::text || ' ' || round(frequency::numeric, 9), ', ' ORDER BY answer) \
               FROM ocqa.repair_frequency('SELECT k, v FROM t', keys => $1)";
    let found = db.query_one(sql, &[&keys]);
    found.map(|row| row.get(0)).map_err(|error| clean(&error, input))
}

/// A text must mean the same in the `keys` argument, once declared, and as the catalog prints it.
fn check_declaration(db: &mut Session, text: &str, is_rule: bool) -> String {
    let keys = |text: &str| match is_rule {
        true => json!({"t": {"rules": [text]}}),
        false => json!({"t": {"rules": ["UNIQUE (k)"], "priority": text}}),
    };
    let (declare, show) = match is_rule {
        true => ("SELECT ocqa.declare_rule('t', $1, 'fuzzed')", "SELECT rule FROM ocqa.rules"),
        false => (
            "SELECT ocqa.declare_key('t', 'k'), ocqa.declare_priority('t', $1)",
            "SELECT ordering FROM ocqa.priorities",
        ),
    };
    let given = frequencies(db, Some(&keys(text)), text);
    db.run("BEGIN");
    let outcome = match db.execute(declare, &[&text]) {
        Err(error) => {
            assert!(given.is_err(), "{text} is taken in keys, but {error:?}");
            clean(&error, text)
        }
        Ok(_) => {
            let printed: String = db.value(show);
            db.execute(declare, &[&printed]).unwrap_or_else(|error| panic!("{text} as {printed}: {error:?}"));
            assert_eq!(db.value::<String>(show), printed, "{text}");
            assert_eq!(frequencies(db, None, text), given, "{text} as {printed}");
            "right".to_owned()
        }
    };
    db.run("ROLLBACK");
    outcome
}

#[test]
fn fuzz_rules_and_priorities() {
    let (mut rng, mut db) = (random(), table());
    let mut outcomes: BTreeMap<String, u64> = BTreeMap::new();
    for input in 0..inputs() {
        let is_rule = input % 4 != 0;
        let text = mutated(if is_rule { &RULES } else { &PRIORITIES }, &mut rng);
        *outcomes.entry(check_declaration(&mut db, &text, is_rule)).or_default() += 1;
    }
    println!("{outcomes:#?}");
    assert!(outcomes["right"] * 5 > inputs() && outcomes["42601"] * 10 > inputs(), "{outcomes:?}");
}

/// Any JSON, in which the words and texts of a valid argument are likely.
fn any_json(depth: u32, rng: &mut Random) -> Value {
    let names = ["t", "t", "rules", "rules", "priority", "weight", "Rules", "public.t", "k", "v", "w", ""];
    match rng.random_range(if depth == 0 { 0..6 } else { 0..10 }) {
        0 => [json!(null), json!(true), json!(-1), json!(1e300)].choose(rng).unwrap().clone(),
        1 | 2 => json!(names.choose(rng).unwrap()),
        3 | 4 => json!(mutated(&RULES, rng)),
        5 => json!(mutated(&PRIORITIES, rng)),
        6 | 7 => (0..rng.random_range(0..3)).map(|_| any_json(depth - 1, rng)).collect(),
        _ => any_object(depth, &names, rng),
    }
}

fn any_object(depth: u32, names: &[&str], rng: &mut Random) -> Value {
    let fields = (0..rng.random_range(0..3))
        .map(|_| (names.choose(rng).unwrap().to_string(), any_json(depth - 1, rng)));
    Value::Object(fields.collect())
}

#[test]
fn fuzz_keys_with_rules_priorities_and_weights() {
    let (mut rng, mut db) = (random(), table());
    let mut outcomes: BTreeMap<String, u64> = BTreeMap::new();
    for input in 0..inputs() {
        let keys = match input % 4 {
            0 => any_json(3, &mut rng),
            _ => json!({"t": any_object(2, &["rules", "rules", "priority", "weight"], &mut rng)}),
        };
        let (text, found) = (keys.to_string(), frequencies(&mut db, Some(&keys), &keys.to_string()));
        // A view stores the argument in its own words, and must read them as the call does.
        if let Ok(expected) = &found {
            db.run(&format!(
                "BEGIN; SELECT ocqa.create_view('answers', 'SELECT k, v FROM t', keys => {})",
                quote_literal(&text)
            ));
            let row = "jsonb_build_object('k', k, 'v', v)";
            let stored = format!(
                "SELECT string_agg({row}::text || ' ' || round(frequency::numeric, 9), ', ' ORDER BY {row}) FROM answers"
            );
            assert_eq!(&db.text(&format!("{stored}; ROLLBACK")), expected, "{text}");
        }
        let others =
            ["conflicts('t', $1)", "best_repair(NULL::t, $1)", "sample_repair(NULL::t, 'weights', 1, $1)"];
        if let Err(error) =
            db.execute(&format!("SELECT FROM ocqa.{}", others.choose(&mut rng).unwrap()), &[&keys])
        {
            clean(&error, &text);
        }
        *outcomes.entry(found.err().unwrap_or("right".to_owned())).or_default() += 1;
    }
    println!("{outcomes:#?}");
    assert!(
        outcomes["right"] * 20 > inputs() && outcomes["22023"] > 0 && outcomes["42601"] > 0,
        "{outcomes:?}"
    );
}

#[test]
fn fuzz_keys() {
    const NAMES: [&str; 14] = [
        "t",
        "public.t",
        "T",
        "\\\"t\\\"",
        " t ",
        "t;",
        "",
        "a.b.c.d",
        "no.t",
        "pg_class",
        "t_k_idx",
        "0",
        "\\\"",
        "t'); DROP TABLE t; --",
    ];
    const COLUMNS: [&str; 14] = [
        "\"k\"",
        "\"k\"",
        "\"v\"",
        "\"v\"",
        "\"K\"",
        "\"j\"",
        "\"ctid\"",
        "\"\"",
        "1e400",
        "null",
        "[]",
        "{}",
        "[\"k\"]",
        "\"k\\\", \\\"v\"",
    ];
    let (mut rng, mut db) = (random(), pg_test::database());
    db.run("CREATE TABLE t (k int, v int, j json); CREATE INDEX ON t (k); INSERT INTO t VALUES (1, 1), (1, 2), (1, 3), (2, 1)");
    let mut outcomes: BTreeMap<String, u64> = BTreeMap::new();
    for _ in 0..inputs() {
        let entry = |rng: &mut Random| {
            let columns: Vec<&str> =
                (0..rng.random_range(0..3)).map(|_| *COLUMNS.choose(rng).unwrap()).collect();
            let known = if rng.random_bool(0.6) { 5 } else { NAMES.len() };
            format!("\"{}\": [{}]", NAMES[..known].choose(rng).unwrap(), columns.join(", "))
        };
        let entries: Vec<String> =
            (0..*[0, 1, 1, 1, 1, 1, 2].choose(&mut rng).unwrap()).map(|_| entry(&mut rng)).collect();
        let mut keys = format!("{{{}}}", entries.join(", "));
        match rng.random_range(0..12) {
            0 => drop(keys.remove(rng.random_range(0..keys.len()))),
            1 => keys = keys.replace(['[', ']'], ""),
            2 => keys = format!("{0}{keys}{1}", "[".repeat(200), "]".repeat(200)),
            _ => {}
        }
        let arguments = format!(", keys => {}", pg_test::quote_literal(&keys));
        let outcome = match try_answers(&mut db, "SELECT FROM t WHERE k = 1 AND v = 1", &arguments) {
            Ok(found) => {
                let entries: BTreeMap<String, serde_json::Value> =
                    serde_json::from_str(&keys.replace("1e400", "0")).unwrap();
                let columns = entries
                    .values()
                    .next()
                    .map_or(String::new(), |columns| columns.to_string().replace(['[', ']', '"'], ""));
                let expected = match columns.as_str() {
                    "k" => 1.0 / 4.0,
                    "v" => 1.0 / 3.0,
                    "" | "k,v" | "v,k" => 1.0,
                    _ => panic!("{keys} was accepted"),
                };
                assert_eq!(found[0].frequency, expected, "{keys}");
                "right".to_owned()
            }
            Err(error) => clean(&error, &keys),
        };
        *outcomes.entry(outcome).or_default() += 1;
    }
    println!("{outcomes:#?}");
    assert!(outcomes["right"] > 0 && outcomes["22023"] > 0 && outcomes["42703"] > 0, "{outcomes:?}");
}

/// The rows of the query with the values as PREPARE takes them, each as text.
fn prepared(db: &mut Session, query: &str, values: &[Value]) -> Result<Vec<Vec<String>>, postgres::Error> {
    let literal = |value: &Value| match value {
        Value::Null => "NULL".to_owned(),
        Value::String(text) => quote_literal(text),
        other => format!("'{other}'"),
    };
    let list = values.iter().map(literal).collect::<Vec<_>>().join(", ");
    db.batch_execute(&format!("DEALLOCATE ALL; PREPARE bound AS {query}"))?;
    rows_of(db, &if list.is_empty() { "EXECUTE bound".to_owned() } else { format!("EXECUTE bound ({list})") })
}

fn rows_of(db: &mut Session, sql: &str) -> Result<Vec<Vec<String>>, postgres::Error> {
    let fields = |message| match message {
        postgres::SimpleQueryMessage::Row(row) => {
            Some((0..row.len()).map(|at| format!("{:?}", row.get(at))).collect())
        }
        _ => None,
    };
    Ok(db.simple_query(sql)?.into_iter().filter_map(fields).collect())
}

#[test]
fn fuzz_bind() {
    const QUERIES: [&str; 6] = [
        "SELECT $1 , k FROM t WHERE w = $2 ORDER BY 2",
        "SELECT k - $1 , '$2' || $2 /* $3 */ FROM t ORDER BY 1 LIMIT $1",
        "SELECT l [ $1 : ] , $q$ $1 $q$ , \"Odd name\" FROM t WHERE k = ANY ( $2 ) ORDER BY v",
        "WITH é AS ( SELECT $2 ::numeric AS n ) SELECT - n ^ 2 , $1 ::date FROM é",
        "SELECT sum ( v ) OVER ( ORDER BY k , v ROWS $1 PRECEDING ) , ( $2 ::int[] ) [ 1 ] FROM t",
        "SELECT $1 ::text UNION ALL VALUES ( $2 ) ORDER BY 1",
    ];
    const PARAMETERS: [&str; 14] = [
        "$1",
        "$2",
        "$01",
        "$3",
        "$0",
        "$1_0",
        "$99999999999",
        "$1$2",
        "-$1",
        "$1::bool",
        "$2::bytea",
        "$1::float8",
        "($2::char(2))",
        "$1[1]",
    ];
    let values = [
        json!(1),
        json!(2),
        json!(-3),
        json!(1.5),
        json!(null),
        json!(true),
        json!("1"),
        json!("a"),
        json!(""),
        json!("{1,2}"),
        json!("2024-02-01"),
        json!("it's \\ $2 $q$ */ --"),
        json!("'); DROP TABLE t; --"),
        json!("é\u{1f600}\n"),
    ];
    let (mut rng, mut db) = (random(), table());
    let mut outcomes: BTreeMap<String, u64> = BTreeMap::new();
    for _ in 0..inputs() {
        let query =
            mutate(QUERIES.choose(&mut rng).unwrap(), &PARAMETERS, |word| word.starts_with('$'), &mut rng);
        let count = *[2, 2, 2, 2, 2, 1, 3, 0].choose(&mut rng).unwrap();
        let given: Vec<Value> = (0..count).map(|_| values.choose(&mut rng).unwrap().clone()).collect();
        let (params, input) = (Value::from(given.clone()), format!("{query} with {given:?}"));
        let outcome = match db.query_one("SELECT ocqa.bind($1, $2)", &[&query, &params]) {
            Err(error) => clean(&error, &input),
            Ok(bound) => {
                db.run("BEGIN READ ONLY");
                let found = rows_of(&mut db, bound.get(0)).ok();
                db.run("ROLLBACK; BEGIN READ ONLY");
                // The extension passes over a byte-order mark, and PREPARE does not.
                let plain = query.strip_prefix('\u{feff}').unwrap_or(&query);
                assert_eq!(
                    found,
                    prepared(&mut db, plain, &given).ok(),
                    "{input} as {}",
                    bound.get::<_, &str>(0)
                );
                db.run("ROLLBACK");
                "right".to_owned()
            }
        };
        *outcomes.entry(outcome).or_default() += 1;
    }
    println!("{outcomes:#?}");
    assert!(
        outcomes["right"] * 20 > inputs() && outcomes["42P02"] > 0 && outcomes["22P02"] > 0,
        "{outcomes:?}"
    );
}
