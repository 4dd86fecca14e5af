//! INTERSECT, EXCEPT and DISTINCT ON.

use std::rc::Rc;

use ocqa_engine::presence::{Mask, Prefixes, Presence, Tally};

use super::gaps::{GapIndex, Gaps};
use super::spellings::Spellings;
use super::state::{Domain, Run, Sink};
use super::table::{Sorter, Steps, Table};
use crate::error::Result;
use crate::pg::ast::clauses::SetOperator;
use crate::query::operators::{Node, Ranking};

impl<'a> Run<'a, '_> {
    pub(super) fn set(
        &mut self,
        operator: SetOperator,
        all: bool,
        sides: &[Rc<Node>; 2],
        domain: &Domain,
        sink: &mut Sink<'_, 'a>,
    ) -> Result<Gaps> {
        let (host, mut table) = (self.host, Table::new(sides[0].types()));
        self.append(&mut table, &sides[0], domain)?;
        let first_right = table.numbers().end;
        self.append(&mut table, &sides[1], domain)?;
        let keys: Vec<usize> = (0..table.types.len()).collect();
        let (groups, mut steps) = (table.by_columns(&keys, host)?, Steps::new(host));
        let mut gaps = GapIndex::new(&table.gaps, &keys, &table.types, host);
        let mut spellings = Spellings::new(&table.types, host);
        for (group, rows) in groups.iter().enumerate().filter(|(_, rows)| rows[0] < first_right) {
            let (context, row) = (table.context(rows[0]), table.row(rows[0]));
            let unseen = steps.run(|| gaps.touches(context, row))?.then_some(Presence::UNSEEN);
            let (left, right) = rows.split_at(rows.partition_point(|&row| row < first_right));
            for &own in left {
                steps.run(|| spellings.note(group, row, table.row(own), table.presence(own), host))?;
            }
            let [left, right] = [left, right]
                .map(|rows| table.presences_of(rows).into_iter().chain(unseen).collect::<Vec<_>>());
            let copies = match all {
                true => self.copies(operator, [&left, &right], groups.len())?,
                false => {
                    let (left, right) = (self.repairs.or(left)?, self.repairs.or(right)?);
                    vec![
                        self.repairs
                            .and([left, if operator == SetOperator::Except { !right } else { right }])?,
                    ]
                }
            };
            for presence in copies.into_iter().filter(|&presence| presence != Presence::NEVER) {
                steps.run(|| {
                    spellings.for_each(group, row, presence, &mut self.repairs, |repairs, row, presence| {
                        sink(repairs, context, row, presence)
                    })
                })?;
            }
        }
        Ok(table.gaps)
    }

    /// The presence of the first copy of a row under INTERSECT ALL or EXCEPT ALL, of the second, and so on.
    fn copies(
        &mut self,
        operator: SetOperator,
        sides: [&[Presence]; 2],
        groups: usize,
    ) -> Result<Vec<Presence>> {
        let mut cases = self.repairs.cases(&sides.concat(), groups)?;
        let mut counts = [Tally::new(cases.count(), self.host)?, Tally::new(cases.count(), self.host)?];
        for (count, side) in counts.iter_mut().zip(sides) {
            side.iter()
                .try_for_each(|&row| self.repairs.mask(&mut cases, row).map(|mask| count.add(&mask, 1)))?;
        }
        let left_over = |case: usize| match operator {
            SetOperator::Except => counts[0].get(case) - counts[1].get(case),
            _ => counts[0].get(case).min(counts[1].get(case)),
        };
        let (mut copies, mut last) = (Vec::new(), None::<(Mask, Presence)>);
        for copy in 1..=sides[0].len() as i64 {
            let mut mask = Mask::none(cases.count());
            (0..cases.count()).filter(|&case| left_over(case) >= copy).for_each(|case| mask.set(case));
            let presence = match last.filter(|last| last.0 == mask) {
                Some((_, presence)) => presence,
                None => self.repairs.event(&cases, &mask)?,
            };
            crate::pg::check_interrupts();
            copies.push(presence);
            last = Some((mask, presence));
        }
        Ok(copies)
    }

    /// A row is first where none before it is present.
    pub(super) fn first(
        &mut self,
        input: &Node,
        keys: &[usize],
        ranking: &Ranking,
        domain: &Domain,
        sink: &mut Sink<'_, 'a>,
    ) -> Result<Gaps> {
        let (host, table) = (self.host, self.ranked_table(input, ranking, domain)?);
        let (sorter, mut steps) = (Sorter::new(&table, ranking, host)?, Steps::new(host));
        let (mut gaps, repairs) = (GapIndex::new(&table.gaps, keys, &table.types, host), &mut self.repairs);
        for rows in table.by_columns(keys, host)?.iter() {
            let (context, mut rows) = (table.context(rows[0]), rows.to_vec());
            let lacking = steps.run(|| gaps.touches(context, table.row(rows[0])))?;
            let (unseen, mut before) =
                (if lacking { Presence::UNSEEN } else { Presence::NEVER }, Prefixes::default());
            rows.sort_unstable_by(|&left, &right| sorter.compare(left, right));
            for (place, row) in rows.into_iter().enumerate() {
                let (own, earlier) = (table.presence(row), repairs.prefix(&before, place)?);
                let presence = repairs.and([own, !earlier, !unseen])?;
                if presence != Presence::NEVER {
                    steps.run(|| sink(repairs, context, table.row(row), presence))?;
                }
                if own == Presence::ALWAYS {
                    break;
                }
                repairs.append(&mut before, own)?;
            }
        }
        Ok(table.gaps.clone())
    }
}
