//! Moving a message that has had too many tries to a dead-letter queue. The claim that comes upon
//! it does that, in place of taking it.

use crate::context::ApplyContext;
use crate::outcome::Outcome;
use crate::proto::{MessageRecord, QueueName, QueueRecord};
use crate::queue::QueuedMessage;
use crate::store::Fault;

/// Where a queue sends the messages that were claimed too often.
pub(super) struct DeadLetterRule<'a> {
    from: &'a QueueName,
    to: String,
    tries_max: u32,
    /// If set, a dead letter starts a new life of this length.
    ttl_s: Option<u32>,
}

impl<'a> DeadLetterRule<'a> {
    /// A queue that names itself keeps its messages.
    pub fn of(from: &'a QueueName, queue: &QueueRecord) -> Option<Self> {
        let policy = queue.policy.as_ref()?;
        let tries_max = policy.claim_count_max?;
        let to = policy.dead_letter_queue.as_ref()?;

        (*to != from.name).then(|| Self {
            from,
            to: to.clone(),
            tries_max,
            ttl_s: policy.dead_letter_ttl_s,
        })
    }

    /// Only tries in this queue count, so in a cycle of queues a message is delivered at each
    /// stop.
    pub fn takes(&self, message: &MessageRecord) -> bool {
        message.tries_in_this_queue() >= self.tries_max
    }

    fn target(&self) -> QueueName {
        in_same_project(self.from, &self.to)
    }
}

pub(super) fn in_same_project(queue: &QueueName, name: &str) -> QueueName {
    QueueName {
        project: queue.project.clone(),
        name: name.to_owned(),
    }
}

impl ApplyContext<'_> {
    /// False if the dead-letter queue is missing and the project may have no more. The message is
    /// then claimed as usual.
    pub(super) fn ensure_dead_letter_queue(
        &mut self,
        rule: &DeadLetterRule<'_>,
    ) -> Result<bool, Fault> {
        Ok(self.create_if_missing(&rule.target())?.is_none())
    }

    pub(super) fn move_to_dead_letters(
        &mut self,
        queue: &mut QueueRecord,
        mut message: QueuedMessage,
        rule: &DeadLetterRule<'_>,
    ) -> Result<(), Fault> {
        self.detach_message(queue, &mut message)?;
        queue.totals.get_or_insert_default().dead_lettered += 1;
        self.globals.totals.get_or_insert_default().dead_lettered += 1;

        let mut record = message.record;
        record.claim_count_on_arrival = record.tries();
        if let Some(ttl_s) = rule.ttl_s {
            record.created_ms = self.now_ms;
            record.ttl_s = ttl_s;
        }

        self.append_moved_message(&rule.target(), record, &rule.from.name)
    }

    /// Adds a message from another queue, with its id and body. `to` must not be a queue that is
    /// being changed.
    pub(super) fn append_moved_message(
        &mut self,
        to: &QueueName,
        record: MessageRecord,
        dead_letter_of: &str,
    ) -> Result<(), Fault> {
        self.spend_work(1);
        self.ensure_queue(to)?;

        self.change_queue(to, Outcome::Done, |context, target| {
            // A new position puts it past the markers of those who are paging through the target.
            let position = context.next_serial();
            context.append_message(target, position, record, dead_letter_of)?;
            Ok(Outcome::Done)
        })?;
        Ok(())
    }
}
