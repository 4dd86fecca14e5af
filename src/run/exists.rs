//! Where a subquery has a row.

use ocqa_engine::control::{Ticker, filled, push};
use ocqa_engine::presence::Presence;

use super::gaps::Gaps;
use super::join::{Stored, add_atoms, add_contexts};
use super::state::{Domain, Run, Sink};
use super::table::Groups;
use crate::error::Result;
use crate::pg::statement::executor::Plan;
use crate::pg::statement::select::Select;
use crate::query::operators::{Join, Node, Operator};

/// The first look takes about this many rows, but from 2 to 256 for each context.
const FIRST_ROWS: usize = 1 << 10;
/// Without an index, it may cost this multiple of the whole join if no context has a row.
const WORST_COST: f64 = 4.0;

impl<'a> Run<'a, '_> {
    /// For each context, where there is a row without NULL, and where there is one with.
    pub(super) fn matches(&mut self, inner: &Node, domain: &Domain) -> Result<(Vec<[Presence; 2]>, Gaps)> {
        let (host, mut slots, mut presences) = (self.host, Vec::new(), Vec::new());
        let sink: &mut Sink<'_, 'a> = &mut |_, context, row, presence| {
            let done = &domain.done[context as usize];
            if !done.get() {
                done.set(presence == Presence::ALWAYS && !row.has_null());
                push(&mut slots, 2 * context + u32::from(row.has_null()), host)?;
                push(&mut presences, presence, host)?;
            }
            Ok(())
        };
        if let Operator::Join(join) = &inner.operator
            && join.inputs.is_empty()
            && !domain.is_done()
        {
            self.first_look(join, domain, sink)?;
        }
        let gaps = if domain.is_done() { Gaps::default() } else { self.rows(inner, domain, sink)? };
        let (groups, mut ticker) = (Groups::new(&slots, 2 * domain.len(), host)?, Ticker::new(host));
        let mut matches = filled([Presence::NEVER; 2], domain.len(), host)?;
        for (slot, rows) in matches.as_flattened_mut().iter_mut().zip(groups.iter()) {
            ticker.tick(1 + rows.len())?;
            *slot = self.repairs.or(rows.iter().map(|&row| presences[row as usize]))?;
        }
        Ok((matches, gaps))
    }

    /// Shows `sink` a few rows of each context, if that is cheap. Most contexts are then done: they have a
    /// certain row, or no more rows.
    fn first_look(&mut self, join: &Join, domain: &Domain, sink: &mut Sink<'_, 'a>) -> Result<()> {
        let (mut select, mut stored) = (Select::new(), Stored::default());
        let context = add_contexts(&mut select, domain, &mut stored)?;
        select.output([context]);
        let atoms = add_atoms(&mut select, join, &join.outputs, &stored)?;
        let (mut scan, plan_options) = (self.scan_of(select, &atoms)?, self.function_watch.plan_options());
        let (count, contexts) = ((FIRST_ROWS / domain.len()).clamp(2, 256) as u16, domain.len() as f64);
        let (rows, cost) = {
            let whole = Plan::new(&scan.statement, plan_options);
            (whole.estimated_rows(), whole.cost())
        };
        if rows < 2.0 * f64::from(count) * contexts {
            return Ok(());
        }
        scan.statement = scan.statement.first_for_each(count, domain.store()?)?;
        let is_cheap = |(each, indexed): (f64, bool)| indexed || each * contexts <= WORST_COST * cost;
        if !Plan::new(&scan.statement, plan_options).under_limit().is_some_and(is_cheap) {
            return Ok(());
        }
        let mut seen = filled(0u16, domain.len(), self.host)?;
        self.scan(&scan, domain, &mut |repairs, context, row, presence| {
            seen[context as usize] += 1;
            if presence == Presence::NEVER { Ok(()) } else { sink(repairs, context, row, presence) }
        })?;
        domain.done.iter().zip(seen).filter(|&(_, seen)| seen < count).for_each(|(done, _)| done.set(true));
        Ok(())
    }
}
