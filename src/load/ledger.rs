//! The blocks of one keyed relation, and the way from a row to its fact.
//!
//! The rows of a crowded key are read only when a witness needs them. Those equal in every column
//! are one fact, and two facts or more are a block.

use std::ops::Range;
use std::rc::Rc;

use ocqa_engine::blocks::{BlockId, Blocks, Census, Fact, FactId};
use ocqa_engine::control::{Ticker, filled, push, reserve};
use ocqa_engine::request::Semantics;

use super::crowding::{Crowding, KeyRef};
use super::lookup::Lookup;
use crate::catalog::{Keyed, Locator};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::datum::{self, Row};
use crate::pg::expr::Expr;
use crate::pg::relation::Relation;
use crate::pg::select::Select;
use crate::pg::types::Type;
use crate::values::{Encoder, Fingerprint, Fingerprinter, Interner};

/// A row whose key may be crowded.
#[derive(Clone, Copy)]
pub struct RowRef {
    /// Its `ctid` and table, or else its fingerprint, or [`ANY_ROW`].
    place: Fingerprint,
    pub key: KeyRef,
    pub ledger: u32,
}

/// Stands for each row of a key. No row has this address.
const ANY_ROW: Fingerprint = Fingerprint(u64::MAX, u64::MAX);

impl RowRef {
    pub fn is_any_row(self) -> bool {
        self.place == ANY_ROW
    }

    /// Appends bytes that tell it from any other.
    pub fn write(self, bytes: &mut Vec<u8>) {
        let words =
            [self.place.0, self.place.1, u64::from(self.ledger) << 32 | u64::from(self.key.crowded())];
        bytes.extend(words.into_iter().flat_map(u64::to_ne_bytes));
    }

    pub fn with_key(self, key: KeyRef) -> Self {
        Self { key, ..self }
    }
}

pub struct Ledger<'a> {
    host: &'a Host,
    pub keyed: Rc<Keyed>,
    number: usize,
    weighted: bool,
    pub lookup: Lookup<'a>,
    pub crowding: Crowding<'a>,
    fingerprinter: Fingerprinter,
    /// For each crowded key, whether its rows were read, and the block that they make.
    loaded: Vec<bool>,
    block_of: Vec<Option<BlockId>>,
    all_loaded: bool,
    /// The distinct rows read, with the key and the fact of each. One that is alone in its block has no fact.
    distinct: Interner<Fingerprint>,
    key_of: Vec<u32>,
    fact_of: Vec<Option<FactId>>,
    /// The addresses of the rows read, and the distinct row at each.
    addresses: Interner<Fingerprint>,
    distinct_at: Vec<u32>,
    sizes: Census,
}

impl<'a> Ledger<'a> {
    pub(super) fn new(host: &'a Host, keyed: Rc<Keyed>, number: usize, semantics: Semantics) -> Result<Self> {
        let ledger = Self {
            host,
            number,
            weighted: semantics == Semantics::Trust,
            lookup: Lookup::new(host, keyed.clone()),
            crowding: Crowding::new(host, &keyed),
            fingerprinter: Fingerprinter::new(
                host.equalities.encoders(keyed.columns.iter().map(|column| column.of)),
            ),
            keyed,
            loaded: Vec::new(),
            block_of: Vec::new(),
            all_loaded: false,
            distinct: Interner::default(),
            key_of: Vec::new(),
            fact_of: Vec::new(),
            addresses: Interner::default(),
            distinct_at: Vec::new(),
            sizes: Census::new(),
        };
        if let Some(place) = ledger.keyed.trust_place.filter(|_| ledger.weighted) {
            let trust = |_, columns: &[Expr]| vec![columns[place].cast(Type::FLOAT8)];
            ledger.lookup.scan(trust, |row| checked_trust(&ledger.keyed, row.get(0)).map(drop))?;
        }
        Ok(ledger)
    }

    /// The sizes of the blocks read so far.
    pub fn sizes(&self) -> &Census {
        &self.sizes
    }

    /// What [`Ledger::locate`] needs of an item of `select` that is this relation or a partition of it.
    ///
    /// If the statement reads only the key, any row of a block serves as well as another. The key is
    /// then enough, and an index on it can answer alone.
    pub(super) fn identity(&self, relation: Relation, item: usize, select: &Select) -> Vec<Expr> {
        let columns = self.keyed.columns_of(relation, item);
        let mut identity = self.keyed.key_of(&columns);
        let in_key = |number: i16| {
            self.keyed.key_places.iter().any(|&place| self.keyed.columns[place].number == number)
        };
        if self.keyed.key.is_some()
            && relation.id == self.keyed.home.id
            && self.crowding.crowded.encoders().iter().all(Encoder::is_plain)
            && select.columns_read(item).all(in_key)
        {
            return identity;
        }
        identity.extend(if self.keyed.locator == Locator::AllColumns {
            columns
        } else {
            self.keyed.address_of(item)
        });
        identity
    }

    /// `None` for a row that is known to have no conflict.
    #[inline]
    pub(super) fn locate(&mut self, identity: Row<'_>) -> Result<Option<RowRef>> {
        let split = self.keyed.key_places.len();
        let asked =
            if split == 0 { Some(KeyRef::NONE) } else { self.crowding.ask(identity.slice(0..split))? };
        let Some(key) = asked else { return Ok(None) };
        let rest = identity.slice(split..identity.values.len());
        let place = match self.keyed.locator {
            _ if split > 0 && rest.values.is_empty() => ANY_ROW,
            Locator::AllColumns => self.fingerprinter.of(rest, self.host)?,
            _ => address(rest),
        };
        Ok(Some(RowRef { place, key, ledger: self.number as u32 }))
    }

    /// The numbers of the facts that a row of a loaded block may be; none if it has the block to itself.
    pub(super) fn facts(&mut self, row: RowRef, blocks: &mut Blocks) -> Result<Range<u32>> {
        if row.is_any_row() {
            return Ok(self.block_of[row.key.crowded() as usize].map_or(0..0, |block| blocks.range(block)));
        }
        let distinct = match self.keyed.locator {
            _ if self.keyed.key.is_none() => Some(self.lone_fact(row.place, blocks)?),
            Locator::AllColumns => self.distinct.find(row.place),
            _ => self.addresses.find(row.place).map(|address| self.distinct_at[address as usize]),
        };
        let fact = self.fact_of[distinct.ok_or_else(|| Error::unstable(&self.keyed.home.name()))? as usize];
        Ok(fact.map_or(0..0, |fact| fact.0..fact.0 + 1))
    }

    /// Under `subsets`, makes a row a block of its own.
    fn lone_fact(&mut self, row: Fingerprint, blocks: &mut Blocks) -> Result<u32> {
        let (distinct, new) = self.distinct.intern(row, self.host)?;
        if new {
            push(&mut self.fact_of, Some(FactId(blocks.fact_count() as u32)), self.host)?;
            blocks.reserve(1, self.host)?;
            blocks.push([Fact { label: row.label(self.number), trust: 1.0 }]);
            *self.sizes.entry(1).or_default() += 1;
        }
        Ok(distinct)
    }

    pub fn load_all(&mut self, blocks: &mut Blocks) -> Result<()> {
        if std::mem::replace(&mut self.all_loaded, true) {
            return Ok(());
        }
        if self.keyed.key.is_none() {
            return Lookup::new(self.host, self.keyed.clone()).scan(
                |_, columns| columns.to_vec(),
                |row| {
                    let row = self.fingerprinter.of(row, self.host)?;
                    self.lone_fact(row, blocks).map(drop)
                },
            );
        }
        self.crowding.finish(&self.lookup)?;
        self.load(self.crowding.crowded.numbers(), blocks)
    }

    /// Reads the rows of these crowded keys, unless that was done before, and adds their blocks.
    pub(super) fn load(&mut self, keys: impl Iterator<Item = u32>, blocks: &mut Blocks) -> Result<()> {
        let (host, keyed) = (self.host, &*self.keyed);
        self.loaded.resize(self.crowding.crowded.len(), false);
        let wanted: Vec<u32> =
            keys.filter(|&key| !std::mem::replace(&mut self.loaded[key as usize], true)).collect();
        let (width, trust_place) = (keyed.columns.len(), keyed.trust_place.filter(|_| self.weighted));
        let outputs = |item, columns: &[Expr]| {
            let trust = trust_place.map(|place| columns[place].cast(Type::FLOAT8));
            columns.iter().copied().chain(trust).chain(keyed.address_of(item)).collect()
        };
        let (first, mut trusts) = (self.key_of.len(), Vec::new());
        self.lookup.by_key(&self.crowding.crowded, &wanted, outputs, |key, row| {
            let (distinct, new) =
                self.distinct.intern(self.fingerprinter.of(row.slice(0..width), host)?, host)?;
            if new {
                push(&mut self.key_of, key, host)?;
                if trust_place.is_some() {
                    push(&mut trusts, checked_trust(keyed, row.get(width))?, host)?;
                }
            }
            let place = row.slice(width + usize::from(trust_place.is_some())..row.values.len());
            if keyed.locator != Locator::AllColumns && self.addresses.intern(address(place), host)?.1 {
                push(&mut self.distinct_at, distinct, host)?;
            }
            Ok(())
        })?;
        self.add_blocks(first, &wanted, &trusts, blocks)
    }

    /// Makes blocks of the distinct rows from `first` on, which have the `keys`.
    fn add_blocks(&mut self, first: usize, keys: &[u32], trusts: &[f64], blocks: &mut Blocks) -> Result<()> {
        const END: u32 = u32::MAX;
        let mut ticker = Ticker::new(self.host);
        let mut head = filled(END, self.loaded.len(), self.host)?;
        let mut next = filled(END, self.key_of.len() - first, self.host)?;
        for (row, &key) in self.key_of[first..].iter().enumerate() {
            ticker.tick(1)?;
            next[row] = std::mem::replace(&mut head[key as usize], row as u32);
        }
        reserve(&mut self.fact_of, next.len(), self.host)?;
        self.fact_of.resize(self.key_of.len(), None);
        self.block_of.resize(self.loaded.len(), None);
        for &key in keys {
            let link = |row: u32| (row != END).then_some(row as usize);
            let rows = std::iter::successors(link(head[key as usize]), |&row| link(next[row]));
            let size = rows.clone().count();
            ticker.tick(1 + size)?;
            if size < 2 {
                continue;
            }
            if self.weighted && trusts.is_empty() {
                let name = self.keyed.home.name();
                return Err(Error::argument(format!(
                    "{name} has conflicts but no trust column, which semantics 'trust' needs"
                ))
                .hint("Name the column with ocqa.declare_trust."));
            }
            for (fact, row) in (blocks.fact_count() as u32..).zip(rows.clone()) {
                self.fact_of[first + row] = Some(FactId(fact));
            }
            let label = |row: usize| self.distinct.members()[first + row].label(self.number);
            blocks.reserve(size, self.host)?;
            self.block_of[key as usize] = Some(blocks.push(
                rows.map(|row| Fact { label: label(row), trust: trusts.get(row).copied().unwrap_or(1.0) }),
            ));
            *self.sizes.entry(size as u64).or_default() += 1;
        }
        Ok(())
    }

    /// Shows `visit` each fact of the blocks that have a `wanted` fact, once, with all its columns.
    pub fn for_each_fact(
        &mut self,
        wanted: impl Fn(FactId) -> bool,
        mut visit: impl FnMut(FactId, Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut shown = filled(false, self.fact_of.len(), self.host)?;
        let mut show = |row: Row<'_>| {
            let Some(distinct) = self.distinct.find(self.fingerprinter.of(row, self.host)?) else {
                return Ok(());
            };
            match self.fact_of[distinct as usize].filter(|&fact| wanted(fact)) {
                Some(fact) if !std::mem::replace(&mut shown[distinct as usize], true) => visit(fact, row),
                _ => Ok(()),
            }
        };
        if self.keyed.key.is_none() {
            return self.lookup.scan(|_, columns| columns.to_vec(), show);
        }
        let mut needed = filled(false, self.loaded.len(), self.host)?;
        for (&key, fact) in self.key_of.iter().zip(&self.fact_of) {
            needed[key as usize] |= fact.is_some_and(&wanted);
        }
        let keys: Vec<u32> = (0..needed.len() as u32).filter(|&key| needed[key as usize]).collect();
        self.lookup.by_key(&self.crowding.crowded, &keys, |_, columns| columns.to_vec(), |_, row| show(row))
    }

    /// After [`Ledger::load_all`], whether a row with all columns may conflict with another or equal it.
    pub fn may_repeat(&mut self, row: Row<'_>) -> Result<bool> {
        let crowding = &mut self.crowding;
        row.with_columns(&self.keyed.key_places, |key| {
            Ok(key.values.is_empty() || key.has_null() || crowding.ask(key)?.is_some())
        })
    }

    /// After [`Ledger::load_all`], the fact of a row with this fingerprint, if it is in a block.
    pub fn fact_with(&self, row: Fingerprint) -> Option<FactId> {
        self.fact_of[self.distinct.find(row)? as usize]
    }
}

/// Packs a `ctid` and any `tableoid` after it.
#[inline]
fn address(row: Row<'_>) -> Fingerprint {
    // SAFETY: the first column is a `tid`, which points to three 16-bit words.
    let [high, low, offset] =
        unsafe { row.values[0].cast_mut_ptr::<[u16; 3]>().read_unaligned() }.map(u64::from);
    Fingerprint(
        high << 32 | low << 16 | offset,
        row.values.get(1).map_or(0, |table| table.value() as u32).into(),
    )
}

fn checked_trust(keyed: &Keyed, trust: Option<crate::pg::Datum>) -> Result<f64> {
    let trust = trust.map(datum::to_float);
    trust.filter(|trust| (0.0..=1.0).contains(trust)).ok_or_else(|| {
        let column = keyed.trust_place.map_or("", |place| &keyed.columns[place].name);
        let value = trust.map_or("NULL".to_owned(), |trust| trust.to_string());
        Error::argument(format!("trust column \"{column}\" of {} holds {value}", keyed.home.name()))
            .hint("Every row needs a trust between 0 and 1.")
    })
}
