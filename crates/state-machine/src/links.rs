//! Keeps a message's record, its neighbours, the indexes and the queue's counters in step.
//!
//! Messages are linked to each other because a store that seeks has to step over deleted keys. With
//! links, the oldest, the newest and the next free message are each one lookup away at any depth.
//!
//! A message is in one state at a time: claimed, delayed, blocked behind another of its group, in
//! the returned index, or within the cursor's reach. Only the first of a group is ever in the
//! index, so the rest cost a claim nothing however many they are. The cursor can come upon a
//! message in another state only if that was claimed while the queue's timers were overdue.

use crate::Fault;
use crate::machine::Step;
use crate::proto::{MessageRecord, MovedRecord, QueueRecord};
use crate::tables::Tables;
use crate::timers::Timer;

const RETURNED_EARLY_MAX: usize = 32;

/// A message's record and where it is in its queue.
#[derive(Clone, Copy)]
pub(crate) struct Placed {
    pub position: u64,
    pub record: MessageRecord,
}

impl MessageRecord {
    pub(crate) fn ends_ms(&self) -> u64 {
        self.created_ms + u64::from(self.ttl_s) * 1000
    }

    pub(crate) fn opens_with(&self, key_ids: &[u32]) -> bool {
        self.key_id == 0 || key_ids.contains(&self.key_id)
    }

    pub(crate) fn is_delayed(&self) -> bool {
        self.delayed_until_ms != 0
    }
}

impl QueueRecord {
    /// The first and last positions of the list that holds `message`.
    fn list_ends(&mut self, message: &MessageRecord) -> (&mut u64, &mut u64) {
        match message.aside {
            false => (&mut self.plain_first, &mut self.plain_last),
            true => (&mut self.aside_first, &mut self.aside_last),
        }
    }

    pub(crate) fn first_and_last(&self) -> Option<(u64, u64)> {
        let first = [self.plain_first, self.aside_first]
            .into_iter()
            .filter(|&position| position != 0)
            .min()?;
        Some((first, self.plain_last.max(self.aside_last)))
    }

    /// How many messages separate claims could take now.
    pub(crate) fn claimable_count(&self) -> u64 {
        self.message_count - self.claimed_count - self.delayed_count - self.blocked_count
    }
}

impl Tables {
    pub fn message_at(&self, queue: &QueueRecord, position: u64) -> Result<Placed, Fault> {
        Ok(Placed {
            position,
            record: self.messages.require(&[queue.id, position])?,
        })
    }

    /// Where the message with this id is, if the queue holds it.
    pub fn position_of(&self, queue: &QueueRecord, id: u64) -> Result<u64, Fault> {
        let moved = if queue.moved_count > 0 {
            self.moved.get(&[queue.id, id])?
        } else {
            None
        };
        Ok(moved.map_or(id, |moved| moved.position))
    }

    pub fn message_by_id(&self, queue: &QueueRecord, id: u64) -> Result<Option<Placed>, Fault> {
        let position = self.position_of(queue, id)?;
        let record = self.messages.get(&[queue.id, position])?;
        Ok(record
            .filter(|record| record.id == id)
            .map(|record| Placed { position, record }))
    }
}

impl Step<'_> {
    /// Adds an unclaimed message at the end of a queue. Its body is the caller's to store.
    pub fn link(
        &mut self,
        queue: &mut QueueRecord,
        mut message: Placed,
        dead_letter_of: &str,
    ) -> Result<(), Fault> {
        let (queue_id, Placed { position, record }) = (queue.id, &mut message);
        record.aside = record.is_delayed() || record.group != 0;
        let (first, last) = queue.list_ends(record);
        (record.previous, record.next) = (std::mem::replace(last, *position), 0);
        match record.previous {
            0 => *first = *position,
            previous => self
                .tables
                .messages
                .edit([queue_id, previous], |previous| previous.next = *position)?,
        }
        if record.group != 0 {
            self.link_into_group(queue, *position, record)?;
        }
        if record.id != *position {
            queue.moved_count += 1;
            let moved = MovedRecord {
                position: *position,
                dead_letter_of: dead_letter_of.to_owned(),
            };
            self.tables.moved.insert([queue.id, record.id], moved);
        }
        queue.message_count += 1;
        queue.body_bytes += u64::from(record.body_bytes);
        queue.shared_body_bytes += record.shared_bytes();
        self.touch(1);
        self.set_timer(queue, Timer::MessageEnds, record.ends_ms(), *position);
        if record.aside {
            let until_ms = std::mem::take(&mut record.delayed_until_ms);
            self.set_aside(queue, &mut message, until_ms);
        } else if queue.cursor == 0 {
            queue.cursor = *position;
        }
        queue.note_free(&message, self.now_ms);
        self.tables
            .messages
            .insert([queue.id, message.position], message.record);
        Ok(())
    }

    fn link_into_group(
        &mut self,
        queue: &QueueRecord,
        position: u64,
        record: &mut MessageRecord,
    ) -> Result<(), Fault> {
        let key = [queue.id, record.group];
        (record.group_previous, record.group_next) =
            (self.tables.group_ends.get(&key)?.unwrap_or(0), 0);
        if record.group_previous == 0 {
            self.tables.group_ends.insert(key, position);
            return Ok(());
        }
        self.tables.group_ends.put(key, position);
        self.tables
            .messages
            .edit([queue.id, record.group_previous], |previous| {
                previous.group_next = position
            })
    }

    /// Takes a message out of its queue and leaves its body. The record must be freshly read, since
    /// unlinking a neighbour changes it.
    pub fn unlink(&mut self, queue: &mut QueueRecord, message: &mut Placed) -> Result<(), Fault> {
        self.withdraw(queue, message);
        let (queue_id, Placed { position, record }) = (queue.id, *message);
        let (first, last) = queue.list_ends(&record);
        match record.previous {
            0 => *first = record.next,
            previous => self
                .tables
                .messages
                .edit([queue_id, previous], |previous| previous.next = record.next)?,
        }
        match record.next {
            0 => *last = record.previous,
            next => self
                .tables
                .messages
                .edit([queue_id, next], |next| next.previous = record.previous)?,
        }
        if record.group != 0 {
            self.unlink_from_group(queue, &record)?;
        }
        if record.id != position {
            queue.moved_count -= 1;
            self.tables.moved.remove([queue.id, record.id]);
        }
        queue.message_count -= 1;
        queue.body_bytes -= u64::from(record.body_bytes);
        queue.shared_body_bytes -= record.shared_bytes();
        self.touch(1);
        self.cancel_timer(queue, Timer::MessageEnds, record.ends_ms(), position);
        self.tables.messages.remove([queue.id, position]);
        Ok(())
    }

    fn unlink_from_group(
        &mut self,
        queue: &mut QueueRecord,
        record: &MessageRecord,
    ) -> Result<(), Fault> {
        let MessageRecord {
            group,
            group_previous,
            group_next,
            ..
        } = *record;
        if group_previous != 0 {
            self.tables
                .messages
                .edit([queue.id, group_previous], |previous| {
                    previous.group_next = group_next
                })?;
        }
        match (group_previous, group_next) {
            (0, 0) => self.tables.group_ends.remove([queue.id, group]),
            (_, 0) => self
                .tables
                .group_ends
                .put([queue.id, group], group_previous),
            _ => {
                let mut next = self.tables.message_at(queue, group_next)?;
                next.record.group_previous = group_previous;
                match next.record.blocked {
                    true => self.set_free(queue, next, 0),
                    false => self
                        .tables
                        .messages
                        .put([queue.id, group_next], next.record),
                }
            }
        }
        Ok(())
    }

    pub fn destroy(&mut self, queue: &mut QueueRecord, mut message: Placed) -> Result<(), Fault> {
        self.release_body_of(&message.record)?;
        self.unlink(queue, &mut message)
    }

    /// Ends whichever state a message is in. The caller gives it a new one and saves it.
    pub fn withdraw(&mut self, queue: &mut QueueRecord, message: &mut Placed) {
        let Placed { position, record } = message;
        if record.claim.take().is_some() {
            queue.claimed_count -= 1;
        } else if record.is_delayed() {
            queue.delayed_count -= 1;
            self.cancel_timer(
                queue,
                Timer::DelayEnds,
                std::mem::take(&mut record.delayed_until_ms),
                *position,
            );
        } else if std::mem::take(&mut record.blocked) {
            queue.blocked_count -= 1;
        } else if std::mem::take(&mut record.returned) {
            if let Ok(index) = queue.returned_early.binary_search(position) {
                queue.returned_early.remove(index);
            } else {
                queue.returned_count -= 1;
                self.tables.returned.remove([queue.id, *position]);
            }
        }
        if queue.cursor == *position {
            queue.cursor = record.next;
        }
    }

    /// Makes a message that the cursor will not reach free in its old place, from `from_ms` on.
    pub fn set_free(&mut self, queue: &mut QueueRecord, mut message: Placed, from_ms: u64) {
        self.withdraw(queue, &mut message);
        self.set_aside(queue, &mut message, from_ms);
        queue.note_free(&message, self.now_ms);
        self.tables
            .messages
            .put([queue.id, message.position], message.record);
    }

    fn set_aside(&mut self, queue: &mut QueueRecord, message: &mut Placed, until_ms: u64) {
        let Placed { position, record } = message;
        if until_ms > self.now_ms {
            record.delayed_until_ms = until_ms;
            queue.delayed_count += 1;
            self.set_timer(queue, Timer::DelayEnds, until_ms, *position);
        } else if record.group_previous != 0 {
            record.blocked = true;
            queue.blocked_count += 1;
        } else if *position < queue.returned_from && queue.returned_early.len() < RETURNED_EARLY_MAX
        {
            // In the index, it would make the next scan start this far back, and cross every key
            // deleted since.
            record.returned = true;
            queue.returned_early.insert(
                queue
                    .returned_early
                    .partition_point(|earlier| earlier < position),
                *position,
            );
        } else {
            record.returned = true;
            queue.returned_from = if queue.returned_count == 0 {
                *position
            } else {
                queue.returned_from.min(*position)
            };
            queue.returned_count += 1;
            self.tables.returned.insert([queue.id, *position], ());
        }
    }
}
