//! The statements that read a keyed relation by the key of one of its rules.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use ocqa_engine::control::filled;

use super::addresses::{address, ctids};
use super::computed_keys::{BYTES_PER_ROW, Filed, Filing};
use crate::catalog::Keyed;
use crate::catalog::rule::{Rule, Term};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::condition;
use crate::pg::ast::expr::Expr;
use crate::pg::statement::executor::{Plan, PlanOptions, steered};
use crate::pg::statement::select::{Select, Statement};
use crate::pg::statement::sieve::Sieve;
use crate::pg::statement::store::Store;
use crate::pg::statement::watch;
use crate::pg::value::row::Row;
use crate::pg::value::types::Type;
use crate::pg::value::{Owned, Value};
use crate::settings;
use crate::values::RowSet;

/// The most keys that are sent to a foreign server as one list of constants, and the most such lists.
/// Each may cost it a scan.
const MOST_SHIPPED_KEYS: usize = 100_000;
const MOST_LISTS: usize = 5;
/// The planner's cost of a look-up that reads a few pages of an index and of the table.
const FEW_PAGES: f64 = 100.0;
/// The planner prices each index page as a read from disk, and so prefers to hash far too soon. A plan
/// that costs this many times more still cannot be using the index.
const FORCED_COST: f64 = 10.0;
/// Costs, in rows of a scan: looking a key up in an index alone, and with its rows; looking a range up; and
/// starting the scan's workers.
const INDEX_PROBE_ROWS: f64 = 10.0;
const TABLE_PROBE_ROWS: f64 = 32.0;
const RANGE_PROBE_ROWS: f64 = 40.0;
const SCAN_START_ROWS: f64 = 100_000.0;

/// Picks the outputs of a statement, given the relation's item and columns.
pub type Outputs<'a> = &'a dyn Fn(usize, &[Expr]) -> Vec<Expr>;

pub struct Lookup<'a> {
    host: &'a Host,
    keyed: Rc<Keyed>,
    /// Whether an index serves each rule.
    indexes: Vec<bool>,
    pub indexed: bool,
    /// The planner's estimate of the relation's rows.
    rows: OnceCell<f64>,
    /// Whether the repeated keys are found by [`Lookup::file_rows`], and its result.
    pub files_rows: bool,
    pub filed: OnceCell<Filed>,
}

impl<'a> Lookup<'a> {
    pub fn new(host: &'a Host, keyed: Rc<Keyed>) -> Result<Self> {
        let mut lookup = Self {
            host,
            keyed,
            indexes: Vec::new(),
            indexed: false,
            rows: OnceCell::new(),
            files_rows: false,
            filed: OnceCell::new(),
        };
        lookup.indexes =
            lookup.keyed.rules().iter().map(|rule| lookup.has_index(rule)).collect::<Result<_>>()?;
        lookup.indexed = lookup.keyed.has_rules() && !lookup.indexes.contains(&false);
        let is_computed = |term: &Term| Term::place_of(term.value).is_none();
        lookup.files_rows = lookup.keyed.has_only_blocks()
            && lookup.keyed.has_addresses()
            && lookup.keyed.rules().iter().flat_map(|rule| &rule.key).any(is_computed)
            && lookup.fingerprints_fit()?;
        Ok(lookup)
    }

    /// Whether to pick the rows of so many keys out of a scan: where they are much of the table, and under
    /// several rules without an index, as the planner would hash the whole relation at each of many steps.
    /// What may fail on the other rows, such as a priority, is kept from them.
    fn scans_for(&self, rule: usize, keys: usize, outputs: Outputs<'_>) -> Result<bool> {
        if keys < 256 || self.keyed.regime.priority.is_some() {
            return Ok(false);
        } else if self.keyed.rules().len() > 1 && !self.is_indexed(rule) {
            return Ok(true);
        }
        let is_computed = |&value: &Expr| Term::place_of(value).is_none();
        if self.keyed.regime.weight.is_some()
            || self.keyed.rules().iter().flat_map(Rule::right).any(is_computed)
        {
            return Ok(false);
        }
        let (item, columns) = self.keyed.scan(&mut Select::new());
        let probe = if outputs(item, &columns).is_empty() { INDEX_PROBE_ROWS } else { TABLE_PROBE_ROWS };
        Ok(self.keyed.has_addresses() && keys as f64 * probe >= self.rows()? + SCAN_START_ROWS)
    }

    /// Whether a fingerprint of each row takes a small part of the memory limit.
    pub fn fingerprints_fit(&self) -> Result<bool> {
        Ok(self.rows()? * BYTES_PER_ROW < f64::from(settings::MEMORY_LIMIT.get()) * 1024.0 / 4.0)
    }

    /// Only the planner knows whether an index matches expressions, operators and a predicate.
    fn has_index(&self, rule: &Rule) -> Result<bool> {
        if let Some(places) = rule.plain_key() {
            return Ok(self.keyed.is_indexed(Some(&places)));
        } else if self.keyed.is_foreign() {
            return Ok(false);
        }
        let types: Vec<Type> = rule.key.iter().map(|term| term.value.of()).collect();
        let statement = self.join(rule, Store::assumed("keys", &types, 1)?, &[], &|_, _| Vec::new())?;
        let cost = watch::unwatched(|| {
            Plan::new(&statement, PlanOptions { by_index: true, ..PlanOptions::default() }).cost()
        });
        // The planner expects a fixed share of all rows for a range, or a key that only a partial index
        // computes. So the test is whether knowing the key helps at all.
        let mut select = Select::new();
        let columns = self.keyed.scan(&mut select).1;
        select.filter(rule.filter(&columns));
        let statement = select.finish()?;
        let scan = watch::unwatched(|| {
            Plan::new(&statement, PlanOptions { serial: true, ..PlanOptions::default() }).cost()
        });
        // A B-tree finds all rows with the equal terms, which may be far more than match.
        let few_pages = cost < FEW_PAGES * self.keyed.members.len() as f64;
        Ok(cost < scan && (few_pages || rule.tests().is_none() || self.keyed.is_indexed(None)))
    }

    pub fn is_indexed(&self, rule: usize) -> bool {
        self.indexes[rule]
    }

    /// The planner's estimate of the relation's rows.
    pub fn rows(&self) -> Result<f64> {
        if let Some(&rows) = self.rows.get() {
            return Ok(rows);
        }
        let mut select = Select::new();
        self.keyed.scan(&mut select);
        let statement = select.finish()?;
        Ok(*self.rows.get_or_init(|| {
            watch::unwatched(|| Plan::new(&statement, PlanOptions::default()).estimated_rows())
        }))
    }

    /// Whether so many keys of a rule on ranges are best looked up one by one.
    pub fn probes_ranges(&self, rule: usize, keys: f64) -> Result<bool> {
        Ok(self.indexes[rule] && keys * RANGE_PROBE_ROWS < self.rows()?)
    }

    /// Shows `visit` the outputs of each row that passes the filters.
    pub fn scan_where(
        &self,
        filters: impl FnOnce(&[Expr]) -> Vec<Expr>,
        outputs: impl FnOnce(usize, &[Expr]) -> Vec<Expr>,
        visit: impl FnMut(Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut select = Select::new();
        let (item, columns) = self.keyed.scan(&mut select);
        select.filter(filters(&columns));
        select.output(outputs(item, &columns));
        let statement = select.finish()?;
        watch::unwatched(|| Plan::new(&statement, PlanOptions::default()).for_each(self.host, visit))
    }

    pub fn scan(
        &self,
        outputs: impl FnOnce(usize, &[Expr]) -> Vec<Expr>,
        visit: impl FnMut(Row<'_>) -> Result<()>,
    ) -> Result<()> {
        self.scan_where(|_| Vec::new(), outputs, visit)
    }

    /// Shows `visit` the key and then the `more` outputs of each row that a rule applies to.
    pub fn scan_keys(
        &self,
        rule: &Rule,
        more: Outputs<'_>,
        mut visit: impl FnMut(Row<'_>) -> Result<()>,
    ) -> Result<()> {
        self.scan_where(
            |columns| rule.filter(columns).into_iter().collect(),
            |item, columns| [rule.key_of(columns), more(item, columns)].concat(),
            |row| {
                if rule.nulls_match() || !row.slice(0..rule.key.len()).has_null() {
                    visit(row)
                } else {
                    Ok(())
                }
            },
        )
    }

    /// Shows `visit` the outputs of the rows that have one of the `wanted` keys, and tells it which.
    ///
    /// Under operators other than equality it gets the rows that match a key, once for each. But for
    /// many ranges that would be quadratic, and it gets only the rows that have one.
    pub fn by_key(
        &self,
        number: usize,
        keys: &mut RowSet,
        wanted: &[u32],
        outputs: Outputs<'_>,
        mut visit: impl FnMut(u32, Row<'_>) -> Result<()>,
    ) -> Result<()> {
        if wanted.is_empty() {
            return Ok(());
        }
        let rule = &self.keyed.rules()[number];
        if let Some(filed) = self.filed.get() {
            return self.by_address(filed, keys.len(), wanted, outputs, &mut visit);
        } else if rule.overlapping().is_some() && !self.probes_ranges(number, wanted.len() as f64)? {
            return self.by_scan(rule, keys, wanted, false, outputs, &mut visit);
        } else if rule.tests().is_some() {
            return self.by_join(number, keys, wanted, outputs, &mut visit);
        }
        let mut found = filled(false, keys.len(), self.host)?;
        let mut missing = wanted.to_vec();
        // A join with rows from memory cannot be sent to another server, but a list of constants can.
        // That server may compare otherwise than this one, so a key that it misses is sought here.
        for ships in if self.keyed.is_foreign() { &[true, false][..] } else { &[false] } {
            let mut note = |key: u32, row: Row<'_>| {
                found[key as usize] = true;
                visit(key, row)
            };
            match self.keyed.is_foreign() {
                true if *ships && missing.len() <= MOST_LISTS * MOST_SHIPPED_KEYS => missing
                    .chunks(MOST_SHIPPED_KEYS)
                    .try_for_each(|list| self.by_scan(rule, keys, list, true, outputs, &mut note))?,
                true => self.by_scan(rule, keys, &missing, false, outputs, &mut note)?,
                false if self.scans_for(number, missing.len(), outputs)? => {
                    self.by_scan(rule, keys, &missing, false, outputs, &mut note)?
                }
                false => self.by_join(number, keys, &missing, outputs, &mut note)?,
            }
            missing.retain(|&key| !found[key as usize]);
            if missing.is_empty() {
                return Ok(());
            }
        }
        Err(Error::unstable(&self.keyed.home.name()))
    }

    /// Adds all repeated keys of the one rule, and notes where their rows are.
    pub fn file_rows(&self, repeated: &mut RowSet) -> Result<()> {
        let (rule, mut filing) = (&self.keyed.rules()[0], Filing::new(repeated, self.host));
        self.scan_keys(rule, &|item, _| self.keyed.address_of(item), |row| {
            filing.add(row.slice(0..rule.key.len()), address(row.slice(rule.key.len()..)))
        })?;
        self.filed.get_or_init(|| filing.filed);
        Ok(())
    }

    fn by_address(
        &self,
        filed: &Filed,
        keys: usize,
        wanted: &[u32],
        outputs: Outputs<'_>,
        visit: &mut dyn FnMut(u32, Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut is_wanted = filled(false, keys, self.host)?;
        wanted.iter().for_each(|&key| is_wanted[key as usize] = true);
        let places = ctids(filed.rows.iter().filter(|row| is_wanted[row.1 as usize]).map(|row| row.0));
        let mut select = Select::new();
        let (item, columns) = self.keyed.scan(&mut select);
        let own = self.keyed.address_of(item);
        if places.len() as f64 * 8.0 < self.rows()? {
            select.filter(own[0].among(places.iter().map(Value::tid).collect()));
        }
        select.output(own.iter().copied().chain(outputs(item, &columns)));
        let statement = select.finish()?;
        watch::unwatched(|| {
            Plan::new(&statement, PlanOptions::default()).for_each(self.host, |row| {
                match filed
                    .key_at
                    .get(address(row.slice(0..own.len())))
                    .filter(|&key| is_wanted[key as usize])
                {
                    Some(key) => visit(key, row.slice(own.len()..)),
                    None => Ok(()),
                }
            })
        })
    }

    fn by_scan(
        &self,
        rule: &Rule,
        keys: &mut RowSet,
        wanted: &[u32],
        ships: bool,
        outputs: Outputs<'_>,
        visit: &mut dyn FnMut(u32, Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut is_wanted = filled(false, keys.len(), self.host)?;
        wanted.iter().for_each(|&key| is_wanted[key as usize] = true);
        let firsts = wanted.iter().map(|&key| keys.row(key).get(0).map(Value::owned));
        let shipped = ships.then(|| firsts.collect::<Option<Vec<_>>>()).flatten();
        let sieve = match self.keyed.has_addresses() && rule.tests().is_none() {
            true => {
                let rows = wanted.iter().map(|&key| keys.row(key));
                Sieve::new(&keys.types(), (rows, wanted.len()), self.rows()?, self.host)?
            }
            false => None,
        };
        let filters = |columns: &[Expr]| {
            let among = shipped.and_then(|values| {
                condition::remotely_among(rule.key_of(columns)[0], values.iter().map(Owned::value).collect())
            });
            let sieved = sieve.map(|sieve| sieve.passes(&rule.guarded_key(columns)));
            rule.filter(columns).into_iter().chain(among).chain(sieved).collect()
        };
        let width = rule.key.len();
        self.scan_where(
            filters,
            |item, columns| [rule.key_of(columns), outputs(item, columns)].concat(),
            |row| match keys.find(row.slice(0..width), self.host)?.filter(|&key| is_wanted[key as usize]) {
                Some(key) => visit(key, row.slice(width..)),
                None => Ok(()),
            },
        )
    }

    fn by_join(
        &self,
        number: usize,
        keys: &mut RowSet,
        wanted: &[u32],
        outputs: Outputs<'_>,
        visit: &mut dyn FnMut(u32, Row<'_>) -> Result<()>,
    ) -> Result<()> {
        // No index or hash table serves IS NOT DISTINCT FROM, so each pattern of NULLs has a statement.
        let (rule, mut patterns) = (&self.keyed.rules()[number], BTreeMap::<Vec<bool>, Vec<u32>>::new());
        for &key in wanted {
            match patterns.get_mut(keys.row(key).nulls()) {
                Some(known) => known.push(key),
                None => drop(patterns.insert(keys.row(key).nulls().to_vec(), vec![key])),
            }
        }
        let by_index = self.indexes[number] && wanted.len() as f64 * 8.0 < self.rows()?;
        if patterns.len() > if by_index { 16 } else { 1 } {
            return self.by_scan(rule, keys, wanted, false, outputs, visit);
        }
        patterns.into_iter().try_for_each(|(nulls, wanted)| {
            let statement = self.join(rule, keys.store("keys", wanted.into_iter())?, &nulls, outputs)?;
            let bound = if rule.plain_key().is_some() { FORCED_COST } else { f64::INFINITY };
            self.run(rule, &statement, by_index.then_some(bound), |row| visit(row.number(0), row.slice(1..)))
        })
    }

    /// The number of each key, with the outputs of each row that matches it.
    fn join(&self, rule: &Rule, keys: Store, nulls: &[bool], outputs: Outputs<'_>) -> Result<Statement> {
        let mut select = Select::new();
        let given = select.stored(keys);
        let (item, columns) = self.keyed.scan(&mut select);
        select.filter(rule.filter(&columns));
        select.filter(rule.key_of(&columns).into_iter().enumerate().map(|(place, own)| match rule.tests() {
            _ if nulls.get(place) == Some(&true) => condition::nullness(own, true),
            Some(tests) if !tests[place].is_equality => tests[place].between(own, given[place + 1]),
            _ => own.equals(given[place + 1]),
        }));
        select.output([given[0]].into_iter().chain(outputs(item, &columns)));
        select.finish()
    }

    /// Shows `visit` the keys of a rule that several rows have.
    pub fn repeated_keys(&self, number: usize, visit: impl FnMut(Row<'_>) -> Result<()>) -> Result<()> {
        let (rule, mut select) = (&self.keyed.rules()[number], Select::new());
        let columns = self.keyed.scan(&mut select).1;
        select.filter(rule.filter(&columns));
        select.output(rule.key_of(&columns));
        select.repeated_only();
        self.run(rule, &select.finish()?, self.indexes[number].then_some(FORCED_COST), visit)
    }

    /// Uses a plan without hashing if that costs at most `by_index` times the planner's own choice, unless
    /// that is cheap anyway.
    fn run(
        &self,
        rule: &Rule,
        statement: &Statement,
        by_index: Option<f64>,
        visit: impl FnMut(Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let may_hash = rule.key.iter().all(|term| term.value.of().hashes_equal_values_alike());
        let plan = |plan_options| {
            steered(self.keyed.groups_by_partition(rule), may_hash, || Plan::new(statement, plan_options))
        };
        watch::unwatched(|| {
            let free = plan(PlanOptions::default());
            let forced = by_index.filter(|_| free.cost() > FEW_PAGES).and_then(|bound| {
                Some(plan(PlanOptions { by_index: true, ..PlanOptions::default() }))
                    .filter(|forced| forced.cost() <= bound * free.cost())
            });
            forced.unwrap_or(free).for_each(self.host, visit)
        })
    }
}
