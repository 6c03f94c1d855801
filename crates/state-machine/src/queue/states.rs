//! Moves a message between its states, with the indexes and counts that go with each.
//!
//! A message is in one state at a time:
//!
//! | State | Meaning | A claim finds it |
//! |---|---|---|
//! | claimed | A claim holds it | No |
//! | delayed | Its delay has not ended | No |
//! | blocked | It waits behind another of its group | Only by taking that one |
//! | returned | Ready, but out of the cursor's reach | Through the returned or rank index |
//! | none of these | Ready, and never claimed here | By following the cursor |
//!
//! Only the first of a group is ever in the index, so the rest cost a claim nothing however many
//! they are. The cursor can come upon a message in another state only if that was claimed while the
//! queue's timers were overdue.

use std::mem;

use super::records::QueuedMessage;
use super::timers::{Timer, TimerKey};
use crate::context::ApplyContext;
use crate::proto::QueueRecord;

/// How many returned positions the queue's own record may hold. Replicas must agree.
const RETURNED_EARLY_MAX: usize = 32;

impl QueueRecord {
    /// While timers are overdue, no ready message's timer comes before this. See `overdue`.
    pub(super) fn ready_from(&self) -> TimerKey {
        (self.ready_from_ms, self.ready_from_position)
    }

    pub(super) fn set_ready_from(&mut self, (ends_ms, position): TimerKey) {
        self.ready_from_ms = ends_ms;
        self.ready_from_position = position;
    }

    /// Keeps a message that has become ready within the reach of the next search.
    pub(super) fn note_ready(&mut self, message: &QueuedMessage, now_ms: u64) {
        let ends_ms = message.record.ends_ms();
        if ends_ms > now_ms {
            self.set_ready_from(self.ready_from().min((ends_ms, message.position)));
        }
    }
}

impl ApplyContext<'_> {
    /// Ends whichever state a message is in. The caller gives it a new one and saves it.
    pub fn leave_state(&mut self, queue: &mut QueueRecord, message: &mut QueuedMessage) {
        let rank = message.record.is_ranked().then(|| message.rank());
        let QueuedMessage { position, record } = message;

        if record.claim.take().is_some() {
            queue.claimed_count -= 1;
        } else if record.is_delayed() {
            queue.delayed_count -= 1;
            let until_ms = mem::take(&mut record.delayed_until_ms);
            self.cancel_timer(queue, Timer::DelayEnds, until_ms, *position);
        } else if mem::take(&mut record.blocked) {
            queue.blocked_count -= 1;
        } else if mem::take(&mut record.returned) {
            match rank {
                Some(rank) => self.remove_from_ranks(queue, rank),
                None => self.remove_from_returned(queue, *position),
            }
        }

        if queue.cursor == *position {
            queue.cursor = record.next;
        }
    }

    /// Makes a message that the cursor will not reach ready in its old place, from `from_ms` on,
    /// and saves it.
    pub fn return_message(
        &mut self,
        queue: &mut QueueRecord,
        mut message: QueuedMessage,
        from_ms: u64,
    ) {
        self.leave_state(queue, &mut message);
        self.outlive_delay(queue, &mut message, from_ms);
        self.enter_unclaimed_state(queue, &mut message, from_ms);
        queue.note_ready(&message, self.now_ms);

        let key = [queue.id, message.position];
        self.tables.messages.put(key, message.record);
    }

    /// A live message that would expire during a delay starts its life again at the delay's end.
    fn outlive_delay(
        &mut self,
        queue: &mut QueueRecord,
        message: &mut QueuedMessage,
        delayed_until_ms: u64,
    ) {
        let QueuedMessage { position, record } = message;
        let ends_ms = record.ends_ms();
        if self.now_ms < ends_ms && ends_ms <= delayed_until_ms && self.has_version_2() {
            self.cancel_timer(queue, Timer::MessageEnds, ends_ms, *position);
            record.start_life(delayed_until_ms, record.ttl_s);
            self.set_timer(queue, Timer::MessageEnds, record.ends_ms(), *position);
        }
    }

    /// Makes a message that is in no state delayed, blocked or returned. The caller saves it.
    pub(super) fn enter_unclaimed_state(
        &mut self,
        queue: &mut QueueRecord,
        message: &mut QueuedMessage,
        delayed_until_ms: u64,
    ) {
        let QueuedMessage { position, record } = message;

        if delayed_until_ms > self.now_ms {
            record.delayed_until_ms = delayed_until_ms;
            queue.delayed_count += 1;
            self.set_timer(queue, Timer::DelayEnds, delayed_until_ms, *position);
        } else if record.group_previous != 0 {
            record.blocked = true;
            queue.blocked_count += 1;
        } else if record.is_ranked() {
            record.returned = true;
            self.add_to_ranks(queue, message.rank());
        } else {
            record.returned = true;
            self.add_to_returned(queue, *position);
        }
    }

    fn add_to_returned(&mut self, queue: &mut QueueRecord, position: u64) {
        let early = &mut queue.returned_early;
        if position < queue.returned_from && early.len() < RETURNED_EARLY_MAX {
            // In the index, it would make the next scan start this far back, and cross every key
            // deleted since.
            let index = early.partition_point(|&earlier| earlier < position);
            early.insert(index, position);
            return;
        }

        if queue.returned_count == 0 || position < queue.returned_from {
            queue.returned_from = position;
        }
        queue.returned_count += 1;
        self.tables.returned.insert([queue.id, position], ());
    }

    fn remove_from_returned(&mut self, queue: &mut QueueRecord, position: u64) {
        if let Ok(index) = queue.returned_early.binary_search(&position) {
            queue.returned_early.remove(index);
        } else {
            queue.returned_count -= 1;
            self.tables.returned.remove([queue.id, position]);
        }
    }
}
