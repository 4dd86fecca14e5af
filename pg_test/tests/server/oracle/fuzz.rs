//! Generated and mutated input: every outcome is a right result or a clean error.
//!
//! `OCQA_FUZZ_INPUTS` sets the number of inputs for each test, and `OCQA_FUZZ_SEED` their seed.

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::judge::Judge;
use super::world::World;
use super::{Random, any};
use crate::answers::{ROUTES, call, route, try_answers};

/// None of these makes a result depend on the order of rows.
const SQL_WORDS: [&str; 28] = [
    "NOT",
    "LEFT",
    "FULL",
    "NATURAL",
    "ALL",
    "DISTINCT",
    "LATERAL",
    "(",
    ")",
    ",",
    ";",
    "*",
    "-",
    "'",
    "\"",
    "/* é */",
    "--",
    "$1",
    "NULL",
    "::text",
    "::numeric",
    "LIMIT 999",
    "OFFSET 999",
    "FOR UPDATE",
    "INTO x",
    "IS TRUE",
    "RECURSIVE",
    "TABLESAMPLE SYSTEM ( 50 )",
];
const VALUES: [&str; 22] = [
    "count ( * )",
    "random ( )",
    "t1",
    "t2",
    "t1.*",
    "t1.ctid",
    "ROW ( t1.a , t2.b )",
    "ARRAY [ t1.a , t1.b ]",
    "( SELECT max ( a ) FROM r0 )",
    "( SELECT t1.a )",
    "( SELECT sum ( x ) FROM generate_series ( 0 , t1.a ) x )",
    "( EXISTS ( SELECT FROM r1 ) ) ::int",
    "rank ( ) OVER ( )",
    "generate_series ( 0 , 1 )",
    "1 / t1.a",
    "t1.a::float8",
    "t1.a::text::int",
    "to_json ( t1.b )",
    "nullif ( t1.a , t2.a )",
    "t1.trust",
    "greatest ( t1.a , t2.b , t3.c )",
    "( SELECT max ( t1.a ) )",
];
const RELATIONS: [&str; 10] = [
    "( WITH m AS MATERIALIZED ( SELECT a , b , c FROM r1 WHERE a > 0 ) TABLE m )",
    "( WITH v AS ( VALUES ( 0 , 1 , 1 ) , ( 1 , 0 , 2 ) ) TABLE v UNION TABLE v )",
    "( SELECT max ( a ) , 1 , 2 FROM r1 )",
    "( SELECT a , b , c FROM r0 EXCEPT SELECT a , b , c FROM r3 )",
    "( TABLE r2 )",
    "unnest ( ARRAY [ 0 , 1 ] , ARRAY [ 1 ] , ARRAY [ 2 , 0 ] )",
    "( r0 NATURAL JOIN r2 )",
    "( r0 JOIN r1 USING ( b ) )",
    "( SELECT x , min ( x ) , 1 FROM generate_series ( 0 , 1 ) x GROUP BY 1 )",
    "( SELECT DISTINCT ON ( a ) a , b , c FROM r3 ORDER BY 1 , 2 , 3 )",
];

pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Most changes keep the query well-formed, so that they reach past the parser.
fn mutate(query: &str, rng: &mut Random) -> String {
    let mut tokens: Vec<&str> = query.split_whitespace().collect();
    for _ in 0..rng.random_range(1..3) {
        let mut such = |test: fn(&str) -> bool| {
            (0..tokens.len()).filter(|&at| test(tokens[at])).collect::<Vec<_>>().choose(rng).copied()
        };
        let (value, relation) = (
            such(|token| token.starts_with('t') && token.contains('.')),
            such(|token| token.len() == 2 && token.starts_with('r')),
        );
        let keyword = such(|token| ["JOIN", "EXISTS", "IN", "WHERE", "UNION", "ON"].contains(&token));
        let anywhere = rng.random_range(0..tokens.len());
        match (rng.random_range(0..10), value, relation, keyword) {
            (0..=3, Some(at), ..) => tokens[at] = VALUES.choose(rng).unwrap(),
            (4 | 5, _, Some(at), _) => tokens[at] = RELATIONS.choose(rng).unwrap(),
            (6, .., Some(at)) => {
                let changes = [
                    ("JOIN", "LEFT JOIN"),
                    ("EXISTS", "NOT EXISTS"),
                    ("IN", "NOT IN"),
                    ("WHERE", "WHERE NOT"),
                    ("UNION", "INTERSECT"),
                    ("ON", "ON NOT"),
                ];
                tokens[at] = changes.iter().find(|(from, _)| *from == tokens[at]).unwrap().1;
            }
            (7, ..) => tokens.insert(anywhere + 1, SQL_WORDS.choose(rng).unwrap()),
            (8, ..) if tokens.len() > 1 => drop(tokens.remove(anywhere)),
            _ => tokens[anywhere] = tokens.choose(rng).unwrap(),
        }
    }
    tokens.join(" ")
}

/// The SQLSTATE, which must be one that a user's input can rightly cause.
#[track_caller]
pub fn clean(error: &postgres::Error, input: &str) -> String {
    let code = error.code().unwrap_or_else(|| panic!("the connection was lost on {input}: {error:?}")).code();
    assert!(["0A", "21", "22", "3F", "42", "54"].contains(&&code[..2]), "{input}: {error:?}");
    code.to_owned()
}

#[test]
fn fuzz_queries() {
    let (mut rng, mut judge) = (Random::seed_from_u64(setting("OCQA_FUZZ_SEED", 1)), Judge::new());
    let mut outcomes: BTreeMap<String, u64> = BTreeMap::new();
    let mut world = World::random(&mut rng, 12, 5);
    for input in 0..setting("OCQA_FUZZ_INPUTS", 3000) {
        if input % 200 == 0 {
            world = World::random(&mut rng, 12, 5);
            judge.load(&world, "repairs");
        }
        let query = mutate(&any(&mut rng), &mut rng);
        route(&mut judge.db, *ROUTES.choose(&mut rng).unwrap());
        let outcome = match try_answers(&mut judge.db, &query, "") {
            // `to_jsonb` keeps one of two fields with the same name, so the judge cannot tell such rows apart.
            Ok(found)
                if found.iter().enumerate().any(|(at, one)| {
                    one.answer.to_string().matches('{').count() > 1
                        && found[..at].iter().any(|other| other.answer == one.answer)
                }) =>
            {
                "not judged".to_owned()
            }
            Ok(found) => match judge.verdicts(&query) {
                Ok(verdicts) => {
                    judge.compare(&found, &verdicts, 0.0, &format!("{query}\n{world:?}"));
                    "right".to_owned()
                }
                // Whether a row reaches a failing expression depends on the plan.
                Err(error) => format!("answered where PostgreSQL gives {}", clean(&error, &query)),
            },
            Err(error) => {
                let code = clean(&error, &query);
                assert!(
                    !code.starts_with("42") || judge.verdicts(&query).is_err() || code == "42883",
                    "{query}: {error:?}"
                );
                code
            }
        };
        *outcomes.entry(outcome).or_default() += 1;
        let other = *["explain", "decompose", "count_answers", "repair_count"].choose(&mut rng).unwrap();
        if let Err(error) = judge.db.batch_execute(&call(other, &query, "")) {
            clean(&error, &format!("{other}: {query}"));
        }
    }
    println!("{outcomes:#?}");
    let total: u64 = outcomes.values().sum();
    assert!(outcomes["right"] * 8 > total && outcomes["0A000"] * 100 > total, "{outcomes:?}");
}
