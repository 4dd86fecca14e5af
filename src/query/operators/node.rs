//! The operators.
//!
//! A column is named once for the whole tree. Its item is the number of an atom, or that of a computed
//! value. A node's expressions read its inputs' columns, and its *parameters*: columns of a row outside it.

use std::cell::Cell;
use std::rc::Rc;

use rustc_hash::FxHashSet;

use crate::pg::ast::clauses::{SetOperator, Window};
use crate::pg::ast::expr::{Column, Expr, Form};
use crate::pg::ast::query::SortKey;
use crate::pg::value::sort::Comparison;
use crate::pg::value::types::Type;
use crate::query::{Atom, Source};

pub struct Node {
    pub operator: Operator,
    pub columns: Vec<Column>,
    /// For each column, whether one row can have another value in it from repair to repair.
    pub varying: Vec<bool>,
    pub parameters: Vec<Column>,
    /// Whether its rows are the same in every repair, and whether they only grow with the repair.
    pub is_clean: bool,
    pub is_positive: bool,
}

pub enum Operator {
    Join(Join),
    /// Conditions and outputs that need no statement.
    Map {
        input: Rc<Node>,
        conditions: Vec<Expr>,
        outputs: Vec<Expr>,
    },
    /// Runs `inner` for the values that the rows of `input` give its parameters.
    Apply {
        input: Rc<Node>,
        inner: Rc<Node>,
        how: Apply,
    },
    /// A scalar subquery: its input's one row, or NULLs.
    Single(Rc<Node>),
    Aggregate(Aggregate),
    Windows(Windows),
    Limit(Limit),
    /// DISTINCT ON.
    First {
        input: Rc<Node>,
        keys: Vec<usize>,
        ranking: Ranking,
    },
    /// UNION ALL.
    Union(Vec<Rc<Node>>),
    /// INTERSECT or EXCEPT.
    Set {
        operator: SetOperator,
        all: bool,
        sides: [Rc<Node>; 2],
    },
    /// The rows of a node that several read, which are computed once.
    Shared(Rc<Node>),
}

/// A conjunctive query, over relations and the rows of other operators. It keeps multiplicities.
pub struct Join {
    pub atoms: Vec<(usize, Atom)>,
    pub inputs: Vec<Rc<Node>>,
    pub conditions: Vec<Expr>,
    pub outputs: Vec<Expr>,
}

pub enum Apply {
    /// LATERAL.
    Cross,
    /// LEFT JOIN.
    Optional,
    Test(Test),
}

/// EXISTS, IN, ANY or ALL.
#[derive(Clone)]
pub struct Test {
    /// The operand that is compared with the inner rows' one column. Without one, an inner row is a
    /// match, or if it has a column that is NULL, an unknown.
    pub probe: Option<(Comparison, Expr)>,
    pub negated: bool,
    /// The column for its truth value. Without one, only the rows for which it is true go on.
    pub result: Option<Column>,
}

/// Its columns are the keys, the calls' values, and the number of the group's totals.
#[derive(Clone)]
pub struct Aggregate {
    pub input: Rc<Node>,
    pub keys: Vec<usize>,
    pub calls: Vec<Expr>,
    /// Whether all rows are one group, which exists even without any.
    pub whole: bool,
    /// HAVING.
    pub conditions: Vec<Expr>,
    pub totals: Rc<Cell<TotalsFor>>,
}

/// The groups whose expected values and bounds a summary wants.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum TotalsFor {
    #[default]
    None,
    /// Those whose cases are not all listed.
    Drawn,
    All,
}

/// Its columns are the input's, and the calls' values.
#[derive(Clone)]
pub struct Windows {
    pub input: Rc<Node>,
    /// The targets of their items are places among the input's columns.
    pub windows: Vec<Window>,
    pub calls: Vec<Expr>,
    /// The columns that every window partitions by.
    pub partition: Vec<usize>,
    /// The order of the first window.
    pub order: Vec<SortKey>,
    /// If all calls are ranks in one window, the greatest one that is of any use.
    pub top: Option<u64>,
}

/// Which rows come first.
#[derive(Default)]
pub struct Ranking {
    /// The ORDER BY.
    pub order: Vec<SortKey>,
    /// The order of the rows that it leaves tied.
    pub ties: Vec<SortKey>,
    /// Whether the rows that are still tied stay as they were made. Otherwise their values decide.
    pub as_made: bool,
}

pub struct Limit {
    pub input: Rc<Node>,
    pub ranking: Ranking,
    pub offset: u64,
    /// `u64::MAX` for no limit.
    pub count: u64,
    pub with_ties: bool,
}

pub fn place_of(columns: &[Column], column: Column) -> Option<usize> {
    columns.iter().position(|own| (own.item, own.number) == (column.item, column.number))
}

pub fn reference(column: Column) -> Expr {
    Expr::column(column.item, column.number, column.of)
}

/// The column that an expression is, with no cast at all.
pub fn bare_column(expr: Expr) -> Option<Column> {
    if let Form::Column(column) = expr.form() { Some(column) } else { None }
}

/// The distinct columns among these, in their order.
pub fn distinct_columns(columns: impl IntoIterator<Item = Column>) -> Vec<Column> {
    let mut seen = FxHashSet::default();
    let distinct = columns.into_iter().filter(|column| seen.insert((column.item, column.number)));
    distinct.map(|column| Column { level: 0, ..column }).collect()
}

/// The columns that an atom reads from beside it.
pub fn lateral_columns(atom: &Atom) -> Vec<Column> {
    if let Source::Derived(entry) = atom.source { entry.outer_columns() } else { Vec::new() }
}

impl Node {
    pub fn types(&self) -> Vec<Type> {
        self.columns.iter().map(|column| column.of).collect()
    }

    /// For each expression, the node's column that it is.
    pub fn sources(&self, exprs: &[Expr]) -> Vec<Option<usize>> {
        exprs.iter().map(|&expr| place_of(&self.columns, bare_column(expr)?)).collect()
    }

    pub fn varies(&self) -> bool {
        self.varying.contains(&true)
    }
}

impl Operator {
    pub fn inputs(&self) -> Vec<&Rc<Node>> {
        match self {
            Self::Join(Join { inputs, .. }) | Self::Union(inputs) => inputs.iter().collect(),
            Self::Apply { input, inner, .. } => vec![input, inner],
            Self::Set { sides, .. } => sides.iter().collect(),
            Self::Map { input, .. }
            | Self::Single(input)
            | Self::Aggregate(Aggregate { input, .. })
            | Self::Windows(Windows { input, .. })
            | Self::Limit(Limit { input, .. })
            | Self::First { input, .. }
            | Self::Shared(input) => vec![input],
        }
    }

    /// Whether more rows in its inputs take no row out of its output.
    fn is_monotone(&self) -> bool {
        match self {
            Self::Join(_) | Self::Map { .. } | Self::Union(_) | Self::Shared(_) => true,
            Self::Apply {
                how: Apply::Cross | Apply::Test(Test { negated: false, result: None, .. }),
                ..
            } => true,
            Self::Apply { inner, .. } => inner.is_clean,
            Self::Aggregate(aggregate) => aggregate.calls.is_empty(),
            Self::Set { operator, all, .. } => *operator == SetOperator::Intersect && !all,
            _ => false,
        }
    }

    /// The columns that it reads and does not have.
    fn parameters(&self) -> Vec<Column> {
        let (mut read, mut has, mut outer): (Vec<Column>, FxHashSet<usize>, Vec<Column>) = Default::default();
        let items = |node: &Node| node.columns.iter().map(|column| column.item).collect::<Vec<_>>();
        match self {
            Self::Join(Join { atoms, inputs, conditions, outputs }) => {
                read.extend(conditions.iter().chain(outputs).flat_map(|expr| expr.columns()));
                read.extend(atoms.iter().flat_map(|(_, atom)| lateral_columns(atom)));
                has.extend(
                    atoms.iter().map(|(item, _)| *item).chain(inputs.iter().flat_map(|input| items(input))),
                );
                outer.extend(inputs.iter().flat_map(|input| &input.parameters));
            }
            Self::Map { input, conditions, outputs } => {
                read.extend(conditions.iter().chain(outputs).flat_map(|expr| expr.columns()));
                has.extend(items(input));
                outer.extend(&input.parameters);
            }
            Self::Apply { input, inner, how } => {
                read.extend(&inner.parameters);
                if let Apply::Test(Test { probe: Some((_, operand)), .. }) = how {
                    read.extend(operand.columns());
                }
                has.extend(items(input));
                outer.extend(&input.parameters);
            }
            _ => outer.extend(self.inputs().into_iter().flat_map(|input| &input.parameters)),
        }
        distinct_columns(read.into_iter().filter(|column| !has.contains(&column.item)).chain(outer))
    }
}

/// Names computed values.
#[derive(Default)]
pub struct Names {
    count: usize,
    varying: FxHashSet<usize>,
}

impl Names {
    /// Above the number of any atom.
    const FIRST: usize = 1 << 20;

    pub fn fresh(&mut self, of: Type, varying: bool) -> Column {
        self.count += 1;
        self.varying.extend(varying.then_some(Self::FIRST + self.count));
        Column { level: 0, item: Self::FIRST + self.count, number: 1, of }
    }

    pub fn varies(&self, expr: Expr) -> bool {
        expr.columns().iter().any(|column| self.varying.contains(&column.item))
    }

    /// A column for the value of an expression.
    pub fn of(&mut self, expr: Expr) -> Column {
        self.fresh(expr.of(), self.varies(expr))
    }

    pub fn node(&self, operator: Operator, columns: Vec<Column>) -> Rc<Node> {
        let varying = columns.iter().map(|column| self.varying.contains(&column.item)).collect();
        let reads_conflicts = matches!(&operator, Operator::Join(join) if join.atoms.iter().any(|(_, atom)| atom.keyed().is_some()));
        let is_clean = !reads_conflicts && operator.inputs().iter().all(|input| input.is_clean);
        let is_positive =
            is_clean || (operator.is_monotone() && operator.inputs().iter().all(|input| input.is_positive));
        Rc::new(Node { parameters: operator.parameters(), operator, columns, varying, is_clean, is_positive })
    }
}
