//! The indexes of when things end. `expiry` acts on them.
//!
//! Every message, claim and delay has a timer, under its queue's id, so one queue's overdue work
//! never stands in another's way. Every queue that has timers also has one *wake-up*, in an index
//! of all queues, by which the sweeps find those that no command touches.

use crate::context::ApplyContext;
use crate::proto::{QueueName, QueueRecord};
use crate::store::{Fault, Tables};

/// The kinds of timer. The numbers are part of the data format.
#[derive(Clone, Copy)]
#[allow(clippy::enum_variant_names)]
pub(crate) enum Timer {
    MessageEnds = 1,
    ClaimEnds = 2,
    DelayEnds = 3,
}

/// A timer's place among those of its kind: its time, and then its *subject*, which is a message's
/// position or a claim's serial.
pub(crate) type TimerKey = (u64, u64);

/// Keeps an index's lower bound at or below a new key. `None` is the bound of an empty index.
pub(crate) fn lower_bound_to(bound: &mut Option<u64>, to: u64) {
    *bound = Some(bound.map_or(to, |bound| bound.min(to)));
}

impl QueueRecord {
    /// No timer of the queue is earlier than this, and no subscription ends earlier.
    fn timers_from_ms(&self) -> Option<u64> {
        let bounds = [
            self.message_ends_from_ms,
            self.claim_ends_from_ms,
            self.delay_ends_from_ms,
        ];
        let subscription_ends = self.subscribers.iter().map(|subscriber| subscriber.ends_ms);
        bounds.into_iter().flatten().chain(subscription_ends).min()
    }

    /// From when a sweep has something to do for the queue.
    fn sweep_from_ms(&self) -> Option<u64> {
        let times_ms = [
            self.timers_from_ms(),
            self.setup().move_due_ms,
            self.has_retention_pending().then_some(0),
        ];
        times_ms.into_iter().flatten().min()
    }

    /// While this holds, the queue's counts and states may include what has ended.
    pub(crate) fn has_due_timers(&self, now_ms: u64) -> bool {
        self.timers_from_ms().is_some_and(|due_ms| due_ms <= now_ms)
    }

    /// For a queue that has timers due.
    pub(super) fn has_only_delays_due(&self, now_ms: u64) -> bool {
        let bounds = [self.message_ends_from_ms, self.claim_ends_from_ms];
        bounds.into_iter().flatten().all(|due_ms| due_ms > now_ms)
    }

    pub(super) fn timer_count(&self, kind: Timer) -> u64 {
        match kind {
            Timer::MessageEnds => self.message_count,
            Timer::ClaimEnds => self.live_claims(),
            Timer::DelayEnds => self.delayed_count,
        }
    }

    /// No timer of the kind is earlier than this. `None` if there is none.
    pub(super) fn timer_bound(&mut self, kind: Timer) -> &mut Option<u64> {
        match kind {
            Timer::MessageEnds => &mut self.message_ends_from_ms,
            Timer::ClaimEnds => &mut self.claim_ends_from_ms,
            Timer::DelayEnds => &mut self.delay_ends_from_ms,
        }
    }
}

impl Tables {
    /// The timers of one kind from the given one on.
    pub fn timers_from(
        &self,
        queue: &QueueRecord,
        kind: Timer,
        (from_ms, subject): TimerKey,
        limit: usize,
    ) -> Result<Vec<TimerKey>, Fault> {
        let from = [queue.id, kind as u64, from_ms, subject];
        let to = [queue.id, kind as u64 + 1, 0, 0];
        let timers = self.timers.scan(from, to, limit)?.into_iter();
        let keys = timers.map(|([_, _, at_ms, subject], ())| (at_ms, subject));
        Ok(keys.collect())
    }
}

impl ApplyContext<'_> {
    pub fn set_timer(&mut self, queue: &mut QueueRecord, kind: Timer, at_ms: u64, subject: u64) {
        lower_bound_to(queue.timer_bound(kind), at_ms);

        let key = [queue.id, kind as u64, at_ms, subject];
        self.tables.timers.insert(key, ());
    }

    /// Call it after lowering the count of the timer's subjects.
    pub fn cancel_timer(&mut self, queue: &mut QueueRecord, kind: Timer, at_ms: u64, subject: u64) {
        if queue.timer_count(kind) == 0 {
            *queue.timer_bound(kind) = None;
        }

        let key = [queue.id, kind as u64, at_ms, subject];
        self.tables.timers.remove(key);
    }

    /// Moves the queue's wake-up to the time of its first timer, or of other work for the sweeps.
    pub fn schedule_wakeup(&mut self, name: &QueueName, queue: &mut QueueRecord) {
        // A queue that is still overdue goes to the back, so that the sweeps reach the others
        // meanwhile.
        let earliest_ms = if self.has_version_2() { self.now_ms } else { 0 };
        let due_ms = queue.sweep_from_ms().map(|due_ms| due_ms.max(earliest_ms));
        if due_ms == queue.wakeup_ms {
            return;
        }

        self.cancel_wakeup(queue);
        if let Some(due_ms) = due_ms {
            self.tables.wakeups.insert([due_ms, queue.id], name.clone());
            lower_bound_to(&mut self.globals.wakeups_from_ms, due_ms);
            queue.wakeup_ms = Some(due_ms);
        }
    }

    pub fn cancel_wakeup(&mut self, queue: &mut QueueRecord) {
        if let Some(due_ms) = queue.wakeup_ms.take() {
            self.tables.wakeups.remove([due_ms, queue.id]);
        }
    }
}
