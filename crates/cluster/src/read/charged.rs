//! Reads whose result or work can be large.
//!
//! Such a read is *charged*. It waits until its project has reply budget left, and then for a
//! permit, which the projects get in rotation. Its result counts against the budget from the moment
//! that it exists.

use quorate_state_machine::{Fault, View};
use tokio::time::timeout_at;

use super::reader::CaughtUp;
use crate::error::Unavailable;
use crate::reply_budget::Charged;

/// Which step of a listing a charged read is.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Step {
    /// The caller holds nothing yet, and waits for budget.
    First,
    /// The caller holds a part of its page, so to wait for budget could be to wait for itself. It
    /// ends the page instead.
    Further,
}

impl CaughtUp<'_> {
    /// Runs a charged read of what no expiry affects. `weigh` gives the bytes of its result.
    pub async fn view_charged<T: Send + 'static>(
        self,
        project: &str,
        step: Step,
        read: impl Fn(&View<'_>) -> Result<T, Fault> + Clone + Send + 'static,
        weigh: fn(&T) -> usize,
    ) -> Result<Charged<T>, Unavailable> {
        let deadline = self.deadline;
        loop {
            let replies = self.reader.config.replies.clone();
            let permit = match step {
                Step::First => timeout_at(deadline, replies.permit_to_read(project)).await,
                Step::Further => timeout_at(deadline, replies.permit_to_read_more(project)).await,
            };
            let _permit = permit.map_err(|_| Unavailable::Overloaded)?;

            let project = project.to_owned();
            let read = read.clone();
            let within_budget = move |view: &View<'_>| {
                // The read before this one may have spent the budget.
                if step == Step::First && replies.is_spent_for(&project) {
                    return Ok(None);
                }
                let value = read(view)?;
                let reservation = replies.reserve(&project, weigh(&value));
                Ok(Some(Charged { value, reservation }))
            };
            if let Some(charged) = self.view(within_budget).await? {
                return Ok(charged);
            }
        }
    }
}
