//! The arguments that the functions share, checked.

use ocqa_engine::request::{Accuracy, Method, Request, Semantics};

use crate::catalog::KeysArgument;
use crate::error::{Error, Result};
use crate::pg::Oid;
use crate::pg::ffi::session;
use crate::pg::function::call::Call;
use crate::{memory, settings};

const WEIGHTS: &str = "weights";

pub struct Options {
    pub request: Request,
    /// Whether the semantics is `weights`: the request's `subset_repairs`, with the rows' weights.
    pub weighted: bool,
    /// As given; the request has a random one in place of none.
    pub seed: Option<i64>,
    pub keys: KeysArgument,
    pub scope: Vec<Oid>,
}

impl Options {
    /// The defaults, with this seed.
    pub fn seeded(seed: Option<i64>) -> Self {
        let request = Request {
            seed: seed.map_or_else(session::random_seed, |seed| seed as u64),
            exact_budget: settings::EXACT_BUDGET.get() as u64,
            threads: memory::threads(settings::THREADS.get() as usize),
            ..Request::default()
        };
        Self { request, weighted: false, seed, keys: KeysArgument::default(), scope: Vec::new() }
    }

    /// Reads `epsilon, delta, semantics, method, seed, keys, min_frequency, scope`, from argument `first` on.
    pub fn read(call: &Call, first: usize) -> Result<Self> {
        let mut options = Self::seeded(call.bigint(first + 4));
        options.request.accuracy = accuracy(call, first)?;
        options.read_semantics(call, first + 2)?;
        options.request.method = choice("method", call.text(first + 3), &Method::NAMED, Method::name)?;
        options.request.min_frequency =
            number("min_frequency", call.float(first + 6), "from 0 to 1", |x| (0.0..=1.0).contains(&x))?;
        options.keys = keys(call, first + 5)?;
        options.scope = scope(call, first + 7)?;
        Ok(options)
    }

    pub fn read_semantics(&mut self, call: &Call, index: usize) -> Result<()> {
        let all: Vec<_> = Semantics::ALL.into_iter().map(Some).chain([None]).collect();
        let chosen = choice("semantics", call.text(index), &all, |own| own.map_or(WEIGHTS, Semantics::name))?;
        (self.request.semantics, self.weighted) =
            (chosen.unwrap_or(Semantics::SubsetRepairs), chosen.is_none());
        Ok(())
    }

    pub fn semantics_name(&self) -> &'static str {
        if self.weighted { WEIGHTS } else { self.request.semantics.name() }
    }
}

pub fn required<T>(name: &str, value: Option<T>) -> Result<T> {
    value.ok_or_else(|| Error::argument(format!("{name} must not be NULL")))
}

pub fn query(call: &Call, index: usize) -> Result<&[u8]> {
    required("query", call.bytes(index))
}

/// Reads `epsilon, delta`.
pub fn accuracy(call: &Call, first: usize) -> Result<Accuracy> {
    let fraction =
        |name, index| number(name, call.float(index), "above 0 and below 1", |x| x > 0.0 && x < 1.0);
    Ok(Accuracy { epsilon: fraction("epsilon", first)?, delta: fraction("delta", first + 1)? })
}

pub fn keys(call: &Call, index: usize) -> Result<KeysArgument> {
    call.json(index).map_or(Ok(KeysArgument::default()), |json| KeysArgument::parse(&json.text()))
}

pub fn scope(call: &Call, index: usize) -> Result<Vec<Oid>> {
    relations("scope", call.oids(index).or(Some(Vec::new())))
}

pub fn relations(name: &str, given: Option<Vec<Option<Oid>>>) -> Result<Vec<Oid>> {
    required(name, given)?.into_iter().map(|id| required(&format!("an element of {name}"), id)).collect()
}

pub fn number(name: &str, value: Option<f64>, range: &str, allowed: impl Fn(f64) -> bool) -> Result<f64> {
    value.filter(|&value| allowed(value)).ok_or_else(|| {
        let given = value.map_or("NULL".to_owned(), |value| format!("{value:?}"));
        Error::argument(format!("{name} must be {range}, not {given}"))
    })
}

pub fn choice<T: Copy>(
    name: &str,
    given: Option<String>,
    all: &[T],
    spell: fn(T) -> &'static str,
) -> Result<T> {
    let names =
        |choice: &T| given.as_ref().is_some_and(|given| given.trim().eq_ignore_ascii_case(spell(*choice)));
    all.iter().copied().find(names).ok_or_else(|| {
        let given = given
            .as_ref()
            .map_or("NULL".to_owned(), |given| format!("\"{}\"", given.chars().take(80).collect::<String>()));
        let allowed: Vec<&str> = all.iter().map(|&choice| spell(choice)).collect();
        Error::argument(format!("unknown {name} {given}"))
            .hint(format!("The allowed values are: {}.", allowed.join(", ")))
    })
}
