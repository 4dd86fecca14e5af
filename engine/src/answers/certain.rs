//! Whether every repair has an answer whose frequency is only estimated.

use super::{Driver, SMALL};
use crate::certain;
use crate::control::Result;
use crate::extract::Extract;

impl Driver<'_> {
    pub(super) fn certainty(&self, whole: &Extract) -> Result<Option<bool>> {
        // A count does not report certainty, so it gets only a short search.
        let budget =
            self.request.exact_budget.min(if self.observer.is_some() { 8 * SMALL } else { u64::MAX });
        certain::decide(whole, self.odds, budget, self.control)
    }
}
