//! What each project stores, and whether it may store more.
//!
//! Version 1 counts the bodies of messages. Version 2 counts everything: each queue works out its
//! size from its counters whenever it is saved, and tells its project the difference. Shared bodies
//! and kept answers can outlive their queue, so they are counted on their own.

use prost::Message as _;

use crate::cost::records_in;
use crate::machine::Step;
use crate::proto::{ProjectRecord, QueueName, QueueRecord};
use crate::table::NameKey;
use crate::{Fault, INTERNAL_PROJECT, Refusal, SubscriptionId, View};

/// What a queue, message, notification, claim or kept answer counts besides its contents: its
/// record and index entries.
pub(crate) const RECORD_BYTES: u64 = 100;
/// Deleting or purging a queue gives its room back at once, but for its shared bodies. Sweeps
/// remove the contents later. Beyond this much, or the quota if that is more, they count again, or
/// a loop of posts and purges could outrun them.
const DELETED_BYTES_FREE: u64 = 64 << 20;
/// What a project's kept answers may take while the disks are below their reserve.
const ANSWER_BYTES_ON_LOW_DISK: u64 = 16 << 20;
/// How many queues a recount reads at a time.
const RECOUNT_BATCH: usize = 64;

impl QueueRecord {
    /// What its messages and claims count.
    fn contents_bytes(&self) -> u64 {
        self.body_bytes - self.shared_body_bytes
            + (self.message_count + self.claim_count) * RECORD_BYTES
    }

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

impl View<'_> {
    /// What counts towards the project's quota, from version 2 on.
    pub fn stored_bytes(&self, project: &str) -> Result<u64, Fault> {
        Ok(self
            .tables
            .projects
            .get(&NameKey::new(project, b""))?
            .map_or(0, |record| record.stored_bytes))
    }
}

impl Step<'_> {
    pub fn project(&self, project: &str) -> Result<ProjectRecord, Fault> {
        Ok(self
            .tables
            .projects
            .get(&NameKey::new(project, b""))?
            .unwrap_or_default())
    }

    /// Why the command may not add `growth` bytes to the project, if it may not. Version 1 refuses
    /// only posts.
    pub fn check_growth(&self, project: &str, growth: u64) -> Result<Option<Refusal>, Fault> {
        let bytes_max = self.quota.bytes_max;
        if growth == 0 || !self.has_version_2() {
            return Ok(None);
        } else if self.must_not_grow {
            return Ok(Some(Refusal::DiskLow));
        } else if bytes_max == 0 {
            return Ok(None);
        }
        let record = self.project(project)?;
        // Until the recount is over, the bodies alone may be the larger figure.
        let live_bytes = record.stored_bytes.max(record.body_bytes);
        let bytes_stored = live_bytes
            + record
                .deleted_bytes
                .saturating_sub(bytes_max.max(DELETED_BYTES_FREE));
        Ok(
            (bytes_stored + growth > bytes_max).then_some(Refusal::TooManyBytes {
                bytes_stored,
                bytes_max,
            }),
        )
    }

    /// The rule of version 1.
    pub fn check_body_bytes(
        &self,
        project: &str,
        bytes_posted: u64,
    ) -> Result<Option<Refusal>, Fault> {
        let bytes_max = self.quota.bytes_max;
        if bytes_max == 0 {
            return Ok(None);
        }
        let bytes_stored = self.project(project)?.body_bytes;
        Ok(
            (bytes_stored + bytes_posted > bytes_max).then_some(Refusal::TooManyBytes {
                bytes_stored,
                bytes_max,
            }),
        )
    }

    /// Why no answer may be kept for claiming a message again, if none may.
    ///
    /// Workers must be able to drain a full project, so the quota itself refuses no claim. But a
    /// loop of claims and releases would add answers without end. They run out by themselves, so
    /// this refusal always passes.
    pub fn check_answer_room(&self, project: &str) -> Result<Option<Refusal>, Fault> {
        let bytes_stored = self.project(project)?.answer_bytes;
        let bytes_max = self.quota.bytes_max;
        Ok(if bytes_max > 0 && bytes_stored > bytes_max {
            Some(Refusal::KeptAnswersOverQuota {
                bytes_stored,
                bytes_max,
            })
        } else {
            (self.must_not_grow && bytes_stored > ANSWER_BYTES_ON_LOW_DISK)
                .then_some(Refusal::DiskLow)
        })
    }

    /// Adds to the number of queues and the bytes of bodies that a queue's project holds.
    pub fn account(&mut self, name: &QueueName, queues: i64, body_bytes: i64) -> Result<(), Fault> {
        if (queues, body_bytes) == (0, 0) {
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

    fn change_project(
        &mut self,
        project: &str,
        change: impl FnOnce(&mut ProjectRecord),
    ) -> Result<(), Fault> {
        let key = NameKey::new(project, b"");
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
        let bytes = bare_queue_bytes(name) + queue.settings_bytes + queue.contents_bytes();
        self.add_stored_bytes(
            queue.owner_or(name),
            bytes as i64 - queue.counted_bytes as i64,
        )?;
        queue.counted_bytes = bytes;
        Ok(())
    }

    /// For a queue that has not been counted before. A subscription counts with the queue of its
    /// notifications.
    fn measure_settings(&mut self, name: &QueueName, queue: &mut QueueRecord) -> Result<(), Fault> {
        let bytes =
            match SubscriptionId::of_queue(name).map(|id| self.tables.subscriptions.get(&[id.0])) {
                Some(subscription) => {
                    let subscription = subscription?.unwrap_or_default();
                    let bytes = subscription.encoded_len();
                    queue.owner = subscription.queue.unwrap_or_default().project;
                    bytes
                }
                None => self
                    .tables
                    .metadata
                    .get(&NameKey::of(name))?
                    .map_or(0, |metadata| metadata.encoded_len()),
            };
        queue.settings_bytes = bytes as u64;
        self.touch(records_in(bytes));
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

    /// Counts the queues that no command has touched since version 2 came on. Says whether all are
    /// done.
    pub fn recount_queues(&mut self) -> Result<bool, Fault> {
        while self.globals.is_recounting {
            let last = self.tables.recounted_to.get(&[])?.unwrap_or_default();
            let from = NameKey::after(&last.project, &last.name);
            let batch = self
                .tables
                .queues
                .scan(from, NameKey::end(), RECOUNT_BATCH)?;
            if batch.is_empty() {
                self.tables.recounted_to.remove([]);
                self.globals.is_recounting = false;
            }
            for (key, mut queue) in batch {
                if self.work_left == 0 {
                    return Ok(false);
                }
                let name = key.queue_name();
                self.count_queue(&name, &mut queue)?;
                self.spend(records_in(queue.settings_bytes as usize));
                self.tables.queues.put(key, queue);
                self.tables.recounted_to.put([], name);
            }
        }
        Ok(true)
    }
}
