//! What a FROM and a WHERE clause hold, and the order in which it becomes operators.
//!
//! Items that need nothing beside them are joined by PostgreSQL, as many at once as conditions connect.
//! An outer join, a subquery or a lateral item is applied once the columns that it reads are there.

use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::node::{
    Aggregate, Apply, Join, Names, Node, Operator, Test, Windows, bare_column, distinct_columns,
    lateral_columns, place_of, reference,
};
use super::sequence::Sequence;
use crate::pg::ast::expr::{Column, Expr};
use crate::pg::ffi::session;
use crate::pg::value::sort::Comparison;
use crate::query::Atom;
use crate::values::Equalities;

#[derive(Clone, Default)]
pub struct Block {
    /// Each reads only those before it, and columns from outside the block.
    pub items: Vec<Item>,
    pub conditions: Vec<Expr>,
    /// Whether some subquery in it sorts its rows, which PostgreSQL would then pass on in that order.
    pub ordered: bool,
    pub sequence: Sequence,
}

#[derive(Clone)]
pub enum Item {
    Atom(usize, Atom),
    Rows(Rc<Node>),
    /// The nullable side of a LEFT JOIN, with the join's condition.
    Optional(Side),
    /// The rows of each, with NULL in the columns that it lacks.
    Either(Box<[Side; 2]>),
    Test(Rc<Node>, Test),
}

/// A block, and the values that are computed on it before it is padded with NULLs.
#[derive(Clone)]
pub struct Side {
    pub block: Block,
    pub computed: Vec<(Column, Expr)>,
}

type Items = FxHashSet<usize>;

impl Item {
    /// The items of its columns.
    fn provides(&self) -> Items {
        match self {
            Self::Atom(item, _) => [*item].into_iter().collect(),
            Self::Rows(node) => node.columns.iter().map(|column| column.item).collect(),
            Self::Optional(side) => side.provides(),
            Self::Either(sides) => sides.iter().flat_map(Side::provides).collect(),
            Self::Test(_, test) => test.result.iter().map(|column| column.item).collect(),
        }
    }
}

impl Side {
    fn provides(&self) -> Items {
        self.block.provides().into_iter().chain(self.computed.iter().map(|(column, _)| column.item)).collect()
    }

    fn lower(self, columns: &[Column], names: &Names) -> Rc<Node> {
        let own = self.block.provides();
        let value = |&column: &Column| match self.computed.iter().find(|(own, _)| own.item == column.item) {
            Some(&(_, value)) => (column, value),
            None if own.contains(&column.item) => (column, reference(column)),
            None => (column, Expr::null(column.of)),
        };
        let outputs: Vec<_> = columns.iter().map(value).collect();
        self.block.lower(&outputs, names)
    }
}

/// An item whose own operators are made.
struct Step {
    action: Action,
    provides: Items,
    /// What it reads from outside itself.
    reads: Vec<Column>,
}

enum Action {
    Atom(usize, Atom),
    Apply(Rc<Node>, Apply),
}

impl Block {
    pub fn of(node: Rc<Node>) -> Self {
        Self { items: vec![Item::Rows(node)], ..Self::default() }
    }

    pub fn merge(&mut self, other: Self) {
        self.items.extend(other.items);
        self.conditions.extend(other.conditions);
        self.ordered |= other.ordered;
        self.sequence.merge(other.sequence);
    }

    pub fn provides(&self) -> Items {
        session::check_stack();
        self.items.iter().flat_map(Item::provides).collect()
    }

    /// The node whose rows are exactly the block's, if there is one.
    pub fn only_node(&self) -> Option<&Rc<Node>> {
        match (&self.items[..], &self.conditions[..]) {
            ([Item::Rows(node)], []) => Some(node),
            _ => None,
        }
    }

    /// Makes an inner join of each outer one whose padded rows would fail a comparison.
    fn reduce_outer_joins(&mut self) {
        let compared = |condition: &Expr| {
            let (_, left, right) = first_comparison(*condition)?;
            Some([left, right].into_iter().filter_map(bare_column).map(|column| column.item))
        };
        let mut required: Items = self.conditions.iter().filter_map(compared).flatten().collect();
        for place in (0..self.items.len()).rev() {
            if let Item::Optional(side) = &self.items[place]
                && side.computed.is_empty()
                && !side.block.provides().is_disjoint(&required)
            {
                let Block { items, conditions, .. } = side.block.clone();
                required.extend(conditions.iter().filter_map(compared).flatten());
                self.items.splice(place..=place, items);
                self.conditions.extend(conditions);
            }
        }
    }

    /// The operators for its rows, with these columns and their values.
    pub fn lower(mut self, outputs: &[(Column, Expr)], names: &Names) -> Rc<Node> {
        session::check_stack();
        self.reduce_outer_joins();
        let wanted: Vec<Column> = outputs.iter().flat_map(|(_, value)| value.columns()).collect();
        let mut read: Vec<Column> = self.conditions.iter().flat_map(|expr| expr.columns()).collect();
        let (local, mut steps) = (self.provides(), Vec::new());
        read.extend(&wanted);
        for item in self.items.into_iter().rev() {
            steps.push(Step::new(item, &read, names));
            read.extend(&steps[steps.len() - 1].reads);
        }
        steps.reverse();
        let conditions =
            self.conditions.into_iter().map(|condition| (condition, condition.columns())).collect();
        Schedule { names, local, steps, conditions, wanted, available: Items::default() }.finish(outputs)
    }
}

impl Step {
    fn new(item: Item, read: &[Column], names: &Names) -> Self {
        let provides = item.provides();
        let columns =
            || distinct_columns(read.iter().copied().filter(|column| provides.contains(&column.item)));
        let (node, how) = match item {
            Item::Atom(item, atom) => {
                return Self { reads: lateral_columns(&atom), action: Action::Atom(item, atom), provides };
            }
            Item::Rows(node) => (node, Apply::Cross),
            Item::Optional(side) => (side.lower(&columns(), names), Apply::Optional),
            Item::Either(sides) => {
                let sides = (*sides).map(|side| side.lower(&columns(), names));
                (names.node(Operator::Union(sides.into()), columns()), Apply::Cross)
            }
            Item::Test(node, test) => (node, Apply::Test(test)),
        };
        let mut reads = node.parameters.clone();
        if let Apply::Test(Test { probe: Some((_, operand)), .. }) = how {
            reads.extend(operand.columns());
        }
        Self { action: Action::Apply(node, how), provides, reads }
    }
}

struct Schedule<'a> {
    names: &'a Names,
    /// The items that the block provides, and those of them that are joined by now.
    local: Items,
    available: Items,
    steps: Vec<Step>,
    conditions: Vec<(Expr, Vec<Column>)>,
    /// What the outputs read.
    wanted: Vec<Column>,
}

impl Schedule<'_> {
    fn is_joinable(&self, step: &Step) -> bool {
        matches!(step.action, Action::Atom(..) | Action::Apply(_, Apply::Cross))
            && !step.reads.iter().any(|column| self.local.contains(&column.item))
    }

    fn finish(mut self, outputs: &[(Column, Expr)]) -> Rc<Node> {
        let mut current = None;
        while let Some(next) = self.steps.iter().position(|step| !self.is_joinable(step)) {
            let reads = self.steps[next].reads.clone();
            let joined = self.take_connected(&reads, current.is_none());
            let input = self.join(current, joined, None);
            let next = self.steps.iter().position(|step| !self.is_joinable(step)).expect("it was not taken");
            let step = self.steps.remove(next);
            current = Some(match step.action {
                Action::Atom(..) => self.join(Some(input), vec![step], None),
                Action::Apply(inner, how) => {
                    self.available.extend(step.provides);
                    let added = match &how {
                        Apply::Test(test) => test.result.as_slice(),
                        _ => &inner.columns,
                    };
                    let columns = [&input.columns, added].concat();
                    self.names.node(Operator::Apply { input, inner, how }, columns)
                }
            });
        }
        let rest = std::mem::take(&mut self.steps);
        self.join(current, rest, Some(outputs))
    }

    /// Takes the joinable steps that provide `needed`, and those that conditions connect with what is there.
    fn take_connected(&mut self, needed: &[Column], first: bool) -> Vec<Step> {
        let joinable = || self.steps.iter().filter(|step| self.is_joinable(step));
        let within: Items = joinable().flat_map(|step| step.provides.iter().copied()).collect();
        let mut reached: Items =
            needed.iter().map(|column| column.item).filter(|item| within.contains(item)).collect();
        let all = first && reached.is_empty();
        reached.extend(&self.available);
        let mut before = usize::MAX;
        while std::mem::replace(&mut before, reached.len()) != reached.len() {
            for step in joinable() {
                if !step.provides.is_disjoint(&reached) {
                    reached.extend(&step.provides);
                }
            }
            for (_, columns) in &self.conditions {
                let items =
                    || columns.iter().map(|column| column.item).filter(|item| self.local.contains(item));
                if items().all(|item| within.contains(&item) || self.available.contains(&item))
                    && items().any(|item| reached.contains(&item))
                {
                    reached.extend(items());
                }
            }
        }
        let is_taken = |step: &Step| self.is_joinable(step) && (all || !step.provides.is_disjoint(&reached));
        let mut taken = self.steps.iter().map(is_taken).collect::<Vec<_>>().into_iter();
        self.steps.extract_if(.., |_| taken.next() == Some(true)).collect()
    }

    /// Joins steps to what there is, under all conditions that can be tested then.
    fn join(
        &mut self,
        current: Option<Rc<Node>>,
        steps: Vec<Step>,
        last: Option<&[(Column, Expr)]>,
    ) -> Rc<Node> {
        let (mut atoms, mut inputs, names) = (Vec::new(), Vec::from_iter(current), self.names);
        for step in steps {
            self.available.extend(step.provides);
            match step.action {
                Action::Atom(item, atom) => atoms.push((item, atom)),
                Action::Apply(node, _) => inputs.push(node),
            }
        }
        let (local, available) = (&self.local, &self.available);
        let is_there = |column: &Column| available.contains(&column.item) || !local.contains(&column.item);
        let mut ready: Vec<_> =
            self.conditions.extract_if(.., |(_, columns)| columns.iter().all(is_there)).collect();
        for input in &mut inputs {
            let is_own = |(condition, columns): &mut (Expr, Vec<Column>)| {
                !condition.has_subquery()
                    && columns.iter().all(|&column| place_of(&input.columns, column).is_some())
            };
            *input =
                filtered(input.clone(), ready.extract_if(.., is_own).map(|ready| ready.0).collect(), names);
        }
        let mut conditions: Vec<Expr> = ready.into_iter().map(|ready| ready.0).collect();
        let later = self.conditions.iter().flat_map(|(_, columns)| columns);
        let later = later.chain(self.steps.iter().flat_map(|step| &step.reads)).chain(&self.wanted);
        let live = |more: &[Expr]| {
            let read = later.clone().copied().chain(more.iter().flat_map(|expr| expr.columns()));
            let live = distinct_columns(read.filter(|column| available.contains(&column.item)));
            live.into_iter().map(|column| (column, reference(column))).collect::<Vec<_>>()
        };
        let outputs = last.map_or_else(|| live(&[]), <[_]>::to_vec);
        // A varying column has many values for one row, most of which meet in no repair. PostgreSQL
        // joins the rows without them, unless they are what it joins on.
        let is_late = |condition: Expr| {
            names.varies(condition)
                && !condition.has_subquery()
                && !first_comparison(condition).is_some_and(|found| found.0.is_equality())
        };
        if let ([], [input]) = (&atoms[..], &inputs[..]) {
            // Testing each of its rows in each context would take quadratic time.
            let joins_contexts = |&condition: &Expr| {
                !is_late(condition) && condition.columns().iter().any(|column| !local.contains(&column.item))
            };
            if !input.parameters.is_empty() || !conditions.iter().any(joins_contexts) {
                return project(input.clone(), conditions, &outputs, names);
            }
        }
        if inputs.is_empty() {
            return statement(atoms, inputs, conditions, &outputs, names);
        }
        let late: Vec<Expr> = conditions.extract_if(.., |condition| is_late(*condition)).collect();
        project(statement(atoms, inputs, conditions, &live(&late), names), late, &outputs, names)
    }
}

/// The comparison that a condition is, with the side that reads its first column on the right.
fn first_comparison(condition: Expr) -> Option<(Comparison, Expr, Expr)> {
    Comparison::of(condition, |side| side.columns().first() == condition.columns().first())
}

fn statement(
    atoms: Vec<(usize, Atom)>,
    inputs: Vec<Rc<Node>>,
    conditions: Vec<Expr>,
    outputs: &[(Column, Expr)],
    names: &Names,
) -> Rc<Node> {
    let (columns, outputs) = outputs.iter().copied().unzip();
    names.node(Operator::Join(Join { atoms, inputs, conditions, outputs }), columns)
}

pub fn project(
    input: Rc<Node>,
    conditions: Vec<Expr>,
    outputs: &[(Column, Expr)],
    names: &Names,
) -> Rc<Node> {
    let unchanged = |(&(column, value), &own): (&(Column, Expr), &Column)| {
        column == own && bare_column(value) == Some(own)
    };
    if conditions.is_empty()
        && outputs.len() == input.columns.len()
        && outputs.iter().zip(&input.columns).all(unchanged)
    {
        return input;
    }
    let mut exprs = conditions.iter().chain(outputs.iter().map(|(_, value)| value));
    if exprs.any(|expr| expr.has_subquery() || expr.returns_set()) {
        return statement(Vec::new(), vec![input], conditions, outputs, names);
    }
    let (columns, outputs) = outputs.iter().copied().unzip();
    names.node(Operator::Map { input, conditions, outputs }, columns)
}

/// The conditions read only the node's columns. An aggregate tests them before it makes any presence.
fn filtered(node: Rc<Node>, mut conditions: Vec<Expr>, names: &Names) -> Rc<Node> {
    let input = match &node.operator {
        _ if conditions.is_empty() => return node,
        Operator::Aggregate(own) => {
            // A key may have several spellings, which the aggregate tells apart only after its test.
            let keys = &node.columns[..own.keys.len()];
            let is_spelled = |column: &Column| {
                place_of(keys, *column).is_some() && !Equalities::default().encoder(column.of).is_plain()
            };
            let early = conditions.extract_if(.., |condition| !condition.columns().iter().any(is_spelled));
            let conditions = own.conditions.iter().copied().chain(early).collect();
            names.node(Operator::Aggregate(Aggregate { conditions, ..own.clone() }), node.columns.clone())
        }
        Operator::Windows(own) if own.windows.len() == 1 && own.calls.iter().all(|call| call.is_rank()) => {
            let ranks = &node.columns[own.input.columns.len()..];
            let top = conditions.iter().filter_map(|&own| upper_bound(own, ranks)).chain(own.top).min();
            names.node(Operator::Windows(Windows { top, ..own.clone() }), node.columns.clone())
        }
        _ => node.clone(),
    };
    let outputs: Vec<_> = node.columns.iter().map(|&column| (column, reference(column))).collect();
    project(input, conditions, &outputs, names)
}

/// A number that the condition keeps one of these `bigint` columns from passing.
fn upper_bound(condition: Expr, columns: &[Column]) -> Option<u64> {
    let (comparison, value, bound) = Comparison::of(condition, |side| side.columns().is_empty())?;
    place_of(columns, bare_column(value)?).filter(|_| !comparison.holds[2] && bound.of().is_integer())?;
    u64::try_from(bound.cast(value.of()).constant_bigint()??).ok()
}
