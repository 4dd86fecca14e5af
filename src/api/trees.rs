//! `count_trees` and `count_outputs`.

use std::collections::BTreeMap;

use ocqa_engine::control::{Stop, Ticker, filled, push};
use ocqa_engine::request::{Method, Request};
use ocqa_engine::trees::{
    self, Automaton, Configuration, Fault, MOST_COMPILED, MOST_NODES, Machine, Mode, Move, Size, Transition,
};

use super::counting::MOST_DIGITS;
use super::options::{self, Options, required};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::pg::ast::parse;
use crate::pg::function::call::{Call, Reply};
use crate::pg::statement::text_rows::{self, Text, Wanted, shown};
use crate::pg::value::Owned;
use crate::query::vet;

/// Numbers for texts, in the order of their arrival.
#[derive(Default)]
struct Names(BTreeMap<Vec<u8>, u32>);

impl Names {
    fn find(&self, name: &[u8]) -> Option<u32> {
        self.0.get(name).copied()
    }

    fn number(&mut self, name: &[u8]) -> u32 {
        let next = self.0.len() as u32;
        self.find(name).unwrap_or_else(|| *self.0.entry(name.to_vec()).or_insert(next))
    }

    /// Numbers the texts in ascending order, which no order of rows changes. Returns each old number's new one.
    fn sort(&mut self, host: &Host) -> Result<Vec<u32>> {
        let mut ranks = filled(0, self.0.len(), host)?;
        (0..)
            .zip(self.0.values_mut())
            .for_each(|(rank, number)| ranks[std::mem::replace(number, rank) as usize] = rank);
        Ok(ranks)
    }

    fn shown(&self, number: u32) -> String {
        self.0.iter().find(|entry| *entry.1 == number).map(|entry| shown(entry.0)).unwrap_or_default()
    }
}

/// Runs the query in argument `index`, which is called `what`. A column named `children` is an array.
fn read(
    call: &Call,
    (index, what): (usize, &str),
    columns: [&'static str; 3],
    host: &Host,
    receive: impl FnMut([Option<Vec<Text<'_>>>; 3]) -> Result<()>,
) -> Result<()> {
    let query = parse::select(required(what, call.bytes(index))?)?;
    vet([query])?;
    text_rows::for_each(
        what,
        query,
        columns.map(|name| Wanted { name, is_array: name == "children" }),
        host,
        receive,
    )
}

fn scalar(value: Option<Vec<Text<'_>>>) -> Text<'_> {
    value?[0]
}

/// Reads `epsilon, delta, method, seed`, from argument `first` on.
fn request(call: &Call, first: usize) -> Result<Request> {
    let (accuracy, methods) = (options::accuracy(call, first)?, [Method::Auto, Method::Exact, Method::Fpras]);
    let method = options::choice("method", call.text(first + 2), &methods, Method::name)?;
    Ok(Request { accuracy, method, ..Options::seeded(call.bigint(first + 3)).request })
}

fn reply(call: &Call, automaton: &Automaton, size: Size, request: &Request, host: &Host) -> Result<Reply> {
    let found = trees::count(automaton, size, request, MOST_DIGITS, host).map_err(|stop| match stop {
        Stop::Memory => Error::new(Error::from(stop).0.code, "out of memory for counting trees")
            .hint("Raise ocqa.memory_limit, or count smaller trees, or use a larger epsilon."),
        Stop::TooLarge(_) => Error::from(stop).hint("Count smaller trees, or use a larger epsilon."),
        _ => stop.into(),
    })?;
    call.result_set()?.push(|| {
        let [value, low, high] =
            [&found.value, &found.low, &found.high].map(|number| Owned::numeric(&number.to_string()));
        [value, low, high, Owned::text(found.method.name())].map(Some)
    });
    Ok(Reply::Nothing)
}

pub fn count_trees(call: &Call, host: &Host) -> Result<Reply> {
    let (initial, request) = (required("initial", call.text_array(1))?, request(call, 4)?);
    // An integer and a boolean are the low bits of their arguments.
    let (nodes, up_to) =
        (required("size", call.bigint(2))? as i32, required("up_to", call.bigint(3))? as u8 != 0);
    let nodes = usize::try_from(nodes)
        .map_err(|_| Error::argument(format!("size must be 0 or more, not {nodes}")))?;
    if nodes > MOST_NODES {
        return Err(Error::limit(format!("size must be at most {MOST_NODES}, not {nodes}")));
    }
    let (mut states, mut symbols, mut transitions) = (Names::default(), Names::default(), Vec::new());
    read(call, (0, "transitions"), ["state", "symbol", "children"], host, |[state, symbol, children]| {
        let state = required("state in transitions", scalar(state))?;
        let null = |what: &str| {
            Error::argument(format!("a transition of state \"{}\" has NULL {what}", shown(state)))
        };
        let symbol = symbols.number(scalar(symbol).ok_or_else(|| null("as its symbol"))?);
        let children = children.ok_or_else(|| null("as its children").hint("Write '{}' for a leaf."))?;
        let number = |child: Text<'_>| Ok(states.number(child.ok_or_else(|| null("among its children"))?));
        let children = children.into_iter().map(number).collect::<Result<_>>()?;
        Ok(push(&mut transitions, Transition { state: states.number(state), symbol, children }, host)?)
    })?;
    let (state_ranks, symbol_ranks, mut ticker) =
        (states.sort(host)?, symbols.sort(host)?, Ticker::new(host));
    let mut is_known = filled(false, state_ranks.len(), host)?;
    for Transition { state, symbol, children } in &mut transitions {
        ticker.tick(1 + children.len())?;
        children.iter_mut().chain([&mut *state]).for_each(|state| *state = state_ranks[*state as usize]);
        (*symbol, is_known[*state as usize]) = (symbol_ranks[*symbol as usize], true);
    }
    let unknown = |name: String, place: &str| {
        Error::argument(format!("unknown state \"{name}\" in {place}"))
            .detail("No transition has it as its state.")
    };
    if let Some(state) = is_known.iter().position(|known| !known) {
        return Err(unknown(states.shown(state as u32), "children"));
    }
    let find = |state: Text<'_>| {
        let state = required("an element of initial", state)?;
        states.find(state).ok_or_else(|| unknown(shown(state), "initial"))
    };
    let automaton = Automaton { transitions, initial: initial.into_iter().map(find).collect::<Result<_>>()? };
    reply(call, &automaton, if up_to { Size::UpTo(nodes) } else { Size::Exactly(nodes) }, &request, host)
}

/// The configurations in the order of their ids, and those ids.
fn configurations(call: &Call, host: &Host) -> Result<(Vec<Configuration>, Names)> {
    let (mut ids, mut labels, mut arrived) = (Names::default(), Names::default(), Vec::new());
    read(call, (0, "configurations"), ["id", "kind", "label"], host, |[id, kind, label]| {
        let id = required("id in configurations", scalar(id))?;
        if ids.number(id) as usize != arrived.len() {
            return Err(Error::argument(format!("configuration \"{}\" is listed twice", shown(id))));
        }
        let mode = options::choice("kind", scalar(kind).map(shown), &Mode::ALL, Mode::name)
            .map_err(|error| error.detail(format!("It is that of configuration \"{}\".", shown(id))))?;
        Ok(push(
            &mut arrived,
            Configuration { mode, label: scalar(label).map(|label| labels.number(label)) },
            host,
        )?)
    })?;
    let (ranks, label_ranks) = (ids.sort(host)?, labels.sort(host)?);
    let mut sorted = filled(Configuration { mode: Mode::Reject, label: None }, arrived.len(), host)?;
    for (Configuration { mode, label }, rank) in arrived.into_iter().zip(ranks) {
        sorted[rank as usize] = Configuration { mode, label: label.map(|label| label_ranks[label as usize]) };
    }
    Ok((sorted, ids))
}

pub fn count_outputs(call: &Call, host: &Host) -> Result<Reply> {
    let (initial, request) = (required("initial", call.bytes(2))?, request(call, 3)?);
    let ((configurations, ids), mut moves) = (configurations(call, host)?, Vec::new());
    let find = |id: Text<'_>, place: &str| {
        let id = required(place, id)?;
        ids.find(id)
            .ok_or_else(|| Error::argument(format!("unknown configuration \"{}\" as {place}", shown(id))))
    };
    let initial = find(Some(initial), "initial")?;
    let whole = |position: &[u8]| {
        let number = std::str::from_utf8(position).ok().and_then(|digits| digits.parse().ok());
        number.ok_or_else(|| {
            Error::argument(format!("position in moves must be a bigint, not \"{}\"", shown(position)))
        })
    };
    read(call, (1, "moves"), ["source", "target", "position"], host, |[source, target, position]| {
        let (source, target) =
            (find(scalar(source), "source in moves")?, find(scalar(target), "target in moves")?);
        Ok(push(
            &mut moves,
            Move { source, target, position: scalar(position).map(whole).transpose()? },
            host,
        )?)
    })?;
    let (automaton, size) =
        Machine { configurations, moves, initial }.compile(host).map_err(|fault| described(fault, &ids))?;
    reply(call, &automaton, size, &request, host)
}

fn described(fault: Fault, ids: &Names) -> Error {
    let about = |at: u32, what: &str| format!("configuration \"{}\" {what}", ids.shown(at));
    match fault {
        Fault::Cycle(at) => Error::argument(about(at, "lies on a cycle of moves")),
        Fault::Unlabelled(at) => Error::argument(about(at, "is the initial one, and has no label")),
        Fault::MoveFromEnd(at) => Error::argument(about(at, "accepts or rejects, and so can have no move")),
        Fault::NoMoves(at) => {
            Error::argument(about(at, "is a forall without moves")).hint("Give it the kind accept.")
        }
        Fault::NoPosition(at) => Error::argument(about(at, "is a forall with a move whose position is NULL")),
        Fault::TiedPositions(at) => Error::argument(about(at, "is a forall with two moves at one position")),
        Fault::Explodes(at) => Error::limit(about(at, "has too many lists of children to compile"))
            .detail(format!(
                "The lists of all configurations and their members number more than {MOST_COMPILED}."
            ))
            .hint("Give a label to the configurations that choose under a forall."),
        Fault::LargeOutput(at) => {
            Error::limit(about(at, &format!("writes an output of more than {MOST_NODES} nodes")))
        }
        Fault::Stop(stop) => stop.into(),
    }
}
