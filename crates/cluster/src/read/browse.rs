//! A page of the messages in one state, read in steps so that it does not hold up the writes.

use quorate_state_machine::proto::QueueName;
use quorate_state_machine::{Browse, BrowsePage};

use super::charged::Step;
use super::reader::CaughtUp;
use crate::error::Unavailable;
use crate::reply_budget::{Charged, Weigh};

impl CaughtUp<'_> {
    /// `None` if there is no such queue. The page ends early if time or the project's reply budget
    /// runs out, and its marker then says where to go on.
    pub async fn browse(
        self,
        queue: &QueueName,
        mut browse: Browse,
    ) -> Result<Option<Charged<BrowsePage>>, Unavailable> {
        let config = &self.reader.config;
        let mut page = config.replies.hold(&queue.project, BrowsePage::default());
        loop {
            let step = if page.value.messages.is_empty() {
                Step::First
            } else {
                Step::Further
            };
            let wanted = browse.clone();
            let read = self
                .view_queue_charged(queue, step, move |queue| queue.browse(&wanted))
                .await?;
            let Some(found) = read.value else {
                return Ok(None);
            };

            let rest = browse.after(&found);
            page.value.append(found);
            page.reservation.resize(page.value.weight());
            drop(read.reservation);

            let is_late = !config.has_time_for_a_step(self.deadline);
            let is_full =
                !page.value.messages.is_empty() && config.replies.is_spent_for(&queue.project);
            match rest {
                Some(rest) if !is_late && !is_full => browse = rest,
                _ => return Ok(Some(page)),
            }
        }
    }
}
