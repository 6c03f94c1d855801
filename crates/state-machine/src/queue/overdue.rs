//! Starts the search for ready messages, even in a queue whose timers are further behind than one
//! step can catch up, as after an outage.
//!
//! In such a queue a claim cannot follow the cursor, which would lead it through all the expired
//! messages. From version 2 on, it goes by the index of the messages' timers instead, where the
//! live ones come after the expired. That index is in order of expiry, so a claim takes the first
//! among the next [`LIVE_WINDOW`] to expire. With no more live messages than that, or with one ttl
//! and no priorities, those are the first of all.

use super::ready::ReadyMessages;
use super::records::QueuedMessage;
use super::timers::Timer;
use crate::context::ApplyContext;
use crate::proto::{QueueName, QueueRecord};
use crate::store::Fault;

/// How many live messages one step looks at. Replicas must agree on all three figures.
pub(crate) const LIVE_WINDOW: usize = 512;
/// How many records it may touch to bring those messages up to date.
const CATCH_UP_WORK: usize = 1024;
/// How many it may touch for the overdue claims and delays of other messages, and again for dead
/// letters.
const OTHER_WORK: usize = 64;

impl ApplyContext<'_> {
    /// The messages that a claim or a pop of `limit` may take. `None` if it must be sent again.
    pub fn ready_messages(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        limit: usize,
    ) -> Result<Option<ReadyMessages>, Fault> {
        if !self.has_reply_budget() {
            Ok(None)
        } else if !queue.has_due_timers(self.now_ms) {
            Ok(Some(ReadyMessages::new(limit, true)))
        } else if !self.has_version_2() {
            Ok(None)
        } else if queue.has_only_delays_due(self.now_ms) && queue.message_count > LIVE_WINDOW as u64
        {
            self.ready_messages_as_they_fall_due(name, queue, limit)
                .map(Some)
        } else {
            self.ready_messages_by_timers(name, queue)
        }
    }

    /// Delays end in order of time, and leave nothing in the way of the cursor or the indexes. So
    /// however many are due at once, a claim need only end enough of them for itself.
    fn ready_messages_as_they_fall_due(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        limit: usize,
    ) -> Result<ReadyMessages, Fault> {
        self.work_left = limit.min(CATCH_UP_WORK);
        let is_all = self.run_timers_of(name, queue, Timer::DelayEnds, self.now_ms)?;
        self.work_left = OTHER_WORK;
        Ok(ReadyMessages::new(limit, is_all))
    }

    fn ready_messages_by_timers(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
    ) -> Result<Option<ReadyMessages>, Fault> {
        // Claims and delays that end before the window would otherwise wait for all the expired
        // messages.
        let mut others_are_done = true;
        for kind in [Timer::ClaimEnds, Timer::DelayEnds] {
            self.work_left = OTHER_WORK;
            others_are_done &= self.run_timers_of(name, queue, kind, self.now_ms)?;
        }

        let ready_from = queue.ready_from();
        let from = ready_from.max((self.now_ms + 1, 0));
        let window = self
            .tables
            .timers_from(queue, Timer::MessageEnds, from, LIVE_WINDOW)?;
        self.add_cost(window.len());

        // A timer that has yet to run may be all that holds a message before the window.
        let may_have_passed_one =
            from == ready_from && (!others_are_done || queue.blocked_count > 0);
        let mut is_all = window.len() < LIVE_WINDOW && !may_have_passed_one;
        // A longer retention may yet reach a message whose timer is overdue.
        is_all &= !queue.has_retention_pending();

        self.work_left = CATCH_UP_WORK;
        let mut ready = Vec::new();
        for &(_, position) in &window {
            let Some(message) = self.bring_up_to_date(name, queue, position)? else {
                is_all = false;
                continue;
            };
            let record = &message.record;
            // A tenant's line blocks nothing, and may lead through a million expired messages.
            let is_blocked = record.blocked && !record.is_in_line;
            if record.claim.is_none() && !record.is_delayed() && !is_blocked {
                ready.push(message);
            }
        }

        if queue.ready_from() != ready_from {
            // That has returned a message which comes before the window.
            return Ok(None);
        }
        if window.len() == LIVE_WINDOW {
            // Or else a window full of claimed messages would hide all that come after it.
            let first_ready = ready
                .first()
                .map(|first| (first.record.ends_ms(), first.position));
            queue.set_ready_from(first_ready.unwrap_or(window[LIVE_WINDOW - 1]));
        }

        self.work_left = OTHER_WORK;
        Ok(Some(ReadyMessages::among(&ready, self.now_ms, is_all)))
    }

    /// Runs the overdue timers that stand between a live message and a claim. `None` if the work
    /// ran out.
    fn bring_up_to_date(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        position: u64,
    ) -> Result<Option<QueuedMessage>, Fault> {
        loop {
            let message = self.tables.message_at(queue, position)?;
            let Some((kind, mut subject)) = self.overdue_timer_before(queue, &message)? else {
                return Ok(Some(message));
            };

            if matches!(kind, Timer::MessageEnds) && queue.queue_for_expired(name).is_some() {
                subject = self.first_expired_of_group(queue, subject)?;
            }
            if self.work_left == 0 {
                return Ok(None);
            }
            self.fire_timer(name, queue, kind, subject, false)?;
        }
    }

    /// Goes back from an expired message while those before it in its group have expired too, so
    /// that they become dead letters in order. It stops short if the work runs out.
    fn first_expired_of_group(&mut self, queue: &QueueRecord, position: u64) -> Result<u64, Fault> {
        let mut first = self.tables.message_at(queue, position)?;
        while first.record.group_previous != 0 && self.work_left > 0 {
            let previous = self.tables.message_at(queue, first.record.group_previous)?;
            if previous.record.ends_ms() > self.now_ms {
                break;
            }
            self.spend_work(1);
            first = previous;
        }
        Ok(first.position)
    }

    /// The kind and the subject of one such timer.
    fn overdue_timer_before(
        &self,
        queue: &QueueRecord,
        message: &QueuedMessage,
    ) -> Result<Option<(Timer, u64)>, Fault> {
        let record = &message.record;
        if let Some(claim) = record.claim
            && self.tables.live_claim(queue, claim, self.now_ms)?.is_none()
        {
            return Ok(Some((Timer::ClaimEnds, claim.serial)));
        }

        if record.is_delayed() && record.delayed_until_ms <= self.now_ms {
            return Ok(Some((Timer::DelayEnds, message.position)));
        }

        if record.is_behind_its_group() {
            let previous = self.tables.message_at(queue, record.group_previous)?;
            if previous.record.ends_ms() <= self.now_ms {
                return Ok(Some((Timer::MessageEnds, previous.position)));
            }
        }
        Ok(None)
    }
}
