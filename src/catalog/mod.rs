//! The relations of a call: their locks, their rules, and whether they can have conflicts.

mod argument;
mod declared;
mod keyed;
pub mod rule;
pub mod syntax;
mod tokens;

use std::rc::Rc;

use ocqa_engine::control::Control;
use pgrx::PgSqlErrorCode;
use rustc_hash::{FxHashMap, FxHashSet};

pub use argument::KeysArgument;
pub use declared::check_updated;
pub use keyed::{Keyed, Locator, Origin, Regime};

use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::Oid;
use crate::pg::ast::entry::Named;
use crate::pg::ast::query::Query;
use crate::pg::catalog::partition;
use crate::pg::catalog::relation::{Index, Kind, Relation};
use crate::pg::ffi::session;
use crate::pg::ffi::snapshot::OtherSnapshot;
use crate::pg::rewrite::varying;
use crate::settings;
use declared::Declarations;
use rule::{Form, Rule};

/// A PRIMARY KEY that PostgreSQL enforces.
#[derive(Clone)]
pub struct Key {
    pub name: String,
    pub columns: Vec<String>,
}

#[derive(Clone)]
pub enum Consistency {
    /// The same in every repair: it has no key, or one that PostgreSQL enforces.
    Clean(Option<Key>),
    Keyed(Rc<Keyed>),
    /// A view with no key of its own, over relations that can conflict.
    OverConflicts,
}

struct Locked {
    relation: Relation,
    descendants: Vec<Relation>,
    /// Not locked themselves.
    ancestors: Vec<Relation>,
    /// For a view: its definition, and the relations that it names.
    view: Option<(Query, Vec<Named>)>,
}

impl Locked {
    /// The relations that it may take declarations from, nearest first.
    fn lineage(&self) -> impl Iterator<Item = Relation> + '_ {
        [self.relation].into_iter().chain(self.ancestors.iter().copied())
    }
}

pub struct Catalog<'a> {
    host: &'a Host,
    argument: &'a KeysArgument,
    /// Under `subsets`, keys are ignored and every fact of every relation may go.
    every_fact: bool,
    /// Whether the semantics is `weights`.
    pub weighted: bool,
    /// False where the call only looks at its query, and reads no row.
    pub running: bool,
    locked: FxHashMap<Oid, Rc<Locked>>,
    /// The relations that came to light later, as those that a function reads do. They need no key.
    incidental: FxHashSet<Oid>,
    declarations: Declarations,
    standings: FxHashMap<Named, Consistency>,
    snapshot: Option<OtherSnapshot>,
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
            weighted: false,
            running: true,
            locked: FxHashMap::default(),
            incidental: FxHashSet::default(),
            declarations: Declarations::default(),
            standings: FxHashMap::default(),
            snapshot: None,
        };
        let added = catalog.lock(relations)?;
        // A plain query takes its snapshot after its locks. Ours is older, and a table that was
        // truncated or rewritten since would look empty in it.
        if added.iter().any(|relation| relation.is_newer_than_snapshot()) {
            catalog.snapshot = Some(OtherSnapshot::fresh());
        }
        catalog.declarations.read(&added, host)?;
        Ok(catalog)
    }

    /// Takes in relations that came to light later.
    pub fn add(&mut self, relations: Vec<Oid>) -> Result<()> {
        self.incidental.extend(&relations);
        let added = self.lock(relations)?;
        self.incidental.extend(added.iter().map(|relation| relation.id));
        self.declarations.read(&added, self.host)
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
            let (descendants, ancestors) = (relation.descendants()?, relation.ancestors());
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
            found |= !matches!(self.consistency(named)?, Consistency::Clean(_));
        }
        Ok(found)
    }

    pub fn consistency(&mut self, named: Named) -> Result<Consistency> {
        if let Some(consistency) = self.standings.get(&named) {
            return Ok(consistency.clone());
        }
        session::check_stack();
        self.host.poll()?;
        let consistency = self.find_standing(named)?;
        self.standings.insert(named, consistency.clone());
        Ok(consistency)
    }

    fn find_standing(&mut self, named: Named) -> Result<Consistency> {
        let locked = self.locked[&named.id].clone();
        let relation = locked.relation;
        let given = self.given_rules(&locked)?;
        let is_waived = given.as_ref().is_some_and(|(_, _, rules)| rules.is_empty());
        let given = given.filter(|_| !is_waived);
        if let (None, Some((_, reads))) = (&given, &locked.view) {
            return Ok(if self.can_conflict(reads)? {
                Consistency::OverConflicts
            } else {
                Consistency::Clean(None)
            });
        }
        let (holder, origin, rules) = match given {
            _ if self.every_fact => (relation, Origin::Declared, Vec::new()),
            Some(given) => given,
            None => {
                let members = self.members(named);
                let is_parent = relation.kind != Kind::Partitioned && members.len() > 1;
                match primary_key(relation) {
                    Some((key, index)) if !index.is_immediate || is_parent => {
                        let rule =
                            Rule::of_key(&key.name, &key.columns, &relation.columns(), &relation.name())?;
                        (relation, Origin::PrimaryKey, vec![rule])
                    }
                    primary => {
                        self.refuse_keyed_members(relation, &members[1..])?;
                        if primary.is_none() && !is_waived {
                            self.check_key_required(relation)?;
                        }
                        return Ok(Consistency::Clean(primary.map(|(key, _)| key)));
                    }
                }
            }
        };
        let home = if rules.is_empty() { named } else { home_of(named, &locked, holder, &rules)? };
        self.add(vec![home.id])?;
        let regime = self.regime(home.id, holder, origin, rules)?;
        let keyed = self.keyed(home, regime)?;
        keyed.is_read_in_part.set(keyed.is_read_in_part.get() || home.id != named.id);
        Ok(Consistency::Keyed(keyed))
    }

    /// The rules from the `keys` argument, or else the declared ones, of the nearest relation that has either.
    fn given_rules(&self, locked: &Locked) -> Result<Option<(Relation, Origin, Vec<Rule>)>> {
        for holder in locked.lineage() {
            if let Some(rules) = self.argument.of(holder.id).and_then(|given| given.rules.clone()) {
                return Ok(Some((holder, Origin::Argument, rules)));
            } else if self.declarations.has_rules(holder) {
                return Ok(Some((
                    holder,
                    Origin::Declared,
                    self.declarations.rules(holder, locked.relation)?,
                )));
            }
        }
        Ok(None)
    }

    /// Adds to rules the nearest priority, trust and weight.
    fn regime(&self, home: Oid, holder: Relation, origin: Origin, rules: Vec<Rule>) -> Result<Regime> {
        let locked = &self.locked[&home];
        let (mut priority, mut trust, mut weight) = (None, None, None);
        for source in locked.lineage() {
            let given = self.argument.of(source.id);
            priority = priority.or_else(|| given?.priority.clone());
            if priority.is_none() && !rules.is_empty() {
                priority = self.declarations.priority(source, locked.relation)?.map(Some);
            }
            weight = weight
                .or_else(|| given?.weight.clone())
                .or(self.declarations.column(source, "weight")?.map(Some));
            trust = trust.or(self.declarations.column(source, "trust")?);
        }
        let priority = priority.flatten().filter(|_| !rules.is_empty());
        if priority.is_some() && !matches!(rules[..], [Rule { form: Form::Unique { .. }, .. }]) {
            return Err(Error::unsupported(
                format!("a priority on {}, whose rules are not one UNIQUE rule", locked.relation.name()),
                r#"Forget it with ocqa.declare_priority and NULL, or for one call with "priority": null in keys."#,
            ));
        }
        Ok(Regime { holder, origin, rules, priority, trust, weight: weight.flatten() })
    }

    /// The names of the rules in force on a relation, then `priority` and `weight` if it has those; or
    /// else `primary key` if it has that.
    pub fn rule_names(&mut self, named: Named) -> Result<Vec<String>> {
        let locked = &self.locked[&named.id];
        let Some((holder, origin, rules)) = self.given_rules(locked)?.filter(|given| !given.2.is_empty())
        else {
            return Ok(primary_key(locked.relation).map(|_| "primary key".to_owned()).into_iter().collect());
        };
        let regime = self.regime(named.id, holder, origin, rules)?;
        let others = [regime.priority.map(|_| "priority"), regime.weight.map(|_| "weight")];
        Ok(regime
            .rules
            .into_iter()
            .map(|rule| rule.name)
            .chain(others.into_iter().flatten().map(str::to_owned))
            .collect())
    }

    fn check_key_required(&self, relation: Relation) -> Result<()> {
        if !settings::REQUIRE_KEYS.get() || self.incidental.contains(&relation.id) {
            return Ok(());
        }
        let message =
            format!("{} has neither a rule nor a PRIMARY KEY, and ocqa.require_keys is on", relation.name());
        Err(Error::new(PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
            .hint("Declare one with ocqa.declare_key or ocqa.declare_rule. A table that was dropped and made again has lost its rules."))
    }

    fn refuse_keyed_members(&self, parent: Relation, members: &[Relation]) -> Result<()> {
        for &member in members {
            let given = self.argument.of(member.id).and_then(|given| given.rules.as_ref());
            if given.map_or_else(|| self.declarations.has_rules(member), |rules| !rules.is_empty()) {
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
    fn keyed(&mut self, home: Named, regime: Regime) -> Result<Rc<Keyed>> {
        let members = self.members(home);
        for consistency in self.standings.values() {
            if let Consistency::Keyed(known) = consistency
                && known.home.id == home.id
                && known.members.len() == members.len()
            {
                return Ok(known.clone());
            }
        }
        let keyed = Rc::new(Keyed::new(members, regime, self.weighted));
        if self.running && self.may_vary(home.id)? && keyed.check_readable().is_ok() {
            keyed.set_aside(self.host, |_| Vec::new(), |_| Ok(true))?;
        }
        Ok(keyed)
    }

    /// Whether it is a view that two scans may see different rows of.
    fn may_vary(&self, relation: Oid) -> Result<bool> {
        let (mut waiting, mut seen) = (vec![relation], FxHashSet::default());
        while let Some(id) = waiting.pop() {
            if let Some((definition, reads)) = self.locked[&id].view.as_ref().filter(|_| seen.insert(id)) {
                if varying::may_vary(*definition)? {
                    return Ok(true);
                }
                waiting.extend(reads.iter().map(|named| named.id));
            }
        }
        Ok(false)
    }

    /// Fails if two of the relations seen share rows without sharing their repairs.
    pub fn check_disjoint(&self) -> Result<()> {
        let mut homes: FxHashMap<Oid, &Rc<Keyed>> = FxHashMap::default();
        for consistency in self.standings.values() {
            if let Consistency::Keyed(keyed) = consistency {
                homes.extend(keyed.members.iter().map(|member| (member.id, keyed)));
            }
        }
        for (&named, consistency) in &self.standings {
            let shares =
                |keyed: &Rc<Keyed>| matches!(consistency, Consistency::Keyed(own) if Rc::ptr_eq(own, keyed));
            let members = match consistency {
                Consistency::Keyed(keyed) => keyed.members.clone(),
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
fn home_of(named: Named, locked: &Locked, holder: Relation, rules: &[Rule]) -> Result<Named> {
    let relation = locked.relation;
    let above =
        locked.ancestors.iter().position(|ancestor| ancestor.id == holder.id).map_or(0, |place| place + 1);
    let keeps_rivals_together = |divider: partition::Divider| {
        let column = divider.column.filter(|_| divider.respects_equality);
        column.is_some_and(|column| rules.iter().all(|rule| rule.equates(&column.name)))
    };
    if locked.ancestors[..above]
        .iter()
        .flat_map(|&ancestor| partition::dividers(ancestor))
        .all(keeps_rivals_together)
    {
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

/// A partition has its parent's PRIMARY KEY as its own.
fn primary_key(relation: Relation) -> Option<(Key, Index)> {
    let index = relation.indexes().into_iter().find(|index| index.is_primary)?;
    Some((Key { name: index.name.clone(), columns: relation.column_names(&index.columns).ok()? }, index))
}
