//! Keeps one tenant's backlog from holding up the other tenants of a standard SQS queue.
//!
//! The ready messages of a tenant that have not been tried stand in a *line*, and only the first is
//! in an index. Taking it puts the next there, so while no tenant is noisy they are all taken in
//! order of position. If the tenant is *noisy*, the next is *deferred*: ranked below every other
//! message. That sets its whole backlog aside in one step, however long it is.
//!
//! A search reads the indexes ahead, so a message in one must not change its rank during a search.
//! Hence a message is deferred only as it becomes the first, and is restored only when another
//! leaves flight.

use std::mem;

use super::records::QueuedMessage;
use crate::context::ApplyContext;
use crate::proto::{MessageRecord, QueueRecord, TenantRecord};
use crate::store::Fault;

/// A noisy tenant has more than this part of the queue's messages in flight, or of the time that
/// they have been. Replicas must agree on all three figures.
const NOISY_PART: u64 = 10;
/// It also has at least this many in flight, or this many seconds between them.
const NOISY_COUNT_MIN: u64 = 30;
const NOISY_SECONDS_MIN: u64 = 30;

impl MessageRecord {
    /// A message that comes back from a worker has had its turn, and keeps its place in the queue.
    pub(super) fn waits_its_turn(&self) -> bool {
        self.tenant != 0 && self.tries_in_this_queue() == 0
    }
}

impl TenantRecord {
    fn is_noisy(&self, queue: &QueueRecord, now_ms: u64) -> bool {
        let now_s = now_ms / 1000;
        let own_s = self.in_flight_count * now_s - self.received_s_sum;
        let all_s = queue.in_flight_count * now_s - queue.received_s_sum;

        let is_much = |own, all, min| own >= min && own > all / NOISY_PART;
        is_much(self.in_flight_count, queue.in_flight_count, NOISY_COUNT_MIN)
            || is_much(own_s, all_s, NOISY_SECONDS_MIN)
    }
}

impl ApplyContext<'_> {
    /// Puts a message that is in no state at the end of its tenant's line. The caller saves it.
    pub(super) fn join_line(
        &mut self,
        queue: &mut QueueRecord,
        message: &mut QueuedMessage,
    ) -> Result<(), Fault> {
        let position = message.position;
        let mut previous = 0;
        let tenant = self.change_tenant(queue, message.record.tenant, |tenant| {
            previous = mem::replace(&mut tenant.last, position);
            if previous == 0 {
                tenant.first = position;
            }
        })?;

        message.record.is_in_line = true;
        message.record.group_previous = previous;
        if previous == 0 {
            self.make_first(queue, message, &tenant);
            return Ok(());
        }

        message.record.blocked = true;
        queue.blocked_count += 1;
        queue.in_line_count += 1;
        let messages = &mut self.tables.messages;
        messages.edit([queue.id, previous], |before| before.group_next = position)
    }

    /// For a message that has just left its state. The record must be freshly read.
    pub(super) fn leave_line(
        &mut self,
        queue: &mut QueueRecord,
        record: &mut MessageRecord,
    ) -> Result<(), Fault> {
        let previous = mem::take(&mut record.group_previous);
        let next = mem::take(&mut record.group_next);
        record.is_in_line = false;
        if mem::take(&mut record.is_deferred) {
            queue.uncount_ranked();
        }

        let tenant = self.change_tenant(queue, record.tenant, |tenant| {
            if previous == 0 {
                tenant.first = next;
            }
            if next == 0 {
                tenant.last = previous;
            }
        })?;

        if previous != 0 {
            queue.in_line_count -= 1;
            let messages = &mut self.tables.messages;
            messages.edit([queue.id, previous], |before| before.group_next = next)?;
        }
        if next != 0 {
            let mut after = self.tables.message_at(queue, next)?;
            after.record.group_previous = previous;
            if previous == 0 {
                after.record.blocked = false;
                queue.blocked_count -= 1;
                queue.in_line_count -= 1;
                self.make_first(queue, &mut after, &tenant);
            }
            self.tables.messages.put([queue.id, next], after.record);
        }
        Ok(())
    }

    /// `tenant` is 0 for a message that has none.
    pub(super) fn count_in_flight(
        &mut self,
        queue: &mut QueueRecord,
        tenant: u64,
        received_ms: u64,
    ) -> Result<(), Fault> {
        let received_s = received_ms / 1000;
        queue.in_flight_count += 1;
        queue.received_s_sum += received_s;

        if tenant != 0 {
            self.change_tenant(queue, tenant, |tenant| {
                tenant.in_flight_count += 1;
                tenant.received_s_sum += received_s;
            })?;
        }
        Ok(())
    }

    /// A tenant that is no longer noisy gets its old place back.
    pub(super) fn uncount_in_flight(
        &mut self,
        queue: &mut QueueRecord,
        record: &MessageRecord,
    ) -> Result<(), Fault> {
        let received_s = record.received_ms / 1000;
        queue.in_flight_count -= 1;
        queue.received_s_sum -= received_s;
        if record.tenant == 0 {
            return Ok(());
        }

        let tenant = self.change_tenant(queue, record.tenant, |tenant| {
            tenant.in_flight_count -= 1;
            tenant.received_s_sum -= received_s;
        })?;
        if tenant.first == 0 || tenant.is_noisy(queue, self.now_ms) {
            return Ok(());
        }

        let mut first = self.tables.message_at(queue, tenant.first)?;
        if first.record.is_deferred {
            self.remove_from_index(queue, &mut first);
            first.record.is_deferred = false;
            queue.uncount_ranked();
            self.add_to_index(queue, &mut first);
            self.tables
                .messages
                .put([queue.id, first.position], first.record);
        }
        Ok(())
    }

    /// Indexes the first of a line, which is in no state. The caller saves it.
    fn make_first(
        &mut self,
        queue: &mut QueueRecord,
        message: &mut QueuedMessage,
        tenant: &TenantRecord,
    ) {
        if tenant.is_noisy(queue, self.now_ms) {
            message.record.is_deferred = true;
            queue.ranked_count += 1;
        }
        self.add_to_index(queue, message);
        queue.note_ready(message, self.now_ms);
    }

    /// A tenant has a record only while it has messages in line or in flight.
    fn change_tenant(
        &mut self,
        queue: &QueueRecord,
        id: u64,
        change: impl FnOnce(&mut TenantRecord),
    ) -> Result<TenantRecord, Fault> {
        let key = [queue.id, id];
        let stored = self.tables.tenants.get(&key)?;
        let mut tenant = stored.unwrap_or_default();
        change(&mut tenant);
        self.add_cost(1);

        if tenant == TenantRecord::default() {
            self.tables.tenants.remove(key);
        } else if stored.is_none() {
            self.tables.tenants.insert(key, tenant);
        } else {
            self.tables.tenants.put(key, tenant);
        }
        Ok(tenant)
    }
}
