//! Runs a queue's due timers, in bounded steps.
//!
//! Each timer uses some of the entry's budget for overdue work. A queue that still has timers due
//! when that is spent is *overdue*, and `overdue` serves it meanwhile.

use super::moves::Retention;
use super::timers::Timer;
use crate::context::ApplyContext;
use crate::proto::{ClaimRecord, DeadLetterReason, QueueName, QueueRecord};
use crate::store::Fault;

/// Running the timers until then ends everything.
pub(crate) const END_OF_TIME: u64 = u64::MAX;

impl ApplyContext<'_> {
    /// Runs the queue's due timers as far as the work allows. If that is not far enough and
    /// everything in the queue has ended, version 2 discards it all in one go, as a purge does,
    /// unless its messages have to become dead letters.
    pub(super) fn catch_up(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
    ) -> Result<(), Fault> {
        if self.run_timers(name, queue, self.now_ms)? {
            queue.set_ready_from((0, 0));
        } else if self.has_version_2()
            && queue.queue_for_expired(name).is_none()
            && !queue.has_retention_pending()
            && self.has_all_ended(queue)?
        {
            self.count_expired(name, queue, queue.message_count);
            self.discard_contents(name, queue)?;
        }
        Ok(())
    }

    fn has_all_ended(&self, queue: &QueueRecord) -> Result<bool, Fault> {
        let after_now = (self.now_ms + 1, 0);
        let none_live = |kind| {
            let live = self.tables.timers_from(queue, kind, after_now, 1)?;
            Ok(live.is_empty())
        };
        Ok(none_live(Timer::MessageEnds)? && none_live(Timer::ClaimEnds)?)
    }

    /// Runs the timers due by `until_ms` while work is left, and says whether it ran them all.
    pub fn run_timers(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        until_ms: u64,
    ) -> Result<bool, Fault> {
        self.expire_subscriptions(queue, until_ms)?;
        Ok(
            self.run_timers_of(name, queue, Timer::MessageEnds, until_ms)?
                && self.run_timers_of(name, queue, Timer::ClaimEnds, until_ms)?
                && self.run_timers_of(name, queue, Timer::DelayEnds, until_ms)?,
        )
    }

    /// The same for the timers of one kind.
    pub fn run_timers_of(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        kind: Timer,
        until_ms: u64,
    ) -> Result<bool, Fault> {
        // Most steps find few timers due, so the scans start small.
        let mut batch_size = 4;

        while let Some(from_ms) = *queue.timer_bound(kind)
            && from_ms <= until_ms
        {
            if self.work_left == 0 {
                return Ok(false);
            }

            // A new retention can move a message's timer to before the rest of a batch.
            if queue.has_retention_pending() {
                batch_size = 1;
            }

            let from = [queue.id, kind as u64, from_ms, 0];
            let to = [queue.id, kind as u64 + 1, 0, 0];
            let limit = batch_size.min(queue.timer_count(kind) as usize);
            let timers = self.tables.timers.scan(from, to, limit)?;
            if timers.is_empty() {
                let problem = format!("queue {} has lost timers", queue.id);
                return Err(Fault::Damaged(problem));
            }

            for ([_, _, at_ms, subject], ()) in timers {
                *queue.timer_bound(kind) = Some(at_ms);
                if at_ms > until_ms || self.work_left == 0 {
                    break;
                }
                self.fire_timer(name, queue, kind, subject, until_ms == END_OF_TIME)?;
            }
            batch_size = (batch_size * 8).min(self.work_left + 1);
        }
        Ok(true)
    }

    /// Ends the timer's subject. A message that `is_forced` out does not count as expired, and
    /// becomes no dead letter.
    pub fn fire_timer(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        kind: Timer,
        subject: u64,
        is_forced: bool,
    ) -> Result<(), Fault> {
        self.spend_work(1);

        match kind {
            Timer::MessageEnds => {
                let mut message = self.tables.message_at(queue, subject)?;
                if queue.has_retention_pending() && !is_forced {
                    self.apply_retention(queue, &mut message)?;
                    if message.record.ends_ms() > self.now_ms {
                        return Ok(());
                    }
                }

                match queue.queue_for_expired(name).filter(|_| !is_forced) {
                    Some(to) => {
                        let reason = DeadLetterReason::Expired;
                        self.move_to_dead_letters(
                            name,
                            queue,
                            message,
                            &to,
                            reason,
                            Retention::AtLeast,
                        )?;
                    }
                    None => {
                        self.count_expired(name, queue, u64::from(!is_forced));
                        self.remove_message(queue, message)?;
                    }
                }
            }
            Timer::DelayEnds => {
                let message = self.tables.message_at(queue, subject)?;
                self.return_message(queue, message, 0)?;
            }
            Timer::ClaimEnds => {
                let claim = self.tables.claims.require(&[queue.id, subject])?;
                self.spend_work(claim.positions.len());
                self.end_claim(queue, subject, &claim, |_| 0)?;
            }
        }
        Ok(())
    }

    fn count_expired(&mut self, name: &QueueName, queue: &mut QueueRecord, messages: u64) {
        queue.totals.get_or_insert_default().expired += messages;
        self.globals.totals.get_or_insert_default().expired += messages;
        if messages > 0 {
            self.effects.messages_expired(name, messages);
        }
    }

    /// Removes a claim and returns its messages, each after the delay that `delay_s` gives its id.
    ///
    /// Only this returns a claimed message, so a claim's surviving messages are always still its
    /// own.
    pub fn end_claim(
        &mut self,
        queue: &mut QueueRecord,
        serial: u64,
        claim: &ClaimRecord,
        delay_s: impl Fn(u64) -> u32,
    ) -> Result<(), Fault> {
        if queue.claimed_count > 0 {
            for message in self.tables.held_messages(queue, claim)? {
                let id = message.record.id;
                let holder = message.record.claim.map(|holder| holder.serial);
                assert_eq!(
                    holder,
                    Some(serial),
                    "message {id} has changed hands under its claim"
                );

                self.return_message(queue, message, self.ms_after(delay_s(id)))?;
            }
        }

        queue.claim_count -= 1;
        self.cancel_timer(queue, Timer::ClaimEnds, claim.ends_ms(), serial);
        self.tables.claims.remove([queue.id, serial]);
        Ok(())
    }
}
