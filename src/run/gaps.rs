//! Where rows may be missing.
//!
//! An operator that works on drawn repairs lists only the rows that they have. Whatever is computed
//! from a group that may lack a row is not exact, even if all rows that it does have are. So each
//! operator says where its output has gaps, and passes on those of its input.

use rustc_hash::FxHashSet;

use crate::error::Result;
use crate::host::Host;
use crate::pg::value::row::Row;
use crate::pg::value::types::Type;
use crate::values::{Fingerprint, Fingerprinter};

/// The rows that have these values in these columns, for this context or for any.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Gap {
    context: Option<u32>,
    values: Vec<(usize, Fingerprint)>,
}

/// Every row that some repair has and that is not listed lies in one of the gaps.
#[derive(Clone, Default)]
pub struct Gaps(FxHashSet<Gap>);

/// Fingerprints single values.
pub struct Columns<'a>(Vec<Fingerprinter>, &'a Host);

impl<'a> Columns<'a> {
    pub fn new(types: &[Type], host: &'a Host) -> Self {
        Self(types.iter().map(|&of| Fingerprinter::new(vec![host.equalities.encoder(of)])).collect(), host)
    }

    fn values(
        &mut self,
        row: Row<'_>,
        columns: impl IntoIterator<Item = usize>,
    ) -> Result<Vec<(usize, Fingerprint)>> {
        let value = |column: usize| Ok((column, self.0[column].of(row.slice(column..column + 1), self.1)?));
        columns.into_iter().map(value).collect()
    }
}

impl Gaps {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Any row of a context, or of all, may be missing.
    pub fn add_all(&mut self, context: Option<u32>) {
        self.0.insert(Gap { context, values: Vec::new() });
    }

    /// Rows that agree with this one in some columns, given in ascending order, may be missing.
    pub fn add(
        &mut self,
        context: u32,
        row: Row<'_>,
        columns: impl IntoIterator<Item = usize>,
        of: &mut Columns<'_>,
    ) -> Result<()> {
        self.0.insert(Gap { context: Some(context), values: of.values(row, columns)? });
        Ok(())
    }

    pub fn extend(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// The gaps of rows whose columns are these of the present ones, or computed.
    pub fn project(&self, sources: impl Iterator<Item = Option<usize>> + Clone) -> Self {
        let project = |gap: &Gap| {
            let value = |source: usize| Some(gap.values.iter().find(|(column, _)| *column == source)?.1);
            let values =
                sources.clone().enumerate().filter_map(|(column, source)| Some((column, value(source?)?)));
            Gap { context: gap.context, values: values.collect() }
        };
        Self(self.0.iter().map(project).collect())
    }

    /// The gaps, widened so that only these columns matter.
    pub fn by(&self, columns: &[usize]) -> Self {
        let sources = (0..columns.iter().max().map_or(0, |last| last + 1))
            .map(|own| columns.contains(&own).then_some(own));
        self.project(sources)
    }

    /// The gaps of rows that are repeated for every context.
    pub fn in_any_context(&self) -> Self {
        Self(self.0.iter().map(|gap| Gap { context: None, values: gap.values.clone() }).collect())
    }

    /// Whether a context has a gap, for each of so many.
    pub fn contexts(&self, count: usize) -> Vec<bool> {
        let mut touched = vec![self.0.iter().any(|gap| gap.context.is_none()); count];
        self.0.iter().filter_map(|gap| gap.context).for_each(|context| touched[context as usize] = true);
        touched
    }
}

/// Tells whether a group may lack a row.
pub struct GapIndex<'a> {
    gaps: Gaps,
    /// Whether it is for one context, and the columns, of each kind of gap.
    kinds: FxHashSet<(bool, Vec<usize>)>,
    columns: Columns<'a>,
}

impl<'a> GapIndex<'a> {
    /// A group is the rows of one context that agree in the `keys`.
    pub fn new(gaps: &Gaps, keys: &[usize], types: &[Type], host: &'a Host) -> Self {
        let gaps = gaps.by(keys);
        let kind = |gap: &Gap| (gap.context.is_some(), gap.values.iter().map(|value| value.0).collect());
        let columns = Columns::new(if gaps.is_empty() { &[] } else { types }, host);
        Self { kinds: gaps.0.iter().map(kind).collect(), gaps, columns }
    }

    #[inline]
    pub fn touches(&mut self, context: u32, row: Row<'_>) -> Result<bool> {
        for (by_context, columns) in &self.kinds {
            let values = self.columns.values(row, columns.iter().copied())?;
            if self.gaps.0.contains(&Gap { context: by_context.then_some(context), values }) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
