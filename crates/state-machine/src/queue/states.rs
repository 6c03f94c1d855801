//! Moves a message between its states, with the indexes and counts that go with each.
//!
//! A message is in one state at a time:
//!
//! | State | Meaning | A claim finds it |
//! |---|---|---|
//! | claimed | A claim holds it | No |
//! | delayed | Its delay has not ended | No |
//! | in flight | Delayed by the visibility timeout of a receive | No |
//! | blocked | It waits behind another of its group or tenant | Only by taking that one |
//! | returned | Ready, but out of the cursor's reach | Through the returned or rank index |
//! | none of these | Ready, and never claimed here | By following the cursor |
//!
//! Only the first of a group is ever in the index, so the rest cost a claim nothing however many
//! they are. The cursor can come upon a message in another state only if that was claimed while the
//! queue's timers were overdue.

use std::mem;

use super::records::QueuedMessage;
use super::timers::Timer;
use crate::context::ApplyContext;
use crate::proto::QueueRecord;
use crate::store::Fault;

impl ApplyContext<'_> {
    /// Ends whichever state a message is in. The caller gives it a new one and saves it.
    pub fn leave_state(
        &mut self,
        queue: &mut QueueRecord,
        message: &mut QueuedMessage,
    ) -> Result<(), Fault> {
        if mem::take(&mut message.record.is_in_flight) {
            self.uncount_in_flight(queue, &message.record)?;
        }

        let QueuedMessage { position, record } = message;
        if queue.cursor == *position {
            queue.cursor = record.next;
        }

        if record.claim.take().is_some() {
            queue.claimed_count -= 1;
        } else if record.is_delayed() {
            queue.delayed_count -= 1;
            let until_ms = mem::take(&mut record.delayed_until_ms);
            self.cancel_timer(queue, Timer::DelayEnds, until_ms, *position);
        } else if mem::take(&mut record.blocked) {
            queue.blocked_count -= 1;
        } else if record.returned {
            self.remove_from_index(queue, message);
        }

        if message.record.is_in_line {
            self.leave_line(queue, &mut message.record)?;
        }
        Ok(())
    }

    /// Makes a message that the cursor will not reach ready in its old place, from `from_ms` on,
    /// and saves it.
    pub fn return_message(
        &mut self,
        queue: &mut QueueRecord,
        mut message: QueuedMessage,
        from_ms: u64,
    ) -> Result<(), Fault> {
        self.leave_state(queue, &mut message)?;
        self.outlive_delay(queue, &mut message, from_ms);
        self.enter_unclaimed_state(queue, &mut message, from_ms)?;
        queue.note_ready(&message, self.now_ms);

        let key = [queue.id, message.position];
        self.tables.messages.put(key, message.record);
        Ok(())
    }

    /// Hides an unclaimed message until a time that is still to come, and saves it. Unlike a delay,
    /// that does not lengthen its life.
    pub fn put_in_flight(
        &mut self,
        queue: &mut QueueRecord,
        message: &mut QueuedMessage,
        received_ms: u64,
        until_ms: u64,
    ) -> Result<(), Fault> {
        assert!(
            message.record.claim.is_none() && until_ms > self.now_ms,
            "message {} cannot be in flight",
            message.record.id
        );

        // Counted first, so that the next of its tenant's line is judged with this one.
        self.count_in_flight(queue, message.record.tenant, received_ms)?;
        self.leave_state(queue, message)?;

        message.record.is_in_flight = true;
        message.record.received_ms = received_ms;
        self.enter_unclaimed_state(queue, message, until_ms)?;
        self.tables
            .messages
            .put([queue.id, message.position], message.record);
        Ok(())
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
    ) -> Result<(), Fault> {
        let QueuedMessage { position, record } = message;

        if delayed_until_ms > self.now_ms {
            record.delayed_until_ms = delayed_until_ms;
            queue.delayed_count += 1;
            self.set_timer(queue, Timer::DelayEnds, delayed_until_ms, *position);
        } else if record.waits_its_turn() {
            self.join_line(queue, message)?;
        } else if record.group_previous != 0 {
            record.blocked = true;
            queue.blocked_count += 1;
        } else {
            self.add_to_index(queue, message);
        }
        Ok(())
    }
}
