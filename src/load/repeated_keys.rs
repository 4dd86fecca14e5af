//! Finds out which keys of a relation's rules are repeated: matched by more than one row.
//!
//! Keys are asked about in batches. A few are looked up one by one, so that a selective query stays
//! cheap; once that would cost more than grouping the whole relation by key, it is grouped instead.

use std::rc::Rc;

use ocqa_engine::control::{Ticker, filled, push};

use super::lookup::Lookup;
use super::overlaps::Overlaps;
use crate::catalog::Keyed;
use crate::catalog::rule::{Rule, over};
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::condition;
use crate::pg::ast::expr::Expr;
use crate::pg::statement::executor::{Plan, PlanOptions};
use crate::pg::statement::select::Select;
use crate::pg::statement::store::Store;
use crate::pg::value::Value;
use crate::pg::value::row::Row;
use crate::values::{Encoder, Fingerprint, Fingerprinter, Interner, RowSet};

/// Costs, in units of grouping one row: a look-up through an index, and a row of a scan for some keys.
const PROBE_COST: f64 = 5.0;
const SCAN_COST: f64 = 0.25;
/// How much more a row costs to group if its key is computed.
const COMPUTED_COST: f64 = 3.0;
const FEW_KEYS: usize = 1000;
/// From this share of repeated keys on, among at least so many, reading the others costs less than probing all.
const MOSTLY: f64 = 0.45;
const SAMPLE: usize = 200;
/// The most keys that a foreign server is asked about, rather than for all its repeated ones.
const MOST_PROBED_KEYS: usize = 20_000;

/// A repeated key of some rule, or the keys of a row in the current batch.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyRef(u32);

impl KeyRef {
    const IN_BATCH: u32 = 1 << 31;
    /// For a row whose presence does not hang on a key.
    pub const NONE: Self = Self(Self::IN_BATCH - 1);

    /// The number of a key that is known to be repeated.
    pub fn repeated(self) -> u32 {
        debug_assert!(self.0 & Self::IN_BATCH == 0);
        self.0
    }
}

/// Keys match when they are equal, or by an operator, for which they must be told apart exactly.
pub fn encoders(rule: &Rule, host: &Host) -> Vec<Encoder> {
    let encoder = |(place, of)| {
        if rule.is_equality(place) { host.equalities.encoder(of) } else { host.equalities.identical(of) }
    };
    rule.key.iter().map(|term| term.value.of()).enumerate().map(encoder).collect()
}

/// The keys of one rule.
pub struct Keys {
    pub repeated: RowSet,
    /// Whether `repeated` has all the relation's repeated keys.
    complete: bool,
    batch: RowSet,
    spent: f64,
    /// The keys that were probed, and those of them that were repeated.
    probed: usize,
    found: usize,
    width: usize,
    nulls_match: bool,
    /// Whether a last column tells the rows that the rule applies to, as NULLs cannot.
    flagged: bool,
}

impl Keys {
    /// Takes the rule's part off the front of [`RepeatedKeys::outputs`]. `None` if it matches no key.
    #[inline]
    pub fn take<'r>(&self, outputs: &mut Row<'r>) -> Option<Row<'r>> {
        let (key, applies) = (outputs.slice(0..self.width), !self.flagged || outputs.is_true(self.width));
        *outputs = outputs.slice(self.width + usize::from(self.flagged)..);
        (applies && (self.nulls_match || !key.has_null())).then_some(key)
    }
}

pub struct RepeatedKeys<'a> {
    host: &'a Host,
    keyed: Rc<Keyed>,
    pub rules: Vec<Keys>,
    /// Whether all repeated keys of all rules are known.
    pub complete: bool,
    /// Whether knowing that a key is not repeated spares no more than reading its row.
    pub spares_little: bool,
    /// Under several rules, the place of each row's key in each rule's batch.
    asked: Vec<Option<u32>>,
    /// For each entry of the batch that was resolved last, a repeated key of it.
    resolved: Vec<Option<KeyRef>>,
}

impl<'a> RepeatedKeys<'a> {
    pub fn new(host: &'a Host, keyed: Rc<Keyed>) -> Self {
        let keys = |rule: &Rule| Keys {
            repeated: RowSet::new(encoders(rule, host)),
            complete: false,
            batch: RowSet::new(encoders(rule, host)),
            spent: 0.0,
            probed: 0,
            found: 0,
            width: rule.key.len(),
            nulls_match: rule.nulls_match(),
            flagged: rule.nulls_match() && rule.predicate.is_some(),
        };
        let rules = keyed.rules().iter().map(keys).collect();
        Self {
            host,
            keyed,
            rules,
            complete: false,
            spares_little: false,
            asked: Vec::new(),
            resolved: Vec::new(),
        }
    }

    /// What [`RepeatedKeys::ask`] needs of a row.
    pub fn outputs(&self, columns: &[Expr]) -> Vec<Expr> {
        let of_rule = |(rule, keys): (&Rule, &Keys)| {
            let flag =
                rule.filter(columns).filter(|_| keys.flagged).map(|filter| condition::truth(filter, true));
            rule.guarded_key(columns).into_iter().chain(flag)
        };
        self.keyed.rules().iter().zip(&self.rules).flat_map(of_rule).collect()
    }

    /// The number of [`RepeatedKeys::outputs`].
    pub fn width(&self) -> usize {
        self.rules.iter().map(|keys| keys.width + usize::from(keys.flagged)).sum()
    }

    #[inline]
    pub fn number(&self, rule: usize, key: u32) -> KeyRef {
        KeyRef(key * self.rules.len() as u32 + rule as u32)
    }

    /// The rule of a repeated key's number, and the key's place among that rule's.
    pub fn split(&self, number: u32) -> Option<(usize, u32)> {
        let rules = self.rules.len() as u32;
        (number != KeyRef::NONE.0).then(|| ((number % rules) as usize, number / rules))
    }

    /// `None` if no key of a row is repeated, as far as that is known.
    #[inline]
    pub fn ask(&mut self, mut outputs: Row<'_>) -> Result<Option<KeyRef>> {
        let (count, first, mut open) = (self.rules.len(), self.asked.len(), None);
        for rule in 0..count {
            let (keys, mut place) = (&mut self.rules[rule], None);
            if let Some(key) = keys.take(&mut outputs) {
                if let Some(known) = keys.repeated.find(key, self.host)? {
                    self.asked.truncate(first);
                    return Ok(Some(self.number(rule, known)));
                } else if !keys.complete {
                    place = Some(keys.batch.intern(key, self.host)?);
                }
            }
            open = open.or(place);
            if count > 1 && !self.complete {
                push(&mut self.asked, place, self.host)?;
            }
        }
        if open.is_none() {
            self.asked.truncate(first);
        }
        Ok(open
            .map(|place| KeyRef(KeyRef::IN_BATCH | if count > 1 { (first / count) as u32 } else { place })))
    }

    /// As [`RepeatedKeys::ask`], by a row's address. The lookup must be one that files rows.
    #[inline]
    pub fn ask_at(&mut self, address: Fingerprint, lookup: &Lookup<'_>) -> Result<Option<KeyRef>> {
        if !self.complete {
            self.finish(lookup)?;
        }
        Ok(lookup.filed.get().expect("the rows are filed").key_at.get(address).map(KeyRef))
    }

    /// What [`RepeatedKeys::ask`] would say now, of a key from before the last [`RepeatedKeys::resolve`].
    #[inline]
    pub fn settle(&self, key: KeyRef) -> Option<KeyRef> {
        match key.0 & KeyRef::IN_BATCH {
            0 => Some(key),
            _ => self.resolved[(key.0 ^ KeyRef::IN_BATCH) as usize],
        }
    }

    /// Decides the keys of the batch, when about `more` such batches are to follow.
    pub fn resolve(&mut self, lookup: &Lookup<'_>, more: f64) -> Result<()> {
        if self.rules.iter().all(|keys| keys.batch.len() == 0) {
            return Ok(());
        }
        let mut by_rule = Vec::new();
        for rule in 0..self.rules.len() {
            let empty = RowSet::new(self.rules[rule].batch.encoders().to_vec());
            let mut batch = std::mem::replace(&mut self.rules[rule].batch, empty);
            by_rule.push(self.decide(rule, &mut batch, lookup, more)?);
            batch.clear();
            self.rules[rule].batch = batch;
        }
        let repeated = |(rule, place): (usize, &Option<u32>)| {
            Some(self.number(rule, by_rule[rule][(*place)? as usize]?))
        };
        self.resolved = match &by_rule[..] {
            [only] => only.iter().map(|key| key.map(KeyRef)).collect(),
            _ => self
                .asked
                .chunks(by_rule.len())
                .map(|row| row.iter().enumerate().find_map(repeated))
                .collect(),
        };
        self.asked.clear();
        Ok(())
    }

    /// For each of some keys of a rule, its place among the repeated ones.
    fn decide(
        &mut self,
        rule: usize,
        batch: &mut RowSet,
        lookup: &Lookup<'_>,
        more: f64,
    ) -> Result<Vec<Option<u32>>> {
        let (count, keys) = (batch.len() as f64, &mut self.rules[rule]);
        if count > 0.0 && !keys.complete {
            let rows = lookup.rows()?;
            let cost = if lookup.is_indexed(rule) { count * PROBE_COST } else { rows * SCAN_COST };
            let grouping = rows * if lookup.files_rows { COMPUTED_COST } else { 1.0 };
            keys.spent += cost;
            // Taking keys for repeated is harmless: reading their rows tells. It saves a foreign server a scan
            // for a few keys, and any table a second look-up if most keys are repeated.
            let is_few = self.keyed.is_foreign() && more == 0.0 && batch.len() <= FEW_KEYS;
            let is_likely = self.spares_little
                && keys.probed >= SAMPLE
                && keys.found as f64 >= MOSTLY * keys.probed as f64;
            if self.keyed.has_only_blocks() && (is_few || is_likely) {
                let (mut places, mut ticker) =
                    (filled(None, batch.len(), self.host)?, Ticker::new(self.host));
                for (key, place) in batch.numbers().zip(&mut places) {
                    ticker.tick(1)?;
                    *place = Some(keys.repeated.intern(batch.row(key), self.host)?);
                }
                return Ok(places);
            }
            let probes = match self.keyed.rules()[rule].overlapping() {
                Some(_) => lookup.probes_ranges(rule, (count * (1.0 + more)).max(keys.spent / PROBE_COST))?,
                None if self.keyed.is_foreign() => more == 0.0 && batch.len() <= MOST_PROBED_KEYS,
                None => cost * (1.0 + more) <= grouping && (more == 0.0 || keys.spent <= grouping),
            };
            if probes { self.probe(rule, batch, lookup) } else { self.finish_rule(rule, lookup) }?;
        }
        let (mut places, mut ticker) = (filled(None, batch.len(), self.host)?, Ticker::new(self.host));
        for (key, place) in batch.numbers().zip(&mut places) {
            ticker.tick(1)?;
            *place = self.rules[rule].repeated.encodings().find(batch.encodings().get(key));
        }
        Ok(places)
    }

    /// The places among the repeated keys of those that rows just read have. Unless all are known, each is
    /// taken to be repeated, since reading its rows costs no more than finding out.
    pub fn adopt(&mut self, rule: usize, batch: &mut RowSet, lookup: &Lookup<'_>) -> Result<Vec<u32>> {
        let keys = &mut self.rules[rule];
        if keys.complete || self.keyed.rules()[rule].tests().is_some() {
            return Ok(self.decide(rule, batch, lookup, 0.0)?.into_iter().flatten().collect());
        }
        batch.numbers().map(|key| Ok(keys.repeated.intern(batch.row(key), self.host)?)).collect()
    }

    fn probe(&mut self, number: usize, batch: &mut RowSet, lookup: &Lookup<'_>) -> Result<()> {
        let (host, rule) = (self.host, &self.keyed.rules()[number]);
        let (mut seen, wanted) = (filled(0u8, batch.len(), host)?, batch.numbers().collect::<Vec<_>>());
        // A key need not match itself under any operator, so one row with another key is enough.
        let is_open = rule.tests().is_some() && rule.overlapping().is_none();
        let own: Vec<Fingerprint> = batch
            .numbers()
            .filter(|_| is_open)
            .map(|key| Fingerprint::of(batch.encodings().get(key)))
            .collect();
        let right = host.equalities.encoders(rule.right().iter().map(|value| value.of()));
        let mut sides = filled(None, if right.is_empty() { 0 } else { batch.len() }, host)?;
        let mut fingerprinter = Fingerprinter::new(if is_open { encoders(rule, host) } else { right });
        let outputs = |_, columns: &[Expr]| match is_open {
            true => rule.key_of(columns),
            false => rule.right().iter().map(|&value| over(value, columns)).collect(),
        };
        lookup.by_key(number, batch, &wanted, &outputs, |key, row| {
            let added = match sides.get_mut(key as usize) {
                // Rows that agree do not make the key of a dependency repeated.
                Some(first) => {
                    let side = fingerprinter.of(row, host)?;
                    2 * u8::from(*first.get_or_insert(side) != side)
                }
                None => 1 + u8::from(is_open && fingerprinter.of(row, host)? != own[key as usize]),
            };
            seen[key as usize] = seen[key as usize].saturating_add(added);
            Ok(())
        })?;
        let mut ticker = Ticker::new(host);
        self.rules[number].probed += wanted.len();
        for key in wanted.into_iter().filter(|&key| seen[key as usize] > 1) {
            ticker.tick(1)?;
            self.rules[number].found += 1;
            self.rules[number].repeated.intern(batch.row(key), host)?;
        }
        Ok(())
    }

    /// Finds all repeated keys.
    pub fn finish(&mut self, lookup: &Lookup<'_>) -> Result<()> {
        (0..self.rules.len()).try_for_each(|rule| self.finish_rule(rule, lookup))
    }

    fn finish_rule(&mut self, number: usize, lookup: &Lookup<'_>) -> Result<()> {
        let (host, keyed, keys) = (self.host, self.keyed.clone(), &mut self.rules[number]);
        if std::mem::replace(&mut keys.complete, true) {
            return Ok(());
        }
        let rule = &keyed.rules()[number];
        if lookup.files_rows {
            lookup.file_rows(&mut keys.repeated)?;
        } else if let Some(place) = rule.overlapping() {
            note_overlapping(rule, place, &mut keys.repeated, lookup, host)?;
        } else if rule.tests().is_some() {
            let mut all = RowSet::new(encoders(rule, host));
            lookup.scan_keys(rule, &|_, _| Vec::new(), |key| Ok(all.intern(key, host).map(drop)?))?;
            self.probe(number, &mut all, lookup)?;
        } else if !rule.right().is_empty() && !keyed.is_foreign() {
            note_disagreeing(rule, &mut keys.repeated, lookup, host)?;
        } else if !lookup.is_indexed(number) && !keyed.is_foreign() && lookup.fingerprints_fit()? {
            note_seen_twice(rule, &mut keys.repeated, lookup, host)?;
        } else {
            lookup.repeated_keys(number, |key| {
                if keys.nulls_match || !key.has_null() {
                    keys.repeated.intern(key, host)?;
                }
                Ok(())
            })?;
        }
        self.complete = self.rules.iter().all(|keys| keys.complete);
        Ok(())
    }
}

/// Without an index, PostgreSQL's grouping of keys that are mostly distinct would spill to disk.
fn note_seen_twice(rule: &Rule, repeated: &mut RowSet, lookup: &Lookup<'_>, host: &Host) -> Result<()> {
    let (mut fingerprinter, mut seen) = (Fingerprinter::new(encoders(rule, host)), Interner::default());
    lookup.scan_keys(rule, &|_, _| Vec::new(), |key| {
        if !seen.intern(fingerprinter.of(key, host)?, host)?.1 {
            repeated.intern(key, host)?;
        }
        Ok(())
    })
}

/// Most keys of a dependency repeat, so only those with two right sides are noted.
fn note_disagreeing(rule: &Rule, repeated: &mut RowSet, lookup: &Lookup<'_>, host: &Host) -> Result<()> {
    let (mut keys, mut first) = (RowSet::new(encoders(rule, host)), Vec::new());
    let mut right = Fingerprinter::new(host.equalities.encoders(rule.right().iter().map(|value| value.of())));
    let outputs = |_, columns: &[Expr]| rule.right().iter().map(|&value| over(value, columns)).collect();
    lookup.scan_keys(rule, &outputs, |row| {
        let (key, side) = (row.slice(0..rule.key.len()), right.of(row.slice(rule.key.len()..), host)?);
        match first.get(keys.intern(key, host)? as usize) {
            None => push(&mut first, side, host)?,
            Some(&known) if known != side => drop(repeated.intern(key, host)?),
            Some(_) => {}
        }
        Ok(())
    })
}

fn note_overlapping(
    rule: &Rule,
    place: usize,
    repeated: &mut RowSet,
    lookup: &Lookup<'_>,
    host: &Host,
) -> Result<()> {
    // The keys wait in a store, which spills to disk, until it is known which of them are wanted.
    let (mut overlaps, mut keys, mut count) =
        (Overlaps::new(rule, place, host), Store::assumed("keys", &repeated.types(), 0)?, 0);
    lookup.scan_keys(rule, &|_, _| Vec::new(), |key| {
        keys.push([Some(Value::from(count as i32))].into_iter().chain(key.iter()));
        count += 1;
        overlaps.add(key, count - 1)
    })?;
    let (mut is_repeated, mut reached) = (filled(false, count as usize, host)?, 0u32);
    for (key, reach) in overlaps.reaches() {
        is_repeated[key as usize] = reach > 0 || reached > 0;
        reached = reach.max(reached.saturating_sub(1));
    }
    drop(overlaps);
    let mut select = Select::new();
    let columns = select.stored(keys);
    select.output(columns);
    Plan::new(&select.finish()?, PlanOptions::default()).for_each(host, |row| {
        if is_repeated[row.number(0) as usize] {
            repeated.intern(row.slice(1..), host)?;
        }
        Ok(())
    })
}
