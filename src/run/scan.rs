//! The rows of a statement over keyed relations, with their presences.

use ocqa_engine::presence::Presence;

use super::state::{Domain, Run, Sink};
use super::table::Steps;
use crate::error::Result;
use crate::load::spool::Spool;
use crate::load::witnesses::{Identity, identify};
use crate::pg::statement::executor::Plan;
use crate::pg::statement::select::{Select, Statement};
use crate::pg::value::row::Row;
use crate::pg::value::types::Type;
use crate::query::Atom;

/// A statement whose first output is the context, and whose last ones say which facts a row rests on.
pub(super) struct Scan {
    pub statement: Statement,
    types: Vec<Type>,
    identities: Vec<Identity>,
}

impl<'a> Run<'a, '_> {
    /// Each atom comes with its item.
    pub(super) fn scan_of(&mut self, mut select: Select, atoms: &[(usize, Atom)]) -> Result<Scan> {
        let types = select.types();
        let identities =
            identify(&mut select, atoms.iter().map(|(item, atom)| (*item, atom)), self.conflicts)?;
        Ok(Scan { statement: select.finish()?.returning_sets(), types, identities })
    }

    /// Here `sink` also gets the rows that no repair has.
    pub(super) fn scan(&mut self, scan: &Scan, domain: &Domain, sink: &mut Sink<'_, 'a>) -> Result<()> {
        let (Scan { statement, types, identities }, repairs) = (scan, &mut self.repairs);
        let is_wanted = |context: u32| !domain.done[context as usize].get();
        let mut spool = Spool::new(types, identities, &is_wanted, self.conflicts)?;
        spool.keeps_order = self.keeps_order;
        let mut take = |repairs: &mut _, row: Row<'_>, presence| {
            sink(repairs, row.number(0), row.slice(1..types.len()), presence)
        };
        spool.read(Plan::cautious(statement, self.function_watch.plan_options()), &mut |row| {
            take(repairs, row, Presence::ALWAYS)
        })?;
        let (store, presences) = spool.finish(repairs, self.request)?;
        let (mut presences, mut steps) = (presences.into_iter(), Steps::new(self.host));
        store.for_each(|row| match presences.next().flatten() {
            Some(presence) => steps.run(|| take(repairs, row, presence)),
            None => Ok(()),
        })
    }
}
