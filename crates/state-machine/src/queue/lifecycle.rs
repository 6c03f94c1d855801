//! Makes, saves, empties and deletes a queue.
//!
//! A queue's contents are stored under its id, which is never reused. Deleting or purging it only
//! retires that id, which takes constant time, and sweeps remove the contents later.

use prost::Message as _;

use crate::context::ApplyContext;
use crate::cost::QueueShape;
use crate::ids::SubscriptionId;
use crate::proto::{Metadata, QueueName, QueueRecord, Subscriber};
use crate::store::{Fault, NameKey};

impl ApplyContext<'_> {
    /// For a queue that the server itself needs, so no quota applies.
    pub fn ensure_queue(&mut self, name: &QueueName) -> Result<(), Fault> {
        if self.tables.queue(name)?.is_none() {
            self.add_queue(name, Metadata::default(), |_, _| {})?;
        }
        Ok(())
    }

    /// No queue may have the name, and the caller checks the quota. `set_up` can give it more than
    /// metadata.
    pub fn add_queue(
        &mut self,
        name: &QueueName,
        metadata: Metadata,
        set_up: impl FnOnce(&mut Self, &mut QueueRecord),
    ) -> Result<(), Fault> {
        self.add_to_project(name, 1, 0)?;

        let mut queue = QueueRecord {
            id: self.next_serial(),
            ..QueueRecord::default()
        };
        if self.has_version_2() {
            queue.setup_mut().created_unix_ms = self.unix_ms_of(self.now_ms);
        }
        self.set_metadata(name, &mut queue, metadata)?;
        set_up(self, &mut queue);
        self.save_queue(name, queue)
    }

    /// Stores the metadata, and gives the queue the policy that it sets. The caller saves the
    /// queue.
    pub fn set_metadata(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        metadata: Metadata,
    ) -> Result<(), Fault> {
        self.add_cost(metadata.records());
        if self.has_version_2() {
            queue.settings_bytes = metadata.encoded_len() as u64;
            queue.setup_mut().changes += 1;
            queue.setup_mut().modified_unix_ms = self.unix_ms_of(self.now_ms);
        }

        let old_retention_s = queue.retention_s();
        queue.policy = metadata.policy();
        if queue.retention_s() != old_retention_s {
            self.start_new_retention(queue)?;
        }
        if queue.encrypts() {
            self.globals.encryption_used = true;
            self.effects.encryption_used();
        }

        self.tables.metadata.put(NameKey::of(name), metadata);
        Ok(())
    }

    pub(super) fn save_queue(
        &mut self,
        name: &QueueName,
        mut queue: QueueRecord,
    ) -> Result<(), Fault> {
        queue.assert_consistent();
        self.count_queue(name, &mut queue)?;
        self.schedule_wakeup(name, &mut queue);

        self.effects
            .queue_changed_with_shape(name, queue.claimable_count(), queue.shape());
        self.tables.queues.put(NameKey::of(name), queue);
        Ok(())
    }

    /// Deletes a queue, if it exists, with its subscriptions.
    pub fn remove_queue(&mut self, name: &QueueName) -> Result<(), Fault> {
        let Some(mut queue) = self.tables.queue(name)? else {
            return Ok(());
        };
        self.end_subscriptions(&mut queue, |_| true)?;

        self.add_cost(2);
        self.add_to_project(name, -1, -(queue.body_bytes as i64))?;
        self.uncount_queue(name, &queue)?;

        if queue.setup().document_bytes > 0 {
            self.tables.documents.remove(NameKey::of(name));
        }
        if queue.setup().move_task_bytes > 0 {
            self.tables.move_tasks.remove(NameKey::of(name));
        }

        self.leave_to_sweeps(name, queue)?;
        self.tables.queues.remove(NameKey::of(name));
        self.tables.metadata.remove(NameKey::of(name));
        self.effects
            .queue_changed_with_shape(name, 0, QueueShape::default());
        Ok(())
    }

    /// Ends the subscriptions whose ttl is over. Nobody chose to lose what still waits for them, so
    /// it counts as dropped.
    pub(super) fn expire_subscriptions(
        &mut self,
        queue: &mut QueueRecord,
        until_ms: u64,
    ) -> Result<(), Fault> {
        let is_over = |subscriber: &Subscriber| subscriber.ends_ms <= until_ms;
        if self.has_version_2() {
            for subscriber in queue.subscribers.iter().filter(|one| is_over(one)) {
                let id = SubscriptionId(subscriber.id);
                if let Some(backlog) = self.tables.queue(&id.queue())?
                    && backlog.message_count > 0
                {
                    let totals = self.globals.totals.get_or_insert_default();
                    totals.notifications_dropped += backlog.message_count;
                    self.effects.backlog_expired(id, backlog.message_count);
                }
            }
        }
        self.end_subscriptions(queue, is_over)
    }

    /// Ends the subscriptions that `is_over` picks. What still waits to be delivered goes with
    /// them.
    pub fn end_subscriptions(
        &mut self,
        queue: &mut QueueRecord,
        is_over: impl Fn(&Subscriber) -> bool,
    ) -> Result<(), Fault> {
        let ended = queue.subscribers.extract_if(.., |one| is_over(one));
        for subscriber in ended {
            if self.has_version_2() {
                // Or else one sweep could end the subscriptions of a thousand queues.
                self.spend_work(2);
                self.tables.delivery_statuses.remove([subscriber.id]);
            }
            self.end_trust_of(subscriber.id)?;
            self.tables.subscriptions.remove([subscriber.id]);
            self.remove_queue(&SubscriptionId(subscriber.id).queue())?;
        }
        Ok(())
    }

    /// Empties a queue in constant time, by giving it a new id.
    pub fn discard_contents(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
    ) -> Result<(), Fault> {
        let empty = QueueRecord {
            id: self.next_serial(),
            policy: queue.policy.take(),
            subscribers: std::mem::take(&mut queue.subscribers),
            totals: queue.totals,
            counted_bytes: queue.counted_bytes,
            settings_bytes: queue.settings_bytes,
            owner: queue.owner.clone(),
            server_ttl_s: queue.server_ttl_s,
            setup: queue.setup.take(),
            first_id: if self.has_version_2() {
                queue.birth_serial()
            } else {
                0
            },
            ..QueueRecord::default()
        };
        self.leave_to_sweeps(name, std::mem::replace(queue, empty))
    }

    /// Removing the contents could take minutes, so sweeps do it later, in bounded steps.
    fn leave_to_sweeps(&mut self, name: &QueueName, mut queue: QueueRecord) -> Result<(), Fault> {
        self.cancel_wakeup(&mut queue);
        if queue.is_empty() {
            return Ok(());
        }

        self.count_as_deleted(name, &mut queue)?;
        let key = self.globals.push_deleted_queue();
        self.tables.deleted_queues.insert(key, queue);
        Ok(())
    }
}
