//! The figures of many queues or projects, a batch at a time. No index keeps them in any order but
//! that of their keys, so sorting is left to the caller, off the state thread.

use super::summary::Summary;
use super::view::View;
use crate::proto::{ProjectRecord, QueueRecord};
use crate::store::{Fault, NameKey};

/// What queues can be sorted by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SortKey {
    Name,
    Total,
    Free,
    Claimed,
    Delayed,
    Bytes,
    OldestAge,
    Posted,
    Deleted,
    Expired,
    DeadLettered,
}

#[derive(Debug, Clone, PartialEq)]
pub struct QueueRow {
    pub name: String,
    /// It has the oldest age only if that is the sort key, since that takes further reads.
    pub summary: Summary,
    pub dead_letter_queue: Option<String>,
    /// Orders as the sort key does, and is 0 for the name. It does not change as time passes, so a
    /// marker can hold it.
    pub sort_value: u64,
}

#[derive(Debug, Default, PartialEq)]
pub struct QueueBatch {
    pub rows: Vec<QueueRow>,
    /// The last queue looked at, if there may be more.
    pub resume_after: Option<String>,
    pub project_queue_count: u64,
}

/// Projects whose ids have one length, in order.
#[derive(Debug, Default, PartialEq)]
pub struct ProjectBatch {
    pub projects: Vec<(String, ProjectRecord)>,
    /// The next length that an id may have.
    pub next_id_bytes: Option<usize>,
}

impl View<'_> {
    /// Looks at the `limit` queues after `after`, and gives those whose names are wanted.
    pub fn queue_rows(
        &self,
        project: &str,
        after: &str,
        limit: usize,
        sort_key: SortKey,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<QueueBatch, Fault> {
        let from = NameKey::after(project, after);
        // No UTF-8 text has this byte, so the bound is past every name.
        let to = NameKey::new(project, &[0xff]);
        let queues = self.tables.queues.scan(from, to, limit)?;

        let last = queues.last().filter(|_| queues.len() == limit);
        let mut batch = QueueBatch {
            rows: Vec::new(),
            resume_after: last.map(|(key, _)| key.queue_name().name),
            project_queue_count: self.tables.project(project)?.queue_count,
        };
        for (key, queue) in queues {
            let name = key.queue_name().name;
            if is_wanted(&name) {
                batch.rows.push(self.queue_row(name, queue, sort_key)?);
            }
        }
        Ok(batch)
    }

    fn queue_row(
        &self,
        name: String,
        queue: QueueRecord,
        sort_key: SortKey,
    ) -> Result<QueueRow, Fault> {
        let mut summary = Summary::without_age(&queue);
        let sort_value = match sort_key {
            SortKey::Name => 0,
            SortKey::Total => queue.message_count,
            SortKey::Free => summary.free,
            SortKey::Claimed => summary.claimed,
            SortKey::Delayed => summary.delayed,
            SortKey::Bytes => summary.body_bytes,
            SortKey::Posted => summary.totals.posted,
            SortKey::Deleted => summary.totals.deleted,
            SortKey::Expired => summary.totals.expired,
            SortKey::DeadLettered => summary.totals.dead_lettered,
            SortKey::OldestAge => {
                let life_from_ms = self.oldest_life_from_ms(&queue)?;
                summary.oldest_age_s = life_from_ms.map(|from_ms| self.age_s(from_ms));
                life_from_ms.map_or(0, |from_ms| u64::MAX - from_ms)
            }
        };

        Ok(QueueRow {
            name,
            summary,
            dead_letter_queue: queue.policy.and_then(|policy| policy.dead_letter_queue),
            sort_value,
        })
    }

    /// Up to `limit` of the projects whose ids have `id_bytes` bytes and come after `after`. Keys
    /// begin with that length, so ids are in order only within one.
    pub fn projects(
        &self,
        id_bytes: usize,
        after: &str,
        limit: usize,
    ) -> Result<ProjectBatch, Fault> {
        let from = NameKey::after_project(id_bytes, after);
        let found = self.tables.projects.scan(from, NameKey::end(), limit)?;

        let mut batch = ProjectBatch {
            projects: Vec::new(),
            next_id_bytes: (found.len() == limit).then_some(id_bytes + 1),
        };
        for (key, record) in found {
            let id = key.queue_name().project;
            if id.len() > id_bytes {
                batch.next_id_bytes = Some(id.len());
                break;
            }
            batch.projects.push((id, record));
        }
        Ok(batch)
    }
}
