//! Random queries with every construct of SELECT, nested. All values are integers, and no result depends
//! on the order of rows.

use rand::Rng;
use rand::seq::IndexedRandom;

use super::world::COLUMNS;

pub struct Nested<'a, R> {
    rng: &'a mut R,
    aliases: usize,
    /// Limits the subqueries of the whole query.
    left: usize,
}

fn positions(width: usize) -> String {
    (1..=width).map(|place| place.to_string()).collect::<Vec<_>>().join(", ")
}

impl<'a, R: Rng> Nested<'a, R> {
    pub fn new(rng: &'a mut R) -> Self {
        let left = rng.random_range(1..=4);
        Nested { rng, aliases: 0, left }
    }

    pub fn any(&mut self) -> String {
        let width = self.rng.random_range(1..=3);
        match self.rng.random_range(0..20) {
            0 => format!("SELECT EXISTS ({})", self.query(width, &[])),
            1 => format!("SELECT FROM ({}) q", self.query(width, &[])),
            _ => self.query(width, &[]),
        }
    }

    fn pick<'b>(&mut self, choices: &[&'b str]) -> &'b str {
        choices.choose(self.rng).unwrap()
    }

    fn nests(&mut self) -> bool {
        self.left.checked_sub(1).map(|left| self.left = left).is_some()
    }

    fn column(&mut self, aliases: &[String]) -> String {
        format!("{}.{}", aliases.choose(self.rng).unwrap(), self.pick(&COLUMNS))
    }

    pub fn query(&mut self, width: usize, outer: &[String]) -> String {
        let query = match self.rng.random_range(0..16) {
            0..=2 if self.nests() => {
                let operator =
                    self.pick(&["UNION", "UNION ALL", "EXCEPT", "EXCEPT ALL", "INTERSECT", "INTERSECT ALL"]);
                format!("({}) {operator} ({})", self.query(width, outer), self.query(width, outer))
            }
            3 if self.nests() => {
                let (name, how) = (self.alias(), self.pick(&["", "", "MATERIALIZED"]));
                format!(
                    "WITH {name} AS {how} ({}) {}",
                    self.query(3, outer),
                    self.select(width, outer, Some(&name))
                )
            }
            4 if self.rng.random_bool(0.3) && self.nests() => {
                let (name, start, table) =
                    (self.alias(), self.select(3, outer, None), self.pick(&["r0", "r1"]));
                let step = format!("SELECT x.b::int, x.c, p.c FROM {name} p JOIN {table} x ON x.a = p.a");
                format!(
                    "WITH RECURSIVE {name} (a, b, c) AS (({start}) UNION {step}) {}",
                    self.select(width, outer, Some(&name))
                )
            }
            _ => self.select(width, outer, None),
        };
        if !self.rng.random_bool(0.15) {
            return query;
        }
        let order = format!("{} {}", positions(width), self.pick(&["", "DESC", "NULLS FIRST"]));
        match self.rng.random_range(0..5) {
            0 => format!("{query} ORDER BY 1 DESC FETCH FIRST 2 ROWS WITH TIES"),
            1 => format!("{query} ORDER BY {order} OFFSET {}", self.rng.random_range(0..3)),
            2 => format!("{query} ORDER BY {order} LIMIT 2 OFFSET 1"),
            _ => format!("{query} ORDER BY {order} LIMIT {}", self.rng.random_range(1..4)),
        }
    }

    fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("t{}", self.aliases)
    }

    fn value(&mut self, visible: &[String]) -> String {
        let (one, other) = (self.column(visible), self.column(visible));
        match self.rng.random_range(0..24) {
            0 => format!("{one} + {other}"),
            1 => format!("coalesce({one}, 7)"),
            2 => "1".to_owned(),
            3 if self.nests() => self.scalar(visible),
            4 if self.left > 0 => {
                format!("CASE {} WHEN true THEN 1 WHEN false THEN 0 END", self.test(visible))
            }
            5 if self.nests() => {
                format!("(ARRAY(SELECT a FROM ({}) q ORDER BY a DESC))[2]", self.query(1, visible))
            }
            _ => one,
        }
    }

    fn scalar(&mut self, visible: &[String]) -> String {
        let (inner, own) = (self.query(3, visible), [self.alias()]);
        match self.rng.random_range(0..4) {
            0 => format!("(SELECT b FROM ({inner}) q ORDER BY 1 LIMIT 1)"),
            1 => format!("(SELECT DISTINCT a FROM ({inner}) q WHERE a = {})", self.column(visible)),
            _ => format!("(SELECT {} FROM ({inner}) {})", self.aggregate(&own), own[0]),
        }
    }

    /// A condition with a subquery.
    fn test(&mut self, visible: &[String]) -> String {
        self.nests();
        let (one, other, not) = (self.column(visible), self.column(visible), self.pick(&["", "NOT"]));
        let operator = self.pick(&["=", "<>", "<", "<=", ">", ">="]);
        let outer = if self.rng.random_bool(0.6) { visible } else { &[] };
        match self.rng.random_range(0..10) {
            0..=2 => format!("{not} EXISTS ({})", self.query(1, visible)),
            3 | 4 => format!("{one} {not} IN ({})", self.query(1, outer)),
            5 => format!("({one}, {other}) {not} IN ({})", self.query(2, outer)),
            6 | 7 => {
                format!("{not} ({one} {operator} {} ({}))", self.pick(&["ANY", "ALL"]), self.query(1, outer))
            }
            8 if self.rng.random_bool(0.3) => {
                format!(
                    "({one}, {other}) {operator} (SELECT min(a), max(b) FROM ({}) q)",
                    self.query(2, outer)
                )
            }
            _ => format!("{one} {operator} {}", self.scalar(visible)),
        }
    }

    fn condition(&mut self, own: &[String], visible: &[String]) -> String {
        match self.rng.random_range(0..12) {
            0 => format!(
                "({} {} {})",
                self.condition(own, visible),
                self.pick(&["OR", "AND"]),
                self.condition(own, visible)
            ),
            1..=4 if self.left > 0 => self.test(visible),
            5 => format!(
                "{} {} {}",
                self.column(own),
                self.pick(&["<", "<>", "IS NOT DISTINCT FROM"]),
                self.value(visible)
            ),
            6 | 7 => format!("{} {}", self.column(own), self.pick(&["= 0", "> 0", "IS NULL", "< 2"])),
            _ => format!("{} = {}", self.column(own), self.column(visible)),
        }
    }

    pub fn aggregate(&mut self, own: &[String]) -> String {
        let (value, other) = (format!("{} + 0", self.column(own)), self.column(own));
        let filter =
            if self.rng.random_bool(0.15) { format!(" FILTER (WHERE {other} > 0)") } else { String::new() };
        match self.rng.random_range(0..16) {
            0..=2 => format!("count(*){filter}"),
            3 => format!("count({}{value}){filter}", self.pick(&["", "DISTINCT "])),
            4..=6 => format!("sum({}{value} - 1){filter}", self.pick(&["", "", "DISTINCT "])),
            7 => format!(
                "scale(sum(({value})::text::numeric * (CASE {other} WHEN 0 THEN 1.50 ELSE 2.5 END)){filter})"
            ),
            8 => format!("floor(6 * avg(({value})::{}){filter})", self.pick(&["int", "numeric"])),
            9 => format!("4 * sum(({value}) * 0.25::float8){filter}"),
            10 | 11 => format!("{}({value}){filter}", self.pick(&["min", "max"])),
            12 => format!("(bool_or({value} > 0){filter})::int"),
            13 => format!("percentile_disc(0.5) WITHIN GROUP (ORDER BY {value}){filter}"),
            14 => format!("(array_agg({value} ORDER BY {value} DESC){filter})[2]"),
            _ => format!("bit_xor({value}){filter}"),
        }
    }

    fn window(&mut self, keys: &[String]) -> String {
        let [one, other, third] = [(); 3].map(|()| keys.choose(self.rng).unwrap());
        let partition = if self.rng.random_bool(0.5) { format!("PARTITION BY {one}") } else { String::new() };
        match self.rng.random_range(0..4) {
            0 => format!("rank() OVER ({partition} ORDER BY {other} DESC)"),
            1 => format!("count(*) OVER ({partition})"),
            2 => format!("sum({third}) OVER ({partition} ORDER BY {other} GROUPS 1 PRECEDING)"),
            _ => format!("first_value({other}) OVER ({partition} ORDER BY {other})"),
        }
    }

    fn item(&mut self, favourite: Option<&str>, outer: &[String], lateral: &[String]) -> String {
        match self.rng.random_range(0..16) {
            0..=7 if favourite.is_some() => favourite.unwrap().to_owned(),
            0..=3 if self.nests() => format!("({})", self.query(3, outer)),
            4 | 5 if !lateral.is_empty() && self.nests() => {
                format!("LATERAL ({})", self.query(3, &[outer, lateral].concat()))
            }
            6 if !lateral.is_empty() => {
                let (one, other) = (self.column(lateral), self.column(lateral));
                format!("LATERAL unnest(ARRAY[{one}, 1]::int[], ARRAY[0, {other}]::int[], '{{2}}'::int[])")
            }
            8 => self.pick(&["joined", "either", "totals"]).to_owned(),
            9 => "(VALUES (0, 1, 1), (1, 0, NULL), (1, 0, NULL))".to_owned(),
            _ => self.pick(&["r0", "r1", "r2", "r3"]).to_owned(),
        }
    }

    /// A FROM clause with its WHERE, and its aliases.
    pub fn from(&mut self, outer: &[String], favourite: Option<&str>) -> (String, Vec<String>) {
        let (mut own, mut from) = (Vec::<String>::new(), String::new());
        for place in 0..*[1, 1, 1, 2, 2, 3].choose(self.rng).unwrap() {
            let kind = self.pick(&["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]);
            let lateral = if matches!(kind, "JOIN" | "LEFT JOIN") { own.clone() } else { Vec::new() };
            let (item, alias) = (self.item(favourite, outer, &lateral), self.alias());
            let item = format!("{item} {alias} (a, b, c)");
            own.push(alias);
            let equality = format!("{} = {}", self.column(&own[place..]), self.column(&own[..place.max(1)]));
            from += &match self.rng.random_range(0..6) {
                _ if place == 0 => item,
                0 if place == 1 => format!(" {kind} {item} USING (a)"),
                1 | 2 if kind != "FULL JOIN" => {
                    format!(" {kind} {item} ON {}", self.condition(&own[place..], &own))
                }
                _ => format!(" {kind} {item} ON {equality}"),
            };
        }
        if self.rng.random_bool(if outer.is_empty() { 0.5 } else { 0.8 }) {
            from += &format!(" WHERE {}", self.condition(&own, &[outer, outer, &own].concat()));
        }
        (from, own)
    }

    fn select(&mut self, width: usize, outer: &[String], favourite: Option<&str>) -> String {
        let (mut from, own) = self.from(outer, favourite);
        let mut values: Vec<String> = Vec::new();
        if self.rng.random_bool(0.35) {
            let keys: Vec<String> = (0..self.rng.random_range(0..3)).map(|_| self.column(&own)).collect();
            let rollup = !keys.is_empty() && self.rng.random_bool(0.25);
            match rollup {
                true => {
                    from += &format!(" GROUP BY {} ({})", self.pick(&["ROLLUP", "CUBE"]), keys.join(", "))
                }
                false => {
                    from += &format!(
                        " GROUP BY {}",
                        if keys.is_empty() { "()".to_owned() } else { keys.join(", ") }
                    )
                }
            }
            if self.rng.random_bool(0.3) {
                let bound = if self.rng.random_bool(0.3) && self.nests() {
                    format!("(SELECT count(*) FROM ({}) q)", self.query(1, outer))
                } else {
                    "1".to_owned()
                };
                from += &format!(" HAVING {} {} {bound}", self.aggregate(&own), self.pick(&[">=", "<", "="]));
            }
            values.extend(keys.iter().take(width - usize::from(width > 1)).filter(|_| width > 1).cloned());
            while values.len() < width {
                values.push(match self.rng.random_range(0..8) {
                    0 if rollup => format!("grouping({})", keys.join(", ")),
                    1 => self.window(&[&keys[..], &["count(*)".to_owned()]].concat()),
                    _ => self.aggregate(&own),
                });
            }
        } else {
            values.extend((0..width).map(|_| self.value(&own)));
            let keys = [self.column(&own), self.column(&own)];
            match self.rng.random_range(0..14) {
                0 | 1 => values[width - 1] = self.window(&keys),
                2 => values[0] = format!("generate_series(1, {}::int)", keys[0]),
                _ => {}
            }
        }
        let outputs: Vec<String> =
            values.iter().zip(COLUMNS).map(|(value, name)| format!("({value})::int AS {name}")).collect();
        match self.rng.random_range(0..12) {
            0 => format!("SELECT DISTINCT {} FROM {from}", outputs.join(", ")),
            1 => format!(
                "SELECT * FROM (SELECT DISTINCT ON (1) {} FROM {from} ORDER BY {}) d",
                outputs.join(", "),
                positions(width)
            ),
            _ => format!("SELECT {} FROM {from}", outputs.join(", ")),
        }
    }
}
