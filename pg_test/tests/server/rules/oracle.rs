//! Every function agrees with the repairs of [`World`]s.

use std::collections::BTreeMap;

use pg_test::Session;
use serde_json::Value;

use super::world::{FILLER, SETUP, World, bits};
use crate::answers::{ROUTES, answers, call, close, route};

const SEMANTICS: [&str; 5] = ["repairs", "subset_repairs", "weights", "operations", "sequences"];

/// Outputs, the rest of a query over `@`, and the facts of a witness.
const QUERIES: [(&str, &str, &str); 5] = [
    ("x.a, x.b, x.e, x.lo, x.hi, x.w", "@ x WHERE x.w < 100", "x.bit"),
    ("x.a", "@ x WHERE x.a < 50", "x.bit"),
    ("x.e", "@ x WHERE x.lo = 2 OR x.b = 1", "x.bit"),
    ("x.b", "@ x JOIN @ y ON y.lo = x.hi WHERE x.w < 100", "x.bit | y.bit"),
    ("", "@ x, @ y WHERE x.b < y.b AND x.w = y.w AND x.w < 100", "x.bit | y.bit"),
];

/// Queries that see copies, or missing rows.
const GENERAL: [&str; 4] = [
    "SELECT count(*) AS n FROM @ x WHERE x.w < 100",
    "SELECT x.b, sum(x.lo) AS total FROM @ x WHERE x.a < 2 GROUP BY 1",
    "SELECT x.e FROM @ x WHERE x.w < 100 AND NOT EXISTS (SELECT FROM @ y WHERE y.w < 100 AND y.lo > x.lo)",
    "SELECT x.a, y.b FROM @ x LEFT JOIN @ y ON y.lo = x.hi AND y.w < 100 WHERE x.w < 100",
];

type Repairs = [(u32, f64)];

fn share(repairs: &Repairs, holds: impl Fn(u32) -> bool) -> f64 {
    let some: f64 = repairs.iter().filter(|repair| holds(repair.0)).map(|repair| repair.1).sum();
    some / repairs.iter().map(|repair| repair.1).sum::<f64>()
}

fn witnesses(db: &mut Session, (outputs, rest, facts): (&str, &str, &str)) -> BTreeMap<String, Vec<u32>> {
    let sql = format!(
        "SELECT (SELECT to_jsonb(r) FROM (SELECT {outputs}) r), {facts} FROM {}",
        rest.replace('@', "facts")
    );
    let mut found = BTreeMap::<String, Vec<u32>>::new();
    for row in db.query(&sql, &[]).unwrap() {
        found.entry(row.get::<_, Value>(0).to_string()).or_default().push(row.get::<_, i32>(1) as u32);
    }
    found
}

fn check_query(
    db: &mut Session,
    world: &World,
    query: (&str, &str, &str),
    semantics: &str,
    repairs: &Repairs,
) {
    let (sql, arguments) = (
        format!("SELECT {} FROM {}", query.0, query.1.replace('@', "t")),
        format!(", semantics => '{semantics}'"),
    );
    let context = format!("{sql} under {semantics}; {}", world.description);
    let witnesses = witnesses(db, query);
    let holds = |answer: &str, repair: u32| {
        witnesses.get(answer).is_some_and(|all| all.iter().any(|witness| witness & !repair == 0))
    };
    let possible =
        witnesses.keys().filter(|answer| repairs.iter().any(|repair| holds(answer, repair.0))).count();
    let mut doubtful = None;
    for setting in ROUTES {
        route(db, setting);
        let found = answers(db, &sql, &arguments);
        assert_eq!(found.iter().filter(|found| found.frequency > 0.0).count(), possible, "{context}");
        for found in found {
            let answer = found.answer.to_string();
            let expected = share(repairs, |repair| holds(&answer, repair));
            assert!(close(found.frequency, expected, 1e-9), "{found:?} is not {expected}: {context}");
            assert_eq!(
                found.certain,
                Some(repairs.iter().all(|repair| holds(&answer, repair.0))),
                "{found:?}: {context}"
            );
            doubtful = (0.0 < expected && expected < 1.0).then_some(answer).or(doubtful);
        }
    }
    let Some(answer) = doubtful else { return };
    let why = call("why", &sql, &format!(", '{answer}'{arguments}"));
    let facts = db
        .query(
            &format!(
                "SELECT bit, frequency_if_kept FROM ({why}) y LEFT JOIN facts f ON to_jsonb(f.whole) = y.fact"
            ),
            &[],
        )
        .unwrap();
    assert!(facts.len() > 1, "{context}");
    for row in facts {
        let with_it: Vec<_> =
            repairs.iter().copied().filter(|repair| repair.0 & row.get::<_, i32>(0) as u32 != 0).collect();
        let (found, expected) = (row.get(1), share(&with_it, |repair| holds(&answer, repair)));
        assert!(close(found, expected, 1e-9), "why {answer}: {found} is not {expected}: {context}");
    }
    if !matches!(semantics, "weights" | "operations") {
        let counts = db.text(&format!(
            "SELECT entailing, total FROM ({}) c WHERE answer = '{answer}'",
            call("repair_count", &sql, &arguments)
        ));
        let total: f64 = repairs.iter().map(|repair| repair.1).sum();
        assert_eq!(
            counts,
            format!("{}|{total}", (share(repairs, |repair| holds(&answer, repair)) * total).round()),
            "{context}"
        );
    }
}

/// PostgreSQL runs the query on each repair.
fn check_general(db: &mut Session, world: &World, query: &str, semantics: &str, repairs: &Repairs) {
    let (sets, weights): (Vec<i32>, Vec<f64>) =
        repairs.iter().map(|&(set, weight)| (set as i32, weight)).unzip();
    let repaired = "(SELECT f.* FROM facts f, generate_series(1, ($3::int8[])[1 + round(log(2, f.bit))]) WHERE f.bit & r.set <> 0)";
    let judge = format!(
        "SELECT answer, sum(weight) FROM unnest($1::int[], $2::float8[]) r(set, weight),
         LATERAL (SELECT DISTINCT to_jsonb(q) AS answer FROM ({}) q) q GROUP BY 1",
        query.replace('@', repaired)
    );
    let total: f64 = weights.iter().sum();
    let expected: BTreeMap<String, f64> = (db.query(&judge, &[&sets, &weights, &world.rows]).unwrap().iter())
        .map(|row| (row.get::<_, Value>(0).to_string(), row.get::<_, f64>(1) / total))
        .collect();
    let (sql, arguments) =
        (query.replace('@', "t"), format!(", epsilon => 0.02, semantics => '{semantics}'"));
    // The filler would be scanned once for each repair.
    for way in ["operators", "each_repair"].into_iter().take(if repairs.len() < 8 { 2 } else { 1 }) {
        db.run(&format!("SET ocqa.route = {way}"));
        let (found, context) = (
            answers(db, &sql, &arguments),
            format!("{sql} under {semantics} by {way}; {}", world.description),
        );
        assert_eq!(found.len(), expected.len(), "{found:?}: {context}");
        for found in found {
            assert!(
                close(found.frequency, expected[&found.answer.to_string()], 1e-9),
                "{found:?} in {expected:?}: {context}"
            );
        }
    }
    db.run("RESET ocqa.route");
    if query == GENERAL[0] {
        let rows = |set: u32| bits(set).map(|fact| world.rows[fact]).sum::<i64>() as f64;
        let mean = repairs.iter().map(|&(set, weight)| rows(set) * weight / total).sum();
        let found = db.value(&format!("SELECT expected FROM ({}) s", call("summarize", &sql, &arguments)));
        assert!(close(found, mean, 1e-9), "{found} is not {mean} under {semantics}; {}", world.description);
    }
}

/// The facts of the rows that a function returns, which must load into the table with constraints.
fn kept(db: &mut Session, world: &World, function: &str) -> u32 {
    db.run(&format!(
        "DELETE FROM enforced; INSERT INTO enforced SELECT * FROM ocqa.{function} WHERE w < {FILLER}"
    ));
    let rows = db
        .query("SELECT bit, count(*) FROM enforced x JOIN facts f ON x::text = f.whole::text GROUP BY 1", &[])
        .unwrap();
    let mut set = 0;
    for row in rows {
        let bit = row.get::<_, i32>(0) as u32;
        assert_eq!(
            row.get::<_, i64>(1),
            world.rows[bit.ilog2() as usize],
            "copies in {function}: {}",
            world.description
        );
        set |= bit;
    }
    set
}

/// The sizes of the components of a graph, the largest first.
fn components(rivals: &[u32]) -> Vec<u32> {
    let grow = |set: u32| bits(set).fold(set, |set, fact| set | rivals[fact]);
    let mut sets: Vec<u32> =
        (0..rivals.len()).map(|fact| (0..rivals.len()).fold(1 << fact, |set, _| grow(set))).collect();
    sets.sort_by_key(|&set| (std::cmp::Reverse(set.count_ones()), set));
    sets.dedup();
    sets.into_iter().map(u32::count_ones).filter(|&size| size > 1).collect()
}

fn check_world(db: &mut Session, world: &World) {
    let context = &world.description;
    for semantics in SEMANTICS {
        if semantics == "sequences" && !world.has_only_blocks() {
            db.fails(
                &call("repair_frequency", "TABLE t", ", semantics => 'sequences'"),
                "0A000",
                "can stay together",
            );
            continue;
        }
        let repairs = world.repairs(semantics);
        QUERIES.into_iter().for_each(|query| check_query(db, world, query, semantics, &repairs));
        GENERAL.into_iter().for_each(|query| check_general(db, world, query, semantics, &repairs));
        let drawn = kept(db, world, &format!("sample_repair(NULL::t, '{semantics}', 7)"));
        assert!(
            repairs.iter().any(|repair| repair.0 == drawn),
            "drew {drawn:b} under {semantics}: {context}"
        );
    }
    let merit = |(set, weight): (u32, f64)| (weight, bits(set).map(|fact| world.rows[fact]).sum::<i64>());
    let (best, maximal) = (kept(db, world, "best_repair(NULL::t)"), world.repairs("weights"));
    let found = maximal.iter().find(|repair| repair.0 == best).map(|&repair| merit(repair));
    assert!(
        found.is_some_and(|found| maximal.iter().all(|&other| merit(other) <= found)),
        "best {best:b}: {context}"
    );

    let sizes: Vec<Vec<u32>> = world.rivals_by_rule.iter().map(|rivals| components(rivals)).collect();
    let line = |sizes: &Vec<u32>| {
        format!("{}|{}|{}", sizes.iter().sum::<u32>(), sizes.len(), sizes.first().unwrap_or(&0))
    };
    let profile = db.text("SELECT conflicting, components, largest FROM ocqa.profile('t') ORDER BY name");
    assert_eq!(profile, sizes.iter().map(line).collect::<Vec<_>>().join("\n"), "{context}");
    let mut all = sizes.concat();
    all.sort_by_key(|&size| std::cmp::Reverse(size));
    assert_eq!(
        db.rows("SELECT facts FROM ocqa.conflicts('t')").concat(),
        all.iter().map(u32::to_string).collect::<Vec<_>>(),
        "{context}"
    );
}

/// `OCQA_RULE_WORLDS` asks for more of them.
#[test]
fn random_tables_under_mixed_rules_agree_with_the_definitions() {
    let mut db = pg_test::database();
    if !db.require_extension("btree_gist") {
        return;
    }
    db.run(&format!("SET jit = off; {SETUP}"));
    let (worlds, mut tangled) =
        (std::env::var("OCQA_RULE_WORLDS").map_or(26, |count| count.parse().unwrap()), 0);
    for seed in 0..worlds {
        let world = World::new(&mut db, seed);
        check_world(&mut db, &world);
        tangled += u64::from(world.rivals_by_rule.len() > 1 && !world.has_only_blocks());
        world.remove(&mut db);
        db.notices();
    }
    assert!(tangled * 5 > worlds, "only {tangled} worlds have conflicts that are no blocks");
}
