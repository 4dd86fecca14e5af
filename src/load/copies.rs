//! Copies that no key leads to.
//!
//! A repair has one row for equal rows under a UNIQUE or EXCLUDE rule, and under `subsets`. Most such
//! copies crowd their key. Those that do not, because of a NULL or an empty range, are *loose*.

use super::addresses::address;
use super::facts::matches_copies;
use super::lookup::Lookup;
use crate::catalog::{Keyed, Locator};
use crate::error::Result;
use crate::host::Host;
use crate::pg::ast::condition;
use crate::pg::ast::expr::Expr;
use crate::values::{Fingerprint, Fingerprinter, Interner};

/// Holds for a row that appears once in a repair.
fn merges(keyed: &Keyed, columns: &[Expr]) -> Expr {
    match keyed.has_rules() {
        true => condition::any(
            &keyed.rules().iter().filter_map(|rule| rule.merges_copies(columns)).collect::<Vec<_>>(),
        ),
        false => condition::all(&[]),
    }
}

/// True for a loose row, and else false.
pub fn is_loose(keyed: &Keyed, columns: &[Expr]) -> Expr {
    if let [rule] = keyed.rules()
        && rule.plain_key().is_some()
        && !rule.nulls_match()
    {
        // An index, or another server, can evaluate this form.
        return condition::any(
            &rule.key_of(columns).into_iter().map(|term| condition::nullness(term, true)).collect::<Vec<_>>(),
        );
    }
    condition::all(&[
        condition::truth(merges(keyed, columns), true),
        condition::truth(matches_copies(keyed, columns), false),
    ])
}

fn fingerprinter(keyed: &Keyed, host: &Host) -> Fingerprinter {
    Fingerprinter::new(host.equalities.encoders(keyed.columns.iter().map(|column| column.of)))
}

/// The addresses of the loose rows that repeat an earlier one, or their fingerprints if they have none.
pub fn loose(keyed: &Keyed, lookup: &Lookup<'_>, host: &Host) -> Result<Interner<Fingerprint>> {
    let (mut fingerprinter, width) = (fingerprinter(keyed, host), keyed.columns.len());
    let (mut seen, mut later) = (Interner::default(), Interner::default());
    let outputs = |item, columns: &[Expr]| [columns, &keyed.address_of(item)].concat();
    lookup.scan_where(
        |columns| vec![is_loose(keyed, columns)],
        outputs,
        |row| {
            let fingerprint = fingerprinter.of(row.slice(0..width), host)?;
            if !seen.intern(fingerprint, host)?.1 {
                let has_address = keyed.locator != Locator::AllColumns;
                later.intern(if has_address { address(row.slice(width..)) } else { fingerprint }, host)?;
            }
            Ok(())
        },
    )?;
    Ok(later)
}

/// Makes later statements read the relation without the copies that a repair merges.
pub fn set_aside_merged(keyed: &Keyed, host: &Host) -> Result<()> {
    let (mut fingerprinter, width, mut seen) =
        (fingerprinter(keyed, host), keyed.columns.len(), Interner::default());
    keyed.set_aside(
        host,
        |columns| vec![condition::truth(merges(keyed, columns), true)],
        |row| Ok(!row.is_true(width) || seen.intern(fingerprinter.of(row.slice(0..width), host)?, host)?.1),
    )
}
