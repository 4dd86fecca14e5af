//! The rows of a statement over keyed relations, with their presences.

use ocqa_engine::presence::Presence;

use super::state::{Domain, Run, Sink};
use super::table::Steps;
use crate::error::Result;
use crate::load::spool::Spool;
use crate::load::witnesses::identify;
use crate::pg::datum::Row;
use crate::pg::executor::Plan;
use crate::pg::select::Select;
use crate::query::Atom;

impl<'a> Run<'a, '_> {
    /// The first output is the context, and each atom comes with its item. Here `sink` also gets the rows
    /// that no repair has.
    pub(super) fn scan(
        &mut self,
        mut select: Select,
        atoms: &[(usize, Atom)],
        domain: &Domain,
        sink: &mut Sink<'_, 'a>,
    ) -> Result<()> {
        let (types, repairs) = (select.types(), &mut self.repairs);
        let identities =
            identify(&mut select, atoms.iter().map(|(item, atom)| (*item, atom)), self.conflicts)?;
        let (statement, is_wanted) =
            (select.finish()?.returning_sets(), |context: u32| !domain.done[context as usize].get());
        let mut spool = Spool::new(&types, &identities, &is_wanted, self.conflicts)?;
        let mut take = |repairs: &mut _, row: Row<'_>, presence| {
            sink(repairs, row.number(0), row.slice(1..types.len()), presence)
        };
        spool.read(Plan::new(&statement, self.supervision.manner()), &mut |row| {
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
