//! Absorption: a clause that holds all the literals of another adds nothing to their OR.

use super::scratch::{Formula, Literal, refill};
use super::solver::Solver;
use crate::control::{Result, push};
use crate::order::sort_by;

/// Node 0 of the trie is its root; any other is numbered one past the edge that leads to it.
fn edge(node: usize, literal: Literal) -> u64 {
    (node as u64) << 32 | u64::from(literal)
}

/// Flags of a literal.
const ALONE: u32 = 1;
const LEADS: u32 = 2;

impl Solver<'_> {
    /// Makes a counted formula minimal.
    ///
    /// Only a clause whose literals all recur can absorb another. Such clauses go into a trie,
    /// shortest first, where each clause looks for a subset of itself.
    pub(super) fn absorb(&mut self, formula: &mut Formula) -> Result<()> {
        if self.dependence.slots.len() == self.dependence.occurrences {
            return Ok(());
        }
        refill(&mut self.keys, 0, self.dependence.slots.len(), self.control)?;
        let mut absorbers = formula.start;
        for clause in formula.clone() {
            self.ticker.tick(1)?;
            if self.work.get(clause).iter().all(|&literal| self.dependence.slot(literal).count > 1) {
                self.work.spans.swap(absorbers, clause);
                absorbers += 1;
            }
        }
        if absorbers == formula.start {
            return Ok(());
        }
        sort_by(&mut self.work.spans[formula.start..absorbers], self.control, |a, b| a.len.cmp(&b.len))?;
        self.trie.clear();
        refill(&mut self.ends, 0, 1, self.control)?;
        let (mut kept, mut pending) = (formula.start, Vec::new());
        for clause in formula.clone() {
            if self.is_absorbed(clause, &mut pending)? {
                continue;
            }
            if clause < absorbers {
                self.add_absorber(clause)?;
            }
            self.work.spans.swap(kept, clause);
            kept += 1;
        }
        formula.end = kept;
        Ok(())
    }

    fn is_absorbed(&mut self, clause: usize, pending: &mut Vec<(usize, usize)>) -> Result<bool> {
        let clause = self.work.get(clause);
        self.ticker.tick(clause.len())?;
        let flags = |literal| self.keys[self.dependence.index(literal)];
        let found = clause.iter().fold(0, |found, &literal| found | flags(literal));
        if found != LEADS {
            return Ok(found != 0);
        }
        pending.clear();
        pending.push((0, 0));
        while let Some((node, from)) = pending.pop() {
            self.ticker.tick(clause.len() - from)?;
            for (position, &literal) in clause.iter().enumerate().skip(from) {
                if (node > 0 || flags(literal) == LEADS)
                    && let Some(edge) = self.trie.get(edge(node, literal))
                {
                    if self.ends[edge + 1] != 0 {
                        return Ok(true);
                    }
                    pending.push((edge + 1, position + 1));
                }
            }
        }
        Ok(false)
    }

    /// `self.keys` has the flags of each literal, and `self.ends` marks the nodes where a clause ends.
    fn add_absorber(&mut self, clause: usize) -> Result<()> {
        let clause = self.work.get(clause);
        self.keys[self.dependence.index(clause[0])] |= if clause.len() == 1 { ALONE } else { LEADS };
        if clause.len() > 1 {
            let mut node = 0;
            for &literal in clause {
                node = self.trie.add(edge(node, literal), self.control)? + 1;
                if node == self.ends.len() {
                    push(&mut self.ends, 0, self.control)?;
                }
            }
            self.ends[node] = 1;
        }
        Ok(())
    }
}
