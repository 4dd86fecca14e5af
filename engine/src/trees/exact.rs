//! The exact count, by determinizing: for each size, the number of trees that each set of states,
//! and no other state, accepts.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use num_bigint::BigUint;
use rustc_hash::FxBuildHasher;

use super::automaton::{Binary, Kind, ROOT, Size};
use crate::control::{Control, Result, Stop, Ticker, filled, grow_table, push};
use crate::sampling::fpras::lists::Lists;

/// The sets of one size, each with its number of trees.
#[derive(Default)]
struct Table {
    sets: Lists,
    trees: Vec<BigUint>,
}

impl Table {
    fn add(
        &mut self,
        index: &mut HashTable<u32>,
        set: &[u32],
        trees: BigUint,
        control: &dyn Control,
    ) -> Result<()> {
        let hash = |set: &[u32]| FxBuildHasher.hash_one(set);
        if let Some(&place) = index.find(hash(set), |&place| self.sets.get(place as usize) == set) {
            self.trees[place as usize] += trees;
            return Ok(());
        }
        grow_table(index, |place| hash(self.sets.get(place as usize)), control)?;
        index.insert_unique(hash(set), self.trees.len() as u32, |_| unreachable!("the table has room"));
        self.sets.push(set, control)?;
        push(&mut self.trees, trees, control)
    }
}

/// Fails with [`Stop::ExactBudget`] after `budget` units of work, each about one hash look-up.
pub(super) fn count(binary: &Binary, size: Size, mut budget: u64, control: &dyn Control) -> Result<BigUint> {
    let mut ticker = Ticker::new(control);
    let mut charge = |work: usize| {
        budget = budget.checked_sub(work as u64).ok_or(Stop::ExactBudget)?;
        ticker.tick(work)
    };
    // For each kind, the rules by their left child.
    let mut kinds = Vec::new();
    for kind in Kind::ALL.into_iter().filter(|&kind| binary.has(kind)) {
        let (mut readers, rules) = (Lists::default(), binary.rules.iter().zip(0..));
        let own = rules.filter(|(rule, _)| binary.class(rule).kind == kind);
        readers.group(binary.state_count(), own.map(|(rule, place)| (rule.children[0], place)), control)?;
        kinds.push((kind, readers));
    }
    // A missing child is the one tree of no nodes, which state 0 accepts.
    let mut tables = vec![Table::default()];
    tables[0].add(&mut HashTable::new(), &[0], 1u8.into(), control)?;
    let (mut in_right, mut total) = (filled(false, binary.state_count(), control)?, BigUint::ZERO);
    let (mut found, mut set, branches) = (Vec::new(), Vec::new(), binary.has(Kind::Binary));
    for nodes in 1..=size.largest() {
        control.progress("sizes of trees", nodes as u64, size.largest() as u64);
        let (mut table, mut index) = (Table::default(), HashTable::new());
        for ((kind, readers), split) in
            kinds.iter().flat_map(|own| own.0.splits(nodes).map(move |split| (own, split)))
        {
            let [lefts, rights] = split.map(|nodes| &tables[nodes]);
            charge(1)?;
            for (right, right_trees) in rights.trees.iter().enumerate().filter(|_| !lefts.trees.is_empty()) {
                let right = rights.sets.get(right);
                charge(right.len() / 4)?;
                right.iter().for_each(|&state| in_right[state as usize] = true);
                for (left, left_trees) in lefts.trees.iter().enumerate() {
                    found.clear();
                    let mut read = 0;
                    for &state in lefts.sets.get(left) {
                        let rules =
                            readers.get(state as usize).iter().map(|&rule| &binary.rules[rule as usize]);
                        read += 1 + rules.len();
                        found.extend(
                            rules
                                .filter(|rule| in_right[rule.children[1] as usize])
                                .map(|rule| (rule.class, rule.state)),
                        );
                    }
                    charge(1 + read / 8 + found.len() / 2)?;
                    if found.is_empty() {
                        continue;
                    }
                    found.sort_unstable();
                    found.dedup();
                    let [a, b] = [left_trees, right_trees].map(|trees| trees.bits().div_ceil(64) as usize);
                    charge(a * b / 32)?;
                    let pairs = left_trees * right_trees;
                    for states in found.chunk_by(|a, b| a.0 == b.0) {
                        charge(6 + states.len() / 4 + (a + b) / 16)?;
                        set.clear();
                        set.extend(states.iter().map(|state| state.1));
                        debug_assert_eq!(binary.classes[states[0].0 as usize].kind, *kind);
                        table.add(
                            &mut index,
                            &set,
                            &pairs * binary.classes[states[0].0 as usize].symbols,
                            control,
                        )?;
                    }
                }
                right.iter().for_each(|&state| in_right[state as usize] = false);
            }
        }
        for (place, trees) in table.trees.iter().enumerate().filter(|_| size.includes(nodes)) {
            if table.sets.get(place)[0] == ROOT as u32 {
                total += trees;
            }
        }
        if !branches && nodes > 1 {
            tables[nodes - 1] = Table::default();
        }
        push(&mut tables, table, control)?;
    }
    Ok(total)
}
