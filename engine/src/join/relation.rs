//! Rows of value numbers, with the hash index and the pipelined join that work on them.

use std::hash::Hasher;

use hashbrown::HashTable;
use rustc_hash::{FxHashMap, FxHasher};

use crate::control::{Control, Result, Stop, Ticker, filled, reserve};
use crate::decompose::VariableId;

const END: u32 = u32::MAX;

/// Rows over some variables. Equal values of a variable have the same number.
#[derive(Clone, Debug, Default)]
pub struct Relation {
    pub variables: Vec<VariableId>,
    values: Vec<u32>,
    len: usize,
}

impl Relation {
    pub fn new(variables: Vec<VariableId>) -> Self {
        Self { variables, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn row(&self, row: usize) -> &[u32] {
        let arity = self.variables.len();
        &self.values[row * arity..][..arity]
    }

    pub fn push(&mut self, values: impl IntoIterator<Item = u32>, control: &dyn Control) -> Result<()> {
        if self.len + 1 >= END as usize {
            return Err(Stop::TooLarge("a bag has more than 4 billion tuples"));
        }
        reserve(&mut self.values, self.variables.len(), control)?;
        self.values.extend(values);
        self.len += 1;
        debug_assert_eq!(self.values.len(), self.len * self.variables.len());
        Ok(())
    }

    pub fn column(&self, variable: VariableId) -> Option<usize> {
        self.variables.iter().position(|&other| other == variable)
    }

    /// The distinct rows over those of the relation's variables that `keep` accepts.
    pub fn project(&self, keep: impl Fn(VariableId) -> bool, control: &dyn Control) -> Result<Self> {
        let columns: Vec<usize> = (0..self.variables.len()).filter(|&c| keep(self.variables[c])).collect();
        let mut distinct = Distinct::new(columns.iter().map(|&column| self.variables[column]).collect());
        let mut ticker = Ticker::new(control);
        for row in 0..self.len {
            ticker.tick(1)?;
            distinct.intern(pick(self.row(row), &columns), control)?;
        }
        Ok(distinct.relation)
    }

    /// For each row, whether some row of `other` agrees with it on their shared variables.
    pub(super) fn matches(&self, other: &Self, control: &dyn Control) -> Result<Vec<bool>> {
        let shared = self.variables.iter().enumerate().filter_map(|(own, &v)| Some((own, other.column(v)?)));
        let (own, theirs): (Vec<usize>, Vec<usize>) = shared.unzip();
        let index = Index::new(other, theirs, control)?;
        let mut ticker = Ticker::new(control);
        let mut found = filled(false, self.len, control)?;
        for (row, found) in found.iter_mut().enumerate() {
            ticker.tick(1)?;
            *found = index.first(pick(self.row(row), &own)) != END;
        }
        Ok(found)
    }

    pub(super) fn retain(&mut self, keep: &[bool]) {
        retain_rows(&mut self.values, self.variables.len(), keep);
        self.len = keep.iter().filter(|&&keep| keep).count();
    }
}

/// Keeps the marked rows of a flat array.
pub(super) fn retain_rows<T: Copy>(items: &mut Vec<T>, stride: usize, keep: &[bool]) {
    let mut end = 0;
    for row in (0..keep.len()).filter(|&row| keep[row]) {
        items.copy_within(row * stride..(row + 1) * stride, end);
        end += stride;
    }
    items.truncate(end);
}

pub(super) fn pick<'a>(values: &'a [u32], places: &'a [usize]) -> impl Iterator<Item = u32> + Clone + 'a {
    places.iter().map(|&place| values[place])
}

fn hash(values: impl Iterator<Item = u32>) -> u64 {
    let mut hasher = FxHasher::default();
    values.for_each(|value| hasher.write_u32(value));
    hasher.finish()
}

/// A relation that numbers its rows and takes each only once.
pub struct Distinct {
    pub relation: Relation,
    table: HashTable<u32>,
}

impl Distinct {
    pub fn new(variables: Vec<VariableId>) -> Self {
        Self { relation: Relation::new(variables), table: HashTable::new() }
    }

    pub fn intern(
        &mut self,
        values: impl Iterator<Item = u32> + Clone,
        control: &dyn Control,
    ) -> Result<u32> {
        let code = hash(values.clone());
        let known =
            self.table.find(code, |&row| self.relation.row(row as usize).iter().copied().eq(values.clone()));
        if let Some(&row) = known {
            return Ok(row);
        }
        let row = self.relation.len as u32;
        let relation = &mut self.relation;
        crate::control::grow_table(
            &mut self.table,
            |row| hash(relation.row(row as usize).iter().copied()),
            control,
        )?;
        relation.push(values, control)?;
        self.table.insert_unique(code, row, |_| unreachable!("the table has room"));
        Ok(row)
    }
}

/// The rows of a relation, chained by their values in some columns.
struct Index<'a> {
    relation: &'a Relation,
    columns: Vec<usize>,
    heads: HashTable<u32>,
    next: Vec<u32>,
}

impl<'a> Index<'a> {
    fn new(relation: &'a Relation, columns: Vec<usize>, control: &dyn Control) -> Result<Self> {
        let key = |row: u32| pick(relation.row(row as usize), &columns);
        let mut next = filled(END, relation.len, control)?;
        let mut heads = HashTable::new();
        control.admit(relation.len * 12)?;
        heads.try_reserve(relation.len, |&row| hash(key(row))).map_err(|_| Stop::Memory)?;
        let mut ticker = Ticker::new(control);
        for row in (0..relation.len as u32).rev() {
            ticker.tick(1)?;
            let head =
                heads.entry(hash(key(row)), |&other| key(other).eq(key(row)), |&other| hash(key(other)));
            next[row as usize] = std::mem::replace(head.or_insert(END).get_mut(), row);
        }
        Ok(Self { relation, columns, heads, next })
    }

    fn first(&self, key: impl Iterator<Item = u32> + Clone) -> u32 {
        let same = |&row: &u32| pick(self.relation.row(row as usize), &self.columns).eq(key.clone());
        self.heads.find(hash(key.clone()), same).copied().unwrap_or(END)
    }
}

/// A natural join, taken in the order given, that stores no intermediate result.
pub(super) struct Join<'a> {
    steps: Vec<Step<'a>>,
    slots: FxHashMap<VariableId, usize>,
}

struct Step<'a> {
    index: Index<'a>,
    /// The slots that earlier steps filled, in the order of the index's columns.
    bound: Vec<usize>,
    /// The slot of each column.
    slots: Vec<usize>,
}

impl<'a> Join<'a> {
    pub fn new(relations: impl IntoIterator<Item = &'a Relation>, control: &dyn Control) -> Result<Self> {
        let mut join = Self { steps: Vec::new(), slots: FxHashMap::default() };
        for relation in relations {
            control.poll()?;
            let known = join.slots.len();
            let mut slot = |variable: &VariableId| {
                let next = join.slots.len();
                *join.slots.entry(*variable).or_insert(next)
            };
            let slots: Vec<usize> = relation.variables.iter().map(&mut slot).collect();
            let (columns, bound) =
                slots.iter().copied().enumerate().filter(|&(_, slot)| slot < known).unzip();
            join.steps.push(Step { index: Index::new(relation, columns, control)?, bound, slots });
        }
        Ok(join)
    }

    /// Where the variables stand in the values that [`Join::for_each`] passes on.
    pub fn slots(&self, variables: &[VariableId]) -> Vec<usize> {
        variables.iter().map(|variable| self.slots[variable]).collect()
    }

    /// Calls `visit` with the values of each result and the row it takes from each relation.
    pub fn for_each(
        &self,
        control: &dyn Control,
        mut visit: impl FnMut(&[u32], &[u32]) -> Result<()>,
    ) -> Result<()> {
        let mut values = vec![0; self.slots.len()];
        let mut rows = vec![self.steps[0].index.first(std::iter::empty())];
        let mut ticker = Ticker::new(control);
        while let Some(&row) = rows.last() {
            let step = &self.steps[rows.len() - 1];
            ticker.tick(1 + step.slots.len() / 8)?;
            if row == END {
                rows.pop();
            } else {
                for (&slot, &value) in step.slots.iter().zip(step.index.relation.row(row as usize)) {
                    values[slot] = value;
                }
                if let Some(next) = self.steps.get(rows.len()) {
                    rows.push(next.index.first(pick(&values, &next.bound)));
                    continue;
                }
                ticker.tick(rows.len() / 4 + values.len() / 8)?;
                visit(&values, &rows)?;
            }
            if let Some(depth) = rows.len().checked_sub(1) {
                rows[depth] = self.steps[depth].index.next[rows[depth] as usize];
            }
        }
        Ok(())
    }
}
