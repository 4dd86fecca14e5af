//! The statements that read a keyed relation by key.

use std::cell::OnceCell;
use std::rc::Rc;

use crate::catalog::Keyed;
use crate::error::Result;
use crate::host::Host;
use crate::pg::datum::Row;
use crate::pg::executor::{Manner, Plan};
use crate::pg::expr::Expr;
use crate::pg::select::Select;
use crate::pg::watch;
use crate::values::RowSet;

/// The most keys that are sent to a foreign server as a list of constants.
pub const MOST_SHIPPED_KEYS: usize = 20_000;

pub struct Lookup<'a> {
    host: &'a Host,
    keyed: Rc<Keyed>,
    pub indexed: bool,
    rows: OnceCell<f64>,
}

impl<'a> Lookup<'a> {
    pub fn new(host: &'a Host, keyed: Rc<Keyed>) -> Self {
        Self { host, indexed: keyed.is_indexed(), keyed, rows: OnceCell::new() }
    }

    /// The planner's estimate of the relation's rows.
    pub fn rows(&self) -> Result<f64> {
        if let Some(&rows) = self.rows.get() {
            return Ok(rows);
        }
        let mut select = Select::new();
        self.keyed.scan(&mut select);
        let rows = watch::unwatched(|| {
            select.finish().map(|statement| Plan::new(&statement, Manner::default()).estimated_rows())
        })?;
        Ok(*self.rows.get_or_init(|| rows))
    }

    /// Shows `visit` what `outputs` picks from the item and columns of each row.
    pub fn scan(
        &self,
        outputs: impl FnOnce(usize, &[Expr]) -> Vec<Expr>,
        visit: impl FnMut(Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut select = Select::new();
        let (item, columns) = self.keyed.scan(&mut select);
        select.output(outputs(item, &columns));
        self.run(select, false, visit)
    }

    /// As [`Lookup::scan`], for the rows with one of the `wanted` keys; `visit` is also told which.
    pub fn by_key(
        &self,
        keys: &RowSet,
        wanted: &[u32],
        outputs: impl FnOnce(usize, &[Expr]) -> Vec<Expr>,
        mut visit: impl FnMut(u32, Row<'_>) -> Result<()>,
    ) -> Result<()> {
        if wanted.is_empty() {
            return Ok(());
        }
        let mut select = Select::new();
        let given = select.stored(keys.store("keys", wanted.iter().copied())?);
        let (item, columns) = self.keyed.scan(&mut select);
        let key = self.keyed.key_of(&columns);
        select.filter(key.iter().zip(&given[1..]).map(|(own, &given)| own.equals(given)));
        // A join with rows from memory cannot be sent to another server, but a list of constants can.
        if self.keyed.is_foreign() && wanted.len() <= MOST_SHIPPED_KEYS {
            select.filter(among(&key, keys, wanted));
        }
        select.output([given[0]].into_iter().chain(outputs(item, &columns)));
        let by_index = self.indexed && wanted.len() as f64 * 8.0 < self.rows()?;
        self.run(select, by_index, |row| visit(row.number(0), row.slice(1..row.values.len())))
    }

    /// Shows `visit` the keys that several rows have: all of them, or at least those among `keys`.
    pub fn repeated_keys(
        &self,
        keys: Option<&RowSet>,
        visit: impl FnMut(Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut select = Select::new();
        let key = self.keyed.key_of(&self.keyed.scan(&mut select).1);
        select.filter(keys.and_then(|keys| among(&key, keys, &keys.numbers().collect::<Vec<_>>())));
        select.output(key);
        select.repeated_only();
        self.run(select, self.indexed, visit)
    }

    fn run(&self, select: Select, by_index: bool, visit: impl FnMut(Row<'_>) -> Result<()>) -> Result<()> {
        watch::unwatched(|| {
            let statement = select.finish()?;
            let free = Plan::new(&statement, Manner::default());
            // The planner prices each index page as a read from disk, and so prefers to hash far too
            // soon. A plan that costs much more still cannot be using the index.
            let forced = by_index.then(|| Plan::new(&statement, Manner { by_index, ..Manner::default() }));
            forced
                .filter(|forced| forced.cost() <= 10.0 * free.cost())
                .unwrap_or(free)
                .for_each(self.host, visit)
        })
    }
}

/// A filter on the first key column that the `wanted` keys pass.
fn among(key: &[Expr], keys: &RowSet, wanted: &[u32]) -> Option<Expr> {
    key[0].among(wanted.iter().map(|&key| keys.row(key).values[0]).collect())
}
