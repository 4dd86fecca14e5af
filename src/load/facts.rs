//! Reads the rows of repeated keys into a graph of facts and conflicts.
//!
//! Rows that are equal in every column are one fact. A row that was read for one key may have another
//! that is repeated, under a second rule or an operator, so reading goes on until components are whole.

use std::rc::Rc;

use ocqa_engine::control::{Ticker, filled, push, reserve};
use ocqa_engine::graph::{Graph, Vertex};

use super::addresses::{Addresses, address};
use super::lookup::Lookup;
use super::overlaps::Overlaps;
use super::projection::Projection;
use super::ranking::{Measure, Ranking};
use super::repeated_keys::{RepeatedKeys, encoders};
use crate::catalog::rule::{Rule, Term, over};
use crate::catalog::{Keyed, Locator};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::condition;
use crate::pg::ast::expr::Expr;
use crate::pg::check_interrupts;
use crate::pg::value::row::Row;
use crate::values::{Fingerprint, Fingerprinter, Interner, RowSet};

/// After this many steps from key to key, all conflicts are read at once.
const MOST_STEPS: usize = 64;
/// The same where each step is a scan.
const MOST_SCANS: usize = 4;
/// Following a key costs as much as scanning this many rows.
const STEP_ROWS: f64 = 40.0;

/// The row at an address.
#[derive(Clone, Copy)]
pub struct Found {
    pub vertex: u32,
    /// Whether an earlier row stands for it in a repair.
    pub is_merged: bool,
}

pub struct Facts<'a> {
    host: &'a Host,
    keyed: Rc<Keyed>,
    /// Goes into each label, to tell the relation from others.
    salt: usize,
    measure: Option<Measure>,
    pub graph: Graph,
    pub fingerprinter: Fingerprinter,
    /// The fingerprint of each vertex, and the number of a key that it was read by.
    pub distinct: Interner<Fingerprint>,
    read_by: Vec<u32>,
    /// Twice the vertex at each address, and one more if the row is merged.
    addresses: Addresses,
    /// Set before any row is read, or never.
    pub projection: Option<Projection>,
    /// For each repeated key of each rule, whether its rows were read.
    loaded: Vec<Vec<bool>>,
    /// Under one UNIQUE rule, a vertex of each key that may stay.
    pub some_of_key: Vec<u32>,
    /// The vertices that the priority leaves out.
    pub outranked: Vec<u32>,
    /// Whether a row was read that repeats another, and that a repair has only once.
    pub has_copies: bool,
}

/// What one call of [`Facts::load`] learns about a rule.
struct Matches {
    /// A key, a right side, and a vertex that matches the key.
    rows: Vec<(u32, u32, u32)>,
    sides: Interner<Fingerprint>,
    right: Fingerprinter,
    /// The keys of the new vertices, where other rows may match them. Those from `followed` on are new.
    held: RowSet,
    followed: u32,
    holders: Vec<(u32, u32)>,
}

/// The vertices that one statement gave for each key. Under one rule that equates columns, a row can
/// equal only these, and comparing it with a few of them is quicker than a look-up among all.
struct Siblings {
    latest: Vec<u32>,
    /// For each vertex from `first` on, the one before it with its key.
    earlier: Vec<u32>,
    first: usize,
}

impl Siblings {
    const NONE: u32 = u32::MAX;
    const MOST_COMPARED: usize = 16;

    /// As [`Interner::intern`].
    #[inline]
    fn intern(
        &mut self,
        key: u32,
        row: Fingerprint,
        distinct: &mut Interner<Fingerprint>,
        host: &Host,
    ) -> Result<(u32, bool)> {
        let latest = &mut self.latest[key as usize];
        let (mut other, mut compared) = (*latest, 0);
        while other != Self::NONE && compared < Self::MOST_COMPARED {
            if distinct.members()[other as usize] == row {
                return Ok((other, false));
            }
            (other, compared) = (self.earlier[other as usize - self.first], compared + 1);
        }
        let (vertex, new) = match other {
            Self::NONE => (distinct.append(row, host)?, true),
            _ => distinct.intern(row, host)?,
        };
        if new {
            push(&mut self.earlier, std::mem::replace(latest, vertex), host)?;
        }
        Ok((vertex, new))
    }
}

/// Holds for a row that appears once in a repair, and whose copies are read with it.
pub fn matches_copies(keyed: &Keyed, columns: &[Expr]) -> Expr {
    condition::any(&keyed.rules().iter().filter_map(|rule| rule.matches_copies(columns)).collect::<Vec<_>>())
}

/// Takes `count` columns off the front of a row.
#[inline]
fn front<'r>(row: &mut Row<'r>, count: usize) -> Row<'r> {
    let taken = row.slice(0..count);
    *row = row.slice(count..);
    taken
}

fn sort<T: Ord>(items: &mut [T]) {
    items.sort_unstable_by(|left, right| {
        check_interrupts();
        left.cmp(right)
    });
}

impl<'a> Facts<'a> {
    pub fn new(host: &'a Host, keyed: Rc<Keyed>, salt: usize, measure: Option<Measure>) -> Self {
        Self {
            host,
            salt,
            measure,
            graph: Graph::default(),
            fingerprinter: Fingerprinter::new(
                host.equalities.encoders(keyed.columns.iter().map(|column| column.of)),
            ),
            distinct: Interner::default(),
            read_by: Vec::new(),
            addresses: Addresses::default(),
            projection: None,
            loaded: vec![Vec::new(); keyed.rules().len()],
            some_of_key: Vec::new(),
            outranked: Vec::new(),
            has_copies: false,
            keyed,
        }
    }

    /// The row that was read with this address, or where rows have none, with this fingerprint.
    #[inline]
    pub fn find(&self, place: Fingerprint) -> Option<Found> {
        match self.keyed.locator {
            Locator::AllColumns => self.distinct.find(place).map(|vertex| Found { vertex, is_merged: false }),
            _ => self
                .addresses
                .get(place)
                .map(|number| Found { vertex: number / 2, is_merged: number % 2 == 1 }),
        }
    }

    /// Whether a row may have repeated keys other than the one that it was read by.
    fn is_chained(&self) -> bool {
        self.keyed.rules().len() > 1 || self.keyed.rules().iter().any(|rule| rule.tests().is_some())
    }

    /// Those of a rule's repeated keys that were not read yet, which now count as read.
    fn unread(
        &mut self,
        rule: usize,
        keys: impl Iterator<Item = u32>,
        repeats: &RepeatedKeys<'_>,
    ) -> Vec<u32> {
        let loaded = &mut self.loaded[rule];
        loaded.resize(repeats.rules[rule].repeated.len(), false);
        keys.filter(|&key| !std::mem::replace(&mut loaded[key as usize], true)).collect()
    }

    /// Reads the components that these repeated keys lead to, or with `None` all, unless that was done before.
    pub fn load(
        &mut self,
        keys: Option<&[u32]>,
        repeats: &mut RepeatedKeys<'_>,
        lookup: &Lookup<'_>,
    ) -> Result<()> {
        let (host, keyed, first) = (self.host, self.keyed.clone(), self.graph.vertices.len());
        let mut wanted: Vec<Vec<u32>> = Vec::new();
        for rule in 0..keyed.rules().len() {
            let own =
                keys.into_iter().flatten().filter_map(|&key| repeats.split(key)).filter(|key| key.0 == rule);
            wanted.push(self.unread(rule, own.map(|key| key.1), repeats));
        }
        let matches = |rule: &Rule| Matches {
            rows: Vec::new(),
            sides: Interner::default(),
            right: Fingerprinter::new(host.equalities.encoders(rule.right().iter().map(|value| value.of()))),
            held: RowSet::new(encoders(rule, host)),
            followed: 0,
            holders: Vec::new(),
        };
        let mut matches: Vec<Matches> = keyed.rules().iter().map(matches).collect();
        let mut ranking = Ranking::new(keyed.regime.priority.as_ref(), host);
        for step in 0.. {
            let count: usize = wanted.iter().map(Vec::len).sum();
            let most_steps = match lookup.indexed {
                true => MOST_STEPS,
                false if repeats.complete || keyed.rules().iter().any(|rule| rule.tests().is_some()) => 0,
                false => MOST_SCANS,
            };
            let is_dear = step >= most_steps || count as f64 * STEP_ROWS >= lookup.rows()?;
            let everything = keys.is_none() || count > 0 && self.is_chained() && is_dear;
            if everything {
                repeats.finish(lookup)?;
            }
            for (rule, mut wanted) in wanted.drain(..).enumerate() {
                if everything {
                    wanted.extend(self.unread(rule, repeats.rules[rule].repeated.numbers(), repeats));
                }
                self.read(rule, &wanted, !everything, &mut matches, &mut ranking, repeats, lookup)?;
            }
            if everything || count == 0 || !self.is_chained() {
                break;
            }
            for (rule, matches) in matches.iter_mut().enumerate() {
                let mut new = RowSet::new(matches.held.encoders().to_vec());
                for key in
                    std::mem::replace(&mut matches.followed, matches.held.len() as u32)..matches.followed
                {
                    new.intern(matches.held.row(key), host)?;
                }
                let repeated = repeats.adopt(rule, &mut new, lookup)?;
                wanted.push(self.unread(rule, repeated.into_iter(), repeats));
            }
        }
        for (rule, matches) in matches.into_iter().enumerate() {
            self.add_conflicts(rule, matches, first as u32, &ranking, &repeats.rules[rule].repeated)?;
        }
        Ok(self.graph.close(host).map(drop)?)
    }

    /// Reads the rows of some keys of a rule. If it `follows` them, it notes all keys of the new ones.
    #[allow(clippy::too_many_arguments)]
    fn read(
        &mut self,
        number: usize,
        wanted: &[u32],
        follows: bool,
        matches: &mut [Matches],
        ranking: &mut Ranking<'_>,
        repeats: &mut RepeatedKeys<'_>,
        lookup: &Lookup<'_>,
    ) -> Result<()> {
        let (host, keyed, measure) = (self.host, self.keyed.clone(), self.measure.clone());
        let (rule, chained) = (&keyed.rules()[number], self.is_chained());
        let priority = keyed.regime.priority.iter().flat_map(|priority| &priority.terms);
        let holds = |other: usize| follows || keyed.rules()[other].tests().is_some();
        let reads_keys = chained && (0..matches.len()).any(holds);
        // The rule that a row is read by may already say that its copies are merged.
        let always_merged = rule.right().is_empty() && rule.tests().is_none();
        let empty = RowSet::new(Vec::new());
        let mut repeated = std::mem::replace(&mut repeats.rules[number].repeated, empty);
        let outputs = |item, columns: &[Expr]| {
            let mut outputs = columns.to_vec();
            outputs.extend(
                rule.right()
                    .iter()
                    .chain(priority.clone().map(|term| &term.value))
                    .map(|&value| over(value, columns)),
            );
            outputs.extend(measure.as_ref().map(|measure| measure.output(columns)));
            outputs.extend((!always_merged).then(|| condition::truth(matches_copies(&keyed, columns), true)));
            outputs.extend(reads_keys.then(|| repeats.outputs(columns)).into_iter().flatten());
            outputs.extend(keyed.address_of(item));
            outputs
        };
        let (ranks, key_width) = (priority.clone().count(), if reads_keys { repeats.width() } else { 0 });
        // Rows without an address are found by their fingerprints, which must be indexed anyway.
        let mut siblings = None;
        if !chained
            && rule.key.iter().all(|term| Term::place_of(term.value).is_some())
            && keyed.has_addresses()
            && !wanted.is_empty()
        {
            let (latest, first) =
                (filled(Siblings::NONE, repeated.len(), host)?, self.distinct.members().len());
            siblings = Some(Siblings { latest, earlier: Vec::new(), first });
        }
        let outcome = lookup.by_key(number, &mut repeated, wanted, &outputs, |key, mut row| {
            let columns = front(&mut row, keyed.columns.len());
            let fingerprint = self.fingerprinter.of(columns, host)?;
            let (right, rank) = (front(&mut row, rule.right().len()), front(&mut row, ranks));
            let weight =
                measure.as_ref().map_or(Ok(1.0), |measure| measure.check(front(&mut row, 1).get(0)))?;
            let merges = always_merged || front(&mut row, 1).is_true(0);
            let mut keys = front(&mut row, key_width);
            let (vertex, new) = match &mut siblings {
                Some(siblings) => siblings.intern(key, fingerprint, &mut self.distinct, host)?,
                None => self.distinct.intern(fingerprint, host)?,
            };
            if new {
                push(
                    &mut self.graph.vertices,
                    Vertex { label: fingerprint.label(self.salt), weight, rows: u32::from(merges) },
                    host,
                )?;
                push(&mut self.read_by, repeats.number(number, key).repeated(), host)?;
                ranking.add(vertex, rank)?;
                for (other, matches) in matches.iter_mut().enumerate().filter(|_| reads_keys) {
                    if let Some(key) = repeats.rules[other].take(&mut keys).filter(|_| holds(other)) {
                        push(&mut matches.holders, (matches.held.intern(key, host)?, vertex), host)?;
                    }
                }
            }
            if keyed.locator != Locator::AllColumns {
                self.addresses.add(address(row), 2 * vertex + u32::from(merges && !new), host)?;
            } else if let Some(projection) = &mut self.projection {
                projection.add(columns, vertex, host)?;
            }
            // Each row comes once for the key that it was first read by, so a second one is a copy.
            if self.read_by[vertex as usize] == repeats.number(number, key).repeated() {
                self.graph.vertices[vertex as usize].rows += u32::from(!merges);
                self.has_copies |= merges && !new;
            }
            let own = &mut matches[number];
            let side =
                if right.is_empty() { vertex } else { own.sides.intern(own.right.of(right, host)?, host)?.0 };
            Ok(push(&mut own.rows, (key, side, vertex), host)?)
        });
        repeats.rules[number].repeated = repeated;
        outcome
    }

    /// Adds a rule's conflicts among the vertices from `first` on.
    fn add_conflicts(
        &mut self,
        number: usize,
        mut matches: Matches,
        first: u32,
        ranking: &Ranking<'_>,
        repeated: &RowSet,
    ) -> Result<()> {
        let (host, rule, mut ticker) = (self.host, &self.keyed.rules()[number], Ticker::new(self.host));
        // Components are read whole, so none can gain a row later.
        if matches.rows.iter().any(|row| row.2 < first) {
            return Err(Error::unstable(&self.keyed.home.name()));
        }
        if let Some(place) = rule.overlapping() {
            let mut overlaps = Overlaps::new(rule, place, host);
            for &(key, vertex) in &matches.holders {
                ticker.tick(1)?;
                overlaps.add(matches.held.row(key), vertex)?;
            }
            return Ok(self.graph.add_overlaps(overlaps.reaches(), host)?);
        }
        sort(&mut matches.rows);
        sort(&mut matches.holders);
        matches.rows.dedup();
        if number == 0 {
            let missing = repeated.len() - self.some_of_key.len();
            reserve(&mut self.some_of_key, missing, host)?;
            self.some_of_key.resize(repeated.len(), 0);
        }
        for rows in matches.rows.chunk_by(|left, right| left.0 == right.0) {
            ticker.tick(rows.len())?;
            let (key, vertices) = (rows[0].0, rows.iter().map(|row| row.2));
            if rule.tests().is_some() {
                let held = matches.held.encodings().find(repeated.encodings().get(key));
                let from = matches.holders.partition_point(|holder| Some(holder.0) < held);
                let holders: Vec<u32> = matches.holders[from..]
                    .iter()
                    .take_while(|holder| Some(holder.0) == held)
                    .map(|holder| holder.1)
                    .collect();
                let is_holder = |vertex: &u32| holders.binary_search(vertex).is_ok();
                self.graph.add_block(vertices.clone().filter(is_holder), host)?;
                let rivals = vertices.filter(|vertex| !is_holder(vertex)).map(|vertex| (vertex, 1));
                self.graph.add_sides(holders.iter().map(|&vertex| (vertex, 0)).chain(rivals), host)?;
                continue;
            }
            let best =
                vertices.clone().min_by(|&left, &right| ranking.compare(left, right)).unwrap_or(rows[0].2);
            let stays = |vertex: u32| ranking.compare(vertex, best).is_eq();
            vertices
                .filter(|&vertex| !stays(vertex))
                .try_for_each(|vertex| push(&mut self.outranked, vertex, host))?;
            self.graph.add_sides(rows.iter().filter(|row| stays(row.2)).map(|row| (row.2, row.1)), host)?;
            if number == 0 {
                self.some_of_key[key as usize] = best;
            }
        }
        Ok(())
    }

    /// Shows `visit` each `wanted` vertex once, with the terms of all its keys and with all its columns.
    pub fn for_each(
        &mut self,
        wanted: impl Fn(u32) -> bool,
        repeats: &mut RepeatedKeys<'_>,
        lookup: &Lookup<'_>,
        mut visit: impl FnMut(u32, Row<'_>, Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let (host, keyed) = (self.host, self.keyed.clone());
        self.distinct.index(host)?;
        let mut keys: Vec<u32> =
            (0..).zip(&self.read_by).filter(|(vertex, _)| wanted(*vertex)).map(|(_, &key)| key).collect();
        sort(&mut keys);
        keys.dedup();
        let (mut shown, width) = (filled(false, self.distinct.members().len(), host)?, keyed.columns.len());
        let outputs = |_, columns: &[Expr]| {
            columns
                .iter()
                .copied()
                .chain(keyed.rules().iter().flat_map(|rule| rule.guarded_key(columns)))
                .collect()
        };
        let mut show = |mut row: Row<'_>| {
            let columns = front(&mut row, width);
            match self.distinct.find(self.fingerprinter.of(columns, host)?).filter(|&vertex| wanted(vertex)) {
                Some(vertex) if !std::mem::replace(&mut shown[vertex as usize], true) => {
                    visit(vertex, row, columns)
                }
                _ => Ok(()),
            }
        };
        let has_ranges = keyed.rules().iter().any(|rule| rule.overlapping().is_some());
        if !keyed.has_rules()
            || has_ranges && (!lookup.indexed || keys.len() as f64 * STEP_ROWS >= lookup.rows()?)
        {
            lookup.scan(outputs, &mut show)?;
        } else {
            for rule in 0..keyed.rules().len() {
                let own: Vec<u32> = keys
                    .iter()
                    .filter_map(|&key| repeats.split(key))
                    .filter(|key| key.0 == rule)
                    .map(|key| key.1)
                    .collect();
                lookup.by_key(rule, &mut repeats.rules[rule].repeated, &own, &outputs, |_, row| show(row))?;
            }
        }
        if (0..).zip(shown).any(|(vertex, shown)| !shown && wanted(vertex)) {
            return Err(Error::unstable(&keyed.home.name()));
        }
        Ok(())
    }
}
