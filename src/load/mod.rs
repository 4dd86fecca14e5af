//! Reads the data of a question into a circuit.
//!
//! There are two routes. [`whole`] lets PostgreSQL run the join and lists its witnesses, which costs
//! about what the plain query does. [`bags`] reads one table at a time and joins them along a
//! decomposition, which also serves a join that explodes. Both size a block only when a witness of
//! an answer that is not yet certain touches it.

mod absorption;
mod addresses;
mod atoms;
pub mod bags;
pub mod certain;
mod computed_keys;
mod copies;
pub mod counted;
mod counted_keys;
mod determinants;
mod domains;
mod exclusion;
mod expressions;
mod facts;
pub mod ledger;
mod lookup;
mod on_facts;
mod overlaps;
mod projection;
mod ranking;
mod repeated_keys;
pub mod spool;
pub mod whole;
mod witness_list;
pub mod witnesses;

use std::cell::RefCell;
use std::rc::Rc;

use ocqa_engine::blocks::{Blocks, Census, Presence};
use ocqa_engine::circuit::{Circuit, StateId};
use ocqa_engine::control::{Ticker, push};
use ocqa_engine::graph::Keeping;
use ocqa_engine::request::Semantics;

use crate::catalog::{Catalog, Consistency, Keyed};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::entry::Named;
use crate::pg::statement::executor::PlanOptions;
use crate::pg::{self, Oid};
use crate::query::{Functions, Question};
use crate::values::{Fingerprint, RowSet};
use ledger::{Ledger, RowRef};

/// The answers that have a witness, and the repairs in which each holds.
pub struct Grounding {
    pub answers: RowSet,
    /// For each answer, its state in the circuit's root; [`StateId::TRUE`] if it is certain.
    pub states: Vec<StateId>,
    pub circuit: Circuit,
}

/// The blocks that a call has met.
pub struct Conflicts<'a> {
    host: &'a Host,
    keeping: Keeping,
    /// Whether labels depend on a relation's name, and not on its place in the call.
    by_name: bool,
    pub ledgers: Vec<Ledger<'a>>,
    pub blocks: Blocks,
}

impl<'a> Conflicts<'a> {
    pub fn new(host: &'a Host, semantics: Semantics) -> Self {
        Self {
            host,
            keeping: Keeping::Semantics(semantics),
            by_name: false,
            ledgers: Vec::new(),
            blocks: Blocks::default(),
        }
    }

    /// For a call that picks one repair of one relation. Calls on different relations with one seed
    /// then draw independently, and a restored database draws the same.
    pub fn for_one_repair(host: &'a Host, keeping: Keeping) -> Self {
        Self { host, keeping, by_name: true, ledgers: Vec::new(), blocks: Blocks::default() }
    }

    /// The place of a relation's ledger. Labels depend on it, so relations are entered in query order.
    pub fn enter(&mut self, keyed: &Rc<Keyed>) -> Result<usize> {
        if let Some(place) = self.ledgers.iter().position(|ledger| Rc::ptr_eq(&ledger.keyed, keyed)) {
            return Ok(place);
        }
        keyed.check_readable()?;
        let (number, weighted) = (self.ledgers.len(), keyed.weighted && keyed.regime.weight.is_some());
        let keeping = if weighted { Keeping::Weights } else { self.keeping };
        announce(keyed, keeping);
        let salt = if self.by_name { hash_of_name(keyed) } else { number };
        let mut ledger = Ledger::new(self.host, keyed.clone(), number, salt, keeping)?;
        // These two semantics are defined only if all components are blocks, touched or not.
        if matches!(keeping, Keeping::Semantics(Semantics::Trust | Semantics::Sequences))
            && !keyed.has_only_blocks()
        {
            ledger.load_all(&mut self.blocks)?;
        }
        self.ledgers.push(ledger);
        Ok(number)
    }

    /// As [`Conflicts::enter`], for a query that sees how often a row appears; see [`Ledger::count_copies`].
    pub fn count_copies(&mut self, keyed: &Rc<Keyed>) -> Result<usize> {
        let place = self.enter(keyed)?;
        self.ledgers[place].count_copies().map(|()| place)
    }

    /// Enters relations by name. A view without a key stands for the relations under it.
    pub fn enter_named(&mut self, relations: &[Oid], catalog: &mut Catalog<'_>) -> Result<()> {
        relations.iter().try_for_each(|&id| catalog.relation(id).check_reachable())?;
        let mut waiting: Vec<Named> = relations.iter().rev().map(|&id| Named { id, inherit: true }).collect();
        let mut seen = rustc_hash::FxHashSet::default();
        while let Some(named) = waiting.pop() {
            match catalog.consistency(named)? {
                Consistency::Keyed(keyed) => drop(self.enter(&keyed)?),
                Consistency::OverConflicts if seen.insert(named.id) => {
                    waiting.extend(catalog.reads(named.id))
                }
                _ => {}
            }
        }
        catalog.check_disjoint()
    }

    /// Lets foreign tables send only the columns that a question reads, for rows without conflicts.
    fn project(&mut self, question: &Question) {
        for ledger in &mut self.ledgers {
            let keyed = ledger.keyed.clone();
            ledger.project(|name| projection::reads(question, &keyed, name));
        }
    }

    /// Reads the components of some rows whose keys are settled.
    pub fn load<'r>(&mut self, rows: impl Iterator<Item = &'r RowRef>) -> Result<()> {
        let (mut keys, mut ticker) = (vec![Vec::new(); self.ledgers.len()], Ticker::new(self.host));
        for row in rows {
            ticker.tick(1)?;
            push(&mut keys[row.ledger as usize], row.key.repeated(), self.host)?;
        }
        let mut wanted = self.ledgers.iter_mut().zip(keys).filter(|(_, keys)| !keys.is_empty());
        wanted.try_for_each(|(ledger, keys)| ledger.load(&keys))
    }

    /// The repairs that have a row that was loaded. This may add blocks.
    pub fn presence(&mut self, row: RowRef) -> Result<Presence<'_>> {
        self.ledgers[row.ledger as usize].presence(row, &mut self.blocks)
    }

    /// Reads every block of every relation entered, and counts them by size.
    pub fn census(&mut self) -> Result<Census> {
        let mut census = Census::new();
        for ledger in &mut self.ledgers {
            ledger.load_all(&mut self.blocks)?;
            for (&size, &count) in ledger.sizes() {
                *census.entry(size).or_default() += count;
            }
        }
        Ok(census)
    }
}

/// Tells the caller, once, of a trust or a weight that the call does not read.
fn announce(keyed: &Keyed, keeping: Keeping) {
    let (regime, is_new) = (&keyed.regime, !keyed.is_announced.replace(true));
    let trust = regime.trust.as_ref().filter(|_| keeping != Keeping::Semantics(Semantics::Trust));
    let weight = regime.weight.as_ref().filter(|_| matches!(keeping, Keeping::Semantics(_)));
    for (column, kind, semantics) in [(trust, "trust", "trust"), (weight, "weight", "weights")] {
        if let Some(column) = column.filter(|_| is_new) {
            let name = keyed.home.name();
            pg::notice(
                &format!(
                    "ignoring {kind} column \"{column}\" of {name}, which only semantics '{semantics}' reads"
                ),
                None,
            );
        }
    }
}

/// The same for all partitions of a table, so that they draw as the whole does.
fn hash_of_name(keyed: &Keyed) -> usize {
    let root = keyed.home.ancestors().pop().unwrap_or(keyed.home);
    let (schema, name) = root.qualified_name();
    let schema = if root.is_temporary() { "pg_temp" } else { &schema };
    Fingerprint::of(format!("{schema}\0{name}").as_bytes()).0 as usize
}

/// How the statements that hold the user's expressions are run.
pub struct FunctionWatch {
    functions: Functions,
    reads: RefCell<Vec<Named>>,
}

impl FunctionWatch {
    pub fn new(functions: Functions) -> Self {
        Self { functions, reads: RefCell::default() }
    }

    pub fn plan_options(&self) -> PlanOptions<'_> {
        // What a parallel worker reads cannot be seen from here.
        PlanOptions {
            by_index: false,
            serial: self.functions.interpreted,
            function_reads: self.functions.may_read.then_some(&self.reads),
        }
    }

    /// Fails if a function has read a relation that can conflict: it saw all rows, not a repair.
    pub fn check(&self, catalog: &mut Catalog<'_>) -> Result<()> {
        let reads = self.reads.take();
        catalog.add(reads.iter().map(|named| named.id).collect())?;
        for named in reads {
            if catalog.can_conflict(&[named])? {
                return Err(Error::unsupported(
                    format!(
                        "a function that reads {}, which can have conflicts",
                        catalog.relation(named.id).name()
                    ),
                    "Write the function's query as a join or an EXISTS subquery.",
                ));
            }
        }
        catalog.check_unchanged()
    }
}
