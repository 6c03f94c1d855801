//! Making, purging and deleting queues, and changing their metadata.

use prost::Message as _;

use crate::context::ApplyContext;
use crate::metadata::{ENABLE_ENCRYPT_MESSAGES, is_reserved};
use crate::outcome::{Outcome, Refusal};
use crate::proto::{Metadata, MetadataEntry, PatchMetadata, PurgeQueue, QueueName, QueueRecord};
use crate::queue::bare_queue_bytes;
use crate::store::{Fault, NameKey};

impl ApplyContext<'_> {
    pub fn create_queue(&mut self, name: &QueueName, metadata: Metadata) -> Result<Outcome, Fault> {
        if let Some(queue) = self.tables.queue(name)? {
            // An existing queue keeps its metadata, but its caller must not go on believing that it
            // encrypts.
            if !queue.encrypts() && metadata.policy().is_some_and(|policy| policy.encrypt) {
                return Ok(Refusal::ExistsUnencrypted.into());
            }
            return Ok(Outcome::Done);
        }

        if let Some(refusal) = self.check_new_queue(name, metadata.encoded_len())? {
            return Ok(refusal.into());
        }

        self.add_queue(name, metadata, |_, _| {})?;
        Ok(Outcome::QueueCreated)
    }

    /// Why the quota allows no new queue with settings of this size, if it does not.
    pub(super) fn check_new_queue(
        &self,
        name: &QueueName,
        settings_bytes: usize,
    ) -> Result<Option<Refusal>, Fault> {
        let queues_max = self.quota.queues_max;
        if queues_max > 0 && self.tables.project(&name.project)?.queue_count >= queues_max {
            return Ok(Some(Refusal::TooManyQueues { queues_max }));
        }
        self.check_growth(
            &name.project,
            bare_queue_bytes(name) + settings_bytes as u64,
        )
    }

    /// Makes a queue that another command needs, or says why the quota does not allow it.
    pub(super) fn create_if_missing(&mut self, name: &QueueName) -> Result<Option<Refusal>, Fault> {
        match self.create_queue(name, Metadata::default())? {
            Outcome::Refused(refusal) => Ok(Some(refusal)),
            _ => Ok(None),
        }
    }

    pub fn delete_queue(&mut self, name: &QueueName) -> Result<Outcome, Fault> {
        self.remove_queue(name)?;
        Ok(Outcome::Done)
    }

    pub fn purge_queue(&mut self, name: &QueueName, purge: PurgeQueue) -> Result<Outcome, Fault> {
        self.change_queue(name, Outcome::Done, |context, queue| {
            context.end_subscriptions(queue, |_| !purge.spare_subscriptions)?;
            if !purge.spare_messages {
                context.purge_messages(name, queue)?;
            }
            Ok(Outcome::Done)
        })
    }

    /// The purge of SQS, which may not be repeated at once.
    pub fn clear(&mut self, name: &QueueName, pause_s: u32) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchQueue.into(), |context, queue| {
            let pause_ms = u64::from(pause_s) * 1000;
            let cleared_ms = queue.setup().cleared_ms;
            if cleared_ms.is_some_and(|cleared_ms| context.now_ms < cleared_ms + pause_ms) {
                return Ok(Refusal::PurgedRecently.into());
            }

            queue.setup_mut().cleared_ms = Some(context.now_ms);
            context.purge_messages(name, queue)?;
            Ok(Outcome::Done)
        })
    }

    /// Their deduplication ids go with them.
    fn purge_messages(&mut self, name: &QueueName, queue: &mut QueueRecord) -> Result<(), Fault> {
        self.discard_contents(name, queue)?;
        if self.has_version_2() {
            queue.setup_mut().purge_serial = queue.id;
        }
        Ok(())
    }

    pub fn replace_metadata(
        &mut self,
        name: &QueueName,
        mut metadata: Metadata,
    ) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchQueue.into(), |context, queue| {
            if context.has_version_2() {
                context.spare_reserved_keys(name, &mut metadata)?;
            }
            // Version 1 spares only this one.
            if queue.encrypts() && metadata.get(ENABLE_ENCRYPT_MESSAGES).is_none() {
                metadata.entries.push(MetadataEntry {
                    key: ENABLE_ENCRYPT_MESSAGES.into(),
                    value: "true".into(),
                });
            }
            if let Some(refusal) = context.check_metadata_growth(name, queue, &metadata)? {
                return Ok(refusal.into());
            }

            context.set_metadata(name, queue, metadata)?;
            Ok(Outcome::Done)
        })
    }

    /// A client that cannot name reserved keys must not erase them by accident.
    fn spare_reserved_keys(
        &mut self,
        name: &QueueName,
        metadata: &mut Metadata,
    ) -> Result<(), Fault> {
        let stored = self
            .tables
            .metadata
            .get(&NameKey::of(name))?
            .unwrap_or_default();
        self.add_cost(stored.records());

        for entry in stored.entries {
            if is_reserved(&entry.key) && metadata.get(&entry.key).is_none() {
                metadata.entries.push(entry);
            }
        }
        Ok(())
    }

    pub fn patch_metadata(
        &mut self,
        name: &QueueName,
        patch: PatchMetadata,
    ) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchQueue.into(), |context, queue| {
            let stored = context.tables.metadata.get(&NameKey::of(name))?;
            let metadata = stored.unwrap_or_default();
            context.add_cost(metadata.records() + patch.edits.len());

            let metadata = match metadata.patched(patch) {
                Ok(metadata) => metadata,
                Err(refusal) => return Ok(refusal.into()),
            };
            if let Some(refusal) = context.check_metadata_growth(name, queue, &metadata)? {
                return Ok(refusal.into());
            }

            context.set_metadata(name, queue, metadata.clone())?;
            Ok(Outcome::Metadata(metadata))
        })
    }

    fn check_metadata_growth(
        &self,
        name: &QueueName,
        queue: &QueueRecord,
        metadata: &Metadata,
    ) -> Result<Option<Refusal>, Fault> {
        let growth = (metadata.encoded_len() as u64).saturating_sub(queue.settings_bytes);
        self.check_growth(&name.project, growth)
    }
}
