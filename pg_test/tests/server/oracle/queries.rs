//! Random queries over the tables of a world. Tokens are separated by spaces, for the fuzzer.

use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};

use super::world::{COLUMNS, TABLES};

pub struct Generator<'a, R> {
    rng: &'a mut R,
    aliases: usize,
    /// Limits the items of all FROM clauses together.
    items_left: usize,
}

impl<'a, R: Rng> Generator<'a, R> {
    pub fn new(rng: &'a mut R) -> Self {
        Generator { rng, aliases: 0, items_left: 5 }
    }

    fn pick<'b>(&mut self, choices: &[&'b str]) -> &'b str {
        choices.choose(self.rng).unwrap()
    }

    fn column(&mut self, aliases: &[String]) -> String {
        format!("{}.{}", aliases.choose(self.rng).unwrap(), self.pick(&COLUMNS))
    }

    fn filter(&mut self, aliases: &[String]) -> String {
        let test = self.pick(&[
            "= 0",
            "= 1",
            "<> 1",
            "< 2",
            "IS NULL",
            "IS NOT NULL",
            "IN ( 0 , 2 )",
            "BETWEEN 1 AND 2",
            "IS DISTINCT FROM 0",
        ]);
        format!("{} {test}", self.column(aliases))
    }

    /// A self-join-free conjunctive query, often cyclic.
    pub fn conjunctive(&mut self) -> String {
        let mut tables: Vec<String> = (0..TABLES).map(|table| format!("r{table}")).collect();
        tables.shuffle(self.rng);
        tables.truncate(self.rng.random_range(1..=TABLES).max(self.rng.random_range(1..=TABLES)));
        let mut conditions = vec!["true".to_owned()];
        if self.rng.random_bool(0.4) {
            conditions.extend(
                (0..tables.len())
                    .map(|at| format!("{}.c = {}.b", tables[at], tables[(at + 1) % tables.len()])),
            );
        } else {
            for _ in 0..self.rng.random_range(tables.len() - 1..=tables.len()) {
                conditions.push(format!("{} = {}", self.column(&tables), self.column(&tables)));
            }
        }
        if self.rng.random_bool(0.4) {
            conditions.push(self.filter(&tables));
        }
        let outputs: Vec<String> = (0..self.rng.random_range(0..3)).map(|_| self.column(&tables)).collect();
        format!(
            "SELECT {} FROM {} WHERE {}",
            outputs.join(" , "),
            tables.join(" , "),
            conditions.join(" AND ")
        )
    }

    /// Any supported query.
    pub fn any(&mut self) -> String {
        let width = self.rng.random_range(0..4);
        let query = self.query(width, &[]);
        if width > 0 && self.rng.random_bool(0.1) { format!("{query} ORDER BY 1 DESC") } else { query }
    }

    fn query(&mut self, width: usize, outer: &[String]) -> String {
        match self.rng.random_range(0..12) {
            0 | 1 if self.items_left > 1 => {
                format!(
                    "{} {} {}",
                    self.select(width, outer, "r0"),
                    self.pick(&["UNION", "UNION ALL"]),
                    self.select(width, outer, "r1")
                )
            }
            2 if self.items_left > 1 => {
                format!("WITH w AS ( {} ) {}", self.query(3, outer), self.select(width, outer, "w"))
            }
            _ => self.select(width, outer, "r2"),
        }
    }

    fn value(&mut self, aliases: &[String]) -> String {
        let (one, other) = (self.column(aliases), self.column(aliases));
        match self.rng.random_range(0..14) {
            0 => format!("{one} + {other}"),
            1 => format!("coalesce ( {one} , 1 )"),
            2 => format!("{one} % 2"),
            3 => format!("CASE WHEN {one} > 0 THEN {other} ELSE 1 END"),
            4 => self.pick(&["1", "1.0"]).to_owned(),
            _ => one,
        }
    }

    fn condition(&mut self, own: &[String], visible: &[String]) -> String {
        match self.rng.random_range(0..13) {
            0 => format!(
                "{} {} {}",
                self.column(own),
                self.pick(&["<", "<>", ">=", "IS NOT DISTINCT FROM"]),
                self.column(visible)
            ),
            1 | 2 => format!("( {} OR {} )", self.condition(own, visible), self.condition(own, visible)),
            3 if self.items_left > 0 => format!("EXISTS ( {} )", self.query(1, visible)),
            4 if self.items_left > 0 => format!(
                "{} {} ( {} )",
                self.value(own),
                self.pick(&["IN", "= ANY", "< ANY"]),
                self.query(1, visible)
            ),
            5 if self.items_left > 0 => {
                format!("( {} , {} ) IN ( {} )", self.column(own), self.column(own), self.query(2, visible))
            }
            6 | 7 => self.filter(visible),
            8 => format!("{} = {}", self.value(own), self.value(visible)),
            _ => format!("{} = {}", self.column(own), self.column(visible)),
        }
    }

    fn item(&mut self, favourite: &str, outer: &[String], earlier: &[String]) -> String {
        self.items_left = self.items_left.saturating_sub(1);
        match self.rng.random_range(0..14) {
            0 if self.items_left > 0 => format!("( {} )", self.query(3, outer)),
            1 if self.items_left > 0 => format!("LATERAL ( {} )", self.query(3, &[outer, earlier].concat())),
            2 => self.pick(&["joined", "either"]).to_owned(),
            3 => "( VALUES ( 0 , 1 , 1 ) , ( 1 , 0 , NULL ) , ( 1 , 1 , 2 ) )".to_owned(),
            4 if !earlier.is_empty() => format!(
                "LATERAL ( VALUES ( {} , 1 , 0 ) , ( 0 , {} , 1 ) )",
                self.column(earlier),
                self.column(earlier)
            ),
            5..=7 => favourite.to_owned(),
            _ => self.pick(&["r0", "r1", "r2", "r3", "ONLY r3"]).to_owned(),
        }
    }

    fn select(&mut self, width: usize, outer: &[String], favourite: &str) -> String {
        let (mut own, mut from): (Vec<String>, String) = (Vec::new(), String::new());
        for place in 0..self.rng.random_range(1..=3.min(self.items_left.max(1))) {
            self.aliases += 1;
            let alias = format!("t{}", self.aliases);
            let item = format!("{} {alias} ( a , b , c )", self.item(favourite, outer, &own));
            own.push(alias);
            from += &match (place, self.rng.random_range(0..5)) {
                (0, _) => item,
                (1, 0) => format!(" JOIN {item} USING ( {} )", self.pick(&COLUMNS)),
                (_, 1) => format!(" CROSS JOIN {item}"),
                _ => format!(" JOIN {item} ON {}", self.condition(&own[place..], &own[..place])),
            };
        }
        let outputs: Vec<String> =
            (0..width).map(|place| format!("{} AS {}", self.value(&own), COLUMNS[place])).collect();
        let distinct = if width > 0 && self.rng.random_bool(0.2) { "DISTINCT" } else { "" };
        let mut sql = format!("SELECT {distinct} {} FROM {from}", outputs.join(" , "));
        if self.rng.random_bool(0.6) {
            sql += &format!(" WHERE {}", self.condition(&own, &[outer, &own].concat()));
        }
        if width > 0 && self.rng.random_bool(0.1) {
            sql += &format!(
                " GROUP BY {}",
                (1..=width).map(|place| place.to_string()).collect::<Vec<_>>().join(" , ")
            );
        }
        sql
    }
}
