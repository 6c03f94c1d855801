//! Brings a queue's new retention to the messages that it already holds.
//!
//! A message that came by SQS has no ttl of its own, but *follows* its queue's retention. Each still
//! has its own timer, and moving them all could take minutes. So sweeps go through the queue, oldest
//! first. A message whose old timer runs out before they reach it is looked at then.

use super::records::QueuedMessage;
use super::timers::Timer;
use crate::context::ApplyContext;
use crate::proto::QueueRecord;
use crate::store::Fault;

/// How many messages one step looks at. Replicas must agree.
const STEP_MAX: usize = 512;

impl QueueRecord {
    pub(crate) fn has_retention_pending(&self) -> bool {
        self.retention_pending_from != 0
    }
}

impl ApplyContext<'_> {
    /// For a queue whose retention has just changed.
    pub(super) fn start_new_retention(&mut self, queue: &mut QueueRecord) -> Result<(), Fault> {
        if queue.has_retained {
            queue.retention_changed_ms = self.now_ms;
            queue.retention_pending_from = 1;
            self.spread_retention(queue)?;
        }
        Ok(())
    }

    /// Takes one step, if the retention has yet to reach all messages.
    pub fn spread_retention(&mut self, queue: &mut QueueRecord) -> Result<(), Fault> {
        if !queue.has_retention_pending() {
            return Ok(());
        }
        let Some((first, last)) = queue.first_and_last() else {
            queue.retention_pending_from = 0;
            return Ok(());
        };

        let from = [queue.id, queue.retention_pending_from.max(first)];
        let limit = STEP_MAX.min(self.work_left).max(1);
        let batch = self
            .tables
            .messages
            .scan(from, [queue.id, last + 1], limit)?;
        self.spend_work(batch.len());

        queue.retention_pending_from = match batch.last() {
            Some(&([_, position], _)) if position < last => position + 1,
            _ => 0,
        };
        for ([_, position], record) in batch {
            self.apply_retention(queue, &mut QueuedMessage { position, record });
        }
        Ok(())
    }

    /// Gives the message its queue's retention and saves it, if it follows that.
    pub(super) fn apply_retention(&mut self, queue: &mut QueueRecord, message: &mut QueuedMessage) {
        let QueuedMessage { position, record } = message;
        let retention_s = queue.retention_s().unwrap_or(record.ttl_s);

        // One that had expired before the change is not brought back, and a claim keeps its grace.
        let had_expired = record.ends_ms() <= queue.retention_changed_ms;
        let has_grace = record.claim.is_some() && retention_s < record.ttl_s;
        if !record.follows_retention || record.ttl_s == retention_s || had_expired || has_grace {
            return;
        }

        self.cancel_timer(queue, Timer::MessageEnds, record.ends_ms(), *position);
        record.ttl_s = retention_s;
        self.set_timer(queue, Timer::MessageEnds, record.ends_ms(), *position);
        self.tables.messages.put([queue.id, *position], *record);
        queue.note_ready(message, self.now_ms);
    }
}
