//! LIMIT and OFFSET: a walk along the sort order, with a count of rows for each case.
//!
//! The walk ends once every case has its rows. So only the conflicts near the top decide whether the
//! result is exact, and only those rows are sorted.

use ocqa_engine::control::{Control, filled, push};
use ocqa_engine::presence::{Cases, Mask, Presence};

use super::gaps::Gaps;
use super::repairs::Repairs;
use super::state::{Domain, Run, Sink};
use super::table::{Sorter, Steps, Table};
use crate::error::Result;
use crate::host::Host;
use crate::query::operators::Limit;

/// The rows of one context, sorted as far as they were asked for.
struct Walk<'w> {
    limit: &'w Limit,
    table: &'w Table,
    sorter: &'w Sorter<'w>,
    rows: Vec<u32>,
    sorted: usize,
    host: &'w Host,
}

/// The rows that some case keeps, each with those cases, or with `None` if it is kept wherever it is present.
type Kept = Vec<(u32, Option<Mask>)>;

impl<'a> Run<'a, '_> {
    pub(super) fn limit(&mut self, limit: &Limit, domain: &Domain, sink: &mut Sink<'_, 'a>) -> Result<Gaps> {
        let (host, table) = (self.host, self.ranked_table(&limit.input, &limit.ranking, domain)?);
        let (sorter, lacking) =
            (Sorter::new(&table, &limit.ranking, host)?, table.gaps.contexts(domain.len()));
        let (mut gaps, mut steps, repairs) = (Gaps::default(), Steps::new(host), &mut self.repairs);
        let (contexts, most) = (table.by_context(domain.len(), host)?, repairs.most_cases(domain.len()));
        for (context, rows) in (0..).zip(contexts.iter()).filter(|_| limit.count > 0) {
            let mut walk =
                Walk { limit, table: &table, sorter: &sorter, rows: rows.to_vec(), sorted: 0, host };
            let exact = if lacking[context as usize] { None } else { walk.exactly(repairs, most)? };
            let (cases, kept) = match exact {
                Some(exact) => exact,
                None => {
                    gaps.add_all(Some(context));
                    let mut cases = repairs.drawn(&table.presences_of(rows))?;
                    let kept = walk.over(repairs, &mut cases, rows.len())?.expect("the walk passed all rows");
                    (cases, kept)
                }
            };
            for (row, mask) in kept {
                let own = table.presence(row);
                let presence = match mask {
                    Some(mask) => repairs.event(&cases, &mask)?,
                    None if lacking[context as usize] => repairs.and([own, !Presence::UNSEEN])?,
                    None => own,
                };
                steps.run(|| sink(repairs, context, table.row(row), presence))?;
            }
        }
        Ok(gaps)
    }
}

impl Walk<'_> {
    /// The first `len` rows.
    fn prefix(&mut self, len: usize) -> &[u32] {
        if len > self.sorted {
            let more = (len.max(8 * self.sorted).max(1024)).min(self.rows.len()) - self.sorted;
            let (rest, compare) =
                (&mut self.rows[self.sorted..], |left: &u32, right: &u32| self.sorter.compare(*left, *right));
            if more < rest.len() {
                rest.select_nth_unstable_by(more, compare);
            }
            rest[..more].sort_unstable_by(compare);
            self.sorted += more;
        }
        &self.rows[..len]
    }

    /// The walk over all cases, if it ends within a prefix that has at most `most` of them.
    fn exactly(&mut self, repairs: &mut Repairs<'_>, most: usize) -> Result<Option<(Cases, Kept)>> {
        let (table, all) = (self.table, self.rows.len());
        if all == 0 || (self.limit.offset == 0 && self.limit.count >= all as u64) {
            let none = repairs.exact_cases(&[], most)?.expect("no presence has one case");
            return Ok(Some((none, self.rows.iter().map(|&row| (row, None)).collect())));
        }
        // The prefix doubles until it has too many cases, and is then bisected.
        let (mut short, mut long) = (0, all + 1);
        while short + 1 < long {
            let len = if long > all { (2 * short).max(8).min(all) } else { (short + long) / 2 };
            match repairs.exact_cases(&table.presences_of(self.prefix(len)), most)? {
                None => long = len,
                Some(mut cases) => match self.over(repairs, &mut cases, len)? {
                    Some(kept) => return Ok(Some((cases, kept))),
                    None => short = len,
                },
            }
        }
        Ok(None)
    }

    /// The rows that the cases keep, or `None` if that takes more than the first `len`.
    fn over(&mut self, repairs: &mut Repairs<'_>, cases: &mut Cases, len: usize) -> Result<Option<Kept>> {
        let (offset, end) = (self.limit.offset, self.limit.offset.saturating_add(self.limit.count));
        // A case has had the certain rows so far, and its own count of the others.
        let (mut certain, mut counts) = (0, filled(0u64, cases.count(), self.host)?);
        let (mut open, mut kept) = (cases.all().clone(), Kept::new());
        for place in 0..self.rows.len() {
            let row = self.prefix(place + 1)[place];
            let tied =
                self.limit.with_ties && place > 0 && self.sorter.by_keys(self.rows[place - 1], row).is_eq();
            let may_be_full = place as u64 >= end;
            if may_be_full && !tied {
                open = those(&open, cases.count(), |case| certain + counts[case] < end);
                if open.is_empty() {
                    break;
                }
            }
            if place == len {
                return Ok(None);
            }
            let presence = self.table.presence(row);
            let mut mask = repairs.mask(cases, presence)?;
            mask.and(&open);
            if certain >= offset && !may_be_full {
                push(&mut kept, (row, None), self.host)?;
            } else if place as u64 >= offset {
                let own = if certain >= offset {
                    mask.clone()
                } else {
                    those(&mask, cases.count(), |case| certain + counts[case] >= offset)
                };
                if !own.is_empty() {
                    push(&mut kept, (row, Some(own)), self.host)?;
                }
            }
            match presence {
                Presence::ALWAYS => certain += 1,
                _ => mask.for_each(|case| counts[case] += 1),
            }
            if place % 256 == 255 {
                self.host.poll()?;
            }
        }
        Ok(Some(kept))
    }
}

/// The cases of a mask that pass a test.
fn those(mask: &Mask, count: usize, test: impl Fn(usize) -> bool) -> Mask {
    let mut passing = Mask::none(count);
    mask.for_each(|case| {
        if test(case) {
            passing.set(case);
        }
    });
    passing
}
