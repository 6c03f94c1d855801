//! What each project stores, and whether it may store more.
//!
//! Version 1 counts the bodies of messages. Version 2 counts everything: each queue works out its
//! size from its counters whenever it is saved, and tells its project the difference. Shared bodies
//! and kept answers can outlive their queue, so they are counted on their own.

use prost::Message as _;

use crate::context::ApplyContext;
use crate::cost::records_in;
use crate::ids::{INTERNAL_PROJECT, SubscriptionId};
use crate::outcome::Refusal;
use crate::proto::{ProjectRecord, QueueName, QueueRecord};
use crate::store::{Fault, NameKey};

/// What a queue, message, notification, claim or kept answer counts besides its contents: its
/// record and index entries.
pub(crate) const RECORD_BYTES: u64 = 100;
/// Deleting or purging a queue gives its quota back at once, but for its shared bodies. Sweeps
/// remove the contents later. Beyond this much, or the quota if that is more, they count again, or
/// a loop of posts and purges could outrun them.
const DELETED_BYTES_UNCOUNTED: u64 = 64 << 20;
/// What a project's kept answers may take while the disks are below their reserve.
const ANSWER_BYTES_ON_LOW_DISK: u64 = 16 << 20;

impl QueueRecord {
    /// What its messages and claims count.
    fn contents_bytes(&self) -> u64 {
        let own_body_bytes = self.body_bytes - self.shared_body_bytes;
        let records = self.message_count + self.live_claims();
        own_body_bytes + self.error_bytes + records * RECORD_BYTES
    }

    /// The project that it counts towards.
    fn owner_or<'a>(&'a self, name: &'a QueueName) -> &'a str {
        if self.owner.is_empty() {
            &name.project
        } else {
            &self.owner
        }
    }
}

/// What a queue counts while it is empty and has no metadata.
pub(crate) fn bare_queue_bytes(name: &QueueName) -> u64 {
    RECORD_BYTES + (name.project.len() + name.name.len()) as u64
}

fn add_signed(count: &mut u64, change: i64) {
    *count = count
        .checked_add_signed(change)
        .expect("a project gives back no more than it was charged");
}

/// Whether a project may store more.
impl ApplyContext<'_> {
    /// Why the command may not add `growth` bytes to the project, if it may not. Version 1 refuses
    /// only posts.
    pub fn check_growth(&self, project: &str, growth: u64) -> Result<Option<Refusal>, Fault> {
        if growth == 0 || !self.has_version_2() {
            return Ok(None);
        }
        if self.must_not_grow {
            return Ok(Some(Refusal::DiskLow));
        }
        if self.quota.bytes_max == 0 {
            return Ok(None);
        }

        let record = self.tables.project(project)?;
        // Until the recount is over, the bodies alone may be the larger figure.
        let live_bytes = record.stored_bytes.max(record.body_bytes);
        let uncounted_bytes = self.quota.bytes_max.max(DELETED_BYTES_UNCOUNTED);
        let deleted_bytes = record.deleted_bytes.saturating_sub(uncounted_bytes);
        Ok(self.check_bytes_max(live_bytes + deleted_bytes, growth))
    }

    /// The rule of version 1.
    pub fn check_body_bytes(
        &self,
        project: &str,
        bytes_posted: u64,
    ) -> Result<Option<Refusal>, Fault> {
        if self.quota.bytes_max == 0 {
            return Ok(None);
        }

        let bytes_stored = self.tables.project(project)?.body_bytes;
        Ok(self.check_bytes_max(bytes_stored, bytes_posted))
    }

    fn check_bytes_max(&self, bytes_stored: u64, growth: u64) -> Option<Refusal> {
        let bytes_max = self.quota.bytes_max;
        (bytes_stored + growth > bytes_max).then_some(Refusal::TooManyBytes {
            bytes_stored,
            bytes_max,
        })
    }

    /// Why no answer may be kept for claiming a message again, if none may.
    ///
    /// Workers must be able to drain a full project, so the quota itself refuses no claim. But a
    /// loop of claims and releases would add answers without end. They run out by themselves, so
    /// this refusal always passes.
    pub fn check_answer_quota(&self, project: &str) -> Result<Option<Refusal>, Fault> {
        let bytes_stored = self.tables.project(project)?.answer_bytes;
        let bytes_max = self.quota.bytes_max;
        if bytes_max > 0 && bytes_stored > bytes_max {
            return Ok(Some(Refusal::KeptAnswersOverQuota {
                bytes_stored,
                bytes_max,
            }));
        }

        let strains_disk = self.must_not_grow && bytes_stored > ANSWER_BYTES_ON_LOW_DISK;
        Ok(strains_disk.then_some(Refusal::DiskLow))
    }
}

/// Keeping the counts.
impl ApplyContext<'_> {
    /// Adds to the number of queues and the bytes of bodies that a queue's project holds.
    pub fn add_to_project(
        &mut self,
        name: &QueueName,
        queues: i64,
        body_bytes: i64,
    ) -> Result<(), Fault> {
        if queues == 0 && body_bytes == 0 {
            return Ok(());
        }

        if name.project != INTERNAL_PROJECT {
            add_signed(&mut self.globals.queue_count, queues);
        }
        self.change_project(&name.project, |record| {
            add_signed(&mut record.queue_count, queues);
            add_signed(&mut record.body_bytes, body_bytes);
        })
    }

    pub fn add_stored_bytes(&mut self, project: &str, bytes: i64) -> Result<(), Fault> {
        if bytes == 0 {
            return Ok(());
        }
        self.change_project(project, |record| {
            add_signed(&mut record.stored_bytes, bytes)
        })
    }

    pub fn add_answer_bytes(&mut self, project: &str, bytes: i64) -> Result<(), Fault> {
        self.change_project(project, |record| {
            add_signed(&mut record.stored_bytes, bytes);
            add_signed(&mut record.answer_bytes, bytes);
        })
    }

    /// A project has a record only while it holds something.
    fn change_project(
        &mut self,
        project: &str,
        change: impl FnOnce(&mut ProjectRecord),
    ) -> Result<(), Fault> {
        let key = NameKey::of_project(project);
        let mut record = self.tables.projects.get(&key)?.unwrap_or_default();
        change(&mut record);

        if record.queue_count == 0 && record.stored_bytes == 0 && record.deleted_bytes == 0 {
            assert_eq!(
                record,
                ProjectRecord::default(),
                "a project without queues still counts their contents"
            );
            self.tables.projects.remove(key);
        } else {
            self.tables.projects.put(key, record);
        }
        Ok(())
    }

    /// Brings the project's count up to date with the queue. The caller saves the queue.
    pub fn count_queue(&mut self, name: &QueueName, queue: &mut QueueRecord) -> Result<(), Fault> {
        if !self.has_version_2() {
            return Ok(());
        }
        if queue.counted_bytes == 0 {
            self.measure_settings(name, queue)?;
        }

        let setup = queue.setup();
        let own_bytes = queue.settings_bytes + setup.document_bytes + setup.move_task_bytes;
        let bytes = bare_queue_bytes(name) + own_bytes + queue.contents_bytes();
        let growth = bytes as i64 - queue.counted_bytes as i64;
        self.add_stored_bytes(queue.owner_or(name), growth)?;
        queue.counted_bytes = bytes;
        Ok(())
    }

    /// For a queue that has not been counted before. A subscription counts with the queue of its
    /// notifications.
    fn measure_settings(&mut self, name: &QueueName, queue: &mut QueueRecord) -> Result<(), Fault> {
        let bytes = if let Some(id) = SubscriptionId::of_queue(name) {
            let subscription = self.tables.subscriptions.get(&[id.0])?.unwrap_or_default();
            let bytes = subscription.encoded_len();
            queue.owner = subscription.queue.unwrap_or_default().project;
            bytes
        } else {
            let metadata = self.tables.metadata.get(&NameKey::of(name))?;
            metadata.map_or(0, |metadata| metadata.encoded_len())
        };

        queue.settings_bytes = bytes as u64;
        self.add_cost(records_in(bytes));
        Ok(())
    }

    /// For a queue that is being deleted.
    pub fn uncount_queue(&mut self, name: &QueueName, queue: &QueueRecord) -> Result<(), Fault> {
        self.add_stored_bytes(queue.owner_or(name), -(queue.counted_bytes as i64))
    }

    /// For contents that are left to the sweeps.
    pub fn count_as_deleted(
        &mut self,
        name: &QueueName,
        contents: &mut QueueRecord,
    ) -> Result<(), Fault> {
        if !self.has_version_2() {
            return Ok(());
        }

        contents.owner = contents.owner_or(name).to_owned();
        contents.counted_bytes = contents.contents_bytes();
        self.change_project(&contents.owner, |record| {
            record.deleted_bytes += contents.counted_bytes
        })
    }

    /// For such contents, once the last of them has gone.
    pub fn uncount_deleted(&mut self, contents: &QueueRecord) -> Result<(), Fault> {
        if contents.counted_bytes == 0 {
            return Ok(());
        }
        self.change_project(&contents.owner, |record| {
            record.deleted_bytes -= contents.counted_bytes
        })
    }
}
