//! A relation that can have conflicts, and how to read the identity of its rows.

use pgrx::{PgSqlErrorCode, pg_sys};

use super::Key;
use crate::error::{Error, Result};
use crate::pg::datum::Attribute;
use crate::pg::expr::Expr;
use crate::pg::json::JsonWriter;
use crate::pg::relation::{Kind, Relation};
use crate::pg::select::Select;
use crate::pg::types::Type;

/// What tells one row from another in two statements under one snapshot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Locator {
    Ctid,
    CtidAndTable,
    AllColumns,
}

pub struct Keyed {
    /// The relation whose rows make up the blocks.
    pub home: Relation,
    /// `home`, and the partitions and children that are read with it.
    pub members: Vec<Relation>,
    /// `None` under `subsets`, where every fact is a block.
    pub key: Option<Key>,
    pub columns: Vec<Attribute>,
    /// Places in `columns`.
    pub key_places: Vec<usize>,
    pub trust_place: Option<usize>,
    pub locator: Locator,
}

impl Keyed {
    pub(super) fn new(members: Vec<Relation>, key: Option<Key>, trust: Option<String>) -> Result<Self> {
        let home = members[0];
        let columns = home.columns();
        let place = |name: &String| {
            columns
                .iter()
                .position(|column| column.name == *name)
                .expect("a partition has its parent's columns")
        };
        let key_places: Vec<usize> = key.iter().flat_map(|key| &key.columns).map(place).collect();
        if let Some(column) =
            key_places.iter().map(|&place| &columns[place]).find(|column| column.of.equality().is_none())
        {
            let message = format!("could not identify an equality operator for type {}", column.of.name());
            return Err(Error::new(PgSqlErrorCode::ERRCODE_UNDEFINED_FUNCTION, message).detail(format!(
                "Column \"{}\" is part of the key of {}.",
                column.name,
                home.name()
            )));
        }
        let stored = members.iter().all(|member| matches!(member.kind, Kind::Stored | Kind::Partitioned));
        let locator = match (key.is_some() && stored && home.is_readable(), members.len()) {
            (false, _) => Locator::AllColumns,
            (true, 1) => Locator::Ctid,
            (true, _) => Locator::CtidAndTable,
        };
        let trust_place = trust.as_ref().map(place);
        Ok(Self { home, members, key, columns, key_places, trust_place, locator })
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

    pub fn is_foreign(&self) -> bool {
        self.members.iter().any(|member| member.kind == Kind::Foreign)
    }

    /// Whether an index on each table leads with key columns.
    pub fn is_indexed(&self) -> bool {
        let key: Vec<&str> = self.key_places.iter().map(|&place| self.columns[place].name.as_str()).collect();
        self.members.iter().all(|member| {
            let columns = member.columns();
            let in_key = |number: i16| {
                columns.iter().any(|column| column.number == number && key.contains(&column.name.as_str()))
            };
            member.kind == Kind::Partitioned
                || member.indexes().iter().any(|index| index.is_btree && in_key(index.columns[0]))
        })
    }

    /// Adds the relation to a statement, and returns its item and its columns.
    pub fn scan(&self, select: &mut Select) -> (usize, Vec<Expr>) {
        let item = select.relation(self.home, self.members.len() > 1, None);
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

    pub fn key_of(&self, columns: &[Expr]) -> Vec<Expr> {
        self.key_places.iter().map(|&place| columns[place]).collect()
    }

    pub fn key_types(&self) -> impl Iterator<Item = Type> + '_ {
        self.key_places.iter().map(|&place| self.columns[place].of)
    }

    /// Writes keys as objects.
    pub fn key_writer(&self) -> JsonWriter {
        JsonWriter::new(
            self.key_places.iter().map(|&place| (self.columns[place].name.as_str(), self.columns[place].of)),
        )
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
