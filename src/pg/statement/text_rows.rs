//! The rows of a query as they are, with each value cast to text or to an array of text.

use std::ptr::null_mut;

use pgrx::pg_sys;

use super::executor::{Plan, PlanOptions};
use super::select::Select;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::entry::Entry;
use crate::pg::ast::expr::Expr;
use crate::pg::ast::query::Query;
use crate::pg::ffi::text;
use crate::pg::function::call::Call;
use crate::pg::value::types::Type;
use crate::pg::value::{Kind, Value, datum};

/// Text in the database's encoding, or NULL.
pub type Text<'a> = Option<&'a [u8]>;

/// A column that a query must return.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub name: &'static str,
    pub is_array: bool,
}

/// For a message: text in the database's encoding, cut short if it is long.
pub fn shown(bytes: &[u8]) -> String {
    // SAFETY: the copy is a C string in the database's encoding.
    unsafe { text::from_server(text::copy(bytes)) }.chars().take(80).collect()
}

/// # Safety
/// The current memory context outlives the result.
unsafe fn elements(array: Value<'_>) -> Vec<Text<'_>> {
    unsafe {
        datum::elements(array.datum(Kind::TEXTS))
            .into_iter()
            .map(|element| element.map(|text| datum::contents(text)))
            .collect()
    }
}

impl Call {
    pub fn text_array(&self, index: usize) -> Option<Vec<Text<'_>>> {
        // SAFETY: the elements lie in the argument or in the call's own context.
        self.value(index).map(|array| self.lasting(|| unsafe { elements(array) }))
    }
}

fn as_subquery(query: Query) -> Entry {
    // SAFETY: an analyzed SELECT refers to nothing outside itself, and the parse state is ours.
    unsafe {
        let (state, alias) =
            (pg_sys::make_parsestate(null_mut()), pg_sys::makeAlias(c"given".as_ptr(), null_mut()));
        Entry((*pg_sys::addRangeTableEntryForSubquery(state, query.0, alias, false, true)).p_rte)
    }
}

/// `value::text` or `value::text[]`, if there is such a cast.
fn cast(value: Expr, is_array: bool) -> Option<Expr> {
    let to = if is_array { pg_sys::TEXTARRAYOID } else { pg_sys::TEXTOID };
    let (context, form) =
        (pg_sys::CoercionContext::COERCION_EXPLICIT, pg_sys::CoercionForm::COERCE_EXPLICIT_CAST);
    // SAFETY: takes an expression and its type, and gives another or null, which the second call allows.
    unsafe {
        let cast =
            pg_sys::coerce_to_target_type(null_mut(), value.0, value.of().id, to, -1, context, form, -1);
        pg_sys::assign_expr_collations(null_mut(), cast);
        (!cast.is_null()).then_some(Expr(cast))
    }
}

/// Runs the query that argument `what` gave, and shows `receive` each row: for each wanted column, `None`
/// for NULL, or its elements, of which a scalar has one. Columns go by name if they have the wanted
/// names, and else by position.
pub fn for_each<const N: usize>(
    what: &str,
    query: Query,
    wanted: [Wanted; N],
    host: &Host,
    mut receive: impl FnMut([Option<Vec<Text<'_>>>; N]) -> Result<()>,
) -> Result<()> {
    let (names, outputs) = (query.output_names(), query.outputs());
    let expected = || format!("The columns are ({}).", wanted.map(|column| column.name).join(", "));
    if names.len() != N {
        return Err(
            Error::argument(format!("{what} must return {N} columns, not {}", names.len())).hint(expected())
        );
    }
    let by_name: Option<Vec<_>> =
        wanted.iter().map(|column| names.iter().position(|name| name == column.name)).collect();
    let mut select = Select::new();
    let item = select.derived(as_subquery(query));
    for (column, place) in wanted.iter().zip(by_name.unwrap_or_else(|| (0..N).collect())) {
        let of: Type = outputs[place].of();
        select.output([cast(Expr::column(item, place as i16 + 1, of), column.is_array).ok_or_else(
            || {
                Error::argument(format!("{} in {what} must be an array, not {}", column.name, of.name()))
                    .hint(expected())
            },
        )?]);
    }
    Plan::new(&select.finish()?, PlanOptions::default()).for_each(host, |row| {
        // SAFETY: what is detoasted here lasts as long as the row.
        let read = |value, is_array| unsafe {
            if is_array {
                elements(value)
            } else {
                vec![Some(datum::contents(Value::datum(value, Kind::TEXT)))]
            }
        };
        receive(std::array::from_fn(|place| row.get(place).map(|value| read(value, wanted[place].is_array))))
    })
}
