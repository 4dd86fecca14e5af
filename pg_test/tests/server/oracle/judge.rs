//! Has PostgreSQL run a query's text on every repair, and compares the extension with the outcome.
//!
//! Schema `repair` has a view named after each table, which shows the facts of the current repair.

use pg_test::{Database, quote_identifier, quote_literal};
use serde_json::Value;

use super::world::{COLUMNS, Set, TABLES, World};
use crate::answers::{Answer, close};

const RUN_ON_REPAIRS: &str = r#"
    CREATE SCHEMA repair;
    CREATE FUNCTION run_on_repairs(query text, repairs bigint[], weights float8[])
    RETURNS TABLE (answer jsonb, weight float8) LANGUAGE plpgsql SET search_path = repair, public AS $$
    BEGIN
        IF EXISTS (SELECT FROM pg_prepared_statements WHERE name = 'judged') THEN DEALLOCATE judged; END IF;
        EXECUTE 'PREPARE judged AS ' || query;
        FOR i IN 1 .. cardinality(repairs) LOOP
            PERFORM set_config('oracle.repair', repairs[i]::text, true);
            weight := weights[i];
            FOR answer IN EXECUTE 'EXECUTE judged' LOOP RETURN NEXT; END LOOP;
        END LOOP;
    END $$;
    SET jit = off;"#;

/// Defined over the tables and over each repair alike.
const VIEWS: &str = "
    CREATE VIEW joined AS SELECT r0.a, r1.b, r0.c + r1.c AS c FROM r0 JOIN r1 ON r0.b = r1.a;
    CREATE VIEW either AS SELECT a, b, c FROM r2 WHERE c < 2 UNION ALL SELECT c, a, b FROM r3;
    CREATE VIEW totals AS SELECT b AS a, count(*)::int AS b, max(c) AS c FROM r0 GROUP BY 1;";

pub struct Judge {
    pub db: Database,
    repairs: Vec<i64>,
    weights: Vec<f64>,
}

/// An answer, and the weight of the repairs that have it.
#[derive(Debug)]
pub struct Verdict {
    pub answer: Value,
    pub weight: f64,
    pub certain: bool,
}

impl Judge {
    pub fn new() -> Judge {
        Judge::with_columns(pg_test::database(), |_| Vec::new())
    }

    /// `more` gives each table further columns, as a name, a type and an expression over `a`, `b` and `c`.
    pub fn with_columns(mut db: Database, more: impl Fn(usize) -> Vec<[String; 3]>) -> Judge {
        db.run(RUN_ON_REPAIRS);
        db.run("CREATE TABLE fact (number int, owner int, a int, b int, c int, trust float8)");
        for table in 0..TABLES {
            // Two sizes of integer meet in joins, and one table is read through an index.
            let b = if table == 1 { "bigint" } else { "int" };
            let (mut stored, mut computed) = (String::new(), String::new());
            for [name, of, value] in more(table) {
                stored += &format!(", {name} {of} GENERATED ALWAYS AS (({value})::{of}) STORED");
                computed += &format!(", ({value})::{of} AS {name}");
            }
            db.run(&format!(
                "CREATE TABLE r{table} (a int, b {b}, c int, trust float8{stored});
                 CREATE VIEW repair.r{table} AS SELECT a, b::{b}, c, trust{computed} FROM public.fact
                 WHERE owner = {table} AND current_setting('oracle.repair')::bigint >> number & 1 = 1 OFFSET 0;
                 SELECT ocqa.declare_trust('r{table}', 'trust')"
            ));
        }
        db.run(&format!(
            "CREATE INDEX ON r0 (a); {VIEWS}; SET search_path = repair; {VIEWS}; RESET search_path"
        ));
        Judge { db, repairs: Vec::new(), weights: Vec::new() }
    }

    pub fn load(&mut self, world: &World, semantics: &str) {
        let values = |fact: usize| {
            let fact = &world.facts[fact];
            let values = fact.values.map(|value| value.map_or("NULL".to_owned(), |value| value.to_string()));
            format!("{}, {}", values.join(", "), fact.trust)
        };
        let mut sql = "TRUNCATE fact, r0, r1, r2, r3;".to_owned();
        for (number, fact) in world.facts.iter().enumerate() {
            // A table without a key is in each repair as it stands.
            let merged = world.keys[fact.table] > 0 || semantics == "subsets";
            let copies = if merged { 1 } else { world.rows.iter().filter(|&&row| row == number).count() };
            sql += &format!("INSERT INTO fact VALUES ({number}, {}, {});", fact.table, values(number))
                .repeat(copies);
        }
        for &fact in &world.rows {
            sql += &format!("INSERT INTO r{} VALUES ({});", world.facts[fact].table, values(fact));
        }
        for (table, &key) in world.keys.iter().enumerate() {
            let columns: Vec<String> = COLUMNS[..key].iter().map(|column| quote_literal(column)).collect();
            sql += &format!(
                "SELECT ocqa.declare_key('r{table}', {});",
                if key == 0 { "'a'".to_owned() } else { columns.join(", ") }
            );
            if key == 0 {
                sql += &format!("SELECT ocqa.drop_key('r{table}'), ocqa.declare_trust('r{table}', 'trust');");
            }
        }
        self.db.run(&(sql + "ANALYZE fact, r0, r1, r2, r3"));
        (self.repairs, self.weights) =
            world.repairs(semantics).into_iter().map(|(set, weight)| (i64::from(set), weight)).unzip();
    }

    pub fn total(&self) -> f64 {
        self.weights.iter().sum()
    }

    /// From now on, judges by those of the repairs that keep a fact.
    pub fn keep_only(&mut self, repairs: &[(Set, f64)], fact: i32) {
        let keeping = repairs.iter().filter(|(set, _)| set >> fact & 1 == 1);
        (self.repairs, self.weights) = keeping.map(|&(set, weight)| (i64::from(set), weight)).unzip();
    }

    /// The query, with each distinct row as an object.
    pub fn distinct_rows(&mut self, query: &str) -> Result<String, postgres::Error> {
        let query = query.trim_matches(|c: char| c == ';' || c.is_whitespace());
        let boolean =
            query.strip_prefix("SELECT EXISTS (").map(|rest| format!("SELECT WHERE EXISTS ({rest}"));
        let query = boolean.as_deref().unwrap_or(query);
        let mut names: Vec<String> =
            self.db.prepare(query)?.columns().iter().map(|column| column.name().to_owned()).collect();
        for place in 0..names.len() {
            if names[..place].contains(&names[place]) {
                names[place] = (2..)
                    .map(|n| format!("{}_{n}", names[place]))
                    .find(|name| !names.contains(name))
                    .unwrap();
            }
        }
        let aliases: Vec<String> = names.iter().map(|name| quote_identifier(name)).collect();
        let aliases = if aliases.is_empty() { String::new() } else { format!("({})", aliases.join(", ")) };
        Ok(format!("SELECT DISTINCT to_jsonb(judged.*) FROM ({query}\n) judged{aliases}"))
    }

    pub fn verdicts(&mut self, query: &str) -> Result<Vec<Verdict>, postgres::Error> {
        let rows = self.distinct_rows(query)?;
        let sql = "SELECT answer, sum(weight), count(*) FROM run_on_repairs($1, $2, $3) GROUP BY answer";
        let rows = self.db.query(sql, &[&rows, &self.repairs, &self.weights])?;
        let verdict = |row: postgres::Row| Verdict {
            answer: row.get(0),
            weight: row.get(1),
            certain: row.get::<_, i64>(2) as usize == self.repairs.len(),
        };
        Ok(rows.into_iter().map(verdict).collect())
    }

    /// Panics unless the answers are the verdicts'. An estimate may be off by the factor `epsilon`.
    #[track_caller]
    pub fn compare(&self, found: &[Answer], verdicts: &[Verdict], epsilon: f64, context: &str) {
        let fail = |what: &str| {
            panic!("{what}\n{context}\nfound {found:?}\nexpected {verdicts:?} of {}", self.total())
        };
        let possible: Vec<&Answer> = found.iter().filter(|answer| answer.frequency > 0.0).collect();
        if possible.len() != verdicts.len()
            || (possible.len() < found.len() && found[0].answer != serde_json::json!({}))
        {
            fail("other answers");
        }
        for verdict in verdicts {
            let Some(answer) = possible.iter().find(|answer| same(&answer.answer, &verdict.answer)) else {
                return fail("a missing answer");
            };
            let truth = verdict.weight / self.total();
            if !close(answer.frequency, truth, if answer.method == "exact" { 1e-11 } else { epsilon }) {
                fail("a wrong frequency");
            }
            if answer.low > truth * (1.0 + 1e-11) || answer.high < truth * (1.0 - 1e-11) {
                fail("a wrong interval");
            }
            if answer.certain.is_some_and(|certain| certain != verdict.certain) {
                fail("a wrong certainty");
            }
        }
    }
}

/// Equality as `jsonb` has it, for which 1 and 1.0 are the same.
pub fn same(left: &Value, right: &Value) -> bool {
    match (left, right) {
        (Value::Number(left), Value::Number(right)) => left.as_f64() == right.as_f64(),
        (Value::Array(left), Value::Array(right)) => {
            left.len() == right.len() && left.iter().zip(right).all(|(l, r)| same(l, r))
        }
        (Value::Object(left), Value::Object(right)) => {
            left.keys().eq(right.keys()) && left.values().zip(right.values()).all(|(l, r)| same(l, r))
        }
        _ => left == right,
    }
}
