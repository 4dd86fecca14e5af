//! Lists the sets that a component may keep.

use rustc_hash::FxHashMap;

use super::component::{ComponentId, Graph};
use crate::control::{Control, Result, Ticker, filled, push, reserve};
use crate::order::sort_by;

/// The most outcomes of a component that are listed.
pub const MOST_OUTCOMES: usize = 100_000;
/// The most vertices, or classes of them, whose outcomes are listed.
pub const MOST_VERTICES: usize = 4096;
/// The most vertices under `operations`, which has a state for each subset of them.
pub const MOST_OPERATED: usize = 20;
/// The most vertices in all of a component's outcomes together, and the most steps to find them.
const MOST_MENTIONS: usize = 1 << 22;
const MOST_STEPS: usize = 1 << 27;

/// Vertices that conflict with the same others, and not among themselves. A maximal set has all of a
/// class or nothing. Classes, and the vertices of each, are in the order of their labels.
pub(super) type Classes = Vec<Vec<u32>>;

pub(super) fn classes(graph: &Graph, component: ComponentId, control: &dyn Control) -> Result<Classes> {
    // The members of one side of a group, and no others, have their rivals start at one place.
    let mut sides = Vec::new();
    for member in graph.groups_of(component).flat_map(|group| graph.members_at(group)) {
        let label = graph.vertices[member.vertex as usize].label;
        push(&mut sides, (label, member.vertex, member.rivals.start), control)?;
    }
    sort_by(&mut sides, control, Ord::cmp)?;
    let (mut classes, mut ticker) = (Classes::new(), Ticker::new(control));
    let mut numbers: FxHashMap<Vec<u32>, usize> = FxHashMap::default();
    for own in sides.chunk_by(|a, b| a.1 == b.1) {
        ticker.tick(4 + own.len())?;
        let class = *numbers.entry(own.iter().map(|side| side.2).collect()).or_insert(classes.len());
        classes.resize(numbers.len(), Vec::new());
        classes[class].push(own[0].1);
    }
    Ok(classes)
}

/// Which classes conflict, as a row of bits for each.
pub(super) struct Matrix {
    size: usize,
    words: usize,
    bits: Vec<u64>,
}

/// Sets of classes, end to end.
#[derive(Default)]
pub(super) struct Outcomes {
    ends: Vec<usize>,
    kept: Vec<u32>,
}

impl Outcomes {
    pub fn iter(&self) -> impl Iterator<Item = &[u32]> + Clone {
        self.ends.iter().scan(0, |start, &end| Some(&self.kept[std::mem::replace(start, end)..end]))
    }

    /// Returns false if that would pass a limit.
    pub fn add(&mut self, kept: &[u32], control: &dyn Control) -> Result<bool> {
        reserve(&mut self.kept, kept.len(), control)?;
        self.kept.extend_from_slice(kept);
        push(&mut self.ends, self.kept.len(), control)?;
        Ok(self.ends.len() <= MOST_OUTCOMES && self.kept.len() <= MOST_MENTIONS)
    }
}

fn ones(words: &[u64]) -> impl Iterator<Item = usize> + Clone + '_ {
    words.iter().enumerate().flat_map(|(at, &word)| {
        std::iter::successors(Some(word), |&rest| Some(rest & rest.wrapping_sub(1)))
            .take_while(|&rest| rest != 0)
            .map(move |rest| 64 * at + rest.trailing_zeros() as usize)
    })
}

impl Matrix {
    /// `None` if there are too many classes.
    pub fn new(
        graph: &Graph,
        component: ComponentId,
        classes: &Classes,
        control: &dyn Control,
    ) -> Result<Option<Self>> {
        let (size, mut ticker) = (classes.len(), Ticker::new(control));
        if size > MOST_VERTICES {
            return Ok(None);
        }
        let words = size.div_ceil(64);
        let mut matrix = Self { size, words, bits: filled(0, size * words, control)? };
        let leaders: FxHashMap<u32, usize> = classes.iter().map(|class| class[0]).zip(0..).collect();
        for group in graph.groups_of(component) {
            ticker.tick(group.len())?;
            let lead = |place: u32| Some((place, *leaders.get(&graph.members[place as usize].vertex)?));
            let led: Vec<(u32, usize)> = group.filter_map(lead).collect();
            for (at, &(place, class)) in led.iter().enumerate() {
                ticker.tick(led.len() - at)?;
                let rivals = &graph.members[place as usize].rivals;
                let later = led[at + 1..].iter().take_while(|(place, _)| *place < rivals.end);
                for &(_, other) in later.filter(|(place, _)| *place >= rivals.start) {
                    matrix.bits[class * words + other / 64] |= 1 << (other % 64);
                    matrix.bits[other * words + class / 64] |= 1 << (class % 64);
                }
            }
        }
        Ok(Some(matrix))
    }

    fn rivals(&self, class: usize) -> &[u64] {
        &self.bits[class * self.words..][..self.words]
    }

    fn everything(&self) -> Vec<u64> {
        (0..self.words).map(|word| u64::MAX >> (64 * (word + 1)).saturating_sub(self.size)).collect()
    }

    pub fn is_complete(&self) -> bool {
        self.bits.iter().map(|word| word.count_ones() as usize).sum::<usize>() == self.size * (self.size - 1)
    }

    /// The sets without a conflict: the maximal ones, or all but the empty one. `None` past a limit.
    pub fn independent(&self, maximal: bool, control: &dyn Control) -> Result<Option<Outcomes>> {
        let mut search = Search {
            matrix: self,
            control,
            ticker: Ticker::new(control),
            steps: 0,
            kept: Vec::new(),
            found: Outcomes::default(),
        };
        let done = match maximal {
            true => search.maximal(self.everything(), vec![0; self.words])?,
            false => search.all(self.everything())?,
        };
        Ok(done.then_some(search.found))
    }

    /// What uniform deletions leave, with the probability of each outcome. `None` past a limit.
    pub fn after_operations(&self, control: &dyn Control) -> Result<Option<(Outcomes, Vec<f64>)>> {
        if self.size > MOST_OPERATED {
            return Ok(None);
        }
        let (mut outcomes, mut chances, mut ticker) = (Outcomes::default(), Vec::new(), Ticker::new(control));
        // The probability that the deletions pass through each set.
        let mut reached = filled(0.0, 1 << self.size, control)?;
        reached[(1 << self.size) - 1] = 1.0;
        for left in (0..1u64 << self.size).rev() {
            ticker.tick(self.size)?;
            let (chance, set) = (reached[left as usize], [left]);
            if chance == 0.0 {
                continue;
            }
            let rivals = |vertex: usize| self.bits[vertex] & left;
            let conflicting = ones(&set).filter(|&vertex| rivals(vertex) != 0);
            // Each pair is met from both of its ends.
            let doubled: u32 = conflicting.clone().map(|vertex| 2 + rivals(vertex).count_ones()).sum();
            if doubled == 0 {
                chances.push(chance);
                if !outcomes.add(&ones(&set).map(|vertex| vertex as u32).collect::<Vec<_>>(), control)? {
                    return Ok(None);
                }
                continue;
            }
            let each = chance / f64::from(doubled / 2);
            for vertex in conflicting {
                let without = left & !(1 << vertex);
                reached[without as usize] += each;
                for other in ones(&[rivals(vertex) & ((1 << vertex) - 1)]) {
                    reached[(without & !(1 << other)) as usize] += each;
                }
            }
        }
        Ok(Some((outcomes, chances)))
    }
}

/// Each method returns false once it passes a limit.
struct Search<'a> {
    matrix: &'a Matrix,
    control: &'a dyn Control,
    ticker: Ticker<'a>,
    steps: usize,
    kept: Vec<u32>,
    found: Outcomes,
}

impl Search<'_> {
    fn pay(&mut self, rows: usize) -> Result<bool> {
        self.steps += rows * self.matrix.words;
        self.ticker.tick(rows * self.matrix.words)?;
        Ok(self.steps <= MOST_STEPS)
    }

    fn apart_from(&self, class: usize, set: &[u64]) -> Vec<u64> {
        set.iter().zip(self.matrix.rivals(class)).map(|(set, rivals)| set & !rivals).collect()
    }

    fn all(&mut self, mut open: Vec<u64>) -> Result<bool> {
        // Each subset of what is kept is an outcome too.
        if self.kept.len() > MOST_OUTCOMES.ilog2() as usize {
            return Ok(false);
        }
        for class in ones(&open.clone()) {
            open[class / 64] ^= 1 << (class % 64);
            self.kept.push(class as u32);
            if !(self.pay(1)?
                && self.found.add(&self.kept, self.control)?
                && self.all(self.apart_from(class, &open))?)
            {
                return Ok(false);
            }
            self.kept.pop();
        }
        Ok(true)
    }

    /// The method of Bron and Kerbosch, on the complement: the sets that add `open` classes to those
    /// kept, and to which no `passed` class could be added.
    fn maximal(&mut self, mut open: Vec<u64>, mut passed: Vec<u64>) -> Result<bool> {
        // A maximal set has the pivot or one of its rivals, so the pivot with the fewest is best.
        let (mut best, mut tried): (Option<(u32, usize)>, usize) = (None, 0);
        for pivot in ones(&passed).chain(ones(&open)) {
            let rivals =
                open.iter().zip(self.matrix.rivals(pivot)).map(|(open, rivals)| (open & rivals).count_ones());
            let cases = rivals.sum::<u32>() + (open[pivot / 64] >> (pivot % 64) & 1) as u32;
            tried += 1;
            if best.is_none_or(|(fewest, _)| cases < fewest) {
                best = Some((cases, pivot));
            }
            if cases <= 1 {
                break;
            }
        }
        let Some((_, pivot)) = best else { return self.found.add(&self.kept, self.control) };
        if !self.pay(tried + 3)? {
            return Ok(false);
        }
        let mut cases = self.matrix.rivals(pivot).to_vec();
        cases[pivot / 64] |= 1 << (pivot % 64);
        cases.iter_mut().zip(&open).for_each(|(cases, open)| *cases &= open);
        for class in ones(&cases) {
            open[class / 64] ^= 1 << (class % 64);
            self.kept.push(class as u32);
            if !self.maximal(self.apart_from(class, &open), self.apart_from(class, &passed))? {
                return Ok(false);
            }
            self.kept.pop();
            passed[class / 64] |= 1 << (class % 64);
        }
        Ok(true)
    }
}
