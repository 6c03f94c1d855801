//! Queues and their metadata.

use quorate_cluster::Charged;
use quorate_state_machine::metadata::DEAD_LETTER_QUEUE;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    CreateQueue, DeleteQueue, Metadata, MetadataEdit, PatchMetadata, PurgeQueue, ReplaceMetadata,
};
use quorate_state_machine::{Outcome, Refusal, Stats};

use crate::caller::{Caller, refused};
use crate::error::{Error, Result};
use crate::metadata::named_queue;
use crate::names::{NameRule, Queue};
use crate::operation::Operation;

impl Caller<'_> {
    /// Whether the queue is new. One that exists keeps its metadata.
    pub async fn create_queue(&self, queue: &Queue, metadata: Option<Metadata>) -> Result<bool> {
        self.begin_on(queue, Operation::CreateQueue)?;
        if let Some(metadata) = &metadata {
            self.check_metadata(metadata).await?;
        }

        let outcome = self
            .execute(queue, Action::CreateQueue(CreateQueue { metadata }))
            .await?;
        Ok(outcome == Outcome::QueueCreated)
    }

    /// A queue that does not exist counts as deleted.
    pub async fn delete_queue(&self, queue: &Queue) -> Result<()> {
        self.begin_on(queue, Operation::DeleteQueue)?;
        self.execute(queue, Action::DeleteQueue(DeleteQueue {}))
            .await
            .map(drop)
    }

    pub async fn purge_queue(&self, queue: &Queue, purge: PurgeQueue) -> Result<()> {
        self.begin_on(queue, Operation::PurgeQueue)?;
        self.execute(queue, Action::PurgeQueue(purge))
            .await
            .map(drop)
    }

    pub async fn queue_exists(&self, queue: &Queue) -> Result<bool> {
        self.begin_on(queue, Operation::QueueExists)?;
        let name = queue.0.clone();
        let summary = self.node.read(move |view| view.summary(&name)).await?;
        Ok(summary.is_some())
    }

    /// Fails if there is no such queue.
    pub async fn require_queue(&self, queue: &Queue) -> Result<()> {
        if self.queue_exists(queue).await? {
            return Ok(());
        }
        Err(refused(Refusal::NoSuchQueue, queue))
    }

    /// `None` if there is no such queue.
    pub async fn queue_stats(&self, queue: &Queue) -> Result<Option<Stats>> {
        self.begin_on(queue, Operation::QueueStats)?;
        Ok(self
            .node
            .read_queue(&queue.0, |queue| queue.stats())
            .await?)
    }

    /// `None` if there is no such queue.
    pub async fn get_metadata(&self, queue: &Queue) -> Result<Charged<Option<Metadata>>> {
        self.begin_on(queue, Operation::GetMetadata)?;
        let name = queue.0.clone();
        Ok(self
            .node
            .read_charged(self.account(), move |view| view.metadata(&name))
            .await?)
    }

    pub async fn replace_metadata(&self, queue: &Queue, metadata: Metadata) -> Result<()> {
        self.begin_on(queue, Operation::ReplaceMetadata)?;
        self.check_metadata(&metadata).await?;

        let replace = ReplaceMetadata {
            metadata: Some(metadata),
        };
        self.execute(queue, Action::ReplaceMetadata(replace))
            .await
            .map(drop)
    }

    /// Makes all of the edits or none, and gives the metadata that results.
    pub async fn patch_metadata(
        &self,
        queue: &Queue,
        edits: Vec<MetadataEdit>,
    ) -> Result<Metadata> {
        self.begin_on(queue, Operation::PatchMetadata)?;
        let mut target = None;
        for edit in &edits {
            if let Some(value) = &edit.value {
                self.check_metadata_entry(&edit.key, value)?;
                target = named_queue(&edit.key, value)?.or(target);
            }
        }
        self.check_dead_letter_name(target).await?;
        self.wait_for_reply_budget().await?;

        let patch = PatchMetadata {
            edits,
            bytes_max: self.limits().max_metadata_bytes.into(),
        };
        match self.execute(queue, Action::PatchMetadata(patch)).await? {
            Outcome::Metadata(metadata) => Ok(metadata),
            other => Err(Error::unexpected(&other)),
        }
    }

    async fn check_metadata(&self, metadata: &Metadata) -> Result<()> {
        let mut target = None;
        for entry in &metadata.entries {
            self.check_metadata_entry(&entry.key, &entry.value)?;
            target = named_queue(&entry.key, &entry.value)?.or(target);
        }
        self.check_dead_letter_name(target).await
    }

    /// It can cost a read, so a request has only its last name checked, which is the one that stays.
    async fn check_dead_letter_name(&self, name: Option<String>) -> Result<()> {
        let Some(name) = name else {
            return Ok(());
        };
        self.check_reachable(DEAD_LETTER_QUEUE, &name, NameRule::WithDots)
            .await
    }
}
