//! Adds messages to a queue and takes them out, keeping their neighbours, the indexes and the
//! queue's counters in step.
//!
//! Each message names the previous and the next, because a store that seeks has to step over
//! deleted keys. In a list, the oldest, the newest and the next ready message are each one lookup
//! away at any depth.
//!
//! A queue has two such lists. The cursor follows the *plain* list. A message that comes with a
//! delay, a group, a tenant, a priority or a schedule would stand in the cursor's way, so it goes
//! into the *indexed* list, and claims find it through an index. The messages of each group are in
//! a list of their own as well.

use std::mem;

use super::records::QueuedMessage;
use super::timers::Timer;
use crate::context::ApplyContext;
use crate::proto::{MessageRecord, QueueRecord};
use crate::store::Fault;

impl QueueRecord {
    /// The first and last positions of the list that holds `message`.
    fn list_ends(&mut self, message: &MessageRecord) -> (&mut u64, &mut u64) {
        if message.is_in_indexed_list() {
            (&mut self.aside_first, &mut self.aside_last)
        } else {
            (&mut self.plain_first, &mut self.plain_last)
        }
    }
}

impl ApplyContext<'_> {
    /// Adds an unclaimed message at the end of a queue. Its body is the caller's to store.
    pub fn append_message(
        &mut self,
        queue: &mut QueueRecord,
        position: u64,
        mut record: MessageRecord,
    ) -> Result<(), Fault> {
        self.add_to_list(queue, position, &mut record)?;
        if record.group != 0 {
            self.add_to_group(queue, position, &mut record)?;
        }

        queue.message_count += 1;
        queue.body_bytes += u64::from(record.body_bytes);
        queue.shared_body_bytes += record.shared_bytes();
        queue.error_bytes += u64::from(record.error_bytes);
        queue.ranked_count += u64::from(record.is_ranked());
        queue.has_retained |= record.follows_retention;
        self.add_cost(1);
        self.set_timer(queue, Timer::MessageEnds, record.ends_ms(), position);

        let mut message = QueuedMessage { position, record };
        if message.record.is_in_indexed_list() {
            let until_ms = mem::take(&mut message.record.delayed_until_ms);
            self.enter_unclaimed_state(queue, &mut message, until_ms)?;
        } else if queue.cursor == 0 {
            queue.cursor = position;
        }
        queue.note_ready(&message, self.now_ms);

        self.tables
            .messages
            .insert([queue.id, position], message.record);
        Ok(())
    }

    /// Removes a message and lets go of its body. The record must be freshly read.
    pub fn remove_message(
        &mut self,
        queue: &mut QueueRecord,
        mut message: QueuedMessage,
    ) -> Result<(), Fault> {
        self.release_body_of(&message.record)?;
        self.set_error(queue, &mut message.record, "");
        self.detach_message(queue, &mut message)
    }

    /// Takes a message out of its queue and leaves its body. The record must be freshly read, since
    /// taking out a neighbour changes it.
    pub fn detach_message(
        &mut self,
        queue: &mut QueueRecord,
        message: &mut QueuedMessage,
    ) -> Result<(), Fault> {
        self.leave_state(queue, message)?;

        let QueuedMessage { position, record } = *message;
        self.remove_from_list(queue, &record)?;
        if record.group != 0 {
            self.remove_from_group(queue, &record)?;
        }
        if record.id != position {
            queue.moved_count -= 1;
            self.tables.moved.remove([queue.id, record.id]);
        }

        queue.message_count -= 1;
        queue.body_bytes -= u64::from(record.body_bytes);
        queue.shared_body_bytes -= record.shared_bytes();
        queue.error_bytes -= u64::from(record.error_bytes);
        if record.is_ranked() {
            queue.uncount_ranked();
        }
        self.add_cost(1);
        self.cancel_timer(queue, Timer::MessageEnds, record.ends_ms(), position);

        self.tables.messages.remove([queue.id, position]);
        Ok(())
    }

    fn add_to_list(
        &mut self,
        queue: &mut QueueRecord,
        position: u64,
        record: &mut MessageRecord,
    ) -> Result<(), Fault> {
        record.aside =
            record.is_delayed() || record.group != 0 || record.tenant != 0 || record.is_ranked();

        let (first, last) = queue.list_ends(record);
        record.previous = mem::replace(last, position);
        record.next = 0;
        if record.previous == 0 {
            *first = position;
            return Ok(());
        }

        let messages = &mut self.tables.messages;
        messages.edit([queue.id, record.previous], |before| before.next = position)
    }

    fn remove_from_list(
        &mut self,
        queue: &mut QueueRecord,
        record: &MessageRecord,
    ) -> Result<(), Fault> {
        let MessageRecord { previous, next, .. } = *record;
        let messages = &mut self.tables.messages;
        let queue_id = queue.id;
        let (first, last) = queue.list_ends(record);

        match previous {
            0 => *first = next,
            _ => messages.edit([queue_id, previous], |before| before.next = next)?,
        }
        match next {
            0 => *last = previous,
            _ => messages.edit([queue_id, next], |after| after.previous = previous)?,
        }
        Ok(())
    }

    fn add_to_group(
        &mut self,
        queue: &QueueRecord,
        position: u64,
        record: &mut MessageRecord,
    ) -> Result<(), Fault> {
        let group_key = [queue.id, record.group];
        let previous = self.tables.group_ends.get(&group_key)?.unwrap_or(0);
        record.group_previous = previous;
        record.group_next = 0;
        if previous == 0 {
            self.tables.group_ends.insert(group_key, position);
            return Ok(());
        }

        self.tables.group_ends.put(group_key, position);
        let mut held_until_ms = 0;
        self.tables.messages.edit([queue.id, previous], |before| {
            before.group_next = position;
            held_until_ms = before.holds_back_group_until_ms();
        })?;

        // Or else it could expire while it waits behind one that is scheduled or delayed.
        if held_until_ms > self.now_ms.max(record.created_ms) && self.has_version_2() {
            record.start_life(held_until_ms, record.ttl_s);
        }
        Ok(())
    }

    fn remove_from_group(
        &mut self,
        queue: &mut QueueRecord,
        record: &MessageRecord,
    ) -> Result<(), Fault> {
        let group_key = [queue.id, record.group];
        let previous = record.group_previous;
        let next = record.group_next;
        if previous != 0 {
            let messages = &mut self.tables.messages;
            messages.edit([queue.id, previous], |before| before.group_next = next)?;
        }

        match (previous, next) {
            (0, 0) => self.tables.group_ends.remove(group_key),
            (_, 0) => self.tables.group_ends.put(group_key, previous),
            _ => {
                let mut after = self.tables.message_at(queue, next)?;
                after.record.group_previous = previous;
                if after.record.blocked {
                    // It stays blocked unless it has become the first of its group.
                    self.return_message(queue, after, 0)?;
                } else {
                    self.tables.messages.put([queue.id, next], after.record);
                }
            }
        }
        Ok(())
    }
}
