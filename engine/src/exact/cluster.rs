//! A bag's tuples as rules on sets of true states, for the pass over sets.
//!
//! A set is a `u128`: the children's states, then the bag's own, then facts that a later block's
//! tuples wait for. A cluster is some states that share blocks.

use std::ops::Range;

use super::index::Numbering;
use crate::blocks::FactId;
use crate::circuit::{Bag, StateId};
use crate::control::{Control, Result, Stop, Ticker, filled, push};
use crate::order::sort_by;
use crate::semantics::Odds;

/// Adds the bits `then` to any set that has the bits `given`.
#[derive(Clone, Copy)]
pub(super) struct Rule {
    given: u128,
    then: u128,
}

pub(super) fn apply(rules: &[Rule], set: u128) -> u128 {
    rules.iter().filter(|rule| rule.given & !set == 0).fold(set, |set, rule| set | rule.then)
}

/// One block of a cluster.
pub(super) struct Stage {
    pub cases: Range<usize>,
    pub exhaustive: bool,
    pub keep: u128,
}

#[derive(Default)]
pub(super) struct Cluster {
    pub reads: u128,
    pub writes: u128,
    /// The rules of tuples without facts.
    pub free: Vec<Rule>,
    pub stages: Vec<Stage>,
    /// For each fact, the rules that apply when it is kept.
    pub cases: Vec<(FactId, Range<usize>)>,
    pub rules: Vec<Rule>,
}

/// Makes the cluster of some states; `spare` has the bits that are free for facts.
pub(super) fn cluster(
    bag: &Bag,
    states: &[StateId],
    offsets: &[usize],
    mut spare: u128,
    odds: &Odds<'_>,
    control: &dyn Control,
) -> Result<Cluster> {
    let (mut cluster, mut ticker) = (Cluster::default(), Ticker::new(control));
    let (mut blocks, mut facts) = (Numbering::default(), Numbering::default());
    // For each fact, the last block with which it shares a tuple; and each mention of a fact.
    let (mut needed_until, mut mentions) = (Vec::new(), Vec::new());
    for &state in states {
        for index in bag.tuple_range(state) {
            ticker.tick(4)?;
            let tuple = bag.tuple(index);
            let links = tuple.below.iter().zip(offsets).filter(|link| *link.0 != StateId::TRUE);
            let given = links.fold(0, |given, (below, offset)| given | 1 << (offset + below.0 as usize));
            let rule = Rule { given, then: 1 << (offsets[offsets.len() - 1] + state.0 as usize) };
            cluster.reads |= rule.given;
            cluster.writes |= rule.then;
            let (start, mut last) = (mentions.len(), 0);
            for &fact in tuple.facts {
                let block = blocks.add(odds.blocks.block_of(fact).0, control)?;
                push(&mut mentions, (block, facts.add(fact.0, control)?, index, rule), control)?;
                last = block.max(last);
            }
            needed_until.resize(facts.len(), 0);
            mentions[start..]
                .iter()
                .for_each(|mention| needed_until[mention.1] = last.max(needed_until[mention.1]));
            if tuple.facts.is_empty() {
                push(&mut cluster.free, rule, control)?;
            }
        }
    }
    sort_by(&mut mentions, control, |a, b| (a.0, a.1, a.2).cmp(&(b.0, b.1, b.2)))?;
    let (mut bit_of, mut freed) =
        (filled(0u128, facts.len(), control)?, filled(0u128, blocks.len(), control)?);
    for (block, in_block) in mentions.chunk_by(|a, b| a.0 == b.0).enumerate() {
        let first_case = cluster.cases.len();
        for of_fact in in_block.chunk_by(|a, b| a.1 == b.1) {
            let (number, first_rule) = (of_fact[0].1, cluster.rules.len());
            let fact = FactId(facts.keys[number] as u32);
            if needed_until[number] > block {
                bit_of[number] = 1u128.checked_shl(spare.trailing_zeros()).ok_or(Stop::ExactBudget)?;
                spare ^= bit_of[number];
                freed[needed_until[number]] |= bit_of[number];
                push(&mut cluster.rules, Rule { given: 0, then: bit_of[number] }, control)?;
            }
            for &(_, _, tuple, rule) in of_fact {
                ticker.tick(2)?;
                // The rule belongs to the tuple's last fact, by when all the others have a bit.
                let mut others = bag.tuple(tuple).facts.iter().filter(|&&other| other != fact);
                let given = others.try_fold(rule.given, |given, other| {
                    facts
                        .get(other.0)
                        .map(|other| bit_of[other])
                        .filter(|&bit| bit != 0)
                        .map(|bit| given | bit)
                });
                if let Some(given) = given {
                    push(&mut cluster.rules, Rule { given, ..rule }, control)?;
                }
            }
            push(&mut cluster.cases, (fact, first_rule..cluster.rules.len()), control)?;
        }
        spare |= freed[block];
        let cases = first_case..cluster.cases.len();
        let exhaustive = odds.exhausts(odds.blocks.block_of(cluster.cases[first_case].0), cases.len());
        push(&mut cluster.stages, Stage { cases, exhaustive, keep: !spare }, control)?;
    }
    Ok(cluster)
}

/// Orders clusters greedily, so that the children's states are summed out early.
pub(super) fn arrange(clusters: &mut [Cluster]) {
    let bits = |mask: u128| (0..u128::BITS as usize).filter(move |bit| mask >> bit & 1 != 0);
    let reads: Vec<Vec<usize>> = clusters.iter().map(|cluster| bits(cluster.reads).collect()).collect();
    let (mut readers, mut order) = ([0.0; u128::BITS as usize], Vec::from_iter(0..clusters.len()));
    reads.iter().flatten().for_each(|&bit| readers[bit] += 1.0);
    for next in 0..clusters.len() {
        let gain = |place: usize| {
            let retired: f64 =
                reads[order[place]].iter().map(|&bit| 1.0 / (readers[bit] * readers[bit])).sum();
            retired - f64::from(clusters[place].writes.count_ones())
        };
        let scored = (next..clusters.len()).map(|place| (gain(place), place));
        let best = scored.max_by(|a, b| a.0.total_cmp(&b.0)).map_or(next, |best| best.1);
        clusters.swap(next, best);
        order.swap(next, best);
        reads[order[next]].iter().for_each(|&bit| readers[bit] -= 1.0);
    }
}
