//! Reads of one queue. Where its timers are overdue, each message is judged by its own times.

use std::cell::Cell;

use crate::cost::REPLY_BYTES_MAX;
use crate::ids::MessageId;
use crate::outcome::{ClaimView, Message};
use crate::proto::{ClaimId, QueueRecord, QueueSettings, SubscriptionRecord};
use crate::queue::QueuedMessage;
use crate::store::{Fault, Tables};

/// How many messages a queue holds, and how old they are.
#[derive(Debug, Default, PartialEq)]
pub struct Stats {
    pub total: u64,
    /// With those in flight.
    pub claimed: u64,
    pub delayed: u64,
    /// Each without its body, and with the Unix time of its post in seconds.
    pub oldest_and_newest: Option<[(Message, u64); 2]>,
}

/// The messages that were asked for by id are more than one reply may hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ReplyTooLarge {
    pub bytes_max: u64,
    /// Those before it would fit.
    pub first_left_out: MessageId,
}

/// One queue at one moment.
pub struct QueueView<'a> {
    pub(super) tables: &'a Tables,
    pub(super) queue: QueueRecord,
    pub(super) now_ms: u64,
    /// How far the log's time runs behind the wall clocks.
    pub(super) lag_ms: u64,
    pub(super) has_due_timers: bool,
    has_used_counters: Cell<bool>,
}

impl<'a> QueueView<'a> {
    pub(super) fn new(tables: &'a Tables, queue: QueueRecord, now_ms: u64, lag_ms: u64) -> Self {
        Self {
            has_due_timers: queue.has_due_timers(now_ms),
            has_used_counters: Cell::new(false),
            tables,
            queue,
            now_ms,
            lag_ms,
        }
    }

    /// Whether a read went by the queue's counters, which are right only when no timer is due.
    pub(super) fn has_used_stale_counters(&self) -> bool {
        self.has_due_timers && self.has_used_counters.get()
    }

    /// Whether a claim would get anything. True also where overdue timers leave it open.
    pub fn has_ready_messages(&self) -> bool {
        self.queue.claimable_count() > 0 || self.has_due_timers
    }

    pub fn settings(&self) -> QueueSettings {
        self.queue.settings()
    }

    pub fn stats(&self) -> Result<Stats, Fault> {
        self.has_used_counters.set(true);

        let oldest_and_newest = match self.queue.first_and_last() {
            Some((first, last)) => Some([self.with_post_time(first)?, self.with_post_time(last)?]),
            None => None,
        };
        Ok(Stats {
            total: self.queue.message_count,
            claimed: self.queue.held_count(),
            delayed: self.queue.postponed_count(),
            oldest_and_newest,
        })
    }

    fn with_post_time(&self, position: u64) -> Result<(Message, u64), Fault> {
        let message = self.tables.message_at(&self.queue, position)?;
        let posted_unix_s = (message.record.posted_ms() + self.lag_ms) / 1000;
        let without_body =
            self.tables
                .message_for_reply(&self.queue, &message, self.now_ms, false)?;
        Ok((without_body, posted_unix_s))
    }

    /// The messages that exist among `ids`, in that order.
    pub fn messages(&self, ids: &[MessageId]) -> Result<Vec<Message>, Fault> {
        let find = |id: &MessageId| self.tables.message_by_id(&self.queue, id.0).transpose();
        self.live_with_bodies(ids.iter().filter_map(find))
    }

    /// The same, unless more messages follow once the bodies have reached the size of a full page,
    /// or `bytes_max` if that is more. Then it reads no body.
    pub fn messages_within(
        &self,
        ids: &[MessageId],
        bytes_max: u64,
    ) -> Result<Result<Vec<Message>, ReplyTooLarge>, Fault> {
        let bytes_max = bytes_max.max(REPLY_BYTES_MAX);
        let mut found = Vec::new();
        let mut body_bytes = 0;
        for &id in ids {
            let Some(message) = self.live_message(id)? else {
                continue;
            };
            if body_bytes >= bytes_max {
                return Ok(Err(ReplyTooLarge {
                    bytes_max,
                    first_left_out: id,
                }));
            }
            body_bytes += message.record.reply_bytes();
            found.push(message);
        }

        let with_bodies = found.iter().map(|message| self.with_body(message));
        Ok(Ok(with_bodies.collect::<Result<_, _>>()?))
    }

    pub fn has_message(&self, id: MessageId) -> Result<bool, Fault> {
        Ok(self.live_message(id)?.is_some())
    }

    fn live_message(&self, id: MessageId) -> Result<Option<QueuedMessage>, Fault> {
        match self.tables.message_by_id(&self.queue, id.0)? {
            Some(message) => self.as_of_now(message),
            None => Ok(None),
        }
    }

    /// A live claim, with the messages that it still holds.
    pub fn claim(&self, id: ClaimId) -> Result<Option<ClaimView>, Fault> {
        let Some(claim) = self.tables.live_claim(&self.queue, id, self.now_ms)? else {
            return Ok(None);
        };

        let held = self.tables.held_messages(&self.queue, &claim)?;
        Ok(Some(ClaimView {
            id,
            ttl_s: claim.ttl_s,
            age_s: self.now_ms.saturating_sub(claim.started_ms) / 1000,
            messages: self.live_with_bodies(held.into_iter().map(Ok))?,
        }))
    }

    /// The queue's subscriptions from the id `from` on, each with its age in seconds.
    pub fn subscriptions(
        &self,
        from: u64,
        limit: usize,
    ) -> Result<Vec<(SubscriptionRecord, u64)>, Fault> {
        let subscribers = self.queue.subscribers.iter();
        let wanted = subscribers.filter(|one| one.ends_ms > self.now_ms && one.id >= from);

        let mut found = Vec::new();
        for subscriber in wanted.take(limit) {
            let record = self.tables.subscriptions.require(&[subscriber.id])?;
            let age_s = self.now_ms.saturating_sub(record.created_ms) / 1000;
            found.push((record, age_s));
        }
        Ok(found)
    }

    /// The message as it will be once its due timers have run. `None` if it has expired.
    pub(super) fn as_of_now(
        &self,
        mut message: QueuedMessage,
    ) -> Result<Option<QueuedMessage>, Fault> {
        if !self.has_due_timers {
            return Ok(Some(message));
        }

        let now_ms = self.now_ms;
        let record = &mut message.record;
        if self.queue.has_expired(record, now_ms) {
            return Ok(None);
        }
        if record.delayed_until_ms <= now_ms {
            record.delayed_until_ms = 0;
            record.is_in_flight = false;
        }
        if let Some(id) = record.claim
            && self.tables.live_claim(&self.queue, id, now_ms)?.is_none()
        {
            record.claim = None;
        }
        Ok(Some(message))
    }

    fn live_with_bodies(
        &self,
        messages: impl Iterator<Item = Result<QueuedMessage, Fault>>,
    ) -> Result<Vec<Message>, Fault> {
        let mut live = Vec::new();
        for message in messages {
            if let Some(message) = self.as_of_now(message?)? {
                live.push(self.with_body(&message)?);
            }
        }
        Ok(live)
    }

    pub(super) fn with_body(&self, message: &QueuedMessage) -> Result<Message, Fault> {
        self.tables
            .message_for_reply(&self.queue, message, self.now_ms, true)
    }
}
