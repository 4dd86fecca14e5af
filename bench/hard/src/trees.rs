//! Counting words and trees where determinizing is hopeless, against counts known in closed form.

use ocqa_engine::control::Unlimited;
use ocqa_engine::request::Request;
use ocqa_engine::trees::{self, Automaton, BigUint, Size, Transition};

use crate::clock::timed;
use crate::{ACCURACY, header};

const LETTERS: u32 = 16;

/// Words in which two of letter 0 lie exactly `gap` apart.
fn words(gap: u32) -> Automaton {
    let (start, any, mut transitions) = (0, gap + 1, Vec::new());
    let mut add = |state, symbol, children: &[u32]| {
        transitions.push(Transition { state, symbol, children: children.to_vec() })
    };
    for letter in 0..LETTERS {
        add(start, letter, &[start]);
        (1..gap).for_each(|state| add(state, letter, &[state + 1]));
        add(any, letter, &[any]);
        add(any, letter, &[]);
    }
    add(start, 0, &[1]);
    add(gap, 0, &[any]);
    add(gap, 0, &[]);
    Automaton { transitions, initial: vec![start] }
}

/// Full binary trees whose leaves, from left to right, spell such a word.
fn frontiers(gap: u32) -> Automaton {
    let (found, any, mut transitions) = (0, 1, Vec::new());
    // A tree with exactly `n` leaves; with `n` leaves after some letter 0; with `n` before one.
    let (leaves, after, before) = (|n: u32| 2 + n, |n: u32| 2 + gap + n, |n: u32| 2 + 2 * gap + n);
    let leaf = |state, symbol| Transition { state, symbol, children: Vec::new() };
    transitions.extend((0..LETTERS).flat_map(|letter| [leaf(any, letter), leaf(leaves(1), letter)]));
    transitions.extend([leaf(after(0), 0), leaf(before(0), 0)]);
    let mut add = |state, left, right| {
        transitions.push(Transition { state, symbol: LETTERS, children: vec![left, right] })
    };
    add(any, any, any);
    add(found, found, any);
    add(found, any, found);
    for n in 0..gap {
        add(found, after(n), before(gap - 1 - n));
        add(after(n), any, after(n));
        add(before(n), before(n), any);
        for part in 1..=n {
            add(after(n), after(n - part), leaves(part));
            add(before(n), leaves(part), before(n - part));
        }
        (1..n).for_each(|part| add(leaves(n), leaves(part), leaves(n - part)));
    }
    Automaton { transitions, initial: vec![found] }
}

/// The words of a length with no two of letter 0 `gap` apart. The positions fall into `gap` chains.
fn avoiding(length: usize, gap: usize) -> BigUint {
    let chain = |links: usize| {
        let step = |[other, zero]: [BigUint; 2], _| [(&other + zero) * (LETTERS - 1), other];
        (0..links).fold([1u8.into(), BigUint::ZERO], step).into_iter().sum::<BigUint>()
    };
    (0..gap).map(|first| chain((length + gap - 1 - first) / gap)).product()
}

/// The number of full binary trees with so many inner nodes.
fn catalan(inner: usize) -> BigUint {
    (0..inner).fold(BigUint::from(1u8), |trees, n| trees * (4 * n + 2) / (n + 2))
}

pub fn report() {
    println!("## Counting trees\n\nSeconds of one core, under `auto`.\n");
    header("automaton | nodes | digits | method | relative error | seconds | factor for twice the size");
    for (name, gap, branching, sizes) in
        [("words", 40, false, [100, 200, 400]), ("trees", 20, true, [51, 101, 201])]
    {
        let (automaton, mut before) = (if branching { frontiers(gap) } else { words(gap) }, None);
        for nodes in sizes {
            let (shapes, letters) =
                if branching { (catalan(nodes / 2), nodes / 2 + 1) } else { (1u8.into(), nodes) };
            let truth =
                shapes * (BigUint::from(LETTERS).pow(letters as u32) - avoiding(letters, gap as usize));
            let request = Request { accuracy: ACCURACY, seed: 1, ..Request::default() };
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
