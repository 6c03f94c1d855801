//! Keeps a message's record, its neighbours, the indexes and the queue's counters in step.
//!
//! Messages are linked to each other because a store that seeks has to step over deleted keys. With links,
//! the oldest, the newest and the next free message are each one lookup away at any depth.

use crate::Fault;
use crate::machine::Step;
use crate::proto::{MessageRecord, QueueRecord};
use crate::tables::Tables;
use crate::timers::Timer;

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

    fn delay_ends_ms(&self) -> u64 {
        self.created_ms + u64::from(self.delay_s) * 1000
    }
}

impl QueueRecord {
    /// The first and last positions of the list that holds `message`.
    fn list_ends(&mut self, message: &MessageRecord) -> (&mut u64, &mut u64) {
        match message.delay_s {
            0 => (&mut self.prompt_first, &mut self.prompt_last),
            _ => (&mut self.delayed_first, &mut self.delayed_last),
        }
    }
}

impl Tables {
    pub fn message_at(&self, queue: &QueueRecord, position: u64) -> Result<Placed, Fault> {
        Ok(Placed { position, record: self.messages.require(&[queue.id, position])? })
    }

    /// Where the message with this id is, if the queue holds it.
    pub fn position_of(&self, queue: &QueueRecord, id: u64) -> Result<u64, Fault> {
        let moved = if queue.moved_count > 0 { self.moved.get(&[queue.id, id])? } else { None };
        Ok(moved.unwrap_or(id))
    }

    pub fn message_by_id(&self, queue: &QueueRecord, id: u64) -> Result<Option<Placed>, Fault> {
        let position = self.position_of(queue, id)?;
        let record = self.messages.get(&[queue.id, position])?;
        Ok(record.filter(|record| record.id == id).map(|record| Placed { position, record }))
    }
}

impl Step<'_> {
    /// Adds an unclaimed message at the end of a queue. Its body is the caller's to store.
    pub fn link(&mut self, queue: &mut QueueRecord, position: u64, mut record: MessageRecord) -> Result<(), Fault> {
        let queue_id = queue.id;
        let (first, last) = queue.list_ends(&record);
        (record.previous, record.next) = (std::mem::replace(last, position), 0);
        match record.previous {
            0 => *first = position,
            previous => self.tables.messages.edit([queue_id, previous], |previous| previous.next = position)?,
        }
        record.delayed = record.delay_s > 0;
        if record.delayed {
            queue.delayed_count += 1;
            self.set_timer(queue, Timer::DelayEnds, record.delay_ends_ms(), position);
        } else if queue.cursor == 0 {
            queue.cursor = position;
        }
        if record.id != position {
            queue.moved_count += 1;
            self.tables.moved.insert([queue.id, record.id], position);
        }
        queue.message_count += 1;
        queue.body_bytes += u64::from(record.body_bytes);
        self.set_timer(queue, Timer::MessageEnds, record.ends_ms(), position);
        self.tables.messages.insert([queue.id, position], record);
        Ok(())
    }

    /// Takes a message out of its queue and leaves its body. The record must be freshly read, since
    /// unlinking a neighbour changes it.
    pub fn unlink(&mut self, queue: &mut QueueRecord, mut message: Placed) -> Result<(), Fault> {
        self.withdraw(queue, &mut message);
        let Placed { position, record } = message;
        let queue_id = queue.id;
        let (first, last) = queue.list_ends(&record);
        match record.previous {
            0 => *first = record.next,
            previous => self.tables.messages.edit([queue_id, previous], |previous| previous.next = record.next)?,
        }
        match record.next {
            0 => *last = record.previous,
            next => self.tables.messages.edit([queue_id, next], |next| next.previous = record.previous)?,
        }
        if record.id != position {
            queue.moved_count -= 1;
            self.tables.moved.remove([queue.id, record.id]);
        }
        queue.message_count -= 1;
        queue.body_bytes -= u64::from(record.body_bytes);
        self.cancel_timer(queue, Timer::MessageEnds, record.ends_ms(), position);
        self.tables.messages.remove([queue.id, position]);
        Ok(())
    }

    pub fn destroy(&mut self, queue: &mut QueueRecord, message: Placed) -> Result<(), Fault> {
        self.tables.bodies.remove([message.record.id]);
        self.unlink(queue, message)
    }

    /// Ends whichever state a message is in: claimed, delayed, returned or under the cursor.
    /// The caller gives it a new one and saves it.
    pub fn withdraw(&mut self, queue: &mut QueueRecord, message: &mut Placed) {
        let Placed { position, record } = message;
        if record.claim.take().is_some() {
            queue.claimed_count -= 1;
        } else if std::mem::take(&mut record.delayed) {
            queue.delayed_count -= 1;
            self.cancel_timer(queue, Timer::DelayEnds, record.delay_ends_ms(), *position);
        } else if std::mem::take(&mut record.returned) {
            queue.returned_count -= 1;
            self.tables.returned.remove([queue.id, *position]);
        } else if queue.cursor == *position {
            queue.cursor = record.next;
        }
    }

    /// Makes a claimed or delayed message free, in its old place.
    pub fn set_free(&mut self, queue: &mut QueueRecord, mut message: Placed) {
        self.withdraw(queue, &mut message);
        let Placed { position, record } = message;
        queue.returned_from = if queue.returned_count == 0 { position } else { queue.returned_from.min(position) };
        queue.returned_count += 1;
        self.tables.returned.insert([queue.id, position], ());
        self.tables.messages.put([queue.id, position], MessageRecord { returned: true, ..record });
    }
}

/// Finds a queue's free messages, oldest first: the returned index merged with the cursor.
pub(crate) struct FreeMessages {
    /// The next returned positions, highest first.
    returned: Vec<u64>,
    read_ahead: usize,
}

impl FreeMessages {
    pub fn new(read_ahead: usize) -> Self {
        Self { returned: Vec::new(), read_ahead }
    }

    /// The caller must withdraw or unlink the message before it asks for another.
    pub fn next(&mut self, tables: &Tables, queue: &mut QueueRecord) -> Result<Option<Placed>, Fault> {
        if self.returned.is_empty() && queue.returned_count > 0 {
            // Asking for no more than there are keeps the scan from running on over deleted keys.
            let limit = self.read_ahead.min(queue.returned_count as usize);
            let found = tables.returned.scan([queue.id, queue.returned_from], [queue.id, u64::MAX], limit)?;
            self.returned.extend(found.into_iter().rev().map(|([_, position], ())| position));
        }
        if let Some(&first) = self.returned.last() {
            queue.returned_from = first;
        }
        let cursor = (queue.cursor != 0).then_some(queue.cursor);
        let returned = self.returned.pop_if(|returned| cursor.is_none_or(|cursor| *returned < cursor));
        returned.or(cursor).map(|position| tables.message_at(queue, position)).transpose()
    }
}
