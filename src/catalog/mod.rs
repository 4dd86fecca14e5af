//! The relations of a call: their locks, their keys, and whether they can have conflicts.

mod argument;
mod keyed;

use std::rc::Rc;

use ocqa_engine::control::Control;
use rustc_hash::FxHashMap;

pub use argument::KeysArgument;
pub use keyed::{Keyed, Locator};

use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::entry::Named;
use crate::pg::executor::{Manner, Plan};
use crate::pg::query::Query;
use crate::pg::relation::{Kind, Relation};
use crate::pg::session::{self, FreshSnapshot};
use crate::pg::{Oid, datum, parse, watch};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Argument,
    Declared,
    PrimaryKey,
}

#[derive(Clone)]
pub struct Key {
    /// The relation that has the key. A partition may take it from an ancestor.
    pub holder: Relation,
    pub columns: Vec<String>,
    pub origin: Origin,
}

#[derive(Clone)]
pub enum Standing {
    /// The same in every repair: it has no key, or one that PostgreSQL enforces.
    Clean(Option<Key>),
    Keyed(Rc<Keyed>),
    /// A view with no key of its own, over relations that can conflict.
    OverConflicts,
}

struct Locked {
    relation: Relation,
    descendants: Vec<Relation>,
    ancestors: Vec<Relation>,
    /// For a view: its definition, and the relations that it names.
    view: Option<(Query, Vec<Named>)>,
}

#[derive(Default)]
struct Declaration {
    key: Option<Vec<i16>>,
    trust: Option<i16>,
}

pub struct Catalog<'a> {
    host: &'a Host,
    argument: &'a KeysArgument,
    /// Under `subsets`, keys are ignored and every fact of every relation may go.
    every_fact: bool,
    locked: FxHashMap<Oid, Rc<Locked>>,
    declarations: FxHashMap<Oid, Declaration>,
    standings: FxHashMap<Named, Standing>,
    snapshot: Option<FreshSnapshot>,
}

impl<'a> Catalog<'a> {
    /// Locks the relations and all that they are made of, fixes the call's snapshot, and reads their keys.
    pub fn open(
        host: &'a Host,
        argument: &'a KeysArgument,
        every_fact: bool,
        relations: Vec<Oid>,
    ) -> Result<Self> {
        let mut catalog = Self {
            host,
            argument,
            every_fact,
            locked: FxHashMap::default(),
            declarations: FxHashMap::default(),
            standings: FxHashMap::default(),
            snapshot: None,
        };
        let added = catalog.lock(relations)?;
        // A plain query takes its snapshot after its locks. Ours is older, and a table that was
        // truncated or rewritten since would look empty in it.
        if added.iter().any(|relation| relation.is_newer_than_snapshot()) {
            catalog.snapshot = Some(FreshSnapshot::take());
        }
        catalog.read_declarations(&added)?;
        Ok(catalog)
    }

    /// Takes in relations that came to light later.
    pub fn add(&mut self, relations: Vec<Oid>) -> Result<()> {
        let added = self.lock(relations)?;
        self.read_declarations(&added)
    }

    fn lock(&mut self, mut waiting: Vec<Oid>) -> Result<Vec<Relation>> {
        let mut added = Vec::new();
        waiting.reverse();
        while let Some(id) = waiting.pop() {
            self.host.poll()?;
            if self.locked.contains_key(&id) {
                continue;
            }
            let relation = Relation::lock(id)?;
            let (descendants, ancestors) = (relation.descendants()?, relation.ancestors()?);
            let view = (relation.kind == Kind::View).then(|| {
                let definition = relation.definition();
                // Before version 16, a definition also lists the view itself.
                (
                    definition,
                    definition.relations().into_iter().filter(|named| named.id != id).collect::<Vec<_>>(),
                )
            });
            waiting.extend(view.iter().flat_map(|(_, reads)| reads).map(|named| named.id));
            added.extend(descendants.iter().chain(&ancestors).chain([&relation]));
            self.locked.insert(id, Rc::new(Locked { relation, descendants, ancestors, view }));
        }
        Ok(added)
    }

    fn read_declarations(&mut self, relations: &[Relation]) -> Result<()> {
        for relations in relations.chunks(10_000) {
            let ids: Vec<String> =
                relations.iter().map(|relation| relation.id.to_u32().to_string()).collect();
            let sql = format!("SELECT relation, key, trust FROM ocqa.declarations('{{{}}}')", ids.join(","));
            let statement = parse::select(sql.as_bytes())?.into();
            let read = |row: datum::Row<'_>| {
                let number = |number: crate::pg::Datum| number.value() as i16;
                // SAFETY: the column is an array.
                let key = row
                    .get(1)
                    .map(|key| unsafe { datum::elements(key) }.into_iter().flatten().map(number).collect());
                self.declarations
                    .insert(datum::to_oid(row.values[0]), Declaration { key, trust: row.get(2).map(number) });
                Ok(())
            };
            // This is no part of what `explain` reports.
            let trace = self.host.trace.take();
            watch::unwatched(|| Plan::new(&statement, Manner::default()).for_each(self.host, read))?;
            self.host.trace.replace(trace);
        }
        Ok(())
    }

    pub fn relation(&self, id: Oid) -> Relation {
        self.locked[&id].relation
    }

    /// The definitions of all views that the call reads, at any depth.
    pub fn views(&self) -> impl Iterator<Item = Query> + '_ {
        self.locked.values().filter_map(|locked| Some(locked.view.as_ref()?.0))
    }

    /// The relations that a view names.
    pub fn reads(&self, view: Oid) -> Vec<Named> {
        self.locked[&view].view.iter().flat_map(|(_, reads)| reads).copied().collect()
    }

    /// The relations whose rows are read under this name.
    pub fn members(&self, named: Named) -> Vec<Relation> {
        let locked = &self.locked[&named.id];
        [locked.relation]
            .into_iter()
            .chain(locked.descendants.iter().copied().filter(|_| named.inherit))
            .collect()
    }

    /// Fails if a partition or child came or went, which a reader's lock does not always prevent.
    pub fn check_unchanged(&self) -> Result<()> {
        let ids = |relations: &[Relation]| relations.iter().map(|relation| relation.id).collect::<Vec<_>>();
        for locked in self.locked.values() {
            if ids(&locked.relation.descendants()?) != ids(&locked.descendants) {
                return Err(Error::unstable(&locked.relation.name()));
            }
        }
        Ok(())
    }

    pub fn can_conflict(&mut self, relations: &[Named]) -> Result<bool> {
        let mut found = false;
        for &named in relations {
            found |= !matches!(self.standing(named)?, Standing::Clean(_));
        }
        Ok(found)
    }

    pub fn standing(&mut self, named: Named) -> Result<Standing> {
        if let Some(standing) = self.standings.get(&named) {
            return Ok(standing.clone());
        }
        session::check_stack();
        self.host.poll()?;
        let standing = self.find_standing(named)?;
        self.standings.insert(named, standing.clone());
        Ok(standing)
    }

    fn find_standing(&mut self, named: Named) -> Result<Standing> {
        let locked = self.locked[&named.id].clone();
        let relation = locked.relation;
        let lineage = || [&relation].into_iter().chain(&locked.ancestors);
        let given = lineage().find_map(|&holder| self.given_key(holder).transpose()).transpose()?;
        if let (None, Some((_, reads))) = (&given, &locked.view) {
            return Ok(if self.can_conflict(reads)? {
                Standing::OverConflicts
            } else {
                Standing::Clean(None)
            });
        }
        if self.every_fact {
            return self.keyed(named, None, None);
        }
        let key = match given {
            Some(key) => key,
            None => {
                let members = self.members(named);
                let primary = lineage().filter_map(|&holder| primary_key(holder)).next_back();
                let is_parent = relation.kind != Kind::Partitioned && members.len() > 1;
                match primary {
                    Some((key, immediate)) if !immediate || is_parent => key,
                    _ => {
                        self.refuse_keyed_members(relation, &members[1..])?;
                        return Ok(Standing::Clean(primary.map(|(key, _)| key)));
                    }
                }
            }
        };
        let home = home_of(named, &locked, &key)?;
        self.add(vec![home.id])?;
        let mut from_home = lineage().skip_while(|holder| holder.id != home.id);
        let trust = from_home.find_map(|holder| Some((holder, self.declarations.get(&holder.id)?.trust?)));
        let trust = trust.map(|(holder, number)| holder.column_names(&[number])).transpose()?;
        self.keyed(home, Some(key), trust.and_then(|mut names| names.pop()))
    }

    /// The key from the `keys` argument, or else the declared one.
    fn given_key(&self, holder: Relation) -> Result<Option<Key>> {
        if let Some(columns) = self.argument.columns(holder.id) {
            return Ok(Some(Key { holder, columns: columns.to_vec(), origin: Origin::Argument }));
        }
        let declared = self.declarations.get(&holder.id).and_then(|declaration| declaration.key.as_ref());
        declared
            .map(|numbers| {
                Ok(Key { holder, columns: holder.column_names(numbers)?, origin: Origin::Declared })
            })
            .transpose()
    }

    fn refuse_keyed_members(&self, parent: Relation, members: &[Relation]) -> Result<()> {
        for &member in members {
            if self.given_key(member)?.is_some() {
                return Err(Error::unsupported(
                    format!(
                        "reading {}, which has a key, through {}, which has none declared",
                        member.name(),
                        parent.name()
                    ),
                    format!("Declare the key on {} with ocqa.declare_key.", parent.name()),
                ));
            }
        }
        Ok(())
    }

    /// The one description of `home` that all its names in the query share.
    fn keyed(&mut self, home: Named, key: Option<Key>, trust: Option<String>) -> Result<Standing> {
        let members = self.members(home);
        let same = |keyed: &Keyed| keyed.home.id == home.id && keyed.members.len() == members.len();
        match self
            .standings
            .values()
            .find(|standing| matches!(standing, Standing::Keyed(keyed) if same(keyed)))
        {
            Some(known) => Ok(known.clone()),
            None => Ok(Standing::Keyed(Rc::new(Keyed::new(members, key, trust)?))),
        }
    }

    /// Fails if two of the relations seen share rows without sharing their repairs.
    pub fn check_disjoint(&self) -> Result<()> {
        let mut homes: FxHashMap<Oid, &Rc<Keyed>> = FxHashMap::default();
        for standing in self.standings.values() {
            if let Standing::Keyed(keyed) = standing {
                homes.extend(keyed.members.iter().map(|member| (member.id, keyed)));
            }
        }
        for (&named, standing) in &self.standings {
            let shares =
                |keyed: &Rc<Keyed>| matches!(standing, Standing::Keyed(own) if Rc::ptr_eq(own, keyed));
            let members = match standing {
                Standing::Keyed(keyed) => keyed.members.clone(),
                _ => self.members(named),
            };
            if let Some(member) =
                members.iter().find(|member| homes.get(&member.id).is_some_and(|home| !shares(home)))
            {
                return Err(Error::unsupported(
                    format!(
                        "reading the rows of {} both with and without a parent or child table",
                        member.name()
                    ),
                    "Name the parent each time, and choose among its tables with a filter on tableoid.",
                ));
            }
        }
        Ok(())
    }
}

/// The relation whose rows make up the blocks of `named`. For a partition whose blocks may reach into
/// other partitions, that is the table that has the key, on which the partition is then a filter.
fn home_of(named: Named, locked: &Locked, key: &Key) -> Result<Named> {
    let (relation, holder) = (locked.relation, key.holder);
    let above =
        locked.ancestors.iter().position(|ancestor| ancestor.id == holder.id).map_or(0, |place| place + 1);
    if locked.ancestors[..above].iter().all(|ancestor| ancestor.is_partitioned_within(&key.columns)) {
        return Ok(Named { id: named.id, inherit: named.inherit || relation.kind == Kind::Partitioned });
    }
    if relation.has_row_security(None) || holder.has_row_security(None) {
        return Err(Error::unsupported(
            format!(
                "reading partition {} under row security, when its blocks may span partitions",
                relation.name()
            ),
            format!("Query {} with a filter instead.", holder.name()),
        ));
    }
    Ok(Named { id: holder.id, inherit: true })
}

/// The PRIMARY KEY, and whether it is checked row by row.
fn primary_key(holder: Relation) -> Option<(Key, bool)> {
    let index = holder.indexes().into_iter().find(|index| index.is_primary)?;
    Some((
        Key { holder, columns: holder.column_names(&index.columns).ok()?, origin: Origin::PrimaryKey },
        index.is_immediate,
    ))
}
