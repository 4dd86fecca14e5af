//! Analyzed expressions: their forms, the columns that they read, and new ones made from them.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::query::Query;
use crate::error::Result;
use crate::pg::ffi::{text, tree};
use crate::pg::value::types::Type;
use crate::pg::value::{Kind, Value, datum};

/// An expression. It is never changed in place, so copies of the pointer may share it.
#[derive(Clone, Copy)]
pub struct Expr(pub(in crate::pg) *mut Node);

/// A reference to a column of an item in FROM.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Column {
    /// How many queries out from the expression the item is.
    pub level: usize,
    /// The item's place in its range table, from 0.
    pub item: usize,
    /// From 1; 0 is the whole row, and system columns are negative.
    pub number: i16,
    pub of: Type,
}

pub enum Form {
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Expr),
    /// A binary operator, and the collation that it compares under.
    Operator {
        id: Oid,
        collation: Oid,
        left: Expr,
        right: Expr,
    },
    Exists(Query),
    /// `IN` or `op ANY` with a subquery; see [`Expr::with_subquery_outputs`] for the test.
    Any {
        test: Expr,
        query: Query,
    },
    /// Any other subquery, by the name of its kind.
    Subquery(&'static str, Query),
    Column(Column),
    /// A cast that leaves the value as it is.
    Relabel(Expr),
    Other,
}

pub(in crate::pg) fn column_of(var: &pg_sys::Var, depth: u32) -> Option<Column> {
    Some(Column {
        level: var.varlevelsup.checked_sub(depth)? as usize,
        item: var.varno as usize - 1,
        number: var.varattno,
        of: Type { id: var.vartype, modifier: var.vartypmod, collation: var.varcollid },
    })
}

// SAFETY, for this block: `self.0` is an expression, and each cast follows a test of its tag.
impl Expr {
    pub(in crate::pg) unsafe fn all(list: *mut pg_sys::List) -> Vec<Self> {
        unsafe { tree::items(list) }.into_iter().map(Self).collect()
    }

    pub fn form(self) -> Form {
        unsafe {
            match (*self.0).type_ {
                NodeTag::T_BoolExpr => {
                    let node = &*self.0.cast::<pg_sys::BoolExpr>();
                    match node.boolop {
                        pg_sys::BoolExprType::AND_EXPR => Form::And(Self::all(node.args)),
                        pg_sys::BoolExprType::OR_EXPR => Form::Or(Self::all(node.args)),
                        _ => Form::Not(Self::all(node.args)[0]),
                    }
                }
                NodeTag::T_OpExpr => {
                    let node = &*self.0.cast::<pg_sys::OpExpr>();
                    match Self::all(node.args)[..] {
                        [left, right] => {
                            Form::Operator { id: node.opno, collation: node.inputcollid, left, right }
                        }
                        _ => Form::Other,
                    }
                }
                NodeTag::T_SubLink => {
                    let node = &*self.0.cast::<pg_sys::SubLink>();
                    let query = Query(node.subselect.cast());
                    match node.subLinkType {
                        pg_sys::SubLinkType::EXISTS_SUBLINK => Form::Exists(query),
                        pg_sys::SubLinkType::ANY_SUBLINK => Form::Any { test: Self(node.testexpr), query },
                        pg_sys::SubLinkType::ALL_SUBLINK => Form::Subquery("ALL with a subquery", query),
                        pg_sys::SubLinkType::ARRAY_SUBLINK => Form::Subquery("an ARRAY subquery", query),
                        _ => Form::Subquery("a scalar subquery", query),
                    }
                }
                NodeTag::T_Var => column_of(&*self.0.cast(), 0).map_or(Form::Other, Form::Column),
                NodeTag::T_RelabelType => {
                    Form::Relabel(Self((*self.0.cast::<pg_sys::RelabelType>()).arg.cast()))
                }
                _ => Form::Other,
            }
        }
    }

    pub fn of(self) -> Type {
        unsafe {
            Type {
                id: pg_sys::exprType(self.0),
                modifier: pg_sys::exprTypmod(self.0),
                collation: pg_sys::exprCollation(self.0),
            }
        }
    }

    /// The column that the expression is, casts that change nothing aside.
    pub fn as_column(mut self) -> Option<Column> {
        loop {
            match self.form() {
                Form::Relabel(inner) => self = inner,
                Form::Column(column) => return Some(column),
                _ => return None,
            }
        }
    }

    pub fn same(self, other: Self) -> bool {
        unsafe { pg_sys::equal(self.0.cast(), other.0.cast()) }
    }

    /// The columns that it reads from outside itself, its subqueries' references included.
    pub fn columns(self) -> Vec<Column> {
        unsafe { outer_columns(self.0) }
    }

    /// The number of its nodes.
    pub fn size(self) -> Result<usize> {
        let mut size = 0;
        let mut count = |_, _| {
            size += 1;
            Ok(true)
        };
        unsafe { tree::walk(self.0, &mut count) }?;
        Ok(size)
    }

    /// Visits the expression and its parts, but not the inside of subqueries.
    pub fn visit(self, visit: &mut dyn FnMut(Form) -> Result<()>) -> Result<()> {
        unsafe {
            tree::walk(self.0, &mut |node, _| match (*node).type_ {
                NodeTag::T_Query => Ok(false),
                _ => visit(Self(node).form()).map(|()| true),
            })
        }
    }

    /// A copy in which `replace` has replaced each of [`Expr::columns`].
    pub fn with_columns(self, replace: &mut dyn FnMut(Column) -> Result<Self>) -> Result<Self> {
        let mut step = |node: *mut Node, depth: u32| unsafe {
            let column = ((*node).type_ == NodeTag::T_Var).then(|| column_of(&*node.cast(), depth)).flatten();
            let Some(column) = column else { return Ok(None) };
            let replacement = tree::copy(replace(column)?.0);
            if depth > 0 {
                pg_sys::IncrementVarSublevelsUp(replacement, depth as i32, 0);
            }
            Ok(Some(replacement))
        };
        unsafe { tree::rewrite(self.0, &mut step) }.map(Self)
    }

    /// The test of a [`Form::Any`], with `outputs` in place of the subquery's columns.
    pub fn with_subquery_outputs(self, outputs: &[Self]) -> Result<Self> {
        let mut step = |node: *mut Node, _| unsafe {
            let parameter = ((*node).type_ == NodeTag::T_Param).then(|| &*node.cast::<pg_sys::Param>());
            Ok(match parameter.filter(|parameter| parameter.paramkind == pg_sys::ParamKind::PARAM_SUBLINK) {
                Some(parameter) => Some(outputs[parameter.paramid as usize - 1].0),
                // A nested subquery's parameters are its own.
                None => ((*node).type_ == NodeTag::T_SubLink).then_some(node),
            })
        };
        unsafe { tree::rewrite(self.0, &mut step) }.map(Self)
    }

    pub fn column(item: usize, number: i16, of: Type) -> Self {
        Self(unsafe { pg_sys::makeVar(item as i32 + 1, number, of.id, of.modifier, of.collation, 0) }.cast())
    }

    /// Whether it passes a column to a function that could fail on the value, or show it.
    pub fn may_leak(self) -> bool {
        unsafe { pg_sys::contain_leaked_vars(self.0) }
    }

    /// The planner's cost of evaluating it once, or infinity if it has a subquery.
    pub fn cost(self) -> f64 {
        let mut cost = pg_sys::QualCost { startup: 0.0, per_tuple: f64::INFINITY };
        unsafe {
            if !pg_sys::checkExprHasSubLink(self.0) {
                pg_sys::cost_qual_eval_node(&mut cost, self.0, null_mut());
            }
        }
        cost.per_tuple
    }

    /// An expression that is evaluated only where all `guards` hold, in their order, and is NULL elsewhere.
    pub fn only_if(self, guards: &[Self]) -> Self {
        if guards.is_empty() {
            return self;
        }
        let of = self.of();
        let when = pg_sys::CaseWhen {
            xpr: pg_sys::Expr { type_: NodeTag::T_CaseWhen },
            expr: unsafe { pg_sys::make_ands_explicit(tree::list(guards.iter().map(|guard| guard.0))) },
            result: self.0.cast(),
            location: -1,
        };
        let case = pg_sys::CaseExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_CaseExpr },
            casetype: of.id,
            casecollid: of.collation,
            args: tree::list([tree::allocate(when)]),
            defresult: unsafe { pg_sys::makeNullConst(of.id, of.modifier, of.collation) }.cast(),
            location: -1,
            ..Default::default()
        };
        Self(tree::allocate(case).cast())
    }

    /// A [`Form::Operator`] with other operands of the same types.
    pub fn with_operands(self, operands: [Self; 2]) -> Self {
        assert!(matches!(self.form(), Form::Operator { .. }));
        let operator = unsafe { *self.0.cast::<pg_sys::OpExpr>() };
        let args = tree::list(operands.map(|operand| operand.0));
        Self(tree::allocate(pg_sys::OpExpr { args, ..operator }).cast())
    }

    /// For a call of a function, the defaults of the arguments that it leaves out.
    pub(in crate::pg) fn defaults(self) -> Vec<Self> {
        let (function, result, given) = unsafe {
            match (*self.0).type_ {
                NodeTag::T_FuncExpr => {
                    let call = &*self.0.cast::<pg_sys::FuncExpr>();
                    (call.funcid, call.funcresulttype, call.args)
                }
                NodeTag::T_WindowFunc => {
                    let call = &*self.0.cast::<pg_sys::WindowFunc>();
                    (call.winfnoid, call.wintype, call.args)
                }
                _ => return Vec::new(),
            }
        };
        let unnamed = |argument: Self| unsafe {
            match (*argument.0).type_ {
                NodeTag::T_NamedArgExpr => (*argument.0.cast::<pg_sys::NamedArgExpr>()).arg.cast(),
                _ => argument.0,
            }
        };
        let written: Vec<*mut Node> = unsafe { Self::all(given) }.into_iter().map(unnamed).collect();
        let mut all = unsafe {
            let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::PROCOID as i32, function.into());
            if row.is_null() {
                return Vec::new();
            }
            let all = pg_sys::expand_function_arguments(given, false, result, row);
            pg_sys::ReleaseSysCache(row);
            Self::all(all)
        };
        all.retain(|argument| !written.contains(&argument.0));
        all
    }

    /// A row of type `of`, with these fields.
    pub fn row(of: Type, fields: &[(String, Self)]) -> Self {
        let name = |(name, _): &(String, Self)| unsafe { pg_sys::makeString(text::to_server(name)) };
        let row = pg_sys::RowExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_RowExpr },
            args: tree::list(fields.iter().map(|(_, field)| field.0)),
            row_typeid: of.id,
            row_format: pg_sys::CoercionForm::COERCE_IMPLICIT_CAST,
            colnames: if of.id == pg_sys::RECORDOID {
                tree::list(fields.iter().map(name))
            } else {
                null_mut()
            },
            location: -1,
        };
        Self(tree::allocate(row).cast())
    }

    /// The expression cast to `to` as UNION casts its branches.
    pub fn cast(self, to: Type) -> Self {
        Self(unsafe { pg_sys::coerce_to_common_type(null_mut(), self.0, to.id, c"UNION".as_ptr()) })
    }

    /// The same value under another collation, or as the base type of its domain.
    pub fn relabeled(self, to: Type) -> Self {
        let own = self.of();
        if (own.id, own.collation) == (to.id, to.collation) {
            return self;
        }
        let implicit = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
        Self(unsafe { pg_sys::makeRelabelType(self.0.cast(), to.id, -1, to.collation, implicit) }.cast())
    }

    /// `self = other`, by [`Type::equality_with`], under the collation of `self`.
    pub fn equals(self, other: Self) -> Self {
        let operator = self.of().equality_with(other.of()).expect("the types have an equality");
        unsafe {
            let (none, collation) = (pg_sys::InvalidOid, self.of().collation);
            let (left, right) = (self.operand(operator).0.cast(), other.operand(operator).0.cast());
            let test = pg_sys::make_opclause(operator, pg_sys::BOOLOID, false, left, right, none, collation);
            pg_sys::set_opfuncid(test.cast());
            Self(test.cast())
        }
    }

    /// The expression in the type that an equality operator is declared for.
    fn operand(self, operator: Oid) -> Self {
        let (own, mut left, mut right) = (self.of(), pg_sys::InvalidOid, pg_sys::InvalidOid);
        unsafe { pg_sys::op_input_types(operator, &mut left, &mut right) };
        let generic =
            own.is_integer() || unsafe { pg_sys::get_typtype(left) } as u8 == pg_sys::TYPTYPE_PSEUDO;
        self.relabeled(Type { id: if generic { own.base() } else { left }, ..own })
    }

    /// `self = ANY (values)`, if the type has arrays. The values have the expression's type.
    pub fn among(self, values: Vec<Value<'_>>) -> Option<Self> {
        let operator = self.of().equality()?;
        let left = self.operand(operator);
        let of = left.of();
        unsafe {
            let array_type = Some(pg_sys::get_array_type(of.id)).filter(|&id| id != pg_sys::InvalidOid)?;
            let kind = Kind::of(of);
            let values = values.into_iter().map(|value| value.datum(kind)).collect();
            let array =
                pg_sys::makeConst(array_type, -1, of.collation, -1, datum::array(of, values), false, false);
            let test = pg_sys::ScalarArrayOpExpr {
                xpr: pg_sys::Expr { type_: NodeTag::T_ScalarArrayOpExpr },
                opno: operator,
                opfuncid: pg_sys::get_opcode(operator),
                useOr: true,
                inputcollid: of.collation,
                args: tree::list([left.0, array.cast()]),
                location: -1,
                ..Default::default()
            };
            Some(Self(tree::allocate(test).cast()))
        }
    }
}

/// # Safety
/// As for [`tree::walk`].
pub(in crate::pg) unsafe fn outer_columns(root: *mut Node) -> Vec<Column> {
    let mut columns = Vec::new();
    let mut visit = |node: *mut Node, depth: u32| unsafe {
        if (*node).type_ == NodeTag::T_Var {
            columns.extend(column_of(&*node.cast(), depth));
        }
        Ok(true)
    };
    unsafe { tree::walk(root, &mut visit) }.expect("the visit does not fail");
    columns
}
