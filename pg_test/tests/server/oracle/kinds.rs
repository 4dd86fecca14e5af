//! The tables of a world again, as other kinds of relation and with a history of DDL.
//!
//! They stand in the schema `kinds`, ahead of the plain ones on the path, and show the same rows
//! under the same names. So the judge's verdicts hold for them unchanged.

use pg_test::Database;
use rand::Rng;
use rand::seq::IndexedRandom;

use super::world::{COLUMNS, TABLES, World};

/// Each makes `{r}` from the rows of `{rows}`. `DECLARE x` gives x the table's key and trust column.
const LOCAL: [&str; 12] = [
    // Columns come, go and swap names after the key was declared.
    "CREATE TABLE {r}_old (gone text, a int2, b {b}, also_gone int, c int, trust float8);
     INSERT INTO {r}_old (a, b, c, trust) TABLE {rows}; DECLARE {r}_old;
     ALTER TABLE {r}_old DROP gone, DROP also_gone, ALTER a TYPE int; ALTER TABLE {r}_old RENAME TO {r};
     ALTER TABLE {r} RENAME a TO x; ALTER TABLE {r} ADD a int DEFAULT 7; ALTER TABLE {r} DROP a; ALTER TABLE {r} RENAME x TO a;
     UPDATE {r} SET c = c WHERE b = 1; CREATE INDEX ON {r} (a DESC, b)",
    "CREATE TABLE {r} (LIKE {rows}) PARTITION BY HASH (a);
     CREATE TABLE {r}_0 PARTITION OF {r} FOR VALUES WITH (MODULUS 2, REMAINDER 0);
     CREATE TABLE {r}_1 PARTITION OF {r} FOR VALUES WITH (MODULUS 2, REMAINDER 1);
     INSERT INTO {r} TABLE {rows}; CREATE INDEX ON {r} (a); DECLARE {r}",
    // Blocks span partitions, whose columns have other numbers.
    "CREATE TABLE {r} (LIKE {rows}) PARTITION BY LIST (c); DECLARE {r};
     CREATE TABLE {r}_0 (trust float8, gone int, c int, b {b}, a int); ALTER TABLE {r}_0 DROP gone;
     ALTER TABLE {r} ATTACH PARTITION {r}_0 FOR VALUES IN (0, NULL);
     CREATE TABLE {r}_1 PARTITION OF {r} DEFAULT PARTITION BY LIST ((b % 2));
     CREATE TABLE {r}_2 PARTITION OF {r}_1 FOR VALUES IN (1); CREATE TABLE {r}_3 PARTITION OF {r}_1 DEFAULT;
     INSERT INTO {r} TABLE {rows}",
    // A partition, by another operator class, of the table that has the key.
    "CREATE TABLE {r}_all (LIKE {rows}) PARTITION BY LIST (a oid_ops); DECLARE {r}_all;
     CREATE TABLE {r} PARTITION OF {r}_all DEFAULT; CREATE TABLE {r}_far PARTITION OF {r}_all FOR VALUES IN (99);
     INSERT INTO {r}_all TABLE {rows}; INSERT INTO {r}_all VALUES (99, 0, 0, 1)",
    "CREATE TABLE {r} (LIKE {rows}); CREATE TABLE {r}_child (extra serial) INHERITS ({r}); DECLARE {r};
     INSERT INTO {r} SELECT * FROM {rows} WHERE c = 0; INSERT INTO {r}_child SELECT * FROM {rows} WHERE c IS DISTINCT FROM 0",
    // A keyed view whose rows come twice, and in an order that changes.
    "CREATE VIEW {r} AS SELECT t.* FROM {rows} t, generate_series(1, {copies}) ORDER BY public.shuffled(t); DECLARE {r}",
    "CREATE MATERIALIZED VIEW {r} AS TABLE {rows} WITH NO DATA; DECLARE {r}; REFRESH MATERIALIZED VIEW {r}",
    // A keyed view that has gained columns.
    "CREATE VIEW {r} WITH (security_barrier) AS SELECT a, b FROM {rows};
     CREATE OR REPLACE VIEW {r} WITH (security_barrier) AS TABLE {rows}; DECLARE {r}",
    // An expanded view that reads the whole rows of one that has gained columns.
    "CREATE TABLE {r}_base AS TABLE {rows}; DECLARE {r}_base; CREATE VIEW {r}_low AS SELECT a FROM {r}_base;
     CREATE VIEW {r} AS SELECT a, (j ->> 'b')::{b} AS b, (j ->> 'c')::int AS c, (j ->> 'trust')::float8 AS trust
         FROM (SELECT a, to_jsonb(l) AS j FROM {r}_low l) l;
     CREATE OR REPLACE VIEW {r}_low AS TABLE {r}_base",
    // A fence before a row on which its output fails.
    "CREATE TABLE {r}_base AS TABLE {rows} UNION ALL VALUES (99, 0, 99, 1); DECLARE {r}_base;
     CREATE VIEW {r} AS WITH m AS MATERIALIZED (SELECT a, b, c + 0 / (c - 99) AS c, trust FROM {r}_base
         WHERE coalesce(a, 0) IN (SELECT generate_series(0, 2))) TABLE m",
    // A policy, whose function reads conflicts, hides rivals.
    "CREATE TABLE {r} AS TABLE {rows} UNION ALL SELECT a, b, 99, trust FROM {rows}; DECLARE {r};
     CREATE FUNCTION {r}_shows(c int) RETURNS bool STABLE RETURN c IS DISTINCT FROM (SELECT 99 + 0 * count(*) FROM {rows});
     ALTER TABLE {r} ENABLE ROW LEVEL SECURITY; CREATE POLICY shown ON {r} USING ({r}_shows(c))",
    "CREATE DOMAIN {r}_small AS int CHECK (VALUE < 9);
     CREATE UNLOGGED TABLE {r} (a {r}_small, b {b}, c {r}_small, trust float8); INSERT INTO {r} TABLE {rows}; DECLARE {r}",
];

const FOREIGN: [&str; 2] = [
    "CREATE FOREIGN TABLE {r} (a int, b {b}, c int, trust float8) SERVER self OPTIONS (schema_name 'public', table_name '{r}'); DECLARE {r}",
    "CREATE TABLE {r} (LIKE {rows}) PARTITION BY LIST (c); DECLARE {r};
     CREATE TABLE {r}_near PARTITION OF {r} DEFAULT; INSERT INTO {r} SELECT * FROM {rows} WHERE c IS DISTINCT FROM 1;
     CREATE VIEW {r}_remote AS SELECT * FROM {rows} WHERE c = 1;
     CREATE FOREIGN TABLE {r}_far PARTITION OF {r} FOR VALUES IN (1) SERVER self OPTIONS (table_name '{r}_remote')",
];

/// The judge's views, one of them behind a WITH query with SEARCH and CYCLE.
const VIEWS: &str = "
    CREATE VIEW joined WITH (security_invoker) AS SELECT r0.a, r1.b, r0.c + r1.c AS c FROM r0 JOIN r1 ON r0.b = r1.a;
    CREATE VIEW totals WITH (security_invoker) AS SELECT b AS a, count(*)::int AS b, max(c) AS c FROM r0 GROUP BY 1;
    CREATE VIEW either WITH (security_invoker) AS
        WITH RECURSIVE ring (n) AS (SELECT 0 UNION ALL SELECT (n + 1) % 2 FROM ring)
            SEARCH DEPTH FIRST BY n SET place CYCLE n SET again USING path
        SELECT a, b, c FROM r2 JOIN ring ON c = cardinality(path) - 1 WHERE NOT again UNION ALL SELECT c, a, b FROM r3";

pub struct Kinds {
    scripts: Vec<&'static str>,
    reader: String,
}

impl Kinds {
    pub fn new(db: &mut Database) -> Kinds {
        let (mut scripts, reader) = (LOCAL.to_vec(), db.create_role("reader"));
        db.run(&format!(
            "GRANT pg_read_all_data TO {reader};
             CREATE FUNCTION shuffled(anyelement) RETURNS float8 STABLE LANGUAGE plpgsql AS 'BEGIN RETURN random(); END'"
        ));
        if db.require_extension("postgres_fdw") {
            let [socket, port] =
                ["unix_socket_directories", "port"].map(|name| db.text(&format!("SHOW {name}")));
            let name = db.name().to_owned();
            db.run(&format!(
                "CREATE SERVER self FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{socket}', port '{port}', dbname '{name}');
                 CREATE USER MAPPING FOR PUBLIC SERVER self OPTIONS (user 'postgres', password_required 'false')"
            ));
            scripts.extend(FOREIGN);
        }
        Kinds { scripts, reader }
    }

    /// Puts random kinds before the tables of the world that is loaded, and goes on as an ordinary
    /// role. Returns the script that it ran.
    pub fn disguise(&self, db: &mut Database, world: &World, rng: &mut impl Rng) -> String {
        let mut sql = format!(
            "CREATE SCHEMA kinds; GRANT CREATE ON SCHEMA kinds TO {}; SET search_path = kinds, public;",
            self.reader
        );
        for table in 0..TABLES {
            // Queries say ONLY r3, which would leave out children.
            let fits =
                |script: &&&str| table != 3 || !(script.contains("{r} (LIKE") || script.contains("INHERITS"));
            let script = self
                .scripts
                .iter()
                .filter(fits)
                .collect::<Vec<_>>()
                .choose(rng)
                .map(|script| **script)
                .unwrap();
            let script = script
                .replace("{rows}", &format!("public.r{table}"))
                .replace("{copies}", if world.keys[table] > 0 { "2" } else { "1" })
                .replace("{r}", &format!("r{table}"))
                .replace("{b}", if table == 1 { "bigint" } else { "int" });
            for statement in script.split(';').map(str::trim) {
                sql += &statement
                    .strip_prefix("DECLARE ")
                    .map_or(statement.to_owned(), |name| declaration(name, world.keys[table]));
                sql += ";\n";
            }
        }
        sql += &format!("{VIEWS}; SET ROLE {}", self.reader);
        db.run(&sql);
        sql
    }

    /// Goes back to the plain tables, as the judge needs before it loads a world.
    pub fn remove(&self, db: &mut Database) {
        db.run("RESET ROLE; RESET search_path; DROP SCHEMA IF EXISTS kinds CASCADE");
    }
}

fn declaration(relation: &str, key: usize) -> String {
    let trust = format!("SELECT ocqa.declare_trust('{relation}', 'trust')");
    match key {
        0 => trust,
        _ => format!("{trust}, ocqa.declare_key('{relation}', '{}')", COLUMNS[..key].join("', '")),
    }
}
