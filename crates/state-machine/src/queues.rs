//! Making, changing and deleting queues.

use prost::Message as _;

use crate::machine::Step;
use crate::metadata::ENABLE_ENCRYPT_MESSAGES;
use crate::proto::{Metadata, MetadataEntry, PatchMetadata, PurgeQueue, QueueName, QueueRecord};
use crate::quota::bare_queue_bytes;
use crate::table::NameKey;
use crate::{Fault, Outcome, Refusal};

/// A queue's record holds its subscribers, and is read and written whole. This many cost as much as
/// another record.
const SUBSCRIBERS_PER_RECORD: usize = 16;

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
            // An existing queue keeps its metadata, but its caller must not go on believing that it
            // encrypts.
            let is_misled =
                !queue.encrypts() && metadata.policy().is_some_and(|policy| policy.encrypt);
            return Ok(if is_misled {
                Refusal::ExistsUnencrypted.into()
            } else {
                Outcome::Done
            });
        }
        let queues_max = self.quota.queues_max;
        if queues_max > 0 && self.project(&name.project)?.queue_count >= queues_max {
            return Ok(Refusal::TooManyQueues { queues_max }.into());
        }
        if let Some(refusal) = self.check_growth(
            &name.project,
            bare_queue_bytes(name) + metadata.encoded_len() as u64,
        )? {
            return Ok(refusal.into());
        }
        self.add_queue(name, metadata)
            .map(|()| Outcome::QueueCreated)
    }

    /// For a queue that the server itself needs, so no quota applies.
    pub fn ensure_queue(&mut self, name: &QueueName) -> Result<(), Fault> {
        if self.load_queue(name)?.is_some() {
            Ok(())
        } else {
            self.add_queue(name, Metadata::default())
        }
    }

    fn add_queue(&mut self, name: &QueueName, metadata: Metadata) -> Result<(), Fault> {
        self.account(name, 1, 0)?;
        let mut queue = QueueRecord {
            id: self.next_serial(),
            ..QueueRecord::default()
        };
        self.set_metadata(name, &mut queue, metadata);
        self.save_queue(name, queue)
    }

    pub fn delete_queue(&mut self, name: &QueueName) -> Result<Outcome, Fault> {
        if let Some(mut queue) = self.load_queue(name)? {
            self.end_subscriptions(&mut queue, |_| true)?;
            self.touch(2);
            self.account(name, -1, -(queue.body_bytes as i64))?;
            self.uncount_queue(name, &queue)?;
            self.bury(name, queue)?;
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
                step.discard_contents(name, queue)?;
            }
            Ok(Outcome::Done)
        })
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
            ..QueueRecord::default()
        };
        self.bury(name, std::mem::replace(queue, empty))
    }

    pub fn replace_metadata(
        &mut self,
        name: &QueueName,
        mut metadata: Metadata,
    ) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchQueue.into(), |step, queue| {
            // A client that cannot name reserved keys must not turn encryption off by accident.
            if queue.encrypts() && metadata.get(ENABLE_ENCRYPT_MESSAGES).is_none() {
                metadata.entries.push(MetadataEntry {
                    key: ENABLE_ENCRYPT_MESSAGES.into(),
                    value: "true".into(),
                });
            }
            if let Some(refusal) = step.check_metadata_growth(name, queue, &metadata)? {
                return Ok(refusal.into());
            }
            step.set_metadata(name, queue, metadata);
            Ok(Outcome::Done)
        })
    }

    pub fn patch_metadata(
        &mut self,
        name: &QueueName,
        patch: PatchMetadata,
    ) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchQueue.into(), |step, queue| {
            let metadata = step
                .tables
                .metadata
                .get(&NameKey::of(name))?
                .unwrap_or_default();
            step.touch(metadata.records() + patch.edits.len());
            let metadata = match metadata.patched(patch) {
                Ok(metadata) => metadata,
                Err(refusal) => return Ok(refusal.into()),
            };
            if let Some(refusal) = step.check_metadata_growth(name, queue, &metadata)? {
                return Ok(refusal.into());
            }
            step.set_metadata(name, queue, metadata.clone());
            Ok(Outcome::Metadata(metadata))
        })
    }

    fn check_metadata_growth(
        &self,
        name: &QueueName,
        queue: &QueueRecord,
        metadata: &Metadata,
    ) -> Result<Option<Refusal>, Fault> {
        self.check_growth(
            &name.project,
            (metadata.encoded_len() as u64).saturating_sub(queue.settings_bytes),
        )
    }

    fn set_metadata(&mut self, name: &QueueName, queue: &mut QueueRecord, metadata: Metadata) {
        self.touch(metadata.records());
        if self.has_version_2() {
            queue.settings_bytes = metadata.encoded_len() as u64;
        }
        queue.policy = metadata.policy();
        if queue.encrypts() {
            self.globals.encryption_used = true;
            self.effects.encryption_used();
        }
        self.tables.metadata.put(NameKey::of(name), metadata);
    }

    /// Runs `change` on a queue and saves it, or answers `if_missing`. Due timers run first, so
    /// that a read never sees a change together with something that had expired before it.
    pub fn change_queue(
        &mut self,
        name: &QueueName,
        if_missing: Outcome,
        change: impl FnOnce(&mut Self, &mut QueueRecord) -> Result<Outcome, Fault>,
    ) -> Result<Outcome, Fault> {
        let Some(mut queue) = self.load_queue(name)? else {
            return Ok(if_missing);
        };
        self.touch(1 + queue.subscribers.len() / SUBSCRIBERS_PER_RECORD);

        let bytes_before = queue.body_bytes;
        self.catch_up(name, &mut queue)?;
        // The change may judge the project's bytes against its quota.
        self.account(name, 0, queue.body_bytes as i64 - bytes_before as i64)?;
        self.count_queue(name, &mut queue)?;

        let bytes_before = queue.body_bytes;
        let outcome = change(self, &mut queue)?;
        self.account(name, 0, queue.body_bytes as i64 - bytes_before as i64)?;
        self.save_queue(name, queue)?;
        Ok(outcome)
    }

    pub fn load_queue(&self, name: &QueueName) -> Result<Option<QueueRecord>, Fault> {
        self.tables.queues.get(&NameKey::of(name))
    }

    fn save_queue(&mut self, name: &QueueName, mut queue: QueueRecord) -> Result<(), Fault> {
        queue.assert_consistent();
        self.count_queue(name, &mut queue)?;
        self.schedule_wakeup(name, &mut queue);
        self.effects
            .queue_saved(name, queue.claimable_count(), queue.shape());
        self.tables.queues.put(NameKey::of(name), queue);
        Ok(())
    }

    /// Leaves a queue's contents to later sweeps, so that a delete or a purge takes constant time.
    fn bury(&mut self, name: &QueueName, mut queue: QueueRecord) -> Result<(), Fault> {
        self.cancel_wakeup(&mut queue);
        if !queue.is_empty() {
            self.count_as_deleted(name, &mut queue)?;
            self.tables.graves.insert([self.globals.graves_dug], queue);
            self.globals.graves_dug += 1;
        }
        Ok(())
    }
}
