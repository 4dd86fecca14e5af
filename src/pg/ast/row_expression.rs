//! Expressions over one row of a relation, as an index has them: from text, and back to text.
//!
//! Each is parsed by itself, so no text can reach beyond being one expression.

use std::ops::Range;
use std::ptr::null_mut;

use pgrx::PgSqlErrorCode as Code;
use pgrx::pg_sys::{self, Node, NodeTag, Oid, ParseExprKind};

use super::expr::Expr;
use crate::error::{Error, Result};
use crate::pg::catalog::relation::Relation;
use crate::pg::ffi::guard::positioned;
use crate::pg::ffi::{raw, session, text, tree};
use crate::pg::statement::executor::read_only;
use crate::pg::value::datum::Attribute;
use crate::pg::value::types::Type;

/// Under these settings, an expression is printed in a form that means the same to any session.
const PORTABLE: [(&str, &str); 8] = [
    ("search_path", "pg_catalog, pg_temp"),
    ("DateStyle", "ISO"),
    ("IntervalStyle", "iso_8601"),
    ("extra_float_digits", "3"),
    ("standard_conforming_strings", "on"),
    ("array_nulls", "on"),
    ("transform_null_equals", "off"),
    ("quote_all_identifiers", "off"),
];

/// Runs `work` under the settings with which [`print`] writes.
pub fn portably<T>(work: impl FnOnce() -> T) -> T {
    session::with_settings(&PORTABLE, work)
}

/// Reads parts of a text. In the results, the item is 0 and a column's number is 1 + its place among
/// the relation's columns.
pub struct Parser<'a> {
    text: &'a str,
    pub columns: Vec<Attribute>,
    state: *mut pg_sys::ParseState,
}

// SAFETY, for this block: the parse state is ours, and each cast follows a test of the node's tag.
impl<'a> Parser<'a> {
    pub fn new(relation: Relation, text: &'a str) -> Self {
        let state = unsafe { pg_sys::make_parsestate(null_mut()) };
        relation.open(|open| unsafe {
            let lock = pg_sys::AccessShareLock as i32;
            let item = pg_sys::addRangeTableEntryForRelation(state, open, lock, null_mut(), false, true);
            pg_sys::addNSItemToQuery(state, item, false, true, true);
        });
        Self { text, columns: relation.columns(), state }
    }

    /// An error that points at a byte of the text.
    pub fn error(&self, code: Code, message: impl Into<String>, at: usize) -> Error {
        Error::new(code, message).at(self.text, at)
    }

    /// Runs `work` on a copy of the text that is blank outside `span`, so that positions are the text's.
    /// Reading a constant can run a domain's checks, which must not write.
    fn within<T>(&self, span: &Range<usize>, work: impl FnOnce(*mut std::ffi::c_char) -> T) -> T {
        let source = text::to_server(
            &(" ".repeat(self.text[..span.start].chars().count()) + &self.text[span.clone()]),
        );
        unsafe { (*self.state).p_sourcetext = source };
        positioned(text::to_server(self.text), || read_only(|| work(source)))
    }

    pub fn value(&self, span: Range<usize>) -> Result<Expr> {
        let value = self.expression(&span, ParseExprKind::EXPR_KIND_INDEX_EXPRESSION)?;
        match value.of() {
            of if of.id == pg_sys::UNKNOWNOID => Ok(value.cast(Type::TEXT)),
            of if unsafe { pg_sys::get_typtype(of.id) } as u8 == pg_sys::TYPTYPE_PSEUDO => {
                let message = format!("an expression of a rule cannot have the pseudo-type {}", of.name());
                Err(self
                    .error(Code::ERRCODE_DATATYPE_MISMATCH, message, span.start)
                    .hint("List the fields one by one."))
            }
            _ => Ok(value),
        }
    }

    pub fn predicate(&self, span: Range<usize>) -> Result<Expr> {
        self.expression(&span, ParseExprKind::EXPR_KIND_INDEX_PREDICATE)
    }

    fn expression(&self, span: &Range<usize>, kind: ParseExprKind::Type) -> Result<Expr> {
        let expr = self.within(span, |source| unsafe {
            let parsed = raw::raw_parser(source, pg_sys::RawParseMode::RAW_PARSE_PLPGSQL_EXPR);
            let value = only_value(&*(*tree::item::<pg_sys::RawStmt>(parsed, 0)).stmt.cast())?;
            let mut node = raw::transformExpr(self.state, value, kind);
            if kind == ParseExprKind::EXPR_KIND_INDEX_PREDICATE {
                node = raw::coerce_to_boolean(self.state, node, c"WHERE".as_ptr());
            }
            raw::assign_expr_collations(self.state, node);
            Some(Expr(node))
        });
        let expr = expr.ok_or_else(|| {
            self.error(Code::ERRCODE_SYNTAX_ERROR, "expected one column or expression", span.start)
        })?;
        let placed = expr.with_columns(&mut |column| {
            let place = self.columns.iter().position(|own| own.number == column.number).ok_or_else(|| {
                let message = "a rule cannot read a system column or the whole row";
                self.error(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message, span.start)
            })?;
            Ok(Expr::column(0, place as i16 + 1, column.of))
        })?;
        self.immutable(placed, span)
    }

    fn immutable(&self, expr: Expr, span: &Range<usize>) -> Result<Expr> {
        // Planning fills in default arguments and expands simple functions, as for an index.
        let planned =
            |_| unsafe { pg_sys::contain_mutable_functions(raw::expression_planner(tree::copy(expr.0))) };
        if self.within(span, planned) {
            let message = "functions and operators in a rule must be marked IMMUTABLE";
            return Err(self.error(Code::ERRCODE_INVALID_OBJECT_DEFINITION, message, span.start));
        }
        Ok(expr)
    }

    /// An operator with a possibly qualified name, between columns 1 and 2 of type `of`.
    pub fn operator(&self, name: &[String], of: Type, span: Range<usize>) -> Result<(Oid, Expr)> {
        let test = self.within(&span, |_| unsafe {
            let name = tree::list(name.iter().map(|part| pg_sys::makeString(text::to_server(part))));
            let [left, right] = [1, 2].map(|number| Expr::column(0, number, of).0);
            (*self.state).p_expr_kind = ParseExprKind::EXPR_KIND_INDEX_EXPRESSION;
            let test = raw::make_op(
                self.state,
                name,
                left,
                right,
                null_mut(),
                self.text[..span.start].chars().count() as i32,
            );
            raw::assign_expr_collations(self.state, test);
            Expr(test)
        });
        let operator = unsafe { (*test.0.cast::<pg_sys::OpExpr>()).opno };
        if test.of().id != pg_sys::BOOLOID || unsafe { pg_sys::get_commutator(operator) } != operator {
            let message = format!("operator {} is not commutative", name.join("."));
            return Err(self
                .error(Code::ERRCODE_WRONG_OBJECT_TYPE, message, span.start)
                .detail("Whether two rows conflict must not depend on which comes first."));
        }
        Ok((operator, self.immutable(test, &span)?))
    }
}

/// The expression of a statement that has nothing else.
unsafe fn only_value(select: &pg_sys::SelectStmt) -> Option<*mut Node> {
    let lists = [
        select.distinctClause,
        select.fromClause,
        select.groupClause,
        select.windowClause,
        select.sortClause,
        select.lockingClause,
    ];
    let nodes = [select.whereClause, select.havingClause, select.limitCount, select.limitOffset];
    let [target] = unsafe { tree::items::<pg_sys::ResTarget>(select.targetList) }[..] else { return None };
    let bare = lists.iter().all(|list| list.is_null()) && nodes.iter().all(|node| node.is_null());
    unsafe { (bare && (*target).name.is_null() && !is_star((*target).val)).then_some((*target).val) }
}

/// Whether an item of a select list is a bare `*`. That is no expression, and `transformExpr` would take it for
/// a name. The grammar allows it nowhere but as a whole item.
///
/// # Safety
/// `item` is a node of a raw parse tree.
unsafe fn is_star(item: *mut Node) -> bool {
    // SAFETY: the cast follows the tag, and a column reference has at least one field.
    unsafe {
        (*item).type_ == NodeTag::T_ColumnRef
            && (*tree::item::<Node>((*item.cast::<pg_sys::ColumnRef>()).fields, 0)).type_ == NodeTag::T_A_Star
    }
}

/// An expression from a [`Parser`] as SQL, with `$n` for column n.
pub fn print(expr: Expr) -> Result<String> {
    let with_parameters = expr.with_columns(&mut |column| {
        let parameter = pg_sys::Param {
            xpr: pg_sys::Expr { type_: NodeTag::T_Param },
            paramkind: pg_sys::ParamKind::PARAM_EXTERN,
            paramid: column.number.into(),
            paramtype: column.of.id,
            paramtypmod: column.of.modifier,
            paramcollid: column.of.collation,
            location: -1,
        };
        Ok(Expr(tree::allocate(parameter).cast()))
    })?;
    // SAFETY: the expression names no relation, so it needs no context.
    Ok(portably(|| unsafe {
        text::from_server(pg_sys::deparse_expression(with_parameters.0, null_mut(), false, false))
    }))
}

/// An operator as SQL that names it under any `search_path`.
pub fn print_operator(operator: Oid) -> String {
    // SAFETY: `regoper` is an OID, and both results are C strings.
    let (name, written) = portably(|| unsafe {
        let written = Type::plain(pg_sys::REGOPERATOROID).print(operator.into());
        (text::from_server(pg_sys::get_opname(operator)), text::from_server(written.as_ptr()))
    });
    match written.find(&format!(".{name}(")).filter(|_| !written.starts_with(&name)) {
        Some(dot) => format!("OPERATOR({}.{name})", &written[..dot]),
        None => name,
    }
}

/// The functions that an expression calls, through operators too.
pub fn functions(expr: Expr) -> Result<Vec<Oid>> {
    unsafe extern "C-unwind" fn note(function: Oid, found: *mut std::ffi::c_void) -> bool {
        // SAFETY: the caller passes the vector below.
        unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
        false
    }
    let mut found: Vec<Oid> = Vec::new();
    // SAFETY: the root is an expression.
    unsafe {
        tree::walk(expr.0, &mut |node, _| {
            pg_sys::check_functions_in_node(node, Some(note), (&raw mut found).cast());
            Ok(true)
        })
    }?;
    Ok(found)
}
