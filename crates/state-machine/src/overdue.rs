//! Serving a queue whose timers are further behind than one step can catch up, as after an outage.
//!
//! If everything in it has ended, its contents are set aside in one go, as by a purge. Otherwise a
//! claim cannot follow the cursor, which would lead it through all the expired messages. It goes by
//! the index of the messages' timers instead, where the live ones come after the expired. That
//! index is in order of expiry, so a claim takes the oldest among the next [`LIVE_WINDOW`] to
//! expire. With one ttl for the queue, or no more live messages than that, those are the oldest of
//! all. Both ways belong to version 2.

use crate::Fault;
use crate::free::FreeMessages;
use crate::links::Placed;
use crate::machine::Step;
use crate::proto::{QueueName, QueueRecord};
use crate::tables::Tables;
use crate::timers::Timer;

/// How many live messages one step looks at. Replicas must agree on all three figures.
pub(crate) const LIVE_WINDOW: usize = 512;
/// How many records it may touch to bring those messages up to date.
const CATCH_UP_WORK: usize = 1024;
/// How many it may touch for the overdue claims and delays of other messages, and again for dead
/// letters.
const OTHER_WORK: usize = 64;

/// Where a message is in the index of timers: when it ends, and its position.
type TimerPlace = (u64, u64);

impl QueueRecord {
    /// Keeps a message that has become free within the reach of the next search.
    pub(crate) fn note_free(&mut self, message: &Placed, now_ms: u64) {
        let ends_ms = message.record.ends_ms();
        if ends_ms > now_ms {
            self.set_free_from(self.free_from().min((ends_ms, message.position)));
        }
    }

    fn free_from(&self) -> TimerPlace {
        (self.free_from_ms, self.free_from_position)
    }

    fn set_free_from(&mut self, (ends_ms, position): TimerPlace) {
        self.free_from_ms = ends_ms;
        self.free_from_position = position;
    }
}

impl Tables {
    /// The timers of one kind from `from` on.
    pub fn timers_from(
        &self,
        queue: &QueueRecord,
        kind: Timer,
        (from_ms, subject): TimerPlace,
        limit: usize,
    ) -> Result<Vec<TimerPlace>, Fault> {
        let from = [queue.id, kind as u64, from_ms, subject];
        let to = [queue.id, kind as u64 + 1, 0, 0];
        let timers = self.timers.scan(from, to, limit)?;
        Ok(timers
            .into_iter()
            .map(|([_, _, at_ms, subject], ())| (at_ms, subject))
            .collect())
    }
}

impl Step<'_> {
    /// Runs the queue's due timers as far as the work allows.
    pub fn catch_up(&mut self, name: &QueueName, queue: &mut QueueRecord) -> Result<(), Fault> {
        if self.run_timers(queue, self.now_ms)? {
            queue.set_free_from((0, 0));
        } else if self.has_version_2() && self.has_all_ended(queue)? {
            for totals in [&mut queue.totals, &mut self.globals.totals] {
                totals.get_or_insert_default().expired += queue.message_count;
            }
            self.discard_contents(name, queue)?;
        }
        Ok(())
    }

    fn has_all_ended(&self, queue: &QueueRecord) -> Result<bool, Fault> {
        let none_live = |kind| {
            Ok(self
                .tables
                .timers_from(queue, kind, (self.now_ms + 1, 0), 1)?
                .is_empty())
        };
        Ok(none_live(Timer::MessageEnds)? && none_live(Timer::ClaimEnds)?)
    }

    /// The messages that a claim or a pop of `limit` may take. `None` if it must be sent again.
    pub fn free_messages(
        &mut self,
        queue: &mut QueueRecord,
        limit: usize,
    ) -> Result<Option<FreeMessages>, Fault> {
        if !self.has_reply_room() {
            Ok(None)
        } else if queue.is_settled(self.now_ms) {
            Ok(Some(FreeMessages::new(limit)))
        } else if self.has_version_2() {
            self.free_messages_by_timers(queue)
        } else {
            Ok(None)
        }
    }

    fn free_messages_by_timers(
        &mut self,
        queue: &mut QueueRecord,
    ) -> Result<Option<FreeMessages>, Fault> {
        // Claims and delays that end before the window would otherwise wait for all the expired
        // messages.
        let mut others_are_done = true;
        for kind in [Timer::ClaimEnds, Timer::DelayEnds] {
            self.work_left = OTHER_WORK;
            others_are_done &= self.run_timers_of(queue, kind, self.now_ms)?;
        }

        let free_from = queue.free_from();
        let from = free_from.max((self.now_ms + 1, 0));
        let window = self
            .tables
            .timers_from(queue, Timer::MessageEnds, from, LIVE_WINDOW)?;
        self.touch(window.len());
        // A timer that has yet to run may be all that holds a message before the window.
        let may_have_passed_one =
            from == free_from && (!others_are_done || queue.blocked_count > 0);
        let mut is_all = window.len() < LIVE_WINDOW && !may_have_passed_one;

        self.work_left = CATCH_UP_WORK;
        let mut free = Vec::new();
        for &(ends_ms, position) in &window {
            match self.bring_up_to_date(queue, position)? {
                Some(Placed { record, .. })
                    if record.claim.is_none() && !record.is_delayed() && !record.blocked =>
                {
                    free.push((ends_ms, position));
                }
                Some(_) => {}
                None => is_all = false,
            }
        }

        if queue.free_from() != free_from {
            // That has freed a message which comes before the window.
            return Ok(None);
        }
        if window.len() == LIVE_WINDOW {
            // Or else a window full of claimed messages would hide all that come after it.
            queue.set_free_from(*free.first().unwrap_or(&window[LIVE_WINDOW - 1]));
        }
        self.work_left = OTHER_WORK;
        let positions = free.into_iter().map(|(_, position)| position);
        Ok(Some(FreeMessages::among(positions, self.now_ms, is_all)))
    }

    /// Runs the overdue timers that stand between a live message and a claim. `None` if the work
    /// ran out.
    fn bring_up_to_date(
        &mut self,
        queue: &mut QueueRecord,
        position: u64,
    ) -> Result<Option<Placed>, Fault> {
        loop {
            let message = self.tables.message_at(queue, position)?;
            let Some((kind, subject)) = self.overdue_timer_before(queue, &message)? else {
                return Ok(Some(message));
            };
            if self.work_left == 0 {
                return Ok(None);
            }
            self.fire(queue, kind, subject, false)?;
        }
    }

    fn overdue_timer_before(
        &self,
        queue: &QueueRecord,
        message: &Placed,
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
        let follows_an_expired_one = record.group_previous != 0
            && self
                .tables
                .message_at(queue, record.group_previous)?
                .record
                .ends_ms()
                <= self.now_ms;
        Ok(follows_an_expired_one.then_some((Timer::MessageEnds, record.group_previous)))
    }
}
