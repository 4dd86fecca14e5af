//! A relation that can have conflicts, and how to read its rows.

use std::cell::Cell;

use pgrx::pg_sys;

use super::rule::{Form, Priority, Rule, Term};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::entry::Entry;
use crate::pg::ast::expr::Expr;
use crate::pg::catalog::partition;
use crate::pg::catalog::relation::{Kind, Relation};
use crate::pg::statement::executor::{Plan, PlanOptions};
use crate::pg::statement::select::Select;
use crate::pg::statement::store::Store;
use crate::pg::statement::watch;
use crate::pg::value::datum::Attribute;
use crate::pg::value::json::{JsonWriter, ObjectWriter};
use crate::pg::value::row::Row;
use crate::pg::value::types::Type;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Argument,
    Declared,
    PrimaryKey,
}

/// What says how the facts of a relation conflict, and how they are chosen among.
#[derive(Clone)]
pub struct Regime {
    /// The relation that has the rules. A partition may take them from an ancestor.
    pub holder: Relation,
    pub origin: Origin,
    /// None under `subsets`, where every fact is a block.
    pub rules: Vec<Rule>,
    pub priority: Option<Priority>,
    pub trust: Option<String>,
    pub weight: Option<String>,
}

impl Regime {
    /// Names the rules and the priority that compute something from a row, and so may fail on one. The user's
    /// query does not show those expressions, so an error has to say where to look.
    fn error_context(&self, relation: Relation) -> Option<String> {
        let is_computed = |value: Expr| value.as_column().is_none();
        let computes = |rule: &&Rule| {
            let terms = rule.key.iter().map(|term| term.value).chain(rule.right().iter().copied());
            terms.chain(rule.predicate).any(is_computed)
        };
        let mut parts: Vec<String> =
            self.rules.iter().filter(computes).map(|rule| format!("rule \"{}\"", rule.name)).collect();
        if self.priority.iter().flat_map(|priority| &priority.terms).any(|term| is_computed(term.value)) {
            parts.push("the priority".to_owned());
        }
        (!parts.is_empty())
            .then(|| format!("reading the rows of {} under {}", relation.name(), parts.join(" and ")))
    }
}

/// What tells one row from another in two statements under one snapshot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Locator {
    Ctid,
    CtidAndTable,
    AllColumns,
}

#[derive(Clone)]
pub struct Keyed {
    /// The relation whose rows make up the blocks.
    pub home: Relation,
    /// `home`, and the partitions and children that are read with it.
    pub members: Vec<Relation>,
    pub regime: Regime,
    /// Whether the call's semantics is `weights`.
    pub weighted: bool,
    pub columns: Vec<Attribute>,
    pub locator: Locator,
    /// Whether the call also reads one of the partitions by its own name.
    pub is_read_in_part: Cell<bool>,
    /// Whether the caller was told what the call ignores.
    pub is_announced: Cell<bool>,
    stored: Cell<Option<Entry>>,
    error_context: Option<String>,
}

impl Keyed {
    pub(super) fn new(members: Vec<Relation>, mut regime: Regime, weighted: bool) -> Self {
        let home = members[0];
        let columns = home.columns();
        regime.rules = regime.rules.into_iter().map(|rule| rule.moved_to(&columns)).collect();
        regime.priority = regime.priority.map(|priority| priority.moved_to(&columns));
        let stored = members.iter().all(|member| matches!(member.kind, Kind::Stored | Kind::Partitioned));
        let locator = match (stored && home.is_readable(), members.len()) {
            (false, _) => Locator::AllColumns,
            (true, 1) => Locator::Ctid,
            (true, _) => Locator::CtidAndTable,
        };
        let (is_read_in_part, is_announced, stored) = Default::default();
        let error_context = regime.error_context(home);
        Self {
            home,
            members,
            regime,
            weighted,
            columns,
            locator,
            is_read_in_part,
            is_announced,
            stored,
            error_context,
        }
    }

    pub fn rules(&self) -> &[Rule] {
        &self.regime.rules
    }

    pub fn has_rules(&self) -> bool {
        !self.rules().is_empty()
    }

    /// Whether the rules make every component a block, whatever the rows.
    pub fn has_only_blocks(&self) -> bool {
        matches!(self.rules(), [] | [Rule { form: Form::Unique { .. }, .. }])
    }

    /// The relation under one of its rules, and nothing else.
    pub fn under(&self, rule: &Rule) -> Self {
        let regime =
            Regime { rules: vec![rule.clone()], priority: None, trust: None, weight: None, ..self.regime };
        Self { error_context: regime.error_context(self.home), regime, ..self.clone() }
    }

    /// The place of a column that the regime names.
    pub fn place(&self, name: &str) -> usize {
        self.columns
            .iter()
            .position(|column| column.name == name)
            .expect("a partition has its parent's columns")
    }

    /// Fails unless the caller may read all that tells facts apart.
    pub fn check_readable(&self) -> Result<()> {
        let home = self.home;
        home.check_any_readable()?;
        match self.columns.iter().find(|column| !home.is_readable() && !home.is_column_granted(column.number)) {
            Some(hidden) => Err(Error::denied(format!("permission denied for column \"{}\" of {}", hidden.name, home.name()))
                .detail("Rows that differ in any column are different facts, so telling facts apart reads every column.")
                .hint("Grant SELECT on all its columns, or declare the key on a view of the readable ones.")),
            None => Ok(()),
        }
    }

    /// Whether its rows can be told apart by `tableoid` and `ctid`.
    pub fn has_addresses(&self) -> bool {
        self.locator != Locator::AllColumns
    }

    pub fn is_foreign(&self) -> bool {
        self.stored().is_none() && self.members.iter().any(|member| member.kind == Kind::Foreign)
    }

    /// Whether each table has an index that leads with one of these columns, or with `None`, one that
    /// is no B-tree.
    pub fn is_indexed(&self, places: Option<&[usize]>) -> bool {
        let key: Vec<&str> =
            places.iter().copied().flatten().map(|&place| self.columns[place].name.as_str()).collect();
        let has_index = |member: &Relation| {
            let in_key =
                |number: i16| member.column(number).is_some_and(|column| key.contains(&column.name.as_str()));
            member
                .indexes()
                .iter()
                .any(|index| if index.is_btree { in_key(index.columns[0]) } else { places.is_none() })
        };
        self.stored().is_none()
            && self.members.iter().all(|member| member.kind == Kind::Partitioned || has_index(member))
    }

    /// Whether each partition may group its own rows by a rule's key. PostgreSQL takes that for granted
    /// even where the partition key has an equality of its own.
    pub fn groups_by_partition(&self, rule: &Rule) -> bool {
        let is_plain = rule.key.iter().all(|term| Term::place_of(term.value).is_some());
        let mut dividers = self.members.iter().flat_map(|&member| partition::dividers(member));
        self.home.kind == Kind::Partitioned
            && is_plain
            && dividers.all(|divider| divider.column.is_none() || divider.respects_equality)
    }

    /// What to scan in place of `home`, once its rows were set aside.
    pub fn stored(&self) -> Option<Entry> {
        self.stored.get()
    }

    /// Reads the relation once, and makes every later statement read the rows that `keep` passes. It is
    /// shown each row's columns, and then what `more` makes of them.
    pub fn set_aside(
        &self,
        host: &Host,
        more: impl FnOnce(&[Expr]) -> Vec<Expr>,
        mut keep: impl FnMut(Row<'_>) -> Result<bool>,
    ) -> Result<()> {
        // A dropped column keeps its number.
        let numbers = 1..=self.columns.last().map_or(0, |last| last.number);
        let places: Vec<Option<usize>> = numbers
            .map(|number| self.columns.binary_search_by_key(&number, |column| column.number).ok())
            .collect();
        let column = |place: &Option<usize>| {
            place.map_or(("dropped".to_owned(), Type::INT4), |place| {
                (self.columns[place].name.clone(), self.columns[place].of)
            })
        };
        let name = format!("rows_{}_of_relation", host.stores.borrow().len() + 1);
        let (mut store, mut select) =
            (Store::new(&name, places.iter().map(column).collect())?, Select::new());
        let (_, columns) = self.scan(&mut select);
        select.output(columns.iter().copied().chain(more(&columns)));
        let statement = select.finish()?;
        watch::unwatched(|| {
            Plan::new(&statement, PlanOptions::default()).for_each(host, |row| {
                if keep(row)? {
                    store.push(places.iter().map(|place| row.get((*place)?)));
                }
                Ok(())
            })
        })?;
        self.stored.set(Some(store.entry()));
        host.stores.borrow_mut().push(store);
        Ok(())
    }

    /// Adds `home` or one of its partitions to a statement, and returns its item.
    pub fn add_to(
        &self,
        select: &mut Select,
        relation: Relation,
        inherit: bool,
        alias: Option<&str>,
    ) -> usize {
        if let Some(context) = &self.error_context {
            select.explain_errors(context.clone());
        }
        match self.stored().filter(|_| relation.id == self.home.id) {
            Some(entry) => select.derived(entry),
            None => select.relation(relation, inherit, alias),
        }
    }

    /// Adds the relation to a statement, and returns its item and its columns.
    pub fn scan(&self, select: &mut Select) -> (usize, Vec<Expr>) {
        let item = self.add_to(select, self.home, self.members.len() > 1, None);
        (item, self.columns_of(self.home, item))
    }

    /// The columns of an item that is `home` or one of its partitions, in the order of `home`.
    pub fn columns_of(&self, relation: Relation, item: usize) -> Vec<Expr> {
        let own = if relation.id == self.home.id { self.columns.clone() } else { relation.columns() };
        let find = |(place, column): (usize, &Attribute)| {
            let same = own[place..].iter().chain(&own).find(|own| own.name == column.name);
            Expr::column(item, same.expect("a partition has its parent's columns").number, column.of)
        };
        self.columns.iter().enumerate().map(find).collect()
    }

    /// The names and types of the terms of all rules' keys.
    pub fn key_terms(&self) -> Vec<(&str, Type)> {
        self.rules()
            .iter()
            .flat_map(|rule| &rule.key)
            .map(|term| (term.name.as_str(), term.value.of()))
            .collect()
    }

    /// Writes the values of [`Keyed::key_terms`] as objects.
    pub fn key_writer(&self) -> ObjectWriter {
        ObjectWriter::new(self.key_terms())
    }

    /// Writes rows as objects.
    pub fn row_writer(&self) -> JsonWriter {
        JsonWriter::new(self.columns.iter().map(|column| (column.name.as_str(), column.of)))
    }

    /// The system columns that the locator reads.
    pub fn address_of(&self, item: usize) -> Vec<Expr> {
        let ctid = || Expr::column(item, pg_sys::SelfItemPointerAttributeNumber as i16, Type::TID);
        match self.locator {
            Locator::Ctid => vec![ctid()],
            Locator::CtidAndTable => {
                vec![ctid(), Expr::column(item, pg_sys::TableOidAttributeNumber as i16, Type::OID)]
            }
            Locator::AllColumns => Vec::new(),
        }
    }
}
