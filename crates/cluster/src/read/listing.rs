//! A page of messages. One that has to pass over many hidden messages is read in several steps, so
//! that it does not hold up the writes.

use quorate_state_machine::proto::QueueName;
use quorate_state_machine::{Listing, Message};

use super::charged::Step;
use super::reader::CaughtUp;
use crate::error::Unavailable;
use crate::reply_budget::{Charged, Weigh};

impl CaughtUp<'_> {
    /// The page ends early if time or the project's reply budget runs out.
    pub async fn list_messages(
        self,
        queue: &QueueName,
        mut listing: Listing,
    ) -> Result<Charged<Vec<Message>>, Unavailable> {
        let config = &self.reader.config;
        let mut found = config.replies.hold(&queue.project, Vec::new());
        loop {
            let step = if found.value.is_empty() {
                Step::First
            } else {
                Step::Further
            };
            let read = self
                .view_queue_charged(queue, step, move |queue| queue.list(&listing))
                .await?;

            let page = read.value.unwrap_or_default();
            listing.limit -= page.messages.len();
            found.value.extend(page.messages);
            found.reservation.resize(found.value.weight());
            drop(read.reservation);

            let is_late = !config.has_time_for_a_step(self.deadline);
            let is_full = !found.value.is_empty() && config.replies.is_spent_for(&queue.project);
            match page.resume_after {
                Some(after) if !is_late && !is_full => listing.after = after,
                // An empty page would say that there are no more.
                Some(_) if found.value.is_empty() => return Err(Unavailable::QueueBusy),
                _ => return Ok(found),
            }
        }
    }
}
