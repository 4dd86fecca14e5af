//! A query as it stands, with its views over conflicts expanded, so that it can be run on one repair.

use ocqa_engine::control::Control;

use super::{Atom, Source, refuse};
use crate::catalog::{Catalog, Consistency};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::parse::{MAX_TABLES, too_many_tables};
use crate::pg::ast::query::{Part, Query};
use crate::pg::rewrite::repaired::Scan;

pub struct WholeQuery {
    pub query: Query,
    /// Its scans of keyed relations.
    pub scans: Vec<(Scan, Atom)>,
}

impl WholeQuery {
    pub fn new(query: Query, catalog: &mut Catalog<'_>, host: &Host) -> Result<Self> {
        let query = query.copy();
        loop {
            query.for_each_part(&mut |part| {
                if let Part::Query(level) = part { level.drop_unread_withs() } else { Ok(()) }
            })?;
            let (all, mut scans, mut expanded) = (query.scans()?, Vec::new(), false);
            if all.len() > MAX_TABLES {
                return Err(too_many_tables());
            }
            for scan in all {
                host.poll()?;
                let (relation, inherit) = (catalog.relation(scan.named.id), scan.named.inherit);
                match catalog.consistency(scan.named)? {
                    Consistency::Clean(_) => {}
                    Consistency::OverConflicts => {
                        scan.replace(refuse::expanded_view(relation, catalog)?, relation.is_barrier());
                        expanded = true;
                    }
                    Consistency::Keyed(keyed) => {
                        scan.system_columns
                            .iter()
                            .try_for_each(|&number| refuse::system_column(&relation.name(), number))?;
                        if !scan.system_columns.is_empty() && !keyed.has_addresses() {
                            return Err(Error::unsupported(
                                format!(
                                    "tableoid of {} in a query that runs once for each repair",
                                    relation.name()
                                ),
                                "Filter on the partition key instead.",
                            ));
                        }
                        scans.push((
                            scan,
                            Atom::new(relation.name(), Source::Keyed { relation, inherit, keyed }),
                        ));
                    }
                }
            }
            if !expanded {
                return Ok(Self { query, scans });
            }
        }
    }
}
