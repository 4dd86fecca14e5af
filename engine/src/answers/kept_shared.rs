//! An answer's frequency given each of many facts: exact search while it succeeds, then shared samples.

use rustc_hash::FxHashMap;

use super::Driver;
use super::kept::Facts;
use super::residual::Residual;
use super::shared::{MANY, PATIENCE};
use crate::blocks::FactId;
use crate::control::{Result, Stop, Ticker, filled, push};
use crate::extract::{Extract, Folded, width};
use crate::real::Real;
use crate::request::Estimate;
use crate::sampling::RESERVE;
use crate::sampling::shared::{self, Given, Share};

impl Driver<'_> {
    /// Fills in the estimates of those classes of facts that are exact at once, or gain from shared samples.
    pub(super) fn share_among_classes(
        &mut self,
        whole: &Extract,
        facts: &Facts,
        known: &mut [Option<Estimate>],
    ) -> Result<()> {
        if facts.classes < MANY || !self.may_share() {
            return Ok(());
        }
        let mut classes = filled(Vec::new(), facts.classes, self.control)?;
        facts
            .all
            .iter()
            .try_for_each(|member| push(&mut classes[member.class], member.fact, self.control))?;
        self.solve_classes(whole, &classes, known)?;

        let mut shares = filled(Share::Left, classes.len(), self.control)?;
        match self.sample_classes(whole, &classes, known, &mut shares) {
            // One class at a time may still fit.
            Err(Stop::Memory | Stop::TooLarge(_)) => self.control.poll()?,
            outcome => outcome?,
        }
        self.accuracy = self.request.accuracy.share(RESERVE);
        for ((known, class), share) in known.iter_mut().zip(&classes).zip(shares) {
            match share {
                Share::Estimated(estimate) => *known = Some(self.unless_certain(whole, class[0], estimate)?),
                Share::Unfinished => *known = self.given(whole, class[0])?,
                Share::Left | Share::Unwanted => {}
            }
        }
        self.accuracy = self.request.accuracy;
        Ok(())
    }

    /// The estimate, or 1 if keeping the fact makes the answer certain. Samples would fall short of that half the time.
    fn unless_certain(&self, whole: &Extract, kept: FactId, estimate: Estimate) -> Result<Estimate> {
        if estimate.high < Real::ONE {
            return Ok(estimate);
        }
        Ok(match self.folded_given(whole, kept)? {
            Folded::Constant(true) => Estimate::CERTAIN,
            Folded::Open(rest) if self.certainty(&rest)? == Some(true) => {
                Estimate { method: estimate.method, ..Estimate::CERTAIN }
            }
            _ => estimate,
        })
    }

    /// Tries the exact methods on one class after another, for as long as they mostly succeed.
    fn solve_classes(
        &mut self,
        whole: &Extract,
        classes: &[Vec<FactId>],
        known: &mut [Option<Estimate>],
    ) -> Result<()> {
        let mut patience = if self.tries_exact() { PATIENCE } else { 0 };
        self.defers = true;
        for (known, class) in known.iter_mut().zip(classes) {
            if patience > 0 {
                *known = self.given(whole, class[0])?;
                patience = if known.is_some() { PATIENCE.min(patience + 1) } else { patience - 1 };
            }
        }
        self.defers = false;
        self.weights = self.odds.weights.clone();
        Ok(())
    }

    fn sample_classes(
        &self,
        whole: &Extract,
        classes: &[Vec<FactId>],
        known: &[Option<Estimate>],
        shares: &mut [Share],
    ) -> Result<()> {
        if known.iter().filter(|known| known.is_none()).count() < MANY {
            return Ok(());
        }
        let folded = whole.refold(|fact| self.odds.role(fact), self.control)?;
        let Folded::Open(answer) = &folded else { return Ok(()) };
        // The given fact is one more in each witness.
        let residual = self.with_width(answer, width(&answer.circuit, self.control)? + 1)?.for_quotients();
        let mut givens = self.givens(&residual, classes)?;
        givens
            .iter_mut()
            .zip(known)
            .filter(|(_, known)| known.is_some())
            .for_each(|(given, _)| *given = None);
        residual.share(self, self.work_alone(&folded)?, shares, |lineage, shares, terms| {
            shared::estimate_given(lineage, &givens, shares, terms, self.control)
        })
    }

    /// For each class, an event of the lineage under which the answer has the same frequency as given a fact of it.
    fn givens(&self, residual: &Residual, classes: &[Vec<FactId>]) -> Result<Vec<Option<Given>>> {
        let (odds, mut ticker, mut givens) = (self.odds, Ticker::new(self.control), Vec::new());
        let renumbered: FxHashMap<FactId, FactId> =
            residual.facts.iter().copied().zip((0..).map(FactId)).collect();
        for class in classes {
            ticker.tick(class.len())?;
            let mentioned: Vec<FactId> =
                class.iter().filter_map(|fact| renumbered.get(fact).copied()).collect();
            let given = if class.iter().any(|&fact| odds.is_faint(fact)) {
                None
            } else if !mentioned.is_empty() {
                Some(Given::KeepsOneOf(mentioned))
            } else {
                // A fact that the lineage does not mention only keeps its rivals out, unless it was folded away
                // as a constant. In a mixture, an empty block favors other components than such a fact does.
                let rivals = odds.blocks.range(odds.blocks.block_of(class[0]));
                ticker.tick(rivals.len())?;
                let is_open = class.iter().any(|&fact| odds.constant(fact).is_none());
                let rivals = rivals.filter_map(|fact| renumbered.get(&FactId(fact)).copied());
                (is_open && !odds.is_mixture()).then(|| Given::KeepsNoneOf(rivals.collect()))
            };
            push(&mut givens, given, self.control)?;
        }
        Ok(givens)
    }
}
