//! Where claims find the ready messages that the cursor will not reach: the returned index, which
//! is in order of position, or for ranked messages the one in `ranks`.

use super::records::QueuedMessage;
use super::timers::TimerKey;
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
    /// Makes a message that is in no state returned. The caller saves it.
    pub(super) fn add_to_index(&mut self, queue: &mut QueueRecord, message: &mut QueuedMessage) {
        message.record.returned = true;
        if message.record.is_ranked() {
            self.add_to_ranks(queue, message.rank());
        } else {
            self.add_to_returned(queue, message.position);
        }
    }

    /// Leaves a returned message in no state.
    pub(super) fn remove_from_index(
        &mut self,
        queue: &mut QueueRecord,
        message: &mut QueuedMessage,
    ) {
        message.record.returned = false;
        if message.record.is_ranked() {
            self.remove_from_ranks(queue, message.rank());
        } else {
            self.remove_from_returned(queue, message.position);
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
