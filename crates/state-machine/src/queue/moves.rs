//! Moves a message to another queue of its project, as a dead letter, or by a redrive or a move task.
//!
//! It keeps its id, its body and its priority. It gets a new position, and from version 2 on a new
//! life, so that it does not expire before anyone has looked at it.

use super::records::QueuedMessage;
use crate::context::ApplyContext;
use crate::outcome::Outcome;
use crate::proto::{DeadLetterReason, MessageRecord, MovedRecord, QueueName, QueueRecord};
use crate::store::Fault;

/// The life that a message has in the queue that it reaches.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Retention {
    /// That queue's retention from now, or what it has left if that is more.
    AtLeast,
    /// The rules of SQS, for a message that came by it: that queue's retention, even if it is less.
    FromSend,
    FromMove,
}

/// What the queue that a message reaches needs to know of the move.
struct Arrival {
    /// Without its position.
    moved: MovedRecord,
    /// A life that the queue which it left has set, even if that is shorter.
    ttl_s: Option<u32>,
    /// The server's default ttl as that queue knew it, or 0.
    server_ttl_s: u32,
    retention: Retention,
}

impl Arrival {
    fn untried(from: &QueueRecord, retention: Retention) -> Self {
        Self {
            moved: MovedRecord::default(),
            ttl_s: None,
            server_ttl_s: from.server_ttl_s,
            retention,
        }
    }
}

pub(crate) fn in_same_project(queue: &QueueName, name: &str) -> QueueName {
    QueueName {
        project: queue.project.clone(),
        name: name.to_owned(),
    }
}

impl QueueRecord {
    /// `name` is the queue's own. A queue that names itself keeps its messages.
    pub(crate) fn dead_letter_queue(&self, name: &QueueName) -> Option<QueueName> {
        let to = self.policy.as_ref()?.dead_letter_queue.as_ref()?;
        (*to != name.name).then(|| in_same_project(name, to))
    }

    /// Where its expired messages go, unless they are dropped.
    pub(crate) fn queue_for_expired(&self, name: &QueueName) -> Option<QueueName> {
        let moves_expired = self.policy.as_ref()?.dead_letter_on_expiry;
        moves_expired.then(|| self.dead_letter_queue(name))?
    }
}

impl ApplyContext<'_> {
    /// `to` is made if it is missing, whatever the quota. It must not be a queue that is being
    /// changed.
    pub fn move_to_dead_letters(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        mut message: QueuedMessage,
        to: &QueueName,
        reason: DeadLetterReason,
        retention: Retention,
    ) -> Result<(), Fault> {
        self.detach_message(queue, &mut message)?;
        queue.totals.get_or_insert_default().dead_lettered += 1;
        self.globals.totals.get_or_insert_default().dead_lettered += 1;

        let mut record = message.record;
        record.claim_count_on_arrival = record.tries();
        let moved = MovedRecord {
            dead_letter_of: name.name.clone(),
            reason: reason.into(),
            at_ms: self.has_version_2().then(|| self.unix_ms_of(self.now_ms)),
            ..MovedRecord::default()
        };
        let arrival = Arrival {
            moved,
            ttl_s: queue
                .policy
                .as_ref()
                .and_then(|policy| policy.dead_letter_ttl_s),
            retention,
            server_ttl_s: queue.server_ttl_s,
        };
        self.append_moved_message(to, record, arrival)
    }

    /// Sends a message on with its tries and its error cleared. The same holds of `to`.
    pub fn move_as_untried(
        &mut self,
        queue: &mut QueueRecord,
        message: QueuedMessage,
        to: &QueueName,
    ) -> Result<(), Fault> {
        let record = self.detach_as_untried(queue, message)?;
        self.append_moved_message(to, record, Arrival::untried(queue, Retention::AtLeast))
    }

    /// The same, but as if it were posted now.
    pub fn move_as_new(
        &mut self,
        queue: &mut QueueRecord,
        message: QueuedMessage,
        to: &QueueName,
    ) -> Result<(), Fault> {
        let untried = self.detach_as_untried(queue, message)?;
        let record = MessageRecord {
            created_ms: self.now_ms,
            life_after_post_ms: 0,
            queued_after_post_ms: untried.queue_time_ms().saturating_sub(self.now_ms),
            ..untried
        };
        self.append_moved_message(to, record, Arrival::untried(queue, Retention::FromMove))
    }

    fn detach_as_untried(
        &mut self,
        queue: &mut QueueRecord,
        mut message: QueuedMessage,
    ) -> Result<MessageRecord, Fault> {
        let delayed_until_ms = message.record.delayed_until_ms;
        self.set_error(queue, &mut message.record, "");
        self.detach_message(queue, &mut message)?;

        Ok(MessageRecord {
            claim_count: 0,
            first_received_ms: 0,
            claim_count_on_arrival: 0,
            delayed_until_ms: if self.has_version_2() {
                delayed_until_ms
            } else {
                0
            },
            ..message.record
        })
    }

    fn append_moved_message(
        &mut self,
        to: &QueueName,
        mut record: MessageRecord,
        arrival: Arrival,
    ) -> Result<(), Fault> {
        self.spend_work(1);
        self.ensure_queue(to)?;
        // Should it ever come back, its old receipts will be of no use.
        record.receipt_key = 0;
        record.receipt_secret = 0;

        self.change_target_of_move(to, |context, target| {
            if context.has_version_2() {
                context.start_life_in(target, &mut record, &arrival);
            } else if let Some(ttl_s) = arrival.ttl_s {
                record.created_ms = context.now_ms;
                record.ttl_s = ttl_s;
            }

            // A new position puts it past the markers of those who are paging through the target.
            let position = context.next_serial();
            context.append_message(target, position, record)?;

            target.moved_count += 1;
            let moved = MovedRecord {
                position,
                ..arrival.moved
            };
            context.tables.moved.insert([target.id, record.id], moved);
            Ok(Outcome::Done)
        })?;
        Ok(())
    }

    fn start_life_in(
        &self,
        target: &mut QueueRecord,
        record: &mut MessageRecord,
        arrival: &Arrival,
    ) {
        // It joins the end of the queue, unless it is scheduled for later still.
        record.set_queue_time(record.queue_time_ms().max(self.now_ms));
        if target.server_ttl_s == 0 {
            target.server_ttl_s = arrival.server_ttl_s;
        }

        let from_ms = self.now_ms.max(record.delayed_until_ms);
        if let Some(ttl_s) = arrival.ttl_s {
            record.follows_retention = false;
            return record.start_life(from_ms, ttl_s);
        }

        let ttl_s = target.retention_s().unwrap_or(record.ttl_s);
        let is_longer = from_ms + u64::from(ttl_s) * 1000 >= record.ends_ms();
        match arrival.retention {
            Retention::FromSend if record.follows_retention => record.ttl_s = ttl_s,
            Retention::FromMove if record.follows_retention => record.start_life(from_ms, ttl_s),
            _ if is_longer => record.start_life(from_ms, ttl_s),
            _ => {}
        }
    }
}
