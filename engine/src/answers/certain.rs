//! Whether every repair has an answer whose frequency is only estimated.

use super::Driver;
use crate::certain;
use crate::control::Result;
use crate::extract::Extract;

impl Driver<'_> {
    pub(super) fn certainty(&self, whole: &Extract) -> Result<Option<bool>> {
        // A count does not report certainty, so it gets only the least search.
        let budget = if self.observer.is_some() { 0 } else { self.request.exact_budget };
        certain::decide(whole, self.odds, budget, self.control)
    }
}
