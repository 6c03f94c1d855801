//! A queue's tags, which are stored and read back.

use std::collections::BTreeMap;

use quorate_cluster::Charged;
use quorate_state_machine::proto::QueueDocuments;

use crate::caller::Caller;
use crate::error::Result;
use crate::names::Queue;
use crate::operation::Operation;
use crate::queue_problem::QueueProblem;

const TAGS_MAX: usize = 50;
pub const TAG_KEY_CHARS_MAX: usize = 128;
pub const TAG_VALUE_CHARS_MAX: usize = 256;

pub type Tags = BTreeMap<String, String>;

pub(super) fn check_tags(queue: &Queue, tags: &Tags) -> Result<(), QueueProblem> {
    if tags.len() > TAGS_MAX {
        return Err(QueueProblem::TooManyTags {
            queue: queue.name().to_owned(),
        });
    }

    for (key, value) in tags {
        check_key(key)?;
        if value.chars().count() > TAG_VALUE_CHARS_MAX {
            return Err(QueueProblem::TagValueLength);
        }
    }
    Ok(())
}

fn check_key(key: &str) -> Result<(), QueueProblem> {
    match key.chars().count() {
        1..=TAG_KEY_CHARS_MAX => Ok(()),
        _ => Err(QueueProblem::TagKeyLength),
    }
}

impl Caller<'_> {
    pub async fn queue_tags(&self, queue: &Queue) -> Result<Charged<Tags>> {
        self.begin_on(queue, Operation::GetMetadata)?;

        let config = self.read_config(queue).await?;
        Ok(config.map(|config| config.documents.tags))
    }

    /// Adds the tags, in place of any with the same keys.
    pub async fn tag_queue(&self, queue: &Queue, tags: &Tags) -> Result<()> {
        self.begin_on(queue, Operation::PatchMetadata)?;

        let add = |documents: &mut QueueDocuments| {
            check_tags(queue, tags)?;
            documents.tags.extend(tags.clone());
            Ok(check_tags(queue, &documents.tags)?)
        };
        self.rewrite_documents(queue, add).await
    }

    /// A key that the queue lacks counts as removed.
    pub async fn untag_queue(&self, queue: &Queue, keys: &[&str]) -> Result<()> {
        self.begin_on(queue, Operation::PatchMetadata)?;

        let remove = |documents: &mut QueueDocuments| {
            for &key in keys {
                check_key(key)?;
                documents.tags.remove(key);
            }
            Ok(())
        };
        self.rewrite_documents(queue, remove).await
    }
}
