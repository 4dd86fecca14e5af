//! Words as a circuit: one bag for each position, whose one block draws the symbol there.
//!
//! The count is then a frequency times the number of all words, and `fpras` estimates it unchanged.

use std::collections::BTreeMap;

use super::automaton::{Binary, Kind, ROOT};
use super::sizes::Sizes;
use crate::blocks::{BlockId, FactId};
use crate::circuit::{Bag, BagId, Circuit, StateId, Tuple};
use crate::control::{Control, Result, Ticker, filled, push};
use crate::lineage::{Component, Lineage};
use crate::real::Real;

/// Stands before a shorter word, as often as it takes to give all words one length.
const PADDING: u32 = u32::MAX;

/// The lineage of "the word is accepted", and the number of words that it is drawn from. No rule
/// may have two children, and some word must be accepted.
pub(super) fn lineage(binary: &Binary, sizes: &Sizes, control: &dyn Control) -> Result<(Lineage, Real)> {
    let (mut circuit, mut block_of, mut stay, mut all) =
        (Circuit::default(), Vec::new(), Vec::new(), Real::ONE);
    let (mut below, mut ticker) = (filled(None, binary.state_count(), control)?, Ticker::new(control));
    let (mut own, mut rows) = (below.clone(), Vec::new());
    let longest = (1..=sizes.size.largest()).rfind(|&nodes| sizes.is_used(nodes, ROOT)).unwrap_or(0);
    for nodes in 1..=longest {
        // Each tuple's state, class, and state in the bag below.
        rows.clear();
        if let Some(shorter) = below[ROOT] {
            rows.push((ROOT as u32, PADDING, Some(shorter)));
        }
        for rule in &binary.rules {
            ticker.tick(1)?;
            let child = below[rule.children[0] as usize];
            let fits = if binary.class(rule).kind == Kind::Leaf { nodes == 1 } else { child.is_some() };
            if fits && sizes.is_used(nodes, rule.state as usize) {
                push(&mut rows, (rule.state, rule.class, child), control)?;
            }
        }
        let symbols =
            |class: u32| binary.classes.get(class as usize).map_or(1.0, |class| f64::from(class.symbols));
        let mut facts: BTreeMap<u32, FactId> = rows.iter().map(|row| (row.1, FactId(0))).collect();
        let total: f64 = facts.keys().map(|&class| symbols(class)).sum();
        for (&class, fact) in &mut facts {
            *fact = FactId(stay.len() as u32);
            push(&mut stay, symbols(class) / total, control)?;
            push(&mut block_of, BlockId(nodes as u32 - 1), control)?;
        }
        all *= Real::from(total);
        let mut bag = Bag::new(Vec::from_iter(nodes.checked_sub(2).map(|bag| BagId(bag as u32))));
        own.fill(None::<StateId>);
        for rows in rows.chunk_by(|a, b| a.0 == b.0) {
            for (_, class, child) in rows {
                ticker.tick(2)?;
                bag.add_tuple(Tuple { facts: &[facts[class]], below: child.as_slice() }, control)?;
            }
            own[rows[0].0 as usize] = Some(bag.end_state());
        }
        circuit.push(bag);
        std::mem::swap(&mut own, &mut below);
    }
    Ok((Lineage { circuit, block_of, components: vec![Component { weight: Real::ONE, stay }] }, all))
}
