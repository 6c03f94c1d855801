//! Queues' names, settings and move tasks, as SQS shows them.

use super::view::View;
use crate::proto::{MoveTask, Policy, QueueDocuments, QueueName, QueueSettings, Revision};
use crate::store::{Fault, NameKey};

/// All that a `Configure` command can change, and the revision that it must name to do so.
#[derive(Debug, Clone, PartialEq)]
pub struct QueueConfig {
    pub revision: Revision,
    pub settings: QueueSettings,
    pub documents: QueueDocuments,
    /// What the reserved keys of its metadata say.
    pub policy: Policy,
    pub is_from_sqs: bool,
    /// Version 1 kept neither time, so either may be 0.
    pub created_unix_ms: u64,
    pub modified_unix_ms: u64,
}

impl View<'_> {
    /// `None` if there is no such queue.
    pub fn queue_config(&self, name: &QueueName) -> Result<Option<QueueConfig>, Fault> {
        let Some(queue) = self.tables.queue(name)? else {
            return Ok(None);
        };

        let setup = queue.setup();
        let mut documents = QueueDocuments::default();
        if setup.document_bytes > 0 {
            documents = self.tables.documents.require(&NameKey::of(name))?;
        }
        Ok(Some(QueueConfig {
            revision: queue.revision(),
            settings: queue.settings(),
            documents,
            policy: queue.policy.unwrap_or_default(),
            is_from_sqs: setup.is_from_sqs,
            created_unix_ms: setup.created_unix_ms,
            modified_unix_ms: setup.modified_unix_ms,
        }))
    }

    /// The names of a project's queues that begin with `prefix` and come after `after`, in order.
    pub fn queue_names(
        &self,
        project: &str,
        prefix: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<String>, Fault> {
        let from = NameKey::new(project, prefix.as_bytes()).max(NameKey::after(project, after));
        // No UTF-8 text has this byte, so the bound is past every name with the prefix.
        let to = NameKey::new(project, &[prefix.as_bytes(), &[0xff]].concat());

        let found = self.tables.queues.scan(from, to, limit)?.into_iter();
        Ok(found.map(|(key, _)| key.queue_name().name).collect())
    }

    /// The names of a project's queues that come after `after`, in order, each with that of its
    /// dead-letter queue.
    pub fn dead_letter_queues(
        &self,
        project: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<(String, Option<String>)>, Fault> {
        let from = NameKey::after(project, after);
        // No UTF-8 text has this byte, so the bound is past every name.
        let to = NameKey::new(project, &[0xff]);

        let mut found = Vec::new();
        for (key, queue) in self.tables.queues.scan(from, to, limit)? {
            let target = queue.policy.and_then(|policy| policy.dead_letter_queue);
            found.push((key.queue_name().name, target));
        }
        Ok(found)
    }

    /// The last few, newest first. `None` if there is no such queue.
    pub fn move_tasks(&self, name: &QueueName) -> Result<Option<Vec<MoveTask>>, Fault> {
        if self.tables.queue(name)?.is_none() {
            return Ok(None);
        }
        let stored = self.tables.move_tasks.get(&NameKey::of(name))?;
        Ok(Some(stored.unwrap_or_default().tasks))
    }
}
