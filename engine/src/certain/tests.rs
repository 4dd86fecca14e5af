//! Verdicts against all repairs of small random databases.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use rand::seq::index::sample;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use super::*;
use crate::blocks::Fact;
use crate::circuit::{Bag, Tuple};
use crate::control::{Stop, Unlimited};
use crate::decompose::{Decomposition, Hypergraph, VariableId, decompose};
use crate::join::{Table, Union};

type Rows = Vec<Vec<u32>>;

/// A self-join-free query, and for each atom its blocks of rows.
struct Case {
    graph: Hypergraph,
    keys: Keys,
    blocks: Vec<Vec<Rows>>,
}

fn random_case(random: &mut Random) -> Case {
    let (variables, values) = (random.random_range(2..6), 2u32);
    let mut case = Case { graph: Hypergraph::default(), keys: Keys::default(), blocks: Vec::new() };
    for atom in 0..random.random_range(2..6) {
        let arity = random.random_range(1..=variables.min(3));
        let edge: Vec<_> = sample(random, variables, arity).iter().map(|v| VariableId(v as u32)).collect();
        // A key is the first few variables, and perhaps a column that the query does not read.
        let (key, unread, conflicting) =
            (random.random_range(0..arity), random.random_bool(0.3), random.random_bool(0.8));
        let mut blocks = Vec::new();
        for code in 0..values.pow(key as u32) << u32::from(unread) {
            let row = |random: &mut Random| -> Vec<u32> {
                let value =
                    |place| if place < key { code >> place & 1 } else { random.random_range(0..values) };
                (0..arity).map(value).collect()
            };
            let size = if conflicting { random.random_range(1..=3) } else { 1 };
            if random.random_bool(0.93) {
                blocks.push((0..size).map(|_| row(random)).collect::<BTreeSet<_>>().into_iter().collect());
            }
        }
        let unread = unread.then_some(VariableId(10 + atom));
        case.keys.determinants.push(edge[..key].iter().copied().chain(unread).collect());
        case.keys.conflicting.push(conflicting);
        case.graph.edges.push(edge);
        case.blocks.push(blocks);
    }
    let used: BTreeSet<_> = case.graph.edges.iter().flatten().copied().collect();
    case.graph.answer = used.into_iter().filter(|_| random.random_bool(0.15)).collect();
    case
}

impl Case {
    /// The answers that every repair has; `None` if there are too many repairs.
    fn by_definition(&self) -> Option<BTreeSet<Vec<u32>>> {
        let repairs = self
            .blocks
            .iter()
            .flatten()
            .map(Vec::len)
            .try_fold(1, |n, size| Some(n * size).filter(|&n| n < 3000))?;
        let answers = |mut code: usize| -> BTreeSet<Vec<u32>> {
            let mut pick = |block: &Rows| {
                let row = block[code % block.len()].clone();
                code /= block.len();
                row
            };
            let tables: Vec<Rows> =
                self.blocks.iter().map(|blocks| blocks.iter().map(&mut pick).collect()).collect();
            let on = |bits: u32, variables: &[VariableId]| {
                variables.iter().map(|v| bits >> v.0 & 1).collect::<Vec<_>>()
            };
            let holds = |&bits: &u32| {
                self.graph.edges.iter().zip(&tables).all(|(edge, rows)| rows.contains(&on(bits, edge)))
            };
            (0..32).filter(holds).map(|bits| on(bits, &self.graph.answer)).collect()
        };
        (0..repairs).map(answers).reduce(|a, b| &a & &b)
    }

    fn circuit(&self, tree: &Decomposition) -> (Circuit, Blocks, BTreeMap<Vec<u32>, StateId>) {
        let (mut blocks, mut tables, mut union) = (Blocks::default(), Vec::new(), Union::default());
        for (edge, own) in self.graph.edges.iter().zip(&self.blocks) {
            let mut table = Table::new(edge.clone(), 1);
            for rows in own {
                let first = blocks.fact_count() as u32;
                if rows.len() > 1 {
                    blocks.push(
                        (first..)
                            .take(rows.len())
                            .map(|fact| Fact { label: crate::order::mix(fact.into()), trust: 1.0 }),
                    );
                }
                for (fact, row) in (first..).zip(rows) {
                    table
                        .push(row.iter().copied(), [(rows.len() > 1).then_some(FactId(fact))], &Unlimited)
                        .unwrap();
                }
            }
            tables.push(table);
        }
        let joined = union.join(tables, tree, &self.graph.answer, &Unlimited).unwrap();
        let rows: Rows = (0..joined.values.len()).map(|row| joined.values.row(row).to_vec()).collect();
        union.add(joined, (0..rows.len() as u32).collect());
        let (circuit, states) = union.finish(rows.len(), &Unlimited).unwrap();
        (circuit, blocks, rows.into_iter().zip(states).collect())
    }

    /// Whether the attack graph is acyclic, from its definition.
    fn is_acyclic(&self) -> bool {
        let (edges, atoms) = (&self.graph.edges, 0..self.graph.edges.len());
        let attacked_by = |f: usize| {
            let mut known: BTreeSet<_> = self.keys.determinants[f].iter().chain(&self.graph.answer).collect();
            let mut reached = BTreeSet::from([f]);
            for g in
                atoms.clone().flat_map(|_| atoms.clone()).filter(|&g| g != f || !self.keys.conflicting[f])
            {
                if self.keys.determinants[g].iter().all(|v| known.contains(v)) {
                    known.extend(&edges[g]);
                }
            }
            for g in atoms.clone().flat_map(|_| atoms.clone()) {
                if edges[g]
                    .iter()
                    .any(|v| !known.contains(v) && reached.iter().any(|&h| edges[h].contains(v)))
                {
                    reached.insert(g);
                }
            }
            reached
        };
        let mut left: BTreeSet<usize> = atoms.clone().collect();
        while let Some(&free) =
            left.iter().find(|&g| left.iter().all(|f| f == g || !attacked_by(*f).contains(g)))
        {
            left.remove(&free);
        }
        left.is_empty()
    }
}

fn request() -> Request {
    Request { semantics: Semantics::SubsetRepairs, ..Request::default() }
}

fn extract(circuit: &Circuit, state: StateId, odds: &Odds<'_>) -> Folded {
    Extract::of(circuit, circuit.root().tuple_range(state), |fact| odds.role(fact), &Unlimited).unwrap()
}

#[test]
fn every_method_agrees_with_all_repairs_and_pruning_decides_acyclic_attacks() {
    let (mut random, mut seen) = (Random::seed_from_u64(13), BTreeMap::<_, usize>::new());
    for round in 0..15_000 {
        let case = random_case(&mut random);
        let Some(certain) = case.by_definition() else { continue };
        let along = along_attacks(&case.graph, &case.keys, &Unlimited).unwrap();
        assert!(along.is_some() || !case.is_acyclic(), "round {round}");
        let width = along.as_ref().map(|tree| tree.width().min(2));
        let plain = decompose(&case.graph, &Unlimited).unwrap();
        for (tree, complete) in [(plain, false)].into_iter().chain(along.map(|tree| (tree, true))) {
            let (circuit, blocks, states) = case.circuit(&tree);
            let odds = Odds::new(&blocks, &request(), || Ok(0), &Unlimited).unwrap();
            let verdicts = answers(&circuit, &blocks, &request(), &Unlimited).unwrap();
            assert!(certain.iter().all(|answer| states.contains_key(answer)), "round {round}");
            for (answer, &state) in &states {
                let expected = Some(certain.contains(answer));
                assert_eq!(
                    verdicts.get(state.0 as usize).copied().unwrap_or(Some(true)),
                    expected,
                    "round {round}"
                );
                if state == StateId::TRUE {
                    continue;
                }
                let Folded::Open(whole) = extract(&circuit, state, &odds) else { continue };
                assert_eq!(
                    sat::is_certain(&whole, &odds, u64::MAX, &Unlimited).unwrap(),
                    expected,
                    "round {round}"
                );
                let pruning = Pruning::new(&whole.circuit, &odds, &Unlimited).unwrap();
                let pruned = pruning.decide().unwrap();
                assert!(pruned == expected || pruned.is_none() && !complete, "round {round}: {pruned:?}");
                assert!(!complete || Some(pruning.proves(StateId(0))) == expected, "round {round}");
                *seen.entry((width, expected)).or_default() += 1;
            }
        }
    }
    assert!(seen.len() == 6 && seen.values().all(|&count| count >= 3), "{seen:?}");
}

/// Some two of the pigeons share a hole: certain, and with no short proof that a solver could find.
fn pigeons(holes: u32) -> (Circuit, Blocks) {
    let (mut blocks, mut bag) = (Blocks::default(), Bag::new(Vec::new()));
    for pigeon in 0..=holes {
        blocks.push((0..holes).map(|hole| Fact { label: (pigeon * holes + hole).into(), trust: 1.0 }));
        for (other, hole) in (0..pigeon).flat_map(|other| (0..holes).map(move |hole| (other, hole))) {
            bag.push_tuple(Tuple {
                facts: &[other, pigeon].map(|own| FactId(own * holes + hole)),
                below: &[],
            });
        }
    }
    bag.end_state();
    (Circuit { bags: vec![bag] }, blocks)
}

/// Fails from some poll on.
struct Failing(Cell<usize>, Stop);

impl Control for Failing {
    fn poll(&self) -> Result<()> {
        self.0.get().checked_sub(1).map(|left| self.0.set(left)).ok_or(self.1)
    }
}

#[test]
fn the_solver_keeps_to_its_budget_and_stops_when_told() {
    let decide = |holes, exact_budget, control: &dyn Control| {
        let (circuit, blocks) = pigeons(holes);
        answers(&circuit, &blocks, &Request { exact_budget, ..request() }, control)
            .map(|verdicts| verdicts[0])
    };
    assert_eq!(decide(7, 0, &Unlimited), Ok(None));
    assert_eq!(decide(7, request().exact_budget, &Unlimited), Ok(Some(true)));
    assert_eq!(decide(16, u64::MAX / 2, &Failing(Cell::new(100), Stop::Canceled)), Err(Stop::Canceled));
    assert_eq!(decide(16, u64::MAX / 2, &Failing(Cell::new(100), Stop::Memory)), Ok(None));
}
