//! Small random tables under random rules, and their repairs by the definitions.
//!
//! PostgreSQL's own constraints say which pairs conflict, and the deletions are walked one by one. A set
//! of facts is a mask of bits.

use std::collections::BTreeMap;

use pg_test::Session;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

pub struct Rule {
    text: &'static str,
    /// Enforces it on the table `enforced`.
    constraint: &'static str,
    /// Holds for the rows that it makes appear once.
    merges: &'static str,
    index: &'static str,
}

const fn rule(
    text: &'static str,
    constraint: &'static str,
    merges: &'static str,
    index: &'static str,
) -> Rule {
    Rule { text, constraint, merges, index }
}

const RULES: [Rule; 13] = [
    rule("UNIQUE (a)", "(a)", "true", "(a)"),
    rule("UNIQUE NULLS NOT DISTINCT (a, b)", "(a, b) NULLS NOT DISTINCT", "true", "(a, b)"),
    rule("UNIQUE (lower(e))", "(lower(e))", "true", "(lower(e))"),
    rule("UNIQUE (6 / b) WHERE b <> 0", "((6 / b)) WHERE b <> 0", "b <> 0", "((6 / b)) WHERE b <> 0"),
    rule(
        "UNIQUE NULLS NOT DISTINCT (e) WHERE lo < 3",
        "(e) NULLS NOT DISTINCT WHERE lo < 3",
        "lo < 3",
        "(e)",
    ),
    rule("(a) DETERMINES (b)", "EXCLUDE USING gist (a WITH =, coalesce(b, -1) WITH <>)", "false", "(a)"),
    rule(
        "(a / 4) DETERMINES (sign(b - 0.5))",
        "EXCLUDE USING gist ((a / 4) WITH =, coalesce(sign(b - 0.5), 0) WITH <>)",
        "false",
        "((a / 4))",
    ),
    rule(
        "(b) DETERMINES (a, e) WHERE hi > 2",
        "EXCLUDE USING gist (b WITH =, (coalesce(a, -1)::text || coalesce(e, '-')) WITH <>) WHERE (hi > 2)",
        "false",
        "(b)",
    ),
    rule(
        "EXCLUDE (a WITH =, int4range(lo, hi) WITH &&)",
        "EXCLUDE USING gist (a WITH =, int4range(lo, hi) WITH &&)",
        "true",
        "(a)",
    ),
    rule(
        "EXCLUDE (numrange(lo, hi, '(]') WITH &&) WHERE b > 0",
        "EXCLUDE USING gist (numrange(lo, hi, '(]') WITH &&) WHERE (b > 0)",
        "b > 0",
        "USING gist (numrange(lo, hi, '(]'))",
    ),
    rule(
        "EXCLUDE (int4range(lo, hi) WITH -|-)",
        "EXCLUDE USING gist (int4range(lo, hi) WITH -|-)",
        "true",
        "USING gist (int4range(lo, hi))",
    ),
    rule("EXCLUDE (a WITH =, b WITH <>)", "EXCLUDE USING gist (a WITH =, b WITH <>)", "true", "(a)"),
    rule(
        "EXCLUDE (box(point(lo, a), point(hi, a)) WITH &&)",
        "EXCLUDE USING gist (box(point(lo, a), point(hi, a)) WITH &&)",
        "true",
        "USING gist (box(point(lo, a), point(hi, a)))",
    ),
];

/// Rows of this weight only make a table large, and conflict with nothing.
pub const FILLER: i32 = 100;

pub const SETUP: &str = "
    CREATE TYPE fact AS (a int, b int, e text, lo int, hi int, w float8);
    CREATE FUNCTION clash(x fact, y fact) RETURNS boolean LANGUAGE plpgsql AS $$
    BEGIN
        INSERT INTO enforced SELECT x.* UNION ALL SELECT y.*;
        DELETE FROM enforced;
        RETURN false;
    EXCEPTION WHEN unique_violation OR exclusion_violation THEN
        RETURN true;
    END $$";

/// The relation `t`. The table `facts` has its distinct rows but for the filler, each with its `bit`.
pub struct World {
    pub description: String,
    /// For each rule, the rivals of each fact.
    pub rivals_by_rule: Vec<Vec<u32>>,
    rivals: Vec<u32>,
    weights: Vec<f64>,
    /// How many rows each fact is in a repair that keeps it.
    pub rows: Vec<i64>,
    /// The facts that the priority leaves.
    start: u32,
}

pub fn bits(set: u32) -> impl Iterator<Item = usize> {
    (0..32).filter(move |bit| set >> bit & 1 == 1)
}

fn random_rows(random: &mut Xoshiro256PlusPlus) -> String {
    let (keys, mut rows) = (random.random_range(1..=4), Vec::<String>::new());
    for _ in 0..random.random_range(3..=10) {
        let lo = random.random_range(0..6);
        let values = [
            random.random_range(0..keys).to_string(),
            random.random_range(0..3).to_string(),
            (*["'x'", "'X'", "'y'", "'z'"].choose(random).unwrap()).to_owned(),
            lo.to_string(),
            (lo + random.random_range(0..4)).to_string(),
        ];
        let values = values.map(|value| if random.random_ratio(1, 10) { "NULL".to_owned() } else { value });
        let new = format!("({}, {})", values.join(", "), [0.5, 1.0, 2.0, 3.0].choose(random).unwrap());
        rows.push(rows.choose(random).filter(|_| random.random_ratio(1, 6)).cloned().unwrap_or(new));
    }
    rows.join(", ")
}

impl World {
    pub fn new(db: &mut Session, seed: u64) -> Self {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut rules = vec![&RULES[seed as usize % RULES.len()]];
        for other in RULES.choose_multiple(random, [0, 1, 0, 2][seed as usize % 4]) {
            rules.extend((other.text != rules[0].text).then_some(other));
        }
        let (rows, layout) = (random_rows(random), random.random_range(0..5));
        let is_padded = layout > 1 || random.random();
        db.run(match layout {
            0 => "CREATE TABLE base OF fact; CREATE VIEW t AS TABLE base",
            1 => "CREATE TABLE t (LIKE fact) PARTITION BY LIST (lo); CREATE TABLE low PARTITION OF t FOR VALUES IN (0, 1, 2);
                  CREATE TABLE high PARTITION OF t DEFAULT",
            _ => "CREATE TABLE t (gone int, LIKE fact); ALTER TABLE t DROP gone",
        });
        let stored = if layout == 0 { "base" } else { "t" };
        db.run(&format!(
            "INSERT INTO t VALUES {rows}; CREATE TABLE enforced OF fact;
             CREATE TABLE facts AS SELECT *, (a, b, e, lo, hi, w)::fact AS whole, 1 << (row_number() OVER () - 1)::int AS bit
             FROM (SELECT *, count(*) AS copies FROM t GROUP BY a, b, e, lo, hi, w) distinct_rows"
        ));
        // The filler has no `b`, and so overlaps no range that lacks an end.
        if is_padded {
            db.run(&format!("INSERT INTO t SELECT 4 * i, NULL, 'e' || i, 9 * i, 9 * i + 1, {FILLER} FROM generate_series(100, 1100) i"));
            rules
                .iter()
                .filter(|_| layout != 2)
                .for_each(|rule| db.run(&format!("CREATE INDEX ON {stored} {}", rule.index)));
        }
        db.run(&format!("ANALYZE {stored}; SELECT ocqa.declare_weight('t', 'w')"));

        let mut rivals_by_rule = Vec::new();
        let enforce = |rule: &Rule| match rule.constraint.starts_with('(') {
            true => format!("CREATE UNIQUE INDEX ON enforced {}", rule.constraint),
            false => format!("ALTER TABLE enforced ADD {}", rule.constraint),
        };
        for (number, rule) in rules.iter().enumerate() {
            db.execute("SELECT ocqa.declare_rule('t', $1, $2)", &[&rule.text, &number.to_string()]).unwrap();
            db.run(&format!("BEGIN; {}", enforce(rule)));
            let pairs = "SELECT (SELECT coalesce(sum(y.bit), 0) FROM facts y WHERE y.bit <> x.bit AND clash(x.whole, y.whole)) FROM facts x ORDER BY bit";
            rivals_by_rule
                .push(db.rows(pairs).iter().map(|row| row[0].parse().unwrap()).collect::<Vec<u32>>());
            db.run("ROLLBACK");
        }
        rules.iter().for_each(|rule| db.run(&enforce(rule)));
        let merges = rules.iter().map(|rule| rule.merges).collect::<Vec<_>>().join(" OR ");
        let facts = db.query(&format!("SELECT w, CASE WHEN {merges} THEN 1 ELSE copies END, rank() OVER (ORDER BY hi / 3 DESC NULLS LAST, b / 2) FROM facts ORDER BY bit"), &[]).unwrap();
        let rivals: Vec<u32> = (0..facts.len())
            .map(|fact| rivals_by_rule.iter().fold(0, |all, rivals| all | rivals[fact]))
            .collect();
        let has_priority = rules.len() == 1 && rules[0].text.starts_with("UNIQUE") && random.random();
        if has_priority {
            db.run("SELECT ocqa.declare_priority('t', 'hi / 3 DESC NULLS LAST, b / 2')");
        }
        let rank = |fact: usize| facts[fact].get::<_, i64>(2);
        let remains =
            |&fact: &usize| !has_priority || bits(rivals[fact]).all(|rival| rank(fact) <= rank(rival));
        let texts: Vec<&str> = rules.iter().map(|rule| rule.text).collect();
        Self {
            description: format!("seed {seed}, layout {layout}, priority {has_priority}, {texts:?}: {rows}"),
            start: (0..facts.len()).filter(remains).map(|fact| 1 << fact).sum(),
            weights: facts.iter().map(|row| row.get(0)).collect(),
            rows: facts.iter().map(|row| row.get(1)).collect(),
            rivals_by_rule,
            rivals,
        }
    }

    pub fn remove(self, db: &mut Session) {
        let stored: String = db.value("SELECT coalesce(to_regclass('base')::text, 't')");
        db.run(&format!("DROP TABLE {stored}, facts, enforced CASCADE"));
    }

    /// What each operation leaves of a set.
    fn steps(&self, set: u32) -> Vec<u32> {
        let mut steps = Vec::new();
        for fact in bits(set).filter(|&fact| self.rivals[fact] & set != 0) {
            steps.push(set ^ 1 << fact);
            steps.extend(
                bits(self.rivals[fact] & set)
                    .filter(|&rival| rival < fact)
                    .map(|rival| set ^ 1 << fact ^ 1 << rival),
            );
        }
        steps
    }

    pub fn has_only_blocks(&self) -> bool {
        let around = |fact: usize| self.rivals[fact] | 1 << fact;
        (0..self.rivals.len()).all(|fact| bits(self.rivals[fact]).all(|rival| around(rival) == around(fact)))
    }

    /// Each repair, with a weight in proportion to its probability.
    pub fn repairs(&self, semantics: &str) -> Vec<(u32, f64)> {
        // For each set on the way, its probability under `operations`, and the number of sequences to it.
        let (mut waiting, mut ends) = (BTreeMap::from([(self.start, (1.0, 1.0))]), Vec::new());
        while let Some((set, (chance, sequences))) = waiting.pop_last() {
            let steps = self.steps(set);
            for &next in &steps {
                let reached = waiting.entry(next).or_insert((0.0, 0.0));
                *reached = (reached.0 + chance / steps.len() as f64, reached.1 + sequences);
            }
            ends.extend(steps.is_empty().then_some((set, chance, sequences)));
        }
        let is_maximal = |set: u32| bits(self.start & !set).all(|fact| self.rivals[fact] & set != 0);
        let weighted = |&(set, chance, sequences): &(u32, f64, f64)| match semantics {
            "repairs" => Some((set, 1.0)),
            "operations" => Some((set, chance)),
            "sequences" => Some((set, sequences)),
            "subset_repairs" => is_maximal(set).then_some((set, 1.0)),
            _ => is_maximal(set).then(|| (set, bits(set).map(|fact| self.weights[fact]).product())),
        };
        ends.iter().filter_map(weighted).collect()
    }
}
