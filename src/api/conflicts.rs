//! `conflicts` and `profile`, which tell how a relation breaks each of its rules.

use std::rc::Rc;

use ocqa_engine::control::filled;
use ocqa_engine::graph::{ComponentId, Keeping};

use super::evaluation::{notice_no_conflicts, open_catalog};
use super::options::{self, Options};
use super::sample::base_standing;
use crate::catalog::rule::Rule;
use crate::catalog::{Consistency, Keyed};
use crate::error::Result;
use crate::host::Host;
use crate::load::ledger::Ledger;
use crate::pg::catalog::relation::Relation;
use crate::pg::function::call::{Call, Reply};
use crate::pg::statement::executor::{Plan, PlanOptions};
use crate::pg::statement::select::Select;
use crate::pg::value::row::Row;
use crate::pg::value::{Held, Owned};
use crate::pg::{self, check_interrupts};
use crate::values::{Fingerprint, Fingerprinter, Interner, RowSet};

/// Shows `visit` all columns of each row of a relation that is `keyed`, or a partition of it.
fn scan(
    relation: Relation,
    keyed: &Keyed,
    host: &Host,
    visit: impl FnMut(Row<'_>) -> Result<()>,
) -> Result<()> {
    let mut select = Select::new();
    let item = keyed.add_to(&mut select, relation, true, None);
    select.output(keyed.columns_of(relation, item));
    Plan::new(&select.finish()?, PlanOptions::default()).for_each(host, visit)
}

/// The conflicts under one rule, and for each component whether it has a row of `relation`.
fn under<'a>(
    rule: &Rule,
    relation: Relation,
    keyed: &Keyed,
    host: &'a Host,
) -> Result<(Ledger<'a>, Vec<bool>)> {
    keyed.check_readable()?;
    let mut ledger = Ledger::new(host, Rc::new(keyed.under(rule)), 0, 0, Keeping::Best)?;
    ledger.read_all()?;
    let mut wanted = filled(relation.id == keyed.home.id, ledger.graph().component_count(), host)?;
    if relation.id != keyed.home.id {
        scan(relation, keyed, host, |row| {
            if let Some(component) = ledger.fact_of(row)?.and_then(|fact| ledger.graph().component_of(fact)) {
                wanted[component.0 as usize] = true;
            }
            Ok(())
        })?;
    }
    Ok((ledger, wanted))
}

/// A component, as `conflicts` shows it.
struct Line {
    rule: usize,
    /// Its place among the rule's keys.
    key: u32,
    facts: usize,
    differs: Vec<bool>,
}

/// Adds the lines of the wanted components, and returns their keys. Where the rows of one have different
/// keys, that of its least label stands for them.
fn describe(
    ledger: &mut Ledger<'_>,
    wanted: &[bool],
    rule: usize,
    lines: &mut Vec<Line>,
    host: &Host,
) -> Result<RowSet> {
    let (keyed, graph) = (ledger.keyed.clone(), ledger.graph());
    let (mut line_of, mut leaders) = (filled(None, graph.vertices.len(), host)?, Vec::new());
    let (start, width) = (lines.len(), keyed.columns.len());
    for component in (0..).zip(wanted).filter(|(_, wanted)| **wanted).map(|(number, _)| ComponentId(number)) {
        check_interrupts();
        let vertices = graph.vertices_of(component);
        vertices.iter().for_each(|&vertex| line_of[vertex as usize] = Some(leaders.len()));
        leaders.push(vertices.iter().copied().min_by_key(|&vertex| graph.vertices[vertex as usize].label));
        lines.push(Line { rule, key: 0, facts: vertices.len(), differs: vec![false; width] });
    }
    let encoders = host.equalities.encoders(keyed.columns.iter().map(|column| column.of));
    let mut columns: Vec<_> = encoders.into_iter().map(|encoder| Fingerprinter::new(vec![encoder])).collect();
    let mut first: Vec<Option<Fingerprint>> = filled(None, leaders.len() * width, host)?;
    let mut keys = RowSet::new(host.equalities.encoders(keyed.key_terms().into_iter().map(|(_, of)| of)));
    ledger.for_each_fact(
        |fact| line_of[fact as usize].is_some(),
        |fact, key, row| {
            let Some(place) = line_of[fact as usize] else { return Ok(()) };
            let line = &mut lines[start + place];
            for (column, fingerprinter) in columns.iter_mut().enumerate() {
                let value = fingerprinter.of(row.slice(column..column + 1), host)?;
                line.differs[column] |= *first[place * width + column].get_or_insert(value) != value;
            }
            if leaders[place] == Some(fact) {
                line.key = keys.intern(key, host)?;
            }
            Ok(())
        },
    )?;
    Ok(keys)
}

pub fn conflicts(call: &Call, host: &Host) -> Result<Reply> {
    let (options, mut results) =
        (Options { keys: options::keys(call, 1)?, ..Options::seeded(Some(0)) }, call.result_set()?);
    let id = options::required("relation", call.oid(0))?;
    let (mut catalog, _) = open_catalog(host, &options, &[id], None)?;
    let relation = catalog.relation(id);
    let keyed = match base_standing(relation, &mut catalog)? {
        Consistency::Keyed(keyed) => keyed,
        Consistency::Clean(None) => {
            pg::warning(
                &format!(
                    "no row of {} can have conflicts, as it has neither a rule nor a PRIMARY KEY",
                    relation.name()
                ),
                Some("Declare one with ocqa.declare_key or ocqa.declare_rule."),
            );
            return Ok(Reply::Nothing);
        }
        _ => return Ok(Reply::Nothing),
    };
    let (mut lines, mut keys, mut writers, mut has_copies) = (Vec::new(), Vec::new(), Vec::new(), false);
    for (number, rule) in keyed.rules().iter().enumerate() {
        let (mut ledger, wanted) = under(rule, relation, &keyed, host)?;
        keys.push(describe(&mut ledger, &wanted, number, &mut lines, host)?);
        writers.push(ledger.keyed.key_writer());
        has_copies |= ledger.has_copies();
    }
    catalog.check_unchanged()?;
    if has_copies {
        pg::notice(
            &format!(
                "some rows of {} repeat another whole, which is no conflict but stops a unique index",
                keyed.home.name()
            ),
            Some("ocqa.profile counts them, and ocqa.best_repair returns each once."),
        );
    }

    lines.sort_unstable_by_key(|line| {
        check_interrupts();
        (std::cmp::Reverse(line.facts), line.rule, keys[line.rule].encodings().get(line.key))
    });
    for line in lines {
        let differing = keyed.columns.iter().zip(line.differs).filter(|(_, differs)| *differs);
        let differing: Vec<String> = differing.map(|(column, _)| column.name.clone()).collect();
        results.push(|| {
            let key = writers[line.rule].object(keys[line.rule].row(line.key).iter());
            [key, Held::from(line.facts as i64), Owned::texts(&differing)].map(Some)
        });
    }
    Ok(Reply::Nothing)
}

/// `profile` for one relation.
pub fn profile(call: &Call, host: &Host) -> Result<Reply> {
    let (options, mut results) = (Options::seeded(Some(0)), call.result_set()?);
    let id = options::required("relation", call.oid(0))?;
    let (mut catalog, _) = open_catalog(host, &options, &[id], None)?;
    let relation = catalog.relation(id);
    let (mut rows, mut copies, mut lines) = (0, 0, Vec::new());
    match base_standing(relation, &mut catalog)? {
        Consistency::Keyed(keyed) => {
            for rule in keyed.rules() {
                let (ledger, wanted) = under(rule, relation, &keyed, host)?;
                let components = (0..).zip(wanted).filter(|(_, wanted)| *wanted);
                let sizes: Vec<usize> = components
                    .map(|(number, _)| ledger.graph().vertices_of(ComponentId(number)).len())
                    .collect();
                lines.push((
                    rule.name.clone(),
                    [sizes.iter().sum(), sizes.len(), sizes.iter().copied().max().unwrap_or(0)],
                ));
            }
            let encoders = host.equalities.encoders(keyed.columns.iter().map(|column| column.of));
            let (mut fingerprinter, mut seen) = (Fingerprinter::new(encoders), Interner::default());
            scan(relation, &keyed, host, |row| {
                rows += 1;
                copies += usize::from(!seen.intern(fingerprinter.of(row, host)?, host)?.1);
                Ok(())
            })?;
        }
        Consistency::Clean(Some(key)) => {
            let mut select = Select::new();
            select.relation(relation, true, None);
            Plan::new(&select.finish()?, PlanOptions::default()).for_each(host, |_| {
                rows += 1;
                Ok(())
            })?;
            lines.push((key.name, [0; 3]));
        }
        _ => notice_no_conflicts(&format!("no row of {}", relation.name())),
    }
    catalog.check_unchanged()?;
    for (name, counts) in lines {
        let counts = [rows, copies].into_iter().chain(counts).map(|count| Held::from(count as i64));
        results.push(|| [Held::from(id), Owned::text(&name)].into_iter().chain(counts).map(Some));
    }
    Ok(Reply::Nothing)
}
