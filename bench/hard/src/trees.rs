//! Counting words and trees where determinizing is hopeless, against counts known in closed form.

use ocqa_engine::control::Unlimited;
use ocqa_engine::request::Request;
use ocqa_engine::trees::{self, Automaton, BigUint, Size, Transition};

use crate::clock::timed;
use crate::{ACCURACY, header};

const LETTERS: u32 = 16;

/// Two of letter 0 lie exactly `gap` apart: in a word, or with `branching`, on a path of left children in
/// a full binary tree with letters on its inner nodes.
fn two_apart(gap: u32, branching: bool) -> Automaton {
    let (start, any, mut transitions) = (0, gap + 1, Vec::new());
    let mut add = |state, symbol, children: &[u32]| {
        transitions.push(Transition { state, symbol, children: children.to_vec() })
    };
    let arity = 1 + usize::from(branching);
    for letter in 0..LETTERS {
        add(start, letter, &[start, any][..arity]);
        (1..gap).for_each(|state| add(state, letter, &[state + 1, any][..arity]));
        add(any, letter, &[any, any][..arity]);
        if branching { add(start, letter, &[any, start]) } else { add(any, letter, &[]) }
    }
    add(start, 0, &[1, any][..arity]);
    add(gap, 0, &[any, any][..arity]);
    if branching {
        add(any, LETTERS, &[])
    } else {
        add(gap, 0, &[])
    }
    Automaton { transitions, initial: vec![start] }
}

/// The words of a length with no two of letter 0 `gap` apart. The positions fall into `gap` chains.
fn avoiding(length: usize, gap: usize) -> BigUint {
    let chain = |links: usize| {
        let step = |[other, zero]: [BigUint; 2], _| [(&other + zero) * (LETTERS - 1), other];
        (0..links).fold([1u8.into(), BigUint::ZERO], step).into_iter().sum::<BigUint>()
    };
    (0..gap).map(|first| chain((length + gap - 1 - first) / gap)).product()
}

/// The trees with so many inner nodes, where a longest path of left children with `n` nodes has `words(n)` labelings.
fn by_left_paths(inner: usize, words: impl Fn(usize) -> BigUint) -> BigUint {
    // `forests[n][k]` counts the rows of `k` trees with `n` inner nodes in all.
    let (mut trees, mut forests) = (Vec::<BigUint>::new(), vec![vec![BigUint::ZERO; inner + 1]; inner + 1]);
    forests[0][0] = 1u8.into();
    for nodes in 0..=inner {
        trees.push((0..=nodes).map(|path| words(path) * &forests[nodes - path][path]).sum());
        for count in 1..=inner {
            forests[nodes][count] =
                (0..=nodes).map(|own| &trees[own] * &forests[nodes - own][count - 1]).sum();
        }
    }
    trees.swap_remove(inner)
}

pub fn report() {
    println!("## Counting trees\n\nSeconds of one core, under `auto`.\n");
    header("automaton | nodes | digits | method | relative error | seconds | factor for twice the size");
    for (name, gap, branching, sizes) in [("words", 40, false, [200, 400]), ("trees", 24, true, [101, 201])] {
        let mut before = None;
        for nodes in sizes {
            let all = |length: usize| BigUint::from(LETTERS).pow(length as u32);
            let truth = match branching {
                true => {
                    by_left_paths(nodes / 2, all) - by_left_paths(nodes / 2, |length| avoiding(length, gap))
                }
                false => all(nodes) - avoiding(nodes, gap),
            };
            let (automaton, request) = (
                two_apart(gap as u32, branching),
                Request { accuracy: ACCURACY, seed: 1, ..Request::default() },
            );
            let (found, seconds) = timed(|| {
                trees::count(&automaton, Size::Exactly(nodes), &request, u32::MAX.into(), &Unlimited)
            });
            let found = found.expect("nothing limits the count");
            let error = f64::from(u32::try_from(&found.value * 1_000_000u32 / &truth).unwrap_or(u32::MAX))
                / 1e6
                - 1.0;
            assert!(error.abs() <= ACCURACY.epsilon, "{name} of {nodes} nodes are off by {error}");
            let factor =
                before.replace(seconds).map_or("-".to_owned(), |before| format!("{:.1}", seconds / before));
            let (digits, method) = (truth.to_string().len(), found.method.name());
            println!(
                "| {name}, two a's {gap} apart | {nodes} | {digits} | {method} | {error:+.4} | {seconds:.2} | {factor} |"
            );
        }
    }
}
