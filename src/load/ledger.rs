//! The way from a row of one keyed relation to the repairs that have it.
//!
//! A statement outputs each row's identity. Most rows turn out to have no repeated key, and are in every
//! repair. The others' components are read only when a witness needs them, and each becomes blocks only
//! when the presence of one of its rows is asked for.

use std::rc::Rc;

use ocqa_engine::blocks::{Blocks, Census, Fact, FactId, Presence, Term};
use ocqa_engine::control::{Ticker, push};
use ocqa_engine::graph::{
    Choices, ComponentId, Graph, Keeping, MOST_OPERATED, MOST_OUTCOMES, MOST_VERTICES, Refusal,
};
use ocqa_engine::request::Semantics;

use super::addresses::address;
use super::copies;
use super::facts::Facts;
use super::lookup::Lookup;
use super::projection::Projection;
use super::ranking::Measure;
use super::repeated_keys::{KeyRef, RepeatedKeys};
use crate::catalog::{Keyed, Locator};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::expr::Expr;
use crate::pg::catalog::relation::Relation;
use crate::pg::statement::select::Select;
use crate::pg::value::row::Row;
use crate::values::{Encoder, Fingerprint, Interner};

/// A row that may be missing from some repair.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RowRef {
    /// Its `ctid` and table, or else its fingerprint, or one of the two constants below.
    place: Fingerprint,
    pub key: KeyRef,
    pub ledger: u32,
}

/// Stands for each row of a key. No row has this address.
const ANY_ROW: Fingerprint = Fingerprint(u64::MAX, u64::MAX);
/// Stands for a loose row that repeats an earlier one.
const LOOSE_COPY: Fingerprint = Fingerprint(u64::MAX, u64::MAX - 1);

impl RowRef {
    pub fn is_any_row(self) -> bool {
        self.place == ANY_ROW
    }

    /// Appends bytes that tell it from any other.
    pub fn write(self, bytes: &mut Vec<u8>) {
        let words =
            [self.place.0, self.place.1, u64::from(self.ledger) << 32 | u64::from(self.key.repeated())];
        bytes.extend_from_slice(words.map(u64::to_ne_bytes).as_flattened());
    }
}

pub struct Ledger<'a> {
    host: &'a Host,
    pub keyed: Rc<Keyed>,
    number: usize,
    salt: usize,
    keeping: Keeping,
    pub lookup: Lookup<'a>,
    pub repeats: RepeatedKeys<'a>,
    /// The number of an identity's columns that are for finding repeated keys.
    key_width: usize,
    facts: Facts<'a>,
    pub choices: Choices,
    /// Under `subsets`, the fact of each distinct row, and their census.
    lone: Vec<Term>,
    lone_sizes: Census,
    all_loaded: bool,
    /// Whether a copy that a repair merges with an earlier row is never present.
    counts_copies: bool,
    loose_copies: Option<Interner<Fingerprint>>,
}

impl<'a> Ledger<'a> {
    /// `salt` makes the labels of its facts differ from those of equal rows in another relation.
    pub fn new(
        host: &'a Host,
        keyed: Rc<Keyed>,
        number: usize,
        salt: usize,
        keeping: Keeping,
    ) -> Result<Self> {
        let is_trust = keeping == Keeping::Semantics(Semantics::Trust);
        let column = match keeping {
            Keeping::Semantics(_) => keyed.regime.trust.as_ref().filter(|_| is_trust),
            Keeping::Weights | Keeping::Best => keyed.regime.weight.as_ref(),
        };
        let (measure, lookup) =
            (column.map(|column| Measure::new(&keyed, column, is_trust)), Lookup::new(host, keyed.clone())?);
        if let Some(trust) = measure.as_ref().filter(|_| is_trust) {
            lookup.scan(|_, columns| vec![trust.output(columns)], |row| trust.check(row.get(0)).map(drop))?;
        }
        let repeats = RepeatedKeys::new(host, keyed.clone());
        Ok(Self {
            host,
            number,
            salt,
            keeping,
            lookup,
            key_width: repeats.width(),
            repeats,
            facts: Facts::new(host, keyed.clone(), salt, measure),
            choices: Choices::new(keeping),
            lone: Vec::new(),
            lone_sizes: Census::new(),
            all_loaded: false,
            counts_copies: false,
            loose_copies: None,
            keyed,
        })
    }

    /// The sizes of the blocks made so far, but for those with odds of their own.
    pub fn sizes(&self) -> &Census {
        if self.keyed.has_rules() { self.choices.census() } else { &self.lone_sizes }
    }

    /// The facts and conflicts read so far.
    pub fn graph(&self) -> &Graph {
        &self.facts.graph
    }

    /// The numbers of facts in the components read so far.
    pub fn component_sizes(&self) -> Census {
        let mut sizes = self.lone_sizes.clone();
        for component in (0..self.graph().component_count() as u32).map(ComponentId) {
            *sizes.entry(self.graph().vertices_of(component).len() as u64).or_default() += 1;
        }
        sizes
    }

    /// Whether some row that was read repeats another, and is one fact with it.
    pub fn has_copies(&self) -> bool {
        self.facts.has_copies
    }

    /// From now on, of equal rows that a repair has once, only one is ever present. This comes before
    /// any statement that reads the relation is built.
    pub fn count_copies(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.counts_copies, true) || self.keyed.locator != Locator::AllColumns {
            return Ok(());
        }
        // Copies without an address cannot be told apart, so they are left out of what is scanned.
        self.read_all()?;
        if self.has_copies() || !copies::loose(&self.keyed, &self.lookup, self.host)?.members().is_empty() {
            if self.keyed.is_read_in_part.get() {
                return Err(Error::unsupported(
                    format!(
                        "counting the rows of one partition of {}, in which rows repeat whole",
                        self.keyed.home.name()
                    ),
                    format!("Query {} with a filter instead.", self.keyed.home.name()),
                ));
            }
            copies::set_aside_merged(&self.keyed, self.host)?;
        }
        Ok(())
    }

    /// Tells rows apart by the key and the columns that are `read`, if that pays and none was read yet.
    pub fn project(&mut self, read: impl Fn(&str) -> bool) {
        if self.fact_count() == 0 && self.facts.projection.is_none() {
            self.facts.projection = Projection::new(&self.keyed, read, self.host);
        }
    }

    /// Whether a row may stand for several, so that a join gives its witness more than once.
    pub fn may_stand_for_several(&self, row: RowRef) -> bool {
        row.is_any_row() || self.facts.projection.is_some()
    }

    fn seeks_loose_copies(&self) -> bool {
        self.counts_copies && self.keyed.locator != Locator::AllColumns
    }

    /// What [`Ledger::locate`] needs of an item of `select` that is this relation or a partition of it.
    ///
    /// If the statement reads only the key, any row of a block serves as well as another. The key is
    /// then enough, and an index on it can answer alone. If the key is computed and the relation will be
    /// scanned for it anyway, the address is enough.
    pub fn identity(&self, relation: Relation, item: usize, select: &Select) -> Vec<Expr> {
        let (keyed, columns) = (&self.keyed, self.keyed.columns_of(relation, item));
        let reads_all = select.width() > 0 && !select.has_filters() && relation.id == keyed.home.id;
        let by_address =
            self.lookup.files_rows && (!self.lookup.indexed || self.repeats.complete || reads_all);
        let mut identity = if by_address { Vec::new() } else { self.repeats.outputs(&columns) };
        if let [rule] = keyed.rules()
            && let Some(places) = rule.plain_key()
            && !self.counts_copies
            && relation.id == keyed.home.id
            && self.repeats.rules[0].repeated.encoders().iter().all(Encoder::is_plain)
            && select
                .columns_read(item)
                .all(|number| places.iter().any(|&place| keyed.columns[place].number == number))
        {
            return identity;
        }
        if let Some(projection) = self.facts.projection.as_ref().filter(|_| !self.counts_copies) {
            let kept: Vec<Expr> = projection.places.iter().map(|&place| columns[place]).collect();
            let is_kept =
                |number| kept.iter().any(|own| own.as_column().is_some_and(|own| own.number == number));
            if select.columns_read(item).all(is_kept) {
                return [identity, kept].concat();
            }
        }
        identity.extend(self.seeks_loose_copies().then(|| copies::is_loose(keyed, &columns)));
        if keyed.locator == Locator::AllColumns || !keyed.has_rules() {
            identity.extend(columns);
        }
        if keyed.has_rules() || self.counts_copies {
            identity.extend(keyed.address_of(item));
        }
        identity
    }

    /// `None` for a row that is known to be in every repair.
    #[inline]
    pub fn locate(&mut self, identity: Row<'_>) -> Result<Option<RowRef>> {
        let address_width = 1 + usize::from(self.keyed.locator == Locator::CtidAndTable);
        let by_address =
            self.lookup.files_rows && identity.len() == usize::from(self.counts_copies) + address_width;
        let (ledger, mut rest) =
            (self.number as u32, identity.slice(if by_address { 0 } else { self.key_width }..));
        if self.seeks_loose_copies() {
            let is_loose = rest.is_true(0);
            rest = rest.slice(1..);
            if is_loose && self.is_loose_copy(rest)? {
                return Ok(Some(RowRef { place: LOOSE_COPY, key: KeyRef::NONE, ledger }));
            }
        }
        let asked = match self.key_width {
            0 => Some(KeyRef::NONE),
            _ if by_address => self.repeats.ask_at(address(rest), &self.lookup)?,
            _ => self.repeats.ask(identity)?,
        };
        let Some(key) = asked else { return Ok(None) };
        let place = match self.keyed.locator {
            _ if self.key_width == 0 => {
                self.facts.fingerprinter.of(rest.slice(0..self.keyed.columns.len()), self.host)?
            }
            _ if rest.is_empty() => ANY_ROW,
            Locator::AllColumns => match &mut self.facts.projection {
                Some(projection) if rest.len() == projection.places.len() => {
                    projection.fingerprint(rest, self.host)?
                }
                _ => self.facts.fingerprinter.of(rest, self.host)?,
            },
            _ => address(rest),
        };
        Ok(Some(RowRef { place, key, ledger }))
    }

    /// Whether a small batch of keys costs little to look up.
    pub fn looks_up_quickly(&self) -> bool {
        self.lookup.indexed || self.repeats.complete || self.lookup.rows().is_ok_and(|rows| rows < 10_000.0)
    }

    /// Finds the repeated keys among those located since the last call, when about `more` such batches follow.
    pub fn resolve(&mut self, more: f64) -> Result<()> {
        self.repeats.resolve(&self.lookup, more)
    }

    /// What [`Ledger::locate`] would say now, of a row from before the last [`Ledger::resolve`].
    #[inline]
    pub fn settle(&self, row: RowRef) -> Option<RowRef> {
        Some(RowRef { key: self.repeats.settle(row.key)?, ..row })
    }

    /// `row` ends with an address.
    #[cold]
    fn is_loose_copy(&mut self, row: Row<'_>) -> Result<bool> {
        let later = match &self.loose_copies {
            Some(later) => later,
            None => self.loose_copies.insert(copies::loose(&self.keyed, &self.lookup, self.host)?),
        };
        let start = if self.key_width == 0 { self.keyed.columns.len() } else { 0 };
        Ok(later.find(address(row.slice(start..))).is_some())
    }

    /// The repairs that have a row whose key was loaded. This may add blocks.
    pub fn presence(&mut self, row: RowRef, blocks: &mut Blocks) -> Result<Presence<'_>> {
        if let Some(class) = self.facts.projection.as_ref().and_then(|projection| projection.class(row.place))
        {
            return self.presence_of_class(class, blocks);
        }
        let vertex = match row.place {
            LOOSE_COPY => return Ok(Presence::Never),
            _ if !self.keyed.has_rules() => self.lone_fact(row.place, blocks)?,
            ANY_ROW => self.facts.some_of_key[row.key.repeated() as usize],
            place => match self.facts.find(place).ok_or_else(|| Error::unstable(&self.keyed.home.name()))? {
                found if found.is_merged && self.counts_copies => return Ok(Presence::Never),
                found => found.vertex,
            },
        };
        if let Some(component) = self.keyed.has_rules().then(|| self.graph().component_of(vertex)).flatten() {
            self.decide(component, blocks)?;
            if row.is_any_row() {
                return Ok(self.choices.presence_of_any(&self.facts.graph, component));
            }
        }
        Ok(self.presence_of(vertex).expect("the component is decided"))
    }

    /// The repairs that have any of the rows with one projection.
    fn presence_of_class(&mut self, class: usize, blocks: &mut Blocks) -> Result<Presence<'_>> {
        let open = self.facts.projection.as_ref().filter(|projection| projection.terms[class].is_none());
        let mut terms = Vec::new();
        for vertex in open.map_or(Vec::new(), |projection| projection.vertices(class)) {
            if let Some(component) = self.graph().component_of(vertex) {
                self.decide(component, blocks)?;
            }
            match self.presence_of(vertex).expect("the component is decided") {
                Presence::Always => return Ok(Presence::Always),
                Presence::AnyOf(own) => terms.extend_from_slice(own),
                Presence::Never => {}
            }
        }
        let projection = self.facts.projection.as_mut().expect("a class is of a projection");
        Ok(match &**projection.terms[class].get_or_insert(terms.into()) {
            [] => Presence::Never,
            terms => Presence::AnyOf(terms),
        })
    }

    /// The number of distinct rows read, which are numbered as the vertices of the graph.
    pub fn fact_count(&self) -> u32 {
        self.facts.distinct.members().len() as u32
    }

    /// `None` if the fact's component has no blocks yet.
    pub fn presence_of(&self, fact: u32) -> Option<Presence<'_>> {
        match self.lone.get(fact as usize) {
            Some(term) => Some(Presence::AnyOf(std::slice::from_ref(term))),
            None => self.choices.presence(&self.facts.graph, fact),
        }
    }

    /// The fact of a row with all columns, if it was read.
    pub fn fact_of(&mut self, row: Row<'_>) -> Result<Option<u32>> {
        self.facts.distinct.index(self.host)?;
        Ok(self.facts.distinct.find(self.facts.fingerprinter.of(row, self.host)?))
    }

    /// Under `subsets`, makes a row a block of its own.
    fn lone_fact(&mut self, row: Fingerprint, blocks: &mut Blocks) -> Result<u32> {
        let (distinct, new) = self.facts.distinct.intern(row, self.host)?;
        if new {
            push(&mut self.lone, Term { fact: FactId(blocks.fact_count() as u32), with: None }, self.host)?;
            blocks.reserve(1, self.host)?;
            blocks.push([Fact { label: row.label(self.salt), trust: 1.0 }]);
            *self.lone_sizes.entry(1).or_default() += 1;
        }
        Ok(distinct)
    }

    fn decide(&mut self, component: ComponentId, blocks: &mut Blocks) -> Result<()> {
        let refusal = self.choices.decide(&self.facts.graph, component, blocks, self.host)?;
        if let Some(refusal) = refusal {
            return Err(self.refuse(component, refusal)?);
        }
        if self.keeping == Keeping::Semantics(Semantics::Trust) && self.keyed.regime.trust.is_none() {
            let name = self.keyed.home.name();
            return Err(Error::argument(format!(
                "{name} has conflicts but no trust column, which semantics 'trust' needs"
            ))
            .hint("Name the column with ocqa.declare_trust."));
        }
        Ok(())
    }

    #[cold]
    fn refuse(&mut self, component: ComponentId, refusal: Refusal) -> Result<Error> {
        let (name, vertices) = (self.keyed.home.name(), self.graph().vertices_of(component));
        let (size, named) = (
            vertices.len(),
            vertices.iter().copied().min_by_key(|&vertex| self.graph().vertices[vertex as usize].label),
        );
        let (mut json, mut detail) = (self.keyed.row_writer(), format!("It has {size} facts."));
        if self.keyed.home.is_reachable() {
            self.for_each_fact(
                |fact| Some(fact) == named,
                |_, _, row| {
                    let row: String = json.object(row.iter()).value().printed().chars().take(1000).collect();
                    detail = format!("It has {size} facts, among them {row}.");
                    Ok(())
                },
            )?;
        }
        let error = match (refusal, self.keeping) {
            (Refusal::NotABlock, Keeping::Semantics(semantics)) => Error::unsupported(
                format!("semantics '{}' on a conflict in {name} in which some rows can stay together", semantics.name()),
                "Use 'repairs', 'subset_repairs', 'weights' or 'operations'.",
            ),
            (_, keeping) => Error::limit(format!("a conflict in {name} has too many outcomes")).hint(match keeping {
                Keeping::Semantics(Semantics::Operations) => {
                    format!("Under 'operations' the limits are {MOST_OPERATED} facts and {MOST_OUTCOMES} outcomes. Filter these rows out, mend some, or use 'subset_repairs'.")
                }
                Keeping::Semantics(Semantics::Repairs) => format!(
                    "The limit is {MOST_OUTCOMES} outcomes. Filter these rows out, mend some, or use 'subset_repairs', which has fewer."
                ),
                _ => format!("The limit is {MOST_OUTCOMES} outcomes of {MOST_VERTICES} facts. Mend some of these rows."),
            }),
        };
        Ok(error.detail(detail))
    }

    /// Reads the rows of these repeated keys, and of all that conflict with them, unless that was done before.
    pub fn load(&mut self, keys: &[u32]) -> Result<()> {
        self.read(Some(keys))
    }

    /// Reads all conflicts, and makes no blocks of them.
    pub fn read_all(&mut self) -> Result<()> {
        self.read(None)
    }

    fn read(&mut self, keys: Option<&[u32]>) -> Result<()> {
        if !self.keyed.has_rules() {
            return Ok(());
        }
        self.facts.load(keys, &mut self.repeats, &self.lookup)?;
        for vertex in self.facts.outranked.drain(..) {
            self.choices.rule_out(&self.facts.graph, vertex, self.host)?;
        }
        Ok(())
    }

    /// Reads all conflicts, and makes their blocks.
    pub fn load_all(&mut self, blocks: &mut Blocks) -> Result<()> {
        if std::mem::replace(&mut self.all_loaded, true) {
            return Ok(());
        }
        if !self.keyed.has_rules() {
            return Lookup::new(self.host, self.keyed.clone())?.scan(
                |_, columns| columns.to_vec(),
                |row| {
                    let row = self.facts.fingerprinter.of(row, self.host)?;
                    self.lone_fact(row, blocks).map(drop)
                },
            );
        }
        self.read_all()?;
        let mut ticker = Ticker::new(self.host);
        for component in (0..self.graph().component_count() as u32).map(ComponentId) {
            ticker.tick(self.graph().vertices_of(component).len())?;
            self.decide(component, blocks)?;
        }
        Ok(())
    }

    /// Shows `visit` each `wanted` fact once, with the values of [`Keyed::key_terms`] and with all its columns.
    pub fn for_each_fact(
        &mut self,
        wanted: impl Fn(u32) -> bool,
        visit: impl FnMut(u32, Row<'_>, Row<'_>) -> Result<()>,
    ) -> Result<()> {
        self.keyed.home.check_reachable()?;
        self.facts.for_each(wanted, &mut self.repeats, &self.lookup, visit)
    }
}
