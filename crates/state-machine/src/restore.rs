//! What the time since a backup does to its messages, and giving that time back.
//!
//! A restored state goes on from the present, so all the time since its last entry counts against
//! ttls at once. A [`RestoreWalk`] visits every queue to count what that ends, and can first add
//! the time to each ttl. It is no command: it runs on the one copy from which a cluster will be
//! founded, before there are replicas to agree with. It sets only fields that version 1 has.

use crate::context::ApplyContext;
use crate::ids::INTERNAL_PROJECT;
use crate::proto::{MessageRecord, QueueName, QueueRecord, Stamp};
use crate::queue::Timer;
use crate::store::{Fault, NameKey};

/// Bounds the changes that one step leaves in memory.
const RECORDS_PER_STEP: usize = 4096;

/// What a restore does about the time since the backup.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ttls {
    /// It counts against messages and subscriptions.
    Keep,
    /// It is added to their lives. Claims, delays, schedules and tokens keep their times.
    Extend,
}

/// What a restore has found and done.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct RestoreReport {
    /// The time since the backup's last entry, as the cluster will count it.
    pub gap_ms: u64,
    pub messages_extended: u64,
    pub subscriptions_extended: u64,
    /// Those whose ttl will have run out when the node starts.
    pub messages_expiring: u64,
    /// The part of those that becomes dead letters.
    pub dead_letters: u64,
    pub subscriptions_expiring: u64,
}

/// A walk over a restored state, and how far it has come. See
/// [`Machine::restore_step`](crate::Machine::restore_step).
pub struct RestoreWalk {
    ttls: Ttls,
    /// The log's time at the backup, and when the node starts.
    backup_ms: u64,
    start_ms: u64,
    /// The walk goes on with the first queue from this key, and from this position in it.
    queue_from: NameKey,
    position_from: u64,
    /// The earliest end among the messages of that queue so far.
    first_end_ms: Option<u64>,
    report: RestoreReport,
}

impl RestoreWalk {
    /// For a state whose last entry had the time `backup`, and a node that starts at `unix_ms`.
    pub fn new(backup: Stamp, unix_ms: u64, ttls: Ttls) -> Self {
        // The log's time keeps its lag behind the wall clocks. If that is unknown, the cluster
        // counts none of the time that it was down.
        let counted_ms = backup
            .lag_ms
            .map_or(0, |lag_ms| unix_ms.saturating_sub(lag_ms));
        let start_ms = counted_ms.max(backup.now_ms);

        Self {
            ttls,
            backup_ms: backup.now_ms,
            start_ms,
            queue_from: NameKey::of_project(INTERNAL_PROJECT),
            position_from: 0,
            first_end_ms: None,
            report: RestoreReport {
                gap_ms: start_ms - backup.now_ms,
                ..RestoreReport::default()
            },
        }
    }

    /// Complete once the last step has been taken.
    pub fn report(&self) -> RestoreReport {
        self.report
    }

    /// Says whether the walk is at its end.
    pub(crate) fn step(&mut self, context: &mut ApplyContext<'_>) -> Result<bool, Fault> {
        let mut records_left = RECORDS_PER_STEP;

        while records_left > 0 {
            let from = self.queue_from.clone();
            let mut next = context.tables.queues.scan(from, NameKey::end(), 1)?;
            let Some((key, mut queue)) = next.pop() else {
                return Ok(true);
            };
            let name = key.queue_name();

            // Notifications have no ttl of their own: they end with their subscription.
            if name.project != INTERNAL_PROJECT {
                let visited = self.visit_messages(context, &name, &mut queue, records_left)?;
                if visited == records_left {
                    return Ok(false);
                }

                records_left = records_left.saturating_sub(visited + queue.subscribers.len());
                self.finish_queue(context, &name, queue)?;
            }

            records_left = records_left.saturating_sub(1);
            self.queue_from = NameKey::after(&name.project, &name.name);
            self.position_from = 0;
            self.first_end_ms = None;
        }
        Ok(false)
    }

    /// Visits up to `limit` more of the queue's messages, and says how many there were.
    fn visit_messages(
        &mut self,
        context: &mut ApplyContext<'_>,
        name: &QueueName,
        queue: &mut QueueRecord,
        limit: usize,
    ) -> Result<usize, Fault> {
        if self.ttls == Ttls::Keep && !queue.has_due_timers(self.start_ms) {
            return Ok(0);
        }

        let from = [queue.id, self.position_from];
        let to = [queue.id + 1, 0];
        let messages = context.tables.messages.scan(from, to, limit)?;
        let visited = messages.len();
        let keeps_expired = queue.queue_for_expired(name).is_some();

        for (key @ [_, position], mut record) in messages {
            let owed_ms = u64::from(self.seconds_owed(&record)) * 1000;
            if owed_ms > 0 {
                context.cancel_timer(queue, Timer::MessageEnds, record.ends_ms(), position);
                // Its life starts later. A longer ttl could pass the highest, and a claim could
                // then no longer extend it.
                record.created_ms += owed_ms;
                if context.has_version_2() {
                    record.life_after_post_ms += owed_ms;
                }
                context.set_timer(queue, Timer::MessageEnds, record.ends_ms(), position);
                context.tables.messages.put(key, record);
                self.report.messages_extended += 1;
            }

            let ends_ms = record.ends_ms();
            if ends_ms <= self.start_ms {
                self.report.messages_expiring += 1;
                self.report.dead_letters += u64::from(keeps_expired);
            }

            self.first_end_ms = Some(self.first_end_ms.unwrap_or(ends_ms).min(ends_ms));
            self.position_from = position + 1;
        }
        Ok(visited)
    }

    /// The part of the gap in which the message's ttl ran. One that had expired before the backup,
    /// and only waited to be removed, is not brought back.
    fn seconds_owed(&self, message: &MessageRecord) -> u32 {
        if !self.extends(message.ends_ms()) {
            return 0;
        }

        let running_from_ms = message.created_ms.max(self.backup_ms);
        let run_ms = self.start_ms.saturating_sub(running_from_ms);
        u32::try_from(run_ms.div_ceil(1000)).unwrap_or(u32::MAX)
    }

    fn extends(&self, ends_ms: u64) -> bool {
        self.ttls == Ttls::Extend && self.report.gap_ms > 0 && ends_ms > self.backup_ms
    }

    /// Visits the queue's subscriptions, and saves what has changed in its record.
    fn finish_queue(
        &mut self,
        context: &mut ApplyContext<'_>,
        name: &QueueName,
        mut queue: QueueRecord,
    ) -> Result<(), Fault> {
        for subscriber in &mut queue.subscribers {
            if self.extends(subscriber.ends_ms) {
                subscriber.ends_ms += self.report.gap_ms;
                let subscriptions = &mut context.tables.subscriptions;
                subscriptions.edit([subscriber.id], |record| {
                    record.ends_ms = subscriber.ends_ms
                })?;
                self.report.subscriptions_extended += 1;
            }
            self.report.subscriptions_expiring += u64::from(subscriber.ends_ms <= self.start_ms);
        }

        if self.ttls == Ttls::Extend {
            // Or else the first search for a due timer would step over all the old ones' keys.
            queue.message_ends_from_ms = self.first_end_ms;
            queue.assert_consistent();
            context.schedule_wakeup(name, &mut queue);
            context.tables.queues.put(NameKey::of(name), queue);
        }
        Ok(())
    }
}
