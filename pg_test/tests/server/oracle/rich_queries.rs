//! Random queries over types whose equal values can be written differently, with set-returning functions and
//! repeated expressions.
//!
//! Every subquery has the same [`COLUMNS`]. Where PostgreSQL may keep any of several spellings of a value, the
//! generator knows that, and no later expression shows the spelling. So each query has one right result.

use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};

/// An integer, a `numeric`, a `citext`, an array of `numeric`, a `jsonb`, a `numrange` and a `bit varying`.
const COLUMNS: [&str; 7] = ["i", "n", "e", "l", "j", "r", "f"];
const ALL: &str = "i, n, e, l, j, r, f";

/// The columns that a table has beyond `a`, `b` and `c`. Those with plain names have one spelling of each value in
/// each table. In those that end in 2, the spelling also depends on `c`.
pub fn stored_columns(table: usize, citext: &str) -> Vec<[String; 3]> {
    let mut columns = vec![["f".to_owned(), "varbit".to_owned(), "(b::int + 1)::bit(3)".to_owned()]];
    for (suffix, style) in [("", table.to_string()), ("2", "coalesce(c, 3)".to_owned())] {
        let number = format!("round(b::numeric, {style})");
        let word = format!("(ARRAY['word', 'Word', 'WORD', 'wOrd'])[{style} + 1] || b::text");
        columns.extend(
            [
                ("n", "numeric", number.clone()),
                ("e", citext, word),
                ("l", "numeric[]", format!("(ARRAY[{number} + 5, {number}, {number} + 2])[:b::int + 1]")),
                ("j", "jsonb", format!(r#"'{{"v": [7, ' || {number}::text || ']}}'"#)),
                ("r", "numrange", format!("numrange({number}, {number} + 2)")),
            ]
            .map(|(name, of, value)| [format!("{name}{suffix}"), of.to_owned(), value]),
        );
    }
    columns
}

/// What is known of the spellings in a subquery's rows.
#[derive(Clone, Copy, PartialEq)]
enum Spelling {
    /// Each value has one spelling, that of this source.
    Uniform(usize),
    /// Each row has a spelling of its own, which the repair determines.
    Determined,
    /// It depends on the plan.
    Open,
}

impl Spelling {
    /// After a step that keeps any one of several equal rows.
    fn merged(self) -> Self {
        if let Self::Uniform(_) = self { self } else { Self::Open }
    }

    fn beside(self, other: Self) -> Self {
        match (self, other) {
            (Self::Uniform(_), _) if self == other => self,
            (Self::Open, _) | (_, Self::Open) => Self::Open,
            _ => Self::Determined,
        }
    }
}

/// Expressions with the same value for all spellings, and of a type that has only one.
const BLIND: [&str; 12] = [
    "i",
    "n::float8",
    "(n * 2 + i)::int",
    "lower(e::text)",
    "e = 'WORD1'",
    "cardinality(l)",
    "l[2]::int",
    "j @> '{\"v\": [1]}'",
    "upper(r)::int",
    "r @> 2.0",
    "f",
    "f >> 1",
];
const SHOWING: [&str; 9] = [
    "n::text",
    "scale(n)",
    "(n + 1)::text",
    "e::text",
    "ascii(e)",
    "l::text",
    "j->'v'->>1",
    "r::text",
    "ROW(n, e)::text",
];
/// Set-returning functions whose elements are integers, and do not ascend.
const SETS: [&str; 4] = [
    "unnest(l)::int",
    "generate_series(i, 0, -1)",
    "jsonb_array_elements(j->'v')::int",
    "unnest(ARRAY[3, i, 1])",
];

pub struct Rich<'a, R> {
    rng: &'a mut R,
}

impl<'a, R: Rng> Rich<'a, R> {
    pub fn new(rng: &'a mut R) -> Self {
        Rich { rng }
    }

    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices.choose(self.rng).unwrap()
    }

    fn value(&mut self, spelling: Spelling) -> &'static str {
        let shows = spelling != Spelling::Open && self.rng.random_bool(0.5);
        self.pick(if shows { &SHOWING } else { &BLIND })
    }

    /// All columns in a random order and direction, which leaves only equal rows tied.
    fn total_order(&mut self) -> String {
        let mut columns = COLUMNS;
        columns.shuffle(self.rng);
        columns.map(|column| format!("{column}{}", self.pick(&["", " DESC"]))).join(", ")
    }

    /// A query whose columns are `x` and `y`.
    pub fn any(&mut self) -> String {
        let depth = self.rng.random_range(0..4);
        let (rows, spelling) = self.rows(depth);
        let (one, merged) = (self.value(spelling), spelling.merged());
        let other = if self.rng.random_bool(0.3) { one } else { self.value(spelling) };
        match self.rng.random_range(0..12) {
            0 => {
                let sets =
                    self.pick(&["GROUPING SETS (1, 2)", "ROLLUP (1, 2)", "1, ROLLUP (2)", "CUBE (2, 1)"]);
                format!("SELECT {one} AS x, {other} AS y FROM ({rows}) q GROUP BY {sets}")
            }
            1 | 2 => {
                format!("SELECT {} AS x, count(*) AS y FROM ({rows}) q GROUP BY {ALL}", self.value(merged))
            }
            3 => format!(
                "SELECT {} AS x, {} AS y FROM ({rows}) q GROUP BY {ALL}",
                self.value(merged),
                self.value(merged)
            ),
            4 => {
                let total =
                    self.pick(&["sum(n)", "max(n)", "count(DISTINCT e)", "avg(DISTINCT n)", "min(l[1])"]);
                format!("SELECT {one} AS x, round({total} * 6)::int AS y FROM ({rows}) q GROUP BY 1")
            }
            5 => format!("SELECT {one} AS x, {} AS y FROM ({rows}) q", self.pick(&SETS)),
            6 => format!("SELECT {} AS x, count(*) AS y FROM ({rows}) q GROUP BY 1", self.pick(&SETS)),
            _ => format!("SELECT {one} AS x, {other} AS y FROM ({rows}) q"),
        }
    }

    fn rows(&mut self, depth: usize) -> (String, Spelling) {
        if depth == 0 {
            let (table, number) = (self.rng.random_range(0..4), self.pick(&["a", "c"]));
            return match self.rng.random_bool(0.7) {
                true => (
                    format!("SELECT {number} AS i, n, e, l, j, r, f FROM r{table}"),
                    Spelling::Uniform(table),
                ),
                false => (
                    format!(
                        "SELECT {number} AS i, n2 AS n, e2 AS e, l2 AS l, j2 AS j, r2 AS r, f FROM r{table}"
                    ),
                    Spelling::Determined,
                ),
            };
        }
        let (rows, spelling) = self.rows(depth - 1);
        match self.rng.random_range(0..10) {
            0..=3 => self.with_other(rows, spelling, depth),
            4 => (format!("SELECT DISTINCT * FROM ({rows}) q"), spelling.merged()),
            5 => {
                let value = self.value(spelling);
                let test = self.pick(&[" IS NOT NULL", "::text > '1'", "::text NOT LIKE '%0'"]);
                (format!("SELECT * FROM ({rows}) q WHERE ({value}){test}"), spelling)
            }
            _ => (self.in_order(&rows), spelling.merged()),
        }
    }

    /// A set operation, join or test between these rows and others.
    fn with_other(&mut self, rows: String, spelling: Spelling, depth: usize) -> (String, Spelling) {
        let other_depth = self.rng.random_range(0..depth);
        let (others, theirs) = self.rows(other_depth);
        let column = self.pick(&COLUMNS);
        let operation = |operator: &str| format!("({rows}) {operator} ({others})");
        match self.rng.random_range(0..9) {
            0 => (operation("UNION ALL"), spelling.beside(theirs)),
            // PostgreSQL may swap the operands of INTERSECT, and may sort the rows of both together.
            1..=3 => {
                let operator =
                    self.pick(&["UNION", "UNION", "INTERSECT", "INTERSECT", "INTERSECT ALL", "EXCEPT ALL"]);
                (operation(operator), spelling.beside(theirs).merged())
            }
            4 => (operation("EXCEPT"), spelling.merged()),
            5 => {
                let not = self.pick(&["", "NOT"]);
                (
                    format!(
                        "SELECT * FROM ({rows}) q WHERE {column} {not} IN (SELECT {column} FROM ({others}) o)"
                    ),
                    spelling,
                )
            }
            6 => (
                format!("SELECT q.* FROM ({rows}) q JOIN ({others}) o ON q.r && o.r AND q.i = o.i"),
                spelling,
            ),
            _ => {
                let kind = self.pick(&["", "LEFT"]);
                (
                    format!(
                        "SELECT q.i, o.n, o.e, o.l, o.j, o.r, o.f FROM ({rows}) q {kind} JOIN ({others}) o USING ({column})"
                    ),
                    theirs,
                )
            }
        }
    }

    /// A step that keeps the first of some rows. What it ties are equal, but may be spelled differently.
    fn in_order(&mut self, rows: &str) -> String {
        let (order, set) = (self.total_order(), self.pick(&SETS));
        let limit = self.pick(&["LIMIT 1", "LIMIT 2", "LIMIT 3", "LIMIT 2 OFFSET 1", "OFFSET 2"]);
        let with_i = |value: &str| format!("{value} AS k, n, e, l, j, r, f FROM ({rows}) q");
        let step = match self.rng.random_range(0..6) {
            0 => format!("SELECT {} ORDER BY {order} {limit}", with_i(set)),
            1 | 2 => {
                let (key, value) = (self.pick(&COLUMNS), self.pick(&["i", set, set]));
                let order =
                    order.split(", ").filter(|item| !item.starts_with(key)).collect::<Vec<_>>().join(", ");
                format!("SELECT DISTINCT ON ({key}) {} ORDER BY {key}, {order}", with_i(value))
            }
            3 => format!("SELECT {} ORDER BY {order} {limit}", with_i("i")),
            _ => {
                let call = self.pick(&["rank()", "row_number()", "lag(i)", "count(*)", "ntile(2)"]);
                format!("SELECT {} {limit}", with_i(&format!("({call} OVER (ORDER BY {order}))::int")))
            }
        };
        // The fence keeps the planner from dropping a window whose value is not read, and its order with it.
        format!("SELECT * FROM (WITH s AS MATERIALIZED ({step}) SELECT k AS i, n, e, l, j, r, f FROM s) w")
    }
}
