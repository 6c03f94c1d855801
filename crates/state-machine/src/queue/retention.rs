//! Brings a queue's new retention to the messages that it already holds.
//!
//! A message that came by SQS has no ttl of its own, but *follows* its queue's retention. Each still
//! has its own timer, and moving them all could take minutes. So sweeps go through the queue, oldest
//! first. A message whose old timer runs out before they reach it is looked at then.

use super::records::QueuedMessage;
use super::timers::Timer;
use crate::context::ApplyContext;
use crate::proto::{MessageRecord, QueueRecord};
use crate::store::Fault;

/// How many messages one step looks at. Replicas must agree.
const STEP_MAX: usize = 512;

impl QueueRecord {
    pub(crate) fn has_retention_pending(&self) -> bool {
        self.retention_pending_from != 0
    }

    /// Whether the message has expired, even if its timer has yet to run. It has not if a longer
    /// retention is on its way to it.
    pub(crate) fn has_expired(&self, message: &MessageRecord, now_ms: u64) -> bool {
        let pending_s = self
            .new_retention_s(message)
            .filter(|_| self.has_retention_pending());
        let ttl_s = message.ttl_s.max(pending_s.unwrap_or(0));
        message.created_ms + u64::from(ttl_s) * 1000 <= now_ms
    }

    /// The retention that the message is to get. One that had expired before is not brought back.
    fn new_retention_s(&self, message: &MessageRecord) -> Option<u32> {
        let gets_it = message.follows_retention && message.ends_ms() > self.retention_changed_ms;
        self.retention_s()
            .filter(|&retention_s| gets_it && retention_s != message.ttl_s)
    }
}

impl ApplyContext<'_> {
    /// For a queue whose retention has just changed.
    pub(super) fn start_new_retention(&mut self, queue: &mut QueueRecord) -> Result<(), Fault> {
        if queue.has_retained {
            // A message that the last change has yet to reach must not lose what that gave it.
            if !queue.has_retention_pending() {
                queue.retention_changed_ms = self.now_ms;
            }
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
            self.apply_retention(queue, &mut QueuedMessage { position, record })?;
        }
        Ok(())
    }

    /// Gives the message its queue's retention and saves it, if it follows that.
    pub(super) fn apply_retention(
        &mut self,
        queue: &mut QueueRecord,
        message: &mut QueuedMessage,
    ) -> Result<(), Fault> {
        let QueuedMessage { position, record } = message;
        let Some(retention_s) = queue.new_retention_s(record) else {
            return Ok(());
        };

        let old_ttl_s = record.ttl_s;
        self.cancel_timer(queue, Timer::MessageEnds, record.ends_ms(), *position);
        record.ttl_s = retention_s;

        // It takes no message from a claim, and lets no delay end one.
        if let Some(id) = record.claim
            && let Some(claim) = self.tables.live_claim(queue, id, self.now_ms)?
        {
            let held_s = claim
                .ends_ms()
                .saturating_sub(record.created_ms)
                .div_ceil(1000);
            record.ttl_s = retention_s.max(held_s.min(old_ttl_s.into()) as u32);
        }
        let due_ms = self.due_ms_of(queue, record)?;
        if due_ms > self.now_ms && record.ends_ms() <= due_ms {
            record.start_life(due_ms, retention_s);
        }

        self.set_timer(queue, Timer::MessageEnds, record.ends_ms(), *position);
        self.tables.messages.put([queue.id, *position], *record);
        queue.note_ready(message, self.now_ms);
        Ok(())
    }

    /// Until when the message's own delay holds it back, or that of the one before it in its group.
    fn due_ms_of(&self, queue: &QueueRecord, record: &MessageRecord) -> Result<u64, Fault> {
        let mut due_ms = record.postponed_until_ms();
        if record.is_behind_its_group() {
            let before = self.tables.message_at(queue, record.group_previous)?;
            due_ms = due_ms.max(before.record.holds_back_group_until_ms());
        }
        Ok(due_ms)
    }
}
