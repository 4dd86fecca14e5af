//! Reads the data of a question into a circuit.
//!
//! There are two routes. [`whole`] lets PostgreSQL run the join and lists its witnesses, which costs
//! about what the plain query does. [`bags`] reads one table at a time and joins them along a
//! decomposition, which also serves a join that explodes. Both size a block only when a witness of
//! an answer that is not yet certain touches it.

pub mod bags;
mod computed;
pub mod counted;
mod crowding;
pub mod ledger;
mod lookup;
mod units;
pub mod whole;
mod witnesses;

use std::cell::RefCell;
use std::rc::Rc;

use ocqa_engine::blocks::{Blocks, Census};
use ocqa_engine::circuit::{Circuit, StateId};
use ocqa_engine::request::Semantics;

use crate::catalog::{Catalog, Keyed, Standing};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::Oid;
use crate::pg::entry::Named;
use crate::pg::executor::Manner;
use crate::query::Functions;
use crate::values::RowSet;
use ledger::Ledger;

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
    semantics: Semantics,
    pub ledgers: Vec<Ledger<'a>>,
    pub blocks: Blocks,
}

impl<'a> Conflicts<'a> {
    pub fn new(host: &'a Host, semantics: Semantics) -> Self {
        Self { host, semantics, ledgers: Vec::new(), blocks: Blocks::default() }
    }

    /// The place of a relation's ledger. Labels depend on it, so relations are entered in query order.
    pub fn enter(&mut self, keyed: &Rc<Keyed>) -> Result<usize> {
        if let Some(place) = self.ledgers.iter().position(|ledger| Rc::ptr_eq(&ledger.keyed, keyed)) {
            return Ok(place);
        }
        keyed.check_readable()?;
        self.ledgers.push(Ledger::new(self.host, keyed.clone(), self.ledgers.len(), self.semantics)?);
        Ok(self.ledgers.len() - 1)
    }

    /// Enters relations by name. A view without a key stands for the relations under it.
    pub fn enter_named(&mut self, relations: &[Oid], catalog: &mut Catalog<'_>) -> Result<()> {
        let mut waiting: Vec<Named> = relations.iter().rev().map(|&id| Named { id, inherit: true }).collect();
        let mut seen = rustc_hash::FxHashSet::default();
        while let Some(named) = waiting.pop() {
            match catalog.standing(named)? {
                Standing::Keyed(keyed) => drop(self.enter(&keyed)?),
                Standing::OverConflicts if seen.insert(named.id) => waiting.extend(catalog.reads(named.id)),
                _ => {}
            }
        }
        catalog.check_disjoint()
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

/// How the statements that hold the user's expressions are run.
pub struct Supervision {
    functions: Functions,
    reads: RefCell<Vec<Named>>,
}

impl Supervision {
    pub fn new(functions: Functions) -> Self {
        Self { functions, reads: RefCell::default() }
    }

    pub fn manner(&self) -> Manner<'_> {
        // What a parallel worker reads cannot be seen from here.
        Manner {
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
