//! The planner's requests to a function's support function.
//!
//! Unlike a hook, a support function is called in a session that has not loaded the library.

use pgrx::pg_sys::{self, Datum, FuncExpr, Node, NodeTag, PlannerInfo};

use super::call::Call;
use super::filter::{self, Portable};
use crate::pg::ast::expr::Expr;
use crate::pg::ast::quoted;
use crate::pg::ffi::{text, tree};

/// Exports a Rust function of type `fn(Request) -> Datum` as a support function.
macro_rules! support_function {
    ($name:literal => $function:path) => {
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", $name))]
            extern "C" fn info() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = $name)]
            unsafe extern "C-unwind" fn entry(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                // SAFETY: only the planner can call a function of type `internal`.
                $crate::pg::boundary(|| {
                    Ok($function(unsafe { $crate::pg::function::support::Request::new(info) }))
                })
            }
        };
    };
}
pub(crate) use support_function;

pub enum Request {
    Simplify(Simplify),
    Rows(Scan),
    Other,
}

/// The reply that leaves things as they are.
pub const NO_REPLY: Datum = Datum::null();

/// A call whose arguments the planner has not planned yet.
pub struct Simplify(*mut FuncExpr);

/// A function that is the whole of an item in FROM, whose rows the planner asks for.
pub struct Scan {
    request: *mut pg_sys::SupportRequestRows,
    root: *mut PlannerInfo,
    function: *mut FuncExpr,
    relation: *mut pg_sys::RelOptInfo,
}

/// A condition on a scan that can go into its call.
#[derive(Clone)]
pub struct Restriction {
    info: *mut pg_sys::RestrictInfo,
    portable: Portable,
    /// The condition, with the values that the planner can tell.
    pub guessed: Expr,
    /// Whether its values may change with each row of an outer query, which repeats the call.
    pub varies: bool,
}

// SAFETY, for the rest of this file: the pointers are the planner's, and live as long as the request.
impl Request {
    /// # Safety
    /// `info` is a call of a support function.
    pub unsafe fn new(info: pg_sys::FunctionCallInfo) -> Self {
        unsafe {
            let Some(node) = Call::new(info).datum(0).map(Datum::cast_mut_ptr::<Node>) else {
                return Self::Other;
            };
            match (*node).type_ {
                NodeTag::T_SupportRequestSimplify => {
                    Self::Simplify(Simplify((*node.cast::<pg_sys::SupportRequestSimplify>()).fcall))
                }
                NodeTag::T_SupportRequestRows => Scan::find(node.cast()).map_or(Self::Other, Self::Rows),
                _ => Self::Other,
            }
        }
    }
}

impl Simplify {
    /// Replies with a call in which a view's queries are [`quoted`].
    pub fn quote(self) -> Datum {
        unsafe { quoted::quote_call(self.0, true) }.map_or(NO_REPLY, Datum::from)
    }
}

impl Scan {
    unsafe fn find(request: *mut pg_sys::SupportRequestRows) -> Option<Self> {
        let (root, node) = unsafe { ((*request).root, (*request).node) };
        let size = unsafe { root.as_ref() }?.simple_rel_array_size as usize;
        let is_it = |&place: &usize| unsafe {
            let (entry, relation) =
                (*(*root).simple_rte_array.add(place), *(*root).simple_rel_array.add(place));
            !relation.is_null()
                && (*entry).rtekind == pg_sys::RTEKind::RTE_FUNCTION
                && matches!(tree::items::<pg_sys::RangeTblFunction>((*entry).functions)[..], [only] if (*only).funcexpr == node)
                && !(*entry).funcordinality
        };
        let relation = unsafe { *(*root).simple_rel_array.add((1..size).find(is_it)?) };
        unsafe { (*node).type_ == NodeTag::T_FuncExpr }.then_some(Self {
            request,
            root,
            function: node.cast(),
            relation,
        })
    }

    pub fn function(&self) -> String {
        unsafe { text::from_server(pg_sys::get_func_name((*self.function).funcid)) }
    }

    /// Whether the statement reads nothing else, so that no plan hangs on the number of rows.
    pub fn is_alone(&self) -> bool {
        unsafe { (*self.root).parent_root.is_null() && (*self.root).simple_rel_array_size == 2 }
    }

    fn declared(&self) -> Vec<*mut Node> {
        let mut arguments = unsafe { tree::items((*self.function).args) };
        arguments.truncate(unsafe { pg_sys::get_func_nargs((*self.function).funcid) } as usize);
        arguments
    }

    fn guess(&self, value: Expr) -> Option<Expr> {
        let guessed = unsafe { crate::pg::ffi::raw::estimate_expression_value(self.root, value.0) };
        unsafe { (*guessed).type_ == NodeTag::T_Const }.then_some(Expr(guessed))
    }

    /// The call, with NULL for each argument that the planner cannot tell.
    pub fn call(&self) -> Call {
        let value = |argument: *mut Node| {
            let constant = unsafe { &*self.guess(Expr(argument))?.0.cast::<pg_sys::Const>() };
            (!constant.constisnull).then_some(constant.constvalue)
        };
        unsafe { Call::assumed(self.function, &self.declared().into_iter().map(value).collect::<Vec<_>>()) }
    }

    /// The numbers of the parameters that the uncorrelated subqueries of this query and those around it set.
    fn subquery_parameters(&self) -> Vec<i32> {
        let levels =
            std::iter::successors(unsafe { self.root.as_ref() }, |root| unsafe { root.parent_root.as_ref() });
        let subqueries = levels.flat_map(|root| unsafe { tree::items::<pg_sys::SubPlan>(root.init_plans) });
        subqueries.flat_map(|subquery| unsafe { tree::integers((*subquery).setParam) }).collect()
    }

    /// The conditions that can go into the call, as far as it has room for their values.
    pub fn restrictions(&self) -> Vec<Restriction> {
        let subqueries = self.subquery_parameters();
        let mut room = filter::MOST_VALUES;
        let restriction = |info: *mut pg_sys::RestrictInfo| unsafe {
            let portable =
                Portable::new((*info).clause.cast(), &subqueries).filter(|_| !(*info).pseudoconstant)?;
            room = room.checked_sub(portable.value_count())?;
            let varies = !(*self.root).parent_root.is_null() && portable.reads_plan();
            Some(Restriction { info, guessed: portable.guessed(|value| self.guess(value)), varies, portable })
        };
        unsafe { tree::items((*self.relation).baserestrictinfo) }
            .into_iter()
            .filter_map(restriction)
            .collect()
    }

    /// Gives the call these conditions, in place of any that it had.
    pub fn pass(&self, restrictions: &[Restriction]) {
        let mut arguments = self.declared();
        if !restrictions.is_empty() {
            arguments.extend(filter::arguments(restrictions.iter().map(|restriction| &restriction.portable)));
        }
        unsafe { (*self.function).args = tree::list(arguments) };
    }

    /// Replies that the call returns so many rows, all of which pass the `applied` conditions.
    pub fn reply<'a>(self, rows: f64, applied: impl Iterator<Item = &'a Restriction>) -> Datum {
        unsafe {
            applied.for_each(|restriction| (*restriction.info).norm_selec = 1.0);
            (*self.request).rows = rows;
        }
        Datum::from(self.request)
    }
}

/// The planner's cost of testing one stored row.
pub fn cost_of_a_row() -> f64 {
    unsafe { pg_sys::cpu_tuple_cost + pg_sys::cpu_operator_cost }
}
