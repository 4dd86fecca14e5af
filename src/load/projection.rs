//! Tells the rows of a foreign table apart by only the columns that a call reads.
//!
//! Such a row has no address. But the rows of a key that are identical in those columns give the same
//! witnesses, so any of them may stand for all. Only rows with conflicts are then fetched whole.

use ocqa_engine::blocks::Term;
use ocqa_engine::control::push;

use crate::catalog::Keyed;
use crate::error::Result;
use crate::host::Host;
use crate::pg::value::row::{Row, RowBuffer};
use crate::query::Question;
use crate::values::{Fingerprint, Fingerprinter, Interner};

pub struct Projection {
    /// Places among the relation's columns: those of the key and some others, but not all.
    pub places: Vec<usize>,
    fingerprinter: Fingerprinter,
    classes: Interner<Fingerprint>,
    /// For each class, its latest entry in `members`, and once they were asked for its facts' terms.
    latest: Vec<u32>,
    pub terms: Vec<Option<Box<[Term]>>>,
    /// A vertex, and the entry before it of the same class, or its own.
    members: Vec<(u32, u32)>,
}

impl Projection {
    /// `None` unless the relation is foreign and has just a key, and some of its columns are not `read`.
    pub fn new(keyed: &Keyed, read: impl Fn(&str) -> bool, host: &Host) -> Option<Self> {
        let [rule] = keyed.rules() else { return None };
        let key = rule.plain_key().filter(|_| keyed.is_foreign())?;
        let places: Vec<usize> = (0..keyed.columns.len())
            .filter(|place| key.contains(place) || read(&keyed.columns[*place].name))
            .collect();
        let encoders =
            places.iter().map(|&place| host.equalities.identical(keyed.columns[place].of)).collect();
        (places.len() < keyed.columns.len()).then(|| Self {
            places,
            fingerprinter: Fingerprinter::new(encoders),
            classes: Interner::default(),
            latest: Vec::new(),
            terms: Vec::new(),
            members: Vec::new(),
        })
    }

    /// Of a row with just the projection's columns. It differs from that of any whole row.
    pub fn fingerprint(&mut self, row: Row<'_>, host: &Host) -> Result<Fingerprint> {
        let Fingerprint(first, second) = self.fingerprinter.of(row, host)?;
        Ok(Fingerprint(!first, second))
    }

    /// Notes the vertex of a row with all columns.
    pub fn add(&mut self, row: Row<'_>, vertex: u32, host: &Host) -> Result<()> {
        let mut buffer = RowBuffer::default();
        let read = buffer.fill(self.places.iter().map(|&at| row.get(at)));
        let fingerprint = self.fingerprint(read, host)?;
        let ((class, is_new), entry) = (self.classes.intern(fingerprint, host)?, self.members.len() as u32);
        if is_new {
            push(&mut self.latest, entry, host)?;
            push(&mut self.terms, None, host)?;
        }
        Ok(push(
            &mut self.members,
            (vertex, std::mem::replace(&mut self.latest[class as usize], entry)),
            host,
        )?)
    }

    pub fn class(&self, fingerprint: Fingerprint) -> Option<usize> {
        self.classes.find(fingerprint).map(|class| class as usize)
    }

    /// In ascending order.
    pub fn vertices(&self, class: usize) -> Vec<u32> {
        let earlier = |&entry: &u32| Some(self.members[entry as usize].1).filter(|&before| before != entry);
        let entries = std::iter::successors(Some(self.latest[class]), earlier);
        let mut vertices: Vec<u32> = entries.map(|entry| self.members[entry as usize].0).collect();
        vertices.sort_unstable();
        vertices.dedup();
        vertices
    }
}

/// Whether a question reads a column of a keyed relation, by itself or in a whole row.
pub fn reads(question: &Question, keyed: &Keyed, name: &str) -> bool {
    question.branches.iter().any(|branch| {
        let mut columns = branch.conditions.iter().chain(&branch.outputs).flat_map(|expr| expr.columns());
        columns.any(|column| {
            let atom = &branch.atoms[column.item];
            atom.keyed().is_some_and(|own| own.home.id == keyed.home.id)
                && atom.column_names().get(&column.number).is_none_or(|own| own == name)
        })
    })
}
