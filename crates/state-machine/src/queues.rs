//! Making, changing and deleting queues.

use crate::machine::Step;
use crate::metadata::ENABLE_ENCRYPT_MESSAGES;
use crate::proto::{Metadata, MetadataEntry, PatchMetadata, ProjectRecord, PurgeQueue, QueueName, QueueRecord};
use crate::table::NameKey;
use crate::{Fault, INTERNAL_PROJECT, Outcome, Refusal};

impl QueueRecord {
    pub(crate) fn encrypts(&self) -> bool {
        self.policy.as_ref().is_some_and(|policy| policy.encrypt)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.message_count == 0 && self.claim_count == 0
    }
}

impl Step<'_> {
    pub fn create_queue(&mut self, name: &QueueName, metadata: Metadata) -> Result<Outcome, Fault> {
        if let Some(queue) = self.load_queue(name)? {
            // An existing queue keeps its metadata, but its caller must not go on believing that it encrypts.
            let is_misled = !queue.encrypts() && metadata.policy().is_some_and(|policy| policy.encrypt);
            return Ok(if is_misled { Refusal::ExistsUnencrypted.into() } else { Outcome::Done });
        }
        let queues_max = self.quota.queues_max;
        if queues_max > 0 && self.project(name)?.queue_count >= queues_max {
            return Ok(Refusal::TooManyQueues { queues_max }.into());
        }
        self.add_queue(name, metadata).map(|()| Outcome::QueueCreated)
    }

    /// For a queue that the server itself needs, so no quota applies.
    pub fn ensure_queue(&mut self, name: &QueueName) -> Result<(), Fault> {
        if self.load_queue(name)?.is_some() { Ok(()) } else { self.add_queue(name, Metadata::default()) }
    }

    fn add_queue(&mut self, name: &QueueName, metadata: Metadata) -> Result<(), Fault> {
        self.account(name, 1, 0)?;
        let mut queue = QueueRecord { id: self.next_serial(), ..QueueRecord::default() };
        self.set_metadata(name, &mut queue, metadata);
        self.save_queue(name, queue);
        Ok(())
    }

    pub fn delete_queue(&mut self, name: &QueueName) -> Result<Outcome, Fault> {
        if let Some(mut queue) = self.load_queue(name)? {
            self.end_subscriptions(&mut queue, |_| true)?;
            self.account(name, -1, -(queue.body_bytes as i64))?;
            self.bury(queue);
            self.tables.queues.remove(NameKey::of(name));
            self.tables.metadata.remove(NameKey::of(name));
            self.effects.queue_changed(name, 0);
        }
        Ok(Outcome::Done)
    }

    pub fn purge_queue(&mut self, name: &QueueName, purge: PurgeQueue) -> Result<Outcome, Fault> {
        self.change_queue(name, Outcome::Done, |step, queue| {
            step.end_subscriptions(queue, |_| !purge.spare_subscriptions)?;
            if !purge.spare_messages {
                let (policy, subscribers) = (queue.policy.take(), std::mem::take(&mut queue.subscribers));
                let empty = QueueRecord {
                    id: step.next_serial(),
                    policy,
                    subscribers,
                    totals: queue.totals,
                    ..QueueRecord::default()
                };
                step.bury(std::mem::replace(queue, empty));
            }
            Ok(Outcome::Done)
        })
    }

    pub fn replace_metadata(&mut self, name: &QueueName, mut metadata: Metadata) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchQueue.into(), |step, queue| {
            // A client that cannot name reserved keys must not turn encryption off by accident.
            if queue.encrypts() && metadata.get(ENABLE_ENCRYPT_MESSAGES).is_none() {
                metadata.entries.push(MetadataEntry { key: ENABLE_ENCRYPT_MESSAGES.into(), value: "true".into() });
            }
            step.set_metadata(name, queue, metadata);
            Ok(Outcome::Done)
        })
    }

    pub fn patch_metadata(&mut self, name: &QueueName, patch: PatchMetadata) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchQueue.into(), |step, queue| {
            let metadata = step.tables.metadata.get(&NameKey::of(name))?.unwrap_or_default();
            Ok(match metadata.patched(patch) {
                Ok(metadata) => {
                    step.set_metadata(name, queue, metadata.clone());
                    Outcome::Metadata(metadata)
                }
                Err(refusal) => refusal.into(),
            })
        })
    }

    fn set_metadata(&mut self, name: &QueueName, queue: &mut QueueRecord, metadata: Metadata) {
        queue.policy = metadata.policy();
        if queue.encrypts() {
            self.globals.encryption_used = true;
            self.effects.encryption_used();
        }
        self.tables.metadata.put(NameKey::of(name), metadata);
    }

    /// Runs `change` on a queue and saves it, or answers `if_missing`. Due timers run first, so that a read
    /// never sees a change together with something that had expired before it.
    pub fn change_queue(
        &mut self,
        name: &QueueName,
        if_missing: Outcome,
        change: impl FnOnce(&mut Self, &mut QueueRecord) -> Result<Outcome, Fault>,
    ) -> Result<Outcome, Fault> {
        let Some(mut queue) = self.load_queue(name)? else { return Ok(if_missing) };
        let bytes_before = queue.body_bytes;
        self.run_timers(&mut queue, self.now_ms)?;
        // The change may judge the project's bytes against its quota.
        self.account(name, 0, queue.body_bytes as i64 - bytes_before as i64)?;
        let bytes_before = queue.body_bytes;
        let outcome = change(self, &mut queue)?;
        self.account(name, 0, queue.body_bytes as i64 - bytes_before as i64)?;
        self.save_queue(name, queue);
        Ok(outcome)
    }

    pub fn load_queue(&self, name: &QueueName) -> Result<Option<QueueRecord>, Fault> {
        self.tables.queues.get(&NameKey::of(name))
    }

    fn save_queue(&mut self, name: &QueueName, mut queue: QueueRecord) {
        self.schedule_wakeup(name, &mut queue);
        self.effects.queue_changed(name, queue.claimable_count());
        self.tables.queues.put(NameKey::of(name), queue);
    }

    /// Leaves a queue's contents to later sweeps, so that a delete or a purge takes constant time.
    fn bury(&mut self, mut queue: QueueRecord) {
        self.cancel_wakeup(&mut queue);
        if !queue.is_empty() {
            self.tables.graves.insert([self.globals.graves_dug], queue);
            self.globals.graves_dug += 1;
        }
    }

    pub fn project(&self, name: &QueueName) -> Result<ProjectRecord, Fault> {
        Ok(self.tables.projects.get(&NameKey::new(&name.project, b""))?.unwrap_or_default())
    }

    /// Adds to what a queue's project holds.
    fn account(&mut self, name: &QueueName, queues: i64, bytes: i64) -> Result<(), Fault> {
        if (queues, bytes) == (0, 0) {
            return Ok(());
        }
        if name.project != INTERNAL_PROJECT {
            self.globals.queue_count = self.globals.queue_count.saturating_add_signed(queues);
        }
        let (key, mut record) = (NameKey::new(&name.project, b""), self.project(name)?);
        record.queue_count = record.queue_count.saturating_add_signed(queues);
        record.body_bytes = record.body_bytes.saturating_add_signed(bytes);
        match record.queue_count {
            0 => self.tables.projects.remove(key),
            _ => self.tables.projects.put(key, record),
        }
        Ok(())
    }
}
