//! Making, describing, changing, clearing and deleting a queue.
//!
//! Unlike REST's operations, all but the first refuse a queue that does not exist.

use quorate_cluster::Charged;
use quorate_state_machine::proto::Clear;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::{QueueConfig, Refusal};

use super::command;
use super::rewrite::Conflicts;
use super::tags::{Tags, check_tags};
use super::values::{SettingChanges, SettingValues};
use crate::caller::{Caller, refused};
use crate::error::Result;
use crate::names::Queue;
use crate::operation::Operation;
use crate::queue_problem::QueueProblem;

/// How long after a queue was cleared it refuses to be cleared again.
const PURGE_PAUSE_S: u32 = 60;

pub struct QueueDescription {
    pub settings: SettingValues,
    pub created_unix_ms: u64,
    pub modified_unix_ms: u64,
}

/// Each of a queue's messages is in exactly one of these.
#[derive(Debug, Clone, Copy, Default)]
pub struct MessageCounts {
    pub visible: u64,
    /// Hidden by a receive, or held by a claim.
    pub in_flight: u64,
    pub delayed: u64,
}

impl Caller<'_> {
    /// Makes the queue, unless it exists. One that exists is never changed, not even its tags, and
    /// must have every setting that is given.
    pub async fn declare_queue(
        &self,
        queue: &Queue,
        settings: &SettingChanges,
        tags: &Tags,
    ) -> Result<()> {
        self.begin_on(queue, Operation::DeclareQueue)?;
        settings.check(queue, self.limits(), &self.service.keys.keyring)?;
        check_tags(queue, tags)?;

        let mut conflicts = Conflicts::default();
        loop {
            if let Some(config) = self.find_config(queue).await? {
                let now = SettingValues::of(queue, &config.value, self.limits());
                return match settings.first_difference(&now) {
                    Some(setting) => Err(QueueProblem::ExistsWithOther(setting).into()),
                    None => Ok(()),
                };
            }

            if let Some(Some(rule)) = &settings.dead_letter_rule {
                self.check_dead_letter_queue(queue, rule).await?;
            }
            let create = command::to_create(queue, settings, tags, self.limits());
            if self.try_configure(queue, create).await? {
                return Ok(());
            }
            conflicts.pause(queue).await?;
        }
    }

    pub async fn describe_queue(&self, queue: &Queue) -> Result<Charged<QueueDescription>> {
        self.begin_on(queue, Operation::FindQueues)?;

        let describe = |config: QueueConfig| QueueDescription {
            settings: SettingValues::of(queue, &config, self.limits()),
            created_unix_ms: config.created_unix_ms,
            modified_unix_ms: config.modified_unix_ms,
        };
        Ok(self.read_config(queue).await?.map(describe))
    }

    /// Exact, so it may have to wait for the queue's timers to run.
    pub async fn count_messages(&self, queue: &Queue) -> Result<MessageCounts> {
        self.begin_on(queue, Operation::FindQueues)?;

        let stats = self.node.read_queue(&queue.0, |queue| queue.stats());
        let stats = stats.await?;
        let stats = stats.ok_or_else(|| refused(Refusal::NoSuchQueue, queue))?;
        Ok(MessageCounts {
            visible: stats.total - stats.claimed - stats.delayed,
            in_flight: stats.claimed,
            delayed: stats.delayed,
        })
    }

    /// Makes all of the changes or none.
    pub async fn change_settings(&self, queue: &Queue, changes: &SettingChanges) -> Result<()> {
        self.begin_on(queue, Operation::PatchMetadata)?;
        self.require_queue(queue).await?;

        changes.check(queue, self.limits(), &self.service.keys.keyring)?;
        if let Some(Some(rule)) = &changes.dead_letter_rule {
            self.check_dead_letter_queue(queue, rule).await?;
        }

        let change = |config| Ok(command::to_change(queue, changes, config, self.limits()));
        self.rewrite(queue, change).await
    }

    /// Removes every message, and forgets the ids that sends are deduplicated by.
    pub async fn clear_queue(&self, queue: &Queue) -> Result<()> {
        self.begin_on(queue, Operation::PurgeQueue)?;

        let clear = Clear {
            pause_s: PURGE_PAUSE_S,
        };
        self.execute(queue, Action::Clear(clear)).await.map(drop)
    }

    /// Two calls at the same moment may both succeed.
    pub async fn delete_existing_queue(&self, queue: &Queue) -> Result<()> {
        self.begin_on(queue, Operation::DeleteQueue)?;
        self.require_queue(queue).await?;
        self.delete_queue(queue).await
    }
}
