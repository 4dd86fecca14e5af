//! Alternating machines with output, and the automaton whose trees are their outputs.

use super::automaton::{Automaton, Size, Transition};
use super::count::MOST_NODES;
use crate::control::{Control, Result, Stop, Ticker, filled, push, reserve};
use crate::order::sort_by;

/// The most lists of children, and members of those, that compiling makes for all configurations.
pub const MOST_COMPILED: usize = 1 << 22;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Exists,
    Forall,
    Accept,
    Reject,
}

impl Mode {
    pub const ALL: [Self; 4] = [Self::Exists, Self::Forall, Self::Accept, Self::Reject];

    pub fn name(self) -> &'static str {
        match self {
            Self::Exists => "exists",
            Self::Forall => "forall",
            Self::Accept => "accept",
            Self::Reject => "reject",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Configuration {
    pub mode: Mode,
    /// The symbol of the output node that it writes, if any.
    pub label: Option<u32>,
}

/// A move between two configurations, by their places. Only those of a `forall` need a position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Move {
    pub source: u32,
    pub position: Option<i64>,
    pub target: u32,
}

/// A machine on one input, as the graph of its configurations.
#[derive(Clone, Debug)]
pub struct Machine {
    pub configurations: Vec<Configuration>,
    pub moves: Vec<Move>,
    pub initial: u32,
}

/// Why a machine was not compiled, with the configuration at which that showed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It lies on a cycle.
    Cycle(u32),
    /// It is the initial one, and has no label.
    Unlabelled(u32),
    /// It accepts or rejects, and has a move.
    MoveFromEnd(u32),
    /// It is a `forall` without moves, with a move that has no position, or with two at one position.
    NoMoves(u32),
    NoPosition(u32),
    TiedPositions(u32),
    /// Compiling it passes [`MOST_COMPILED`].
    Explodes(u32),
    /// It writes an output of more than [`MOST_NODES`] nodes.
    LargeOutput(u32),
    Stop(Stop),
}

impl From<Stop> for Fault {
    fn from(stop: Stop) -> Self {
        Self::Stop(stop)
    }
}

/// The moves in order, and where those of each configuration start.
struct Graph {
    moves: Vec<Move>,
    starts: Vec<usize>,
}

impl Graph {
    fn new(machine: &Machine, control: &dyn Control) -> Result<Self> {
        let mut moves = Vec::new();
        reserve(&mut moves, machine.moves.len(), control)?;
        moves.extend(&machine.moves);
        sort_by(&mut moves, control, Ord::cmp)?;
        let start = |source: u32| moves.partition_point(|next: &Move| next.source < source);
        Ok(Self { starts: (0..=machine.configurations.len() as u32).map(start).collect(), moves })
    }

    fn out_of(&self, source: u32) -> &[Move] {
        &self.moves[self.starts[source as usize]..self.starts[source as usize + 1]]
    }

    /// Those that `initial` reaches, each after all that it moves to. Fails on a cycle anywhere.
    fn order(&self, initial: u32, control: &dyn Control) -> std::result::Result<Vec<u32>, Fault> {
        const DONE: usize = usize::MAX;
        let count = self.starts.len() - 1;
        // For each configuration, 1 more than the moves that were followed, once it is entered.
        let (mut followed, mut ticker) = (filled(0, count, control)?, Ticker::new(control));
        let (mut order, mut path) = (Vec::new(), Vec::new());
        for (round, start) in std::iter::once(initial).chain(0..count as u32).enumerate() {
            path.extend((followed[start as usize] == 0).then_some(start));
            while let Some(&at) = path.last() {
                ticker.tick(1)?;
                followed[at as usize] += 1;
                match self.out_of(at).get(followed[at as usize] - 1).map(|next| next.target) {
                    Some(next) if followed[next as usize] == 0 => push(&mut path, next, control)?,
                    Some(next) if followed[next as usize] != DONE => return Err(Fault::Cycle(next)),
                    Some(_) => {}
                    None => {
                        followed[at as usize] = DONE;
                        order.extend(path.pop().filter(|_| round == 0));
                    }
                }
            }
        }
        Ok(order)
    }
}

/// The lists of labelled configurations that a configuration's accepting computations hand upward.
type Lists = Vec<Vec<u32>>;

fn weight(lists: &Lists) -> usize {
    lists.iter().map(|list| 1 + list.len()).sum()
}

/// Every way to put one list of each factor after another; `None` if that weighs more than `room`.
fn concatenations(factors: &[&Lists], room: usize, control: &dyn Control) -> Result<Option<Lists>> {
    let count = factors.iter().fold(1usize, |count, lists| count.saturating_mul(lists.len()));
    if count == 0 {
        return Ok(Some(Vec::new()));
    }
    let members = |lists: &&Lists| (weight(lists) - lists.len()).saturating_mul(count / lists.len());
    if factors.iter().map(members).fold(count, usize::saturating_add) > room {
        return Ok(None);
    }
    // Factors with just the empty list add nothing, however many there are.
    let factors: Vec<_> = factors.iter().filter(|lists| weight(lists) > 1).collect();
    let (mut all, mut ticker) = (Vec::new(), Ticker::new(control));
    for mut choice in 0..count {
        let mut list = Vec::new();
        for lists in &factors {
            ticker.tick(2)?;
            list.extend(&lists[choice % lists.len()]);
            choice /= lists.len();
        }
        push(&mut all, list, control)?;
    }
    Ok(Some(all))
}

impl Machine {
    /// The automaton that accepts exactly the outputs of accepting computations, and a size that takes
    /// them all in. Every place in `moves` and `initial` must be that of a configuration.
    pub fn compile(&self, control: &dyn Control) -> std::result::Result<(Automaton, Size), Fault> {
        let (graph, mut ticker) = (Graph::new(self, control)?, Ticker::new(control));
        self.check(&graph, &mut ticker)?;
        let count = self.configurations.len();
        let (mut handed, mut nodes) = (filled(Lists::new(), count, control)?, filled(0, count, control)?);
        let (mut transitions, mut room) = (Vec::new(), MOST_COMPILED);
        for at in graph.order(self.initial, control)? {
            let Configuration { mode, label } = self.configurations[at as usize];
            let below: Vec<&Lists> =
                graph.out_of(at).iter().map(|next| &handed[next.target as usize]).collect();
            let mut total = 0;
            for lists in &below {
                ticker.tick(1 + lists.len())?;
                total += weight(lists);
            }
            let made = match mode {
                Mode::Accept | Mode::Forall => concatenations(&below, room, control)?,
                Mode::Reject | Mode::Exists => {
                    (total <= room).then(|| below.into_iter().flatten().cloned().collect())
                }
            };
            let made: Lists = made.ok_or(Fault::Explodes(at))?;
            room -= weight(&made);
            let mut distinct: Vec<&Vec<u32>> = made.iter().collect();
            sort_by(&mut distinct, control, Ord::cmp)?;
            distinct.dedup();
            let Some(symbol) = label else {
                handed[at as usize] = distinct.into_iter().cloned().collect();
                continue;
            };
            for children in distinct {
                ticker.tick(1 + children.len())?;
                let size = 1 + children.iter().map(|&child| nodes[child as usize]).sum::<usize>();
                if size > MOST_NODES {
                    return Err(Fault::LargeOutput(at));
                }
                (nodes[at as usize], handed[at as usize]) = (size.max(nodes[at as usize]), vec![vec![at]]);
                push(
                    &mut transitions,
                    Transition { state: at, symbol, children: children.clone() },
                    control,
                )?;
            }
        }
        Ok((Automaton { transitions, initial: vec![self.initial] }, Size::UpTo(nodes[self.initial as usize])))
    }

    fn check(&self, graph: &Graph, ticker: &mut Ticker<'_>) -> std::result::Result<(), Fault> {
        if self.configurations[self.initial as usize].label.is_none() {
            return Err(Fault::Unlabelled(self.initial));
        }
        for (at, configuration) in (0..).zip(&self.configurations) {
            let moves = graph.out_of(at);
            ticker.tick(1 + moves.len())?;
            match (configuration.mode, moves.first()) {
                (Mode::Accept | Mode::Reject, Some(_)) => return Err(Fault::MoveFromEnd(at)),
                (Mode::Forall, None) => return Err(Fault::NoMoves(at)),
                (Mode::Forall, Some(Move { position: None, .. })) => return Err(Fault::NoPosition(at)),
                (Mode::Forall, _) if moves.windows(2).any(|pair| pair[0].position == pair[1].position) => {
                    return Err(Fault::TiedPositions(at));
                }
                _ => {}
            }
        }
        Ok(())
    }
}
